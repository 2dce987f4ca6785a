"""Maximum-likelihood fits of a bright probability to binomial counts."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array, Deviance
from modcool_artiq.analysis.fits.scatter import PLAIN, ScatterNote
from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number

_FALSE_ALARM = 1e-3  # how often noise may pass for a signal
_REFINED_STARTS = 4
# These results lie between 0 and 1 whatever is measured, so a wider interval says nothing of them.
# Results without such limits are judged by the open ends of their `Parameter`.
_FRACTIONS = ("p0", "tail", "ratio", "bright_fraction")
_WIDEST_INTERVAL = 0.75


@dataclass(frozen=True)
class Detection:
    """Errors of state detection: P(read dark | bright) and P(read bright | dark).

    If `averaged`, the data are means with normal errors in place of counted shots. A mean y ± σ
    then stands as shots = 1/(2σ)² and bright = y × shots, and may lie outside 0 to 1.
    """

    bright_error: float = 0.0
    dark_error: float = 0.0
    averaged: bool = False

    def __post_init__(self) -> None:
        total = check_number("bright_error", self.bright_error, 0, 1)
        total += check_number("dark_error", self.dark_error, 0, 1)
        if total >= 1:
            raise InputError(f"bright_error + dark_error must be below 1, not {total:g}")

    def observed(self, probability: ArrayLike) -> Array:
        """Return the probability of reading bright, given that of being bright."""
        contrast = 1 - self.bright_error - self.dark_error
        return self.dark_error + contrast * np.asarray(probability, dtype=np.float64)

    def variance(self, probability: Array) -> Array:
        """Return the variance of one shot that reads bright with `probability`."""
        return 0.25 + 0 * probability if self.averaged else probability * (1 - probability)

    @property
    def noise(self) -> str:
        """What the points' noise is called."""
        return "their errors" if self.averaged else "shot noise"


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


