"""Numbers, units and headings as people write them."""

import math
import re
from functools import lru_cache

from modcool_artiq.errors import InputError

# Each unit's SI unit and its size in that, under every spelling in lower case.
_UNITS = {
    spelling: (base, size)
    for base, size, spellings in (
        ("s", 1.0, "s sec secs second seconds"),
        ("s", 1e-3, "ms msec millisecond milliseconds"),
        ("s", 1e-6, "μs us μsec usec microsecond microseconds"),
        ("s", 1e-9, "ns nsec nanosecond nanoseconds"),
        ("Hz", 1.0, "hz"),
        ("Hz", 1e3, "khz"),
        ("Hz", 1e6, "mhz"),
        ("Hz", 1e9, "ghz"),
        ("Hz", 1e12, "thz"),
        ("rad", 1.0, "rad radian radians"),
        ("rad", math.pi / 180, "° deg degree degrees"),
        ("rad", 2 * math.pi, "turn turns"),
        ("", 0.01, "% percent pct"),
    )
    for spelling in spellings.split()
}
_NO_UNIT = {"", "-", "1", "#", "none", "dimensionless", "unitless", "fraction", "0-1", "0..1"}
_NO_UNIT |= {"count", "counts", "cts", "photons", "shots", "a.u.", "arb.units"}
_ALLOWED = {"s": "s, ms, µs or ns", "Hz": "Hz, kHz, MHz, GHz or THz", "rad": "rad, deg or turns"}
_GREEK = str.maketrans({"α": "alpha", "β": "beta", "ε": "epsilon", "δ": "delta", "φ": "phi"})
_SPACES = " \u00a0\u2009\u202f"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?P<group>[{other}'{_SPACES}])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"(?:[{mark}]\d*)?)|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_LONGEST_NUMBER = 100
_GAPS = {
    "",
    "-",
    "--",
    "nan",
    "-nan",
    "+nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "#div/0!",
    "none",
    "null",
}


@lru_cache(maxsize=4096)
def readings(text: str) -> dict[str, float]:
    """Return the finite number that `text` is with each decimal mark, "." or ",", that suits it.

    "0,5" has one reading, "12" two equal ones, "1,200" two that differ, and a word none.
    """
    found = {}
    for mark, pattern in _NUMBERS.items():
        if len(text) <= _LONGEST_NUMBER and (match := pattern.fullmatch(text)):
            value = float(text.replace(match["group"] or " ", "").replace(mark, "."))
            if math.isfinite(value):
                found[mark] = value
    return found


@lru_cache(maxsize=4096)
def split_quantity(text: str) -> tuple[str, str]:
    """Split "12 µs" or "95%" into its number and unit; any other text comes back with no unit."""
    match = re.fullmatch(r"(.*\d)\s?([^\d\s]+)", text[:_LONGEST_NUMBER])
    return (match[1], match[2]) if match and match[2].casefold() in _UNITS else (text, "")


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    """Whether `text` is a finite number, with or without a unit."""
    return bool(readings(split_quantity(text)[0]))


def is_gap(text: str) -> bool:
    """Whether `text` is what programs write for a value that was never taken."""
    return text.casefold() in _GAPS


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that we know, or a way to say that there is none."""
    return text.casefold() in _UNITS or text.casefold() in _NO_UNIT


def si_unit(unit: str) -> str | None:
    """Return "s", "Hz", "rad" or "" for a unit that we know, and otherwise None."""
    return "" if unit.casefold() in _NO_UNIT else _UNITS.get(unit.casefold(), (None,))[0]


def unit_size(unit: str, base: str, what: str) -> float:
    """Return the size of `unit` in the SI unit `base`. No unit at all means `base` itself."""
    if unit.casefold() in ("", "-") or (not base and unit.casefold() in _NO_UNIT):
        return 1.0
    if unit == "mHz":
        raise InputError(f"{what} is in 'mHz', which may be a slip for MHz; write MHz or Hz")
    if si_unit(unit) != base:
        raise InputError(f"{what} is in {unit!r}; allowed: {_ALLOWED.get(base, 'no unit, or %')}")
    return _UNITS[unit.casefold()][1]


def split_heading(heading: str) -> tuple[str, str]:
    """Split a heading such as "time (µs)", "t [us]", "t/us", "t_us" or "t in us" at its unit.

    What stands in closing brackets is taken for a unit even if it is none that we know.
    """
    if match := re.fullmatch(r"(.*)[(\[]([^()\[\]]*)[)\]]", heading):
        return match[1].strip(" _/,"), match[2].strip().removeprefix("in ").replace(" ", "")
    match = re.fullmatch(r"(.+?)(?:(?: in |[ _/,]+)([^ _/,]+)|(%))", heading[:200], re.IGNORECASE)
    if match and (unit := match[2] or match[3]).casefold() in _UNITS:
        return match[1], unit
    return heading, ""


def name_key(name: str) -> str:
    """Reduce a name to its letters and digits in lower case, with Greek letters spelt out."""
    return re.sub(r"[\W_]", "", name.casefold().translate(_GREEK))
