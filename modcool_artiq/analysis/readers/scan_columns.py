"""A scan from a lab's own table or datasets, by their names or as chosen."""

import dataclasses
from collections.abc import Callable

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.datasets import Dataset, Datasets
from modcool_artiq.analysis.readers.photon_columns import thresholded
from modcool_artiq.analysis.readers.selection import (
    Selection,
    Series,
    is_named,
    require,
    unitless,
    whole,
)
from modcool_artiq.analysis.scan import SHOTS, STATED, UNKNOWN, Points
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import si_unit
from modcool_artiq.files.table import Column, Table

MAX_FIT_POINTS = 20_000
PROBABILITY, BRIGHT, VALUE = "probability", "bright", "value"
_OUTCOME_NAMES = (
    *names.P_BRIGHT, *names.PROBABILITY, *names.P_DARK, *names.BRIGHT, *names.DARK, *names.COUNTS,
    *names.VALUE,
)  # fmt: skip
_OVERSHOOT = 0.25  # by which a probability with an error may lie outside 0 to 1
_NOMINAL_ERROR = 1e-3  # of means without errors; their scatter then widens it
_MOST_TURNED = 3  # lines, which as points would be too few for any fit
# Rows are no repeats past this χ² for each degree of freedom, with this drift beside their noise.
_DISAGREEMENT, _DRIFT = 4.0, 0.04


def counted_form(series: Series) -> str:
    """Return whether a series holds fractions or numbers of shots."""
    values = unitless(series).numbers(whole=True, gaps=True)
    return PROBABILITY if (values % 1 > 0).any() and not (values > 1).any() else BRIGHT


def _guessed(data: Selection) -> Series | None:
    """Return the measured series where only its place can tell."""
    source = data.source
    if data.bare_columns in (2, 3):
        return source.column("2")
    if isinstance(source, Datasets):
        channels = [
            name
            for name, role in source.roles.items()
            if not (role.is_axis or role.error_of or role.hidden or role.name.endswith("_err"))
        ]
        return source.column(channels[0]) if len(channels) == 1 else None
    return None


def _outcome(data: Selection) -> tuple[str, Series] | None:
    """Return the form of the data and their series, or nothing if they are photon counts."""
    choice, source = data.choice, data.source
    if choice.percent is not None:
        named = source.column(choice.percent)
        return PROBABILITY, named if named.unit == "%" else named.in_unit("%")
    for form in (PROBABILITY, BRIGHT, VALUE):
        if (name := getattr(choice, form)) is not None:
            return form, unitless(source.column(name))
    if choice.counts is not None or choice.threshold is not None:
        return None
    find: Callable[..., Series | None] = source.find
    # A setting with the name of an outcome is none, unless the file has nothing better.
    if isinstance(source, Datasets) and source.find_array(*_OUTCOME_NAMES):
        find = source.find_array
    if series := find(*names.P_BRIGHT, *names.PROBABILITY, *names.P_DARK):
        return PROBABILITY, series
    if series := find(*names.BRIGHT, *names.DARK):
        return counted_form(series), series
    if series := find(*names.COUNTS):
        if source.find(*names.OCCURRENCES) or (
            isinstance(series, Dataset) and series.values.ndim > 1
        ):
            return None
        values = unitless(series).numbers(whole=True, gaps=True)
        if data.error_series(series) or (values % 1 > 0).any():
            return VALUE, unitless(series)
        if is_named(series, ("counts",)) and (choice.shots or source.find(*names.SHOTS)):
            return BRIGHT, series
    if series := find(*names.VALUE) or (None if series else _guessed(data)):
        values = (series := unitless(series)).numbers(gaps=True)
        says_counts = is_named(series, names.VALUE[:6])
        return VALUE if says_counts or ((values < 0) | (values > 1)).any() else PROBABILITY, series
    return None


def _third_column(data: Selection) -> None:
    """Take the last of three columns without names for the shots or the errors."""
    choice = data.choice
    if choice.shots or choice.shots_from or choice.error or data.bare_columns != 3:
        return
    third = data.source.column("3")
    if [str(series) for series in data.unused()] == [str(third)]:
        values = third.numbers(gaps=True)
        are_shots = not ((values % 1 > 0) | (values < 0)).any() and np.fmax.reduce(values) > 1
        if are_shots and not (np.diff(values) == 1).all():
            data.choice = dataclasses.replace(choice, shots_from="3")
        elif not are_shots and np.nanmedian(values) < 0.3 * np.ptp(
            _finite(data.source.column("2"))
        ):
            data.choice = dataclasses.replace(choice, error="3")


def _finite(series: Series) -> np.ndarray:
    return np.nan_to_num(series.numbers(gaps=True))


