"""Read a scan from a lab's own table or datasets, and add up the rows that repeat a point.

x is the scanned quantity, and a point is one value of it. A series is a table's column or a file's
dataset. `data` is the open file, whose `notes` go into the report.

`rows` holds x, the bright shots and all shots for each row, before any are added up. `point_of_row`
gives each row the index of its point, so x = [5, 0, 5] gives [1, 0, 1]. A signal is a mean that is
no probability, and has been scaled to run from 1/3 to 2/3.
"""

import dataclasses

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.datasets import DatasetFile
from modcool_artiq.analysis.readers.lab_file import LabFile
from modcool_artiq.analysis.readers.outcome_columns import (
    SIGNAL_HEADROOM,
    find_outcome,
    read_outcomes,
)
from modcool_artiq.analysis.readers.photon_columns import count_bright_shots
from modcool_artiq.analysis.readers.series import Series
from modcool_artiq.analysis.readers.x_column import read_x, refuse_if_same
from modcool_artiq.analysis.scan import Noise, Points
from modcool_artiq.errors import InputError
from modcool_artiq.files.table import Column, Table

# This bounds the time that one fit can take.
MAX_FIT_POINTS = 20_000
# A table of at most this many lines has too few points for any fit, if each line is a point.
_MOST_TRANSPOSED_LINES = 3
# Its lines are therefore taken for columns, if they have at least this many cells.
_SHORTEST_TRANSPOSED_LINE = 7
# At most this many unused series are searched for a setting that differs between rows.
_MOST_SEARCHED = 20

# Rows of equal x are tested by χ². The margins are wide, so that a drifting ion is still fitted,
# at the price that two similar measurements are added up.
# Repeats may differ by this much in probability, beyond their noise.
_DRIFT = 0.04
# Repeats are refused if χ² exceeds this for each degree of freedom, plus the margin below.
_CHI_SQUARED_PER_DEGREE = 4.0
# The margin keeps chance from refusing a scan with few degrees of freedom.
_CHI_SQUARED_MARGIN = 20
# A point that was always bright or always dark is given this variance for one shot, and not 0.
_LEAST_SHOT_VARIANCE = 0.01
# `Points` holds a mean with the error σ as 1/(2σ)² shots, so its variance is this over its shots.
_SHOT_VARIANCE_OF_MEANS = 0.25


def read_scan(data: LabFile, unit: str) -> Points:
    """Return the scan of a quantity in the SI `unit`, with rows of equal x added up."""
    _transpose_if_wide(data)
    x_series, x = read_x(data, unit, names.X[unit])
    rows = _read_rows(data, x_series, x)
    # A row without shots was never taken, unless it is merely an empty bin of a histogram.
    shots = rows.shots
    if data.rows_are_bins:
        taken = data.complete_rows(x, rows.bright) & (shots > 0)
    else:
        taken = data.complete_rows(x, rows.bright, np.where(shots > 0, shots, np.nan))
    rows = rows.where(taken)

    distinct_x, point_of_row = np.unique(rows.x, return_inverse=True)
    if distinct_x.size > MAX_FIT_POINTS:
        raise InputError(f"{data.file} has {distinct_x.size} points; {MAX_FIT_POINTS} are allowed")
    if distinct_x.size < rows.x.size:
        _refuse_different_settings(data, rows, point_of_row, taken)
        _refuse_different_outcomes(data, rows, point_of_row)
        data.notes.append(
            f"rows of equal x are added up: {rows.x.size} rows give {distinct_x.size} points"
        )
    # `np.bincount(point_of_row, values)` below sums the values of each point's rows.
    has_own_label = x_series.name and not data.unnamed_columns
    return dataclasses.replace(
        rows,
        label=x_series.name if has_own_label else names.X[unit][0],
        unit=unit,
        x=distinct_x,
        bright=np.bincount(point_of_row, rows.bright),
        shots=np.bincount(point_of_row, rows.shots),
    )


