"""Calibration values that a lab adds to the package's own.

A step is a calibration routine that measures some values and stores them. A lab that writes a step
declares each new value here first. That enters the value in two tables: `QUANTITIES` has its
default, unit and bounds, and `UPKEEP` says when it must be measured again.
"""

import keyword
import math
import numbers
import re

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.quantities import Quantity
from modcool_artiq.model.upkeep import UPKEEP, Upkeep

_OUR_VALUES = frozenset(QUANTITIES)
# No value may have these names. They would clash with other entries of a run's results, or with
# "auto" among the choices of RollBack, the experiment that restores earlier values, or with the
# first argument of a method.
_RESERVED_NAMES = ("ok", "reason", "step", "to_rid", "auto", "self")
# This stands in for infinity where a number must be finite.
_HUGE = 1e300


def declare_value(
    name: str,
    *,
    unit: str,
    default: float,
    low: float,
    high: float,
    lifetime: float,
    tolerance: float,
    jump: float = math.inf,
    relative: bool = False,
    meaning: str = "",
) -> None:
    """Declare a calibration value of the lab's own, which a step can then measure.

    The value is in the SI `unit`. It must lie from `low` to `high`, and is `default` until it has
    been stored. `meaning` describes it in a few words, for people to read.

    The value is due for a check `lifetime` seconds after it was last found good. It passes the
    check if it has moved by no more than `tolerance`. A new measurement is refused as implausible
    if it is further than `jump` from the last measurement, and also far beyond the tolerance and
    the error.

    `tolerance` and `jump` are in the value's unit. If `relative` is set, they are limits on
    |ln(new/old)| instead, so that 0.02 means about 2 %. That suits only a value that stays above 0.

    Declaring the same value again, as when a file is loaded twice, changes nothing.
    """
    check_name("value", name)
    if not isinstance(unit, str):
        raise InputError(f"the unit of {name} must be text, such as 'Hz' or '', not {unit!r}")
    # A relative change is that of the logarithm, which a negative value does not have.
    low = check_number(f"the low bound of {name}", low, 0 if relative else -_HUGE, _HUGE)
    high = check_number(f"the high bound of {name}", high, low, _HUGE)
    default = check_number(f"the default of {name}", default, low, high)
    for label, number in (("lifetime", lifetime), ("tolerance", tolerance), ("jump", jump)):
        is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
        if not (is_number and number > 0):
            raise InputError(f"the {label} of {name} must be a number above 0, not {number!r}")

    quantity = Quantity(default, unit, low, high, meaning)
    upkeep = Upkeep(float(lifetime), float(tolerance), float(jump), relative)
    if is_lab_value(name):
        if (QUANTITIES[name], UPKEEP[name]) != (quantity, upkeep):
            raise InputError(f"the value {name} has already been declared, and differently")
        return
    if _is_taken(name):
        raise InputError(f"the name {name!r} is taken: give your value another")
    QUANTITIES[name] = quantity
    UPKEEP[name] = upkeep


def is_lab_value(name: str) -> bool:
    """Tell whether `declare_value` has declared a value of this name."""
    return name in QUANTITIES and name not in _OUR_VALUES


def check_name(what: str, name: object) -> None:
    """Refuse a name unless it is lower-case letters, digits and underscores, a letter first.

    The name becomes part of a dataset's name, and an attribute in Python. `what` is the kind of
    thing that is named, such as "value", for the message.
    """
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)):
        raise InputError(
            f"the name of a {what} must be lower-case letters, digits and underscores, and begin "
            f"with a letter, not {name!r}"
        )


def _is_taken(name: str) -> bool:
    """Tell whether a name would clash in `calibration.NAME` or among a run's results.

    The results hold the standard error of each value as NAME_err.
    """
    names_an_error = name.endswith("_err")
    is_reserved = name in _RESERVED_NAMES or keyword.iskeyword(name)
    return hasattr(Calibration(), name) or is_reserved or names_an_error
