"""What a fit's residuals show: scatter beyond the stated noise, and a model that does not hold.

Real points scatter by more than shot noise, as fields and intensities drift. The variance of each
value is then multiplied by the measured excess. Drift often strikes hardest at the very points
that decide a value, such as a line's flanks, so each value is judged by its own points too.

A point's deviance is its share of −2 log(likelihood), and plays the part of its χ².

A *value* is a fitted parameter. Its 95 % interval ends where the total deviance, with the other
values refitted, has risen by a *rise* above its minimum. A variance *ratio* is the observed
variance over that of the stated noise, and *freedom* is a number of degrees of freedom.
"""

import math
from dataclasses import dataclass

import numpy as np

from modcool_artiq.analysis.fits.counts import Array

# The p-value below which excess scatter is reported.
SIGNIFICANT = 0.05
# The p-value below which the model may be refused.
HIGHLY_SIGNIFICANT = 1e-4
# The p-value below which a value's own points are taken to scatter more than the rest.
_UNEVEN = 0.1
# The words with which every refusal of a model begins.
MISFIT = "the model does not describe the data: "
# A 95 % interval's half-width in standard deviations, and the quantile at its upper end.
SIGMAS_IN_INTERVAL = 1.96
INTERVAL_QUANTILE = 0.975

# A model is refused if the points miss it by more than these shares of the fitted curve's height.
# Lower limits would catch more wrong models, but would refuse more scans that merely drift.
_WORST_STRETCH = 0.25  # for a stretch of neighbouring points
_WORST_PATTERN = 0.09  # for all points, if they miss it in a pattern
_WORST_SCATTER = 0.25  # for all points, if they miss it at random
# Stretches of these numbers of points are tried. A stretch's miss is reduced by _STRETCH_SIGMAS
# standard errors before it is judged.
_STRETCH_LENGTHS = (3, 5, 9, 17, 65)
_STRETCH_SIGMAS = 4
# The standard deviation of normal values, over the median distance between two of them.
_SIGMA_OVER_MEDIAN_STEP = 1.05

# By chance, a correlation exceeds its mean by this many standard deviations in 1 % of scans.
_SURE_SIGMAS = 2.33
# Fewer degrees of freedom than this cannot show a correlation of neighbours.
_LEAST_FREEDOM_FOR_CORRELATION = 4
# The correlation of neighbours is capped, so that it has died away within the longest lag.
_MOST_CORRELATION = 0.95
_LONGEST_LAG = 60
# Fisher's test of a correlation loses three degrees of freedom, and two are allowed for the fit.
_FREEDOM_LOST_IN_COMPARISON = 5

# A point is taken to show at least this share of its scatter, however it pulls the curve.
_LEAST_VISIBLE_SHARE = 0.6
# A combination of parameters is ignored if its singular value in the design matrix is below this
# share of the largest, since it hardly moves the curve.
_IDLE = 1e-7
# An excess below this share of the variance is as good as none.
_NEGLIGIBLE_EXCESS = 1e-4
# These stand in for zero, in a sum of deviances and in any other divisor.
_NEGLIGIBLE_DEVIANCE = 1e-12
TINY = 1e-300


class ScatterNote(str):
    """The note that points scatter beyond their noise. Its type tells it from other notes."""


@dataclass(frozen=True)
class Widening:
    """A `factor` on a value's variance, and the `rise` in deviance that ends its 95 % interval."""

    factor: float
    rise: float

    @classmethod
    def of(cls, ratio: float, freedom: float) -> "Widening":
        """Return the widening for a variance `ratio`, measured with these degrees of `freedom`.

        The factor is the ratio, but at least 1. The rise is factor × t², where t is Student's 97.5
        % quantile. Without excess scatter, t is 1.96.
        """
        from scipy.special import stdtrit

        factor = max(ratio, 1.0)
        # Only the excess over the stated noise is uncertain. By Satterthwaite's approximation, the
        # whole variance then has freedom / (the excess's share of it)² degrees of freedom.
        excess_share = max(1 - 1 / factor, _NEGLIGIBLE_EXCESS)
        freedom = max(freedom, 1.0) / excess_share**2
        return cls(factor, factor * float(stdtrit(freedom, INTERVAL_QUANTILE)) ** 2)


