"""The lines that a scan shows beside the one that was fitted."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.spin.line_shapes import lorentzian

_FALSE_ALARM = 1e-3  # how often noise may pass for a further line
_WINDOWS = (1, 2, 3, 5, 9, 17, 33, 65, 129, 257)  # the neighbouring points that are averaged
# The side lobes of a square pulse stay below a Lorentzian this many times as wide as its line.
_SIDE_LOBES = 2.5
_LEAST_HEIGHT = 0.03  # as a share of the fitted line's; a baseline is seldom flatter than that
_FEWEST_OUTSIDE = 5  # points beside the fitted line; fewer show no baseline
_SIGMA_OVER_MEDIAN = 1.48  # a normal law's standard deviation over its median absolute value


def further_lines(
    x: Array,
    bright: Array,
    shots: Array,
    centre: float,
    width: float,
    height: float,
    averaged: bool,
) -> list[float]:
    """Return the frequencies of other lines in a scan of rising `x`, the strongest first.

    The fitted line has a `centre`, a `width` and a `height`, which is negative for a dip. Another
    line points the same way, and stands out from the valleys on both its sides.
    """
    from scipy.signal import find_peaks

    sign, fraction = math.copysign(1, height), bright / shots
    # In these terms every point's shot noise is 1/(2√shots), whatever its probability (Anscombe).
    angle = fraction if averaged else np.arcsin(np.sqrt((bright + 3 / 8) / (shots + 3 / 4)))
    lobes = abs(height) * lorentzian(x - centre, _SIDE_LOBES * width)
    outside = np.abs(x - centre) > _SIDE_LOBES * width / 2
    if outside.sum() < _FEWEST_OUTSIDE:
        return []
    signal = sign * (angle - np.median(angle[outside]))
    excitation = sign * (fraction - np.median(fraction[outside]))
    noise = _noise(angle, shots, outside)
    needed_errors = -NormalDist().inv_cdf(_FALSE_ALARM / (2 * x.size))

    found = []
    for size in (size for size in _WINDOWS if 4 * size <= x.size):
        mean, error = _running_mean(signal, size), np.sqrt(_running_mean(noise**2, size) / size)
        detuning = _running_mean(x - centre, size)
        is_above_lobes = _running_mean(excitation - lobes, size) > _LEAST_HEIGHT * abs(height)
        is_outside = _running_mean(outside.astype(float), size) > 0.99
        is_significant = mean > needed_errors * error
        peaks, shape = find_peaks(mean, prominence=needed_errors * error, width=0)
        for peak, left, right in zip(peaks, shape["left_ips"], shape["right_ips"], strict=True):
            if is_outside[peak] and is_above_lobes[peak] and is_significant[peak]:
                low, high = np.interp([left, right], np.arange(detuning.size), detuning)
                found.append((mean[peak] / error[peak], (low + high) / 2, high - low))

    lines: list[tuple[float, float]] = []
    # Windows of several sizes find the same line. The one that shows it best stands for it.
    for _, middle, breadth in sorted(found, reverse=True):
        if all(abs(middle - other) > max(breadth, extent) / 2 for other, extent in lines):
            lines.append((middle, breadth))
    return [centre + float(middle) for middle, _ in lines]


def _noise(angle: Array, shots: Array, outside: NDArray[np.bool_]) -> Array:
    """Return each point's shot noise, widened by the scatter of the points `outside` the line."""
    noise = 0.5 / np.sqrt(shots)
    # Neighbours differ by scatter alone. Where few points measure it, it is taken to be larger.
    steps = (np.diff(angle) / np.hypot(noise[1:], noise[:-1]))[outside[1:] & outside[:-1]]
    excess = _SIGMA_OVER_MEDIAN * float(np.median(np.abs(steps))) if steps.size else 1.0
    return noise * max(excess * (1 + 2 / math.sqrt(outside.sum())), 1)


def has_sidebands(centre: float, lines: list[float], tolerance: float) -> bool:
    """Whether two `lines` lie equally far on either side of `centre`, as a carrier's do."""
    below = [centre - line for line in lines if line < centre]
    above = [line - centre for line in lines if line > centre]
    return any(abs(red - blue) <= tolerance for red in below for blue in above)


def _running_mean(values: Array, size: int) -> Array:
    return np.convolve(values, np.ones(size) / size, "valid")
