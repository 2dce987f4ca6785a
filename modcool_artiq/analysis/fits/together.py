"""One model fitted to several scans, and to what is already known of its parameters."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Detection
from modcool_artiq.analysis.fits.likelihood import (
    FALSE_ALARM,
    Fit,
    Parameter,
    Problem,
    fit_binomial,
)
from modcool_artiq.analysis.scan import Points, ScanData

Scans = Sequence[ScanData | Points]
# What is known of a parameter before the fit: its mean and its standard deviation.
Prior = tuple[float, float]

# A prior enters as one more point, with enough shots for its noise to be normal.
_PRIOR_SHOTS = 10_000
# A value within this many standard errors of an edge may lie beyond it.
EDGE_SIGMAS = 2


def fit_together(
    model: Callable[[int, Array, Array], Array],
    scans: Scans,
    parameters: Mapping[str, Parameter],
    starts: ArrayLike,
    detection: Detection,
    priors: Mapping[str, Prior],
    undriven: float | None = None,
) -> list[Fit]:
    """Fit `model(number of the scan, x, values)` to all `scans` at once.

    The result has one fit for each scan. They differ only in their curves, and have standard
    errors but no 95 % intervals. `priors` give the mean and the standard deviation of some
    parameters. The other arguments are those of `fit_binomial`: the model gives P(bright), each row
    of `starts` is a first guess in the order of `parameters`, and `undriven` is P(bright) if the
    pulses do nothing.
    """
    bright = np.concatenate([scan.bright for scan in scans])
    shots = np.concatenate([scan.shots for scan in scans])
    # The priors' own points could pass for a signal, so the data are first judged without them.
    if not _vary_beyond_noise(bright, shots, undriven):
        reason = "no signal: the points differ by noise alone"
        return [Fit.failed(reason, parameters, Problem.NO_SIGNAL)] * len(scans)

    # A prior's point is "measured" at a probability of ½. The model misses it by one standard
    # deviation of its shot noise for each standard deviation that the value lies from the mean.
    # That adds ((value − mean)/deviation)² to −2 ln L, as a normal prior does.
    with_prior = [list(parameters).index(name) for name in priors]
    means, deviations = np.reshape(list(priors.values()), (-1, 2)).T
    # `observed` turns a true probability into that of reading bright, and `contrast` is the slope
    # of that.
    reading = float(detection.observed(0.5))
    shot_noise = math.sqrt(reading * (1 - reading) / _PRIOR_SHOTS) / detection.contrast

    def probability(point_numbers: Array, values: Array) -> Array:
        of_scans = [model(number, scan.x, values) for number, scan in enumerate(scans)]
        of_priors = 0.5 + shot_noise * (values[with_prior] - means) / deviations
        return np.concatenate([*of_scans, of_priors])[point_numbers.astype(int)]

    # The x of this fit is only an index into the points of all scans, followed by those of the
    # priors.
    fit = fit_binomial(
        probability,
        np.arange(len(shots) + len(priors)),
        np.append(bright, [reading * _PRIOR_SHOTS] * len(priors)),
        np.append(shots, [_PRIOR_SHOTS] * len(priors)),
        parameters=parameters,
        starts=starts,
        detection=detection,
        profiled=[],
        undriven=undriven,
    )
    if fit.curve is None:
        return [fit] * len(scans)
    fit = _refused_if_near_an_open_end(fit, parameters)
    best = np.array(list(fit.values.values()))

    def curve(number: int, x: Array) -> Array:
        return detection.observed(model(number, np.asarray(x, float), best))

    return [dataclasses.replace(fit, curve=partial(curve, number)) for number in range(len(scans))]


def _vary_beyond_noise(bright: Array, shots: Array, undriven: float | None) -> bool:
    """Whether the points fail Pearson's χ² test of a constant: `undriven`, or else their mean."""
    from scipy.special import chdtrc

    # One more shot of each kind keeps the mean away from 0 and 1, where the noise would vanish.
    mean = undriven or (bright.sum() + 1) / (shots.sum() + 2)
    chi_square = np.sum((bright - mean * shots) ** 2 / np.maximum(shots, 1)) / (mean * (1 - mean))
    return bool(chi_square > 0 and not chdtrc(len(shots) - 1, chi_square) > FALSE_ALARM)


def _refused_if_near_an_open_end(fit: Fit, parameters: Mapping[str, Parameter]) -> Fit:
    """Return `fit`, which is not ok if a value may lie beyond an open end of its range.

    An end is open if only the search stops there, so that the true value could lie beyond it.
    """
    for name, allowed in parameters.items():
        for end, is_open in ((allowed.low, allowed.open_low), (allowed.high, allowed.open_high)):
            is_clear = abs(end - fit.values[name]) > EDGE_SIGMAS * fit.errors[name]
            if is_open and not is_clear:
                reason = f"{name} may lie beyond {end:g}, where the fit's range ends"
                fit = fit.refused(Problem.OUT_OF_RANGE, reason)
    return fit
