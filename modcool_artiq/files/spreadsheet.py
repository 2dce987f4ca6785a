"""A sheet of an .xlsx workbook, as the text that a table is read from. No formula is evaluated."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.table_parser import MAX_CELLS, MAX_LINES
from modcool_artiq.files.text import plain_signs
from modcool_artiq.limits import MAX_TEXT_BYTES

_LARGEST = 10 * MAX_TEXT_BYTES  # unpacked


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float):
        # A cell that shows 25 % holds 0.25, whatever its heading says.
        return f"{100 * value:.15g}%" if "%" in cell.number_format else f"{value + 0:.16e}"
    return "" if value is None else " ".join(plain_signs(str(value)).replace('"', "'").split())


def _sheet_text(path: Path, sheet: Any) -> tuple[str, bool]:
    """Return a sheet's rows with tabs between the cells, and whether it holds a number."""
    lines: list[list[str]] = []
    cells, numeric = 0, False
    sheet.reset_dimensions()  # Some programs state a wrong size.
    for row in sheet.iter_rows():
        cells += len(row)
        if cells > MAX_CELLS or len(lines) >= MAX_LINES:
            raise InputError(
                f"{path} has more than the {MAX_LINES} rows or {MAX_CELLS} cells allowed"
            )
        texts = [*map(_cell_text, row)]
        numeric = numeric or any(text.lstrip("-")[:1].isdigit() for text in texts)
        lines.append(texts)
    # A table may stand anywhere on its sheet.
    margin = min((next(i for i, c in enumerate(row) if c) for row in lines if any(row)), default=0)
    width = max(map(len, lines), default=0)
    if width * len(lines) > 2 * MAX_CELLS:
        raise InputError(f"{path} has more than the {MAX_CELLS} cells allowed")
    padded = (row[margin:] + [""] * (width - max(len(row), margin)) for row in lines)
    return "\n".join(map("\t".join, padded)), numeric


def read_sheet(path: Path, chosen: str | None) -> tuple[str, str]:
    """Return the sheet of a name or a number from 1, or else the first with numbers, and a note."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} is a spreadsheet, which needs openpyxl: install modcool-artiq[spreadsheets], "
            "or save the table as CSV"
        ) from None
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > _LARGEST:
                raise InputError(f"{path} unpacks to more than the {_LARGEST / 1e6:g} MB allowed")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            numbered = {str(number): name for number, name in enumerate(sheets, 1)}
            if chosen is not None and chosen not in sheets.keys() | numbered.keys():
                raise InputError(f"{path}: {unknown('sheet', chosen, sheets)}")
            for name in sheets if chosen is None else [(numbered | {n: n for n in sheets})[chosen]]:
                text, numeric = _sheet_text(path, sheets[name])
                if numeric:
                    others = ", ".join(other for other in sheets if other != name)
                    return text, others and f"sheet: {name} (--sheet chooses another: {others})"
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{path} is damaged, or no .xlsx workbook: {error}") from None
    raise InputError(f"{path} has no numbers on {f'the sheet {chosen}' if chosen else 'any sheet'}")
