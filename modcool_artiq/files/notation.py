"""Read numbers, units and column headings as people write them."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from modcool_artiq.errors import InputError


class _UnitSize(NamedTuple):
    """A unit is `size` times the SI unit `si_unit`, which is "" for a pure number."""

    si_unit: str
    size: float


_SPELLINGS = {
    _UnitSize("s", 1.0): "s sec secs second seconds",
    _UnitSize("s", 1e-3): "ms msec millisecond milliseconds",
    _UnitSize("s", 1e-6): "μs us μsec usec microsecond microseconds",
    _UnitSize("s", 1e-9): "ns nsec nanosecond nanoseconds",
    _UnitSize("Hz", 1.0): "hz",
    _UnitSize("Hz", 1e3): "khz",
    _UnitSize("Hz", 1e6): "mhz",
    _UnitSize("Hz", 1e9): "ghz",
    _UnitSize("Hz", 1e12): "thz",
    _UnitSize("rad", 1.0): "rad radian radians",
    _UnitSize("rad", math.pi / 180): "° deg degree degrees",
    _UnitSize("rad", 2 * math.pi): "turn turns",
    _UnitSize("", 0.01): "% percent pct",
}
# Each unit by its spelling in lower case.
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# These stand where a unit would, and say that the numbers have none.
_NO_UNIT = {
    *("", "-", "1", "#", "none", "dimensionless", "unitless", "fraction", "0-1", "0..1"),
    *("count", "counts", "cts", "photons", "shots", "a.u.", "arb.units"),
}
_ALLOWED_UNITS = {
    "s": "s, ms, µs or ns",
    "Hz": "Hz, kHz, MHz, GHz or THz",
    "rad": "rad, deg or turns",
    "": "no unit, or %",
}
# Programs write these for a value that was never taken.
_GAPS = {
    *("", "-", "--", "nan", "-nan", "+nan", "na", "n/a", "none", "null"),
    *("#n/a", "#nv", "#div/0!"),
}
_GREEK = str.maketrans({"α": "alpha", "β": "beta", "ε": "epsilon", "δ": "delta", "φ": "phi"})
# The ordinary, no-break, thin and narrow no-break spaces may all separate thousands.
_SPACES = " \u00a0\u2009\u202f"
# The patterns below look at no more characters than these, so that a huge cell cannot stall them.
_LONGEST_NUMBER = 100
_LONGEST_HEADING = 200
# A table repeats many cells, and each is looked at several times.
_CACHED_CELLS = 4096


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, such as 1.5e3 or 1,234.5.

    Its group "separator" is the thousands separator in use, if there is one.

    `decimal` is the decimal mark. Thousands may be separated by `thousands`, an apostrophe or a
    space, but by only one of those within a number.
    """
    separator = f"(?P<separator>[{thousands}'{_SPACES}])"
    in_thousands = rf"[1-9]\d{{0,2}}{separator}\d{{3}}(?:(?P=separator)\d{{3}})*(?:[{decimal}]\d*)?"
    ordinary = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(f"[+-]?(?:{in_thousands}|{ordinary})", re.ASCII)


_NUMBER_BY_DECIMAL_MARK = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}


@lru_cache(maxsize=_CACHED_CELLS)
def readings(text: str) -> dict[str, float]:
    """Return the finite numbers that `text` may mean, by the decimal mark that each assumes.

    "0,5" gives {",": 0.5}, "12" gives {".": 12, ",": 12}, and "1,200" gives {".": 1200, ",": 1.2}.
    A word gives {}.
    """
    if len(text) > _LONGEST_NUMBER:
        return {}
    found = {}
    for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items():
        match = pattern.fullmatch(text)
        if match is None:
            continue
        digits = text.replace(match["separator"], "") if match["separator"] else text
        value = float(digits.replace(mark, "."))
        if math.isfinite(value):
            found[mark] = value
    return found


@lru_cache(maxsize=_CACHED_CELLS)
def split_quantity(text: str) -> tuple[str, str]:
    """Split "12 µs" or "95%" into its number and unit. Any other text comes back with no unit."""
    match = re.fullmatch(r"(?P<number>.*\d)\s?(?P<unit>[^\d\s]+)", text[:_LONGEST_NUMBER])
    if match and match["unit"].casefold() in _UNITS:
        return match["number"], match["unit"]
    return text, ""


@lru_cache(maxsize=_CACHED_CELLS)
def is_number(text: str) -> bool:
    """Whether `text` is a finite number, with or without a unit."""
    number, _ = split_quantity(text)
    return bool(readings(number))


def is_gap(text: str) -> bool:
    """Whether `text` is what programs write for a value that was never taken."""
    return text.casefold() in _GAPS


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that we know, or a way to say that there is none."""
    return si_unit(text) is not None


def si_unit(unit: str) -> str | None:
    """Return "s", "Hz", "rad" or "" for a unit that we know, and otherwise None."""
    spelling = unit.casefold()
    if spelling in _NO_UNIT:
        return ""
    if spelling in _UNITS:
        return _UNITS[spelling].si_unit
    return None


def unit_size(unit: str, base: str, what: str) -> float:
    """Return the size of `unit` in the SI unit `base`. No unit at all means `base` itself.

    A unit of another dimension raises an InputError, whose message begins with `what`.

    For example, "us" in "s" is 1e-6.
    """
    spelling = unit.casefold()
    if spelling in ("", "-") or (base == "" and spelling in _NO_UNIT):
        return 1.0
    if unit == "mHz":
        raise InputError(f"{what} is in 'mHz', which may be a slip for MHz; write MHz or Hz")
    if si_unit(unit) != base:
        raise InputError(f"{what} is in {unit!r}; allowed: {_ALLOWED_UNITS[base]}")
    return _UNITS[spelling].size


def split_heading(heading: str) -> tuple[str, str]:
    """Split a heading such as "time (µs)", "t [us]", "t/us", "t_us" or "t in us" at its unit.

    Brackets at the end are taken to hold a unit, even if it is none that we know.
    """
    bracketed = re.fullmatch(r"(?P<name>.*)[(\[](?P<unit>[^()\[\]]*)[)\]]", heading)
    if bracketed:
        unit = bracketed["unit"].strip().removeprefix("in ").replace(" ", "")
        return bracketed["name"].strip(" _/,"), unit
    pattern = r"(?P<name>.+?)(?:(?: in |[ _/,]+)(?P<last_word>[^ _/,]+)|(?P<percent>%))"
    match = re.fullmatch(pattern, heading[:_LONGEST_HEADING], re.IGNORECASE)
    if match:
        unit = match["last_word"] or match["percent"]
        if unit.casefold() in _UNITS:
            return match["name"], unit
    return heading, ""


def name_key(name: str) -> str:
    """Reduce a name to its letters and digits in lower case, with Greek letters spelt out.

    Names with the same key count as the same name.
    """
    return re.sub(r"[\W_]", "", name.casefold().translate(_GREEK))
