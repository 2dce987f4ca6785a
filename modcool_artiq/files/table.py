"""Read tables as people save them. What is ambiguous is refused, with its line and its cause.

Cells are separated by commas, semicolons, tabs, bars or spaces. Titles, comments, empty lines and
a row of units may surround the header, which may itself be a comment or be absent. Cells are
judged only when their column is asked for, so other columns may hold anything.

`split_lines` splits a text into cells, and `layout_of` sorts its rows into headings, units, data
and notes.
"""

import dataclasses
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modcool_artiq.errors import InputError, correction
from modcool_artiq.files.notation import (
    is_gap,
    is_number,
    name_key,
    readings,
    split_heading,
    split_quantity,
    unit_size,
)
from modcool_artiq.files.table_blocks import choose_blocks
from modcool_artiq.files.table_layout import TableLayout, layout_of
from modcool_artiq.files.table_parser import split_lines
from modcool_artiq.files.text import read_text

# A message must stay one readable line, so it quotes no more than this of a cell or a heading.
_QUOTED_CHARACTERS = 40
# For the same reason it lists no more headings than this.
_MOST_LISTED_HEADINGS = 40
# No table has a column whose number has more digits, so a longer number is taken for a name.
_MOST_DIGITS = 8


@dataclass(frozen=True)
class Column:
    """One column's `cells` as text, and the `lines` of the file on which they stand.

    `heading` is as written, or "" without one; `name` is the heading without its `unit`.
    `number` counts from 1. `decimal` is the table's decimal mark, or "" if nothing shows it.
    """

    file: str
    number: int
    heading: str
    name: str
    unit: str
    cells: tuple[str, ...]
    lines: tuple[int, ...]
    decimal: str

    def __str__(self) -> str:
        return f"column {self.heading!r}" if self.heading else f"column {self.number}"

    @property
    def key(self) -> str | int:
        """What tells this column from the others in its file, whatever unit it is taken in."""
        return self.heading or self.number

    def where(self, row: int) -> str:
        """Name a cell's file, line and column, to begin a message. `row` counts from 0."""
        return f"{self.file}, line {self.lines[row]}, {self}"

    def in_unit(self, unit: str) -> "Column":
        """Return a copy whose cells are taken to be in `unit`, unless they name their own."""
        return dataclasses.replace(self, unit=unit)

    def numbers(
        self, unit: str = "", *, empty: float | None = None, whole: bool = False, gaps: bool = False
    ) -> np.ndarray:
        """Return the cells as floats in `unit`: "s", "Hz", "rad", or "" for pure numbers.

        A column with no unit of its own is taken to be in `unit`, and percentages become
        fractions. An empty cell gives `empty`, or is refused if that is None. Any other cell that
        is not a finite number is refused. `whole` says that whole numbers are expected, which
        settles that "1,234" is not 1.234. With `gaps`, an empty cell, "nan" and the like give NaN.
        """
        size = unit_size(self.unit, unit, f"{self.file}: {self}")
        marks = _proven_decimal_marks(self.cells)
        decimal = marks.pop() if len(marks) == 1 else self.decimal
        # Each distinct text is read only once.
        values: dict[str, float] = {} if empty is None else {"": empty}
        for row, cell in enumerate(self.cells):
            if gaps and is_gap(cell):
                values[cell] = np.nan
            elif cell not in values:
                text, own_unit = split_quantity(cell)
                factor = unit_size(own_unit, unit, self.where(row)) if own_unit else size
                values[cell] = self._number(row, text, decimal, whole) * factor
        return np.array([values[cell] for cell in self.cells])

    def _number(self, row: int, text: str, decimal: str, whole: bool) -> float:
        """Return the number in one cell, and refuse it if its decimal mark is in doubt.

        `decimal` is the column's mark, or "" if that is unknown. `row` serves only for messages.
        """
        # This has the cell's value under each decimal mark that suits it: 1200 or 1.2 for "1,200".
        by_mark = readings(text)
        if not by_mark:
            problem = "the cell is empty"
            if text:
                problem = f"{text[:_QUOTED_CHARACTERS]!r} is not a finite number"
            raise InputError(f"{self.where(row)}: {problem}; mend it, or start the line with #")
        if decimal in by_mark:
            return by_mark[decimal]
        candidates = set(by_mark.values())
        if whole:
            candidates = {value for value in candidates if value.is_integer()} or candidates
        if len(candidates) > 1:
            low, high = sorted(candidates, key=abs)
            raise InputError(
                f"{self.where(row)}: {text!r} may be {low:g} or {high:g}; write it without a "
                "thousands separator, or with a fourth decimal"
            )
        return candidates.pop()


