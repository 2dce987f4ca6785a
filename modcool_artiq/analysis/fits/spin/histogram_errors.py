"""The errors and intervals of the values that one ion's histogram of photon counts gives.

A `CountModel` has six values: the mean counts of a dark and of a bright ion, the fraction of shots
that begin bright, the share of dark ions that *decay* and begin to glow during detection, the share
of bright ions that *leak* into a dark state, and the *wander*, which is the relative variance of
the bright mean from shot to shot.

`NAMES` adds the threshold, the fewest counts that read as bright, and two misread probabilities:
"bright_error", that a bright ion reads dark, and "dark_error", the reverse. Everywhere else in this
file an error is a standard deviation.

The *deviance* is −2 ln L. A value's interval spans the models whose deviance exceeds the least by
no more than a *rise*, which is about 1.96² for 95 % (a profile-likelihood interval).

A fit with decay and a fit with a leak may describe the counts about equally well. Each has errors
of its own, and the reported intervals hold the intervals of both. Unless another shape is given, an
array has one entry for each of `NAMES`.
"""

import math
from collections.abc import Collection

import numpy as np

from modcool_artiq.analysis.fits.counts import Array
from modcool_artiq.analysis.fits.likelihood import FittedValue
from modcool_artiq.analysis.fits.scatter import SIGMAS_IN_INTERVAL, TINY, Widening
from modcool_artiq.analysis.fits.spin.one_ion import OneIonFit
from modcool_artiq.analysis.fits.spin.photon_counts import CountModel
from modcool_artiq.analysis.fits.spin.tally import LEAST_PROBABILITY, PhotonTally

# The reported values with their limits. The first six are the fields of a CountModel, in order.
_LIMITS = {
    "dark_mean": (0, math.inf),
    "bright_mean": (0, math.inf),
    "bright_fraction": (0, 1),
    "decayed_fraction": (0, 1),
    "leaked_fraction": (0, 1),
    "bright_spread": (0, 1),  # Holds the wander, until `joint_estimates` takes the root.
    "threshold": (1, math.inf),
    "bright_error": (0, 1),
    "dark_error": (0, 1),
}
NAMES = tuple(_LIMITS)
_LOWEST, _HIGHEST = np.array(list(_LIMITS.values())).T
_THRESHOLD = NAMES.index("threshold")
_BRIGHT_FRACTION = NAMES.index("bright_fraction")

# A fit that finds no decay or leak does not rule out a few. So errors are worked out as if the ion
# had changed its state in at least this many shots, but in no more than this share of the shots
# that began in that state.
_UNSEEN_CHANGES = 2
_MOST_UNSEEN_SHARE = 0.5
# Derivatives are taken over this share of a value's rough error, `OneIonFit.scale`. That is an
# estimate of the error's order of magnitude, made before the fit from the number of shots.
_STEP = 1e-3
# This is added to the diagonal of the Fisher information, so that it can always be inverted. It
# caps each error at 1/√_RIDGE, or about 30, times the rough error.
_RIDGE = 1e-3
# The search for an interval's end finds it to 0.3 % of an error, or gives up.
_SEARCH_OPTIONS = {"ftol": 0.003, "maxiter": 40, "eps": 1e-5}

# The chance that the truth lies outside an interval.
_MISS_CHANCE = 0.05
# The half-widths that an interval may have, from 1.96σ, two-sided, to 1.64σ, one-sided. The 33
# values are 0.01σ apart, and `_rises` interpolates between them.
_REACHES = np.linspace(SIGMAS_IN_INTERVAL, 1.64, 33)


def reported_values(model: CountModel, threshold: float) -> Array:
    """Return each of `NAMES` for a model that is read with this `threshold`."""
    return np.array([*model, threshold, *model.misreads(threshold)])


