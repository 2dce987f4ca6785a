"""What the subcommands share: parsing, reports and tables. It loads quickly, with no numpy."""

import argparse
import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_EMULATED_NBAR, check_number

if TYPE_CHECKING:
    from modcool_artiq.lab.laboratory import Lab
    from modcool_artiq.lab.values_in_force import ValuesInForce

# The exit statuses.
SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
INTERRUPTED = 130  # What a shell reports after Ctrl-C.


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, without the usage text, and shows each option's default."""

    def format_help(self) -> str:
        for action in self._actions:
            _add_default_to_help(action)
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_default_to_help(action: argparse.Action) -> None:
    """End the help of an optional option with its default, unless it speaks of that already."""
    is_option = action.option_strings and action.default is not argparse.SUPPRESS
    if not is_option or action.required or "default" in (action.help or ""):
        return
    if action.nargs == 0:
        default = "default: off"
    elif action.default is None:
        default = "default: none"
    else:
        default = "default: %(default)s"
    action.help = f"{action.help}; {default}" if action.help else default


def extension_hint(what: str) -> str:
    """Return the advice for an unknown name that may be a lab's own `what`, such as "strategy"."""
    return f"For a {what} of your own, give its file with --extension"


def check_extensible_choice(what: str, name: str, choices: Collection[str]) -> str:
    """Return an option's `name` if it is among `choices`, to which an extension may add."""
    if name not in choices:
        raise argparse.ArgumentTypeError(f"{unknown(what, name, choices)}. {extension_hint(what)}")
    return name


@dataclass(frozen=True)
class Report:
    """A command's outcome: the `data` for `--json`, the `text` for reading, and its exit status."""

    data: Mapping[str, Any]
    text: str
    status: int = SUCCESS

    def json_data(self) -> object:
        """Return the data with only the types that JSON has."""
        from modcool_artiq.analysis.readers.results import plain

        return plain(self.data)


def with_source(report: Report, values: "ValuesInForce") -> Report:
    """Return a report that begins by saying where its calibration values came from.

    `values` are those that an experiment would use now. Their warnings go only into the JSON data,
    since a `Lab` has logged them when it was opened.
    """
    data = {
        **report.data,
        "calibration_source": values.source,
        "calibration_warnings": list(values.warnings),
    }
    return Report(data, f"{source_line(values)}\n{report.text}", report.status)


def source_line(values: "ValuesInForce") -> str:
    """Return the line that tells where the calibration values came from."""
    return f"Calibration values: {values.source}."


def cell(value: object) -> str:
    """Format one value of a table. A missing value is a dash."""
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    return "-" if math.isnan(value) else f"{value:.5g}"


def table(rows: Sequence[Mapping[str, object]]) -> str:
    """Format rows, with their keys as the heading. Texts align left, and numbers right."""
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = [_column(key, [row.get(key) for row in rows]) for key in keys]
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _column(heading: str, values: list[object]) -> list[str]:
    cells = [heading, *map(cell, values)]
    width = max(map(len, cells))
    if any(isinstance(value, str) for value in values):
        return [text.ljust(width) for text in cells]
    return [text.rjust(width) for text in cells]


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Show a progress bar on a terminal. Yield a function `show(task, fraction)` that moves it."""
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, disable=None, leave=False, miniters=0) as bar:

        def show(task: str, fraction: float) -> None:
            bar.set_description_str(task, refresh=False)
            bar.update(min(fraction, 1.0) - bar.n)

        yield show


def add_lab_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the emulated lab."""
    parser.add_argument(
        "--nbar", type=float, help="the emulated ion's Doppler n̄; default: the ion's own"
    )
    parser.add_argument(
        "--ion",
        help="the emulated ion: ideal (no noise, first order in η), nonlinear (all orders in η), "
        "paper (adds noise, heating and misread shots), lab (adds imperfect optics and drift, and "
        "needs calibrating) or FILE.toml; default: the lab folder's, else paper",
    )
    parser.add_argument(
        "--seed",
        type=int,
        help="the random seed, which decides the ion's hidden offsets, its drift and the outcome "
        "of each shot; default: the lab folder's, else 0",
    )
    parser.add_argument("--dir", default=".", help="the lab folder: stored values and results/")


def open_lab(args: argparse.Namespace, compiled: bool | None = None) -> "Lab":
    """Return the lab that the options of `add_lab_arguments` describe.

    `compiled` says whether ARTIQ compiles the kernels. None leaves that to the device database.
    """
    if args.nbar is not None:
        check_number("--nbar", args.nbar, 0, MAX_EMULATED_NBAR)
    from modcool_artiq.lab.laboratory import Lab

    return Lab(args.dir, args.ion, nbar=args.nbar, seed=args.seed, compiled=compiled)
