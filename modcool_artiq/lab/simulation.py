"""Play a schedule through the cooling kernel, and look at what it does to the emulated ion.

A round is one unit of a cooling schedule: modular pulses with their repumps, one sideband pulse
with its repump, or one stretch of continuous cooling. The ion records the light that it sees as
operations: 729 nm pulses, repumps, and quenches. A quench is 729 nm light with weak 854 nm light,
as in continuous cooling. A trajectory is one Monte Carlo history of the ion under that light. Names
that end in `_mu` are in machine units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.light import Operations, Quench, Repump
from modcool_artiq.emulator.ion.shots import InitialState
from modcool_artiq.emulator.ion.truth import Look, MotionalState, motional_states
from modcool_artiq.errors import ApparatusError
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.lab.round_ends import ends_within_quench, find_round_ends
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.limits import MAX_TRAJECTORIES, check_integer
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.model.rounds import ModularRound
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE

# The errors come from the scatter of the trajectories, and would be too rough with fewer.
_FEWEST_TRAJECTORIES = 64


@dataclass(frozen=True)
class Simulation:
    """The ion's true state before cooling and after each round.

    Each of the `rounds` is the state of the mode that this round cools, and `initial` is that of
    the first round's mode. `modes` has the final state of every mode.

    `duration` is the seconds that the schedule adds to a shot, in which it plays `repumps` repumps.
    `times` has the seconds from the end of the state preparation to the end of each round.
    """

    initial: MotionalState
    rounds: list[MotionalState]
    duration: float
    repumps: int
    times: list[float] = field(default_factory=list)
    modes: dict[str, MotionalState] = field(default_factory=dict)

    @property
    def final(self) -> MotionalState:
        """The state after the last round."""
        return self.rounds[-1] if self.rounds else self.initial

    @property
    def photons(self) -> float:
        """The mean number of photons that the ion scattered in all the rounds."""
        return self.final.photons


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
    """Play one shot, and then follow the ion through the light that it saw.

    A noisy ion is averaged over `trajectories`. `progress` is told the fraction that is done.
    """
    trajectories = check_integer(
        "trajectories", trajectories, _FEWEST_TRAJECTORIES, MAX_TRAJECTORIES
    )
    shot = _OneShot(environment)
    # `lead_mu` is the length of the state preparation and the cooling. Its value for an empty
    # schedule is subtracted, which leaves the cooling alone.
    shot.load(Schedule(()))
    preparation_mu = shot.lead_mu
    shot.load(schedule)
    duration = shot.core.mu_to_seconds(shot.lead_mu - preparation_mu)
    operations, start = _play_and_watch(shot, ion, schedule)

    apparatus = environment.get_device(DEVICE)
    calibration = apparatus.store(environment).current()
    sequence = Sequence(apparatus.survey(), calibration).prepare()
    prepared_mu = sequence.now_mu
    round_ends = sequence.cool(schedule.rounds).round_ends
    last_end = shot.core.mu_to_seconds(sequence.now_mu - prepared_mu)
    # `round_ends` count from the start of the optical pumping. Shift them so that they count from
    # the end of the state preparation, which puts the last at `last_end`.
    times = [last_end - (round_ends[-1] - end) for end in round_ends]
    if times:
        times[-1] = duration  # This includes returning the 729 nm AOMs to their idle state.

    # A look asks for one mode's state after a given count of operations. There is one before the
    # cooling, one after each round, and one at the end for each of the other modes.
    count_when_prepared = _counts_at_repumps(operations)[0]
    operations, counts = find_round_ends(
        operations, schedule.rounds, round_ends, calibration.pump_time
    )
    cooled_modes = [item.mode for item in schedule.rounds]
    first_mode = cooled_modes[0] if cooled_modes else AXIAL
    looks = [_look(count_when_prepared, first_mode), *map(_look, counts, cooled_modes)]
    final_looks = {mode: _look(looks[-1].done, mode) for mode in MODE_NAMES}
    all_looks = looks + [look for look in final_looks.values() if look != looks[-1]]
    states = motional_states(
        ion.parameters, operations, start, all_looks, ion.rng, trajectories, progress
    )
    state_at = dict(zip(all_looks, states, strict=True))
    return Simulation(
        initial=states[0],
        rounds=states[1 : len(looks)],
        duration=duration,
        repumps=_repumps_in(schedule),
        times=times,
        modes={mode: state_at[look] for mode, look in final_looks.items()},
    )


def _look(count: int, mode: str) -> Look:
    return Look(count, MODE_NAMES.index(mode))


def _repumps_in(schedule: Schedule) -> int:
    """Return how many repumps the rounds have."""
    repumps = 0
    for item, runs_on in zip(schedule.rounds, ends_within_quench(schedule.rounds), strict=True):
        if isinstance(item, ModularRound):
            repumps += len(item.pulse_groups())  # A repump follows each group of pulses.
        elif not runs_on:
            repumps += 1
    return repumps


def _counts_at_repumps(operations: Operations) -> list[int]:
    """Return how many operations are over at the end of each repump."""
    return [
        count
        for count, operation in enumerate(operations, start=1)
        if isinstance(operation, Repump)
    ]


def _play_and_watch(
    shot: _OneShot, ion: Ion, schedule: Schedule
) -> tuple[Operations, InitialState]:
    """Play a shot, and return the light that the ion saw and the state in which that found it.

    Raise ApparatusError if light that was played did not reach the ion.
    """
    ion.last_shot = None
    ion.draws_outcomes = False
    try:
        shot.play()
    finally:
        ion.draws_outcomes = True
    operations, start = ion.last_shot or ((), None)

    repumps_played = _repumps_in(schedule) + 1  # The state preparation is a repump too.
    repumps_seen = len(_counts_at_repumps(operations))
    if start is None or repumps_seen < repumps_played:
        raise ApparatusError(
            f"the ion saw {repumps_seen} separate repumps of the {repumps_played} that were "
            "played: it is lost, or the 854 and 397 nm light does not reach it"
        )
    saw_quench = any(isinstance(operation, Quench) for operation in operations)
    if any(ends_within_quench(schedule.rounds)) and not saw_quench:
        raise ApparatusError("the ion saw no 729 nm light during continuous cooling")
    return operations, start
