"""Resonances: a dip or a peak in the bright probability against frequency."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.initial_guesses import linear_starts, merged, spacing
from modcool_artiq.analysis.fits.likelihood import (
    Detection,
    Fit,
    Parameter,
    checked_scan,
    fit_binomial,
)
from modcool_artiq.analysis.fits.scatter import PLAIN
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_resonance"]

_SHAPES: dict[str, Callable[[Array, float], Array]] = {
    "lorentzian": lambda detuning, width: 1 / (1 + (2 * detuning / width) ** 2),
    "gaussian": lambda detuning, width: 0.5 ** ((2 * detuning / width) ** 2),
}
MODELS = tuple(_SHAPES)
_MOST_CENTRES, _MOST_SEARCHED = 1000, 333
_FOOT = 0.1  # the share of its height at which a point still sees a line
_ONE_LOBE = 0.7  # the cycles of a pulse up to which its line is highest at the centre


def _pulsed(detuning: Array, rabi: float, time: float) -> Array:
    return (math.pi * rabi * time * np.sinc(np.hypot(rabi, detuning) * time)) ** 2


def _pulsed_line(rabi: float, time: float) -> tuple[Array, Array]:
    detuning = np.linspace(0, 2 * rabi + 2 / time, 4000)
    return detuning, _pulsed(detuning, rabi, time)


def _pulsed_width(rabi: float, time: float) -> float:
    """Return the distance between the outermost points at half the line's greatest height."""
    if math.isnan(rabi):
        return math.nan
    detuning, line = _pulsed_line(rabi, time)
    return 2 * float(detuning[line >= line.max() / 2][-1])


def _starts(
    shape: Callable[[Array, float], Array],
    sizes: Array | None,
    x: Array,
    bright: Array,
    shots: Array,
) -> list[tuple[float, float, float, float]]:
    """Return (centre, size, contrast, baseline) of the likeliest lines of each size."""
    step, low = spacing(x), float(x.min()) if x.size else 0.0
    span = max(float(x.max(initial=low)) - low, step)
    centres = low + np.linspace(0, span, min(round(3 * span / step) + 1, _MOST_CENTRES))
    return [
        (centres[row], value, contrast, baseline)
        for value in (np.geomspace(step, span, 6) if sizes is None else sizes)
        for row, baseline, contrast in linear_starts(
            shape(x - centres[:, None], value), bright, shots
        )
    ]


def _judged_by_support(fit: Fit, x: Array, detection: Detection) -> Fit:
    """Doubt a line that only one point sees, since an ion that is dark for a moment gives one."""
    if not (fit.ok and fit.curve):
        return fit
    heights = np.abs(fit.curve(np.unique(x)) - detection.observed(fit.values["baseline"]))
    if (heights > _FOOT * heights.max()).sum() > 1:
        return fit
    doubt = "the line rests on one point, which may be a moment when the ion was dark"
    if not fit.goodness < PLAIN:
        return dataclasses.replace(fit, notes=(*fit.notes, f"{doubt}; scan it more finely"))
    reason = f"{doubt}, and the other points are not flat"
    return dataclasses.replace(fit, ok=False, reason=reason, misfit=True)


def fit_resonance(
    frequency: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    detection: Detection = Detection(),  # noqa: B008
    model: str = "lorentzian",
    pulse_time: float | None = None,
    profiled: Collection[str] | None = None,
) -> Fit:
    """Fit a line's "centre" and full "width" at half height, in Hz, to the `bright` counts.

    The line stands on a "baseline", and its "contrast" is negative for a dip. Given a `pulse_time`
    in seconds, the line is that of a square pulse in place of `model`, and its "rabi_frequency" is
    fitted too. A line whose centre may lie outside the scan is not ok. `profiled` is as in
    `fit_binomial`.
    """
    if model not in MODELS:
        raise unknown("line shape", model, MODELS)
    x, k, n = checked_scan(frequency, bright, shots, detection)
    step = spacing(x)
    # The fit is in the distance from the scan's start, which keeps the digits of an optical line.
    origin = float(x.min()) if x.size else 0.0
    span = max(float(x.max(initial=origin)) - origin, step)
    if pulse_time is None:
        shape, size = _SHAPES[model], "width"
        sizes, allowed = None, Parameter(step / 4, 3 * span, open_high=True)
    else:
        time = check_number("pulse_time (s)", pulse_time, 1e-12, 1e3)
        shape, size = (lambda detuning, rabi: _pulsed(detuning, rabi, time)), "rabi_frequency"
        sizes, allowed = np.arange(0.25, 3, 0.25) / time, Parameter(0.02 / time, 4 / time)
    starts = _starts(shape, sizes, *merged(x - origin, k, n, _MOST_SEARCHED))
    if x.size > _MOST_SEARCHED:
        # A line may be narrower than the points that were merged, so look closer too.
        departure = np.abs(k - n * np.median(k / n)) / np.sqrt(n)
        order = np.argsort(x)
        strongest = order[np.convolve(departure[order], np.ones(3), "same").argmax()]
        for centre in (starts[0][0], x[strongest] - origin):
            near = np.argsort(np.abs(x - origin - centre))[:_MOST_SEARCHED]
            starts += _starts(shape, sizes, x[near] - origin, k[near], n[near])
    parameters = {
        "centre": Parameter(0, span),
        size: allowed,
        "contrast": Parameter(-1, 1),
        "baseline": Parameter(0, 1),
    }

    def probability(at: Array, values: Array) -> Array:
        centre, value, contrast, baseline = values
        return baseline + contrast * shape(at - origin - centre, value)

    options: dict[str, Any] = {"detection": detection, "profiled": profiled}
    fit = fit_binomial(probability, x, k, n, parameters=parameters, starts=starts, **options)
    if pulse_time is not None and fit.curve and fit.values[size] > _ONE_LOBE / time:
        detuning, line = _pulsed_line(fit.values[size], time)
        if abs(fit.values["centre"] - span / 2) + detuning[line.argmax()] > span / 2:
            # One lobe of a split line, without its twin, is no evidence of a splitting.
            parameters[size] = Parameter(allowed.low, _ONE_LOBE / time, open_high=True)
            starts = [start for start in starts if start[1] <= _ONE_LOBE / time]
            fit = fit_binomial(
                probability, x, k, n, parameters=parameters, starts=starts, **options
            )
    fit = _judged_by_support(fit, x, detection)
    values, errors, intervals = dict(fit.values), dict(fit.errors), dict(fit.intervals)
    low, high = intervals["centre"]
    values["centre"] += origin
    intervals["centre"] = origin + low, origin + high
    if pulse_time is not None:
        values["width"] = _pulsed_width(values[size], time)
        rabis = [values[size], *np.linspace(*intervals[size], 9)]
        widths = np.array([_pulsed_width(rabi, time) for rabi in rabis])
        intervals["width"] = float(widths.min()), float(widths.max())
        errors["width"] = (intervals["width"][1] - intervals["width"][0]) / 4
    if low < step / 2 or high > span - step / 2:
        edge = "the line is at the scan's edge, or beyond"
        reason = f"{fit.reason}; {edge}" if fit.misfit else edge
        fit = dataclasses.replace(fit, ok=False, reason=reason, misfit=False)
    return dataclasses.replace(fit, values=values, errors=errors, intervals=intervals)
