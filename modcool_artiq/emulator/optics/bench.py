"""The optical table: it turns queued events into light on the ion, as time passes."""

from dataclasses import dataclass, field

from modcool_artiq.emulator.cards.events import Bursts, Event, in_order, parted
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.light import Light, Segment
from modcool_artiq.emulator.optics.beams import COHERENT, Accumulator
from modcool_artiq.emulator.optics.flight import Flight
from modcool_artiq.emulator.optics.passages import Passage, Passages
from modcool_artiq.emulator.optics.replay import Replay, Update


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
        self._restarts: dict[frozenset[str], tuple[int, Passage]] = {}
        self._flight: Flight | None = None
        self._script = ion.new_script()
        # Whether nothing is on its way to the ion, and no programme awaits cooling light.
        self._settled = True
        self._passages = Passages(topology, ion, self._current_accumulators)
        self._state = self._passages.state(Registers.at_start_up(topology))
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

    def reset(self) -> None:
        """Drop the queued events, which may cut an SPI transaction short."""
        self.queue = []
        self._state = self._passages.state(self.registers.after_reset())

    def run_until(self, until_mu: int) -> None:
        """Fire the events before `until_mu`, and let the ion live up to then."""
        since_mu, ion = self.time_mu, self._ion
        if until_mu <= since_mu:
            return
        if self._passages.sheet is not ion.nominal:  # A test or the controller has changed it.
            self._passages = Passages(self._topology, ion, self._current_accumulators)
            self._state = self._passages.state(self.registers)
        due, state = self._take_due(until_mu), self._state
        if not (self._settled and state.steps) or self.recording:
            self._work_out(due, until_mu)
        elif not due:
            ion.take(state.steps, since_mu, since_mu, until_mu)
        else:
            passage, start_mu = self._passages.find(state, due), due[0][0]
            if (
                passage
                and since_mu <= start_mu + passage.first_mu
                and start_mu + passage.settled_mu <= until_mu
            ):
                self._state = passage.state
                self._restarts[passage.restarted] = start_mu, passage
                ion.take(passage.steps, start_mu, since_mu, until_mu)
            else:
                self._work_out(due, until_mu)
        self.time_mu = until_mu

    def _take_due(self, until_mu: int) -> Bursts:
        queue, self.queue = self.queue, []
        for start_mu, events in queue:
            if start_mu + events.last_mu >= until_mu:
                break
        else:
            return queue
        due: Bursts = []
        for start_mu, events in queue:
            if start_mu + events.first_mu >= until_mu:
                self.queue.append((start_mu, events))
            elif start_mu + events.last_mu < until_mu:
                due.append((start_mu, events))
            else:
                early, late = parted(events, until_mu - start_mu)
                due.append((start_mu, early))
                self.queue.append((start_mu, late))
        return due

    def _current_accumulators(self) -> dict[str, Accumulator]:
        restarts = [
            (accumulator.delayed(start_mu), role)
            for start_mu, passage in self._restarts.values()
            for role, accumulator in passage.accumulators.items()
        ]
        self._restarts.clear()
        self._accumulators.update((role, accumulator) for accumulator, role in sorted(restarts))
        return self._accumulators

    def _work_out(self, due: Bursts, until_mu: int) -> None:
        """Play events one by one."""
        events, state, since_mu = in_order(due, 0), self._state, self.time_mu
        before = state.registers, state.outputs, self._current_accumulators(), self._updates
        replay = Replay(self._topology, self._passages.optics, *before, since_mu, self._flight)
        replay.play(events)
        replay.finish(until_mu)
        self._flight = None if replay.flight.settled else replay.flight
        self._state, self._settled = self._passages.state(replay.registers), False
        for kind, channel, time_mu in replay.errors:
            self._errors.append(f"{kind} on {self._topology.name(channel)} at {time_mu} mu")
        if self.recording:
            self.recording.events += events
            self.recording.segments += replay.segments
        steps = self._script.read(replay.segments, since_mu, self._ion.nominal)
        self._settled = self._script.settled and not (self._updates or self._flight)
        self._ion.take(steps, since_mu, since_mu, until_mu)
