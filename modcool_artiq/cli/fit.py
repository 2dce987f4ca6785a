"""`modcool fit`: read a file, fit it, plot the fit and report the values.

The file is one of our runs, or a lab's own table or datasets. A kind is the sort of fit, such as
"rabi". Data options, such as --x, say where the data are. Settings, such as --eta, go to the fit
itself, and a setting is idle if it has no effect on the chosen model. An option that the user did
not give is None in `args`.
"""

import argparse
import dataclasses
import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from modcool_artiq.analysis.digits import (
    interval_text,
    is_lopsided,
    rounded_text,
    unit_of,
    value_text,
)
from modcool_artiq.analysis.fit_kinds import DATA_OPTIONS, KINDS, DataForm, FitKind
from modcool_artiq.analysis.fit_plot import plot_fit
from modcool_artiq.analysis.fit_settings import SettingValue, SettingValues
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.spin.histogram import MAX_COUNT
from modcool_artiq.analysis.plots import check_plot_file
from modcool_artiq.analysis.readers.data_options import DataOptions
from modcool_artiq.analysis.readers.lab_file import open_lab_file
from modcool_artiq.analysis.readers.results import is_our_run, read_results
from modcool_artiq.analysis.scan import FitData, Heating, Noise, Pairs, PhotonHistogram
from modcool_artiq.analysis.stored_scans import FitInput, read_stored
from modcool_artiq.cli import fit_options
from modcool_artiq.cli.common import Report, check_extensible_choice, table
from modcool_artiq.cli.fit_options import COLUMN_OPTIONS, OUTCOME_OPTIONS, flag_of, setting_text
from modcool_artiq.cli.show import add_plot_arguments, save_plot
from modcool_artiq.errors import InputError
from modcool_artiq.files.formats import FileFormat, file_format
from modcool_artiq.files.hdf5 import open_archive
from modcool_artiq.limits import MAX_TOTAL_SHOTS, check_integer, check_number

_DATA_OPTIONS = {field.name for field in dataclasses.fields(DataOptions)}
# Our own runs say what their data are, so they heed only these of the data options.
_OPTIONS_FOR_OUR_RUNS = {"threshold", "range"}
# Any threshold above 0 will do. At 0, every shot would be bright.
_LEAST_THRESHOLD = 1e-9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments. Any extension must have been loaded before."""
    parser.add_argument(
        "kind",
        choices=KINDS,
        type=lambda name: check_extensible_choice("kind of fit", name.lower(), KINDS),
        help="what was measured",
    )
    parser.add_argument(
        "file", type=Path, help="a table, an HDF5, .npy, .npz, .mat or .xlsx file, or a checkpoint"
    )
    add_plot_arguments(parser)
    fit_options.add_column_options(parser)
    fit_options.add_part_options(parser)
    fit_options.add_setting_options(parser)


def execute(args: argparse.Namespace) -> Report:
    """Fit the file. The report's status is 1 if the fit is not ok."""
    kind = KINDS[args.kind]
    _check_options(args, kind)
    given = _read(args, kind)

    # An option overrides the setting that the file holds, which in turn overrides the default.
    settings: dict[str, SettingValue] = {**kind.defaults, **given.settings}
    settings |= {name: getattr(args, name) for name in _given(args, kind.defaults)}
    idle = kind.idle_settings(settings)
    idle_names = [setting.name for setting in idle.settings]
    _refuse(args, idle_names, idle.model)
    try:
        fit = kind.fit(given.data, settings)
    except InputError as error:
        raise InputError(f"cannot fit {args.file}: {error}") from None

    plot = _plot(args, kind, given, fit)
    used = {name: value for name, value in settings.items() if name not in idle_names}
    return _report(args.file, kind, given, used, fit, plot)


def _given(args: argparse.Namespace, names: Iterable[str]) -> list[str]:
    """Return those of the options `names` that the user gave."""
    return [name for name in names if getattr(args, name) is not None]


def _refuse(args: argparse.Namespace, names: Iterable[str], what: str) -> None:
    """Raise InputError if the user gave any of the options `names`, which do not apply to `what`.

    Such an option is not simply ignored, since it shows a misunderstanding.
    """
    given = _given(args, sorted(names))
    if given:
        raise InputError(f"{flag_of(given[0])} does not apply to {what}")


def _check_options(args: argparse.Namespace, kind: FitKind) -> None:
    """Refuse options that are out of range, or that do not go with the kind or with each other."""
    if args.plot:
        check_plot_file(args.plot)
    every_setting = {name for other in KINDS.values() for name in other.defaults}
    heeded = {*kind.defaults, *DATA_OPTIONS[kind.form]}
    _refuse(args, (every_setting | _DATA_OPTIONS) - heeded, f"a {kind.name} fit")
    if _given(args, OUTCOME_OPTIONS.keys() - {"counts"}):
        _refuse(args, ["threshold", "shots_axis", "occurrences"], "data that are no photon counts")
    if _given(args, ["bright", "counts", "threshold", "shots", "shots_from"]):
        _refuse(args, ["error"], "counted shots, whose errors are known")
    if args.value:
        _refuse(args, ["shots", "shots_from"], "a mean signal; give its --error")
    if kind.form is DataForm.HEATING:
        _refuse(args, ["scan"], "a heating fit")
    if args.shots is not None:
        check_integer("--shots", args.shots, 1, MAX_TOTAL_SHOTS)
    if args.threshold is not None:
        check_number("--threshold", args.threshold, _LEAST_THRESHOLD, MAX_COUNT)


