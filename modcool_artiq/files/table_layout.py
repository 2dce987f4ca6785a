"""Find which rows of a table are its header, its units and its data.

An InputError from here does not name the file. The caller adds that.

A row's `line` is its line number in the file, its `width` counts its cells up to the last filled
one, and its `number_columns` are the indices of the cells that hold numbers. It `is_blank` if it
has only gaps, such as empty cells or "nan".

`TableLines` is a text that has been split at its `separator`. Its `rows` leave out comments, empty
lines, and lines of only dashes or separators. Its `text` has the rows and the comments as they are
written, by line number, but without any comment mark. `comments` are the comments' line numbers.
"""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import is_unit
from modcool_artiq.files.table_parser import (
    MAX_CELLS,
    TableLines,
    TableRow,
    split_row,
    too_many_cells,
)

# A row that begins with one of these words sums up the others, and is no measurement.
_SUMMARY_WORDS = {"total", "totals", "sum", "mean", "average"}
# A header is at most a row of headings and a row of units.
_MOST_HEADER_ROWS = 2


class TableLayout(NamedTuple):
    """The parts of one table. `headings`, `units` and the cells of all `rows` are equally long.

    A missing heading or unit is "". `notes` are the other lines, such as titles and comments.
    """

    separator: str
    headings: list[str]
    units: list[str]
    rows: list[TableRow]
    notes: list[str]

    @property
    def has_header(self) -> bool:
        """Whether any column has a heading."""
        return any(self.headings)


class _TableHeader(NamedTuple):
    """The row of headings, and the row of units below it if there is one."""

    headings: TableRow
    units: TableRow | None = None


def layout_of(lines: TableLines) -> TableLayout:
    """Sort the lines of one table into its headings, its units, its rows of data and its notes."""
    start, end = _extent_of_data(lines.rows)
    data = lines.rows[start:end]
    header = _header_among(lines.rows[:start], data, lines) or _header_in_comments(data, lines)
    used_lines = {row.line for row in data}
    headings: list[str] = []
    units: list[str] = []
    if header is None:
        lengths = Counter(len(row.cells) for row in data)
        columns, _ = lengths.most_common(1)[0]
        named_columns = columns
    else:
        headings = header.headings.cells
        columns = len(headings)
        named_columns = header.headings.width
        used_lines.add(header.headings.line)
        if header.units is not None:
            units = [unit.strip("()[] ") for unit in header.units.cells]
            used_lines.add(header.units.line)
    _check_rows(data, columns, named_columns, lines.separator)
    rows = [_with_length(row, columns) for row in data]
    notes = [lines.text[line].strip(' \t,;"') for line in sorted(lines.text.keys() - used_lines)]
    return TableLayout(
        lines.separator, _cut_or_pad(headings, columns), _cut_or_pad(units, columns), rows, notes
    )


def _extent_of_data(rows: list[TableRow]) -> tuple[int, int]:
    """Return `start` and `end` such that `rows[start:end]` is the data.

    Titles and headings come before, and closing remarks after. If a row that looks like data comes
    before as well, text has cut the table in two, and it is refused.

    A row looks like data if it has numbers in the same columns as the first or the last row of
    data, and is at least as wide as the last. Above the rows "2,0.4" and "3,0.3", the row "1,0.5"
    looks like data, and "Shots,200" does not.
    """
    stretch = _main_stretch_of_numbers(rows)
    last = stretch[-1]
    first = next(row for row in stretch if not _is_title_with_number(row, last))
    start = rows.index(first)
    for row in rows[:start]:
        has_same_numbers = row.number_columns in (first.number_columns, last.number_columns)
        if has_same_numbers and row.width >= last.width:
            raise InputError(
                f"line {rows[start - 1].line} is text between rows of numbers; keep one table in "
                "a file, and start remarks with #"
            )
    # Rows such as "nan,nan" just above the data are points that were never taken, so the data are
    # extended up over them. That stops at a row of gaps whose first cell is empty or only dashes,
    # such as "-,n/a", which may be a row of units that says that there are none.
    while start > 0 and rows[start - 1].is_blank and rows[start - 1].cells[0].strip("-"):
        start -= 1
    end = len(rows)
    while _is_closing_remark(rows[end - 1], last):
        end -= 1
    return start, end


def _main_stretch_of_numbers(rows: list[TableRow]) -> list[TableRow]:
    """Return the longest stretch of rows with numbers that no row of text interrupts.

    Only rows with several numbers count towards its length. Of equally long stretches the one
    with more numbers in its first row wins, and then the later one.
    """

    def size(stretch: list[TableRow]) -> tuple[int, int]:
        full_rows = [row for row in stretch if len(row.number_columns) > 1]
        return len(full_rows), len(stretch[0].number_columns)

    filled = [row for row in rows if not row.is_blank]
    groups = itertools.groupby(filled, lambda row: row.has_numbers)
    stretches = [list(group) for has_numbers, group in groups if has_numbers]
    if not stretches:
        raise InputError("there are no rows of numbers")
    return max(reversed(stretches), key=size)


def _is_title_with_number(row: TableRow, data_row: TableRow) -> bool:
    """Whether `row` is a title that happens to hold a number, such as "Run 12" above "1 0.5 100".

    It is if it is narrower than `data_row`, and lacks the number that `data_row` has in column 0.
    """
    has_text_for_a_number = 0 in data_row.number_columns and 0 not in row.number_columns
    return has_text_for_a_number and row.width < data_row.width


