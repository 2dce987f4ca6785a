"""Histograms of PMT counts: the bright and the dark level, and the threshold between them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number

__all__ = ["fit_histogram"]

MAX_COUNT = 1_000_000
_NAMES = (
    *("dark_mean", "bright_mean", "bright_fraction", "decayed_fraction"),
    *("threshold", "bright_error", "dark_error"),
)
# Two levels must beat one by this much deviance, and misread no more than this together.
_SIGNAL, _WORST_OVERLAP = 25.0, 0.5
_DRAWS = 100


def _states(counts: Array, values: Array) -> tuple[Array, Array]:
    """Return the probability of each count for a dark and for a bright ion."""
    from scipy.special import gammaln, pdtr, xlogy

    dark, bright, _, decayed = values
    low, high = (np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)) for mean in values[:2])
    # A dark ion that decays during the gate has a mean anywhere between the two.
    between = np.abs(pdtr(counts, dark) - pdtr(counts, bright)) / max(abs(bright - dark), 1e-9)
    return low + decayed * (between - low), high


def _mixture(counts: Array, values: Array) -> Array:
    dark, bright = _states(counts, values)
    return dark + values[2] * (bright - dark)


def _misreads(values: Array, thresholds: Array) -> tuple[Array, Array]:
    """Return the bright and the dark error at each threshold."""
    from scipy.special import pdtr, pdtrc

    dark, bright, _, decayed = values
    last = thresholds - 1

    def excess(mean: float) -> Array:  # The integral of P(count > last) over means up to `mean`.
        return mean * pdtrc(last, mean) - (last + 1) * pdtrc(last + 1, mean)

    between = (excess(bright) - excess(dark)) / max(bright - dark, 1e-9)
    return pdtr(last, bright), (1 - decayed) * pdtrc(last, dark) + decayed * between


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


def _covariance(grid: Array, total: float, values: Array, scale: Array) -> Array:
    """Return the inverse of Fisher's information, in units of `scale`."""
    # That no decay was seen does not rule out a few.
    values = np.maximum(values, [0, 0, 0, min(2 / (total * (1 - values[2])), 0.5)])
    chance = _mixture(grid, values)
    slopes = np.array([_mixture(grid, values + s) - chance for s in np.diag(1e-3 * scale)]) * 1e3
    information = total * slopes / (chance + 1e-12) @ slopes.T + 1e-3 * np.eye(4)
    return np.linalg.inv(information).astype(float)


def _goodness(grid: Array, k: Array, n: Array, values: Array) -> float:
    """Return Pearson's p-value, over neighbouring counts pooled until 5 shots are expected."""
    from scipy.special import chdtrc

    expected = n.sum() * _mixture(grid, values)
    pools, filled = np.zeros(grid.size, int), 0.0
    for i in range(1, grid.size):
        filled += expected[i - 1]
        pools[i], filled = pools[i - 1] + (filled >= 5), filled * (filled < 5)
    pools = np.minimum(pools, max(pools[-1] - 1, 0))
    expected = np.bincount(pools, expected)
    seen = np.bincount(pools[k.astype(int)], n, expected.size)
    return float(chdtrc(max(expected.size - 5, 1), ((seen - expected) ** 2 / expected).sum()))


def fit_histogram(
    counts: ArrayLike,
    occurrences: ArrayLike | None = None,
    *,
    decayed_fraction: float | None = None,
) -> Fit:
    """Fit two Poisson levels to each shot's `counts`, or to counts with their `occurrences`.

    The values are "dark_mean", "bright_mean", "bright_fraction", the "decayed_fraction" of dark
    ions that began to glow during the gate (fitted unless it is given), the "threshold" (the fewest
    counts that mean bright), and its "bright_error" and "dark_error". Errors and intervals come
    from the likelihood's curvature. `curve` gives the probability of a count.
    """
    from scipy.optimize import minimize
    from scipy.special import gammaln, xlogy

    k, n = _tally(counts, occurrences)
    if k.size < 2:
        return Fit.failed("no signal: the counts do not vary", _NAMES)
    total, mean = n.sum(), np.average(k, weights=n)
    floor = 1e-6 / total  # One stray count must not decide the fit.

    def logs(values: Array) -> Array:
        return np.log(_mixture(k, values) + floor)

    # Start from the cut that best splits the roots of the counts, whose noise is even.
    below, moment = np.cumsum(n)[:-1], np.cumsum(n * np.sqrt(k))
    cut = 1 + np.argmax((moment[:-1] - below * moment[-1] / total) ** 2 / (below * (total - below)))
    means = [np.average(k[part], weights=n[part]) for part in (slice(cut), slice(cut, None))]
    start = np.array([means[0] + 0.01, means[1], n[cut:].sum() / total, 0.005])
    low, high = np.array([[1e-6, 1e-3, 1e-6, 0], [k[-1], 2 * k[-1], 1 - 1e-6, 0.5]])
    scale = np.sqrt(np.array([start[0], start[1], 0.25, 0.05]) / total)
    if decayed_fraction is not None:
        start[3] = low[3] = check_number("decayed_fraction", decayed_fraction, 0, 1)
        high[3], scale[3] = low[3] + 1e-9, 1e-9
    bounds = np.column_stack([low, high]) / scale[:, None]
    found = minimize(lambda u: -n @ logs(u * scale), start / scale, jac="3-point", bounds=bounds)
    best = found.x * scale
    single = np.log(np.exp(xlogy(k, mean) - mean - gammaln(k + 1)) + floor)
    if best[1] <= best[0] or 2 * (-found.fun - n @ single) < _SIGNAL:
        return Fit.failed("no signal: the counts show one level, not two", _NAMES)
    threshold = _threshold(best, total)
    readout = np.concatenate([threshold, *_misreads(best, threshold)])
    least = total * min(best[2], 1 - best[2])
    if readout[1] + readout[2] > _WORST_OVERLAP or least < 5:
        return Fit.failed("no signal: no bright level parts from a dark one", _NAMES)

    grid = np.arange(k[-1] + 6 * math.sqrt(k[-1]) + 6)
    normal = np.random.default_rng(0).normal(size=(_DRAWS, 4))
    covariance = _covariance(grid, total, best, scale)
    draws = np.clip(best + normal @ np.linalg.cholesky(covariance).T * scale, low, high)
    derived = [np.concatenate([_threshold(d, total), *_misreads(d, threshold)]) for d in draws]
    values = np.array([*best, *readout])
    errors = np.array([*np.sqrt(covariance.diagonal()) * scale, *np.std(derived, axis=0)])
    lows = np.maximum(values - 1.96 * errors, 0)
    highs = np.minimum(values + 1.96 * errors, [math.inf, math.inf, 1, 1, math.inf, 1, 1])
    return Fit(
        ok=True,
        values=dict(zip(_NAMES, values.tolist(), strict=True)),
        errors=dict(zip(_NAMES, errors.tolist(), strict=True)),
        intervals={name: (float(lows[i]), float(highs[i])) for i, name in enumerate(_NAMES)},
        goodness=_goodness(grid, k, n, best),
        curve=lambda at: _mixture(np.asarray(at, float), best),
    )