def _values(data: Selection, form: str, series: Series, slack: float) -> np.ndarray:
    if form == BRIGHT:
        advice = " of shots; for fractions use --probability or --percent"
        return data.along(series, whole(series, advice, -1))
    values = data.numbers(series)
    if form == VALUE:
        return require(series, values, np.abs(values) < 1e100, "a finite number")
    values[values == -1] = np.nan
    rule = "a probability from 0 to 1; for other forms use --percent, --bright or --value"
    return require(series, values, np.abs(values - 0.5) <= 0.5 + slack, rule)


def _implied_shots(p: np.ndarray, errors: np.ndarray) -> float | None:
    """Return N if the errors are √(p(1 − p)/N), which is too small near 0 and 1."""
    inner = (p > 0) & (p < 1)
    if inner.sum() < 4 or not (errors[inner] > 0).all() or ((p < 0) | (p > 1)).any():
        return None
    shots = p[inner] * (1 - p[inner]) / errors[inner] ** 2
    is_steady = (
        np.ptp(shots) < 0.05 * shots.mean() and np.ptp(errors[inner]) > 0.1 * errors[inner].max()
    )
    return max(round(float(np.median(shots))), 1) if is_steady else None


def _are_single_shots(x: np.ndarray, values: np.ndarray) -> bool:
    taken = ~np.isnan(x + values)
    return bool(np.isin(values[taken], (0, 1)).all() and 2 * np.unique(x[taken]).size < taken.sum())


def measured(data: Selection, form: str, series: Series, x: np.ndarray) -> Points:
    """Return a point for each row, from a series of one `form` with its shots or its errors."""
    if (
        form == PROBABILITY
        and si_unit(series.unit) != ""
        and is_named(series, names.P_BRIGHT + names.P_DARK)
    ):
        series = series.in_unit("")  # The brackets of "P(S)" hold no unit.
    elif not series.unit and is_named(series, ("percent", "percentage")):
        series = series.in_unit("%")
    is_dark = data.choice.dark or is_named(series, names.P_DARK + names.DARK)
    if (
        isinstance(series, Dataset)
        and series.values.ndim == 2
        and x.size == max(series.values.shape)
    ):
        count = min(series.values.shape)
        data.notes.append(f"{series} has {count} columns; {series.heading}:2 names the second")
        series = series.column(1)
    state = "dark" if is_dark else "bright"
    data.use(
        series,
        {PROBABILITY: f"{state} probability", BRIGHT: f"{state} shots"}.get(form, "mean signal"),
    )
    _third_column(data)
    shots = None if data.choice.error or form == VALUE else data.shots()
    error_series = None if shots is not None or form == BRIGHT else data.error_series(series)
    values = _values(data, form, series, 0 if shots is not None else _OVERSHOOT)
    if shots is None and not error_series and form != VALUE and _are_single_shots(x, values):
        data.notes.append("every outcome is 0 or 1, so each row is taken for one shot")
        shots = np.ones(x.size)
    if form == BRIGHT:
        if (
            shots is None
            and is_named(series, names.BRIGHT)
            and (dark := data.source.find(*names.DARK))
        ):
            data.use(dark, "dark shots")
            shots = values + data.along(dark, whole(dark, " of shots"))
        if shots is None:
            raise InputError(
                f"{series.file} does not name the shots at each point, which the fit needs: give "
                "their number by --shots, or their column or dataset by --shots-from"
            )
        require(series, values, ~(values > shots), "within the point's shots")
    errors = data.errors(error_series) if error_series else None
    if errors is not None and form == PROBABILITY and (implied := _implied_shots(values, errors)):
        data.notes.append(f"the errors are those of {implied} shots, which are fitted as such")
        shots = np.where(np.isnan(errors), np.nan, float(implied))
    values[_unfilled(x, values, errors)] = np.nan
    if shots is not None:
        bright = values if form == BRIGHT else values * shots
        return Points("", "", "", x, shots - bright if is_dark else bright, shots)
    points = _means(data, x, values, errors, (series.name or "signal") * (form == VALUE))
    return dataclasses.replace(points, bright=points.shots - points.bright) if is_dark else points


