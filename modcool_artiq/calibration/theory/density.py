"""Modular rounds on a density matrix, with the force's true dependence on n.

A force couples the even levels to the odd ones, and is diagonal between their singular vectors.
The ion that starts a contraction even, and the one that starts it odd, each stay a two-level system
for every singular value. So a pulse acts element by element, dephasing included, and only a change
between the two quadratures takes matrix products.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.calibration.theory.damping import damped_rotation
from modcool_artiq.coupling import Floats, sideband_elements

Blocks = NDArray[np.complex64]


@functools.lru_cache(maxsize=4)
def _force(eta: float, half: int) -> tuple[NDArray[np.float32], ...]:
    """Return the singular values, each parity's vectors, and a quarter turn between those."""
    count = 2 * half - 1
    elements = sideband_elements(eta, count, 1) / eta if eta else np.sqrt(np.arange(1, count + 1))
    even, values, odd = np.linalg.svd(np.diag(elements[::2]) + np.diag(elements[1::2], -1))
    bases = np.array([even, odd.T])
    turns = bases.transpose(0, 2, 1) * (-1) ** np.arange(half) @ bases
    return tuple(array.astype(np.float32) for array in (values, bases, turns))


def _between(left: NDArray[np.float32], blocks: Blocks, right: NDArray[np.float32]) -> Blocks:
    """Return left @ blocks @ right.T, by real products."""
    for side in (left, right):
        product = side @ np.ascontiguousarray(blocks).view(np.float32)
        blocks = product.view(np.complex64).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks)


class Density:
    """An ion that starts in |+Z⟩ with Fock `populations`. `eta` is 0 for a first-order force.

    The blocks have the shape (parity in |+Z⟩, half the levels, half the levels).
    """

    GRAIN = 16  # The number of levels is a multiple of this.

    def __init__(self, populations: Floats, eta: float) -> None:
        half = self.GRAIN // 2 * math.ceil(len(populations) / self.GRAIN)
        values, self._bases, self._turns = _force(eta, half)
        self._sums, self._differences = np.add.outer(values, values), values[:, None] - values
        weights = np.pad(populations, (0, 2 * half - len(populations))).reshape(half, 2).T
        weighted = self._bases.transpose(0, 2, 1) * weights[:, None].astype(np.float32)
        self._bright = (weighted @ self._bases).astype(np.complex64)
        self._dark, self._coherence = np.zeros((2, *self._bright.shape), np.complex64)
        self._along_q = False

    def displace(self, gamma: complex, spin_phase: float, decay: float) -> None:
        """Apply U_CD for a real or imaginary `gamma`, while the spin's coherence loses e^−decay."""
        if not gamma:
            return
        if bool(gamma.real) != self._along_q:
            self._turn()
        size, axis = gamma.real or gamma.imag, np.complex64(np.exp(1j * spin_phase))
        # These are the spin's identity, X, i Y and Z parts, with X along the pulse's axis.
        x = self._coherence * axis
        lower = np.conj(x.transpose(0, 2, 1), order="C")
        y, total, z = lower - x, self._bright + self._dark, self._bright - self._dark
        x += lower
        for first, second, angles in ((total, x, self._differences), (z, y, self._sums)):
            kept, passed, damped = damped_rotation(size * angles, decay)
            crossed = np.complex64(1j) * passed
            np.multiply(first, crossed, out=lower)
            first *= kept / 2
            first += second * (crossed / 2)
            second *= damped
            second += lower
        self._bright, self._dark = total + z, total - z
        x -= y
        x *= axis.conjugate() * np.float32(0.5)
        self._coherence = x

    def _turn(self) -> None:
        """Change to the basis of the other quadrature's force."""
        turns, self._along_q = self._turns, not self._along_q
        phases = np.array([-1j, 1j], np.complex64)[:, None, None] * (1 if self._along_q else -1)
        self._bright = _between(turns, self._bright, turns)
        self._dark = _between(turns[::-1], self._dark, turns[::-1])
        self._coherence = _between(turns, self._coherence, turns[::-1]) * phases

    def repump(self, missed: float = 0.0) -> float:
        """Return all but the share `missed` of D5/2 to |+Z⟩; return the population so moved."""
        moved = (1 - missed) * float(np.einsum("pii->", self._dark).real)
        self._bright = self._bright + (1 - missed) * self._dark[::-1]
        self._dark = missed * self._dark
        self._coherence = np.zeros_like(self._dark)
        return moved

    def blur(self, quanta: float) -> None:
        """Add `quanta` by random kicks along the quadrature that was last pushed."""
        if quanta > 0:
            even, odd = self._bright
            alike = (even + odd) * (np.exp(-quanta / 2 * self._differences**2) / 2)
            unlike = (even - odd) * (np.exp(-quanta / 2 * self._sums**2) / 2)
            self._bright = np.array([alike + unlike, alike - unlike])

    @property
    def populations(self) -> Floats:
        """The Fock populations."""
        motion = (self._bright + self._dark[::-1]).real
        return np.sum((self._bases @ motion) * self._bases, axis=2, dtype=float).T.ravel()