@dataclass(frozen=True)
class Fit:
    """The outcome of a fit. Unless `ok`, `problem` and `reason` say why,
    and the values may be NaN.

    `errors` are one standard deviation, `intervals` 95 % from the profile likelihood, `goodness`
    the p-value of the residuals, and `curve` the fitted probability of reading bright.

    `scatter` is the residuals' size over that of shot noise. Errors and intervals include any
    excess, and `notes` tell of it and of whatever else a user should know. A `misfit` is not ok
    only because the model plainly does not describe the data; its values may still point the way.
    The `deviance` is −2 log(likelihood), by which two fits of the same counts can be compared.

    No fit is ok if the interval of a population or a like fraction spans most of 0 to 1.
    """

    ok: bool
    reason: str = ""
    values: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    goodness: float = float("nan")
    curve: Callable[[Array], Array] | None = field(default=None, compare=False, repr=False)
    scatter: float = float("nan")
    notes: tuple[str, ...] = ()
    misfit: bool = False
    deviance: float = field(default=math.nan, compare=False, repr=False)
    problem: Problem | None = None

    def __post_init__(self) -> None:
        if self.ok:
            object.__setattr__(self, "problem", None)
        elif self.misfit:
            object.__setattr__(self, "problem", Problem.MISFIT)
        elif self.problem in (None, Problem.MISFIT):
            object.__setattr__(self, "problem", Problem.OTHER)
        for name in _FRACTIONS:
            low, high = self.intervals.get(name, (math.nan, math.nan))
            if self.ok and high - low > _WIDEST_INTERVAL:
                reason = (
                    f"the data leave {name} open: it may be anything from {low:.2f} to {high:.2f}"
                )
                object.__setattr__(self, "ok", False)
                object.__setattr__(self, "reason", reason)
                object.__setattr__(self, "problem", Problem.UNDETERMINED)

    @classmethod
    def failed(cls, reason: str, names: Collection[str], problem: Problem = Problem.OTHER) -> "Fit":
        """Return a fit that is not ok, with NaN for each of `names`."""
        values, errors = dict.fromkeys(names, math.nan), dict.fromkeys(names, math.nan)
        intervals = dict.fromkeys(names, (math.nan, math.nan))
        return cls(False, reason, values, errors, intervals, problem=problem)

    def refused(self, problem: Problem, reason: str) -> "Fit":
        """Return this fit as one that is not ok. It keeps its values."""
        misfit = problem is Problem.MISFIT
        return replace(self, ok=False, problem=problem, reason=reason, misfit=misfit)

    def with_unknown_noise(self) -> "Fit":
        """Return this fit without all that compares the points' scatter with their stated noise."""
        notes = tuple(note for note in self.notes if not isinstance(note, ScatterNote))
        return replace(self, goodness=math.nan, scatter=math.nan, notes=notes)

    def noting(self, *notes: str) -> "Fit":
        """Return this fit with further notes."""
        return replace(self, notes=(*self.notes, *notes))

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
    stops there, as at the edge of a scan: a fit whose interval reaches an open end is not ok.
    """

    low: float
    high: float
    open_low: bool = False
    open_high: bool = False

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"a range must be finite and rising, not {self.low} to {self.high}")


def binomial_interval(
    bright: ArrayLike, shots: ArrayLike, confidence: float = 0.6827
) -> tuple[Array, Array]:
    """Return the ends of Wilson's interval of the bright probability; 0 and 1 without shots."""
    z = NormalDist().inv_cdf((1 + check_number("confidence", confidence, 1e-6, 1 - 1e-9)) / 2)
    k, n = checked_counts(bright, shots)
    fraction = k / np.where(n > 0, n, 1)
    centre = (k + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(k * (1 - fraction) + z**2 / 4) / (n + z**2)
    # Rounding must not put the measured fraction outside its own error bar.
    return np.clip(centre - half, 0, fraction), np.clip(centre + half, fraction, 1)


def fit_binomial(
    model: Callable[[Array, Array], Array],
    x: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    parameters: Mapping[str, Parameter],
    starts: ArrayLike,
    detection: Detection = Detection(),
    profiled: Collection[str] | None = None,
    undriven: float | None = None,
) -> Fit:
    """Fit `model(x, values)`, the probability of being bright, to `bright` counts out of `shots`.

    `x` and `bright` have shape (points,); `shots` has too, or is one number. Counts may be
    fractional, and points without shots are ignored. `values` is in the order of `parameters`, as
    is each row of `starts`, shape (candidates, parameters), of which the likeliest are refined.
    Errors and intervals grow with any scatter beyond shot noise.
    Poor data give a Fit that is not ok. Only malformed data raise InputError.

    Intervals take most of the time; they are NaN for parameters left out of `profiled`. A signal
    is what departs from a constant, or from the probability `undriven` if that is given.
    """
    from scipy.special import chdtri

    x, k, n = checked_scan(x, bright, shots, detection)
    x, k, n = (array[np.argsort(x, kind="stable")] for array in (x, k, n))
    no_fit = partial(Fit.failed, names=parameters)
    if x.size <= len(parameters):
        reason = f"too few points: {x.size} with shots, and {len(parameters) + 1} are needed"
        return no_fit(reason, problem=Problem.TOO_FEW_POINTS)
    low, high = np.array([(p.low, p.high) for p in parameters.values()], dtype=np.float64).T
    deviance = Deviance(
        lambda values: detection.observed(model(x, values)), k, n, low, high, detection.averaged
    )
    candidates = np.clip(np.asarray(starts, dtype=np.float64).reshape(-1, low.size), low, high)
    minima = [deviance.minimise(c) for c in sorted(candidates, key=deviance)[:_REFINED_STARTS]]
    best, least = min(minima, key=lambda minimum: minimum[1])
    if not math.isfinite(least):
        return no_fit("the model is not finite at any starting value")

    # The fit must beat a constant by more than the scatter about it explains. Every point is a
    # place where noise could have looked like a feature, so each gets a share of the false alarms.
    residuals = deviance.residuals(best)
    needed = chdtri(low.size, _FALSE_ALARM / x.size)
    gain = deviance.of_constant() - least
    if undriven is not None and gain > -needed:
        gain = deviance.of_constant(float(detection.observed(undriven))) - least
    if gain < needed * max(residuals.ratio, 1):
        reason = "no signal: the model describes the data no better than a constant does"
        if residuals.goodness < PLAIN and not detection.averaged:
            reason += ", though they vary beyond shot noise and may have another shape"
        return no_fit(reason, problem=Problem.NO_SIGNAL)

    widenings = residuals.widenings()
    deviations = deviance.errors(best) * np.sqrt([widening.factor for widening in widenings])
    errors, intervals, reasons = {}, {}, []
    for i, (name, error) in enumerate(zip(parameters, deviations, strict=True)):
        if profiled is not None and name not in profiled:
            errors[name], intervals[name] = float(error), (math.nan, math.nan)
            continue
        # An interval spans every minimum that is nearly as likely as the best.
        rise = widenings[i].rise
        rivals = np.array([values for values, level in minima if level < least + rise])
        step = min(2 * error, (high[i] - low[i]) / 10)
        below = deviance.crossing(rivals[rivals[:, i].argmin()], i, -step, least, rise)
        above = deviance.crossing(rivals[rivals[:, i].argmax()], i, step, least, rise)
        intervals[name] = (below, above)
        # Where the model is flat in a parameter, only the interval tells how well it is known.
        # The curvature also knows nothing of bounds or rivals, as the interval does.
        side = max(above - best[i], best[i] - below) * math.sqrt(widenings[i].factor / rise)
        bounded = float(np.clip(error, side / 2, side))
        errors[name] = bounded if error < above - below else (above - below) / 2
        if parameters[name].open_low and below <= low[i]:
            reasons.append(f"{name} may lie below {low[i]:g}, where the fit's range ends")
        if parameters[name].open_high and above >= high[i]:
            reasons.append(f"{name} may lie above {high[i]:g}, where the fit's range ends")

    def curve(at: Array) -> Array:
        return detection.observed(model(np.asarray(at, dtype=np.float64), best))

    rest = [] if undriven is None else [detection.observed(undriven)]
    misfit = residuals.misfit(max(float(np.ptp([*curve(x), *rest])), 1e-9))
    return Fit(
        ok=not (reasons or misfit),
        reason="; ".join(filter(None, [misfit, *reasons])),
        values=dict(zip(parameters, best.tolist(), strict=True)),
        errors=errors,
        intervals=intervals,
        goodness=residuals.goodness,
        curve=curve,
        scatter=math.sqrt(residuals.ratio),
        notes=tuple(filter(None, [residuals.note(detection.noise)])),
        misfit=bool(misfit) and not reasons,
        deviance=least,
        problem=Problem.OUT_OF_RANGE if reasons else None,
    )


def as_numbers(name: str, values: ArrayLike) -> Array:
    """Return `values` as floats, or raise InputError."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def checked_counts(
    bright: ArrayLike, shots: ArrayLike, detection: Detection = Detection()
) -> tuple[Array, Array]:
    """Return checked counts and shots of one shape, with no counts where there are no shots."""
    k, n = as_numbers("bright", bright), as_numbers("shots", shots)
    if n.ndim and n.shape != k.shape:
        raise InputError(f"shots must be one number or have shape {k.shape}, not {n.shape}")
    n = np.broadcast_to(n, k.shape)
    if (bad := ~(np.isfinite(n) & (n >= 0))).any():
        raise InputError(f"shots must be finite and 0 or more, not {n[bad][0]:g}")
    k = np.where(n > 0, k, 0.0)
    if (bad := ~(np.isfinite(k) if detection.averaged else (k >= 0) & (k <= n))).any():
        raise InputError(f"bright must be from 0 to the {n[bad][0]:g} shots, not {k[bad][0]:g}")
    return k, n


def checked_scan(
    x: ArrayLike, bright: ArrayLike, shots: ArrayLike, detection: Detection = Detection()
) -> tuple[Array, Array, Array]:
    """Return the checked scan values, counts and shots of the points that have shots."""
    at = as_numbers("the scan values", x)
    k, n = checked_counts(bright, shots, detection)
    if at.ndim != 1 or at.shape != k.shape:
        raise InputError(
            f"the scan values and bright must be 1-D and equally long, not {at.shape} and {k.shape}"
        )
    at, k, n = at[n > 0], k[n > 0], n[n > 0]
    if (bad := ~np.isfinite(at)).any():
        raise InputError(f"the scan values must be finite, not {at[bad][0]}")
    return at, k, n
