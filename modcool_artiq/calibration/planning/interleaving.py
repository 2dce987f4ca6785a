"""The order in which `continuous` and `auto` cool several modes, so that all end cold.

Cooling a hot mode scatters many photons, whose recoil reheats the others. So each is first brought
near the ground state, and the last all the way. The others are then finished, which scatters few.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from modcool_artiq.calibration.planning.evolution import Evolution
from modcool_artiq.calibration.planning.hybrid import cool_mode
from modcool_artiq.calibration.planning.sidebands.descent import LEAST_COST, Aim, Front
from modcool_artiq.limits import MAX_ROUNDS

DEFAULT_COST = 0.02
# A plan aims at this share of its target, since no ion is quite the one that was calibrated.
MARGIN = 0.85
# The first pass leaves so many quanta to the second, and takes this share of the cost.
_SPARED, _FIRST_SHARE = 2, 0.6
_FINISHING_ROUNDS = 20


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
        costs = {
            mode: max(MARGIN * DEFAULT_COST, 2 * floor)
            if target is None
            else max(MARGIN * target, min(1.5 * floor, 0.97 * target), LEAST_COST)
            for mode, floor in floors.items()
        }
        # The mode that cools slowest is cooled only once, and that which heats fastest last.
        *early, slowest = sorted(self.modes, key=lambda mode: -ion.tone(mode).rate)
        for index, mode in enumerate(early):
            aim = Aim(self.objective, _FIRST_SHARE * costs[mode], spared=_SPARED)
            ion = self._cool(ion, mode, aim, self.modular, len(self.modes) - index)
        hottest_last = sorted(early, key=lambda mode: ion.seen[mode].heating_rate)
        for index, mode in enumerate(order := [slowest, *hottest_last]):
            reheating = sum(
                self._reheating(ion, mode, other, costs) for other in order[index + 1 :]
            )
            cost = max(
                costs[mode] - reheating, costs[mode] / 5, min(costs[mode], 1.5 * floors[mode])
            )
            modular = self.modular * (mode == slowest)
            ion = self._cool(ion, mode, Aim(self.objective, cost), modular, 1)
        return ion

    def within(self, ion: Evolution, duration: float) -> Evolution:
        """Return the ion after the cooling that leaves it coldest within `duration`."""
        if len(self.modes) == 1:
            aim = Aim(self.objective, DEFAULT_COST, duration)
            return self._cool(ion, self.modes[0], aim, self.modular, 1)
        # Find the cost that takes about this long. Each mode in turn then gets its share of time.
        target, best = 2 * DEFAULT_COST, None
        for _ in range(3):
            found = self.reach(ion, target)
            if found.time <= duration and (not best or self.worst(found) < self.worst(best)):
                best = found
            if 0.95 * duration <= found.time <= duration or not found.time:
                break
            highest = self.worst(ion) / 2
            exponent = 9 * (found.time / (0.975 * duration) - 1)
            target = min(max(target * math.exp(min(exponent, 5)), 10 * LEAST_COST), highest)
        if best:
            return best
        for index, mode in enumerate(self.modes):
            share = (duration - ion.time) / (len(self.modes) - index)
            aim = Aim(self.objective, DEFAULT_COST, max(share, 0.0))
            ion = self._cool(ion, mode, aim, self.modular, len(self.modes) - index)
        return ion

    def _cool(self, ion: Evolution, mode: str, aim: Aim, modular: int, sharing: int) -> Evolution:
        """Cool one mode, with its share of the rounds that are left beside the second pass."""
        first = not any(item.mode == mode for item in ion.rounds)
        room = self.most - len(ion.rounds) - _FINISHING_ROUNDS * (len(self.modes) - 1) * first
        return cool_mode(ion, mode, aim, modular, self.may_pulse, max(room // sharing, 1))

    def _floor(self, ion: Evolution, mode: str) -> float:
        levels, pulsed = len(ion.populations[mode]), not ion.known.quench_control
        time = Front(ion.tone(mode), levels, pulsed).time(4 * ion.outcome(mode).nbar)
        return Front(ion.tone(mode, later=time), 4, pulsed).floor

    def _reheating(self, ion: Evolution, mode: str, other: str, costs: dict[str, float]) -> float:
        """Return the quanta that finishing the `other` mode will add to `mode`."""
        known, quanta = ion.seen[mode], ion.outcome(other).nbar
        quanta += ion.seen[other].repump_recoil * ion.outcome(mode).nbar
        front = Front(ion.tone(other), 20, not ion.known.quench_control)
        time = front.time(2 + 4 * quanta) + front.dwell(Aim("mean", costs[other]))
        return known.repump_recoil * quanta + known.heating_rate * time
