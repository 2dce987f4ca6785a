"""The simple curves that calibrations fit: decays, a fringe and a summit.

Each curve is the probability that the ion is bright. A `Detection` holds the chances that a shot is
misread. `starts` are a fit's first guesses, and `profiled` names the values whose 95 % intervals
are found from the profile likelihood.
"""

import math

import numpy as np

from modcool_artiq.analysis.fits.counts import Array, Detection
from modcool_artiq.analysis.fits.initial_guesses import spacing
from modcool_artiq.analysis.fits.likelihood import Fit, Parameter, fit_binomial
from modcool_artiq.analysis.fits.together import fit_together
from modcool_artiq.analysis.scan import Points, ScanData

_PROBABILITY = Parameter(0, 1)

# A decay is as good as over after this many e-folds, so no faster one is fitted.
_MOST_E_FOLDS = 10
# A scan must hold this many e-folds to show where a decay ends.
_FEWEST_E_FOLDS = 2
# The fit of a decay starts from this many time constants.
_GUESSED_TIME_CONSTANTS = 8
# Its first guess of a probability stays this far inside 0 to 1.
_INSIDE = 0.02

# The loss of coherence ends at a known probability, ½, so a far slower one can be fitted. This is
# the least value of the rate times the longest time.
_SLOWEST_LOSS = 0.02
# That fit's first guesses are a slow and a quick loss, in the same measure, both at this height.
_GUESSED_LOSSES = (0.3, 2)
_GUESSED_HEIGHT = 0.4
# White noise gives a power of 1, and slow noise gives 2. The power has a normal prior between them,
# whose mean is _USUAL_POWER and whose standard deviation is _POWER_DOUBT.
_POWER = Parameter(0.7, 3)
_USUAL_POWER = 1.5
_POWER_DOUBT = 0.5

# A fringe's first guesses have crests all over one period, with this top and this depth.
_GUESSED_CRESTS = np.linspace(-0.5, 0.5, 9)
_GUESSED_FRINGE_TOP = 0.9
_GUESSED_FRINGE_DEPTH = 0.3

# A summit's first guesses lie at each point of the scan. They are low or high, and gently curved.
_GUESSED_SUMMIT_TOPS = (0.6, 0.9)
_GUESSED_CURVATURE = 0.1


def fit_decay(scan: ScanData, detection: Detection) -> Fit:
    """Fit an exponential's "time_constant" in s, from the probability "start" to "end"."""

    def probability(time: Array, values: Array) -> Array:
        time_constant, start, end = values
        return end + (start - end) * np.exp(-time / time_constant)

    shortest = scan.x[scan.x > 0].min()
    slowest = scan.x.max() / _FEWEST_E_FOLDS
    parameters = {
        # An open end of a range is only where the search stops, and the truth may lie beyond it. A
        # fit whose 95 % interval reaches an open end is marked as not `ok`.
        "time_constant": Parameter(shortest / _MOST_E_FOLDS, slowest, open_high=True),
        "start": _PROBABILITY,
        "end": _PROBABILITY,
    }
    fractions = (scan.bright / np.maximum(scan.shots, 1)).clip(_INSIDE, 1 - _INSIDE)
    time_constants = np.geomspace(shortest / 2, slowest, _GUESSED_TIME_CONSTANTS)
    return fit_binomial(
        probability,
        scan.x,
        scan.bright,
        scan.shots,
        parameters=parameters,
        starts=[(guess, fractions[0], fractions[-1]) for guess in time_constants],
        detection=detection,
        profiled=["time_constant"],
    )


def fit_coherence(points: Points) -> Fit:
    """Fit the "rate" in 1/s at which coherence is lost, to a scan of a time in s.

    The curve is ½ + "height" × exp(−(rate × time)^"power").
    """

    def probability(scan_number: int, time: Array, values: Array) -> Array:
        rate, height, power = values
        return 0.5 + height * np.exp(-((rate * time) ** power))

    longest = points.x.max()
    parameters = {
        "rate": Parameter(_SLOWEST_LOSS / longest, _MOST_E_FOLDS / longest, open_high=True),
        "height": Parameter(0, 0.5),
        "power": _POWER,
    }
    (fit,) = fit_together(
        probability,
        [points],
        parameters,
        starts=[(loss / longest, _GUESSED_HEIGHT, _USUAL_POWER) for loss in _GUESSED_LOSSES],
        detection=Detection(),
        priors={"power": (_USUAL_POWER, _POWER_DOUBT)},
        undriven=0.5,
    )
    return fit


def fit_fringe(scan: ScanData, period: float, detection: Detection) -> Fit:
    """Fit the place of the "crest" of a cosine of known `period`, from −`period` to `period`.

    Both are in the unit of the scan's x. The curve is "top" − "depth" × sin²(π(x − crest)/period).
    """

    def probability(x: Array, values: Array) -> Array:
        crest, top, depth = values
        return top - depth * np.sin(math.pi * (x - crest) / period) ** 2

    parameters = {"crest": Parameter(-period, period), "top": _PROBABILITY, "depth": _PROBABILITY}
    crests = _GUESSED_CRESTS * period
    return fit_binomial(
        probability,
        scan.x,
        scan.bright,
        scan.shots,
        parameters=parameters,
        starts=[(crest, _GUESSED_FRINGE_TOP, _GUESSED_FRINGE_DEPTH) for crest in crests],
        detection=detection,
        profiled=[],
    )


def fit_summit(scan: ScanData, detection: Detection) -> Fit:
    """Fit "best", the x at which the ion is most often bright, to a scan of a positive factor x.

    The curve is "top" − "curvature" × log²(x/best).
    """

    def probability(x: Array, values: Array) -> Array:
        best, top, curvature = values
        return top - curvature * np.log(x / best) ** 2

    # The sharpest summit falls from 1 to 0 within one step of the scan.
    sharpest = (scan.x.max() / spacing(scan.x)) ** 2
    parameters = {
        "best": Parameter(scan.x.min(), scan.x.max(), open_low=True, open_high=True),
        "top": _PROBABILITY,
        "curvature": Parameter(0, sharpest),
    }
    return fit_binomial(
        probability,
        scan.x,
        scan.bright,
        scan.shots,
        parameters=parameters,
        starts=[(x, top, _GUESSED_CURVATURE) for x in scan.x for top in _GUESSED_SUMMIT_TOPS],
        detection=detection,
        profiled=["best"],
    )
