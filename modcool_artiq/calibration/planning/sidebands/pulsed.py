"""The train of red-sideband pulses that best meets a goal on one mode, with any number of pulses.

A goal is either a cost (n̄ or 1 − P(0)) to reach soonest, or a duration in which to get coldest.
The first guess is π pulses that follow a hot ion down the levels, at a pace: the share of its
sideband's quanta that each pulse is expected to take. A `Descent` estimates how long that takes.
The pulses' areas are then optimised, and their number is adjusted until the goal is just met.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modcool_artiq.calibration.planning.objective import LEAST_COST
from modcool_artiq.calibration.planning.sidebands.descent import Descent, ModeGoal, SidebandMethod
from modcool_artiq.calibration.planning.sidebands.ladder import PACES, FockLadder, SidebandTrain
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import SidebandPulse

# The most lengths of train that are tried, and the optimiser's steps for each. Both trade
# the plan's quality against the time to plan it.
_TRIALS = 7
_OPTIMISER_STEPS = 14
# Pulses gain nothing after this many times the time that they should need.
_AMPLE_TIME = 1.5
# A train that meets its goal with less than this share of its time to spare is not improved on.
_NEAR_ENOUGH = 0.01
# To find what time is worth, a train of N pulses is lengthened by 1 + N // this number.
_PULSES_PER_ADDED_PULSE = 8
# This stands in for a cost of 0, so that its logarithm is finite.
_TINY_COST = 1e-9


class _TriedTrain(NamedTuple):
    """An optimised train, with its cost and its seconds.

    `spare_time` is the seconds by which it does better than the goal. It is negative for a miss. If
    the goal is a cost, the spare time is ln(goal's cost/cost) over the time price, which is the
    rate at which more pulses lower ln(cost).
    """

    train: SidebandTrain
    cost: float
    time: float
    spare_time: float


def best_pulse_train(
    populations: Floats, tone: RedTone, goal: ModeGoal, most_pulses: int
) -> list[SidebandPulse]:
    """Return up to `most_pulses` that best meet the goal, from these Fock populations."""
    train = _TrainSearch(goal.trimmed(populations), tone, goal, most_pulses).optimise()
    return list(map(SidebandPulse, train.areas.tolist(), train.orders))


class _TrainSearch:
    """Searches for the number of pulses, and their areas, that just meet a goal."""

    def __init__(
        self, populations: Floats, tone: RedTone, goal: ModeGoal, most_pulses: int
    ) -> None:
        self._ladder = FockLadder(populations, tone)
        self._level_costs = goal.level_costs(len(populations))
        self._most_pulses = most_pulses
        # A pulse lasts whole trap periods, which adds half of one on average.
        self._overhead = tone.pulse_overhead + math.pi / tone.angular_trap
        descent = Descent(tone, len(populations), SidebandMethod.PULSED)
        self._likely_time = descent.time_to(populations, goal)
        if goal.duration is not None:
            self._likely_time = min(goal.duration, _AMPLE_TIME * self._likely_time)
            goal = replace(goal, duration=self._likely_time)
        self._goal = goal

    def optimise(self) -> SidebandTrain:
        """Return the quickest train to the goal's cost, or the coldest within its duration."""
        pace = min(PACES, key=lambda pace: self._cost(self._guess(pace)))
        count = len(self._guess(pace).orders)
        time_price = self._time_price(count, pace)
        trials: dict[int, _TriedTrain] = {}
        while count not in trials and len(trials) < _TRIALS:
            trial = trials[count] = self._try(count, pace, time_price)
            if 0 <= trial.spare_time < _NEAR_ENOUGH * trial.time:
                break
            count = self._next_count(trial)
        return self._cut_to_duration(self._best_of(list(trials.values())).train)

    def _cost(self, train: SidebandTrain) -> float:
        return self._ladder.cost(train, self._level_costs)

    def _times(self, train: SidebandTrain) -> Floats:
        """Return the seconds that each pulse takes, with its repump."""
        return self._ladder.times(train) + self._overhead

    def _time(self, train: SidebandTrain) -> float:
        return float(np.sum(self._times(train)))

    def _guess(self, pace: float) -> SidebandTrain:
        """Return as many π pulses at this pace as fit into the likely time, and at least one."""
        longest = self._ladder.pi_pulses(self._most_pulses, pace)
        times_from_end = np.cumsum(self._times(longest)[::-1])
        count = max(int(np.sum(times_from_end <= self._likely_time)), 1)
        return self._ladder.pi_pulses(count, pace)

    def _time_price(self, count: int, pace: float) -> float:
        """Return how fast (1/s) more pulses lower the cost's logarithm.

        A pulse is worth lengthening only if that gains as much for its time.
        """
        shorter = self._ladder.pi_pulses(count, pace)
        longer = self._ladder.pi_pulses(count + 1 + count // _PULSES_PER_ADDED_PULSE, pace)
        gain = math.log((self._cost(shorter) + LEAST_COST) / (self._cost(longer) + LEAST_COST))
        return max(gain / (self._time(longer) - self._time(shorter)), 1 / self._likely_time)

    def _try(self, count: int, pace: float, time_price: float) -> _TriedTrain:
        """Return the optimised train of `count` pulses."""
        guess = self._ladder.pi_pulses(count, pace)
        train = self._ladder.improve(guess, self._level_costs, _OPTIMISER_STEPS, time_price)
        cost, time = self._cost(train), self._time(train)
        if self._goal.duration is None:
            spare_time = math.log(self._goal.cost / max(cost, _TINY_COST)) / time_price
        else:
            spare_time = self._goal.duration - time
        return _TriedTrain(train, cost, time, spare_time)

    def _next_count(self, trial: _TriedTrain) -> int:
        """Return the number of pulses that should leave no time to spare."""
        count = len(trial.train.orders)
        spare_pulses = trial.spare_time / trial.time * count
        # Time to spare is saved if the goal is a cost, and is used if the goal is a duration.
        change = -spare_pulses if self._goal.duration is None else spare_pulses
        if abs(change) < 1:
            change = math.copysign(1, change)
        fewest, most = max(count // 2, 1), min(2 * count, self._most_pulses)
        return min(max(count + int(change), fewest), most)

    def _best_of(self, trials: list[_TriedTrain]) -> _TriedTrain:
        """Return the best of the trains that meet the goal, or else the nearest miss."""
        meeting = [trial for trial in trials if trial.spare_time >= 0]
        if not meeting:
            return max(trials, key=lambda trial: trial.spare_time)
        if self._goal.duration is None:
            return min(meeting, key=lambda trial: trial.time)
        return min(meeting, key=lambda trial: trial.cost)

    def _cut_to_duration(self, train: SidebandTrain) -> SidebandTrain:
        """Return the train without as many of its first pulses as overrun the goal's duration."""
        if self._goal.duration is not None:
            while train.orders and self._time(train) > self._goal.duration:
                train = SidebandTrain(train.areas[1:], train.orders[1:])
        return train
