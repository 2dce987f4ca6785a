"""Schedules as tables, one row a round: alpha and epsilon, and what else the rounds use."""

import difflib
import os
import re
from pathlib import Path

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.notation import name_key, readings
from modcool_artiq.files.table import Column, Table, read_table
from modcool_artiq.files.text import check_text_name, check_version, read_text, write_whole
from modcool_artiq.limits import MAX_ROUNDS
from modcool_artiq.model.modes import MODE_NAMES
from modcool_artiq.model.rounds import Round
from modcool_artiq.model.schedule import (
    COLUMNS,
    FORMAT_VERSION,
    NEWER_COLUMNS,
    REQUIRED_COLUMNS,
    Schedule,
)

_TITLE = "modcool schedule, format version"
_VERSION = re.compile(r"modcool\W+schedule\W+format\W+version\W+(\d{1,9})", re.IGNORECASE)
_NO_ROUNDS = re.compile(r"\W*alpha\W+epsilon\W*", re.IGNORECASE)
_UNITS = {"phase": "rad", "sideband": "rad", "duration": "s", "repump": "s"}
_PER_SECOND = ("1/s", "/s", "s^-1", "s-1", "s⁻¹")
_MODE_NUMBERS = {name_key(name): number for number, name in enumerate(MODE_NAMES)}


def check_schedule_name(file: str | os.PathLike[str]) -> None:
    """Refuse a file name that promises something other than a table in text."""
    check_text_name(file, "a schedule", (".csv", ".tsv"))


def write_schedule(schedule: Schedule, file: str | os.PathLike[str]) -> None:
    """Write a schedule with every digit kept. Plain rounds give a bare table of two columns.

    Cells are separated by commas, or by tabs in a .tsv file.
    """
    check_schedule_name(file)
    separator = "\t" if Path(file).suffix.lower() == ".tsv" else ","
    columns: dict[str, list[float] | list[str]] = {**schedule.columns()}
    if "mode" in columns:
        columns["mode"] = [item.mode for item in schedule.rounds]
    rows = (columns, *zip(*columns.values(), strict=True))
    lines = [separator.join(map(str, row)) for row in rows]
    if len(columns) > 2:
        lines.insert(0, f"# {_TITLE} {schedule.format_version}")
    write_whole(file, "\n".join(lines) + "\n")


def read_schedule(file: str | os.PathLike[str]) -> Schedule:
    """Read a schedule; its values are played as they are given.

    Phases and sideband areas are in radians and times in seconds, unless they name another unit.
    Beyond alpha and epsilon, an empty cell is 0. A table without a header must have just those two.
    """
    text = read_text(file)
    if version := _VERSION.search(text):
        check_version(file, int(version[1]), FORMAT_VERSION)
    if _NO_ROUNDS.fullmatch(text):
        return Schedule(())
    columns = _columns(read_table(file))
    lines = next(iter(columns.values())).lines
    if len(lines) > MAX_ROUNDS:
        raise InputError(f"{file} has {len(lines)} rounds; at most {MAX_ROUNDS} are allowed")
    values = {name: _numbers(name, column) for name, column in columns.items()}
    rounds = []
    for index, line in enumerate(lines):
        row = {name: float(numbers[index]) for name, numbers in values.items()}
        for name in () if row.get("sideband") or row.get("duration") else REQUIRED_COLUMNS:
            if name in columns and not columns[name].cells[index]:
                raise InputError(f"{columns[name].where(index)}: the cell is empty")
        try:
            rounds.append(Round.from_row(row))
        except InputError as error:
            raise InputError(f"{file}, line {line}: {error}") from None
    return Schedule(tuple(rounds))


def _numbers(name: str, column: Column) -> list[float]:
    if name == "mode":
        return [_mode_number(column, row) for row in range(len(column.cells))]
    if name == "quench" and column.unit in _PER_SECOND:
        column = column.in_unit("")
    elif name == "quench" and column.unit:
        raise InputError(f"{column.file}: {column} must be a decay rate in 1/s, with no 2π")
    return column.numbers(_UNITS.get(name.partition("_")[0], ""), empty=0.0).tolist()


def _mode_number(column: Column, row: int) -> float:
    """Return the number of the mode that a cell names or numbers; an empty one is axial."""
    cell = column.cells[row]
    if (number := _MODE_NUMBERS.get(name_key(cell or "axial"))) is not None:
        return number
    if len(numbers := set(readings(cell).values())) == 1:
        return numbers.pop()
    raise InputError(f"{column.where(row)}: {unknown('mode', cell, MODE_NAMES)}")


def _all_play(columns: dict[str, Column]) -> bool:
    """Tell whether every row has a pulse, and so none is a continuous step."""
    sizes = [_numbers(n, columns[n]) for n in ("alpha", "epsilon", "sideband") if n in columns]
    return all(map(any, zip(*sizes, strict=True)))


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
    columns = {name: column for name, column in found.items() if column}
    sidebands = columns.keys() & {"sideband", "quench"}
    if columns.keys() & REQUIRED_COLUMNS or not sidebands:
        columns |= {name: found[name] or table.column(name) for name in REQUIRED_COLUMNS}
    # Where these could mean nothing to us, they are the owner's notes.
    notes = ["duration"] * ("quench" not in columns and _all_play(columns))
    notes += ["order"] * (not sidebands)
    columns = {name: column for name, column in columns.items() if name not in notes}
    for column in table.columns:
        # A table of the first format may have any column that merely resembles a newer one.
        newer = columns.keys() & NEWER_COLUMNS or _MODE_NUMBERS.keys() & map(name_key, column.cells)
        keys = {name_key(name): name for name in COLUMNS if newer or name not in NEWER_COLUMNS}
        close = difflib.get_close_matches(name_key(column.name), keys, n=1, cutoff=0.75)
        if close and column not in found.values():
            raise InputError(
                f"{table.file}: {column} is not played, but looks like {keys[close[0]]!r}; "
                "correct its name, or give it a different one"
            )
    for name in columns:
        if name.startswith("phase_") and (size := name.replace("phase", "epsilon")) not in columns:
            raise InputError(f"{table.file} has the column {name!r} but no {size!r}")
    return columns
