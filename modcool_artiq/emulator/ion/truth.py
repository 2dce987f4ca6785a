"""The ion's true motional state after each repump. Only `simulate` and tests may look."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import can_be_exact, evolve
from modcool_artiq.emulator.ion.light import Operations, Repump
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import Start, start_ensemble

DEFAULT_TRAJECTORIES = 4096
# Above this n̄ a density matrix is slower than trajectories are noisy.
MAX_EXACT_NBAR = 60.0
_CHUNK = 2048
# Within the preparation and one round, trajectories have no time to spread over many levels.
_FEW_REPUMPS = 3


@dataclass(frozen=True)
class MotionalState:
    """The mean occupation, P(0) and P(n ≥ 4), with standard errors that are 0 when exact.

    `truncation` bounds the population that has met the Fock cut-off so far.
    """

    nbar: float
    nbar_err: float
    p0: float
    p0_err: float
    tail: float
    tail_err: float
    truncation: float


def motional_states(
    ion: IonParameters,
    operations: Operations,
    start: Start,
    rng: np.random.Generator,
    trajectories: int = DEFAULT_TRAJECTORIES,
    progress: Callable[[float], None] = lambda fraction: None,
) -> list[MotionalState]:
    """Return the state after each repump; `progress` is told the fraction that is done.

    The thermal distribution is cut into equally likely strata, with two independent trajectories
    in each. The differences within those pairs give the errors.
    """
    repumps = sum(isinstance(operation, Repump) for operation in operations)
    exact = can_be_exact(ion, operations) and start.nbar <= MAX_EXACT_NBAR and not start.dark
    chunks = 1 if exact else math.ceil(trajectories / _CHUNK)
    strata = math.ceil(trajectories / chunks / 2)
    means: list[np.ndarray] = []
    variances: list[np.ndarray] = []

    def observe(ensemble: Ensemble) -> None:
        moments = ensemble.motional_moments()
        means.append(np.append(moments.sum(1) if exact else moments.mean(1), ensemble.truncation))
        differences = np.zeros((3, 1)) if exact else moments[:, 0::2] - moments[:, 1::2]
        variances.append(np.sum(differences**2, axis=1) / (2 * strata) ** 2)
        progress(len(means) / (repumps * chunks))

    for _ in range(chunks):
        if exact:
            ensemble = Ensemble.exact_thermal(start.nbar)
        else:
            uniform = (np.arange(2 * strata) // 2 + rng.random(2 * strata)) / strata
            ensemble = start_ensemble(ion, start, uniform, rng)
            ensemble.localise = repumps > _FEW_REPUMPS
        evolve(ion, ensemble, operations, rng, observe)
    states = []
    for index in range(repumps):
        nbar, p0, tail, truncation = np.mean(means[index::repumps], axis=0).tolist()
        errors = (np.sqrt(np.sum(variances[index::repumps], axis=0)) / chunks).tolist()
        states.append(MotionalState(nbar, errors[0], p0, errors[1], tail, errors[2], truncation))
    return states
