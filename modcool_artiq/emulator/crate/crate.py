"""The core device: its counter, what the CPU's work costs, DMA, and faults to inject."""

import heapq
import itertools
import logging
from collections import defaultdict
from collections.abc import Callable

from modcool_artiq.emulator.cards.events import Burst, Bursts, Speeds, burst
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.crate.cursor import Timeline
from modcool_artiq.emulator.crate.dma import DmaEngine
from modcool_artiq.emulator.crate.firmware import Firmware
from modcool_artiq.emulator.crate.gateware import Gateware
from modcool_artiq.emulator.crate.i2c import BYTES_TO_READ_A_WORD, I2c
from modcool_artiq.emulator.crate.inputs import Gates, Photons, windows
from modcool_artiq.emulator.crate.interruption import Interruption
from modcool_artiq.emulator.crate.lanes import Lanes, Outcome, Submission
from modcool_artiq.emulator.errors import LoggedRTIOError
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.optics.bench import Bench, Recording
from modcool_artiq.emulator.stand_ins import Call
from modcool_artiq.language import DMAError, RTIOUnderflow

logger = logging.getLogger(__name__)
_MOST_QUEUED, _MOST_OUTCOMES = 4096, 20_000
_EVENTS_IN_SET_MU = 8


class Crate:
    """Everything in the crate that outlives an experiment, with the ion behind it.

    `counter_mu` is the RTIO counter as the CPU has reached it. `age` is that of the apparatus,
    in seconds, when the counter was zero. `sync` is called whenever the host gets a turn.
    `levels` holds the level of any TTL input by its channel, and `calls` those of the stand-ins.
    `stalls` holds the time that the CPU will lose before its next "output" or "input".
    `lanes` are the empty output queues, by default as ARTIQ ships them.
    """

    def __init__(
        self,
        topology: Topology,
        ion: Ion,
        speeds: Speeds | None = None,
        age: float = 0.0,
        lanes: Lanes | None = None,
    ) -> None:
        self.topology, self.ion, self.ref_period = topology, ion, topology.ref_period
        self.speeds = speeds or Speeds()
        self.timeline = Timeline(self.ref_period)
        self.counter_mu = 0
        self.min_slack_mu = float("inf")
        self.mains_connected = True
        self.sync: Callable[[], None] = lambda: None
        self.traces: dict[str, tuple[Burst, int]] = {}
        self.dma_buffer: Bursts | None = None
        self.dma = DmaEngine(self)
        self.interruption: Interruption | None = None
        self.errors: list[str] = []
        self.bench = Bench(topology, ion, self.errors)
        self.photons = Photons(ion, self.ref_period)
        self._age = age
        self.gates: dict[int, Gates] = defaultdict(Gates)
        self._lanes = self._empty_lanes = lanes or Lanes()
        self._lanes_origin_mu = self._outcomes = 0
        self.stalls: dict[str, int] = {}
        self._events_to_stall = 0
        self._actions: list[tuple[int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.levels: dict[int, int] = {}
        self.calls: list[Call] = []
        self.firmware, self.gateware = Firmware(), Gateware(self)
        byte_mu = self.mu(self.speeds.eeprom_read / BYTES_TO_READ_A_WORD)
        self.i2c = I2c(lambda: self.wait_until(self.counter_mu + byte_mu))

    def mu(self, seconds: float) -> int:
        """Convert to machine units."""
        return round(seconds / self.ref_period)

    @property
    def speeds(self) -> Speeds:
        """What the CPU's work takes. The commonest costs are also kept in machine units."""
        return self._speeds

    @speeds.setter
    def speeds(self, speeds: Speeds) -> None:
        self._speeds = speeds
        self.event_mu = self.mu(speeds.event)
        self.dds_event_mu = self.mu(speeds.dds_set_mu / _EVENTS_IN_SET_MU)
        self.dma_call_mu = self.mu(speeds.dma_playback_call)
        self.dma_event_mu = self.mu(speeds.dma_playback_event)

    @property
    def elapsed(self) -> float:
        """The seconds of timeline since the crate was made."""
        return self.counter_mu * self.ref_period

    @property
    def age(self) -> float:
        """The apparatus's age in seconds."""
        return self._age + self.elapsed

    @age.setter
    def age(self, age: float) -> None:
        self._age = age - self.elapsed

    def spend(self, seconds: float) -> None:
        """Let time pass while the CPU is busy or the host has the turn."""
        self.wait_until(self.counter_mu + self.mu(seconds))
        self.catch_up()
        self.ion.grow_to(self.age)
        self.sync()

    def wait_until(self, time_mu: int) -> None:
        """Block the CPU until the counter has reached `time_mu`."""
        while self._actions and self._actions[0][0] <= time_mu:
            due_mu, _, action = heapq.heappop(self._actions)
            self.bench.run_until(due_mu)
            action()
        if time_mu > self.counter_mu:
            self.counter_mu = (time_mu + 7) & ~7

    def catch_up(self) -> None:
        """Bring the light and the ion up to the counter."""
        self.bench.run_until(self.counter_mu)

    def drain(self) -> None:
        """Let every queued event fire, and fail on errors that hardware would only have logged."""
        ends = (start_mu + events.last_mu + 1 for start_mu, events in self.bench.queue)
        self.wait_until(max(ends, default=0))
        self.catch_up()
        self.raise_logged_errors()

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        """Call `action` when that much more timeline has passed, for instance to inject a fault."""
        self.at(self.counter_mu + self.mu(seconds), action)

    def at(self, time_mu: int, action: Callable[[], None]) -> None:
        """Call `action` once the events before `time_mu` have fired."""
        heapq.heappush(self._actions, (time_mu, next(self._order), action))

    @property
    def mains_period_mu(self) -> float:
        """The time between the trigger's rising edges, of which one is at zero."""
        return 1 / (self.ion.parameters.mains_frequency * self.ref_period)

    def level(self, channel: int, time_mu: int) -> int:
        """Return the level on a TTLInOut's line, at a time up to which the events have fired."""
        registers = self.bench.registers
        if registers["drives", channel]:
            return registers["ttl", channel]
        if self.mains_connected and channel == self.topology.inputs.get("trigger"):
            return int(time_mu / self.mains_period_mu % 1 < 0.5)
        return int(bool(self.levels.get(channel, 0)))

    def stall(self, seconds: float, before: str = "output", *, after_events: int = 0) -> None:
        """Hold the CPU up once, just before its next "output" or "input".

        `after_events` more output events go first, so the stall can strike within a transfer.
        """
        if before not in ("output", "input"):
            raise ValueError(f'a stall comes before "output" or "input", not {before!r}')
        if stall_mu := self.stalls.pop(before, 0) + self.mu(seconds):
            self.stalls[before] = stall_mu
        if before == "output":
            self._events_to_stall = after_events

    def serve_stall(self, before: str) -> None:
        """Spend any stall that is due."""
        self.counter_mu += self.stalls.pop(before, 0)

    def cut_off(self, after_events: int = 0) -> None:
        """Stop the kernel dead once it has written, recorded or played that many more events.

        Its `finally` clauses have no effect, and the host gets ConnectionResetError.
        """
        self.interruption = Interruption(after_events)

    def end_kernel(self) -> None:
        """Let go of what only a running kernel has."""
        self.firmware.end_kernel()
        self.dma_buffer = None
        if self.interruption and self.interruption.has_struck:
            self.interruption = None

    def record(self) -> Recording:
        """Return a recording that fills with all events and light from now on."""
        self.catch_up()
        self.bench.recording = Recording()
        return self.bench.recording

    def output(self, events: Burst, start_mu: int, event_cost_mu: int = 0) -> None:
        """Submit events from the CPU, or add them to the DMA trace that is being recorded."""
        if self.interruption and self.interruption.strikes_within(events):
            if written := events.events[: self.interruption.events_left]:
                self.output(burst(written), start_mu, event_cost_mu)
            self.interruption.strike()
        if self.dma_buffer is not None:
            self.dma_buffer.append((start_mu, events))
        elif not self.dma.holds_bus:
            self.submit(events, start_mu, event_cost_mu or self.event_mu)

    def submit(self, events: Burst, start_mu: int, event_cost_mu: int) -> None:
        """Write events into the output queues; raise RTIOUnderflow at the first that is late."""
        if self.stalls and "output" in self.stalls:
            ahead = self._events_to_stall
            if 0 < ahead < len(events.events):
                self.submit(burst(events.events[:ahead]), start_mu, event_cost_mu)
                return self.submit(burst(events.events[ahead:]), start_mu, event_cost_mu)
            if ahead:
                self._events_to_stall -= len(events.events)
            else:
                self.serve_stall("output")
        lanes, began_mu = self._lanes, self.counter_mu - self._lanes_origin_mu
        if began_mu > lanes.horizon_mu:
            lanes, began_mu = self._empty_lanes, self.counter_mu & 7
            self._lanes_origin_mu = self.counter_mu - began_mu
        submission = events, start_mu - self._lanes_origin_mu, began_mu, event_cost_mu
        outcome = lanes.outcomes.get(submission) or self._write(lanes, submission)
        self._lanes = outcome.lanes
        self.counter_mu += outcome.elapsed_mu
        queue = self.bench.queue
        queue.append((start_mu, outcome.queued))
        if outcome.windows:
            for gates, opens_mu, closes_mu in outcome.windows:
                gates.switch(start_mu, opens_mu, closes_mu)
        if outcome.queued is not events:
            self._report(outcome, start_mu)
        if outcome.min_slack_mu < self.min_slack_mu:
            self.min_slack_mu = outcome.min_slack_mu
        if len(queue) > _MOST_QUEUED:
            self.catch_up()

    def _write(self, lanes: Lanes, submission: Submission) -> Outcome:
        outcome = lanes.outcomes[submission] = lanes.write(*submission)
        outcome.windows = windows(outcome.queued, self.topology.counters, self.gates)
        self._outcomes += 1
        if self._outcomes > _MOST_OUTCOMES:
            self._empty_lanes, self._outcomes = lanes.emptied(), 0
        return outcome

    def _report(self, outcome: Outcome, start_mu: int) -> None:
        for time_mu, target, _ in outcome.out_of_sequence:
            where = self.topology.name(target >> 8)
            self.errors.append(f"sequence error on {where} at {start_mu + time_mu} mu")
        if outcome.late:
            time_mu = start_mu + outcome.late[0]
            raise RTIOUnderflow(
                f"RTIO underflow on {self.topology.name(outcome.late[1] >> 8)} at {time_mu} mu, "
                f"slack {time_mu - self.counter_mu} mu"
            )

    def reset(self) -> None:
        """Empty all FIFOs: events that have not fired never will."""
        if self.interruption:
            self.interruption.strike_if_due()
        self.catch_up()
        self.bench.reset()
        self._lanes = self._empty_lanes
        self.gateware.fifos.clear()
        for gates in self.gates.values():
            gates.closed.clear()
            gates.open_since_mu = None

    def trace(self, name: str) -> tuple[Burst, int]:
        """Return a DMA trace and its duration."""
        if name not in self.traces:
            raise DMAError(f"DMA trace {name!r} not found")
        self.counter_mu += self.mu(self.speeds.dma_lookup)
        return self.traces[name]

    def raise_logged_errors(self) -> None:
        """Fail on the errors that hardware would only have logged."""
        errors, self.errors[:] = self.errors[:], []
        if errors:
            for error in errors[:10]:
                logger.error("RTIO %s", error)
            raise LoggedRTIOError(f"{len(errors)} RTIO event(s) dropped; the first: {errors[0]}")
