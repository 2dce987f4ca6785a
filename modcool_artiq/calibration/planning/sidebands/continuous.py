"""The steps of continuous sideband cooling that best meet a goal on one mode.

In a step, a red sideband is driven while 854 nm light empties D5/2 at the quench rate. A goal is
either a cost (n̄ or 1 − P(0)) to reach soonest, or a duration in which to get coldest. The first
guess is a descent: light that follows an ion down from a `top` level, always at the best rate for
its present level, and then dwells on n = 1. The duration and the quench rate of every step are then
optimised together, on the Bloch equations.
"""

import itertools
import math

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.objective import LEAST_COST
from modcool_artiq.calibration.planning.sidebands import bloch
from modcool_artiq.calibration.planning.sidebands.bloch import QuenchSetting
from modcool_artiq.calibration.planning.sidebands.descent import (
    DIMMEST_QUENCH,
    Descent,
    ModeGoal,
    SidebandMethod,
    best_quench_rates,
)
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import MAX_DURATION, ContinuousStep

# The numbers of steps in which the guess comes down, and in which it dwells at the bottom. More
# steps would follow the ion more closely, and take longer to optimise.
_DESCENDING_STEPS = 8
_DWELLING_STEPS = 2
# A slow descent gets this many more steps for each `MAX_DURATION` that it lasts.
_STEPS_PER_LONGEST_STEP = 3
# The guess starts from this level at the least.
_LOWEST_TOP = 2
# If the duration is given, the guess dwells for at most this share of it.
_MOST_DWELLING = 0.25

# The logarithm of a duration or a rate may fall or rise this far from its guess.
_LOG_SHRINKING = 3
_LOG_GROWTH = 2
# Each logarithm is lowered by this, so that rounding cannot take a step beyond its limits.
_ROUNDING_MARGIN = 1e-12
# Each step is integrated in this many parts. The optimiser takes at most this many iterations, and
# stops at this tolerance. All three trade the plan's quality against the time to plan it.
_PARTS = 5
_ITERATIONS = 25
_TOLERANCE = 3e-3

# The optimiser ends near its constraint, and the steps are then stretched or shrunk until it holds.
# The four numbers are the most tries, how far inside the constraint each try aims, the largest
# change of the durations' logarithms in one try, and the least slope of the constraint at which to
# go on.
_STRETCHING_TRIES = 6
_STRETCHING_MARGIN = 1e-3
_LARGEST_STRETCH = 0.3
_LEAST_RESPONSE = 0.1


def best_continuous_steps(
    populations: Floats, tone: RedTone, goal: ModeGoal
) -> list[ContinuousStep]:
    """Return the steps that best meet the goal, for a mode with these Fock populations.

    A duration in the goal is that of the steps alone, without the repump after them.
    """
    populations = goal.trimmed(populations)
    guess = _guess(populations, tone, goal)
    if not guess:
        return []
    settings = _StepSearch(populations, tone, goal, guess).optimise()
    return [ContinuousStep(*setting) for setting in settings]


def _guess(populations: Floats, tone: RedTone, goal: ModeGoal) -> list[QuenchSetting]:
    """Return steps that should about meet the goal, or none if its duration is too short."""
    descent = Descent(tone, len(populations), SidebandMethod.CONTINUOUS)
    dwell = descent.dwell(goal)
    if goal.duration is None:
        levels = np.arange(len(populations), dtype=float)
        return _follow(descent, tone, descent.needed_top(levels, populations, goal), dwell)
    top = descent.top_within(goal.duration - dwell)
    settings = _follow(descent, tone, top, min(dwell, _MOST_DWELLING * goal.duration))
    most_steps = int(goal.duration / tone.shortest_step)
    return settings[:most_steps]


def _follow(descent: Descent, tone: RedTone, top: float, dwell: float) -> list[QuenchSetting]:
    """Return steps that follow a descent from the level `top`, and then stay `dwell` seconds."""
    levels = len(descent.times)
    top_level = min(max(round(top), _LOWEST_TOP), levels - 1)
    extra_steps = round(descent.time_from(top_level) / MAX_DURATION * _STEPS_PER_LONGEST_STEP)
    # The best quench rate goes as √n, so the steps are even in √n. A new step also begins wherever
    # another sideband becomes the quickest.
    roots = np.linspace(0, math.sqrt(top_level), _DESCENDING_STEPS + extra_steps + 1)
    order_changes = np.flatnonzero(np.diff(descent.best_orders[1 : top_level + 1])) + 1
    edges = sorted({int(level) for level in (*np.round(roots**2), *order_changes)})

    rates = {order: best_quench_rates(tone, levels, order) for order in tone.orders}
    upwards = []
    for low, high in itertools.pairwise(edges):
        middle = (low + high + 1) // 2
        order = int(descent.best_orders[middle])
        duration = float(descent.times[high] - descent.times[low])
        upwards.append(QuenchSetting(duration, float(rates[order][middle]), order))
    dwelling = QuenchSetting(dwell / _DWELLING_STEPS, upwards[0].rate)
    return upwards[::-1] + [dwelling] * _DWELLING_STEPS


