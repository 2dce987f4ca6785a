"""The `continuous` and `auto` strategies on one mode: modular rounds, then the sidebands.

Modular rounds shrink a hot ion by a factor, and sidebands only by a few quanta at a time. But
sidebands leave the ground state alone, and waste no time on a cold ion. The rounds are optimised to
hand over the ion for which their own time and the estimated descent add up to the least.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.adjoint import Pass
from modcool_artiq.calibration.planning.evolution import Evolution, dephasing_rate
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.optimiser import SHAPES, Search, composite_guess
from modcool_artiq.calibration.planning.quadrature_grid import Model
from modcool_artiq.calibration.planning.repump import short_repump
from modcool_artiq.calibration.planning.sidebands.descent import (
    Aim,
    Front,
    continuous_rounds,
    pulsed_rounds,
)
from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import Round
from modcool_artiq.model.schedule import Schedule

_TRIAL_STEPS, _STEPS = 14, 25
_COUNTS, _RINGS = (2, 3, 4, 6, 8, 11, 15), 400
# More rounds are tried while they save this much of `Handover`'s cost, which is 0.3 % of the time.
_WORTHWHILE = 0.03
# Estimates of time that are within this ratio are too close to call, and both ways are planned.
_CLOSE = 1.12
# What the rounds typically leave of the time that sidebands alone would take.
_TYPICAL_GAIN = 0.8
# The costs that are tried in search of the one that fills a duration.
_TRIALS = 3


class Handover(Search):
    """Improves modular rounds for the least total time, with the `front`'s descent after them."""

    def __init__(self, model: Model, guess: Sequence[Round], front: Front, aim: Aim) -> None:
        super().__init__(model, aim.objective, guess)
        self._front, self._aim, self._width = front, aim, 0.0
        radii = np.hypot(model.position[:, None], model.position)
        self._rings = np.round(radii / radii.max() * (_RINGS - 1)).astype(np.intp)
        self._levels = np.linspace(0, radii.max(), _RINGS) ** 2 - 0.5
        self._top = 0.0
        self.evaluate(self.variables)

    def improve(self, steps: int) -> None:
        self._width = self._front.width(self._top)
        super().improve(steps)

    def evaluate(self, variables: Floats) -> tuple[float, Floats]:
        """Return ten times the logarithm of the total time, and its gradient."""
        front, aim = self._front, self._aim
        pulses, unit = self._pulses(variables)
        played = Pass(self._model, pulses, self._background)
        q, p = played.final
        weights = np.bincount(self._rings.ravel(), np.outer(q, p).ravel(), _RINGS).astype(float)
        self._top = top = front.top(self._levels, weights, aim, self._width)
        left, slope = front.left(self._levels, top, self._width or front.width(top), aim)
        slowness = front.slowness[min(int(top), len(front.slowness) - 1)]
        table = (left * slowness / max(float(weights @ slope), aim.cost / 1e3))[self._rings]
        by = played.gradient(np.array([table @ p, table @ q]))
        sizes = np.column_stack([pulses.alpha, pulses.epsilon])
        time, by_time = self._model.ion.duration(sizes, len(sizes))
        time += front.time(top) + front.dwell(aim)
        by_sizes = np.column_stack([by.alpha, by.epsilon]) + by_time
        return 10 * math.log(time), 10 / time * self._chain(sizes, unit, by_sizes, by.phase)


def _handovers(
    ion: Evolution, mode: str, front: Front, aim: Aim, most: int, repump: float
) -> list[Handover]:
    """Return the best search for the best number of rounds, and then those for fewer."""
    known, motion, tone = ion.known, ion.modes[mode], ion.tone(mode, repump)
    effects = Imperfections.timed(known, motion, repump)
    effects = replace(effects, unit_time=effects.unit_time / tone.scale)
    nbar = ion.outcome(mode).nbar
    model = Model(nbar, ion.uncertainty, effects)
    if model.lost_quanta > aim.cost * (1 if aim.objective == "mean" else nbar):
        return []

    def tried(guess: Sequence[Round], steps: int) -> Handover:
        timed = copy.copy(model)
        times = np.array([effects.round_time(item) for item in guess])
        middles = ion.time + np.cumsum(times) - times / 2
        timed.dephasing_rates = np.array([dephasing_rate(known, time) for time in middles])
        search = Handover(timed, guess, front, aim)
        search.improve(steps)
        return search

    def fresh(count: int, pulses: int) -> tuple[Round, ...]:
        # The tail sets the time, so measure over a wider range than suits the mean.
        return Schedule(composite_guess(nbar, count, pulses)).scaled(1, 0.75).rounds

    found = [tried(fresh(1, 2), _TRIAL_STEPS)]
    for count in sorted({min(count, most) for count in _COUNTS} - {1}):
        found.append(tried(_stretched(found[-1].rounds(), count), _TRIAL_STEPS))
        if found[-1].cost > found[-2].cost - _WORTHWHILE:
            break
    if len(found) > 1 and found[-1].cost > found[-2].cost:
        found.pop()
    # More pulses measure better, but take longer and kick harder.
    for pulses in sorted(SHAPES)[1:]:
        best = found[-1].rounds()
        guess = [
            replace(r, alpha=old.alpha)
            for r, old in zip(fresh(len(best), pulses), best, strict=True)
        ]
        if (search := tried(guess, 2 * _TRIAL_STEPS)).cost > found[-1].cost:
            break
        found[-1] = search
    return [tried(found[-1].rounds(), _STEPS), *found[-2::-1]]


