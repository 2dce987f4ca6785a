"""What a fit's residuals show: scatter beyond the stated noise, and a model that does not hold.

Real points scatter by more than shot noise, as fields and intensities drift. The variance of each
value is then multiplied by the measured excess. Drift often strikes hardest at the very points
that decide a value, such as a line's flanks, so each value is judged by its own points too.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SIGNIFICANT = 0.05  # the p-value below which an excess is reported
_UNEVEN = 0.1  # that below which a value's own points are taken to scatter more than the rest
PLAIN = 1e-4  # the p-value below which the model may be refused
# As shares of the fitted curve's height: what a stretch of points may miss it by, what all points
# may miss it by in a pattern, and what they may miss it by at random.
_WORST_STRETCH, _WORST_PATTERN, _WORST_SCATTER = 0.25, 0.09, 0.25
MISFIT = "the model does not describe the data: "
_SURE = 2.33  # deviations by which chance correlates the residuals in 1 % of scans


class ScatterNote(str):
    """The note that points scatter beyond their noise. Its type tells it from other notes."""


@dataclass(frozen=True)
class Widening:
    """A `factor` on a value's variance, and the `rise` in deviance that ends its 95 % interval."""

    factor: float
    rise: float

    @classmethod
    def of(cls, ratio: float, freedom: float) -> "Widening":
        """Return that for a variance `ratio`, measured with `freedom` degrees of freedom."""
        from scipy.special import stdtrit

        factor = max(ratio, 1.0)
        # Only the excess is uncertain, so Student's quantile sets in with it (Satterthwaite).
        freedom = max(freedom, 1.0) / max(1 - 1 / factor, 1e-4) ** 2
        return cls(factor, factor * float(stdtrit(freedom, 0.975)) ** 2)


@dataclass(frozen=True)
class Residuals:
    """The points of a fit, in the order of the scan.

    `misses` are measured minus fitted values, and `noise` their stated standard deviations.
    `terms` are their deviances, which the noise alone would give the `means` and `variances`.
    `slopes`, shape (parameters, points), are the model's derivatives.
    """

    misses: Array
    noise: Array
    terms: Array
    means: Array
    variances: Array
    slopes: Array

    @classmethod
    def normal(cls, misses: Array, noise: Array, slopes: Array) -> "Residuals":
        """Return the residuals of values with normal errors."""
        ones = np.ones(misses.size)
        return cls(misses, noise, (misses / noise) ** 2, ones, 2 * ones, slopes)

    @property
    def ratio(self) -> float:
        """The deviance over what the noise alone would give; 1 if the fit leaves no freedom."""
        expected = self._share * self.means.sum()
        return float(max(self.terms.sum(), 0) / expected) if expected > 0 else 1.0

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the χ² that has the deviance's mean and variance."""
        return float(2 * self._share * self.means.sum() ** 2 / max(self.variances.sum(), 1e-12))

    @property
    def goodness(self) -> float:
        """The p-value of the deviance; NaN if the fit leaves no freedom."""
        from scipy.special import chdtrc

        freedom = self.freedom
        return float(chdtrc(freedom, freedom * self.ratio)) if freedom > 0 else math.nan

    @property
    def _share(self) -> float:
        # The fit takes up one point's share of the deviance for each parameter.
        return 1 - len(self.slopes) / self.misses.size

    @property
    def _design(self) -> Array:
        design = (self.slopes / self.noise).T
        return design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)

    def widenings(self) -> list[Widening]:
        """Return how much each parameter's error and interval must grow."""
        from scipy.special import chdtrc

        overall = Widening.of(self.ratio, self.freedom)
        if self._share <= 0:
            return [overall] * len(self.slopes)
        design = self._design
        influences = np.linalg.pinv(design, 1e-7)
        # A point that pulls the curve towards itself shows only a part of its scatter.
        free = np.clip(1 - (design * influences.T).sum(axis=1), 0.6, 1)
        memory = self._memory()
        found = []
        for influence in influences:
            weights = influence**2
            if (expected := weights @ self.means) < 1e-12 * max(weights.sum(), 1):
                found.append(overall)
                continue
            ratio = float(weights @ (self.terms / free) / expected)
            freedom = min(2 * expected**2 / max(weights**2 @ self.variances, 1e-300), self.freedom)
            beyond_noise, beyond_rest = chdtrc(
                freedom, freedom * ratio / np.array([1, overall.factor])
            )
            if beyond_noise < SIGNIFICANT and beyond_rest < _UNEVEN:
                # Few points measure this, and a value is off when they are: take the jackknife's.
                ratio = float(weights @ (self.terms / free**2) / expected)
            else:
                # The excess may still be uneven, so it is less well known than all points suggest.
                ratio, freedom = self.ratio, math.sqrt(freedom * self.freedom)
            ratio += max(ratio - 1, 0) * _coherence(influence, memory)
            found.append(Widening.of(ratio, freedom))
        return found

    def note(self, noise: str) -> str:
        """Return the words for an excess that chance does not explain, or else nothing."""
        if not self.goodness < SIGNIFICANT:
            return ""
        return ScatterNote(
            f"the points scatter {math.sqrt(self.ratio):.1f} times as much as {noise}, "
            "and the errors and intervals are widened to match"
        )

    def misfit(self, height: float) -> str:
        """Return why a fitted curve of this `height` plainly fails the data, or else nothing."""
        if not self.goodness < PLAIN:
            return ""
        from scipy.ndimage import median_filter

        # Neighbours differ by the random scatter alone, whatever the curve has missed.
        random = 1.05 * float(np.median(np.abs(np.diff(self.misses))))
        local = np.maximum(self.noise, random)
        for width in (width for width in (3, 5, 9, 17, 65) if 2 * width <= self.misses.size):
            offsets = np.abs(median_filter(self.misses, width, mode="mirror"))
            doubt = 4 * median_filter(local, width, mode="mirror") / math.sqrt(width)
            worst = int(np.argmax(offsets - doubt))
            if offsets[worst] - doubt[worst] > _WORST_STRETCH * height:
                where = f"around point {worst + 1} of {self.misses.size}"
                return f"{MISFIT}{where} they lie {offsets[worst] / height:.0%} of its height away"
        weights = self.noise.clip(np.median(self.noise)) ** -2
        excess = math.sqrt(max(np.average(self.misses**2 - self.noise**2, weights=weights), 0))
        patterned = self._memory() > 0
        if excess > (_WORST_PATTERN if patterned else _WORST_SCATTER) * height:
            manner = "in a pattern" if patterned else "beyond their noise"
            return f"{MISFIT}they miss it {manner}, by {excess / height:.0%} of its height"
        return ""

    def _memory(self) -> float:
        """Return the correlation of neighbouring residuals, or 0 unless it is surely positive."""
        signed = np.sign(self.misses) * np.sqrt(np.maximum(self.terms, 0))
        products = signed[1:] * signed[:-1]
        correlation = float(products.sum() / max(signed @ signed, 1e-300))
        mean, deviation = _chance_correlation(self._design)
        return min(correlation - mean, 0.95) if correlation - mean > _SURE * deviation else 0.0


