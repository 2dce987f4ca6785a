"""The lines that a scan shows beside the one that was fitted.

They are sought as peaks in running means of the scan, over *windows* of several lengths, so that
both narrow and wide lines stand out from the noise. Frequencies are in Hz.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.analysis.fits.counts import Array, Counts
from modcool_artiq.analysis.fits.likelihood import FALSE_ALARM
from modcool_artiq.analysis.fits.spin.line_shapes import lorentzian

# Lines of any width are sought in running means over this many neighbouring points.
_WINDOWS = (1, 2, 3, 5, 9, 17, 33, 65, 129, 257)
# A window is used only if the scan is at least this many times as long.
_FEWEST_WINDOWS_IN_SCAN = 4
# The side lobes of a square pulse stay below a Lorentzian this many times as wide as its line.
_SIDE_LOBES = 2.5
# A further line has at least this share of the fitted line's height. A baseline is seldom flatter.
_LEAST_HEIGHT = 0.03
# Fewer points than this beside the fitted line show no baseline.
_FEWEST_OUTSIDE = 5
# A window lies beside the fitted line if more than this share of its points do.
_NEARLY_ALL = 0.99
# A normal distribution's standard deviation over its median absolute value.
_SIGMA_OVER_MEDIAN = 1.48


class _Peak(NamedTuple):
    """A peak's `significance` in standard errors, its `detuning` from the line, and its `width`."""

    significance: float
    detuning: float
    width: float

    def overlaps(self, other: "_Peak") -> bool:
        """Whether the middle of either peak lies within the other."""
        return abs(self.detuning - other.detuning) <= max(self.width, other.width) / 2


def further_lines(
    counts: Counts, centre: float, width: float, height: float, averaged: bool
) -> list[float]:
    """Return the frequencies of other lines in a scan of rising frequency, the strongest first.

    The fitted line has a `centre` and a `width` in Hz, and a `height`, which is negative for a dip.
    Another line points the same way, and stands out from the valleys on both its sides. `averaged`
    data are means with normal errors, as `Detection` describes.
    """
    from scipy.signal import find_peaks

    detuning = counts.x - centre
    outside = np.abs(detuning) > _SIDE_LOBES * width / 2
    if outside.sum() < _FEWEST_OUTSIDE:
        return []

    # `excitation` is a probability, for judging heights. `signal` is on a scale on which the noise
    # does not depend on the probability, for judging significance. Both are counted from the
    # baseline, and are positive on the fitted line.
    sign = math.copysign(1, height)
    excitation = sign * (counts.fraction - np.median(counts.fraction[outside]))
    evened = counts.fraction if averaged else _with_even_noise(counts)
    signal = sign * (evened - np.median(evened[outside]))

    noise = _noise(evened, counts.shots, outside)
    above_side_lobes = excitation - abs(height) * lorentzian(detuning, _SIDE_LOBES * width)
    # Noise could look like a line at any point, so the chance of a false alarm is divided among the
    # points (Bonferroni's correction).
    needed_sigmas = -NormalDist().inv_cdf(FALSE_ALARM / (2 * detuning.size))

    def peaks_in_running_mean(window: int) -> list[_Peak]:
        """Return the significant peaks beside the fitted line, in means over `window` points."""
        mean = _running_mean(signal, window)
        error = np.sqrt(_running_mean(noise**2, window) / window)
        may_be_line = (
            (mean > needed_sigmas * error)
            & (_running_mean(outside.astype(float), window) > _NEARLY_ALL)
            & (_running_mean(above_side_lobes, window) > _LEAST_HEIGHT * abs(height))
        )
        places = _running_mean(detuning, window)
        # Asking for a width makes scipy say where each peak has half its prominence. It gives those
        # places as fractional indices, "left_ips" and "right_ips".
        tops, shapes = find_peaks(mean, prominence=needed_sigmas * error, width=0)
        peaks = []
        for top, left, right in zip(tops, shapes["left_ips"], shapes["right_ips"], strict=True):
            if may_be_line[top]:
                low, high = np.interp([left, right], np.arange(places.size), places)
                peaks.append(_Peak(mean[top] / error[top], (low + high) / 2, high - low))
        return peaks

    found = []
    for window in _WINDOWS:
        if _FEWEST_WINDOWS_IN_SCAN * window <= detuning.size:
            found += peaks_in_running_mean(window)
    return [centre + float(peak.detuning) for peak in _distinct(found)]


def has_sidebands(centre: float, lines: list[float], tolerance: float) -> bool:
    """Whether two `lines` lie equally far on either side of `centre`, as a carrier's sidebands do.

    All three arguments are in Hz.
    """
    below = [centre - line for line in lines if line < centre]
    above = [line - centre for line in lines if line > centre]
    return any(abs(red - blue) <= tolerance for red in below for blue in above)


def _distinct(peaks: list[_Peak]) -> list[_Peak]:
    """Return one peak for each line, the strongest first. Several windows find the same line."""
    kept: list[_Peak] = []
    for peak in sorted(peaks, reverse=True):
        if not any(peak.overlaps(stronger) for stronger in kept):
            kept.append(peak)
    return kept


def _with_even_noise(counts: Counts) -> Array:
    """Return Anscombe's transform of the counts, whose noise is 1/(2√shots) at any probability."""
    return np.asarray(np.arcsin(np.sqrt((counts.bright + 3 / 8) / (counts.shots + 3 / 4))))


def _noise(evened: Array, shots: Array, outside: NDArray[np.bool_]) -> Array:
    """Return each point's shot noise, widened by the scatter of the points `outside` the line."""
    noise = 0.5 / np.sqrt(shots)
    # Neighbours differ by scatter alone. Their differences are taken in units of their shot noise,
    # and the median ignores the few that lie on another line.
    steps = (np.diff(evened) / np.hypot(noise[1:], noise[:-1]))[outside[1:] & outside[:-1]]
    excess = _SIGMA_OVER_MEDIAN * float(np.median(np.abs(steps))) if steps.size else 1.0
    # Where few points measure the scatter, it is taken to be larger.
    excess *= 1 + 2 / math.sqrt(outside.sum())
    return noise * max(excess, 1)


def _running_mean(values: Array, window: int) -> Array:
    """Return the mean of each run of `window` neighbours. There are `window` − 1 fewer of those."""
    return np.convolve(values, np.ones(window) / window, "valid")
