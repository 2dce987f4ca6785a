"""Make a whole plan from a counted strategy, which knows only how to cool one mode.

This adds the other modes and the finishing pulses, and finds the number of rounds for a target.

A strategy is called counted if it is told how many rounds to plan. Finishing pulses are the
red-sideband pulses that a request may ask for after those rounds. A cost is n̄ or 1 − P(0),
whichever the request's objective makes least. A `ModelIon` is the planner's full model of all the
modes. The grid is a quicker model of one mode, which keeps only the distributions of q and of p.
"""

import bisect
import functools
from collections.abc import Sequence

from modcool_artiq.calibration.planning.ideal_ion import ideal_outcomes
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.modular.optimiser import most_useful_rounds
from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.calibration.planning.populations import Outcome
from modcool_artiq.calibration.planning.prediction import (
    grid_can_follow,
    grid_outcomes,
    grid_populations,
    leading_rounds,
)
from modcool_artiq.calibration.planning.registry import CoolingTask, CountedStrategy
from modcool_artiq.calibration.planning.request import PlanRequest
from modcool_artiq.calibration.planning.sidebands.counted_pulses import best_pulses
from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_ROUNDS, check_integer
from modcool_artiq.model.modes import AXIAL, Mode
from modcool_artiq.model.rounds import ModularRound, Round

# The recoil from cooling one mode reheats the modes that were cooled before it. Each of those then
# gets this many more sideband pulses.
_RECOOLING_PULSES = 6
# The search for a target tries these numbers of rounds, and then bisects between two of them.
_DOUBLING_COUNTS = (0, 6, 12, 24, 48, 96, 192, 384)


def plan_counted(
    strategy: CountedStrategy, request: PlanRequest, count: int | None, target: float | None
) -> tuple[Round, ...]:
    """Return a plan with `count` of the strategy's rounds on each mode.

    With a `target` for the mean or for P(0), it has the fewest rounds that get there, and `count`
    is only a limit.
    """
    if count is None and target is None:
        raise InputError("give a number of rounds, or a target")
    count = _checked_count(request, count)
    if target is not None:
        count = _fewest_rounds(strategy, request, target, most=count)
    return rounds_on_all_modes(strategy, request, count)


def _checked_count(request: PlanRequest, count: int | None) -> int:
    """Return `count` if a schedule has room for it, or for None the most that it has room for."""
    mode_count = len(request.modes)
    recooling = _RECOOLING_PULSES * (mode_count - 1)
    room = (MAX_ROUNDS - recooling) // mode_count - request.sideband_pulses
    if count is None:
        return room
    label = "rounds"
    if request.sideband_pulses:
        label += f", beside {request.sideband_pulses} sideband pulses,"
    if mode_count > 1:
        label += " on each mode"
    return check_integer(label, count, 0, room)


@functools.lru_cache(maxsize=64)
def rounds_on_all_modes(
    strategy: CountedStrategy, request: PlanRequest, count: int
) -> tuple[Round, ...]:
    """Return `count` rounds on each mode in turn, and then pulses to recool all but the last."""
    ion = request.initial_ion()
    *earlier_modes, last_mode = request.modes
    if not earlier_modes:
        return _rounds_on_mode(strategy, request, count, ion, last_mode)
    for mode in request.modes:
        ion = ion.after(_rounds_on_mode(strategy, request, count, ion, mode))
    if not ion.rounds:
        return ()
    for mode in reversed(earlier_modes):
        populations, tone = ion.populations[mode.name], ion.red_tone(mode)
        pulses = best_pulses(populations, _RECOOLING_PULSES, request.objective, tone)
        ion = ion.after([pulse.on(mode.name) for pulse in pulses])
    return ion.rounds


