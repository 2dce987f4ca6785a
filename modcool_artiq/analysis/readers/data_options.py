"""What a user says of the data in a file: which columns they are in, and which rows to take."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import readings, split_quantity, unit_size

# A value may lie this share outside a range, so that rounding in a change of unit cannot drop it.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class DataOptions:
    """Each field is the option of `modcool fit` of that name, and None if it was not given.

    The fields from `x` to `shots_from` hold no data. Each is the name or the number of the column
    or dataset in which those data are.
    """

    # What was scanned.
    x: str | None = None
    # The bright shots at each point: as a fraction of 1, in percent, or as a number of shots.
    probability: str | None = None
    percent: str | None = None
    bright: str | None = None
    # The photons of each single shot.
    counts: str | None = None
    # A mean in any unit, or n̄ for a heating rate.
    value: str | None = None
    # The standard error of the probability or of the value.
    error: str | None = None
    # The bright fraction or the bright shots on each sideband.
    red: str | None = None
    blue: str | None = None
    # How often each photon count occurred.
    occurrences: str | None = None
    # The number of shots at each point.
    shots_from: str | None = None

    # What their numbers mean. `shots` is the number of shots at every point, and `shots_axis` is
    # the axis of `counts` along which they run. `threshold` is the fewest photons that mean bright.
    # `dark` says that the data count dark shots, and not bright ones.
    x_unit: str | None = None
    shots: int | None = None
    shots_axis: int | None = None
    threshold: float | None = None
    dark: bool = False

    # The part of the file to take. A `block` is one of several tables in a text, counted from 1.
    # `range` holds the two ends of x, and each of `where` is a condition such as "ion=2".
    sheet: str | None = None
    block: int | None = None
    rows: str | None = None
    range: list[str] | None = None
    where: list[str] | None = None


def within(x: np.ndarray, ends: Sequence[str], unit: str, default_unit: str = "") -> np.ndarray:
    """Return a mask of the `x`, in the SI `unit`, between `ends` such as "0" and "80 us".

    An end without a unit is in `default_unit`. With only one end, `x` must equal it.
    """
    limits = []
    for end in ends:
        number, own_unit = split_quantity(end)
        # `readings` gives the value under each decimal mark that fits. An end must use the point.
        if "." not in readings(number):
            raise InputError(f"--range takes two numbers, with or without a unit, not {number!r}")
        limits.append(readings(number)["."] * unit_size(own_unit or default_unit, unit, "--range"))
    slack = _ROUNDING * max(map(abs, limits))
    return (x >= min(limits) - slack) & (x <= max(limits) + slack)


def listed_rows(text: str, size: int) -> np.ndarray:
    """Return a mask of the `size` rows that a text such as "1-120,125,127-" names.

    The text counts rows from 1, and a range includes both its ends.
    """
    listed = np.zeros(size, bool)
    parts = [part.strip() for part in text.split(",")]
    is_list = len(parts) > 1
    for part in parts:
        span = re.fullmatch(r"(?P<first>\d{0,9})[-:](?P<last>\d{0,9})", part)
        if span:
            first = int(span["first"] or 1)
            last = int(span["last"] or size)
        elif is_list and re.fullmatch(r"\d{1,9}", part):
            # "5" alone might mean row 5 or five rows, so a single row is allowed only in a list.
            first = last = int(part)
        else:
            raise InputError(f"--rows is written 5-40, 5-, -40 or 1-20,25,30-, not {text!r}")
        first = max(first, 1)
        if is_list and first > min(last, size):
            raise InputError(f"--rows {part} names none of the {size} rows")
        listed[first - 1 : last] = True
    return listed
