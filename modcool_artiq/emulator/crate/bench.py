"""The optical table: it turns queued events into light on the ion, as time passes."""

from dataclasses import dataclass, field
from typing import NamedTuple

from modcool_artiq.emulator.crate import optics
from modcool_artiq.emulator.crate.events import Burst, Event, burst
from modcool_artiq.emulator.crate.optics import COHERENT, Accumulator
from modcool_artiq.emulator.crate.registers import Registers
from modcool_artiq.emulator.crate.replay import Replay, Update
from modcool_artiq.emulator.crate.topology import Topology
from modcool_artiq.emulator.ion.ion import Ion, Step
from modcool_artiq.emulator.ion.light import Light, Segment

_MOST_REMEMBERED = 20_000


@dataclass(eq=False)
class _State:
    """The registers at a moment, and their light, without phases. Equal states are shared."""

    registers: Registers
    light: Light


class _Passage(NamedTuple):
    """What a stretch of events did, in times from its origin."""

    state: _State
    steps: list[Step]
    accumulators: dict[str, Accumulator]


@dataclass
class Recording:
    """The events that fired and the light that they made, in absolute machine units."""

    events: list[Event] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)


class Bench:
    """Holds events until their time has come. A stretch seen before is not worked out again."""

    def __init__(self, topology: Topology, ion: Ion, errors: list[str]) -> None:
        self._topology, self._ion, self._errors = topology, ion, errors
        self.time_mu = 0
        self.recording: Recording | None = None
        self.queue: list[tuple[int, Burst]] = []
        self._updates: list[Update] = []
        self._states: dict[frozenset[object], _State] = {}
        self._passages: dict[object, _Passage] = {}
        self._state = self._shared(Registers.at_start_up(topology))
        coherent = (role for role, s in topology.sources.items() if role in COHERENT and s.chip)
        self._accumulators = dict.fromkeys(coherent, Accumulator())

    @property
    def registers(self) -> Registers:
        """The crate's registers now; not to be changed."""
        return self._state.registers

    @property
    def light(self) -> Light:
        """The light on the ion now, with all phases given as zero."""
        return self._state.light

    def _shared(self, registers: Registers) -> _State:
        key = frozenset(item for item in registers.items() if item[1])
        if key not in self._states:
            sources = self._topology.sources.items()
            outputs = {role: optics.output(s, registers, self._topology) for role, s in sources}
            self._states[key] = _State(registers, optics.light(outputs, {}))
        return self._states[key]

    def reset(self) -> None:
        """Drop the queued events, and any SPI transaction that they leave open."""
        self.queue = []
        kept = Registers(item for item in self.registers.items() if item[0][0] != "frame")
        self._state = self._shared(kept)

    def run_until(self, until_mu: int) -> None:
        """Fire the events before `until_mu`, and let the ion live up to then."""
        if until_mu <= self.time_mu:
            return
        due, first_mu = self._take_due(until_mu)
        light = self._state.light
        if not light.doppler or self.recording or self._updates or not self._ion.settled:
            self._work_out(due, self.time_mu, until_mu)
        else:
            origin_mu = max(first_mu & ~7, self.time_mu) if due else until_mu
            if origin_mu > self.time_mu:
                self._ion.glow(
                    self.time_mu, origin_mu, light._replace(tones=()) if light.tones else light
                )
            if due:
                self._recall(due, origin_mu, until_mu)
        self.time_mu = until_mu

    def _take_due(self, until_mu: int) -> tuple[list[tuple[int, Burst]], int]:
        due, later, first_mu = [], [], until_mu
        for item in self.queue:
            start_mu, events = item
            if start_mu + events.first_mu >= until_mu:
                later.append(item)
                continue
            first_mu = min(first_mu, start_mu + events.first_mu)
            if start_mu + events.last_mu < until_mu:
                due.append(item)
                continue
            for side, is_due in ((due, True), (later, False)):
                part = tuple(e for e in events.events if (start_mu + e[0] < until_mu) == is_due)
                side.append((start_mu, burst(part)))
        self.queue = later
        return due, first_mu

    def _recall(self, due: list[tuple[int, Burst]], origin_mu: int, until_mu: int) -> None:
        timing = [(start_mu - origin_mu, events) for start_mu, events in due]
        key = self._state, origin_mu & 7, until_mu - origin_mu, *timing
        passage = self._passages.get(key)
        if passage is None:
            if passage := self._work_out(due, origin_mu, until_mu):
                self._passages[key] = passage
            return
        self._state = passage.state
        for role, (time_mu, turns, rate) in passage.accumulators.items():
            self._accumulators[role] = Accumulator(origin_mu + time_mu, turns, rate)
        self._ion.take(passage.steps, origin_mu)

    def _work_out(
        self, due: list[tuple[int, Burst]], origin_mu: int, until_mu: int
    ) -> _Passage | None:
        """Play events one by one; return what they did, if it holds at any other origin too."""
        if len(self._states) + len(self._passages) > _MOST_REMEMBERED:
            self._states.clear()
            self._passages.clear()
        events = [(start + t, target, data) for start, b in due for t, target, data in b.events]
        events.sort(key=lambda event: event[0])
        registers = Registers(self.registers)
        replay = Replay(self._topology, registers, self._accumulators, self._updates, origin_mu)
        replay.run(events, until_mu)
        self._state = self._shared(registers)
        for kind, channel, time_mu in replay.errors:
            self._errors.append(f"{kind} on {self._topology.name(channel)} at {time_mu} mu")
        if self.recording:
            self.recording.events += events
            self.recording.segments += replay.segments
        steps = self._ion.prepare(replay.segments, origin_mu)
        self._ion.take(steps, origin_mu)
        if not replay.repeatable or replay.errors or not self._ion.settled:
            return None
        restarted = {role: self._accumulators[role] for role in replay.restarted}
        moved = {role: a._replace(time_mu=a.time_mu - origin_mu) for role, a in restarted.items()}
        return _Passage(self._state, steps, moved)
