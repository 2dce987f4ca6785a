"""Histograms of PMT counts: the bright and the dark level, and the threshold between them.

Counts between the levels come from dark ions that decay and begin to glow during the gate, or from
bright ions that leak into a dark state. Unless either is frequent, the two look alike.
A bright level that wanders from shot to shot is wider than Poisson's, and is misread more often.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.scatter import MISFIT, PLAIN, Residuals, Widening
from modcool_artiq.analysis.fits.spin.photon_counts import (
    DECAYED,
    LEAKED,
    WANDER,
    level,
    misreads,
    mixture,
)
from modcool_artiq.analysis.fits.spin.several_ions import Ladder, likeliest_ladder, with_enough_ions
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_histogram"]

MAX_COUNT = 1_000_000
MODELS = ("either", "decay", "leak")
_NAMES = (
    *("dark_mean", "bright_mean", "bright_fraction", "decayed_fraction", "leaked_fraction"),
    *("bright_spread", "threshold", "bright_error", "dark_error"),
)
_THRESHOLD = _NAMES.index("threshold")
_LEAST = np.array([name == "threshold" for name in _NAMES], float)
_MOST = np.array([math.inf if name.endswith(("mean", "threshold")) else 1 for name in _NAMES])
# Two levels must beat one by this much deviance, and misread no more than this together.
_SIGNAL, _WORST_OVERLAP = 25.0, 0.5
_DECISIVE = 6.0  # the deviance by which one model must beat another
_MOST_RESTARTS = 5
_MOST_WANDER = 0.3**2
_MOST_DECAYED = 0.1  # D5/2 lives for a second, so a gate of 0.1 s would be needed for more
_WORST_SHARE = 0.1  # of the shots, that may lie where the model does not put them


def _threshold(values: Array, total: float) -> Array:
    """Return the threshold with the least sum of errors, as an array of one."""
    dark, bright = values[:2]
    grid = np.unique(np.linspace(max(dark, 1), bright + 1, 300).round())
    wrong = np.add(*misreads(values, grid))
    # Of those that the shots cannot tell apart, the one between the levels is safest from drift.
    best = grid[wrong < wrong.min() + 2 / total]
    crossing = (bright - dark) / (math.log(bright / dark) or 1)
    return best[[np.argmin(np.abs(best - 0.5 - crossing))]]


def _tally(counts: ArrayLike, occurrences: ArrayLike | None) -> tuple[Array, Array]:
    """Return the distinct counts in rising order, and how often each occurred."""
    try:
        k = np.asarray(counts, float).ravel()
        n = np.ones(k.size) if occurrences is None else np.asarray(occurrences, float).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(f"counts and occurrences must be arrays of numbers: {error}") from None
    if n.shape != k.shape:
        raise InputError(f"counts and occurrences must be equally long, not {k.size} and {n.size}")
    if (bad := ~((k >= 0) & (k <= MAX_COUNT) & (k == k.round()))).any():
        raise InputError(f"a count must be whole and from 0 to {MAX_COUNT}, not {k[bad][0]:g}")
    if (bad := ~(np.isfinite(n) & (n >= 0))).any():
        raise InputError(f"occurrences must be finite and 0 or more, not {n[bad][0]:g}")
    distinct, index = np.unique(k[n > 0], return_inverse=True)
    return distinct, np.bincount(index, n[n > 0]).astype(float)


class _Levels(NamedTuple):
    """The likeliest `values` of one model, with their bounds, usual errors and log-likelihood."""

    values: Array
    low: Array
    high: Array
    scale: Array
    likelihood: float


def _likeliest(
    k: Array, n: Array, free: int | None, decayed: float, wanders: bool, most_decayed: float = 0.5
) -> _Levels:
    """Fit the levels, their shares, the fraction numbered `free`, and any wandering."""
    from scipy.optimize import minimize

    # Start from the cut that best splits the roots of the counts, whose noise is even.
    total, below, moment = n.sum(), np.cumsum(n)[:-1], np.cumsum(n * np.sqrt(k))
    cut = 1 + np.argmax((moment[:-1] - below * moment[-1] / total) ** 2 / (below * (total - below)))
    means = [np.average(k[part], weights=n[part]) for part in (slice(cut), slice(cut, None))]
    start = np.array([means[0] + 0.01, means[1], n[cut:].sum() / total, decayed, 0, 0])
    low = np.array([1e-6, 1e-3, 1e-6, decayed, 0, 0])
    high = np.array([k[-1], 2 * k[-1], 1 - 1e-6, decayed, 0, 0])
    if free is not None:
        start[free], low[free], high[free] = 0.005, 0, most_decayed if free == DECAYED else 0.95
    if wanders:
        start[WANDER], high[WANDER] = min(0.3 / start[1], _MOST_WANDER), _MOST_WANDER
    scale = np.sqrt(np.array([start[0], start[1], 0.25, 0.05, 0.05, 4 / start[1] ** 2]) / total)
    varied = high > low

    def values(steps: Array) -> Array:
        found = start.copy()
        found[varied] = steps * scale[varied]
        return found

    steps, best = (start / scale)[varied], -math.inf
    # The search can stall in the long valley between leak and spread, so it begins afresh.
    for _ in range(_MOST_RESTARTS):
        found = minimize(
            lambda steps: -_likelihood(k, n, values(steps)),
            steps,
            jac="3-point",
            bounds=np.column_stack([low / scale, high / scale])[varied],
            options={"ftol": 1e-12, "gtol": 1e-3},
        )
        steps, before, best = found.x, best, -float(found.fun)
        if best < before + 1e-3:
            break
    return _Levels(values(steps), low, high, scale, best)


def _likelihood(k: Array, n: Array, values: Array) -> float:
    return float(n @ np.log(mixture(k, values) + _floor(n)))


def _floor(occurrences: Array) -> float:
    return 1e-6 / float(occurrences.sum())  # One stray count must not decide the fit.


class _Doubt:
    """What the counts `k`, seen `n` times, leave open of each of `_NAMES` at a given threshold."""

    def __init__(self, k: Array, n: Array, levels: _Levels, threshold: Array) -> None:
        self._counts, self._levels, self._threshold = (k, n), levels, threshold
        best, low, high, scale, _ = levels
        varied, total, grid = high > low, n.sum(), _grid(k)
        # That no decay or leak was seen does not rule out a few.
        least = np.minimum(2 / (total * np.array([1 - best[2], best[2]])), 0.5)
        at = np.maximum(best, varied * np.array([0, 0, 0, *least, 0]))
        chance, steps = mixture(grid, at), 1e-3 * np.diag(scale)[varied]
        slopes = np.array([mixture(grid, at + step) - chance for step in steps]) * 1e3
        information = total * slopes / (chance + 1e-12) @ slopes.T + 1e-3 * np.eye(len(steps))
        root = np.linalg.cholesky(np.linalg.inv(information)).T * 1e3
        # Each row moves the values by one standard deviation, independently of the other rows.
        self._moves = root @ steps
        self._effects = root @ [self.named(at + step) - self.named(at) for step in steps]
        self.values, self.errors = self.named(best), np.linalg.norm(self._effects, axis=0)
        # The threshold is chosen. Its error says how much the best choice is in doubt.
        near = np.clip(best + np.concatenate([self._moves, -self._moves]), low, high)
        choices = np.array([_threshold(values, total) for values in (best, *near)])
        self.errors[_THRESHOLD] = np.linalg.norm(choices - choices[0]) / math.sqrt(2)

    def named(self, values: Array) -> Array:
        """Return each of `_NAMES` for a model's values."""
        return np.concatenate([values, self._threshold, *misreads(values, self._threshold)])

    def ends(self, rises: Array, profiled: Collection[str]) -> Array:
        """Return the intervals' ends, shape (2, names), at each name's rise in the deviance."""
        ends = self.values + np.sqrt(rises) * np.outer([-1, 1], self.errors)
        ends[:, _THRESHOLD] = ends[:, _THRESHOLD].round()
        for i, name in enumerate(_NAMES):
            if name in profiled and self._effects[:, i].any():
                found = np.array([self._furthest(i, sign, rises[i]) for sign in (-1, 1)])
                ends[:, i] = np.where(np.isnan(found), ends[:, i], found)
        return np.asarray(np.clip(ends, _LEAST, _MOST))

    def _furthest(self, index: int, sign: int, rise: float) -> float:
        """Return a value's extreme among the models within `rise`, or NaN if none is found."""
        from scipy.optimize import minimize

        best, low, high, _, likelihood = self._levels
        varied, size = high > low, sign * self.errors[index]
        units = np.minimum(self.errors[: best.size], high - low)[varied]

        def moved(by: Array) -> Array:
            values = best.copy()
            values[varied] += by * units
            return values.clip(low, high)

        def room(by: Array) -> float:
            return 1 + 2 * (_likelihood(*self._counts, moved(by)) - likelihood) / rise

        bounds = (np.array([low, high]) - best)[:, varied] / units
        start = (self._effects[:, index] / size @ self._moves)[varied] / units
        found = minimize(
            lambda by: -self.named(moved(by))[index] / size,
            start.clip(*bounds) / 2,
            bounds=bounds.T,
            constraints={"type": "ineq", "fun": room},
            method="SLSQP",
            options={"ftol": 0.003, "maxiter": 40, "eps": 1e-5},
        )
        return -found.fun * size if found.success else math.nan


