"""Resonances: a dip or a peak in the bright probability against frequency.

A scan's *step* is the usual distance between its frequencies. Fits are compared by their
*deviance*, −2 ln L, and a fit's `scatter` is the root of its reduced χ². A fit whose `curve` is
None has found no line.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Counts, Detection, checked_scan
from modcool_artiq.analysis.fits.initial_guesses import best_matches, spacing
from modcool_artiq.analysis.fits.likelihood import (
    Fit,
    FittedValue,
    Parameter,
    Problem,
    fit_binomial,
)
from modcool_artiq.analysis.fits.scatter import HIGHLY_SIGNIFICANT
from modcool_artiq.analysis.fits.spin import line_shapes
from modcool_artiq.analysis.fits.spin.line_checks import checked_line
from modcool_artiq.analysis.fits.spin.line_shapes import Shape
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_resonance"]

MODELS = ("lorentzian", "gaussian")
# The models, and the further shapes that are tried where the points are too few to show one.
_SHAPES: dict[str, Shape] = {
    "lorentzian": line_shapes.lorentzian,
    "gaussian": line_shapes.gaussian,
    "π pulse's": line_shapes.pi_pulse,
    "flat-topped": line_shapes.flat_topped,
}
# A line's width may be from this share of a step to this many times the scan's span.
_NARROWEST = 0.25
_WIDEST = 3
# A line must be this many steps wide for the points to show its width.
_RESOLVED = 1.5
# The deviance by which the model must beat another shape to rule that out. It is about (2.5σ)², a
# little beyond the ends of a 95 % interval.
_DECISIVE = 6.0

# The search for first guesses tries this many widths, and this many centres for each step of the
# scan.
_GUESSED_WIDTHS = 6
_CENTRES_PER_STEP = 3
# It uses at most this many points and centres, to keep it quick.
_MOST_SEARCHED_POINTS = 333
_MOST_CENTRES = 1000
# A narrow line is sought where this many neighbouring points depart most from the rest.
_NARROW_LINE_POINTS = 3

# The least and the greatest area of a square pulse, in Rabi cycles, and its first guesses.
_FEWEST_CYCLES = 0.02
_MOST_CYCLES = 4
_GUESSED_CYCLES = np.arange(0.25, 3, 0.25)
# Up to this many cycles, the pulse's line is taken to have one peak. Beyond, it may be split in
# two.
_ONE_LOBE = 0.7
# The line's width is worked out at this many Rabi frequencies, across the Rabi frequency's
# interval.
_SAMPLED_RABI_FREQUENCIES = 9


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
    fitted too. Intervals are found for the values named in `profiled`, or for all if that is None.

    A line whose centre may lie outside the scan is not ok. Nor is a dip with the shape of a spell
    in which the ion was dark, and gave the probability `dark_level`. A note names further lines.
    """
    if model not in MODELS:
        raise unknown("line shape", model, MODELS)
    counts = checked_scan(frequency, bright, shots, detection).sorted()
    fitter = _LineFitter(counts, detection, profiled)
    if pulse_time is None:
        fitted_shape, fit = _fit_model_or_other_shape(fitter, model)
        fit = _allowing_for_unresolved_width(fitter, fit, tried={fitted_shape, model})
        has_expected_shape = fitted_shape == model
    else:
        fit = _fit_square_pulse(fitter, check_number("pulse_time (s)", pulse_time, 1e-12, 1e3))
        has_expected_shape = True
    if fit.curve is None:
        return fit
    # This notes any further lines, and refuses a dip that may be only a time when the ion was dark.
    fit = checked_line(fit, counts, detection, dark_level, has_expected_shape)
    if fitter.is_at_edge(fit):
        reason = "the line is at the scan's edge, or beyond"
        if fit.misfit:
            reason = f"{fit.reason}; {reason}"
        return fit.refused(Problem.OUT_OF_RANGE, reason)
    return fit


