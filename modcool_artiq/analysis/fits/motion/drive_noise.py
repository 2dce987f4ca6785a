"""The weights of a flop's points when the drive's strength changes from point to point.

Such noise grows with the pulse length and is worst where the flop is steep. It spares the early
points, which decide the ground state and the tail, so one factor for all points would overstate
their errors. Each point's variance is taken to be a multiple of its shot noise, plus the variance
of the curve when its time is stretched at random. The residuals give the size of both.

The *drive's strength* is the Rabi frequency, and its *spread* is its relative standard deviation. A
drive that is 1 % stronger acts as a pulse that is 1 % longer. So the model is

    variance = multiple × shot variance + Var[curve(t (1 + spread × g))],    g standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.counts import Array, Counts, Detection
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.scatter import SIGNIFICANT

# The relative standard deviations of the drive that are tried.
_SPREADS = np.geomspace(1e-3, 0.2, 30)
# This many multiples of the shot noise are tried with each.
_MULTIPLES = 30
# Drive noise must beat a plain multiple of the shot noise by this much in −2 ln L, which is (2σ)².
_DECISIVE = 4.0
# These few values, with their chances, stand for a standard normal distribution (Gauss-Hermite).
_NORMAL_VALUES, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NORMAL_CHANCES = _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()
# No shot has a larger variance than that of a fair coin.
_MOST_VARIANCE = 0.25


class DriveNoise(NamedTuple):
    """The drive's relative `spread`, and the share of its weight that each point keeps.

    The `deviance` is −2 log(likelihood) of the residuals under this noise, but for a constant.

    `weights`, shape (points,), is the share of each point's variance that is not due to the drive.
    """

    spread: float
    weights: Array
    deviance: float


def drive_noise(fit: Fit, counts: Counts, detection: Detection) -> DriveNoise | None:
    """Return the drive's noise, or None unless the scatter about `fit` plainly has that form."""
    # Look no further if the fit found no curve, if its model has the wrong shape, or if shot noise
    # explains the scatter. `goodness` is the p-value of the residuals, and may be NaN.
    if fit.curve is None or fit.misfit or not fit.goodness < SIGNIFICANT:
        return None
    curve = fit.curve
    time, _, shots = counts
    fitted = curve(time)
    # The fit takes up one point's share of the scatter for each parameter.
    free_share = 1 - len(fit.values) / time.size
    squared_misses = (counts.fraction - fitted) ** 2 / free_share
    # Even where the curve is at 0 or 1, a point is uncertain by one count.
    least_variance = np.minimum(1 / shots, _MOST_VARIANCE)
    shot_variance = np.maximum(detection.variance(fitted), least_variance) / shots
    largest_multiple = max(float(np.mean(squared_misses / shot_variance)), 1)
    # Each row is the shot variance times one trial multiple, so the shape is (multiples, points).
    multiples = np.outer(np.geomspace(1, largest_multiple, _MULTIPLES), shot_variance)

    def with_best_multiple(spread: float) -> DriveNoise:
        variances = multiples + _variance_from_drive(curve, time, spread)
        # For normal misses, −2 ln L = Σ (miss²/variance + ln variance), but for a constant.
        deviances = free_share * (squared_misses / variances + np.log(variances)).sum(axis=1)
        best = deviances.argmin()
        return DriveNoise(spread, multiples[best] / variances[best], float(deviances[best]))

    candidates = [with_best_multiple(spread) for spread in _SPREADS.tolist()]
    likeliest = min(candidates, key=lambda noise: noise.deviance)
    steady = with_best_multiple(0)
    return likeliest if likeliest.deviance < steady.deviance - _DECISIVE else None


def _variance_from_drive(curve: Callable[[Array], Array], time: Array, spread: float) -> Array:
    """Return the variance of the `curve` at each `time`, if the drive has this relative spread."""
    stretched = np.array([curve(time * (1 + spread * value)) for value in _NORMAL_VALUES])
    return np.asarray(_NORMAL_CHANCES @ (stretched - _NORMAL_CHANCES @ stretched) ** 2)
