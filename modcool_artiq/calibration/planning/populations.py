"""Fock populations of thermal and of other states, and the two figures that sum them up.

Populations are an array of P(n), from n = 0 up. The two figures are the mean and P(0).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.coupling import Floats

# A thermal state is given this many levels for each quantum of its mean, which leaves out exp(−14)
# of it. It gets some spare levels beyond those, which heating may fill.
LEVELS_PER_QUANTUM = 14
_SPARE_LEVELS = 30
# An uncertain n̄ is represented by this many definite values.
_NBAR_SAMPLES = 5
# This many of the lowest levels are worked out from a Wigner function.
_RESOLVED_LEVELS = 128
# That function is sampled at this spacing in q and p, out to this margin beyond the highest level.
_WIGNER_SPACING = 0.1
_WIGNER_MARGIN = 2


def sample_nbars(nbar: float, uncertainty: float) -> tuple[Floats, Floats]:
    """Return a few n̄ that together stand for an uncertain one, and the share of each.

    They sample a log-normal distribution about `nbar`, where `uncertainty` is the standard
    deviation of ln n̄. The samples and shares are those of Gauss-Hermite quadrature.
    """
    count = _NBAR_SAMPLES if uncertainty else 1
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nbar * np.exp(uncertainty * nodes), weights / weights.sum()


def thermal_populations(nbar: float, uncertainty: float = 0.0) -> Floats:
    """Return the populations of a thermal state whose n̄ has this relative `uncertainty`."""
    nbars, shares = sample_nbars(nbar, uncertainty)
    levels = np.arange(math.ceil(LEVELS_PER_QUANTUM * nbars.max()) + _SPARE_LEVELS)
    # For each n̄, the population at or above level n is (n̄/(n̄ + 1))ⁿ, and P(n) is that over
    # n̄ + 1. The shape is (samples, levels).
    tails = (nbars / (nbars + 1))[:, None] ** levels
    needed = np.count_nonzero(shares @ tails > math.exp(-LEVELS_PER_QUANTUM))
    return (shares / (nbars + 1) @ tails)[: needed + _SPARE_LEVELS]


def populations_from_wigner(wigner: Callable[[Floats], Floats]) -> Floats:
    """Return the lowest populations of a state whose Wigner function is even in q and in p.

    `wigner(x)` must give that function at every (q, p) out of the positive values `x`, in the shape
    (len(x), len(x)). Here q = (a + a†)/2, and r² = q² + p².
    """
    reach = math.sqrt(_RESOLVED_LEVELS) + _WIGNER_MARGIN
    x = np.arange(_WIGNER_SPACING / 2, reach, _WIGNER_SPACING)
    # Level n has the Wigner function (2/π)(−1)ⁿ exp(−2r²) Lₙ(4r²). Its population is π times the
    # overlap with that, over all four quadrants.
    weights = 8 * _WIGNER_SPACING**2 * wigner(x).ravel()
    argument = 4 * np.add.outer(x**2, x**2).ravel()
    previous, current = np.zeros_like(argument), np.exp(-argument / 2)
    populations = []
    for n in range(_RESOLVED_LEVELS):
        populations.append(weights @ current)
        # This is Laguerre's recurrence, with the sign (−1)ⁿ taken in.
        previous, current = current, ((argument - 2 * n - 1) * current - n * previous) / (n + 1)
    return np.array(populations)


def mean_of(populations: Floats) -> float:
    """Return the mean occupation of Fock populations."""
    return float(populations @ np.arange(len(populations)))


class Outcome(NamedTuple):
    """A mode's true mean occupation `nbar`, and its population P(0) in the `ground` state.

    The mean is `exact` if it is that of an ideal ion, and was found with no approximation.
    """

    nbar: float
    ground: float
    exact: bool = False

    @classmethod
    def of(cls, populations: Floats) -> "Outcome":
        """Return the outcome of Fock populations, which rounding may have put out of bounds."""
        return cls(max(mean_of(populations), 0.0), min(float(populations[0]), 1.0))

    def cost(self, objective: Objective) -> float:
        """Return n̄ or 1 − P(0), whichever the objective makes least."""
        if objective == Objective.MEAN:
            return self.nbar
        return 1 - self.ground
