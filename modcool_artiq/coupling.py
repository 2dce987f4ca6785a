"""How light couples the Fock states of a motional mode, beyond the Lamb-Dicke regime."""

import math

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.limits import check_integer, check_number

Floats = NDArray[np.float64]

# These limits are far beyond any ion's needs. They keep a mistyped value from taking minutes.
_MAX_LEVELS = 1_000_000
_MAX_ORDER = 20


def sideband_elements(eta: float, levels: int, order: int) -> Floats:
    """Return the strength of one sideband for n = 0 .. levels − 1, shape (levels,).

    Each element is a signed Rabi frequency, over that of the ground state's carrier. `eta` is the
    Lamb-Dicke parameter η. `order` is the change of n, so it is 0 for the carrier and −1 for the
    first red sideband. The elements are ⟨n + order|exp(iη(a + a†))|n⟩ / i^order, over the
    ground-state carrier's exp(−η²/2). Order 0 gives Lₙ(η²), and order 1 gives η L¹ₙ(η²)/√(n + 1),
    where L are the generalised Laguerre polynomials.

    A negative order gives 0 where n + order < 0. Elsewhere it gives the opposite order's element
    between the same two levels, times (−1)^order.
    """
    eta = check_number("eta", eta, 0, 2)
    levels = check_integer("levels", levels, 0, _MAX_LEVELS)
    order = check_integer("order", order, -_MAX_ORDER, _MAX_ORDER)
    k = abs(order)
    elements: list[float] = []
    previous = 0.0
    current = eta**k / math.sqrt(math.factorial(k))
    if order < 0:
        elements = [0.0] * k  # The lowest k levels have no level k below them.
        current *= (-1) ** k
    # Element n is ηᵏ √(n!/(n + k)!) Lᵏₙ(η²). The loop is Laguerre's three-term recurrence, written
    # for the elements themselves so that no factorial overflows.
    x = eta**2
    for n in range(levels):
        elements.append(current)
        following = (2 * n + 1 + k - x) * current - math.sqrt(n * (n + k)) * previous
        previous, current = current, following / math.sqrt((n + 1) * (n + 1 + k))
    return np.array(elements[:levels], dtype=np.float64)


def mode_nbar(axial_nbar: float, ratio: float) -> float:
    """Return the n̄ of a mode at the temperature of another mode, which has `axial_nbar`.

    `ratio` is the frequency of the mode whose n̄ is returned, over the other mode's. The other is
    usually the axial mode.
    """
    axial_nbar = check_number("axial_nbar", axial_nbar, 0, 1e12)
    ratio = check_number("ratio", ratio, 1e-3, 1e3)
    if axial_nbar == 0:
        return 0.0
    quantum = ratio * math.log1p(1 / axial_nbar)  # ħω / kT
    # This is 1/(exp(ħω/kT) − 1), in a form that cannot overflow.
    return math.exp(-quantum) / -math.expm1(-quantum)
