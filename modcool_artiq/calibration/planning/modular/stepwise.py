"""The `paper` and `gentle` strategies, which plan each round as if the ion were still thermal.

Their rounds are plain: each quadrature gets one measurement pulse ε and one correction α.
`quantum_energy` is the energy n̄ + ½ after such a round, by Eq. 5 of de Neeve et al.
"""

import math

from modcool_artiq.calibration.theory.energy import best_alpha, best_epsilon, quantum_energy
from modcool_artiq.model.rounds import ModularRound


def thermal_step(nbar: float, item: ModularRound) -> float:
    """Return the mean occupation after a plain round acts on a thermal state of mean `nbar`."""
    return max(quantum_energy(nbar, item.alpha, item.epsilon) - 0.5, 0.0)


def paper_rounds(nbar: float, count: int, epsilon_scale: float = 1.0) -> tuple[ModularRound, ...]:
    """Return `count` rounds that each take the most energy from a thermal state.

    With an `epsilon_scale`, each ε is multiplied by that, and α is the best for the new ε.
    """
    rounds = []
    for _ in range(count):
        epsilon = epsilon_scale * best_epsilon(nbar)
        rounds.append(ModularRound(best_alpha(nbar, epsilon), epsilon))
        nbar = thermal_step(nbar, rounds[-1])
    return tuple(rounds)


def gentle_rounds(nbar: float, count: int) -> tuple[ModularRound, ...]:
    """Return the paper's rounds with ε divided by √2, which strand less of the ion at high n."""
    return paper_rounds(nbar, count, epsilon_scale=1 / math.sqrt(2))
