"""A contraction as a Bayesian update of a classical position q, after de Neeve et al.

A contraction measures q by a pulse of size `epsilon`, and then moves it by ±`alpha` towards 0.
An `outcome` is +1 or −1, which is the spin's X after the measurement pulse. Each function returns
an array of the shape of `q`, and each density integrates to 1.

Position is q = (a + a†)/2, and `nbar` is the mean occupation of the thermal state at the start.
"""

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats
from modcool_artiq.errors import InputError


def thermal_density(q: ArrayLike, nbar: float) -> Floats:
    """Return f₀(q), the Gaussian density of a thermal state, which is the prior."""
    variance = thermal_variance(nbar)
    return np.exp(-np.square(q) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def outcome_probability(q: ArrayLike, epsilon: float, outcome: int) -> Floats:
    """Return the likelihood P(outcome | q) = ½(1 − outcome × sin 4εq), which is Eq. 3."""
    if outcome not in (1, -1):
        raise InputError(f"outcome must be 1 or -1, not {outcome!r}")
    return (1 - outcome * np.sin(4 * epsilon * np.asarray(q, dtype=np.float64))) / 2


def posterior_density(q: ArrayLike, nbar: float, epsilon: float, outcome: int) -> Floats:
    """Return m₁(q | outcome), the density of q once the outcome is known.

    The prior is even, so each outcome has the probability ½.
    """
    return 2 * outcome_probability(q, epsilon, outcome) * thermal_density(q, nbar)


def contracted_density(q: ArrayLike, nbar: float, alpha: float, epsilon: float) -> Floats:
    """Return f₁(q), the density after a contraction.

    That is the mean of both posteriors, each displaced by its outcome times `alpha`.
    """
    plus = posterior_density(np.subtract(q, alpha), nbar, epsilon, outcome=1)
    minus = posterior_density(np.add(q, alpha), nbar, epsilon, outcome=-1)
    return (plus + minus) / 2
