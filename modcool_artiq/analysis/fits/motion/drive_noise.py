"""The weights of a flop's points when the drive's strength changes from point to point.

Such noise grows with the pulse length and is worst where the flop is steep. It spares the early
points, which decide the ground state and the tail, so one factor for all points would overstate
their errors. Each point's variance is taken to be a multiple of its shot noise, plus the variance
of the curve when its time is stretched at random. The residuals give the size of both.
"""

from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.fits.scatter import SIGNIFICANT

_SPREADS = np.geomspace(1e-3, 0.2, 30)
_DECISIVE = 4.0  # the deviance by which drive noise must beat even scatter


class DriveNoise(NamedTuple):
    """The drive's relative `spread`, and the share of its weight that each point keeps."""

    spread: float
    weights: Array


def drive_noise(
    fit: Fit, scan: tuple[Array, Array, Array], detection: Detection
) -> DriveNoise | None:
    """Return the noise of the drive, if the scatter about `fit` plainly has that form."""
    if fit.curve is None or fit.misfit or not fit.goodness < SIGNIFICANT:
        return None
    time, bright, shots = scan
    curve = fit.curve(time)
    # The fit takes up one point's share of the scatter for each parameter.
    share = 1 - len(fit.values) / time.size
    squares = (bright / shots - curve) ** 2 / share
    noise = np.maximum(detection.variance(curve), np.minimum(1 / shots, 0.25)) / shots
    even = np.outer(np.geomspace(1, max(float(np.mean(squares / noise)), 1), 30), noise)
    nodes, chances = np.polynomial.hermite_e.hermegauss(7)
    chances /= chances.sum()

    def likeliest(spread: float) -> tuple[float, DriveNoise]:
        assert fit.curve
        curves = np.array([fit.curve(time * (1 + spread * node)) for node in nodes])
        variances = even + chances @ (curves - chances @ curves) ** 2
        deviances = share * (squares / variances + np.log(variances)).sum(axis=1)
        best = deviances.argmin()
        return float(deviances[best]), DriveNoise(spread, even[best] / variances[best])

    deviance, found = min(map(likeliest, _SPREADS.tolist()), key=lambda pair: pair[0])
    return found if deviance < likeliest(0)[0] - _DECISIVE else None