@dataclass(frozen=True)
class _LineFitter:
    """Fits lines of any shape to `counts` at rising frequencies, which are in Hz."""

    counts: Counts
    detection: Detection
    profiled: Collection[str] | None

    @property
    def origin(self) -> float:
        """The scan's first frequency."""
        return float(self.counts.x[0]) if self.counts.x.size else 0.0

    @property
    def step(self) -> float:
        """The usual distance between the scan's frequencies."""
        return spacing(self.counts.x)

    @property
    def span(self) -> float:
        """The distance from the first frequency to the last."""
        return _span(self.counts.x)

    def step_near(self, frequency: float) -> float:
        """Return the step around one frequency, where a scan may be finer than elsewhere."""
        distinct = np.unique(self.counts.x)
        above = int(np.searchsorted(distinct, frequency))
        return spacing(distinct[max(above - 2, 0) : above + 2])

    def is_at_edge(self, fit: Fit) -> bool:
        """Whether a line's centre may lie at the first or the last point, or beyond."""
        low, high = fit.intervals["centre"]
        x = self.counts.x
        return bool(low < x[0] + self.step / 2 or high > x[-1] - self.step / 2)

    def fit_width(self, shape: Shape) -> Fit:
        """Fit a line whose size is its "width"."""
        # An open end of a range is only where the search stops, and the truth may lie beyond it. A
        # fit whose 95 % interval reaches an open end is marked as not `ok`.
        allowed = Parameter(_NARROWEST * self.step, _WIDEST * self.span, open_high=True)
        return self.fit(shape, "width", allowed)

    def fit(
        self, shape: Shape, size_name: str, allowed: Parameter, sizes: Array | None = None
    ) -> Fit:
        """Fit baseline + contrast × `shape`(frequency − centre, size).

        The size is a width or a Rabi frequency. It is reported as `size_name`, and lies in the
        `allowed` range. `sizes` are its first guesses, by default widths that suit the scan.
        """
        # The fit is in the distance from the scan's start, to keep the digits of an optical line.
        origin = self.origin

        def probability(frequency: Array, values: Array) -> Array:
            centre, size, contrast, baseline = values
            return baseline + contrast * shape(frequency - origin - centre, size)

        fit = fit_binomial(
            probability,
            *self.counts,
            parameters={
                "centre": Parameter(0, self.span),
                size_name: allowed,
                "contrast": Parameter(-1, 1),
                "baseline": Parameter(0, 1),
            },
            starts=_guesses(shape, sizes, self.counts._replace(x=self.counts.x - origin)),
            detection=self.detection,
            profiled=self.profiled,
        )
        distance, error, (low, high) = fit.estimate("centre")
        centre = FittedValue(origin + distance, error, (origin + low, origin + high))
        return fit.with_estimates({"centre": centre})


class _LineGuess(NamedTuple):
    """First guesses of a line's parameters, in the order in which they are fitted."""

    centre: float
    size: float
    contrast: float
    baseline: float


def _span(x: Array) -> float:
    """Return the distance from the lowest x to the highest, but at least one step."""
    if x.size == 0:
        return spacing(x)
    return max(float(np.ptp(x)), spacing(x))


def _guesses(shape: Shape, sizes: Array | None, counts: Counts) -> list[_LineGuess]:
    """Return first guesses of a line in a scan of any length."""
    guesses = _search(shape, sizes, counts.merged(_MOST_SEARCHED_POINTS))
    x, bright, shots = counts
    if x.size <= _MOST_SEARCHED_POINTS:
        return guesses
    # A line may be narrower than a group of merged points. So the unmerged points are searched
    # around the first guess, and around the place that departs most from the median.
    departures = np.abs(bright - shots * np.median(counts.fraction)) / np.sqrt(shots)
    strongest = np.convolve(departures, np.ones(_NARROW_LINE_POINTS), "same").argmax()
    for place in (guesses[0].centre, x[strongest]):
        nearest = np.argsort(np.abs(x - place))[:_MOST_SEARCHED_POINTS]
        guesses += _search(shape, sizes, counts.part(nearest))
    return guesses


def _search(shape: Shape, sizes: Array | None, counts: Counts) -> list[_LineGuess]:
    """Return the likeliest lines of each size, from a grid of centres."""
    x = counts.x
    step = spacing(x)
    span = _span(x)
    first = float(x.min()) if x.size else 0.0
    number = min(round(_CENTRES_PER_STEP * span / step) + 1, _MOST_CENTRES)
    centres = first + np.linspace(0, span, number)
    if sizes is None:
        sizes = np.geomspace(step, span, _GUESSED_WIDTHS)
    guesses = []
    for size in sizes:
        # Each row of the shapes is the line at one centre, and gets its best height and offset.
        for match in best_matches(shape(x - centres[:, None], size), counts):
            guesses.append(_LineGuess(centres[match.row], size, match.height, match.offset))
    return guesses


