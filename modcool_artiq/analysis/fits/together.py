"""One model fitted to several scans, and to what is already known of its parameters."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter, Problem, fit_binomial
from modcool_artiq.analysis.scan import Points, ScanData

Scans = Sequence[ScanData | Points]
# A prior enters as one more point with so many shots that its noise is normal.
_PRIOR_SHOTS = 10_000
_FALSE_ALARM = 1e-3


def fit_together(
    model: Callable[[int, Array, Array], Array],
    scans: Scans,
    parameters: Mapping[str, Parameter],
    starts: ArrayLike,
    detection: Detection,
    priors: Mapping[str, tuple[float, float]],
    undriven: float | None = None,
) -> list[Fit]:
    """Fit `model(number of the scan, x, values)`, and return that fit with each scan's curve.

    `priors` give the mean and the standard deviation of some parameters. There are no intervals.
    A signal is what departs from a constant, or from the probability `undriven` if that is given.
    """
    from scipy.special import chdtrc

    bright = np.concatenate([scan.bright for scan in scans])
    shots = np.concatenate([scan.shots for scan in scans])
    mean = undriven or (bright.sum() + 1) / (shots.sum() + 2)
    scatter = np.sum((bright - mean * shots) ** 2 / np.maximum(shots, 1)) / (mean * (1 - mean))
    if not scatter > 0 or chdtrc(len(shots) - 1, scatter) > _FALSE_ALARM:
        return [
            Fit.failed("no signal: the points differ by noise alone", parameters, Problem.NO_SIGNAL)
        ] * len(scans)
    rows = [list(parameters).index(name) for name in priors]
    centres, widths = np.reshape(list(priors.values()), (-1, 2)).T
    blank = float(detection.observed(0.5))
    unit = math.sqrt(blank * (1 - blank) / _PRIOR_SHOTS) / float(np.ptp(detection.observed([0, 1])))

    def probability(points: Array, values: Array) -> Array:
        parts = [model(number, scan.x, values) for number, scan in enumerate(scans)]
        pulls = 0.5 + unit * (values[rows] - centres) / widths
        return np.concatenate([*parts, pulls])[points.astype(int)]

    fit = fit_binomial(
        probability,
        np.arange(len(shots) + len(rows)),
        np.append(bright, [blank * _PRIOR_SHOTS] * len(rows)),
        np.append(shots, [_PRIOR_SHOTS] * len(rows)),
        parameters=parameters,
        starts=starts,
        detection=detection,
        profiled=[],
        undriven=undriven,
    )
    if fit.curve is None:
        return [fit] * len(scans)
    for name, allowed in parameters.items():
        for edge in [allowed.low] * allowed.open_low + [allowed.high] * allowed.open_high:
            if abs(edge - fit.values[name]) > 2 * fit.errors[name]:
                continue
            reason = f"{name} may lie beyond {edge:g}, where the fit's range ends"
            fit = dataclasses.replace(fit, ok=False, reason=reason, misfit=False)
    best = np.array(list(fit.values.values()))

    def curve(number: int, x: Array) -> Array:
        return detection.observed(model(number, np.asarray(x, float), best))

    return [dataclasses.replace(fit, curve=partial(curve, n)) for n in range(len(scans))]
