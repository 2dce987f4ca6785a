"""Read a text that holds several tables, as appended runs and gnuplot's data files do.

Each of those tables is called a block. A block ends at an empty line or at a new header. Blocks
with the same columns are joined into one table.

A row's `line` is its line number in the file, its `width` counts its cells up to the last filled
one, and its `number_columns` are the indices of the cells that hold numbers. `TableLines` is a text
that has been split into such `rows`. Its `text` has the rows and the comments by line number, and
lacks the empty lines. Its `comments` are the comments' line numbers. `layout_of` sorts the lines of
one table into its headings, units and rows of data.
"""

import bisect
import itertools
from dataclasses import dataclass

from modcool_artiq.errors import InputError
from modcool_artiq.files.table_layout import TableLayout, layout_of
from modcool_artiq.files.table_parser import TableLines, TableRow, split_lines

# Fewer rows than this between empty lines are no block of their own.
_FEWEST_ROWS = 3
# The note on the joined blocks lists at most this many of their numbers.
_MOST_LISTED = 10


@dataclass
class _TableBlock:
    """A block begins at the file's line `first_line`, with any title or header that it has."""

    first_line: int
    has_header: bool
    data: list[TableRow]

    @property
    def width(self) -> int:
        """The number of columns, judged by the last rows, since the first may be a preamble."""
        return max(row.width for row in self.data[-_FEWEST_ROWS:])


def choose_blocks(text: str, chosen: int | None, separator: str | None) -> tuple[TableLayout, str]:
    """Return block `chosen`, counted from 1, or else the first joined with all that are like it.

    With the table comes a note that says which blocks it has. That is "" if there is only one.
    """
    lines = split_lines(text, separator)
    blocks = _without_fragments(_find_blocks(lines))
    count = max(len(blocks), 1)
    if chosen is not None and not 1 <= chosen <= count:
        raise InputError(f"there are blocks 1 to {count}, not {chosen}")
    if count == 1:
        return layout_of(lines), ""
    if chosen is not None:
        return _one_block(lines, blocks, chosen - 1), f"block {chosen} of {count}"
    layout, joined = _join_like_blocks(lines, blocks)
    return layout, _joined_note(joined, count)


def _is_data(row: TableRow) -> bool:
    """Whether a row holds measurements, and not a title or a setting such as "Shots,200".

    It does if it has several numbers, a single number in its first cell, or only gaps such as
    "nan".
    """
    return len(row.number_columns) > 1 or row.number_columns == (0,) or row.is_blank


def _find_blocks(lines: TableLines) -> list[_TableBlock]:
    """Sort the rows of data into blocks, with a new one after each empty line or header."""
    blocks: list[_TableBlock] = []
    text_above: TableRow | None = None  # The last row of text since the previous row of data.
    first_headings: list[str] = []
    for row in lines.rows:
        if not _is_data(row):
            text_above = row
            continue
        if not blocks:
            blocks.append(_TableBlock(1, _may_be_header(text_above, row), []))
            first_headings = text_above.cells if text_above else []
        else:
            has_header = _may_be_header(text_above, row)
            if text_above and row.width == 1:
                # In a single column any stray word would pass for a header.
                has_header = text_above.cells == first_headings
            # These are the line numbers between the previous row of data and this one.
            between = range(blocks[-1].data[-1].line + 1, row.line)
            empty_line = next((line for line in between if line not in lines.text), None)
            if empty_line is not None:
                blocks.append(_TableBlock(empty_line, has_header, []))
            # With no empty line, only a header begins a block. It is a row of text such as "t,p",
            # or a comment such as "# t,p" where no row of text stands.
            elif has_header or (text_above is None and _has_header_comment(lines, row)):
                blocks.append(_TableBlock(between.start, has_header, []))
        blocks[-1].data.append(row)
        text_above = None
    return blocks


def _may_be_header(above: TableRow | None, row: TableRow) -> bool:
    """Whether the row `above` has no number, and has a cell for each column of `row`."""
    return above is not None and not above.has_numbers and above.width >= row.width


