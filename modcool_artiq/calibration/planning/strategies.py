"""Plan a schedule from a measured n̄, by one of the strategies."""

import bisect
import functools
from dataclasses import dataclass

from modcool_artiq.calibration.planning import optimiser
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.ladder import best_areas
from modcool_artiq.calibration.planning.prediction import forecast, ideal_outcomes, populations
from modcool_artiq.calibration.planning.quadrature_grid import Model
from modcool_artiq.calibration.planning.stepwise import gentle_rounds, paper_rounds
from modcool_artiq.calibration.schedule import Round, Schedule
from modcool_artiq.calibration.values import Calibration
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number

_STEPWISE = {"paper": paper_rounds, "gentle": gentle_rounds}
_OPTIMISED = {"optimal": optimiser.optimal_rounds, "composite": optimiser.composite_rounds}
STRATEGIES = (*_STEPWISE, *_OPTIMISED, "sideband")
DEFAULT_STRATEGY = "composite"
OBJECTIVES = ("mean", "ground")
MAX_UNCERTAINTY = 0.5


@dataclass(frozen=True)
class _Goal:
    """All that decides a plan, but for its length."""

    nbar: float
    strategy: str
    objective: str
    uncertainty: float
    sideband_pulses: int
    ion: Imperfections


def plan(
    nbar: float,
    rounds: int | None = None,
    strategy: str = DEFAULT_STRATEGY,
    *,
    target: float | None = None,
    objective: str = "mean",
    nbar_uncertainty: float = 0.0,
    sideband_pulses: int = 0,
    calibration: Calibration | None = None,
) -> Schedule:
    """Return a schedule for a thermal state of mean occupation `nbar`.

    "paper" takes the most energy from a thermal state in each round, and "gentle" divides that ε
    by √2; no option changes their rounds. "optimal" optimises plain rounds all together, and
    "composite" rounds of more pulses. A round of "sideband" is one red-sideband pulse.

    The `objective` is the least true "mean", or the most "ground"-state population. With a
    `target` for it, the schedule has the fewest rounds that get there, and at most `rounds`.
    `nbar_uncertainty` is the relative standard deviation of `nbar`. `sideband_pulses` are added
    after the rounds. The ion is ideal, unless a `calibration` gives its nonlinearity, recoil,
    heating and dephasing. From n̄ = 0, every α and ε is zero.
    """
    for what, name, names in (
        ("strategy", strategy, STRATEGIES),
        ("objective", objective, OBJECTIVES),
    ):
        if name not in names:
            raise unknown(what, name, names)
    goal = _Goal(
        check_number("nbar", nbar, 0, MAX_PLAN_NBAR),
        strategy,
        objective,
        check_number("nbar_uncertainty", nbar_uncertainty, 0, MAX_UNCERTAINTY),
        check_integer("sideband_pulses", sideband_pulses, 0, MAX_ROUNDS),
        Imperfections.of(calibration) if calibration else Imperfections(),
    )
    if rounds is None and target is None:
        raise InputError("give a number of rounds, or a target")
    count = MAX_ROUNDS - goal.sideband_pulses
    if rounds is not None:
        name = "rounds" + f", beside {sideband_pulses} sideband pulses," * bool(sideband_pulses)
        count = check_integer(name, rounds, 0, count)
    if target is not None:
        highest = MAX_PLAN_NBAR if objective == "mean" else 1
        count = _fewest(goal, check_number(f"the {objective} target", target, 0, highest), count)
    return Schedule(_rounds(goal, count), strategy, goal.nbar)


def draft(nbar: float, rounds: int, strategy: str, sideband_pulses: int = 0) -> tuple[Round, ...]:
    """Return at once rounds about as long and strong as a plan's, to try on the hardware."""
    guess = optimiser.composite_guess if strategy == "composite" else paper_rounds
    swap = (Round(sideband=3.14),)
    return (
        swap * rounds if strategy == "sideband" else guess(nbar, rounds)
    ) + swap * sideband_pulses


@functools.lru_cache(maxsize=64)
def _rounds(goal: _Goal, count: int) -> tuple[Round, ...]:
    modular: tuple[Round, ...] = ()
    pulses = goal.sideband_pulses
    if goal.strategy == "sideband":
        pulses += count
    elif goal.strategy in _STEPWISE or not count or goal.nbar < optimiser.NEGLIGIBLE:
        modular = _STEPWISE.get(goal.strategy, gentle_rounds)(goal.nbar, count)
    else:
        model = Model(goal.nbar, goal.uncertainty, goal.ion)
        modular = _OPTIMISED[goal.strategy](model, goal.nbar, count, goal.objective)
    if not pulses:
        return modular
    left = populations(modular, goal.nbar, goal.uncertainty, goal.ion)
    areas = best_areas(left, pulses, goal.objective, goal.ion)
    return modular + tuple(Round(sideband=area) for area in areas.tolist())


def _fewest(goal: _Goal, target: float, most: int) -> int:
    """Return the fewest rounds, up to `most`, with which the plan meets the target."""
    sign = 1 if goal.objective == "mean" else -1
    if goal.strategy != "sideband":
        most = min(most, optimiser.most_rounds(goal.nbar))

    # The model's mean is exact for plain rounds alone.
    rough = goal.strategy == "composite" or goal.objective == "ground" or goal.sideband_pulses

    @functools.cache
    def figure(count: int) -> float:
        rounds = _rounds(goal, count)
        if rough and goal.ion == Imperfections() and not goal.uncertainty:
            outcome = ideal_outcomes(rounds, goal.nbar)[-1]
        else:
            outcome = forecast(rounds, goal.nbar, goal.uncertainty, goal.ion)[-1]
        return outcome.nbar if goal.objective == "mean" else outcome.ground

    def met(count: int) -> bool:
        return sign * figure(count) <= sign * target

    # More rounds always help an optimised plan, but the paper's come to heat the tail.
    steps = range(most) if goal.strategy in _STEPWISE else (0, 6, 12, 24, 48, 96, 192, 384)
    tried = [*(count for count in steps if count < most), most]
    for low, high in zip([-1, *tried], tried, strict=False):
        if met(high):
            return bisect.bisect_left(range(high), True, lo=low + 1, key=met)
    best = min(tried, key=lambda count: sign * figure(count))
    raise InputError(
        f"{goal.strategy} does not reach the {goal.objective} target {target:g} from n̄ = "
        f"{goal.nbar:.4g} in {most} rounds or fewer; its best is {figure(best):.4g}, in "
        f"{best} rounds"
    )
