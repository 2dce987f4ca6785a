"""The flat form of a round, in which eleven fields describe any of the three kinds.

A round is one entry of a cooling schedule. It is a modular round, which measures the motion with
the spin and then corrects it, or a pulse on a red sideband, or a step of continuous cooling.

Users build a round as `Round(sideband=3)`, read any field from any round, and apply the tools of
`dataclasses` to it. Every round inherits from `FlatRound`, so that all of this works. mypy is not
told of that inheritance, so our own code must ask for a round's kind before it reads a value.
"""

import dataclasses
from dataclasses import dataclass

from modcool_artiq.model.modes import AXIAL


@dataclass(frozen=True, repr=False)
class FlatRound:
    """The arguments of `Round(...)`. The kinds in `model.rounds` explain them further.

    Attributes:
        alpha: The size of a modular round's correction, as a displacement in phase space.
        epsilon: The size of its first measurement pulse, in the same measure.
        phase: The angle by which that pulse's spin axis is turned, in radians.
        further: The (epsilon, phase) of each further measurement pulse before the correction.
        epsilon_after: The size of a measurement pulse after the correction.
        sideband: The area of a sideband pulse, in radians.
        duration: The length of a continuous step, in seconds.
        quench: The rate at which 854 nm light empties D5/2 during that step, in 1/s.
        order: The red sideband that a pulse or a step drives, where 1 is the first.
        repump: The length of each repump in seconds, or 0 for the calibrated time.
        mode: The name of the mode that is cooled.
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
        """Do nothing, but make the generated `__init__` call this method.

        `Round` overrides it, to check the values when a user's own subclass of it is built.
        """

    def __repr__(self) -> str:
        used = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(FlatRound)
            if getattr(self, field.name) != field.default
        ]
        return f"Round({', '.join(used)})"

    @property
    def composite(self) -> bool:
        """Whether this is a modular round with extra measurement pulses or a `phase`."""
        return bool(self.phase or self.further or self.epsilon_after)

    @property
    def measurements(self) -> tuple[tuple[float, float], ...]:
        """The (epsilon, phase) of each pulse before a modular round's correction, in time order."""
        return ((self.epsilon, self.phase), *self.further)
