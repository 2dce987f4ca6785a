"""A heating rate: the straight line through n̄ against waiting time.

A point's *energy* is n̄ + ½, and its *miss* is its n̄ minus the line's. The private checks return
the reason for refusing the fit, or None if they find nothing wrong.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, as_numbers
from modcool_artiq.analysis.fits.initial_guesses import FLAT_VARIANCE
from modcool_artiq.analysis.fits.likelihood import Fit, FittedValue, Problem
from modcool_artiq.analysis.fits.scatter import INTERVAL_QUANTILE, MISFIT, TINY, Residuals
from modcool_artiq.errors import InputError

__all__ = ["fit_heating_rate"]

_NAMES = ("heating_rate", "nbar")
# n̄ surely falls if the rate is below 0 by this many half-widths of its interval, or three errors.
_SURELY_FALLING = 1.5
# The points' errors are rescaled this many times, each time to the line that the last ones gave.
_RESCALINGS = 5
# For that, the line's energy is taken to be within this factor of the point's own.
_MOST_RESCALING = 2
# A point is wild, or an outlier, if the chance of any point lying as far from the line through the
# others is below this,
_WILD_CHANCE = 2e-3
# and if it also misses that line by this share of the other points' `_height`.
_WILD_SHARE = 0.25
# An ion that has reached this n̄ does not read exactly 0 after a longer wait.
_SURELY_WARM = 0.5
# Nor does one that the other points put this many times their scatter above 0.
_ZERO_SIGMAS = 3.0
# A point that decides the line by itself has 1 − leverage = 0. As a divisor, this stands in for it.
_LEAST_VISIBLE_SHARE = 1e-12


class _HeatingLine(NamedTuple):
    """A line's slope and intercept as `values`, with their standard `errors`."""

    values: Array
    errors: Array

    def at(self, wait: Array) -> Array:
        """Return n̄ after each `wait` in s."""
        rate, initial_nbar = self.values
        return np.asarray(initial_nbar + rate * np.asarray(wait, float))

    def as_fit(self, error_factors: ArrayLike, reach_factors: ArrayLike) -> Fit:
        """Return the line as a fit, with `errors` scaled by one factor or by one for each value.

        The fit's errors are `errors` × `error_factors`. The half-widths of its 95 % intervals are
        `errors` × `reach_factors`.
        """
        errors = (self.errors * np.asarray(error_factors)).tolist()
        reaches = (self.errors * np.asarray(reach_factors)).tolist()
        estimates = {
            name: FittedValue(value, error, (value - reach, value + reach))
            for name, value, error, reach in zip(
                _NAMES, self.values.tolist(), errors, reaches, strict=True
            )
        }
        return Fit(ok=True, curve=self.at).with_estimates(estimates)


def fit_heating_rate(wait: ArrayLike, nbar: ArrayLike, errors: ArrayLike | None = None) -> Fit:
    """Fit "heating_rate" (quanta/s) and "nbar" at no wait to `nbar` ± `errors` after `wait` (s).

    A point whose n̄ or error is NaN, as from a failed fit, is left out with a note. Without
    `errors` the points weigh alike, and their scatter gives the error. A rate that may be 0 is
    ok, since its interval is a limit. `curve` gives n̄.
    """
    wait, nbar, noise = _checked(wait, nbar, errors)
    given = wait.size
    usable = np.flatnonzero(np.isfinite(nbar) & np.isfinite(noise))
    usable = usable[np.argsort(wait[usable], kind="stable")]
    wait, nbar, noise = wait[usable], nbar[usable], noise[usable]

    # Without errors, it takes a third point to show the scatter.
    needed = 3 if errors is None else 2
    if wait.size < needed or wait[0] == wait[-1]:
        reason = f"too few points: {np.unique(wait).size} waits have an n̄, and {needed} are needed"
        return Fit.failed(reason, _NAMES, Problem.TOO_FEW_POINTS)

    notes = []
    if wait.size < given:
        notes.append(f"{given - wait.size} of {given} points have no n̄, and are left out")
    if errors is None:
        return _judged_by_rate(_fit_without_errors(wait, nbar, notes))
    return _judged_by_rate(_fit_with_errors(wait, nbar, noise, notes))


