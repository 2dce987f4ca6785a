"""Lines, flops and echoes of a thermal ion, however far beyond the Lamb-Dicke regime it is.

A level n has the carrier coupling J₀(2η√(n + ½)), where an ion at rest would have 1. Two numbers
describe how the coupling varies from shot to shot:

- The *spread* is η²(n̄ + ½). While it is small, it is the share by which the motion slows a flop.
- The *blur* is the relative variance of the field, from the laser and from the other modes.

The *field* is the light's amplitude, to which the Rabi frequency is proportional. An ion *at rest*
has no motion at all, not even that of the ground state. An *echo* is a sequence in which a later
pulse undoes an earlier one, if their fields match.

Each fit returns one Fit for each of its scans, as `fit_together` does. A prior is a pair of a mean
and a standard deviation.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from modcool_artiq.analysis.fits.counts import Array, Detection
from modcool_artiq.analysis.fits.initial_guesses import spacing
from modcool_artiq.analysis.fits.likelihood import Fit, Parameter, Problem
from modcool_artiq.analysis.fits.together import EDGE_SIGMAS, Prior, Scans, fit_together
from modcool_artiq.coupling import sideband_elements

# A thermal mean is ∫ f(E) exp(−E) dE, where E is the energy over the mean energy. It is taken by
# Gauss-Legendre's rule from 0 to this E, as f(_ENERGIES) @ _THERMAL_WEIGHTS.
_HIGHEST_ENERGY = 8
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(56)
_ENERGIES = _HIGHEST_ENERGY / 2 * (_NODES + 1)
_THERMAL_WEIGHTS = _NODE_WEIGHTS * np.exp(-_ENERGIES) / (_NODE_WEIGHTS @ np.exp(-_ENERGIES))

# The ranges that several fits share. A contrast may exceed 1, so that no bound biases it.
_SPREAD = Parameter(0, 3)
_BLUR = Parameter(0, 0.02)
_CONTRAST = Parameter(0.1, 1.1)
# What a working apparatus usually gives. The priors are wide, so that good data overrule them.
_USUAL_BLUR = 2e-4
_BLUR_PRIOR = (_USUAL_BLUR, 1e-3)
_USUAL_CONTRAST = 0.9
_CONTRAST_PRIOR = (_USUAL_CONTRAST, 0.3)
# The first guess of a probability or a contrast that should be 1. It is just inside the bound.
_NEARLY_ONE = 0.98

# A line's first guesses lie at and beside this many of its darkest points, with each of these
# areas.
_DARKEST_POINTS = 3
_GUESSED_AREAS = (0.6, 1, 1.8)

# A flop is fitted if the scan holds at least this many cycles.
_FEWEST_CYCLES = 0.15
# The frequencies that are searched for first guesses differ by this many cycles over the scan.
_SEARCH_STEP = 0.07

# Of two scans of a carrier echo, either may be the one in which the pulses mostly cancel. These are
# the first guesses of "opposed" for the two cases.
_GUESSED_OPPOSED = (0.85, 0.15)
# The prior of a carrier echo's first angle, true over expected. That pulse has been calibrated, so
# its angle is known to a few per cent.
_CALIBRATED_EXCESS = (1, 0.05)

# A sideband echo sums over levels up to this many times n̄ + 1, which leaves out a thousandth.
_HIGHEST_LEVEL_FACTOR = 7
# The sum takes at most this many of those levels, evenly spaced.
_MOST_LEVELS = 250
# This η gives the couplings of first order, and can still be divided by.
_LEAST_ETA = 1e-6


def _couplings(spread: float) -> Array:
    """Return the carrier's coupling at each of the energies that stand for a thermal state."""
    from scipy.special import j0

    return np.asarray(j0(2 * np.sqrt(spread * _ENERGIES)))


def mean_square_coupling(spread: float) -> float:
    """Return the thermal mean of the square of the carrier's coupling."""
    return float(_couplings(spread) ** 2 @ _THERMAL_WEIGHTS)