def _rounds_on_mode(
    strategy: CountedStrategy, request: PlanRequest, count: int, ion: ModelIon, mode: Mode
) -> tuple[Round, ...]:
    """Return `count` of the strategy's rounds on a mode of the `ion`, and its finishing pulses."""
    calibration = request.calibration
    pulse_count = request.sideband_pulses
    if strategy.hints.plans_finishing_pulses:
        count += pulse_count
        pulse_count = 0
    # Dephasing grows as time passes. Pulses are planned for its rate after one coherence time.
    coherence_time = 1 / calibration.dephasing_rate if calibration.dephasing_rate else 0.0
    task = CoolingTask(
        nbar=ion.outcome(mode).nbar if ion.rounds else request.nbar_of(mode),
        nbar_uncertainty=request.uncertainty,
        rounds=count,
        objective=request.objective,
        mode=mode,
        calibration=calibration,
        red_tone=ion.red_tone(mode, later=coherence_time),
    )
    planned = strategy.rounds_for(task)
    # This assigns the rounds to the mode, and rescales α and ε if cooling other modes has made the
    # force stronger.
    rounds = ion.adapted(planned, mode)
    if pulse_count == 0:
        return rounds

    # The finishing pulses are planned for the Fock populations that the rounds leave.
    modular, _ = leading_rounds(planned)
    if len(modular) == len(planned) and grid_can_follow(modular):
        imperfections = Imperfections.of(calibration, mode)
        populations = grid_populations(modular, task.nbar, request.uncertainty, imperfections)
    else:
        populations = ion.after(rounds).populations[mode.name]
    pulses = best_pulses(populations, pulse_count, request.objective, task.red_tone)
    return rounds + tuple(pulse.on(mode.name) for pulse in pulses)


def _fewest_rounds(
    strategy: CountedStrategy, request: PlanRequest, target: float, most: int
) -> int:
    """Return the fewest rounds, up to `most`, with which every mode meets the target."""
    hottest_nbar = max(request.nbar_of(mode) for mode in request.modes)
    if strategy.hints.only_modular:
        most = min(most, most_useful_rounds(hottest_nbar))

    @functools.cache
    def worst_cost(count: int) -> float:
        outcomes = _final_outcomes(request, rounds_on_all_modes(strategy, request, count))
        return max(outcome.cost(request.objective) for outcome in outcomes)

    def meets_target(count: int) -> bool:
        return worst_cost(count) <= request.cost_of(target)

    counts = set(_DOUBLING_COUNTS)
    if not strategy.hints.more_rounds_help:
        # Late rounds may heat the tail, as the paper's do, so that only a few counts will serve.
        counts.update(range(most_useful_rounds(hottest_nbar)))
    trial_counts = [*sorted(count for count in counts if count < most), most]

    first_untried = 0
    for count in trial_counts:
        if meets_target(count):
            # The answer lies from `first_untried` to `count`. Bisect for the first that succeeds.
            return bisect.bisect_left(range(count), True, lo=first_untried, key=meets_target)
        first_untried = count + 1
    best = min(trial_counts, key=worst_cost)
    raise InputError(
        f"{strategy.name} does not reach the {request.objective} target {target:g} from n̄ = "
        f"{hottest_nbar:.4g} in {most} rounds or fewer; its best is "
        f"{request.figure_of(worst_cost(best)):.4g}, in {best} rounds"
    )


def _final_outcomes(request: PlanRequest, rounds: Sequence[Round]) -> list[Outcome]:
    """Return each cooled mode's outcome after the rounds, by the quickest model that is right."""
    axial = request.calibration.axial
    imperfections = Imperfections.of(request.calibration, axial)
    if request.mode_names != (AXIAL,) or not imperfections.ideal or not grid_can_follow(rounds):
        ion = request.initial_ion().after(rounds)
        return [ion.outcome(mode) for mode in request.modes]

    nbar = request.nbar_of(axial)
    all_plain = all(isinstance(item, ModularRound) and not item.composite for item in rounds)
    grid_is_exact = all_plain and request.objective == Objective.MEAN
    # The exact calculation is slower than the grid's, and cannot take an uncertain n̄.
    if grid_is_exact or request.uncertainty:
        return grid_outcomes(rounds, nbar, request.uncertainty, imperfections)[-1:]
    return ideal_outcomes(rounds, nbar)[-1:]
