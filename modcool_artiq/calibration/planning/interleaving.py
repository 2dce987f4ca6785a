"""The order in which `continuous` and `auto` cool several modes, so that all end cold.

Cooling a hot mode scatters many photons, whose recoil reheats the others. So each is first brought
near the ground state, and the last all the way. The others are then finished, which scatters few.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.calibration.planning.evolution import Evolution
from modcool_artiq.calibration.planning.hybrid import cool_mode
from modcool_artiq.calibration.planning.repump import short_repump
from modcool_artiq.calibration.planning.sidebands.descent import LEAST_COST, Aim, Front
from modcool_artiq.limits import MAX_ROUNDS

DEFAULT_COST = 0.02
# A plan aims at this share of its target, since no ion is quite the one that was calibrated.
# With several modes, the errors of more passes add up.
MARGIN, _MARGIN_OF_SEVERAL = 0.85, 0.7
# The first pass leaves so many quanta to the second, and takes this share of the cost.
_SPARED, _FIRST_SHARE = 2, 0.6
_FINISHING_ROUNDS = 20
# The plans that are tried to fill a duration, and the share of it at which they aim.
_TRIALS, _NEARLY = 4, 0.98

_Costs = dict[str, float]


@dataclass(frozen=True)
class Cooler:
    """Cools `modes` with at most so many `modular` rounds each, and `most` rounds in all."""

    modes: Sequence[str]
    objective: str
    modular: int
    may_pulse: bool
    most: int = MAX_ROUNDS

    def cost(self, ion: Evolution, mode: str) -> float:
        """Return a mode's n̄ or 1 − P(0)."""
        outcome = ion.outcome(mode)
        return outcome.nbar if self.objective == "mean" else 1 - outcome.ground

    def worst(self, ion: Evolution) -> float:
        """Return the highest cost among the modes."""
        return max(self.cost(ion, mode) for mode in self.modes)

    def reach(self, ion: Evolution, target: float | None) -> Evolution:
        """Return the ion after the quickest cooling to `target`, or to a cost worth the time."""
        if target is not None and self.worst(ion) <= target:
            return ion
        floors = {mode: self._floor(ion, mode) for mode in self.modes}
        margin = MARGIN if len(self.modes) == 1 else _MARGIN_OF_SEVERAL
        costs = {
            mode: max(MARGIN * DEFAULT_COST, 2 * floor)
            if target is None
            else max(margin * target, min(1.5 * floor, 0.97 * target), LEAST_COST)
            for mode, floor in floors.items()
        }
        found = self._to(ion, costs, floors)
        if target is not None and target < self.worst(found) < 2 * target:
            tighter = MARGIN * target / self.worst(found)
            again = self._to(ion, {mode: tighter * cost for mode, cost in costs.items()}, floors)
            found = min(found, again, key=self.worst)
        return found

    def _to(self, ion: Evolution, costs: _Costs, floors: _Costs) -> Evolution:
        # The mode that cools slowest is cooled only once, and that which heats fastest last.
        *early, slowest = sorted(self.modes, key=lambda mode: -ion.tone(mode).rate)
        for index, mode in enumerate(early):
            aim = Aim(self.objective, _FIRST_SHARE * costs[mode], spared=_SPARED)
            ion = self._cool(ion, mode, aim, self.modular, len(self.modes) - index)
        order = [slowest, *sorted(early, key=lambda mode: ion.modes[mode].heating_rate)]
        ion = self._finish(ion, order, costs, floors, self.modular)
        # Where the recoil is large, even that reheats the first of them.
        if early and any(MARGIN * self.cost(ion, mode) > costs[mode] for mode in order):
            ion = min(ion, self._finish(ion, order, costs, floors, 0), key=self.worst)
        return ion

    def _finish(
        self, ion: Evolution, order: list[str], costs: _Costs, floors: _Costs, modular: int
    ) -> Evolution:
        """Cool each mode in turn, far enough to allow for what the later ones add to it."""
        for index, mode in enumerate(order):
            reheating = sum(
                self._reheating(ion, mode, other, costs) for other in order[index + 1 :]
            )
            cost = max(
                costs[mode] - reheating, costs[mode] / 5, min(costs[mode], 1.5 * floors[mode])
            )
            ion = self._cool(ion, mode, Aim(self.objective, cost), modular * (not index), 1)
        return ion

    def within(self, ion: Evolution, duration: float) -> Evolution:
        """Return the ion after the cooling that leaves it coldest within `duration`."""
        # Several modes are brought to the one cost that takes about this long.
        wanted, fitting = _NEARLY * duration, []
        for _ in range(_TRIALS * (len(self.modes) > 1)):
            found = self.reach(ion, self._cost_after(ion, wanted))
            fitting += [found] * (found.time <= duration)
            if not found.time or 0 <= 1 - found.time / duration <= 2 * (1 - _NEARLY):
                break
            wanted *= _NEARLY * duration / found.time
        if fitting:
            return min(fitting, key=self.worst)
        for index, mode in enumerate(self.modes):
            share = (duration - ion.time) / (len(self.modes) - index)
            aim = Aim(self.objective, DEFAULT_COST, max(share, 0.0))
            ion = self._cool(ion, mode, aim, self.modular, len(self.modes) - index)
        return ion

    def _cost_after(self, ion: Evolution, duration: float) -> float:
        """Estimate the cost to which the sidebands bring all the modes within `duration`."""
        costs = np.geomspace(self.worst(ion) + LEAST_COST, 10 * LEAST_COST, 20)
        times = np.zeros(len(costs))
        for mode in self.modes:
            start, front = ion.populations[mode], self._front(ion, mode)
            times += [front.estimate(start, Aim(self.objective, cost)) for cost in costs]
        return math.exp(np.interp(duration, times, np.log(costs)))

    def _front(self, ion: Evolution, mode: str, later: float = 0.0) -> Front:
        tone = ion.tone(mode, short_repump(ion.known), later)
        return Front(tone, len(ion.populations[mode]), not ion.known.quench_control)

    def _cool(self, ion: Evolution, mode: str, aim: Aim, modular: int, sharing: int) -> Evolution:
        """Cool one mode, with its share of the rounds that are left beside the second pass."""
        first = not any(item.mode == mode for item in ion.rounds)
        room = self.most - len(ion.rounds) - _FINISHING_ROUNDS * (len(self.modes) - 1) * first
        return cool_mode(ion, mode, aim, modular, self.may_pulse, max(room // sharing, 1))

    def _floor(self, ion: Evolution, mode: str) -> float:
        time = self._front(ion, mode).time(4 * ion.outcome(mode).nbar)
        return self._front(ion, mode, time).floor

    def _reheating(self, ion: Evolution, mode: str, other: str, costs: _Costs) -> float:
        """Return the quanta that finishing the `other` mode will add to `mode`."""
        known, quanta = ion.known, ion.outcome(other).nbar
        quanta += known.recoil_of(ion.modes[other]) * ion.outcome(mode).nbar
        front = self._front(ion, other)
        time = front.time(2 + 4 * quanta) + front.dwell(Aim("mean", costs[other]))
        return known.recoil_of(ion.modes[mode]) * quanta + ion.modes[mode].heating_rate * time
