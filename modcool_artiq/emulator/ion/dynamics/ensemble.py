"""Many trajectories at once, each held in a Fock space just large enough for it.

A *trajectory* is the wavefunction of one shot, with random jumps. Trajectories with the same number
of Fock levels share a `Batch`. Its `psi` has the shape (spin, Fock level, trajectory), and its
`ids` are those trajectories' numbers in the ensemble. Spin index 0 is |+Z⟩, in S1/2 and bright.
Index 1 is |−Z⟩, in D5/2 and dark.

"Level" means a Fock level n, except in `Ensemble.level`, which says where the electron is.
"""

import copy
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.batches import Batch, batch_sizes, copies_between
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices, States
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.parameters import IonParameters

Amplitudes = NDArray[np.inexact]

# Where a trajectory's electron is. These are plain numbers, since they fill numpy arrays.
QUBIT = 0  # In |+Z⟩ or |−Z⟩. In the other two, 729 nm light does not reach it.
OTHER_ZEEMAN = 1  # In the other Zeeman level of S1/2.
D_THREE_HALVES = 2

# A Fock state is given this many empty levels above it, so that it is not at the cut-off.
_SPARE_LEVELS = 4.0
# A thermal density matrix has this many times n̄ + 1 levels. It leaves out under exp(−15).
_THERMAL_EXTENT = 15
# The hot tail of a state is its population from this level up.
TAIL_LEVEL = 4
# The attributes of an `Ensemble` that are arrays with one row for each trajectory.
_PER_TRAJECTORY = (
    "level",
    "field",
    "coupling",
    "detuning",
    "trap_offset",
    "mains_phase",
    "motion_phase",
    "spin_phase",
    "undrawn_variance",
    "top_level",
    "reach",
    "fock_numbers",
    "recoils",
)


