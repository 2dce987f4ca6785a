"""`modcool run`."""

import argparse
import ast
import dataclasses
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq import experiments
from modcool_artiq.cli.common import Report, add_lab_arguments, open_lab, progress_bar
from modcool_artiq.cli.experiment_help import WIDTH, describe
from modcool_artiq.cli.show import report
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.loop.live import PREFIX
from modcool_artiq.lab.repository import find_experiment


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def _parse(assignment: str) -> tuple[str, Any]:
    name, equals, text = assignment.partition("=")
    if not equals or not name:
        raise InputError(f"an experiment's argument is written name=value, not {assignment!r}")
    try:
        return name, ast.literal_eval({"true": "True", "false": "False"}.get(text.lower(), text))
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return name, text


def execute(args: argparse.Namespace) -> Report:
    arguments = dict(map(_parse, args.arguments))
    lab = open_lab(args)
    try:
        with progress_bar() as show:

            def watch(key: str, value: Any) -> None:
                if key == f"{PREFIX}.progress":
                    show(value["task"], value["done"] / value["total"])

            lab.broadcasts.watcher = watch
            run = lab.run(args.experiment, **arguments)
    except BaseException:
        if lab.runs and lab.runs[-1].scans:
            print(f"The data so far are in {lab.runs[-1].file}", file=sys.stderr)
        raise
    summary = report(run, run.file, run.file.with_suffix(".png"))
    if np.all(run.results.get("ok", True)) and run.datasets.get("status") != "stopped":
        return summary
    reason = run.results.get("reason") or "see its results"
    print(f"modcool: the run's result is not ok: {reason}", file=sys.stderr)
    return dataclasses.replace(summary, status=1)
