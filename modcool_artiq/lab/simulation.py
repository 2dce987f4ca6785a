"""Play a schedule through the cooling kernel, and look at what it does to the emulated ion."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.truth import MotionalState, motional_states
from modcool_artiq.errors import ApparatusError
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.limits import MAX_TRAJECTORIES, check_integer


@dataclass(frozen=True)
class Simulation:
    """The true state before cooling and after each round, and the rounds' duration in seconds."""

    initial: MotionalState
    rounds: list[MotionalState]
    duration: float
    repumps: int

    @property
    def final(self) -> MotionalState:
        """The state after the last round."""
        return self.rounds[-1] if self.rounds else self.initial


class _OneShot(CoolingSequence):
    @kernel
    def play(self) -> None:
        self.core.reset()
        self.setup()
        self.cool()
        self.finish()


def simulate(
    environment: HasEnvironment,
    ion: Ion,
    schedule: Schedule,
    trajectories: int,
    progress: Callable[[float], None],
) -> Simulation:
    """Play one shot, then average the light that the ion saw over `trajectories` trajectories."""
    trajectories = check_integer("trajectories", trajectories, 64, MAX_TRAJECTORIES)
    shot = _OneShot(environment)
    shot.load(Schedule(()))
    preparation_mu = shot.lead_mu
    shot.load(schedule)
    ion.last_shot = None
    shot.play()
    repumps = [1, *(len(item.pulse_groups()) for item in schedule.rounds)]
    states: list[MotionalState] = []
    if ion.last_shot:
        states = motional_states(ion.parameters, *ion.last_shot, ion.rng, trajectories, progress)
    if len(states) != sum(repumps):
        raise ApparatusError(
            f"the ion saw {len(states)} separate repumps of the {sum(repumps)} that were played: "
            "it is lost, or the 854 and 397 nm light does not reach it"
        )
    initial, *rounds = (states[count - 1] for count in itertools.accumulate(repumps))
    duration = shot.core.mu_to_seconds(shot.lead_mu - preparation_mu)
    return Simulation(initial, rounds, duration, sum(repumps[1:]))