class _StepSearch:
    """Optimises the steps of a `guess`, each of which keeps its sideband.

    The variables, `logs`, are the logarithms of all the durations and then of all the rates.
    """

    def __init__(
        self, populations: Floats, tone: RedTone, goal: ModeGoal, guess: list[QuenchSetting]
    ) -> None:
        self._populations = populations
        self._tone = tone
        self._goal = goal
        self._level_costs = goal.level_costs(len(populations))
        self._orders = [setting.order for setting in guess]
        self._count = len(guess)

        durations = [setting.duration for setting in guess]
        rates = [setting.rate for setting in guess]
        lowest = np.log([[tone.shortest_step], [DIMMEST_QUENCH * tone.fastest_quench]])
        highest = np.log([[MAX_DURATION], [tone.fastest_quench]])
        start = np.clip(np.log([durations, rates]), lowest, highest)
        self._start = start.ravel()
        self._lows = np.maximum(start - _LOG_SHRINKING, lowest).ravel()
        self._highs = np.minimum(start + _LOG_GROWTH, highest).ravel()
        # The optimiser asks for a value and for its gradient in turn, so the last pair is kept.
        self._last_logs = np.array([])
        self._last_cost = (math.nan, np.array([]))

    def optimise(self) -> list[QuenchSetting]:
        """Return the quickest steps to the goal's cost, or the coldest within its duration."""
        if self._goal.duration is None:
            minimised, constraint = self._log_time, self._log_cost
        else:
            minimised, constraint = self._log_cost, self._log_time
        # The constraint is met where its value is 0 or less, and SciPy wants the opposite sign.
        logs = scipy.optimize.minimize(
            minimised,
            self._start,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(self._lows, self._highs),
            constraints={
                "type": "ineq",
                "fun": lambda logs: -constraint(logs)[0],
                "jac": lambda logs: -constraint(logs)[1],
            },
            options={"maxiter": _ITERATIONS, "ftol": _TOLERANCE},
        ).x
        # This is Newton's method on one common factor on all the durations.
        for _ in range(_STRETCHING_TRIES):
            excess, gradient = constraint(logs)
            response = gradient[: self._count].sum()
            if excess <= 0 or abs(response) < _LEAST_RESPONSE:
                break
            stretch = -(excess + _STRETCHING_MARGIN) / response
            logs[: self._count] += np.clip(stretch, -_LARGEST_STRETCH, _LARGEST_STRETCH)
            logs = np.clip(logs, self._lows, self._highs)
        return self._settings(logs)

    def _settings(self, logs: Floats) -> list[QuenchSetting]:
        """Return the steps that these variables stand for."""
        values = np.exp(np.clip(logs, self._lows, self._highs) - _ROUNDING_MARGIN)
        durations, rates = values.reshape(2, -1).tolist()
        return list(map(QuenchSetting, durations, rates, self._orders))

    def _log_cost(self, logs: Floats) -> tuple[float, Floats]:
        """Return the logarithm of the steps' cost over the goal's, and its gradient."""
        if not np.array_equal(logs, self._last_logs):
            cost, gradient = bloch.cost_and_gradient(
                self._populations, self._tone, self._settings(logs), self._level_costs, _PARTS
            )
            # The offset keeps the logarithm finite, and is well below any goal's cost.
            cost = max(cost, 0.0) + LEAST_COST / 10
            self._last_logs = logs.copy()
            self._last_cost = math.log(cost / self._goal.cost), gradient.ravel() / cost
        return self._last_cost

    def _log_time(self, logs: Floats) -> tuple[float, Floats]:
        """Return the logarithm of the steps' time over the goal's, and its gradient.

        Both are multiplied by the number of steps, so that each derivative is about 1. A goal with
        no duration counts as one second.
        """
        time_by_logs = np.exp(logs)
        time_by_logs[self._count :] = 0  # The rates do not change the time.
        time = time_by_logs.sum()
        allowed = self._goal.duration or 1.0
        return self._count * math.log(time / allowed), self._count * time_by_logs / time
