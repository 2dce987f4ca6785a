"""The force's strength from a push and a readout, whatever the ion's temperature.

U_CD(γ, X) = exp(X(γa† − γ*a)) displaces the motion by ±γ, according to the spin along X. The *push*
is U_CD(α, X) and a repump, which resets the spin. They leave a thermal state at ±α. The readout
U_CD(iε, X) then gives, at first order, P(bright) = ½(1 + exp(−4(n̄ + ½)ε²) cos 4εα). The
temperature sets only the fringe's height. Its phase is an area in phase space in units of ħ, and
goes as the square of the force.

Beyond first order, the model follows a few dozen points z of phase space through the push, as
classical particles. They sample the thermal state's Wigner function, so n̄ + ½ is the mean of |z|².
Re z is the position, along which the push acts, and Im z is the momentum. A *flip* is a jump of the
spin between +X and −X, as its dephasing causes, and reverses the force.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, laguerre
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Detection
from modcool_artiq.analysis.fits.likelihood import Fit, Parameter
from modcool_artiq.analysis.fits.together import Scans, fit_together

# A push is followed in an even number of steps, each of at most this ηα.
_LONGEST_STEP = 0.35
_FEWEST_STEPS = 4
# Phase space is sampled by Gauss-Hermite's rule with this many nodes along each axis.
_NODES_PER_AXIS = 14
# Samples of less weight than this are left out.
_NEGLIGIBLE_WEIGHT = 1e-6
# The samples resolve a readout's fringes while its first-order exponent, about n̄β², is below this.
_MOST_READOUT_EXPONENT = 12
# η²|z|² is kept above this, since the coupling's formula is 0/0 at the origin.
_LEAST_ETA_SQUARED_N = 1e-6
# Two energies of the other modes, in units of the mean, stand for their thermal distribution.
_OTHER_ENERGIES, _OTHER_WEIGHTS = laguerre.laggauss(2)
# A smaller relative spread of the force than this is not worth doubling the work for.
_NEGLIGIBLE_SPREAD = 0.02

# The spin's coherence may fall as an exponential or as a Gaussian of time. This power lies between.
_DECAY_POWER = 1.5
# The expected number of flips during a push comes from a spin echo, and has this relative standard
# deviation.
_NOISE_DOUBT = 0.6
# To find how the fitted force depends on that number, the number is raised by this many standard
# deviations.
_NUDGE = 0.2
# The systematic error so found is rough, so it is capped at this share of the whole error.
_MOST_SYSTEMATIC = 0.95

# The ranges of the true force and of the true number of flips, each over the expected one. An
# open end is only where the search stops. A fit whose interval reaches one is marked as not `ok`.
_SCALE = Parameter(0.3, 2, open_low=True, open_high=True)
_NOISE = Parameter(0, 10)
# The fitted n̄ may be as high as lowers the fringe by this many e-folds, or this many times the
# expected n̄, whichever is higher.
_MOST_FRINGE_E_FOLDS = 8
_MOST_NBAR_FACTOR = 4
# The first guesses of the force are close together, since the fringe's phase goes as its square.
_GUESSED_SCALES = 1.125 ** np.arange(-7, 6)
# With each, the ion is guessed to be colder and warmer than expected, by these factors.
_GUESSED_WARMTHS = (0.6, 1.2)

# Past η²n̄ = ½ a hotter ion hardly feels more of the force, so a fit of n̄ stops a little beyond.
_MOST_ETA_SQUARED_NBAR = 0.7
# That fit's first guesses are these shares of the highest n̄ that it allows.
_GUESSED_SHARES_OF_HOTTEST = np.geomspace(0.003, 0.7, 4)


def _phase_space_samples() -> tuple[Array, Array]:
    """Return complex points and weights that stand for a Gaussian of variance 1 along each axis."""
    nodes, weights = hermite_e.hermegauss(_NODES_PER_AXIS)
    # The push and the readout are even in momentum, so the upper half of the plane will do.
    upper = nodes > 0
    points = (nodes[:, None] + 1j * nodes[upper]).ravel()
    # The whole plane's weights sum to 2π, so those of its upper half sum to π.
    weights = np.outer(weights, weights[upper]).ravel() / math.pi
    kept = weights > _NEGLIGIBLE_WEIGHT
    return points[kept], weights[kept]


_SAMPLES, _SAMPLE_WEIGHTS = _phase_space_samples()


class Surroundings(NamedTuple):
    """What blurs a push by α = 1.

    `eta` is 0 for couplings of first order. During the push the mode gains `heating` quanta, the
    spin flips `flips` times, and the motion's coherence falls by the exponent `dephasing`. `others`
    is the relative standard deviation of the force that the other modes cause.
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


