"""Which columns and rows of a lab's own file are meant, and what is said of that choice."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.datasets import Dataset, Datasets
from modcool_artiq.errors import InputError
from modcool_artiq.files.arrays import read_arrays
from modcool_artiq.files.hdf5 import grouped, open_archive
from modcool_artiq.files.notation import (
    name_key,
    readings,
    si_unit,
    split_heading,
    split_quantity,
    unit_size,
)
from modcool_artiq.files.spreadsheet import read_sheet
from modcool_artiq.files.table import Column, Table, parse_blocks
from modcool_artiq.files.text import read_text
from modcool_artiq.limits import MAX_TOTAL_SHOTS

Series = Column | Dataset
_SMALLEST_X, _LARGEST_X = 1e-18, 1e16
# Without a unit, a longer pulse or a narrower scan than these is surely not in SI units.
_LONGEST_PULSE, _NARROWEST_SCAN = 0.1, 10.0
_MOST_NAMED = 12


@dataclass(frozen=True)
class Choice:
    """What a user has said of the data. Each field is the option of `modcool fit` of its name."""

    x: str | None = None
    x_unit: str | None = None
    probability: str | None = None
    percent: str | None = None
    bright: str | None = None
    counts: str | None = None
    value: str | None = None
    error: str | None = None
    red: str | None = None
    blue: str | None = None
    occurrences: str | None = None
    shots_from: str | None = None
    shots: int | None = None
    shots_axis: int | None = None
    threshold: float | None = None
    dark: bool = False
    sheet: str | None = None
    block: int | None = None
    rows: str | None = None
    range: list[str] | None = None
    where: list[str] | None = None


def require(series: Series, values: np.ndarray, good: np.ndarray, rule: str) -> np.ndarray:
    """Return `values` if each is `good` or NaN."""
    if len(bad := np.argwhere(np.atleast_1d(~good & ~np.isnan(values)))):
        value = np.atleast_1d(values)[tuple(bad[0])]
        raise InputError(f"{series.where(int(bad[0][0]))}: {value:g} is not {rule}")
    return values


def whole(series: Series, what: str, untaken: float = np.nan) -> np.ndarray:
    """Return whole numbers, with NaN for gaps and for the mark `untaken`."""
    values = series.numbers(whole=True, gaps=True)
    values = np.where(values == untaken, np.nan, values)
    good = (values >= 0) & (values <= MAX_TOTAL_SHOTS) & (values == values.round())
    return require(series, values, good, f"a whole number from 0 to {MAX_TOTAL_SHOTS}{what}")


def unitless(series: Series) -> Series:
    """Pass over words in brackets, as in "shots (per point)", unless they are a unit."""
    return series.in_unit("") if si_unit(series.unit) is None else series


def is_named(series: Series, usual: tuple[str, ...]) -> bool:
    """Whether a column or dataset has one of the `usual` names."""
    return bool({name_key(series.name), name_key(series.heading)} & {*map(name_key, usual)})


def within(x: np.ndarray, ends: list[str], unit: str, shown: str = "") -> np.ndarray:
    """Return which of `x`, in the SI `unit`, lie between two texts, by default in `shown`."""
    limits = []
    for number, own in map(split_quantity, ends):
        if "." not in readings(number):
            raise InputError(f"--range takes two numbers, with or without a unit, not {number!r}")
        limits.append(readings(number)["."] * unit_size(own or shown, unit, "--range"))
    slack = 1e-14 * max(map(abs, limits))
    return (x >= min(limits) - slack) & (x <= max(limits) + slack)


def _listed_rows(text: str, size: int) -> np.ndarray:
    """Return which of `size` rows a text such as "1-120,125,127-" names."""
    listed = np.zeros(size, bool)
    parts = [part.strip() for part in text.split(",")]
    for part in parts:
        # One number alone might mean that row or so many rows, so it must be part of a list.
        if len(parts) > 1 and re.fullmatch(r"\d{1,9}", part):
            first = last = int(part)
        elif span := re.fullmatch(r"(\d{0,9})[-:](\d{0,9})", part):
            first, last = int(span[1] or 1), int(span[2] or size)
        else:
            raise InputError(f"--rows is written 5-40, 5-, -40 or 1-20,25,30-, not {text!r}")
        if len(parts) > 1 and not max(first, 1) <= min(last, size):
            raise InputError(f"--rows {part} names none of the {size} rows")
        listed[max(first - 1, 0) : last] = True
    return listed


class Selection:
    """One `source`, the rows that are `kept`, and `notes` on what was taken for what."""

    def __init__(self, source: Table | Datasets, choice: Choice, notes: list[str]) -> None:
        self.source, self.choice, self.notes = source, choice, notes
        self.file, self.kept = source.file, np.ones(0, bool)
        self._used: dict[str, str] = {}
        self._of_file = "; ".join(notes)

    @property
    def bare_columns(self) -> int:
        """The number of columns if they have no names, and otherwise 0."""
        if isinstance(self.source, Datasets):
            return min(self.source.only_matrix, default=0)
        return 0 if self.source.has_header else sum(any(c.cells) for c in self.source.columns)

    @property
    def is_tallied(self) -> bool:
        """Whether each row is one bin of a histogram."""
        return "occurrences" in self._used.values()

    def pick(self, chosen: str | None, usual: tuple[str, ...]) -> Series | None:
        """Return the `chosen` series, or else the first with a `usual` name."""
        return self.source.find(*usual) if chosen is None else self.source.column(chosen)

    def use(self, series: Series, meaning: str = "") -> None:
        """Note what a series is taken for."""
        self._used[str(series)] = meaning
        if meaning:
            self.notes.append(f"{meaning}: {series}")

    def lacking(self, what: str, options: str) -> InputError:
        """Return the error for a series that has not been found."""
        after = f"; this is {self._of_file}" if self._of_file else ""
        if count := self.bare_columns:
            return InputError(
                f"{self.file} has no header that fits its {count} columns: give the number of "
                f"the column with {what} by {options}{after}"
            )
        headings = self.source.headings
        if isinstance(self.source, Datasets):
            headings = grouped(self.source.arrays or headings)
        found = ", ".join(heading[:60] for heading in headings[:30])
        return InputError(
            f"{self.file} does not name {what}: choose by {options} among: {found}{after}"
        )

    def x(
        self, unit: str, usual: tuple[str, ...] = (), longest: float = _LONGEST_PULSE
    ) -> tuple[Series, np.ndarray]:
        """Return what was scanned, in the SI `unit`, and choose the rows."""
        series = self._axis(unit, usual or names.X[unit])
        if self.choice.x_unit:
            series = series.in_unit(self.choice.x_unit)
        self.use(series, "x")
        x = series.numbers(unit, gaps=True)
        if x.ndim != 1 or np.isnan(x).all():
            part = f"; {series.heading}:1 is its first column" * (x.ndim == 2)
            raise InputError(f"{series.file}: {series} must list the scan's values{part}")
        self.choose_rows(x.size)
        if self.choice.range:
            self._narrow(within(x, self.choice.range, unit, series.unit), "--range")
        x = np.where(self.kept, x, np.nan)
        require(series, x, np.abs(x) <= _LARGEST_X, f"within ±{_LARGEST_X:g}")
        if unit == "s":
            require(series, x, x >= 0, "a pulse length in s, of 0 or more")
        if unit and series.unit in ("", "-", unit) and not self.choice.x_unit:
            low, high = np.fmin.reduce(x), np.fmax.reduce(x)
            odd = high > longest if unit == "s" else 0 < high - low < _NARROWEST_SCAN
            if odd and (series.unit != unit or isinstance(series, Dataset)):
                raise InputError(
                    f"{series.file}: {series} runs from {low:g} to {high:g}, which is unlikely to "
                    f"be in {unit}; give the unit of these numbers by --x-unit, as in "
                    f"--x-unit {'us' if unit == 's' else 'MHz'}"
                )
            if series.unit != unit:
                self.notes.append(f"{series} has no unit and is taken to be in {unit} (--x-unit)")
        return series, np.where(np.abs(x) < _SMALLEST_X, 0.0, x)

    def _axis(self, unit: str, usual: tuple[str, ...]) -> Series:
        source, chosen = self.source, self.choice.x
        if isinstance(source, Datasets) and source.roles and chosen is None:
            axes = [name for name, role in source.roles.items() if role.is_axis]
            suited = [name for name in axes if si_unit(source.roles[name].unit) == unit] or axes
            chosen = suited[0] if len(suited) == 1 else None
        series: Series | None
        if isinstance(source, Datasets) and chosen is None:
            # A setting of the same name is no scan, unless the file has nothing better.
            series = source.find_array(*usual) or source.find(*usual)
        else:
            series = self.pick(chosen, usual)
        if series is None and unit:
            named = [h for h in source.headings if si_unit(split_heading(h)[1]) == unit]
            series = source.column(named[0]) if len(named) == 1 else None
        if series is None and self.bare_columns in (2, 3):
            series = source.column("1")
        if series is None:
            raise self.lacking(f"the {usual[0]}", "--x")
        if isinstance(source, Datasets) and isinstance(series, Dataset):
            source.stay_beside(series)
        return series

    def choose_rows(self, size: int) -> None:
        """Keep those of `size` rows that --rows and --where ask for."""
        self.kept = np.ones(size, bool)
        if self.choice.rows is not None:
            self._narrow(_listed_rows(self.choice.rows, size), "--rows")
        for condition in self.choice.where or ():
            name, equals, wanted = (part.strip() for part in condition.rpartition("="))
            if not (name and equals):
                raise InputError(f"--where is written NAME=VALUE, not {condition!r}")
            series = self.source.column(name)
            self.use(series)
            self._narrow(self._equal(series, wanted), f"--where {condition}")

    def _equal(self, series: Series, wanted: str) -> np.ndarray:
        if isinstance(series, Column) and not readings(split_quantity(wanted)[0]):
            return np.array([cell.casefold() == wanted.casefold() for cell in series.cells])
        series = unitless(series)
        unit = si_unit(series.unit) or ""
        values = self.along(series, series.numbers(unit, gaps=True))
        return within(values, [wanted], unit, series.unit)

    def _narrow(self, allowed: np.ndarray, option: str) -> None:
        before, self.kept = self.kept.sum(), self.kept & allowed
        if not self.kept.any():
            raise InputError(f"{self.file}: {option} leaves no row")
        self.notes.append(f"{option} keeps {self.kept.sum()} of {before} rows")

    def along(self, series: Series, values: np.ndarray) -> np.ndarray:
        """Return a value for each row, with NaN in those that are not kept."""
        size = self.kept.size
        if values.ndim == 1 and values.size < size and not self.kept[values.size :].any():
            values = np.append(values, np.full(size - values.size, np.nan))
        if values.shape != (size,):
            advice = f"{series.heading}:1 is its first column; for single shots use --counts"
            if values.ndim == 1:
                advice = f"if the scan was stopped early, add --rows 1-{min(values.size, size)}"
            raise InputError(
                f"{series.file}: {series} has shape {values.shape}, not a value for each of the "
                f"{size} points{f'; {advice}' * (values.ndim > 1 or 0 < values.size - 1 < size)}"
            )
        return np.where(self.kept, values, np.nan)

    def numbers(self, series: Series) -> np.ndarray:
        """Return a series' pure numbers for each row."""
        return self.along(series, series.numbers(gaps=True))

    def shots(self) -> np.ndarray | None:
        """Return the shots at each row, if they are known."""
        size = self.kept.size
        if self.choice.shots is not None:
            return np.full(size, float(self.choice.shots))
        series = self.pick(self.choice.shots_from, names.SHOTS)
        if series is None or self._used.get(str(series), "shots") not in ("shots", ""):
            return None
        shots = whole(unitless(series), " of shots")
        if is_named(series, ("n",)) and size > 2 and shots.ndim and (np.diff(shots) == 1).all():
            return None  # It numbers the rows.
        if self._is_some_other_n(series):
            return None
        self.use(series, "shots")
        return self.along(series, np.full(size, shots) if shots.size == 1 else shots)

    def _is_some_other_n(self, series: Series) -> bool:
        """Whether this is one number "n" from another group than the scan's, such as a divider."""
        if self.choice.shots_from is not None or not is_named(series, ("n",)):
            return False
        if isinstance(self.source, Datasets) and isinstance(series, Dataset):
            return series.values.size == 1 and not self.source.is_beside(series)
        return False

    def error_series(self, series: Series) -> Series | None:
        """Return the series that holds the errors of `series`, if there is one."""
        source, chosen = self.source, self.choice.error
        if isinstance(source, Datasets) and chosen is None:
            linked = (name for name, r in source.roles.items() if r.error_of == series.heading)
            chosen = next(linked, None)
        found = self.pick(chosen, (*names.errors_of(series.name), *names.ERROR))
        if found is None or (chosen is None and str(found) in self._used):
            return None
        found = unitless(found)
        return found.in_unit(series.unit) if series.unit == "%" and not found.unit else found

    def errors(self, series: Series) -> np.ndarray:
        """Return the standard errors in `series`, and note that they are used."""
        self.use(series, "errors")
        errors = self.numbers(series)
        return require(series, errors, (errors >= 0) & (errors < np.inf), "an error of 0 or more")

    def taken(self, *columns: np.ndarray) -> np.ndarray:
        """Return which rows are kept and have all their `columns`, and note those that have not."""
        taken = self.kept & ~np.isnan(np.sum(columns, axis=0))
        if not taken.any():
            raise InputError(f"{self.file} has no row with all its values")
        if lost := int(self.kept.sum() - taken.sum()):
            self.notes.append(
                f"{lost} of {self.kept.sum()} rows were never taken, and are left out"
            )
        return taken

    def unused(self) -> list[Series]:
        """Return the other series that have a value for each row."""
        if isinstance(self.source, Table):
            return [c for c in self.source.columns if str(c) not in self._used and any(c.cells)]
        source, found = self.source, list[Series]()
        headings = [name for name in source.headings if source.shape(name) == self.kept.shape]
        headings += [str(n) for n in range(1, self.bare_columns + 1) if self.bare_columns < 9]
        for heading in headings[:100]:
            with contextlib.suppress(InputError):
                found.append(source.column(heading))
        return [series for series in found if str(series) not in self._used]

    def finish(self) -> None:
        """Name the series that played no part."""
        if unused := [*map(str, self.unused())]:
            more = f" and {len(unused) - _MOST_NAMED} more" * (len(unused) > _MOST_NAMED)
            self.notes.append(f"not used: {', '.join(unused[:_MOST_NAMED])}{more}")


@contextlib.contextmanager
def open_selection(path: Path, kind: str, choice: Choice) -> Iterator[Selection]:
    """Open a lab's own file, of the `kind` that `file_kind` gives."""
    if choice.sheet is not None and kind != "xlsx":
        raise InputError("--sheet does not apply to a file that is no spreadsheet")
    if kind in ("other", "xlsx"):
        text, sheet = read_sheet(path, choice.sheet) if kind == "xlsx" else (read_text(path), "")
        table, blocks = parse_blocks(path, text, choice.block, "\t" * (kind == "xlsx"))
        yield Selection(table, choice, [note for note in (sheet, blocks) if note])
    elif choice.block is not None:
        raise InputError("--block does not apply to a file of datasets")
    elif kind == "hdf5":
        with open_archive(path) as archive:
            yield Selection(Datasets(archive), choice, [])
    else:
        yield Selection(Datasets(read_arrays(path, kind)), choice, [])
