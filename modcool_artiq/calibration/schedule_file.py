"""Read and write schedules as tables, with one row for each round.

Every table has the columns `alpha` and `epsilon`, or else only sideband cooling. It has others only
if its rounds use them. A table that a user has written may also have columns of notes.

A modular round has `alpha` and `epsilon`, and is called plain if it needs no other column. A
sideband pulse has its area in `sideband`. A step of continuous cooling has a `duration`, and in
`quench` the rate at which 854 nm light empties D5/2.
"""

import difflib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.notation import name_key, readings
from modcool_artiq.files.table import Column, Table, read_table
from modcool_artiq.files.text import check_text_name, check_version, read_text, write_whole
from modcool_artiq.limits import MAX_ROUNDS
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.model.rounds import MEASUREMENT_COLUMNS, Round
from modcool_artiq.model.schedule import (
    COLUMNS,
    FORMAT_VERSION,
    NEWER_COLUMNS,
    REQUIRED_COLUMNS,
    Schedule,
)

# The comment that begins a table with more than the two required columns. The pattern finds it
# again, even after a spreadsheet has split it into cells.
_TITLE = "modcool schedule, format version"
_TITLE_PATTERN = re.compile(r"modcool\W+schedule\W+format\W+version\W+(\d{1,9})", re.IGNORECASE)
# A file with these headings and nothing else is a schedule of no rounds.
_NO_ROUNDS = re.compile(r"\W*alpha\W+epsilon\W*", re.IGNORECASE)

# The units into which columns are converted. Any other column is a plain number.
_UNITS = {
    "sideband": "rad",
    "duration": "s",
    "repump": "s",
    **{phase: "rad" for _, phase in MEASUREMENT_COLUMNS},
}
# The ways to write the unit of a quench rate.
_PER_SECOND = ("1/s", "/s", "s^-1", "s-1", "s⁻¹")
# The other headings that a column may have.
_ALIASES = {"epsilon": ("eps", "epsilon_1"), "phase": ("phase_1",)}
_MODE_NUMBERS = {name_key(name): number for number, name in enumerate(MODE_NAMES)}
# A heading is taken for a misspelt one of ours if it is this alike, on difflib's scale of 0 to 1.
_LEAST_LIKENESS = 0.75


def check_schedule_name(file: str | os.PathLike[str]) -> None:
    """Refuse a file name that promises something other than a table in text."""
    check_text_name(file, "a schedule", (".csv", ".tsv"))


def write_schedule(schedule: Schedule, file: str | os.PathLike[str]) -> None:
    """Write a schedule with every digit kept. Plain rounds give a bare table of two columns.

    Cells are separated by commas, or by tabs in a .tsv file.
    """
    check_schedule_name(file)
    separator = "\t" if Path(file).suffix.lower() == ".tsv" else ","
    columns: dict[str, Sequence[float | str]] = dict(schedule.columns())
    if "mode" in columns:
        columns["mode"] = [item.mode for item in schedule.rounds]
    lines = []
    if len(columns) > len(REQUIRED_COLUMNS):
        lines.append(f"# {_TITLE} {schedule.format_version}")
    lines.append(separator.join(columns))
    for row in zip(*columns.values(), strict=True):
        lines.append(separator.join(map(str, row)))
    write_whole(file, "\n".join(lines) + "\n")


def read_schedule(file: str | os.PathLike[str]) -> Schedule:
    """Read a schedule, whose values are played as they are given.

    Phases and sideband areas are in radians and times in seconds, unless they name another unit.
    An empty cell is 0, but a modular round may not leave alpha or epsilon empty. A table without a
    header must have just those two columns.
    """
    text = read_text(file)
    title = _TITLE_PATTERN.search(text)
    if title:
        check_version(file, int(title[1]), FORMAT_VERSION)
    if _NO_ROUNDS.fullmatch(text):
        return Schedule(())
    columns = _schedule_columns(read_table(file))
    line_numbers = next(iter(columns.values())).lines
    if len(line_numbers) > MAX_ROUNDS:
        raise InputError(f"{file} has {len(line_numbers)} rounds; at most {MAX_ROUNDS} are allowed")

    values = {name: _numbers(name, column) for name, column in columns.items()}
    rounds = []
    for index, line_number in enumerate(line_numbers):
        row = {name: float(numbers[index]) for name, numbers in values.items()}
        is_modular = not (row.get("sideband") or row.get("duration"))
        if is_modular:
            _check_required_cells(columns, index)
        try:
            rounds.append(Round.from_row(row))
        except InputError as error:
            raise InputError(f"{file}, line {line_number}: {error}") from None
    return Schedule(tuple(rounds))


