"""What the subcommands share: parsing, reports and tables. It imports no numpy."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_EMULATED_NBAR, check_number

if TYPE_CHECKING:
    from modcool_artiq.lab.laboratory import Lab


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, without the usage text, and shows each option's default."""

    def format_help(self) -> str:
        for action in self._actions:
            is_option = action.option_strings and action.default is not argparse.SUPPRESS
            if is_option and not action.required and "default" not in (action.help or ""):
                unset = "none" if action.default is None else "%(default)s"
                default = f"default: {'off' if action.nargs == 0 else unset}"
                action.help = f"{action.help}; {default}" if action.help else default
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


@dataclass(frozen=True)
class Report:
    """A command's outcome, for `--json` and for reading, and its exit status."""

    data: Mapping[str, Any]
    text: str
    status: int = 0

    def json_data(self) -> Any:
        from modcool_artiq.analysis.readers.results import plain

        return plain(self.data)


def cell(value: Any) -> str:
    """Format one value of a table."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Format rows, with their keys as the heading; texts align left and numbers right."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    columns = []
    for key in keys:
        cells = [key, *(cell(row.get(key)) for row in rows)]
        align = str.ljust if any(isinstance(row.get(key), str) for row in rows) else str.rjust
        columns.append([align(text, max(map(len, cells))) for text in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a function of a task's name and its finished fraction, which draws on a terminal."""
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
        help="ideal, nonlinear, paper, lab or FILE.toml; default: the lab folder's, else paper",
    )
    parser.add_argument(
        "--seed",
        type=int,
        help="fixes the apparatus and every shot; default: the lab folder's, else 0",
    )
    parser.add_argument("--dir", default=".", help="the lab folder: stored values and results/")


def open_lab(args: argparse.Namespace) -> "Lab":
    """Return the lab that those options describe."""
    if args.nbar is not None:
        check_number("--nbar", args.nbar, 0, MAX_EMULATED_NBAR)
    from modcool_artiq.lab.laboratory import Lab

    return Lab(
        args.dir,
        args.ion,
        nbar=args.nbar,
        seed=args.seed,
        compiled=getattr(args, "compiled", False) or None,
    )
