"""Photon counts in a lab's own file: of single shots, or tallied in histograms."""

import re

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.datasets import Dataset, Datasets
from modcool_artiq.analysis.readers.selection import Selection, Series, whole
from modcool_artiq.errors import InputError
from modcool_artiq.files.table import Table

_FEWEST_BINS = 4


def count_series(data: Selection) -> Series | None:
    """Return the photon counts, which in a table may be a range of columns."""
    source, chosen = data.source, data.choice.counts
    if isinstance(source, Table) and (span := re.fullmatch(r"(\d+)-(\d*)", chosen or "")):
        first, last = (source.column(end or len(source.columns)) for end in span.groups())
        columns = source.columns[first.number - 1 : last.number] or (first,)
        for column in columns:
            data.use(column)
        values = np.column_stack([column.numbers(gaps=True, whole=True) for column in columns])
        return Dataset(source.file, f"columns {chosen}", "counts", "", values, 1.0)
    return data.pick(chosen, names.COUNTS)


def _photons(series: Series) -> np.ndarray:
    """Return raw counts, with NaN for the shots that a run marked −1, as not taken."""
    return whole(series, " of photons in one shot", -1)


def _tally_beside(data: Selection, series: Series) -> Series:
    """Return the occurrences of counts that never repeat, and so cannot be single shots."""
    used = {str(other) for other in data.unused()} - {str(series)}
    for name in names.TALLY:
        if (tally := data.source.find(name)) and str(tally) in used:
            return tally
    raise data.lacking("how often each count occurred", "--occurrences")


def _one_for_each_point(data: Selection, series: Dataset, values: np.ndarray) -> np.ndarray:
    """Return the rows of a group of datasets, with NaN for closing points that are not kept."""
    if data.choice.shots_axis is not None:
        raise InputError(f"--shots-axis does not apply to {series}, which has one for each point")
    count, size = len(values), data.kept.size
    if count > size or data.kept[count:].any():
        advice = f"; if the scan was stopped early, add --rows 1-{count}" if count < size else ""
        raise InputError(
            f"{series.file}: {series.heading} has {count} datasets for {size} points{advice}"
        )
    return np.concatenate([values, np.full((size - count, *values.shape[1:]), np.nan)])


def _by_point(data: Selection, series: Series, values: np.ndarray) -> np.ndarray:
    """Return an array of two axes with a row for each point."""
    size, axis = data.kept.size, data.choice.shots_axis
    if isinstance(series, Dataset) and series.per_point:
        values = _one_for_each_point(data, series, values)
    elif values.ndim == 2 and isinstance(data.source, Datasets):
        if axis is None and values.shape == (size, size):
            raise InputError(f"{series.file}: {series} is square; give --shots-axis 0 or 1")
        values = values.T if axis == 0 or (axis is None and len(values) != size) else values
    if values.ndim != 2 or len(values) != size:
        advice = "for mean counts use --value"
        if values.ndim == 3:
            advice = f"{series.heading}:1 is the first along its shortest axis, such as one ion"
        raise InputError(
            f"{series.file}: {series} has shape {values.shape}, not the photons of several "
            f"shots at each of {size} points; {advice}"
        )
    return values


def thresholded(data: Selection, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shots in each row that reached the threshold, and all shots in that row."""
    series, threshold = count_series(data), data.choice.threshold
    tally = data.pick(data.choice.occurrences, names.OCCURRENCES)
    if not series and data.bare_columns == 2:
        series = data.source.column("2")
    if not (first := series or tally):
        raise data.lacking("what was measured", "--probability, --bright, --counts or --value")
    if threshold is None:
        raise InputError(
            f"{data.file}: if {first} has each shot's photons, give the fewest that mean bright by "
            "--threshold; if it counts bright shots, use --bright and --shots; if it has mean "
            "counts, use --value"
        )
    if tally and (times := whole(tally, " of occurrences")).ndim == 2:
        times = _by_point(data, tally, times)
        counts = _photons(series) if series else np.arange(float(times.shape[1]))
        if counts.shape != times.shape[1:]:
            raise InputError(f"{data.file}: {series} does not list the bins of {tally}")
        data.use(tally, f"occurrences of {series or '0, 1, 2, … photons'}")
        return (times * (counts >= threshold)).sum(axis=1), times.sum(axis=1)
    if not series:
        raise data.lacking("the photon counts", "--counts")
    data.use(series, "photons in each shot")
    counts, taken = _photons(series), ~np.isnan(x)
    if counts.shape != x.shape or (points := np.unique(x[taken]).size) == taken.sum():
        counts = _by_point(data, series, counts)
        return (counts >= threshold).sum(axis=1), (~np.isnan(counts)).sum(axis=1)
    distinct = np.unique(x[taken] + 1j * counts[taken]).size
    if not tally and distinct == taken.sum() >= _FEWEST_BINS * points and counts[taken].min() < 9:
        tally = _tally_beside(data, series)
    times = np.where(np.isnan(counts), np.nan, 1.0)
    if tally:
        data.use(tally, "occurrences")
        times *= data.along(tally, whole(tally, " of occurrences"))
    return times * (counts >= threshold), times


def read_histogram(data: Selection) -> tuple[np.ndarray, np.ndarray]:
    """Return photon counts, and how often each occurred."""
    source, choice = data.source, data.choice
    series, tally = count_series(data), data.pick(choice.occurrences, names.OCCURRENCES)
    is_single = len(source.columns if isinstance(source, Table) else source.headings) == 1
    if not series and not tally and is_single and data.bare_columns not in (2, 3):
        series = source.column("1" if isinstance(source, Table) else source.headings[0])
    if series:
        counts = _photons(series)
    elif tally and (isinstance(source, Datasets) or is_single):
        counts = np.arange(float(tally.numbers(whole=True, gaps=True).size))
    else:
        raise data.lacking("the photon counts", "--counts")
    counts = np.atleast_1d(counts)
    data.choose_rows(len(counts))
    if series and not tally and choice.counts is None:
        if counts.ndim == 1 and counts.size > 2 and (np.diff(counts) > 0).all():
            tally = _tally_beside(data, series)
        elif other := source.find("n", "k", "bin"):
            raise InputError(
                f"{source.file}: {other} may number shots or photons; choose the photons by "
                "--counts, and their tally, if there is one, by --occurrences"
            )
    if series:
        data.use(series, "photons")
    else:
        data.notes.append("photons: counted from 0")
    if not tally and counts.ndim > 1:
        counts = counts[data.kept]
        return counts[~np.isnan(counts)], np.ones((~np.isnan(counts)).sum())
    times = np.ones(len(counts))
    if tally and series and counts.ndim > 1:
        raise InputError(f"{data.file}: {series} does not list the bins of {tally}")
    if tally:
        data.use(tally, "occurrences")
        times = data.along(tally, whole(tally, " of occurrences"))
    taken = data.taken(counts, times)
    return counts[taken], times[taken]
