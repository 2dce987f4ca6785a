"""The `paper` and `gentle` strategies: each round planned as if the last left a thermal state."""

import math

from modcool_artiq.calibration.theory.energy import best_alpha, best_epsilon, quantum_energy
from modcool_artiq.model.rounds import Round


def thermal_step(nbar: float, item: Round) -> float:
    """Return the mean occupation after a plain round acts on a thermal state."""
    return max(quantum_energy(nbar, item.alpha, item.epsilon) - 0.5, 0.0)


def paper_rounds(nbar: float, rounds: int, epsilon_scale: float = 1.0) -> tuple[Round, ...]:
    """Return the rounds that each take the most energy from a thermal state."""
    planned = []
    for _ in range(rounds):
        epsilon = epsilon_scale * best_epsilon(nbar)
        planned.append(Round(best_alpha(nbar, epsilon), epsilon))
        nbar = thermal_step(nbar, planned[-1])
    return tuple(planned)


def gentle_rounds(nbar: float, rounds: int) -> tuple[Round, ...]:
    """Return rounds with that ε divided by √2, which strand less population at high energy."""
    return paper_rounds(nbar, rounds, 1 / math.sqrt(2))
