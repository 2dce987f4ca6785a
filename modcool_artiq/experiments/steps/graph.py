"""Which calibration steps there are, and which of them rest on which."""

from collections.abc import Iterable, Iterator

from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import decays, flops, motion, sidebands, spin, tones
from modcool_artiq.experiments.steps.procedure import EXTRA_TIME, ModeStep, Procedure
from modcool_artiq.model.modes import AXIAL, MODE_NAMES

# Each comes after those that it needs or uses.
PROCEDURES: tuple[type[Procedure], ...] = (
    *(spin.Readout, spin.Carrier, flops.Rabi, decays.Repump, decays.Dephasing),
    *(decays.QuenchRateStep, decays.QuenchShift, flops.Balance, tones.Stark, flops.Compression),
    *(sidebands.ModeFrequency, sidebands.Slope, motion.Beat, motion.Force, motion.Doppler),
)


def _kinds_and_modes() -> list[tuple[type[Procedure], str]]:
    pairs = [(kind, AXIAL) for kind in PROCEDURES]
    for mode in MODE_NAMES:
        if mode != AXIAL:
            pairs += [(kind, mode) for kind in PROCEDURES if issubclass(kind, ModeStep)]
    return pairs


def step_names() -> list[str]:
    """Return the name of every step, in the order in which they run."""
    return [kind.name_on(mode) for kind, mode in _kinds_and_modes()]


class StepGraph:
    """Every step, made for one session, and the links between them."""

    def __init__(
        self, session: Session, shot_factor: float = 1.0, extra_time: float = EXTRA_TIME
    ) -> None:
        steps = [kind(session, mode, shot_factor, extra_time) for kind, mode in _kinds_and_modes()]
        self._by_name = {step.name: step for step in steps}

    def __iter__(self) -> Iterator[Procedure]:
        return iter(self._by_name.values())

    def find(self, kind: type[Procedure], mode: str) -> Procedure:
        """Return the step of this kind; for a step of a mode, that of `mode`."""
        return self._by_name[kind.name_on(mode)]

    def that_measures(self, value: str) -> Procedure:
        """Return the step that measures the value with this flat name."""
        return next(step for step in self if value in step.values)

    def linked(self, step: Procedure, kinds: Iterable[type[Procedure]]) -> list[Procedure]:
        """Return the steps that `step` means by these kinds."""
        return [self.find(kind, step.mode_name) for kind in kinds]

    def all_needs(self, step: Procedure) -> set[Procedure]:
        """Return the steps that this one needs, and those that they need in turn."""
        needs = self.linked(step, step.needs)
        return set(needs).union(*map(self.all_needs, needs))