def _rises(doubts: list[_Doubt], widening: Widening) -> Array:
    """Return the rise in each model's deviance at which the intervals together hold 95 %.

    Where two models put a value far apart, the truth can leave their joint interval only at the
    nearer end, so that end takes all 5 %. This is Imbens and Manski's interval for a value that is
    only partly identified.
    """
    from scipy.special import ndtr

    errors = np.max([doubt.errors for doubt in doubts], axis=0) * math.sqrt(widening.factor)
    gaps = np.ptp([doubt.values for doubt in doubts], axis=0) / np.maximum(errors, 1e-300)
    # A model that holds a value fixed has no end of its own there.
    gaps *= np.all([doubt.errors > 0 for doubt in doubts], axis=0)
    reaches = np.linspace(1.96, 1.64, 33)
    misses = ndtr(-reaches) + ndtr(-reaches - gaps[:, None])
    return widening.rise * (np.array([np.interp(0.05, row, reaches) for row in misses]) / 1.96) ** 2


def _grid(k: Array) -> Array:
    """Return every count that may occur."""
    return np.arange(k[-1] + 6 * math.sqrt(k[-1]) + 6)


def _residuals(k: Array, n: Array, values: Array) -> Residuals:
    """Return the residuals of one ion's two levels."""
    return _pooled_residuals(k, n, mixture(_grid(k), values))


