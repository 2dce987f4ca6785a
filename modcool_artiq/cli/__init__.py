"""The `modcool` command.

Each subcommand is a module of this package. Its `add_arguments` declares the options, and its
`execute` returns a `Report`. It may also have `explain`, which returns help that depends on the
other words given. This package may use every other, and no other uses it.
"""

import contextlib
import importlib
import json
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from modcool_artiq.cli.common import BAD_INPUT, FAILURE, INTERRUPTED, Parser
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.python import import_file
from modcool_artiq.version import __version__

COMMANDS = {
    "plan": "compute a cooling schedule",
    "simulate": "run the cooling kernel on the emulator and show the ion's true state",
    "run": "run an experiment on the emulator",
    "show": "summarise and plot a results file or checkpoint",
    "fit": "fit a results file or a table",
    "status": "list the calibration values in force, with their sources and health",
    "reproduce": "draw the paper's figures and compare its numbers with ours",
    "init": "start a lab folder",
    "check": "judge a device database without touching hardware",
    "timing": "draw one shot's timing diagram, or export it as VCD",
}
_HELP_OPTIONS = ("-h", "--help")


def _add_extension_option(parser: Parser) -> None:
    parser.add_argument(
        "--extension",
        action="append",
        type=Path,
        metavar="FILE",
        help="a Python file that adds a step, a strategy or a fit; may repeat (default: none)",
    )


def _load_extensions(words: list[str]) -> None:
    """Run the files that --extension names, which may add steps, strategies or fits.

    This comes before the real parsing, since what they add changes the options of a command.
    """
    parser = Parser(add_help=False, allow_abbrev=False)
    _add_extension_option(parser)
    args, _other_words = parser.parse_known_args(words)
    for file in args.extension or ():
        import_file(file)


def _command_name(argv: list[str]) -> str:
    """Return the subcommand that the first word names. `--help` and `--version` exit here."""
    parser = Parser(prog="modcool", description="Modular-variable cooling of a trapped ion.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser.parse_args(argv[:1]).command


def _parser_for(name: str, command: ModuleType, words: list[str]) -> Parser:
    """Return a subcommand's parser. `words` are the arguments after the subcommand's name.

    If they ask for help, the command's `explain` may supply its ending. That is how `modcool run
    NAME --help` lists the arguments of one experiment.
    """
    parser = Parser(prog=f"modcool {name}", description=COMMANDS[name].capitalize() + ".")
    command.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    _add_extension_option(parser)

    wants_help = any(word in _HELP_OPTIONS for word in words)
    if wants_help and hasattr(command, "explain"):
        try:
            args = parser.parse_intermixed_args([w for w in words if w not in _HELP_OPTIONS])
        except InputError:
            return parser  # The general help will do.
        # argparse would take "%(" for the start of a format.
        parser.epilog = command.explain(args).replace("%(", "%%(")
    return parser


def _execute(argv: list[str]) -> int:
    """Run one subcommand, print its report, and return its exit status."""
    name = _command_name(argv)
    words = argv[1:]
    _load_extensions(words)
    # Only the command in use is imported, which keeps the others' libraries out of its start-up.
    command = importlib.import_module(f"modcool_artiq.cli.{name}")
    args = _parser_for(name, command, words).parse_intermixed_args(words)
    with contextlib.redirect_stdout(sys.stderr):  # What experiments print must not spoil the JSON.
        report = command.execute(args)
    if args.json:
        print(json.dumps(report.json_data(), indent=2), flush=True)
    else:
        print(report.text, flush=True)
    return report.status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. The exit status is 2 for bad input, and 1 for any other failure."""
    # The emulator's matrices are too small to gain from threads, which stall on a busy machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Some terminals cannot show signs such as n̄.
            stream.reconfigure(errors="replace")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        return _execute(list(sys.argv[1:] if argv is None else argv))
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except (ModcoolError, OSError) as error:
        print(f"modcool: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    except KeyboardInterrupt:
        print("modcool: interrupted", file=sys.stderr)
        return INTERRUPTED
