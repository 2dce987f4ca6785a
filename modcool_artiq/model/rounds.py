"""The three kinds of cooling round: a modular round, a sideband pulse and a continuous step.

With q = (a + a†)/2, the spin-dependent displacement U_CD(γ, P) = exp(P(γa† − γ*a)) moves q + ip by
±γ on the eigenstates of the spin operator P.

A round is one entry of a cooling schedule. A repump returns the ion from D5/2 to the ground-state
level |+Z⟩. A sideband's `order` counts the quanta that it takes, so 1 is the first red sideband.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_integer, check_number
from modcool_artiq.model.modes import AXIAL, MODE_NAMES, check_mode

# These are far beyond any useful round: the hottest plan has α near 60, and none has ε above 2.
MAX_ALPHA = 100.0
MAX_EPSILON = 10.0
MAX_AREA = 100.0
MAX_ORDER = 3
MAX_DURATION = 10e-3
MAX_QUENCH_RATE = 1e10
MAX_MEASUREMENTS = 9

# What the size and the phase of each measurement pulse are called in a table of rounds.
MEASUREMENT_COLUMNS = (
    ("epsilon", "phase"),
    *((f"epsilon_{pulse}", f"phase_{pulse}") for pulse in range(2, MAX_MEASUREMENTS + 1)),
)

# The spin phases of the operators X and Y, in radians.
_X, _Y = 0.0, math.pi / 2
# The directions in phase space along which a round corrects: first position, then momentum.
_QUADRATURES = (1 + 0j, -1j)


@dataclass(frozen=True)
class Displacement:
    """U_CD(gamma, cos(spin_phase) X + sin(spin_phase) Y), with `spin_phase` in radians."""

    gamma: complex
    spin_phase: float


class _ChoosesKind(type):
    """Lets `Round(...)` return the kind of round that its arguments describe.

    A program that knows only `Round` may also hand any of those arguments to `dataclasses.replace`,
    which then calls the class of one kind with another kind's arguments.
    """

    if not TYPE_CHECKING:

        def __call__(cls, *arguments, **named):
            if cls is not Round and named.keys() <= cls.__dataclass_fields__.keys():
                return super().__call__(*arguments, **named)
            for field, argument in (("area", "sideband"), ("rate", "quench")):
                if field in named:
                    named.setdefault(argument, named.pop(field))
            return _Description(*arguments, **named).as_round()


class Round(metaclass=_ChoosesKind):
    """One round of a schedule: a `ModularRound`, a `SidebandPulse` or a `ContinuousStep`.

    `Round(alpha, epsilon)` gives the first, `Round(sideband=area)` the second, and
    `Round(duration=seconds, quench=rate)` the third. Every kind can be asked for any of those
    values, and answers 0 for one that it does not have.

    Each round acts on the mode named `mode`. Its repumps last `repump` seconds, or the calibrated
    time if that is 0.
    """

    mode: str
    repump: float

    if not TYPE_CHECKING:  # Hiding these from mypy makes our own code ask for the kind.

        def __getattr__(self, name):
            if name not in _ABSENT:
                raise AttributeError(f"a {type(self).__name__} has no {name!r}")
            return _ABSENT[name]

    def on(self, mode: str) -> Self:
        """Return the same round for another mode."""
        return dataclasses.replace(self, mode=mode)  # type: ignore[type-var]

    def with_repump(self, repump: float) -> Self:
        """Return the same round with repumps of `repump` seconds; 0 is the calibrated time."""
        return dataclasses.replace(self, repump=repump)  # type: ignore[type-var]

    def row(self) -> dict[str, float]:
        """Return the round's values by their columns in a table.

        Those of `alpha` and `epsilon` are always there, and the others only if they are used.
        The mode is given by its number: 0 is axial, and 1 and 2 are the radial ones.
        """
        row = {"alpha": 0.0, "epsilon": 0.0} | self._own_columns()
        if self.repump:
            row["repump"] = self.repump
        if self.mode != AXIAL:
            row["mode"] = MODE_NAMES.index(self.mode)
        return row

    @staticmethod
    def from_row(row: Mapping[str, float]) -> "Round":
        """Rebuild a round from its values by column. A missing column counts as 0."""
        pulses = [(row.get(size, 0), row.get(phase, 0)) for size, phase in MEASUREMENT_COLUMNS]
        (epsilon, phase), *further = pulses
        mode_number = check_integer("mode", row.get("mode", 0), 0, len(MODE_NAMES) - 1)
        return _Description(
            alpha=row.get("alpha", 0),
            epsilon=epsilon,
            phase=phase,
            further=tuple(further),
            epsilon_after=row.get("epsilon_after", 0),
            sideband=row.get("sideband", 0),
            duration=row.get("duration", 0),
            quench=row.get("quench", 0),
            order=check_integer("order", row.get("order") or 1, 1, MAX_ORDER),
            repump=row.get("repump", 0),
            mode=MODE_NAMES[mode_number],
        ).as_round()

    def _own_columns(self) -> dict[str, float]:
        """Return the entries of `row` that belong to this kind of round."""
        raise NotImplementedError

    def _accept(self, **checked: object) -> None:
        """Keep the checked values of a new round, and check those that every kind has."""
        vars(self).update(  # A frozen dataclass refuses ordinary assignments.
            checked,
            repump=check_number("repump (s)", self.repump, 0, MAX_DURATION),
            mode=check_mode(self.mode),
        )


@dataclass(frozen=True)
class ModularRound(Round):
    """A contraction of position and then one of momentum, each followed by a repump.

    A contraction narrows the distribution of one quadrature, q or p. For q, U_CD(iε, Y) turns the
    spin by 4εq, which measures q. U_CD(α, X) then corrects q, by pushing it towards 0. A plain
    round has only these two pulses, and cools when `alpha` and `epsilon` have the same sign.

    A composite round has more. It may turn the spin axis of that measurement by `phase` (radians),
    and follow it with `further` measurements, each an (epsilon, phase). It may also follow the
    correction with a plain measurement pulse of size `epsilon_after`.
    """

    alpha: float = 0.0
    epsilon: float = 0.0
    phase: float = 0.0
    further: tuple[tuple[float, float], ...] = ()
    epsilon_after: float = 0.0
    repump: float = dataclasses.field(default=0.0, kw_only=True)
    mode: str = dataclasses.field(default=AXIAL, kw_only=True)

    def __post_init__(self) -> None:
        (epsilon, phase), *further = _checked_measurements(self.epsilon, self.phase, self.further)
        self._accept(
            alpha=check_number("alpha", self.alpha, -MAX_ALPHA, MAX_ALPHA),
            epsilon=epsilon,
            phase=phase,
            further=tuple((size, angle) for size, angle in further if size != 0),
            epsilon_after=check_number(
                "epsilon_after", self.epsilon_after, -MAX_EPSILON, MAX_EPSILON
            ),
        )

    @property
    def composite(self) -> bool:
        """Whether the round has more pulses than a plain one, or another spin axis."""
        return bool(self.phase or self.further or self.epsilon_after)

    @property
    def measurements(self) -> tuple[tuple[float, float], ...]:
        """The (epsilon, phase) of each pulse before the correction, in time order."""
        return ((self.epsilon, self.phase), *self.further)

    def scaled(self, alpha: float = 1.0, epsilon: float = 1.0) -> "ModularRound":
        """Return a copy with its correction and its measurements multiplied by these factors."""
        return dataclasses.replace(
            self,
            alpha=alpha * self.alpha,
            epsilon=epsilon * self.epsilon,
            further=tuple((epsilon * size, phase) for size, phase in self.further),
            epsilon_after=epsilon * self.epsilon_after,
        )

    def pulse_groups(self) -> tuple[tuple[Displacement, ...], ...]:
        """Return the pulses of each contraction in time order. One repump follows each group."""
        groups = []
        for along in _QUADRATURES:
            # A displacement at right angles to a quadrature is what measures that quadrature.
            across = 1j * along
            pulses = [Displacement(across * size, _Y + phase) for size, phase in self.measurements]
            pulses.append(Displacement(along * self.alpha, _X))
            if self.epsilon_after:
                pulses.append(Displacement(across * self.epsilon_after, _Y))
            groups.append(tuple(pulses))
        return tuple(groups)

    def _own_columns(self) -> dict[str, float]:
        columns = {"alpha": self.alpha, "epsilon": self.epsilon}
        if self.phase or self.further:
            for names, pulse in zip(MEASUREMENT_COLUMNS, self.measurements, strict=False):
                columns.update(zip(names, pulse, strict=True))
        if self.epsilon_after:
            columns["epsilon_after"] = self.epsilon_after
        return columns


@dataclass(frozen=True)
class SidebandPulse(Round):
    """One pulse on the red sideband of this `order`, followed by a repump.

    `area` is the angle in radians by which it turns n = order into n = 0, so π swaps them.
    """

    area: float
    order: int = 1
    repump: float = dataclasses.field(default=0.0, kw_only=True)
    mode: str = dataclasses.field(default=AXIAL, kw_only=True)

    def __post_init__(self) -> None:
        self._accept(
            area=check_number("sideband (radians)", self.area, 0, MAX_AREA),
            order=check_integer("order", self.order, 1, MAX_ORDER),
        )

    @property
    def sideband(self) -> float:
        """The `area`, by its name in `Round(...)` and in tables."""
        return self.area

    def pulse_groups(self) -> tuple[tuple[Self]]:
        """Return the pulses before each repump, which here is the one pulse."""
        return ((self,),)

    def _own_columns(self) -> dict[str, float]:
        return {"sideband": self.area} | _order_column(self.order)


@dataclass(frozen=True)
class ContinuousStep(Round):
    """A step of continuous cooling: the red sideband of this `order` for `duration` seconds.

    The tone is at full strength, while weak 854 nm light empties D5/2 at `rate` (1/s). Steps on
    one mode follow each other with no pause, and one repump follows the last of them.
    """

    duration: float
    rate: float
    order: int = 1
    repump: float = dataclasses.field(default=0.0, kw_only=True)
    mode: str = dataclasses.field(default=AXIAL, kw_only=True)

    def __post_init__(self) -> None:
        self._accept(
            duration=check_number("duration (s)", self.duration, 0, MAX_DURATION),
            rate=check_number("quench (1/s)", self.rate, 0, MAX_QUENCH_RATE),
            order=check_integer("order", self.order, 1, MAX_ORDER),
        )
        if not (self.duration and self.rate):
            raise InputError("a step of continuous cooling needs both a duration and a quench rate")

    @property
    def quench(self) -> float:
        """The `rate`, by its name in `Round(...)` and in tables."""
        return self.rate

    def pulse_groups(self) -> tuple[tuple[Self]]:
        """Return the pulses before each repump, which here is the one step."""
        return ((self,),)

    def _own_columns(self) -> dict[str, float]:
        return {"duration": self.duration, "quench": self.rate} | _order_column(self.order)


def runs_on(first: Round, second: Round) -> bool:
    """Tell whether `second` follows `first` with no repump between them."""
    both_continuous = isinstance(first, ContinuousStep) and isinstance(second, ContinuousStep)
    return both_continuous and first.mode == second.mode


def _order_column(order: int) -> dict[str, float]:
    return {"order": order} if order > 1 else {}


def _checked_measurements(
    epsilon: float, phase: float, further: Iterable[tuple[float, float]]
) -> list[tuple[float, float]]:
    """Return the (epsilon, phase) of each measurement pulse, or refuse any out of bounds."""
    try:
        pulses = [(epsilon, phase), *((size, angle) for size, angle in further)]
    except (TypeError, ValueError):
        raise InputError(f"further must hold pairs (epsilon, phase), not {further!r}") from None
    check_integer("the number of measurement pulses", len(pulses), 1, MAX_MEASUREMENTS)
    return [
        (
            check_number(size_name, size, -MAX_EPSILON, MAX_EPSILON),
            check_number(f"{phase_name} (radians)", angle, -math.tau, math.tau),
        )
        for (size_name, phase_name), (size, angle) in zip(MEASUREMENT_COLUMNS, pulses, strict=False)
    ]


class _Description(NamedTuple):
    """The arguments of `Round(...)`, which describe a round of any kind."""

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

    def as_round(self) -> Round:
        """Return the round that is described, or refuse a mixture of kinds."""
        modular = ModularRound(
            self.alpha, self.epsilon, self.phase, self.further, self.epsilon_after
        )
        has_displacements = modular != ModularRound()
        pulse = SidebandPulse(self.sideband, self.order)
        found: Round
        if self.duration != 0 or self.quench != 0:
            found = ContinuousStep(self.duration, self.quench, self.order)
            if has_displacements or pulse.area:
                raise InputError("a step of continuous cooling must have a round of its own")
        elif pulse.area:
            found = pulse
            if has_displacements:
                raise InputError(
                    f"a round with sideband = {pulse.area:g} must have 0 for all else; "
                    "give the sideband pulse a round of its own"
                )
        else:
            found = modular
            if pulse.order > 1:
                raise InputError(
                    f"order = {pulse.order} needs a sideband pulse or a continuous step"
                )
        return found.with_repump(self.repump).on(self.mode)


# What a round answers when it is asked for a value of another kind.
_ABSENT = _Description()._asdict() | {"composite": False, "measurements": ((0.0, 0.0),)}
