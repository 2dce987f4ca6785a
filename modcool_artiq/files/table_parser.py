"""Find the separator, the header and the rows in the text of a table."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import is_gap, is_number, is_unit

MAX_LINES = 250_000
MAX_CELLS = 1_000_000
_LONGEST_LINE = 100_000
_SAMPLE = 100
_SEPARATORS = "\t;,| "
# A spreadsheet's errors, such as #N/A and #DIV/0!, start as comments do.
_HASH = r"#(?!N/A|NV\b|[A-Z¡¿/0]+[!?])"
_COMMENT = re.compile(rf'\s*(?:"?{_HASH}#*|//|%+(?![,;\t]))')
_REMARK = re.compile(rf'(?<=[\d%])\s+{_HASH}[^"]*$')
_NO_CONTENT = re.compile(r'[\s,;|"=:+_*-]*|(?i:"?sep=.?"?\s*)')
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: ?[(\[][^()\[\]]*[)\]]| / [^ \t]+| %(?!\S))?')
_BROKEN_CELL = re.compile(r'(?m)(?:^|(?<=[,;\t]))"(?=\w)(?:[^"]|"")*+"(?=[,;\t]|$).*')
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


class Row(NamedTuple):
    """The cells of one line, the places of the numbers, and the `width` up to the last content."""

    line: int
    cells: list[str]
    numeric: tuple[int, ...]
    width: int

    @property
    def is_blank(self) -> bool:
        """Whether every cell is empty, "nan" or the like, as in a row that was never taken."""
        return not self.numeric and all(map(is_gap, self.cells))


class Layout(NamedTuple):
    """Equally long `headings`, `units` and rows, and the lines that are none of these."""

    separator: str
    headings: list[str]
    units: list[str]
    rows: list[Row]
    notes: list[str]


class Lines(NamedTuple):
    """The `rows` of a text, the `text` of each line that is not empty, and which are `comments`."""

    separator: str
    rows: list[Row]
    text: dict[int, str]
    comments: set[int]

    def comment_row(self, line: int) -> Row | None:
        """Return the cells of a line if it is a comment."""
        return _split(line, self.text[line], self.separator) if line in self.comments else None


def _split(line: int, text: str, separator: str) -> Row:
    text = _REMARK.sub("", text) if "#" in text else text
    if separator == " ":
        cells = [word.strip('"') for word in _WORD.findall(text)]
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = (text.strip().strip("|") if separator == "|" else text).split(separator)
    cells = [cell.strip() for cell in cells]
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return Row(line, cells, tuple(itertools.compress(range(width), map(is_number, cells))), width)


def _merit(lines: list[tuple[int, str]], separator: str) -> tuple[int, int]:
    """Count the digits that a separator leaves in numbers, and the rows of equal length."""
    rows = [_split(*line, separator) for line in lines]
    numbers = (row.cells[i] for row in rows if len(row.cells) > 1 for i in row.numeric)
    # "0,5 200" is two numbers with a space between, not 0 and 5 200.
    digits = sum(sum(map(str.isdigit, cell)) for cell in numbers if not re.search(r"\d \d", cell))
    pairs = itertools.pairwise([*rows, rows[-1]])
    widths = Counter(len(row.cells) for row, below in pairs if row.numeric or below.numeric)
    return digits, max(widths.values(), default=0)


def _sort_lines(text: str) -> tuple[list[tuple[int, str]], dict[int, str]]:
    """Return the numbered lines of content, and the comments without their marks."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"the table has more than the {MAX_LINES} lines allowed")
    if len(re.split(r"[,;|\t\n] *| +", text, maxsplit=2 * MAX_CELLS)) > 2 * MAX_CELLS:
        raise InputError(f"the table has more than the {MAX_CELLS} cells allowed")
    text = _BROKEN_CELL.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
    lines, comments = [], {}
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} has more than the {_LONGEST_LINE} characters allowed")
        if mark := _COMMENT.match(line):
            comments[number] = line[mark.end() :]
        elif not _NO_CONTENT.fullmatch(line):
            lines.append((number, line))
    return lines, comments


