"""A cooling schedule: its rounds in time order, and the table in which they are stored.

A round is a modular round, a sideband pulse or a step of continuous cooling. The table has a row
for each round, and a column for each of a round's values.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.files.text import check_version
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number
from modcool_artiq.model.rounds import MEASUREMENT_COLUMNS, ModularRound, Round

FORMAT_VERSION = 2
# The columns that every stored schedule has.
REQUIRED_COLUMNS = ("alpha", "epsilon")
# The columns that format version 2 added. A schedule without them is stored as version 1.
NEWER_COLUMNS = ("duration", "quench", "repump", "order", "mode")
# Every column that a stored schedule or a schedule file may have.
COLUMNS = (
    "alpha",
    *(name for names in MEASUREMENT_COLUMNS for name in names),
    "epsilon_after",
    "sideband",
    *NEWER_COLUMNS,
)


@dataclass(frozen=True)
class Schedule:
    """Rounds in time order, with the strategy and initial n̄ that they were planned by, if any."""

    rounds: tuple[Round, ...]
    strategy: str = "custom"
    nbar: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rounds", tuple(self.rounds))
        check_integer("rounds", len(self.rounds), 0, MAX_ROUNDS)
        for item in self.rounds:
            if not isinstance(item, Round):
                raise InputError(f"each round must be a Round, not {item!r}")
        object.__setattr__(self, "rounds", tuple(item.as_kind() for item in self.rounds))
        if not isinstance(self.strategy, str):
            raise InputError(f"strategy must be a name, not {self.strategy!r}")
        if self.nbar is not None:
            object.__setattr__(self, "nbar", check_number("nbar", self.nbar, 0, MAX_PLAN_NBAR))

    def scaled(self, alpha: float = 1.0, epsilon: float = 1.0) -> "Schedule":
        """Return a copy with each modular round's α and ε multiplied by these two factors."""
        rounds = (
            item.scaled(alpha, epsilon) if isinstance(item, ModularRound) else item
            for item in self.rounds
        )
        return replace(self, rounds=tuple(rounds))

    def columns(self) -> dict[str, list[float]]:
        """Return the columns that the rounds use, with 0 where one round does not."""
        rows = [item.row() for item in self.rounds]
        used = {*REQUIRED_COLUMNS, *(name for row in rows for name in row)}
        return {name: [row.get(name, 0.0) for row in rows] for name in COLUMNS if name in used}

    @property
    def format_version(self) -> int:
        """The oldest format that can hold these rounds."""
        return FORMAT_VERSION if self.columns().keys() & NEWER_COLUMNS else 1

    def to_arrays(self) -> dict[str, Any]:
        """Return scalars and arrays of shape (rounds,) for HDF5; "nbar" only if it is known."""
        return {
            "format_version": self.format_version,
            "strategy": self.strategy,
            **{name: np.array(values, dtype=float) for name, values in self.columns().items()},
            **({} if self.nbar is None else {"nbar": self.nbar}),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Schedule":
        """Rebuild a schedule from what `to_arrays` gave, or from an HDF5 group that holds it."""
        check_version("the stored schedule", _read(arrays, "format_version", 0), FORMAT_VERSION)
        names = [name for name in COLUMNS if name in REQUIRED_COLUMNS or name in arrays]
        columns = [_read(arrays, name, 1) for name in names]
        for name, column in zip(names, columns, strict=True):
            if len(column) != len(columns[0]):
                raise InputError(
                    f"alpha and {name} must have the same length, not {len(columns[0])} and "
                    f"{len(column)}"
                )
        rows = (dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True))
        strategy = _read(arrays, "strategy", 0)
        return cls(
            tuple(map(Round.from_row, rows)),
            strategy.decode(errors="replace") if isinstance(strategy, bytes) else strategy,
            _read(arrays, "nbar", 0) if "nbar" in arrays else None,
        )


def _read(arrays: Mapping[str, Any], name: str, ndim: int) -> Any:
    """Return a stored scalar or column as Python values, checking its size before loading it.

    `ndim` is 0 for a scalar, and 1 for a column.
    """
    if name not in arrays:
        raise InputError(f"the stored schedule lacks {name!r}")
    allowed = f"a list of at most {MAX_ROUNDS} numbers" if ndim else "a single value"
    try:
        shape = np.shape(arrays[name])
    except ValueError:
        raise InputError(f"{name} must be {allowed}, not a ragged list") from None
    if shape is None or len(shape) != ndim or math.prod(shape) > MAX_ROUNDS:
        raise InputError(f"{name} must be {allowed}, not an array of shape {shape}")
    return np.asarray(arrays[name]).tolist()
