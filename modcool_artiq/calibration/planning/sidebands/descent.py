"""A quick estimate of how long sideband cooling takes, by continuous cooling or by pulses.

Think of the hottest ion that matters. Light that suits its level brings it down as fast as can be.
If the light keeps following it, it gathers up all the colder ions on its way. We call this a
descent, and the level at which it starts its top. Ions above the top are left behind, and make up
the cost. At the bottom, the light dwells a while on n = 1 to take the last quantum.

A cost is n̄ or 1 − P(0). A speed is in quanta a second. The `tone` holds the Rabi frequencies,
recoil and noise, and a sideband's `order` is the quanta that it takes. The quench rate is the rate
at which 854 nm light empties D5/2 in continuous cooling.
"""

import enum
import math
import sys
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.objective import LEAST_COST, Objective, level_costs
from modcool_artiq.calibration.planning.sidebands.bloch import coherence_damping
from modcool_artiq.calibration.planning.sidebands.ladder import FockLadder
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.coupling import Floats

# The weakest 854 nm light, as a share of the strongest, that a DDS amplitude word sets well.
DIMMEST_QUENCH = 1e-5
# Pulses bring an ion down at about this share of the speed that perfect π pulses would.
_PULSE_EFFICIENCY = 0.8
# Continuous cooling is this much quicker than one level's speed says, as an ion that lags behind
# the light catches up.
_CATCHING_UP = 1.12
# Heating slows a descent by at most this factor, so that every estimate is finite.
_MOST_SLOWING = 10
# This stands in for a squared Rabi frequency of 0, in (rad/s)², for the same reason.
_LEAST_SQUARED_COUPLING = 1e-12
# The edge between the ions that a descent gathers and those that it leaves is blurred over this
# many levels, and as many more for each standard deviation of a random walk down from the top.
_EDGE_WIDTH = 0.3
# The dwell at the bottom is at least this share of the time from n = 1 to 0.
_SHORTEST_DWELL = 0.3
# The top is found to this fraction of a level.
_TOP_TOLERANCE = 1e-6
# High levels are left out of an optimisation if together they cost less than the goal over this
# number. This many spare levels are kept above the rest.
_NEGLIGIBLE_RATIO = 100
_SPARE_LEVELS = 20


class SidebandMethod(enum.Enum):
    """The two ways to cool on a red sideband."""

    CONTINUOUS = enum.auto()
    PULSED = enum.auto()


@dataclass(frozen=True)
class ModeGoal:
    """What the cooling of one mode is to achieve.

    Without a `duration`, it is to bring n̄ or 1 − P(0) down to `cost` as soon as possible. With
    one, it is to get as cold as that time in seconds allows, and `cost` is an estimate of how cold
    that is. The lowest `spared_quanta` do not count, because later cooling will take them.
    """

    objective: Objective
    cost: float
    duration: float | None = None
    spared_quanta: int = 0

    def level_costs(self, levels: int) -> Floats:
        """Return the cost of an ion in each Fock level, from n = 0 to `levels` − 1."""
        return level_costs(levels, self.objective, self.spared_quanta)

    def cost_of(self, populations: Floats) -> float:
        """Return the cost of Fock populations."""
        return float(populations @ self.level_costs(len(populations)))

    def trimmed(self, populations: Floats) -> Floats:
        """Return the populations without the highest levels, which hardly matter to this goal."""
        costs = populations * self.level_costs(len(populations))
        cost_from_level_up = np.cumsum(costs[::-1])[::-1]
        needed = np.count_nonzero(cost_from_level_up > self.cost / _NEGLIGIBLE_RATIO)
        return np.maximum(populations[: needed + _SPARE_LEVELS], 0)


def best_quench_rates(tone: RedTone, levels: int, order: int) -> Floats:
    """Return the quench rate (1/s) that empties each level soonest on one sideband.

    On resonance that is √2 times the level's Rabi frequency, if the 854 nm light can give it. With
    a detuning δ it is √(2Ω² + 4δ²).
    """
    rates = np.sqrt(
        2 * _squared_couplings(tone, levels, order) + 4 * tone.squared_detunings(levels, order)
    )
    return np.clip(rates, DIMMEST_QUENCH * tone.fastest_quench, tone.fastest_quench)


def _squared_couplings(tone: RedTone, levels: int, order: int) -> Floats:
    return np.maximum(tone.couplings(levels, order) ** 2, _LEAST_SQUARED_COUPLING)


def _continuous_speeds(tone: RedTone, levels: int, order: int) -> Floats:
    """Return the quanta a second that continuous cooling on one sideband takes from each level."""
    rates = best_quench_rates(tone, levels, order)
    damping = coherence_damping(tone, levels, order, rates)
    # The mean time from |+Z⟩ to a decay from D5/2 is 2γ/Ω² + 2/Γ, where γ is the damping of the
    # coherence, and Γ the quench rate.
    time_to_decay = 2 * damping / _squared_couplings(tone, levels, order) + 2 / rates
    return _CATCHING_UP * tone.usable_quanta(order) / (time_to_decay + tone.pump_delay)


