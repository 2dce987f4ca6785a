"""The optical table: it turns queued events into light on the ion, as time passes."""

from dataclasses import dataclass, field
from typing import NamedTuple

from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.ion.ion import Ion, Step
from modcool_artiq.emulator.ion.light import Light, Segment
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beams import COHERENT, Accumulator, Optics
from modcool_artiq.emulator.optics.flight import Flight
from modcool_artiq.emulator.optics.replay import Replay, Update

_MOST_REMEMBERED, _MOST_OPENINGS = 20_000, 200
# Bursts, each with its start time.
Bursts = list[tuple[int, Burst]]


@dataclass(eq=False)
class _State:
    """The registers at a moment, and their light, without phases. Equal states are shared."""

    registers: Registers
    light: Light


class _Passage(NamedTuple):
    """What a stretch of events did, in times from its origin."""

    state: _State
    steps: list[Step]
    accumulators: list[tuple[str, Accumulator]]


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
        self.queue: Bursts = []
        self._updates: list[Update] = []
        self._states: dict[frozenset[object], _State] = {}
        self._passages: dict[object, _Passage] = {}
        self._openings: dict[object, tuple[int, Replay]] = {}
        self._restarts: dict[str, tuple[int, Accumulator]] = {}
        self._flight: Flight | None = None
        self._sheet, self._optics = ion.nominal, Optics.of(ion.nominal, topology)
        self._state = self._shared(Registers.at_start_up(topology))
        coherent = (role for role, s in topology.sources.items() if role in COHERENT and s.chip)
        self._accumulators = dict.fromkeys(coherent, Accumulator())

    @property
    def registers(self) -> Registers:
        """The crate's registers now; not to be changed."""
        return self._state.registers

    @property
    def light(self) -> Light:
        """The light that the RF now makes once it has settled, with all phases given as zero."""
        return self._state.light

    def _shared(self, registers: Registers) -> _State:
        key = frozenset(item for item in registers.items() if item[1])
        if key not in self._states:
            if len(self._states) > _MOST_REMEMBERED:
                self._states.clear()
            topology = self._topology
            outputs = {
                role: beams.output(source, registers, topology, self._optics)
                for role, source in topology.sources.items()
            }
            self._states[key] = _State(registers, beams.light(outputs, {}, topology))
        return self._states[key]

    def _follow_the_sheet(self) -> None:
        """Take up any change that a test or the controller has made to the optics."""
        self._sheet = self._ion.nominal
        if (true := Optics.of(self._sheet, self._topology)) != self._optics:
            self._optics = true
            self._states.clear()
            self._state = self._shared(self.registers)

    def reset(self) -> None:
        """Drop the queued events, which may cut an SPI transaction short."""
        self.queue = []
        self._state = self._shared(self.registers.after_reset())

    def run_until(self, until_mu: int) -> None:
        """Fire the events before `until_mu`, and let the ion live up to then."""
        if until_mu <= self.time_mu:
            return
        if self._sheet is not self._ion.nominal:
            self._follow_the_sheet()
        due, first_mu = self._take_due(until_mu)
        light = self._state.light
        unsettled = self._updates or self._flight or not self._ion.settled
        if not light.doppler or self.recording or unsettled:
            self._work_out(due, self.time_mu, until_mu)
        else:
            origin_mu = max(first_mu & ~7, self.time_mu) if due else until_mu
            if origin_mu > self.time_mu:
                self._ion.glow(self.time_mu, origin_mu, light.without_tones())
            if due:
                self._recall(due, origin_mu, until_mu)
        self.time_mu = until_mu

    def _take_due(self, until_mu: int) -> tuple[Bursts, int]:
        due, later, first_mu = [], [], until_mu
        for item in self.queue:
            start_mu, events = item
            if start_mu + events.first_mu >= until_mu:
                later.append(item)
                continue
            if start_mu + events.first_mu < first_mu:
                first_mu = start_mu + events.first_mu
            if start_mu + events.last_mu < until_mu:
                due.append(item)
                continue
            for side, is_due in ((due, True), (later, False)):
                part = tuple(e for e in events.events if (start_mu + e[0] < until_mu) == is_due)
                side.append((start_mu, burst(part)))
        self.queue = later
        return due, first_mu

    def _recall(self, due: Bursts, origin_mu: int, until_mu: int) -> None:
        timing = [(start_mu - origin_mu, events) for start_mu, events in due]
        key = self._state, origin_mu % self._topology.recurrence_mu, until_mu - origin_mu, *timing
        passage = self._passages.get(key)
        if passage is None:
            passage = self._foresee(timing, origin_mu, until_mu - origin_mu)
            if passage is None:
                return self._work_out(due, origin_mu, until_mu)
            self._passages[key] = passage
        self._state = passage.state
        for role, accumulator in passage.accumulators:
            self._restarts[role] = origin_mu, accumulator
        self._ion.take(passage.steps, origin_mu)

    def _current_accumulators(self) -> dict[str, Accumulator]:
        while self._restarts:
            role, (origin_mu, (time_mu, turns, rate)) = self._restarts.popitem()
            self._accumulators[role] = Accumulator(origin_mu + time_mu, turns, rate)
        return self._accumulators

    def _foresee(self, timing: Bursts, origin_mu: int, span_mu: int) -> _Passage | None:
        """Return what some bursts will do, if that would be the same at any other origin.

        The points of a scan differ only in their last burst, so the others are played once.
        """
        if len(self._passages) > _MOST_REMEMBERED:
            self._passages.clear()
        opening, (last_mu, last) = timing[:-1], timing[-1]
        if any((start_mu + b.last_mu) | 7 >= last_mu + last.first_mu for start_mu, b in opening):
            opening = []
        key = self._state, origin_mu % self._topology.recurrence_mu, *opening
        if key not in self._openings:
            if len(self._openings) >= _MOST_OPENINGS:
                self._openings.clear()
            registers, accumulators = Registers(self.registers), dict(self._current_accumulators())
            replay = Replay(self._topology, self._optics, registers, accumulators, [], origin_mu)
            replay.play(_in_order(opening, origin_mu))
            self._openings[key] = origin_mu, replay
        origin_mu, replay = self._openings[key]
        replay = replay.copy()
        replay.play(_in_order(timing[len(opening) :], origin_mu))
        replay.finish(origin_mu + span_mu)
        if not replay.repeatable or replay.errors or not replay.segments[-1].light.doppler:
            return None
        restarted = {role: replay.accumulators[role] for role in replay.restarted}
        moved = [(role, a._replace(time_mu=a.time_mu - origin_mu)) for role, a in restarted.items()]
        steps = self._ion.prepare(replay.segments, origin_mu)
        return _Passage(self._shared(replay.registers), steps, moved)

    def _work_out(self, due: Bursts, origin_mu: int, until_mu: int) -> None:
        """Play events one by one."""
        events, registers = _in_order(due, 0), Registers(self.registers)
        accumulators = self._current_accumulators()
        before = registers, accumulators, self._updates, origin_mu, self._flight
        replay = Replay(self._topology, self._optics, *before)
        replay.play(events)
        replay.finish(until_mu)
        self._flight = None if replay.flight.settled else replay.flight
        self._state = self._shared(registers)
        for kind, channel, time_mu in replay.errors:
            self._errors.append(f"{kind} on {self._topology.name(channel)} at {time_mu} mu")
        if self.recording:
            self.recording.events += events
            self.recording.segments += replay.segments
        self._ion.take(self._ion.prepare(replay.segments, origin_mu), origin_mu)


def _in_order(bursts: Bursts, origin_mu: int) -> list[Event]:
    events = [
        (origin_mu + start_mu + time_mu, target, data)
        for start_mu, events in bursts
        for time_mu, target, data in events.events
    ]
    return sorted(events, key=lambda event: event[0])
