"""`modcool fit`."""

import argparse
import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis import plots
from modcool_artiq.analysis.digits import (
    interval_text,
    is_lopsided,
    rounded_text,
    unit_of,
    value_text,
)
from modcool_artiq.analysis.fit_kinds import HEATING, HISTOGRAM, KINDS
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.thermal_flop import TRANSITIONS
from modcool_artiq.analysis.fits.spin.histogram import MAX_COUNT
from modcool_artiq.analysis.readers.results import file_kind, read_results
from modcool_artiq.analysis.readers.selection import Choice, open_selection
from modcool_artiq.analysis.scan import SHOTS, Pairs, Points
from modcool_artiq.analysis.stored_scans import read_stored
from modcool_artiq.cli.common import Report, table
from modcool_artiq.cli.show import add_plot_arguments, save_plot
from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import open_archive
from modcool_artiq.limits import MAX_TOTAL_SHOTS, check_integer, check_number

_CHOICES = tuple(field.name for field in dataclasses.fields(Choice))
_SETTINGS = {name: value for kind in KINDS.values() for name, value in kind.defaults.items()}
_OUTCOMES = {
    "probability": "the fraction of bright shots, from 0 to 1",
    "percent": "the same from 0 to 100",
    "bright": "the number of bright shots",
    "counts": "each shot's photons; in a table also a range of columns, such as 2-51",
    "value": "a mean signal in any unit, such as mean counts; heating: n̄",
}
_COLUMNS = {
    "x": "what was scanned: β, pulse length, frequency or waiting time",
    "error": "the standard error of the probability or the value",
    "occurrences": "how often each photon count came",
    "red": "ratio: the red sideband's bright fraction or bright shots",
    "blue": "ratio: the blue one's",
}
_BY_NAME = "; default: found by its name"


def _add_data_arguments(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group(
        "data",
        "NAME is a column's heading or number from 1, a dataset, or DATASET:N for its column N.",
    )
    outcome, shots = data.add_mutually_exclusive_group(), data.add_mutually_exclusive_group()
    for group, meanings in ((data, _COLUMNS), (outcome, _OUTCOMES)):
        for name, meaning in meanings.items():
            group.add_argument(f"--{name}", metavar="NAME", help=meaning + _BY_NAME)
    add = data.add_argument
    add("--x-unit", metavar="UNIT", help="such as us or kHz; default: the file's, else s or Hz")
    add("--dark", action="store_true", default=None, help="the data count dark shots")
    shots.add_argument("--shots", type=int, metavar="N", help="the shots at every point")
    shots.add_argument("--shots-from", metavar="NAME", help="the shots at each point" + _BY_NAME)
    shots.add_argument(
        "--threshold", type=float, help="the fewest photons that mean bright; default: our run's"
    )
    add("--shots-axis", type=int, choices=(0, 1), help="of --counts; default: by its shape")

    add = parser.add_argument_group("part of the file").add_argument
    add("--scan", help="which scan of one of our runs; default: the last that suits")
    add("--sheet", help="a spreadsheet's sheet, by name or number; default: the first with numbers")
    add("--block", type=int, metavar="N", help="one of several tables; default: all like the first")
    add("--rows", metavar="A-B,C-D", help="rows of data, counted from 1; default: all")
    add("--range", nargs=2, metavar=("LOW", "HIGH"), help="of x, in its own unit; default: all")
    add("--where", action="append", metavar="NAME=VALUE", help="rows that match; default: all")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=KINDS, type=str.lower, help="what was measured")
    parser.add_argument(
        "file", type=Path, help="a table, an HDF5, .npy, .npz, .mat or .xlsx file, or a checkpoint"
    )
    add_plot_arguments(parser)
    _add_data_arguments(parser)
    group = parser.add_argument_group("fit", "Our own runs supply these from their file.")

    def add(name: str, meaning: str, unset: str = "fitted", **options: Any) -> None:
        default = unset if _SETTINGS[name] is None else _setting_text(name, _SETTINGS[name])
        option = "--" + name.replace("_", "-")
        group.add_argument(
            option, **{"type": float, **options}, help=f"{meaning}; default: {default}"
        )

    models = "; ".join(f"{name}: {', '.join(k.models)}" for name, k in KINDS.items() if k.models)
    group.add_argument("--model", type=str.lower, help=f"{models}; default: the first")
    add("bright_error", "the chance that a bright ion reads dark", metavar="P")
    add("dark_error", "the chance that a dark ion reads bright", metavar="P")
    add("eta", "full thermometry, sideband, thermal: the Lamb-Dicke parameter")
    pair: dict[str, Any] = {"nargs": 2, "metavar": ("A", "B")}
    add("radial_etas", "full thermometry: those of the radial modes", **pair)
    add("radial_ratios", "full thermometry: radial over axial frequencies", **pair)
    add("doppler_nbar", "full thermometry: the n̄ before cooling", "the fitted n̄", metavar="N")
    group.add_argument(
        "--tail", action="store_true", default=None, help="thermometry: also fit a hot fraction"
    )
    add(
        "sideband",
        "the flop's; only thermal takes the carrier",
        choices=TRANSITIONS,
        type=str.lower,
    )
    add("levels", "sideband: Fock levels to fit below the tail", type=int, metavar="N")
    add("rabi_frequency", "sideband, thermal: of n = 0 ↔ 1, or of the carrier", metavar="HZ")
    add("contrast", "sideband, thermal: a full flop's depth", "fitted; full on the red sideband")
    add("dead_time", "rabi: what each pulse loses", "fitted if it shows, else 0", metavar="S")
    add("pulse_time", "resonance: fit a square pulse's line", "none", metavar="S")


