"""The core device: its counter, the path of its output events, and faults to inject.

Two times matter. The cursor, `timeline.now_mu`, is the time that a kernel gives to its next event.
The counter, `counter_mu`, is the present, and advances by what the CPU's work costs. An event must
be written while the counter is still behind it, and the margin, cursor − counter, is called its
slack.

A written event goes through the `Lanes`, which may refuse it, into the queue of the `Bench`. The
bench is the model of the cards and AOMs. It turns events into light only when a result is needed,
so it usually lags behind the counter.

A burst is the events of one driver call or one DMA trace, with times from the burst's start. A
submission is one burst being written at a given time. Names that end in `_mu` are in machine units,
and a coarse cycle is 8 of them.
"""

import heapq
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Literal

from modcool_artiq.emulator.cards.events import Burst, Bursts, burst, joined
from modcool_artiq.emulator.cards.rtio import CHANNEL_SHIFT, COARSE_MASK, COARSE_MU
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.crate.cursor import TimeManager
from modcool_artiq.emulator.crate.dma import DmaEngine
from modcool_artiq.emulator.crate.faults import Interruption, Stalls
from modcool_artiq.emulator.crate.firmware import Firmware
from modcool_artiq.emulator.crate.gateware import Gateware
from modcool_artiq.emulator.crate.i2c import BYTES_TO_READ_A_WORD, I2c
from modcool_artiq.emulator.crate.inputs import Gates, windows
from modcool_artiq.emulator.crate.lanes import Lanes, Submission, SubmissionResult
from modcool_artiq.emulator.crate.photons import Photons
from modcool_artiq.emulator.crate.speeds import Speeds
from modcool_artiq.emulator.errors import LoggedRTIOError
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.optics.bench import Bench, BenchRecording
from modcool_artiq.emulator.stand_ins import Call
from modcool_artiq.language import DMAError, RTIOUnderflow

logger = logging.getLogger(__name__)

# These two bound the memory that a long kernel takes. The bench catches up once it holds more
# bursts than the first, and the cache of the lanes' results is dropped once it has more entries
# than the second.
_MOST_QUEUED_BURSTS = 4096
_MOST_REMEMBERED_RESULTS = 20_000
# An AD9910's `set_mu` sends three SPI words of two events each, and the two edges of IO_UPDATE.
_EVENTS_IN_SET_MU = 8
# One fault can drop thousands of events, and the first few tell the cause.
_MOST_LOGGED_ERRORS = 10
# The mains trigger is high for this part of each period.
_MAINS_DUTY_CYCLE = 0.5

# Whether a stall comes before the CPU writes an event, or before it reads one.
StallPlace = Literal["output", "input"]


