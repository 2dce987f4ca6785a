"""What red-sideband pulses do to Fock populations, and how to improve their areas.

A pulse of area θ and a repump move the share sin²(θ gₙ/2) of level n to n − 1, where gₙ = √n at
first order. A higher sideband moves it further. Coherences never feed back into the populations.
A name such as `by_log_area` is a cost's derivative by the logarithm of an area.

The `tone` holds the Rabi frequencies, recoil and noise. A sideband's `order` is the quanta that it
takes. `costs` gives each level a cost, such as n, whose mean is to be made least. `kicked` adds the
quanta of a recoil or of heating to Fock populations.
"""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.calibration.theory.damping import damped_rotation, kicked
from modcool_artiq.coupling import Floats

# The paces that are tried for `FockLadder.pi_pulses`. A pace is the share of its sideband's quanta
# that a pulse is expected to take. A slower pace leaves less of the ion behind.
PACES = (0.85, 0.65, 0.45, 0.25)
# That pace slows down over this many last pulses, so that they linger on the lowest levels.
_LINGERING_PULSES = 4
# No pulse is made longer than this many radians.
_LONGEST_AREA = 2 * math.pi
# An optimised area's logarithm may fall this far below that of its guess.
_LOG_SHRINKING = -2.0
# This is added to a cost, so that its logarithm stays finite in the ground state.
_COST_OFFSET = 1e-6
# L-BFGS stops when a step gains less than this share of the cost, or the gradient is this small.
_TOLERANCE = 1e-7
_GRADIENT_TOLERANCE = 1e-8


class SidebandTrain(NamedTuple):
    """Red-sideband pulses in time order: the area of each in radians, and its sideband's order."""

    areas: Floats
    orders: list[int]


