"""The scan of one of our runs that suits a kind of fit, and the settings that the run stored."""

from typing import Any

import numpy as np

from modcool_artiq.analysis.fit_kinds import DETECTION, HEATING, HISTOGRAM, KINDS, RATIO
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.analysis.readers.selection import Choice, within
from modcool_artiq.analysis.scan import Heating, Pairs, ScanData
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.modes import AXIAL

_FLOPS = ("sideband", "thermal")


def _suits(kind: str, scan: ScanData) -> bool:
    if kind == RATIO:
        return scan.name.startswith("red") and scan.label == "Pulse length"
    marks = {"thermometry": scan.label == "β", **dict.fromkeys(_FLOPS, "sideband" in scan.name)}
    # These scans only bound a tail or wait in the dark, and hold no flop.
    marks["rabi"] = not scan.name.startswith("tail_") and scan.label != "wait"
    return kind == HISTOGRAM or (scan.unit == KINDS[kind].unit and marks.get(kind, True))


def _choose_scan(run: Results, kind: str, name: str | None) -> tuple[ScanData, list[str]]:
    """Return the scan `name`, or else the last that suits `kind`, and the others that do."""
    scans = {scan.name: scan for scan in run.scans}
    suited = [scan.name for scan in scans.values() if _suits(kind, scan)]
    if kind == RATIO:
        suited = [red for red in suited if red.replace("red", "blue") in scans]
    if name is None:
        taken = [key for key in suited if scans[key].shots.any()] or suited
        if not taken:
            raise InputError(
                f"there is no {kind} scan; the scans are: {', '.join(scans) or 'none'}"
            )
        word = "detection" if kind == HISTOGRAM else kind
        taken = [key for key in taken if not key.startswith("tail_")] or taken
        name = ([key for key in taken if word in key] or taken)[-1]
    if name not in scans:
        raise unknown("scan", name, scans)
    if name not in suited:
        allowed = ", ".join(suited) or "none"
        raise InputError(f"scan {name} does not suit a {kind} fit; those that do: {allowed}")
    return scans[name], [key for key in suited if key != name]


def _settings(run: Results, kind: str, scan: ScanData) -> dict[str, Any]:
    """Return the settings with which a run's own calibration would have `scan` fitted."""
    stored = {key: value for key, value in run.group("calibration").items() if key in QUANTITIES}
    arguments = run.group("arguments")
    known = Calibration().replace(**stored)
    mode = known.mode(arguments.get("mode", AXIAL))
    settings: dict[str, Any] = {name: getattr(known, name) for name in DETECTION}
    if kind == "thermometry":
        others = known.modes.other_than(mode)
        is_cooled = arguments.get("rounds") and not scan.name.startswith("round_0")
        settings |= {
            "model": "full" if known.lamb_dicke_orders else "gaussian",
            "eta": mode.eta,
            "radial_etas": tuple(other.eta for other in others),
            "radial_ratios": tuple(other.frequency / mode.frequency for other in others),
            "doppler_nbar": run.datasets.get("results.initial_nbar") if is_cooled else None,
        }
    elif kind in _FLOPS:
        settings |= {key: arguments[key] for key in ("sideband", "levels") if key in arguments}
        settings["eta"] = known.nonlinear_eta(mode)
        if arguments.get("sideband") == "red":
            settings["rabi_frequency"] = Drive(known, mode, ("red",), 1.0).sideband_frequency
    # A calibration changes its values from scan to scan, and stores those with the scan.
    settings |= run.group(f"scan.{scan.name}")
    return {name: settings[name] for name in KINDS[kind].defaults if name in settings}


def _heating(run: Results, choice: Choice) -> Heating:
    results = run.group("results")
    if not all(np.ndim(results.get(key, 0)) == 1 for key in ("wait", "nbar", "nbar_err")):
        raise InputError("there is no n̄ against waiting time; HeatingRate measures that")
    kept = within(results["wait"], choice.range, "s") if choice.range else slice(None)
    return Heating(*(results[key][kept] for key in ("wait", "nbar", "nbar_err")))


def read_stored(
    run: Results, kind: str, name: str | None, choice: Choice
) -> tuple[Any, str | None, dict[str, Any], list[str]]:
    """Return the data for a `kind` of fit, their scan's name, the stored settings, and notes."""
    notes = [f"{run.title}: {run.datasets['status']}"]
    if (mode := run.datasets.get("arguments.mode", AXIAL)) != AXIAL:
        notes.append(f"mode: {mode}")
    if kind == HEATING:
        return _heating(run, choice), None, {}, notes
    scan, others = _choose_scan(run, kind, name)
    notes.append(f"scan: {scan.name}")
    if others:
        notes[-1] += f" (--scan chooses another: {', '.join(others)})"
    if kind == HISTOGRAM:
        return scan.histogram(), scan.name, {}, notes
    settings = _settings(run, kind, scan)
    if choice.threshold not in (None, scan.threshold):
        scan.threshold = choice.threshold or scan.threshold
        settings |= DETECTION
        notes.append("the stored detection errors hold for another threshold, and are not used")
    notes.append(f"threshold: {scan.threshold:g}")
    points = scan.points()
    if kind == RATIO:
        blue = ScanData.from_datasets(scan.name.replace("red", "blue"), run.datasets)
        return Pairs(points, blue.points()), scan.name, settings, notes
    if choice.range:
        points = points.where(within(points.x, choice.range, points.unit))
        notes.append(f"--range keeps {points.x.size} of {scan.x.size} points")
    if empty := int((points.shots == 0).sum()):
        notes.append(f"{empty} of {points.x.size} points were never taken, and are left out")
    return points, scan.name, settings, notes
