"""The quickest cooling of one mode: perhaps some modular rounds, and then the sidebands.

Modular rounds shrink a hot ion by a factor, and sidebands only by a few quanta at a time. But
sidebands leave the ground state alone, and waste no time on a cold ion. So a plan has an opening of
modular rounds, which may be empty, and an ending on the sidebands. The likeliest openings and
endings are planned in full, and the best pair is kept.

A goal is either a cost (n̄ or 1 − P(0)) to reach soonest, or a duration in which to get coldest. A
`ModelIon` is the planner's full model, and holds the rounds that it has been through and their time
in seconds. A `Descent` is a quick estimate of the time and the cost of sideband cooling.
"""

import math
from dataclasses import dataclass, replace

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.repump import short_repump
from modcool_artiq.calibration.planning.sidebands.continuous import best_continuous_steps
from modcool_artiq.calibration.planning.sidebands.descent import Descent, ModeGoal, SidebandMethod
from modcool_artiq.calibration.planning.sidebands.pulsed import best_pulse_train
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.calibration.planning.timed.handover import handover_searches
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import Round

# Estimates of time that are within this ratio are too close to call, and both ways are planned.
_TOO_CLOSE_TO_CALL = 1.12
# Plans within this factor of the goal's cost are equally good, and the quickest wins.
_NEAR_ENOUGH = 1.1
# With modular rounds, cooling typically takes this share of the time of sidebands alone.
_TYPICAL_TIME_SHARE = 0.8
# If the full model's time is within this factor of a search's own, fewer rounds are not tried.
_AS_PROMISED = 1.03
# To fill a duration, openings are planned for several costs, and the best are then given endings.
# These are the most costs, and the most openings that are kept.
_COST_TRIALS = 3
_KEPT_OPENINGS = 2
# An ending is given at least this time in seconds, so that its estimates are defined.
_SHORTEST_ENDING = 1e-9


def cool_mode(
    ion: ModelIon, mode: Mode, goal: ModeGoal, most_modular: int, may_pulse: bool, most_rounds: int
) -> ModelIon:
    """Return the ion after the cooling of `mode` that best meets the goal.

    The cooling has at most `most_modular` modular rounds. Sideband pulses get what those leave of
    `most_rounds`, but at least one. It ends in continuous cooling if the 854 nm level can be set,
    unless it `may_pulse` and pulses are quicker.
    """
    populations = ion.populations[mode.name]
    if goal.duration is None and goal.cost_of(populations) <= goal.cost:
        return ion
    methods = _sideband_methods(ion.calibration, may_pulse)
    repump = short_repump(ion.calibration)
    goal, likely_time = _first_estimate(ion, mode, goal, methods, may_open=most_modular > 0)

    # Dephasing grows as time passes, and matters most at the cold end.
    tone = ion.red_tone(mode, repump, later=likely_time)
    descents = {method: Descent(tone, len(populations), method) for method in methods}
    times = {method: descents[method].time_to(populations, goal) for method in methods}
    quickest = min(methods, key=lambda method: times[method])
    endings = [method for method in methods if times[method] < _TOO_CLOSE_TO_CALL * times[quickest]]

    openings = _Openings(ion, mode, descents[quickest], most_modular, repump)
    plans = []
    for opened in openings.for_goal(goal):
        rest_of_goal = goal
        if goal.duration is not None:
            rest_of_goal = replace(goal, duration=goal.duration - opened.time + ion.time)
        rounds_left = max(most_rounds - (len(opened.rounds) - len(ion.rounds)), 1)
        for method in endings:
            ending = _ending(opened, mode, tone, rest_of_goal, method, rounds_left)
            plans.append(opened.after(ending))

    def miss_and_time(cooled: ModelIon) -> tuple[float, float]:
        # Plans are ranked by their cost over the goal's, and ties by their time.
        miss = goal.cost_of(cooled.populations[mode.name]) / goal.cost
        if goal.duration is None:
            miss = max(miss, _NEAR_ENOUGH)
        return miss, cooled.time

    return min(plans, key=miss_and_time)


def _sideband_methods(calibration: Calibration, may_pulse: bool) -> list[SidebandMethod]:
    """Return the ways in which a plan may end."""
    methods = []
    if calibration.quench_control:
        methods.append(SidebandMethod.CONTINUOUS)
    if may_pulse or not methods:
        methods.append(SidebandMethod.PULSED)
    return methods


def _first_estimate(
    ion: ModelIon, mode: Mode, goal: ModeGoal, methods: list[SidebandMethod], may_open: bool
) -> tuple[ModeGoal, float]:
    """Return the goal with a cost that its duration allows, and the seconds that it should take.

    Both are estimated for the sidebands alone. If the plan `may_open` with modular rounds, it is
    taken to be somewhat quicker.
    """
    populations = ion.populations[mode.name]
    tone = ion.red_tone(mode, short_repump(ion.calibration))
    descents = [Descent(tone, len(populations), method) for method in methods]
    time_share = _TYPICAL_TIME_SHARE if may_open else 1
    if goal.duration is not None:
        sideband_time = goal.duration / time_share
        cost = min(descent.cost_after(populations, goal, sideband_time) for descent in descents)
        goal = replace(goal, cost=cost)
    if goal.duration:
        return goal, goal.duration
    return goal, time_share * min(descent.time_to(populations, goal) for descent in descents)