def flop(angle: Array, spread: float, blur: float = 0.0) -> Array:
    """Return P(bright) − P(dark) after a carrier pulse that turns an ion at rest by `angle`.

    That is the thermal mean of cos θ × exp(−blur θ²/2), where θ is `angle` in radians times the
    coupling. The second factor is the mean over a normal noise of the field. The result has the
    shape of `angle`.
    """
    turned = angle[..., None] * _couplings(spread)
    return np.asarray((np.cos(turned) * np.exp(-blur / 2 * turned**2)) @ _THERMAL_WEIGHTS)


def fit_line(scans: Scans, time: float, spread: Prior, detection: Detection) -> list[Fit]:
    """Fit the "centre" in Hz of the dip that a carrier pulse of length `time` (s) makes in a scan.

    The pulse's "area" is in π pulses of an ion at rest. The dip hangs from the probability "top".
    `spread` is the prior of "spread".
    """
    x = scans[0].x
    # The fit is in the distance from the scan's middle, to keep the digits of a large frequency.
    middle = x.mean()
    step = spacing(x)

    def probability(scan_number: int, frequency: Array, values: Array) -> Array:
        centre, area, fitted_spread, contrast, top = values
        # This is Rabi's formula, (rabi/W)² sin²(πW) with W = √(rabi² + detuning²). Both frequencies
        # are in cycles during the pulse. The arrays broadcast to shape (points, energies).
        rabi = area / 2 * _couplings(fitted_spread)
        detuning = (frequency[:, None] - middle - centre) * time
        dark = (math.pi * rabi * np.sinc(np.hypot(rabi, detuning))) ** 2 @ _THERMAL_WEIGHTS
        return np.asarray(top - contrast * dark)

    # The centre may lie this far from the middle, in Hz: up to half a step from either end.
    reach = np.ptp(x) / 2 - step / 2
    parameters = {
        "centre": Parameter(-reach, reach),
        "area": Parameter(0.1, 3),
        "spread": _SPREAD,
        "contrast": Parameter(0, _CONTRAST.high),
        "top": Parameter(0.5, 1),
    }
    darkest = x[np.argsort(scans[0].bright)[:_DARKEST_POINTS]] - middle
    centres = {*darkest, *(darkest - step), *(darkest + step)}
    expected_spread, _ = spread
    starts = [
        (centre, area, expected_spread, _USUAL_CONTRAST, _NEARLY_ONE)
        for centre in centres
        for area in _GUESSED_AREAS
    ]
    priors = {"spread": spread, "contrast": _CONTRAST_PRIOR}
    (fit,) = fit_together(probability, scans, parameters, starts, detection, priors)
    centre = fit.values["centre"]
    if abs(centre) + EDGE_SIGMAS * fit.errors["centre"] > reach:
        fit = fit.refused(Problem.OUT_OF_RANGE, "the line is at the scan's edge, or beyond")
    return [dataclasses.replace(fit, values=fit.values | {"centre": middle + centre})]


