"""A lab's own data file while it is read: the rows that are kept, and what each series is used for.

A series is a table's column or a file's dataset, and a row is one value of each series. x is the
scanned quantity, and an outcome is what was measured, such as a bright fraction. A shot is one
repetition of the experiment. Words such as --rows are options of `modcool fit`.

A row that is dropped stays in every array, as NaN, so that a message can name its place in the
file. `complete_rows` gives the mask by which a reader removes such rows at the end.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.data_options import DataOptions, listed_rows, within
from modcool_artiq.analysis.readers.datasets import Dataset, DatasetFile
from modcool_artiq.analysis.readers.series import (
    Series,
    is_named,
    require,
    whole_numbers,
    without_remark,
)
from modcool_artiq.errors import InputError
from modcool_artiq.files.arrays import read_arrays
from modcool_artiq.files.formats import FileFormat
from modcool_artiq.files.hdf5 import open_archive, without_numbering
from modcool_artiq.files.notation import is_number, si_unit
from modcool_artiq.files.spreadsheet import CELL_SEPARATOR, read_sheet
from modcool_artiq.files.table import Column, Table, parse_blocks
from modcool_artiq.files.text import read_text

# These keep a note or a message to one readable line.
_MOST_NAMED_UNUSED = 12
_MOST_SUGGESTED = 30
_LONGEST_SUGGESTION = 60
# To find the unused datasets, they must be read. No more than this many are.
_MOST_READ_UNUSED = 100
# An array with more columns than this holds single shots, and its columns are no series.
_MOST_ARRAY_COLUMNS = 8


class LabFile:
    """The table or the datasets of one file, and what has been decided about them so far.

    `kept` is a boolean mask of the rows that are to be fitted, and is empty until `choose_rows` is
    called. `notes` are lines for the report, which tell the user what was taken for what. `options`
    begin as the user gave them, and a reader may fill in what it infers. `rows_are_bins` is set
    once each row has turned out to be one bin of a histogram.
    """

    def __init__(self, source: Table | DatasetFile, options: DataOptions, notes: list[str]) -> None:
        self.source = source
        self.options = options
        self.notes = notes
        self.file = source.file
        self.kept = np.ones(0, bool)
        self.rows_are_bins = False
        self._part_of_file = "; ".join(notes)  # Which sheet and which blocks were read.
        # The keys of all series in use, and of those among them that are x, outcomes or errors.
        self._used: set[str | int] = set()
        self._used_as_data: set[str | int] = set()

    @property
    def unnamed_columns(self) -> int:
        """The number of columns if they have no names, and otherwise 0."""
        if isinstance(self.source, DatasetFile):
            return min(self.source.only_matrix_shape, default=0)
        if self.source.has_header:
            return 0
        return len([column for column in self.source.columns if any(column.cells)])

    @property
    def has_usual_order(self) -> bool:
        """Whether there are two or three unnamed columns, which are then read by their place.

        Column 1 is taken for x, column 2 for the outcome, and any third may hold shots or errors.
        """
        return self.unnamed_columns in (2, 3)

    def pick(self, chosen: str | None, usual: tuple[str, ...]) -> Series | None:
        """Return the series that the user has `chosen` by its name or number.

        If `chosen` is None, return the series with the first of the `usual` names that occurs, or
        None. This only looks the series up, and `use` records that it is used.
        """
        return self.source.find(*usual) if chosen is None else self.source.column(chosen)

    def use(self, series: Series, meaning: str) -> None:
        """Record that a series is data, and add a note such as "x: column 'time'".

        `meaning` is the first part of that note. The series is then never taken for the shots.
        """
        self.mark_used(series)
        self._used_as_data.add(series.key)
        self.notes.append(f"{meaning}: {series}")

    def mark_used(self, series: Series) -> None:
        """Record that a series plays some part, so that it is not reported as unused."""
        self._used.add(series.key)

    def not_found(self, what: str, options: str) -> InputError:
        """Return the error for a missing series.

        `what` is its content, such as "the photon counts". `options` can name it, such as
        "--counts".
        """
        ending = f"; this is {self._part_of_file}" if self._part_of_file else ""
        if self.unnamed_columns:
            return InputError(
                f"{self.file} has no header that fits its {self.unnamed_columns} columns: give "
                f"the number of the column with {what} by {options}{ending}"
            )
        headings = self.source.headings
        if isinstance(self.source, DatasetFile):
            headings = without_numbering(self.source.arrays or headings)
        listed = ", ".join(heading[:_LONGEST_SUGGESTION] for heading in headings[:_MOST_SUGGESTED])
        return InputError(
            f"{self.file} does not name {what}: choose by {options} among: {listed}{ending}"
        )

    def choose_rows(self, size: int) -> None:
        """Set `kept` to a mask of `size` rows, true in those that --rows and --where ask for."""
        self.kept = np.ones(size, bool)
        if self.options.rows is not None:
            self.keep_only(listed_rows(self.options.rows, size), "--rows")
        for condition in self.options.where or ():
            name, equals_sign, wanted = condition.rpartition("=")
            if not (name.strip() and equals_sign):
                raise InputError(f"--where is written NAME=VALUE, not {condition!r}")
            series = self.source.column(name.strip())
            self.mark_used(series)
            self.keep_only(self._rows_equal_to(series, wanted.strip()), f"--where {condition}")

    def _rows_equal_to(self, series: Series, wanted: str) -> np.ndarray:
        """Return in which rows a series has the `wanted` word or number."""
        if isinstance(series, Column) and not is_number(wanted):
            return np.array([cell.casefold() == wanted.casefold() for cell in series.cells])
        series = without_remark(series)
        unit = si_unit(series.unit) or ""
        values = self.by_row(series, series.numbers(unit, gaps=True))
        return within(values, [wanted], unit, series.unit)

    def keep_only(self, allowed: np.ndarray, option: str) -> None:
        """Drop the rows that are not `allowed`, and note that this `option` did so."""
        before = self.kept.sum()
        self.kept = self.kept & allowed
        if not self.kept.any():
            raise InputError(f"{self.file}: {option} leaves no row")
        self.notes.append(f"{option} keeps {self.kept.sum()} of {before} rows")

    def by_row(self, series: Series, values: np.ndarray) -> np.ndarray:
        """Return a series' `values`, one for each row, with NaN in the rows that are not kept.

        The series may stop early if none of the rows that it lacks is kept.
        """
        rows = self.kept.size
        if values.ndim == 1 and values.size < rows and not self.kept[values.size :].any():
            values = np.append(values, np.full(rows - values.size, np.nan))
        if values.shape == (rows,):
            return np.where(self.kept, values, np.nan)
        problem = (
            f"{series.file}: {series} has shape {values.shape}, not a value for each of the "
            f"{rows} points"
        )
        if values.ndim > 1:
            problem += f"; {series.heading}:1 is its first column; for single shots use --counts"
        elif 1 < values.size < rows:
            problem += f"; if the scan was stopped early, add --rows 1-{values.size}"
        raise InputError(problem)

    def numbers(self, series: Series) -> np.ndarray:
        """Return a series of pure numbers, with NaN for gaps and for rows that are not kept."""
        return self.by_row(series, series.numbers(gaps=True))

    def shots(self) -> np.ndarray | None:
        """Return the number of shots in each row, or None if nothing gives it."""
        rows = self.kept.size
        if self.options.shots is not None:
            return np.full(rows, float(self.options.shots))
        series = self.pick(self.options.shots_from, names.SHOTS)
        if series is None or series.key in self._used_as_data:
            return None
        shots = whole_numbers(without_remark(series), "shots")
        if is_named(series, ("n",)) and self._is_some_other_n(series, shots):
            return None
        self.mark_used(series)
        self.notes.append(f"shots: {series}")
        return self.by_row(series, np.full(rows, shots) if shots.size == 1 else shots)

    def _is_some_other_n(self, series: Series, values: np.ndarray) -> bool:
        """Whether a series named "n" is something other than the number of shots.

        A series that rises by 1 from row to row numbers the rows. A single number outside the
        file's group that holds x is taken for a device's setting, unless --shots-from chose it.
        """
        if self.kept.size > 2 and values.ndim > 0 and (np.diff(values) == 1).all():
            return True
        if self.options.shots_from is not None:
            return False
        if isinstance(self.source, DatasetFile) and isinstance(series, Dataset):
            return values.size == 1 and not self.source.is_in_preferred_group(series)
        return False

    def error_series(self, series: Series) -> Series | None:
        """Return the series that holds the errors of `series`, if there is one."""
        chosen = self.options.error
        if chosen is None and isinstance(self.source, DatasetFile):
            chosen = self.source.error_channel_of(series.heading)
        found = self.pick(chosen, (*names.errors_of(series.name), *names.ERROR))
        if found is None or (chosen is None and found.key in self._used):
            return None
        found = without_remark(found)
        if series.unit == "%" and not found.unit:
            return found.in_unit("%")
        return found

    def errors(self, series: Series) -> np.ndarray:
        """Return the standard errors that `series` holds, and note that they are used."""
        self.use(series, "errors")
        errors = self.numbers(series)
        require(series, errors, (errors >= 0) & (errors < np.inf), "an error of 0 or more")
        return errors

    def complete_rows(self, *columns: np.ndarray) -> np.ndarray:
        """Return a mask of the rows that are kept and have no NaN in any of the `columns`.

        A note counts the kept rows that fail. `kept` itself is not changed.
        """
        complete = self.kept & ~np.isnan(np.sum(columns, axis=0))
        if not complete.any():
            raise InputError(f"{self.file} has no row with all its values")
        lost = self.kept.sum() - complete.sum()
        if lost:
            self.notes.append(
                f"{lost} of {self.kept.sum()} rows were never taken, and are left out"
            )
        return complete

    def unused(self) -> list[Series]:
        """Return the series that have a value for each row, and play no part so far."""
        candidates: list[Series]
        if isinstance(self.source, Table):
            candidates = [column for column in self.source.columns if any(column.cells)]
        else:
            candidates = self._datasets_by_row(self.source)
        return [series for series in candidates if series.key not in self._used]

    def _datasets_by_row(self, source: DatasetFile) -> list[Series]:
        """Return the datasets, or the columns of the only array, that have a number in each row."""
        headings = [name for name in source.headings if source.shape(name) == self.kept.shape]
        if self.unnamed_columns <= _MOST_ARRAY_COLUMNS:
            headings += [str(number + 1) for number in range(self.unnamed_columns)]
        found: list[Series] = []
        for heading in headings[:_MOST_READ_UNUSED]:
            with contextlib.suppress(InputError):  # It may hold text.
                found.append(source.column(heading))
        return found

    def note_unused(self) -> None:
        """Add a note that names the series that played no part."""
        unused = [str(series) for series in self.unused()]
        if not unused:
            return
        note = f"not used: {', '.join(unused[:_MOST_NAMED_UNUSED])}"
        if len(unused) > _MOST_NAMED_UNUSED:
            note += f" and {len(unused) - _MOST_NAMED_UNUSED} more"
        self.notes.append(note)


@contextlib.contextmanager
def open_lab_file(path: Path, file_format: FileFormat, options: DataOptions) -> Iterator[LabFile]:
    """Open a lab's own file of any format but a checkpoint."""
    if options.sheet is not None and file_format is not FileFormat.XLSX:
        raise InputError("--sheet does not apply to a file that is no spreadsheet")
    if file_format in (FileFormat.TEXT, FileFormat.XLSX):
        yield _read_table(path, file_format, options)
    elif options.block is not None:
        raise InputError("--block does not apply to a file of datasets")
    elif file_format is FileFormat.HDF5:
        with open_archive(path) as archive:
            yield LabFile(DatasetFile(archive), options, [])
    else:
        yield LabFile(DatasetFile(read_arrays(path, file_format)), options, [])


def _read_table(path: Path, file_format: FileFormat, options: DataOptions) -> LabFile:
    if file_format is FileFormat.XLSX:
        text, sheet_note = read_sheet(path, options.sheet)
        table, block_note = parse_blocks(str(path), text, options.block, CELL_SEPARATOR)
        notes = [sheet_note, block_note]
    else:
        table, block_note = parse_blocks(str(path), read_text(path), options.block)
        notes = [block_note]
    return LabFile(table, options, [note for note in notes if note])
