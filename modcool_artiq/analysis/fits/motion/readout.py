"""The bright probability of a thermal ion after the readout pulse U_CD(β/2, X).

It is ½(1 + χ), where χ is the characteristic function. At first order χ = exp(−(n̄ + ½)β²). In
full, χ is the mean of cos(βrλ) over the eigenvalues λ of the force, weighted by the thermal state,
and over the factor r by which the radial modes scale the Rabi frequency.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.coupling import mode_nbar, sideband_elements
from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number

MAX_GAUSSIAN_NBAR = 100_000.0
MAX_FULL_NBAR = 500.0
MAX_FULL_BETA = 20.0

_LEVELS = 3_000  # leaves out 5e-5 of the population at n̄ = 300, and 2.5e-3 at 500
_RADIAL_NODES = 12
# χ is tabulated at these n̄, and is smooth in log(n̄ + ½).
_NBARS = np.geomspace(0.5, MAX_FULL_NBAR + 0.5, 48) - 0.5


@dataclass(frozen=True)
class Coupling:
    """The Lamb-Dicke parameters of the axial and radial modes, and the radial temperature.

    `radial_ratios` are radial over axial frequencies. The radial modes are thermal at the Doppler
    temperature, at which the axial mode has `doppler_nbar`. None stands for the axial n̄ itself,
    as in an ion that has had no further cooling.
    """

    eta: float = 0.05
    radial_etas: tuple[float, ...] = (0.02, 0.03)
    radial_ratios: tuple[float, ...] = (2.4 / 1.7, 3.2 / 1.7)
    doppler_nbar: float | None = None

    def __post_init__(self) -> None:
        check_number("eta", self.eta, 1e-3, 1)
        if self.doppler_nbar is not None:
            check_number("doppler_nbar", self.doppler_nbar, 0, MAX_GAUSSIAN_NBAR)
        etas = tuple(check_number("radial_etas", eta, 0, 1) for eta in self.radial_etas)
        ratios = tuple(check_number("radial_ratios", r, 1e-3, 1e3) for r in self.radial_ratios)
        if len(etas) != len(ratios) or len(etas) > 2:
            raise InputError(
                "radial_etas and radial_ratios must describe the same 0 to 2 modes, "
                f"not {len(etas)} and {len(ratios)}"
            )
        # Lists become tuples, since a Coupling is the key of cached tables.
        object.__setattr__(self, "radial_etas", etas)
        object.__setattr__(self, "radial_ratios", ratios)


def readout_probability(beta: ArrayLike, nbar: float, coupling: Coupling | None = None) -> Array:
    """Return P(bright) at each `beta`: at first order without a `coupling`, and in full with one.

    `beta` is measured against the ground-state coupling and the radially averaged Rabi frequency.
    """
    beta = np.asarray(beta, dtype=np.float64)
    if coupling is None:
        nbar = check_number("nbar", nbar, 0, MAX_GAUSSIAN_NBAR)
        return (1 + np.exp(-(nbar + 0.5) * beta**2)) / 2
    nbar = check_number("nbar", nbar, 0, MAX_FULL_NBAR)
    chi = _characteristic(beta.tobytes(), coupling)(math.log(nbar + 0.5))
    return np.clip((1 + chi.reshape(beta.shape)) / 2, 0, 1)


@lru_cache(maxsize=16)
def _characteristic(packed_beta: bytes, coupling: Coupling) -> Callable[[float], Array]:
    """Return χ at the points of one scan, as a function of log(n̄ + ½)."""
    from scipy.interpolate import CubicSpline

    beta = np.abs(np.frombuffer(packed_beta))
    largest = check_number("|beta| in the full model", beta.max(initial=0), 0, MAX_FULL_BETA)
    table = _table(coupling, 2.0 ** math.ceil(math.log2(max(largest, 0.5))))
    return CubicSpline(np.log(_NBARS + 0.5), table(beta).T)


@lru_cache(maxsize=32)
def _table(coupling: Coupling, reach: float) -> Callable[[Array], Array]:
    """Return χ, shape (points, _NBARS), as a function of β from 0 to `reach`; scans share it."""
    from scipy.interpolate import CubicSpline, PPoly

    eigenvalues, spectrum = _force_spectrum(coupling.eta)
    doppler = coupling.doppler_nbar
    radial = [
        _radial_factors(coupling.radial_etas, coupling.radial_ratios, nbar)
        for nbar in (_NBARS if doppler is None else [doppler])
    ]

    def grid(end: float) -> Array:
        return np.linspace(0, end, math.ceil(4 * end * eigenvalues.max()) + 16)

    def spline(beta: Array, chi: Array) -> CubicSpline:
        return CubicSpline(beta, chi, bc_type=("clamped", "not-a-knot"))

    beta = grid(reach * max(factors.max() for factors, _ in radial))
    chunks = np.array_split(beta, beta.size // 256 + 1)
    axial = spline(beta, np.vstack([np.cos(np.outer(c, eigenvalues)) @ spectrum for c in chunks]))
    beta = grid(reach)
    if doppler is not None:  # Then every n̄ has the same factors.
        parts = (weight * axial(factor * beta) for factor, weight in zip(*radial[0], strict=True))
        return spline(beta, reduce(np.add, parts))
    averaged = [
        weights @ PPoly(axial.c[..., i], axial.x)(np.outer(factors, beta))
        for i, (factors, weights) in enumerate(radial)
    ]
    return spline(beta, np.column_stack(averaged))


@lru_cache(maxsize=8)
def _force_spectrum(eta: float) -> tuple[Array, Array]:
    """Return the force's positive eigenvalues, and their weights, shape (eigenvalues, _NBARS)."""
    from scipy.linalg import eigh_tridiagonal

    elements = sideband_elements(eta, _LEVELS - 1, 1) / eta
    # The force swaps even and odd levels, so its square is tridiagonal on the even ones alone.
    up, down = elements[0::2], elements[1::2]
    squares, vectors = eigh_tridiagonal(up**2 + np.append(0, down**2), up[:-1] * down)
    thermal = (_NBARS / (_NBARS + 1)) ** np.arange(_LEVELS)[:, None]

    def weigh(even: Array) -> Array:
        odd = up * even
        odd[:, :-1] += down * even[:, 1:]
        odd **= 2
        norms = np.maximum(odd.sum(axis=1, keepdims=True), 1e-300)
        return even**2 @ thermal[0::2] + odd @ thermal[1::2] / norms

    weights = np.vstack([weigh(part) for part in np.array_split(vectors.T, 24)])
    return np.sqrt(np.maximum(squares, 0)), weights / weights.sum(axis=0)


