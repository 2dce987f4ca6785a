"""Histograms of PMT counts: the bright and the dark level, and the threshold between them.

Counts between the levels come from dark ions that decay and begin to glow during the gate, or from
bright ions that leak into a dark state. Unless either is frequent, the two look alike.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.scatter import PLAIN, Residuals, Widening
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_histogram"]

MAX_COUNT = 1_000_000
MODELS = ("either", "decay", "leak")
_NAMES = (
    *("dark_mean", "bright_mean", "bright_fraction", "decayed_fraction", "leaked_fraction"),
    *("threshold", "bright_error", "dark_error"),
)
# Two levels must beat one by this much deviance, and misread no more than this together.
_SIGNAL, _WORST_OVERLAP = 25.0, 0.5
_DRAWS = 100
_DECAYED, _LEAKED = 3, 4
_DECISIVE = 6.0  # the deviance by which one cause must beat the other
_MOST_DECAYED = 0.1  # D5/2 lives for a second, so a gate of 0.1 s would be needed for more
_WORST_SHARE = 0.1  # of the shots, that may lie where the model does not put them


def _leak(counts: Array, values: Array) -> tuple[float, Array]:
    """Return the leak's rate for each unit of the mean, and its counts' probability over that."""
    from scipy.special import pdtr

    dark, bright = values[:2]
    rate = -math.log1p(-values[_LEAKED]) / max(bright - dark, 1e-3)
    tilt = np.exp(np.minimum(rate * dark - (counts + 1) * math.log1p(rate), 300))
    return rate, tilt * np.abs(pdtr(counts, (1 + rate) * dark) - pdtr(counts, (1 + rate) * bright))


def _states(counts: Array, values: Array) -> tuple[Array, Array]:
    """Return the probability of each count for a dark and for a bright ion."""
    from scipy.special import gammaln, pdtr, xlogy

    dark, bright, _, decayed, leaked = values
    low, high = (np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)) for mean in values[:2])
    # A dark ion that decays during the gate has a mean anywhere between the two.
    between = np.abs(pdtr(counts, dark) - pdtr(counts, bright)) / max(abs(bright - dark), 1e-9)
    if leaked:
        rate, shape = _leak(counts, values)
        high = (1 - leaked) * high + rate * shape
    return low + decayed * (between - low), high


def _mixture(counts: Array, values: Array) -> Array:
    dark, bright = _states(counts, values)
    return dark + values[2] * (bright - dark)


def _misreads(values: Array, thresholds: Array) -> tuple[Array, Array]:
    """Return the bright and the dark error at each threshold."""
    from scipy.special import pdtr, pdtrc

    dark, bright, _, decayed, leaked = values
    last = thresholds - 1

    def excess(mean: float) -> Array:  # The integral of P(count > last) over means up to `mean`.
        return mean * pdtrc(last, mean) - (last + 1) * pdtrc(last + 1, mean)

    between = (excess(bright) - excess(dark)) / max(bright - dark, 1e-9)
    missed = pdtr(last, dark) - _leak(last, values)[1] if leaked else pdtr(last, bright)
    return np.maximum(missed, 0), (1 - decayed) * pdtrc(last, dark) + decayed * between


def _threshold(values: Array, total: float) -> Array:
    """Return the threshold with the least sum of errors, as an array of one."""
    dark, bright = values[:2]
    grid = np.unique(np.linspace(max(dark, 1), bright + 1, 300).round())
    wrong = np.add(*_misreads(values, grid))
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


def _likeliest(k: Array, n: Array, free: int | None, decayed: float) -> _Levels:
    """Fit the levels, their shares, and the fraction numbered `free`."""
    from scipy.optimize import minimize

    # Start from the cut that best splits the roots of the counts, whose noise is even.
    total, below, moment = n.sum(), np.cumsum(n)[:-1], np.cumsum(n * np.sqrt(k))
    cut = 1 + np.argmax((moment[:-1] - below * moment[-1] / total) ** 2 / (below * (total - below)))
    means = [np.average(k[part], weights=n[part]) for part in (slice(cut), slice(cut, None))]
    start = np.array([means[0] + 0.01, means[1], n[cut:].sum() / total, decayed, 0])
    low = np.array([1e-6, 1e-3, 1e-6, decayed, 0])
    high = np.array([k[-1], 2 * k[-1], 1 - 1e-6, decayed, 0])
    if free is not None:
        start[free], low[free], high[free] = 0.005, 0, 0.5 if free == _DECAYED else 0.95
    scale = np.sqrt(np.array([start[0], start[1], 0.25, 0.05, 0.05]) / total)
    varied = high > low

    def values(steps: Array) -> Array:
        found = start.copy()
        found[varied] = steps * scale[varied]
        return found

    found = minimize(
        lambda steps: -n @ np.log(_mixture(k, values(steps)) + _floor(n)),
        (start / scale)[varied],
        jac="3-point",
        bounds=np.column_stack([low / scale, high / scale])[varied],
    )
    return _Levels(values(found.x), low, high, scale, -float(found.fun))


def _floor(occurrences: Array) -> float:
    return 1e-6 / float(occurrences.sum())  # One stray count must not decide the fit.


def _estimates(grid: Array, total: float, levels: _Levels, threshold: Array) -> tuple[Array, Array]:
    """Return each of `_NAMES` at a given threshold, and its error from Fisher's information."""
    best, low, high, scale, _ = levels
    varied = high > low
    # That no decay or leak was seen does not rule out a few.
    least = np.minimum(2 / (total * np.array([1 - best[2], best[2]])), 0.5)
    at = np.maximum(best, varied * np.array([0, 0, 0, *least]))
    chance, steps = _mixture(grid, at), np.diag(1e-3 * scale)[varied]
    slopes = np.array([_mixture(grid, at + step) - chance for step in steps]) * 1e3
    information = total * slopes / (chance + 1e-12) @ slopes.T + 1e-3 * np.eye(len(steps))
    spread = np.linalg.cholesky(np.linalg.inv(information)).T @ steps * 1e3
    normal = np.random.default_rng(0).normal(size=(_DRAWS, len(steps)))
    draws = np.clip(best + normal @ spread, low, high)
    derived = [np.concatenate([_threshold(d, total), *_misreads(d, threshold)]) for d in draws]
    values = np.concatenate([best, threshold, *_misreads(best, threshold)])
    return values, np.array([*np.linalg.norm(spread, axis=0), *np.std(derived, axis=0)])