@dataclass(frozen=True)
class Residuals:
    """How the points of a scan miss a fitted curve, in the order of the scan.

    `misses` are measured minus fitted values, and `noise` gives their stated standard deviations.
    The noise alone would give the points' `deviances` these `means` and `variances`. `slopes`, of
    shape (parameters, points), are the model's derivatives.
    """

    misses: Array
    noise: Array
    deviances: Array
    means: Array
    variances: Array
    slopes: Array

    @classmethod
    def normal(cls, misses: Array, noise: Array, slopes: Array) -> "Residuals":
        """Return the residuals of values with normal errors."""
        ones = np.ones(misses.size)
        deviances = (misses / noise) ** 2
        return cls(misses, noise, deviances, means=ones, variances=2 * ones, slopes=slopes)

    @property
    def ratio(self) -> float:
        """The reduced χ²: the deviance over what noise alone would give, or 1 without freedom."""
        expected = self._free_share * self.means.sum()
        if expected > 0:
            return float(max(self.deviances.sum(), 0) / expected)
        return 1.0

    @property
    def scatter(self) -> float:
        """The size of the residuals over that of the stated noise."""
        return math.sqrt(self.ratio)

    @property
    def freedom(self) -> float:
        """The effective degrees of freedom, 2 mean²/variance of the deviance, less the fit's share.

        For normal errors, this is the number of points minus the number of parameters.
        """
        variance = max(self.variances.sum(), _NEGLIGIBLE_DEVIANCE)
        return float(2 * self._free_share * self.means.sum() ** 2 / variance)

    @property
    def goodness(self) -> float:
        """The p-value of the deviance. It is NaN if the fit leaves no freedom."""
        from scipy.special import chdtrc

        freedom = self.freedom
        return float(chdtrc(freedom, freedom * self.ratio)) if freedom > 0 else math.nan

    @property
    def _free_share(self) -> float:
        """The share of the expected deviance that fitting leaves: 1 − parameters/points."""
        return 1 - len(self.slopes) / self.misses.size

    @property
    def _design(self) -> Array:
        """The design matrix of least squares, shape (points, parameters), with unit columns."""
        design = (self.slopes / self.noise).T
        return design / np.maximum(np.linalg.norm(design, axis=0), TINY)

    def widenings(self) -> list[Widening]:
        """Return how much each parameter's error and interval must grow."""
        overall = Widening.of(self.ratio, self.freedom)
        if self._free_share <= 0:
            return [overall] * len(self.slopes)
        design = self._design
        # Each row of `influences`, shape (parameters, points), says how far each point's miss moves
        # one parameter.
        influences = np.linalg.pinv(design, _IDLE)
        # A point pulls the curve towards itself, so its residual shows only the share 1 − leverage
        # of its variance. The leverages are the diagonal of the hat matrix.
        leverages = (design * influences.T).sum(axis=1)
        visible = np.clip(1 - leverages, _LEAST_VISIBLE_SHARE, 1)
        correlation = self._neighbour_correlation()

        widenings = []
        for influence in influences:
            weights = influence**2
            if weights @ self.means < _NEGLIGIBLE_DEVIANCE * max(weights.sum(), 1):
                widenings.append(overall)  # The points that decide this value can show no scatter.
                continue
            ratio, freedom = self._ratio_and_freedom(weights, visible)
            # Only the excess is correlated between neighbours. The stated noise is not.
            ratio += max(ratio - 1, 0) * _variance_from_correlation(influence, correlation)
            widenings.append(Widening.of(ratio, freedom))
        return widenings

    def _ratio_and_freedom(self, weights: Array, visible: Array) -> tuple[float, float]:
        """Return the variance ratio that applies to one value, and its degrees of freedom.

        The `weights` say how much each point decides the value. Each point shows the `visible`
        share of its scatter.

        The value's own ratio is Σ weight × deviance / visible, over Σ weight × mean deviance. The
        ratio of all points is used instead, unless the value's own is significantly above both that
        and 1.
        """
        from scipy.special import chdtrc

        expected = float(weights @ self.means)
        ratio = float(weights @ (self.deviances / visible) / expected)
        variance = max(float(weights**2 @ self.variances), TINY)
        freedom = min(2 * expected**2 / variance, self.freedom)
        exceeds_noise = chdtrc(freedom, freedom * ratio) < SIGNIFICANT
        exceeds_the_rest = chdtrc(freedom, freedom * ratio / max(self.ratio, 1.0)) < _UNEVEN
        if exceeds_noise and exceeds_the_rest:
            # Few points measure this ratio, and the same points pull the value with them. The
            # jackknife estimate of a variance allows for that by dividing by the visible share
            # twice.
            return float(weights @ (self.deviances / visible**2) / expected), freedom
        # The excess may still be uneven, so it is less well known than all points suggest.
        return self.ratio, math.sqrt(freedom * self.freedom)

    def notes(self, noise: str) -> tuple[str, ...]:
        """Return a note if the scatter surely exceeds the noise, which the note calls `noise`."""
        if not self.goodness < SIGNIFICANT:
            return ()
        note = ScatterNote(
            f"the points scatter {self.scatter:.1f} times as much as {noise}, "
            "and the errors and intervals are widened to match"
        )
        return (note,)

    def misfit(self, height: float) -> str:
        """Return why a fitted curve of this `height` plainly fails the data, or an empty text."""
        if not self.goodness < HIGHLY_SIGNIFICANT:
            return ""
        return self._misfit_of_a_stretch(height) or self._misfit_of_all_points(height)

    def _misfit_of_a_stretch(self, height: float) -> str:
        """Return where neighbouring points lie far to one side of the curve, or an empty text.

        A stretch's offset is the running median of the misses, so that one stray point has no say.
        """
        from scipy.ndimage import median_filter

        # Neighbours differ by the random scatter alone, whatever the curve has missed.
        random_scatter = _SIGMA_OVER_MEDIAN_STEP * float(np.median(np.abs(np.diff(self.misses))))
        noise = np.maximum(self.noise, random_scatter)
        for length in _STRETCH_LENGTHS:
            if 2 * length > self.misses.size:
                break
            offsets = np.abs(median_filter(self.misses, length, mode="mirror"))
            errors = median_filter(noise, length, mode="mirror") / math.sqrt(length)
            sure_offsets = offsets - _STRETCH_SIGMAS * errors
            worst = int(np.argmax(sure_offsets))
            if sure_offsets[worst] > _WORST_STRETCH * height:
                where = f"around point {worst + 1} of {self.misses.size}"
                return f"{MISFIT}{where} they lie {offsets[worst] / height:.0%} of its height away"
        return ""

    def _misfit_of_all_points(self, height: float) -> str:
        """Return by how much the points miss the curve, if that is too much, or an empty text."""
        # The most precise points must not decide this alone.
        weights = self.noise.clip(np.median(self.noise)) ** -2
        # The root-mean-square miss that the stated noise does not explain.
        excess = math.sqrt(max(np.average(self.misses**2 - self.noise**2, weights=weights), 0))
        if self._neighbour_correlation() > 0:
            limit = _WORST_PATTERN
            manner = "in a pattern"
        else:
            limit = _WORST_SCATTER
            manner = "beyond their noise"
        if excess > limit * height:
            return f"{MISFIT}they miss it {manner}, by {excess / height:.0%} of its height"
        return ""

    def _neighbour_correlation(self) -> float:
        """Return the correlation of neighbouring residuals, or 0 unless it is surely positive.

        It is Σ rᵢrᵢ₊₁ / Σ rᵢ², less its mean for pure noise. Each r is the root of a point's
        deviance, with the sign of its miss.
        """
        signed = np.sign(self.misses) * np.sqrt(np.maximum(self.deviances, 0))
        products = signed[1:] * signed[:-1]
        measured = float(products.sum() / max(signed @ signed, TINY))
        mean, deviation = _chance_correlation(self._design)
        if measured - mean > _SURE_SIGMAS * deviation:
            return min(measured - mean, _MOST_CORRELATION)
        return 0.0


