"""Maximum-likelihood fits of a bright probability to binomial counts, and what a fit returns.

The *deviance* is −2 log(likelihood), counted from that of a perfect fit. It plays the part of χ².
The *profile* of a parameter is the least deviance at each of its values, with the others refitted.
A value's 95 % interval ends where its profile has risen by about 1.96² above the minimum. That
amount is called the *rise*. It is larger where the points scatter by more than shot noise.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Detection, binomial_interval, checked_scan
from modcool_artiq.analysis.fits.deviance import Deviance, Minimum
from modcool_artiq.analysis.fits.scatter import HIGHLY_SIGNIFICANT, Residuals, ScatterNote, Widening
from modcool_artiq.errors import InputError

__all__ = [
    "FALSE_ALARM",
    "Detection",
    "Fit",
    "FittedValue",
    "Parameter",
    "Problem",
    "binomial_interval",
    "fit_binomial",
]

# How often noise may pass for a signal.
FALSE_ALARM = 1e-3
# This many of the likeliest starting values are refined. More find rival minima, but take longer.
_REFINED_STARTS = 4
# These results lie between 0 and 1 whatever is measured. Other results are judged by the open ends
# of their `Parameter`.
FRACTION_NAMES = ("p0", "tail", "ratio", "bright_fraction")
# An interval that is wider than this says nothing about a fraction.
_WIDEST_INTERVAL = 0.75
# The search for an interval's end begins with a stride of at most the range divided by this number.
_FEWEST_STRIDES = 10
# A flat curve is given this height, since misses are stated as shares of the height.
_LEAST_HEIGHT = 1e-9


class Problem(Enum):
    """Why a fit is not ok, for a program to act on. `Fit.reason` says it in words."""

    TOO_FEW_POINTS = auto()
    NO_SIGNAL = auto()  # The points differ by no more than their noise.
    MISFIT = auto()  # The model plainly does not describe the points, and nothing else is wrong.
    OUT_OF_RANGE = auto()  # A value may lie beyond the scan, or beyond the range that is searched.
    UNDETERMINED = auto()  # Very different values fit the points about equally well.
    TOO_HOT = auto()  # The ion is too hot for this way of measuring it.
    SIDEBANDS_SWAPPED = auto()  # The red sideband is stronger than the blue.
    OTHER = auto()


class FittedValue(NamedTuple):
    """One fitted `value`, with its standard `error` and 95 % `interval`. NaN means not known."""

    value: float = math.nan
    error: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)

    def square_root(self) -> "FittedValue":
        """Return the estimate of this value's root. Its error stays finite at a value of 0.

        The error is √(value + error) − √value, in place of the derivative's error/(2√value).
        """
        low, high = self.interval
        root = math.sqrt(self.value)
        error = math.sqrt(self.value + self.error) - root
        return FittedValue(root, error, (math.sqrt(low), math.sqrt(high)))


@dataclass(frozen=True)
class Fit:
    """The outcome of a fit.

    Unless it is `ok`, the `problem` and the `reason` say why, and the values may be NaN. No fit is
    ok if the interval of a population, or of a like fraction, spans most of 0 to 1.

    `values`, their standard `errors` and their 95 % `intervals` are given by name. `curve` is the
    fitted probability of reading bright, or None if no curve was found.

    `goodness` is the p-value of the residuals, and `scatter` is their size over that of shot noise,
    which is the root of the reduced χ². Errors and intervals include any excess scatter. `notes`
    tell of that, and of whatever else a user should know. The `deviance` serves to compare two fits
    of the same counts.
    """

    ok: bool
    reason: str = ""
    values: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    goodness: float = math.nan
    curve: Callable[[Array], Array] | None = field(default=None, compare=False, repr=False)
    scatter: float = math.nan
    notes: tuple[str, ...] = ()
    deviance: float = field(default=math.nan, compare=False, repr=False)
    problem: Problem | None = None

    def __post_init__(self) -> None:
        # The class is frozen, so these changes go through `vars`.
        if not self.ok:
            vars(self).update(problem=self.problem or Problem.OTHER)
            return
        vars(self).update(problem=None)
        for name in FRACTION_NAMES:
            low, high = self.intervals.get(name, (math.nan, math.nan))
            if high - low > _WIDEST_INTERVAL:
                reason = (
                    f"the data leave {name} open: it may be anything from {low:z.2f} to {high:.2f}"
                )
                vars(self).update(ok=False, problem=Problem.UNDETERMINED, reason=reason)
                return

    @classmethod
    def failed(cls, reason: str, names: Collection[str], problem: Problem = Problem.OTHER) -> "Fit":
        """Return a fit that is not ok, with NaN for each of `names`."""
        return cls(False, reason, problem=problem).with_estimates(
            dict.fromkeys(names, FittedValue())
        )

    @property
    def misfit(self) -> bool:
        """Whether the only problem is the model's shape. The values may still point the way."""
        return self.problem is Problem.MISFIT

    def estimate(self, name: str) -> FittedValue:
        """Return the value with this name, with its error and its interval."""
        return FittedValue(self.values[name], self.errors[name], self.intervals[name])

    def with_estimates(self, estimates: Mapping[str, FittedValue]) -> "Fit":
        """Return this fit with further values, or with new ones in place of its own."""
        return replace(
            self,
            values=self.values | {name: new.value for name, new in estimates.items()},
            errors=self.errors | {name: new.error for name, new in estimates.items()},
            intervals=self.intervals | {name: new.interval for name, new in estimates.items()},
        )

    def refused(self, problem: Problem, reason: str) -> "Fit":
        """Return this fit as one that is not ok. It keeps its values."""
        return replace(self, ok=False, problem=problem, reason=reason)

    def noting(self, *notes: str) -> "Fit":
        """Return this fit with further notes."""
        return replace(self, notes=(*self.notes, *notes))

    def with_unknown_noise(self) -> "Fit":
        """Return this fit without its goodness, scatter and notes on scatter.

        They compare the residuals with the points' stated noise, so they mean nothing without one.
        """
        notes = tuple(note for note in self.notes if not isinstance(note, ScatterNote))
        return replace(self, goodness=math.nan, scatter=math.nan, notes=notes)

    def summary(self) -> dict[str, float | bool | str | None]:
        """Return a flat dict for JSON, with None for each number that is not finite."""
        numbers = {}
        for name, value in self.values.items():
            numbers[name] = value
            numbers[f"{name}_err"] = self.errors[name]
            numbers[f"{name}_low"], numbers[f"{name}_high"] = self.intervals[name]
        numbers |= {"goodness": self.goodness, "scatter": self.scatter}
        finite = {key: float(x) if np.isfinite(x) else None for key, x in numbers.items()}
        return {**finite, "ok": self.ok, "reason": self.reason, "note": "; ".join(self.notes)}