def _read(args: argparse.Namespace, kind: FitKind) -> FitInput:
    """Read the file, as one of our runs or as a lab's own data."""
    options = DataOptions(**{name: getattr(args, name) for name in _given(args, _DATA_OPTIONS)})
    found_format = file_format(args.file)
    if _is_read_as_our_run(args, found_format):
        unheeded = _DATA_OPTIONS - _OPTIONS_FOR_OUR_RUNS
        _refuse(args, unheeded, "a scan that one of our experiments stored")
        run = read_results(args.file)
        try:
            return read_stored(run, kind, args.scan, options)
        except InputError as error:
            raise InputError(f"{args.file}: {error}") from None
    _refuse(args, ["scan"], "a lab's own table or datasets")
    with open_lab_file(args.file, found_format, options) as lab_file:
        data = kind.read(lab_file)
        lab_file.note_unused()
    return FitInput(data, lab_file.notes)


def _is_read_as_our_run(args: argparse.Namespace, found_format: FileFormat) -> bool:
    """Whether the file is one of our runs, and the user has named none of its datasets."""
    if found_format is FileFormat.CHECKPOINT:
        return True
    if found_format is not FileFormat.HDF5 or _given(args, COLUMN_OPTIONS | OUTCOME_OPTIONS):
        return False
    with open_archive(args.file) as archive:
        return is_our_run(archive)


def _plot(args: argparse.Namespace, kind: FitKind, given: FitInput, fit: Fit) -> str | None:
    """Save the plot where the options say, and return its file's name if one was written."""
    title = args.file.name
    stem = args.file.stem
    if given.scan:
        title += f" {given.scan}"
        stem += f"-{given.scan}"
    default_file = args.file.with_name(f"{stem}-{kind.name}.png")
    draw = partial(plot_fit, given.data, fit, title, kind.value_units)
    return save_plot(args, default_file, draw)


def _report(
    file: Path, kind: FitKind, given: FitInput, settings: SettingValues, fit: Fit, plot: str | None
) -> Report:
    """Return the outcome as text and as JSON. `settings` are those that had an effect."""
    shots = _total_shots(given.data)
    heading = f"{kind.name} fit of {file}"
    if shots:
        heading += f", {shots} shots"
    lines = [heading, *given.notes, _settings_line(kind, settings), _values_table(kind, fit)]
    if math.isfinite(fit.goodness):
        lines.append(f"goodness (p-value): {fit.goodness:.2g}")
    lines += [f"note: {note}" for note in fit.notes]
    lines.append("ok" if fit.ok else f"not ok: {fit.reason}")
    if plot:
        lines.append(f"plot: {plot}")
    data = {
        **fit.summary(),
        "kind": kind.name,
        "file": str(file),
        "scan": given.scan,
        "plot": plot,
        "shots": shots,
        "settings": settings,
        "notes": [*given.notes, *fit.notes],
    }
    text = "\n".join(line for line in lines if line)
    return Report(data, text, status=0 if fit.ok else 1)


def _total_shots(data: FitData) -> int | None:
    """Return the number of shots, or None if the data are means."""
    if isinstance(data, PhotonHistogram):
        return int(data.occurrences.sum())
    if isinstance(data, Heating):
        return None
    scans = list(data) if isinstance(data, Pairs) else [data]
    if any(points.noise is not Noise.SHOTS for points in scans):
        return None
    return int(sum(points.shots.sum() for points in scans))


def _settings_line(kind: FitKind, values: SettingValues) -> str:
    """List the settings, but for those that are unset, off or 0."""
    return ", ".join(
        f"{setting.name} = {setting_text(setting, values[setting.name])}"
        for setting in kind.settings
        if values.get(setting.name)
    )


def _values_table(kind: FitKind, fit: Fit) -> str:
    """Tabulate each fitted value with its interval, and with its error unless that misleads."""
    rows = []
    for name, value in fit.values.items():
        if not math.isfinite(value):
            continue
        unit = unit_of(name) if kind.value_units is None else kind.value_units[name]
        error = fit.errors[name]
        ends = fit.intervals[name]
        if is_lopsided(value, ends):
            text = rounded_text(value, error, unit)
        else:
            text = value_text(value, error, unit)
        interval = interval_text(value, error, ends, unit)
        rows.append({"": name, "value": text, "95 % interval": interval})
    return table(rows)
