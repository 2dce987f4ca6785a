"""The force's strength from a push and a readout, whatever the ion's temperature.

U_CD(α, X) and a repump leave a thermal state at ±α, and U_CD(iε, X) then gives, at first order,
P(bright) = ½(1 + exp(−4(n̄ + ½)ε²) cos 4εα). The temperature sets only the fringe's height. Its
phase is an area in phase space in units of ħ, and goes as the square of the force.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, laguerre
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter
from modcool_artiq.analysis.fits.together import Scans, fit_together

# The flow is followed in an even number of steps, each of at most this ηα.
_STEP = 0.35
_NODES, _WEIGHTS = hermite_e.hermegauss(14)
# The push and the readout are even in p, so half the plane will do.
_PLANE = (_NODES[:, None] + 1j * _NODES[7:]).ravel()
_SHARES = np.outer(_WEIGHTS, _WEIGHTS[7:]).ravel() / math.pi
_PLANE, _SHARES = _PLANE[_SHARES > 1e-6], _SHARES[_SHARES > 1e-6]
# The nodes follow a readout's fringes while its first-order exponent is below this.
_MOST_DECAY = 12
_OTHER_ENERGIES, _OTHER_SHARES = laguerre.laggauss(2)
# The spin's coherence may fall as an exponential or as a Gaussian of time. This power lies between.
_DECAY_POWER = 1.5
# An echo tells the number of flips during a push only to within this share.
_NOISE_DOUBT = 0.6
# A step of this many standard deviations is small enough to give a slope.
_NUDGE = 0.2
# That slope is rough, so it never accounts for more than this share of an error.
_MOST_SYSTEMATIC = 0.95


class Surroundings(NamedTuple):
    """What blurs a push by α = 1: quanta of `heating`, the spin's `flips`, and `dephasing`.

    The last is the exponent by which the motion loses its phase. `eta` is 0 for couplings of first
    order. `others` is the relative standard deviation of the force that the other modes cause.
    """

    eta: float
    heating: float = 0.0
    flips: float = 0.0
    dephasing: float = 0.0
    others: float = 0.0


class ForceFit(NamedTuple):
    """Each scan's fit, and the two parts of the error of its "scale".

    More scans lower the `statistical` part. They all share the `systematic` one, which comes from
    the doubt about the spin's noise.
    """

    fits: list[Fit]
    statistical: float
    systematic: float


def _weakening(z: Array, eta: float) -> tuple[Array, Array]:
    """Return 2J₁(2η|z|)/(2η|z|) over the ground state's, and its slope against η²|z|²."""
    from scipy.special import j0, j1

    size = np.maximum(eta**2 * (z.real**2 + z.imag**2), 1e-6)
    root = np.sqrt(size)
    weakening, ground = j1(2 * root) / root, math.exp(eta**2 / 2)
    return ground * weakening, ground * (j0(2 * root) - weakening) / size


def _readout(z: Array, epsilon: Array | float, eta: float, flips: Array | float = 0.0) -> Array:
    """Return P(bright). A flip reverses the spin's rotation, which may then end at any angle."""
    angle, steady = 4 * epsilon * z.real * _weakening(z, eta)[0], np.exp(-flips)
    signal = np.cos(angle) @ _SHARES
    if np.any(flips):
        signal = steady * signal + (1 - steady) * (np.sinc(angle / math.pi) @ _SHARES)
    return np.asarray((1 + signal) / 2)


def _steps(reach: float) -> int:
    return max(2 * math.ceil(reach / _STEP / 2), 4)


def _flow(start: Array, alpha: Array, turn: Array, eta: float, steps: int) -> Array:
    """Return the points `start` after 0 to `steps` equal parts of a push by `alpha`.

    Phase space turns steadily meanwhile, by `turn` radians in all.
    """

    def velocity(z: Array) -> Array:
        weakening, slope = _weakening(z, eta)
        return weakening - 2j * eta**2 * z.imag * z * slope

    way, step = [start], alpha[:, None] / steps
    half_turn = np.exp(0.5j * turn[:, None] / steps)
    for _ in range(steps):
        z = half_turn * way[-1]
        way.append(half_turn * (z + step * velocity(z + step / 2 * velocity(z))))
    return np.array(way)


