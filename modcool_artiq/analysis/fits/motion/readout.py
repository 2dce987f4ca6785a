"""The bright probability of a thermal ion after the readout pulse U_CD(β/2, X).

U_CD(γ, X) = exp(X(γa† − γ*a)) displaces the motion by ±γ, according to the spin along X. The bright
probability is ½(1 + χ), where χ is the characteristic function of the measured mode. To first order
in η, χ = exp(−(n̄ + ½)β²).

In full, χ is the mean of cos(βrλ). Here λ runs over the eigenvalues of the *force*, weighted by the
thermal state. The force is the operator a + a† at first order, and in full has the first sideband's
couplings over η as its elements. The factor r is the Rabi frequency of one shot over its mean. It
varies because the ion's other modes, the spectators, are in a different Fock state in each shot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array
from modcool_artiq.analysis.fits.scatter import TINY
from modcool_artiq.coupling import mode_nbar, sideband_elements
from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, DEFAULT_MODES, Mode

# The limits of the two models. The full one's tables grow with both n̄ and β.
MAX_GAUSSIAN_NBAR = 100_000.0
MAX_FULL_NBAR = 500.0
MAX_FULL_BETA = 20.0

# The Fock levels that are kept. They leave out 5e-5 of the ions at n̄ = 300, and 2.5e-3 at 500.
_LEVELS = 3_000
# χ is tabulated at these n̄. It is smooth in log(n̄ + ½), so a spline fills the gaps.
_TABLE_NBARS = np.geomspace(0.5, MAX_FULL_NBAR + 0.5, 48) - 0.5
# A table reaches a β that is a power of two, so that scans share it, and at least this far.
_SHORTEST_TABLE = 0.5
# A table has this many points for each radian of its fastest cosine, and a few more for a short
# one.
_POINTS_PER_RADIAN = 4
_SPARE_POINTS = 16
# Large matrices are worked on in pieces of about this many rows, to save memory.
_ROWS_AT_ONCE = 64
# A mean over a spectator's thermal distribution is taken at this many values of n.
_NODES_PER_SPECTATOR = 12
# Combinations of those values that are rarer than this are left out.
_NEGLIGIBLE_WEIGHT = 1e-7
# Each spectator multiplies the combinations. Beyond this number, those of like effect are merged.
_MOST_FACTORS = 400

# Unless a fit is told otherwise, it assumes the axial mode of the default trap.
_DEFAULT_MODE = DEFAULT_MODES[AXIAL]
DEFAULT_ETA = _DEFAULT_MODE.eta
_DEFAULT_SPECTATORS = DEFAULT_MODES.other_than(_DEFAULT_MODE)


class _Spectator(NamedTuple):
    """A mode that is not measured, but whose thermal motion weakens the light's coupling."""

    eta: float
    nbar: float


class _RabiFactors(NamedTuple):
    """The values of r, the Rabi frequency of a shot over its mean, and the chance of each."""

    factors: Array
    weights: Array


@dataclass(frozen=True)
class Coupling:
    """How the 729 nm beam couples to the measured mode, and to the spectators.

    `eta` is the measured mode's Lamb-Dicke parameter. The `radial_` fields have one entry for each
    spectator, whichever mode is measured. `radial_etas` are their Lamb-Dicke parameters, and
    `radial_ratios` are their frequencies over that of the measured mode.

    `radial_nbars` gives a spectator's own n̄ where that is known. Where it is None, the spectator
    is at the Doppler temperature, at which the measured mode has `doppler_nbar`. If that is None
    too, the ion has had no further cooling, and the n̄ that is being measured sets the temperature.
    """

    eta: float = DEFAULT_ETA
    radial_etas: tuple[float, ...] = tuple(mode.eta for mode in _DEFAULT_SPECTATORS)
    radial_ratios: tuple[float, ...] = tuple(
        mode.frequency / _DEFAULT_MODE.frequency for mode in _DEFAULT_SPECTATORS
    )
    doppler_nbar: float | None = None
    radial_nbars: tuple[float | None, ...] | None = None

    def __post_init__(self) -> None:
        check_number("eta", self.eta, 1e-3, 1)
        _checked_nbar("doppler_nbar", self.doppler_nbar)
        etas = tuple(check_number("radial_etas", eta, 0, 1) for eta in self.radial_etas)
        ratios = tuple(check_number("radial_ratios", r, 1e-3, 1e3) for r in self.radial_ratios)
        if len(etas) != len(ratios):
            raise InputError(
                "radial_etas and radial_ratios must describe the same modes, "
                f"not {len(etas)} and {len(ratios)}"
            )
        # Lists become tuples, since a Coupling is the key of cached tables.
        object.__setattr__(self, "radial_etas", etas)
        object.__setattr__(self, "radial_ratios", ratios)
        if self.radial_nbars is not None:
            nbars = tuple(_checked_nbar("radial_nbars", nbar) for nbar in self.radial_nbars)
            if len(nbars) != len(etas):
                raise InputError(
                    f"radial_nbars must have a value for each of the {len(etas)} radial_etas, "
                    f"not {len(nbars)}"
                )
            object.__setattr__(self, "radial_nbars", nbars)

    @classmethod
    def of(
        cls, calibration: Calibration, mode: Mode, doppler_nbar: float | None = None
    ) -> "Coupling":
        """Return the calibrated coupling for thermometry on `mode`.

        If the mode has been cooled further, give the `doppler_nbar` that it had before that.
        """
        spectators = calibration.modes.other_than(mode)
        nbars = tuple(
            None if other.at_axial_temperature else other.doppler_nbar for other in spectators
        )
        has_own_nbars = any(nbar is not None for nbar in nbars)
        return cls(
            eta=mode.eta,
            radial_etas=tuple(other.eta for other in spectators),
            radial_ratios=tuple(other.frequency / mode.frequency for other in spectators),
            doppler_nbar=doppler_nbar,
            radial_nbars=nbars if has_own_nbars else None,
        )


