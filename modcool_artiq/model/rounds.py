"""The three kinds of cooling round: a modular round, a sideband pulse and a continuous step.

With q = (a + a†)/2, the spin-dependent displacement U_CD(γ, P) = exp(P(γa† − γ*a)) moves q + ip by
±γ on the eigenstates of the spin operator P.

A round is one entry of a cooling schedule. A repump returns the ion from D5/2 to the ground-state
level |+Z⟩. A sideband's `order` counts the quanta that it takes, so 1 is the first red sideband.

The *flat form*, `FlatRound`, is a frozen dataclass with the fields of all three kinds together.
Users build rounds from those fields, and tables store them.
"""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, cast

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_integer, check_number
from modcool_artiq.model.flat_round import FlatRound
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


# At run time every round inherits the flat form. That is hidden from mypy, so that it rejects code
# of ours which reads a field that the round's kind does not have.
if TYPE_CHECKING:
    _FlatForm = object
else:
    _FlatForm = FlatRound


class _ChoosesKind(type):
    """Lets `Round(...)` return the kind of round that its arguments describe.

    As a metaclass, it sees each call of `Round` or of a subclass before any object is built.

    `dataclasses.replace` calls a round's own class with all the fields of the flat form, by name.
    One of them is `quench`, which no kind's constructor takes. So a call with `quench` is treated
    as `Round(...)`, and may return another kind.
    """

    if not TYPE_CHECKING:

        def __call__(cls, *arguments, **named):
            if cls is Round or (cls in _KINDS and "quench" in named):
                return _kind_of(FlatRound(*arguments, **named))
            return super().__call__(*arguments, **named)


class Round(_FlatForm, metaclass=_ChoosesKind):
    """One round of a schedule: a `ModularRound`, a `SidebandPulse` or a `ContinuousStep`.

    `Round(alpha, epsilon)` gives the first, `Round(sideband=area)` the second, and
    `Round(duration=seconds, quench=rate)` the third. `FlatRound` lists all the arguments. Each of
    those is an attribute of every kind, and has its default where the kind does not use it. For
    example, `Round(sideband=3).alpha` is 0.

    Each round acts on the mode named `mode`. Its repumps last `repump` seconds, or the calibrated
    time if that is 0. A round cannot be changed.
    """

    mode: str
    repump: float

    def __post_init__(self) -> None:
        # Only a user's own subclass comes here, since the three kinds have their own constructors.
        self.as_kind()  # This refuses values that describe no round.

    def as_kind(self) -> "Round":
        """Return this round as one of the three kinds, even if it is of a user's own subclass."""
        return self if isinstance(self, _KINDS) else _kind_of(cast(FlatRound, self))

    def on(self, mode: str) -> Self:
        """Return the same round for another mode."""
        other = copy.copy(self)
        other._accept(self.repump, mode)
        return other

    def with_repump(self, repump: float) -> Self:
        """Return the same round with repumps of `repump` seconds; 0 is the calibrated time."""
        other = copy.copy(self)
        other._accept(repump, self.mode)
        return other

    def pulse_groups(self) -> tuple[tuple[object, ...], ...]:
        """Return the pulses in time order, in groups of which each is followed by a repump."""
        return self.as_kind().pulse_groups()

    def row(self) -> dict[str, float]:
        """Return the round's values by their columns in a table.

        The columns "alpha" and "epsilon" are always there, and the others only if they are used.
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
        """Rebuild a round from its values by column.

        A missing column counts as 0, and an "order" of 0 counts as 1.
        """
        pulses = [(row.get(size, 0), row.get(phase, 0)) for size, phase in MEASUREMENT_COLUMNS]
        (epsilon, phase), *further = pulses
        mode_number = check_integer("mode", row.get("mode", 0), 0, len(MODE_NAMES) - 1)
        flat = FlatRound(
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
        )
        return _kind_of(flat)

    def _own_columns(self) -> dict[str, float]:
        """Return the entries of `row` that belong to this kind of round."""
        return self.as_kind()._own_columns()

    def _accept(self, repump: float, mode: str, **checked: object) -> None:
        """Set the fields of a round that is being built or has just been copied.

        `repump` and `mode` are checked here. The caller has checked the fields in `checked`.
        """
        vars(self).update(  # A frozen dataclass refuses ordinary assignments.
            checked,
            repump=check_number("repump (s)", repump, 0, MAX_DURATION),
            mode=check_mode(mode),
        )


class ModularRound(Round):
    """A contraction of position and then one of momentum, each followed by a repump.

    A contraction narrows the distribution of one quadrature, q or p. For q, U_CD(iε, Y) turns the
    spin by 4εq, which measures q. U_CD(α, X) then corrects q, by pushing it towards 0. A plain
    round has only these two pulses, and cools when `alpha` and `epsilon` have the same sign.

    A composite round has more. It may turn the spin axis of that measurement by `phase` (radians),
    and follow it with `further` measurements, each an (epsilon, phase). It may also follow the
    correction with a plain measurement pulse of size `epsilon_after`.
    """

    alpha: float
    epsilon: float
    phase: float
    further: tuple[tuple[float, float], ...]
    epsilon_after: float
    # These two are properties that the flat form provides, and are declared here for mypy.
    # `measurements` is (epsilon, phase) followed by the pairs in `further`.
    composite: bool
    measurements: tuple[tuple[float, float], ...]

    def __init__(
        self,
        alpha: float = 0.0,
        epsilon: float = 0.0,
        phase: float = 0.0,
        further: Iterable[tuple[float, float]] = (),
        epsilon_after: float = 0.0,
        *,
        repump: float = 0.0,
        mode: str = AXIAL,
    ) -> None:
        (epsilon, phase), *others = _checked_measurements(epsilon, phase, further)
        self._accept(
            repump,
            mode,
            alpha=check_number("alpha", alpha, -MAX_ALPHA, MAX_ALPHA),
            epsilon=epsilon,
            phase=phase,
            further=tuple((size, angle) for size, angle in others if size != 0),
            epsilon_after=check_number("epsilon_after", epsilon_after, -MAX_EPSILON, MAX_EPSILON),
        )

    def scaled(self, alpha: float = 1.0, epsilon: float = 1.0) -> "ModularRound":
        """Return a copy with its correction and its measurements multiplied by these factors."""
        return ModularRound(
            alpha * self.alpha,
            epsilon * self.epsilon,
            self.phase,
            [(epsilon * size, phase) for size, phase in self.further],
            epsilon * self.epsilon_after,
            repump=self.repump,
            mode=self.mode,
        )

    def with_alpha(self, alpha: float) -> "ModularRound":
        """Return the same round with a correction of this size."""
        other = copy.copy(self)
        checked = check_number("alpha", alpha, -MAX_ALPHA, MAX_ALPHA)
        other._accept(self.repump, self.mode, alpha=checked)
        return other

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


class SidebandPulse(Round):
    """One pulse on the red sideband of this `order`, followed by a repump.

    `area` is the angle in radians by which it turns n = order into n = 0, so π swaps them.
    """

    # The area, by its name in `Round(...)` and in tables.
    sideband: float
    order: int

    def __init__(
        self, area: float, order: int = 1, *, repump: float = 0.0, mode: str = AXIAL
    ) -> None:
        self._accept(
            repump,
            mode,
            sideband=check_number("sideband (radians)", area, 0, MAX_AREA),
            order=check_integer("order", order, 1, MAX_ORDER),
        )

    @property
    def area(self) -> float:
        """The pulse's angle, in radians."""
        return self.sideband

    def pulse_groups(self) -> tuple[tuple[Self]]:
        """Return the pulses before each repump, which here is the one pulse."""
        return ((self,),)

    def _own_columns(self) -> dict[str, float]:
        return {"sideband": self.area} | _order_column(self.order)


