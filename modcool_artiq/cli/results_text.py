"""Write a run's results, or any other named values, as lines and tables for the terminal.

A value `name` may come with its error in `name_err`, and its 95 % interval in `name_low` and
`name_high`. Those are shown with the value, and not on lines of their own.
"""

from collections.abc import Callable, Mapping

import numpy as np

from modcool_artiq.analysis.digits import bounds_text, column_texts, estimate_text
from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.cli.common import table
from modcool_artiq.files.hdf5 import StoredValue
from modcool_artiq.limits import MAX_POINTS

NamedValues = Mapping[str, StoredValue]

# These measures of a fit's quality are only rough, so they get few digits.
_ROUGH_MEASURES = ("goodness", "scatter")
_ROUGH_DIGITS = 2
# These columns say what a row is, so they come first in a table.
_LEADING_COLUMNS = ("round", "step", "name", "wait")


def results_lines(results: NamedValues, unit_of: Callable[[str], str], digits: int) -> list[str]:
    """Return a line for each single value, and then a table for the arrays of each length.

    `unit_of` gives a name's SI unit. A number with no error bar gets at most `digits` digits.
    """
    lines = []
    columns_by_length: dict[int, dict[str, list[object]]] = {}
    for name, stored in results.items():
        if _is_shown_with_its_value(name, results):
            continue
        if np.ndim(stored) == 0:
            lines += _single_value_lines(name, results, unit_of(name), digits)
        elif np.ndim(stored) == 1 and 0 < len(stored) <= MAX_POINTS:
            columns = columns_by_length.setdefault(len(stored), {})
            columns[name] = _column_cells(name, results, unit_of(name))
        else:
            lines.append(f"{name}: an array of shape {np.shape(stored)}")
    for length, columns in columns_by_length.items():
        leading = sorted(name for name in columns if name in _LEADING_COLUMNS)
        others = sorted(name for name in columns if name not in _LEADING_COLUMNS)
        rows = [{name: columns[name][row] for name in leading + others} for row in range(length)]
        lines.append(table(rows))
    return lines


def _is_shown_with_its_value(name: str, results: NamedValues) -> bool:
    """Whether this is the error, or an end of the interval, of a value that has an error."""
    stem, _, ending = name.rpartition("_")
    if ending not in ("err", "low", "high") or stem not in results:
        return False
    return _companion(stem, "err", results) is not None


def _companion(name: str, ending: str, results: NamedValues) -> StoredValue:
    """Return the result `name_ending`, where `ending` is "err", "low" or "high".

    It comes as a float or a list, with None for NaN. None is returned unless it and the result
    `name` are both floats or arrays of floats, of one shape.
    """
    value = np.asarray(results[name])
    companion = np.asarray(results.get(f"{name}_{ending}"))
    if value.shape == companion.shape and value.dtype.kind == companion.dtype.kind == "f":
        return plain(companion)
    return None


def _is_float(value: object) -> bool:
    """Whether a value from `plain` is a float. None counts, since `plain` gives that for NaN."""
    return value is None or isinstance(value, float)


def _single_value_lines(name: str, results: NamedValues, unit: str, digits: int) -> list[str]:
    """Return the line of a number or a text. An empty text has none."""
    value = plain(results[name])
    if not _is_float(value):
        return [] if value == "" else [f"{name}: {value}"]
    stem, _, ending = name.rpartition("_")
    if ending in ("low", "high") and stem not in results:
        # This is a bound such as "tail_high", with no "tail" beside it. Both bounds go on one line,
        # which is made for the lower bound if there is one.
        low = plain(results.get(f"{stem}_low"))
        high = plain(results.get(f"{stem}_high"))
        if _is_float(low) and _is_float(high):
            is_second = ending == "high" and f"{stem}_low" in results
            return [] if is_second else [f"{stem}: {bounds_text(low, high, unit)}"]
    if name.startswith(_ROUGH_MEASURES) or ending.startswith(_ROUGH_MEASURES):
        digits = _ROUGH_DIGITS
    error = _companion(name, "err", results)
    ends = _companion(name, "low", results), _companion(name, "high", results)
    return [f"{name}: {estimate_text(value, error, ends, unit, digits)}"]


def _column_cells(name: str, results: NamedValues, unit: str) -> list[object]:
    """Return the cells of an array's column, each with its error if the array has errors."""
    values = plain(results[name])
    if not all(map(_is_float, values)):
        return list(values)
    errors = _companion(name, "err", results)
    if errors is None:
        return list(column_texts(values, unit))
    no_ends = [None] * len(values)
    lows = _companion(name, "low", results) or no_ends
    highs = _companion(name, "high", results) or no_ends
    return [
        estimate_text(value, error, (low, high), unit)
        for value, error, low, high in zip(values, errors, lows, highs, strict=True)
    ]
