"""The shapes of a line against the detuning, each of height 1 and a full width at half height."""

import math
from collections.abc import Callable

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array

Shape = Callable[[Array, float], Array]

_PI_PULSE_WIDTH = 0.7987  # The full width of a π pulse's line, times the pulse's length.


def lorentzian(detuning: Array, width: float) -> Array:
    """Return the line of a damped transition."""
    return 1 / (1 + (2 * detuning / width) ** 2)


def gaussian(detuning: Array, width: float) -> Array:
    """Return the line of a transition whose frequency varies from shot to shot."""
    return 0.5 ** ((2 * detuning / width) ** 2)


def flat_topped(detuning: Array, width: float) -> Array:
    """Return a line with a flat top and steep flanks, as saturation or a swept pulse gives."""
    return np.asarray(0.5 ** np.minimum((2 * detuning / width) ** 6, 100))


def pi_pulse(detuning: Array, width: float) -> Array:
    """Return the line of a square π pulse."""
    time = _PI_PULSE_WIDTH / width
    return square_pulse(detuning, 0.5 / time, time)


def square_pulse(detuning: Array, rabi: float, time: float) -> Array:
    """Return the excitation by a pulse of any area, with the Rabi frequency `rabi` in Hz."""
    return (math.pi * rabi * time * np.sinc(np.hypot(rabi, detuning) * time)) ** 2


def square_pulse_line(rabi: float, time: float) -> tuple[Array, Array]:
    """Return detunings from 0 to beyond the line, and the excitation at each."""
    detuning = np.linspace(0, 2 * rabi + 2 / time, 4000)
    return detuning, square_pulse(detuning, rabi, time)


def square_pulse_width(rabi: float, time: float) -> float:
    """Return the distance between the outermost points at half the line's greatest height."""
    if math.isnan(rabi):
        return math.nan
    detuning, line = square_pulse_line(rabi, time)
    return 2 * float(detuning[line >= line.max() / 2][-1])
