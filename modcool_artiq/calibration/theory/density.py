"""Modular rounds on a density matrix, with the force's true dependence on n.

A force couples the even Fock levels only to the odd ones. Between the singular vectors of that
coupling it is diagonal, so the ion is a set of two-level systems, one for each singular value. In
that basis a pulse acts on the density matrix element by element, dephasing included. Only a change
from one quadrature's force to the other's takes matrix products.

A pulse flips the spin whenever it changes the parity of n. So the part of the ion that is even
while bright (in |+Z⟩) never mixes with the part that is odd while bright, until a repump. Each of
the two parts has a block of its own in every array.

A Hermitian block S + iA is held as the real S + A, which halves the work. Real changes of basis and
symmetric factors act on both alike, and the complex conjugate becomes the transpose.

A force is the spin-dependent push of both first sidebands, along q or along p. A modular round is a
few such pulses, with repumps that return the ion from D5/2 (dark) to |+Z⟩ (bright).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.calibration.theory.damping import damped_rotation
from modcool_artiq.coupling import Floats, sideband_elements

Blocks = NDArray[np.float32]

# The number of levels is a multiple of this, so that a basis can serve ions of similar sizes.
LEVEL_MULTIPLE = 16

# The state holds the motion's part with each of these spin operators, in this order.
_X, _IDENTITY, _Z, _Y = range(4)
# These pairs of them turn into each other. A slice gives a view, which can be changed in place.
_X_AND_IDENTITY = slice(0, 2)
_Z_AND_Y = slice(2, 4)
_X_AND_Y = slice(0, 4, 3)


class _ForceBasis(NamedTuple):
    """The basis in which a force is diagonal. A first index of 0 is even, and one of 1 is odd."""

    singular_values: Blocks
    # Each column is a basis vector, in terms of the Fock levels of one parity.
    vectors: Blocks
    # These matrices turn phase space by 90°, from one quadrature's basis into the other's.
    quarter_turns: Blocks


@functools.lru_cache(maxsize=4)
def _force_basis(eta: float, half_levels: int) -> _ForceBasis:
    """Return the basis of the force on a mode with `half_levels` levels of each parity."""
    # `elements[n]` couples n to n + 1, and is √(n + 1) to first order in η. The matrix has a row
    # for each even level, and a column for each odd one.
    links = 2 * half_levels - 1
    elements = sideband_elements(eta, links, 1) / eta if eta else np.sqrt(np.arange(1, links + 1))
    odd_to_even = np.diag(elements[::2]) + np.diag(elements[1::2], -1)
    even, values, odd = np.linalg.svd(odd_to_even)
    vectors = np.array([even, odd.T])
    # A quarter turn multiplies level n by iⁿ, whose sign alternates among levels of one parity.
    signs = (-1) ** np.arange(half_levels)
    turns = (vectors.transpose(0, 2, 1) * signs) @ vectors
    return _ForceBasis(*(array.astype(np.float32) for array in (values, vectors, turns)))


def _transposed(blocks: Blocks) -> Blocks:
    return blocks.swapaxes(-1, -2)


def _rotate(
    pair: Blocks, first_kept: Floats | float, passed: Floats | float, second_kept: Floats | float
) -> None:
    """Turn the `pair` (a, b) into (first_kept a + passed b, second_kept b − passed a), in place."""
    first, second = pair
    from_first = first * passed
    first *= first_kept
    first += second * passed
    second *= second_kept
    second -= from_first


class DensityMatrix:
    """An ion that starts in |+Z⟩ with Fock `populations`. `eta` is 0 for a first-order force.

    The state is the four operators Tr_spin(σρ) on the motion, for σ = X, 1, Z and Y. Each of those
    has the shape (parity while bright, half the levels, half the levels). X and Y are about the
    last pulse's axis. The part with 1 is held conjugated, so that pulses need no transposes.
    """

    def __init__(self, populations: Floats, eta: float) -> None:
        half_levels = LEVEL_MULTIPLE // 2 * math.ceil(len(populations) / LEVEL_MULTIPLE)
        self._basis = _force_basis(eta, half_levels)
        values, vectors = self._basis.singular_values, self._basis.vectors
        # A pulse turns element (i, j) by its size times sᵢ + sⱼ for the pair Z and Y, and times
        # sᵢ − sⱼ for the pair X and 1. The s are the singular values.
        self._sums = np.add.outer(values, values)
        self._differences = np.subtract.outer(values, values)

        padded = np.pad(populations, (0, 2 * half_levels - len(populations)))
        by_parity = padded.reshape(half_levels, 2).T.astype(np.float32)
        bright = (vectors.transpose(0, 2, 1) * by_parity[:, None]) @ vectors
        self._state = np.zeros((4, 2, half_levels, half_levels), np.float32)
        self._set_bright_and_dark(bright, np.zeros_like(bright))
        # The direction of the force whose basis is in use, and the spin axis of the last pulse.
        self._along_q = False
        self._spin_phase = 0.0

    @property
    def populations(self) -> Floats:
        """The Fock populations, whatever the spin."""
        bright, dark = self._bright_and_dark()
        # The part that is even while bright is odd while dark.
        motion = bright + dark[::-1]
        vectors = self._basis.vectors
        # This is the diagonal of V ρ Vᵀ for each parity. The two are then interleaved into n.
        by_parity = np.sum((vectors @ motion) * vectors, axis=2, dtype=float)
        return by_parity.T.ravel()

    def displace(self, gamma: complex, spin_phase: float, decay: float) -> None:
        """Play a spin-dependent displacement by `gamma`, which must be real or imaginary.

        `spin_phase` is the angle of the pulse's spin axis from X, in radians. During the pulse,
        dephasing alone would shrink the spin's coherence by the factor exp(−decay).
        """
        if not gamma:
            return
        along_q = gamma.real != 0
        if along_q != self._along_q:
            self._change_quadrature()
        angle = self._spin_phase - spin_phase
        if angle:
            _rotate(self._state[_X_AND_Y], math.cos(angle), math.sin(angle), math.cos(angle))
        self._spin_phase = spin_phase

        size = float(gamma.real if along_q else gamma.imag)
        # Dephasing damps X and Y, and leaves 1 and Z alone.
        identity_kept, passed, x_kept = damped_rotation(size * self._differences, decay)
        _rotate(self._state[_X_AND_IDENTITY], x_kept, passed, identity_kept)
        z_kept, passed, y_kept = damped_rotation(size * self._sums, decay)
        _rotate(self._state[_Z_AND_Y], z_kept, passed, y_kept)

    def repump(self, missed: float = 0.0) -> float:
        """Return the ion from D5/2 to |+Z⟩, all but the share `missed` of it.

        The result is the population that was moved.
        """
        bright, dark = self._bright_and_dark()
        moved = np.float32(1 - missed) * dark
        # A repump flips the spin and keeps n, so what it moves joins the other parity's block.
        self._set_bright_and_dark(bright + moved[::-1], np.float32(missed) * dark)
        self._state[_X_AND_Y] = 0
        return float(np.einsum("pii->", moved))

    def heat(self, quanta: float) -> None:
        """Add `quanta` to the bright ion, by random kicks along the last pulse's direction."""
        if quanta <= 0:
            return
        (even, odd), dark = self._bright_and_dark()
        # Averaging over Gaussian kicks damps each element by exp(−quanta (sᵢ ∓ sⱼ)²/2). The
        # difference applies to the sum of the two parities' blocks, and the sum to their
        # difference.
        exponent = np.float32(-quanta / 2)
        symmetric = (even + odd) * (np.exp(exponent * self._differences**2) / 2)
        antisymmetric = (even - odd) * (np.exp(exponent * self._sums**2) / 2)
        bright = np.array([symmetric + antisymmetric, symmetric - antisymmetric])
        self._set_bright_and_dark(bright, dark)

    def _bright_and_dark(self) -> tuple[Blocks, Blocks]:
        """Return the motion's blocks with the spin in |+Z⟩, and with it in D5/2."""
        half_total = _transposed(self._state[_IDENTITY]) / 2
        half_z = self._state[_Z] / 2
        return half_total + half_z, half_total - half_z

    def _set_bright_and_dark(self, bright: Blocks, dark: Blocks) -> None:
        self._state[_IDENTITY] = _transposed(bright + dark)
        self._state[_Z] = bright - dark

    def _change_quadrature(self) -> None:
        """Change to the basis of the force along the other quadrature."""
        self._along_q = not self._along_q
        bright_turn = self._basis.quarter_turns
        dark_turn = bright_turn[::-1]
        bright, dark = self._bright_and_dark()
        self._set_bright_and_dark(
            bright_turn @ bright @ _transposed(bright_turn),
            dark_turn @ dark @ _transposed(dark_turn),
        )
        x, y = self._state[_X_AND_Y]
        if not (x.any() or y.any()):  # There is no coherence to turn, as after a repump.
            return
        # `plus` and `minus` are the sum and the difference of the real and the imaginary part of
        # the coherence between bright and dark. The turn also gives it a factor ±i, which swaps
        # them. The sign depends on the parity, and on the way that phase space turns.
        factor = 0.5 if self._along_q else -0.5
        signed_turn = np.array([-bright_turn[0], bright_turn[1]]) * factor
        plus = signed_turn @ (_transposed(x) - y) @ _transposed(dark_turn)
        minus = -signed_turn @ (x + _transposed(y)) @ _transposed(dark_turn)
        self._state[_X] = plus + _transposed(minus)
        self._state[_Y] = _transposed(plus) - minus
