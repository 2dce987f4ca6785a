"""The quickest way down the sidebands, by continuous cooling or by pulses.

Both start from the same idea. The hottest ion that matters is the front. Light that suits the front
brings it down as fast as can be, and it gathers up the colder ions on its way.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.sidebands import quench
from modcool_artiq.calibration.planning.sidebands.ladder import (
    PACES,
    Ladder,
    level_costs,
    pulsed_speeds,
    walk,
)
from modcool_artiq.calibration.planning.sidebands.quench import Quench
from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import MAX_DURATION, ContinuousStep, Round, SidebandPulse

# A cost below this is as good as 0.
LEAST_COST = 1e-4
_RAMP_STEPS, _LAST_STEPS, _PARTS, _ITERATIONS = 8, 2, 5, 25
# The weakest 854 nm light, as a share of the strongest, that a DDS amplitude word sets well.
_DIMMEST = 1e-5
_PULSE_ITERATIONS, _PULSE_TRIALS = 14, 7
# Pulses bring an ion down at about this share of the speed that perfect π pulses would.
_PULSE_EFFICIENCY = 0.8
# Pulses gain nothing after this many times the time that they should need.
_AMPLE = 1.5
# Continuous cooling is this much quicker than its front, as an ion that lags it catches up.
_CATCHING_UP = 1.12


@dataclass(frozen=True)
class Aim:
    """To bring n̄ or 1 − P(0) down to `cost` soonest, or else as low as `duration` allows.

    The lowest `spared` quanta do not count, as something later takes them.
    """

    objective: str
    cost: float
    duration: float | None = None
    spared: int = 0

    def costs(self, levels: int) -> Floats:
        """Return each level's cost."""
        return level_costs(levels, self.objective, self.spared)

    def trim(self, populations: Floats) -> Floats:
        """Return the populations without the highest levels, which hardly matter."""
        tails = np.cumsum((populations * self.costs(len(populations)))[::-1])[::-1]
        return np.maximum(populations[: np.count_nonzero(tails > self.cost / 100) + 20], 0)