def _transpose_if_wide(data: LabFile) -> None:
    """Take a few long lines, as `numpy.savetxt(file, [x, y])` writes them, for the columns."""
    table = data.source
    # With --counts, a long line holds the single shots of one point, so it stays a row.
    if not isinstance(table, Table) or table.has_header or data.options.counts:
        return
    lines = len(table.columns[0].cells)
    if 1 < lines <= _MOST_TRANSPOSED_LINES and len(table.columns) >= _SHORTEST_TRANSPOSED_LINE:
        data.source = table.transposed()
        data.notes.append("the points run along the lines, so each line is taken for a column")


def _read_rows(data: LabFile, x_series: Series, x: np.ndarray) -> Points:
    """Return one point for each row, from its outcome or else from raw photon counts."""
    measured = find_outcome(data)
    if measured is not None:
        refuse_if_same(x_series, measured.series)
        return read_outcomes(data, measured, x)
    bright, shots = count_bright_shots(data, x)
    if data.options.dark:
        bright = shots - bright
    return Points("", "", "", x, bright, shots)


def _refuse_different_settings(
    data: LabFile, rows: Points, point_of_row: np.ndarray, taken: np.ndarray
) -> None:
    """Refuse rows of equal x if an unused series, such as an ion's number, tells them apart.

    `taken` says which of the file's rows are in `rows`.
    """
    for series in data.unused()[:_MOST_SEARCHED]:
        cells = np.array(series.cells) if isinstance(series, Column) else series.values
        settings, setting_of_row = np.unique(cells[taken], return_inverse=True)
        # A setting takes several values, and on average each holds for two rows or more.
        if not 1 < settings.size <= rows.x.size / 2:
            continue
        source = data.source
        is_second_axis = isinstance(source, DatasetFile) and source.is_ndscan_axis(series.heading)
        if is_second_axis or _groups_disagree(rows, point_of_row, setting_of_row):
            # A dataset's stored numbers over its `scale` are in the unit that it states.
            example = settings[0] if isinstance(series, Column) else settings[0] / series.scale
            raise InputError(
                f"{data.file}: rows of equal x differ in {series}, and are no repeats; choose "
                f"some, as by --where '{series.key}={example}'"
            )


def _refuse_different_outcomes(data: LabFile, rows: Points, point_of_row: np.ndarray) -> None:
    """Refuse rows of equal x whose outcomes differ too much to be repeats."""
    if data.rows_are_bins or rows.shots.min() <= 1:
        return  # Single shots and the bins of a histogram are meant to differ.
    if _groups_disagree(rows, point_of_row, np.arange(rows.x.size)):
        advice = "; for each shot's photons give --threshold" if rows.signal else ""
        raise InputError(
            f"{data.file}: rows of equal x disagree too much to be repeats of one scan; choose "
            f"some by --block or --rows{advice}"
        )


def _groups_disagree(rows: Points, point_of_row: np.ndarray, group_of_row: np.ndarray) -> bool:
    """Whether groups of rows differ at equal x, by more than noise and drift would explain.

    `group_of_row` numbers each row's group from 0. The rows of one group at one point are added up
    into a cell. The test is χ² = Σ (p_cell − p_point)² / (variance + drift²) over all cells, where
    p is a bright fraction.
    """
    groups = group_of_row.max() + 1
    # Each pair of a point and a group gets one number, from which // recovers the point.
    cells, cell_of_row = np.unique(point_of_row * groups + group_of_row, return_inverse=True)
    point_of_cell = cells // groups
    bright = np.bincount(cell_of_row, rows.bright)
    shots = np.bincount(cell_of_row, rows.shots)
    mean_by_point = np.bincount(point_of_cell, bright) / np.bincount(point_of_cell, shots)
    expected = mean_by_point[point_of_cell]

    if rows.noise is Noise.SHOTS:
        variance = np.maximum(expected * (1 - expected), _LEAST_SHOT_VARIANCE) / shots
    else:
        variance = _SHOT_VARIANCE_OF_MEANS / shots
    drift = _DRIFT / SIGNAL_HEADROOM if rows.signal else _DRIFT
    chi_squared = np.sum((bright / shots - expected) ** 2 / (variance + drift**2))
    degrees_of_freedom = cells.size - mean_by_point.size
    return bool(chi_squared > _CHI_SQUARED_PER_DEGREE * degrees_of_freedom + _CHI_SQUARED_MARGIN)