def _is_closing_remark(row: TableRow, data_row: TableRow) -> bool:
    """Whether a row is all text, and is either narrower or wider than `data_row`.

    Below "2,0.4", the row "ion lost" is a remark. "lost,lost" has a cell for each column, so it
    stays among the data.
    """
    return not row.has_numbers and not row.is_blank and row.width != data_row.width


def _header_among(
    above: list[TableRow], data: list[TableRow], lines: TableLines
) -> _TableHeader | None:
    """Return the header that the last one or two rows `above` the data form, or None."""
    candidates = above[-_MOST_HEADER_ROWS:]
    if not candidates:
        return None
    width = max(row.width for row in data)
    if lines.separator == " ":
        candidates = [_split_at_wide_gaps(row, width, lines) for row in candidates]
        # Between spaces any sentence has cells, so a header must have about as many as the data.
        # It must reach the last number of at least one row, and be no wider than the widest row.
        # Above "1 0.5", the row "time p" passes, and "Scan of the red sideband" does not.
        least_width = min(row.number_columns[-1] + 1 for row in data if row.has_numbers)
        if not least_width <= candidates[-1].width <= width:
            return None
    lower = candidates[-1]
    # A header holds no numbers. It has at least two cells, unless the data have only one column:
    # the single cell "Rabi flop" above "1,0.5" is a title.
    if lower.has_numbers or lower.width < min(width, 2):
        return None
    if len(candidates) > 1:
        upper = candidates[0]
        # Two rows such as "time,p" and "us,%" are headings and units. Otherwise the lower row alone
        # is the header.
        if not upper.has_numbers and upper.width >= lower.width and _is_row_of_units(lower):
            return _TableHeader(upper, lower)
    return _TableHeader(lower)


def _header_in_comments(data: list[TableRow], lines: TableLines) -> _TableHeader | None:
    """Return a header that is written as a comment, as `numpy.savetxt` and gnuplot do."""
    earlier = [line for line in sorted(lines.comments) if line < data[0].line]
    above = [lines.split_comment(line) for line in earlier[-_MOST_HEADER_ROWS:]]
    header = _header_among(above, data, lines)
    if header is not None and header.headings.width >= data[0].width:
        return header
    return None


def _split_at_wide_gaps(row: TableRow, width: int, lines: TableLines) -> TableRow:
    """Split a row only at two or more spaces, if that gives `width` cells.

    This keeps a heading of several words in one piece.
    """
    with_tabs = re.sub(r"\s\s+", "\t", lines.text[row.line].strip())
    resplit = split_row(row.line, with_tabs, "\t")
    return resplit if resplit.width == width else row


def _is_row_of_units(row: TableRow) -> bool:
    """Whether at least half of the filled cells are units or stand in brackets."""
    filled = [cell for cell in row.cells if cell]
    units = [cell for cell in filled if is_unit(cell) or cell[0] in "(["]
    return len(units) >= len(filled) / 2


def _check_rows(data: list[TableRow], columns: int, named_columns: int, separator: str) -> None:
    """Refuse a row of totals, and any row in which a cell might stand in the wrong column.

    Of the table's `columns`, those after the first `named_columns` have no heading.
    """
    if columns * len(data) > MAX_CELLS:
        raise too_many_cells()
    width_of_numbers = max(row.number_columns[-1] + 1 for row in data if row.has_numbers)
    for row in data:
        if row.cells[0].casefold().rstrip(":") in _SUMMARY_WORDS:
            raise InputError(f"line {row.line} is a {row.cells[0]!r} row; remove it")
        if not row.has_numbers:
            continue
        if _has_surplus_number(row, columns, named_columns):
            problem = f"line {row.line} has {row.width} cells for {named_columns} columns"
            if separator == ",":
                problem += "; decimal commas need semicolons or tabs between cells"
            raise InputError(problem)
        if separator == " " and row.width < min(width_of_numbers, columns):
            raise InputError(
                f"line {row.line} has {row.width} cells for {columns} columns, and spaces do not "
                "show which is empty; fill it in, or separate the cells by commas or tabs"
            )


def _has_surplus_number(row: TableRow, columns: int, named_columns: int) -> bool:
    """Whether a row has too many cells, in a way that suggests a number cut in two.

    Under the header "t,p", the row "1,0,5" probably means p = 0.5. A remark in the last column may
    spill over into further cells too, but that does no harm.
    """
    if len(row.cells) <= columns:
        return False
    last_number = row.number_columns[-1]
    if row.width > columns:
        # A filled cell lies beyond the columns. That is harmless only if the numbers end before the
        # last named column, which then begins a remark: "1,0.5,good, stable" under "t,p,remark".
        return last_number >= named_columns - 1
    # The surplus cells are all empty, as after a closing separator. Only a number that has no
    # heading is then suspect: under "t,p,", the row "1,0,5," is refused and "1,0.5,," is not.
    return last_number >= named_columns


def _with_length(row: TableRow, length: int) -> TableRow:
    if len(row.cells) == length:
        return row
    return row._replace(cells=_cut_or_pad(row.cells, length))


def _cut_or_pad(cells: list[str], length: int) -> list[str]:
    return cells[:length] + [""] * (length - len(cells))
