"""The kinds of fit that a file can be given, and the settings that our own runs stored."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from modcool_artiq.analysis.fits import rabi, resonance, sideband, thermometry
from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.fits.readout import Coupling
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.analysis.scan import Points, ScanData
from modcool_artiq.calibration.values import QUANTITIES, Calibration
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.pulses.drive import Drive

HISTOGRAM = "histogram"
_DETECTION = {"bright_error": 0.0, "dark_error": 0.0}
_COUPLING = dataclasses.asdict(Coupling())


def _fit_thermometry(*scan: Any, model: str, tail: bool, detection: Detection, **modes: Any) -> Fit:
    return thermometry.fit_thermometry(
        *scan, model=model, tail=tail, detection=detection, coupling=Coupling(**modes)
    )


def _fit_sideband(*scan: Any, model: str, **settings: Any) -> Fit:
    return sideband.fit_sideband_flop(*scan, decay=model, **settings)


@dataclass(frozen=True)
class Kind:
    """A fit to a scan in the SI `unit`. The first of its `models` is the default."""

    fitter: Callable[..., Fit]
    unit: str
    models: tuple[str, ...]
    own_settings: Mapping[str, Any]
    starts_bright: bool = False

    @property
    def defaults(self) -> dict[str, Any]:
        """Every setting, each named as its option of `modcool fit`."""
        return {"model": self.models[0], **self.own_settings, **_DETECTION}

    def fit(self, points: Points, settings: Mapping[str, Any]) -> Fit:
        """Fit `points`, with a value for each of `defaults`."""
        given = dict(settings)
        if given["model"] not in self.models:
            raise unknown("model", given["model"], self.models)
        detection = Detection(*(given.pop(name) for name in _DETECTION))
        if self.starts_bright and _starts_dark(points):
            reason = "no signal: the ion is dark before any pulse; add --dark if the data count "
            fit = self.fitter([], [], [], detection=detection, **given)
            return Fit.failed(reason + "dark or excited ions", fit.values)
        return self.fitter(points.x, points.bright, points.shots, detection=detection, **given)


def _starts_dark(points: Points) -> bool:
    """Whether the scan is surely more dark than bright where it has hardly begun."""
    x, _, _, high = points.probabilities()
    size = np.abs(x)
    return bool(x.size and size.min() <= size.max() / x.size / 2 and high[size.argmin()] < 0.3)


KINDS = {
    "thermometry": Kind(
        _fit_thermometry, "", thermometry.MODELS, {"tail": False, **_COUPLING}, starts_bright=True
    ),
    "sideband": Kind(
        _fit_sideband,
        "s",
        sideband.DECAYS,
        {"sideband": "blue", "levels": 4, "eta": _COUPLING["eta"], "rabi_frequency": None},
        starts_bright=True,
    ),
    "rabi": Kind(rabi.fit_rabi, "s", rabi.MODELS, {}),
    "resonance": Kind(resonance.fit_resonance, "Hz", resonance.MODELS, {"pulse_time": None}),
}


def _suits(kind: str, scan: ScanData) -> bool:
    marks = {"thermometry": scan.label == "β", "sideband": "sideband" in scan.name}
    return kind == HISTOGRAM or (scan.unit == KINDS[kind].unit and marks.get(kind, True))


def choose_scan(run: Results, kind: str, name: str | None) -> tuple[ScanData, list[str]]:
    """Return the scan `name`, or else the last that suits `kind`, and the others that do."""
    scans = {scan.name: scan for scan in run.scans}
    suited = [scan.name for scan in scans.values() if _suits(kind, scan)]
    if name is None:
        taken = [key for key in suited if scans[key].shots.any()] or suited
        if not taken:
            raise InputError(
                f"there is no {kind} scan; the scans are: {', '.join(scans) or 'none'}"
            )
        word = "detection" if kind == HISTOGRAM else kind
        name = ([key for key in taken if word in key] or taken)[-1]
    if name not in scans:
        raise unknown("scan", name, scans)
    if name not in suited:
        allowed = ", ".join(suited) or "none"
        raise InputError(f"scan {name} does not suit a {kind} fit; those that do: {allowed}")
    return scans[name], [key for key in suited if key != name]


def stored_settings(run: Results, kind: str, scan: ScanData) -> dict[str, Any]:
    """Return the settings with which a run's own calibration would have `scan` fitted."""
    stored = {key: value for key, value in run.group("calibration").items() if key in QUANTITIES}
    known, arguments = Calibration(**stored), run.group("arguments")
    settings: dict[str, Any] = {name: getattr(known, name) for name in _DETECTION}
    if kind == "thermometry":
        radial = known.radial_frequency_1, known.radial_frequency_2
        is_cooled = arguments.get("rounds") and not scan.name.startswith("round_0")
        settings |= {
            "model": "full" if known.lamb_dicke_orders else "gaussian",
            "eta": known.eta,
            "radial_etas": (known.radial_eta_1, known.radial_eta_2),
            "radial_ratios": tuple(frequency / known.axial_frequency for frequency in radial),
            "doppler_nbar": run.datasets.get("results.initial_nbar") if is_cooled else None,
        }
    elif kind == "sideband":
        settings |= {key: arguments[key] for key in ("sideband", "levels") if key in arguments}
        settings["eta"] = known.eta * known.lamb_dicke_orders
        if arguments.get("sideband") == "red":
            settings["rabi_frequency"] = Drive(known, ("red",), 1.0).sideband_frequency
    # A calibration changes its values from scan to scan, and stores those with the scan.
    own = run.group(f"scan.{scan.name}")
    return settings | {name: own[name] for name in KINDS[kind].defaults if name in own}
