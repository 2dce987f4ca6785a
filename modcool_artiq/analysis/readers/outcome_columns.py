"""Find what was measured in a lab's own file, and read it with its shots or its errors.

This handles files with one outcome in each row. `photon_columns` handles raw photon counts.

A series is a table's column or a file's dataset, and x is the scanned quantity. A shot is one
repetition, in which the ion is read as bright or dark. An outcome is a fraction of shots, a number
of shots, or a signal, which is a mean in any other unit.

`data` is the open file. Its `options` are those of `modcool fit`, and its `notes` go into the
report. Its `use` adds a note of what a series was taken for. The arrays of values that it gives
have one entry for each row, with NaN in a row that the user has left out.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.datasets import Dataset, DatasetFile
from modcool_artiq.analysis.readers.lab_file import LabFile
from modcool_artiq.analysis.readers.series import (
    NOT_TAKEN,
    Series,
    has_fractions,
    is_named,
    require,
    whole_numbers,
    without_remark,
)
from modcool_artiq.analysis.scan import Noise, Points
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import si_unit

# The models describe probabilities, so a signal is scaled to run from 1/3 to 2/3. That leaves room
# for fitted levels that no point reaches. The range 0 to 1 is this many times the signal's range.
SIGNAL_HEADROOM = 3

_PROBABILITY_NAMES = (*names.P_BRIGHT, *names.PROBABILITY, *names.P_DARK)
_OUTCOME_NAMES = (*_PROBABILITY_NAMES, *names.BRIGHT, *names.DARK, *names.COUNTS, *names.VALUE)
# A probability that comes without shots may have been corrected for detection errors. It may
# therefore lie this far outside 0 to 1.
_OVERSHOOT = 0.25
# The square of a larger signal might overflow in the fit.
_LARGEST_SIGNAL = 1e100
# The ratio range / (2 × error) is squared too, so it is clipped to these limits.
_PRECISION_LIMITS = (1e-30, 1e30)
# Means without errors get this small share of their range as their error. The fit then widens that
# error until it matches their scatter.
_NOMINAL_ERROR = 1e-3
# An unnamed third column holds errors only if they are below this share of the outcomes' range.
_LARGEST_ERROR_SHARE = 0.3
# Errors count as binomial only if three tests pass. First, at least this many probabilities must
# lie strictly between 0 and 1.
_FEWEST_BINOMIAL_POINTS = 4
# Second, the shots that the errors imply must agree within this share, which allows for rounding.
_SHOTS_AGREEMENT = 0.05
# Third, the errors themselves must vary by this share, since equal errors prove nothing.
_LEAST_ERROR_VARIATION = 0.1


class OutcomeForm(enum.Enum):
    """What the numbers of a measured series are."""

    # The fraction of shots that were bright, or dark.
    PROBABILITY = enum.auto()
    # The number of shots that were bright, or dark.
    SHOT_COUNT = enum.auto()
    # A mean in any unit, such as mean photon counts.
    SIGNAL = enum.auto()


class MeasuredSeries(NamedTuple):
    """The series that holds the outcomes, and their form."""

    series: Series
    form: OutcomeForm


def find_outcome(data: LabFile) -> MeasuredSeries | None:
    """Return the series of outcomes, or None if the file can only hold raw photon counts."""
    options = data.options
    if options.percent is not None:
        series = data.source.column(options.percent)
        if series.unit != "%":
            series = series.in_unit("%")
        return MeasuredSeries(series, OutcomeForm.PROBABILITY)
    chosen = {
        OutcomeForm.PROBABILITY: options.probability,
        OutcomeForm.SHOT_COUNT: options.bright,
        OutcomeForm.SIGNAL: options.value,
    }
    for form, name in chosen.items():
        if name is not None:
            return MeasuredSeries(without_remark(data.source.column(name)), form)
    if options.counts is not None or options.threshold is not None:
        return None
    return _outcome_by_name(data)


def _outcome_by_name(data: LabFile) -> MeasuredSeries | None:
    """Find the outcomes by the usual names, or else by their place in the file."""
    source = data.source
    find: Callable[..., Series | None] = source.find
    # A single number with an outcome's name is usually a setting, so arrays are preferred.
    if isinstance(source, DatasetFile) and source.find_array(*_OUTCOME_NAMES):
        find = source.find_array

    probabilities = find(*_PROBABILITY_NAMES)
    if probabilities is not None:
        return MeasuredSeries(probabilities, OutcomeForm.PROBABILITY)
    shot_counts = find(*names.BRIGHT, *names.DARK)
    if shot_counts is not None:
        return MeasuredSeries(shot_counts, fractions_or_shots(shot_counts))

    # "Counts" may be the photons of single shots, their means, or numbers of bright shots.
    counts = find(*names.COUNTS)
    if counts is not None:
        if source.find(*names.OCCURRENCES) or _has_several_axes(counts):
            return None
        values = without_remark(counts).numbers(whole=True, gaps=True)
        if data.error_series(counts) or has_fractions(values):
            return MeasuredSeries(without_remark(counts), OutcomeForm.SIGNAL)
        if is_named(counts, ("counts",)) and (data.options.shots or source.find(*names.SHOTS)):
            return MeasuredSeries(counts, OutcomeForm.SHOT_COUNT)

    means = find(*names.VALUE)
    if means is None and counts is None:
        means = _outcome_by_place(data)
    if means is None:
        return None
    means = without_remark(means)
    values = means.numbers(gaps=True)
    if is_named(means, names.MEAN_PHOTONS) or ((values < 0) | (values > 1)).any():
        return MeasuredSeries(means, OutcomeForm.SIGNAL)
    return MeasuredSeries(means, OutcomeForm.PROBABILITY)


def _outcome_by_place(data: LabFile) -> Series | None:
    """Return the second of two or three unnamed columns, or an ndscan run's only result."""
    if data.has_usual_order:
        return data.source.column("2")
    if isinstance(data.source, DatasetFile):
        return data.source.ndscan_result()
    return None


