"""The simple curves that calibrations fit: decays, a fringe and a summit."""

import math

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.initial_guesses import spacing
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter, fit_binomial
from modcool_artiq.analysis.fits.together import fit_together
from modcool_artiq.analysis.scan import Points, ScanData

_PROBABILITY = Parameter(0, 1)


def fit_decay(scan: ScanData, detection: Detection) -> Fit:
    """Fit an exponential's "time_constant", from the probability "start" to "end"."""
    shortest, longest = scan.x[scan.x > 0].min(), scan.x.max()

    def probability(time: Array, values: Array) -> Array:
        constant, start, end = values
        return end + (start - end) * np.exp(-time / constant)

    parameters = {
        "time_constant": Parameter(shortest / 10, longest / 2, open_high=True),
        "start": _PROBABILITY,
        "end": _PROBABILITY,
    }
    ends = (scan.bright / np.maximum(scan.shots, 1))[[0, -1]].clip(0.02, 0.98)
    return fit_binomial(
        probability,
        *(scan.x, scan.bright, scan.shots),
        parameters=parameters,
        starts=[(constant, *ends) for constant in np.geomspace(shortest / 2, longest / 2, 8)],
        detection=detection,
        profiled=["time_constant"],
    )


def fit_coherence(points: Points) -> Fit:
    """Fit the "rate" of ½ + "height" × exp(−(rate × time)^"power"), with a power near 1 to 2."""

    def probability(number: int, time: Array, values: Array) -> Array:
        rate, height, power = values
        return 0.5 + height * np.exp(-((rate * time) ** power))

    longest = points.x.max()
    parameters = {
        "rate": Parameter(0.02 / longest, 10 / longest, open_high=True),
        "height": Parameter(0, 0.5),
        "power": Parameter(0.7, 3),
    }
    (fit,) = fit_together(
        probability,
        [points],
        parameters,
        [(rate / longest, 0.4, 1.5) for rate in (0.3, 2)],
        Detection(),
        {"power": (1.5, 0.5)},
        undriven=0.5,
    )
    return fit


def fit_fringe(scan: ScanData, period: float, detection: Detection) -> Fit:
    """Fit the "crest" of a cosine of known period, somewhere within a period of 0."""

    def probability(x: Array, values: Array) -> Array:
        crest, top, depth = values
        return top - depth * np.sin(math.pi * (x - crest) / period) ** 2

    return fit_binomial(
        probability,
        *(scan.x, scan.bright, scan.shots),
        parameters={
            "crest": Parameter(-period, period),
            "top": _PROBABILITY,
            "depth": _PROBABILITY,
        },
        starts=[(crest, 0.9, 0.3) for crest in np.linspace(-0.5, 0.5, 9) * period],
        detection=detection,
        profiled=[],
    )


def fit_summit(scan: ScanData, detection: Detection) -> Fit:
    """Fit the "best" of a scan of positive factors, by a parabola in their logarithm."""
    low, high = scan.x.min(), scan.x.max()

    def probability(x: Array, values: Array) -> Array:
        best, top, curvature = values
        return top - curvature * np.log(x / best) ** 2

    parameters = {
        "best": Parameter(low, high, open_low=True, open_high=True),
        "top": _PROBABILITY,
        "curvature": Parameter(0, (high / spacing(scan.x)) ** 2),
    }
    return fit_binomial(
        probability,
        *(scan.x, scan.bright, scan.shots),
        parameters=parameters,
        starts=[(best, top, 0.1) for best in scan.x for top in (0.6, 0.9)],
        detection=detection,
        profiled=["best"],
    )
