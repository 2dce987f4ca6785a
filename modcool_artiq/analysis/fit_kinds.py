"""The kinds of fit that a file can be given: how each is read, and its settings."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.fits.motion import thermal_flop, thermometry
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.fits.motion.readout import Coupling
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio
from modcool_artiq.analysis.fits.motion.unknown_state import fit_state, fit_thermal_state
from modcool_artiq.analysis.fits.spin import histogram, rabi, resonance
from modcool_artiq.analysis.readers.motion_columns import read_heating, read_pairs
from modcool_artiq.analysis.readers.photon_columns import read_histogram
from modcool_artiq.analysis.readers.scan_columns import read_scan
from modcool_artiq.analysis.readers.selection import Selection
from modcool_artiq.analysis.scan import SHOTS, UNKNOWN, Heating, Pairs, Points
from modcool_artiq.errors import InputError, unknown

HISTOGRAM, RATIO, HEATING = "histogram", "ratio", "heating"
DETECTION = {"bright_error": 0.0, "dark_error": 0.0}
_COUPLING = dataclasses.asdict(Coupling())
_FLOP = {"sideband": "blue", "eta": _COUPLING["eta"], "rabi_frequency": None, "contrast": None}
_LEVELS, _HEIGHTS = ("start", "middle", "baseline"), ("contrast",)

_ROWS = ("sheet", "block", "rows", "where")
_AXIS = ("x", "x_unit", "range")
_SHOTS = ("shots", "shots_from", "dark")
_PHOTONS = ("counts", "occurrences")
_OUTCOMES = ("probability", "percent", "bright", "value", "error", "threshold", "shots_axis")


@dataclass(frozen=True)
class Kind:
    """How a fit reads a lab's file, and its `settings` with their defaults.

    Settings and `choices` are named as the options of `modcool fit`. A scan's x is in `unit`.
    """

    read: Callable[[Selection], Any]
    fitter: Callable[..., Fit]
    choices: tuple[str, ...]
    own_settings: Mapping[str, Any]
    models: tuple[str, ...] = ()
    unit: str | None = None

    @property
    def defaults(self) -> dict[str, Any]:
        """Every setting. The first of the `models` is the default."""
        return ({"model": self.models[0]} if self.models else {}) | dict(self.own_settings)

    def fit(self, data: Any, settings: Mapping[str, Any]) -> Fit:
        """Fit what `read` gave, with a value for each of `defaults`."""
        if self.models and settings["model"] not in self.models:
            raise unknown("model", settings["model"], self.models)
        return self.fitter(data, **settings)


def _detection(points: Points, settings: dict[str, Any]) -> Detection:
    bright_error, dark_error = (settings.pop(name) for name in DETECTION)
    if points.signal and (bright_error or dark_error or settings.get("contrast")):
        raise InputError(f"{points.signal} is no probability, so it takes no errors or contrast")
    return Detection(bright_error, dark_error, points.noise != SHOTS)


def _fit_scan(fitter: Callable[..., Fit], starts_bright: bool, points: Points, **given: Any) -> Fit:
    detection = _detection(points, given)
    if points.signal and (fitter is _fit_thermometry or given.get("sideband") == "red"):
        raise InputError(f"this fit needs probabilities, and {points.signal} has unknown levels")
    if starts_bright and _starts_dark(points):
        reason = "no signal: the ion is dark before any pulse; add --dark if the data count "
        fit = fitter([], [], [], detection=detection, **given)
        return Fit.failed(reason + "dark or excited ions", fit.values)
    if points.signal and fitter is resonance.fit_resonance:
        # A dark ion gives no light. A signal that goes below 0 has had a background taken off.
        least = (points.bright / points.shots).min(initial=math.inf)
        given["dark_level"] = min(-points.zero / points.full, least)
    fit = fitter(points.x, points.bright, points.shots, detection=detection, **given)
    if points.noise == UNKNOWN:
        notes = tuple(note for note in fit.notes if detection.noise not in note)
        fit = dataclasses.replace(fit, goodness=math.nan, scatter=math.nan, notes=notes)
    if not fit.ok and points.x.size > 3 and not points.bright[-2:].any() and not points.signal:
        hint = "the scan ends in zeros: if the ion was lost or the scan stopped, choose by --range"
        fit = dataclasses.replace(fit, notes=(*fit.notes, hint))
    return _in_own_units(fit, points)


def _starts_dark(points: Points) -> bool:
    """Whether the scan is surely more dark than bright where it has hardly begun."""
    x, _, _, high = points.probabilities()
    size, dark = np.abs(x), 0.4 if points.signal else 0.3
    return bool(x.size and size.min() <= size.max() / x.size / 2 and high[size.argmin()] < dark)


def _in_own_units(fit: Fit, points: Points) -> Fit:
    """Return the levels and heights of a signal that is no probability in its own units."""
    values, errors, intervals = dict(fit.values), dict(fit.errors), dict(fit.intervals)
    for name in values.keys() & {*_LEVELS, *_HEIGHTS}:
        zero, (low, high) = points.zero * (name in _LEVELS), intervals[name]
        values[name], errors[name] = zero + points.full * values[name], points.full * errors[name]
        intervals[name] = zero + points.full * low, zero + points.full * high
    return dataclasses.replace(fit, values=values, errors=errors, intervals=intervals)


def _fit_thermometry(*scan: Any, model: str, tail: bool, detection: Detection, **modes: Any) -> Fit:
    return thermometry.fit_thermometry(
        *scan, model=model, tail=tail, detection=detection, coupling=Coupling(**modes)
    )


def _fit_rabi(*scan: Any, dead_time: float | None, **settings: Any) -> Fit:
    fit = rabi.fit_rabi(*scan, dead_time=dead_time, **settings)
    if not fit.ok or dead_time is not None or "dead_time" in fit.values:
        return fit
    note = "no dead time shows in the pulses, so it is taken to be 0 (--dead-time)"
    return dataclasses.replace(fit, notes=(*fit.notes, note))


def _fit_ratio(pairs: Pairs, **settings: Any) -> Fit:
    detection = _detection(pairs.red, settings)
    counts = (part for points in pairs for part in (points.bright, points.shots))
    fit = fit_sideband_ratio(*counts, detection=detection)
    notes = ["nbar holds for a thermal state"] * fit.ok
    if fit.ok and not detection.bright_error:
        notes.append(
            "every dark shot is put down to a sideband; give any background by --bright-error"
        )
    if "swapped" in fit.reason:
        notes.append("add --dark if the data count dark or excited ions")
    return dataclasses.replace(fit, notes=(*fit.notes, *notes))


def _fit_heating(data: Heating) -> Fit:
    return fit_heating_rate(*data)


def _fit_histogram(tally: tuple[np.ndarray, np.ndarray], model: str) -> Fit:
    return histogram.fit_histogram(*tally, model=model, profiled=None)


def _scan_kind(
    fitter: Callable[..., Fit],
    unit: str,
    models: tuple[str, ...],
    settings: Mapping[str, Any],
    starts_bright: bool = False,
) -> Kind:
    read, fit = partial(read_scan, unit=unit), partial(_fit_scan, fitter, starts_bright)
    choices = (*_ROWS, *_AXIS, *_SHOTS, *_PHOTONS, *_OUTCOMES)
    return Kind(read, fit, choices, {**settings, **DETECTION}, models, unit)


KINDS = {
    "thermometry": _scan_kind(
        _fit_thermometry, "", thermometry.MODELS, {"tail": False, **_COUPLING}, True
    ),
    "sideband": _scan_kind(fit_state, "s", thermal_flop.DECAYS, {**_FLOP, "levels": 4}, True),
    "thermal": _scan_kind(fit_thermal_state, "s", thermal_flop.DECAYS, _FLOP, True),
    "rabi": _scan_kind(_fit_rabi, "s", rabi.MODELS, {"dead_time": None}),
    "resonance": _scan_kind(resonance.fit_resonance, "Hz", resonance.MODELS, {"pulse_time": None}),
    RATIO: Kind(read_pairs, _fit_ratio, (*_ROWS, *_SHOTS, "red", "blue"), DETECTION),
    HEATING: Kind(read_heating, _fit_heating, (*_ROWS, *_AXIS, "value", "error"), {}),
    HISTOGRAM: Kind(read_histogram, _fit_histogram, (*_ROWS, *_PHOTONS), {}, histogram.MODELS),
}
