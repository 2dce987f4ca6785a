"""The modular rounds with which `auto` begins on a mode, before it hands over to the sidebands.

These rounds are not optimised for the coldest ion. They are optimised so that their own time, and
the estimated time of the sideband cooling after them, add up to the least.

A modular round measures each quadrature by one or more pulses ε, and corrects it by a pulse α. The
grid is a quick model of that, whose state is the distribution of q and that of p. A `Descent`
estimates the sideband cooling. It brings down all ions below a `top` level, whose edge is blurred
over some levels, and then dwells on n = 1. The ions above the top make up the cost, n̄ or 1 − P(0),
which must meet the goal's. A name such as `time_by_sizes` is the time's derivative by each α and ε.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modcool_artiq.calibration.planning.imperfections import Imperfections, dephasing_rate_at
from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.modular.grid_run import GridRun
from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.calibration.planning.modular.search import RoundSearch
from modcool_artiq.calibration.planning.modular.shapes import SHAPES, composite_guess
from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.calibration.planning.sidebands.descent import Descent, ModeGoal
from modcool_artiq.coupling import Floats
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import ModularRound

# A search's score is this times the logarithm of the total time. So 0.01 in it is 0.1 % in time.
_SCORE_SCALE = 10
# Phase space is divided into this many rings, each of which stands for one Fock level.
_RINGS = 400
# The cost's slope by the top of the descent is taken as at least the goal's cost over this number,
# so that the gradient stays finite.
_FLATTEST_SLOPE = 1e3

# These numbers of rounds are tried in turn, for as long as each lowers the score by this much.
_ROUND_COUNTS = (2, 3, 4, 6, 8, 11, 15)
_WORTHWHILE_GAIN = 0.03
# The optimiser's steps for a trial of a number of rounds, for a trial of more measurement pulses,
# and for finishing the best. More steps would plan more slowly.
_COUNT_TRIAL_STEPS = 14
_PULSE_TRIAL_STEPS = 28
_FINAL_STEPS = 25
# The hot tail sets the time. So a guess has this share of the ε that suits the mean, and measures
# over a wider range.
_EPSILON_SHARE = 0.75
# When a guess is spread over more rounds, each α shrinks as this power of their number.
_ALPHA_SHRINKING_POWER = 0.4


class HandoverSearch(RoundSearch):
    """Improves modular rounds for the least total time, with a sideband `descent` after them."""

    def __init__(
        self, grid: QuadratureGrid, guess: Sequence[ModularRound], descent: Descent, goal: ModeGoal
    ) -> None:
        super().__init__(grid, goal.objective, guess)
        self._descent = descent
        self._goal = goal
        # An ion at (q, p) counts as being in the level n = q² + p² − ½.
        radii = np.hypot(grid.position[:, None], grid.position)
        self._ring_of_point = np.round(radii / radii.max() * (_RINGS - 1)).astype(np.intp)
        self._ring_levels = np.linspace(0, radii.max(), _RINGS) ** 2 - 0.5
        # The gradient takes the width of the descent's edge as fixed. So it is held through each
        # `improve`, at its value for the top that was last found.
        self._edge_width: float | None = None
        self._last_top = 0.0
        self.evaluate(self.variables)

    @property
    def total_time(self) -> float:
        """The estimated seconds of the best rounds so far and the descent after them."""
        return math.exp(self.score / _SCORE_SCALE)

    def improve(self, steps: int) -> None:
        """Take up to `steps` steps of the optimiser."""
        self._edge_width = self._descent.edge_width(self._last_top)
        super().improve(steps)

    def evaluate(self, variables: Floats) -> tuple[float, Floats]:
        """Return the score of the total time, and its gradient."""
        arrays = self._arrays(variables)
        run = GridRun(self._grid, arrays, self._background)
        descent_time, descent_time_by_state = self._descent_time(run.final)
        gradient = run.gradient(descent_time_by_state)
        rounds_time, rounds_time_by_sizes = self._time(arrays)
        time = rounds_time + descent_time
        time_by_sizes = gradient.sizes + rounds_time_by_sizes
        time_by_variables = self._by_variables(variables, arrays, time_by_sizes, gradient.phase)
        return _SCORE_SCALE * math.log(time), _SCORE_SCALE / time * time_by_variables

    def _descent_time(self, state: Floats) -> tuple[float, Floats]:
        """Return the seconds that the sidebands need for a state, and their derivative by it."""
        descent, goal, levels = self._descent, self._goal, self._ring_levels
        q, p = state
        # Take q and p as independent, and add up their joint weights within each ring.
        weights = np.bincount(self._ring_of_point.ravel(), np.outer(q, p).ravel(), _RINGS)
        top = descent.needed_top(levels, weights.astype(float), goal, self._edge_width)
        self._last_top = top

        # More weight in a ring leaves more cost. To make up for that the descent must start higher,
        # and each level that it gains takes the time of one more step.
        costs, costs_by_level = descent.costs_left(levels, top, goal, self._edge_width)
        cost_per_level = max(float(weights @ costs_by_level), goal.cost / _FLATTEST_SLOPE)
        time_per_level = descent.step_times[min(int(top), len(descent.step_times) - 1)]
        by_point = (costs * time_per_level / cost_per_level)[self._ring_of_point]
        return descent.time_from(top) + descent.dwell(goal), np.array([by_point @ p, by_point @ q])


def handover_searches(
    ion: ModelIon, mode: Mode, descent: Descent, goal: ModeGoal, most_rounds: int, repump: float
) -> list[HandoverSearch]:
    """Return the search with the best number of rounds, and then those with ever fewer.

    The rounds have repumps of `repump` seconds, or of the calibrated time if that is 0. The list is
    empty if too much of the ion is so hot that the force has faded, and modular rounds cannot help
    it.
    """
    imperfections = Imperfections.with_times(ion.calibration, mode, repump)
    unit_time = imperfections.unit_time / ion.red_tone(mode).coupling_scale
    imperfections = replace(imperfections, unit_time=unit_time)
    nbar = ion.outcome(mode).nbar
    grid = QuadratureGrid(nbar, ion.uncertainty, imperfections)
    allowed_quanta = goal.cost if goal.objective == Objective.MEAN else goal.cost * nbar
    if grid.lost_quanta > allowed_quanta:
        return []

    def search_from(guess: Sequence[ModularRound], steps: int) -> HandoverSearch:
        search = HandoverSearch(_with_growing_dephasing(grid, ion, guess), guess, descent, goal)
        search.improve(steps)
        return search

    # Add rounds, each with the fewest measurement pulses, for as long as that saves time.
    fewest_pulses, *more_pulses = sorted(SHAPES)
    searches = [search_from(_wide_guess(nbar, 1, fewest_pulses), _COUNT_TRIAL_STEPS)]
    for count in sorted({min(count, most_rounds) for count in _ROUND_COUNTS} - {1}):
        previous = searches[-1]
        search = search_from(_spread_over(previous.rounds(), count), _COUNT_TRIAL_STEPS)
        if search.score <= previous.score:
            searches.append(search)
        if search.score > previous.score - _WORTHWHILE_GAIN:
            break
    *with_fewer_rounds, best = searches

    # Then add measurement pulses, which measure better but take longer and kick harder.
    for pulses in more_pulses:
        rounds = best.rounds()
        shaped = _wide_guess(nbar, len(rounds), pulses)
        guess = [new.with_alpha(old.alpha) for new, old in zip(shaped, rounds, strict=True)]
        search = search_from(guess, _PULSE_TRIAL_STEPS)
        if search.score > best.score:
            break
        best = search
    return [search_from(best.rounds(), _FINAL_STEPS), *reversed(with_fewer_rounds)]


def _with_growing_dephasing(
    grid: QuadratureGrid, ion: ModelIon, rounds: Sequence[ModularRound]
) -> QuadratureGrid:
    """Return a copy of the grid that has the dephasing rate of the middle of each round."""
    times = np.array([grid.imperfections.time_of([item]) for item in rounds])
    middles = ion.time + np.cumsum(times) - times / 2
    grid = copy.copy(grid)
    grid.dephasing_rates = np.array([dephasing_rate_at(ion.calibration, t) for t in middles])
    return grid


def _wide_guess(nbar: float, count: int, pulses: int) -> list[ModularRound]:
    """Return `count` rounds for the hottest ions, each with at most `pulses` measurements."""
    return [item.scaled(epsilon=_EPSILON_SHARE) for item in composite_guess(nbar, count, pulses)]


def _spread_over(rounds: Sequence[ModularRound], count: int) -> list[ModularRound]:
    """Return `count` rounds that repeat some of these, each with a smaller correction."""
    shrinking = (len(rounds) / count) ** _ALPHA_SHRINKING_POWER
    positions = np.linspace(0, len(rounds) - 1, count)
    return [rounds[round(position)].scaled(alpha=shrinking) for position in positions]