def _checked(
    wait: ArrayLike, nbar: ArrayLike, errors: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """Return the three as arrays, with errors of 1 if none are given, or raise InputError."""
    wait = as_numbers("wait", wait)
    nbar = as_numbers("nbar", nbar)
    errors = np.ones_like(nbar) if errors is None else as_numbers("errors", errors)
    if wait.ndim != 1 or not wait.shape == nbar.shape == errors.shape:
        shapes = f"{wait.shape}, {nbar.shape} and {errors.shape}"
        raise InputError(f"wait, nbar and errors must be 1-D and equally long, not {shapes}")
    bad = ~(np.isfinite(wait) & (wait >= 0))
    if bad.any():
        raise InputError(f"a waiting time must be finite and 0 s or more, not {wait[bad][0]:g}")
    if (errors <= 0).any():
        raise InputError(f"an error of n̄ must be above 0, not {errors[errors <= 0][0]:g}")
    return wait, nbar, errors


def _fit_with_errors(wait: Array, nbar: Array, stated: Array, notes: list[str]) -> Fit:
    """Fit points whose errors are `stated`, and widen the result by any further scatter."""
    # Where errors grow with n̄, a point that fell low by chance claims too much weight. So each
    # error is rescaled to what it would be on the line.
    power = _power_of_growth(nbar, stated)
    line = _least_squares(wait, nbar, stated)
    for _ in range(_RESCALINGS):
        ratios = _energy(line.at(wait)) / _energy(nbar)
        noise = stated * ratios.clip(1 / _MOST_RESCALING, _MOST_RESCALING) ** power
        line = _least_squares(wait, nbar, noise)

    residuals = Residuals.normal(nbar - line.at(wait), noise, _slopes(wait))
    # For each value, `factor` multiplies the variance to allow for excess scatter. √`rise` is the
    # interval's half-width in unwidened errors, which is 1.96 without such scatter.
    widenings = residuals.widenings()
    fit = line.as_fit(
        error_factors=np.sqrt([widening.factor for widening in widenings]),
        reach_factors=np.sqrt([widening.rise for widening in widenings]),
    )
    fit = dataclasses.replace(fit, goodness=residuals.goodness, scatter=residuals.scatter)
    fit = fit.noting(*notes, *residuals.notes("their errors"))
    misfit = residuals.misfit(_height(nbar))
    return fit.refused(Problem.MISFIT, misfit) if misfit else fit


def _fit_without_errors(wait: Array, nbar: Array, notes: list[str]) -> Fit:
    """Fit points that weigh alike, and take their error from their scatter."""
    from scipy.special import stdtrit

    line = _least_squares(wait, nbar)
    freedom = wait.size - 2
    scatter = math.sqrt(np.sum((nbar - line.at(wait)) ** 2) / freedom)
    fit = line.as_fit(scatter, reach_factors=scatter * stdtrit(freedom, INTERVAL_QUANTILE))
    fit = fit.noting(
        *notes, "no errors are given, so they are taken from the scatter about the line"
    )
    # Without errors, a 0 or a 999 that stands for a failed fit would pass for scatter.
    misfit = _stray_zero(wait, nbar) or _one_wild_point(wait, nbar) or _most_points_wild(wait, nbar)
    return fit.refused(Problem.MISFIT, misfit) if misfit else fit


def _judged_by_rate(fit: Fit) -> Fit:
    """Return the `fit`, refused if n̄ surely falls, and with a note if it may not rise."""
    if not fit.ok:
        return fit
    rate, _, (low, high) = fit.estimate("heating_rate")
    if rate + _SURELY_FALLING * (high - rate) < 0:
        return fit.refused(Problem.OTHER, "n̄ falls with the waiting time")
    if low < 0:
        return fit.noting("no heating is resolved: the interval gives an upper limit")
    return fit


def _stray_zero(wait: Array, nbar: Array) -> str | None:
    """Return why an n̄ of exactly 0 must stand for a failed fit, if one must."""
    highest_so_far = np.maximum.accumulate(nbar)
    is_late_zero = (nbar == 0) & (highest_so_far > 0)
    is_stray = is_late_zero & (highest_so_far > _SURELY_WARM)
    others = ~is_late_zero
    freedom = np.count_nonzero(others) - 2
    if is_late_zero.any() and freedom > 0:
        expected = _least_squares(wait[others], nbar[others]).at(wait)
        scatter = math.sqrt(np.sum((nbar - expected)[others] ** 2) / freedom)
        is_stray |= is_late_zero & (expected > _ZERO_SIGMAS * scatter)
    if not is_stray.any():
        return None
    return f"{MISFIT}n̄ is exactly 0 after {wait[is_stray][0]:g} s, and was higher before"


def _one_wild_point(wait: Array, nbar: Array) -> str | None:
    """Return which point lies far from the line through the others, if one does.

    This is the t test of the largest externally studentised residual.
    """
    from scipy.special import stdtr

    freedom = nbar.size - 3  # The line takes two points, and one is left out.
    if freedom < 1:
        return None
    basis, _ = np.linalg.qr(_slopes(wait).T)
    misses = nbar - basis @ (basis.T @ nbar)
    # A point pulls the line towards itself, so it shows only the share 1 − leverage of its miss
    # from the line through the others.
    visible = 1 - (basis**2).sum(axis=1)
    # This is what the sum of squares would lose without each point.
    savings = misses**2 / np.maximum(visible, _LEAST_VISIBLE_SHARE)
    worst = int(savings.argmax())
    variance_of_others = max(float(misses @ misses - savings[worst]) / freedom, TINY)
    students_t = math.sqrt(savings[worst]) / math.sqrt(variance_of_others)
    # Any of the points could have been the worst, on either side of the line.
    chance = 2 * nbar.size * stdtr(freedom, -students_t)
    tolerated = _WILD_SHARE * _height(np.delete(nbar, worst)) * visible[worst]
    if chance > _WILD_CHANCE or abs(misses[worst]) <= tolerated:
        return None
    return (
        f"{MISFIT}n̄ = {nbar[worst]:g} after {wait[worst]:g} s lies far from the line through "
        "the other points"
    )


def _most_points_wild(wait: Array, nbar: Array) -> str | None:
    """Return why the line describes hardly any point, if that is so.

    Several wild points, or one among very few, pull the line so far that none stands out.
    """
    misses = nbar - _least_squares(wait, nbar).at(wait)
    if np.median(np.abs(misses) / _energy(nbar)) <= 1:
        return None
    return (
        f"{MISFIT}it misses most points by more than their n̄ + ½; see whether n̄ = "
        f"{nbar.max():g} after {wait[nbar.argmax()]:g} s stands for a failed fit"
    )


def _height(nbar: Array) -> float:
    """Return the size against which a miss is judged: the points' range, or their mean if larger.

    Against the range of a line that is nearly flat, any drift would look large.
    """
    return max(float(np.ptp(nbar)), float(np.abs(nbar).mean()))


def _energy(nbar: Array) -> Array:
    """Return n̄ + ½, where a negative n̄ counts as 0."""
    return np.maximum(nbar, 0) + 0.5


def _power_of_growth(nbar: Array, errors: Array) -> float:
    """Return the power p in error ∝ (n̄ + ½)ᵖ, from a line through the logarithms, from 0 to 2."""
    logs = np.log(_energy(nbar))
    logs -= logs.mean()
    return float(np.clip(logs @ np.log(errors) / max(logs @ logs, FLAT_VARIANCE), 0, 2))


def _slopes(wait: Array) -> Array:
    """Return the line's derivatives by its slope and by its intercept, shape (2, points)."""
    return np.array([wait, np.ones(wait.size)])


def _least_squares(wait: Array, nbar: Array, noise: Array | float = 1.0) -> _HeatingLine:
    """Return the line through points whose standard deviations are `noise`."""
    slopes = _slopes(wait)
    scale = np.abs(slopes).max(axis=1)  # Dividing by this makes the unit of time irrelevant.
    # The values are the pseudo-inverse times the weighted points, each of which has a variance of
    # 1. So each value's error is the norm of its row.
    inverse = np.linalg.pinv((slopes / scale[:, None] / noise).T)
    return _HeatingLine(inverse @ (nbar / noise) / scale, np.linalg.norm(inverse, axis=1) / scale)
