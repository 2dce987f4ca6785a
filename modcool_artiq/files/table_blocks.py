"""Several tables in one text, as appended runs and gnuplot's data files have them.

A block ends at an empty line or at a new header. Blocks with the same columns are one table.
"""

import bisect
import itertools
from typing import NamedTuple

from modcool_artiq.errors import InputError
from modcool_artiq.files.table_parser import Layout, Lines, Row, layout_of, split_lines

_FEWEST_ROWS = 3  # Fewer rows between empty lines are no block of their own.


class _Block(NamedTuple):
    """Where a block begins in the file, its rows of data, and whether it has a header."""

    line: int
    data: list[Row]
    headed: bool


def _is_data(row: Row) -> bool:
    """Whether a row holds measurements, and not a title or a setting such as "Shots,200"."""
    return len(row.numeric) > 1 or row.numeric == (0,) or row.is_blank


def _blocks(lines: Lines) -> list[_Block]:
    found: list[_Block] = []
    between: list[Row] = []
    first_words: list[str] = []
    for row in lines.rows:
        if not _is_data(row):
            between.append(row)
            continue
        previous = found[-1].data[-1].line if found else 0
        gap = range(previous + 1, row.line)
        words = between[-1] if between else None
        headed = bool(words and not words.numeric and words.width >= row.width)
        if words and row.width == 1 and found:  # Any slip of the pen would pass for a header.
            headed = words.cells == first_words
        empty = next((line for line in gap if line not in lines.text), None)
        if not found:
            found.append(_Block(1, [], headed))
            first_words = words.cells if words else []
        elif empty or headed or (not words and _ends_run(lines, gap, row)):
            found.append(_Block(empty or gap.start, [], headed))
        found[-1].data.append(row)
        between = []
    blocks = found[:1]
    for block in found[1:]:
        last = blocks[-1]
        is_preamble = not last.headed and len(last.data) < _FEWEST_ROWS
        if is_preamble or (not block.headed and len(block.data) < _FEWEST_ROWS):
            last.data.extend(block.data)
            blocks[-1] = last._replace(headed=last.headed or block.headed)
        else:
            blocks.append(block)
    return blocks


def _ends_run(lines: Lines, gap: range, row: Row) -> bool:
    """Whether the comment above `row` is a header, as `numpy.savetxt` writes on appending."""
    above = lines.comment_row(gap[-1]) if gap else None
    return bool(above and not above.numeric and above.width == row.width)


def find_blocks(content: str, chosen: int | None, separator: str) -> tuple[Layout, str]:
    """Return block `chosen`, counted from 1, or else the first with all that are like it.

    The words say which blocks those are, if there are several.
    """
    lines = split_lines(content, separator)
    blocks = _blocks(lines)
    count = max(len(blocks), 1)
    if chosen is not None and not 1 <= chosen <= count:
        raise InputError(f"there are blocks 1 to {count}, not {chosen}")
    if count == 1:
        return layout_of(lines), ""
    ends = [*(block.line for block in blocks), max(lines.text) + 1]
    places = [bisect.bisect_left(lines.rows, end, key=lambda row: row.line) for end in ends]

    def layout(index: int) -> Layout:
        span = range(ends[index], ends[index + 1])
        text = {line: lines.text[line] for line in span if line in lines.text}
        rows = lines.rows[places[index] : places[index + 1]]
        return layout_of(Lines(lines.separator, rows, text, lines.comments & text.keys()))

    widths = [max(row.width for row in block.data[-_FEWEST_ROWS:]) for block in blocks]
    first = layout(0) if chosen is None or widths[chosen - 1] == widths[0] else None
    if chosen is not None:
        own = layout(chosen - 1)
        if first and not any(own.headings) and len(own.headings) == len(first.headings):
            own = own._replace(headings=first.headings, units=first.units)
        return own, f"block {chosen} of {count}"
    assert first is not None
    taken = [1]
    for index in range(1, count):
        follows = taken[-1] == index
        if widths[index] != widths[0] and not blocks[index].headed:
            continue
        if blocks[index].headed and not _repeats(
            lines.rows[places[index] : places[index + 1]], first
        ):
            continue
        other = layout(index)
        alike = (other.headings, other.units) == (first.headings, first.units)
        bare = not any(other.headings) and len(other.headings) == len(first.headings)
        if (alike and not bare) or (bare and follows):
            first.rows.extend(other.rows)
            taken.append(index + 1)
    used = f"all {count} blocks"
    if len(taken) < count:
        shown = ", ".join(map(str, taken[:10])) + ", …" * (len(taken) > 10)
        used = (
            f"block{'s' * (len(taken) > 1)} {shown} of {count}, since the others have other columns"
        )
    return first, f"{used} (--block chooses one)"


def _repeats(rows: list[Row], first: Layout) -> bool:
    """Whether a block's opening lines hold the first block's header."""
    opening = itertools.takewhile(lambda row: not _is_data(row), rows)
    return any(row.cells[:1] == first.headings[:1] for row in opening)
