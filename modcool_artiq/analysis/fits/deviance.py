"""The numerics of a binomial fit: its deviance, minimum, curvature and profile.

The deviance is −2 log(likelihood), counted from that of a perfect fit. It plays the part of χ². The
profile of a parameter is the least deviance at each of its values, with the others refitted.

A parameter's *interval* is the range in which its profile is less than a given *rise* above the
minimum. A rise of 1.96² gives 95 %.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.analysis.fits.counts import AVERAGED_VARIANCE, Array, Detection
from modcool_artiq.analysis.fits.scatter import Residuals

Indices = NDArray[np.int_]

# A minimum is found to within this deviance, which is 0.003 standard deviations.
_TOLERANCE = 1e-5
# A point of a profile may be rougher. This moves an interval's end by 0.03 % of its half-width.
_PROFILE_TOLERANCE = 2e-3
# The end of an interval is found to within this share of the last stride towards it.
_CROSSING_TOLERANCE = 4e-3
# A search for a minimum gives up after this many steps, and returns the best that it has found.
_MOST_STEPS = 200

# Damping shortens a step and turns it downhill, as in Levenberg and Marquardt's method. A search
# begins nearly undamped, and the damping changes by a fixed factor after each try.
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-9
_DAMPING_FACTOR = 10
# A step has overshot if it gains less than this share of the gain of a perfect step.
_POOR_GAIN = 0.3
_LEAST_DAMPING_AFTER_OVERSHOOT = 1e-2

# Derivatives are taken over this share of a parameter's range, about the root of a float's
# precision, but over no fewer than this many units in the value's last place.
_DERIVATIVE_STEP = 1e-8
_LEAST_STEP_IN_LAST_PLACE = 4
# This is added to a scaled matrix's diagonal, so that the matrix can be inverted even if two
# parameters have the same effect on the curve.
_RIDGE = 1e-12
# An infinite deviance counts as this much, since the root finder needs finite numbers.
_HUGE_DEVIANCE = 1e12

# No outcome is taken to be impossible, so that one stray count cannot decide a fit. The least
# probability is this fraction of one count over the number of shots, kept within the two limits
# below. That is too little to bias a fit at any number of shots.
_FLOOR_IN_COUNTS = 0.05
_LOWEST_FLOOR = 1e-14  # A smaller one would be lost in rounding 1 − floor.
_HIGHEST_FLOOR = 1e-4

# A point's deviance follows χ² only if its rarer outcome is expected at least this many times.
_FREQUENT = 15
# Below that, the deviance's mean and variance are summed over this many counts from 0 up. Higher
# counts are too rare to matter.
_SUMMED_COUNTS = 50


class Minimum(NamedTuple):
    """The parameters' `values` at a minimum, and the `deviance` there."""

    values: Array
    deviance: float


def probability_floor(shots: Array) -> Array:
    """Return the least probability that a fit gives to either outcome of each point."""
    return np.clip(_FLOOR_IN_COUNTS / shots, _LOWEST_FLOOR, _HIGHEST_FLOOR)


def point_deviances(
    bright: Array, shots: Array, probability: Array, averaged: bool = False
) -> Array:
    """Return each point's deviance, for probabilities strictly between 0 and 1.

    For k bright shots of n it is 2 [k ln(k/np) + (n − k) ln((n − k)/(n − np))], with 0 ln 0 = 0.
    For `averaged` data, as `Detection` describes them, that is each point's χ².
    """
    if averaged:
        return (bright - shots * probability) ** 2 / (AVERAGED_VARIANCE * shots)
    dark = shots - bright
    bright_ratio = np.where(bright > 0, bright / (shots * probability), 1)
    dark_ratio = np.where(dark > 0, dark / (shots * (1 - probability)), 1)
    return 2 * (bright * np.log(bright_ratio) + dark * np.log(dark_ratio))


