"""The quick model of one mode that modular rounds are optimised on.

It keeps only the distribution of q and that of p, on a fixed grid. Both are even, so each is held
as weights at positive values, which add up to 1. A state is the pair, of the shape (2, points).

A displacement is simplest on a distribution's cosine series, which we call its spectrum. A random
shift by ±d multiplies the spectrum at the wavenumber k by cos kd.

Position is q = (a + a†)/2. A modular round contracts q and then p. A contraction measures its
quadrature with the spin, whose X is then the signal, and corrects it by a spin-dependent shift ±α.
The reach is the largest q at which the force is still of use. A name such as `by_state` or
`cos_by_alpha` is a derivative by the state or by α.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.calibration.planning.populations import Outcome, sample_nbars
from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats

# The distance between grid points is at most this, which is half the ground state's width.
_SPACING = 0.25
# The grid extends this many thermal standard deviations from the centre, and a margin further for
# displacements.
_EXTENT_IN_WIDTHS = 6.0
_MARGIN = 4.0
# The force on an ion at q vanishes at 2ηq = 3.83. No schedule brings back an ion from near there,
# so the grid ends at this value of 2ηq.
_REACH = 3.2
# Ions near that end are faded out of the model, around this share of the reach and over this share.
_FADING_MIDDLE = 0.9
_FADING_WIDTH = 0.05
# The number of points on which the force is integrated, to lay out the grid.
_FINE_POINTS = 2001
# A correction's speed is the distance that it moves an ion, over α. Its mean is taken as at least
# this. Below it, a longer pulse does not make up for a slower one.
_SLOWEST_SPEED = 0.6
# Up to this many points, a matrix product is quicker than the overhead of an FFT.
_LARGEST_MATRIX = 160
# The variance of q in the ground state.
_GROUND_VARIANCE = 0.25
# This sets how narrow the kernel for P(0) is: see `QuadratureGrid.outcome`.
_KERNEL_NARROWING = 25 / 32

_Transform = Callable[[Floats], Floats]


def _sines(weights: Floats) -> Floats:
    """Return the sine series of each row, at the wavenumbers of the cosine series."""
    sines = np.zeros_like(weights)
    sines[:, 1:] = scipy.fft.dst(weights)[:, :-1]
    return sines


def _from_sines(sines: Floats) -> Floats:
    """Return the rows of weights that have these sine series."""
    shifted = np.zeros_like(sines)
    shifted[:, :-1] = sines[:, 1:]
    return scipy.fft.idst(shifted)


def _quickest(transform: _Transform, points: int) -> _Transform:
    """Return the transform itself, or the same as a matrix product if the grid is small."""
    if points > _LARGEST_MATRIX:
        return transform
    matrix = transform(np.eye(points))
    # This goes row by row. For a product of two matrices, BLAS would first copy the large one.
    return lambda rows: (rows[:, None] @ matrix)[:, 0]


class CorrectionFactors(NamedTuple):
    """⟨cos kd⟩ and ⟨sin kd⟩ for corrections by a distance d, each of the shape (rounds, k).

    The first multiplies the spectrum, and the second the sine series of the measured signal.
    """

    cos: Floats
    sin: Floats
    cos_by_alpha: Floats
    sin_by_alpha: Floats


class QuadratureGrid:
    """The grid for a mode that starts thermal, at an `nbar` with this relative `uncertainty`.

    Beyond first order in η, the force on an ion at q is weaker by f = 2J₁(2ηq)/(2ηq). The grid is
    therefore even in the coordinate x = ∫dq/f, along which a correction is a plain shift again.
    At each point `x`, the ion's true q is `position`, and what a pulse measures is `sensed` = qf.

    `start` is the thermal state. `lost_quanta` is the energy of the ions that start beyond the
    force's reach, which `start` leaves out. The four transforms take rows of weights to series at
    the wavenumbers `k`, and back.
    """

    def __init__(self, nbar: float, uncertainty: float, imperfections: Imperfections) -> None:
        self.imperfections = imperfections
        # The spin's dephasing rate in each of the first rounds. The last holds for any that follow.
        self.dephasing_rates = np.array([imperfections.dephasing_rate])
        nbars, shares = sample_nbars(nbar, uncertainty)
        variances = np.array([thermal_variance(sample) for sample in nbars])
        # This is ⟨s⁸⟩^(1/8) over the standard deviations s of the sampled n̄. It leans to the
        # hottest sample, but stays below it, since that sample is rare.
        width = math.sqrt(shares @ variances**4) ** 0.25
        extent = _EXTENT_IN_WIDTHS * width + _MARGIN
        reach = _REACH / (2 * imperfections.eta) if imperfections.eta else math.inf
        self._lay_out(min(extent, reach))

        weights, variance = self._thermal_weights(variances, shares, reach)
        self._share_within_reach = 1.0
        self.lost_quanta = 0.0
        if reach <= extent:
            q = self.position
            weights *= (
                scipy.special.erfc((q - _FADING_MIDDLE * reach) / (_FADING_WIDTH * reach)) / 2
            )
            # An ion is within reach if both its q and its p are.
            self._share_within_reach = float(weights.sum()) ** 2
            self.lost_quanta = 2 * max(variance - weights.sum() * weights @ q**2, 0.0)
        self.start: Floats = np.array([weights / weights.sum()] * 2)

    def _lay_out(self, extent: float) -> None:
        """Choose the points, from q = 0 to `extent`, and work out what depends on them alone."""
        fine_q = np.linspace(0, extent, _FINE_POINTS)
        slowness = 1 / self._force(fine_q)
        # This is x = ∫dq/f, by the trapezoidal rule.
        fine_x = np.concatenate([[0], np.cumsum(slowness[1:] + slowness[:-1]) * fine_q[1] / 2])
        length = fine_x[-1]
        points = scipy.fft.next_fast_len(math.ceil(length / _SPACING), real=True)
        self._spacing = length / points
        self.x = (np.arange(points) + 0.5) * self._spacing
        self.k = np.pi / length * np.arange(points)
        self.cosines = _quickest(scipy.fft.dct, points)
        self.from_cosines = _quickest(scipy.fft.idct, points)
        self.sines = _quickest(_sines, points)
        self.from_sines = _quickest(_from_sines, points)

        self.position = q = np.interp(self.x, fine_x, fine_q)
        force = self._force(q)
        self.sensed = q * force
        # This is how fast a correction moves the other quadrature, for an ion at q.
        self._speed = force * (2 * scipy.special.j0(2 * self.imperfections.eta * q) - force)
        # The mean of this over q, times its mean over p, is the overlap 2⟨exp(−2q² − 2p²)⟩ with the
        # ground state.
        self._vacuum = math.sqrt(2) * np.exp(-2 * q**2)

    def _thermal_weights(
        self, variances: Floats, shares: Floats, reach: float
    ) -> tuple[Floats, float]:
        """Return the weights of a mixture of thermal states, and the mixture's variance.

        `variances` and `shares` have one entry for each state of the mixture. The weights are
        Gaussians in q, times dq = f dx.
        """
        # Its motion in the other quadrature makes an ion seem nearer to the centre.
        typical_q = np.minimum(np.sqrt(variances - _GROUND_VARIANCE), reach / 2)
        apparent = variances * self._force(typical_q) ** 2
        q = self.position
        gaussians = np.exp(-(q**2) / (2 * apparent[:, None])) / np.sqrt(apparent[:, None])
        weights = shares @ gaussians * self._force(q) * math.sqrt(2 / math.pi) * self._spacing
        return weights, float(shares @ apparent)

    def _force(self, q: Floats) -> Floats:
        """Return f, the force at `q` over that at the centre, by 2J₁(z)/z = J₀(z) + J₂(z)."""
        argument = 2 * self.imperfections.eta * q
        return scipy.special.j0(argument) + scipy.special.jv(2, argument)

    def correction(self, alpha: Floats, pulse_counts: Floats, other: Floats) -> CorrectionFactors:
        """Return what the corrections of some rounds do to a spectrum.

        Each round has its `alpha`, its count of measurement pulses, and a row of `other`, which is
        the distribution of the quadrature that is not being corrected.

        A spin that flips during a correction by d moves the ion by anything between ±d. One that
        has dephased during the measurement moves it by d with either sign.
        """
        imperfections = self.imperfections
        alpha = alpha[:, None]
        k = self.k * np.maximum(other @ self._speed, _SLOWEST_SPEED)[:, None]
        cos, sin = np.cos(alpha * k), np.sin(alpha * k)
        # The mean of cos kx over all x between ±d is sin(kd)/kd.
        cos_if_flipped = np.sinc(alpha * k / np.pi)

        rates = self.dephasing_rates.take(np.arange(len(alpha)), mode="clip")[:, None]
        flips_per_alpha = rates * imperfections.unit_time / 2
        unflipped = np.exp(-flips_per_alpha * alpha)
        pulse_time = imperfections.min_pulse_time + imperfections.gap_time
        contrast = unflipped * np.exp(-rates * (pulse_time * pulse_counts[:, None]))
        # `exprel(z)` is (exp(z) − 1)/z, which stays finite at α = 0.
        flipping_by_alpha = (
            flips_per_alpha
            * (scipy.special.exprel(-flips_per_alpha * alpha) - unflipped)
            * (cos - cos_if_flipped)
        )
        return CorrectionFactors(
            cos=unflipped * cos + (1 - unflipped) * cos_if_flipped,
            sin=contrast * sin,
            cos_by_alpha=flipping_by_alpha - unflipped * k * sin,
            sin_by_alpha=contrast * (k * cos - flips_per_alpha * sin),
        )

    def heating_factor(self, sizes: Floats, dark_chance: Floats) -> Floats:
        """Return what one contraction's heating and recoil multiply both spectra by.

        Each round has the size of its displacements, and the chance that it leaves the ion in D5/2.
        The result has the shape (rounds, k).

        Adding Δn quanta blurs each quadrature by a Gaussian of variance Δn/2, so the factor is
        exp(−Δn k²/4).
        """
        imperfections = self.imperfections
        time = imperfections.repump_time + imperfections.unit_time * sizes
        quanta = imperfections.heating_rate * time + imperfections.recoil * dark_chance
        return np.exp(-quanta[:, None] * self.k**2 / 4)

    def cost(self, state: Floats, objective: Objective) -> tuple[float, Floats]:
        """Return n̄ or 1 − P(0) of the ions within reach, and its derivative by the `state`.

        P(0) takes q and p as independent. That reads low, but has nearly the same best schedule.
        """
        if objective == Objective.MEAN:
            by_state = np.array([self.position**2] * 2)
            return float(np.sum(state * by_state)) - 0.5, by_state
        overlaps = state @ self._vacuum
        return 1 - float(np.prod(overlaps)), -overlaps[::-1, None] * self._vacuum

    def outcome(self, state: Floats) -> Outcome:
        """Return n̄ and P(0) of all ions, those beyond reach included.

        What makes the P(0) of `cost` read low is the coherence of levels 0 and 4. In place of the
        ground state's Gaussian, this P(0) uses a narrower kernel. It is blind to that coherence,
        and right for a hot ion.
        """
        nbar_within_reach, _ = self.cost(state, Objective.MEAN)
        energy = self._share_within_reach * (nbar_within_reach + 0.5) + self.lost_quanta
        t = _KERNEL_NARROWING
        exponent = 2 * t / (1 - t) * self.position**2
        kernel = np.exp(-exponent) / math.sqrt(1 - t) * (1 + (exponent - t / 2) / (2 - 2 * t))
        ground = self._share_within_reach * min(float(np.prod(state @ kernel)), 1.0)
        return Outcome(max(energy - 0.5, 0.0), ground)

    def wigner(self, state: Floats, values: Floats) -> Floats:
        """Return the Wigner function at each (q, p) out of `values`, taking q, p as independent."""
        x = np.interp(values, [0, *self.position], [0, *self.x])
        waves = np.cos(np.outer(self.k, x)) * np.where(self.k > 0, 2, 1)[:, None]
        densities = self.cosines(state) @ waves / (4 * len(self.x) * self._spacing)
        # A density in x becomes one in q by the factor 1/f. Beyond the grid there is nothing.
        on_grid = values <= self.position[-1]
        densities[:, on_grid] *= 1 / self._force(values[on_grid])
        densities[:, ~on_grid] = 0
        return self._share_within_reach * np.outer(*densities)