def _checked_nbar(name: str, nbar: float | None) -> float | None:
    if nbar is None:
        return None
    return check_number(name, nbar, 0, MAX_GAUSSIAN_NBAR)


def readout_probability(beta: ArrayLike, nbar: float, coupling: Coupling | None = None) -> Array:
    """Return P(bright) at each `beta`: to first order without a `coupling`, and in full with one.

    The pulse would displace a ground-state ion by ±`beta`/2 at the mean Rabi frequency. That mean
    is over the spectators' thermal states.
    """
    beta = np.asarray(beta, dtype=np.float64)
    if coupling is None:
        nbar = check_number("nbar", nbar, 0, MAX_GAUSSIAN_NBAR)
        return (1 + np.exp(-(nbar + 0.5) * beta**2)) / 2
    nbar = check_number("nbar", nbar, 0, MAX_FULL_NBAR)
    chi = _chi_of_scan(beta.tobytes(), coupling)(math.log(nbar + 0.5))
    return np.clip((1 + chi.reshape(beta.shape)) / 2, 0, 1)


@lru_cache(maxsize=16)
def _chi_of_scan(beta_bytes: bytes, coupling: Coupling) -> Callable[[float], Array]:
    """Return χ at the points of one scan, as a function of log(n̄ + ½).

    The points come as bytes, because an array cannot be the key of a cache.
    """
    from scipy.interpolate import CubicSpline

    beta = np.abs(np.frombuffer(beta_bytes))
    largest = check_number("|beta| in the full model", beta.max(initial=0), 0, MAX_FULL_BETA)
    table_end = 2.0 ** math.ceil(math.log2(max(largest, _SHORTEST_TABLE)))
    table = _chi_table(coupling, table_end)
    return CubicSpline(np.log(_TABLE_NBARS + 0.5), table(beta).T)


