"""A scan or a histogram from a lab's own table or datasets, by their names or as chosen."""

import re
from dataclasses import dataclass

import numpy as np

from modcool_artiq.analysis.readers.datasets import Dataset, Datasets
from modcool_artiq.analysis.scan import Points
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import name_key, si_unit, split_heading
from modcool_artiq.files.table import Column, Table
from modcool_artiq.limits import MAX_TOTAL_SHOTS

Series = Column | Dataset
MAX_FIT_POINTS = 2_000
_SMALLEST_X, _LARGEST_X = 1e-18, 1e16
# Without a unit, a longer pulse or a narrower scan than these is surely not in SI units.
_LONGEST_PULSE, _NARROWEST_SCAN = 0.1, 10.0

# Usual names, the most telling first, by the SI unit of the scanned quantity.
_X = {
    "": ("beta", "x"),
    "s": ("pulse time", "pulse length", "pulse duration", "duration", "time", "t", "tau", "x"),
    "Hz": ("frequency", "freq", "detuning", "delta", "offset", "f", "x"),
}
_PROBABILITY = ("probability", "prob", "p", "fraction", "population", "percent", "percentage")
_BRIGHT = ("bright", "bright counts", "bright shots", "n bright")
_DARK = ("dark", "dark shots", "n dark")
_P_BRIGHT = ("p bright", "bright probability", "probability bright", "bright fraction", "p s")
_P_DARK = (
    *("p dark", "dark probability", "probability dark", "dark fraction", "p d"),
    *("excitation", "excitation probability", "p excited", "p exc"),
)
_SHOTS = ("shots", "n shots", "num shots", "repetitions", "reps", "repeats", "trials", "total", "n")
_COUNTS = ("photons", "photon counts", "pmt counts", "counts", "count")
_OCCURRENCES = ("occurrences", "occurrence", "events", "histogram")


@dataclass(frozen=True)
class Choice:
    """What a user has said of the data. Each field is the option of `modcool fit` of its name."""

    x: str | None = None
    x_unit: str | None = None
    probability: str | None = None
    percent: str | None = None
    bright: str | None = None
    counts: str | None = None
    occurrences: str | None = None
    shots_from: str | None = None
    shots: int | None = None
    shots_axis: int | None = None
    threshold: float | None = None
    dark: bool = False


def _require(series: Series, values: np.ndarray, good: np.ndarray, rule: str) -> np.ndarray:
    """Return `values` if each is `good` or NaN, which only datasets hold."""
    if len(bad := np.argwhere(np.atleast_1d(~good & ~np.isnan(values)))):
        value = np.atleast_1d(values)[tuple(bad[0])]
        raise InputError(f"{series.where(int(bad[0][0]))}: {value:g} is not {rule}")
    return values


def _whole(series: Series, what: str) -> np.ndarray:
    values = series.numbers(whole=True)
    good = (values >= 0) & (values <= MAX_TOTAL_SHOTS) & (values == values.round())
    return _require(series, values, good, f"a whole number from 0 to {MAX_TOTAL_SHOTS}{what}")


def _plain(series: Series) -> Series:
    """Pass over words in brackets, as in "shots (per point)", unless they are a unit."""
    return series.in_unit("") if si_unit(series.unit) is None else series


def _is_named(series: Series, names: tuple[str, ...]) -> bool:
    return bool({name_key(series.name), name_key(series.heading)} & {*map(name_key, names)})