def _has_several_axes(series: Series) -> bool:
    return isinstance(series, Dataset) and series.values.ndim > 1


def fractions_or_shots(series: Series) -> OutcomeForm:
    """Return whether a series with a name such as "bright" holds fractions or numbers of shots."""
    values = without_remark(series).numbers(whole=True, gaps=True)
    if has_fractions(values) and not (values > 1).any():
        return OutcomeForm.PROBABILITY
    return OutcomeForm.SHOT_COUNT


def read_outcomes(data: LabFile, measured: MeasuredSeries, x: np.ndarray) -> Points:
    """Return one point for each row, with NaN in the rows that are not kept or were not taken.

    `x` has a value for each row. The points hold numbers of bright shots, even if the file counts
    dark ones. Their name, label and unit are left empty, for the caller to fill in.
    """
    form = measured.form
    series = _tidied(data, measured, x.size)
    counts_dark = data.options.dark or is_named(series, names.P_DARK + names.DARK)
    data.use(series, _meaning(form, counts_dark))
    _infer_third_column(data)

    # The noise follows from the shots where they are known, and otherwise from stated errors.
    shots = None
    if form is not OutcomeForm.SIGNAL and not data.options.error:
        shots = data.shots()
    error_series = None
    if shots is None and form is not OutcomeForm.SHOT_COUNT:
        error_series = data.error_series(series)

    values = _checked_values(data, series, form, has_shots=shots is not None)
    may_be_single_shots = shots is None and error_series is None and form is not OutcomeForm.SIGNAL
    if may_be_single_shots and _are_single_shots(x, values):
        data.notes.append("every outcome is 0 or 1, so each row is taken for one shot")
        shots = np.ones(x.size)
    if form is OutcomeForm.SHOT_COUNT:
        if shots is None:
            shots = _bright_plus_dark(data, series, values)
        require(series, values, ~(values > shots), "within the point's shots")

    errors = None if error_series is None else data.errors(error_series)
    if errors is not None and form is OutcomeForm.PROBABILITY:
        implied = _shots_implied_by(errors, values)
        if implied is not None:
            data.notes.append(f"the errors are those of {implied} shots, which are fitted as such")
            shots = np.where(np.isnan(errors), np.nan, float(implied))
    values[_closing_zeros(x, values, errors)] = np.nan

    if shots is None:
        signal = (series.name or "signal") if form is OutcomeForm.SIGNAL else ""
        points = _points_of_means(data, x, values, errors, signal)
    elif form is OutcomeForm.SHOT_COUNT:
        points = Points("", "", "", x, values, shots)
    else:
        points = Points("", "", "", x, values * shots, shots)
    if counts_dark:
        return dataclasses.replace(points, bright=points.shots - points.bright)
    return points


