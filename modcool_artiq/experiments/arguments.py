"""Experiment arguments, each declared once as a class attribute with its bounds and tooltip.

A declaration such as `shots: int = integer(...)` holds an `Argument` in the class. An experiment's
`build` replaces it with the submitted value, so each function here has that value's type.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.language import BooleanValue, EnumerationValue, NumberValue, StringValue
from modcool_artiq.limits import check_integer, check_number
from modcool_artiq.model.calibration import Calibration

# The group of the main arguments: none, since the dashboard opens with every group folded.
MAIN = None
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Argument:
    """A dashboard widget, and the check that ARTIQ itself does not apply to submitted values."""

    widget: Callable[[], Any]
    check: Callable[[str, object], object]
    tooltip: str
    group: str | None

    def processor(self, name: str) -> Any:
        """Return the argument processor that `get_argument` takes."""
        processor = self.widget()
        processor.process = functools.partial(self.check, name)
        return processor

    def for_dashboard(self, name: str, value: object) -> object:
        """Return a submitted value in the only type that its widget can show."""
        return str(value) if type(self.widget()) is StringValue else self.check(name, value)


def _declare(
    widget: Callable[[], object],
    check: Callable[[str, object], _Value],
    tooltip: str,
    group: str | None,
) -> _Value:
    """Return an `Argument`, typed for mypy as the value that will later replace it."""
    return cast(_Value, Argument(widget, check, tooltip, group))


def declared(cls: type) -> dict[str, Argument]:
    """Return a class's arguments: the main ones first, and its own before those it inherits."""
    # The nearest class wins, so a subclass can redeclare an argument, or hide it by a plain value.
    found: dict[str, object] = {}
    for base in cls.__mro__:
        for name, value in vars(base).items():
            found.setdefault(name, value)
    arguments = [(name, value) for name, value in found.items() if isinstance(value, Argument)]
    return dict(sorted(arguments, key=lambda item: item[1].group is not MAIN))


def integer(default: int, low: int, high: int, tooltip: str, group: str | None) -> int:
    """Declare a whole number."""
    return _declare(
        lambda: NumberValue(default, min=low, max=high, step=1, precision=0, type="int"),
        lambda name, value: check_integer(name, value, low, high),
        tooltip,
        group,
    )


def number(
    default: float, low: float, high: float, tooltip: str, group: str | None, unit: str = ""
) -> float:
    """Declare a number in SI units, which the dashboard shows in `unit`."""
    return _declare(
        lambda: NumberValue(default, unit, min=low, max=high, precision=3, type="float"),
        lambda name, value: check_number(name, value, low, high),
        tooltip,
        group,
    )


def number_or(word: str, low: float, high: float, tooltip: str, group: str | None) -> float | str:
    """Declare a number that may be left as `word`, its default."""

    def check(name: str, value: object) -> float | str:
        if isinstance(value, str):
            if value.strip().lower() in (word, ""):
                return word
            with contextlib.suppress(ValueError):
                value = float(value)
        return check_number(f"{name}, unless it is {word!r},", value, low, high)

    return _declare(lambda: StringValue(word), check, tooltip, group)


def text(default: str, tooltip: str, group: str | None) -> str:
    """Declare free text."""

    def check(name: str, value: object) -> str:
        if not isinstance(value, str):
            raise InputError(f"{name} must be text, not {value!r}")
        return value

    return _declare(lambda: StringValue(default), check, tooltip, group)


def choice(default: str, choices: Collection[str], tooltip: str, group: str | None) -> str:
    """Declare one of several names. Those that are added to `choices` later count too."""

    def check(name: str, value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise unknown(name, value, choices)
        return value

    return _declare(lambda: EnumerationValue(list(choices), default), check, tooltip, group)


def flag(default: bool, tooltip: str, group: str | None) -> bool:
    """Declare a yes-or-no argument."""

    def check(name: str, value: object) -> bool:
        if not isinstance(value, bool):
            raise InputError(f"{name} must be True or False, not {value!r}")
        return value

    return _declare(lambda: BooleanValue(default), check, tooltip, group)


def assignments(tooltip: str, group: str | None) -> str:
    """Declare calibration values for one run, as "name=value, name=value"."""

    def check(name: str, value: object) -> str:
        parse_assignments(value)
        return str(value)

    return _declare(lambda: StringValue(""), check, tooltip, group)


def parse_assignments(text: object) -> dict[str, float]:
    """Return the calibration values in a text such as "axial_frequency=1.7e6, eta=0.05"."""
    if not isinstance(text, str):
        raise InputError(f"calibration values are given as text, 'name=value, ...', not {text!r}")
    values: dict[str, float] = {}
    without_spaces_at_signs = re.sub(r"\s*=\s*", "=", text)
    for part in re.findall(r"[^,;\s]+", without_spaces_at_signs):
        name, _, value = part.partition("=")
        if name in values:
            raise InputError(f"the calibration value {name} is given twice")
        try:
            values[name] = float(value)
        except ValueError:
            raise InputError(
                f"{part!r} is not name=value: write the value in SI units, with a decimal point "
                "and no unit, as in 'axial_frequency=1.7e6, eta=0.05'"
            ) from None
    Calibration().replace(**values)  # This checks the names and the bounds.
    return values
