"""Histograms of PMT counts: the bright and the dark level, and the threshold between them.

A *level* is a peak of the histogram, and the *gate* is the time for which a shot's photons are
counted. Counts between the levels come from dark ions that decay and begin to glow during the gate,
or from bright ions that leak into a dark state. Unless either is frequent, the two look alike. A
bright level that wanders from shot to shot is wider than Poisson's, and is misread more often.

The *wander* is the relative variance of the bright mean. A *misread* is a shot on the wrong side of
the threshold: "bright_error" is the chance that a bright ion reads dark, and "dark_error" the
reverse.
"""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike, NDArray

from modcool_artiq.analysis.fits.likelihood import Fit, FittedValue, Problem
from modcool_artiq.analysis.fits.scatter import HIGHLY_SIGNIFICANT, MISFIT, Widening
from modcool_artiq.analysis.fits.spin.histogram_errors import (
    NAMES,
    HistogramErrors,
    bright_fraction_is_disputed,
    joint_estimates,
    reported_values,
)
from modcool_artiq.analysis.fits.spin.one_ion import (
    DECISIVE,
    MOST_WANDER,
    OneIonFit,
    StateChange,
    fit_one_ion,
)
from modcool_artiq.analysis.fits.spin.photon_counts import CountModel, count_probabilities
from modcool_artiq.analysis.fits.spin.several_ions import (
    SeveralIonFit,
    fit_several_ions,
    with_enough_ions,
)
from modcool_artiq.analysis.fits.spin.tally import MAX_COUNT, PhotonTally
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_number

__all__ = ["MAX_COUNT", "MODELS", "fit_histogram"]

# What each model puts the counts between the levels down to.
_STATE_CHANGES = {"either": None, "decay": StateChange.DECAY, "leak": StateChange.LEAK}
MODELS = tuple(_STATE_CHANGES)

# Two levels must beat one by this much deviance, −2 log(likelihood). That is (5σ)².
_LEAST_SIGNAL = 25.0
# The two misread probabilities may add up to this at most, and each level needs this many shots.
_WORST_OVERLAP = 0.5
_FEWEST_SHOTS_IN_LEVEL = 5
# At most this share of the shots may lie where the model does not put them.
_MOST_ASTRAY = 0.1
# A count belongs to a level if it is within this many standard deviations and one photon of its
# mean.
_LEVEL_SIGMAS = 2


def fit_histogram(
    counts: ArrayLike,
    occurrences: ArrayLike | None = None,
    *,
    decayed_fraction: float | None = None,
    model: str = "either",
    profiled: Collection[str] | None = (),
) -> Fit:
    """Fit two Poisson levels to each shot's `counts`, or to counts with their `occurrences`.

    The values are:

    - "dark_mean" and "bright_mean" in photons, and the "bright_fraction" of the shots;
    - the "decayed_fraction" of dark ions that began to glow during the gate, unless it is given;
    - the "leaked_fraction" of bright ions that went dark;
    - the relative "bright_spread" of their mean from shot to shot, or 0 unless the counts show one;
    - the "threshold", the fewest counts that mean bright, with its "bright_error" and "dark_error".

    Only one of the two fractions is fitted, as `model` says. With "either" it is the likelier, or
    the leak if D5/2 could not decay so fast. Where the counts cannot decide, the errors and
    intervals allow for both. They always allow for a spread.

    The counts of several ions are not ok. Their means are "level_0", "level_1" and so on, by the
    number of bright ions, and the other values are NaN.

    Intervals are normal ones, except for the values that are `profiled`, which None makes all.
    Those take longer, and also hold where the levels overlap. `curve` gives a count's probability.
    """
    tally = PhotonTally.of(counts, occurrences)
    if tally.counts.size < 2:
        return _no_signal("the counts do not vary")
    if model not in MODELS:
        raise unknown("histogram model", model, MODELS)
    if decayed_fraction is not None:
        decayed_fraction = check_number("decayed_fraction", decayed_fraction, 0, 1)

    # `chosen` gives the reported values. The `possible` fits, which the counts do not rule out,
    # give the errors and intervals.
    chosen, possible = fit_one_ion(tally, _STATE_CHANGES[model], decayed_fraction)
    if not _shows_two_levels(tally, chosen):
        return _no_signal("the counts show one level, not two")
    one_ion_likelihood = max(fit.log_likelihood for fit in (chosen, *possible))
    two_ions = fit_several_ions(tally, 2)
    # The reduced χ² of the fit of two ions.
    excess = tally.residuals(two_ions.probabilities(tally.possible_counts)).ratio
    if two_ions.beats(one_ion_likelihood, excess):
        return _report_on_several_ions(tally, with_enough_ions(two_ions, tally))
    best = chosen.model
    threshold = best.best_threshold(tally.total)
    if not _levels_part(tally, best, threshold):
        return _no_signal("no bright level parts from a dark one")

    fit = _report_on_one_ion(tally, best, possible, threshold, profiled)
    if best.leaked and model == "either":
        fit = fit.noting("the counts between the levels are put down to bright ions that go dark")
    if best.wander:
        if two_ions.is_filled and 2 * (one_ion_likelihood - two_ions.log_likelihood) < DECISIVE:
            fit = fit.noting("two ions would give the same counts; the values are those of one")
        fit = fit.noting(
            "the bright level is wider than shot noise, and the misreads allow for that"
        )
    return fit


