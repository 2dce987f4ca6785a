"""The flat form of a round, in which eleven fields describe any of the three kinds.

Users build a round as `Round(sideband=3)`, read any field from any round, and apply the tools of
`dataclasses` to it. Every round inherits from `FlatRound`, so that all of this works. mypy is not
told of that, so our own code must ask for a round's kind before it reads a value.
"""

import dataclasses
from dataclasses import dataclass

from modcool_artiq.model.modes import AXIAL


@dataclass(frozen=True, repr=False)
class FlatRound:
    """The arguments of `Round(...)`. The kinds in `model.rounds` explain each of them."""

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
        """Let `Round` check the values, when a user's own subclass of it is built."""

    def __repr__(self) -> str:
        used = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(FlatRound)
            if getattr(self, field.name) != field.default
        ]
        return f"Round({', '.join(used)})"

    @property
    def composite(self) -> bool:
        """Whether this is a modular round with more pulses than a plain one, or another axis."""
        return bool(self.phase or self.further or self.epsilon_after)

    @property
    def measurements(self) -> tuple[tuple[float, float], ...]:
        """The (epsilon, phase) of each pulse before a modular round's correction, in time order."""
        return ((self.epsilon, self.phase), *self.further)