@dataclass(frozen=True)
class _Openings:
    """Finds the modular rounds that are worth playing on a mode before a sideband `descent`.

    Each opening is given as the ion after it, so the `ion` itself stands for no modular rounds.
    """

    ion: ModelIon
    mode: Mode
    descent: Descent
    most_rounds: int
    # The seconds of each repump, or 0 for the calibrated time.
    repump: float

    def for_goal(self, goal: ModeGoal) -> list[ModelIon]:
        """Return the one or two openings that are likeliest to meet the goal best."""
        if goal.duration is None:
            return self._quickest(goal)
        return self._coldest_within(goal, goal.duration)

    def _quickest(self, goal: ModeGoal) -> list[ModelIon]:
        """Return the best modular opening or the empty one, whichever is quicker; both if close."""
        opened, time_with_rounds = self._best_rounds(goal)
        time_without = self.descent.time_to(self.ion.populations[self.mode.name], goal)
        limit = _TOO_CLOSE_TO_CALL * min(time_with_rounds, time_without)
        openings = []
        if time_with_rounds < limit:
            openings.append(opened)
        if time_without < limit:
            openings.append(self.ion)
        return openings

    def _best_rounds(self, goal: ModeGoal) -> tuple[ModelIon, float]:
        """Return the ion after the best modular rounds, and the seconds of those and the descent.

        The time is infinite if there are no such rounds.
        """
        ion, mode, descent = self.ion, self.mode, self.descent
        best, least_time = ion, math.inf
        if self.most_rounds == 0:
            return best, least_time
        # A search's model averages over the force's dependence on n, so the full model judges it.
        for search in handover_searches(ion, mode, descent, goal, self.most_rounds, self.repump):
            rounds = [item.with_repump(self.repump) for item in search.rounds()]
            opened = ion.after(ion.adapted(rounds, mode))
            rounds_time = opened.time - ion.time
            if goal.duration is not None and rounds_time + descent.dwell(goal) > goal.duration:
                continue
            time = rounds_time + descent.time_to(opened.populations[mode.name], goal)
            if time > least_time:
                break
            best, least_time = opened, time
            if time < _AS_PROMISED * search.total_time:
                break
        return best, least_time

    def _coldest_within(self, goal: ModeGoal, duration: float) -> list[ModelIon]:
        """Return the openings after which the ion gets coldest, within `duration` seconds in all.

        An opening is optimised for a cost. If the ion can get much colder than that, new openings
        are planned for a lower one.
        """
        end_time = self.ion.time + duration

        def final_cost(opened: ModelIon) -> float:
            populations = opened.populations[self.mode.name]
            return self.descent.cost_after(populations, goal, end_time - opened.time)

        openings: list[ModelIon] = []
        for _ in range(_COST_TRIALS):
            openings += [opened for opened in self._quickest(goal) if opened not in openings]
            openings.sort(key=final_cost)
            least_cost = final_cost(openings[0])
            if least_cost > goal.cost / 2:
                break
            goal = replace(goal, cost=least_cost / 2)
        return openings[:_KEPT_OPENINGS]


def _ending(
    ion: ModelIon,
    mode: Mode,
    tone: RedTone,
    goal: ModeGoal,
    method: SidebandMethod,
    most_pulses: int,
) -> list[Round]:
    """Return the sideband cooling by this `method` that takes a mode of the `ion` to the goal.

    `most_pulses` limits only a train of pulses, and not the steps of continuous cooling.
    """
    calibration, populations = ion.calibration, ion.populations[mode.name]
    dark_times = timing.dark_times(calibration.timing)
    # A hot ion may miss a short repump. The last one must leave it in |+Z⟩, and so has the full
    # calibrated time, unless more cooling is to come.
    repump = short_repump(calibration)
    last_repump = repump if goal.spared_quanta else 0.0

    # The optimisers leave out `closing_time`, which is the last repump (for pulses, only its extra
    # length) and any dead time around the continuous steps. The goal is tightened to allow for it.
    closing_time = last_repump or calibration.repump_time
    if method is SidebandMethod.PULSED:
        closing_time -= repump or calibration.repump_time  # Each pulse counts one short repump.
    else:
        closing_time += dark_times.around_quench
    if goal.duration is None:
        # The heating in that time may take up to half of the cost.
        goal = replace(goal, cost=max(goal.cost - tone.heating_rate * closing_time, goal.cost / 2))
    else:
        duration = max(goal.duration - closing_time - dark_times.opening, _SHORTEST_ENDING)
        cost = Descent(tone, len(populations), method).cost_after(populations, goal, duration)
        goal = replace(goal, cost=cost, duration=duration)

    rounds: list[Round] = []
    if method is SidebandMethod.PULSED:
        for pulse in best_pulse_train(populations, tone, goal, most_pulses):
            rounds.append(pulse.with_repump(repump))
    else:
        rounds += best_continuous_steps(populations, tone, goal)
    if rounds:
        rounds[-1] = rounds[-1].with_repump(last_repump)
    return [item.on(mode.name) for item in rounds]
