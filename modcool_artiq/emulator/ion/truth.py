"""The ion's true motional state in the course of a shot. Only `simulate` and tests may look.

A *shot* is a series of operations: 729 nm pulses, repumps, and quenches, which are continuous
sideband cooling. Its first repump is the *preparation*. The state is a mean over *trajectories*,
which are wavefunctions with random jumps, evolved in *chunks*. For a noiseless ion it can come from
an `exact` density matrix instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import spectators, thermal
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import can_be_exact, evolve
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.light import Operations, Pulse, Repump
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import InitialState, start_ensemble

DEFAULT_TRAJECTORIES = 4096
# Above this n̄ a density matrix takes too long, and trajectories are used even without noise.
MAX_EXACT_NBAR = 60.0
# At most this many trajectories are evolved at once, which bounds the memory.
_CHUNK_SIZE = 2048
# A mean below this is only the rounding of amplitudes in single precision.
_ROUNDING = 1e-9
# A shot with at most this many repumps is too short for trajectories to spread over many Fock
# levels. So they are not localised, which means narrowed by weak measurements of n to save levels.
_FEW_REPUMPS = 3


@dataclass(frozen=True)
class MotionalState:
    """The mean occupation, P(0) and P(n ≥ 4), with standard errors that are 0 when exact.

    `truncation` bounds the population that has met the Fock cut-off so far, and `photons` is the
    mean number that the ion has scattered since it was prepared.
    """

    nbar: float
    nbar_err: float
    p0: float
    p0_err: float
    tail: float
    tail_err: float
    truncation: float
    photons: float = 0.0


class Look(NamedTuple):
    """A request for the state of `ion.modes[mode]`, at the moment when `done` operations are over.

    The last of those operations must be a repump or a quench.
    """

    done: int
    mode: int


class _RunningMean:
    """Averages what one look finds, over the chunks of trajectories."""

    def __init__(self) -> None:
        self._chunks = 0
        self._trajectories = 0
        self._moments = np.zeros(3)  # These are ⟨n⟩, P(0) and P(n ≥ 4).
        self._squared_differences = np.zeros(3)
        self._truncation = 0.0
        self._photons = 0.0

    def add(self, ensemble: Ensemble, moments: Floats, is_driven_mode: bool) -> None:
        """Add one chunk, given the `moments` of its trajectories in the mode that is looked at.

        `moments` has the shape (3, trajectory), and its rows are ⟨n⟩, P(0) and P(n ≥ 4).
        """
        self._chunks += 1
        self._trajectories += ensemble.count
        self._truncation += ensemble.truncation
        if ensemble.exact:
            # The columns of a density matrix carry their own weights, but only in the driven mode.
            self._moments += moments.sum(axis=1) if is_driven_mode else moments.mean(axis=1)
            self._photons += ensemble.photons
        else:
            self._moments += moments.mean(axis=1)
            self._photons += ensemble.photons / ensemble.count
            # This is stratified sampling: trajectories 2k and 2k + 1 start in the same slice of the
            # thermal distribution. Their squared difference estimates the variance of their sum.
            within_pairs = moments[:, 0::2] - moments[:, 1::2]
            self._squared_differences += np.sum(within_pairs**2, axis=1)

    def result(self) -> MotionalState:
        """Return the means with their standard errors."""
        means = self._moments / self._chunks
        errors = np.sqrt(self._squared_differences) / self._trajectories
        only_rounding = means < _ROUNDING
        means[only_rounding] = 0
        errors[only_rounding] = 0
        nbar, p0, tail = means.tolist()
        nbar_err, p0_err, tail_err = errors.tolist()
        truncation = self._truncation / self._chunks
        photons = self._photons / self._chunks
        return MotionalState(nbar, nbar_err, p0, p0_err, tail, tail_err, truncation, photons)


def motional_states(
    ion: IonParameters,
    operations: Operations,
    initial: InitialState,
    looks: Sequence[Look],
    rng: np.random.Generator,
    trajectories: int = DEFAULT_TRAJECTORIES,
    progress: Callable[[float], None] = lambda fraction: None,
) -> list[MotionalState]:
    """Return the state at each look. `progress` is told the fraction of the work that is done.

    The states come from a density matrix where that will do, and otherwise from `trajectories`.
    """
    exact = can_be_exact(ion, operations) and initial.nbar <= MAX_EXACT_NBAR and not initial.dark
    chunks = 1 if exact else math.ceil(trajectories / _CHUNK_SIZE)
    repumps = sum(isinstance(operation, Repump) for operation in operations)
    # `evolve` stops to be observed when these numbers of operations are done.
    stops = [done for done, last in enumerate(operations, 1) if not isinstance(last, Pulse)]
    stops_passed = 0
    means = [_RunningMean() for _ in looks]

    def observe(done: int, ensemble: Ensemble) -> None:
        nonlocal stops_passed
        if done == stops[0]:  # The photons of the preparation do not count.
            ensemble.photons = 0.0
        for look, mean in zip(looks, means, strict=True):
            if look.done == done:
                mode = ion.modes[look.mode]
                moments = spectators.moments(ensemble, mode, rng)
                mean.add(ensemble, moments, is_driven_mode=mode == ensemble.mode)
        stops_passed += 1
        progress(stops_passed / (len(stops) * chunks))

    for _ in range(chunks):
        if exact:
            ensemble = Ensemble.exact_thermal(ion, initial.nbar)
            thermal.thermalise_unlit_modes(ion, ensemble, initial.nbar)
        else:
            pairs = math.ceil(trajectories / chunks / 2)
            ensemble = start_ensemble(ion, initial, _paired_quantiles(pairs, rng), rng)
            ensemble.localise = repumps > _FEW_REPUMPS
        evolve(ion, ensemble, operations, rng, observe)
    return [mean.result() for mean in means]


def _paired_quantiles(pairs: int, rng: np.random.Generator) -> Floats:
    """Cut the range from 0 to 1 into `pairs` equal slices, and draw two numbers in each.

    Trajectories that start at these quantiles cover the thermal distribution evenly. The
    differences within the pairs give the standard errors.
    """
    slices = np.arange(2 * pairs) // 2
    return (slices + rng.random(2 * pairs)) / pairs
