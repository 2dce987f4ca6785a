"""`modcool fit`."""

import argparse
import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis import plots
from modcool_artiq.analysis.fit_kinds import HISTOGRAM, KINDS, choose_scan, stored_settings
from modcool_artiq.analysis.fits.histogram import MAX_COUNT, fit_histogram
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.sideband import SIDEBANDS
from modcool_artiq.analysis.readers.datasets import Datasets
from modcool_artiq.analysis.readers.results import file_kind, read_results
from modcool_artiq.analysis.readers.scan_columns import Choice, Reader
from modcool_artiq.cli.common import Report, cell, table
from modcool_artiq.cli.show import add_plot_arguments, save_plot, to_precision
from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import open_archive
from modcool_artiq.files.table import read_table
from modcool_artiq.limits import MAX_TOTAL_SHOTS, check_integer, check_number

_CHOICES = tuple(field.name for field in dataclasses.fields(Choice))
_SETTINGS = {name for kind in KINDS.values() for name in kind.defaults}
_NAMED = ("x", "probability", "percent", "bright", "counts", "occurrences")
_UNITS = {"frequency": "Hz", "centre": "Hz", "width": "Hz", "time": "s", "rate": "1/s"}
_POOR_GOODNESS = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=[*KINDS, HISTOGRAM], type=str.lower)
    parser.add_argument("file", type=Path, help="a results file, a checkpoint or a table")
    add_plot_arguments(parser)
    data = parser.add_argument_group(
        "data", "NAME is a dataset, a column's heading, or a column's number from 1."
    )
    data.add_argument("--scan", help="which scan of one of our runs; default: the last that suits")
    data.add_argument("--x", metavar="NAME", help="what was scanned: β, pulse length or frequency")
    data.add_argument("--x-unit", metavar="UNIT", help="the unit of its numbers, such as us or kHz")
    outcome = data.add_mutually_exclusive_group()
    for name, meaning in (
        ("probability", "the fraction of bright shots, from 0 to 1"),
        ("percent", "the same from 0 to 100"),
        ("bright", "the number of bright shots"),
        ("counts", "each shot's photons; in a table also a range of columns, such as 2-51"),
    ):
        outcome.add_argument(f"--{name}", metavar="NAME", help=meaning)
    data.add_argument("--dark", action="store_true", default=None, help="it counts dark shots")
    shots = data.add_mutually_exclusive_group()
    shots.add_argument("--shots", type=int, metavar="N", help="the shots at every point")
    shots.add_argument("--shots-from", metavar="NAME", help="the shots at each point")
    shots.add_argument("--threshold", type=float, help="the fewest photons that mean bright")
    data.add_argument("--shots-axis", type=int, choices=(0, 1), help="of a square --counts dataset")
    data.add_argument("--occurrences", metavar="NAME", help="histogram: how often each count came")

    add = parser.add_argument_group(
        "fit", "Our own runs supply these from their file."
    ).add_argument
    models = "; ".join(f"{name}: {', '.join(kind.models)}" for name, kind in KINDS.items())
    add("--model", type=str.lower, help=models)
    add("--bright-error", type=float, metavar="P", help="the chance that a bright ion reads dark")
    add("--dark-error", type=float, metavar="P", help="the chance that a dark ion reads bright")
    add("--eta", type=float, help="full thermometry, sideband: the Lamb-Dicke parameter")
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("A", "B")}
    add("--radial-etas", **pair, help="full thermometry: those of the radial modes")
    add("--radial-ratios", **pair, help="full thermometry: radial over axial frequencies")
    add("--doppler-nbar", type=float, metavar="N", help="full thermometry: the n̄ before cooling")
    add("--tail", action="store_true", default=None, help="thermometry: also fit a hot fraction")
    add("--sideband", choices=SIDEBANDS, type=str.lower)
    add("--levels", type=int, metavar="N", help="sideband: Fock levels to fit below the tail")
    add("--rabi-frequency", type=float, metavar="HZ", help="sideband: of n = 0 ↔ 1, if known")
    add("--pulse-time", type=float, metavar="S", help="resonance: fit a square pulse's line")


def _given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _refuse(args: argparse.Namespace, names: Any, what: str) -> None:
    """An option that would have no effect is a misunderstanding."""
    for name in _given(args, sorted(names)):
        raise InputError(f"--{name.replace('_', '-')} does not apply to {what}")


