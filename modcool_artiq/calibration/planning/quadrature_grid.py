"""The ion as the planners see it: the distributions of q and p on a fixed grid."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.imperfections import Imperfections, initial_nbars
from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats

_SPACING = 0.25  # Half the ground state's width.
_WIDTHS, _MARGIN = 6.0, 4.0
# The force on an ion at q vanishes at 2ηq = 3.83. Ions near there are beyond any schedule.
_REACH = 3.2
# Where corrections are slower than this on average, a longer pulse does not make up for it.
_SLOWEST = 0.6
_LARGEST_MATRIX = 160


def _sines(weights: Floats) -> Floats:
    """Return the sine series at the wavenumbers of the cosine series."""
    sines = np.zeros_like(weights)
    sines[:, 1:] = scipy.fft.dst(weights)[:, :-1]
    return sines


def _from_sines(sines: Floats) -> Floats:
    shifted = np.zeros_like(sines)
    shifted[:, :-1] = sines[:, 1:]
    return scipy.fft.idst(shifted)


def _quickest(transform: Callable[[Floats], Floats], size: int) -> Callable[[Floats], Floats]:
    """Return the transform, as a matrix product where that is quicker than an FFT's overhead."""
    if size > _LARGEST_MATRIX:
        return transform
    matrix = transform(np.eye(size))
    # Row by row: for a product of matrices, BLAS would first copy the large one.
    return lambda rows: (rows[:, None] @ matrix)[:, 0]


