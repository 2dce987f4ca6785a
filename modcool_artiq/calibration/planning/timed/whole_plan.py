"""Make a whole plan by a timed strategy, and refuse one that misses its target.

A timed strategy, `continuous` or `auto`, chooses its own number of rounds. A target is a mean or a
P(0), and its cost is n̄ or 1 − P(0). Finishing pulses are the red-sideband pulses that a request
may ask for on each mode after the strategy's rounds.
"""

import functools

from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.objective import LEAST_COST
from modcool_artiq.calibration.planning.registry import TimedStrategy
from modcool_artiq.calibration.planning.request import PlanRequest
from modcool_artiq.calibration.planning.sidebands.counted_pulses import best_pulses
from modcool_artiq.calibration.planning.timed.interleaving import InterleavedCooling
from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_ROUNDS, check_integer, check_number
from modcool_artiq.model.rounds import Round

# These strategies follow the ion level by level, so they take no hotter ion than this.
_MAX_NBAR = 1000.0
# However many finishing pulses are asked for, each mode keeps room for this many rounds before
# them.
_RESERVED_ROUNDS = 60
# A missed target is blamed on the limit of rounds if the plan uses more than this share of it.
_NEARLY_FULL = 0.9
# It is blamed on the planner's resolution if its cost is below this.
_LEAST_RESOLVED_TARGET = 2 * LEAST_COST


@functools.lru_cache(maxsize=16)
def plan_timed(
    strategy: TimedStrategy,
    request: PlanRequest,
    most_modular: int,
    target: float | None,
    duration: float | None,
) -> tuple[Round, ...]:
    """Return the quickest rounds to the `target`, or the coldest within `duration` seconds.

    Each mode gets at most `most_modular` modular rounds, and 0 means no cooling at all.
    """
    modes = request.modes
    for mode in modes:
        check_number(f"nbar, for {strategy.name},", request.nbar_of(mode), 0, _MAX_NBAR)
    room = MAX_ROUNDS // len(modes) - _RESERVED_ROUNDS
    check_integer(f"sideband_pulses, after {strategy.name},", request.sideband_pulses, 0, room)
    cooling = InterleavedCooling(
        modes=modes,
        objective=request.objective,
        most_modular=most_modular if strategy.mixes_methods else 0,
        may_pulse=strategy.mixes_methods,
        most_rounds=MAX_ROUNDS - request.sideband_pulses * len(modes),
    )
    target_cost = None if target is None else request.cost_of(target)

    ion = request.initial_ion()
    if most_modular > 0:
        if duration is None:
            ion = cooling.to_target(ion, target_cost)
        else:
            ion = cooling.within(ion, duration)
    for mode in modes:
        populations, tone = ion.populations[mode.name], ion.red_tone(mode)
        pulses = best_pulses(populations, request.sideband_pulses, request.objective, tone)
        ion = ion.after([pulse.on(mode.name) for pulse in pulses])

    if target_cost is not None and cooling.worst_cost(ion) > target_cost:
        raise InputError(
            f"{strategy.name} does not reach the {request.objective} target {target:g} from n̄ = "
            f"{request.nbar_of(modes[0]):.4g}; its best is "
            f"{request.figure_of(cooling.worst_cost(ion)):.4g}, "
            f"since {_reason_for_miss(ion, most_modular, target_cost)}"
        )
    return ion.rounds


def _reason_for_miss(ion: ModelIon, most_modular: int, target_cost: float) -> str:
    """Return the likeliest reason why the cooled `ion` has not met its target."""
    if len(ion.rounds) > _NEARLY_FULL * MAX_ROUNDS:
        return f"a schedule has at most {MAX_ROUNDS} pulses"
    if most_modular == 0:
        return "rounds = 0 means no cooling"
    if target_cost < _LEAST_RESOLVED_TARGET:
        return f"the planner does not resolve less than {_LEAST_RESOLVED_TARGET:g}"
    return "heating and recoil allow no better"
