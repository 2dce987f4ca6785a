"""`modcool run` runs an experiment on the emulator, and reports its results."""

import argparse
import ast
import dataclasses
import sys
import textwrap
from pathlib import Path

import numpy as np

from modcool_artiq import experiments
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.cli.common import (
    FAILURE,
    Report,
    add_lab_arguments,
    extension_hint,
    open_lab,
    progress_bar,
    source_line,
)
from modcool_artiq.cli.experiment_help import WIDTH, describe
from modcool_artiq.cli.show import report
from modcool_artiq.errors import InputError
from modcool_artiq.lab.laboratory import Lab, Run
from modcool_artiq.lab.repository import find_experiment
from modcool_artiq.wiring.entry import DEVICE

_TRUTH_VALUES = {"true": True, "false": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("experiment", help="a class name, FILE.py or FILE.py:Class")
    parser.add_argument("arguments", nargs="*", metavar="name=value", help="in SI units")
    add_lab_arguments(parser)
    parser.add_argument(
        "--compiled",
        action="store_true",
        help="compile the kernels with ARTIQ, and execute their machine code; default: as the lab "
        "folder's device_db.py says",
    )
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    listed = textwrap.fill(f"Our experiments: {', '.join(experiments.__all__)}.", WIDTH)
    parser.epilog = f"{listed}\n`modcool run NAME --help` lists an experiment's arguments."


def explain(args: argparse.Namespace) -> str:
    """Return the end of the help for one experiment: its arguments, with their defaults."""
    return describe(find_experiment(args.experiment, Path(args.dir)))


def execute(args: argparse.Namespace) -> Report:
    """Run the experiment. The command fails if the run was stopped or its result is not ok.

    The report is that of `modcool show`, after a `source_line` that says where the calibration
    values came from. With --json, that line goes to stderr.
    """
    arguments = dict(map(_parse_assignment, args.arguments))
    # The experiment's file may declare values of its own. It is loaded first, so that the lab's
    # warnings and the source line cover those too.
    experiment = find_experiment(args.experiment, Path(args.dir))
    lab = open_lab(args, compiled=True if args.compiled else None)
    # Read the calibration values before the run, since the run may store new ones. A device
    # database without a `modcool` entry describes only a crate, and has no calibration.
    values = lab.values_in_force if DEVICE in lab.device_db else None
    try:
        run = _run_with_progress_bar(lab, experiment, arguments)
    except InputError as error:
        strategy = arguments.get("strategy")
        # A run that was refused before it began is not listed.
        if not lab.runs and isinstance(strategy, str) and strategy not in STRATEGIES:
            raise InputError(f"{error}. {extension_hint('strategy')}") from None
        raise

    summary = report(run, run.file, run.file.with_suffix(".png"))
    if values is not None and args.json:
        # The JSON stays just what `modcool show` gives for the run's file.
        print(source_line(values), file=sys.stderr)
    elif values is not None:
        summary = dataclasses.replace(summary, text=f"{source_line(values)}\n{summary.text}")
    # A lab's own experiment may store an array as "ok". Every entry must then be true.
    if np.all(run.results.get("ok", True)) and run.datasets.get("status") != "stopped":
        return summary
    reason = run.results.get("reason") or "see its results"
    print(f"modcool: the run's result is not ok: {reason}", file=sys.stderr)
    return dataclasses.replace(summary, status=FAILURE)


def _parse_assignment(assignment: str) -> tuple[str, object]:
    """Split `name=value`. A value that is no Python literal is taken as text."""
    name, equals, text = assignment.partition("=")
    if not equals or not name:
        raise InputError(f"an experiment's argument is written name=value, not {assignment!r}")
    if text.lower() in _TRUTH_VALUES:
        return name, _TRUTH_VALUES[text.lower()]
    try:
        return name, ast.literal_eval(text)
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return name, text


def _run_with_progress_bar(lab: Lab, experiment: type, arguments: dict[str, object]) -> Run:
    """Run an experiment. If it fails or is interrupted, tell where its data are."""
    try:
        with progress_bar() as show:
            lab.broadcasts.follow_progress(show)
            return lab.run(experiment, **arguments)
    except BaseException:
        # The lab is new, so it lists no run of an earlier command. A run is listed once its file
        # has been written, which happens even if it fails while taking data.
        if lab.runs and lab.runs[-1].scans:
            print(f"The data so far are in {lab.runs[-1].file}", file=sys.stderr)
        raise
