"""A histogram of PMT counts, and how well a distribution of counts describes it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from modcool_artiq.analysis.fits.counts import Array
from modcool_artiq.analysis.fits.scatter import Residuals
from modcool_artiq.errors import InputError

# The most photons in one shot. The fits make arrays with an entry for every count up to it.
MAX_COUNT = 1_000_000

# Every count is expected in at least this fraction of one shot, so that a single stray count cannot
# decide a fit.
_FLOOR_IN_SHOTS = 1e-6
# Counts may lie above the highest one seen by this many standard deviations, and this many photons.
_MARGIN = 6
# Neighbouring counts are pooled until they expect this many shots, as Pearson's χ² test needs.
_FEWEST_EXPECTED = 5
# A fit takes about this many numbers from the data: four values, and the total of the shots.
_FITTED_NUMBERS = 5
# This is added to each probability that divides a Fisher information, to keep that finite.
LEAST_PROBABILITY = 1e-12


class PhotonTally(NamedTuple):
    """The distinct photon `counts` in rising order, and the number of `shots` that gave each."""

    counts: Array
    shots: Array

    @classmethod
    def of(cls, counts: ArrayLike, occurrences: ArrayLike | None) -> "PhotonTally":
        """Tally each shot's `counts`, or counts with their `occurrences`; or raise InputError."""
        try:
            counts = np.asarray(counts, float).ravel()
            if occurrences is None:
                occurrences = np.ones(counts.size)
            shots = np.asarray(occurrences, float).ravel()
        except (TypeError, ValueError) as error:
            raise InputError(f"counts and occurrences must be arrays of numbers: {error}") from None
        if shots.shape != counts.shape:
            raise InputError(
                f"counts and occurrences must be equally long, not {counts.size} and {shots.size}"
            )
        bad = ~((counts >= 0) & (counts <= MAX_COUNT) & (counts == counts.round()))
        if bad.any():
            raise InputError(
                f"a count must be whole and from 0 to {MAX_COUNT}, not {counts[bad][0]:g}"
            )
        bad = ~(np.isfinite(shots) & (shots >= 0))
        if bad.any():
            raise InputError(f"occurrences must be finite and 0 or more, not {shots[bad][0]:g}")
        distinct, index = np.unique(counts[shots > 0], return_inverse=True)
        return cls(distinct, np.bincount(index, shots[shots > 0]).astype(float))

    @property
    def total(self) -> float:
        """The number of shots."""
        return float(self.shots.sum())

    @property
    def possible_counts(self) -> Array:
        """Every count from 0 to well above the highest that occurred."""
        highest = self.counts[-1]
        return np.arange(highest + _MARGIN * math.sqrt(highest) + _MARGIN)

    def log_likelihood(self, probabilities: Array) -> float:
        """Return the log-likelihood of a model that gives `counts` these `probabilities`."""
        return float(self.shots @ np.log(probabilities + _FLOOR_IN_SHOTS / self.total))

    def residuals(self, probabilities: Array) -> Residuals:
        """Return the residuals of a model that gives `possible_counts` these `probabilities`.

        They are the observed minus the expected shots in each pool of neighbouring counts, with a
        noise of √expected. Their χ² is therefore Pearson's.
        """
        expected_of_count = self.total * probabilities
        pools = _pools(expected_of_count)
        expected = np.bincount(pools, expected_of_count).astype(float)
        observed = np.bincount(pools[self.counts.astype(int)], self.shots, expected.size)
        # `Residuals` takes one degree of freedom off for each row of slopes. Their values are
        # unused.
        slopes = np.zeros((min(_FITTED_NUMBERS, expected.size - 1), expected.size))
        return Residuals.normal(observed - expected, np.sqrt(expected), slopes)


def _pools(expected: Array) -> NDArray[np.int_]:
    """Return the index of the pool that each count joins, given the shots `expected` at each count.

    A pool is closed once it expects 5 shots, and the last joins the one before. So expected shots
    of [2, 4, 9, 3, 1] give the pools [0, 0, 1, 1, 1].
    """
    pools = np.zeros(expected.size, int)
    pool = 0
    filled = 0.0
    for count, shots in enumerate(expected):
        if filled >= _FEWEST_EXPECTED:
            pool += 1
            filled = 0.0
        pools[count] = pool
        filled += shots
    # The last pool may not be full, so it joins the one before.
    return np.minimum(pools, max(pool - 1, 0))
