"""`modcool show`."""

import argparse
import contextlib
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.digits import bounds_text, column_texts, estimate_text, unit_of
from modcool_artiq.analysis.plots import check_plot_file
from modcool_artiq.analysis.readers.datasets import Datasets
from modcool_artiq.analysis.readers.results import Results, file_kind, plain, read_results
from modcool_artiq.analysis.run_plot import plot_results
from modcool_artiq.cli.common import Report, table
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.hdf5 import Archive, open_archive
from modcool_artiq.files.notation import si_unit, unit_size
from modcool_artiq.limits import MAX_POINTS

logger = logging.getLogger(__name__)

_ROUGH = ("goodness", "scatter")
_WARNINGS = {
    "calibration_warning": "calibration warning",
    "planning_warning": "planning warning",
    "ion_warning": "ion warning",
    "checks.warning": "warning",
}


def add_plot_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `save_plot` follows."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--plot", type=Path, metavar="FILE", help="default: a PNG beside the file")
    group.add_argument("--no-plot", action="store_true", help="draw nothing")


def _try_plot(file: Path, draw: Callable[[Path], None]) -> str | None:
    """Draw an unasked plot; a read-only folder or a full disk must not hide the numbers."""
    try:
        draw(file)
    except ModcoolError as error:
        logger.warning("No plot: %s; choose another place by --plot", error)
        return None
    return str(file)


def save_plot(args: argparse.Namespace, default: Path, draw: Callable[[Path], None]) -> str | None:
    """Draw where the options say, and return the file's name if one was written."""
    if args.no_plot:
        return None
    if args.plot is None:
        return _try_plot(default, draw)
    draw(args.plot)
    return str(args.plot)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a run's .h5 file, or a killed run's .checkpoint")
    add_plot_arguments(parser)


def execute(args: argparse.Namespace) -> Report:
    if args.plot:
        check_plot_file(args.plot)
    if file_kind(args.file) == "hdf5":
        with open_archive(args.file) as archive:
            if not (archive.is_artiq and "format_version" in archive.names):
                return _foreign(archive.preview(MAX_POINTS), args.file, _units(archive))
    run = read_results(args.file)
    plot = save_plot(args, args.file.with_suffix(".png"), partial(plot_results, run))
    return _summary(run, args.file, plot)


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, float)


def _column(key: str, results: Mapping[str, Any], unit: str) -> list[Any]:
    values, errors = plain(results[key]), _beside(key, "err", results)
    if not all(map(_is_number, values)):
        return values
    if errors is None:
        return column_texts(values, unit)
    lows, highs = (_beside(key, end, results) or [None] * len(values) for end in ("low", "high"))
    return [
        estimate_text(value, error, (low, high), unit)
        for value, error, low, high in zip(values, errors, lows, highs, strict=True)
    ]


def _beside(key: str, part: str, results: Mapping[str, Any]) -> Any:
    """Return the "err", "low" or "high" of a number or a list of numbers, if it has that."""
    value, other = np.asarray(results[key]), np.asarray(results.get(f"{key}_{part}"))
    suits = value.shape == other.shape and value.dtype.kind == other.dtype.kind == "f"
    return plain(other) if suits else None