def _residuals(grid: Array, k: Array, n: Array, values: Array) -> Residuals:
    """Return the residuals of neighbouring counts, pooled until 5 shots are expected."""
    expected = n.sum() * _mixture(grid, values)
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
    outside = (np.abs(grid - means) > 2 * np.sqrt(means) + 1).all(axis=0)
    bands = (2 * np.sqrt(grid)).astype(int)  # Each is one standard deviation wide.
    seen = np.bincount(bands, outside * np.bincount(k.astype(int), n))
    expected = np.bincount(bands, outside * n.sum() * _mixture(grid, values))
    return float(np.maximum(seen - expected - np.sqrt(np.abs(expected)), 0).sum() / n.sum())


def _candidates(k: Array, n: Array, model: str, decayed: float | None) -> list[_Levels]:
    """Return the likeliest model, and after it any that the counts do not rule out."""
    if model not in MODELS:
        raise unknown("histogram model", model, MODELS)
    held = 0.0 if decayed is None else check_number("decayed_fraction", decayed, 0, 1)
    frees = {"decay": _DECAYED if decayed is None else None, "leak": _LEAKED}
    if model != "either":
        return [_likeliest(k, n, frees[model], held)]
    decay, leak = (_likeliest(k, n, free, held) for free in frees.values())
    gain = 2 * (leak.likelihood - decay.likelihood)
    if abs(gain) > _DECISIVE or decayed is not None:
        return [leak if gain > _DECISIVE else decay]
    return [leak] if decay.values[_DECAYED] > _MOST_DECAYED else [decay, leak]