def pushed_probability(
    alpha: Array,
    epsilon: float,
    nbar: Array | float,
    eta: float,
    flips: Array | float = 0.0,
    steps: int = 0,
    *,
    readout_flips: Array | float = 0.0,
    dephasing: Array | float = 0.0,
) -> Array:
    """Return P(bright) at each `alpha`, beyond the Lamb-Dicke regime unless `eta` is 0.

    The thermal Wigner function follows the classical flow, which is exact at first order. The
    spin flips `flips` times on average during the push, and `readout_flips` times during the
    readout. A flip reverses the push, which may then end anywhere.

    The motion's coherence falls by the exponent `dephasing` during the push, so its phase walks
    at random with the variance 2 × `dephasing`. A steady turn by ±√(3 × `dephasing`) stands for
    that walk: it shortens the push as much, and spreads its direction nearly as much.
    """
    steps = steps or _steps(eta * alpha.max())
    simpson = np.array([1, *(4, 2) * (steps // 2 - 1), 4, 1]) / (3 * steps)
    start = np.sqrt((nbar + 0.5 + 0 * alpha) / 2)[:, None] * _PLANE
    turn = np.sqrt(3 * dephasing + 0 * alpha)
    ways = [_flow(start, alpha, sign * turn, eta, steps) for sign in (1, -1)]
    outcomes = np.mean(_readout(np.array(ways), epsilon, eta, readout_flips), axis=0)
    steady = np.exp(-flips)
    return np.asarray(steady * outcomes[-1] + (1 - steady) * (simpson @ outcomes))


def _factors(others: float, mean: float = 1.0) -> list[tuple[float, float]]:
    """Return a few factors on the force, with their shares; one, if they would hardly differ."""
    if others < 0.02:
        return [(mean, 1.0)]
    return list(zip(mean * (1 + others * (1 - _OTHER_ENERGIES)), _OTHER_SHARES, strict=True))


def fit_force(
    scans: Scans, epsilon: float, nbar: float, ion: Surroundings, detection: Detection
) -> ForceFit:
    """Fit "scale", the true force over the assumed one, and "nbar" to a scan of the assumed α.

    The search starts from the given `nbar`. "noise" is the true number of the spin's flips over
    the expected one.
    """
    steps = _steps(ion.eta * scans[0].x.max())

    def probability(number: int, alpha: Array, values: Array) -> Array:
        scale, before, noise = values
        # The push's length, in coherence times of the spin.
        elapsed = 2 * ion.flips * alpha
        flips = noise * elapsed**_DECAY_POWER / 2
        # The readout meets the rate of flips that the push has reached: their slope against α.
        readout_flips = noise * _DECAY_POWER * elapsed ** (_DECAY_POWER - 1) * ion.flips * epsilon
        total = np.zeros(len(alpha))
        for factor, share in _factors(ion.others, scale):
            total += share * pushed_probability(
                factor * alpha,
                factor * epsilon,
                before + ion.heating * alpha,
                scale * ion.eta,
                flips,
                steps,
                readout_flips=readout_flips,
                dephasing=ion.dephasing * alpha,
            )
        return total

    natural = 0.25 / epsilon**2  # The energy at which the fringe has fallen to 1/e.
    parameters = {
        "scale": Parameter(0.3, 2, open_low=True, open_high=True),
        "nbar": Parameter(0, max(8 * natural, 4 * nbar)),
        "noise": Parameter(0, 10),
    }

    def fit(starts: ArrayLike, noise: float) -> list[Fit]:
        priors = {"noise": (noise, _NOISE_DOUBT)}
        return fit_together(probability, scans, parameters, starts, detection, priors, undriven=0.5)

    scales = 1.125 ** np.arange(-7, 6)
    fits = fit([(s, warmer * nbar / s**2, 1) for s in scales for warmer in (0.6, 1.2)], noise=1.0)
    best = fits[0]
    if not best.ok:
        return ForceFit(fits, best.errors["scale"], 0.0)
    # How far the result follows the expected noise is the part of its error that comes from there.
    nudged = fit([list(best.values.values())], noise=1 + _NUDGE * _NOISE_DOUBT)[0]
    shift = abs(nudged.values["scale"] - best.values["scale"]) / _NUDGE if nudged.ok else 0.0
    systematic = min(shift, _MOST_SYSTEMATIC * best.errors["scale"])
    return ForceFit(fits, math.sqrt(best.errors["scale"] ** 2 - systematic**2), systematic)


def fit_temperature(scans: Scans, ion: Surroundings, detection: Detection) -> list[Fit]:
    """Fit "nbar" to a scan of readouts U_CD(β/2, X), with no push."""

    def probability(number: int, beta: Array, values: Array) -> Array:
        z = math.sqrt((values[0] + 0.5) / 2) * _PLANE
        parts = [
            share * _readout(z, r * beta[:, None] / 2, ion.eta) for r, share in _factors(ion.others)
        ]
        return np.asarray(np.sum(parts, axis=0))

    # Past η²n̄ = ½ a hotter ion hardly feels more of the force.
    hottest = min(_MOST_DECAY / scans[0].x.max() ** 2, 0.7 / max(ion.eta, 1e-6) ** 2)
    parameters = {"nbar": Parameter(0, hottest, open_high=True)}
    starts = hottest * np.geomspace(0.003, 0.7, 4)
    return fit_together(probability, scans, parameters, starts, detection, {})
