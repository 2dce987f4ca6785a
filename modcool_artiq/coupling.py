"""How light couples the Fock states of a motional mode, beyond the Lamb-Dicke regime."""

import math

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.limits import check_integer, check_number

Floats = NDArray[np.float64]

_MAX_LEVELS = 1_000_000
_MAX_ORDER = 20


def sideband_elements(eta: float, levels: int, order: int) -> Floats:
    """Return <n+order|exp(iη(a + a†))|n> / i^order for n = 0 .. levels-1, shape (levels,).

    The elements are relative to the ground-state carrier's, exp(−η²/2): order 0 gives Lₙ(η²) and
    order 1 gives η L¹ₙ(η²)/√(n+1). A negative order gives 0 where n + order < 0, and elsewhere
    the opposite order's element times (−1)^order.
    """
    eta = check_number("eta", eta, 0, 2)
    levels = check_integer("levels", levels, 0, _MAX_LEVELS)
    order = check_integer("order", order, -_MAX_ORDER, _MAX_ORDER)
    k, x = abs(order), eta**2
    elements = [0.0] * max(-order, 0)
    # Laguerre's recurrence, on the normalised elements so that no factorial overflows.
    previous, current = 0.0, eta**k / math.sqrt(math.factorial(k))
    if order < 0:
        current *= (-1) ** k
    for n in range(levels):
        elements.append(current)
        step = (2 * n + 1 + k - x) * current - math.sqrt(n * (n + k)) * previous
        previous, current = current, step / math.sqrt((n + 1) * (n + 1 + k))
    return np.array(elements[:levels], dtype=np.float64)


def mode_nbar(axial_nbar: float, ratio: float) -> float:
    """Return the n̄ of a mode at `ratio` times the axial frequency and the same temperature."""
    axial_nbar = check_number("axial_nbar", axial_nbar, 0, 1e12)
    ratio = check_number("ratio", ratio, 1e-3, 1e3)
    if axial_nbar == 0:
        return 0.0
    quantum = ratio * math.log1p(1 / axial_nbar)  # ħω / kT
    return math.exp(-quantum) / -math.expm1(-quantum)