@lru_cache(maxsize=512)
def _radial_factors(
    etas: tuple[float, ...], ratios: tuple[float, ...], axial_nbar: float
) -> tuple[Array, Array]:
    """Return quadrature nodes and weights for the size of the radial factor, whose mean is 1."""
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import eval_laguerre

    factors, weights = np.ones(1), np.ones(1)
    k = np.arange(_RADIAL_NODES)
    for eta, ratio in zip(etas, ratios, strict=True):
        nbar = mode_nbar(axial_nbar, ratio)
        # Gauss's rule for a thermal distribution, from the recurrence of Meixner's polynomials.
        n, vectors = eigh_tridiagonal(nbar + k * (2 * nbar + 1), k[1:] * math.sqrt(nbar**2 + nbar))
        # The mean of Lₙ(η²) is exp(−η²n̄). Past one e-fold no Rabi frequency could be calibrated,
        # and the scale is held there so that the tables stay finite.
        scaled = eval_laguerre(np.maximum(n, 0), eta**2) * math.exp(min(eta**2 * nbar, 1))
        factors = np.outer(factors, scaled).ravel()
        weights = np.outer(weights, vectors[0] ** 2).ravel()
    kept = weights > 1e-7
    return np.abs(factors[kept]), weights[kept] / weights[kept].sum()
