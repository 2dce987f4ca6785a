"""What a stretch of events does, worked out once for every time that it is played."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from modcool_artiq.emulator.cards.events import Bursts, in_order
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.light import Light
from modcool_artiq.emulator.ion.script import Script, Step
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beams import Accumulator, Optics, Output
from modcool_artiq.emulator.optics.replay import Replay

_MOST_REMEMBERED, _MOST_OPENINGS = 20_000, 200
# So many of the first bursts are tried alone: enough for cooling and the wait for a trigger.
_SPLITS = 4


@dataclass(eq=False, slots=True)
class State:
    """The registers at a moment, and their light, without phases. Equal states are shared.

    `steps` are those of a stretch with no events, and are empty unless the light cools.
    """

    registers: Registers
    outputs: dict[str, Output]
    light: Light
    steps: list[Step]


@dataclass(eq=False, slots=True)
class Passage:
    """What some bursts do between two spells of cooling light, in times from the first's start.

    No event comes before `first_mu`. The light is steady before `settled_mu`, and an event from
    `clear_mu` on cannot meet any of these on a bus or in a coarse cycle. `restarted` names the
    `accumulators`.
    """

    state: State
    steps: list[Step]
    restarted: frozenset[str]
    accumulators: dict[str, Accumulator]
    first_mu: int
    settled_mu: int
    clear_mu: int

    def then(self, later: "Passage", offset_mu: int) -> "Passage":
        """Return this passage, which restarts no phase, and one that starts `offset_mu` later."""

        def moved(time_mu: int | None) -> int | None:
            return None if time_mu is None else time_mu + offset_mu

        first, *rest = later.steps
        steps = [*self.steps[:-1], replace(self.steps[-1], end_mu=moved(first.end_mu))]
        for step in rest:
            ended = step.programme, step.programme_start_mu + offset_mu
            steps.append(Step(moved(step.start_mu), moved(step.end_mu), step.cooling, *ended))
        return Passage(
            later.state,
            steps,
            later.restarted,
            {role: a.delayed(offset_mu) for role, a in later.accumulators.items()},
            self.first_mu,
            later.settled_mu + offset_mu,
            later.clear_mu + offset_mu,
        )


class _Opening(NamedTuple):
    """A stretch that has been played up to its last burst, with the first starting at a time."""

    start_mu: int
    replay: Replay
    script: Script
    steps: list[Step]


class Passages:
    """The states and passages for one data sheet of the ion. `phases` tells the present ones."""

    def __init__(
        self, topology: Topology, ion: Ion, phases: Callable[[], dict[str, Accumulator]]
    ) -> None:
        self._topology, self._ion, self._phases = topology, ion, phases
        self.sheet, self.optics = ion.nominal, Optics.of(ion.nominal, topology)
        self._recurrence_mu = topology.recurrence_mu
        self._states: dict[frozenset[object], State] = {}
        self._passages: dict[object, Passage | None] = {}
        self._openings: dict[object, _Opening] = {}

    def state(self, registers: Registers) -> State:
        """Return the state with these registers, which must not be changed afterwards."""
        key = frozenset(item for item in registers.items() if item[1])
        if key not in self._states:
            if len(self._states) > _MOST_REMEMBERED:
                self._states.clear()
            outputs = {
                role: beams.output(source, registers, self._topology, self.optics)
                for role, source in self._topology.sources.items()
            }
            light = beams.light(outputs, {}, self._topology)
            steps = [Step(None, None, self._ion.repertoire.cooling(light))] if light.doppler else []
            self._states[key] = State(registers, outputs, light, steps)
        return self._states[key]

    def find(self, state: State, bursts: Bursts, splits: int = _SPLITS) -> Passage | None:
        """Return what bursts do from a state with cooling light, if that is the same at any time.

        It is not if an event fails, a tone has a phase from before, or no cooling light follows.
        """
        start_mu = bursts[0][0]
        parts: list[object] = [state, start_mu % self._recurrence_mu]
        for time_mu, events in bursts:
            parts += time_mu - start_mu, events
        key = tuple(parts)
        try:
            return self._passages[key]
        except KeyError:
            pass
        if len(self._passages) > _MOST_REMEMBERED:
            self._passages.clear()
        try:
            found = self._in_two(state, bursts, splits) if splits else self._play(state, bursts)
        except NotEmulated:  # It is raised again if the light gets that far.
            found = None
        self._passages[key] = found
        return found

    def _in_two(self, state: State, bursts: Bursts, splits: int) -> Passage | None:
        """Take the first burst apart from the rest, where they cannot act on each other.

        A shot begins by setting every beam, after which it no longer matters what came before.
        """
        rest = bursts[1:]
        head = self.find(state, bursts[:1], 0) if rest else None
        if not head or head.restarted or _first_mu(rest) < bursts[0][0] + head.clear_mu:
            return self._play(state, bursts)
        tail = self.find(head.state, rest, splits - 1)
        return tail and head.then(tail, rest[0][0] - bursts[0][0])

    def _play(self, state: State, bursts: Bursts) -> Passage | None:
        """The points of a scan differ only in their last burst, so the others are played once."""
        start_mu, (last_mu, last) = bursts[0][0], bursts[-1]
        count = len(bursts) - 1
        if any((time_mu + b.last_mu) | 7 >= last_mu + last.first_mu for time_mu, b in bursts[:-1]):
            count = 0
        timing = [(time_mu - start_mu, events) for time_mu, events in bursts]
        first_mu = _first_mu(timing)
        origin_mu, replay, script, steps = self._open(state, start_mu, first_mu, timing[:count])
        replay, script = replay.copy(), script.copy()
        replay.play(in_order(timing[count:], origin_mu))
        last_mu = origin_mu + max(time_mu + events.last_mu for time_mu, events in timing)
        settled_mu = replay.settle(last_mu)
        if not replay.repeatable or replay.errors or not replay.segments[-1].light.doppler:
            return None
        steps = steps + script.read(replay.segments, origin_mu, self.sheet)
        steps[0] = replace(steps[0], start_mu=None)
        steps[-1] = replace(steps[-1], end_mu=None)
        return Passage(
            self.state(replay.registers),
            steps,
            frozenset(replay.restarted),
            {role: replay.accumulators[role].delayed(-origin_mu) for role in replay.restarted},
            first_mu,
            settled_mu - origin_mu,
            max(settled_mu, last_mu + 8, replay.buses_free_mu) - origin_mu,
        )

    def _open(self, state: State, start_mu: int, first_mu: int, timing: Bursts) -> _Opening:
        key = state, start_mu % self._recurrence_mu, first_mu, *timing
        if key not in self._openings:
            if len(self._openings) >= _MOST_OPENINGS:
                self._openings.clear()
            before = state.registers, state.outputs, dict(self._phases())
            replay = Replay(self._topology, self.optics, *before, [], start_mu + first_mu - 1)
            script = self._ion.new_script()
            replay.play(in_order(timing, start_mu))
            steps = script.read(replay.flight.take_ended(), start_mu, self.sheet)
            self._openings[key] = _Opening(start_mu, replay, script, steps)
        return self._openings[key]


def _first_mu(bursts: Bursts) -> int:
    return min(time_mu + events.first_mu for time_mu, events in bursts)