def _pooled_residuals(k: Array, n: Array, chances: Array) -> Residuals:
    """Return the residuals of neighbouring counts, pooled until 5 shots are expected."""
    grid, expected = _grid(k), n.sum() * chances
    pools, filled = np.zeros(grid.size, int), 0.0
    for i in range(1, grid.size):
        filled += expected[i - 1]
        pools[i], filled = pools[i - 1] + (filled >= 5), filled * (filled < 5)
    pools = np.minimum(pools, max(pools[-1] - 1, 0))
    expected = np.bincount(pools, expected)
    seen = np.bincount(pools[k.astype(int)], n, expected.size)
    # Four values and the total are taken from the data. Only their number matters here.
    slopes = np.zeros((min(5, expected.size - 1), expected.size))
    return Residuals.normal((seen - expected).astype(float), np.sqrt(expected), slopes)


def _astray(k: Array, n: Array, values: Array) -> float:
    """Return the share of shots that lie outside both levels, beyond what the model puts there."""
    grid, means = np.arange(k[-1] + 1), values[:2, None]
    # A wandering bright level must have the right shape too, or it could stand for two ions.
    means = means[:1] if values[WANDER] else means
    outside = (np.abs(grid - means) > 2 * np.sqrt(means) + 1).all(axis=0)
    bands = (2 * np.sqrt(grid)).astype(int)  # Each is one standard deviation wide.
    seen = np.bincount(bands, outside * np.bincount(k.astype(int), n))
    expected = np.bincount(bands, outside * n.sum() * mixture(grid, values))
    return float(np.maximum(seen - expected - np.sqrt(np.abs(expected)), 0).sum() / n.sum())


