"""`modcool show`."""

import argparse
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.plots import check_plot_file, plot_results
from modcool_artiq.analysis.readers.results import Results, file_kind, plain, read_results
from modcool_artiq.cli.common import Report, cell, table
from modcool_artiq.errors import ModcoolError
from modcool_artiq.files.hdf5 import open_archive
from modcool_artiq.limits import MAX_POINTS

logger = logging.getLogger(__name__)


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
    check_plot_file(args.plot)
    draw(args.plot)
    return str(args.plot)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a run's .h5 file, or a killed run's .checkpoint")
    add_plot_arguments(parser)


def execute(args: argparse.Namespace) -> Report:
    if file_kind(args.file) == "hdf5":
        with open_archive(args.file) as archive:
            if "format_version" not in archive.names:
                return _foreign(archive.preview(MAX_POINTS), args.file)
    run = read_results(args.file)
    plot = save_plot(args, args.file.with_suffix(".png"), partial(plot_results, run))
    return _summary(run, args.file, plot)


def _results_text(results: Mapping[str, Any]) -> list[str]:
    """List single values, and tabulate arrays of one length. Intervals are left to --json."""
    lines: list[str] = []
    tables: dict[int, dict[str, list[Any]]] = {}
    for key, stored in results.items():
        stem, _, part = key.rpartition("_")
        if part in ("low", "high") and stem in results:
            continue
        if np.ndim(stored) == 1 and 0 < len(stored) <= MAX_POINTS:
            tables.setdefault(len(stored), {})[key] = plain(stored)
        elif np.ndim(stored):
            lines.append(f"{key}: an array of shape {np.shape(stored)}")
        elif (value := plain(stored)) != "" and not (part == "err" and stem in results):
            lines.append(f"{key}: {_with_error(value, plain(results.get(f'{key}_err')))}")
    for length, columns in tables.items():
        keys = sorted(columns, key=lambda key: (key not in ("round", "step", "name"), key))
        lines.append(table([{key: columns[key][row] for key in keys} for row in range(length)]))
    return lines


def _with_error(value: Any, error: Any) -> str:
    if isinstance(value, float) and isinstance(error, float):
        return f"{to_precision(value, error)} ± {to_precision(error, error, 2)}"
    return cell(value)


def to_precision(value: float, error: float, least: int = 4) -> str:
    """Format a value with as many digits as its error warrants, and at `least` so many."""
    needed = 2 + np.log10(abs(value)) - np.log10(error) if value and error > 0 else 0
    digits = int(np.clip(np.nan_to_num(needed), least, 15))
    return f"{float(f'{value:.{digits}g}'):.15g}" if np.isfinite(value) else "-"


def _foreign(datasets: Mapping[str, Any], file: Path) -> Report:
    """A lab's own experiment has only its datasets to show."""
    lines = [*(_results_text(datasets) or ["There are no datasets."]), f"file: {file}"]
    return Report({"file": str(file), "plot": None, "results": datasets}, "\n".join(lines))


def _summary(run: Results, file: Path, plot: str | None) -> Report:
    shots = {scan.name: int(scan.shots.sum()) for scan in run.scans}
    results, status = run.group("results"), run.datasets["status"]
    heading = f"{run.title}: {status}, {sum(shots.values())} shots"
    faults = [f"{kind.replace('_', ' ')}: {count}" for kind, count in run.group("faults").items()]
    if warning := run.datasets.get("calibration_warning"):
        faults.append(f"calibration warning: {warning}")
    lines = [heading, *faults, *_results_text(results)]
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
        return _foreign(run.datasets, file)
    return _summary(run, file, _try_plot(plot, partial(plot_results, run)))