def repeated_misfit(first: Array, second: Array, height: float) -> str:
    """Return why two scans of the same points, which miss their curves by these, fail the model.

    Scatter is new in each scan, so what they have in common is a pattern, however jagged.
    """
    common, spare = float(first @ second), first.size - 5  # Fisher's count, after a fit.
    if spare < 2 or common <= first.size * (_WORST_PATTERN * height) ** 2:
        return ""
    correlation = common / math.sqrt(first @ first * (second @ second))
    if correlation < math.tanh(_SURE / math.sqrt(spare)):
        return ""
    share = math.sqrt(common / first.size) / height
    return f"{MISFIT}two scans miss it alike, by {share:.0%} of its height"


def _chance_correlation(design: Array) -> tuple[float, float]:
    """Return the mean and deviation of the neighbours' correlation that a fit leaves of noise.

    A smooth curve takes up the noise's slow part, so in a short scan that mean is well below 0.
    These are Durbin and Watson's moments.
    """
    vectors, sizes, _ = np.linalg.svd(np.nan_to_num(design), full_matrices=False)
    fitted = vectors[:, sizes > 1e-7 * sizes.max(initial=0)]
    count, freedom = len(design), len(design) - fitted.shape[1]
    if freedom < 4:
        return 0.0, math.inf
    padded = np.pad(fitted, ((1, 1), (0, 0)))
    neighbours = (padded[2:] + padded[:-2]) / 2
    inner = fitted.T @ neighbours
    mean = -np.trace(inner) / freedom
    square = ((count - 1) / 2 - 2 * np.sum(neighbours**2) + np.sum(inner**2)) / freedom
    return float(mean), math.sqrt(2 * max(square - mean**2, 0) / (freedom + 2))


def _coherence(influence: Array, memory: float) -> float:
    """Return the relative variance that a value gains because neighbours stray together."""
    if not memory:
        return 0.0
    lags = np.arange(1, min(influence.size, 60))
    overlaps = np.array([influence[lag:] @ influence[:-lag] for lag in lags])
    return max(2 * float(memory**lags @ overlaps) / float(influence @ influence), 0.0)
