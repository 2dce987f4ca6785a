"""Find the scanned quantity, x, in a lab's own file, and read it in SI units.

A series is a table's column or a file's dataset. `data` is the open file. Its `options` are those
of `modcool fit`, and its `kept` is a mask of the rows to fit. It `has_usual_order` if it has two
or three columns and no names for them. A dataset's `unit` is the one that its stored numbers are
taken to be in, once they are divided by its scale.
"""

import numpy as np

from modcool_artiq.analysis.readers.data_options import within
from modcool_artiq.analysis.readers.datasets import Dataset, DatasetFile
from modcool_artiq.analysis.readers.lab_file import LabFile
from modcool_artiq.analysis.readers.series import Series, require
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import si_unit, split_heading

# A larger x is refused, since no optical frequency in Hz is as large.
_LARGEST_X = 1e16
# An x nearer to 0 than this counts as 0, since no time in s is as short.
_SMALLEST_X = 1e-18
# If times have no unit and any exceeds this, they are unlikely to be in s, and are refused.
_LONGEST_PULSE = 0.1
# Frequencies without a unit are unlikely to be in Hz if they span less than this.
_NARROWEST_SCAN = 10.0


def read_x(
    data: LabFile, unit: str, usual_names: tuple[str, ...], longest: float = _LONGEST_PULSE
) -> tuple[Series, np.ndarray]:
    """Return the series that was scanned, and its value in each row in the SI `unit`.

    `unit` is "s", "Hz" or "". This also sets `data.kept` from --rows, --where and --range, and x is
    NaN in the rows that are not kept. Times beyond `longest`, in s, are refused unless their unit
    is sure.
    """
    series = _find_x(data, unit, usual_names)
    if data.options.x_unit:
        series = series.in_unit(data.options.x_unit)
    data.use(series, "x")
    x = series.numbers(unit, gaps=True)
    if x.ndim != 1 or np.isnan(x).all():
        advice = f"; {series.heading}:1 is its first column" if x.ndim == 2 else ""
        raise InputError(f"{series.file}: {series} must list the scan's values{advice}")
    data.choose_rows(x.size)
    if data.options.range:
        data.keep_only(within(x, data.options.range, unit, series.unit), "--range")
    x = np.where(data.kept, x, np.nan)
    require(series, x, np.abs(x) <= _LARGEST_X, f"within ±{_LARGEST_X:g}")
    if unit == "s":
        require(series, x, x >= 0, "a pulse length in s, of 0 or more")
    if unit and not data.options.x_unit:
        _check_assumed_unit(data, series, x, unit, longest)
    return series, np.where(np.abs(x) < _SMALLEST_X, 0.0, x)


def refuse_if_same(x_series: Series, outcome: Series) -> None:
    """Raise InputError if one series would be fitted against itself."""
    if outcome.key == x_series.key:
        raise InputError(
            f"{x_series.file}: {x_series} cannot be both what was scanned and measured"
        )


def _find_x(data: LabFile, unit: str, usual_names: tuple[str, ...]) -> Series:
    """Return the series that the user chose, or else find it by its name, unit or place."""
    source = data.source
    series: Series | None
    if data.options.x is not None:
        series = source.column(data.options.x)
    elif isinstance(source, DatasetFile):
        # A single number of the same name is a setting. It is taken only if nothing is better.
        series = (
            source.ndscan_axis(unit) or source.find_array(*usual_names) or source.find(*usual_names)
        )
    else:
        series = source.find(*usual_names)
    if series is None and unit:
        in_unit = [name for name in source.headings if si_unit(split_heading(name)[1]) == unit]
        if len(in_unit) == 1:
            series = source.column(in_unit[0])
    if series is None and data.has_usual_order:
        # Of two or three columns without names, the first is x.
        series = source.column("1")
    if series is None:
        raise data.not_found(f"the {usual_names[0]}", "--x")
    if isinstance(source, DatasetFile) and isinstance(series, Dataset):
        # A name that occurs in several groups of the file is from now on taken from the group of x.
        source.prefer_group_of(series)
    return series


def _check_assumed_unit(
    data: LabFile, series: Series, x: np.ndarray, unit: str, longest: float
) -> None:
    """Refuse numbers that are only assumed to be in the SI `unit`, if they are unlikely to be."""
    has_no_unit = series.unit in ("", "-")
    # ARTIQ expects seconds in a dataset with unit="us", but people do store microseconds there.
    may_be_mislabelled = isinstance(series, Dataset) and series.unit == unit
    if not (has_no_unit or may_be_mislabelled):
        return
    # Unlike `min` and `max`, these pass over NaN.
    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    if unit == "s":
        is_unlikely = high > longest
        likelier_unit = "us"
    else:
        is_unlikely = 0 < high - low < _NARROWEST_SCAN
        likelier_unit = "MHz"
    if is_unlikely:
        raise InputError(
            f"{series.file}: {series} runs from {low:g} to {high:g}, which is unlikely to be in "
            f"{unit}; give the unit of these numbers by --x-unit, as in --x-unit {likelier_unit}"
        )
    if has_no_unit:
        data.notes.append(f"{series} has no unit and is taken to be in {unit} (--x-unit)")
