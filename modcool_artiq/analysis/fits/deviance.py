"""The numerics of a binomial fit: its deviance, minimum, curvature and profile."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.analysis.fits.scatter import Array, Residuals

__all__ = ["Array", "Deviance"]

_TOLERANCE = 1e-5  # of the deviance at a minimum: 0.003 standard deviations
_PROFILE_TOLERANCE = 2e-3  # which moves the end of an interval by 0.03 % of its reach
_MAX_STEPS = 200


class Deviance:
    """−2 log(likelihood / that of a perfect fit), as a function of bounded parameter values.

    `predict` maps values, shape (parameters,), to each point's probability of reading bright.
    If `averaged`, each bright/shots is a mean with the normal error 1/(2√shots).
    """

    def __init__(
        self,
        predict: Callable[[Array], Array],
        bright: Array,
        shots: Array,
        low: Array,
        high: Array,
        averaged: bool = False,
    ) -> None:
        self._predict, self._bright, self._shots = predict, bright, shots
        self._low, self._high, self._averaged = low, high, averaged
        # No outcome is impossible, so that one stray count cannot decide a fit. The floor is a
        # small part of one count, and so biases nothing at any number of shots.
        self._floor = np.clip(0.05 / shots, 1e-14, 1e-4)

    @staticmethod
    def terms(bright: Array, shots: Array, probability: Array, averaged: bool = False) -> Array:
        """Return each point's deviance, for probabilities strictly between 0 and 1."""
        if averaged:
            return 4 * (bright - shots * probability) ** 2 / shots
        dark = shots - bright
        ratio = np.where(bright > 0, bright / (shots * probability), 1)
        dark_ratio = np.where(dark > 0, dark / (shots * (1 - probability)), 1)
        return 2 * (bright * np.log(ratio) + dark * np.log(dark_ratio))

    def __call__(self, values: Array) -> float:
        """Return the deviance, which is infinite where the model is NaN."""
        total = float(self._terms(self._probability(values)).sum())
        return math.inf if math.isnan(total) else total

    def of_constant(self, probability: float | None = None) -> float:
        """Return the deviance of a constant probability, by default the best."""
        if probability is None:
            probability = self._bright.sum() / self._shots.sum()
        possible = np.clip(probability, self._floor, 1 - self._floor)
        return float(self._terms(possible).sum())

    def minimise(self, values: Array, fixed: int | None = None) -> tuple[Array, float]:
        """Return the nearest minimum and its deviance, by damped Fisher scoring within bounds."""
        level, damping = self(values), 1e-4
        tolerance = _TOLERANCE if fixed is None else _PROFILE_TOLERANCE
        varied = np.array([i for i in range(values.size) if i != fixed], dtype=int)
        for _ in range(_MAX_STEPS if varied.size else 0):
            score, information = self._score(values, varied)
            scale = np.sqrt(information.diagonal())
            at_low, at_high = (values <= self._low)[varied], (values >= self._high)[varied]
            free = ~np.where(score > 0, at_high, at_low) & (scale > 0)
            while True:
                step = np.zeros(varied.size)
                matrix = information[free][:, free] / np.outer(scale[free], scale[free])
                matrix += damping * np.eye(len(matrix))
                step[free] = np.linalg.solve(matrix, score[free] / scale[free]) / scale[free]
                if (outward := (at_low & (step < 0)) | (at_high & (step > 0))).any():
                    free &= ~outward
                    continue
                if not step @ score > tolerance:
                    return values, level
                trial = values.copy()
                trial[varied] += step
                trial = np.clip(trial, self._low, self._high)
                if (trial_level := self(trial)) < level:
                    break
                damping *= 10
            # Where the signal is weak, full steps overshoot and would zigzag.
            overshot = level - trial_level < 0.3 * (trial - values)[varied] @ score
            damping = max(10 * damping, 1e-2) if overshot else max(damping / 10, 1e-9)
            values, level = trial, trial_level
        return values, level

    def errors(self, values: Array) -> Array:
        """Return standard deviations from the Fisher information; infinite where there is none."""
        information = self._score(values, np.arange(values.size))[1]
        scale = np.sqrt(information.diagonal())
        known = scale > 0
        matrix = information[known][:, known] / np.outer(scale[known], scale[known])
        errors = np.full(values.size, np.inf)
        variances = np.linalg.inv(matrix + 1e-12 * np.eye(len(matrix))).diagonal()
        errors[known] = np.sqrt(variances) / scale[known]
        return errors

    def crossing(self, values: Array, index: int, step: float, least: float, rise: float) -> float:
        """Return where one parameter's profile has risen by `rise` above `least`, or its bound.

        The search leaves `values` in the direction of `step`, its first stride.
        """
        from scipy.optimize import brentq

        known: dict[float, float] = {}

        def excess(value: float) -> float:
            nonlocal values
            if value not in known:
                trial = values.copy()
                trial[index] = value
                trial, level = self.minimise(trial, fixed=index)
                if level < least + rise:
                    values = trial  # follow the valley, but only from inside the interval
                # The root of the rise is nearly linear in the parameter.
                known[value] = math.sqrt(min(max(level - least, 0), 1e12)) - math.sqrt(rise)
            return known[value]

        inner = float(values[index])
        excess(inner)
        while True:
            outer = float(np.clip(inner + step, self._low[index], self._high[index]))
            if excess(outer) > 0:
                return float(brentq(excess, inner, outer, xtol=4e-3 * abs(outer - inner)))
            if outer == (self._high if step > 0 else self._low)[index]:
                return outer
            inner, step = outer, 2 * step

    def residuals(self, values: Array) -> Residuals:
        """Return the residuals at a minimum.

        A point's deviance follows χ² only if both outcomes are frequent. Elsewhere its mean and
        variance are summed exactly.
        """
        from scipy.special import betaln

        probability, slopes = self._slopes(values, np.arange(values.size))
        rarer = np.minimum(probability, 1 - probability)
        sparse = (self._shots * rarer < 15) & (not self._averaged)
        p, n = rarer[sparse, None], np.ceil(self._shots[sparse, None])
        counts = np.arange(50.0)
        k = np.minimum(counts, n)
        log_weight = k * np.log(p) + (n - k) * np.log1p(-p) - betaln(k + 1, n - k + 1)
        weight = (counts <= n) * np.exp(log_weight) / (n + 1)
        terms = self.terms(k, n, p)
        means, variances = np.ones(rarer.size), np.full(rarer.size, 2.0)
        means[sparse] = (weight * terms).sum(axis=1)
        variances[sparse] = (weight * (terms - means[sparse, None]) ** 2).sum(axis=1)
        misses = self._bright / self._shots - probability
        noise = np.sqrt(self._variance(probability) / self._shots)
        return Residuals(misses, noise, self._terms(probability), means, variances, slopes)

    def _terms(self, probability: Array) -> Array:
        return self.terms(self._bright, self._shots, probability, self._averaged)

    def _variance(self, probability: Array) -> Array:
        return (
            np.full(probability.size, 0.25) if self._averaged else probability * (1 - probability)
        )

    def _probability(self, values: Array) -> Array:
        if self._averaged:
            return self._predict(values)
        return self._floor + (1 - 2 * self._floor) * np.clip(self._predict(values), 0, 1)

    def _slopes(self, values: Array, varied: NDArray[np.int_]) -> tuple[Array, Array]:
        """Return the probabilities, and their derivatives by the `varied` parameters."""
        p = self._probability(values)
        slopes = np.empty((varied.size, p.size))
        for row, i in enumerate(varied):
            step = max(1e-8 * (self._high[i] - self._low[i]), 4 * abs(np.spacing(values[i])))
            shifted = values.copy()
            shifted[i] += step if values[i] + step <= self._high[i] else -step
            slopes[row] = (self._probability(shifted) - p) / (shifted[i] - values[i])
        return p, slopes

    def _score(self, values: Array, varied: NDArray[np.int_]) -> tuple[Array, Array]:
        """Return the log-likelihood's gradient and the Fisher information, for `varied` only."""
        p, slopes = self._slopes(values, varied)
        weighted = slopes / self._variance(p)
        return weighted @ (self._bright - self._shots * p), (weighted * self._shots) @ slopes.T
