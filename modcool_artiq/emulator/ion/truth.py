"""The ion's true motional state after each repump. Only `simulate` and tests may look."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modcool_artiq.emulator.ion.ensemble import Ensemble
from modcool_artiq.emulator.ion.evolution import can_be_exact, evolve
from modcool_artiq.emulator.ion.light import Operations, Repump
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import Start, start_ensemble

DEFAULT_TRAJECTORIES = 4096
# Above this n̄ a density matrix is slower than trajectories are noisy.
MAX_EXACT_NBAR = 60.0
# Errors come from the scatter of independent groups; within one, Fock states are stratified.
_GROUPS = 32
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
    """Return the state after each repump; `progress` is told the fraction that is done."""
    repumps = sum(isinstance(operation, Repump) for operation in operations)
    exact = can_be_exact(ion, operations) and start.nbar <= MAX_EXACT_NBAR and not start.dark
    chunks = 1 if exact else math.ceil(trajectories / _CHUNK)
    sums: list[np.ndarray] = []
    truncations: list[float] = []

    def observe(ensemble: Ensemble) -> None:
        moments = ensemble.motional_moments()
        sums.append(
            moments.sum(1, keepdims=True) if exact else moments.reshape(3, _GROUPS, -1).mean(2)
        )
        truncations.append(ensemble.truncation)
        progress(len(sums) / (repumps * chunks))

    for _ in range(chunks):
        if exact:
            ensemble = Ensemble.exact_thermal(start.nbar)
        else:
            strata = math.ceil(trajectories / chunks / _GROUPS)
            uniform = (np.arange(strata) + rng.random((_GROUPS, strata))) / strata
            ensemble = start_ensemble(ion, start, uniform.ravel(), rng)
            ensemble.localise = repumps > _FEW_REPUMPS
        evolve(ion, ensemble, operations, rng, observe)
    states = []
    for index in range(repumps):
        groups = np.concatenate(sums[index::repumps], axis=1)
        errors = np.zeros(3) if exact else groups.std(axis=1, ddof=1) / math.sqrt(groups.shape[1])
        figures = np.column_stack([groups.mean(axis=1), errors]).ravel().tolist()
        figures.append(float(np.mean(truncations[index::repumps])))
        states.append(MotionalState(*figures))
    return states