def _setting_text(name: str, value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value)
    return " ".join(value_text(part, None, unit_of(name)) for part in np.ravel(value))


def _given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _refuse(args: argparse.Namespace, names: Any, what: str) -> None:
    """An option that would have no effect is a misunderstanding."""
    for name in _given(args, sorted(names)):
        raise InputError(f"--{name.replace('_', '-')} does not apply to {what}")


def _check(args: argparse.Namespace) -> None:
    if args.plot:
        plots.check_plot_file(args.plot)
    kind = KINDS[args.kind]
    _refuse(args, {*_SETTINGS, *_CHOICES} - {*kind.defaults, *kind.choices}, f"a {args.kind} fit")
    if _given(args, _OUTCOMES.keys() - {"counts"}):
        _refuse(args, ("threshold", "shots_axis", "occurrences"), "data that are no photon counts")
    if _given(args, ("bright", "counts", "threshold", "shots", "shots_from")):
        _refuse(args, ["error"], "counted shots, whose errors are known")
    if args.value:
        _refuse(args, ("shots", "shots_from"), "a mean signal; give its --error")
    if args.kind == HEATING:
        _refuse(args, ["scan"], "a heating fit")
    if args.shots is not None:
        check_integer("--shots", args.shots, 1, MAX_TOTAL_SHOTS)
    if args.threshold is not None:
        check_number("--threshold", args.threshold, 1e-9, MAX_COUNT)


def _is_ours(args: argparse.Namespace, kind: str) -> bool:
    if kind != "hdf5":
        return kind == "checkpoint"
    with open_archive(args.file) as archive:
        return (
            "format_version" in archive.names
            and archive.is_artiq
            and not _given(args, _COLUMNS | _OUTCOMES)
        )


def _read(args: argparse.Namespace) -> tuple[Any, dict[str, Any], list[str]]:
    """Return the data, the settings that the file holds, and notes."""
    kind, choice = file_kind(args.file), Choice(**_given(args, _CHOICES))
    if not _is_ours(args, kind):
        _refuse(args, ["scan"], "a lab's own table or datasets")
        with open_selection(args.file, kind, choice) as selection:
            data = KINDS[args.kind].read(selection)
            selection.finish()
        return data, {}, selection.notes
    _refuse(args, {*_CHOICES} - {"threshold", "range"}, "a scan that one of our experiments stored")
    run = read_results(args.file)
    try:
        data, args.scan, settings, notes = read_stored(run, args.kind, args.scan, choice)
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    return data, settings, notes


def _settings(args: argparse.Namespace, stored: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return every setting of the fit, and the names of those that have an effect."""
    defaults = KINDS[args.kind].defaults
    if args.model:
        stored.pop("pulse_time", None)
    settings, idle = defaults | stored | _given(args, defaults), set()
    if args.kind == "thermometry" and settings["model"] == "gaussian":
        idle = {"eta", "radial_etas", "radial_ratios", "doppler_nbar"}
        _refuse(args, idle, "the gaussian model; add --model full")
    if settings.get("pulse_time") is not None:
        idle = {"model"}
        _refuse(args, idle, "the line of a square pulse")
    return settings, [name for name in settings if name not in idle]


def _values_text(fit: Fit) -> str:
    rows = []
    for name, value in fit.values.items():
        if not np.isfinite(value):
            continue
        error, ends, unit = fit.errors[name], fit.intervals[name], unit_of(name)
        if is_lopsided(value, ends):
            text = rounded_text(value, error, unit)
        else:
            text = value_text(value, error, unit)
        interval = interval_text(value, error, ends, unit)
        rows.append({"": name, "value": text, "95 % interval": interval})
    return table(rows)


def _shots(kind: str, data: Any) -> int | None:
    """Return the number of shots, unless the data are means."""
    if kind == HISTOGRAM:
        return int(data[1].sum())
    scans = data if isinstance(data, Pairs) else [data]
    if all(isinstance(scan, Points) and scan.noise == SHOTS for scan in scans):
        return int(sum(scan.shots.sum() for scan in scans))
    return None


def execute(args: argparse.Namespace) -> Report:
    _check(args)
    data, stored, notes = _read(args)
    settings, used = _settings(args, stored)
    try:
        fit = KINDS[args.kind].fit(data, settings)
    except InputError as error:
        raise InputError(f"cannot fit {args.file}: {error}") from None
    shots, settings = _shots(args.kind, data), {name: settings[name] for name in used}
    title = " ".join(filter(None, [args.file.name, args.scan]))
    stem = "-".join(filter(None, [args.file.stem, args.scan, args.kind]))
    plot = save_plot(
        args, args.file.with_name(f"{stem}.png"), partial(plots.plot_fit, data, fit, title)
    )

    lines = [f"{args.kind} fit of {args.file}" + f", {shots} shots" * bool(shots), *notes]
    if shown := [f"{k} = {_setting_text(k, v)}" for k, v in settings.items() if v]:
        lines.append(", ".join(shown))
    lines += filter(None, [_values_text(fit)])
    if np.isfinite(fit.goodness):
        lines.append(f"goodness (p-value): {fit.goodness:.2g}")
    lines += [*(f"note: {note}" for note in fit.notes), "ok" if fit.ok else f"not ok: {fit.reason}"]
    lines += [f"plot: {plot}"] if plot else []
    about = {"kind": args.kind, "file": str(args.file), "scan": args.scan, "plot": plot}
    about |= {"shots": shots, "settings": settings, "notes": [*notes, *fit.notes]}
    return Report({**fit.summary(), **about}, "\n".join(lines), status=0 if fit.ok else 1)
