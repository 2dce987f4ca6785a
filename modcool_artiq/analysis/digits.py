"""Write values as text: each in a readable unit, with the digits that its error warrants.

It imports no numpy, so that the command line may use it before it knows its command.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

from modcool_artiq.model.calibration import QUANTITIES

# The size and the name of each multiple in which an SI unit is shown, the largest first.
_MULTIPLES = {
    "s": ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs")),
    "Hz": ((1e12, "THz"), (1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz")),
}
# Results are stored without units, so each is named to end in a word that tells its unit.
_UNIT_OF_LAST_WORD = {
    **dict.fromkeys(("frequency", "centre", "width", "detuning", "shift"), "Hz"),
    **dict.fromkeys(("time", "duration", "wait", "constant"), "s"),
    "rate": "1/s",
}
# These endings, and a mode's number, may follow that word, as in "heating_rate_1_err".
_ENDINGS = ("err", "low", "high")
# The digits of a value that has no error bar, and of a bound.
_DIGITS = 5
_BOUND_DIGITS = 3
# A float holds no more digits than this, and differences below this share are its rounding.
_MOST_DIGITS = 15
_ROUNDING = 1e-14
# An interval that reaches this many times as far on one side as on the other is lopsided.
_LOPSIDED = 2.0
# A power of ten is split off, as in "(1.23 ± 0.45)e-6", if a number lies below 1e-4, or if its last
# digit stands for more than 1e2.
_LOWEST_PLAIN_POWER = -4
_HIGHEST_PLAIN_LAST_DIGIT = 2
# A step is the gap between neighbouring values. In a column whose steps are below this share of its
# values, as in a narrow scan of a high frequency, the steps decide the digits.
_FINE_STEP = 1e-3
# Such a column gets one more decimal if rounding would move a value by this share of a step.
_VISIBLE_SHIFT = 0.01
# This is added to a step's logarithm, so that a step of 0.09999 counts as one of 0.1.
_LOGARITHM_SLACK = 1e-3


def unit_of(name: str) -> str:
    """Return the SI unit of a calibration value, or else that which a name's last word tells."""
    name = name.rpartition(".")[2]
    if name in QUANTITIES:
        return QUANTITIES[name].unit
    words = name.split("_")
    while len(words) > 1 and (words[-1] in _ENDINGS or words[-1].isdigit()):
        words.pop()
    return _UNIT_OF_LAST_WORD.get(words[-1], "")


def readable_unit(unit: str, values: Iterable[float | None]) -> tuple[float, str]:
    """Return the size and the name of the multiple of the SI `unit` that suits `values`.

    For example, times of up to 5e-5 s give (1e-6, "µs"). Divide the values by that size.
    """
    if unit not in _MULTIPLES:
        return 1.0, unit
    largest = max(map(abs, _finite(values)), default=0.0)
    for size, name in _MULTIPLES[unit]:
        if largest >= size:
            return size, name
    return _MULTIPLES[unit][-1]


def value_text(
    value: float | None, error: float | None = None, unit: str = "", digits: int = _DIGITS
) -> str:
    """Return a value in the SI `unit` as, for example, "50.33 ± 0.21 kHz".

    The error gets two digits, and the value ends at the same place. Without an error, the value
    gets at most `digits` digits. None and NaN give "-".
    """
    if value is None or not math.isfinite(value):
        return "-"
    scale, name = readable_unit(unit, (value, error))
    if error is None or not 0 < error < math.inf:
        return f"{_with_digits(value / scale, digits)} {name}".strip()
    (number, doubt), power = _to_place_of_error((value / scale, error / scale), error / scale)
    text = f"({number} ± {doubt}){power}" if power else f"{number} ± {doubt}"
    return f"{text} {name}".strip()


def is_lopsided(value: float, ends: tuple[float, float]) -> bool:
    """Whether an interval lies so unevenly about its value that a ± would mislead."""
    low, high = ends
    if not _are_finite(value, low, high):
        return False
    shorter, longer = sorted((value - low, high - value))
    return longer > _LOPSIDED * shorter


def rounded_text(value: float, error: float, unit: str = "") -> str:
    """Return a value in the unit and with the decimals of `value_text`, but without its error."""
    if not 0 < error < math.inf:
        return value_text(value, None, unit)
    scale, name = readable_unit(unit, (value, error))
    if value == 0:
        return f"0 {name}".strip()
    (number,), power = _to_place_of_error([value / scale], error / scale)
    return f"{number}{power} {name}".strip()