class Reader:
    """Reads from one `source`. `notes` tell what was taken for what, and what was assumed."""

    def __init__(self, source: Table | Datasets, choice: Choice) -> None:
        self._source, self._choice = source, choice
        self.notes: list[str] = []

    def _pick(self, chosen: str | None, names: tuple[str, ...]) -> Series | None:
        return self._source.find(*names) if chosen is None else self._source.column(chosen)

    def _lacking(self, what: str, options: str) -> InputError:
        found = ", ".join(heading[:40] for heading in self._source.headings[:30])
        if isinstance(self._source, Table) and not found:
            return InputError(
                f"{self._source.file} has no header that fits its {len(self._source.columns)} "
                f"columns: give the number of the column with {what} by {options}"
            )
        return InputError(
            f"{self._source.file} does not name {what}: choose by {options} among: {found}"
        )

    def _x(self, unit: str) -> tuple[Series, np.ndarray]:
        series = self._pick(self._choice.x, _X[unit])
        if series is None and unit:
            named = [h for h in self._source.headings if si_unit(split_heading(h)[1]) == unit]
            series = self._source.column(named[0]) if len(named) == 1 else None
        if series is None:
            raise self._lacking(f"the {_X[unit][0]}", "--x")
        if self._choice.x_unit:
            series = series.in_unit(self._choice.x_unit)
        x = series.numbers(unit)
        if x.ndim != 1 or np.isnan(x).all():
            raise InputError(f"{series.file}: {series} must list the scan's values")
        _require(series, x, np.abs(x) <= _LARGEST_X, f"within ±{_LARGEST_X:g}")
        if unit == "s":
            _require(series, x, x >= 0, "a pulse length in s, of 0 or more")
        if unit and series.unit in ("", "-", unit) and not self._choice.x_unit:
            low, high = np.nanmin(x), np.nanmax(x)
            odd = high > _LONGEST_PULSE if unit == "s" else 0 < high - low < _NARROWEST_SCAN
            if odd and (series.unit != unit or isinstance(series, Dataset)):
                raise InputError(
                    f"{series.file}: {series} runs from {low:g} to {high:g}, which is unlikely to "
                    f"be in {unit}; give the unit of these numbers by --x-unit"
                )
            if series.unit != unit:
                self.notes.append(f"{series} has no unit and is taken to be in {unit} (--x-unit)")
        return series, np.where(np.abs(x) < _SMALLEST_X, 0.0, x)

    def _shots(self, size: int) -> np.ndarray | None:
        if self._choice.shots is not None:
            return np.full(size, float(self._choice.shots))
        if (series := self._pick(self._choice.shots_from, _SHOTS)) is None:
            return None
        shots = _whole(_plain(series), " of shots")
        if _is_named(series, ("n",)) and size > 2 and shots.ndim and (np.diff(shots) == 1).all():
            return None  # It numbers the rows.
        self.notes.append(f"shots: {series}")
        return self._along(series, np.full(size, shots) if shots.size == 1 else shots, size)

    @staticmethod
    def _along(series: Series, values: np.ndarray, size: int) -> np.ndarray:
        if values.shape != (size,):
            raise InputError(
                f"{series.file}: {series} has shape {values.shape}, not a value for each of the "
                f"{size} points; for single shots use --counts and --threshold"
            )
        return values

    def _outcome(self) -> tuple[str, Series]:
        """Return the data, and whether they are "probability", "bright" shots or raw "counts"."""
        choice, source = self._choice, self._source
        if choice.percent is not None:
            named = source.column(choice.percent)
            return "probability", named if named.unit == "%" else named.in_unit("%")
        for form in ("probability", "bright"):
            if (name := getattr(choice, form)) is not None:
                return form, _plain(source.column(name))
        if choice.counts is None and choice.threshold is None:
            if series := source.find(*_P_BRIGHT, *_PROBABILITY, *_P_DARK):
                return "probability", series
            if series := source.find(*_BRIGHT, *_DARK):
                values = series.numbers(whole=True)
                are_fractions = (values % 1 > 0).any() and not (values > 1).any()
                return "probability" if are_fractions else "bright", series
            if (series := source.find("counts")) and (choice.shots or source.find(*_SHOTS)):
                return "bright", series
        if not (series := self._count_series()):
            raise self._lacking(
                "what was measured", "--probability, --percent, --bright or --counts"
            )
        return "counts", series

    def _count_series(self) -> Series | None:
        source, chosen = self._source, self._choice.counts
        if isinstance(source, Table) and (span := re.fullmatch(r"(\d+)-(\d*)", chosen or "")):
            first, last = (source.column(end or len(source.columns)) for end in span.groups())
            columns = source.columns[first.number - 1 : last.number] or (first,)
            values = np.column_stack(
                [column.numbers(empty=np.nan, whole=True) for column in columns]
            )
            return Dataset(source.file, f"columns {chosen}", "counts", "", values, 1.0)
        return self._pick(chosen, _COUNTS)

    def _photons(self, series: Series) -> np.ndarray:
        """Return raw counts, with NaN for the shots that a run marked −1, as not taken."""
        if isinstance(series, Dataset):
            series.values[series.values == -1] = np.nan
        return _whole(series, " of photons in one shot")

    def _thresholded(self, series: Series, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._choice.threshold is None:
            raise InputError(
                f"{series.file}: if {series} has each shot's photons, give the fewest that mean "
                "bright by --threshold; if it counts bright shots, use --bright and --shots"
            )
        counts = self._photons(series)
        if counts.shape == x.shape and np.unique(x).size < x.size:
            counts = counts[:, None]
        elif counts.ndim == 2 and isinstance(self._source, Datasets):
            axis = self._choice.shots_axis
            if axis is None and counts.shape == (x.size, x.size):
                raise InputError(f"{series.file}: {series} is square; give --shots-axis 0 or 1")
            counts = counts.T if axis == 0 or (axis is None and len(counts) != x.size) else counts
        if counts.ndim != 2 or len(counts) != x.size:
            raise InputError(
                f"{series.file}: {series} has shape {counts.shape}, not the photons of several "
                f"shots at each of {x.size} points"
            )
        return (counts >= self._choice.threshold).sum(axis=1), (~np.isnan(counts)).sum(axis=1)

    def _counted(self, form: str, series: Series, size: int) -> tuple[np.ndarray, np.ndarray]:
        shots = self._shots(size)
        if form == "bright":
            counted = _whole(series, " of shots; for fractions use --probability or --percent")
            counted = self._along(series, counted, size)
            if shots is None and _is_named(series, _BRIGHT) and (dark := self._source.find(*_DARK)):
                shots = counted + self._along(dark, _whole(dark, " of shots"), size)
        if shots is None:
            raise InputError(
                f"{series.file} does not name the shots at each point, which the fit needs: give "
                "their number by --shots, or their column or dataset by --shots-from"
            )
        if form == "bright":
            return _require(series, counted, ~(counted > shots), "within the point's shots"), shots
        if si_unit(series.unit) != "" and _is_named(series, _P_BRIGHT + _P_DARK):
            series = series.in_unit("")  # The brackets of "P(S)" hold no unit.
        elif not series.unit and _is_named(series, ("percent", "percentage")):
            series = series.in_unit("%")
        fraction = self._along(series, series.numbers(), size)
        rule = "a probability from 0 to 1; for other forms use --percent or --bright"
        return _require(series, fraction, (fraction >= 0) & (fraction <= 1), rule) * shots, shots

    def scan(self, unit: str) -> Points:
        """Return the scan of a quantity in the SI `unit`, with rows of equal x added up."""
        axis, x = self._x(unit)
        form, series = self._outcome()
        if str(series) == str(axis):
            raise InputError(f"{axis.file}: {axis} cannot be both what was scanned and measured")
        if form == "counts":
            bright, shots = self._thresholded(series, x)
        else:
            bright, shots = self._counted(form, series, x.size)
        state = "bright"
        if self._choice.dark or (form != "counts" and _is_named(series, _P_DARK + _DARK)):
            bright, state = shots - bright, "dark"
        meaning = {"counts": "photons in each shot", "bright": f"{state} shots"}
        self.notes[:0] = [f"x: {axis}", f"{meaning.get(form, f'{state} probability')}: {series}"]
        taken = ~np.isnan(x + bright + shots)
        if not taken.all():
            self.notes.append(f"{(~taken).sum()} points are NaN and are left out")
        x, places = np.unique(x[taken], return_inverse=True)
        if x.size > MAX_FIT_POINTS:
            raise InputError(f"{axis.file} has {x.size} points; {MAX_FIT_POINTS} are allowed")
        totals = (np.bincount(places, values[taken]) for values in (bright, shots))
        return Points("", axis.name or _X[unit][0], unit, x, *totals)

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Return photon counts, and how often each occurred."""
        source, choice = self._source, self._choice
        series, tally = self._count_series(), self._pick(choice.occurrences, _OCCURRENCES)
        if not series and not tally and isinstance(source, Table) and len(source.columns) == 1:
            series = source.columns[0]
        if series and not tally and choice.counts is None:
            counts = self._photons(series)
            if counts.ndim == 1 and counts.size > 2 and (np.diff(counts) > 0).all():
                tally = source.find("frequency", "freq", "shots", "number", "n", "counts", "count")
                if not tally or str(tally) == str(series):
                    raise self._lacking("how often each count occurred", "--occurrences")
            elif other := source.find("n", "k", "bin"):
                raise InputError(
                    f"{source.file}: {other} may number shots or photons; choose the photons by "
                    "--counts, and their tally, if there is one, by --occurrences"
                )
        if series:
            counts = self._photons(series).ravel()
        elif tally and (isinstance(source, Datasets) or len(source.columns) == 1):
            counts = np.arange(float(tally.numbers(whole=True).size))
        else:
            raise self._lacking("the photon counts", "--counts")
        self.notes.append(f"photons: {series or 'counted from 0'}")
        times = np.ones(counts.size)
        if tally:
            self.notes.append(f"occurrences: {tally}")
            times = self._along(tally, _whole(tally, " of occurrences"), counts.size)
        taken = ~np.isnan(counts + times)
        return counts[taken], times[taken]
