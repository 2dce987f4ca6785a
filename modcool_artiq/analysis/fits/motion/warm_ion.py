"""Lines, flops and echoes of a thermal ion, however far beyond the Lamb-Dicke regime it is.

The `spread` is η²(n̄ + ½). While it is small, it is the share by which the motion slows a carrier
flop. A level n has the carrier coupling J₀(2η√(n + ½)), where an ion at rest would have 1.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.initial_guesses import spacing
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter
from modcool_artiq.analysis.fits.together import Scans, fit_together
from modcool_artiq.coupling import sideband_elements

# Energies up to 8 times the mean, with their thermal shares.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(56)
_ENERGIES = 4 * (_NODES + 1)
_SHARES = _WEIGHTS * np.exp(-_ENERGIES) / (_WEIGHTS @ np.exp(-_ENERGIES))
_SPREAD, _CONTRAST = Parameter(0, 3), Parameter(0.1, 1.1)
# The relative variance of the field from shot to shot, by the laser and by the other modes.
_BLUR, _USUAL_BLUR = Parameter(0, 0.02), (2e-4, 1e-3)
_MOST_LEVELS = 250


def _couplings(spread: float) -> Array:
    from scipy.special import j0

    return np.asarray(j0(2 * np.sqrt(spread * _ENERGIES)))


def mean_square_coupling(spread: float) -> float:
    """Return the thermal mean of the square of the carrier's coupling."""
    return float(_couplings(spread) ** 2 @ _SHARES)


def flop(angle: Array, spread: float, blur: float = 0.0) -> Array:
    """Return P(bright) − P(dark) after a carrier pulse that turns an ion at rest by `angle`."""
    turned = angle[..., None] * _couplings(spread)
    return np.asarray((np.cos(turned) * np.exp(-blur / 2 * turned**2)) @ _SHARES)


def fit_line(
    scans: Scans, time: float, spread: tuple[float, float], detection: Detection
) -> list[Fit]:
    """Fit the "centre" in Hz of the dip that a carrier pulse of `time` seconds makes.

    Its "area" is in π pulses of an ion at rest.
    """
    x = scans[0].x
    origin, step = x.mean(), spacing(x)

    def probability(number: int, frequency: Array, values: Array) -> Array:
        centre, area, width, contrast, top = values
        turns, off = area / 2 * _couplings(width), (frequency[:, None] - origin - centre) * time
        dark = (math.pi * turns * np.sinc(np.hypot(turns, off))) ** 2 @ _SHARES
        return np.asarray(top - contrast * dark)

    reach = np.ptp(x) / 2 - step / 2
    parameters = {
        "centre": Parameter(-reach, reach),
        **{"area": Parameter(0.1, 3), "spread": _SPREAD, "contrast": Parameter(0, 1.1)},
        "top": Parameter(0.5, 1),
    }
    darkest = x[np.argsort(scans[0].bright)[:3]] - origin
    centres = {*darkest, *(darkest - step), *(darkest + step)}
    starts = [(centre, area, spread[0], 0.9, 0.98) for centre in centres for area in (0.6, 1, 1.8)]
    priors = {"spread": spread, "contrast": (0.9, 0.3)}
    (fit,) = fit_together(probability, scans, parameters, starts, detection, priors)
    centre = fit.values["centre"]
    if abs(centre) + 2 * fit.errors["centre"] > reach:
        reason = "the line is at the scan's edge, or beyond"
        fit = dataclasses.replace(fit, ok=False, reason=reason, misfit=False)
    return [dataclasses.replace(fit, values={**fit.values, "centre": origin + centre})]


def fit_flops(
    scans: Scans, rates: Sequence[float], spread: tuple[float, float], detection: Detection
) -> list[Fit]:
    """Fit one or two flops whose Rabi frequencies, at rest, are expected to be `rates` in Hz.

    "excess" is the geometric mean of true over expected, and "ratio" the second flop's over the
    first's. `spread` is the prior of "spread".
    """
    turns = scans[0].x * rates[0]
    slowest, fastest = 0.15 / turns.max(), 0.5 / spacing(turns)
    grid = np.arange(slowest, fastest, 0.07 / turns.max())

    def likeliest(number: int, guess: float) -> float:
        scan = scans[number]
        curves = flop(math.tau * rates[number] * np.outer(grid, scan.x), guess, _USUAL_BLUR[0])
        misses = scan.bright - scan.shots * detection.observed((1 + curves) / 2)
        return float(grid[np.argmin(np.sum(misses**2, axis=1))])

    def probability(number: int, time: Array, values: Array) -> Array:
        excess, width, blur, contrast = values[:4]
        excess *= values[-1] ** (number - 0.5) if len(scans) > 1 else 1
        return 1 - contrast * (1 - flop(math.tau * rates[number] * excess * time, width, blur)) / 2

    parameters = {
        "excess": Parameter(slowest, fastest, open_low=True, open_high=True),
        **{"spread": _SPREAD, "blur": _BLUR, "contrast": _CONTRAST},
        **({"ratio": Parameter(0.25, 4)} if len(scans) > 1 else {}),
    }
    # A hot ion's flop in few shots can mislead the search, so the expected values are a start too.
    expected = 1.0, spread[0], _USUAL_BLUR[0], 0.98, 1.0
    starts = [expected[: len(parameters)]]
    for guess in (spread[0], spread[0] + spread[1]):
        found = [likeliest(number, guess) for number in range(len(scans))]
        start = math.sqrt(found[0] * found[-1]), guess, _USUAL_BLUR[0], 0.98, found[-1] / found[0]
        starts.append(start[: len(parameters)])
    priors = {"spread": spread, "blur": _USUAL_BLUR}
    return fit_together(probability, scans, parameters, starts, detection, priors)


