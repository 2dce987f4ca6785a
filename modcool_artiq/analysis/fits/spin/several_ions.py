"""The histogram of several ions, which has a level for each number of them that is bright.

A *level* is a peak of the histogram of photon counts. The levels are evenly spaced, since each ion
adds the same light. Where they overlap, they would pass for one wide bright level.

A `PhotonTally` is the histogram: its distinct `counts`, and the `shots` that gave each.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.counts import Array
from modcool_artiq.analysis.fits.spin.photon_counts import count_probabilities
from modcool_artiq.analysis.fits.spin.tally import LEAST_PROBABILITY, PhotonTally

# Up to this many ions are tried.
_MOST_IONS = 4
# The light may wander, or vary from shot to shot, by 15 %. With more, the levels would merge.
_MOST_WANDER = 0.15**2
# One more level must lower the deviance, −2 ln L, by this. Chance does that in under 1 % of
# histograms.
_DECISIVE = 8.0
# A level with less than this share of the shots may be stray counts.
_LEAST_SHARE = 0.02

# Derivatives are taken over this share of one ion's level, and over this much wander.
_MEAN_STEP = 1e-4
_WANDER_STEP = 1e-5

# The first guess of the dark mean is raised by this, since it may be 0.
_DARK_MEAN_OFFSET = 0.2
# The first guess of the highest mean is at least this many photons above the lowest counts,
_LEAST_GUESSED_SPAN = 2
# and the ions give at least this share of it.
_LEAST_GUESSED_LIGHT = 0.05
# The highest level may be so rare that it is missed, so a second guess has more light for each ion.
# This is added to the logarithm of that light.
_BRIGHTER_GUESS = 0.35
# The first guess of the wander, as a share of _MOST_WANDER.
_GUESSED_WANDER = 0.05
# The bounds of the searched logarithms. They are far wider than any histogram needs, and only keep
# the search finite.
_LOG_DARK_BOUNDS = (-12, 3)
_LOG_LIGHT_BOUNDS = (-4, 2)
_LOG_SHARE_BOUNDS = (-10, 10)


class SeveralIonFit(NamedTuple):
    """The `means` of the levels, from no bright ion to all, and the `shares` of shots in each.

    `wander` is the relative variance of the light from shot to shot.
    """

    means: Array
    shares: Array
    wander: float
    log_likelihood: float

    def probabilities(self, counts: Array) -> Array:
        """Return the probability of each count."""
        return np.asarray(self.shares @ _level_probabilities(counts, self.means, self.wander))

    def beats(self, log_likelihood: float, excess: float = 1.0) -> bool:
        """Whether these levels are surely better than a model of this `log_likelihood`.

        `excess` is the variance of the histogram's bins over that of shot noise.
        """
        gain = 2 * (self.log_likelihood - log_likelihood)
        return self.is_filled and gain > _DECISIVE * max(excess, 1)

    @property
    def is_filled(self) -> bool:
        """Whether every level but the dark one holds shots of its own."""
        return bool(self.shares[1:].min() > _LEAST_SHARE)

    def mean_errors(self, tally: PhotonTally) -> Array:
        """Return each mean's standard deviation, from the Fisher information."""
        counts = tally.possible_counts
        probabilities = self.probabilities(counts)
        ions = np.arange(self.means.size)
        step = _MEAN_STEP * self.means[1]

        def slope(changed: SeveralIonFit, change: float) -> Array:
            return (changed.probabilities(counts) - probabilities) / change

        by_background = slope(self._replace(means=self.means + step), step)
        by_light_of_one_ion = slope(self._replace(means=self.means + step * ions), step)
        by_wander = slope(self._replace(wander=self.wander + _WANDER_STEP), _WANDER_STEP)
        # Moving shots from one level to the next keeps the sum of the shares at 1.
        by_shares = np.diff(_level_probabilities(counts, self.means, self.wander), axis=0)
        slopes = np.array([by_background, by_light_of_one_ion, by_wander, *by_shares])
        # The Fisher information of N shots is Iᵢⱼ = N Σₖ ∂ᵢpₖ ∂ⱼpₖ / pₖ, summed over the counts k.
        information = tally.total * slopes / (probabilities + LEAST_PROBABILITY) @ slopes.T
        covariance = np.linalg.pinv(information)
        # Each mean is the background, plus the light of one ion times the number of bright ions.
        variances = covariance[0, 0] + 2 * ions * covariance[0, 1] + ions**2 * covariance[1, 1]
        return np.asarray(np.sqrt(variances))


def fit_several_ions(tally: PhotonTally, ions: int) -> SeveralIonFit:
    """Fit a histogram with the `ions` + 1 levels that this number of ions gives."""
    from scipy.optimize import minimize
    from scipy.special import softmax

    # The outermost levels are guessed to lie one standard deviation inside the bulk of the counts.
    bulk = [_LEAST_SHARE * tally.total, (1 - _LEAST_SHARE) * tally.total]
    low, high = tally.counts[np.searchsorted(np.cumsum(tally.shots), bulk)]
    dark = low + math.sqrt(low) + _DARK_MEAN_OFFSET
    top = max(high - math.sqrt(high), low + _LEAST_GUESSED_SPAN)
    bright_ions = np.arange(ions + 1)

    def levels(values: Array) -> SeveralIonFit:
        # The search varies the logarithms of factors on the guessed background and on the guessed
        # light of one ion, and the logarithm of each lit level's share over the dark level's.
        log_dark, log_light, share_of_most_wander, *log_shares = values
        means = dark * math.exp(log_dark) + bright_ions * top / ions * math.exp(log_light)
        shares = softmax([0, *log_shares])
        wander = _MOST_WANDER * share_of_most_wander
        probabilities = shares @ _level_probabilities(tally.counts, means, wander)
        return SeveralIonFit(means, shares, wander, tally.log_likelihood(probabilities))

    def cost(values: Array) -> float:
        return -levels(values).log_likelihood / math.sqrt(tally.total)

    bounds = [_LOG_DARK_BOUNDS, _LOG_LIGHT_BOUNDS, (0, 1)] + [_LOG_SHARE_BOUNDS] * ions
    guessed_log_light = math.log(max(1 - dark / top, _LEAST_GUESSED_LIGHT))
    equal_shares = [0] * ions
    results = [
        minimize(cost, [0, log_light, _GUESSED_WANDER, *equal_shares], bounds=bounds)
        for log_light in (guessed_log_light, guessed_log_light + _BRIGHTER_GUESS)
    ]
    return levels(min(results, key=lambda result: result.fun).x)


def with_enough_ions(two_ions: SeveralIonFit, tally: PhotonTally) -> SeveralIonFit:
    """Return the fit of `two_ions`, or one of more ions if that is surely better."""
    best = two_ions
    for ions in range(3, _MOST_IONS + 1):
        more_ions = fit_several_ions(tally, ions)
        if more_ions.beats(best.log_likelihood):
            best = more_ions
    return best


def _level_probabilities(counts: Array, means: Array, wander: float) -> Array:
    """Return each count's probability in each level, shape (levels, counts).

    The first level is the background, which does not wander.
    """
    background = count_probabilities(counts, means[0])
    lit = [count_probabilities(counts, mean, wander) for mean in means[1:]]
    return np.array([background, *lit])
