"""A spin that is driven while it dephases, and Fock populations under random kicks."""

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.coupling import Floats


def damped_rotation(angle: Floats, decay: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Solve a′ = angle b, b′ = −angle a − decay b over a unit of time.

    Return what remains of a, what each passes to the other, and what remains of b.
    """
    half = np.minimum(decay / 2, 40).astype(angle.dtype)
    square = angle**2 - half**2
    turn = np.maximum(np.sqrt(abs(square)), 1e-12)
    even, odd = np.cos(turn), np.sin(turn)
    if (overdamped := square < 0).any():
        even[overdamped], odd[overdamped] = np.cosh(turn[overdamped]), np.sinh(turn[overdamped])
    even *= np.exp(-half)
    odd *= np.exp(-half) / turn
    return even + half * odd, angle * odd, even - half * odd


def kicked(populations: Floats, quanta: float) -> Floats:
    """Return the populations after a kick whose energy is exponential, with the mean `quanta`.

    The map is symmetric, so it also carries a cost's derivative backwards.
    """
    if quanta <= 0:
        return populations
    links = quanta * np.arange(1.0, len(populations))
    diagonal = np.ones(len(populations))
    diagonal[1:] += links
    diagonal[:-1] += links
    return scipy.linalg.lapack.dptsv(diagonal, -links, populations)[2]