class FockLadder:
    """A mode that starts with these Fock `populations`, and is cooled by pulses of the `tone`.

    To save time on a very hot ion, each of the populations may stand for `stride` levels.
    """

    def __init__(self, populations: Floats, tone: RedTone, stride: int = 1) -> None:
        self.start = populations
        self.tone = tone
        self._stride = stride

    def couplings(self, order: int) -> Floats:
        """Return each level's Rabi frequency on the sideband of this order, in rad/s."""
        return self.tone.couplings(self._stride * len(self.start), order)[:: self._stride]

    def times(self, train: SidebandTrain) -> Floats:
        """Return the seconds for which the light of each pulse is on."""
        return train.areas * [self.tone.time_per_radian(order) for order in train.orders]

    def play(self, train: SidebandTrain) -> Iterator[tuple[Floats, float]]:
        """Yield the populations after each pulse, and the share of the ion that it moved."""
        populations = self.start
        for time, order in zip(self.times(train), train.orders, strict=True):
            (shares,), _ = self._moved_shares(np.array([time]), [order])
            moved = float(populations @ shares)
            populations = self._after_pulse(populations, shares, order, time)
            yield populations, moved

    def cost(self, train: SidebandTrain, costs: Floats) -> float:
        """Return the mean of the levels' `costs` after the pulses."""
        cost, _ = self.cost_and_gradient(train, costs)
        return cost

    def cost_and_gradient(self, train: SidebandTrain, costs: Floats) -> tuple[float, Floats]:
        """Return what `cost` does, and its derivative by the logarithm of each pulse's area."""
        tone, orders, times = self.tone, train.orders, self.times(train)
        shares, shares_by_log_time = self._moved_shares(times, orders)
        history = [self.start]
        for pulse, order in enumerate(orders):
            history.append(self._after_pulse(history[-1], shares[pulse], order, times[pulse]))

        # Going backwards, `final_costs` is the cost at which an ion now in each level will end.
        final_costs = costs
        cost_of_moving = np.empty_like(shares)
        by_heating = np.zeros(len(orders))
        upper_levels = np.arange(1, len(costs))
        for pulse in reversed(range(len(orders))):
            if tone.heating_rate:
                final_costs = kicked(final_costs, self._heating(times[pulse]))
                # Heating moves population between n − 1 and n, at n times their difference.
                flows = np.diff(final_costs) * np.diff(history[pulse + 1])
                by_heating[pulse] = -flows @ upper_levels
            if_moved = np.roll(kicked(final_costs, tone.recoil), orders[pulse])
            cost_of_moving[pulse] = if_moved - final_costs
            final_costs = final_costs + shares[pulse] * cost_of_moving[pulse]
        by_log_area = np.sum(cost_of_moving * history[:-1] * shares_by_log_time, axis=1)
        by_log_area += by_heating * tone.heating_rate * times
        return float(history[-1] @ costs), by_log_area

    def improve(
        self, guess: SidebandTrain, costs: Floats, steps: int, time_price: float = 0.0
    ) -> SidebandTrain:
        """Return the pulses with better areas, after an optimiser has taken up to `steps` steps.

        It lowers the cost's logarithm plus `time_price` (1/s) times the pulses' time.
        """

        def train_at(log_factors: Floats) -> SidebandTrain:
            return SidebandTrain(guess.areas * np.exp(log_factors), guess.orders)

        def score(log_factors: Floats) -> tuple[float, Floats]:
            train = train_at(log_factors)
            cost, by_log_area = self.cost_and_gradient(train, costs)
            cost += _COST_OFFSET
            prices = time_price * self.times(train)
            return math.log(cost) + prices.sum(), by_log_area / cost + prices

        highest = np.log(_LONGEST_AREA / guess.areas)
        best = scipy.optimize.minimize(
            score,
            np.zeros(len(guess.areas)),
            jac=True,
            bounds=[(_LOG_SHRINKING, max(high, 0.0)) for high in highest],
            options={
                "maxiter": steps,
                "maxfun": 2 * steps,
                "ftol": _TOLERANCE,
                "gtol": _GRADIENT_TOLERANCE,
            },
        )
        return train_at(best.x)

    def speeds(self) -> Floats:
        """Return the quanta a second that π pulses take, in the shape (orders, levels)."""
        rows = []
        for order in self.tone.orders:
            rabi = self.couplings(order)
            quanta = self.tone.usable_quanta(order)
            # A π pulse and its repump take the time π/rabi + pulse_overhead.
            rows.append(quanta * rabi / (math.pi + rabi * self.tone.pulse_overhead))
        return np.array(rows)

    def pi_pulses(self, count: int, pace: float) -> SidebandTrain:
        """Return `count` π pulses that follow an ion down the levels to the ground state.

        Each is on the sideband that is quickest for its level. It is expected to bring the ion down
        by `pace` times its order.
        """
        quickest_orders = np.argmax(self.speeds(), axis=0) + 1
        couplings = {order: self.couplings(order) for order in self.tone.orders}
        areas, orders = [], []
        # The train is built backwards, from its last pulse, which empties n = 1.
        height = 1.0
        for from_end in range(1, count + 1):
            level = min(round(height), len(quickest_orders) - 1)
            order = int(quickest_orders[level])
            pi_area = math.pi / (couplings[order][level] * self.tone.time_per_radian(order))
            areas.append(min(pi_area, _LONGEST_AREA))
            orders.append(order)
            height += pace * order * min(from_end / _LINGERING_PULSES, 1)
        return SidebandTrain(np.array(areas[::-1]), orders[::-1])

    def _moved_shares(self, times: Floats, orders: list[int]) -> tuple[Floats, Floats]:
        """Return the share of each level that each pulse moves, and its derivative by log time.

        Both have the shape (pulses, levels). Without noise, the share is Rabi's formula
        (Ω²/2W²)(1 − cos Wt), where W² = Ω² + δ² for a detuning δ.
        """
        tone, stride = self.tone, self._stride
        shares, by_log_time = np.empty((2, len(times), len(self.start)))
        for order in set(orders):
            pulses = np.equal(orders, order)
            time = times[pulses, None]
            rabi_squared = self.couplings(order) ** 2
            rabi_squared[:order] = 0
            detuning_squared = tone.squared_detunings(stride * len(self.start), order)[::stride]
            flop_squared = rabi_squared + detuning_squared
            angles = time * np.sqrt(flop_squared)
            # Without dephasing, these are the cosine and the sine of the angles.
            cos, sin, _ = damped_rotation(angles, time * tone.decoherence(order))
            # A detuned flop swings about a mean below ½. The smallest float keeps 0/0 at 0.
            mean = (1 - 2 * tone.missed_share) / 2 * rabi_squared
            mean /= np.maximum(flop_squared, sys.float_info.min)
            # The coupling varies from shot to shot, which washes out the swing.
            angle_variance = (tone.coupling_spread * angles) ** 2
            swing = mean * np.exp(-angle_variance / 2)
            shares[pulses] = mean - swing * cos
            by_log_time[pulses] = swing * (angles * sin + angle_variance * cos)
        return shares, by_log_time

    def _after_pulse(self, populations: Floats, shares: Floats, order: int, time: float) -> Floats:
        """Return the populations after a pulse that moves these `shares`, and its repump."""
        moved = populations * shares
        after = populations - moved + kicked(np.roll(moved, -order), self.tone.recoil)
        return kicked(after, self._heating(time))

    def _heating(self, time: float) -> float:
        """Return the quanta that heating adds during a pulse of `time` seconds and its repump."""
        return self.tone.heating_rate * (time + self.tone.pulse_overhead)
