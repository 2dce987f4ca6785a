"""The `modcool` command. Each subcommand is a module with `add_arguments` and `execute`.

It may use everything, and nothing uses it.
"""

import importlib
import json
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from modcool_artiq.cli.common import Parser
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.python import import_file
from modcool_artiq.version import __version__

COMMANDS = {
    "plan": "compute a cooling schedule",
    "simulate": "run the cooling kernel on the emulator and show the ion's true state",
    "run": "run an experiment on the emulator",
    "show": "summarise and plot a results file or checkpoint",
    "fit": "fit a results file or a table",
    "status": "show each calibration value's age and health",
    "reproduce": "draw the paper's figures and compare its numbers with ours",
    "init": "start a lab folder",
    "check": "judge a device database without touching hardware",
    "timing": "draw one shot's timing diagram, or export it as VCD",
}


def _add_extension_option(parser: Parser) -> None:
    parser.add_argument(
        "--extension",
        action="append",
        type=Path,
        metavar="FILE",
        help="a Python file that adds a step, a strategy or a fit; may repeat (default: none)",
    )


def _load_extensions(words: list[str]) -> None:
    """Run the lab's files first, since what they add changes the options that a command has."""
    parser = Parser(add_help=False, allow_abbrev=False)
    _add_extension_option(parser)
    for file in parser.parse_known_args(words)[0].extension or ():
        import_file(file)


def _execute(argv: list[str]) -> int:
    parser = Parser(prog="modcool", description="Modular-variable cooling of a trapped ion.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    name = parser.parse_args(argv[:1]).command
    _load_extensions(argv[1:])
    # Only the command in use is imported, which keeps the others' libraries out of its start-up.
    module = importlib.import_module(f"modcool_artiq.cli.{name}")
    parser = Parser(prog=f"modcool {name}", description=COMMANDS[name].capitalize() + ".")
    module.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    _add_extension_option(parser)
    words = [word for word in argv[1:] if word not in ("-h", "--help")]
    if hasattr(module, "explain") and len(words) < len(argv[1:]):
        try:
            asked = parser.parse_intermixed_args(words)
        except InputError:
            pass  # The general help will do.
        else:
            parser.epilog = module.explain(asked).replace("%(", "%%(")
    args = parser.parse_intermixed_args(argv[1:])
    stdout, sys.stdout = sys.stdout, sys.stderr  # What experiments print must not spoil the JSON.
    try:
        report = module.execute(args)
    finally:
        sys.stdout = stdout
    print(json.dumps(report.json_data(), indent=2) if args.json else report.text, flush=True)
    return report.status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. The exit status is 2 for bad input, and 1 for any other failure."""
    # The emulator's matrices are too small to gain from threads, which stall on a busy machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        return _execute(list(sys.argv[1:] if argv is None else argv))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ModcoolError, OSError) as error:
        print(f"modcool: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("modcool: interrupted", file=sys.stderr)
        return 130
