"""Turn a sheet of an .xlsx workbook into the text of a table. No formula is evaluated."""

import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.decoding import plain_signs
from modcool_artiq.files.table_parser import MAX_CELLS, MAX_LINES
from modcool_artiq.limits import MAX_TEXT_BYTES

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

CELL_SEPARATOR = "\t"
# A workbook is zipped XML, which takes several times the room of the same table as text.
_MOST_UNPACKED_BYTES = 10 * MAX_TEXT_BYTES
# Short rows are filled up with empty cells. With those, a sheet may have this many.
_MOST_PADDED_CELLS = 2 * MAX_CELLS


def read_sheet(path: Path, chosen: str | None) -> tuple[str, str]:
    """Return the text of one sheet, and a note that names it if the workbook has others.

    `chosen` is the sheet's name or its number from 1. None takes the first that holds a number.
    """
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} is a spreadsheet, which needs openpyxl: install modcool-artiq[spreadsheets], "
            "or save the table as CSV"
        ) from None
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            if unpacked > _MOST_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the {_MOST_UNPACKED_BYTES / 1e6:g} MB allowed"
                )
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return _read_chosen(path, {sheet.title: sheet for sheet in book.worksheets}, chosen)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{path} is damaged, or no .xlsx workbook: {error}") from None


def _read_chosen(path: Path, sheets: dict[str, "Worksheet"], chosen: str | None) -> tuple[str, str]:
    """Return the text and the note of `read_sheet`, from a workbook's sheets by their names."""
    by_number = {str(number): name for number, name in enumerate(sheets, 1)}
    if chosen is None:
        candidates = list(sheets)
    elif chosen in sheets:
        candidates = [chosen]
    elif chosen in by_number:
        candidates = [by_number[chosen]]
    else:
        raise InputError(f"{path}: {unknown('sheet', chosen, sheets)}")
    for name in candidates:
        rows = _rows(path, sheets[name])
        text = _table_text(path, rows)
        # A sheet holds a number if any cell begins with a digit, after any minus sign.
        if any(cell.lstrip("-")[:1].isdigit() for row in rows for cell in row):
            others = ", ".join(other for other in sheets if other != name)
            note = f"sheet: {name} (--sheet chooses another: {others})" if others else ""
            return text, note
    place = f"the sheet {chosen}" if chosen else "any sheet"
    raise InputError(f"{path} has no numbers on {place}")


def _rows(path: Path, sheet: "Worksheet") -> list[list[str]]:
    """Return the text of each cell, row by row."""
    rows: list[list[str]] = []
    cells = 0
    sheet.reset_dimensions()  # Some programs state a wrong size.
    for row in sheet.iter_rows():
        cells += len(row)
        if cells > MAX_CELLS or len(rows) >= MAX_LINES:
            raise InputError(
                f"{path} has more than the {MAX_LINES} rows or {MAX_CELLS} cells allowed"
            )
        rows.append([_cell_text(cell) for cell in row])
    return rows


def _cell_text(cell: "Cell") -> str:
    """Return a number with all its digits, or a text on one line and without double quotes."""
    value = cell.value
    if value is None:
        return ""
    if not isinstance(value, int | float):
        return " ".join(plain_signs(str(value)).replace('"', "'").split())
    if "%" in cell.number_format:
        # A cell that shows 25 % holds 0.25, whatever its heading says.
        return f"{100 * value:.15g}%"
    return f"{float(value):.16e}"


def _table_text(path: Path, rows: list[list[str]]) -> str:
    """Join the rows at equal width, without any empty columns to the left of the table."""
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MOST_PADDED_CELLS:
        raise InputError(f"{path} has more than the {MAX_CELLS} cells allowed")
    filled_columns = (index for row in rows for index, cell in enumerate(row) if cell)
    first_column = min(filled_columns, default=0)
    padded = (row + [""] * (width - len(row)) for row in rows)
    return "\n".join(CELL_SEPARATOR.join(row[first_column:]) for row in padded)
