"""Play a schedule through the cooling kernel, and look at what it does to the emulated ion."""

import bisect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.light import Operations, Pulse, Quench, Repump, end_of
from modcool_artiq.emulator.ion.shots import Start
from modcool_artiq.emulator.ion.truth import Look, MotionalState, motional_states
from modcool_artiq.errors import ApparatusError
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.limits import MAX_TRAJECTORIES, check_integer
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE


@dataclass(frozen=True)
class Simulation:
    """The true state before cooling and after each round, and the rounds' duration in seconds.

    A round's state is that of its own mode, and `initial` that of the first round's. `times` holds
    when each round was over, from the end of the preparation. `modes` has every mode's final state.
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


def _watch(shot: _OneShot, ion: Ion) -> tuple[Operations, Start] | None:
    """Play a shot, and return the light that the ion saw and the state in which that found it."""
    ion.last_shot, ion.draws_outcomes = None, False
    try:
        shot.play()
    finally:
        ion.draws_outcomes = True
    return ion.last_shot


def _cut(quench: Quench, times: list[float]) -> list[Quench]:
    """Cut a quench into pieces at those of the times that fall within it."""
    pieces, now = [Quench(quench.start, ())], quench.start
    for duration, light in quench.stages:
        began, end = now, now + duration
        for stop in (*(time for time in times if began < time < end), end):
            tones = tuple(
                t._replace(phase=t.phase + t.frequency * (now - began)) for t in light.tones
            )
            start, stages = pieces[-1]
            pieces[-1] = Quench(start, (*stages, (stop - now, light._replace(tones=tones))))
            if (now := stop) in times:
                pieces.append(Quench(now, ()))
    return [piece for piece in pieces if piece.stages]


def _nearest(operations: Operations, kind: type[Repump | Quench], times: list[float]) -> list[int]:
    """Return how many operations are done when the one of `kind` ends nearest to each time."""
    ends = [(end_of(x), done) for done, x in enumerate(operations, 1) if isinstance(x, kind)]
    found = []
    for time in times:
        after = bisect.bisect(ends, (time,))
        beside = ends[max(after - 1, 0) : after + 1]
        found.append(min((abs(end - time), done) for end, done in beside)[1])
    return found


def _find_rounds(
    operations: Operations, ends: list[float], unbroken: list[bool], pump_time: float
) -> tuple[Operations, list[int]]:
    """Return the operations, cut where rounds end, and how many are done at each round's end.

    `ends` are on the sequence's clock. An `unbroken` round ends within a quench, and the others
    with a repump. The first and the last repump tell how that clock lies against the ion's.
    """
    repumps = [end_of(step) for step in operations if isinstance(step, Repump)]
    within = [end - pump_time + repumps[0] for end in itertools.compress(ends, unbroken)]
    after = [end - ends[-1] + repumps[-1] for end, x in zip(ends, unbroken, strict=True) if not x]
    pieces: list[Pulse | Repump | Quench] = []
    for step in operations:
        pieces += _cut(step, within) if isinstance(step, Quench) else [step]
    operations = tuple(pieces)
    found = [iter(_nearest(operations, *wanted)) for wanted in ((Repump, after), (Quench, within))]
    return operations, [next(found[x]) for x in unbroken]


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
    operations, start = _watch(shot, ion) or ((), None)
    rounds = schedule.rounds
    unbroken = [
        bool(item.duration and after and after.duration and item.mode == after.mode)
        for item, after in itertools.zip_longest(rounds, rounds[1:])
    ]
    repumps = sum(len(item.pulse_groups()) for item in rounds) - sum(unbroken)
    seen = [done for done, step in enumerate(operations, 1) if isinstance(step, Repump)]
    if start is None or len(seen) <= repumps:
        raise ApparatusError(
            f"the ion saw {len(seen)} separate repumps of the {repumps + 1} that were played: "
            "it is lost, or the 854 and 397 nm light does not reach it"
        )
    if any(unbroken) and not any(isinstance(step, Quench) for step in operations):
        raise ApparatusError("the ion saw no 729 nm light during continuous cooling")
    apparatus = environment.get_device(DEVICE)
    known = apparatus.store(environment).current()
    ends = Sequence(apparatus.survey(), known).prepare().cool(rounds).round_ends
    operations, done = _find_rounds(operations, ends, unbroken, known.pump_time)
    names = list(MODE_NAMES)
    modes = [names.index(item.mode) for item in rounds] or [names.index(AXIAL)]
    looks = [*map(Look, [seen[0], *done], [modes[0], *modes])]
    others = [Look(looks[-1].done, mode) for mode in range(len(names)) if mode != modes[-1]]
    states = motional_states(
        ion.parameters, operations, start, looks + others, ion.rng, trajectories, progress
    )
    final = {look.mode: state for look, state in zip(looks + others, states, strict=True)}
    duration = shot.core.mu_to_seconds(shot.lead_mu - preparation_mu)
    return Simulation(
        states[0],
        states[1 : len(looks)],
        duration,
        repumps,
        [duration - ends[-1] + end for end in ends],
        {name: final[mode] for mode, name in enumerate(names)},
    )