def fit_carrier_echo(
    scans: Scans, angle: float, spread: tuple[float, float], detection: Detection
) -> list[Fit]:
    """Fit the "ratio" of two fields, true over expected, to a carrier pulse that a second undoes.

    The first should turn an ion at rest by `angle`, and the second by x times that. They cancel
    for every n at once. One scan has them in opposite phases. Two scans differ by half a turn of
    an unknown phase, and "opposed" is the share of the first that cancels.
    """

    def probability(number: int, x: Array, values: Array) -> Array:
        ratio, excess, width, contrast = values[:4]
        signal = flop(excess * angle * (1 - ratio * x), width, _USUAL_BLUR[0])
        if len(scans) > 1:
            opposed = abs(number - values[-1])
            added = flop(excess * angle * (1 + ratio * x), width, _USUAL_BLUR[0])
            signal = opposed * signal + (1 - opposed) * added
        return (1 + contrast * signal) / 2

    low, high = 1 / scans[0].x.max(), 1 / scans[0].x.min()
    parameters = {
        "ratio": Parameter(low, high, open_low=True, open_high=True),
        **{"excess": Parameter(0.5, 2), "spread": _SPREAD, "contrast": _CONTRAST},
        **({"opposed": Parameter(0, 1)} if len(scans) > 1 else {}),
    }
    excesses = 1 + np.array([-1, 0, 1]) / angle if len(scans) > 1 else [1]
    grid = itertools.product(1 / scans[0].x, excesses, (0.85, 0.15)[: len(scans)])
    starts = [(r, e, spread[0], 0.9, opposed)[: len(parameters)] for r, e, opposed in grid]
    priors = {"spread": spread, "excess": (1, 0.05)}
    return fit_together(probability, scans, parameters, starts, detection, priors)


def fit_sideband_echo(
    scans: Scans, angle: float, swap: float, eta: float, nbar: float, detection: Detection
) -> list[Fit]:
    """Fit the "ratio" of the red sideband's field to the blue one's, true over expected.

    A blue pulse should turn n = 0 by `angle`, a carrier pulse by `swap`, and a red pulse is x
    times as long as the blue. `eta` is 0 for couplings of first order.
    """
    top, eta = math.ceil(7 * (nbar + 1)), max(eta, 1e-6)
    n = np.arange(0, top, math.ceil(top / _MOST_LEVELS))
    shares = (nbar / (nbar + 1)) ** n
    shares /= shares.sum()
    rungs = np.append(0, sideband_elements(eta, top + 2, 1) / eta)  # From n − 1 to n.
    halves = swap / 2 * sideband_elements(eta, top + 1, 0)

    def probability(number: int, x: Array, values: Array) -> Array:
        ratio, excess, coherence, contrast = values
        blue, red = excess * angle / 2 * rungs[n + 1], excess * angle / 2 * ratio * x[:, None]
        stayed, went = np.cos(blue), np.sin(blue)
        # What the carrier swaps meets again. What it misses goes on to other levels.
        low = stayed * np.sin(halves[n]) * np.sin(red * rungs[n + 1])
        high = went * np.sin(halves[n + 1]) * np.cos(red * rungs[n + 1])
        bright = low**2 + high**2 - 2 * coherence * low * high
        bright += (stayed * np.cos(halves[n]) * np.cos(red * rungs[n])) ** 2
        bright += (went * np.cos(halves[n + 1]) * np.sin(red * rungs[n + 2])) ** 2
        return np.asarray(0.5 + contrast * (bright @ shares - 0.5))

    low, high = 1 / scans[0].x.max(), 1 / scans[0].x.min()
    parameters = {
        "ratio": Parameter(low, high, open_low=True, open_high=True),
        **{"excess": Parameter(0.2, 4), "coherence": Parameter(0, 1.1), "contrast": _CONTRAST},
    }
    starts = [(1 / x, 1, 0.9, 0.95) for x in scans[0].x]
    priors = {"excess": (1, 0.4), "coherence": (0.8, 0.5), "contrast": (0.9, 0.3)}
    return fit_together(probability, scans, parameters, starts, detection, priors)
