"""Schedules as tables, one row a round: alpha and epsilon, and what else the rounds use."""

import difflib
import os
import re

from modcool_artiq.calibration.schedule import COLUMNS, FORMAT_VERSION, Round, Schedule
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import name_key
from modcool_artiq.files.table import Column, Table, read_table
from modcool_artiq.files.text import check_version, read_text, write_whole
from modcool_artiq.limits import MAX_ROUNDS

_TITLE = "modcool schedule, format version"
_VERSION = re.compile(r"modcool\W+schedule\W+format\W+version\W+(\d{1,9})", re.IGNORECASE)
_NO_ROUNDS = re.compile(r"\W*alpha\W+epsilon\W*", re.IGNORECASE)


def write_schedule(schedule: Schedule, file: str | os.PathLike[str]) -> None:
    """Write a schedule with every digit kept. Plain rounds give a bare table of two columns."""
    columns = schedule.columns()
    lines = [",".join(map(str, row)) for row in (columns, *zip(*columns.values(), strict=True))]
    if len(columns) > 2:
        lines.insert(0, f"# {_TITLE} {FORMAT_VERSION}")
    write_whole(file, "\n".join(lines) + "\n")


def read_schedule(file: str | os.PathLike[str]) -> Schedule:
    """Read a schedule; its values are played as they are given.

    Phases and sideband areas are in radians, unless their heading names another unit. Beyond
    alpha and epsilon, an empty cell is 0. A table without a header must have just those two.
    """
    text = read_text(file)
    if version := _VERSION.search(text):
        check_version(file, int(version[1]), FORMAT_VERSION)
    if _NO_ROUNDS.fullmatch(text):
        return Schedule(())
    columns = _columns(read_table(file))
    lines = columns["alpha"].lines
    if len(lines) > MAX_ROUNDS:
        raise InputError(f"{file} has {len(lines)} rounds; at most {MAX_ROUNDS} are allowed")
    values = {
        name: column.numbers("rad" if name.startswith(("phase", "sideband")) else "", empty=0.0)
        for name, column in columns.items()
    }
    rounds = []
    for index, line in enumerate(lines):
        row = {name: float(numbers[index]) for name, numbers in values.items()}
        for name in COLUMNS[:2]:
            if not (columns[name].cells[index] or row.get("sideband")):
                raise InputError(f"{columns[name].where(index)}: the cell is empty")
        try:
            rounds.append(Round.from_row(row))
        except InputError as error:
            raise InputError(f"{file}, line {line}: {error}") from None
    return Schedule(tuple(rounds))


def _columns(table: Table) -> dict[str, Column]:
    """Return the columns that are ours. Others are ignored, unless they look like one of ours."""
    if not table.has_header:
        filled = [column for column in table.columns if any(column.cells)]
        if len(filled) != 2:
            raise InputError(
                f"{table.file} has {len(filled)} columns and no header; give it one, or only the "
                "two columns alpha and epsilon"
            )
        return dict(zip(COLUMNS, filled, strict=False))
    aliases = {"epsilon": ("eps", "epsilon_1"), "phase": ("phase_1",)}
    found = {name: table.find(name, *aliases.get(name, ())) for name in COLUMNS}
    columns = {name: found[name] or table.column(name) for name in COLUMNS[:2]}
    columns |= {name: column for name, column in found.items() if column}
    keys = {name_key(name): name for name in COLUMNS}
    for column in table.columns:
        close = difflib.get_close_matches(name_key(column.name), keys, n=1, cutoff=0.75)
        if close and column not in columns.values():
            raise InputError(
                f"{table.file}: {column} is not played, but looks like {keys[close[0]]!r}; "
                "correct its name, or give it a different one"
            )
    for name in columns:
        if name.startswith("phase_") and (size := name.replace("phase", "epsilon")) not in columns:
            raise InputError(f"{table.file} has the column {name!r} but no {size!r}")
    return columns