@lru_cache(maxsize=32)
def _chi_table(coupling: Coupling, end: float) -> Callable[[Array], Array]:
    """Return χ as a function of β from 0 to `end`.

    The function gives shape (points, n̄), with a column for each of `_TABLE_NBARS`.
    """
    from scipy.interpolate import CubicSpline, PPoly

    eigenvalues, spectrum = _force_spectrum(coupling.eta)
    # The distribution of r at each n̄ of the table. `_rabi_factors` is cached, so these are all one
    # object if the spectators' temperature does not depend on the measured n̄.
    spreads = [_rabi_factors(_spectators(coupling, nbar)) for nbar in _TABLE_NBARS]

    def grid(last: float) -> Array:
        points = math.ceil(_POINTS_PER_RADIAN * last * eigenvalues.max()) + _SPARE_POINTS
        return np.linspace(0, last, points)

    def spline(beta: Array, chi: Array) -> CubicSpline:
        # χ is even in β, so its slope at 0 is clamped to zero.
        return CubicSpline(beta, chi, bc_type=("clamped", "not-a-knot"))

    # First χ without spectators, as far out as the largest factor r needs it.
    beta = grid(end * max(spread.factors.max() for spread in spreads))
    pieces = np.array_split(beta, beta.size // _ROWS_AT_ONCE + 1)
    rows = [np.cos(np.outer(piece, eigenvalues)) @ spectrum for piece in pieces]
    alone = spline(beta, np.vstack(rows))

    # Then its mean over r, for each n̄ of the table.
    beta = grid(end)
    if all(spread is spreads[0] for spread in spreads):  # One sum serves every n̄, and is quicker.
        chi = np.zeros((beta.size, _TABLE_NBARS.size))
        for factor, weight in zip(*spreads[0], strict=True):
            chi += weight * alone(factor * beta)
        return spline(beta, chi)
    columns = []
    for column, (factors, weights) in enumerate(spreads):
        # This takes one n̄'s column out of the spline, so that the others are not evaluated.
        alone_at_nbar = PPoly(alone.c[..., column], alone.x)
        columns.append(weights @ alone_at_nbar(np.outer(factors, beta)))
    return spline(beta, np.column_stack(columns))


def _spectators(coupling: Coupling, measured_nbar: float) -> tuple[_Spectator, ...]:
    """Return each spectator's η and n̄, when the measured mode is at `measured_nbar`."""
    doppler_nbar = measured_nbar if coupling.doppler_nbar is None else coupling.doppler_nbar
    own_nbars = coupling.radial_nbars or [None] * len(coupling.radial_etas)
    spectators = []
    for eta, ratio, nbar in zip(
        coupling.radial_etas, coupling.radial_ratios, own_nbars, strict=True
    ):
        if nbar is None:
            # This is the n̄ at the same temperature, of a mode with `ratio` times the frequency.
            nbar = mode_nbar(doppler_nbar, ratio)
        spectators.append(_Spectator(eta, nbar))
    return tuple(spectators)


@lru_cache(maxsize=8)
def _force_spectrum(eta: float) -> tuple[Array, Array]:
    """Return the force's positive eigenvalues, and their weights in each thermal state.

    The eigenvalues come in pairs ±λ, which give the same cosine. With the thermal populations pₙ, a
    pair's weight is Σₙ pₙ |⟨n|±λ⟩|², summed over both signs. The weights have shape (eigenvalues,
    _TABLE_NBARS), and each column sums to 1.
    """
    from scipy.linalg import eigh_tridiagonal

    # `elements[n]` couples n to n + 1, and is √(n + 1) to first order in η.
    elements = sideband_elements(eta, _LEVELS - 1, 1) / eta
    # The force swaps even and odd levels, so its square is tridiagonal on the even ones alone.
    even_to_odd = elements[0::2]
    odd_to_even = elements[1::2]
    diagonal = even_to_odd**2 + np.append(0, odd_to_even**2)
    squares, vectors = eigh_tridiagonal(diagonal, even_to_odd[:-1] * odd_to_even)
    # The populations pₙ, not yet normalised, with shape (levels, _TABLE_NBARS).
    boltzmann = (_TABLE_NBARS / (_TABLE_NBARS + 1)) ** np.arange(_LEVELS)[:, None]

    def thermal_weights(even: Array) -> Array:
        """Return the weights of the eigenvectors whose even parts are the rows of `even`."""
        # The force, applied to the even part, gives the odd part but for its norm.
        odd = even_to_odd * even
        odd[:, :-1] += odd_to_even * even[:, 1:]
        odd **= 2
        norms = np.maximum(odd.sum(axis=1, keepdims=True), TINY)
        return even**2 @ boltzmann[0::2] + odd @ boltzmann[1::2] / norms

    pieces = np.array_split(vectors.T, len(squares) // _ROWS_AT_ONCE + 1)
    weights = np.vstack([thermal_weights(piece) for piece in pieces])
    return np.sqrt(np.maximum(squares, 0)), weights / weights.sum(axis=0)


@lru_cache(maxsize=512)
def _rabi_factors(spectators: tuple[_Spectator, ...]) -> _RabiFactors:
    """Return the distribution of |r| that all the spectators give together.

    The spectators are independent, so r is the product of one factor from each, and so is its
    weight.
    """
    factors = np.ones(1)
    weights = np.ones(1)
    for spectator in spectators:
        own = _factors_of_one(spectator)
        factors = np.abs(np.outer(factors, own.factors)).ravel()
        weights = np.outer(weights, own.weights).ravel()
        kept = weights > _NEGLIGIBLE_WEIGHT
        factors, weights = factors[kept], weights[kept]
        if factors.size > _MOST_FACTORS:
            factors, weights = _binned(factors, weights)
    return _RabiFactors(factors, weights / weights.sum())


def _factors_of_one(spectator: _Spectator) -> _RabiFactors:
    """Return the distribution of r = Lₙ(η²) over its mean, for one thermal spectator."""
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import eval_laguerre

    eta, nbar = spectator
    # Gaussian quadrature for a thermal distribution, by Golub and Welsch's method. The matrix holds
    # the recurrence of Meixner's polynomials. Its eigenvalues are the values of n, which need not
    # be whole, and the squared first components of its eigenvectors are their weights.
    k = np.arange(_NODES_PER_SPECTATOR)
    n, vectors = eigh_tridiagonal(nbar + k * (2 * nbar + 1), k[1:] * math.sqrt(nbar**2 + nbar))
    # The mean of Lₙ(η²) is exp(−η²n̄). Past one e-fold no Rabi frequency could be calibrated, and
    # the scale is held there so that the tables stay finite.
    scale = math.exp(min(eta**2 * nbar, 1))
    return _RabiFactors(eval_laguerre(np.maximum(n, 0), eta**2) * scale, vectors[0] ** 2)


def _binned(factors: Array, weights: Array) -> _RabiFactors:
    """Return the same distribution with each narrow bin of factors merged into its mean."""
    bin_weights, edges = np.histogram(factors, _MOST_FACTORS, weights=weights)
    moments, _ = np.histogram(factors, edges, weights=weights * factors)
    filled = bin_weights > _NEGLIGIBLE_WEIGHT
    return _RabiFactors(moments[filled] / bin_weights[filled], bin_weights[filled])
