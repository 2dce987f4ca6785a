"""The true mean occupation of an ideal ion under plain rounds, from two 1-D distributions.

To first order in η and without noise, the distributions of q and of p each evolve alone, and
n̄ = ⟨q²⟩ + ⟨p²⟩ − ½. Contracting a quadrature x maps its distribution P(x) to
Σ± P(x ∓ α) · ½(1 ∓ sin 4ε(x ∓ α)), and that of the other to ½(P(x + ε) + P(x − ε)).

A plain round contracts q and then p. Each contraction is one measurement pulse of size ε, and one
correction of size α. The true mean is ⟨n⟩ of the whole state, which is no longer thermal.
"""

import math
from collections.abc import Iterable

import numpy as np

from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats
from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.rounds import ModularRound

# The probability, or Fourier amplitude, that a step may carry over the edge of its grid.
_TOLERANCE = 1e-12
# The grid's first number of points, and its first period in units of the distribution's reach. The
# reach is the distance from 0 beyond which next to nothing lies.
_FIRST_GRID_POINTS = 128
_FIRST_PERIOD_IN_REACHES = 3
# The grid doubles before a distribution fills more than this share of it, in x or in wavenumber.
_MOST_FILLED = 0.9
# A schedule that needs more points than this is refused, to bound the time and the memory.
_MAX_GRID_POINTS = 2**19


def true_means(rounds: Iterable[ModularRound], nbar: float) -> Floats:
    """Return the mean occupation after each plain round, from a thermal state of mean `nbar`."""
    variance = thermal_variance(check_number("nbar", nbar, 0, MAX_PLAN_NBAR))
    q, p = _Marginal(variance), _Marginal(variance)
    means = []
    for item in rounds:
        for measured, other in ((q, p), (p, q)):
            measured.contract(item.alpha, item.epsilon)
            other.kick(item.epsilon)
        means.append(max(q.variance + p.variance - 0.5, 0.0))
    return np.array(means)


class _Marginal:
    """An even distribution on a periodic grid, which grows before any step would wrap around it.

    It starts as a Gaussian. It is held as its characteristic function, which is real, at the
    wavenumbers 2πj/period.
    """

    def __init__(self, variance: float) -> None:
        self.variance = variance
        # Next to nothing of the distribution lies further than this from 0.
        self._reach = math.sqrt(-2 * variance * math.log(_TOLERANCE))
        self._period = _FIRST_PERIOD_IN_REACHES * self._reach
        wavenumbers = 2 * np.pi / self._period * np.arange(_FIRST_GRID_POINTS // 2 + 1)
        self._spectrum = np.exp(-variance / 2 * wavenumbers**2)

    def contract(self, alpha: float, epsilon: float) -> None:
        """Measure this quadrature by `epsilon`, and displace it by ±`alpha` on the outcome."""
        self._make_room_to_shift(alpha)
        self._make_room_to_modulate(4 * epsilon)
        weights = np.fft.irfft(self._spectrum)
        x = self._period * np.fft.fftfreq(weights.size)
        signal = weights * np.sin(4 * epsilon * x)
        # ⟨x²⟩ gains α² − 2α⟨x sin 4εx⟩, and the characteristic function χ(k) of the distribution
        # becomes cos(αk) χ(k) + sin(αk) ⟨sin 4εx sin kx⟩.
        self.variance += alpha**2 - 2 * alpha * float(np.sum(x * signal))
        phase = alpha * self._wavenumbers()
        self._spectrum = np.cos(phase) * self._spectrum - np.sin(phase) * np.fft.rfft(signal).imag
        # The negative half, from the edge inwards, shows how far the distribution really reached.
        half = weights.size // 2
        outermost = np.argmax(np.cumsum(weights[half:]) > _TOLERANCE)
        self._reach = abs(float(x[half + outermost])) + abs(alpha)

    def kick(self, epsilon: float) -> None:
        """Displace by ±`epsilon` at random, as a measurement of the other quadrature does."""
        self._make_room_to_shift(epsilon)
        self._spectrum = self._spectrum * np.cos(epsilon * self._wavenumbers())
        self.variance += epsilon**2
        self._reach += abs(epsilon)

    def _wavenumbers(self) -> Floats:
        return 2 * np.pi / self._period * np.arange(self._spectrum.size, dtype=np.float64)

    def _make_room_to_shift(self, distance: float) -> None:
        """Widen the grid until the distribution can move by `distance` either way."""
        while self._reach + abs(distance) > _MOST_FILLED / 2 * self._period:
            weights = np.fft.irfft(self._spectrum)
            padding = np.zeros(self._doubled_points() // 2)
            positive, negative = np.split(weights, 2)
            self._spectrum = np.fft.rfft(np.concatenate([positive, padding, negative])).real
            self._period *= 2

    def _make_room_to_modulate(self, wavenumber: float) -> None:
        """Refine the grid until the distribution can be multiplied by a sine of `wavenumber`."""
        highest = np.flatnonzero(np.abs(self._spectrum) > _TOLERANCE)[-1]
        needed = highest + abs(wavenumber) * self._period / (2 * np.pi)
        # Zeros at higher wavenumbers halve the spacing in x, and keep the period.
        while needed > _MOST_FILLED * self._spectrum.size:
            self._spectrum = np.pad(self._spectrum, (0, self._doubled_points() // 4))

    def _doubled_points(self) -> int:
        """Return twice the grid's number of points, or refuse if that is too many."""
        points_now = 2 * (self._spectrum.size - 1)
        if 2 * points_now > _MAX_GRID_POINTS:
            raise InputError(
                f"predicting this schedule needs more than the {_MAX_GRID_POINTS} grid points "
                "allowed; use fewer rounds, or a smaller alpha or epsilon"
            )
        return 2 * points_now