class Deviance:
    """The deviance of one scan, as a function of parameters that lie between `low` and `high`.

    `predict` maps values, shape (parameters,), to each point's probability of reading bright. It
    includes the errors of detection, so `detection` serves only to tell the kind of noise.
    """

    def __init__(
        self,
        predict: Callable[[Array], Array],
        bright: Array,
        shots: Array,
        low: Array,
        high: Array,
        detection: Detection,
    ) -> None:
        self.low = low
        self.high = high
        self._predict = predict
        self._bright = bright
        self._shots = shots
        self._detection = detection
        self._floor = probability_floor(shots)

    def __call__(self, values: Array) -> float:
        """Return the deviance, which is infinite where the model is NaN."""
        total = float(self._point_deviances(self._probability(values)).sum())
        return math.inf if math.isnan(total) else total

    def of_constant(self, probability: float | None = None) -> float:
        """Return the deviance of a constant probability, by default the best."""
        if probability is None:
            probability = self._bright.sum() / self._shots.sum()
        possible = np.clip(probability, self._floor, 1 - self._floor)
        return float(self._point_deviances(possible).sum())

    def minimise(self, values: Array, fixed: int | None = None) -> Minimum:
        """Return the minimum nearest to `values`, with parameter number `fixed` held.

        The method is Fisher scoring, which is Newton's with the expected curvature.
        """
        deviance = self(values)
        varied = np.array([index for index in range(values.size) if index != fixed], dtype=int)
        if varied.size == 0:
            return Minimum(values, deviance)
        tolerance = _TOLERANCE if fixed is None else _PROFILE_TOLERANCE
        damping = _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            gradient, information = self._gradient_and_information(values, varied)
            at_low = (values <= self.low)[varied]
            at_high = (values >= self.high)[varied]
            # A parameter stays put if a bound is in its way, or if the model ignores it.
            free = ~np.where(gradient > 0, at_high, at_low) & (information.diagonal() > 0)

            # Find a step that stays within the bounds and lowers the deviance.
            while True:
                step = _damped_step(gradient, information, free, damping)
                outward = (at_low & (step < 0)) | (at_high & (step > 0))
                if outward.any():
                    free &= ~outward
                    continue
                if not step @ gradient > tolerance:  # The "not" also ends a search that meets NaN.
                    return Minimum(values, deviance)
                trial = values.copy()
                trial[varied] += step
                trial = np.clip(trial, self.low, self.high)
                trial_deviance = self(trial)
                if trial_deviance < deviance:
                    break
                damping *= _DAMPING_FACTOR

            # Where the signal is weak, full steps overshoot and would zigzag. If the deviance were
            # quadratic, an undamped step would lower it by step · gradient.
            perfect_gain = (trial - values)[varied] @ gradient
            if deviance - trial_deviance < _POOR_GAIN * perfect_gain:
                damping = max(damping * _DAMPING_FACTOR, _LEAST_DAMPING_AFTER_OVERSHOOT)
            else:
                damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            values = trial
            deviance = trial_deviance
        return Minimum(values, deviance)

    def errors(self, values: Array) -> Array:
        """Return each parameter's standard deviation, from the inverse of the Fisher information.

        It is infinite for a parameter on which the model does not depend at these `values`.
        """
        _, information = self._gradient_and_information(values, np.arange(values.size))
        matters = information.diagonal() > 0
        matrix, scale = _with_unit_diagonal(information[matters][:, matters])
        variances = np.linalg.inv(matrix + _RIDGE * np.eye(len(matrix))).diagonal()
        errors = np.full(values.size, np.inf)
        errors[matters] = np.sqrt(variances) / scale
        return errors

    def crossing(
        self, values: Array, index: int, stride: float, least: float, rise: float
    ) -> float:
        """Return where the profile of parameter number `index` has risen by `rise` above `least`.

        The search leaves `values` by the signed `stride`, and doubles that until it has passed the
        crossing. If it meets the parameter's bound first, it returns that.
        """
        from scipy.optimize import brentq

        excesses: dict[float, float] = {}

        def excess(value: float) -> float:
            """Return a number that is negative inside the interval, and positive outside."""
            nonlocal values
            if value not in excesses:
                trial = values.copy()
                trial[index] = value
                minimum = self.minimise(trial, fixed=index)
                if minimum.deviance < least + rise:
                    values = minimum.values  # Follow the valley, but only inside the interval.
                # The root of the rise is nearly linear in the parameter.
                risen = min(max(minimum.deviance - least, 0), _HUGE_DEVIANCE)
                excesses[value] = math.sqrt(risen) - math.sqrt(rise)
            return excesses[value]

        bound = self.high[index] if stride > 0 else self.low[index]
        inner = float(values[index])
        excess(inner)  # This must be remembered before `values` moves on.
        while True:
            outer = float(np.clip(inner + stride, self.low[index], self.high[index]))
            if excess(outer) > 0:
                tolerance = _CROSSING_TOLERANCE * abs(outer - inner)
                return float(brentq(excess, inner, outer, xtol=tolerance))
            if outer == bound:
                return outer
            inner = outer
            stride *= 2

    def residuals(self, values: Array) -> Residuals:
        """Return the residuals at a minimum, with the deviance that noise alone would give each."""
        probability, slopes = self._probability_and_slopes(values, np.arange(values.size))
        # These are the mean and the variance of χ² with one degree of freedom.
        means = np.ones(probability.size)
        variances = np.full(probability.size, 2.0)
        if not self._detection.averaged:
            rarer = np.minimum(probability, 1 - probability)
            rare = self._shots * rarer < _FREQUENT
            means[rare], variances[rare] = _exact_moments(rarer[rare], self._shots[rare])
        return Residuals(
            misses=self._bright / self._shots - probability,
            noise=np.sqrt(self._detection.variance(probability) / self._shots),
            deviances=self._point_deviances(probability),
            means=means,
            variances=variances,
            slopes=slopes,
        )

    def _point_deviances(self, probability: Array) -> Array:
        return point_deviances(self._bright, self._shots, probability, self._detection.averaged)

    def _probability(self, values: Array) -> Array:
        """Return the prediction, which for counted shots is kept just inside 0 to 1."""
        if self._detection.averaged:
            return self._predict(values)
        return self._floor + (1 - 2 * self._floor) * np.clip(self._predict(values), 0, 1)

    def _probability_and_slopes(self, values: Array, varied: Indices) -> tuple[Array, Array]:
        """Return the probabilities, and their derivatives by the `varied` parameters.

        The derivatives are one-sided finite differences, of shape (varied, points).
        """
        probability = self._probability(values)
        slopes = np.empty((varied.size, probability.size))
        for row, index in enumerate(varied):
            step = max(
                _DERIVATIVE_STEP * (self.high[index] - self.low[index]),
                _LEAST_STEP_IN_LAST_PLACE * abs(np.spacing(values[index])),
            )
            if values[index] + step > self.high[index]:
                step = -step
            shifted = values.copy()
            shifted[index] += step
            rounded_step = shifted[index] - values[index]
            slopes[row] = (self._probability(shifted) - probability) / rounded_step
        return probability, slopes

    def _gradient_and_information(self, values: Array, varied: Indices) -> tuple[Array, Array]:
        """Return the log-likelihood's gradient and the Fisher information, for `varied` only.

        A point has k bright shots of n, the probability p, and the variance v = p(1 − p) of one
        shot, or a constant v if the data are averaged. Summed over the points,

            gradientᵢ = Σ (k − np) ∂ᵢp / v,    informationᵢⱼ = Σ n ∂ᵢp ∂ⱼp / v.
        """
        probability, slopes = self._probability_and_slopes(values, varied)
        weighted = slopes / self._detection.variance(probability)
        gradient = weighted @ (self._bright - self._shots * probability)
        return gradient, (weighted * self._shots) @ slopes.T