def _unfilled(x: np.ndarray, values: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
    """Return the closing rows that are still as `numpy.zeros` made them."""
    zero = (values == 0) & (x == 0)
    if errors is not None and (errors[values == 0] == 0).all():
        zero |= values == 0
    closing = np.logical_and.accumulate(zero[::-1])[::-1]
    return closing & (closing.sum() > 1 or bool(closing[-1] and x[-1] == 0 and x[0] <= 0))


def _means(
    data: Selection, x: np.ndarray, values: np.ndarray, errors: np.ndarray | None, signal: str
) -> Points:
    zero, full = 0.0, 1.0
    if signal and not np.isnan(values).all():
        # The models are of probabilities. This leaves room for levels that no point reaches.
        low, high = np.nanmin(values), np.nanmax(values)
        zero, full = float(2 * low - high), float(3 * (high - low)) or 1.0
    noise = STATED
    if errors is None or not (errors > 0).any():
        errors, noise = np.full(x.size, _NOMINAL_ERROR * full / (3 if signal else 1)), UNKNOWN
        data.notes.append(
            "there are no shots or errors (--shots, --error), so the points weigh alike and the "
            "errors come from their scatter"
        )
    elif exact := int(((errors == 0) & ~np.isnan(values)).sum()):
        errors = np.where(errors == 0, errors[errors > 0].min(), errors)
        data.notes.append(f"{exact} errors are 0, and get the smallest of the others")
    shots = (full / errors / 2).clip(1e-30, 1e30) ** 2
    return Points("", "", "", x, (values - zero) / full * shots, shots, noise, signal, zero, full)


def _disagree(rows: Points, places: np.ndarray, groups: np.ndarray) -> bool:
    """Whether groups of rows differ at equal x, by more than noise and drift would explain."""
    size = groups.max() + 1
    cells, joint = np.unique(places * size + groups, return_inverse=True)
    bright, shots = (np.bincount(joint, values) for values in (rows.bright, rows.shots))
    own = cells // size
    mean = (np.bincount(own, bright) / np.bincount(own, shots))[own]
    variance = np.maximum(mean * (1 - mean), 0.01) if rows.noise == SHOTS else 0.25
    variance = variance / shots + (_DRIFT / (3 if rows.signal else 1)) ** 2
    freedom = cells.size - places.max() - 1
    return bool(((bright / shots - mean) ** 2 / variance).sum() > _DISAGREEMENT * freedom + 20)


def _check_repeats(data: Selection, rows: Points, taken: np.ndarray, places: np.ndarray) -> None:
    """Refuse to add up rows of equal x that are different measurements."""
    rows = rows.where(taken)
    roles = data.source.roles if isinstance(data.source, Datasets) else {}
    for series in data.unused()[:20]:
        cells = np.array(series.cells) if isinstance(series, Column) else series.values
        kinds, groups = np.unique(cells[taken], return_inverse=True)
        is_axis = series.heading in roles and roles[series.heading].is_axis
        if 1 < kinds.size <= places.size / 2 and (is_axis or _disagree(rows, places, groups)):
            name = series.heading or getattr(series, "number", "")
            example = kinds[0] / series.scale if isinstance(series, Dataset) else kinds[0]
            raise InputError(
                f"{data.file}: rows of equal x differ in {series}, and are no repeats; choose "
                f"some, as by --where '{name}={example}'"
            )
    if (
        rows.shots.min() > 1
        and not data.is_tallied
        and _disagree(rows, places, np.arange(places.size))
    ):
        raise InputError(
            f"{data.file}: rows of equal x disagree too much to be repeats of one scan; choose "
            "some by --block or --rows"
            + "; for each shot's photons give --threshold"
            * bool(rows.signal)
        )


def _turn(data: Selection) -> None:
    """Take a few long lines, as `numpy.savetxt(file, [x, y])` writes them, for the columns."""
    table = data.source
    if not isinstance(table, Table) or table.has_header or data.choice.counts:
        return
    if 1 < len(table.columns[0].cells) <= _MOST_TURNED and len(table.columns) > 2 * _MOST_TURNED:
        data.source = table.turned()
        data.notes.append("the points run along the lines, so each line is taken for a column")


def read_scan(data: Selection, unit: str) -> Points:
    """Return the scan of a quantity in the SI `unit`, with rows of equal x added up."""
    _turn(data)
    axis, x = data.x(unit)
    if outcome := _outcome(data):
        if str(outcome[1]) == str(axis):
            raise InputError(f"{axis.file}: {axis} cannot be both what was scanned and measured")
        rows = measured(data, *outcome, x)
    else:
        bright, shots = thresholded(data, x)
        rows = Points("", "", "", x, shots - bright if data.choice.dark else bright, shots)
    taken = data.taken(x, rows.bright, np.where((rows.shots > 0) | data.is_tallied, 0, np.nan))
    taken &= rows.shots > 0
    x, places = np.unique(x[taken], return_inverse=True)
    if x.size > MAX_FIT_POINTS:
        raise InputError(f"{axis.file} has {x.size} points; {MAX_FIT_POINTS} are allowed")
    if x.size < places.size:
        _check_repeats(data, rows, taken, places)
        data.notes.append(f"rows of equal x are added up: {places.size} rows give {x.size} points")
    bright, shots = (np.bincount(places, values[taken]) for values in (rows.bright, rows.shots))
    label = axis.name if axis.name and not data.bare_columns else names.X[unit][0]
    return dataclasses.replace(rows, label=label, unit=unit, x=x, bright=bright, shots=shots)