def estimate_text(
    value: float | None,
    error: float | None,
    ends: tuple[float | None, float | None],
    unit: str = "",
    digits: int = _DIGITS,
) -> str:
    """Return `value_text`, or "0.98 (95 %: 0.61 to 1.00)" if the interval's `ends` are lopsided."""
    low, high = ends
    if value is None or low is None or high is None or not is_lopsided(value, (low, high)):
        return value_text(value, error, unit, digits)
    interval = interval_text(value, error or 0.0, (low, high), unit)
    return f"{rounded_text(value, error or 0.0, unit)} (95 %: {interval})"


def interval_text(value: float, error: float, ends: tuple[float, float], unit: str = "") -> str:
    """Return "low to high", in the unit and with the decimals that `value_text` would use."""
    low, high = ends
    if not _are_finite(value, low, high) or low == high:
        return "-"
    scale, name = readable_unit(unit, (value, error))
    if 0 < error < math.inf:
        texts, power = _to_place_of_error([low / scale, high / scale], error / scale)
    else:
        texts = [_with_digits(low / scale, _DIGITS), _with_digits(high / scale, _DIGITS)]
        power = ""
    return f"{texts[0]}{power} to {texts[1]}{power} {name}".strip()


def bounds_text(low: float | None, high: float | None, unit: str = "") -> str:
    """Return a value that has only bounds as, for example, "at least 0.8, at most 0.93"."""
    if low == 0 and high:
        low = None  # "At least 0" would say nothing.
    texts = []
    if _are_finite(low):
        texts.append(f"at least {value_text(low, None, unit, _BOUND_DIGITS)}")
    if _are_finite(high):
        texts.append(f"at most {value_text(high, None, unit, _BOUND_DIGITS)}")
    return ", ".join(texts) or "-"


def column_texts(values: Sequence[float | None], unit: str = "") -> list[str]:
    """Return values that have no errors, in one unit and with enough digits to tell them apart."""
    scale, name = readable_unit(unit, values)
    decimals = _decimals_of_fine_scan([value / scale for value in _finite(values)])
    texts = []
    for value in values:
        if value is None or not math.isfinite(value):
            texts.append("-")
        elif decimals is None:
            texts.append(f"{_with_digits(value / scale, _DIGITS)} {name}".strip())
        else:
            texts.append(f"{value / scale:.{decimals}f} {name}".strip())
    return texts


def _decimals_of_fine_scan(numbers: list[float]) -> int | None:
    """Return the decimals that tell neighbours apart, or None if the usual digits do."""
    largest = max(map(abs, numbers), default=0.0)
    steps = sorted(high - low for low, high in itertools.pairwise(sorted(numbers)))
    steps = [step for step in steps if step > _ROUNDING * largest]
    if not steps:
        return None
    median_step = steps[len(steps) // 2]
    if median_step >= _FINE_STEP * largest:
        return None
    decimals = max(-math.floor(math.log10(median_step) + _LOGARITHM_SLACK), 0)
    if any(abs(x - round(x, decimals)) > _VISIBLE_SHIFT * median_step for x in numbers):
        return decimals + 1
    return decimals


def _finite(values: Iterable[float | None]) -> list[float]:
    return [float(value) for value in values if value is not None and math.isfinite(value)]


def _are_finite(*values: float | None) -> bool:
    return all(value is not None and math.isfinite(value) for value in values)


def _with_digits(number: float, digits: int) -> str:
    """Return a number with at most `digits` significant digits, such as 123460 for 123456."""
    rounded = float(f"{number:.{digits}g}")
    return f"{_without_minus_zero(rounded):.{_MOST_DIGITS}g}"


def _to_place_of_error(numbers: Sequence[float], error: float) -> tuple[list[str], str]:
    """Return `numbers` to the error's second digit, and a shared ending such as "e-6" or "".

    For example, [50.334, 0.214] with the error 0.214 gives (["50.33", "0.21"], "").
    """
    # Each of these is the power of ten for which a digit stands.
    first_digit = math.floor(math.log10(max(*map(abs, numbers), error)))
    first_digit_of_error = int(f"{error:.1e}".partition("e")[2])  # Rounding may have carried.
    last_digit = max(first_digit_of_error - 1, first_digit + 1 - _MOST_DIGITS)
    power = 0
    if first_digit < _LOWEST_PLAIN_POWER or last_digit > _HIGHEST_PLAIN_LAST_DIGIT:
        power = first_digit
    decimals = power - last_digit
    rounded = [_without_minus_zero(round(number / 10.0**power, decimals)) for number in numbers]
    texts = [f"{number:.{max(decimals, 0)}f}" for number in rounded]
    return texts, f"e{power}" if power else ""


def _without_minus_zero(number: float) -> float:
    return 0.0 if number == 0 else number