def _no_signal(why: str) -> Fit:
    return Fit.failed(f"no signal: {why}", NAMES, Problem.NO_SIGNAL)


def _shows_two_levels(tally: PhotonTally, fit: OneIonFit) -> bool:
    """Whether the `fit` is far better than one level, which may wander as a bright one does."""
    if fit.model.bright_mean <= fit.model.dark_mean:
        return False
    mean = np.average(tally.counts, weights=tally.shots)
    variance = np.average((tally.counts - mean) ** 2, weights=tally.shots)
    # A level that wanders has the variance mean + wander × mean².
    wander = float(np.clip((variance - mean) / mean**2, 0, MOST_WANDER))
    one_level = tally.log_likelihood(count_probabilities(tally.counts, mean, wander))
    return 2 * (fit.log_likelihood - one_level) >= _LEAST_SIGNAL


def _levels_part(tally: PhotonTally, model: CountModel, threshold: float) -> bool:
    """Whether the `threshold` tells the levels apart, and each has more than a few stray shots."""
    shots_in_rarer = tally.total * min(model.bright_fraction, 1 - model.bright_fraction)
    overlap = sum(model.misreads(threshold))
    return overlap <= _WORST_OVERLAP and shots_in_rarer >= _FEWEST_SHOTS_IN_LEVEL


def _report_on_one_ion(
    tally: PhotonTally,
    best: CountModel,
    possible: list[OneIonFit],
    threshold: float,
    profiled: Collection[str] | None,
) -> Fit:
    """Return the `best` model's values, with errors and intervals that allow for all `possible`."""
    residuals = tally.residuals(best.probabilities(tally.possible_counts))
    widening = Widening.of(residuals.ratio, residuals.freedom)
    values = reported_values(best, threshold)
    errors = [HistogramErrors(tally, fit, threshold) for fit in possible]
    estimates = joint_estimates(values, errors, widening, NAMES if profiled is None else profiled)
    fit = Fit(
        ok=True,
        goodness=residuals.goodness,
        curve=lambda at: best.probabilities(np.asarray(at, float)),
        scatter=residuals.scatter,
        notes=residuals.notes("shot noise"),
    ).with_estimates(estimates)

    if bright_fraction_is_disputed(values, errors, widening):
        cause = "a leak" if best.leaked else "decay"
        fit = fit.noting(
            "the counts cannot tell dark ions that decay from bright ones that leak; the "
            f"values are those of {cause}, and the intervals allow for either"
        )
    astray = _share_astray(tally, best)
    if residuals.goodness < HIGHLY_SIGNIFICANT and astray > _MOST_ASTRAY:
        return fit.refused(Problem.MISFIT, f"{MISFIT}{astray:.0%} of the shots fit neither level")
    return fit


def _share_astray(tally: PhotonTally, model: CountModel) -> float:
    """Return the share of shots that lie outside both levels, beyond what the model puts there."""
    counts = np.arange(tally.counts[-1] + 1)

    def is_far_from(mean: float) -> NDArray[np.bool_]:
        return np.abs(counts - mean) > _LEVEL_SIGMAS * math.sqrt(mean) + 1

    outside = is_far_from(model.dark_mean)
    # A wandering bright level must have the right shape too, or it could stand for two ions.
    if not model.wander:
        outside &= is_far_from(model.bright_mean)
    observed = np.bincount(tally.counts.astype(int), tally.shots)
    expected = tally.total * model.probabilities(counts)
    # The shots are compared in bands, each of which is one standard deviation wide, since 2√count
    # has a Poisson noise of 1. Only a band's surplus beyond its own shot noise is counted.
    bands = (2 * np.sqrt(counts)).astype(int)
    observed_in_band = np.bincount(bands, np.where(outside, observed, 0))
    expected_in_band = np.bincount(bands, np.where(outside, expected, 0))
    beyond_noise = observed_in_band - expected_in_band - np.sqrt(np.abs(expected_in_band))
    return float(np.maximum(beyond_noise, 0).sum() / tally.total)


def _report_on_several_ions(tally: PhotonTally, levels: SeveralIonFit) -> Fit:
    """Return the levels of several ions, which are not ok because no one threshold parts them."""
    residuals = tally.residuals(levels.probabilities(tally.possible_counts))
    widening = Widening.of(residuals.ratio, residuals.freedom)
    estimates = dict.fromkeys(NAMES, FittedValue())
    errors = levels.mean_errors(tally).tolist()
    for ions, (mean, error) in enumerate(zip(levels.means.tolist(), errors, strict=True)):
        # The half-width of the 95 % interval: 1.96 errors, or more if the bins scatter too much.
        reach = error * math.sqrt(widening.rise)
        interval = (max(mean - reach, 0.0), mean + reach)
        estimates[f"level_{ions}"] = FittedValue(mean, error * math.sqrt(widening.factor), interval)
    listed = ", ".join(f"{mean:.1f}" for mean in levels.means)
    return Fit(
        ok=False,
        problem=Problem.MISFIT,
        reason=(
            f"the counts show {levels.means.size} levels, at {listed} photons, as "
            f"{levels.means.size - 1} ions give; the threshold and misreads of one ion do not apply"
        ),
        goodness=residuals.goodness,
        curve=lambda at: levels.probabilities(np.asarray(at, float)),
        scatter=residuals.scatter,
    ).with_estimates(estimates)