class Model:
    """An ion that starts thermal. Distributions are even, and held as weights at `x` > 0.

    Beyond first order, the force acts along q at the rate f = 2J₁(2ηq)/(2ηq). On the coordinate
    x = ∫dq/f a correction is a plain shift again, and what the pulses measure is `sensed` = qf.
    The four transforms take rows of weights to series at the wavenumbers `k`, and back.
    """

    def __init__(self, nbar: float, uncertainty: float, ion: Imperfections) -> None:
        self.ion = ion
        # The rate in each of the first rounds; the last one holds for any that follow.
        self.dephasing_rates = np.array([ion.dephasing_rate])
        starts, shares = initial_nbars(nbar, uncertainty)
        variances = np.array([thermal_variance(start) for start in starts])
        reach = _REACH / (2 * ion.eta) if ion.eta else math.inf
        # The rare hottest start needs fewer of its own widths.
        width = math.sqrt(shares @ variances**4) ** 0.25
        extent = min(_WIDTHS * width + _MARGIN, reach)
        fine = np.linspace(0, extent, 2001)
        slowness = 1 / self._force(fine)
        along = np.concatenate([[0], np.cumsum(slowness[1:] + slowness[:-1]) * fine[1] / 2])
        size = scipy.fft.next_fast_len(math.ceil(along[-1] / _SPACING), real=True)
        self.spacing = along[-1] / size
        self.x = (np.arange(size) + 0.5) * self.spacing
        self.k = np.pi / along[-1] * np.arange(size)
        self.cosines, self.from_cosines, self.sines, self.from_sines = (
            _quickest(transform, size)
            for transform in (scipy.fft.dct, scipy.fft.idct, _sines, _from_sines)
        )
        self.position = q = np.interp(self.x, along, fine)
        force = self._force(q)
        self.sensed = q * force
        # How fast a correction moves the other quadrature, for an ion at q.
        self._speed = force * (2 * scipy.special.j0(2 * ion.eta * q) - force)
        self._vacuum = math.sqrt(2) * np.exp(-2 * q**2)
        # Its motion in the other quadrature makes an ion seem nearer to the centre.
        seeming = variances * self._force(np.minimum(np.sqrt(variances - 0.25), reach / 2)) ** 2
        density = np.exp(-(q**2) / (2 * seeming[:, None])) / np.sqrt(seeming[:, None])
        weights = shares @ density * force * math.sqrt(2 / math.pi) * self.spacing
        self._kept, self.lost_quanta = 1.0, 0.0
        if extent == reach:
            weights *= scipy.special.erfc((q - 0.9 * reach) / (0.05 * reach)) / 2
            self._kept = float(weights.sum()) ** 2
            self.lost_quanta = 2 * max(shares @ seeming - weights.sum() * weights @ q**2, 0.0)
        self.start: Floats = np.array([weights / weights.sum()] * 2)

    def _force(self, q: Floats) -> Floats:
        argument = 2 * self.ion.eta * q
        return scipy.special.j0(argument) + scipy.special.jv(2, argument)

    def correction(self, alpha: Floats, pulses: Floats, other: Floats) -> Floats:
        """Return ⟨cos kd⟩, ⟨sin kd⟩ and their derivatives by α, with the shape (4, rounds, k).

        d is the distance that a correction moves the ion, after so many measurement `pulses` and
        with `other` as the other quadrature's distribution. A spin that flips during the
        correction makes it anything between ±d; one that has dephased before gives either sign.
        """
        ion, alpha = self.ion, alpha[:, None]
        k = self.k * np.maximum(other @ self._speed, _SLOWEST)[:, None]
        cos, sin, anywhere = np.cos(alpha * k), np.sin(alpha * k), np.sinc(alpha * k / np.pi)
        rates = self.dephasing_rates.take(np.arange(len(alpha)), mode="clip")[:, None]
        flips = rates * ion.unit_time / 2
        kept = np.exp(-flips * alpha)
        measuring = (ion.min_pulse_time + ion.gap_time) * pulses[:, None]
        contrast = kept * np.exp(-rates * measuring)
        flipped_slope = flips * (scipy.special.exprel(-flips * alpha) - kept) * (cos - anywhere)
        return np.array(
            [
                kept * cos + (1 - kept) * anywhere,
                contrast * sin,
                flipped_slope - kept * k * sin,
                contrast * (k * cos - flips * sin),
            ]
        )

    def blur(self, alpha: Floats, dark: Floats) -> Floats:
        """Return the factor on both spectra from one contraction's heating and recoil."""
        ion = self.ion
        quanta = ion.heating_rate * (ion.repump_time + ion.unit_time * alpha) + ion.recoil * dark
        return np.exp(-quanta[:, None] * self.k**2 / 4)

    def cost(self, final: Floats, objective: str) -> tuple[float, Floats]:
        """Return n̄ or 1 − P(0) of the ions within reach, and its derivative by `final`.

        P(0) takes q and p as independent. That reads low, but has nearly the same best schedule.
        """
        if objective == "mean":
            slope = np.array([self.position**2] * 2)
            return float(np.sum(final * slope)) - 0.5, slope
        overlaps = final @ self._vacuum
        return 1 - float(np.prod(overlaps)), -overlaps[::-1, None] * self._vacuum

    def figures(self, final: Floats) -> tuple[float, float]:
        """Return n̄ and P(0) of all ions.

        What misleads `cost` is the coherence of levels 0 and 4. In place of the ground state's
        Gaussian, this P(0) uses the narrower kernel that is blind to it and right for a hot ion.
        """
        energy = self._kept * (self.cost(final, "mean")[0] + 0.5) + self.lost_quanta
        t = 25 / 32
        exponent = 2 * t / (1 - t) * self.position**2
        kernel = np.exp(-exponent) / math.sqrt(1 - t) * (1 + (exponent - t / 2) / (2 - 2 * t))
        return max(energy - 0.5, 0.0), self._kept * min(float(np.prod(final @ kernel)), 1.0)

    def wigner(self, final: Floats, q: Floats) -> Floats:
        """Return the Wigner function at (q, p) on a square grid, taking the two as independent."""
        x = np.interp(q, [0, *self.position], [0, *self.x])
        waves = np.cos(np.outer(self.k, x)) * np.where(self.k > 0, 2, 1)[:, None]
        densities = self.cosines(final) @ waves / (4 * len(self.x) * self.spacing)
        inside = q <= self.position[-1]
        densities *= inside / self._force(q * inside)
        return self._kept * np.outer(*densities)
