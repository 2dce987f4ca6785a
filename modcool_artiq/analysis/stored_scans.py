"""Choose the scan of one of our runs that suits a kind of fit, and find how the run fitted it.

Each scan has a purpose, which says what it was taken for, and a kind of fit lists the purposes that
suit it. A run also stores its arguments and the calibration that it used. The settings of the fit
are rebuilt from those, so that `modcool fit` repeats the run's own fit by default. Functions that
take `notes` append lines for the user's report.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis import fit_settings
from modcool_artiq.analysis.fit_kinds import DataForm, FitKind
from modcool_artiq.analysis.fit_settings import FitSetting, SettingValue, SettingValues
from modcool_artiq.analysis.fits.motion.readout import Coupling
from modcool_artiq.analysis.old_scans import is_from_old_release, purpose_of
from modcool_artiq.analysis.readers.data_options import DataOptions, within
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.analysis.scan import FitData, Heating, Pairs, Points, Purpose, ScanData
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.modes import AXIAL, Mode


class FitInput(NamedTuple):
    """What a file gives to a fit: the `data`, `notes` for the user, and any `settings`.

    `scan` is the name of the scan that the data come from, if the file is one of our runs.
    """

    data: FitData
    notes: list[str]
    settings: SettingValues = {}
    scan: str | None = None


def read_stored(
    run: Results, kind: FitKind, scan_name: str | None, options: DataOptions
) -> FitInput:
    """Return a run's data for a `kind` of fit, with the settings that the run itself used.

    Without a `scan_name`, the last scan that suits is taken.
    """
    notes = [f"{run.title}: {run.datasets['status']}"]
    if _mode_name(run) != AXIAL:
        notes.append(f"mode: {_mode_name(run)}")
    if kind.form is DataForm.HEATING:
        return FitInput(_heating(run, options), notes)

    scans = run.scans
    suited = [scan for scan in scans if _suits(kind, scan, scans)]
    if scan_name is None:
        scan = _default_scan(kind, suited, scans)
    else:
        scan = _named_scan(scan_name, kind, suited, scans)
    others = _names([other for other in suited if other is not scan])
    hint = f" (--scan chooses another: {others})" if others else ""
    notes.append(f"scan: {scan.name}{hint}")
    if kind.form is DataForm.HISTOGRAM:
        return FitInput(scan.histogram(), notes, scan=scan.name)

    stored = _stored_settings(run, scan, notes)
    if options.threshold is not None and options.threshold != scan.threshold:
        scan.threshold = options.threshold
        stored |= {setting: setting.default for setting in fit_settings.DETECTION_ERRORS}
        notes.append("the stored detection errors hold for another threshold, and are not used")
    notes.append(f"threshold: {scan.threshold:g}")
    settings = {setting.name: stored[setting] for setting in kind.settings if setting in stored}
    if kind.form is DataForm.SIDEBAND_PAIRS:
        blue = _blue_partners(scans)[scan]
        return FitInput(Pairs(scan.points(), blue.points()), notes, settings, scan.name)
    return FitInput(_chosen_points(scan, options, notes), notes, settings, scan.name)


def _mode_name(run: Results) -> str:
    return str(run.datasets.get("arguments.mode", AXIAL))


def _names(scans: list[ScanData]) -> str:
    return ", ".join(scan.name for scan in scans)


def _suits(kind: FitKind, scan: ScanData, scans: list[ScanData]) -> bool:
    """Whether one of a run's `scans` can be given this kind of fit."""
    if purpose_of(scan) not in kind.purposes:
        return False
    if kind.form is DataForm.SIDEBAND_PAIRS:
        return scan in _blue_partners(scans)
    if kind.form is DataForm.SCAN:
        return scan.unit == kind.x_unit
    return True


def _blue_partners(scans: list[ScanData]) -> dict[ScanData, ScanData]:
    """Return for each red scan of a sideband ratio the blue one that was taken with it."""
    reds = [scan for scan in scans if purpose_of(scan) is Purpose.RATIO_RED]
    blues = [scan for scan in scans if purpose_of(scan) is Purpose.RATIO_BLUE]
    return dict(zip(reds, blues, strict=False))


def _default_scan(kind: FitKind, suited: list[ScanData], scans: list[ScanData]) -> ScanData:
    """Return the last of the `suited` scans, among those that suit best."""
    if not suited:
        raise InputError(f"there is no {kind.name} scan; the scans are: {_names(scans) or 'none'}")

    def rank(scan: ScanData) -> tuple[bool, bool, bool]:
        """Prefer a scan with shots, then one that is no check for hot ions, then by purpose."""
        has_shots = bool(scan.shots.any())
        is_main_scan = purpose_of(scan) is not Purpose.HOT_TAIL
        is_preferred = purpose_of(scan) is kind.preferred_purpose
        return has_shots, is_main_scan, is_preferred

    # `max` returns the first of equals, so reversing the list makes the latest scan win.
    return max(reversed(suited), key=rank)


