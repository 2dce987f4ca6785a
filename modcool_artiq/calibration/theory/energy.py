"""One round on a thermal state (Eqs. 4 to 6 of de Neeve et al.), and the entropy bound on it.

Energies are in units of ħω and include the zero-point energy, so a thermal state has n̄ + ½.
The formulas are written with s², the variance of position, and with u = 4ε².

Position is q = (a + a†)/2. A round measures q by a spin-dependent displacement of size ε, pushes it
towards 0 by one of size α, and resets the spin. It then does the same for momentum.
"""

import math
import sys

from modcool_artiq.limits import check_integer, check_number

# This n̄ is above anything that a valid schedule can heat to.
_MAX_NBAR = 1e12
# This is far more resets of the spin than any schedule has.
_MAX_RESETS = 10**6


def thermal_variance(nbar: float) -> float:
    """Return s², the variance of q = (a + a†)/2 in a thermal state."""
    return (check_number("nbar", nbar, 0, _MAX_NBAR) + 0.5) / 2


def classical_energy(nbar: float, alpha: float, epsilon: float) -> float:
    """Return the energy after a round that has no measurement back-action (Eq. 4)."""
    s2 = thermal_variance(nbar)
    return 2 * (alpha**2 + s2 * (1 - 8 * alpha * epsilon * math.exp(-8 * epsilon**2 * s2)))


def classical_optimum(nbar: float, epsilon_scale: float = 1.0) -> tuple[float, float]:
    """Return the α and ε that minimise Eq. 4.

    With an `epsilon_scale`, ε is multiplied by that, and α is the best for the new ε.
    """
    s = math.sqrt(thermal_variance(nbar))
    return s * epsilon_scale * math.exp(-(epsilon_scale**2) / 2), epsilon_scale / (4 * s)


def quantum_energy(nbar: float, alpha: float, epsilon: float) -> float:
    """Return the exact energy after a round (Eq. 5, written as a parabola in α)."""
    correction = alpha * (alpha - 2 * best_alpha(nbar, epsilon))
    return 2 * (thermal_variance(nbar) + epsilon**2 + correction)


def best_alpha(nbar: float, epsilon: float) -> float:
    """Return the α that minimises the quantum energy at this ε (Eq. 6)."""
    s2 = thermal_variance(nbar)
    u = 4 * epsilon**2
    return epsilon / 2 * math.exp(-2 * u * s2) * (4 * s2 * (1 + math.cos(u)) + math.sin(u))


def best_epsilon(nbar: float) -> float:
    """Return the ε that, with its best α, minimises the quantum energy; 0 in the ground state."""
    s2 = thermal_variance(nbar)
    if nbar == 0:
        return 0.0
    # The minimum is too flat near the ground state to be found from the energy itself, so bisect
    # on its slope, which changes sign once below √2 times the classical optimum 1/(4s).
    low, high = 0.0, 1 / math.sqrt(8 * s2)
    middle = (low + high) / 2
    while low < middle < high:
        if best_alpha(nbar, middle) * _best_alpha_slope(s2, middle) > middle:
            low = middle
        else:
            high = middle
        middle = (low + high) / 2
    return low


def _best_alpha_slope(s2: float, epsilon: float) -> float:
    """Return dα/dε of Eq. 6. At the best α, the energy is 2(s² + ε² − α²)."""
    u = 4 * epsilon**2
    bracket = 4 * s2 * (1 + math.cos(u)) + math.sin(u)
    bracket_slope = math.cos(u) - 4 * s2 * math.sin(u)
    return math.exp(-2 * u * s2) * ((0.5 - 2 * u * s2) * bracket + u * bracket_slope)


def thermal_entropy(nbar: float) -> float:
    """Return a thermal state's entropy in units of k_B, the highest of any state with this mean."""
    nbar = check_number("nbar", nbar, 0, _MAX_NBAR)
    # The smallest float stands in for an n̄ of 0, which leaves the second term at its limit of 0.
    return math.log1p(nbar) + nbar * math.log1p(1 / max(nbar, sys.float_info.min))


def entropy_bound(nbar: float, resets: int = 2) -> float:
    """Return the lowest n̄ that a thermal state can reach if the spin is reset `resets` times.

    Each reset takes away an entropy of at most ln 2, and a round has two of them.
    """
    from scipy.optimize import brentq

    resets = check_integer("resets", resets, 0, _MAX_RESETS)
    entropy_left = thermal_entropy(nbar) - resets * math.log(2)
    if entropy_left <= 0:
        return 0.0
    return float(brentq(lambda mean: thermal_entropy(mean) - entropy_left, 0, nbar))


def excess_over_bound(nbar: float) -> float:
    """Return the energy after the best round over that at the entropy bound: 2.53 when hot."""
    epsilon = best_epsilon(nbar)
    return quantum_energy(nbar, best_alpha(nbar, epsilon), epsilon) / (entropy_bound(nbar) + 0.5)
