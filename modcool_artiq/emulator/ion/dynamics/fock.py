"""Exact unitaries on batches of states, each of shape (spin, Fock level, trajectory).

Spin index 0 is |+Z⟩ (S1/2) and 1 is |−Z⟩ (D5/2), which is left out while it is empty. Every drive
here has the form σ+B + σ−Bᵀ with a real B, so B's singular vectors split it into independent 2 × 2
rotations. All functions but `force` work in place; angles and areas are arrays with one entry a
trajectory.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.coupling import sideband_elements

States = NDArray[np.complex64]
Floats = NDArray[np.floating]
# From this many amplitudes on, products of a few phase factors are quicker than a sine for each.
_FEW_AMPLITUDES = 4000
_DOUBLINGS = 2.0 ** np.arange(16, dtype=np.float32)[:, None]


@functools.lru_cache(maxsize=512)
def elements(eta: float, nonlinear: bool, levels: int, order: int) -> NDArray[np.float32]:
    """Return the coupling of n to n + order ≥ n, relative to the ground state's carrier."""
    if nonlinear:
        return sideband_elements(eta, levels, order).astype(np.float32)
    first_order = eta * np.sqrt(np.arange(1, levels + 1))
    return (first_order if order == 1 else np.full(levels, order == 0)).astype(np.float32)


@functools.lru_cache(maxsize=96)
def _force_basis(
    eta: float, nonlinear: bool, levels: int, imbalance: float
) -> tuple[Floats, Floats, Floats]:
    """Return the singular vectors for |+Z⟩ and |−Z⟩, and the values, by the parity in |+Z⟩."""
    up = elements(eta, nonlinear, levels, 1)[:-1].astype(float)
    coupling = (1 + imbalance) * np.diag(up, 1) + (1 - imbalance) * np.diag(up, -1)
    left, values, right = np.linalg.svd(coupling[0::2, 1::2])
    if imbalance:
        odd_left, odd_values, odd_right = np.linalg.svd(coupling[1::2, 0::2])
        values = np.stack([values, odd_values])
    else:
        odd_left, odd_right = right.T, left.T
    vectors = np.array([[left, odd_left], [right.T, odd_right.T]], dtype=np.float32)
    vectors[np.abs(vectors) < 1e-12] = 0  # Denormal products are very slow.
    return vectors[0], vectors[1], values.astype(np.float32)[..., None]


def _complex(real: Floats | float, imag: Floats) -> States:
    out = np.empty(imag.shape, np.complex64)
    out.real, out.imag = real, imag
    return out


def phasor(angle: Floats) -> States:
    """Return exp(i·angle)."""
    return _complex(np.cos(angle), np.sin(angle))


def _single(values: Floats) -> NDArray[np.float32]:
    return values.astype(np.float32, copy=False)


def wrapped(angle: Floats) -> NDArray[np.float32]:
    """Return the same angles between −π and π, where single precision is enough."""
    return _single(angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi)))


def _turns(angle: Floats, levels: int) -> States:
    """Return exp(i·n·angle) for each level n."""
    if levels * len(angle) < _FEW_AMPLITUDES:
        return phasor(np.arange(levels, dtype=np.float32)[:, None] * angle)
    factors = phasor(_DOUBLINGS[: (levels - 1).bit_length()] * angle)
    table, done = np.empty((levels, len(angle)), np.complex64), 1
    table[0] = 1
    for factor in factors:
        more = table[done : 2 * done]
        np.multiply(table[: len(more)], factor, out=more)
        done *= 2
    return table


def rotate(psi: States, motion: Floats) -> None:
    """Multiply by exp(i·n·motion)."""
    psi *= _turns(wrapped(motion), psi.shape[1])


def _rotation(angle: Floats, tilt: Floats) -> tuple[States, States]:
    """Return the first column of exp(−i(angle·σx − tilt·σz))."""
    total = angle * angle
    total += tilt * tilt + np.float32(1e-20)
    sinc = np.sin(np.sqrt(total, out=total))
    sinc /= total
    stay = _complex(np.cos(total, out=total), sinc * tilt)
    sinc *= angle
    return stay, sinc * np.complex64(-1j)


def _mix(upper: States, lower: States, angle: Floats, tilt: Floats) -> None:
    """Apply exp(−i(angle·σx − tilt·σz)) to pairs of amplitudes."""
    stay, swap = _rotation(angle, tilt)
    from_upper, from_lower = swap * upper, swap * lower
    upper *= stay
    upper += from_lower
    lower *= np.conjugate(stay, out=stay)
    lower += from_upper