def fit_force(
    scans: Scans, epsilon: float, nbar: float, ion: Surroundings, detection: Detection
) -> ForceFit:
    """Fit "scale", the true force over the assumed one, to scans of the assumed α.

    Each push is read out with the assumed `epsilon`. "nbar" is fitted too, starting from the given
    `nbar`. So is "noise", the true number of the spin's flips over the expected one.
    """
    # The number of steps is fixed, so that the model is smooth in the fitted values.
    steps = _steps_for(ion.eta * scans[0].x.max())

    def probability(scan_number: int, alpha: Array, values: Array) -> Array:
        scale, initial_nbar, noise = values
        # The push's length, in coherence times of the spin. A mean of m flips leaves the coherence
        # exp(−2m), which is set equal to exp(−noise × elapsed^_DECAY_POWER).
        elapsed = 2 * ion.flips * alpha
        flips = noise * elapsed**_DECAY_POWER / 2
        # The readout goes on at the rate of flips that the push has reached: ε × d(flips)/dα.
        readout_flips = noise * _DECAY_POWER * elapsed ** (_DECAY_POWER - 1) * ion.flips * epsilon
        total = np.zeros(len(alpha))
        for factor, weight in _force_factors(ion.others, scale):
            total += weight * pushed_probability(
                factor * alpha,
                factor * epsilon,
                initial_nbar + ion.heating * alpha,
                scale * ion.eta,
                flips,
                steps,
                readout_flips=readout_flips,
                dephasing=ion.dephasing * alpha,
            )
        return total

    # The fringe's height is exp(−4(n̄ + ½)ε²).
    nbar_per_e_fold = 0.25 / epsilon**2
    hottest = max(_MOST_FRINGE_E_FOLDS * nbar_per_e_fold, _MOST_NBAR_FACTOR * nbar)
    parameters = {"scale": _SCALE, "nbar": Parameter(0, hottest), "noise": _NOISE}

    def fit(starts: ArrayLike, expected_noise: float) -> list[Fit]:
        priors = {"noise": (expected_noise, _NOISE_DOUBT)}
        return fit_together(probability, scans, parameters, starts, detection, priors, undriven=0.5)

    # The fringe's height shows n̄ × scale², so a guess of a stronger force goes with a lower n̄.
    guesses = [
        (scale, warmth * nbar / scale**2, 1)
        for scale in _GUESSED_SCALES
        for warmth in _GUESSED_WARMTHS
    ]
    fits = fit(guesses, expected_noise=1.0)
    best = fits[0]
    error = best.errors["scale"]
    if not best.ok:
        return ForceFit(fits, statistical=error, systematic=0.0)

    # The systematic error is the shift of "scale" for one standard deviation of the noise's prior.
    # It is found by refitting with that prior moved a little.
    nudged = fit([list(best.values.values())], expected_noise=1 + _NUDGE * _NOISE_DOUBT)[0]
    systematic = 0.0
    if nudged.ok:
        shift = abs(nudged.values["scale"] - best.values["scale"]) / _NUDGE
        systematic = min(shift, _MOST_SYSTEMATIC * error)
    return ForceFit(fits, math.sqrt(error**2 - systematic**2), systematic)


def fit_temperature(scans: Scans, ion: Surroundings, detection: Detection) -> list[Fit]:
    """Fit "nbar" to scans of β, for readouts U_CD(β/2, X) with no push."""

    def probability(scan_number: int, beta: Array, values: Array) -> Array:
        (nbar,) = values
        z = math.sqrt((nbar + 0.5) / 2) * _SAMPLES
        total = np.zeros(len(beta))
        for factor, weight in _force_factors(ion.others):
            total += weight * _readout_probability(z, factor * beta[:, None] / 2, ion.eta)
        return total

    hottest = _MOST_READOUT_EXPONENT / scans[0].x.max() ** 2
    if ion.eta > 0:
        hottest = min(hottest, _MOST_ETA_SQUARED_NBAR / ion.eta**2)
    parameters = {"nbar": Parameter(0, hottest, open_high=True)}
    starts = hottest * _GUESSED_SHARES_OF_HOTTEST
    return fit_together(probability, scans, parameters, starts, detection, priors={})


