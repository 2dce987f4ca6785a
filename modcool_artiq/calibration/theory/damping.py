"""Two small models of noise: a spin that is driven while it dephases, and random kicks."""

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.coupling import Floats

# Half the decay is cut off here, so that its hyperbolic cosine fits a single-precision float.
_MOST_HALF_DECAY = 40
# This stands in for an angle of 0, so that sin(x)/x takes its limit there.
_LEAST_ANGLE = 1e-12


def damped_rotation(angle: Floats, decay: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Return how two components a and b of a Bloch vector turn into each other while b decays.

    This solves a′ = angle × b and b′ = −angle × a − decay × b over a unit of time. The results are
    the share of a that remains, the share that each passes to the other, and the share of b that
    remains. Each has the shape and the precision of `angle`, which is in radians.

    This is a damped oscillator. With h = decay/2 and w = √(angle² − h²), the three results are
    exp(−h) times cos w + h sin(w)/w, angle × sin(w)/w, and cos w − h sin(w)/w.
    """
    half_decay = np.minimum(decay / 2, _MOST_HALF_DECAY).astype(angle.dtype)
    discriminant = angle**2 - half_decay**2
    damped_angle = np.maximum(np.sqrt(abs(discriminant)), _LEAST_ANGLE)
    cos, sin = np.cos(damped_angle), np.sin(damped_angle)
    overdamped = discriminant < 0
    if overdamped.any():
        cos[overdamped] = np.cosh(damped_angle[overdamped])
        sin[overdamped] = np.sinh(damped_angle[overdamped])
    cos *= np.exp(-half_decay)
    sin *= np.exp(-half_decay) / damped_angle
    return cos + half_decay * sin, angle * sin, cos - half_decay * sin


def kicked(populations: Floats, quanta: float) -> Floats:
    """Return the Fock populations after a random kick, such as a recoil.

    The kick's energy has an exponential distribution, with the mean `quanta`. That is one implicit
    step of heating, in which levels n − 1 and n exchange population at a rate proportional to n.
    The map is symmetric, so it also carries a cost's derivative backwards.

    The result P solves Pₙ − quanta × [(n + 1)(Pₙ₊₁ − Pₙ) + n(Pₙ₋₁ − Pₙ)] = populationsₙ. This
    backward Euler step raises the mean by `quanta`, as long as the highest level stays empty.
    """
    if quanta <= 0:
        return populations
    exchange = quanta * np.arange(1.0, len(populations))
    diagonal = np.ones(len(populations))
    diagonal[1:] += exchange
    diagonal[:-1] += exchange
    # LAPACK's solver for a symmetric tridiagonal matrix.
    _, _, after, _ = scipy.linalg.lapack.dptsv(diagonal, -exchange, populations)
    return after
