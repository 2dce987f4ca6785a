"""The histogram of several ions, which has a level for each number of them that is bright.

The levels are evenly spaced, since each ion adds the same light. Where they overlap, they would
pass for one wide bright level.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.spin.photon_counts import level

_MOST_IONS = 4
_MOST_WANDER = 0.15**2  # With more, the levels of several ions would merge into one.
# The deviance by which one more level must be better. Chance gives that in under 1 % of histograms.
_DECISIVE = 8.0
_LEAST_SHARE = 0.02  # of the shots, below which a level may be stray counts


class Ladder(NamedTuple):
    """The `means` of the levels, from no bright ion to all, and the `shares` of shots in each."""

    means: Array
    shares: Array
    wander: float
    likelihood: float

    def chances(self, counts: Array) -> Array:
        """Return the probability of each count."""
        return np.asarray(self.shares @ _levels(counts, self.means, self.wander))

    def beats(self, likelihood: float, excess: float) -> bool:
        """Whether these levels are surely better than a model of this log-`likelihood`.

        `excess` is the variance of the histogram's bins over that of shot noise.
        """
        gain = 2 * (self.likelihood - likelihood)
        return self.is_filled and gain > _DECISIVE * max(excess, 1)

    @property
    def is_filled(self) -> bool:
        """Whether every level between the ends, and the highest, holds shots of its own."""
        return bool(self.shares[1:].min() > _LEAST_SHARE)

    def mean_errors(self, counts: Array, total: float) -> Array:
        """Return each mean's standard deviation, from the Fisher information over all `counts`."""
        rungs = np.arange(self.means.size)
        step = 1e-4 * self.means[1]
        base, levels = self.chances(counts), _levels(counts, self.means, self.wander)
        nudged = [
            self._replace(means=self.means + step),
            self._replace(means=self.means + step * rungs),
            self._replace(wander=self.wander + 1e-5),
        ]
        slopes = np.array(
            [*(other.chances(counts) - base for other in nudged), *np.diff(levels, axis=0)]
        )
        slopes[:3] /= np.array([[step], [step], [1e-5]])
        covariance = np.linalg.pinv(total * slopes / (base + 1e-12) @ slopes.T)
        dark, both, light = covariance[0, 0], covariance[0, 1], covariance[1, 1]
        return np.asarray(np.sqrt(dark + 2 * rungs * both + rungs**2 * light))


def likeliest_ladder(counts: Array, times: Array, ions: int, floor: float) -> Ladder:
    """Fit the levels of so many `ions` to `counts` that occurred so many `times`.

    The probability `floor` is added to that of every count, for strays.
    """
    from scipy.optimize import minimize
    from scipy.special import softmax

    rungs, total = np.arange(ions + 1), times.sum()
    low, high = counts[np.searchsorted(np.cumsum(times), [0.02 * total, 0.98 * total])]
    dark, top = low + math.sqrt(low) + 0.2, max(high - math.sqrt(high), low + 2)

    def ladder(values: Array) -> Ladder:
        # The search varies the logarithms of factors on the first guesses, and of the shares.
        log_dark, log_light, share_of_most_wander, *log_shares = values
        means = dark * math.exp(log_dark) + rungs * top / ions * math.exp(log_light)
        shares, wander = softmax([0, *log_shares]), _MOST_WANDER * share_of_most_wander
        chances = shares @ _levels(counts, means, wander)
        return Ladder(means, shares, wander, float(times @ np.log(chances + floor)))

    # These are far wider than any histogram needs, and only keep the search finite.
    bounds = [(-12, 3), (-4, 2), (0, 1), *[(-10, 10)] * ions]
    light = math.log(max(1 - dark / top, 0.05))
    found = [
        minimize(
            lambda values: -ladder(values).likelihood / math.sqrt(total),
            [0, light + shift, 0.05, *[0] * ions],
            bounds=bounds,
        )
        for shift in (0, 0.35)  # The highest level may be so rare that `top` lies below it.
    ]
    return ladder(min(found, key=lambda result: result.fun).x)


def with_enough_ions(two: Ladder, counts: Array, times: Array, floor: float) -> Ladder:
    """Return the ladder of `two` ions, or of more if that is surely better."""
    best = two
    for ions in range(3, _MOST_IONS + 1):
        longer = likeliest_ladder(counts, times, ions, floor)
        if longer.beats(best.likelihood, 1):
            best = longer
    return best


def _levels(counts: Array, means: Array, wander: float) -> Array:
    """Return each count's probability in each level. The background does not wander."""
    return np.array([level(counts, means[0]), *(level(counts, mean, wander) for mean in means[1:])])
