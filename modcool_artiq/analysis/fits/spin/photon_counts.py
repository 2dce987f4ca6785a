"""How many photons a dark and a bright ion give, and how often a threshold misreads them.

The *gate* is the time for which a shot's photons are counted. A shot reads bright if its count is
at least the *threshold*. An "error" in this file is the probability of a misread.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.counts import Array

# Where the two means meet, these stand in for their distance as a divisor.
_LEAST_GAP_FOR_DECAY = 1e-9
_LEAST_GAP_FOR_LEAK = 1e-3
# An exponent is capped here, so that it cannot overflow where its factor is zero anyway.
_LARGEST_EXPONENT = 300
# At most this many thresholds between the two means are tried.
_MOST_THRESHOLDS = 300
# Two thresholds are equally good if their misreads differ by fewer than this many shots.
_INDISTINCT_SHOTS = 2


def count_probabilities(counts: Array, mean: float, wander: float = 0.0) -> Array:
    """Return the probability of each count, for light that gives `mean` photons in the gate.

    The distribution is Poisson's, unless the mean itself wanders from shot to shot with the
    relative variance `wander`. The mean then follows a gamma law, and the counts a negative
    binomial one.
    """
    from scipy.special import gammaln, xlogy

    log_power_over_factorial = xlogy(counts, mean) - gammaln(counts + 1)
    if wander == 0:
        return np.asarray(np.exp(log_power_over_factorial - mean))
    # The negative binomial's usual form loses its digits as it nears Poisson's. This one does not.
    # With w = wander, P(k) = meanᵏ/k! × Π(1 + jw) / (1 + mean × w)^(k + 1/w), for j = 0 .. k − 1.
    # `rising` is the logarithm of the product for each k, and `falling` that of the divisor.
    rising = np.append(0, np.cumsum(np.log1p(wander * np.arange(counts.max()))))
    falling = (counts + 1 / wander) * math.log1p(mean * wander)
    return np.asarray(np.exp(log_power_over_factorial + rising[counts.astype(int)] - falling))


class CountModel(NamedTuple):
    """The distribution of one ion's photon counts in one gate of the PMT.

    A dark ion gives `dark_mean` photons and a bright one `bright_mean`. The ion begins bright in
    the `bright_fraction` of the shots. The share `decayed` of the dark ions begin to glow during
    the gate, and the share `leaked` of the bright ones go dark. `wander` is the relative variance
    of the bright mean from shot to shot. It widens the peak of the ions that stay bright.
    """

    dark_mean: float
    bright_mean: float
    bright_fraction: float
    decayed: float
    leaked: float
    wander: float

    def probabilities(self, counts: Array) -> Array:
        """Return the probability of each count."""
        from scipy.special import pdtr  # pdtr(k, mean) is Poisson's P(count ≤ k).

        if_dark = count_probabilities(counts, self.dark_mean)
        if self.decayed:
            # A dark ion that decays during the gate has a mean m that is uniform between the two.
            # The integral of Poisson(k; m) over m is a difference of two values of P(count ≤ k).
            gap = max(abs(self.bright_mean - self.dark_mean), _LEAST_GAP_FOR_DECAY)
            between = np.abs(pdtr(counts, self.dark_mean) - pdtr(counts, self.bright_mean)) / gap
            if_dark += self.decayed * (between - if_dark)
        if_bright = count_probabilities(counts, self.bright_mean, self.wander)
        if self.leaked:
            if_bright = (1 - self.leaked) * if_bright + self._leak_rate * self._leak_integral(
                counts
            )
        return np.asarray(if_dark + self.bright_fraction * (if_bright - if_dark))

    def bright_error(self, thresholds: Array) -> Array:
        """Return the chance that a bright ion gives fewer counts than each threshold."""
        from scipy.special import pdtr

        most_dark = thresholds - 1
        if_steady = pdtr(most_dark, self.bright_mean)
        error = if_steady
        if self.leaked:
            # This is P(count < threshold), averaged over the time of the leak and integrated by
            # parts. It includes the ions that do not leak, with a Poisson peak.
            error = pdtr(most_dark, self.dark_mean) - self._leak_integral(most_dark)
        if self.wander:
            # For the ions that stay bright, the wider peak takes the place of Poisson's.
            counts = np.arange(most_dark.max() + 1)
            cumulative = np.cumsum(count_probabilities(counts, self.bright_mean, self.wander))
            error = error + (1 - self.leaked) * (cumulative[most_dark.astype(int)] - if_steady)
        return np.asarray(np.maximum(error, 0))

    def dark_error(self, thresholds: Array) -> Array:
        """Return the chance that a dark ion gives at least as many counts as each threshold."""
        from scipy.special import pdtrc  # pdtrc(k, mean) is Poisson's P(count > k).

        def integral(mean: float) -> Array:
            """Return the integral of P(count ≥ threshold) over means from 0 to `mean`."""
            return mean * pdtrc(thresholds - 1, mean) - thresholds * pdtrc(thresholds, mean)

        gap = max(self.bright_mean - self.dark_mean, _LEAST_GAP_FOR_DECAY)
        if_decayed = (integral(self.bright_mean) - integral(self.dark_mean)) / gap
        if_steady = pdtrc(thresholds - 1, self.dark_mean)
        return np.asarray((1 - self.decayed) * if_steady + self.decayed * if_decayed)

    def misreads(self, threshold: float) -> tuple[float, float]:
        """Return the bright and the dark error at one `threshold`."""
        thresholds = np.array([threshold])
        return float(self.bright_error(thresholds)[0]), float(self.dark_error(thresholds)[0])

    def best_threshold(self, shots: float) -> float:
        """Return the threshold with the least sum of the two misread probabilities.

        Thresholds that a histogram of this many `shots` could not tell apart count as equally good.
        """
        dark, bright = self.dark_mean, self.bright_mean
        thresholds = np.unique(np.linspace(max(dark, 1), bright + 1, _MOST_THRESHOLDS).round())
        errors = self.bright_error(thresholds) + self.dark_error(thresholds)
        good = thresholds[errors < errors.min() + _INDISTINCT_SHOTS / shots]
        # Of the good thresholds, the one nearest to where the two Poisson peaks cross is safest
        # from drift. A threshold cuts half a count below its value.
        crossing = (bright - dark) / (math.log(bright / dark) or 1)
        return float(good[np.argmin(np.abs(good - 0.5 - crossing))])

    @property
    def _leak_rate(self) -> float:
        """The rate at which a bright ion goes dark, with time counted in the photons that it adds.

        A whole gate adds gap = bright mean − dark mean photons, so 1 − leaked = exp(−rate × gap).
        """
        gap = max(self.bright_mean - self.dark_mean, _LEAST_GAP_FOR_LEAK)
        return -math.log1p(-self.leaked) / gap

    def _leak_integral(self, counts: Array) -> Array:
        """Return ∫ Poisson(count; m) exp(−rate (m − dark mean)) dm, from the dark to bright mean.

        Times the rate, that is the chance that a bright ion leaks and gives this count.

        With F(m) = P(count ≤ k) at the mean m, the integral for k photons is

            exp(rate × dark) (1 + rate)^−(k + 1) [F((1 + rate) dark) − F((1 + rate) bright)].
        """
        from scipy.special import pdtr

        rate = self._leak_rate
        exponent = rate * self.dark_mean - (counts + 1) * math.log1p(rate)
        at_dark = pdtr(counts, (1 + rate) * self.dark_mean)
        at_bright = pdtr(counts, (1 + rate) * self.bright_mean)
        return np.asarray(
            np.exp(np.minimum(exponent, _LARGEST_EXPONENT)) * np.abs(at_dark - at_bright)
        )
