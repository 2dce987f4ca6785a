"""n̄ from the ratio of the red to the blue sideband's excitation.

For a thermal state that ratio is n̄/(n̄ + 1) after pulses of any equal length and strength, also
beyond the Lamb-Dicke regime. A state that is not thermal gives a ratio that varies with the length.

A pulse's *excitation* is the chance that it makes a bright ion dark. The *deviance* is −2 ln L.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Detection, checked_counts
from modcool_artiq.analysis.fits.deviance import point_deviances, probability_floor
from modcool_artiq.analysis.fits.likelihood import Fit, Problem
from modcool_artiq.analysis.fits.scatter import Residuals
from modcool_artiq.errors import InputError

__all__ = ["fit_sideband_ratio"]

_NAMES = ("nbar", "ratio")
# The rows of the arrays of counts.
_RED = 0
_BLUE = 1
# A sideband must excite the ion by this many standard deviations to count as a signal.
_LEAST_SIGNAL = 5.0
# The red sideband is surely the stronger if it leads by this many standard deviations.
_SURELY_STRONGER = 2 * _LEAST_SIGNAL
# The ratio, and the ends of its interval, are found to within this.
_TOLERANCE = 1e-5
# This many bisections find an excitation to within 1e-8.
_BISECTIONS = 26


def fit_sideband_ratio(
    red_bright: ArrayLike,
    red_shots: ArrayLike,
    blue_bright: ArrayLike,
    blue_shots: ArrayLike,
    *,
    detection: Detection = Detection(),  # noqa: B008
) -> Fit:
    """Fit "nbar" and the sidebands' "ratio" to the bright counts of one or more pairs of pulses.

    The two pulses of a pair are equally long, and equally far from their sidebands. Each pair has
    an excitation of its own, so no Rabi frequency or line shape is assumed. Excitation that is
    there without a sideband belongs in `detection.bright_error`. The fit has no `curve`.
    """
    red_bright, red_shots = np.atleast_1d(*checked_counts(red_bright, red_shots, detection))
    blue_bright, blue_shots = np.atleast_1d(*checked_counts(blue_bright, blue_shots, detection))
    if red_bright.ndim != 1 or red_bright.shape != blue_bright.shape:
        raise InputError(
            "red and blue must be 1-D and equally long, "
            f"not {red_bright.shape} and {blue_bright.shape}"
        )
    taken = (red_shots > 0) & (blue_shots > 0)
    if not taken.any():
        reason = "too few points: no pair has shots on both sidebands"
        return Fit.failed(reason, _NAMES, Problem.TOO_FEW_POINTS)
    likelihood = _RatioLikelihood(
        bright=np.array([red_bright[taken], blue_bright[taken]]),
        shots=np.array([red_shots[taken], blue_shots[taken]]),
        detection=detection,
    )
    red_signal = likelihood.signal(_RED)
    blue_signal = likelihood.signal(_BLUE)
    if blue_signal < _LEAST_SIGNAL:
        reason = "no signal: the blue sideband does not excite the ion"
        if red_signal >= _LEAST_SIGNAL:
            reason += ", but the red one does; are they swapped?"
            return Fit.failed(reason, _NAMES, Problem.SIDEBANDS_SWAPPED)
        return Fit.failed(reason, _NAMES, Problem.NO_SIGNAL)

    ratio = likelihood.best_ratio()
    residuals = likelihood.residuals(ratio)
    # For any scatter beyond shot noise, `factor` multiplies the variance. The 95 % interval ends
    # where the deviance has risen by `rise`, which is 1.96² without such scatter.
    (widening,) = residuals.widenings()
    low, high = likelihood.interval(ratio, widening.rise)
    if high >= 1:
        if red_signal > blue_signal + _SURELY_STRONGER:
            reason = "the red sideband is stronger than the blue; are they swapped?"
            return Fit.failed(reason, _NAMES, Problem.SIDEBANDS_SWAPPED)
        reason = "the ion is too hot: the red sideband may be as strong as the blue"
        return Fit.failed(reason, _NAMES, Problem.TOO_HOT)

    # Near a ratio of 0 the curvature promises too much, so the error comes from the interval.
    sigmas_in_interval = math.sqrt(widening.rise / widening.factor)
    reach = (high - low) / 2 if low > 0 else high - ratio
    error = reach / sigmas_in_interval
    fit = Fit(
        ok=True,
        values={"nbar": ratio / (1 - ratio), "ratio": ratio},
        errors={"nbar": error / (1 - ratio) ** 2, "ratio": error},
        intervals={"nbar": (low / (1 - low), high / (1 - high)), "ratio": (low, high)},
        goodness=residuals.goodness,
        scatter=residuals.scatter,
        notes=residuals.notes(detection.noise),
    )
    misfit = residuals.misfit(likelihood.height())
    if misfit:
        return fit.refused(Problem.MISFIT, f"{misfit}; the state may not be thermal")
    return fit


class _RatioLikelihood:
    """The likelihood of a ratio, given `bright` counts and `shots` of shape (2, pairs).

    Row 0 is the red sideband and row 1 the blue. Each pair's blue excitation is a nuisance
    parameter that is refitted at every ratio, so this is a profile likelihood.
    """

    def __init__(self, bright: Array, shots: Array, detection: Detection) -> None:
        self._bright = bright
        self._shots = shots
        self._detection = detection
        # The probability of reading bright if the pulse does nothing.
        self._unexcited = 1 - detection.bright_error

    def signal(self, sideband: int) -> float:
        """Return one sideband's excitation over all its pulses, in standard deviations."""
        shots = self._shots[sideband].sum()
        fraction = self._bright[sideband].sum() / shots
        # The noise is taken halfway between the two probabilities, and half a count from 0 and 1.
        half_count = 0.5 / (shots + 1)
        halfway = np.clip((fraction + self._unexcited) / 2, half_count, 1 - half_count)
        variance = self._detection.variance(halfway)
        return float((self._unexcited - fraction) * math.sqrt(shots / variance))

    def height(self) -> float:
        """Return the blue sideband's greatest fall in the bright probability."""
        return float(self._unexcited - (self._bright[_BLUE] / self._shots[_BLUE]).min())

    def best_ratio(self) -> float:
        """Return the likeliest ratio from 0 to 1."""
        from scipy.optimize import minimize_scalar

        # This search never tries the bounds themselves.
        inner = minimize_scalar(self._deviance, bounds=(0, 1), options={"xatol": _TOLERANCE}).x
        return min((0.0, float(inner), 1.0), key=self._deviance)

    def interval(self, best: float, rise: float) -> tuple[float, float]:
        """Return the range of ratios whose deviance is within `rise` of the `best` one's."""
        from scipy.optimize import brentq

        least = self._deviance(best)

        def excess(ratio: float) -> float:
            return self._deviance(ratio) - least - rise

        def end_towards(bound: float) -> float:
            if excess(bound) <= 0:
                return bound
            return float(brentq(excess, best, bound, xtol=_TOLERANCE))

        return end_towards(0), end_towards(1)

    def residuals(self, ratio: float) -> Residuals:
        """Return each pair's red excitation less `ratio` times its blue one."""
        fitted = self._probabilities(ratio)
        coefficients = np.array([-1, ratio])
        misses = coefficients @ (self._bright / self._shots - self._unexcited)
        noise = np.sqrt(coefficients**2 @ (self._detection.variance(fitted) / self._shots))
        if not self._detection.averaged:
            # A pair with hardly any excitation is still uncertain by one count.
            noise = np.maximum(noise, 1 / self._shots[_RED])
        slopes = np.array([self._unexcited - fitted[_BLUE]])
        return Residuals.normal(misses, noise, slopes)

    def _deviance(self, ratio: float) -> float:
        """Return −2 log(likelihood) at `ratio`, with each pair's likeliest excitation."""
        fitted = self._probabilities(ratio)
        deviances = point_deviances(self._bright, self._shots, fitted, self._detection.averaged)
        return float(deviances.sum())

    def _probabilities(self, ratio: float) -> Array:
        """Return the likeliest probabilities of reading bright at this `ratio`, shape (2, pairs).

        With a blue excitation e, they are unexcited − contrast × e × (`ratio` for red, 1 for blue).
        Each pair's e is found by bisection from 0 to 1, on the sign of its log-likelihood's slope.
        """
        depths = self._detection.contrast * np.array([[ratio], [1.0]])
        floor = probability_floor(self._shots)
        excitation = np.full(self._shots.shape[1], 0.5)
        step = 0.25
        for _ in range(_BISECTIONS):
            fitted = floor + (1 - 2 * floor) * (self._unexcited - depths * excitation)
            # These are the slopes of each pulse's log-likelihood against the excitation.
            slopes = depths * (self._shots * fitted - self._bright)
            slopes /= self._detection.variance(fitted)
            excitation = excitation + step * np.sign(slopes.sum(axis=0))
            step /= 2
        return np.asarray(fitted)
