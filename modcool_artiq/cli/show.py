"""`modcool show`: summarise and plot one of our runs, or list the datasets of any HDF5 file."""

import argparse
import contextlib
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.digits import unit_of
from modcool_artiq.analysis.plots import check_plot_file
from modcool_artiq.analysis.readers.datasets import DatasetFile
from modcool_artiq.analysis.readers.results import Results, is_our_run, read_results
from modcool_artiq.analysis.run_plot import plot_results
from modcool_artiq.cli.common import Report
from modcool_artiq.cli.results_text import NamedValues, results_lines
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.formats import FileFormat, file_format
from modcool_artiq.files.hdf5 import Archive, open_archive
from modcool_artiq.files.notation import si_unit, unit_size
from modcool_artiq.limits import MAX_POINTS

logger = logging.getLogger(__name__)

# The significant digits that are shown of a number that has no error bar, in our runs and in a
# lab's own datasets. The latter get more, since we cannot tell how many of them matter.
_OUR_DIGITS = 5
_LAB_DIGITS = 12
# The datasets in which a run may store a warning, and the label under which each is shown.
_WARNINGS = {
    "calibration_warning": "calibration warning",
    "planning_warning": "planning warning",
    "ion_warning": "ion warning",
    "checks.warning": "warning",
}


class _UnitConversion(NamedTuple):
    """A dataset's stored numbers times `factor` are in `unit`."""

    factor: float
    unit: str


def add_plot_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `save_plot` follows."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--plot", type=Path, metavar="FILE", help="default: a PNG beside the file")
    group.add_argument("--no-plot", action="store_true", help="draw nothing")


def _try_plot(file: Path, draw: Callable[[Path], None]) -> str | None:
    """Draw a plot for which the user named no file, and return its file's name.

    A failure gives only a warning and None, so that a read-only folder cannot hide the numbers.
    """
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
    """Add the command's arguments."""
    parser.add_argument("file", type=Path, help="a run's .h5 file, or a killed run's .checkpoint")
    add_plot_arguments(parser)


def execute(args: argparse.Namespace) -> Report:
    """Show the file. Only our own runs are plotted, since we know what their datasets mean."""
    if args.plot:
        check_plot_file(args.plot)
    if file_format(args.file) is FileFormat.HDF5:
        with open_archive(args.file) as archive:
            if not is_our_run(archive):
                if args.plot:
                    logger.warning(
                        "No plot: %s is not one of our runs; `modcool fit` can plot its scans",
                        args.file,
                    )
                datasets = archive.preview(MAX_POINTS)
                return _list_datasets(datasets, args.file, _unit_conversions(archive))
    run = read_results(args.file)
    plot = save_plot(args, args.file.with_suffix(".png"), partial(plot_results, run))
    return _summarise(run, args.file, plot)


def report(run: Results, file: Path, plot: Path) -> Report:
    """Plot a run that has just ended to the file `plot`, and summarise it.

    A lab's own experiment stores no "format_version". Its datasets are only listed.
    """
    if "format_version" not in run.datasets:
        return _list_datasets(run.datasets, file, {})
    return _summarise(run, file, _try_plot(plot, partial(plot_results, run)))


def _summarise(run: Results, file: Path, plot: str | None) -> Report:
    """Return the report of one of our runs: its faults, its warnings and its results."""
    shots = {scan.name: int(scan.shots.sum()) for scan in run.scans}
    results = run.group("results")
    status = run.datasets["status"]
    lines = [f"{run.title}: {status}, {sum(shots.values())} shots"]
    for fault, count in run.group("faults").items():
        lines.append(f"{fault.replace('_', ' ')}: {count}")
    for dataset, label in _WARNINGS.items():
        if run.datasets.get(dataset):
            lines.append(f"{label}: {run.datasets[dataset]}")
    lines += results_lines(results, unit_of, _OUR_DIGITS)
    if status == "unfinished" and any(shots.values()):
        lines.append(f"`modcool fit` can fit the scans so far: {', '.join(shots)}")
    lines.append(f"file: {file}")
    if plot:
        lines.append(f"plot: {plot}")
    data = {
        "experiment": run.datasets["experiment"],
        "rid": run.datasets["rid"],
        "status": status,
        "emulated": run.datasets["emulated"],
        "file": str(file),
        "plot": plot,
        "results": results,
        "shots": shots,
        "arguments": run.group("arguments"),
        "faults": run.group("faults"),
    }
    return Report(data, "\n".join(lines))


def _list_datasets(
    datasets: NamedValues, file: Path, conversions: Mapping[str, _UnitConversion]
) -> Report:
    """Return the report of a lab's own experiment, which has only its datasets to show.

    The text shows them in the units of `conversions`, and the JSON has them as they are stored.
    """
    shown = dict(datasets)
    for name, conversion in conversions.items():
        holds_numbers = np.asarray(shown[name]).dtype.kind in "iuf"
        if conversion.unit and holds_numbers:
            shown[name] = shown[name] * conversion.factor

    def stated_unit(name: str) -> str:
        return conversions[name].unit if name in conversions else ""

    lines = results_lines(shown, stated_unit, _LAB_DIGITS) or ["There are no datasets."]
    lines.append(f"file: {file}")
    return Report({"file": str(file), "plot": None, "results": datasets}, "\n".join(lines))


def _unit_conversions(archive: Archive) -> dict[str, _UnitConversion]:
    """Return how to put each dataset into s or Hz, or else into the unit that it states.

    A dataset may state a unit and a `scale`, and its stored numbers over that scale are in that
    unit. `unit_size` is the unit's size in s or Hz. So ("us", 1e-6) means that seconds are stored,
    and gives the factor 1. ("us", 1) means that microseconds are stored, and gives the factor 1e-6.
    """
    conversions = {}
    datasets = DatasetFile(archive)
    for name in archive.names:
        with contextlib.suppress(InputError):  # A dataset with a bad unit is shown as it is stored.
            unit, scale = datasets.stated_unit(name)
            base = si_unit(unit) or ""
            if base in ("s", "Hz"):
                conversions[name] = _UnitConversion(unit_size(unit, base, name) / scale, base)
            else:
                conversions[name] = _UnitConversion(1 / scale, unit)
    return conversions
