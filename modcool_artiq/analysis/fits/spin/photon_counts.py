"""How many photons a dark and a bright ion give, and how often a threshold misreads them.

The `values` are the dark and the bright mean, the bright fraction, the fraction of dark ions that
decay during the gate, that of bright ions that leak, and the relative variance of the bright mean
from shot to shot. That variance widens the peak of the ions that stay bright.
"""

import math

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array

DECAYED, LEAKED, WANDER = 3, 4, 5


def level(counts: Array, mean: float, wander: float = 0.0) -> Array:
    """Return each count's probability for a mean of relative variance `wander`, by a gamma law."""
    from scipy.special import gammaln, xlogy

    common = xlogy(counts, mean) - gammaln(counts + 1)
    if not wander:
        return np.asarray(np.exp(common - mean))
    # The negative binomial's own form loses its digits as it nears Poisson's.
    rising = np.append(0, np.cumsum(np.log1p(wander * np.arange(counts.max()))))
    falling = (counts + 1 / wander) * math.log1p(mean * wander)
    return np.asarray(np.exp(common + rising[counts.astype(int)] - falling))


def _leak(counts: Array, values: Array) -> tuple[float, Array]:
    """Return the leak's rate for each unit of the mean, and its counts' probability over that."""
    from scipy.special import pdtr

    dark, bright = values[:2]
    rate = -math.log1p(-values[LEAKED]) / max(bright - dark, 1e-3)
    tilt = np.exp(np.minimum(rate * dark - (counts + 1) * math.log1p(rate), 300))
    return rate, tilt * np.abs(pdtr(counts, (1 + rate) * dark) - pdtr(counts, (1 + rate) * bright))


def mixture(counts: Array, values: Array) -> Array:
    """Return the probability of each count."""
    from scipy.special import pdtr

    dark, bright, fraction, decayed, leaked, wander = values
    low, high = level(counts, dark), level(counts, bright, wander)
    if decayed:
        # A dark ion that decays during the gate has a mean anywhere between the two.
        between = np.abs(pdtr(counts, dark) - pdtr(counts, bright)) / max(abs(bright - dark), 1e-9)
        low += decayed * (between - low)
    if leaked:
        rate, shape = _leak(counts, values)
        high = (1 - leaked) * high + rate * shape
    return np.asarray(low + fraction * (high - low))


def misreads(values: Array, thresholds: Array) -> tuple[Array, Array]:
    """Return the bright and the dark error at each threshold."""
    from scipy.special import pdtr, pdtrc

    dark, bright, _, decayed, leaked, wander = values
    last = thresholds - 1

    def excess(mean: float) -> Array:  # The integral of P(count > last) over means up to `mean`.
        return mean * pdtrc(last, mean) - (last + 1) * pdtrc(last + 1, mean)

    between = (excess(bright) - excess(dark)) / max(bright - dark, 1e-9)
    steady = pdtr(last, bright)
    missed = pdtr(last, dark) - _leak(last, values)[1] if leaked else steady
    if wander:
        below = np.cumsum(level(np.arange(last.max() + 1), bright, wander))[last.astype(int)]
        missed = missed + (1 - leaked) * (below - steady)
    return np.maximum(missed, 0), (1 - decayed) * pdtrc(last, dark) + decayed * between