def _candidates(
    k: Array, n: Array, model: str, decayed: float | None
) -> tuple[_Levels, list[_Levels]]:
    """Return the simplest model that serves, and the wider ones that the counts do not rule out."""
    if model not in MODELS:
        raise unknown("histogram model", model, MODELS)
    held = 0.0 if decayed is None else check_number("decayed_fraction", decayed, 0, 1)
    frees = {"decay": DECAYED if decayed is None else None, "leak": LEAKED}
    causes = [*frees] if model == "either" else [model]
    wide = {cause: _likeliest(k, n, frees[cause], held, True) for cause in causes}
    if model == "either":
        gain = 2 * (wide["leak"].likelihood - wide["decay"].likelihood)
        too_fast = decayed is None and wide["decay"].values[DECAYED] > _MOST_DECAYED
        if gain > _DECISIVE or (too_fast and gain >= -_DECISIVE):
            causes.reverse()
            if too_fast:  # A decay that D5/2 allows may still do nearly as well.
                wide["decay"] = _likeliest(k, n, DECAYED, held, True, _MOST_DECAYED)
                gain = 2 * (wide["leak"].likelihood - wide["decay"].likelihood)
        # Scatter beyond shot noise inflates the gain, which must not then rule a model out.
        excess = max(_residuals(k, n, wide[causes[0]].values).ratio, 1)
        if abs(gain) > _DECISIVE * excess or decayed is not None:
            causes.pop()
    steady, wandering = _likeliest(k, n, frees[causes[0]], held, False), wide[causes[0]]
    wanders = 2 * (wandering.likelihood - steady.likelihood) > _DECISIVE
    return wandering if wanders else steady, [wide[cause] for cause in causes]


def _several_ions(k: Array, n: Array, two: Ladder) -> Fit:
    """Return the levels of several ions, which are not ok because no one threshold parts them."""
    ladder, grid = with_enough_ions(two, k, n, _floor(n)), _grid(k)
    residuals = _pooled_residuals(k, n, ladder.chances(grid))
    widening = Widening.of(residuals.ratio, residuals.freedom)
    listed = ", ".join(f"{mean:.1f}" for mean in ladder.means)
    reason = (
        f"the counts show {ladder.means.size} levels, at {listed} photons, as "
        f"{ladder.means.size - 1} ions give; the threshold and misreads of one ion do not apply"
    )
    blank = Fit.failed(reason, _NAMES)
    values, errors, intervals = dict(blank.values), dict(blank.errors), dict(blank.intervals)
    deviations = ladder.mean_errors(grid, n.sum())
    for ions, (mean, error) in enumerate(zip(ladder.means, deviations, strict=True)):
        name, reach = f"level_{ions}", error * math.sqrt(widening.rise)
        values[name], errors[name] = float(mean), float(error * math.sqrt(widening.factor))
        intervals[name] = float(max(mean - reach, 0)), float(mean + reach)
    return Fit(
        ok=False,
        reason=reason,
        values=values,
        errors=errors,
        intervals=intervals,
        goodness=residuals.goodness,
        curve=lambda at: ladder.chances(np.asarray(at, float)),
        scatter=math.sqrt(residuals.ratio),
        misfit=True,
    )