def _check(args: argparse.Namespace) -> None:
    if args.kind == HISTOGRAM:
        unused = {*_SETTINGS, *_CHOICES} - {"counts", "occurrences"}
    else:
        unused = _SETTINGS - {*KINDS[args.kind].defaults} | {"occurrences"}
    _refuse(args, unused, f"a {args.kind} fit")
    if _given(args, ("probability", "percent", "bright")):
        _refuse(args, ("threshold", "shots_axis"), "data that are already bright or dark")
    if args.shots is not None:
        check_integer("--shots", args.shots, 1, MAX_TOTAL_SHOTS)
    if args.threshold is not None:
        check_number("--threshold", args.threshold, 1e-9, MAX_COUNT)


def _read_ours(args: argparse.Namespace) -> tuple[Any, dict[str, Any], list[str]]:
    _refuse(args, {*_CHOICES} - {"threshold"}, "a scan that one of our experiments stored")
    run = read_results(args.file)
    try:
        scan, others = choose_scan(run, args.kind, args.scan)
        settings = stored_settings(run, args.kind, scan) if args.kind in KINDS else {}
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    args.scan = scan.name
    notes = [f"{run.title}: {run.datasets['status']}", f"scan: {scan.name}"]
    if others:
        notes[-1] += f" (--scan chooses another: {', '.join(others)})"
    if args.kind == HISTOGRAM:
        return scan.histogram(), {}, notes
    if args.threshold not in (None, scan.threshold):
        scan.threshold = args.threshold
        settings |= {"bright_error": 0.0, "dark_error": 0.0}
        notes.append("the stored detection errors hold for another threshold, and are not used")
    return scan.points(), settings, [*notes, f"threshold: {scan.threshold:g}"]


def _read(args: argparse.Namespace) -> tuple[Any, dict[str, Any], list[str]]:
    """Return the points or the histogram, the settings that the file holds, and notes."""

    def read_from(source: Any) -> tuple[Any, dict[str, Any], list[str]]:
        _refuse(args, ["scan"], "a lab's own table or datasets")
        reader = Reader(source, Choice(**_given(args, _CHOICES)))
        data = reader.histogram() if args.kind == HISTOGRAM else reader.scan(KINDS[args.kind].unit)
        return data, {}, reader.notes

    kind = file_kind(args.file)
    if kind == "other":
        return read_from(read_table(args.file))
    if kind == "hdf5":
        with open_archive(args.file) as archive:
            if _given(args, _NAMED) or "format_version" not in archive.names:
                return read_from(Datasets(archive))
    return _read_ours(args)


def _settings(args: argparse.Namespace, stored: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return every setting of the fit, and the names of those that have an effect."""
    if args.kind == HISTOGRAM:
        return {}, []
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
        error, (low, high) = fit.errors[name], fit.intervals[name]
        texts = [to_precision(number, error) for number in (value, low, high)]
        unit = _UNITS.get(name.rpartition("_")[2], "")
        row = name, texts[0], to_precision(error, error, 2), " to ".join(texts[1:]), unit
        rows.append(dict(zip(("", "value", "error", "95 % interval", "unit"), row, strict=True)))
    return table(rows)


def execute(args: argparse.Namespace) -> Report:
    _check(args)
    data, stored, notes = _read(args)
    settings, used = _settings(args, stored)
    try:
        fit = (
            fit_histogram(*data) if args.kind == HISTOGRAM else KINDS[args.kind].fit(data, settings)
        )
    except InputError as error:
        raise InputError(f"cannot fit {args.file}: {error}") from None
    shots = int(np.sum(data[1] if args.kind == HISTOGRAM else data.shots))
    settings = {name: settings[name] for name in used}
    if fit.ok and fit.goodness < _POOR_GOODNESS:
        notes.append("the data depart from the model by more than shot noise explains")
    title = " ".join(filter(None, [args.file.name, args.scan]))
    stem = "-".join(filter(None, [args.file.stem, args.scan, args.kind]))
    plot = save_plot(
        args, args.file.with_name(f"{stem}.png"), partial(plots.plot_fit, data, fit, title)
    )

    lines = [f"{args.kind} fit of {args.file}, {shots} shots", *notes]
    if shown := {k: np.ravel(v).tolist() for k, v in settings.items() if v}:
        lines.append(", ".join(f"{k} = {' '.join(map(cell, v))}" for k, v in shown.items()))
    if fit.curve:
        lines += [_values_text(fit), f"goodness (p-value): {fit.goodness:.2g}"]
    lines.append("ok" if fit.ok else f"not ok: {fit.reason}")
    lines += [f"plot: {plot}"] if plot else []
    about = {"kind": args.kind, "file": str(args.file), "scan": args.scan, "plot": plot}
    about |= {"shots": shots, "settings": settings, "notes": notes}
    return Report({**fit.summary(), **about}, "\n".join(lines), status=0 if fit.ok else 1)