def _has_header_comment(lines: TableLines, row: TableRow) -> bool:
    """Whether the line above `row` is a header in a comment, as `numpy.savetxt` appends it."""
    if row.line - 1 not in lines.comments:
        return False
    comment = lines.split_comment(row.line - 1)
    return not comment.has_numbers and comment.width == row.width


def _without_fragments(blocks: list[_TableBlock]) -> list[_TableBlock]:
    """Merge each block that is short and has no header with its neighbour."""

    def is_fragment(block: _TableBlock) -> bool:
        return not block.has_header and len(block.data) < _FEWEST_ROWS

    merged = blocks[:1]
    for block in blocks[1:]:
        previous = merged[-1]
        if is_fragment(previous) or is_fragment(block):
            previous.data += block.data
            previous.has_header = previous.has_header or block.has_header
        else:
            merged.append(block)
    return merged


def _lines_of_block(lines: TableLines, blocks: list[_TableBlock], index: int) -> TableLines:
    """Return the lines from where one block begins to where the next does."""
    start = blocks[index].first_line
    is_last = index == len(blocks) - 1
    stop = max(lines.text) + 1 if is_last else blocks[index + 1].first_line
    first_row = bisect.bisect_left(lines.rows, start, key=lambda row: row.line)
    last_row = bisect.bisect_left(lines.rows, stop, key=lambda row: row.line)
    text = {line: lines.text[line] for line in range(start, stop) if line in lines.text}
    comments = {line for line in text if line in lines.comments}
    return TableLines(lines.separator, lines.rows[first_row:last_row], text, comments)


def _one_block(lines: TableLines, blocks: list[_TableBlock], index: int) -> TableLayout:
    """Return one block. If it has no header, it takes that of an equally wide first block."""
    if blocks[index].width != blocks[0].width:
        return layout_of(_lines_of_block(lines, blocks, index))
    first = layout_of(_lines_of_block(lines, blocks, 0))
    layout = layout_of(_lines_of_block(lines, blocks, index))
    if _may_share_header(layout, first):
        return layout._replace(headings=first.headings, units=first.units)
    return layout


def _may_share_header(layout: TableLayout, first: TableLayout) -> bool:
    """Whether a block has no header of its own, and has as many columns as the first."""
    return not layout.has_header and len(layout.headings) == len(first.headings)


def _join_like_blocks(
    lines: TableLines, blocks: list[_TableBlock]
) -> tuple[TableLayout, list[int]]:
    """Return the first block with the rows of those like it, and the indices of them all.

    A block is like the first if it has the same header. One without a header is like the first if
    it has as many columns, and if the block just before it was joined too.
    """
    first = layout_of(_lines_of_block(lines, blocks, 0))
    joined = [0]
    for index, block in enumerate(blocks[1:], 1):
        own_lines = _lines_of_block(lines, blocks, index)
        # Blocks that plainly differ are not parsed any further, so that a fault in them does no
        # harm.
        if block.has_header and not _repeats_first_heading(own_lines, first):
            continue
        if not block.has_header and block.width != blocks[0].width:
            continue
        layout = layout_of(own_lines)
        if _may_share_header(layout, first):
            belongs = joined[-1] == index - 1
        else:
            belongs = layout.headings == first.headings and layout.units == first.units
        if belongs:
            first.rows.extend(layout.rows)
            joined.append(index)
    return first, joined


def _repeats_first_heading(lines: TableLines, first: TableLayout) -> bool:
    """Whether a row above a block's data begins with the first block's first heading."""
    above = itertools.takewhile(lambda row: not _is_data(row), lines.rows)
    return any(row.cells[:1] == first.headings[:1] for row in above)


def _joined_note(joined: list[int], count: int) -> str:
    """Say which of `count` blocks were joined, given their indices."""
    if len(joined) == count:
        return f"all {count} blocks (--block chooses one)"
    numbers = ", ".join(str(index + 1) for index in joined[:_MOST_LISTED])
    if len(joined) > _MOST_LISTED:
        numbers += ", …"
    noun = "block" if len(joined) == 1 else "blocks"
    return f"{noun} {numbers} of {count}, since the others have other columns (--block chooses one)"
