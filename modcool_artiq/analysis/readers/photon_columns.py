"""Read raw photon counts from a lab's own file.

They come as the photons of single shots, or as histograms. A histogram lists numbers of photons,
called its bins, and its occurrences say in how many shots each number came. A series is a table's
column or a file's dataset. x is the scanned quantity, and a point is one value of it.

`data` is the open file, of which these members are used:

- `kept` is a mask of the rows to fit. `choose_rows` sets it from --rows and --where.
- `pick` returns the series that an option names, or else one with a usual name, or else None.
- `use` marks a series as used, and adds a note for the user of what it was taken for.
- `by_row` returns a value for each row, with NaN in the rows that are not kept.
- `complete_rows` returns a mask of the kept rows that have no NaN.
- `has_usual_order` is true of a file of two or three columns without names.
"""

import re
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.datasets import Dataset, DatasetFile
from modcool_artiq.analysis.readers.lab_file import LabFile
from modcool_artiq.analysis.readers.series import NOT_TAKEN, Series, whole_numbers
from modcool_artiq.analysis.scan import PhotonHistogram
from modcool_artiq.errors import InputError
from modcool_artiq.files.table import Table

# Rows are taken for the bins of histograms only if each x has this many of them on average.
_FEWEST_BINS = 4
# The lowest count of such bins is at most this. The counts of single shots that are all bright may
# also differ from each other by chance, but they lie higher.
_HIGHEST_FIRST_BIN = 8


class ShotCounts(NamedTuple):
    """How many of the `shots` in each row were `bright`."""

    bright: np.ndarray
    shots: np.ndarray


def count_bright_shots(data: LabFile, x: np.ndarray) -> ShotCounts:
    """Return the shots in each row that reached --threshold, and all shots in that row.

    `x` has the shape (rows,), with NaN in the rows that were dropped. Both results have that shape
    too. The caller removes the dropped rows, and adds up rows of equal x.

    There are four layouts. With a threshold of 2, each of these gives 1 bright shot out of 3:

    - A row is a histogram: the occurrences [2, 0, 1], of 0, 1 and 2 photons.
    - A row has all the shots of a point: the counts [0, 2, 0].
    - A row is one bin: (count, occurrences) is (0, 2) and (2, 1), in two rows of equal x.
    - A row is one shot: the counts 0, 2 and 0, in three rows of equal x.
    """
    series = _find_counts(data)
    occurrences = data.pick(data.options.occurrences, names.OCCURRENCES)
    if series is None and data.unnamed_columns == 2:
        # Of two columns without names, the first is x, so the second must be the counts.
        series = data.source.column("2")
    if series is None and occurrences is None:
        raise data.not_found("what was measured", "--probability, --bright, --counts or --value")
    threshold = data.options.threshold
    if threshold is None:
        raise InputError(
            f"{data.file}: if {series or occurrences} has each shot's photons, give the fewest "
            "that mean bright by --threshold; if it counts bright shots, use --bright and --shots; "
            "if it has mean counts, use --value"
        )
    if occurrences is not None and _occurrences(occurrences).ndim == 2:
        return _from_histogram_in_each_row(data, series, occurrences, threshold)
    if series is None:
        raise data.not_found("the photon counts", "--counts")

    data.use(series, "photons in each shot")
    counts = _photons(series)
    kept_x = x[~np.isnan(x)]
    if counts.shape != x.shape or np.unique(kept_x).size == kept_x.size:
        # Each row is one point with all its shots.
        counts = _with_row_per_point(data, series, counts)
        return ShotCounts((counts >= threshold).sum(axis=1), (~np.isnan(counts)).sum(axis=1))

    # Each row is one shot, or one bin with its occurrences.
    if occurrences is None and _look_like_bins(kept_x, counts[~np.isnan(x)]):
        occurrences = _occurrences_beside(data, series)
    shots = np.where(np.isnan(counts), np.nan, 1.0)
    if occurrences is not None:
        shots *= _occurrences_by_row(data, occurrences)
    is_bright = (counts >= threshold).astype(float)
    return ShotCounts(is_bright * shots, shots)


