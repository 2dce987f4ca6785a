"""An ideal ion under composite rounds, exactly: its Wigner function on a grid.

A composite measurement kicks p by an amount that depends on q, so the two no longer evolve alone.
Let ψ±(q) be the amplitudes of the measurement's two outcomes for an ion at q. For each outcome, a
contraction multiplies ρ(q + y, q − y) by ψ±(q + y) ψ±*(q − y) and shifts q by ∓α. It then adds the
two. They are mirror images, so only one has to be worked out.

A round contracts q = (a + a†)/2 and then p. A contraction measures its quadrature with the spin,
and then corrects it by ±α. The measurement is one pulse of size ε in a plain round, and may be
several in a composite one. An ideal ion has no noise, and couples to first order in η.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from numpy.typing import NDArray

from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import ModularRound

Complexes = NDArray[np.complex128]

# The distance between grid points, which is about a third of the ground state's width of ½.
_SPACING = 0.16
# The grid reaches this many thermal standard deviations from the centre, and a margin further for
# displacements.
_EXTENT_IN_WIDTHS = 6.0
_MARGIN = 6.0
# This many points on each side of the grid's edge are watched for population that reaches it.
_EDGE_POINTS = 3


def grid_size(nbar: float) -> int:
    """Return the points along each side of the grid for an ion that starts at `nbar`."""
    extent = _EXTENT_IN_WIDTHS * math.sqrt(thermal_variance(nbar)) + _MARGIN
    return 2 * scipy.fft.next_fast_len(math.ceil(extent / _SPACING), real=True)


class _OutcomeAmplitudes(NamedTuple):
    """ψ±(q + y) as `ahead`, and ψ±*(q − y) as `behind`, each of the shape (outcome, q, y)."""

    ahead: Complexes
    behind: Complexes


class PhaseSpace:
    """An ideal ion that starts in a thermal state of mean `nbar`.

    It is held as the Wigner function's Fourier transform χ(k_q, k_p), which is real and even.
    `leak` is the most that has reached the grid's edges, in position or in wavenumber. The results
    are exact as long as that is small.
    """

    def __init__(self, nbar: float) -> None:
        size = grid_size(nbar)
        self._x = size * _SPACING * scipy.fft.fftfreq(size)
        self._k = math.tau * scipy.fft.fftfreq(size, _SPACING)
        # χ is even, so the first `_half` columns, which have k_p ≥ 0, hold all of it.
        self._half = size // 2 + 1
        gaussian = np.exp(-thermal_variance(nbar) * self._k**2 / 2)
        self._chi = np.outer(gaussian, gaussian)
        self.leak = 0.0

    @property
    def mean(self) -> float:
        """The mean occupation, which is ⟨q²⟩ + ⟨p²⟩ − ½."""
        both_marginals = scipy.fft.ifft(self._chi[:, 0] + self._chi[0]).real
        return max(float(both_marginals @ self._x**2) - 0.5, 0.0)

    @property
    def ground(self) -> float:
        """The ground state's population, which is the overlap of χ with that of the vacuum."""
        k_step = self._k[1]
        vacuum = np.exp(-(self._k**2) / 8) * k_step
        return float(vacuum @ self._chi @ vacuum) / (4 * math.pi)

    def wigner(self, x: Floats) -> Floats:
        """Return the Wigner function at each (q, p) out of `x`, averaged over their signs.

        `x` holds positive values, and the result has the shape (len(x), len(x)).
        """
        period = len(self._k) * _SPACING
        waves = np.cos(np.outer(x, self._k)) / period
        waves[x > period / 2] = 0
        return waves @ self._chi @ waves.T

    def play(self, item: ModularRound) -> None:
        """Play a plain or a composite round."""
        amplitudes = self._outcome_amplitudes(item)
        # Indexing by `mirror` takes k to −k. The missing half of χ follows from χ(k) = χ(−k).
        mirror = -np.arange(len(self._k))
        for _quadrature in ("q", "p"):
            half_chi = self._contracted(item, amplitudes)
            chi = np.concatenate([half_chi, half_chi[mirror, -2:0:-1]], axis=1)
            # Turn phase space by a quarter, so that the same steps contract the other quadrature.
            self._chi = chi.T[mirror]

    def _outcome_amplitudes(self, item: ModularRound) -> _OutcomeAmplitudes:
        """Return the amplitudes of the round's measurement on the grid, where y is k_p/4."""
        kicks, coefficients = _fourier_series(item)
        waves_in_q = np.exp(2j * np.outer(kicks, self._x))
        waves_in_y = np.exp(2j * np.outer(kicks, self._k[: self._half] / 4))
        terms = waves_in_q.T * coefficients[:, None]
        return _OutcomeAmplitudes(terms @ waves_in_y, (terms @ waves_in_y.conj()).conj())

    def _contracted(self, item: ModularRound, amplitudes: _OutcomeAmplitudes) -> Floats:
        """Return the half of χ that has k_p ≥ 0, after a contraction of q."""
        ahead, behind = amplitudes
        rho = scipy.fft.ifft(self._chi[:, : self._half], axis=0)  # This is ρ(q + y, q − y).
        # Twice the real part of one outcome is the sum of both.
        shift = 2 * np.exp(1j * item.alpha * self._k)[:, None]
        chi = (shift * scipy.fft.fft(rho * ahead[0] * behind[0], axis=0)).real
        if item.epsilon_after:
            # That pulse kicks p by the spin's Y, which is the coherence between the two outcomes.
            # The correction does not shift this coherence, but turns it by 4αp.
            coherence = rho * ahead[0] * behind[1]
            opposite = rho * ahead[1] * behind[0]
            turn = 4 * item.alpha * self._x
            spin_y = scipy.fft.irfft(1j * (coherence - opposite)) * np.cos(turn)
            spin_y += scipy.fft.irfft(coherence + opposite) * np.sin(turn)
            kick = item.epsilon_after * self._k[: self._half]
            chi = chi * np.cos(kick) - scipy.fft.rfft2(spin_y).imag * np.sin(kick)
        # In the order of a Fourier transform, the grid's edge is in the middle of each array.
        middle = len(self._k) // 2
        edge = slice(middle - _EDGE_POINTS, middle + _EDGE_POINTS + 1)
        self.leak = float(max(self.leak, abs(rho[edge, 0]).max(), abs(chi[edge]).max()))
        return chi


def _fourier_series(item: ModularRound) -> tuple[Floats, Complexes]:
    """Return the m and the c± of ψ±(q) = Σ c± exp(2imq), with the shapes (terms,) and (2, terms).

    Each measurement pulse splits every term in two. They are the parts of the spin along and
    against the pulse's axis, which it kicks by +ε and by −ε.
    """
    kicks = np.zeros(1)
    spinors = np.array([[1, 0]], complex)
    for epsilon, phase in item.measurements:
        axis = 1j * np.exp(1j * phase)
        flipped = spinors[:, ::-1] * [1 / axis, axis]
        kicks = np.concatenate([kicks + epsilon, kicks - epsilon])
        spinors = np.concatenate([spinors + flipped, spinors - flipped]) / 2
    # The outcomes are the eigenstates of the spin's X.
    return kicks, np.array([[1, -1], [1, 1]]) @ spinors.T / math.sqrt(2)