@dataclass(frozen=True)
class Parameter:
    """The range of a fitted parameter.

    An end is closed where the truth may lie on it, as n̄ = 0 may. It is open where only the search
    stops there, as at the edge of a scan. A fit whose interval reaches an open end is not ok.
    """

    low: float
    high: float
    open_low: bool = False
    open_high: bool = False

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"a range must be finite and rising, not {self.low} to {self.high}")


def fit_binomial(
    model: Callable[[Array, Array], Array],
    x: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    parameters: Mapping[str, Parameter],
    starts: ArrayLike,
    detection: Detection = Detection(),  # noqa: B008
    profiled: Collection[str] | None = None,
    undriven: float | None = None,
) -> Fit:
    """Fit `model(x, values)`, the probability of being bright, to `bright` counts out of `shots`.

    `x` and `bright` have shape (points,). `shots` has too, or is one number. Counts may be
    fractional, and points without shots are ignored.

    `values` is in the order of `parameters`. So is each row of `starts`, which are first guesses.
    The likeliest few of them are refined.

    Intervals take most of the time. They are found for the parameters named in `profiled`, or for
    all if that is None, and are NaN for the rest. They grow with any scatter beyond shot noise.

    The data must show a signal. That is a departure from a constant, or from the probability
    `undriven` if that is given, which is what the ion would give if the pulses did nothing. Poor
    data give a Fit that is not ok. Only malformed data raise InputError.
    """
    x, bright, shots = checked_scan(x, bright, shots, detection).sorted()
    if x.size <= len(parameters):
        reason = f"too few points: {x.size} with shots, and {len(parameters) + 1} are needed"
        return Fit.failed(reason, parameters, Problem.TOO_FEW_POINTS)

    def predict(values: Array) -> Array:
        return detection.observed(model(x, values))

    low, high = np.array([(p.low, p.high) for p in parameters.values()], dtype=np.float64).T
    deviance = Deviance(predict, bright, shots, low, high, detection)
    guesses = np.clip(np.asarray(starts, dtype=np.float64).reshape(-1, low.size), low, high)
    likeliest_guesses = sorted(guesses, key=deviance)[:_REFINED_STARTS]
    minima = [deviance.minimise(guess) for guess in likeliest_guesses]
    best = min(minima, key=lambda minimum: minimum.deviance)
    if not math.isfinite(best.deviance):
        return Fit.failed("the model is not finite at any starting value", parameters)

    residuals = deviance.residuals(best.values)
    undriven_reading = None if undriven is None else float(detection.observed(undriven))
    if not _shows_signal(deviance, best, residuals, undriven_reading):
        reason = "no signal: the model describes the data no better than a constant does"
        if residuals.goodness < HIGHLY_SIGNIFICANT and not detection.averaged:
            reason += ", though they vary beyond shot noise and may have another shape"
        return Fit.failed(reason, parameters, Problem.NO_SIGNAL)

    estimates = {}
    errors = deviance.errors(best.values)
    # Each widening has a `factor` on the variance for any excess scatter, and the interval's
    # `rise`.
    for index, (name, widening) in enumerate(zip(parameters, residuals.widenings(), strict=True)):
        estimate = FittedValue(
            float(best.values[index]), float(errors[index] * math.sqrt(widening.factor))
        )
        if profiled is None or name in profiled:
            interval = _interval(deviance, minima, index, estimate.error, widening.rise)
            estimate = _with_interval(estimate, interval, widening)
        estimates[name] = estimate

    def curve(at: Array) -> Array:
        return detection.observed(model(np.asarray(at, dtype=np.float64), best.values))

    misfit = residuals.misfit(_height(curve(x), undriven_reading))
    problem, reason = _verdict(misfit, _open_ends_reached(parameters, estimates))
    return Fit(
        ok=problem is None,
        problem=problem,
        reason=reason,
        goodness=residuals.goodness,
        curve=curve,
        scatter=residuals.scatter,
        notes=residuals.notes(detection.noise),
        deviance=best.deviance,
    ).with_estimates(estimates)