def _from_histogram_in_each_row(
    data: LabFile, bin_series: Series | None, occurrences: Series, threshold: float
) -> ShotCounts:
    """Count the shots in `occurrences` of the shape (points, bins).

    `bin_series` lists the photons of each bin. If it is None, the bins are 0, 1, 2, … photons.
    """
    histograms = _with_row_per_point(data, occurrences, _occurrences(occurrences))
    if bin_series is None:
        bins = np.arange(histograms.shape[1], dtype=float)
    else:
        bins = _photons(bin_series)
    if bins.shape != histograms.shape[1:]:
        raise InputError(f"{data.file}: {bin_series} does not list the bins of {occurrences}")
    data.use(occurrences, f"occurrences of {bin_series or '0, 1, 2, … photons'}")
    is_bright = (bins >= threshold).astype(float)
    return ShotCounts((is_bright * histograms).sum(axis=1), histograms.sum(axis=1))


def _look_like_bins(x: np.ndarray, counts: np.ndarray) -> bool:
    """Whether rows of (x, counts) are the bins of a histogram at each x, and not single shots."""
    # A histogram lists each count once. Writing a pair as x + i·count lets `unique` find repeats.
    no_pair_repeats = np.unique(x + 1j * counts).size == x.size
    has_enough_rows = x.size >= _FEWEST_BINS * np.unique(x).size
    return bool(no_pair_repeats and has_enough_rows and counts.min() <= _HIGHEST_FIRST_BIN)


def _with_row_per_point(data: LabFile, series: Series, values: np.ndarray) -> np.ndarray:
    """Return a series' `values` with the shape (points, shots), transposing them if need be.

    For histograms, bins take the place of shots. Values that cannot have that shape are refused.
    """
    points = data.kept.size
    if isinstance(series, Dataset) and series.has_row_per_point:
        values = _padded_to_all_points(data, series, values)
    elif values.ndim == 2 and isinstance(data.source, DatasetFile):
        shots_axis = data.options.shots_axis
        if shots_axis is None:
            if values.shape == (points, points):
                raise InputError(f"{series.file}: {series} is square; give --shots-axis 0 or 1")
            shots_axis = 1 if len(values) == points else 0
        if shots_axis == 0:
            values = values.T
    if values.ndim != 2 or len(values) != points:
        advice = "for mean counts use --value"
        if values.ndim == 3:
            advice = f"{series.heading}:1 is the first along its shortest axis, such as one ion"
        raise InputError(
            f"{series.file}: {series} has shape {values.shape}, not the photons of several "
            f"shots at each of {points} points; {advice}"
        )
    return values


def _padded_to_all_points(data: LabFile, series: Dataset, values: np.ndarray) -> np.ndarray:
    """Add a row of NaN for each point at the end of the scan that has no dataset.

    This serves a file with a dataset for each point, whose scan was stopped early. The file is
    refused unless the user has left those points out, as by --rows.
    """
    # Each point has a dataset of its own, so there is no doubt which axis holds the shots.
    if data.options.shots_axis is not None:
        raise InputError(f"--shots-axis does not apply to {series}, which has one for each point")
    stored = len(values)
    points = data.kept.size
    if stored > points or data.kept[stored:].any():
        problem = f"{series.file}: {series.heading} has {stored} datasets for {points} points"
        if stored < points:
            problem += f"; if the scan was stopped early, add --rows 1-{stored}"
        raise InputError(problem)
    return np.concatenate([values, np.full((points - stored, *values.shape[1:]), np.nan)])


def read_histogram(data: LabFile) -> PhotonHistogram:
    """Return the file's photon counts, and how often each occurred, for a fit that has no x.

    Single shots are not added up. Each is listed with one occurrence, so a count may repeat.
    """
    series = _find_counts(data)
    occurrences = data.pick(data.options.occurrences, names.OCCURRENCES)
    if series is None and occurrences is None and not data.has_usual_order:
        series = _only_series(data)
    if series is None:
        return _histogram_without_bins(data, occurrences)

    counts = np.atleast_1d(_photons(series))
    data.choose_rows(len(counts))
    if occurrences is None and data.options.counts is None:
        occurrences = _infer_occurrences(data, series, counts)
    data.use(series, "photons")
    if counts.ndim > 1:
        if occurrences is not None:
            raise InputError(f"{data.file}: {series} does not list the bins of {occurrences}")
        counts = counts[data.kept]
        counts = counts[~np.isnan(counts)]
        return PhotonHistogram(counts, np.ones(counts.size))
    if occurrences is None:
        return _complete_bins(data, counts, np.ones(counts.size))
    return _complete_bins(data, counts, _occurrences_by_row(data, occurrences))


