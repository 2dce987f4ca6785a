"""Split the text of a table into comments and rows of cells, and find its separator.

An InputError from here does not name the file. The caller adds that.
"""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import is_gap, is_number

# These limits bound the time and memory that reading one table can take.
MAX_LINES = 250_000
MAX_CELLS = 1_000_000
_LONGEST_LINE = 100_000
# Before the separator is known, words and decimal commas count as cells too, so more are allowed.
_MOST_PIECES = 2 * MAX_CELLS
# The separator is judged by this many lines at each end of the text.
_SAMPLE_LINES = 100
# If several of these do equally well, the first is taken.
_SEPARATORS = "\t;,| "

# A # begins a comment, unless it begins a spreadsheet's error such as #N/A or #DIV/0!.
_HASH = r"#(?!N/A|NV\b|[A-Z¡¿/0]+[!?])"
# A line is a comment if it begins with #, // or %. A % before a separator is a heading.
_COMMENT_MARK = re.compile(rf'\s*(?:"?{_HASH}#*|//|%+(?![,;\t]))')
# This is a comment after the last number of a row.
_CLOSING_REMARK = re.compile(rf'(?<=[\d%])\s+{_HASH}[^"]*$')
# A line has no content if it is only separators and rules, or Excel's "sep=;".
_NO_CONTENT = re.compile(r'[\s,;|"=:+_*-]*|(?i:"?sep=.?"?\s*)')
# Between spaces, a cell is a quoted text, or a word with any unit: "t (us)", "t / us" or "25 %".
_CELL_BETWEEN_SPACES = re.compile(r'"[^"]*"|[^ \t]+(?: ?[(\[][^()\[\]]*[)\]]| / [^ \t]+| %(?!\S))?')
# This is a quoted cell, which may hold line breaks, and the rest of the line on which it ends.
_QUOTED_CELL = re.compile(r'(?m)(?:^|(?<=[,;\t]))"(?=\w)(?:[^"]|"")*+"(?=[,;\t]|$).*')


class TableRow(NamedTuple):
    """The `cells` of the file's line number `line`.

    `number_columns` are the indices of the cells that hold numbers. `width` counts the cells up to
    the last that is not empty.
    """

    line: int
    cells: list[str]
    number_columns: tuple[int, ...]
    width: int

    @property
    def has_numbers(self) -> bool:
        """Whether any cell holds a number."""
        return bool(self.number_columns)

    @property
    def is_blank(self) -> bool:
        """Whether every cell is empty, "nan" or the like, as in a row that was never taken."""
        return not self.number_columns and all(map(is_gap, self.cells))


class TableLines(NamedTuple):
    """A text whose lines of content have been split into `rows`.

    `text` has every line that is not empty, by its number. `comments` are the numbers of the lines
    that are comments, whose text is without the comment mark.
    """

    separator: str
    rows: list[TableRow]
    text: dict[int, str]
    comments: set[int]

    def split_comment(self, line: int) -> TableRow:
        """Split a comment into cells, to see whether it is a header."""
        return split_row(line, self.text[line], self.separator)


def split_lines(text: str, separator: str | None = None) -> TableLines:
    """Split a text into cells, at `separator` or else at the one that suits it best."""
    _check_size(text)
    content, comments = _content_and_comments(text)
    if not content:
        raise InputError("there are no rows of numbers")
    if separator is None:
        separator = _best_separator(list(content.items()))
    rows = [split_row(number, line, separator) for number, line in content.items()]
    return TableLines(separator, rows, content | comments, set(comments))


def split_row(line: int, text: str, separator: str) -> TableRow:
    """Split the `text` of the file's line number `line` into cells."""
    if "#" in text:
        text = _CLOSING_REMARK.sub("", text)
    if separator == " ":
        cells = [cell.strip('"') for cell in _CELL_BETWEEN_SPACES.findall(text)]
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    elif separator == "|":
        cells = text.strip().strip("|").split("|")
    else:
        cells = text.split(separator)
    cells = [cell.strip() for cell in cells]
    width = len(cells)
    while width > 0 and not cells[width - 1]:
        width -= 1
    number_columns = tuple([index for index in range(width) if is_number(cells[index])])
    return TableRow(line, cells, number_columns, width)


def too_many_cells() -> InputError:
    """Return the error for a table of more than MAX_CELLS cells."""
    return InputError(f"the table has more than the {MAX_CELLS} cells allowed")


def _check_size(text: str) -> None:
    """Refuse a text with too many lines or cells, before any time is spent on parsing it."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"the table has more than the {MAX_LINES} lines allowed")
    if len(re.split(r"[,;|\t\n] *| +", text, maxsplit=_MOST_PIECES)) > _MOST_PIECES:
        raise too_many_cells()


def _content_and_comments(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """Return the lines of content and the comments, without their marks, by their line numbers."""
    content = {}
    comments = {}
    for number, line in enumerate(_QUOTED_CELL.sub(_on_one_line, text).split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} has more than the {_LONGEST_LINE} characters allowed")
        mark = _COMMENT_MARK.match(line)
        if mark:
            comments[number] = line[mark.end() :]
        elif not _NO_CONTENT.fullmatch(line):
            content[number] = line
    return content, comments


def _on_one_line(match: re.Match[str]) -> str:
    """Move the line breaks in a match to its end, so that later lines keep their numbers."""
    return match[0].replace("\n", " ") + "\n" * match[0].count("\n")


def _best_separator(lines: list[tuple[int, str]]) -> str:
    """Return the separator that leaves the most digits in numbers, and then the evenest rows.

    `lines` are pairs of a line's number and its text. In "1;0,5", for example, ";" leaves all three
    digits in cells that are numbers, and "," leaves only one.
    """
    sample = lines[:_SAMPLE_LINES] + lines[_SAMPLE_LINES:][-_SAMPLE_LINES:]

    def merit(separator: str) -> tuple[int, int]:
        rows = [split_row(number, line, separator) for number, line in sample]
        return _digits_in_numbers(rows), _rows_of_commonest_length(rows)

    return max(_SEPARATORS, key=merit)


def _digits_in_numbers(rows: list[TableRow]) -> int:
    """Count the digits in the cells that are numbers, in rows of more than one cell."""
    numbers = [row.cells[i] for row in rows if len(row.cells) > 1 for i in row.number_columns]
    # "0,5 200" is two numbers with a space between, not 0 and 5 200.
    unspaced = [number for number in numbers if not re.search(r"\d \d", number)]
    return sum(map(str.isdigit, "".join(unspaced)))


def _rows_of_commonest_length(rows: list[TableRow]) -> int:
    """Count the rows that have the commonest number of cells.

    Only rows with numbers are considered, and the rows just above those, which may be headers.
    """
    lengths: Counter[int] = Counter()
    for row, below in itertools.pairwise([*rows, rows[-1]]):
        if row.has_numbers or below.has_numbers:
            lengths[len(row.cells)] += 1
    return max(lengths.values(), default=0)