class Ensemble:
    """Trajectories of one ion, which start in |+Z⟩, each in its axial Fock state from `levels`.

    A wavefunction describes the spin and one `mode`, the one that the light last drove. The other
    modes are *spectators*, which `spectators.py` describes by a few numbers.

    If the ensemble is `exact`, it is a density matrix ΨΨ†, with the columns of Ψ in place of
    trajectories. Times are in seconds from the shot's first operation.
    """

    def __init__(self, ion: IonParameters, levels: Indices, exact: bool = False) -> None:
        self.exact = exact
        # Whether repumps apply motional dephasing as a measurement of n. That is faster over many
        # cycles of pulses and repumps, but the trajectories differ more from one another.
        self.localise = True
        # Whether the trajectories serve only single shots, for which a coarser cut-off will do.
        self.coarse_cutoff = False

        self.time = 0.0
        self.first_pulse_time: float | None = None
        # Dephasing and heating are sometimes applied ahead, up to these times.
        self.dephased_until = 0.0
        self.heated_until = 0.0
        # The mean population that has met the Fock cut-off.
        self.truncation = 0.0
        # The photons that all the trajectories together have scattered.
        self.photons = 0.0

        self.modes = ion.modes
        self.mode = ion.axial_mode
        # When each mode last became a spectator, by its index.
        self.spectator_since = [0.0] * len(self.modes)
        # The wavefunctions of the spectators that have been driven before.
        self.set_aside: dict[IonMode, list[Batch]] = {}
        # The spectators that the light left entangled with the spin. It may not drive them again
        # before a repump has measured the spin.
        self.entangled: frozenset[IonMode] = frozenset()

        self._make_arrays(len(levels))
        self.batches: list[Batch] = []
        self.set_pairs(levels, np.ones((1, len(levels))))

    def _make_arrays(self, count: int) -> None:
        """Make the arrays of `_PER_TRAJECTORY` for `count` trajectories that have no errors."""
        self.count = count
        # `QUBIT`, `OTHER_ZEEMAN` or `D_THREE_HALVES`. In the last two, `psi[0]` holds the motion.
        self.level: Indices = np.full(count, QUBIT)
        # The 729 nm field over its nominal value, and what the spectators' motion leaves of that.
        self.field: Floats = np.ones(count)
        self.coupling: Floats = np.ones(count)
        # This shot's errors of the resonance and of the trap's frequency, in rad/s.
        self.detuning: Floats = np.zeros(count)
        self.trap_offset: Floats = np.zeros(count)
        # The phase of the mains at the time 0, in radians.
        self.mains_phase: Floats = np.zeros(count)
        # The true amplitudes are the stored ones times exp(i(n·motion_phase + s·spin_phase)), with
        # s the spin index. So free evolution and dephasing change only these two numbers.
        self.motion_phase: Floats = np.zeros(count)
        self.spin_phase: Floats = np.zeros(count)
        # The variance of a random part of `motion_phase` that is not drawn until it matters.
        self.undrawn_variance: Floats = np.zeros(count)
        # The highest occupied Fock level, and the displacement |α| from it that the cut-off allows.
        self.top_level: Floats = np.zeros(count)
        self.reach: Floats = np.zeros(count)
        # Each spectator's Fock number, and the mean quanta that it has gained by recoil since that
        # was drawn. The shape is (trajectory, mode), and the driven mode's column has no meaning.
        self.fock_numbers: Indices = np.zeros((count, len(self.modes)), np.intp)
        self.recoils: Floats = np.zeros((count, len(self.modes)))

    @classmethod
    def exact_thermal(cls, ion: IonParameters, nbar: float) -> "Ensemble":
        """Return the density matrix of a thermal axial mode.

        Odd sidebands conserve the parity (−1)^(n + s), with s the spin index. So vectors of
        opposite parity never mix, and can share a column: column k holds
        √P(2k) |2k⟩ + √P(2k + 1) |2k + 1⟩, with P(n) = n̄ⁿ / (n̄ + 1)ⁿ⁺¹.
        """
        even = np.arange(0, _THERMAL_EXTENT * (nbar + 1), 2).astype(np.intp)
        ensemble = cls(ion, even, exact=True)
        ratio = nbar / (nbar + 1)
        for levels in (even, even + 1):
            ensemble.batches[0].psi[0, levels, even // 2] = np.sqrt((1 - ratio) * ratio**levels)
        return ensemble

    @property
    def spectators(self) -> list[IonMode]:
        """The modes that the wavefunctions do not describe."""
        return [mode for mode in self.modes if mode.index != self.mode.index]

    @property
    def may_be_dark(self) -> bool:
        """Whether |−Z⟩ is stored. It is left out while it is known to be empty, to save work."""
        return len(self.batches[0].psi) == 2

    @property
    def amplitudes(self) -> int:
        """How many amplitudes are stored."""
        stores = (self.batches, *self.set_aside.values())
        return sum(batch.psi.size for batches in stores for batch in batches)

    def set_pairs(self, levels: Indices, pairs: Amplitudes, order: int = 0) -> None:
        """Set each state to a pair of amplitudes, of |+Z, n⟩ and |−Z, n + order⟩.

        `levels` holds each n. `pairs` has the shape (spin, trajectory), and may leave out |−Z⟩.
        """
        self.top_level = levels + float(max(order, 0))
        self.reach = np.zeros(self.count)
        self.batches = []
        sizes = batch_sizes(self.top_level + _SPARE_LEVELS, self.exact)
        for size in np.bincount(sizes).nonzero()[0]:
            ids = np.flatnonzero(sizes == size)
            psi = np.zeros((len(pairs), size, len(ids)), np.complex64)
            for spin in range(len(pairs)):  # A level below 0 has no amplitude, so it does no harm.
                psi[spin, levels[ids] + spin * order, np.arange(len(ids))] = pairs[spin, ids]
            self.batches.append(Batch(psi, ids))

    def draw_pairs(self, order: int, draws: Floats) -> tuple[Indices, Amplitudes]:
        """Measure which pair of |+Z, n⟩ and |−Z, n + order⟩ each trajectory is in.

        `draws` are uniform random numbers. Return the levels and pairs that `set_pairs` takes.

        The pairs are normalised. The ensemble's own states are not collapsed.
        """
        levels = np.empty(self.count, np.intp)
        pairs = np.empty((2, self.count), complex)
        shift = max(order, 0)
        for psi, ids in self.states():
            size = psi.shape[1]
            # Shift the spin states against each other, so that row n + shift holds pair n.
            paired = np.zeros((2, size + abs(order), len(ids)), np.complex64)
            paired[0, shift : shift + size] = psi[0]
            paired[1, shift - order : shift - order + size] = psi[1]
            rows = fock.draw_levels(fock.level_populations(paired), draws[ids])
            levels[ids] = rows - shift
            pairs[:, ids] = paired[:, rows, np.arange(len(ids))]
        return levels, pairs / np.hypot(*np.abs(pairs))

    def states(
        self, chosen: Indices | None = None, spins: int = 2
    ) -> Iterator[tuple[States, Indices]]:
        """Yield arrays of the `chosen` trajectories' states, to be changed in place.

        Each comes with its trajectories' positions in `chosen`, which is by default all of them.
        With `spins=1`, an empty |−Z⟩ is left out.
        """
        for batch in self.batches:
            batch.pad(spins)
        if chosen is None:
            yield from ((batch.psi, batch.ids) for batch in self.batches)
            return
        position_of = np.full(self.count, -1)
        position_of[chosen] = np.arange(len(chosen))
        for batch in self.batches:
            positions = position_of[batch.ids]
            (columns,) = (positions >= 0).nonzero()
            if len(columns):
                psi = batch.psi.take(columns, axis=2)
                yield psi, positions[columns]
                batch.psi[:, :, columns] = psi

    def replace_states(
        self, chosen: Indices | None, change: Callable[[States, int, Indices], States]
    ) -> None:
        """Replace the `chosen` states by `change(psi, levels, positions)`.

        Its result must have both spin states and `levels` levels. `positions` are as in `states`.
        """
        if chosen is None:
            for batch in self.batches:
                batch.psi = change(batch.psi, batch.size, batch.ids)
        else:
            for psi, positions in self.states(chosen):
                psi[:] = change(psi, psi.shape[1], positions)

    def copy(self) -> "Ensemble":
        """Return a copy of all the trajectories."""
        other = self._copy_all_but_batches(0, self.count)
        other.batches = [Batch(batch.psi.copy(), batch.ids) for batch in self.batches]
        return other

    def part(self, start: int, stop: int) -> "Ensemble":
        """Return a copy of the trajectories from number `start` up to `stop`."""
        part = self._copy_all_but_batches(start, stop)
        part.batches = copies_between(self.batches, start, stop)
        return part

    def _copy_all_but_batches(self, start: int, stop: int) -> "Ensemble":
        part = copy.copy(self)
        part.count = stop - start
        part.spectator_since = self.spectator_since.copy()
        for name in _PER_TRAJECTORY:
            setattr(part, name, getattr(self, name)[start:stop].copy())
        part.set_aside = {
            mode: copies_between(batches, start, stop) for mode, batches in self.set_aside.items()
        }
        return part

    def reset_spin_exactly(self) -> None:
        """Trace out the spin of an exact ensemble, and put it in |+Z⟩.

        The two spin states of each column become two columns. A QR decomposition then finds an
        equivalent Ψ with no more columns than it has levels of one parity.
        """
        from scipy.linalg import qr  # It is slow to import, and most runs never come here.

        old = self.batches[0].psi
        if not old[1:].any():
            self.batches[0].psi = old[:1]
            return
        levels_of_parity = old.shape[1] // 2
        count = min(levels_of_parity, 2 * self.count)
        psi = np.zeros((1, 2 * levels_of_parity, count), np.complex64)
        for parity in (0, 1):
            columns = np.concatenate(old[:, parity::2], axis=1)
            if columns.shape[1] > levels_of_parity:
                # If Ψᵀ = QR, then ΨΨ† = Rᵀ(Rᵀ)†, so Rᵀ can stand for Ψ.
                columns = qr(columns.T, mode="r", overwrite_a=True)[0][:levels_of_parity].T
            psi[0, parity::2] = np.where(np.abs(columns) < fock.NEGLIGIBLE_AMPLITUDE, 0, columns)
        # The recoils and the motion's phase are the same in every column, and outlast the reset.
        recoils = self.recoils[0]
        motion_phase = self.motion_phase[0]
        self._make_arrays(count)
        self.recoils += recoils
        self.motion_phase += motion_phase
        self.batches = [Batch(psi, np.arange(count))]

    def dark_probability(self) -> Floats:
        """Return each trajectory's population of D5/2.

        The columns of an exact ensemble carry their own weights, so the total is their sum.
        """
        dark = np.zeros(self.count)
        if not self.may_be_dark:
            return dark
        for psi, ids in self.states():
            populations = fock.spin_populations(psi)
            if self.exact:
                dark[ids] = populations[1]
            else:
                dark[ids] = populations[1] / populations.sum(axis=0)
        return dark

    def motional_moments(self) -> Floats:
        """Return each trajectory's ⟨n⟩, P(0) and P(n ≥ 4) in `mode`, of shape (3, trajectory)."""
        moments = np.empty((3, self.count))
        for psi, ids in self.states(spins=1):
            n = np.arange(psi.shape[1])
            weights = np.array([n, n == 0, n >= TAIL_LEVEL], dtype=np.float32)
            moments[:, ids] = weights @ fock.level_populations(psi)
        return moments
