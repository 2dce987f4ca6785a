"""Values in words: each in a readable unit, with the digits that its error warrants.

It imports no numpy, so that the command line may use it before it knows its command.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

from modcool_artiq.model.calibration import QUANTITIES

_MULTIPLES: dict[str, tuple[tuple[float, str], ...]] = {
    "s": ((1.0, "s"), (1e-3, "ms"), (0.0, "µs")),
    "Hz": ((1e12, "THz"), (1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (0.0, "Hz")),
}
_SMALLEST = {"s": 1e-6, "Hz": 1.0}
_UNITS = {
    **dict.fromkeys(("frequency", "centre", "width", "detuning", "shift"), "Hz"),
    **dict.fromkeys(("time", "duration", "wait", "constant"), "s"),
    "rate": "1/s",
}
_PARTS = ("err", "low", "high", "1", "2")
_MOST_DIGITS = 15
# An interval that reaches this many times as far on one side as on the other is lopsided.
_LOPSIDED = 2.0


def unit_of(name: str) -> str:
    """Return the SI unit of a calibration value, or else that which a name's last word tells."""
    name = name.rpartition(".")[2]
    if name in QUANTITIES:
        return QUANTITIES[name].unit
    words = name.split("_")
    while len(words) > 1 and words[-1] in _PARTS:
        words.pop()
    return _UNITS.get(words[-1], "")


def readable_unit(unit: str, values: Iterable[float | None]) -> tuple[float, str]:
    """Return the scale and name of the multiple of `unit` that suits `values`."""
    largest = max((abs(value) for value in _finite(values)), default=0.0)
    for least, name in _MULTIPLES.get(unit, ()):
        if largest >= least:
            return least or _SMALLEST[unit], name
    return 1.0, unit


def value_text(
    value: float | None, error: float | None = None, unit: str = "", digits: int = 5
) -> str:
    """Return a value in the SI `unit` as, for example, "50.33 ± 0.21 kHz".

    The error gets two digits, and the value ends at the same place. Without an error, the value
    gets at most `digits` digits. None and NaN give "-".
    """
    if value is None or not math.isfinite(value):
        return "-"
    scale, name = readable_unit(unit, (value, error))
    if error is None or not 0 < error < math.inf:
        return f"{_bare(value / scale, digits)} {name}".strip()
    (shown, doubt), power = _rounded((value / scale, error / scale), error / scale)
    text = f"({shown} ± {doubt}){power}" if power else f"{shown} ± {doubt}"
    return f"{text} {name}".strip()


def is_lopsided(value: float, ends: tuple[float, float]) -> bool:
    """Whether an interval lies so unevenly about its value that a ± would mislead."""
    if len(_finite((value, *ends))) < 3:
        return False
    shorter, longer = sorted((value - ends[0], ends[1] - value))
    return longer > _LOPSIDED * shorter


def rounded_text(value: float, error: float, unit: str = "") -> str:
    """Return a value in the unit and to the place of `value_text`, but without its error."""
    if not 0 < error < math.inf:
        return value_text(value, None, unit)
    scale, name = readable_unit(unit, (value, error))
    if value == 0:
        return f"0 {name}".strip()
    (shown,), power = _rounded([value / scale], error / scale)
    return f"{shown}{power} {name}".strip()


def estimate_text(
    value: float | None,
    error: float | None,
    ends: tuple[float | None, float | None],
    unit: str = "",
    digits: int = 5,
) -> str:
    """Return `value_text`, or "0.98 (95 %: 0.61 to 1.00)" if the interval's `ends` are lopsided."""
    low, high = ends
    if value is None or low is None or high is None or not is_lopsided(value, (low, high)):
        return value_text(value, error, unit, digits)
    interval = interval_text(value, error or 0.0, (low, high), unit)
    return f"{rounded_text(value, error or 0.0, unit)} (95 %: {interval})"


def interval_text(value: float, error: float, ends: tuple[float, float], unit: str = "") -> str:
    """Return an interval in the unit and to the place of `value_text(value, error, unit)`."""
    if len(_finite((value, *ends))) < 3 or ends[0] == ends[1]:
        return "-"
    scale, name = readable_unit(unit, (value, error))
    if not 0 < error < math.inf:
        return f"{_bare(ends[0] / scale, 5)} to {_bare(ends[1] / scale, 5)} {name}".strip()
    (low, high), power = _rounded([end / scale for end in ends], error / scale)
    return f"{low}{power} to {high}{power} {name}".strip()


def bounds_text(low: float | None, high: float | None, unit: str = "") -> str:
    """Return a value that has only bounds as, for example, "at least 0.8, at most 0.93"."""
    ends = (("at least", None if low == 0 and high else low), ("at most", high))
    texts = [f"{word} {value_text(end, None, unit, 3)}" for word, end in ends if _finite([end])]
    return ", ".join(texts) or "-"


def column_texts(values: Sequence[float | None], unit: str = "") -> list[str]:
    """Return values that have no errors, in one unit and with enough digits to tell them apart."""
    scale, name = readable_unit(unit, values)
    numbers = sorted({value / scale for value in _finite(values)})
    largest = max(map(abs, numbers), default=0.0)
    gaps = [high - low for low, high in itertools.pairwise(numbers) if high - low > 1e-14 * largest]
    usual = sorted(gaps)[len(gaps) // 2] if gaps else math.inf
    places = None
    if usual < 1e-3 * largest:  # A fine scan of a large value.
        places = max(-math.floor(math.log10(usual) + 1e-3), 0)
        places += any(abs(x - round(x, places)) > 0.01 * usual for x in numbers)

    def text(value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return "-"
        number = _bare(value / scale, 5) if places is None else f"{value / scale:.{places}f}"
        return f"{number} {name}".strip()

    return [text(value) for value in values]


def _finite(values: Iterable[float | None]) -> list[float]:
    return [float(value) for value in values if value is not None and math.isfinite(value)]


def _bare(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}') + 0.0:.{_MOST_DIGITS}g}"


def _rounded(numbers: Sequence[float], error: float) -> tuple[list[str], str]:
    """Return `numbers` to the error's second digit, and the power of ten that they share."""
    largest = max(*map(abs, numbers), error)
    size = math.floor(math.log10(largest))
    last = max(int(f"{error:.1e}".partition("e")[2]) - 1, size + 1 - _MOST_DIGITS)
    power = size if size < -4 or last > 2 else 0
    places = power - last
    scaled = [round(number / 10.0**power, places) + 0.0 for number in numbers]
    return [f"{number:.{max(places, 0)}f}" for number in scaled], f"e{power}" if power else ""
