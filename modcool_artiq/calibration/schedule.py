"""A cooling schedule: the operations of each round, before any hardware is chosen.

With q = (a + a†)/2, U_CD(γ, P) = exp(P(γa† − γ*a)) displaces q + ip by ±γ on P's eigenstates.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number

FORMAT_VERSION = 1
# Far beyond any useful round: the hottest plan has α = 43, and no plan has ε above 0.4.
MAX_ALPHA = 100.0
MAX_EPSILON = 10.0

_X, _Y = 0.0, math.pi / 2


@dataclass(frozen=True)
class Displacement:
    """U_CD(gamma, cos(spin_phase) X + sin(spin_phase) Y), with `spin_phase` in radians."""

    gamma: complex
    spin_phase: float


@dataclass(frozen=True)
class RedSideband:
    """A red-sideband pulse; `area` is the rotation angle on n = 1 → 0 (π swaps them)."""

    area: float


@dataclass(frozen=True)
class Round:
    """A contraction of position, then of momentum: measure by `epsilon`, correct by `alpha`.

    The round cools when the two have the same sign.
    """

    alpha: float
    epsilon: float

    def __post_init__(self) -> None:
        for name, limit in (("alpha", MAX_ALPHA), ("epsilon", MAX_EPSILON)):
            object.__setattr__(self, name, check_number(name, getattr(self, name), -limit, limit))

    def pulse_groups(self) -> tuple[tuple[Displacement | RedSideband, ...], ...]:
        """Return the pulses in time order; one repump follows each group."""
        return (
            (Displacement(complex(0, self.epsilon), _Y), Displacement(complex(self.alpha), _X)),
            (Displacement(complex(self.epsilon), _Y), Displacement(complex(0, -self.alpha), _X)),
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
        if not isinstance(self.strategy, str):
            raise InputError(f"strategy must be a name, not {self.strategy!r}")
        if self.nbar is not None:
            object.__setattr__(self, "nbar", check_number("nbar", self.nbar, 0, MAX_PLAN_NBAR))

    def to_arrays(self) -> dict[str, Any]:
        """Return scalars and arrays of shape (rounds,) for HDF5; "nbar" only if it is known."""
        return {
            "format_version": FORMAT_VERSION,
            "strategy": self.strategy,
            "alpha": np.array([item.alpha for item in self.rounds], dtype=float),
            "epsilon": np.array([item.epsilon for item in self.rounds], dtype=float),
            **({} if self.nbar is None else {"nbar": self.nbar}),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Schedule":
        """Rebuild a schedule from what `to_arrays` gave, or from an HDF5 group that holds it."""
        version = check_integer("format_version", _read(arrays, "format_version", 0), 1, 2**31)
        if version > FORMAT_VERSION:
            raise InputError(
                f"the schedule has format_version {version}, newer than the {FORMAT_VERSION} "
                "that this package reads; upgrade modcool-artiq"
            )
        alpha, epsilon = _read(arrays, "alpha", 1), _read(arrays, "epsilon", 1)
        if len(alpha) != len(epsilon):
            raise InputError(
                f"alpha and epsilon must have the same length, not {len(alpha)} and {len(epsilon)}"
            )
        strategy = _read(arrays, "strategy", 0)
        return cls(
            tuple(map(Round, alpha, epsilon)),
            strategy.decode(errors="replace") if isinstance(strategy, bytes) else strategy,
            _read(arrays, "nbar", 0) if "nbar" in arrays else None,
        )


def _read(arrays: Mapping[str, Any], name: str, ndim: int) -> Any:
    """Return a stored scalar or column as Python values, checking its size before loading it."""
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
