"""The sizes that the package accepts, checked before anything is allocated."""

import numbers

from modcool_artiq.errors import InputError

# The highest mean occupation that the planner takes, and that an emulated ion may start with.
MAX_PLAN_NBAR = 10_000.0
MAX_EMULATED_NBAR = 200.0
# The rounds in one cooling schedule.
MAX_ROUNDS = 500
# The shots at one point of a scan, the points of a scan, and the shots at all points together.
MAX_SHOTS = 100_000
MAX_POINTS = 1_001
MAX_TOTAL_SHOTS = 20_000_000
# The quantum trajectories in one simulation.
MAX_TRAJECTORIES = 1_000_000
# The size of a text file that is read, and that of the data in a binary one.
MAX_TEXT_BYTES = 20_000_000
MAX_RESULTS_BYTES = 1_000_000_000


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float, or raise InputError unless it lies from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    if not (value >= low and value <= high):  # type: ignore[operator]
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value}")
    return float(value)


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or raise InputError unless it is whole and from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if value >= low and value <= high and float(value).is_integer():  # type: ignore[operator]
            return int(float(value))
        value = value.item() if hasattr(value, "item") else value
    raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
