"""Modular rounds on a density matrix, with the force's true dependence on n.

A force couples the even levels to the odd ones, and is diagonal between their singular vectors.
The ion that starts a contraction even, and the one that starts it odd, each stay a two-level system
for every singular value. So a pulse acts element by element, dephasing included, and only a change
between the two quadratures takes matrix products.

A Hermitian block S + iA is held as the real S + A, which halves the work. Real changes of basis and
symmetric factors act on both alike, and the complex conjugate becomes the transpose.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.calibration.theory.damping import damped_rotation
from modcool_artiq.coupling import Floats, sideband_elements

Blocks = NDArray[np.float32]


@functools.lru_cache(maxsize=4)
def _force(eta: float, half: int) -> tuple[Blocks, ...]:
    """Return the singular values, each parity's vectors, and a quarter turn between those."""
    count = 2 * half - 1
    elements = sideband_elements(eta, count, 1) / eta if eta else np.sqrt(np.arange(1, count + 1))
    even, values, odd = np.linalg.svd(np.diag(elements[::2]) + np.diag(elements[1::2], -1))
    bases = np.array([even, odd.T])
    turns = bases.transpose(0, 2, 1) * (-1) ** np.arange(half) @ bases
    return tuple(array.astype(np.float32) for array in (values, bases, turns))


def _flipped(blocks: Blocks) -> Blocks:
    return blocks.swapaxes(-1, -2)


def _mix(pair: Blocks, kept: Floats | float, passed: Floats | float, left: Floats | float) -> None:
    """Turn the `pair` (a, b) into (kept a + passed b, left b − passed a)."""
    first, second = pair
    lost = first * passed
    first *= kept
    first += second * passed
    second *= left
    second -= lost


class Density:
    """An ion that starts in |+Z⟩ with Fock `populations`. `eta` is 0 for a first-order force.

    The state is the motion's part with each of the spin's X, 1, Z and Y, in that order. Each has
    the shape (parity in |+Z⟩, half the levels, half the levels). X and Y are about the last pulse's
    axis. The part with 1 is held conjugated, so that pulses need no transposes.
    """

    GRAIN = 16  # The number of levels is a multiple of this.

    def __init__(self, populations: Floats, eta: float) -> None:
        half = self.GRAIN // 2 * math.ceil(len(populations) / self.GRAIN)
        values, self._bases, self._turns = _force(eta, half)
        self._sums, self._differences = np.add.outer(values, values), values[:, None] - values
        weights = np.pad(populations, (0, 2 * half - len(populations))).reshape(half, 2).T
        weighted = self._bases.transpose(0, 2, 1) * weights[:, None].astype(np.float32)
        self._spin = np.zeros((4, 2, half, half), np.float32)
        self._set_populated(weighted @ self._bases, np.zeros_like(weighted))
        self._along_q, self._phase = False, 0.0

    def _populated(self) -> tuple[Blocks, Blocks]:
        """Return the blocks of the bright and of the dark ion."""
        total, z = _flipped(self._spin[1]) / 2, self._spin[2] / 2
        return total + z, total - z

    def _set_populated(self, bright: Blocks, dark: Blocks) -> None:
        self._spin[1], self._spin[2] = _flipped(bright + dark), bright - dark

    def displace(self, gamma: complex, spin_phase: float, decay: float) -> None:
        """Apply U_CD for a real or imaginary `gamma`, while the spin's coherence loses e^−decay."""
        if not gamma:
            return
        if bool(gamma.real) != self._along_q:
            self._turn()
        if step := self._phase - spin_phase:
            _mix(self._spin[::3], math.cos(step), math.sin(step), math.cos(step))
        size, self._phase = float(gamma.real or gamma.imag), spin_phase
        kept, passed, damped = damped_rotation(size * self._differences, decay)
        _mix(self._spin[:2], damped, passed, kept)
        _mix(self._spin[2:], *damped_rotation(size * self._sums, decay))

    def _turn(self) -> None:
        """Change to the basis of the other quadrature's force."""
        self._along_q = not self._along_q
        same, other = self._turns, self._turns[::-1]
        bright, dark = self._populated()
        self._set_populated(same @ bright @ _flipped(same), other @ dark @ _flipped(other))
        if not self._spin[::3].any():  # As after a repump.
            return
        # The coherence between bright and dark has these sum and difference of its real and
        # imaginary parts. It also gains a factor ±i, which swaps them.
        x, y = self._spin[::3]
        signed = np.array([-same[0], same[1]]) * (0.5 if self._along_q else -0.5)
        plus = signed @ (_flipped(x) - y) @ _flipped(other)
        minus = -signed @ (x + _flipped(y)) @ _flipped(other)
        self._spin[0], self._spin[3] = plus + _flipped(minus), _flipped(plus) - minus

    def repump(self, missed: float = 0.0) -> float:
        """Return all but the share `missed` of D5/2 to |+Z⟩; return the population so moved."""
        bright, dark = self._populated()
        moved = np.float32(1 - missed) * dark
        self._set_populated(bright + moved[::-1], np.float32(missed) * dark)
        self._spin[::3] = 0
        return float(np.einsum("pii->", moved))

    def blur(self, quanta: float) -> None:
        """Add `quanta` by random kicks along the quadrature that was last pushed."""
        if quanta > 0:
            (even, odd), dark = self._populated()
            rate = np.float32(-quanta / 2)
            alike = (even + odd) * (np.exp(rate * self._differences**2) / 2)
            unlike = (even - odd) * (np.exp(rate * self._sums**2) / 2)
            self._set_populated(np.array([alike + unlike, alike - unlike]), dark)

    @property
    def populations(self) -> Floats:
        """The Fock populations."""
        bright, dark = self._populated()
        motion = bright + dark[::-1]
        return np.sum((self._bases @ motion) * self._bases, axis=2, dtype=float).T.ravel()
