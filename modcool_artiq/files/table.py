"""Tables as people save them. What is ambiguous is refused, with its line and its cause.

Cells are separated by commas, semicolons, tabs, bars or spaces. Titles, comments, empty lines and
a row of units may surround the header, which may itself be a comment or be absent. Cells are
judged only when their column is asked for, so other columns may hold anything.
"""

import dataclasses
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modcool_artiq.errors import InputError, correction
from modcool_artiq.files.notation import (
    is_gap,
    name_key,
    readings,
    split_heading,
    split_quantity,
    unit_size,
)
from modcool_artiq.files.table_blocks import find_blocks
from modcool_artiq.files.table_parser import Layout, layout_of, split_lines
from modcool_artiq.files.text import read_text


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves to be in use."""
    found = (readings(split_quantity(cell)[0]) for cell in set(cells))
    return {mark for options in found if len(options) == 1 for mark in options}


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
        marks = _decimal_marks(self.cells)
        decimal = marks.pop() if len(marks) == 1 else self.decimal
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
        options = readings(text)
        if not options:
            problem = f"{text[:40]!r} is not a finite number" if text else "the cell is empty"
            raise InputError(f"{self.where(row)}: {problem}; mend it, or start the line with #")
        if whole and not decimal:
            options = {mark: x for mark, x in options.items() if x.is_integer()} or options
        if len(set(options.values())) > 1 and not decimal:
            low, high = sorted(options.values(), key=abs)
            raise InputError(
                f"{self.where(row)}: {text!r} may be {low:g} or {high:g}; write it without a "
                "thousands separator, or with a fourth decimal"
            )
        return options[decimal] if decimal in options else next(iter(options.values()))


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

    def turned(self) -> "Table":
        """Return a table without a header with its rows as columns, named by any words in front."""
        filled = [column for column in self.columns if any(column.cells)] or [*self.columns]
        first = filled[0]
        named = not any(readings(split_quantity(cell)[0]) for cell in first.cells)
        columns = []
        for i, line in enumerate(first.lines):
            heading = first.cells[i] * named
            cells = tuple(column.cells[i] for column in filled[named:])
            words = heading, *split_heading(heading)
            lines = (line,) * len(cells)
            columns.append(Column(self.file, i + 1, *words, cells, lines, first.decimal))
        return dataclasses.replace(self, columns=tuple(columns))

    def find(self, *names: str) -> Column | None:
        """Return the column with the first of `names` that occurs, or None.

        Letter case, spaces, punctuation and units do not matter, and "α" is "alpha". Two columns
        of that name are refused.
        """
        for key in filter(None, map(name_key, names)):
            found = [column for column in self.columns if name_key(column.heading) == key]
            found = found or [column for column in self.columns if name_key(column.name) == key]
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
        """Return the column of a name, or of a number from 1 (also as text), or refuse."""
        text = str(choice).strip()
        if text.isdecimal() and len(text) < 9:
            if not 1 <= int(text) <= len(self.columns):
                raise InputError(f"{self.file} has columns 1 to {len(self.columns)}, not {text}")
            return self.columns[int(text) - 1]
        if found := self.find(text):
            return found
        if not self.has_header:
            raise InputError(f"{self.file} has no header, so no column is named {text!r}")
        headings = [heading[:40] for heading in self.headings[:40]]
        hint = correction(text, headings)
        raise InputError(f"{self.file} has no column {text!r}{hint}; it has {', '.join(headings)}")


def read_table(file: str | os.PathLike[str]) -> Table:
    """Read a table of at least one row, or raise an InputError that names the file and cause."""
    text = read_text(file)
    try:
        return _table(file, layout_of(split_lines(text)))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def parse_blocks(
    file: object, text: str, block: int | None, separator: str = ""
) -> tuple[Table, str]:
    """Return one `block` of a file's `text`, or all that are like the first, and which they are."""
    try:
        layout, words = find_blocks(text, block, separator)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return _table(file, layout), words


def _table(file: object, layout: Layout) -> Table:
    lines = tuple(row.line for row in layout.rows)
    cells = list(zip(*(row.cells for row in layout.rows), strict=True))
    marks = _decimal_marks(cell for column in cells for cell in column)
    # Semicolons come from countries where 1.200 is a whole number; elsewhere a point is decimal.
    if not marks and layout.separator != ";" and not any("," in "".join(c) for c in cells):
        marks = {"."}
    decimal = marks.pop() if len(marks) == 1 else ""
    columns = []
    for i, heading in enumerate(layout.headings):
        name, unit = split_heading(heading)
        unit = unit or layout.units[i]
        unit = unit or next((own for cell in cells[i] if (own := split_quantity(cell)[1])), "")
        columns.append(Column(str(file), i + 1, heading, name, unit, cells[i], lines, decimal))
    return Table(str(file), tuple(columns), tuple(layout.notes))