class Crate:
    """Everything in the crate that outlives an experiment, with the ion behind it.

    `age` is that of the apparatus, in seconds, when the counter is zero. `lanes` are the empty
    output queues, by default as ARTIQ ships them.
    """

    def __init__(
        self,
        topology: Topology,
        ion: Ion,
        speeds: Speeds | None = None,
        age: float = 0.0,
        lanes: Lanes | None = None,
    ) -> None:
        self.topology = topology
        self.ion = ion
        self.ref_period = topology.ref_period
        self.speeds = speeds or Speeds()
        self.timeline = TimeManager(self.ref_period)
        self.counter_mu = 0
        self._age_at_zero = age
        # This is called whenever the host gets a turn. The link to an ion controller replaces it.
        self.sync: Callable[[], None] = lambda: None

        # What a test may read.
        self.min_slack_mu = math.inf  # The least slack that any event has had.
        self.errors: list[str] = []  # The errors that hardware would only have logged.
        self.calls: list[Call] = []  # The calls of the stand-ins.

        # What a test may set or inject.
        self.mains_connected = True
        self.levels: dict[int, int] = {}  # The level on any TTL input, by its channel.
        self.stalls = Stalls()
        self.interruption: Interruption | None = None
        # A heap of (time, serial number, action). The number keeps actions of one time in order.
        self._actions: list[tuple[int, int, Callable[[], None]]] = []
        self._serial_numbers = itertools.count()

        # Outputs. The times in the lanes count from `_lanes_origin_mu`.
        self._empty_lanes = lanes or Lanes()
        self._lanes = self._empty_lanes
        self._lanes_origin_mu = 0
        self._remembered_results = 0
        self.bench = Bench(topology, ion, self.errors)

        # Direct memory access (DMA), by which a kernel records events and plays them quickly.
        self.traces: dict[str, tuple[Burst, int]] = {}  # Each trace's events and duration.
        self.dma_buffer: Bursts | None = None  # The trace that is being recorded, if any.
        self.dma = DmaEngine(self)

        # Inputs.
        self.photons = Photons(ion, self.ref_period)
        self.gates: dict[int, Gates] = defaultdict(Gates)  # By the input's channel.

        self.firmware = Firmware()
        self.gateware = Gateware(self)
        byte_mu = self.mu(self.speeds.eeprom_read / BYTES_TO_READ_A_WORD)
        self.i2c = I2c(wait_a_byte=lambda: self.wait_until(self.counter_mu + byte_mu))

    # Time.

    def mu(self, seconds: float) -> int:
        """Convert seconds to the nearest number of machine units."""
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
        """The emulated seconds since the crate was made."""
        return self.counter_mu * self.ref_period

    @property
    def age(self) -> float:
        """The apparatus's age in seconds, on which its drift depends."""
        return self._age_at_zero + self.elapsed

    @age.setter
    def age(self, age: float) -> None:
        self._age_at_zero = age - self.elapsed

    def wait_until(self, time_mu: int) -> None:
        """Block the CPU until the counter reaches `time_mu`. Run any `at` actions that fall due."""
        while self._actions and self._actions[0][0] <= time_mu:
            due_mu, _, action = heapq.heappop(self._actions)
            self.bench.run_until(due_mu)
            action()
        if time_mu > self.counter_mu:
            # The counter goes in coarse cycles, so round up to one.
            self.counter_mu = (time_mu + COARSE_MU - 1) & COARSE_MASK

    def keep_busy(self, seconds: float) -> None:
        """Block the CPU for a time in seconds."""
        self.wait_until(self.counter_mu + self.mu(seconds))

    def spend(self, seconds: float) -> None:
        """Let a time in seconds pass while the host has its turn, and let the apparatus drift."""
        self.keep_busy(seconds)
        self.catch_up()
        self.ion.drift_to(self.age)
        self.sync()

    def catch_up(self) -> None:
        """Bring the light and the ion up to the counter."""
        self.bench.run_until(self.counter_mu)

    def drain(self) -> None:
        """Let every queued event fire, and fail on errors that hardware would only have logged."""
        ends = (start_mu + events.last_mu + 1 for start_mu, events in self.bench.queue)
        self.wait_until(max(ends, default=0))
        self.catch_up()
        self.raise_logged_errors()

    # Outputs.

    def output(self, events: Burst, start_mu: int, event_cost_mu: int = 0) -> None:
        """Take events from the CPU, for the lanes or for the DMA trace that is being recorded.

        Each event costs the CPU `event_cost_mu`, or the usual time if that is 0.
        """
        if self.interruption and self.interruption.strikes_within(events):
            written_in_time = events.events[: self.interruption.events_left]
            if written_in_time:
                self.output(burst(written_in_time), start_mu, event_cost_mu)
            self.interruption.strike()
        if self.dma_buffer is not None:
            self.dma_buffer.append((start_mu, events))
        elif not self.dma.holds_bus:
            self.submit(events, start_mu, event_cost_mu or self.event_mu)

    def submit(self, events: Burst, start_mu: int, event_cost_mu: int) -> None:
        """Write events into the lanes, and raise RTIOUnderflow at the first that is late.

        The events' times count from `start_mu`. Writing each one advances the counter by
        `event_cost_mu`. This runs several times in every shot, so its usual path calls no helper.
        """
        if self.stalls.output_mu:
            events = self._submit_up_to_stall(events, start_mu, event_cost_mu)

        lanes = self._lanes
        began_mu = self.counter_mu - self._lanes_origin_mu
        if began_mu > lanes.horizon_mu:
            # Every queued event has fired. Counting times from the present coarse cycle makes
            # this submission look like the same one in an earlier shot.
            lanes = self._empty_lanes
            began_mu = self.counter_mu % COARSE_MU
            self._lanes_origin_mu = self.counter_mu - began_mu
        submission = events, start_mu - self._lanes_origin_mu, began_mu, event_cost_mu
        result = lanes.results.get(submission) or self._write(lanes, submission)

        self._lanes = result.lanes
        self.counter_mu += result.elapsed_mu
        queue = self.bench.queue
        queue.append((start_mu, result.queued))
        # A window is the opening and closing of an input's gate by these events.
        if result.windows:
            for gates, opens_mu, closes_mu in result.windows:
                gates.switch(start_mu, opens_mu, closes_mu)
        if result.queued is not events:
            self._report_dropped_events(result, start_mu)
        if result.min_slack_mu < self.min_slack_mu:
            self.min_slack_mu = result.min_slack_mu
        if len(queue) > _MOST_QUEUED_BURSTS:
            self.catch_up()

    def _submit_up_to_stall(self, events: Burst, start_mu: int, event_cost_mu: int) -> Burst:
        """Serve the stall if it falls within these events, and return those still to be written.

        A stall is a pause of the CPU that a test has asked for with `stall`. The events that come
        before it are written here.
        """
        ahead = self.stalls.events_first
        if ahead >= len(events.events) and ahead > 0:
            self.stalls.events_first -= len(events.events)
            return events
        if ahead > 0:
            self.submit(burst(events.events[:ahead]), start_mu, event_cost_mu)
            events = burst(events.events[ahead:])
        self.serve_stall("output")
        return events

    def _write(self, lanes: Lanes, submission: Submission) -> SubmissionResult:
        """Work out what a submission does, and remember that for the next time."""
        result = lanes.write(*submission)
        result.windows = windows(result.queued, self.topology.counters, self.gates)
        lanes.results[submission] = result
        self._remembered_results += 1
        if self._remembered_results > _MOST_REMEMBERED_RESULTS:
            self._empty_lanes = lanes.emptied()
            self._remembered_results = 0
        return result

    def _report_dropped_events(self, result: SubmissionResult, start_mu: int) -> None:
        """Log a submission's sequence errors, and raise RTIOUnderflow if an event was late."""
        for time_mu, target, _ in result.out_of_sequence:
            where = self.topology.name(target >> CHANNEL_SHIFT)
            self.errors.append(f"sequence error on {where} at {start_mu + time_mu} mu")
        if result.late:
            offset_mu, target, _ = result.late
            where = self.topology.name(target >> CHANNEL_SHIFT)
            time_mu = start_mu + offset_mu
            raise RTIOUnderflow(
                f"RTIO underflow on {where} at {time_mu} mu, slack {time_mu - self.counter_mu} mu"
            )

    def raise_logged_errors(self) -> None:
        """Raise LoggedRTIOError if there have been errors that hardware would only have logged."""
        errors = self.errors.copy()
        self.errors.clear()
        if errors:
            for error in errors[:_MOST_LOGGED_ERRORS]:
                logger.error("RTIO %s", error)
            raise LoggedRTIOError(f"{len(errors)} RTIO event(s) dropped; the first: {errors[0]}")

    def reset(self) -> None:
        """Empty all queues, as `core.reset` does. Events that have not fired never will."""
        if self.interruption:
            self.interruption.strike_if_due()
        self.catch_up()
        self.bench.reset()
        self._lanes = self._empty_lanes
        self.gateware.fifos.clear()
        for gates in self.gates.values():
            gates.clear()

    def end_kernel(self) -> None:
        """Release the kernel's cache rows and unfinished DMA trace, and clear a spent `cut_off`."""
        self.firmware.end_kernel()
        self.dma_buffer = None
        if self.interruption and self.interruption.has_struck:
            self.interruption = None

    # DMA traces.

    def start_trace(self) -> Bursts:
        """Send the output events from now on into a new list, and return that list."""
        if self.dma_buffer is not None:
            raise DMAError("DMA is already recording")
        self.dma_buffer = []
        return self.dma_buffer

    def store_trace(self, name: str, recorded: Bursts, duration_mu: int) -> Burst:
        """End the recording, keep its events under a name, and return them."""
        events = joined(tuple(recorded))
        self.traces[name] = events, duration_mu
        self.dma_buffer = None
        self.keep_busy(len(events.events) * self.speeds.dma_record_event)
        return events

    def trace(self, name: str) -> tuple[Burst, int]:
        """Look up a DMA trace, and return its events and its duration in machine units."""
        if name not in self.traces:
            raise DMAError(f"DMA trace {name!r} not found")
        self.counter_mu += self.mu(self.speeds.dma_lookup)
        return self.traces[name]

    # Signals on the TTL inputs.

    @property
    def mains_period_mu(self) -> float:
        """The machine units between the mains trigger's rising edges, of which one is at zero."""
        return 1 / (self.ion.parameters.mains_frequency * self.ref_period)

    def carries_mains(self, channel: int) -> bool:
        """Tell whether the mains trigger's square wave is on this input."""
        return self.mains_connected and channel == self.topology.inputs.get("trigger")

    def level(self, channel: int, time_mu: int) -> int:
        """Return 0 or 1 for a TTLInOut's line, at a time up to which the events have fired."""
        registers = self.bench.registers
        if registers["drives", channel]:
            return registers["ttl", channel]
        if self.carries_mains(channel):
            cycles = time_mu / self.mains_period_mu
            return 1 if cycles % 1 < _MAINS_DUTY_CYCLE else 0
        return 1 if self.levels.get(channel) else 0

    # Watching the crate, and injecting faults.

    def record(self) -> BenchRecording:
        """Return a recording that fills with all events and light from now on."""
        self.catch_up()
        self.bench.recording = BenchRecording()
        return self.bench.recording

    def at(self, time_mu: int, action: Callable[[], None]) -> None:
        """Call `action` once the events before `time_mu` have fired."""
        heapq.heappush(self._actions, (time_mu, next(self._serial_numbers), action))

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        """Call `action` after a delay of `seconds` in emulated time."""
        self.at(self.counter_mu + self.mu(seconds), action)

    def stall(
        self, seconds: float, before: StallPlace = "output", *, after_events: int = 0
    ) -> None:
        """Hold the CPU up once for a time in seconds, just before its next "output" or "input".

        `after_events` more output events go first, so the stall can strike within a transfer.
        """
        if before == "output":
            self.stalls.output_mu += self.mu(seconds)
            self.stalls.events_first = after_events
        elif before == "input":
            self.stalls.input_mu += self.mu(seconds)
        else:
            raise ValueError(f'a stall comes before "output" or "input", not {before!r}')

    def serve_stall(self, before: StallPlace) -> None:
        """Let the counter run on by any stall that waits before an "output" or an "input"."""
        if before == "output":
            self.counter_mu += self.stalls.output_mu
            self.stalls.output_mu = 0
        else:
            self.counter_mu += self.stalls.input_mu
            self.stalls.input_mu = 0

    def cut_off(self, after_events: int = 0) -> None:
        """Stop the kernel dead once it has written, recorded or played `after_events` more events.

        Its `finally` clauses have no effect, and the host gets ConnectionResetError.
        """
        self.interruption = Interruption(after_events)