def _histogram_without_bins(data: LabFile, occurrences: Series | None) -> PhotonHistogram:
    """Read a file that has only occurrences, as those of 0, 1, 2, … photons."""
    # In a table, another column may hold the bins under a name that we do not know.
    has_other_columns = isinstance(data.source, Table) and len(data.source.columns) > 1
    if occurrences is None or has_other_columns:
        raise data.not_found("the photon counts", "--counts")
    bins = np.arange(occurrences.numbers(whole=True, gaps=True).size, dtype=float)
    data.choose_rows(bins.size)
    data.notes.append("photons: counted from 0")
    return _complete_bins(data, bins, _occurrences_by_row(data, occurrences))


def _complete_bins(data: LabFile, counts: np.ndarray, occurrences: np.ndarray) -> PhotonHistogram:
    """Return the histogram without the rows that are not kept, or that have NaN in either array."""
    complete = data.complete_rows(counts, occurrences)
    return PhotonHistogram(counts[complete], occurrences[complete])


def _only_series(data: LabFile) -> Series | None:
    """Return the file's column or dataset if it has just one."""
    source = data.source
    if isinstance(source, Table):
        return source.columns[0] if len(source.columns) == 1 else None
    return source.column(source.headings[0]) if len(source.headings) == 1 else None


def _infer_occurrences(data: LabFile, series: Series, counts: np.ndarray) -> Series | None:
    """Return the occurrences if the counts are bins, or None if they are single shots.

    Counts that rise from each row to the next are bins. Other counts are refused if the file also
    has a series such as "n" or "bin", since that might hold the real bins.
    """
    only_rise = counts.ndim == 1 and counts.size > 2 and (np.diff(counts) > 0).all()
    if only_rise:
        return _occurrences_beside(data, series)
    index = data.source.find(*names.INDEX)
    if index is not None:
        raise InputError(
            f"{data.file}: {index} may number shots or photons; choose the photons by "
            "--counts, and their tally, if there is one, by --occurrences"
        )
    return None


def _find_counts(data: LabFile) -> Series | None:
    """Return the photon counts. In a table they may be a range of columns, such as "2-51".

    A range gives one dataset of the shape (rows, columns), and "2-" runs to the last column.
    """
    source = data.source
    chosen = data.options.counts
    span = re.fullmatch(r"(?P<first>\d+)-(?P<last>\d*)", chosen or "")
    if span is None or not isinstance(source, Table):
        return data.pick(chosen, names.COUNTS)
    first = source.column(span["first"])
    last = source.column(span["last"] or len(source.columns))
    if last.number < first.number:
        raise InputError(f"--counts {chosen} runs backwards: give the first column first")
    columns = source.columns[first.number - 1 : last.number]
    for column in columns:
        data.mark_used(column)
    values = np.column_stack([column.numbers(gaps=True, whole=True) for column in columns])
    return Dataset(source.file, f"columns {chosen}", "counts", "", values)


def _occurrences_beside(data: LabFile, bin_series: Series) -> Series:
    """Return an unused series with a vague name for occurrences, such as "frequency", or refuse."""
    available = {series.key for series in data.unused()} - {bin_series.key}
    for name in names.PERHAPS_OCCURRENCES:
        found = data.source.find(name)
        if found is not None and found.key in available:
            return found
    raise data.not_found("how often each count occurred", "--occurrences")


def _photons(series: Series) -> np.ndarray:
    """Return raw counts, with NaN for the shots that were not taken."""
    return whole_numbers(series, "photons in one shot", NOT_TAKEN)


def _occurrences(series: Series) -> np.ndarray:
    return whole_numbers(series, "occurrences")


def _occurrences_by_row(data: LabFile, series: Series) -> np.ndarray:
    """Return how often each row's count occurred, and record that the rows are bins."""
    data.use(series, "occurrences")
    data.rows_are_bins = True
    return data.by_row(series, _occurrences(series))
