"""Resonances: a dip or a peak in the bright probability against frequency."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass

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
from modcool_artiq.analysis.fits.spin import line_shapes
from modcool_artiq.analysis.fits.spin.line_checks import checked_line
from modcool_artiq.analysis.fits.spin.line_shapes import Shape
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_resonance"]

MODELS = ("lorentzian", "gaussian")
# Beside the models, the shapes that are tried where the points are too few to show one.
_SHAPES: dict[str, Shape] = {
    "lorentzian": line_shapes.lorentzian,
    "gaussian": line_shapes.gaussian,
    "π pulse's": line_shapes.pi_pulse,
    "flat-topped": line_shapes.flat_topped,
}
_MOST_CENTRES, _MOST_SEARCHED = 1000, 333
_ONE_LOBE = 0.7  # the cycles of a pulse up to which its line is highest at the centre
_RESOLVED = 1.5  # the steps that a line must be wide for the points to show its width
# The deviance by which the model must beat another shape to rule that out. It is 2.5 errors, a
# little beyond the ends of a 95 % interval.
_DECISIVE = 6.0


def fit_resonance(
    frequency: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    detection: Detection = Detection(),  # noqa: B008
    model: str = "lorentzian",
    pulse_time: float | None = None,
    profiled: Collection[str] | None = None,
    dark_level: float = 0.0,
) -> Fit:
    """Fit a line's "centre" and full "width" at half height, in Hz, to the `bright` counts.

    The line stands on a "baseline", and its "contrast" is negative for a dip. Given a `pulse_time`
    in seconds, the line is that of a square pulse in place of `model`, and its "rabi_frequency" is
    fitted too. `profiled` is as in `fit_binomial`.

    A line whose centre may lie outside the scan is not ok. Nor is a dip with the shape of a spell
    in which the ion was dark, and gave the probability `dark_level`. A note names further lines.
    """
    if model not in MODELS:
        raise unknown("line shape", model, MODELS)
    x, k, n = checked_scan(frequency, bright, shots, detection)
    order = np.argsort(x, kind="stable")
    scan = _Scan(x[order], k[order], n[order], detection, profiled)
    shape = model
    if pulse_time is None:
        shape, fit = _fit_model_or_other_shape(scan, model)
        fit = _allowing_for_unresolved_width(scan, fit, shape, model)
    else:
        fit = _fit_square_pulse(scan, check_number("pulse_time (s)", pulse_time, 1e-12, 1e3))
    if fit.curve is None:
        return fit
    points = scan.x, scan.bright, scan.shots
    fit = checked_line(fit, *points, detection, dark_level, has_expected_shape=shape == model)
    if scan.is_at_edge(fit):
        edge = "the line is at the scan's edge, or beyond"
        reason = f"{fit.reason}; {edge}" if fit.misfit else edge
        fit = dataclasses.replace(fit, ok=False, reason=reason, misfit=False)
    return fit


@dataclass(frozen=True)
class _Scan:
    """Points of rising `x`, to which lines of any shape are fitted."""

    x: Array
    bright: Array
    shots: Array
    detection: Detection
    profiled: Collection[str] | None

    @property
    def origin(self) -> float:
        return float(self.x[0]) if self.x.size else 0.0

    @property
    def step(self) -> float:
        return spacing(self.x)

    @property
    def span(self) -> float:
        return max(float(self.x.max(initial=self.origin)) - self.origin, self.step)

    def step_near(self, frequency: float) -> float:
        """Return the step around one frequency, where a scan may be finer than elsewhere."""
        distinct = np.unique(self.x)
        above = int(np.searchsorted(distinct, frequency))
        return spacing(distinct[max(above - 2, 0) : above + 2])

    def is_at_edge(self, fit: Fit) -> bool:
        """Whether a line's centre may lie at the first or the last point, or beyond."""
        low, high = fit.intervals["centre"]
        return bool(low < self.x[0] + self.step / 2 or high > self.x[-1] - self.step / 2)

    def fit_width(self, shape: Shape) -> Fit:
        """Fit a line whose size is its width."""
        return self.fit(shape, "width", Parameter(self.step / 4, 3 * self.span, open_high=True))

    def fit(self, shape: Shape, size: str, allowed: Parameter, sizes: Array | None = None) -> Fit:
        """Fit a line whose second argument is called `size`, starting from each of `sizes`."""
        # The fit is in the distance from the scan's start, to keep the digits of an optical line.
        origin = self.origin
        x, k, n = self.x - origin, self.bright, self.shots
        starts = _starts(shape, sizes, *merged(x, k, n, _MOST_SEARCHED))
        if x.size > _MOST_SEARCHED:
            # A line may be narrower than the points that were merged, so look closer too.
            departure = np.abs(k - n * np.median(k / n)) / np.sqrt(n)
            strongest = np.convolve(departure, np.ones(3), "same").argmax()
            for centre in (starts[0][0], x[strongest]):
                near = np.argsort(np.abs(x - centre))[:_MOST_SEARCHED]
                starts += _starts(shape, sizes, x[near], k[near], n[near])

        def probability(at: Array, values: Array) -> Array:
            centre, value, contrast, baseline = values
            return baseline + contrast * shape(at - origin - centre, value)

        fit = fit_binomial(
            probability,
            *(self.x, k, n),
            parameters={
                "centre": Parameter(0, self.span),
                size: allowed,
                "contrast": Parameter(-1, 1),
                "baseline": Parameter(0, 1),
            },
            starts=starts,
            detection=self.detection,
            profiled=self.profiled,
        )
        low, high = fit.intervals["centre"]
        return dataclasses.replace(
            fit,
            values=fit.values | {"centre": origin + fit.values["centre"]},
            intervals=fit.intervals | {"centre": (origin + low, origin + high)},
        )