class Descent:
    """Estimates for cooling by one `method`, from the best speed at each n below `levels`.

    `best_orders[n]` is the quickest sideband at level n. `step_times[n]` is the seconds from level
    n + 1 to level n, and `times[n]` is the seconds from level n to the ground state.
    """

    def __init__(self, tone: RedTone, levels: int, method: SidebandMethod) -> None:
        self._tone = tone
        if method is SidebandMethod.PULSED:
            speeds = _PULSE_EFFICIENCY * FockLadder(np.zeros(levels), tone).speeds()
        else:
            speeds = np.array([_continuous_speeds(tone, levels, order) for order in tone.orders])
        self.best_orders = np.argmax(speeds, axis=0) + 1
        best_speeds = speeds.max(axis=0)[1:]
        net_speeds = np.maximum(best_speeds - tone.heating_rate, best_speeds / _MOST_SLOWING)
        self.step_times: Floats = 1 / net_speeds
        self.times: Floats = np.concatenate([[0], np.cumsum(self.step_times)])

    @property
    def floor(self) -> float:
        """About the least mean that cooling can hold against heating and the carrier's recoil."""
        tone = self._tone
        # The off-resonant carrier keeps (Ω/2ω)² of the ion in D5/2, which is emptied at about the
        # sideband's Rabi frequency. The floor is the total heating rate over the cooling rate at
        # n = 1.
        carrier_excitation = (tone.angular_carrier / (2 * tone.angular_trap)) ** 2
        recoil_heating = carrier_excitation * tone.angular_sideband * tone.recoil
        # In a steady state there is no catching up, so that factor is taken out again.
        return float((tone.heating_rate + recoil_heating) * self.step_times[0]) * _CATCHING_UP

    def time_from(self, top: float) -> float:
        """Return the seconds that a descent takes from the level `top`, without its dwell."""
        return float(np.interp(top, np.arange(len(self.times)), self.times))

    def top_within(self, duration: float) -> float:
        """Return the level from which a descent takes `duration` seconds, without its dwell."""
        return float(np.interp(duration, self.times, np.arange(len(self.times))))

    def dwell(self, goal: ModeGoal) -> float:
        """Return the seconds that the last quantum takes, once the descent is at the bottom."""
        # That quantum decays exponentially, so a lower cost takes longer by its logarithm.
        steps = -math.log(goal.cost) / 2 - goal.spared_quanta
        return float(self.step_times[0]) * max(steps, _SHORTEST_DWELL)

    def edge_width(self, top: float) -> float:
        """Return the levels over which chance and recoil blur the edge of a descent from `top`."""
        return _EDGE_WIDTH + _EDGE_WIDTH * math.sqrt(top + self._tone.recoil * top**2)

    def costs_left(
        self, levels: Floats, top: float, goal: ModeGoal, width: float | None = None
    ) -> tuple[Floats, Floats]:
        """Return the cost that a descent from `top` leaves of an ion at each of the `levels`.

        The second result is the derivative of that by the level. The descent's edge has this
        `width`, or else its own `edge_width`.
        """
        if width is None:
            width = self.edge_width(top)
        # With z for `beyond_edge`, the share left behind is the logistic function 1/(1 + exp(−z)).
        # Its integral over the level is width × ln(1 + exp(z)).
        beyond_edge = (levels - top - goal.spared_quanta) / width
        share_left = scipy.special.expit(beyond_edge)
        if goal.objective == Objective.MEAN:
            # This is a smooth form of the number of levels by which the ion is above the top.
            return width * np.logaddexp(0, beyond_edge), share_left
        return share_left, share_left * (1 - share_left) / width

    def needed_top(
        self, levels: Floats, weights: Floats, goal: ModeGoal, width: float | None = None
    ) -> float:
        """Return the level from which a descent must start to meet the goal's cost.

        The ion has these `weights` at these `levels`, which need not be whole numbers.
        """

        def log_excess(top: float) -> float:
            costs, _ = self.costs_left(levels, top, goal, width)
            return math.log(max(float(weights @ costs), sys.float_info.min) / goal.cost)

        highest = len(self.times) - 1.0
        if log_excess(0.0) <= 0:
            return 0.0
        if log_excess(highest) >= 0:
            return highest
        return float(scipy.optimize.brentq(log_excess, 0, highest, xtol=_TOP_TOLERANCE))

    def time_to(self, populations: Floats, goal: ModeGoal) -> float:
        """Return the seconds in which these Fock populations reach the goal's cost."""
        levels = np.arange(len(populations), dtype=float)
        return self.time_from(self.needed_top(levels, populations, goal)) + self.dwell(goal)

    def cost_after(self, populations: Floats, goal: ModeGoal, duration: float) -> float:
        """Return the cost that these Fock populations reach in `duration` seconds."""
        # The dwell gets at most half of the time.
        top = self.top_within(max(duration - self.dwell(goal), duration / 2))
        costs, _ = self.costs_left(np.arange(len(populations), dtype=float), top, goal)
        return max(float(populations @ costs), self.floor, LEAST_COST)
