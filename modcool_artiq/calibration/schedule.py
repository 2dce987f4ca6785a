"""A cooling schedule: the operations of each round, before any hardware is chosen.

With q = (a + a†)/2, U_CD(γ, P) = exp(P(γa† − γ*a)) displaces q + ip by ±γ on P's eigenstates.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modcool_artiq.calibration.modes import AXIAL, MODES
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.text import check_version
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS, check_integer, check_number

FORMAT_VERSION = 2
# Far beyond any useful round: the hottest plan has α near 60, and no plan has ε above 2.
MAX_ALPHA = 100.0
MAX_EPSILON = 10.0
MAX_AREA = 100.0
MAX_ORDER = 3
MAX_DURATION = 10e-3
MAX_MEASUREMENTS = 9

_PULSE_COLUMNS = (
    ("epsilon", "phase"),
    *((f"epsilon_{pulse}", f"phase_{pulse}") for pulse in range(2, MAX_MEASUREMENTS + 1)),
)
_LAST_COLUMNS = ("epsilon_after", "sideband", "duration", "quench", "repump")
# Every column that a stored schedule or a schedule file may have. The first two are in all.
COLUMNS = (
    "alpha",
    *(name for names in _PULSE_COLUMNS for name in names),
    *_LAST_COLUMNS,
    "order",
    "mode",
)
# The columns that format version 2 added. A schedule without them is stored as version 1.
NEWER_COLUMNS = ("duration", "quench", "repump", "order", "mode")

_X, _Y = 0.0, math.pi / 2


@dataclass(frozen=True)
class Displacement:
    """U_CD(gamma, cos(spin_phase) X + sin(spin_phase) Y), with `spin_phase` in radians."""

    gamma: complex
    spin_phase: float


@dataclass(frozen=True)
class RedSideband:
    """A red-sideband pulse; `area` is the rotation angle on n = order → 0 (π swaps them)."""

    area: float
    order: int = 1


@dataclass(frozen=True)
class Quench:
    """A red sideband at full strength for `duration` seconds, while D5/2 decays at `rate` (1/s)."""

    duration: float
    rate: float
    order: int = 1


@dataclass(frozen=True)
class Round:
    """A contraction of position, then of momentum: measure by `epsilon`, correct by `alpha`.

    A plain round has only these two, and cools when they have the same sign. A composite round
    turns the spin axis of that measurement by `phase` (radians), and follows it with `further`
    measurements, each an (epsilon, phase); or it follows the correction with a plain measurement
    pulse of size `epsilon_after`. `Round(sideband=area)` is instead one red-sideband pulse and one
    repump. `Round(duration=seconds, quench=rate)` is a step of continuous sideband cooling, and
    one repump follows the last of several such steps. Both drive the sideband `order`.

    The round acts on `mode`. Its repumps last `repump` seconds; 0 means the calibrated time.
    """

    alpha: float = 0.0
    epsilon: float = 0.0
    phase: float = 0.0
    further: tuple[tuple[float, float], ...] = ()
    epsilon_after: float = 0.0
    sideband: float = 0.0
    duration: float = 0.0
    quench: float = 0.0
    order: int = 1
    repump: float = 0.0
    mode: str = AXIAL

    def __post_init__(self) -> None:
        try:
            pairs = [(epsilon, phase) for epsilon, phase in self.further]
        except (TypeError, ValueError):
            raise InputError(
                f"further must hold pairs (epsilon, phase), not {self.further!r}"
            ) from None
        check_integer("the number of measurement pulses", len(pairs) + 1, 1, MAX_MEASUREMENTS)
        first, *further = (
            (
                check_number(names[0], epsilon, -MAX_EPSILON, MAX_EPSILON),
                check_number(f"{names[1]} (radians)", phase, -math.tau, math.tau),
            )
            for names, (epsilon, phase) in zip(
                _PULSE_COLUMNS, [(self.epsilon, self.phase), *pairs], strict=False
            )
        )
        checked = {
            "alpha": check_number("alpha", self.alpha, -MAX_ALPHA, MAX_ALPHA),
            "epsilon": first[0],
            "phase": first[1],
            "further": tuple(pulse for pulse in further if pulse[0]),
            "epsilon_after": check_number(
                "epsilon_after", self.epsilon_after, -MAX_EPSILON, MAX_EPSILON
            ),
            "sideband": check_number("sideband (radians)", self.sideband, 0, MAX_AREA),
            "duration": check_number("duration (s)", self.duration, 0, MAX_DURATION),
            "quench": check_number("quench (1/s)", self.quench, 0, 1e10),
            "order": check_integer("order", self.order, 1, MAX_ORDER),
            "repump": check_number("repump (s)", self.repump, 0, MAX_DURATION),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.mode, str) or self.mode not in MODES:
            raise unknown("mode", str(self.mode), MODES)
        if bool(self.duration) != bool(self.quench):
            raise InputError("a step of continuous cooling needs both a duration and a quench rate")
        if self.duration and (self.alpha or self.epsilon or self.composite or self.sideband):
            raise InputError("a step of continuous cooling must have a round of its own")
        if self.order > 1 and not (self.sideband or self.duration):
            raise InputError(f"order = {self.order} needs a sideband pulse or a continuous step")
        if self.sideband and (self.alpha or self.epsilon or self.composite):
            raise InputError(
                f"a round with sideband = {self.sideband:g} must have 0 for all else; "
                "give the sideband pulse a round of its own"
            )

    @property
    def composite(self) -> bool:
        """Whether the round has more pulses than a plain one, or another spin axis."""
        return bool(self.phase or self.further or self.epsilon_after)

    @property
    def measurements(self) -> tuple[tuple[float, float], ...]:
        """The (epsilon, phase) of each pulse before the correction, in time order."""
        return ((self.epsilon, self.phase), *self.further)

    def pulse_groups(self) -> tuple[tuple[Displacement | RedSideband | Quench, ...], ...]:
        """Return the pulses in time order; one repump follows each group."""
        if self.sideband:
            return ((RedSideband(self.sideband, self.order),),)
        if self.duration:
            return ((Quench(self.duration, self.quench, self.order),),)
        return tuple(
            (
                *(Displacement(1j * axis * size, _Y + phase) for size, phase in self.measurements),
                Displacement(axis * self.alpha, _X),
                *(Displacement(1j * axis * size, _Y) for size in [self.epsilon_after] if size),
            )
            for axis in (1 + 0j, -1j)
        )

    def row(self) -> dict[str, float]:
        """Return the round's values by column: alpha, epsilon, and what else it uses.

        The mode is given by its number: 0 is axial, and 1 and 2 are the radial ones.
        """
        row = {"alpha": self.alpha, "epsilon": self.epsilon}
        if self.phase or self.further:
            for names, pulse in zip(_PULSE_COLUMNS, self.measurements, strict=False):
                row.update(zip(names, pulse, strict=True))
        last = {name: getattr(self, name) for name in _LAST_COLUMNS}
        last |= {"order": self.order * (self.order > 1), "mode": list(MODES).index(self.mode)}
        return row | {name: value for name, value in last.items() if value}

    @classmethod
    def from_row(cls, row: Mapping[str, float]) -> "Round":
        """Rebuild a round from its values by column; one that is missing is 0."""
        first, *further = ((row.get(size, 0), row.get(phase, 0)) for size, phase in _PULSE_COLUMNS)
        last = {name: row.get(name, 0) for name in _LAST_COLUMNS}
        order = check_integer("order", row.get("order") or 1, 1, MAX_ORDER)
        mode = list(MODES)[check_integer("mode", row.get("mode", 0), 0, len(MODES) - 1)]
        return cls(row.get("alpha", 0), *first, tuple(further), **last, order=order, mode=mode)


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

    def scaled(self, alpha: float = 1.0, epsilon: float = 1.0) -> "Schedule":
        """Return a copy with every correction and every measurement multiplied by these."""
        rounds = (
            replace(
                item,
                alpha=alpha * item.alpha,
                epsilon=epsilon * item.epsilon,
                further=tuple((epsilon * size, phase) for size, phase in item.further),
                epsilon_after=epsilon * item.epsilon_after,
            )
            for item in self.rounds
        )
        return replace(self, rounds=tuple(rounds))

    def columns(self) -> dict[str, list[float]]:
        """Return the columns that the rounds use, with 0 where one round does not."""
        rows = [item.row() for item in self.rounds]
        used = {*COLUMNS[:2], *(name for row in rows for name in row)}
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
        names = [name for name in COLUMNS if name in COLUMNS[:2] or name in arrays]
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