def fit_histogram(
    counts: ArrayLike,
    occurrences: ArrayLike | None = None,
    *,
    decayed_fraction: float | None = None,
    model: str = "either",
) -> Fit:
    """Fit two Poisson levels to each shot's `counts`, or to counts with their `occurrences`.

    The values are "dark_mean", "bright_mean", "bright_fraction", the "decayed_fraction" of dark
    ions that began to glow during the gate (fitted unless it is given), the "leaked_fraction" of
    bright ones that went dark, the "threshold" (the fewest counts that mean bright), and its
    "bright_error" and "dark_error". One of the two fractions is fitted: that of `model`, or else
    the likelier, or the leak if D5/2 could not decay so fast. Where the counts cannot decide, the
    errors and intervals allow for both.
    `curve` gives the probability of a count.
    """
    from scipy.special import gammaln, xlogy

    k, n = _tally(counts, occurrences)
    if k.size < 2:
        return Fit.failed("no signal: the counts do not vary", _NAMES)
    total, mean = n.sum(), np.average(k, weights=n)
    chosen, *rivals = _candidates(k, n, model, decayed_fraction)
    best = chosen.values
    single = np.log(np.exp(xlogy(k, mean) - mean - gammaln(k + 1)) + _floor(n))
    if best[1] <= best[0] or 2 * (chosen.likelihood - n @ single) < _SIGNAL:
        return Fit.failed("no signal: the counts show one level, not two", _NAMES)
    threshold = _threshold(best, total)
    least = total * min(best[2], 1 - best[2])
    if np.add(*_misreads(best, threshold))[0] > _WORST_OVERLAP or least < 5:
        return Fit.failed("no signal: no bright level parts from a dark one", _NAMES)

    grid = np.arange(k[-1] + 6 * math.sqrt(k[-1]) + 6)
    residuals = _residuals(grid, k, n, best)
    widening, notes = (
        Widening.of(residuals.ratio, residuals.freedom),
        [residuals.note("shot noise")],
    )
    found = [_estimates(grid, total, levels, threshold) for levels in (chosen, *rivals)]
    values, errors = found[0][0], found[0][1] * math.sqrt(widening.factor)
    reach = math.sqrt(widening.rise)
    lows = np.maximum(np.min([value - reach * error for value, error in found], axis=0), 0)
    highs = np.max([value + reach * error for value, error in found], axis=0)
    highs = np.minimum(highs, [math.inf, math.inf, 1, 1, 1, math.inf, 1, 1])
    for other, _ in found[1:]:
        if abs(other[2] - values[2]) > errors[2] / 2:
            notes.append(
                "the counts cannot tell dark ions that decay from bright ones that leak; the "
                "values are those of decay, and the intervals allow for either"
            )
        errors = np.hypot(errors, (other - values) / 2)
    if best[_LEAKED] and model == "either":
        notes.append("the counts between the levels are put down to bright ions that go dark")
    astray = _astray(k, n, best)
    misfit = bool(residuals.goodness < PLAIN and astray > _WORST_SHARE)
    reason = f"the model does not describe the data: {astray:.0%} of the shots fit neither level"
    return Fit(
        ok=not misfit,
        reason=reason * misfit,
        values=dict(zip(_NAMES, values.tolist(), strict=True)),
        errors=dict(zip(_NAMES, errors.tolist(), strict=True)),
        intervals={name: (float(lows[i]), float(highs[i])) for i, name in enumerate(_NAMES)},
        goodness=residuals.goodness,
        curve=lambda at: _mixture(np.asarray(at, float), best),
        scatter=math.sqrt(residuals.ratio),
        notes=tuple(filter(None, notes)),
        misfit=misfit,
    )