def _check_required_cells(columns: dict[str, Column], row: int) -> None:
    """Refuse a modular round whose alpha or epsilon is left empty."""
    for name in REQUIRED_COLUMNS:
        if name in columns and not columns[name].cells[row]:
            raise InputError(f"{columns[name].where(row)}: the cell is empty")


def _numbers(name: str, column: Column) -> list[float]:
    """Return the values of the schedule's column of this name, in SI units and radians."""
    if name == "mode":
        return [_mode_number(column, row) for row in range(len(column.cells))]
    if name == "quench" and column.unit:
        if column.unit not in _PER_SECOND:
            raise InputError(f"{column.file}: {column} must be a decay rate in 1/s, with no 2π")
        column = column.in_unit("")
    return column.numbers(_UNITS.get(name, ""), empty=0.0).tolist()


def _mode_number(column: Column, row: int) -> float:
    """Return the number of the mode that a cell names or numbers. An empty one is axial."""
    cell = column.cells[row]
    key = name_key(cell or AXIAL)
    if key in _MODE_NUMBERS:
        return _MODE_NUMBERS[key]
    # `readings` parses the cell with "." and with "," as the decimal mark. If both work, as for
    # "1,200", they must agree.
    numbers = set(readings(cell).values())
    if len(numbers) == 1:
        return numbers.pop()
    raise InputError(f"{column.where(row)}: {unknown('mode', cell, MODE_NAMES)}")


def _schedule_columns(table: Table) -> dict[str, Column]:
    """Return the table's columns that are to be played, by their names in a schedule."""
    if not table.has_header:
        return _columns_without_header(table)
    recognised = {}
    for name in COLUMNS:
        column = table.find(name, *_ALIASES.get(name, ()))
        if column is not None:
            recognised[name] = column

    columns = dict(recognised)
    has_sidebands = "sideband" in columns or "quench" in columns
    has_modular = any(name in columns for name in REQUIRED_COLUMNS)
    if has_modular or not has_sidebands:
        for name in REQUIRED_COLUMNS:
            if name not in columns:
                columns[name] = table.column(name)  # This refuses, and says what the table has.
    # A column called "duration" or "order" is taken for the user's own notes, and ignored, if no
    # round of the table could use it.
    if "quench" not in columns and _every_row_has_a_pulse(columns):
        columns.pop("duration", None)
    if not has_sidebands:
        columns.pop("order", None)

    is_newer_format = any(name in columns for name in NEWER_COLUMNS)
    for column in table.columns:
        if column not in recognised.values():
            _check_not_misspelt(column, table, is_newer_format)
    for size, phase in MEASUREMENT_COLUMNS[1:]:
        if phase in columns and size not in columns:
            raise InputError(f"{table.file} has the column {phase!r} but no {size!r}")
    return columns


def _columns_without_header(table: Table) -> dict[str, Column]:
    """Return the two filled columns of a table that has no header, as alpha and epsilon."""
    filled = [column for column in table.columns if any(column.cells)]
    if len(filled) != len(REQUIRED_COLUMNS):
        raise InputError(
            f"{table.file} has {len(filled)} columns and no header; give it one, or only the "
            "two columns alpha and epsilon"
        )
    return dict(zip(REQUIRED_COLUMNS, filled, strict=True))


def _every_row_has_a_pulse(columns: dict[str, Column]) -> bool:
    """Tell whether every row is a modular round or a sideband pulse, and none a continuous step."""
    names = [name for name in ("alpha", "epsilon", "sideband") if name in columns]
    sizes = [_numbers(name, columns[name]) for name in names]
    return all(any(row) for row in zip(*sizes, strict=True))


def _check_not_misspelt(column: Column, table: Table, is_newer_format: bool) -> None:
    """Refuse a column that would be ignored, if its heading is much like one of a schedule's.

    `is_newer_format` says that the table uses a column that came with format version 2.
    """
    names = list(COLUMNS)
    names_modes = any(name_key(cell) in _MODE_NUMBERS for cell in column.cells)
    # A table of the first format may have any column that merely resembles a newer one.
    if not (is_newer_format or names_modes):
        names = [name for name in COLUMNS if name not in NEWER_COLUMNS]
    by_key = {name_key(name): name for name in names}
    alike = difflib.get_close_matches(name_key(column.name), by_key, n=1, cutoff=_LEAST_LIKENESS)
    if alike:
        raise InputError(
            f"{table.file}: {column} is not played, but looks like {by_key[alike[0]]!r}; "
            "correct its name, or give it a different one"
        )
