"""A contraction as a Bayesian update of a classical position q, after de Neeve et al.

An `outcome` is +1 or −1, the spin's X after the measurement pulse. Densities integrate to 1.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.errors import InputError


def thermal_density(q: ArrayLike, nbar: float) -> NDArray[np.float64]:
    """Return f₀(q), the Gaussian prior."""
    variance = thermal_variance(nbar)
    return np.exp(-np.square(q) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def outcome_probability(q: ArrayLike, epsilon: float, outcome: int) -> NDArray[np.float64]:
    """Return P(outcome | q), the likelihood (Eq. 3)."""
    if outcome not in (1, -1):
        raise InputError(f"outcome must be 1 or -1, not {outcome!r}")
    return (1 - outcome * np.sin(4 * epsilon * np.asarray(q, dtype=np.float64))) / 2


def posterior_density(
    q: ArrayLike, nbar: float, epsilon: float, outcome: int
) -> NDArray[np.float64]:
    """Return m₁(q | outcome). The prior is even, so each outcome has probability ½."""
    return 2 * outcome_probability(q, epsilon, outcome) * thermal_density(q, nbar)


def contracted_density(
    q: ArrayLike, nbar: float, alpha: float, epsilon: float
) -> NDArray[np.float64]:
    """Return f₁(q): the mean of both posteriors, each displaced by outcome × `alpha`."""
    plus, minus = (
        posterior_density(np.subtract(q, outcome * alpha), nbar, epsilon, outcome)
        for outcome in (1, -1)
    )
    return (plus + minus) / 2