class HistogramErrors:
    """The `values` of one fit at a given threshold, and their standard `errors` from shot noise.

    The errors come from the Fisher information of the fitted values, and are propagated linearly to
    the misread probabilities. In the shapes below, "fitted" is the number of the model's six values
    that the fit varied.
    """

    def __init__(self, tally: PhotonTally, fit: OneIonFit, threshold: float) -> None:
        self._tally = tally
        self._fit = fit
        self._threshold = threshold
        self.values = self._reported(np.array(fit.model))

        # Each row of `steps`, shape (fitted, 6), changes one fitted value by _STEP rough errors.
        steps = _STEP * np.diag(fit.scale)[fit.varied]
        centre = np.array(self._with_unseen_changes())
        counts = tally.possible_counts
        probabilities = CountModel(*centre).probabilities(counts)
        stepped = np.array([CountModel(*(centre + step)).probabilities(counts) for step in steps])
        # The Fisher information of N shots is Iᵢⱼ = N Σₖ (∂pₖ/∂uᵢ)(∂pₖ/∂uⱼ)/pₖ. Here pₖ is the
        # probability of k photons, and uᵢ is a fitted value in units of its rough error. One step
        # changes uᵢ by _STEP, so `slopes`, shape (fitted, counts), is ∂pₖ/∂uᵢ.
        slopes = (stepped - probabilities) / _STEP
        information = tally.total * slopes / (probabilities + LEAST_PROBABILITY) @ slopes.T
        covariance = np.linalg.inv(information + _RIDGE * np.eye(len(steps)))

        # With covariance = C Cᵀ (Cholesky), the rows of Cᵀ are independent moves of u by one
        # standard deviation. Dividing by _STEP converts them from units of u to numbers of steps,
        # so each row of `mixes`, shape (fitted, fitted), says how many of each step make a move.
        mixes = np.linalg.cholesky(covariance).T / _STEP
        # What each move does to the model's values, shape (fitted, 6).
        self._moves = mixes @ steps
        changes = [self._reported(centre + step) - self._reported(centre) for step in steps]
        # What each move does to the reported values, shape (fitted, names). The moves are
        # independent, so their effects add in quadrature.
        self._effects = mixes @ changes
        self.errors = np.linalg.norm(self._effects, axis=0)
        self.errors[_THRESHOLD] = self._threshold_error()

    def intervals(self, rises: Array, profiled: Collection[str]) -> Array:
        """Return the ends, shape (2, names), at which the deviance has risen by each of `rises`.

        The ends are searched for the names in `profiled`. For the rest, and wherever the search
        fails, they are those of a normal distribution.
        """
        reaches = np.sqrt(rises) * self.errors
        ends = np.array([self.values - reaches, self.values + reaches])
        ends[:, _THRESHOLD] = ends[:, _THRESHOLD].round()
        for index, name in enumerate(NAMES):
            if name not in profiled or not self._effects[:, index].any():
                continue
            for side, sign in enumerate((-1, 1)):
                extreme = self._extreme(index, sign, rises[index])
                if not math.isnan(extreme):
                    ends[side, index] = extreme
        return np.asarray(np.clip(ends, _LOWEST, _HIGHEST))

    def _reported(self, model_values: Array) -> Array:
        return reported_values(CountModel(*model_values), self._threshold)

    def _with_unseen_changes(self) -> CountModel:
        """Return the fitted model, with a fitted share that decays or leaks raised to a few shots.

        At a share of exactly 0, the Fisher information would give that share too small an error.
        """
        model = self._fit.model
        # This CountModel holds booleans, only so that each flag can be read by its field's name.
        is_fitted = CountModel(*self._fit.varied)

        def least_share(fraction_of_shots: float) -> float:
            # `shots` is never 0, since the fit keeps the bright fraction strictly inside 0 to 1.
            shots = self._tally.total * fraction_of_shots
            return min(_UNSEEN_CHANGES / shots, _MOST_UNSEEN_SHARE)

        if is_fitted.decayed:
            least = least_share(1 - model.bright_fraction)
            model = model._replace(decayed=max(model.decayed, least))
        if is_fitted.leaked:
            least = least_share(model.bright_fraction)
            model = model._replace(leaked=max(model.leaked, least))
        return model

    def _threshold_error(self) -> float:
        """Return the standard error of the best threshold, in counts.

        The threshold is a whole number that is chosen, so it has no derivative. It is chosen anew
        after each one-σ move of the model, and the changes are added in quadrature.
        """
        fit = self._fit
        shots = self._tally.total
        both_ways = np.concatenate([self._moves, -self._moves])
        moved = np.clip(np.array(fit.model) + both_ways, fit.low, fit.high)
        choices = np.array([CountModel(*values).best_threshold(shots) for values in moved])
        # Each move is counted twice, once each way.
        return float(np.linalg.norm(choices - fit.model.best_threshold(shots)) / math.sqrt(2))

    def _extreme(self, index: int, sign: int, rise: float) -> float:
        """Return one end of the interval of `NAMES[index]`, or NaN if the search fails.

        The end is the value's maximum (`sign` = 1) or minimum (`sign` = −1) over all models whose
        deviance is at most `rise` above the fit's.
        """
        from scipy.optimize import minimize

        fit = self._fit
        best = np.array(fit.model)
        # The optimiser only minimises, and needs numbers that change by about 1. So its cost is
        # −value / (sign × error), and the last line turns the least cost back into a value.
        signed_error = sign * self.errors[index]
        # The search varies each fitted value in units of its error, or of its range if smaller.
        units = np.minimum(self.errors[: best.size], fit.high - fit.low)[fit.varied]

        def moved(shifts: Array) -> Array:
            values = best.copy()
            values[fit.varied] += shifts * units
            return values.clip(fit.low, fit.high)

        def cost(shifts: Array) -> float:
            return float(-self._reported(moved(shifts))[index] / signed_error)

        def unused_share_of_rise(shifts: Array) -> float:
            # The constraint keeps this at 0 or more: 1 − (deviance − the fit's deviance) / rise.
            probabilities = CountModel(*moved(shifts)).probabilities(self._tally.counts)
            return 1 + 2 * (self._tally.log_likelihood(probabilities) - fit.log_likelihood) / rise

        bounds = (np.array([fit.low, fit.high]) - best)[:, fit.varied] / units
        # The search starts half way along the likeliest move that shifts the value by one error.
        one_error = (self._effects[:, index] / signed_error @ self._moves)[fit.varied] / units
        result = minimize(
            cost,
            one_error.clip(*bounds) / 2,
            bounds=bounds.T,
            constraints={"type": "ineq", "fun": unused_share_of_rise},
            method="SLSQP",
            options=_SEARCH_OPTIONS,
        )
        return float(-result.fun * signed_error) if result.success else math.nan


