"""The order in which `continuous` and `auto` cool several modes, so that all end cold.

Cooling a hot mode scatters many photons, whose recoil reheats the others. So a first pass brings
each mode but one near the ground state. A finishing pass then cools the remaining mode all the way,
and after it the others, which scatters few photons. A single mode has only the finishing pass.

A cost is n̄ or 1 − P(0). A mode's floor is the least cost that cooling can hold against its
heating.

The target is the cost that the user asked for, and an aim is the cost that is planned for, which is
usually lower. A `ModelIon` holds the modes' populations, and the rounds so far with their time in
seconds. A `Descent` is a quick estimate of how long sideband cooling takes from a given level.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.objective import LEAST_COST, Objective
from modcool_artiq.calibration.planning.repump import short_repump
from modcool_artiq.calibration.planning.sidebands.descent import Descent, ModeGoal, SidebandMethod
from modcool_artiq.calibration.planning.timed.hybrid import cool_mode
from modcool_artiq.model.modes import Mode

# With no target, a plan aims at this cost, or at this many times the floor if that is higher.
_DEFAULT_COST = 0.02
_DEFAULT_FLOORS = 2
# A plan aims at this share of its target, since no ion is quite the one that was calibrated. With
# several modes the share is lower, because the errors of more passes add up.
_MARGIN = 0.85
_MARGIN_OF_SEVERAL = 0.7
# Cooling slows down near the floor. So a plan gives up its margin to stay at this many times the
# floor, but always aims below this share of the target.
_LEAST_FLOORS = 1.5
_LEAST_MARGIN = 0.97
# A plan that misses its target by less than this factor is made once more, with a lower aim.
_NEAR_MISS = 2

# The first pass leaves this many quanta to the finishing pass, and aims at this share of the cost.
_SPARED_QUANTA = 2
_FIRST_PASS_SHARE = 0.6
# Until a mode has been cooled once, this many rounds are kept for finishing each of the others.
_FINISHING_ROUNDS = 20
# To allow for later reheating, a mode's aim is lowered by at most this factor.
_MOST_LOWERING = 5
# For a rough time, a thermal mode's descent is taken to start at this many times its n̄.
_TOP_IN_NBARS = 4

# To fill a duration with several modes, at most this many plans are tried. Each aims at this share
# of the duration, and is good enough if it is as near to that aim as the aim is to the duration:
# for a share of 0.98, from 96 % to 100 % of it.
_DURATION_TRIALS = 4
_DURATION_SHARE = 0.98
# The cost that fills a duration is interpolated between this many costs, down to this one.
_TRIAL_COSTS = 20
_LOWEST_TRIAL_COST = 10 * LEAST_COST

_CostOfMode = Mapping[Mode, float]


@dataclass(frozen=True)
class InterleavedCooling:
    """Cools the `modes` with at most `most_modular` modular rounds each, and `most_rounds` in all.

    If it `may_pulse`, it uses sideband pulses wherever they are quicker than continuous cooling.
    """

    modes: Sequence[Mode]
    objective: Objective
    most_modular: int
    may_pulse: bool
    most_rounds: int

    def worst_cost(self, ion: ModelIon) -> float:
        """Return the highest cost among the modes."""
        return max(self._cost(ion, mode) for mode in self.modes)

    def to_target(self, ion: ModelIon, target: float | None) -> ModelIon:
        """Return the ion after the quickest cooling of every mode to the cost `target`.

        With no target, the modes are cooled as far as is worth the time.
        """
        if target is not None and self.worst_cost(ion) <= target:
            return ion
        floors = {mode: _floor(ion, mode) for mode in self.modes}
        aims = {mode: self._aim(target, floors[mode]) for mode in self.modes}
        cooled = self._both_passes(ion, aims, floors)
        if target is not None and target < self.worst_cost(cooled) < _NEAR_MISS * target:
            lowering = _MARGIN * target / self.worst_cost(cooled)
            lower_aims = {mode: lowering * aim for mode, aim in aims.items()}
            cooled = min(cooled, self._both_passes(ion, lower_aims, floors), key=self.worst_cost)
        return cooled

    def within(self, ion: ModelIon, duration: float) -> ModelIon:
        """Return the ion after the cooling that leaves it coldest within `duration` seconds."""
        if len(self.modes) > 1:
            candidates = self._plans_that_fit(ion, duration)
            if candidates:
                return min(candidates, key=self.worst_cost)
        # Otherwise each mode in turn gets an equal share of the time that is left.
        for index, mode in enumerate(self.modes):
            modes_left = len(self.modes) - index
            share = max((duration - ion.time) / modes_left, 0.0)
            goal = ModeGoal(self.objective, _DEFAULT_COST, duration=share)
            ion = self._cool(ion, mode, goal, self.most_modular, modes_left)
        return ion

    def _cost(self, ion: ModelIon, mode: Mode) -> float:
        return ion.outcome(mode).cost(self.objective)

    def _aim(self, target: float | None, floor: float) -> float:
        """Return the cost to plan for, so that a mode with this floor meets the target."""
        if target is None:
            return max(_MARGIN * _DEFAULT_COST, _DEFAULT_FLOORS * floor)
        margin = _MARGIN if len(self.modes) == 1 else _MARGIN_OF_SEVERAL
        clear_of_floor = min(_LEAST_FLOORS * floor, _LEAST_MARGIN * target)
        return max(margin * target, clear_of_floor, LEAST_COST)

    def _both_passes(self, ion: ModelIon, aims: _CostOfMode, floors: _CostOfMode) -> ModelIon:
        """Return the ion after the first pass and the finishing pass."""
        # The mode that cools slowest is cooled only once.
        *quicker, slowest = sorted(
            self.modes, key=lambda mode: -ion.red_tone(mode).angular_sideband
        )
        for index, mode in enumerate(quicker):
            cost = _FIRST_PASS_SHARE * aims[mode]
            goal = ModeGoal(self.objective, cost, spared_quanta=_SPARED_QUANTA)
            ion = self._cool(ion, mode, goal, self.most_modular, len(self.modes) - index)
        # Of the others, that which heats fastest is finished last.
        order = [slowest, *sorted(quicker, key=lambda mode: mode.heating_rate)]
        ion = self._finishing_pass(ion, order, aims, floors, self.most_modular)
        # Where the recoil is large, even that pass reheats the first of its modes.
        if quicker and any(_MARGIN * self._cost(ion, mode) > aims[mode] for mode in order):
            again = self._finishing_pass(ion, order, aims, floors, most_modular=0)
            ion = min(ion, again, key=self.worst_cost)
        return ion

    def _finishing_pass(
        self,
        ion: ModelIon,
        order: list[Mode],
        aims: _CostOfMode,
        floors: _CostOfMode,
        most_modular: int,
    ) -> ModelIon:
        """Cool each mode in turn, far enough to allow for what the later ones add to it."""
        for index, mode in enumerate(order):
            aim = aims[mode]
            later_modes = order[index + 1 :]
            reheating = sum(_reheating(ion, mode, other, aims[other]) for other in later_modes)
            clear_of_floor = min(aim, _LEAST_FLOORS * floors[mode])
            cost = max(aim - reheating, aim / _MOST_LOWERING, clear_of_floor)
            # Only the first mode can still be hot enough for modular rounds.
            modular = most_modular if index == 0 else 0
            ion = self._cool(ion, mode, ModeGoal(self.objective, cost), modular, modes_sharing=1)
        return ion

    def _cool(
        self, ion: ModelIon, mode: Mode, goal: ModeGoal, most_modular: int, modes_sharing: int
    ) -> ModelIon:
        """Cool one mode, with 1/`modes_sharing` of the rounds that the schedule has room for."""
        rounds_left = self.most_rounds - len(ion.rounds)
        if not ion.has_cooled(mode):
            rounds_left -= _FINISHING_ROUNDS * (len(self.modes) - 1)
        most_rounds = max(rounds_left // modes_sharing, 1)
        return cool_mode(ion, mode, goal, most_modular, self.may_pulse, most_rounds)

    def _plans_that_fit(self, ion: ModelIon, duration: float) -> list[ModelIon]:
        """Search for the one cost to which all the modes can be brought in `duration` seconds.

        The result is the ion after each of the plans that were tried and are short enough.
        """
        candidates = []
        time_to_ask_for = _DURATION_SHARE * duration
        for _ in range(_DURATION_TRIALS):
            cooled = self.to_target(ion, self._cost_within(ion, time_to_ask_for))
            if cooled.time <= duration:
                candidates.append(cooled)
            unused_share = 1 - cooled.time / duration
            if cooled.time == 0 or 0 <= unused_share <= 2 * (1 - _DURATION_SHARE):
                break
            time_to_ask_for *= _DURATION_SHARE * duration / cooled.time
        return candidates

    def _cost_within(self, ion: ModelIon, duration: float) -> float:
        """Estimate the cost to which the sidebands bring all the modes in `duration` seconds."""
        costs = np.geomspace(self.worst_cost(ion) + LEAST_COST, _LOWEST_TRIAL_COST, _TRIAL_COSTS)
        times = np.zeros(len(costs))
        for mode in self.modes:
            populations, descent = ion.populations[mode.name], _descent(ion, mode)
            times += [descent.time_to(populations, ModeGoal(self.objective, c)) for c in costs]
        return math.exp(np.interp(duration, times, np.log(costs)))


def _descent(ion: ModelIon, mode: Mode, later: float = 0.0) -> Descent:
    """Return the estimates for a mode's sidebands, with the dephasing `later` seconds from now."""
    calibration = ion.calibration
    method = SidebandMethod.CONTINUOUS if calibration.quench_control else SidebandMethod.PULSED
    tone = ion.red_tone(mode, short_repump(calibration), later)
    return Descent(tone, len(ion.populations[mode.name]), method)


def _floor(ion: ModelIon, mode: Mode) -> float:
    """Return a mode's floor, with the dephasing at about the time when its cooling will end."""
    cooling_time = _descent(ion, mode).time_from(_TOP_IN_NBARS * ion.outcome(mode).nbar)
    return _descent(ion, mode, later=cooling_time).floor


def _reheating(ion: ModelIon, mode: Mode, other: Mode, aim_of_other: float) -> float:
    """Return the quanta that `mode` will gain, once cold, while the `other` mode is finished."""
    calibration = ion.calibration
    # Each quantum that is taken from one mode costs one scatter, and so one recoil to the other.
    other_nbar = ion.outcome(other).nbar + calibration.recoil_of(other) * ion.outcome(mode).nbar
    descent = _descent(ion, other)
    time = descent.time_from(_SPARED_QUANTA + _TOP_IN_NBARS * other_nbar)
    time += descent.dwell(ModeGoal(Objective.MEAN, aim_of_other))
    return calibration.recoil_of(mode) * other_nbar + mode.heating_rate * time