def _fit_model_or_other_shape(fitter: _LineFitter, model: str) -> tuple[str, Fit]:
    """Fit the `model`, or the best other shape if it finds no line. Return the shape's name too.

    In a short scan, what the wrong shape misses passes for scatter, and hides the line.
    """
    fit = fitter.fit_width(_SHAPES[model])
    finds_no_line = fit.curve is None or (
        fit.goodness < HIGHLY_SIGNIFICANT and fitter.is_at_edge(fit)
    )
    if not finds_no_line:
        return model, fit
    others = {name: fitter.fit_width(shape) for name, shape in _SHAPES.items() if name != model}
    usable = [name for name, other in others.items() if other.ok and not fitter.is_at_edge(other)]
    if not usable:
        return model, fit
    best = min(usable, key=lambda name: others[name].deviance)
    return best, others[best].noting(f"no {model} line fits the points, so a {best} one is fitted")


def _allowing_for_unresolved_width(fitter: _LineFitter, fit: Fit, tried: Collection[str]) -> Fit:
    """Where few points lie on the line, widen its intervals to hold the shapes not yet `tried`."""
    if fit.curve is None:
        return fit
    if fit.values["width"] > _RESOLVED * fitter.step_near(fit.values["centre"]):
        return fit
    nearly_as_good = fit.deviance + _DECISIVE * max(fit.scatter, 1) ** 2
    for name, shape in _SHAPES.items():
        if name in tried:
            continue
        rival = fitter.fit_width(shape)
        if rival.deviance < nearly_as_good:
            fit = _allowing_for(fit, rival)
    return fit.noting(
        "the steps do not resolve the width, so the values depend on the line's shape, and the "
        "intervals allow for several; scan more finely, or give the pulse time"
    )


def _allowing_for(fit: Fit, rival: Fit) -> Fit:
    """Return `fit` with errors and intervals that also hold what a `rival` fit allows."""
    widened = {}
    for name, value in fit.values.items():
        shift = abs(rival.values[name] - value)
        error = max(fit.errors[name], shift / 2 + rival.errors[name])
        ends = (*fit.intervals[name], *rival.intervals[name])
        widened[name] = FittedValue(value, error, (min(ends), max(ends)))
    return fit.with_estimates(widened)


def _fit_square_pulse(fitter: _LineFitter, time: float) -> Fit:
    """Fit the Rabi frequency of a pulse of length `time` in s, and derive the line's width."""

    def shape(detuning: Array, rabi: float) -> Array:
        return line_shapes.square_pulse(detuning, rabi, time)

    guesses = _GUESSED_CYCLES / time
    weakest = _FEWEST_CYCLES / time
    one_lobe = _ONE_LOBE / time
    fit = fitter.fit(shape, "rabi_frequency", Parameter(weakest, _MOST_CYCLES / time), guesses)
    if fit.values["rabi_frequency"] > one_lobe and _has_lobe_outside_scan(fitter, fit, time):
        # One lobe of a split line, without its twin, is no evidence of a splitting.
        allowed = Parameter(weakest, one_lobe, open_high=True)
        fit = fitter.fit(shape, "rabi_frequency", allowed, guesses[guesses <= one_lobe])
    width = _square_pulse_width(fit.estimate("rabi_frequency"), time)
    return fit.with_estimates({"width": width})


def _has_lobe_outside_scan(fitter: _LineFitter, fit: Fit, time: float) -> bool:
    """Whether one of the two peaks of a square pulse's split line lies outside the scan."""
    detuning, line = line_shapes.square_pulse_line(fit.values["rabi_frequency"], time)
    off_middle = abs(fit.values["centre"] - fitter.origin - fitter.span / 2)
    return bool(off_middle + detuning[line.argmax()] > fitter.span / 2)


def _square_pulse_width(rabi: FittedValue, time: float) -> FittedValue:
    """Return the width of a square pulse's line. It need not rise with the Rabi frequency.

    The interval in Hz is therefore the range of the widths across the interval of `rabi`.
    """
    possible = [rabi.value, *np.linspace(*rabi.interval, _SAMPLED_RABI_FREQUENCIES)]
    widths = np.array([line_shapes.square_pulse_width(frequency, time) for frequency in possible])
    low = float(widths.min())
    high = float(widths.max())
    # A 95 % interval is about four errors wide.
    return FittedValue(float(widths[0]), (high - low) / 4, (low, high))