def _body(rows: list[Row]) -> tuple[int, int]:
    """Return where the data begin and end, between titles and headings and closing remarks."""
    filled = [row for row in rows if not row.is_blank] or rows
    runs = [list(run) for _, run in itertools.groupby(filled, lambda row: bool(row.numeric))]
    run = max(reversed(runs), key=lambda r: (sum(len(x.numeric) > 1 for x in r), len(r[0].numeric)))
    if not run[0].numeric:
        raise InputError("there are no rows of numbers")
    last = run[-1]
    # A title or a note such as "Run 12" may hold a number too.
    first = next(r for r in run if 0 in r.numeric or 0 not in last.numeric or r.width >= last.width)
    start = rows.index(first)
    for row in rows[:start]:
        if row.numeric in (first.numeric, last.numeric) and row.width >= last.width:
            raise InputError(
                f"line {rows[start - 1].line} is text between rows of numbers; keep one table in "
                "a file, and start remarks with #"
            )
    while start and rows[start - 1].is_blank and rows[start - 1].cells[0].strip("-"):
        start -= 1
    end = len(rows)
    while not (
        rows[end - 1].numeric or rows[end - 1].is_blank or rows[end - 1].width == last.width
    ):
        end -= 1
    return start, end


def _header(above: list[Row], body: list[Row], separator: str, text: dict[int, str]) -> list[Row]:
    """Return the row of headings, if there is one, and that of units, if there is one."""
    width = max(row.width for row in body)
    if separator == " ":  # Headings of several words can be told apart by wider gaps.
        wide = [_split(r.line, re.sub(r"\s\s+", "\t", text[r.line].strip()), "\t") for r in above]
        above = [new if new.width == width else old for old, new in zip(above, wide, strict=True)]
        numeric = min(row.numeric[-1] + 1 for row in body if row.numeric)
        above = above if above and numeric <= above[-1].width <= width else []
    if not above or above[-1].numeric or above[-1].width < min(width, 2):
        return []
    if len(above) > 1 and not above[-2].numeric and above[-2].width >= above[-1].width:
        cells = [cell for cell in above[-1].cells if cell]
        if 2 * sum(is_unit(cell) or cell[0] in "([" for cell in cells) >= len(cells):
            return above[-2:]
    return above[-1:]


def _squared(body: list[Row], width: int, named: int, separator: str) -> list[Row]:
    """Give every row `width` cells, unless a cell might then stand in the wrong column.

    The columns after the first `named` have no heading.
    """
    if width * len(body) > MAX_CELLS:
        raise InputError(f"the table has more than the {MAX_CELLS} cells allowed")
    numeric_width = max(row.numeric[-1] + 1 for row in body if row.numeric)
    for row in body:
        if row.cells[0].casefold().rstrip(":") in _SUMMARIES:
            raise InputError(f"line {row.line} is a {row.cells[0]!r} row; remove it")
        # A remark of several words may spill over, but a number may have been cut in two.
        spill = named - (row.width > width) if len(row.cells) > width else len(row.cells)
        if row.numeric and row.numeric[-1] >= spill:
            hint = "; decimal commas need semicolons or tabs between cells" * (separator == ",")
            raise InputError(f"line {row.line} has {row.width} cells for {named} columns{hint}")
        if separator == " " and row.numeric and row.width < min(numeric_width, width):
            raise InputError(
                f"line {row.line} has {row.width} cells for {width} columns, and spaces do not "
                "show which is empty; fill it in, or separate the cells by commas or tabs"
            )
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
    return body


def split_lines(content: str, separator: str = "") -> Lines:
    """Split a text into cells. Here and below, an InputError does not name the file."""
    lines, comments = _sort_lines(content)
    if not lines:
        raise InputError("there are no rows of numbers")
    sample = lines[:_SAMPLE] + lines[_SAMPLE:][-_SAMPLE:]
    separator = separator or max(_SEPARATORS, key=lambda candidate: _merit(sample, candidate))
    rows = [_split(*line, separator) for line in lines]
    return Lines(separator, rows, dict(lines) | comments, set(comments))


def layout_of(lines: Lines) -> Layout:
    """Take the lines of one table apart."""
    separator, rows, text, comments = lines
    start, end = _body(rows)
    body = rows[start:end]
    header = _header(rows[:start][-2:], body, separator, text)
    if not header:  # numpy's savetxt and gnuplot put the header in a comment.
        above = [_split(n, text[n], separator) for n in sorted(comments) if n < body[0].line][-2:]
        header = _header(above, body, separator, text)
        header = header if header and header[0].width >= body[0].width else []
    if header:
        width = len(header[0].cells)
    else:
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    headings, units = ([*(row.cells for row in header), [], []])[:2]
    used = {row.line for row in (*header, *body)}
    return Layout(
        separator,
        (headings + [""] * width)[:width],
        [unit.strip("()[] ") for unit in units + [""] * width][:width],
        _squared(body, width, header[0].width if header else width, separator),
        [text[line].strip(' \t,;"') for line in sorted(text) if line not in used],
    )