def pushed_probability(
    alpha: Array,
    epsilon: float,
    nbar: Array | float,
    eta: float,
    flips: Array | float = 0.0,
    steps: int | None = None,
    *,
    readout_flips: Array | float = 0.0,
    dephasing: Array | float = 0.0,
) -> Array:
    """Return P(bright) after a push by each `alpha` and a readout by `epsilon`.

    This holds beyond the Lamb-Dicke regime, and is exact at first order, where `eta` is 0. The push
    is followed in an even number of `steps`, by default as few as will do.

    The spin flips `flips` times on average during the push, and `readout_flips` times during the
    readout. A flip reverses the push, which may then end anywhere along its way.

    The motion's coherence falls by the exponent `dephasing` during the push, so its phase walks
    at random with the variance 2 × `dephasing`. A steady turn by ±√(3 × `dephasing`) stands for
    that walk: it shortens the push as much, and spreads its direction nearly as much.
    """
    if steps is None:
        steps = _steps_for(eta * alpha.max())
    thermal_width = np.broadcast_to(np.sqrt((nbar + 0.5) / 2), alpha.shape)
    start = thermal_width[:, None] * _SAMPLES
    turn = np.broadcast_to(np.sqrt(3 * dephasing), alpha.shape)
    # The shape is (2 turns, steps + 1, points, samples).
    paths = np.array([_path(start, alpha, sign * turn, eta, steps) for sign in (1, -1)])
    # This is what the readout would give after each step, with shape (steps + 1, points).
    along_the_way = np.mean(_readout_probability(paths, epsilon, eta, readout_flips), axis=0)

    # A flip at a random time leaves a net push that is uniform from 0 to α in size. Simpson's rule
    # takes the mean over that. The chance of no flip is Poisson's, exp(−flips).
    simpson_weights = np.array([1, *(4, 2) * (steps // 2 - 1), 4, 1]) / (3 * steps)
    after_a_flip = simpson_weights @ along_the_way
    no_flip = np.exp(-flips)
    return np.asarray(no_flip * along_the_way[-1] + (1 - no_flip) * after_a_flip)


def _steps_for(eta_alpha: float) -> int:
    """Return the even number of steps in which a push of this ηα is followed."""
    return max(2 * math.ceil(eta_alpha / _LONGEST_STEP / 2), _FEWEST_STEPS)


def _path(start: Array, alpha: Array, turn: Array, eta: float, steps: int) -> Array:
    """Return where the samples are after 0 to `steps` equal parts of a push by each `alpha`.

    `start` has shape (alphas, samples). Phase space turns steadily during the push, by `turn`
    radians in all. The result has shape (steps + 1, alphas, samples). Each step is one of the
    midpoint method, between two halves of that step's turn.
    """

    def velocity(z: Array) -> Array:
        """Return dz/dα, from Hamilton's equations for a force that weakens with |z|.

        For z = q + ip, the Hamiltonian is H = p × coupling(η²|z|²).
        Then dq/dα = ∂H/∂p and dp/dα = −∂H/∂q.
        """
        coupling, slope = _coupling_and_slope(z, eta)
        return coupling - 2j * eta**2 * z.imag * z * slope

    step = alpha[:, None] / steps
    half_turn = np.exp(0.5j * turn[:, None] / steps)
    path = [start]
    for _ in range(steps):
        z = half_turn * path[-1]
        midpoint = z + step / 2 * velocity(z)
        path.append(half_turn * (z + step * velocity(midpoint)))
    return np.array(path)


def _readout_probability(
    z: Array, epsilon: Array | float, eta: float, flips: Array | float = 0.0
) -> Array:
    """Return P(bright) after a readout by `epsilon`, averaged over the samples along z's last axis.

    A sample turns the spin by the angle 4ε Re z × coupling. A flip of the spin reverses that
    rotation, which may then end at any smaller angle. The mean cosine of those is sin(angle)/angle.
    """
    coupling, _ = _coupling_and_slope(z, eta)
    angle = 4 * epsilon * z.real * coupling
    signal = np.cos(angle) @ _SAMPLE_WEIGHTS
    if np.any(flips):
        no_flip = np.exp(-flips)
        after_a_flip = np.sinc(angle / math.pi) @ _SAMPLE_WEIGHTS
        signal = no_flip * signal + (1 - no_flip) * after_a_flip
    return np.asarray((1 + signal) / 2)


def _coupling_and_slope(z: Array, eta: float) -> tuple[Array, Array]:
    """Return the force at `z` over the ground state's, and its derivative by η²|z|².

    The force weakens as 2J₁(2η|z|)/(2η|z|), which is exp(−η²/2) for the ground state.
    """
    from scipy.special import j0, j1

    eta_squared_n = np.maximum(eta**2 * (z.real**2 + z.imag**2), _LEAST_ETA_SQUARED_N)
    root = np.sqrt(eta_squared_n)
    weakening = j1(2 * root) / root
    scale = math.exp(eta**2 / 2)
    return scale * weakening, scale * (j0(2 * root) - weakening) / eta_squared_n


def _force_factors(spread: float, mean: float = 1.0) -> list[tuple[float, float]]:
    """Return pairs of a factor on the force and its weight, for the other modes' thermal motion.

    The factors have this `mean` and this relative standard deviation, `spread`. The force falls
    linearly with the other modes' energy E, as 1 + spread × (1 − E). E is exponentially distributed
    with a mean of 1, and two Gauss-Laguerre nodes stand for it.
    """
    if spread < _NEGLIGIBLE_SPREAD:
        return [(mean, 1.0)]
    factors = mean * (1 + spread * (1 - _OTHER_ENERGIES))
    return list(zip(factors, _OTHER_WEIGHTS, strict=True))
