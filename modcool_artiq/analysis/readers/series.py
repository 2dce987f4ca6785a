"""Checks of a series, which is our word for a table's column or a file's dataset."""

import numpy as np

from modcool_artiq.analysis.readers.datasets import Dataset
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import name_key, si_unit
from modcool_artiq.files.table import Column
from modcool_artiq.limits import MAX_TOTAL_SHOTS

Series = Column | Dataset

# Experiments commonly fill an array with this before they measure, so it marks what was not taken.
NOT_TAKEN = -1


def require(series: Series, values: np.ndarray, good: np.ndarray, rule: str) -> None:
    """Raise InputError at the first of a series' `values` that is neither `good` nor NaN.

    The message says that the value "is not" what the `rule` describes.
    """
    bad_places = np.argwhere(np.atleast_1d(~good & ~np.isnan(values)))
    if len(bad_places) > 0:
        place = tuple(bad_places[0])
        value = np.atleast_1d(values)[place]
        raise InputError(f"{series.where(int(place[0]))}: {value:g} is not {rule}")


def whole_numbers(series: Series, what: str, not_taken: int | None = None) -> np.ndarray:
    """Return a series' values, and refuse any that is no count. `what` names them in the message.

    They are floats, with NaN for an empty cell and for the value `not_taken`.
    """
    values = series.numbers(whole=True, gaps=True)
    if not_taken is not None:
        values = np.where(values == not_taken, np.nan, values)
    good = (values >= 0) & (values <= MAX_TOTAL_SHOTS) & (values == values.round())
    require(series, values, good, f"a whole number from 0 to {MAX_TOTAL_SHOTS} of {what}")
    return values


def has_fractions(values: np.ndarray) -> bool:
    """Whether any value is no whole number. NaN does not count."""
    return bool((values % 1 > 0).any())


def without_remark(series: Series) -> Series:
    """Return the series with no unit if its "unit" is none that we know.

    Any brackets that end a heading are read as its unit, even those of "shots (per point)".
    """
    return series.in_unit("") if si_unit(series.unit) is None else series


def is_named(series: Series, usual: tuple[str, ...]) -> bool:
    """Whether a series has one of the `usual` names, with or without its unit."""
    own_keys = {name_key(series.name), name_key(series.heading)}
    return any(name_key(name) in own_keys for name in usual)