def _tidied(data: LabFile, measured: MeasuredSeries, rows: int) -> Series:
    """Return the series in the unit that its name implies, and its first column if it has more.

    `rows` is the number of rows. Only a dataset with two axes can have more than one column.
    """
    series = measured.series
    names_a_state = is_named(series, names.P_BRIGHT + names.P_DARK)
    if measured.form is OutcomeForm.PROBABILITY and names_a_state and si_unit(series.unit) != "":
        series = series.in_unit("")  # The brackets of "P(S)" hold no unit.
    elif not series.unit and is_named(series, names.PERCENT):
        series = series.in_unit("%")
    if isinstance(series, Dataset) and series.values.ndim == 2 and max(series.values.shape) == rows:
        columns = min(series.values.shape)
        data.notes.append(f"{series} has {columns} columns; {series.heading}:2 names the second")
        series = series.column(1)
    return series


def _meaning(form: OutcomeForm, counts_dark: bool) -> str:
    """Return what the report calls the measured series."""
    if form is OutcomeForm.SIGNAL:
        return "mean signal"
    state = "dark" if counts_dark else "bright"
    return f"{state} probability" if form is OutcomeForm.PROBABILITY else f"{state} shots"


def _infer_third_column(data: LabFile) -> None:
    """Take the last of three unnamed columns for the shots or the errors, if it looks like them.

    This sets `shots_from` or `error` in `data.options`, as if the user had given that option.
    """
    options = data.options
    if options.shots or options.shots_from or options.error or data.unnamed_columns != 3:
        return
    third = data.source.column("3")
    if [series.key for series in data.unused()] != [third.key]:
        return
    values = third.numbers(gaps=True)
    are_counts = not has_fractions(values) and not (values < 0).any() and (values > 1).any()
    if are_counts:
        numbers_the_rows = (np.diff(values) == 1).all()
        if not numbers_the_rows:
            data.options = dataclasses.replace(options, shots_from="3")
        return
    outcomes = np.nan_to_num(data.source.column("2").numbers(gaps=True))
    if np.nanmedian(values) < _LARGEST_ERROR_SHARE * np.ptp(outcomes):
        data.options = dataclasses.replace(options, error="3")


def _checked_values(
    data: LabFile, series: Series, form: OutcomeForm, has_shots: bool
) -> np.ndarray:
    """Return the outcome in each row, and refuse any that cannot be of this `form`."""
    if form is OutcomeForm.SHOT_COUNT:
        what = "shots; for fractions use --probability or --percent"
        return data.by_row(series, whole_numbers(series, what, NOT_TAKEN))
    values = data.numbers(series)
    if form is OutcomeForm.SIGNAL:
        require(series, values, np.abs(values) < _LARGEST_SIGNAL, "a finite number")
        return values
    values[values == NOT_TAKEN] = np.nan
    overshoot = 0 if has_shots else _OVERSHOOT
    rule = "a probability from 0 to 1; for other forms use --percent, --bright or --value"
    require(series, values, np.abs(values - 0.5) <= 0.5 + overshoot, rule)
    return values


def _are_single_shots(x: np.ndarray, values: np.ndarray) -> bool:
    """Whether every outcome is 0 or 1, with on average more than two of them at each x."""
    taken = ~np.isnan(x + values)
    are_binary = np.isin(values[taken], (0, 1)).all()
    return bool(are_binary and taken.sum() > 2 * np.unique(x[taken]).size)


