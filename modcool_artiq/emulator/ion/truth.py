"""The ion's true motional state in the course of a shot. Only `simulate` and tests may look."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import noise, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import can_be_exact, evolve
from modcool_artiq.emulator.ion.light import Operations, Pulse, Repump
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import Start, start_ensemble

DEFAULT_TRAJECTORIES = 4096
# Above this n̄ a density matrix is slower than trajectories are noisy.
MAX_EXACT_NBAR = 60.0
_CHUNK = 2048
# A mean below this is only the rounding of amplitudes in single precision.
_ROUNDING = 1e-9
# Within the preparation and one round, trajectories have no time to spread over many levels.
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
    """A look at `mode` when `done` operations are over, the last of them a repump or a quench."""

    done: int
    mode: int


def motional_states(
    ion: IonParameters,
    operations: Operations,
    start: Start,
    looks: Sequence[Look],
    rng: np.random.Generator,
    trajectories: int = DEFAULT_TRAJECTORIES,
    progress: Callable[[float], None] = lambda fraction: None,
) -> list[MotionalState]:
    """Return the state at each look; `progress` is told the fraction that is done.

    The thermal distribution is cut into equally likely strata, with two independent trajectories
    in each. The differences within those pairs give the errors.
    """
    repumps = sum(isinstance(operation, Repump) for operation in operations)
    exact = can_be_exact(ion, operations) and start.nbar <= MAX_EXACT_NBAR and not start.dark
    chunks = 1 if exact else math.ceil(trajectories / _CHUNK)
    strata = math.ceil(trajectories / chunks / 2)
    means, variances = np.zeros((len(looks), 5)), np.zeros((len(looks), 3))
    stops = [done for done, step in enumerate(operations, 1) if not isinstance(step, Pulse)]
    finished = 0

    def observe(done: int, ensemble: Ensemble) -> None:
        nonlocal finished
        if done == stops[0]:
            ensemble.photons = 0.0
        for row in (row for row, look in enumerate(looks) if look.done == done):
            moments = spectators.moments(ion, ensemble, looks[row].mode, rng)
            summed = exact and looks[row].mode == ensemble.mode
            means[row, :3] += moments.sum(1) if summed else moments.mean(1)
            means[row, 3:] += ensemble.truncation, ensemble.photons / (exact or ensemble.count)
            if not exact:
                variances[row] += np.sum((moments[:, 0::2] - moments[:, 1::2]) ** 2, axis=1)
        finished += 1
        progress(finished / (len(stops) * chunks))

    for _ in range(chunks):
        if exact:
            ensemble = Ensemble.exact_thermal(start.nbar)
            noise.start_uncoupled(ion, ensemble, start.nbar)
        else:
            uniform = (np.arange(2 * strata) // 2 + rng.random(2 * strata)) / strata
            ensemble = start_ensemble(ion, start, uniform, rng)
            ensemble.localise = repumps > _FEW_REPUMPS
        evolve(ion, ensemble, operations, rng, observe)
    errors = np.sqrt(variances) / (2 * strata * chunks)
    rounding = means[:, :3] < _ROUNDING * chunks
    means[:, :3][rounding] = errors[rounding] = 0
    return [
        MotionalState(nbar, error[0], p0, error[1], tail, error[2], *rest)
        for (nbar, p0, tail, *rest), error in zip(
            (means / chunks).tolist(), errors.tolist(), strict=True
        )
    ]
