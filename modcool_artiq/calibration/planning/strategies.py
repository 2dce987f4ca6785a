"""Plan a cooling schedule from a measured n̄, by one of the strategies.

The package's own strategies are registered here, in the same way as a lab registers its own.

A modular round measures q by a spin-dependent displacement ε, corrects it by another, α, and
repumps. It then does the same for p. A plain round has one measurement pulse for each, and a
composite round may have several. A timed strategy chooses its own number of rounds.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from modcool_artiq.calibration.planning.counted import plan_counted
from modcool_artiq.calibration.planning.imperfections import IDEAL, Imperfections
from modcool_artiq.calibration.planning.modular.optimiser import composite_rounds, optimal_rounds
from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.calibration.planning.modular.shapes import composite_guess
from modcool_artiq.calibration.planning.modular.stepwise import gentle_rounds, paper_rounds
from modcool_artiq.calibration.planning.objective import LEAST_COST, Objective
from modcool_artiq.calibration.planning.populations import thermal_populations
from modcool_artiq.calibration.planning.registry import (
    STRATEGIES,
    TIMED,
    TIMED_STRATEGIES,
    CoolingTask,
    StrategyHints,
    TimedStrategy,
    register_strategy,
)
from modcool_artiq.calibration.planning.request import PlanRequest, starting_nbars
from modcool_artiq.calibration.planning.sidebands.counted_pulses import best_pulses
from modcool_artiq.calibration.planning.timed.whole_plan import plan_timed
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, check_modes
from modcool_artiq.model.rounds import Round, SidebandPulse
from modcool_artiq.model.schedule import Schedule

DEFAULT_STRATEGY = "composite"
OBJECTIVES = tuple(objective.value for objective in Objective)
# The largest relative standard deviation that an initial n̄ may be given.
MAX_UNCERTAINTY = 0.5
# A timed plan for a real ion allows for at least this much. The hottest ions set its time, and a
# real ion's n̄ is never steadier.
_LEAST_TIMED_UNCERTAINTY = 0.1
# The seconds that a timed plan may be asked to fill.
_SHORTEST_DURATION = 1e-5
_LONGEST_DURATION = 0.5
# In a draft, this π pulse on n = 1 stands for any sideband pulse.
_DRAFT_PULSE = SidebandPulse(3.14)


def plan(
    nbar: float | Mapping[str, float],
    rounds: int | None = None,
    strategy: str = DEFAULT_STRATEGY,
    *,
    target: float | None = None,
    objective: str = "mean",
    duration: float | None = None,
    modes: str | Iterable[str] = AXIAL,
    nbar_uncertainty: float = 0.0,
    sideband_pulses: int = 0,
    calibration: Calibration | None = None,
) -> Schedule:
    """Return a schedule for a thermal state of mean occupation `nbar`.

    "paper" takes the most energy from a thermal state in each round, and "gentle" divides that ε
    by √2; no option changes their rounds. "optimal" optimises plain rounds all together, and
    "composite" rounds of more pulses. A round of "sideband" is one red-sideband pulse. A lab can
    add strategies of its own with `modcool_artiq.extensions.strategies`.

    The `objective` is the least true "mean", or the most "ground"-state population. With a
    `target` for it, the schedule has the fewest rounds that get there, and at most `rounds`.

    "continuous" is continuous sideband cooling, and "auto" the quickest mix of all these. They
    take the least time to the `target`, or get coldest within `duration` seconds. With neither,
    they aim at a mean of 0.02 or what heating allows. For them `rounds` only limits the modular
    rounds, though 0 still means no cooling.

    Each of the `modes` is cooled in that way. `nbar` is the axial mode's, or maps modes to theirs,
    and `nbar_uncertainty` is its relative standard deviation. `sideband_pulses` are added after the
    rounds. The ion is ideal, unless a `calibration` gives its nonlinearity, recoil, heating and
    dephasing. From n̄ = 0, every α and ε is zero.
    """
    if not isinstance(strategy, str) or strategy not in STRATEGIES:
        raise unknown("strategy", strategy, STRATEGIES)
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    mode_names = check_modes(modes)
    nbars = starting_nbars(nbar, calibration or IDEAL, mode_names)
    request = PlanRequest(
        calibration=calibration or IDEAL,
        mode_names=mode_names,
        nbars=tuple(nbars.items()),
        uncertainty=check_number("nbar_uncertainty", nbar_uncertainty, 0, MAX_UNCERTAINTY),
        objective=Objective(objective),
        sideband_pulses=check_integer("sideband_pulses", sideband_pulses, 0, MAX_ROUNDS),
    )
    if target is not None:
        highest = MAX_PLAN_NBAR if request.objective == Objective.MEAN else 1
        target = check_number(f"the {objective} target", target, 0, highest)
    if duration is not None:
        duration = check_number("duration (s)", duration, _SHORTEST_DURATION, _LONGEST_DURATION)
        if strategy not in TIMED:
            raise InputError(f"only {' and '.join(TIMED)} take a duration; {strategy} takes rounds")
        if target is not None:
            raise InputError("give either a target or a duration, not both")

    chosen = STRATEGIES[strategy]
    if isinstance(chosen, TimedStrategy):
        most = MAX_ROUNDS if rounds is None else check_integer("rounds", rounds, 0, MAX_ROUNDS)
        if calibration is not None:
            uncertainty = max(request.uncertainty, _LEAST_TIMED_UNCERTAINTY)
            request = replace(request, uncertainty=uncertainty)
        planned = plan_timed(chosen, request, most, target, duration)
    else:
        planned = plan_counted(chosen, request, rounds, target)
    return Schedule(planned, strategy, nbars[AXIAL])


def draft(nbar: float, rounds: int, strategy: str, sideband_pulses: int = 0) -> tuple[Round, ...]:
    """Return, without any optimisation, rounds about as long and strong as those of a plan.

    An experiment checks that its hardware can play them, so that it can refuse before it measures
    anything. A lab's own strategy has no draft, and its rounds are checked once they have been
    planned.
    """
    chosen = STRATEGIES[strategy]
    drafted: list[Round] = []
    if isinstance(chosen, TimedStrategy):
        # The first modular round is the strongest, and one pulse stands for the sideband cooling.
        if chosen.mixes_methods and rounds:
            drafted += composite_guess(nbar, 1)
        if rounds or sideband_pulses:
            drafted.append(_DRAFT_PULSE)
    else:
        if chosen.hints.draft is not None:
            drafted += chosen.hints.draft(nbar, rounds)
        drafted += _draft_pulses(nbar, sideband_pulses)
    return tuple(drafted)


def _draft_pulses(nbar: float, count: int) -> tuple[Round, ...]:
    """Return `count` sideband pulses. The longest is that for n = 1, whatever the `nbar`."""
    return (_DRAFT_PULSE,) * count


def _grid_for(task: CoolingTask) -> QuadratureGrid:
    """Return the model of the task's mode on which modular rounds are optimised."""
    imperfections = Imperfections.of(task.calibration, task.mode)
    return QuadratureGrid(task.nbar, task.nbar_uncertainty, imperfections)


