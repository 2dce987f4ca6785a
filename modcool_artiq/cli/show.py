"""`modcool show`."""

import argparse
from pathlib import Path

import numpy as np

from modcool_artiq.analysis.plots import plot_results
from modcool_artiq.analysis.results import Results, plain, read_results
from modcool_artiq.cli.common import Report, cell, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a run's .h5 file, or a killed run's .checkpoint")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="default: beside the file")


def execute(args: argparse.Namespace) -> Report:
    return report(read_results(args.file), args.file, args.plot or args.file.with_suffix(".png"))


def _results_text(results: dict) -> list[str]:
    """List single values, and tabulate arrays of one length. Intervals are left to --json."""
    shown = {k: v for k, v in results.items() if not k.endswith(("_low", "_high"))}
    lines = [f"{k}: {cell(plain(v))}" for k, v in shown.items() if np.ndim(v) == 0 and v != ""]
    columns = {key: plain(value) for key, value in shown.items() if np.ndim(value) == 1}
    for length in {len(column) for column in columns.values()}:
        keys = sorted((k for k in columns if len(columns[k]) == length), key=lambda k: k != "round")
        lines.append(table([{key: columns[key][row] for key in keys} for row in range(length)]))
    return lines


def report(run: Results, file: Path, plot: Path) -> Report:
    """Plot a run and summarise it. A lab's own experiment has only its datasets to show."""
    if "format_version" not in run.datasets:
        lines = [*_results_text(dict(run.datasets)), f"file: {file}"]
        return Report({"file": str(file), "plot": None, "results": run.datasets}, "\n".join(lines))
    plot_results(run, plot)
    shots = {scan.name: int(scan.shots.sum()) for scan in run.scans}
    results, status = run.group("results"), run.datasets["status"]
    heading = f"{run.title}: {status}, {sum(shots.values())} shots"
    faults = [f"{kind.replace('_', ' ')}: {count}" for kind, count in run.group("faults").items()]
    lines = [heading, *faults, *_results_text(results), f"file: {file}", f"plot: {plot}"]
    data = {key: run.datasets[key] for key in ("experiment", "rid", "status", "emulated")}
    data |= {"file": str(file), "plot": str(plot), "results": results, "shots": shots}
    data |= {group: run.group(group) for group in ("arguments", "faults")}
    return Report(data, "\n".join(lines))