def repeated_misfit(first: Array, second: Array, height: float) -> str:
    """Return why two scans of the same points refute a model, or an empty text if they do not.

    `first` and `second` are what each scan misses its curve by, and `height` is the curve's.
    Scatter is new in each scan, so what the two have in common is a pattern, however jagged.
    """
    common = float(first @ second)
    freedom = first.size - _FREEDOM_LOST_IN_COMPARISON
    if freedom < 2 or common <= first.size * (_WORST_PATTERN * height) ** 2:
        return ""
    # Fisher's test: by chance, atanh(correlation) has a standard deviation of 1/√freedom.
    correlation = common / math.sqrt(first @ first * (second @ second))
    if correlation < math.tanh(_SURE_SIGMAS / math.sqrt(freedom)):
        return ""
    share = math.sqrt(common / first.size) / height
    return f"{MISFIT}two scans miss it alike, by {share:.0%} of its height"


def _chance_correlation(design: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation of the neighbours' correlation, for pure noise.

    A smooth curve takes up the noise's slow part, so in a short scan that mean is well below 0.
    These are Durbin and Watson's moments.

    The correlation is rᵀAr / rᵀr, where A has ½ on either side of its diagonal. Let M project out
    the shapes that the fit takes up, and leave f degrees of freedom. Then

        mean = tr(MA)/f,    variance = 2 (tr(MAMA)/f − mean²)/(f + 2).
    """
    vectors, sizes, _ = np.linalg.svd(np.nan_to_num(design), full_matrices=False)
    # The columns are the shapes that the fit can take up.
    fitted = vectors[:, sizes > _IDLE * sizes.max(initial=0)]
    points, shapes = fitted.shape
    freedom = points - shapes
    if freedom < _LEAST_FREEDOM_FOR_CORRELATION:
        return 0.0, math.inf
    padded = np.pad(fitted, ((1, 1), (0, 0)))
    # This is A @ fitted, from which both traces follow without any matrix of points × points.
    neighbours = (padded[2:] + padded[:-2]) / 2
    overlaps = fitted.T @ neighbours
    mean = -np.trace(overlaps) / freedom
    mean_square = ((points - 1) / 2 - 2 * np.sum(neighbours**2) + np.sum(overlaps**2)) / freedom
    return float(mean), math.sqrt(2 * max(mean_square - mean**2, 0) / (freedom + 2))


def _variance_from_correlation(influence: Array, correlation: float) -> float:
    """Return the relative variance that a value gains because neighbouring points stray together.

    Each point moves the value by its `influence`. Points that are k apart have `correlation` to
    the power k.

    With w for the influence and ρ for the correlation, the gain is 2 Σₖ ρᵏ Σᵢ wᵢwᵢ₊ₖ / Σᵢ wᵢ².
    """
    if correlation == 0:
        return 0.0
    lags = np.arange(1, min(influence.size, _LONGEST_LAG))
    overlaps = np.array([influence[lag:] @ influence[:-lag] for lag in lags])
    return max(2 * float(correlation**lags @ overlaps) / float(influence @ influence), 0.0)