def _named_scan(
    name: str, kind: FitKind, suited: list[ScanData], scans: list[ScanData]
) -> ScanData:
    by_name = {scan.name: scan for scan in scans}
    if name not in by_name:
        raise unknown("scan", name, by_name)
    if by_name[name] not in suited:
        allowed = _names(suited) or "none"
        raise InputError(f"scan {name} does not suit a {kind.name} fit; those that do: {allowed}")
    return by_name[name]


def _chosen_points(scan: ScanData, options: DataOptions, notes: list[str]) -> Points:
    """Return the points within --range, and add notes on those that are left out."""
    points = scan.points()
    if options.range:
        points = points.where(within(points.x, options.range, points.unit))
        notes.append(f"--range keeps {points.x.size} of {scan.x.size} points")
    empty = np.count_nonzero(points.shots == 0)
    if empty:
        notes.append(f"{empty} of {points.x.size} points were never taken, and are left out")
    return points


def _heating(run: Results, options: DataOptions) -> Heating:
    """Return the run's own n̄ against waiting time, within --range."""
    results = run.group("results")
    if any(np.ndim(results.get(name, 0)) != 1 for name in ("wait", "nbar", "nbar_err")):
        raise InputError("there is no n̄ against waiting time; HeatingRate measures that")
    kept = within(results["wait"], options.range, "s") if options.range else slice(None)
    return Heating(results["wait"][kept], results["nbar"][kept], results["nbar_err"][kept])


def _stored_settings(
    run: Results, scan: ScanData, notes: list[str]
) -> dict[FitSetting, SettingValue]:
    """Return the settings with which the run fitted `scan`."""
    values = {name: value for name, value in run.group("calibration").items() if name in QUANTITIES}
    calibration = Calibration().replace(**values)
    mode = calibration.mode(_mode_name(run))
    settings: dict[FitSetting, SettingValue] = {}
    # The detection errors may change during a run, so each finished scan stores its own.
    of_scan = run.group(f"scan.{scan.name}")
    for setting in fit_settings.DETECTION_ERRORS:
        settings[setting] = of_scan.get(setting.name, calibration.value(setting.name))
    if purpose_of(scan) in (Purpose.THERMOMETRY, Purpose.DOPPLER_THERMOMETRY):
        settings |= _thermometry_settings(run, scan, calibration, mode, notes)
    elif purpose_of(scan) is Purpose.SIDEBAND_FLOP:
        settings |= _sideband_flop_settings(run, calibration, mode)
    return settings


def _thermometry_settings(
    run: Results, scan: ScanData, calibration: Calibration, mode: Mode, notes: list[str]
) -> dict[FitSetting, SettingValue]:
    """Return the model and the modes' parameters with which the run fitted a thermometry scan.

    The full model needs the Doppler temperature of the other modes. After cooling rounds, the
    measured mode's initial n̄ gives that. Otherwise `doppler_nbar` is None, and the fitted n̄ does.
    """
    doppler_nbar = None
    if purpose_of(scan) is Purpose.THERMOMETRY and run.datasets.get("arguments.rounds"):
        doppler_nbar = run.datasets.get("results.initial_nbar")
    coupling = Coupling.of(calibration, mode, doppler_nbar)
    if coupling.radial_nbars is not None and is_from_old_release(scan):
        coupling = dataclasses.replace(coupling, radial_nbars=None)
        notes.append(
            "this run's own fit did not use the other modes' calibrated n̄, so by default this one "
            "does not either (--radial-nbars)"
        )
    return {
        fit_settings.THERMOMETRY_MODEL: "full" if calibration.lamb_dicke_orders else "gaussian",
        fit_settings.ETA: coupling.eta,
        fit_settings.RADIAL_ETAS: coupling.radial_etas,
        fit_settings.RADIAL_RATIOS: coupling.radial_ratios,
        fit_settings.DOPPLER_NBAR: coupling.doppler_nbar,
        fit_settings.RADIAL_NBARS: coupling.radial_nbars,
    }


def _sideband_flop_settings(
    run: Results, calibration: Calibration, mode: Mode
) -> dict[FitSetting, SettingValue]:
    """Return η, the sideband and the number of Fock levels with which the run fitted its flop.

    η is 0 if the calibration treats the ion to first order in η only.
    """
    settings: dict[FitSetting, SettingValue] = {fit_settings.ETA: calibration.nonlinear_eta(mode)}
    arguments = run.group("arguments")
    for setting in (fit_settings.SIDEBAND, fit_settings.LEVELS):
        settings[setting] = arguments.get(setting.name, setting.default)
    if settings[fit_settings.SIDEBAND] == "red":
        # A cold ion hardly flops on the red sideband, so the run did not fit its frequency. It took
        # the calibrated Rabi frequency of n = 0 ↔ 1, in Hz, for the red tone at the level 1.
        drive = Drive(calibration, mode, ("red",), 1.0)
        settings[fit_settings.RABI_FREQUENCY] = drive.sideband_frequency
    return settings