def _stretched(rounds: Sequence[Round], count: int) -> tuple[Round, ...]:
    """Return `count` rounds like these, with smaller corrections."""
    chosen = (rounds[round(i)] for i in np.linspace(0, len(rounds) - 1, count))
    return Schedule(tuple(chosen)).scaled((len(rounds) / count) ** 0.4).rounds


def _openings(
    ion: Evolution, mode: str, front: Front, aim: Aim, most: int, repump: float
) -> list[Evolution]:
    """Return the ion after the most promising modular rounds, and without any if that is close."""
    alone = front.estimate(ion.populations[mode], aim)
    searches = _handovers(ion, mode, front, aim, most, repump) if most else []
    best, least = ion, math.inf
    scale = 1 / ion.tone(mode).scale
    # The search's model averages over the force's dependence on n. Judge it by the full one.
    for search in searches:
        rounds = Schedule(search.rounds()).scaled(scale, scale).rounds
        after = ion.after([replace(item, mode=mode, repump=repump) for item in rounds])
        spent = after.time - ion.time
        if aim.duration is not None and spent + front.dwell(aim) > aim.duration:
            continue
        time = spent + front.estimate(after.populations[mode], aim)
        if time > least:
            break
        best, least = after, time
        if time < 1.03 * math.exp(search.cost / 10):
            break
    return [each for each, t in ((best, least), (ion, alone)) if t < _CLOSE * min(least, alone)]


def _filling(
    ion: Evolution, mode: str, front: Front, aim: Aim, most: int, repump: float
) -> list[Evolution]:
    """Return the `_openings` for the cost that can be reached within the aim's duration."""
    found: list[Evolution] = []
    end = ion.time + (aim.duration or 0)

    def reached(opened: Evolution) -> float:
        return front.reached(opened.populations[mode], aim, end - opened.time)

    for _ in range(_TRIALS):
        found = sorted(
            dict.fromkeys(found + _openings(ion, mode, front, aim, most, repump)), key=reached
        )
        if reached(found[0]) > aim.cost / 2:
            break
        aim = replace(aim, cost=reached(found[0]) / 2)
    return found[:2]


def _finished(opened: Evolution, mode: str, tone: Tone, aim: Aim, pulses: int) -> Evolution:
    """Return the ion after at most so many `pulses`, or if that is 0 after continuous cooling."""
    known, start = opened.known, opened.populations[mode]
    # A hot ion may miss a repump, but the last one must leave it in |+Z⟩.
    repump = short_repump(known)
    last = repump * bool(aim.spared)
    closing = (last or known.repump_time) + (
        -(repump or known.repump_time) if pulses else timing.dark_times(known.timing).around_quench
    )
    if aim.duration is None:
        aim = replace(aim, cost=max(aim.cost - tone.heating_rate * closing, aim.cost / 2))
    else:
        duration = max(aim.duration - closing - timing.dark_times(known.timing).opening, 1e-9)
        cost = Front(tone, len(start), bool(pulses)).reached(start, aim, duration)
        aim = replace(aim, cost=cost, duration=duration)
    if pulses:
        rounds = pulsed_rounds(start, tone, aim, repump, pulses)
    else:
        rounds = continuous_rounds(start, tone, aim)
    rounds[-1:] = [replace(item, repump=last) for item in rounds[-1:]]
    return opened.after([replace(item, mode=mode) for item in rounds])


def cool_mode(
    ion: Evolution, mode: str, aim: Aim, modular: int, may_pulse: bool, most: int
) -> Evolution:
    """Return the ion after the quickest cooling of `mode`, in at most `most` rounds.

    That has up to `modular` modular rounds. It ends in continuous cooling where the wiring allows,
    unless `may_pulse` and pulses are quicker.
    """
    known, populations = ion.known, ion.populations[mode]
    if aim.duration is None and populations @ aim.costs(len(populations)) <= aim.cost:
        return ion
    repump, levels = short_repump(known), len(populations)
    ways = [False] * bool(known.quench_control) + [True] * (may_pulse or not known.quench_control)

    def estimate(pulsed: bool) -> float:
        return fronts[pulsed].estimate(populations, aim)

    fronts = {pulsed: Front(ion.tone(mode, repump), levels, pulsed) for pulsed in ways}
    if aim.duration is not None:
        reach = aim.duration / (_TYPICAL_GAIN if modular else 1)
        aim = replace(aim, cost=min(f.reached(populations, aim, reach) for f in fronts.values()))
    # Dephasing grows as time passes, and matters most at the cold end.
    end = aim.duration or min(map(estimate, ways)) * (_TYPICAL_GAIN if modular else 1)
    tone = ion.tone(mode, repump, end)
    fronts = {pulsed: Front(tone, levels, pulsed) for pulsed in ways}
    quickest = min(ways, key=estimate)
    ways = [pulsed for pulsed in ways if estimate(pulsed) < _CLOSE * estimate(quickest)]
    found, openings = [], _openings if aim.duration is None else _filling
    for opened in openings(ion, mode, fronts[quickest], aim, modular, repump):
        rest = aim.duration and aim.duration - opened.time + ion.time
        room = max(most - len(opened.rounds) + len(ion.rounds), 1)
        found += [
            _finished(opened, mode, tone, replace(aim, duration=rest), room * way) for way in ways
        ]

    def rank(after: Evolution) -> tuple[float, float]:
        cost = float(after.populations[mode] @ aim.costs(len(after.populations[mode])))
        return max(cost / aim.cost, 1.1 * (aim.duration is None)), after.time

    return min(found, key=rank)
