"""The shapes of a line against the detuning, in Hz.

A shape that takes a `width` has a height of 1, and that full width at half height.
"""

import math
from collections.abc import Callable

import numpy as np

from modcool_artiq.analysis.fits.counts import Array

# A line as a function of the detuning and of one size, such as its width.
Shape = Callable[[Array, float], Array]

# The full width of a π pulse's line, times the pulse's length.
_PI_PULSE_WIDTH = 0.7987
# A flat-topped line is a Gaussian with this power of the detuning in place of its square.
_FLAT_TOP_POWER = 6
# That line is never taken below ½ to this power, since powers that underflow are slow.
_MOST_HALVINGS = 100
# A square pulse's line is sampled at this many detunings to find its width.
_SAMPLED_DETUNINGS = 4000


def lorentzian(detuning: Array, width: float) -> Array:
    """Return the line of a damped transition."""
    return 1 / (1 + (2 * detuning / width) ** 2)


def gaussian(detuning: Array, width: float) -> Array:
    """Return the line of a transition whose frequency varies from shot to shot."""
    return 0.5 ** ((2 * detuning / width) ** 2)


def flat_topped(detuning: Array, width: float) -> Array:
    """Return a line with a flat top and steep flanks, as saturation or a swept pulse gives."""
    halvings = (2 * detuning / width) ** _FLAT_TOP_POWER
    return np.asarray(0.5 ** np.minimum(halvings, _MOST_HALVINGS))


def pi_pulse(detuning: Array, width: float) -> Array:
    """Return the line of a square π pulse."""
    time = _PI_PULSE_WIDTH / width
    return square_pulse(detuning, 0.5 / time, time)


def square_pulse(detuning: Array, rabi: float, time: float) -> Array:
    """Return the excitation by a pulse of length `time` in s, at the Rabi frequency `rabi` in Hz.

    This is Rabi's formula, (rabi/W)² sin²(πW × time) with W = √(rabi² + detuning²). It is written
    with numpy's sinc(x) = sin(πx)/(πx), so that W may be 0.
    """
    return (math.pi * rabi * time * np.sinc(np.hypot(rabi, detuning) * time)) ** 2


def square_pulse_line(rabi: float, time: float) -> tuple[Array, Array]:
    """Return detunings in Hz from 0 to beyond a square pulse's line, and the excitation at each."""
    detuning = np.linspace(0, 2 * rabi + 2 / time, _SAMPLED_DETUNINGS)
    return detuning, square_pulse(detuning, rabi, time)


def square_pulse_width(rabi: float, time: float) -> float:
    """Return the distance in Hz between the outermost points at half the greatest height."""
    if math.isnan(rabi):
        return math.nan
    detuning, line = square_pulse_line(rabi, time)
    return 2 * float(detuning[line >= line.max() / 2][-1])
