"""Apply the package's fits to data that were read from a file.

Each public function takes the data, and its kind's settings as keywords. Beyond calling the fit, it
deals with what only files hold, such as means in place of shots, and adds hints for the user.

`points` has the `bright` shots out of all `shots` at each `x`. Means are held in that form too,
with made-up shots that carry their errors. A signal is a mean that is no probability, such as mean
photon counts. `points.signal` is then its name, and its value is zero + full × bright/shots.

`bright_error` is the chance that a bright ion reads dark, and `dark_error` is the reverse.
`fit_settings` describes the other keywords.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Problem
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.fits.motion.readout import Coupling
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio
from modcool_artiq.analysis.fits.motion.thermometry import fit_thermometry
from modcool_artiq.analysis.fits.motion.unknown_state import fit_state, fit_thermal_state
from modcool_artiq.analysis.fits.spin.histogram import fit_histogram
from modcool_artiq.analysis.fits.spin.rabi import fit_rabi
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance
from modcool_artiq.analysis.scan import Heating, Noise, Pairs, PhotonHistogram, Points
from modcool_artiq.errors import InputError

# The fitted levels are bright probabilities, and the fitted height is a difference of two.
_LEVEL_NAMES = ("start", "middle", "baseline")
_HEIGHT_NAME = "contrast"
# A scan starts dark if the whole error bar of its first point lies below this probability.
_DARK_PROBABILITY = 0.3
# This is that limit for a signal. A signal is scaled to run from 1/3 to 2/3, so this lies a fifth
# of the way up.
_DARK_SIGNAL = 0.4
# A scan may have lost its ion if it has at least this many points, and ends in zeros.
_FEWEST_POINTS_FOR_LOSS = 4
# It ends in zeros if this many last points have no bright shot.
_CLOSING_ZEROS = 2
_ADD_DARK = "add --dark if the data count dark or excited ions"


def thermometry(
    points: Points,
    *,
    model: str,
    tail: bool,
    eta: float,
    radial_etas: Sequence[float],
    radial_ratios: Sequence[float],
    doppler_nbar: float | None,
    radial_nbars: Sequence[float | None] | None,
    bright_error: float,
    dark_error: float,
) -> Fit:
    """Fit n̄ to a scan of β, the displacement that the readout pulse gives.

    To first order in η, P(bright) = ½ + ½ exp(−(n̄ + ½)β²). `tail` adds a fraction of hot ions.
    """
    detection = detection_of(points, bright_error, dark_error)
    require_probabilities(points)
    coupling = Coupling(
        eta=eta,
        radial_etas=tuple(radial_etas),
        radial_ratios=tuple(radial_ratios),
        doppler_nbar=doppler_nbar,
        radial_nbars=None if radial_nbars is None else tuple(radial_nbars),
    )

    def fit(data: Points) -> Fit:
        return fit_thermometry(
            data.x,
            data.bright,
            data.shots,
            model=model,
            tail=tail,
            detection=detection,
            coupling=coupling,
        )

    return _fit_if_bright_at_first(fit, points)


def sideband_flop(
    points: Points,
    *,
    model: str,
    sideband: str,
    eta: float,
    rabi_frequency: float | None,
    contrast: float | None,
    bright_error: float,
    dark_error: float,
    levels: int | None = None,
) -> Fit:
    """Fit a scan of pulse length, for the populations of the lowest `levels` Fock states.

    If `levels` is None, a thermal state is fitted instead. `rabi_frequency` is in Hz.
    """
    detection = detection_of(points, bright_error, dark_error)
    if points.signal and contrast:
        raise _no_probability(points)
    if sideband == "red":  # A red flop cannot show its contrast, so its scale must be known.
        require_probabilities(points)

    fit_flop: Callable[..., Fit] = fit_thermal_state
    if levels is not None:
        fit_flop = partial(fit_state, levels=levels)

    def fit(data: Points) -> Fit:
        return fit_flop(
            data.x,
            data.bright,
            data.shots,
            model=model,
            sideband=sideband,
            eta=eta,
            rabi_frequency=rabi_frequency,
            contrast=contrast,
            detection=detection,
        )

    return _fit_if_bright_at_first(fit, points)


def rabi_flop(
    points: Points, *, model: str, dead_time: float | None, bright_error: float, dark_error: float
) -> Fit:
    """Fit the Rabi frequency to a scan of pulse length. Each pulse loses `dead_time`, in s."""
    detection = detection_of(points, bright_error, dark_error)
    fit = fit_rabi(
        points.x, points.bright, points.shots, model=model, dead_time=dead_time, detection=detection
    )
    if fit.ok and dead_time is None and "dead_time" not in fit.values:
        fit = fit.noting("no dead time shows in the pulses, so it is taken to be 0 (--dead-time)")
    return for_report(fit, points)


def resonance(
    points: Points, *, model: str, pulse_time: float | None, bright_error: float, dark_error: float
) -> Fit:
    """Fit one line to a scan of frequency. `pulse_time` is in s."""
    dark_level = 0.0
    if points.signal:
        # The fit needs the level of an ion that has gone dark, to tell such a spell from a line.
        # That is the signal 0, or the lowest point if taking off a background has put it below 0.
        lowest = (points.bright / points.shots).min(initial=math.inf)
        dark_level = min(-points.zero / points.full, lowest)
    fit = fit_resonance(
        points.x,
        points.bright,
        points.shots,
        model=model,
        pulse_time=pulse_time,
        dark_level=dark_level,
        detection=detection_of(points, bright_error, dark_error),
    )
    return for_report(fit, points)


def sideband_ratio(pairs: Pairs, *, bright_error: float, dark_error: float) -> Fit:
    """Fit n̄ to the ratio of the red and the blue sideband."""
    red, blue = pairs
    detection = detection_of(red, bright_error, dark_error)
    fit = fit_sideband_ratio(red.bright, red.shots, blue.bright, blue.shots, detection=detection)
    if fit.ok:
        fit = fit.noting("nbar holds for a thermal state")
    if fit.ok and bright_error == 0:
        fit = fit.noting(
            "every dark shot is put down to a sideband; give any background by --bright-error"
        )
    if fit.problem is Problem.SIDEBANDS_SWAPPED:
        fit = fit.noting(_ADD_DARK)
    return fit


def heating(data: Heating) -> Fit:
    """Fit the heating rate, in quanta a second."""
    return fit_heating_rate(data.wait, data.nbar, data.errors)


def histogram(data: PhotonHistogram, *, model: str) -> Fit:
    """Fit the dark and the bright level, with an interval for every value."""
    return fit_histogram(data.counts, data.occurrences, model=model, profiled=None)


def detection_of(points: Points, bright_error: float, dark_error: float) -> Detection:
    """Return how the points were detected. A signal in its own units takes no detection errors."""
    if points.signal and (bright_error or dark_error):
        raise _no_probability(points)
    return Detection(bright_error, dark_error, averaged=points.noise is not Noise.SHOTS)


def _no_probability(points: Points) -> InputError:
    return InputError(f"{points.signal} is no probability, so it takes no errors or contrast")


def require_probabilities(points: Points) -> None:
    """Refuse a signal in its own units, for a model that has no free offset and scale."""
    if points.signal:
        raise InputError(f"this fit needs probabilities, and {points.signal} has unknown levels")


def for_report(fit: Fit, points: Points) -> Fit:
    """Return the fit of a scan as the user should see it, in the data's units and with hints."""
    if points.noise is Noise.UNKNOWN:
        fit = fit.with_unknown_noise()
    if points.signal:
        return _in_units_of_signal(fit, points)
    ends_in_zeros = not points.bright[-_CLOSING_ZEROS:].any()
    if not fit.ok and ends_in_zeros and points.x.size >= _FEWEST_POINTS_FOR_LOSS:
        fit = fit.noting(
            "the scan ends in zeros: if the ion was lost or the scan stopped, choose by --range"
        )
    return fit