def _shows_signal(
    deviance: Deviance, best: Minimum, residuals: Residuals, undriven_reading: float | None
) -> bool:
    """Whether the fit beats a constant by more than the scatter about it explains.

    This is a likelihood-ratio test. The gain in deviance must exceed a quantile of χ², with one
    degree of freedom for each parameter, times any reduced χ² above 1. `undriven_reading` is the
    chance of reading bright if the pulses do nothing, or None if that is not known.
    """
    from scipy.special import chdtri

    # Noise could look like a feature at any point, so the chance of a false alarm is divided among
    # the points (Bonferroni's correction).
    needed = chdtri(best.values.size, FALSE_ALARM / residuals.misses.size)
    gain = deviance.of_constant() - best.deviance
    # Flat data that differ from the undriven reading are a signal too, unless the model fits them
    # much worse than the best constant does.
    if undriven_reading is not None and gain > -needed:
        gain = deviance.of_constant(undriven_reading) - best.deviance
    return not gain < needed * max(residuals.ratio, 1)


def _interval(
    deviance: Deviance, minima: list[Minimum], index: int, error: float, rise: float
) -> tuple[float, float]:
    """Return the interval of parameter number `index`, in which its profile rises less than `rise`.

    The interval spans every one of the `minima` that is within `rise` of the best. The parameter's
    standard `error` only sets the first stride of the search.
    """
    least = min(minimum.deviance for minimum in minima)
    rivals = [minimum.values for minimum in minima if minimum.deviance < least + rise]
    lowest = min(rivals, key=lambda values: values[index])
    highest = max(rivals, key=lambda values: values[index])
    stride = min(2 * error, (deviance.high[index] - deviance.low[index]) / _FEWEST_STRIDES)
    return (
        deviance.crossing(lowest, index, -stride, least, rise),
        deviance.crossing(highest, index, stride, least, rise),
    )


def _with_interval(
    estimate: FittedValue, interval: tuple[float, float], widening: Widening
) -> FittedValue:
    """Return an estimate with its `interval`, and with an error that agrees with that.

    The first error comes from the curvature at the minimum, which knows nothing of bounds or of
    rival minima. Where the model is flat in a parameter, only the interval tells the error.
    """
    value, error, _ = estimate
    low, high = interval
    if not error < high - low:
        return FittedValue(value, (high - low) / 2, interval)
    # The error that the interval's longer side implies. A side is √(rise/factor) errors long, which
    # is 1.96 without excess scatter. The reported error is kept from half of that to all of it.
    implied = max(high - value, value - low) * math.sqrt(widening.factor / widening.rise)
    return FittedValue(value, float(np.clip(error, implied / 2, implied)), interval)


def _height(curve: Array, undriven_reading: float | None) -> float:
    """Return the size of the signal: the range of a fitted curve and of any undriven level."""
    if undriven_reading is not None:
        curve = np.append(curve, undriven_reading)
    return max(float(np.ptp(curve)), _LEAST_HEIGHT)


def _open_ends_reached(
    parameters: Mapping[str, Parameter], estimates: Mapping[str, FittedValue]
) -> list[str]:
    """Return a complaint for each interval that reaches an open end of its parameter's range."""
    complaints = []
    for name, allowed in parameters.items():
        low, high = estimates[name].interval
        if allowed.open_low and low <= allowed.low:
            complaints.append(f"{name} may lie below {allowed.low:g}, where the fit's range ends")
        if allowed.open_high and high >= allowed.high:
            complaints.append(f"{name} may lie above {allowed.high:g}, where the fit's range ends")
    return complaints


def _verdict(misfit: str, open_ends: list[str]) -> tuple[Problem | None, str]:
    """Return a fit's problem and its reason, from the complaints about its shape and its range."""
    if misfit and open_ends:
        return Problem.OUT_OF_RANGE, "; ".join([misfit, *open_ends])
    if open_ends:
        return Problem.OUT_OF_RANGE, "; ".join(open_ends)
    if misfit:
        return Problem.MISFIT, misfit
    return None, ""
