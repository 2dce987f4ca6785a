"""Improve all the rounds of a schedule together, by following the gradient of a cost.

A name such as `by_sizes` is the derivative of that cost by the sizes of the pulses.

A round's sizes are its correction α and its measurement pulses ε. A composite round has several ε,
each with a phase. The cost is n̄ or 1 − P(0), by a quick model of the mode called the grid. A
`GridRun` plays rounds on that model. It averages the effects that tie q to p over a fixed
distribution for each round, the background, which is updated only between runs of the optimiser.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.modular.final_rounds import FinalRounds
from modcool_artiq.calibration.planning.modular.grid_run import GridRun, RoundArrays
from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.calibration.planning.objective import LEAST_COST, Objective
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import MAX_ALPHA, ModularRound

# The search stays near its guess. Wider bounds would allow better rounds, but also wilder steps.
# The three numbers are the largest factor on an α, the least logarithm of a factor on α or on ε,
# and the largest logarithm of a factor on ε.
_MOST_ALPHA_GROWTH = 4
_LOG_SHRINKING = -3.0
_LOG_EPSILON_GROWTH = 1.0
# An α stays this far below its bound, so that rounding cannot take it beyond the limit of a round.
_ROUNDING_MARGIN = 1e-9
# Each ε within a composite measurement moves in units of the round's largest ε over this number,
# and by at most that number of units either way. Each phase moves by as many units, and its unit is
# in radians.
_SHAPE_UNITS = 6
_PHASE_UNIT = 0.5
# L-BFGS remembers this many steps, and stops when one gains less than this share of the cost.
_REMEMBERED_STEPS = 30
_TOLERANCE = 1e-6
# Rounds that exceed their time limit by the fraction x add this times x² to the cost's logarithm.
_OVERTIME_PENALTY = 300.0


class RoundSearch:
    """Improves the rounds of a `guess`, which the fixed rounds of an `ending` follow.

    The rounds should take no longer than `time_limit` seconds in all.

    The `variables` are all 0 at the guess. First come the logarithms of a factor on each round's α,
    and then those of a factor on all its ε. After those come the changes to each ε of the composite
    measurements, and last the changes to their phases. `score` is what `evaluate` gave for the best
    variables so far, and lower is better.
    """

    def __init__(
        self,
        grid: QuadratureGrid,
        objective: Objective,
        guess: Sequence[ModularRound],
        ending: Sequence[ModularRound] = (),
        time_limit: float = math.inf,
    ) -> None:
        self._grid = grid
        self._objective = objective
        self._time_limit = time_limit
        self._ending = tuple(ending)
        self._ending_on_grid = FinalRounds(grid, ending)
        self._ending_time = grid.imperfections.time_of(ending)
        self._guess = RoundArrays.of(guess)
        self._background = GridRun.self_consistent(grid, self._guess).measured_background()

        epsilon = self._guess.epsilon
        has_several_pulses = np.any(epsilon[:, 1:], axis=1, keepdims=True)
        # These are the pulses whose own size and phase may change.
        self._shaped = (epsilon != 0) & has_several_pulses
        self._epsilon_unit = abs(epsilon).max(axis=1, keepdims=True) / _SHAPE_UNITS
        self.variables = np.zeros(2 * len(guess) + 2 * np.count_nonzero(self._shaped))
        self.score = math.inf

    def rounds(self) -> tuple[ModularRound, ...]:
        """Return the best rounds so far, with the ending."""
        return self._arrays(self.variables).rounds() + self._ending

    def improve(self, steps: int) -> None:
        """Take up to `steps` steps of L-BFGS-B, and then bring the background up to date."""
        if len(self.variables):
            options = {
                "maxiter": steps,
                "maxfun": 2 * steps,
                "maxcor": _REMEMBERED_STEPS,
                "ftol": _TOLERANCE,
            }
            self.variables = scipy.optimize.minimize(
                self.evaluate, self.variables, jac=True, bounds=self._bounds(), options=options
            ).x
        run = GridRun(self._grid, self._arrays(self.variables), self._background)
        self._background = run.measured_background()
        self.score, _ = self.evaluate(self.variables)

    def evaluate(self, variables: Floats) -> tuple[float, Floats]:
        """Return the logarithm of the cost plus any penalty for time, and its gradient."""
        arrays = self._arrays(variables)
        run = GridRun(self._grid, arrays, self._background)
        cost, cost_by_state = self._grid.cost(self._ending_on_grid.play(run.final), self._objective)
        # The model's cost may fall below 0. √(cost² + LEAST_COST²) always has a logarithm, and does
        # not reward a negative cost.
        magnitude = math.hypot(cost, LEAST_COST)
        score = math.log(magnitude)
        by_final = self._ending_on_grid.play_backwards(cost_by_state * cost / magnitude**2)
        gradient = run.gradient(by_final)
        by_sizes = gradient.sizes
        if self._time_limit < math.inf:
            time, time_by_sizes = self._time(arrays)
            overtime = max((time + self._ending_time) / self._time_limit - 1, 0.0)
            score += _OVERTIME_PENALTY * overtime**2
            by_sizes += 2 * _OVERTIME_PENALTY * overtime / self._time_limit * time_by_sizes
        return score, self._by_variables(variables, arrays, by_sizes, gradient.phase)

    def _time(self, arrays: RoundArrays) -> tuple[float, Floats]:
        """Return the seconds that the rounds take, and the derivative of that by their sizes."""
        return self._grid.imperfections.time_and_slopes(arrays.sizes, len(arrays.alpha))

    def _bounds(self) -> list[tuple[float, float]]:
        """Return the least and the most that each variable may be."""
        alpha = self._guess.alpha
        growth = np.minimum(MAX_ALPHA / alpha, _MOST_ALPHA_GROWTH) * (1 - _ROUNDING_MARGIN)
        bounds = [(_LOG_SHRINKING, highest) for highest in np.log(growth)]
        bounds += [(_LOG_SHRINKING, _LOG_EPSILON_GROWTH)] * len(alpha)
        bounds += [(-_SHAPE_UNITS, _SHAPE_UNITS)] * (len(self.variables) - len(bounds))
        return bounds

    def _factors(self, variables: Floats) -> tuple[Floats, Floats]:
        """Return the factor on each round's α, and that on all its ε."""
        count = len(self._guess.alpha)
        on_alpha, on_epsilon = np.exp(variables[: 2 * count]).reshape(2, count)
        return on_alpha, on_epsilon

    def _arrays(self, variables: Floats) -> RoundArrays:
        """Return the rounds that these variables stand for."""
        guess = self._guess
        on_alpha, on_epsilon = self._factors(variables)
        epsilon_changes, phase_changes = np.zeros((2, *self._shaped.shape))
        shape_variables = variables[2 * len(guess.alpha) :]
        epsilon_changes[self._shaped], phase_changes[self._shaped] = np.split(shape_variables, 2)
        return RoundArrays(
            alpha=guess.alpha * on_alpha,
            epsilon=(guess.epsilon + self._epsilon_unit * epsilon_changes) * on_epsilon[:, None],
            phase=guess.phase + _PHASE_UNIT * phase_changes,
        )

    def _by_variables(
        self, variables: Floats, arrays: RoundArrays, by_sizes: Floats, by_phase: Floats
    ) -> Floats:
        """Return a derivative by the variables, given those by the rounds' sizes and phases."""
        _, on_epsilon = self._factors(variables)
        # By the chain rule, the derivative by ln x is x times the derivative by x.
        by_log_sizes = by_sizes * arrays.sizes
        by_epsilon_changes = by_sizes[:, 1:] * (self._epsilon_unit * on_epsilon[:, None])
        return np.concatenate(
            [
                by_log_sizes[:, 0],
                by_log_sizes[:, 1:].sum(axis=1),
                by_epsilon_changes[self._shaped],
                _PHASE_UNIT * by_phase[self._shaped],
            ]
        )