def _fit_if_bright_at_first(fit: Callable[[Points], Fit], points: Points) -> Fit:
    """Fit a model in which the ion is bright at x = 0.

    If the data are dark there, they probably count dark shots. The result is then a failed fit that
    suggests --dark.
    """
    if not _starts_dark(points):
        return for_report(fit(points), points)
    # A fit of no points checks the settings, and gives the names of the values.
    no_points = points.where(np.zeros(points.x.size, bool))
    reason = f"no signal: the ion is dark before any pulse; {_ADD_DARK}"
    return Fit.failed(reason, fit(no_points).values, Problem.NO_SIGNAL)


def _starts_dark(points: Points) -> bool:
    """Whether the scan has a point within half a step of x = 0, and the ion is dark there."""
    measured = points.probabilities()
    if measured.x.size == 0:
        return False
    distances = np.abs(measured.x)
    step = distances.max() / distances.size
    first = distances.argmin()
    dark = _DARK_SIGNAL if points.signal else _DARK_PROBABILITY
    return bool(distances[first] <= step / 2 and measured.high[first] < dark)


def _in_units_of_signal(fit: Fit, points: Points) -> Fit:
    """Turn the fitted levels and heights from probabilities back into the signal's own units."""
    values = dict(fit.values)
    errors = dict(fit.errors)
    intervals = dict(fit.intervals)
    for name in values.keys() & {*_LEVEL_NAMES, _HEIGHT_NAME}:
        offset = points.zero if name in _LEVEL_NAMES else 0.0
        low, high = intervals[name]
        values[name] = offset + points.full * values[name]
        errors[name] = points.full * errors[name]
        intervals[name] = (offset + points.full * low, offset + points.full * high)
    return dataclasses.replace(fit, values=values, errors=errors, intervals=intervals)
