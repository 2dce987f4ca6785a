"""A heating rate: the straight line through n̄ against waiting time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Fit, as_numbers
from modcool_artiq.analysis.fits.scatter import MISFIT, Residuals
from modcool_artiq.errors import InputError

__all__ = ["fit_heating_rate"]

_NAMES = ("heating_rate", "nbar")
_FALLING = 3.0  # half-widths of the 95 % interval
# A point is wild if chance would put it so far from the others' line in so few scans, and if it
# also misses that line by this share of their height.
_WILD_CHANCE, _WILD_SHARE = 2e-3, 0.25
_SURELY_WARM = 0.5  # An ion that has reached this n̄ does not read exactly 0 after a longer wait.
_ZERO_SIGMAS = 3.0  # Nor does one that the other points put this many times their scatter above 0.


def fit_heating_rate(wait: ArrayLike, nbar: ArrayLike, errors: ArrayLike | None = None) -> Fit:
    """Fit "heating_rate" (quanta/s) and "nbar" at no wait to `nbar` ± `errors` after `wait` (s).

    A point whose n̄ or error is NaN, as from a failed fit, is left out with a note. Without
    `errors` the points weigh alike, and their scatter gives the error. A rate that may be 0 is
    ok, since its interval is a limit. `curve` gives n̄.
    """
    t, y = as_numbers("wait", wait), as_numbers("nbar", nbar)
    noise = np.ones_like(y) if errors is None else as_numbers("errors", errors)
    if t.ndim != 1 or not t.shape == y.shape == noise.shape:
        shapes = f"{t.shape}, {y.shape} and {noise.shape}"
        raise InputError(f"wait, nbar and errors must be 1-D and equally long, not {shapes}")
    if (bad := ~(np.isfinite(t) & (t >= 0))).any():
        raise InputError(f"a waiting time must be finite and 0 s or more, not {t[bad][0]:g}")
    if (noise <= 0).any():
        raise InputError(f"an error of n̄ must be above 0, not {noise[noise <= 0][0]:g}")
    kept = np.flatnonzero(np.isfinite(y) & np.isfinite(noise))
    notes = []
    if kept.size < t.size:
        notes.append(f"{t.size - kept.size} of {t.size} points have no n̄, and are left out")
    t, y, noise = (array[kept[np.argsort(t[kept], kind="stable")]] for array in (t, y, noise))
    needed = 3 if errors is None else 2
    if t.size < needed or t[0] == t[-1]:
        count = np.unique(t).size
        return Fit.failed(
            f"too few points: {count} waits have an n̄, and {needed} are needed", _NAMES
        )

    slopes = np.array([t, np.ones(t.size)])
    best, stated, power = _line(slopes, y, noise)[0], noise, _growth(y, noise)
    for _ in range(5):
        # Where errors grow with n̄, a point that fell low by chance claims too much weight.
        noise = stated * (_energy(best @ slopes) / _energy(y)).clip(0.5, 2) ** power
        best, deviations = _line(slopes, y, noise)
    residuals = Residuals.normal(y - best @ slopes, noise, slopes)
    if errors is None:
        from scipy.special import stdtrit

        deviations = deviations * math.sqrt(residuals.ratio)
        reaches = deviations * stdtrit(t.size - 2, 0.975)
        residuals = Residuals.normal(residuals.misses, noise * math.inf, slopes)
        notes.append("no errors are given, so they are taken from the scatter about the line")
    else:
        widenings = residuals.widenings()
        reaches = deviations * np.sqrt([widening.rise for widening in widenings])
        deviations = deviations * np.sqrt([widening.factor for widening in widenings])
        notes.append(residuals.note("their errors"))
    # Against a line that is nearly flat, any drift would look large.
    misfit = residuals.misfit(max(float(np.ptp(y)), float(np.abs(y).mean())))
    if errors is None:
        misfit = _stray_zero(slopes, y) or _wild_point(slopes, y) or _wild_points(slopes, y)
    falls = best[0] + _FALLING / 2 * reaches[0] < 0
    reason = misfit or ("n̄ falls with the waiting time" if falls else "")
    if not reason and best[0] < reaches[0]:
        notes.append("no heating is resolved: the interval gives an upper limit")
    ends = zip((best - reaches).tolist(), (best + reaches).tolist(), strict=True)
    return Fit(
        ok=not reason,
        reason=reason,
        values=dict(zip(_NAMES, best.tolist(), strict=True)),
        errors=dict(zip(_NAMES, deviations.tolist(), strict=True)),
        intervals=dict(zip(_NAMES, ends, strict=True)),
        goodness=math.nan if errors is None else residuals.goodness,
        curve=lambda at: best[1] + best[0] * np.asarray(at, float),
        scatter=math.nan if errors is None else math.sqrt(residuals.ratio),
        notes=tuple(filter(None, notes)),
        misfit=bool(misfit),
    )


def _stray_zero(slopes: Array, nbar: Array) -> str:
    """Return why an n̄ of exactly 0 must stand for a failed fit, or else nothing."""
    highest_so_far = np.maximum.accumulate(nbar)
    zeros = (nbar == 0) & (highest_so_far > 0)
    is_stray = zeros & (highest_so_far > _SURELY_WARM)
    others, freedom = ~zeros, int((~zeros).sum()) - 2
    if zeros.any() and freedom > 0:
        line = _line(slopes[:, others], nbar[others], np.ones(others.sum()))[0] @ slopes
        scatter = math.sqrt(np.sum((nbar - line)[others] ** 2) / freedom)
        is_stray |= zeros & (line > _ZERO_SIGMAS * scatter)
    if not is_stray.any():
        return ""
    return f"{MISFIT}n̄ is exactly 0 after {slopes[0, is_stray][0]:g} s, and was higher before"


def _wild_points(slopes: Array, nbar: Array) -> str:
    """Return why the line describes hardly any point, or else nothing.

    Several wild points, or one among very few, pull the line so far that none stands out.
    """
    misses = nbar - _line(slopes, nbar, np.ones(nbar.size))[0] @ slopes
    if np.median(np.abs(misses) / _energy(nbar)) <= 1:
        return ""
    return (
        f"{MISFIT}it misses most points by more than their n̄ + ½; see whether n̄ = "
        f"{nbar.max():g} after {slopes[0, nbar.argmax()]:g} s stands for a failed fit"
    )


def _wild_point(slopes: Array, nbar: Array) -> str:
    """Return why one point is no part of the line, or else nothing.

    Without errors, a 999 that stands for a failed fit would pass for scatter.
    """
    from scipy.special import stdtr

    freedom = nbar.size - 3
    if freedom < 1:
        return ""
    basis = np.linalg.qr(slopes.T)[0]
    misses, free = nbar - basis @ (basis.T @ nbar), 1 - (basis**2).sum(axis=1)
    # What the sum of squares would lose without each point.
    shares = misses**2 / np.maximum(free, 1e-12)
    worst = int(shares.argmax())
    variance = max(float(misses @ misses - shares[worst]) / freedom, 1e-300)
    chance = 2 * nbar.size * stdtr(freedom, -math.sqrt(shares[worst]) / math.sqrt(variance))
    others = np.delete(nbar, worst)
    height = max(float(np.ptp(others)), float(np.abs(others).mean()))
    if chance > _WILD_CHANCE or abs(misses[worst]) <= _WILD_SHARE * height * free[worst]:
        return ""
    return (
        f"{MISFIT}n̄ = {nbar[worst]:g} after {slopes[0, worst]:g} s lies far from the line through "
        "the other points"
    )


def _energy(nbar: Array) -> Array:
    return np.maximum(nbar, 0) + 0.5


def _growth(nbar: Array, errors: Array) -> float:
    """Return the power of the energy by which the errors grow, from 0 to 2."""
    logs = np.log(_energy(nbar))
    logs -= logs.mean()
    return float(np.clip(logs @ np.log(errors) / max(logs @ logs, 1e-12), 0, 2))


def _line(slopes: Array, y: Array, noise: Array) -> tuple[Array, Array]:
    """Return the weighted least-squares parameters and their standard deviations."""
    scale = np.abs(slopes).max(axis=1)
    inverse = np.linalg.pinv((slopes / scale[:, None] / noise).T)
    return inverse @ (y / noise) / scale, np.linalg.norm(inverse, axis=1) / scale