def _starts(
    shape: Shape,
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


def _fit_model_or_other_shape(scan: _Scan, model: str) -> tuple[str, Fit]:
    """Fit the `model`, or the best other shape if it finds no line. Return the shape's name too.

    In a short scan, what the wrong shape misses passes for scatter, and hides the line.
    """
    fit = scan.fit_width(_SHAPES[model])
    finds_no_line = fit.curve is None or (fit.goodness < PLAIN and scan.is_at_edge(fit))
    if not finds_no_line:
        return model, fit
    others = {name: scan.fit_width(shape) for name, shape in _SHAPES.items() if name != model}
    found = [name for name, other in others.items() if other.ok and not scan.is_at_edge(other)]
    if not found:
        return model, fit
    best = min(found, key=lambda name: others[name].deviance)
    return best, others[best].noting(f"no {model} line fits the points, so a {best} one is fitted")


def _allowing_for_unresolved_width(scan: _Scan, fit: Fit, *tried: str) -> Fit:
    """Where few points lie on the line, widen its intervals to hold the shapes not yet `tried`."""
    if fit.curve is None or fit.values["width"] > _RESOLVED * scan.step_near(fit.values["centre"]):
        return fit
    allowed = fit.deviance + _DECISIVE * max(fit.scatter, 1) ** 2
    for name, shape in _SHAPES.items():
        if name not in tried and (rival := scan.fit_width(shape)).deviance < allowed:
            fit = _allowing_for(fit, rival)
    return fit.noting(
        "the steps do not resolve the width, so the values depend on the line's shape, and the "
        "intervals allow for several; scan more finely, or give the pulse time"
    )


def _allowing_for(fit: Fit, rival: Fit) -> Fit:
    """Return `fit` with errors and intervals that also hold what a `rival` fit allows."""
    errors, intervals = {}, {}
    for name, value in fit.values.items():
        shift = abs(rival.values[name] - value)
        errors[name] = max(fit.errors[name], shift / 2 + rival.errors[name])
        ends = *fit.intervals[name], *rival.intervals[name]
        intervals[name] = min(ends), max(ends)
    return dataclasses.replace(fit, errors=errors, intervals=intervals)


def _fit_square_pulse(scan: _Scan, time: float) -> Fit:
    """Fit the Rabi frequency of a pulse of known length, and derive the line's width."""

    def shape(detuning: Array, rabi: float) -> Array:
        return line_shapes.square_pulse(detuning, rabi, time)

    size, rabis = "rabi_frequency", np.arange(0.25, 3, 0.25) / time
    weakest, one_lobe = 0.02 / time, _ONE_LOBE / time
    fit = scan.fit(shape, size, Parameter(weakest, 4 / time), rabis)
    if fit.values[size] > one_lobe:
        detuning, line = line_shapes.square_pulse_line(fit.values[size], time)
        off_middle = abs(fit.values["centre"] - scan.origin - scan.span / 2)
        if off_middle + detuning[line.argmax()] > scan.span / 2:
            # One lobe of a split line, without its twin, is no evidence of a splitting.
            allowed = Parameter(weakest, one_lobe, open_high=True)
            fit = scan.fit(shape, size, allowed, rabis[rabis <= one_lobe])
    possible = [fit.values[size], *np.linspace(*fit.intervals[size], 9)]
    widths = np.array([line_shapes.square_pulse_width(rabi, time) for rabi in possible])
    low, high = float(widths.min()), float(widths.max())
    return dataclasses.replace(
        fit,
        values=fit.values | {"width": float(widths[0])},
        errors=fit.errors | {"width": (high - low) / 4},
        intervals=fit.intervals | {"width": (low, high)},
    )