@register_strategy("paper", StrategyHints(only_modular=True, draft=paper_rounds))
def _paper(task: CoolingTask) -> Iterable[Round]:
    return paper_rounds(task.nbar, task.rounds)


@register_strategy("gentle", StrategyHints(only_modular=True, draft=paper_rounds))
def _gentle(task: CoolingTask) -> Iterable[Round]:
    return gentle_rounds(task.nbar, task.rounds)


@register_strategy(
    "optimal", StrategyHints(more_rounds_help=True, only_modular=True, draft=paper_rounds)
)
def _optimal(task: CoolingTask) -> Iterable[Round]:
    if task.nbar < LEAST_COST:  # The ion is too cold for an optimiser to see any gain.
        return _gentle(task)
    return optimal_rounds(_grid_for(task), task.nbar, task.rounds, task.objective)


@register_strategy(
    "composite", StrategyHints(more_rounds_help=True, only_modular=True, draft=composite_guess)
)
def _composite(task: CoolingTask) -> Iterable[Round]:
    if task.nbar < LEAST_COST:  # The ion is too cold for an optimiser to see any gain.
        return _gentle(task)
    return composite_rounds(_grid_for(task), task.nbar, task.rounds, task.objective)


@register_strategy(
    "sideband",
    StrategyHints(more_rounds_help=True, plans_finishing_pulses=True, draft=_draft_pulses),
)
def _sideband(task: CoolingTask) -> Iterable[Round]:
    populations = thermal_populations(task.nbar, task.nbar_uncertainty)
    return best_pulses(populations, task.rounds, task.objective, task.red_tone)


STRATEGIES.update({strategy.name: strategy for strategy in TIMED_STRATEGIES})