def _bright_plus_dark(data: LabFile, series: Series, bright: np.ndarray) -> np.ndarray:
    """Return the shots as the sum of bright and dark ones, or refuse for want of shots."""
    dark = data.source.find(*names.DARK) if is_named(series, names.BRIGHT) else None
    if dark is None:
        raise InputError(
            f"{series.file} does not name the shots at each point, which the fit needs: give "
            "their number by --shots, or their column or dataset by --shots-from"
        )
    data.use(dark, "dark shots")
    return bright + data.by_row(dark, whole_numbers(dark, "shots"))


def _shots_implied_by(errors: np.ndarray, probabilities: np.ndarray) -> int | None:
    """Return N if the errors are √(p(1 − p)/N), and otherwise None.

    Such errors are too small near 0 and 1, so it is better to fit the N shots themselves.
    """
    if ((probabilities < 0) | (probabilities > 1)).any():
        return None
    inside = (probabilities > 0) & (probabilities < 1)
    p = probabilities[inside]
    sigma = errors[inside]
    if p.size < _FEWEST_BINOMIAL_POINTS or not (sigma > 0).all():
        return None
    shots = p * (1 - p) / sigma**2
    shots_agree = np.ptp(shots) < _SHOTS_AGREEMENT * shots.mean()
    errors_vary = np.ptp(sigma) > _LEAST_ERROR_VARIATION * sigma.max()
    if shots_agree and errors_vary:
        return max(round(float(np.median(shots))), 1)
    return None


def _closing_zeros(x: np.ndarray, values: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
    """Return a mask of the last rows of a stopped scan, which are still as `numpy.zeros` made them.

    Such a row has the outcome 0. Its x must be 0 too, unless every outcome of 0 has the error 0.
    """
    is_zero = values == 0
    zeros_have_no_error = errors is not None and (errors[is_zero] == 0).all()
    looks_unfilled = is_zero if zeros_have_no_error else is_zero & (x == 0)
    # A running AND from the last row backwards marks the unbroken stretch at the end.
    closing = np.logical_and.accumulate(looks_unfilled[::-1])[::-1]
    # A single such row may be real, unless its x is 0 and the scan was not running down to 0.
    if closing.sum() > 1 or (x[-1] == 0 and x[0] <= 0):
        return closing
    return np.zeros(x.size, bool)


def _points_of_means(
    data: LabFile, x: np.ndarray, means: np.ndarray, errors: np.ndarray | None, signal: str
) -> Points:
    """Return means as `Points`, in which made-up numbers of shots carry their errors.

    `signal` is the name of a signal, or "" for probabilities. Each mean becomes the fraction
    y = (mean − zero) / full, with the error σ = error / full. Then shots = 1/(2σ)², the number
    whose binomial error at y = ½ is σ, and bright = y × shots.
    """
    zero = 0.0
    full = 1.0
    if signal and not np.isnan(means).all():
        span = np.nanmax(means) - np.nanmin(means)
        zero = float(np.nanmin(means) - span * (SIGNAL_HEADROOM - 1) / 2)
        full = float(SIGNAL_HEADROOM * span) or 1.0
    if errors is None or not (errors > 0).any():
        noise = Noise.UNKNOWN
        data_range = full / SIGNAL_HEADROOM if signal else full
        errors = np.full(x.size, _NOMINAL_ERROR * data_range)
        data.notes.append(
            "there are no shots or errors (--shots, --error), so the points weigh alike and the "
            "errors come from their scatter"
        )
    else:
        noise = Noise.STATED
        zero_errors = ((errors == 0) & ~np.isnan(means)).sum()
        if zero_errors:
            data.notes.append(f"{zero_errors} errors are 0, and get the smallest of the others")
        errors = np.where(errors == 0, errors[errors > 0].min(), errors)
    shots = (full / errors / 2).clip(*_PRECISION_LIMITS) ** 2
    bright = (means - zero) / full * shots
    return Points("", "", "", x, bright, shots, noise, signal, zero, full)