def _by_parity(psi: States) -> Floats:
    """View states as real numbers, of shape (spin, parity, level // 2, 2 × trajectory)."""
    spins, levels, count = psi.shape
    return psi.view(np.float32).reshape(spins, levels // 2, 2, 2 * count).transpose(0, 2, 1, 3)


def force(
    psi: States, levels: int, eta: float, nonlinear: bool, imbalance: float, angles: Floats
) -> States:
    """Return the states, in `levels` levels, after a turn and then a drive of both sidebands.

    The blue one is driven 1 + imbalance and the red one 1 − imbalance times as strongly. `angles`
    has four rows in single precision. The first two are the turn, exp(i(n·motion + s·spin)) with s
    the spin index. The third is half the carrier Rabi frequency times the time, and the last half
    the phase that |−Z⟩ would gain on |+Z⟩ in that time.
    """
    left, right, values = _force_basis(eta, nonlinear, levels, imbalance)
    (spins, given, count), (motion, spin, area, tilt) = psi.shape, angles
    turned, result = psi * _turns(motion, given), np.empty((2, levels, count), np.complex64)
    source, target = _by_parity(turned), _by_parity(result)
    upper = (left[:, : given // 2].transpose(0, 2, 1) @ source[0]).view(np.complex64)
    if spins == 1:
        stay, swap = _rotation(values * area, tilt)
        lower = upper * swap
        upper *= stay
    else:
        turned[1] *= phasor(spin)
        lower = (right[:, : given // 2].transpose(0, 2, 1) @ source[1, ::-1]).view(np.complex64)
        _mix(upper, lower, values * area, tilt)
    np.matmul(left, upper.view(np.float32), out=target[0])
    np.matmul(right, lower.view(np.float32), out=target[1, ::-1])
    return result


def single_tone(psi: States, coupling: Floats, order: int, area: Floats, detuning: Floats) -> None:
    """Couple |+Z, n⟩ to |−Z, n + order⟩, with `coupling` by the lower n of the two.

    `detuning` may also depend on that n, with shape (levels, trajectories).
    """
    pairs = psi.shape[1] - abs(order)
    tilt = np.broadcast_to(_single(detuning / 2), psi.shape[1:])
    upper, lower = psi[0], psi[1]
    if order > 0:
        lower[:order] *= phasor(-tilt[0])
        upper[pairs:] *= phasor(tilt[-1])
        upper, lower = upper[:pairs], lower[order:]
    elif order < 0:
        upper[:-order] *= phasor(tilt[0])
        lower[pairs:] *= phasor(-tilt[-1])
        upper, lower = upper[-order:], lower[:pairs]
    _mix(upper, lower, coupling[:pairs, None] * _single(area / 2), tilt[:pairs])


def displace(psi: States, size: Floats) -> None:
    """Apply exp(−i·size·(a + a†)) to both spin states alike."""
    left, right, values = _force_basis(1.0, False, psi.shape[1], 0.0)
    view = _by_parity(psi)
    even, odd = left[0].T @ view[:, 0], right[0].T @ view[:, 1]
    # The sum and the difference of the two are the eigenstates of position.
    even, odd = even.view(np.complex64), odd.view(np.complex64)
    turn = phasor(values * _single(size))
    behind = (even - odd) * turn
    even += odd
    even *= np.conjugate(turn, out=turn)
    np.subtract(even, behind, out=odd)
    even += behind
    np.matmul(left[0] / 2, even.view(np.float32), out=view[:, 0])
    np.matmul(right[0] / 2, odd.view(np.float32), out=view[:, 1])


@functools.cache
def _triangle(size: int) -> NDArray[np.float32]:
    return np.tri(size, dtype=np.float32)


def draw_levels(populations: Floats, draws: Floats) -> NDArray[np.intp]:
    """Return a level for each trajectory, picked from its populations by a uniform draw."""
    # A product with a triangle of ones is several times quicker than a running sum.
    small = len(populations) <= 128
    below = _triangle(len(populations)) @ populations if small else np.cumsum(populations, axis=0)
    passed = below < np.maximum(_single(draws), np.float32(1e-9)) * below[-1]
    return passed.sum(axis=0, dtype=np.int16).astype(np.intp)


def measure_level(psi: States, resolution: Floats, draws: Floats, errors: Floats) -> None:
    """Measure n with a Gaussian error of `resolution`, by uniform `draws` and normal `errors`."""
    populations = level_populations(psi)
    reading = draw_levels(populations, draws) + resolution * errors
    window = np.arange(len(populations), dtype=np.float32)[:, None] - _single(reading)
    window *= _single(0.5 / resolution)
    np.minimum(np.square(window, out=window), np.float32(16), out=window)
    np.exp(np.negative(window, out=window), out=window)
    populations *= window
    window /= np.sqrt(np.einsum("nm,nm->m", populations, window))
    psi *= window


def spin_populations(psi: States) -> Floats:
    """Return the squared norms by spin, of shape (spin, trajectory)."""
    parts = psi.view(np.float32)
    squares = np.einsum("snm,snm->sm", parts, parts)
    return squares[:, 0::2] + squares[:, 1::2]


def level_populations(psi: States) -> Floats:
    """Return the squared norms by Fock level, of shape (level, trajectory)."""
    sizes = np.abs(psi)
    sizes *= sizes
    return sizes[0] + sizes[1] if len(sizes) == 2 else sizes[0]
