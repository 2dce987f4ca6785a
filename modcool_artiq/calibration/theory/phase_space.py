"""An ideal ion under composite rounds, exactly: its Wigner function on a grid.

A composite measurement kicks p by an amount that depends on q, so the two no longer evolve alone.
With the spin state ψ±(q) after the measurement, a contraction multiplies ρ(q + y, q − y) by
ψ±(q + y) ψ±*(q − y), shifts q by ∓α, and adds the two. Parity maps one onto the other.
"""

import math

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import Round

_SPACING = 0.16
_WIDTHS, _MARGIN = 6.0, 6.0


def grid_size(nbar: float) -> int:
    """Return the points along each side of the grid for an ion that starts at `nbar`."""
    extent = _WIDTHS * math.sqrt(thermal_variance(nbar)) + _MARGIN
    return 2 * scipy.fft.next_fast_len(math.ceil(extent / _SPACING), real=True)


class PhaseSpace:
    """The characteristic function χ(k_q, k_p), which is real and even, from a thermal state.

    `leak` is the most that has been seen at the grid's edges, in position or in wavenumber.
    """

    def __init__(self, nbar: float) -> None:
        size = grid_size(nbar)
        self._x = size * _SPACING * scipy.fft.fftfreq(size)
        self._k = math.tau * scipy.fft.fftfreq(size, _SPACING)
        line = np.exp(-thermal_variance(nbar) * self._k**2 / 2)
        self._chi = np.outer(line, line)
        self.leak = 0.0

    @property
    def mean(self) -> float:
        """The mean occupation."""
        marginals = scipy.fft.ifft(self._chi[:, 0] + self._chi[0]).real
        return max(float(marginals @ self._x**2) - 0.5, 0.0)

    @property
    def ground(self) -> float:
        """The ground state's population."""
        vacuum = np.exp(-(self._k**2) / 8) * self._k[1]
        return float(vacuum @ self._chi @ vacuum) / (4 * math.pi)

    def play(self, item: Round) -> None:
        """Play a plain or a composite round."""
        x, k = self._x, self._k
        half, mirror = len(k) // 2 + 1, -np.arange(len(k))
        edge = slice(half - 4, half + 3)
        sizes, amplitudes = _outcomes(item)
        along, across = (np.exp(2j * np.outer(sizes, at)) for at in (x, k[:half] / 4))
        ahead = along.T * amplitudes[:, None] @ across
        behind = (along.T * amplitudes[:, None] @ across.conj()).conj()
        shift = 2 * np.exp(1j * item.alpha * k)[:, None]
        turn, kick = 4 * item.alpha * x, item.epsilon_after * k[:half]
        for _ in range(2):
            mixed = scipy.fft.ifft(self._chi[:, :half], axis=0)
            chi = (shift * scipy.fft.fft(mixed * ahead[0] * behind[0], axis=0)).real
            if item.epsilon_after:
                # That pulse kicks p on Y, the coherence between the two outcomes, which the
                # correction does not shift but turns by 4αp.
                up, down = mixed * ahead[0] * behind[1], mixed * ahead[1] * behind[0]
                spin = scipy.fft.irfft(1j * (up - down)) * np.cos(turn)
                spin += scipy.fft.irfft(up + down) * np.sin(turn)
                chi = chi * np.cos(kick) - scipy.fft.rfft2(spin).imag * np.sin(kick)
            self.leak = float(max(self.leak, abs(mixed[edge, 0]).max(), abs(chi[edge]).max()))
            whole = np.concatenate([chi, chi[mirror, -2:0:-1]], axis=1)
            # A quarter turn of phase space, so that the same steps then contract the momentum.
            self._chi = whole.T[mirror]

    def wigner(self, x: Floats) -> Floats:
        """Return the Wigner function at (±x, ±x), averaged over the signs."""
        waves = np.cos(np.outer(x, self._k)) / (len(self._k) * _SPACING)
        waves[x > len(self._k) * _SPACING / 2] = 0
        return waves @ self._chi @ waves.T


def _outcomes(item: Round) -> tuple[Floats, np.ndarray]:
    """Return m and c± in ψ±(q) = Σ c± exp(2imq), the amplitudes for a correction by ∓α."""
    sizes, spins = np.zeros(1), np.array([[1, 0]], complex)
    for epsilon, phase in item.measurements:
        axis = 1j * np.exp(1j * phase)
        flipped = spins[:, ::-1] * [1 / axis, axis]
        sizes = np.concatenate([sizes + epsilon, sizes - epsilon])
        spins = np.concatenate([spins + flipped, spins - flipped]) / 2
    return sizes, np.array([[1, -1], [1, 1]]) @ spins.T / math.sqrt(2)