def _with_unit_diagonal(information: Array) -> tuple[Array, Array]:
    """Return the matrix with the parameters' units taken out, and the scale of each parameter."""
    scale = np.sqrt(information.diagonal())
    return information / np.outer(scale, scale), scale


def _damped_step(
    gradient: Array, information: Array, free: NDArray[np.bool_], damping: float
) -> Array:
    """Return Newton's step in the `free` parameters, shortened by `damping`.

    The step solves (I + damping × diag I) step = gradient, where I is the `information`. It is 0
    for the other parameters.
    """
    matrix, scale = _with_unit_diagonal(information[free][:, free])
    matrix += damping * np.eye(len(matrix))
    step = np.zeros(gradient.size)
    step[free] = np.linalg.solve(matrix, gradient[free] / scale) / scale
    return step


def _exact_moments(probability: Array, shots: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of each point's deviance, summed over its likely counts.

    `probability` is that of each point's rarer outcome, whose count is binomial. The arrays in
    between have shape (points, counts).
    """
    from scipy.special import betaln

    p = probability[:, None]
    n = np.ceil(shots[:, None])
    counts = np.arange(float(_SUMMED_COUNTS))
    k = np.minimum(counts, n)
    # The binomial coefficient is 1 / ((n + 1) B(k + 1, n − k + 1)).
    logarithms = k * np.log(p) + (n - k) * np.log1p(-p) - betaln(k + 1, n - k + 1)
    chances = np.where(counts <= n, np.exp(logarithms) / (n + 1), 0)
    deviances = point_deviances(k, n, p)
    means = (chances * deviances).sum(axis=1)
    return means, (chances * (deviances - means[:, None]) ** 2).sum(axis=1)
