"""Ways to plan a schedule from a measured n̄, and what a schedule does to an ideal ion."""

import math
from collections.abc import Callable
from functools import partial

from modcool_artiq.calibration.marginals import true_means
from modcool_artiq.calibration.schedule import Round, Schedule
from modcool_artiq.calibration.theory import best_alpha, best_epsilon, quantum_energy
from modcool_artiq.errors import unknown
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number


def _thermal_step(nbar: float, item: Round) -> float:
    """Return the mean occupation after `item` acts on a thermal state."""
    return max(quantum_energy(nbar, item.alpha, item.epsilon) - 0.5, 0.0)


def _round_by_round(nbar: float, rounds: int, epsilon_scale: float) -> tuple[Round, ...]:
    """Plan each round as if the one before had left a thermal state."""
    planned = []
    for _ in range(rounds):
        epsilon = epsilon_scale * best_epsilon(nbar)
        planned.append(Round(best_alpha(nbar, epsilon), epsilon))
        nbar = _thermal_step(nbar, planned[-1])
    return tuple(planned)


_PLANNERS: dict[str, Callable[[float, int], tuple[Round, ...]]] = {
    "paper": partial(_round_by_round, epsilon_scale=1.0),
    "gentle": partial(_round_by_round, epsilon_scale=1 / math.sqrt(2)),
}
STRATEGIES = tuple(_PLANNERS)
DEFAULT_STRATEGY = "paper"


def plan(nbar: float, rounds: int, strategy: str = DEFAULT_STRATEGY) -> Schedule:
    """Return a schedule of `rounds` rounds for a thermal state of mean occupation `nbar`.

    "paper" takes the most energy from a thermal state in each round. "gentle" divides that ε by
    √2: it cools more slowly, and strands less population at high energy. From n̄ = 0, every α and
    ε is zero.
    """
    nbar = check_number("nbar", nbar, 0, MAX_PLAN_NBAR)
    rounds = check_integer("rounds", rounds, 0, MAX_ROUNDS)
    if strategy not in STRATEGIES:
        raise unknown("strategy", strategy, STRATEGIES)
    return Schedule(_PLANNERS[strategy](nbar, rounds), strategy, nbar)


def predict(schedule: Schedule, nbar: float) -> list[dict[str, float]]:
    """Return one row for each round of `schedule`, played on a thermal state of mean `nbar`.

    Beside "alpha" and "epsilon", "nbar" is the true mean of an ideal ion after that round.
    "nbar_thermal" is Eq. 5 iterated, as if the state stayed thermal: it misses the hot tail.
    """
    rows = []
    thermal = nbar
    for item, mean in zip(schedule.rounds, true_means(schedule, nbar).tolist(), strict=True):
        thermal = _thermal_step(thermal, item)
        rows.append(
            {"alpha": item.alpha, "epsilon": item.epsilon, "nbar_thermal": thermal, "nbar": mean}
        )
    return rows
