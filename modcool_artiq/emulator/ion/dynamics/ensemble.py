"""Many trajectories at once, each held in a Fock space just large enough for it."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.emulator.errors import CutoffError
from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.fock import Floats, States

Indices = NDArray[np.intp]
# Where a trajectory's electron is. Outside the qubit, 729 nm light does not reach it.
QUBIT, OTHER_ZEEMAN, D_THREE_HALVES = range(3)

SIZES = 8 * np.array(
    [*range(2, 11), 12, 14, 16, 19, 22, 26, 34, 44, 58, 80, 112, 160, 224, 320, 512]
)
# A level counts as occupied above this population, in a trajectory or in a density matrix.
_OCCUPIED, _OCCUPIED_EXACT = 1e-5, 1e-9
MAX_TRUNCATION = 1e-3
# Single shots cannot show a cut-off of this population, so they take that as the limit at first.
_ROUGH = 1e-4
# Below this many added amplitudes, a batch joins the next larger one to save numpy calls.
_MERGE_AMPLITUDES = 4000
_TRAITS = (
    *("coupling", "detuning", "axial_offset", "mains_phase"),
    *("level", "motion", "blur", "spin", "top", "reach"),
    *("field", "numbers", "recoils"),
)
# Once glibc's allocator has seen a block of this size freed, it keeps smaller ones for reuse.
# Otherwise it returns our temporary arrays to the system, which is slow to provide them again.
np.empty(30_000_000, np.uint8)


@dataclass
class Batch:
    """Trajectories of one size: `psi[:, :, k]` is number `ids[k]`.

    The next operation needs at least `levels` levels, and a group's last pulse `room` of them.
    Empty ones are not stored before then.
    """

    psi: States
    ids: Indices
    levels: int = 0
    room: int = 0

    @property
    def size(self) -> int:
        """The number of levels for the next operation."""
        return max(self.levels, self.psi.shape[1])

    def filled(self, spins: int) -> States:
        """Return the states to change in place, with at least `spins` spin states."""
        held, levels, count = self.psi.shape
        if spins > held or self.levels > levels:
            psi = np.zeros((max(spins, held), self.size, count), np.complex64)
            psi[:held, :levels] = self.psi
            self.psi = psi
        return self.psi


def _between(batches: list[Batch], start: int, stop: int) -> list[Batch]:
    """Return copies of the trajectories from `start` up to `stop`, numbered from 0."""
    found = [(b, ((b.ids >= start) & (b.ids < stop)).nonzero()[0]) for b in batches]
    return [Batch(b.psi.take(at, 2), b.ids[at] - start) for b, at in found if len(at)]


def _levels_needed(top: Floats, reach: Floats | float) -> Floats:
    """Bound the levels that a state occupied up to `top` enters when displaced by `reach`."""
    inner = np.sqrt(top + 0.5)
    turning_point = (inner + reach) ** 2
    # Beyond the classical turning point, this much of the Airy tail leaves out under 1e-5.
    return turning_point + 2 + 2.7 * np.cbrt(reach * turning_point / inner)


def _slowed(top: Floats, push: Floats, eta: float) -> Floats:
    """Bound the displacement from `top` by a force that would reach `push` at first order in η.

    At the amplitude x/2η the force is weaker by 2 J₁(x)/x, which stays below 1.65 x^(−3/2).
    """
    if not eta:
        return push
    knee, start = 1.65 ** (2 / 3), 2 * eta * np.sqrt(top + 0.5)
    whole = 2 * eta * push
    if (start + whole).max() < knee:
        return push
    free = np.minimum(np.maximum(knee - start, 0), whole)
    end = ((start + free) ** 2.5 + 2.5 * 1.65 * (whole - free)) ** 0.4
    return np.maximum(end - start, 0) / (2 * eta)


class Ensemble:
    """Trajectories that start in Fock states.

    The stored amplitudes lag the true ones by exp(i(n·motion + s·spin)), so that free evolution
    and dephasing only change a few numbers a trajectory. `blur` is the variance of a random turn of
    the motion that has not been drawn yet, since nothing so far depends on it. With `localise`, a
    repump unravels it as a measurement, which is faster over many rounds but scatters more.

    The amplitudes are those of the spin and of one `mode`. Each other mode has a Fock number in
    `numbers` and mean quanta in `recoils`, which count from when it was `left_at`. If it has been
    driven, its wavefunctions are `parked`. `photons` is the sum of all that have been scattered.
    """

    def __init__(self, levels: Indices, exact: bool = False) -> None:
        self.exact, self.localise, self.rough = exact, True, False
        self.time = self.dephased_until = self.heated_until = 0.0
        self.first_pulse_time: float | None = None
        self.truncation = self.photons = 0.0
        self.mode, self.left_at = 0, [0.0] * 3
        self.parked: dict[int, list[Batch]] = {}
        self.entangled: frozenset[int] = frozenset()
        self._clear_traits(len(levels))
        self.hold(levels, np.ones((1, len(levels))))

    def hold(self, levels: Indices, pairs: np.ndarray, order: int = 0) -> None:
        """Set the states to `pairs` of amplitudes, of |+Z, levels⟩ and |−Z, levels + order⟩."""
        self.top, self.reach = levels + float(max(order, 0)), np.zeros(self.count)
        self.batches = []
        sizes = self._sizes(self.top + 4.0)
        for size in np.bincount(sizes).nonzero()[0]:
            ids = np.flatnonzero(sizes == size)
            psi = np.zeros((len(pairs), size, len(ids)), np.complex64)
            for spin in range(len(pairs)):  # A level below 0 has no amplitude.
                psi[spin, levels[ids] + spin * order, np.arange(len(ids))] = pairs[spin, ids]
            self.batches.append(Batch(psi, ids))

    def draw_pairs(self, order: int, draws: Floats) -> tuple[Indices, np.ndarray]:
        """Measure which pair of levels each trajectory is in; return what `hold` takes."""
        levels, pairs = np.empty(self.count, np.intp), np.empty((2, self.count), complex)
        for psi, ids in self.states():
            lowest, size = max(order, 0), psi.shape[1]
            paired = np.zeros((2, size + abs(order), len(ids)), np.complex64)
            paired[0, lowest : lowest + size] = psi[0]
            paired[1, lowest - order : lowest - order + size] = psi[1]
            found = fock.draw_levels(fock.level_populations(paired), draws[ids])
            levels[ids], pairs[:, ids] = found - lowest, paired[:, found, np.arange(len(ids))]
        return levels, pairs / np.hypot(*np.abs(pairs))

    @property
    def spins(self) -> int:
        """1 while |−Z⟩ is known to be empty, which saves the work on it, and otherwise 2."""
        return len(self.batches[0].psi)

    @property
    def amplitudes(self) -> int:
        """How many are stored."""
        return sum(b.psi.size for held in (self.batches, *self.parked.values()) for b in held)

    @classmethod
    def exact_thermal(cls, nbar: float) -> "Ensemble":
        """Return a thermal density matrix ΨΨ†, with the columns of Ψ in place of trajectories.

        Sideband drives conserve (−1)^(n + s), so each column holds one vector of either parity.
        """
        even = np.arange(0, 15 * (nbar + 1), 2).astype(np.intp)
        ensemble, ratio = cls(even, exact=True), nbar / (nbar + 1)
        for levels in (even, even + 1):
            ensemble.batches[0].psi[0, levels, even // 2] = np.sqrt((1 - ratio) * ratio**levels)
        return ensemble

    def _clear_traits(self, count: int) -> None:
        self.count = count
        # The laser's field, and what the modes that are not driven leave of it.
        self.field, self.coupling = np.ones((2, count))
        self.numbers, self.recoils = np.zeros((count, 3), np.intp), np.zeros((count, 3))
        self.level = np.full(count, QUBIT)
        self.detuning, self.axial_offset, self.mains_phase = np.zeros((3, count))
        self.motion, self.blur, self.spin = np.zeros((3, count))
        # The highest occupied level, and the displacement from it that there is room for.
        self.top, self.reach = np.zeros((2, count))

    def states(
        self, chosen: Indices | None = None, spins: int = 2
    ) -> Iterator[tuple[States, Indices]]:
        """Yield states to change in place, with their positions in `chosen` (default: all).

        With `spins=1`, an empty |−Z⟩ is left out.
        """
        for batch in self.batches:
            batch.filled(spins)
        if chosen is None:
            yield from ((batch.psi, batch.ids) for batch in self.batches)
            return
        positions = np.full(self.count, -1)
        positions[chosen] = np.arange(len(chosen))
        for batch in self.batches:
            rows = positions[batch.ids]
            columns = (rows >= 0).nonzero()[0]
            if len(columns):
                psi = batch.psi.take(columns, axis=2)
                yield psi, rows[columns]
                batch.psi[:, :, columns] = psi

    def replace_states(
        self, chosen: Indices | None, change: Callable[[States, int, Indices], States]
    ) -> None:
        """Replace states by `change(psi, levels, positions)`, which has both spins and `levels`."""
        if chosen is None:
            for batch in self.batches:
                batch.psi = change(batch.psi, batch.size, batch.ids)
        else:
            for psi, rows in self.states(chosen):
                psi[:] = change(psi, psi.shape[1], rows)

    def copy(self) -> "Ensemble":
        """Return a copy of all trajectories."""
        other = self._with_traits(0, self.count)
        other.batches = [Batch(batch.psi.copy(), batch.ids) for batch in self.batches]
        return other

    def _with_traits(self, start: int, stop: int) -> "Ensemble":
        part = copy.copy(self)
        part.count, part.left_at = stop - start, self.left_at.copy()
        for name in _TRAITS:
            setattr(part, name, getattr(self, name)[start:stop].copy())
        part.parked = {mode: _between(kept, start, stop) for mode, kept in self.parked.items()}
        return part

    def part(self, start: int, stop: int) -> "Ensemble":
        """Return a copy of the trajectories from `start` up to `stop`."""
        part = self._with_traits(start, stop)
        part.batches = _between(self.batches, start, stop)
        return part

    def _sizes(self, needed: Floats) -> Indices:
        if needed.max() > SIZES[-1]:
            raise CutoffError(
                f"the ion's motion needs {needed.max():.0f} Fock levels, and the emulator holds "
                f"at most {SIZES[-1]}: use a colder ion or shorter pulses"
            )
        if self.exact:
            return np.full(len(needed), (int(needed.max()) // 64 + 1) * 64)
        rungs = np.searchsorted(SIZES, needed)
        counts, sizes = np.bincount(rungs).tolist(), SIZES.tolist()
        first = moved = waste = 0
        for rung, above in itertools.pairwise(r for r, count in enumerate(counts) if count):
            moved += counts[rung]
            waste += moved * (sizes[above] - sizes[rung])
            if waste < _MERGE_AMPLITUDES:
                sizes[first:above] = [sizes[above]] * (above - first)
            else:
                first, moved, waste = above, 0, 0
        return np.array(sizes)[rungs]

    def make_room(
        self, reach: Floats | float, steps: int = 0, pushes: Sequence[Floats] = (), eta: float = 0.0
    ) -> None:
        """Resize for a displacement of up to `reach`, `steps` sideband quanta and forces' `pushes`.

        With `eta`, a force weakens as the ion's motion grows. The last one must wait for `widen`.
        Population that has come to the edge, or is cut off, is added to `truncation`.
        """
        populations = [fock.level_populations(batch.psi) for batch in self.batches]
        least = _ROUGH if self.rough and self.truncation < _ROUGH else _OCCUPIED
        top = np.empty(self.count, np.float32)
        for batch, population in zip(self.batches, populations, strict=True):
            if self.exact:
                occupied = population.sum(axis=1, keepdims=True) > _OCCUPIED_EXACT
            else:
                occupied = population > least
            ladder = np.arange(len(population), dtype=np.int16)[:, None]
            top[batch.ids] = (occupied * ladder).max(axis=0)
        self.top, self.reach = top + steps, np.full(self.count, reach, np.float32)
        needed = at_first = _levels_needed(self.top, sum(pushes[:-1], self.reach))
        if pushes:
            self.reach += _slowed(self.top, sum(pushes[:-1], pushes[-1]), eta)
            needed = _levels_needed(self.top, self.reach)
        self._regroup(self._sizes(needed), at_first, populations)

    def _regroup(self, rooms: Indices, at_first: Floats, populations: list[Floats]) -> None:
        """Gather the trajectories of each room in one batch, with the levels needed `at_first`."""
        pieces: dict[int, list[tuple[States, Floats, Indices, Indices]]] = {}
        for batch, population in zip(self.batches, populations, strict=True):
            wanted = rooms[batch.ids]
            for room in np.bincount(wanted).nonzero()[0].tolist():
                columns = (wanted == room).nonzero()[0]
                piece = batch.psi, population, columns, batch.ids[columns]
                pieces.setdefault(room, []).append(piece)
        spins, self.batches, lost = self.spins, [], 0.0
        for room, parts in sorted(pieces.items()):
            ids = np.concatenate([part_ids for *_, part_ids in parts])
            size = (
                room
                if self.exact
                else int(SIZES[SIZES.searchsorted(min(at_first[ids].max(), room))])
            )
            whole, filled = np.zeros((spins, size, len(ids)), np.complex64), 0
            for psi, population, columns, _ in parts:
                kept, stop = min(size, len(population)), filled + len(columns)
                whole[:, :kept, filled:stop] = psi[:, :kept].take(columns, axis=2)
                lost += population[kept - 1 :].take(columns, axis=1).sum()
                filled = stop
            self.batches.append(Batch(whole, ids, size, room))
        self._lose(lost)

    def widen(self) -> None:
        """Open the levels that `make_room` has set aside for the last force."""
        self._check_edge(batch for batch in self.batches if batch.room > batch.size)
        for batch in self.batches:
            batch.levels = max(batch.levels, batch.room)

    def allow(self, chosen: Indices, reach: Floats) -> None:
        """Make room for further displacements, which `make_room` could not foresee."""
        self.reach[chosen] += reach
        needed = np.zeros(self.count)
        needed[chosen] = _levels_needed(self.top[chosen], self.reach[chosen])
        for batch in self.batches:
            if (most := needed[batch.ids].max()) > batch.size:
                batch.levels = int(self._sizes(np.array([most]))[0])

    def check_edge(self) -> None:
        """Add the population in each trajectory's last level to `truncation`."""
        self._check_edge(self.batches)

    def _check_edge(self, batches: Iterable[Batch]) -> None:
        edges = (batch.psi[:, -1] for batch in batches)
        self._lose(sum(float(np.vdot(edge, edge).real) for edge in edges))

    def _lose(self, population: float) -> None:
        self.truncation += float(population) / (1 if self.exact else self.count)
        if self.truncation > MAX_TRUNCATION:
            raise CutoffError(
                f"a population of {self.truncation:.2g} reached the edge of the Fock space; "
                f"at most {MAX_TRUNCATION:g} is tolerated"
            )

    def reset_spin_exactly(self) -> None:
        """Trace out the spin of an exact ensemble, and put it in |+Z⟩."""
        from scipy.linalg import qr

        old, motion = self.batches[0].psi, self.motion[0]
        if not old[1:].any():
            self.batches[0].psi = old[:1]
            return
        half = old.shape[1] // 2
        count = min(half, 2 * self.count)
        psi = np.zeros((1, 2 * half, count), np.complex64)
        for parity in (0, 1):
            factor = np.concatenate(old[:, parity::2], axis=1)
            if factor.shape[1] > half:
                factor = qr(factor.T, mode="r", overwrite_a=True)[0][:half].T
            psi[0, parity::2] = np.where(np.abs(factor) < 1e-12, 0, factor)
        recoils = self.recoils[0]
        self._clear_traits(count)
        self.recoils += recoils
        self.motion += motion
        self.batches = [Batch(psi, np.arange(count))]

    def dark_probability(self) -> Floats:
        """Return each trajectory's population of D5/2."""
        dark = np.zeros(self.count)
        for psi, ids in self.states(spins=1) if self.spins == 2 else ():
            populations = fock.spin_populations(psi)
            dark[ids] = populations[1] / (1 if self.exact else populations.sum(axis=0))
        return dark

    def motional_moments(self) -> Floats:
        """Return each trajectory's ⟨n⟩, P(0) and P(n ≥ 4), of shape (3, trajectories)."""
        moments = np.empty((3, self.count))
        for psi, ids in self.states(spins=1):
            n = np.arange(psi.shape[1])
            weights = np.array([n, n == 0, n >= 4], dtype=np.float32)
            moments[:, ids] = weights @ fock.level_populations(psi)
        return moments
