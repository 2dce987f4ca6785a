"""Exact unitaries on arrays of states, which have the shape (spin, Fock level, trajectory).

Spin index 0 is |+Z⟩ (S1/2). Index 1 is |−Z⟩ (D5/2), which is left out while it is empty. Every
drive here has the form σ+B + σ−Bᵀ with a real B, so B's singular vectors split it into independent
2 × 2 rotations.

The emulator spends most of its time here. So states are in single precision, and all functions but
`force` change them in place. Angles are in radians, in arrays with one entry for each trajectory.

A *trajectory* is the wavefunction of one shot. The code calls |+Z⟩ `bright` and |−Z⟩ `dark`. A
*force* is a drive of the first red and blue sidebands together.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.coupling import sideband_elements

States = NDArray[np.complex64]
Floats = NDArray[np.floating]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

# Smaller amplitudes are set to zero, since their products are denormal numbers and very slow.
NEGLIGIBLE_AMPLITUDE = 1e-12
# From this many amplitudes on, products of a few phase factors are quicker than a sine for each.
_FEW_AMPLITUDES = 4000
_POWERS_OF_TWO = 2.0 ** np.arange(16, dtype=np.float32)[:, None]
# This is added to a squared angle, so that sin(x)/x is defined at x = 0.
_TINY_SQUARED_ANGLE = np.float32(1e-20)
# Up to this many levels, a product with a triangle of ones is quicker than a running sum.
_MOST_LEVELS_FOR_TRIANGLE = 128
# A uniform draw is raised to this, because a draw of 0 would pick level 0 even if it is empty.
_SMALLEST_DRAW = np.float32(1e-9)
# A Gaussian is held at e to minus this power, far from its centre, to avoid denormal numbers.
_LARGEST_EXPONENT = np.float32(16)


@functools.lru_cache(maxsize=512)
def elements(eta: float, nonlinear: bool, levels: int, order: int) -> NDArray[np.float32]:
    """Return the coupling of each level n to n + order, relative to the ground state's carrier.

    `order` is not negative. Unless `nonlinear`, only the first order in η is kept.

    The shape is (levels,). At first order in η, the carrier has 1 and the first sideband η√(n + 1).
    """
    if nonlinear:
        return sideband_elements(eta, levels, order).astype(np.float32)
    if order == 0:
        return np.ones(levels, np.float32)
    if order == 1:
        return (eta * np.sqrt(np.arange(1, levels + 1))).astype(np.float32)
    return np.zeros(levels, np.float32)


@functools.lru_cache(maxsize=96)
def _force_basis(
    eta: float, nonlinear: bool, levels: int, imbalance: float
) -> tuple[Floats, Floats, Floats]:
    """Return the singular vectors for |+Z⟩ and for |−Z⟩, and the singular values, of a force.

    A force joins even levels only to odd ones, so there are two independent halves. The first
    index of the vectors is the parity of the level in |+Z⟩. Without imbalance, both halves have
    the same values.

    Each array of vectors has the shape (parity, level // 2, vector). The values have the shape
    (vector, 1), or (parity, vector, 1) with an imbalance. `ForceCoupling` explains the arguments.
    """
    sideband = elements(eta, nonlinear, levels, 1)[:-1].astype(float)
    # This is B. Its row is the n of |+Z⟩, and its column the n of |−Z⟩.
    coupling = (1 + imbalance) * np.diag(sideband, 1) + (1 - imbalance) * np.diag(sideband, -1)
    left, values, right = np.linalg.svd(coupling[0::2, 1::2])
    if imbalance:
        odd_left, odd_values, odd_right = np.linalg.svd(coupling[1::2, 0::2])
        values = np.stack([values, odd_values])
    else:
        odd_left, odd_right = right.T, left.T
    vectors = np.array([[left, odd_left], [right.T, odd_right.T]], dtype=np.float32)
    vectors[np.abs(vectors) < NEGLIGIBLE_AMPLITUDE] = 0
    return vectors[0], vectors[1], values.astype(np.float32)[..., None]


def _complex(real: Floats, imag: Floats) -> States:
    """Return real + i·imag in single precision."""
    result = np.empty(imag.shape, np.complex64)
    result.real = real
    result.imag = imag
    return result


def phasor(angle: Floats) -> States:
    """Return exp(i·angle)."""
    return _complex(np.cos(angle), np.sin(angle))


def _single(values: Floats) -> NDArray[np.float32]:
    """Return the values in single precision."""
    return values.astype(np.float32, copy=False)


def wrapped(angle: Floats) -> NDArray[np.float32]:
    """Return the same angles between −π and π, where single precision is enough."""
    return _single(angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi)))


def _level_phasors(angle: Floats, levels: int) -> States:
    """Return exp(i·n·angle), of shape (level n, trajectory)."""
    if levels * len(angle) < _FEW_AMPLITUDES:
        return phasor(np.arange(levels, dtype=np.float32)[:, None] * angle)
    # The rows from 2ᵏ to 2ᵏ⁺¹ are the first 2ᵏ rows times exp(i·2ᵏ·angle).
    factors = phasor(_POWERS_OF_TWO[: (levels - 1).bit_length()] * angle)
    table = np.empty((levels, len(angle)), np.complex64)
    table[0] = 1
    filled = 1
    for factor in factors:
        new_rows = table[filled : 2 * filled]
        np.multiply(table[: len(new_rows)], factor, out=new_rows)
        filled *= 2
    return table


def rotate(psi: States, angle: Floats) -> None:
    """Turn the motion in phase space: multiply by exp(i·n·angle)."""
    psi *= _level_phasors(wrapped(angle), psi.shape[1])


def _rotation(x: Floats, z: Floats) -> tuple[States, States]:
    """Return the first column of exp(−i(x·σx − z·σz)): the amplitudes to stay and to swap.

    With r = √(x² + z²), they are cos r + i·z·sin(r)/r and −i·x·sin(r)/r.
    """
    angle = x * x
    angle += z * z + _TINY_SQUARED_ANGLE
    np.sqrt(angle, out=angle)
    sinc = np.sin(angle)
    sinc /= angle
    stay = _complex(np.cos(angle, out=angle), sinc * z)
    sinc *= x
    return stay, sinc * np.complex64(-1j)


def _rotate_pairs(bright: States, dark: States, x: Floats, z: Floats) -> None:
    """Apply exp(−i(x·σx − z·σz)) to pairs of amplitudes, of |+Z⟩ and of |−Z⟩."""
    stay, swap = _rotation(x, z)
    from_bright = swap * bright
    from_dark = swap * dark
    bright *= stay
    bright += from_dark
    dark *= np.conjugate(stay, out=stay)
    dark += from_bright


def _by_parity(psi: States) -> Floats:
    """View states as real numbers, of shape (spin, parity, level // 2, 2 × trajectory).

    A real matrix then acts on the real and the imaginary parts in one product.
    """
    spins, levels, count = psi.shape
    return psi.view(np.float32).reshape(spins, levels // 2, 2, 2 * count).transpose(0, 2, 1, 3)


class ForceCoupling(NamedTuple):
    """How two tones couple the levels of a mode.

    The blue sideband is driven 1 + `imbalance` times as strongly as the mean, and the red one
    1 − `imbalance` times. Unless `nonlinear`, only the first order in η is kept.
    """

    eta: float
    nonlinear: bool
    imbalance: float


def force(psi: States, levels: int, coupling: ForceCoupling, angles: Floats) -> States:
    """Return the states, in `levels` levels, after a turn and then a drive of both sidebands.

    `angles` is in single precision, and has these rows:

    0. The turn of the motion, which multiplies level n by exp(i·n·angle).
    1. The turn of the spin, which multiplies |−Z⟩ by exp(i·angle).
    2. Half the carrier's angular Rabi frequency times the duration.
    3. Half the phase by which |−Z⟩ would fall behind |+Z⟩ in that time, through detuning.
    """
    eta, nonlinear, imbalance = coupling
    bright_basis, dark_basis, values = _force_basis(eta, nonlinear, levels, imbalance)
    spins, given_levels, count = psi.shape
    motion_turn, spin_turn, half_area, half_detuning_phase = angles
    turned = psi * _level_phasors(motion_turn, given_levels)
    source = _by_parity(turned)
    rows = given_levels // 2

    # Go over to the singular vectors, and rotate each pair of them. A pair has opposite parities.
    # `bright` and `dark` have the shape (parity of |+Z⟩, vector, trajectory), so `::-1` swaps the
    # parities of |−Z⟩. Levels beyond those given are empty, and `:rows` skips them.
    bright = (bright_basis[:, :rows].transpose(0, 2, 1) @ source[0]).view(np.complex64)
    if spins == 1:
        stay, swap = _rotation(values * half_area, half_detuning_phase)
        dark = bright * swap
        bright *= stay
    else:
        turned[1] *= phasor(spin_turn)
        dark = (dark_basis[:, :rows].transpose(0, 2, 1) @ source[1, ::-1]).view(np.complex64)
        _rotate_pairs(bright, dark, values * half_area, half_detuning_phase)

    # Go back to the Fock levels.
    result = np.empty((2, levels, count), np.complex64)
    target = _by_parity(result)
    np.matmul(bright_basis, bright.view(np.float32), out=target[0])
    np.matmul(dark_basis, dark.view(np.float32), out=target[1, ::-1])
    return result


def single_tone(
    psi: States, coupling: Floats, order: int, area: Floats, detuning_phase: Floats
) -> None:
    """Couple each |+Z, n⟩ to |−Z, n + order⟩. `coupling` is listed by the lower n of the two.

    `area` is the carrier's angular Rabi frequency times the duration, and `detuning_phase` is the
    angular detuning times the duration. That may have a row for each lower n.
    """
    pairs = psi.shape[1] - abs(order)
    z = np.broadcast_to(_single(detuning_phase / 2), psi.shape[1:])
    bright, dark = psi[0], psi[1]
    # The levels at either end have no partner, and only gain a phase.
    if order > 0:
        dark[:order] *= phasor(-z[0])
        bright[pairs:] *= phasor(z[-1])
        bright, dark = bright[:pairs], dark[order:]
    elif order < 0:
        bright[:-order] *= phasor(z[0])
        dark[pairs:] *= phasor(-z[-1])
        bright, dark = bright[-order:], dark[:pairs]
    _rotate_pairs(bright, dark, coupling[:pairs, None] * _single(area / 2), z[:pairs])


def displace(psi: States, size: Floats) -> None:
    """Apply exp(−i·size·(a + a†)) to both spin states alike.

    The displacement has |α| = `size`. It is only a phase in the eigenbasis of the position a + a†,
    whose eigenvalues come in pairs ±x, with the eigenvectors (even ± odd)/√2.
    """
    # The coupling of a balanced, linear force with η = 1 is a + a†.
    left, right, positions = _force_basis(1.0, False, psi.shape[1], 0.0)
    even_basis, odd_basis = left[0], right[0]
    view = _by_parity(psi)
    even = (even_basis.T @ view[:, 0]).view(np.complex64)
    odd = (odd_basis.T @ view[:, 1]).view(np.complex64)

    # Their sum is the amplitude at each positive position, and their difference at its opposite.
    turn = phasor(positions * _single(size))
    negative = (even - odd) * turn
    positive = np.add(even, odd, out=even)
    positive *= np.conjugate(turn, out=turn)

    odd = np.subtract(positive, negative, out=odd)
    even = np.add(positive, negative, out=positive)
    np.matmul(even_basis / 2, even.view(np.float32), out=view[:, 0])
    np.matmul(odd_basis / 2, odd.view(np.float32), out=view[:, 1])


@functools.cache
def _triangle_of_ones(size: int) -> NDArray[np.float32]:
    """Return the lower triangular matrix whose product with a column is its cumulative sum."""
    return np.tri(size, dtype=np.float32)


def draw_levels(populations: Floats, draws: Floats) -> Indices:
    """Return a level for each trajectory, picked from its populations by a uniform draw.

    `populations` has the shape (level, trajectory), and need not be normalised. The level is the
    first at which the cumulative population reaches the share `draws` of the total.
    """
    if len(populations) <= _MOST_LEVELS_FOR_TRIANGLE:
        cumulative = _triangle_of_ones(len(populations)) @ populations
    else:
        cumulative = np.cumsum(populations, axis=0)
    passed = cumulative < np.maximum(_single(draws), _SMALLEST_DRAW) * cumulative[-1]
    return passed.sum(axis=0, dtype=np.int16).astype(np.intp)


def measure_level(psi: States, resolution: Floats, draws: Floats, errors: Floats) -> None:
    """Measure n with a Gaussian error of `resolution`, by uniform `draws` and normal `errors`.

    Each amplitude is multiplied by exp(−((n − reading) / (2·resolution))²), and then normalised.
    """
    populations = level_populations(psi)
    reading = draw_levels(populations, draws) + resolution * errors
    window = np.arange(len(populations), dtype=np.float32)[:, None] - _single(reading)
    window *= _single(0.5 / resolution)
    np.minimum(np.square(window, out=window), _LARGEST_EXPONENT, out=window)
    np.exp(np.negative(window, out=window), out=window)
    # The new squared norm is the sum over n of population × window².
    populations *= window
    window /= np.sqrt(np.einsum("nm,nm->m", populations, window))
    psi *= window


def spin_populations(psi: States) -> Floats:
    """Return the squared norms by spin, of shape (spin, trajectory)."""
    parts = psi.view(np.float32)  # Real and imaginary parts alternate.
    squares = np.einsum("snm,snm->sm", parts, parts)
    return squares[:, 0::2] + squares[:, 1::2]


def level_populations(psi: States) -> Floats:
    """Return the squared norms by Fock level, of shape (level, trajectory)."""
    squares = np.abs(psi)
    squares *= squares
    return squares[0] + squares[1] if len(squares) == 2 else squares[0]
