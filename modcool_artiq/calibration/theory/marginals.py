"""The true mean occupation of an ideal ion under plain rounds, from two 1-D distributions.

To first order in η and without noise, the distributions of q and of p each evolve alone, and
n̄ = ⟨q²⟩ + ⟨p²⟩ − ½. Contracting a quadrature x maps its distribution P(x) to
Σ± P(x ∓ α) · ½(1 ∓ sin 4ε(x ∓ α)), and that of the other to ½(P(x + ε) + P(x − ε)).
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.rounds import Round

# The probability, or Fourier amplitude, that a step may carry over the edge of its grid.
_TOLERANCE = 1e-12
_MAX_GRID_POINTS = 2**19


def true_means(rounds: Iterable[Round], nbar: float) -> NDArray[np.float64]:
    """Return the mean occupation after each round, shape (rounds,), from a thermal `nbar`."""
    variance = thermal_variance(check_number("nbar", nbar, 0, MAX_PLAN_NBAR))
    q, p = _Marginal(variance), _Marginal(variance)
    means = []
    for item in rounds:
        for measured, other in ((q, p), (p, q)):
            measured.contract(item.alpha, item.epsilon)
            other.split(item.epsilon)
        means.append(max(q.variance + p.variance - 0.5, 0.0))
    return np.array(means)


class _Marginal:
    """An even distribution on a periodic grid, which grows before any step would wrap around it.

    It is held as its characteristic function, which is real, at the wavenumbers 2πj/period.
    """

    def __init__(self, variance: float) -> None:
        self.variance = variance
        self._reach = math.sqrt(-2 * variance * math.log(_TOLERANCE))  # bounds |x|
        self._period = 3 * self._reach
        self._spectrum = np.exp(-variance / 2 * (2 * np.pi / self._period * np.arange(65)) ** 2)

    def contract(self, alpha: float, epsilon: float) -> None:
        """Measure this quadrature by `epsilon`, and displace it by ±`alpha` on the outcome."""
        self._make_room_to_shift(alpha)
        self._make_room_to_modulate(4 * epsilon)
        weights = np.fft.irfft(self._spectrum)
        x = self._period * np.fft.fftfreq(weights.size)
        signal = weights * np.sin(4 * epsilon * x)
        self.variance += alpha**2 - 2 * alpha * float(np.sum(x * signal))
        phase = alpha * self._wavenumbers()
        self._spectrum = np.cos(phase) * self._spectrum - np.sin(phase) * np.fft.rfft(signal).imag
        # The negative half, from the edge inwards, shows how far the distribution really reached.
        half = weights.size // 2
        outermost = np.argmax(np.cumsum(weights[half:]) > _TOLERANCE)
        self._reach = abs(float(x[half + outermost])) + abs(alpha)

    def split(self, epsilon: float) -> None:
        """Displace by ±`epsilon` at random: the back-action of measuring the other quadrature."""
        self._make_room_to_shift(epsilon)
        self._spectrum = self._spectrum * np.cos(epsilon * self._wavenumbers())
        self.variance += epsilon**2
        self._reach += abs(epsilon)

    def _wavenumbers(self) -> NDArray[np.float64]:
        return 2 * np.pi / self._period * np.arange(self._spectrum.size, dtype=np.float64)

    def _make_room_to_shift(self, distance: float) -> None:
        while self._reach + abs(distance) > 0.45 * self._period:
            weights = np.fft.irfft(self._spectrum)
            padding = np.zeros(self._doubled_size() // 2)
            positive, negative = np.split(weights, 2)
            self._spectrum = np.fft.rfft(np.concatenate([positive, padding, negative])).real
            self._period *= 2

    def _make_room_to_modulate(self, wavenumber: float) -> None:
        highest = np.flatnonzero(np.abs(self._spectrum) > _TOLERANCE)[-1]
        needed = highest + abs(wavenumber) * self._period / (2 * np.pi)
        while needed > 0.9 * self._spectrum.size:
            self._spectrum = np.pad(self._spectrum, (0, self._doubled_size() // 4))

    def _doubled_size(self) -> int:
        points = 4 * (self._spectrum.size - 1)
        if points > _MAX_GRID_POINTS:
            raise InputError(
                f"predicting this schedule needs more than the {_MAX_GRID_POINTS} grid points "
                "allowed; use fewer rounds, or a smaller alpha or epsilon"
            )
        return points