class Front:
    """Estimates how long a descent takes, from the best speed at each of so many `levels`."""

    def __init__(self, tone: Tone, levels: int, pulsed: bool) -> None:
        self._tone = tone
        if pulsed:
            speeds = _PULSE_EFFICIENCY * pulsed_speeds(Ladder(np.zeros(levels), tone))
        else:
            speeds, self.rates = np.array(
                [self._quenched(levels, k) for k in tone.orders]
            ).swapaxes(0, 1)
        self.orders = np.argmax(speeds, axis=0) + 1
        best = speeds.max(axis=0)[1:]
        self.slowness: Floats = 1 / np.maximum(best - tone.heating_rate, best / 10)
        self.times: Floats = np.concatenate([[0], np.cumsum(self.slowness)])

    def _quenched(self, levels: int, order: int) -> tuple[Floats, Floats]:
        """Return each level's best speed on one sideband, and the quench rate that gives it."""
        tone = self._tone
        squares = np.maximum(tone.couplings(levels, order) ** 2, 1e-12)
        rates = np.sqrt(2 * squares + 4 * tone.squared_detunings(levels, order))
        rates = np.clip(rates, _DIMMEST * tone.fastest_quench, tone.fastest_quench)
        wait = 2 * quench.coherence_damping(tone, levels, order, rates) / squares + 2 / rates
        return _CATCHING_UP * tone.gain(order) / (wait + tone.pump_delay), rates

    @property
    def floor(self) -> float:
        """About the least mean that cooling can hold against heating."""
        tone = self._tone
        scattering = (tone.carrier / (2 * tone.trap)) ** 2 * tone.rate * tone.recoil
        return float((tone.heating_rate + scattering) * self.slowness[0]) * _CATCHING_UP

    def width(self, top: float) -> float:
        """Return the levels over which recoil and chance blur a front that starts at `top`."""
        return 0.3 + 0.3 * math.sqrt(top + self._tone.recoil * top**2)

    def left(self, levels: Floats, top: float, width: float, aim: Aim) -> tuple[Floats, Floats]:
        """Return the cost that a front from `top` leaves of each level, and its slope by level."""
        beyond = (levels - top - aim.spared) / width
        missed = scipy.special.expit(beyond)
        if aim.objective == "mean":
            return width * np.logaddexp(0, beyond), missed
        return missed, missed * (1 - missed) / width

    def top(self, levels: Floats, weights: Floats, aim: Aim, width: float = 0.0) -> float:
        """Return the level from which the front must start to meet the aim's cost."""

        def excess(top: float) -> float:
            left = self.left(levels, top, width or self.width(top), aim)[0]
            return math.log(max(float(weights @ left), 1e-300) / aim.cost)

        highest = len(self.times) - 1.0
        if excess(0.0) <= 0 or excess(highest) >= 0:
            return highest * (excess(0.0) > 0)
        return float(scipy.optimize.brentq(excess, 0, highest, xtol=1e-6))

    def time(self, top: float) -> float:
        """Return the time that the front takes from `top`."""
        return float(np.interp(top, np.arange(len(self.times)), self.times))

    def start(self, duration: float) -> float:
        """Return the level from which the front gets down in `duration`."""
        return float(np.interp(duration, self.times, np.arange(len(self.times))))

    def dwell(self, aim: Aim) -> float:
        """Return the time that the last quantum takes, once the front is down."""
        return float(self.slowness[0]) * max(-math.log(aim.cost) / 2 - aim.spared, 0.3)

    def estimate(self, populations: Floats, aim: Aim) -> float:
        """Return the time in which these populations reach the aim's cost."""
        levels = np.arange(len(populations), dtype=float)
        return self.time(self.top(levels, populations, aim)) + self.dwell(aim)

    def reached(self, populations: Floats, aim: Aim, duration: float) -> float:
        """Return the cost that these populations reach in `duration`."""
        top = self.start(max(duration - self.dwell(aim), duration / 2))
        left = self.left(np.arange(len(populations), dtype=float), top, self.width(top), aim)[0]
        return max(float(populations @ left), self.floor, LEAST_COST)

    def ramp(self, top: float, dwell: float) -> list[Quench]:
        """Return steps of continuous cooling that follow the front down from `top`."""
        last = min(max(round(top), 2), len(self.times) - 1)
        count = _RAMP_STEPS + round(self.time(last) / MAX_DURATION * 3)
        turns = np.flatnonzero(np.diff(self.orders[1 : last + 1])) + 1
        edges = sorted({*np.round(np.linspace(0, math.sqrt(last), count + 1) ** 2), *turns})
        steps = []
        for low, high in zip(map(int, edges), map(int, edges[1:]), strict=False):
            middle = (low + high + 1) // 2
            order = int(self.orders[middle])
            time = float(self.times[high] - self.times[low])
            steps.append(Quench(time, float(self.rates[order - 1, middle]), order))
        return steps[::-1] + [Quench(dwell / _LAST_STEPS, steps[0].rate)] * _LAST_STEPS


def continuous_rounds(populations: Floats, tone: Tone, aim: Aim) -> list[Round]:
    """Return the best steps of continuous cooling. The aim's duration is that of their light."""
    populations = aim.trim(populations)
    costs, front = aim.costs(len(populations)), Front(tone, len(populations), False)
    dwell = front.dwell(aim)
    if aim.duration is None:
        guess = front.ramp(front.top(np.arange(len(costs), dtype=float), populations, aim), dwell)
    else:
        guess = front.ramp(front.start(aim.duration - dwell), min(dwell, aim.duration / 4))
        guess = guess[: int(aim.duration / tone.shortest_step)]
        if not guess:
            return []
    start = np.log([[step.duration for step in guess], [step.rate for step in guess]])
    lowest = np.log([[tone.shortest_step], [_DIMMEST * tone.fastest_quench]])
    highest = np.log([[MAX_DURATION], [tone.fastest_quench]])
    start = np.clip(start, lowest, highest)
    lows, highs = np.maximum(start - 3, lowest).ravel(), np.minimum(start + 2, highest).ravel()

    def steps(logs: Floats) -> list[Quench]:
        durations, rates = np.exp(np.clip(logs, lows, highs) - 1e-12).reshape(2, -1).tolist()
        return [
            Quench(t, rate, old.order) for t, rate, old in zip(durations, rates, guess, strict=True)
        ]

    @functools.lru_cache(maxsize=1)
    def _cost(logs: tuple[float, ...]) -> tuple[float, Floats]:
        value, slopes = quench.evaluate(populations, tone, steps(np.array(logs)), costs, _PARTS)
        size = max(value, 0.0) + LEAST_COST / 10
        return math.log(size / aim.cost), slopes.ravel() / size

    def cost(logs: Floats) -> tuple[float, Floats]:
        return _cost(tuple(logs))

    def time(logs: Floats) -> tuple[float, Floats]:
        durations = np.exp(logs) * (np.arange(len(logs)) < len(guess))
        total = durations.sum()
        return len(guess) * math.log(total / (aim.duration or 1)), len(guess) * durations / total

    lowered, held = (time, cost) if aim.duration is None else (cost, time)
    logs = scipy.optimize.minimize(
        lowered,
        start.ravel(),
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lows, highs),
        constraints={"type": "ineq", "fun": lambda x: -held(x)[0], "jac": lambda x: -held(x)[1]},
        options={"maxiter": _ITERATIONS, "ftol": 3e-3},
    ).x
    # The search ends near its constraint. Stretch or shrink the steps until it holds.
    for _ in range(6):
        excess, slope = held(logs)
        stretch = slope[: len(guess)].sum()
        if excess <= 0 or abs(stretch) < 0.1:
            break
        logs[: len(guess)] -= np.clip((excess + 1e-3) / stretch, -0.3, 0.3)
        logs = np.clip(logs, lows, highs)
    return [ContinuousStep(*s) for s in steps(logs)]


