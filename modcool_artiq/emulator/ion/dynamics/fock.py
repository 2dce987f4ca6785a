"""Exact unitaries on batches of states, each of shape (spin, Fock level, trajectory).

Spin index 0 is |+Z⟩ (S1/2) and 1 is |−Z⟩ (D5/2). Every drive here has the form σ+B + σ−Bᵀ with
a real B, so B's singular vectors split it into independent 2 × 2 rotations. All functions work
in place; angles and areas are arrays with one entry a trajectory.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.coupling import sideband_elements

States = NDArray[np.complex64]
Floats = NDArray[np.floating]
# Every batch has a multiple of this many levels.
LEVEL_STEP = 8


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
    return values.astype(np.float32)


def _wrapped(angle: Floats) -> NDArray[np.float32]:
    return _single(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))


def rotate(psi: States, motion: Floats, spin: Floats | None = None) -> None:
    """Multiply by exp(i(n·motion + s·spin)), with s the spin index."""
    spins, levels, count = psi.shape
    motion = _wrapped(motion)
    # n = 8a + b needs two small tables of sines in place of one large one.
    coarse = np.arange(0, levels, LEVEL_STEP, dtype=np.float32)[:, None] * motion
    if spin is not None and spins == 2:
        coarse = np.stack([coarse, coarse + _wrapped(spin)])
    view = psi.reshape(spins, -1, LEVEL_STEP, count)
    view *= phasor(coarse)[..., None, :]
    view *= phasor(np.arange(LEVEL_STEP, dtype=np.float32)[:, None] * motion)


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
    from_upper = swap * upper
    upper *= stay
    upper += swap * lower
    lower *= np.conjugate(stay, out=stay)
    lower += from_upper


def _by_parity(psi: States) -> Floats:
    """View states as real numbers, of shape (spin, parity, level // 2, 2 × trajectory)."""
    spins, levels, count = psi.shape
    return psi.view(np.float32).reshape(spins, levels // 2, 2, 2 * count).transpose(0, 2, 1, 3)


def force(
    psi: States,
    eta: float,
    nonlinear: bool,
    imbalance: float,
    area: Floats,
    detuning: Floats,
    spins: int = 2,
) -> None:
    """Drive both sidebands, the blue 1 + imbalance and the red 1 − imbalance times as strongly.

    `area` is the carrier Rabi frequency times the time, and `detuning` the phase that |−Z⟩
    would gain on |+Z⟩ in that time, both in radians. `spins=1` tells that |−Z⟩ is empty.
    """
    left, right, values = _force_basis(eta, nonlinear, psi.shape[1], imbalance)
    view = _by_parity(psi)
    upper = (left.transpose(0, 2, 1) @ view[0]).view(np.complex64)
    angle, tilt = values * _single(area / 2), _single(detuning / 2)
    if spins == 1:
        stay, swap = _rotation(angle, tilt)
        lower = upper * swap
        upper *= stay
    else:
        lower = (right.transpose(0, 2, 1) @ view[1, ::-1]).view(np.complex64)
        _mix(upper, lower, angle, tilt)
    np.matmul(left, upper.view(np.float32), out=view[0])
    np.matmul(right, lower.view(np.float32), out=view[1, ::-1])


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
    angle = values * _single(size)
    stay, swap = np.cos(angle).astype(np.complex64), np.sin(angle) * np.complex64(-1j)
    even, odd = even.view(np.complex64), odd.view(np.complex64)
    np.matmul(left[0], (stay * even + swap * odd).view(np.float32), out=view[:, 0])
    np.matmul(right[0], (stay * odd + swap * even).view(np.float32), out=view[:, 1])


@functools.cache
def _triangle(size: int) -> NDArray[np.float32]:
    return np.tri(size, dtype=np.float32)


def draw_levels(populations: Floats, draws: Floats) -> NDArray[np.intp]:
    """Return a level for each trajectory, picked from its populations by a uniform draw."""
    # A product with a triangle of ones is several times quicker than a running sum.
    small = len(populations) <= 128
    below = _triangle(len(populations)) @ populations if small else np.cumsum(populations, axis=0)
    return (below < np.maximum(_single(draws), np.float32(1e-9)) * below[-1]).sum(axis=0)


def measure_level(psi: States, resolution: float, draws: Floats, blur: Floats) -> None:
    """Measure n with a Gaussian error of `resolution`, by uniform `draws` and errors `blur`."""
    populations = level_populations(psi)
    reading = draw_levels(populations, draws) + blur
    distance = np.arange(len(populations), dtype=np.float32)[:, None] - _single(reading)
    distance *= np.float32(0.5 / resolution)
    window = np.exp(-np.minimum(distance * distance, np.float32(16)))
    window /= np.sqrt(np.einsum("nm,nm,nm->m", window, window, populations))
    psi *= window


def spin_populations(psi: States) -> Floats:
    """Return the squared norms by spin, of shape (spin, trajectory)."""
    parts = psi.view(np.float32)
    squares = np.einsum("snm,snm->sm", parts, parts)
    return squares[:, 0::2] + squares[:, 1::2]


def level_populations(psi: States) -> Floats:
    """Return the squared norms by Fock level, of shape (level, trajectory)."""
    parts = psi.view(np.float32)
    squares = np.square(parts[0])
    if len(parts) == 2:
        squares += np.square(parts[1])
    return squares[:, 0::2] + squares[:, 1::2]