def fit_flops(
    scans: Scans, rates: Sequence[float], spread: Prior, detection: Detection
) -> list[Fit]:
    """Fit one or two carrier flops, whose Rabi frequencies at rest should be `rates` in Hz.

    The scans are of the pulse's length in s. "excess" is the true Rabi frequency over the expected
    one. For two flops it is the geometric mean of both, and "ratio" is the second flop's excess
    over the first's. `spread` is the prior of "spread".
    """
    expected_cycles = scans[0].x * rates[0]
    slowest = _FEWEST_CYCLES / expected_cycles.max()
    fastest = 0.5 / spacing(expected_cycles)  # A cycle needs two points.
    parameters = {
        # An open end of a range is only where the search stops, and the truth may lie beyond it. A
        # fit whose 95 % interval reaches an open end is marked as not `ok`.
        "excess": Parameter(slowest, fastest, open_low=True, open_high=True),
        "spread": _SPREAD,
        "blur": _BLUR,
        "contrast": _CONTRAST,
    }
    if len(scans) > 1:
        parameters["ratio"] = Parameter(0.25, 4)

    def probability(scan_number: int, time: Array, values: Array) -> Array:
        named = dict(zip(parameters, values, strict=True))
        excess = named["excess"]
        if "ratio" in named:
            # The first flop is slower by the root of the ratio, and the second is faster by it.
            excess *= named["ratio"] ** (scan_number - 0.5)
        angle = math.tau * rates[scan_number] * excess * time
        return np.asarray(
            1 - named["contrast"] * (1 - flop(angle, named["spread"], named["blur"])) / 2
        )

    searched = np.arange(slowest, fastest, _SEARCH_STEP / expected_cycles.max())

    def likeliest_excess(scan_number: int, guessed_spread: float) -> float:
        """Return the searched excess whose flop fits one scan best, by least squares."""
        scan = scans[scan_number]
        angles = math.tau * rates[scan_number] * np.outer(searched, scan.x)
        curves = detection.observed((1 + flop(angles, guessed_spread, _USUAL_BLUR)) / 2)
        squares = np.sum((scan.bright - scan.shots * curves) ** 2, axis=1)
        return float(searched[np.argmin(squares)])

    # A hot ion's flop in few shots can mislead the search, so the expected values are a guess too.
    expected_spread, spread_error = spread
    usual = {"blur": _USUAL_BLUR, "contrast": _NEARLY_ONE}
    guesses = [usual | {"excess": 1.0, "spread": expected_spread, "ratio": 1.0}]
    for guessed_spread in (expected_spread, expected_spread + spread_error):
        excesses = [likeliest_excess(number, guessed_spread) for number in range(len(scans))]
        first, last = excesses[0], excesses[-1]
        found = {"excess": math.sqrt(first * last), "spread": guessed_spread, "ratio": last / first}
        guesses.append(usual | found)
    priors = {"spread": spread, "blur": _BLUR_PRIOR}
    starts = _in_order_of(parameters, guesses)
    return fit_together(probability, scans, parameters, starts, detection, priors)


def fit_carrier_echo(scans: Scans, angle: float, spread: Prior, detection: Detection) -> list[Fit]:
    """Fit the "ratio" of two fields, true over expected, to a carrier pulse that a second undoes.

    The first pulse should turn an ion at rest by `angle` radians, and the second by x times that,
    where x is scanned. They cancel for every n at once. "excess" is the first pulse's true angle
    over the expected one, and `spread` is the prior of "spread".

    If there is one scan, its pulses have opposite phases. If there are two, the phase between the
    pulses is unknown, and differs by half a turn between the scans. "opposed" is then the share of
    the first scan in which the pulses cancel. In the rest they add up.
    """
    phase_is_known = len(scans) == 1
    parameters = {
        "ratio": _ratios_within(scans[0].x),
        "excess": Parameter(0.5, 2),
        "spread": _SPREAD,
        "contrast": _CONTRAST,
    }
    if not phase_is_known:
        parameters["opposed"] = Parameter(0, 1)

    def probability(scan_number: int, x: Array, values: Array) -> Array:
        named = dict(zip(parameters, values, strict=True))
        first_angle = named["excess"] * angle
        signal = flop(first_angle * (1 - named["ratio"] * x), named["spread"], _USUAL_BLUR)
        if not phase_is_known:
            opposed = named["opposed"] if scan_number == 0 else 1 - named["opposed"]
            added = flop(first_angle * (1 + named["ratio"] * x), named["spread"], _USUAL_BLUR)
            signal = opposed * signal + (1 - opposed) * added
        return np.asarray((1 + named["contrast"] * signal) / 2)

    expected_spread, _ = spread
    usual = {"excess": 1.0, "spread": expected_spread, "contrast": _USUAL_CONTRAST}
    ratios = 1 / scans[0].x
    if phase_is_known:
        guesses = [usual | {"ratio": ratio} for ratio in ratios]
    else:
        # Pulses that add up show the angle itself, so it is also guessed a radian to either side.
        excesses = 1 + np.array([-1, 0, 1]) / angle
        guesses = [
            usual | {"ratio": ratio, "excess": excess, "opposed": opposed}
            for ratio, excess, opposed in itertools.product(ratios, excesses, _GUESSED_OPPOSED)
        ]
    priors = {"spread": spread, "excess": _CALIBRATED_EXCESS}
    starts = _in_order_of(parameters, guesses)
    return fit_together(probability, scans, parameters, starts, detection, priors)