def _results_text(results: Mapping[str, Any], unit: Callable[[str], str], digits: int) -> list[str]:
    """List single values, and tabulate arrays of one length. Even intervals are left to --json."""
    lines: list[str] = []
    tables: dict[int, dict[str, list[Any]]] = {}
    for key, stored in results.items():
        stem, _, part = key.rpartition("_")
        if (
            part in ("err", "low", "high")
            and stem in results
            and _beside(stem, "err", results) is not None
        ):
            continue
        value = plain(stored)
        if np.ndim(stored) == 1 and 0 < len(stored) <= MAX_POINTS:
            tables.setdefault(len(stored), {})[key] = _column(key, results, unit(key))
        elif np.ndim(stored):
            lines.append(f"{key}: an array of shape {np.shape(stored)}")
        elif part in ("low", "high") and _is_number(value) and stem not in results:
            lines += _bounds(stem, part, results, unit(key))
        elif _is_number(value):
            shown = 2 if part.startswith(_ROUGH) or key.startswith(_ROUGH) else digits
            error, low, high = (_beside(key, end, results) for end in ("err", "low", "high"))
            lines.append(f"{key}: {estimate_text(value, error, (low, high), unit(key), shown)}")
        elif value != "":
            lines.append(f"{key}: {value}")
    for length, columns in tables.items():
        keys = sorted(columns, key=lambda key: (key not in ("round", "step", "name", "wait"), key))
        lines.append(table([{key: columns[key][row] for key in keys} for row in range(length)]))
    return lines


def _bounds(name: str, part: str, results: Mapping[str, Any], unit: str) -> list[str]:
    """Return the line, at the first of its ends, of a value that has only bounds."""
    ends = {end: results[f"{name}_{end}"] for end in ("low", "high") if f"{name}_{end}" in results}
    if part != next(iter(ends)) or any(not _is_number(plain(end)) for end in ends.values()):
        return [] if part == "high" else [f"{name}_{end}: {plain(v)}" for end, v in ends.items()]
    return [f"{name}: {bounds_text(plain(ends.get('low')), plain(ends.get('high')), unit)}"]


def _units(archive: Archive) -> dict[str, tuple[float, str]]:
    """Return what each dataset must be multiplied by, and the unit that it is then in."""
    found = {}
    datasets = Datasets(archive)
    for name in archive.names:
        with contextlib.suppress(InputError):
            shown, scale = datasets.unit(name)
            base = si_unit(shown)
            is_si = base in ("s", "Hz")
            found[name] = (
                (unit_size(shown, base, name) / scale, base)
                if base and is_si
                else (1 / scale, shown)
            )
    return found


def _foreign(
    datasets: Mapping[str, Any], file: Path, units: Mapping[str, tuple[float, str]]
) -> Report:
    """A lab's own experiment has only its datasets to show."""
    shown = dict(datasets)
    for name, (factor, unit) in units.items():
        if unit and np.asarray(shown[name]).dtype.kind in "iuf":
            shown[name] = shown[name] * factor
    text = _results_text(shown, lambda name: units.get(name, (1, ""))[1], 12)
    lines = [*(text or ["There are no datasets."]), f"file: {file}"]
    return Report({"file": str(file), "plot": None, "results": datasets}, "\n".join(lines))


def _summary(run: Results, file: Path, plot: str | None) -> Report:
    shots = {scan.name: int(scan.shots.sum()) for scan in run.scans}
    results, status = run.group("results"), run.datasets["status"]
    heading = f"{run.title}: {status}, {sum(shots.values())} shots"
    faults = [f"{kind.replace('_', ' ')}: {count}" for kind, count in run.group("faults").items()]
    for dataset, label in _WARNINGS.items():
        if warning := run.datasets.get(dataset):
            faults.append(f"{label}: {warning}")
    lines = [heading, *faults, *_results_text(results, unit_of, 5)]
    if any(shots.values()) and status == "unfinished":
        lines.append(f"`modcool fit` can fit the scans so far: {', '.join(shots)}")
    lines += [f"file: {file}", f"plot: {plot}"] if plot else [f"file: {file}"]
    data = {key: run.datasets[key] for key in ("experiment", "rid", "status", "emulated")}
    data |= {"file": str(file), "plot": plot, "results": results, "shots": shots}
    data |= {group: run.group(group) for group in ("arguments", "faults")}
    return Report(data, "\n".join(lines))


def report(run: Results, file: Path, plot: Path) -> Report:
    """Plot a run that has just ended, and summarise it."""
    if "format_version" not in run.datasets:
        return _foreign(run.datasets, file, {})
    return _summary(run, file, _try_plot(plot, partial(plot_results, run)))
