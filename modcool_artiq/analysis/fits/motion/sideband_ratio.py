"""n̄ from the ratio of the red to the blue sideband's excitation.

For a thermal state that ratio is n̄/(n̄ + 1) after pulses of any equal length and strength, also
beyond the Lamb-Dicke regime. A state that is not thermal gives a ratio that varies with the length.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array, Deviance
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Problem, checked_counts
from modcool_artiq.analysis.fits.scatter import Residuals
from modcool_artiq.errors import InputError

__all__ = ["fit_sideband_ratio"]

_NAMES = ("nbar", "ratio")
_SIGNAL = 5.0  # standard deviations of the blue sideband's excitation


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
    from scipy.optimize import brentq, minimize_scalar

    red, blue = (
        np.atleast_1d(*checked_counts(bright, shots, detection))
        for bright, shots in ((red_bright, red_shots), (blue_bright, blue_shots))
    )
    if red[0].ndim != 1 or red[0].shape != blue[0].shape:
        raise InputError(
            f"red and blue must be 1-D and equally long, not {red[0].shape} and {blue[0].shape}"
        )
    taken = (red[1] > 0) & (blue[1] > 0)
    if not taken.any():
        return Fit.failed(
            "too few points: no pair has shots on both sidebands", _NAMES, Problem.TOO_FEW_POINTS
        )
    counts, shots = np.stack([red, blue], axis=1)[..., taken]
    pairs = _Pairs(counts, shots, detection)
    if pairs.signal() < _SIGNAL:
        reason = "no signal: the blue sideband does not excite the ion"
        if pairs.signal(0) >= _SIGNAL:
            reason += ", but the red one does; are they swapped?"
            return Fit.failed(reason, _NAMES, Problem.SIDEBANDS_SWAPPED)
        return Fit.failed(reason, _NAMES, Problem.NO_SIGNAL)

    inner = minimize_scalar(pairs.deviance, bounds=(0, 1), options={"xatol": 1e-5}).x
    ratio = min((0.0, float(inner), 1.0), key=pairs.deviance)
    least, residuals = pairs.deviance(ratio), pairs.residuals(ratio)
    (widening,) = residuals.widenings()

    def end(bound: float, rise: float) -> float:
        if pairs.deviance(bound) <= least + rise:
            return bound
        return float(brentq(lambda r: pairs.deviance(r) - least - rise, ratio, bound, xtol=1e-5))

    low, high = end(0, widening.rise), end(1, widening.rise)
    if high >= 1:
        if pairs.signal(0) > pairs.signal() + 2 * _SIGNAL:
            reason = "the red sideband is stronger than the blue; are they swapped?"
            return Fit.failed(reason, _NAMES, Problem.SIDEBANDS_SWAPPED)
        reason = "the ion is too hot: the red sideband may be as strong as the blue"
        return Fit.failed(reason, _NAMES, Problem.TOO_HOT)
    # Near 0 the curvature promises too much, so the error comes from the profile at 2σ.
    reach = math.sqrt(widening.rise / widening.factor)
    error = (high - low) / (2 * reach) if low > 0 else (high - ratio) / reach
    reason = residuals.misfit(pairs.height())
    return Fit(
        ok=not reason,
        reason=reason and f"{reason}; the state may not be thermal",
        values={"nbar": ratio / (1 - ratio), "ratio": ratio},
        errors={"nbar": error / (1 - ratio) ** 2, "ratio": error},
        intervals={"nbar": (low / (1 - low), high / (1 - high)), "ratio": (low, high)},
        goodness=residuals.goodness,
        scatter=math.sqrt(residuals.ratio),
        notes=tuple(filter(None, [residuals.note(detection.noise)])),
        misfit=bool(reason),
    )


class _Pairs:
    """`bright` counts and `shots` of shape (2, pairs), red first."""

    def __init__(self, bright: Array, shots: Array, detection: Detection) -> None:
        self._bright, self._shots, self._detection = bright, shots, detection
        self._top = 1 - detection.bright_error
        self._contrast = self._top - detection.dark_error

    def signal(self, row: int = 1) -> float:
        """Return one sideband's total excitation in standard deviations."""
        shots = self._shots[row].sum()
        bright = self._bright[row].sum() / shots
        mean = np.clip((bright + self._top) / 2, 0.5 / (shots + 1), 1 - 0.5 / (shots + 1))
        return float((self._top - bright) * math.sqrt(shots / self._detection.variance(mean)))

    def height(self) -> float:
        """Return the blue sideband's greatest fall in the bright probability."""
        return float(self._top - (self._bright[1] / self._shots[1]).min())

    def deviance(self, ratio: float) -> float:
        """Return the deviance at `ratio`, with each pair's likeliest excitation."""
        return float(self._terms(self._probabilities(ratio)).sum())

    def residuals(self, ratio: float) -> Residuals:
        """Return each pair's red excitation less `ratio` times its blue one."""
        p, measured = self._probabilities(ratio), self._bright / self._shots
        weights = np.array([-1, ratio])
        misses = weights @ (measured - self._top)
        noise = np.sqrt(weights**2 @ (self._detection.variance(p) / self._shots))
        # A pair with hardly any excitation has no say, and no scatter to show.
        noise = np.maximum(noise, 1 / self._shots[0] * (not self._detection.averaged))
        return Residuals.normal(misses, noise, (self._top - p[1])[None])

    def _terms(self, probability: Array) -> Array:
        return Deviance.terms(self._bright, self._shots, probability, self._detection.averaged)

    def _probabilities(self, ratio: float) -> Array:
        """Return the likeliest bright probabilities, by bisection on each blue excitation."""
        depth = self._contrast * np.array([[ratio], [1.0]])
        floor = np.clip(0.05 / self._shots, 1e-14, 1e-4)
        excitation = np.full(self._shots.shape[1], 0.5)
        for step in 0.25 * 0.5 ** np.arange(26):
            p = floor + (1 - 2 * floor) * (self._top - depth * excitation)
            slopes = depth * (self._shots * p - self._bright) / self._detection.variance(p)
            excitation = excitation + step * np.sign(slopes.sum(axis=0))
        return np.asarray(p)