def joint_estimates(
    values: Array, possible: list[HistogramErrors], widening: Widening, profiled: Collection[str]
) -> dict[str, FittedValue]:
    """Return the reported `values` with errors and intervals that allow for every possible fit.

    `possible` has the fits that the counts do not rule out: the preferred one, and then its rivals.
    Intervals are searched for the names in `profiled`, and are normal ones for the rest.

    `widening` allows for scatter beyond shot noise. Its `factor` multiplies each variance, and its
    `rise` is the rise in deviance that ends a single fit's 95 % interval.
    """
    preferred, *rivals = possible
    errors = preferred.errors * math.sqrt(widening.factor)
    # The choice of model is a further, independent doubt, so it adds in quadrature. An even choice
    # between two values has a standard deviation of half their distance.
    for rival in rivals:
        errors = np.hypot(errors, (rival.values - values) / 2)
    rises = _rises(possible, widening)
    ends = np.vstack([values, *(each.intervals(rises, profiled) for each in possible)])
    estimates = {}
    for index, name in enumerate(NAMES):
        interval = (float(ends[:, index].min()), float(ends[:, index].max()))
        estimates[name] = FittedValue(float(values[index]), float(errors[index]), interval)
    estimates["bright_spread"] = estimates["bright_spread"].square_root()
    return estimates


def bright_fraction_is_disputed(
    values: Array, possible: list[HistogramErrors], widening: Widening
) -> bool:
    """Whether a rival fit puts the bright fraction over half an error from the reported one."""
    preferred, *rivals = possible
    error = preferred.errors[_BRIGHT_FRACTION] * math.sqrt(widening.factor)
    shifts = [rival.values[_BRIGHT_FRACTION] - values[_BRIGHT_FRACTION] for rival in rivals]
    return any(abs(shift) > error / 2 for shift in shifts)


def _rises(possible: list[HistogramErrors], widening: Widening) -> Array:
    """Return, for each of `NAMES`, the rise in deviance at which to end its intervals.

    All fits use the same rise, which is chosen so that their intervals together hold 95 %. Where
    two fits put a value far apart, the truth can leave their joint interval only at the nearer end,
    so that end takes all 5 %. This is Imbens and Manski's interval for a value that is only partly
    identified. Its half-width c, in errors, solves

        Φ(−c) + Φ(−c − gap) = 0.05,

    where Φ is the normal distribution function, and gap is the distance between the fits' values,
    in errors. The usual rise is then scaled by (c/1.96)².
    """
    from scipy.special import ndtr

    errors = np.array([each.errors for each in possible])
    largest_errors = errors.max(axis=0) * math.sqrt(widening.factor)
    gaps = np.ptp([each.values for each in possible], axis=0) / np.maximum(largest_errors, TINY)
    # A fit that holds a value fixed has no end of its own there.
    gaps = np.where((errors > 0).all(axis=0), gaps, 0)
    reaches = []
    for gap in gaps:
        miss_chances = ndtr(-_REACHES) + ndtr(-_REACHES - gap)
        reaches.append(np.interp(_MISS_CHANCE, miss_chances, _REACHES))
    return widening.rise * (np.array(reaches) / SIGMAS_IN_INTERVAL) ** 2