def fit_histogram(
    counts: ArrayLike,
    occurrences: ArrayLike | None = None,
    *,
    decayed_fraction: float | None = None,
    model: str = "either",
    profiled: Collection[str] | None = (),
) -> Fit:
    """Fit two Poisson levels to each shot's `counts`, or to counts with their `occurrences`.

    The values are "dark_mean", "bright_mean", "bright_fraction", the "decayed_fraction" of dark
    ions that began to glow during the gate (fitted unless it is given), the "leaked_fraction" of
    bright ones that went dark, the relative "bright_spread" of their mean from shot to shot (0
    unless the counts show one), the "threshold" (the fewest counts that mean bright), and its
    "bright_error" and "dark_error". One of the two fractions is fitted: that of `model`, or else
    the likelier, or the leak if D5/2 could not decay so fast. Where the counts cannot decide, the
    errors and intervals allow for both. They always allow for a spread.

    The counts of several ions are not ok. Their means are "level_0", "level_1" and so on, by the
    number of bright ions, and the other values are NaN.

    Intervals are normal ones, except for the values that are `profiled`, which None makes all.
    Those take longer, and also hold where the levels overlap. `curve` gives a count's probability.
    """
    k, n = _tally(counts, occurrences)
    if k.size < 2:
        return Fit.failed("no signal: the counts do not vary", _NAMES)
    total, mean = n.sum(), np.average(k, weights=n)
    chosen, possible = _candidates(k, n, model, decayed_fraction)
    best = chosen.values
    excess = (np.average((k - mean) ** 2, weights=n) - mean) / mean**2
    single = np.log(level(k, mean, float(np.clip(excess, 0, _MOST_WANDER))) + _floor(n))
    if best[1] <= best[0] or 2 * (chosen.likelihood - n @ single) < _SIGNAL:
        return Fit.failed("no signal: the counts show one level, not two", _NAMES)
    two_ions = likeliest_ladder(k, n, 2, _floor(n))
    one_ion = max(levels.likelihood for levels in (chosen, *possible))
    if two_ions.beats(one_ion, _pooled_residuals(k, n, two_ions.chances(_grid(k))).ratio):
        return _several_ions(k, n, two_ions)
    threshold = _threshold(best, total)
    least = total * min(best[2], 1 - best[2])
    if np.add(*misreads(best, threshold))[0] > _WORST_OVERLAP or least < 5:
        return Fit.failed("no signal: no bright level parts from a dark one", _NAMES)

    residuals = _residuals(k, n, best)
    widening = Widening.of(residuals.ratio, residuals.freedom)
    notes = [residuals.note("shot noise")]
    first, *rivals = doubts = [_Doubt(k, n, levels, threshold) for levels in possible]
    values, errors = first.named(best), first.errors * math.sqrt(widening.factor)
    names, rises = _NAMES if profiled is None else profiled, _rises(doubts, widening)
    ends = np.vstack([values, *(doubt.ends(rises, names) for doubt in doubts)])
    lows, highs = ends.min(axis=0), ends.max(axis=0)
    for rival in rivals:
        if abs(rival.values[2] - values[2]) > errors[2] / 2:
            notes.append(
                "the counts cannot tell dark ions that decay from bright ones that leak; the "
                f"values are those of {'a leak' if best[LEAKED] else 'decay'}, and the intervals "
                "allow for either"
            )
        errors = np.hypot(errors, (rival.values - values) / 2)
    if best[LEAKED] and model == "either":
        notes.append("the counts between the levels are put down to bright ions that go dark")
    errors[WANDER] = math.sqrt(values[WANDER] + errors[WANDER]) - math.sqrt(values[WANDER])
    for numbers in (values, lows, highs):
        numbers[WANDER] = math.sqrt(numbers[WANDER])
    if best[WANDER] and two_ions.is_filled and 2 * (one_ion - two_ions.likelihood) < _DECISIVE:
        notes.append("two ions would give the same counts; the values are those of one")
    if best[WANDER]:
        notes.append("the bright level is wider than shot noise, and the misreads allow for that")
    astray = _astray(k, n, best)
    misfit = bool(residuals.goodness < PLAIN and astray > _WORST_SHARE)
    reason = f"{MISFIT}{astray:.0%} of the shots fit neither level"
    return Fit(
        ok=not misfit,
        reason=reason * misfit,
        values=dict(zip(_NAMES, values.tolist(), strict=True)),
        errors=dict(zip(_NAMES, errors.tolist(), strict=True)),
        intervals={name: (float(lows[i]), float(highs[i])) for i, name in enumerate(_NAMES)},
        goodness=residuals.goodness,
        curve=lambda at: mixture(np.asarray(at, float), best),
        scatter=math.sqrt(residuals.ratio),
        notes=tuple(filter(None, notes)),
        misfit=misfit,
    )