class ContinuousStep(Round):
    """A step of continuous cooling: the red sideband of this `order` for `duration` seconds.

    The 729 nm tone is at full strength, while weak 854 nm light empties D5/2 at `rate` (1/s). Steps
    on one mode follow each other with no pause, and one repump follows the last of them.
    """

    duration: float
    # The rate, by its name in `Round(...)` and in tables.
    quench: float
    order: int

    def __init__(
        self,
        duration: float,
        rate: float,
        order: int = 1,
        *,
        repump: float = 0.0,
        mode: str = AXIAL,
    ) -> None:
        self._accept(
            repump,
            mode,
            duration=check_number("duration (s)", duration, 0, MAX_DURATION),
            quench=check_number("quench (1/s)", rate, 0, MAX_QUENCH_RATE),
            order=check_integer("order", order, 1, MAX_ORDER),
        )
        if not (self.duration and self.rate):
            raise InputError("a step of continuous cooling needs both a duration and a quench rate")

    @property
    def rate(self) -> float:
        """The rate at which D5/2 is emptied, in 1/s."""
        return self.quench

    def pulse_groups(self) -> tuple[tuple[Self]]:
        """Return the pulses before each repump, which here is the one step."""
        return ((self,),)

    def _own_columns(self) -> dict[str, float]:
        return {"duration": self.duration, "quench": self.rate} | _order_column(self.order)


_KINDS = (ModularRound, SidebandPulse, ContinuousStep)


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


def _kind_of(flat: FlatRound) -> Round:
    """Return the round that the flat form describes, or refuse a mixture of kinds."""
    # Every field is checked first, whichever kind the round turns out to be.
    modular = ModularRound(flat.alpha, flat.epsilon, flat.phase, flat.further, flat.epsilon_after)
    has_displacements = modular.alpha or modular.epsilon or modular.composite
    pulse = SidebandPulse(flat.sideband, flat.order)
    duration = check_number("duration (s)", flat.duration, 0, MAX_DURATION)
    rate = check_number("quench (1/s)", flat.quench, 0, MAX_QUENCH_RATE)
    found: Round
    if duration or rate:
        found = ContinuousStep(duration, rate, flat.order)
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
            raise InputError(f"order = {pulse.order} needs a sideband pulse or a continuous step")
    found._accept(flat.repump, flat.mode)
    return found