def fit_sideband_echo(
    scans: Scans, angle: float, swap: float, eta: float, nbar: float, detection: Detection
) -> list[Fit]:
    """Fit the "ratio" of the red sideband's field to the blue one's, true over expected.

    The echo has three pulses. A blue pulse should turn n = 0 by `angle` radians. A carrier pulse
    should turn it by `swap`, about π, which swaps the spin states. A red pulse then undoes the blue
    one, and is x times as long, where x is scanned. `eta` is 0 for couplings of first order.

    "excess" is the blue pulse's true angle over the expected one. "coherence" is what remains of
    the interference between the two paths through the echo.
    """
    eta = max(eta, _LEAST_ETA)
    highest = math.ceil(_HIGHEST_LEVEL_FACTOR * (nbar + 1))
    n = np.arange(0, highest, math.ceil(highest / _MOST_LEVELS))
    populations = (nbar / (nbar + 1)) ** n
    populations /= populations.sum()
    # Entry n is the sideband's coupling between n − 1 and n, over that between 0 and 1.
    sideband = np.append(0, sideband_elements(eta, highest + 2, 1) / eta)
    # Each angle from here on is half that on the Bloch sphere, so its sine is an amplitude.
    # The elements of order 0 are the carrier's coupling in each level, over that in n = 0.
    carrier = swap / 2 * sideband_elements(eta, highest + 1, 0)

    def probability(scan_number: int, x: Array, values: Array) -> Array:
        ratio, excess, coherence, contrast = values
        # `blue` has shape (levels,) and `red` (points, 1), so `bright` has (points, levels).
        blue = excess * angle / 2 * sideband[n + 1]
        red = excess * angle / 2 * ratio * x[:, None]
        # The blue pulse leaves the ion bright in level n, or makes it dark in level n + 1.
        stayed = np.cos(blue)
        went = np.sin(blue)
        # If the carrier swaps the spin, both paths can end bright in n + 1, and they interfere.
        via_n = stayed * np.sin(carrier[n]) * np.sin(red * sideband[n + 1])
        via_next = went * np.sin(carrier[n + 1]) * np.cos(red * sideband[n + 1])
        bright = via_n**2 + via_next**2 - 2 * coherence * via_n * via_next
        # If it does not, they can end bright in n and in n + 2.
        bright += (stayed * np.cos(carrier[n]) * np.cos(red * sideband[n])) ** 2
        bright += (went * np.cos(carrier[n + 1]) * np.sin(red * sideband[n + 2])) ** 2
        return np.asarray(0.5 + contrast * (bright @ populations - 0.5))

    parameters = {
        "ratio": _ratios_within(scans[0].x),
        "excess": Parameter(0.2, 4),
        "coherence": Parameter(0, _CONTRAST.high),
        "contrast": _CONTRAST,
    }
    # Only the ratio is wanted. Wide priors keep the other values from wandering off.
    priors = {"excess": (1, 0.4), "coherence": (0.8, 0.5), "contrast": _CONTRAST_PRIOR}
    usual = {"excess": 1, "coherence": 0.9, "contrast": 0.95}
    starts = _in_order_of(parameters, [usual | {"ratio": 1 / x} for x in scans[0].x])
    return fit_together(probability, scans, parameters, starts, detection, priors)


def _ratios_within(x: Array) -> Parameter:
    """Return the range of ratios whose echo, at x = 1/ratio, lies within the scan."""
    return Parameter(1 / x.max(), 1 / x.min(), open_low=True, open_high=True)


def _in_order_of(
    parameters: Mapping[str, Parameter], guesses: Sequence[Mapping[str, float]]
) -> list[list[float]]:
    """Return guesses that are given by name as rows of the values of `parameters`."""
    return [[guess[name] for name in parameters] for guess in guesses]