@dataclass(frozen=True)
class Table:
    """The `columns` of a file, and its `notes`: titles, and comments without their # mark."""

    file: str
    columns: tuple[Column, ...]
    notes: tuple[str, ...]

    @property
    def has_header(self) -> bool:
        """Whether the columns have names."""
        return bool(self.headings)

    @property
    def headings(self) -> list[str]:
        """The headings that are not empty."""
        return [column.heading for column in self.columns if column.heading]

    def transposed(self) -> "Table":
        """Return this table, which has no header, with each of its rows as a column.

        If the rows begin with words, those become the headings.
        """
        filled = [column for column in self.columns if any(column.cells)] or list(self.columns)
        first = filled[0]
        has_headings = not any(map(is_number, first.cells))
        data = filled[1:] if has_headings else filled
        columns = []
        for row, line in enumerate(first.lines):
            heading = first.cells[row] if has_headings else ""
            name, unit = split_heading(heading)
            cells = tuple(column.cells[row] for column in data)
            lines = (line,) * len(cells)
            columns.append(
                Column(self.file, row + 1, heading, name, unit, cells, lines, first.decimal)
            )
        return dataclasses.replace(self, columns=tuple(columns))

    def find(self, *names: str) -> Column | None:
        """Return the column with the first of `names` that occurs, or None.

        Letter case, spaces, punctuation and units do not matter, and "α" is "alpha". Two columns
        of that name are refused.
        """
        for key in filter(None, map(name_key, names)):
            found = [column for column in self.columns if name_key(column.heading) == key]
            if not found:
                found = [column for column in self.columns if name_key(column.name) == key]
            if len(found) > 1:
                first, second = found[:2]
                raise InputError(
                    f"{self.file}: columns {first.number} and {second.number} are both named "
                    f"{first.name!r}; rename one"
                )
            if found:
                return found[0]
        return None

    def column(self, choice: str | int) -> Column:
        """Return a column by its name or by its number from 1, or raise InputError."""
        text = str(choice).strip()
        if text.isdecimal() and len(text) <= _MOST_DIGITS:
            if not 1 <= int(text) <= len(self.columns):
                raise InputError(f"{self.file} has columns 1 to {len(self.columns)}, not {text}")
            return self.columns[int(text) - 1]
        found = self.find(text)
        if found is not None:
            return found
        if not self.has_header:
            raise InputError(f"{self.file} has no header, so no column is named {text!r}")
        headings = [
            heading[:_QUOTED_CHARACTERS] for heading in self.headings[:_MOST_LISTED_HEADINGS]
        ]
        hint = correction(text, headings)
        raise InputError(f"{self.file} has no column {text!r}{hint}; it has {', '.join(headings)}")


def read_table(file: str | os.PathLike[str]) -> Table:
    """Read a table of at least one row, or raise an InputError that names the file and cause."""
    text = read_text(file)
    try:
        return _table(str(file), layout_of(split_lines(text)))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def parse_blocks(
    file: str, text: str, block: int | None, separator: str | None = None
) -> tuple[Table, str]:
    """Read a file's `text`, which may hold several tables, called blocks.

    Return block number `block`, counted from 1. If that is None, all blocks with the columns of the
    first are joined. With the table comes a note that says which blocks it has, or "" if there is
    only one. Without a `separator` of cells, the one that suits the text best is taken.
    """
    try:
        layout, note = choose_blocks(text, block, separator)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return _table(file, layout), note


def _table(file: str, layout: TableLayout) -> Table:
    """Turn a layout's rows into columns, each with its name and its unit."""
    lines = tuple(row.line for row in layout.rows)
    cells_by_column = list(zip(*(row.cells for row in layout.rows), strict=True))
    decimal = _decimal_mark(layout)
    columns = []
    for index, heading in enumerate(layout.headings):
        cells = cells_by_column[index]
        name, unit_in_heading = split_heading(heading)
        unit = unit_in_heading or layout.units[index] or _first_unit(cells)
        columns.append(Column(file, index + 1, heading, name, unit, cells, lines, decimal))
    return Table(file, tuple(columns), tuple(layout.notes))


def _first_unit(cells: Iterable[str]) -> str:
    """Return the first unit that stands in a cell, as in "12 µs", or else ""."""
    for cell in cells:
        _, unit = split_quantity(cell)
        if unit:
            return unit
    return ""


def _decimal_mark(layout: TableLayout) -> str:
    """Return a table's decimal mark, or "" if its cells leave that open or disagree."""
    cells = {cell for row in layout.rows for cell in row.cells}
    marks = _proven_decimal_marks(cells)
    if len(marks) == 1:
        return marks.pop()
    # Semicolons come from countries where 1.200 is a whole number. Elsewhere a point is decimal.
    if not marks and layout.separator != ";" and not any("," in cell for cell in cells):
        return "."
    return ""


def _proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of the cells that can be read in only one way, such as "0,5"."""
    marks: set[str] = set()
    for cell in set(cells):
        number, _ = split_quantity(cell)
        by_mark = readings(number)
        if len(by_mark) == 1:
            marks.update(by_mark)
    return marks