def pulsed_rounds(
    populations: Floats, tone: Tone, aim: Aim, repump: float, most: int
) -> list[Round]:
    """Return the best train of at most `most` pulses, each with a repump of that length."""
    populations = aim.trim(populations)
    ladder, costs = Ladder(populations, tone), aim.costs(len(populations))
    front = Front(tone, len(populations), True)
    expected = front.estimate(populations, aim)
    if aim.duration is not None:
        aim = replace(aim, duration=(expected := min(aim.duration, _AMPLE * expected)))
    # Whole trap periods add half of one to each pulse.
    overhead = tone.overhead + math.pi / tone.trap

    def time(areas: Floats, orders: list[int]) -> float:
        return float(np.sum(ladder.times(areas, orders) + overhead))

    def fitting(pace: float) -> tuple[Floats, list[int]]:
        areas, orders = walk(ladder, most, pace)
        ends = np.cumsum((ladder.times(areas, orders) + overhead)[::-1])
        return walk(ladder, max(int(np.sum(ends <= expected)), 1), pace)

    pace = min(PACES, key=lambda pace: ladder.evaluate(*fitting(pace), costs)[0])
    count, tried = len(fitting(pace)[1]), {}
    # How fast the cost's logarithm falls with time, which is what a longer pulse must earn.
    ends = [walk(ladder, number, pace) for number in (count, count + 1 + count // 8)]
    fewer, more = (ladder.evaluate(areas, orders, costs)[0] + LEAST_COST for areas, orders in ends)
    price = max(math.log(fewer / more) / (time(*ends[1]) - time(*ends[0])), 1 / expected)
    for _ in range(_PULSE_TRIALS):
        areas, orders = walk(ladder, count, pace)
        areas = ladder.improve(areas, orders, costs, _PULSE_ITERATIONS, price)
        cost, spent = ladder.evaluate(areas, orders, costs)[0], time(areas, orders)
        spare = math.log(aim.cost / max(cost, 1e-9)) / price
        spare = spare if aim.duration is None else aim.duration - spent
        # Those that meet the aim come first, by what they are to make least; the rest by how near.
        rank = (0, spent if aim.duration is None else cost) if spare >= 0 else (1, -spare)
        tried[count] = rank, areas, orders
        change = spare / spent * count * (-1 if aim.duration is None else 1)
        if 0 <= spare < spent / 100:
            break
        change = int(change) or int(math.copysign(1, change))
        count = int(np.clip(count + change, max(count // 2, 1), min(2 * count, most)))
        if count in tried:
            break
    _, areas, orders = min(tried.values(), key=lambda trial: trial[0])
    while aim.duration is not None and orders and time(areas, orders) > aim.duration:
        areas, orders = areas[1:], orders[1:]
    return [
        SidebandPulse(area, order, repump=repump)
        for area, order in zip(areas.tolist(), orders, strict=True)
    ]
