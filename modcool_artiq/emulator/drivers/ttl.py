"""TTL outputs, inputs and edge counters.

A gate is a stretch of time in which an input timestamps or counts edges. Only the photomultiplier
(PMT) and the mains trigger ever have edges here.

`_gates.closed` holds the (opening, closing) times of the unread gates whose closing has been
queued, even if it is still to come. The cursor is the kernel's `now_mu()`, and the counter is the
emulated present. While `dma.holds_bus`, a kernel that was stopped during DMA playback has left the
CPU cut off from RTIO.
"""

import math

import numpy as np

from modcool_artiq.emulator.cards import rtio
from modcool_artiq.emulator.cards.events import burst
from modcool_artiq.emulator.crate.fifos import NO_TIMEOUT, TIMED_OUT, WITHOUT_BUS, overflow_error
from modcool_artiq.emulator.crate.inputs import FIFO_DEPTH, GATE_LATENCY_MU, Gate, read_fifo
from modcool_artiq.emulator.drivers.base import Driver, Unemulated, lacking
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.settings import DeviceSource
from modcool_artiq.language import RTIOOverflow

_LOW = 0
_HIGH = 1
# The data that make an EdgeCounter count rising edges from zero.
_START_COUNTING = rtio.COUNT_RISING | rtio.RESET_COUNT


class _TtlChannel(Driver):
    """What the drivers of one TTL line share."""

    def __init__(
        self, dmgr: DeviceSource, channel: int, core_device: str = "core", **ignored: object
    ) -> None:
        super().__init__(dmgr.get(core_device))
        self.channel = channel
        self._first_target = rtio.target_of(channel, 0)
        self._gates = self._crate.gates[channel]
        self._sees_pmt = channel == self._crate.topology.inputs["pmt"]

    def _write(self, address: int, data: int) -> None:
        """Submit one event at the cursor."""
        self._emit(((0, self._first_target | address, data),), duration_mu=0)

    def _write_pair(self, address: int, opening: int, closing: int, duration_mu: int) -> int:
        """Submit the data `opening` at the cursor, and after `duration_mu` the data `closing`.

        Move the cursor to the second event, and return its time.
        """
        target = self._first_target | address
        duration_mu = int(duration_mu)
        return self._emit(((0, target, opening), (duration_mu, target, closing)), duration_mu)


class TTLOut(_TtlChannel, Unemulated):
    """A digital output."""

    def __init__(
        self, dmgr: DeviceSource, channel: int, core_device: str = "core", **ignored: object
    ) -> None:
        super().__init__(dmgr, channel, core_device)
        target = rtio.target_of(channel, rtio.LEVEL)
        self._go_low = burst(((0, target, _LOW),))
        self._go_high = burst(((0, target, _HIGH),))

    def output(self) -> None:
        """Do nothing, since this line is always an output."""

    def set_o(self, o: bool) -> None:
        """Set the line high or low at the cursor."""
        crate = self._crate
        crate.output(self._go_high if o else self._go_low, crate.timeline.now_mu)

    def on(self) -> None:
        """Set the line high at the cursor."""
        self.set_o(True)

    def off(self) -> None:
        """Set the line low at the cursor."""
        self.set_o(False)

    def pulse_mu(self, duration: int) -> None:
        """Set the line high for a duration in machine units, and advance the cursor to its end."""
        self._write_pair(rtio.LEVEL, _HIGH, _LOW, duration)

    def pulse(self, duration: float) -> None:
        """Set the line high for a duration in seconds, and advance the cursor to its end."""
        self.pulse_mu(self._crate.mu(duration))


class TTLInOut(TTLOut):
    """A digital line that can also be an input, and then timestamps the edges in its gates."""

    def output(self) -> None:
        """Make the line an output, at the cursor."""
        self._write(rtio.OUTPUT_ENABLE, 1)

    def input(self) -> None:
        """Make the line an input, at the cursor."""
        self._write(rtio.OUTPUT_ENABLE, 0)

    def gate_rising_mu(self, duration: int) -> int:
        """Timestamp rising edges for a duration in machine units, and return the gate's end."""
        return self._write_pair(rtio.SENSITIVITY, rtio.RISING_EDGES, rtio.NO_EDGES, duration)

    def gate_rising(self, duration: float) -> int:
        """Timestamp rising edges for `duration` seconds. Return the gate's end in machine units."""
        return self.gate_rising_mu(self._crate.mu(duration))

    def count(self, up_to_timestamp_mu: int) -> int:
        """Wait until a time in machine units, and return the number of photons until then.

        As on hardware, all that is in the FIFO by then is counted, even from a later gate.
        """
        crate = self._crate
        if crate.dma.holds_bus:
            raise NotEmulated("DMA holds the RTIO bus: on hardware this count would never end")
        crate.serve_stall("input")
        began_mu = crate.counter_mu
        crate.wait_until(int(up_to_timestamp_mu) + GATE_LATENCY_MU)
        crate.catch_up()
        past_gates = self._gates.take_until(crate.counter_mu)
        if not self._sees_pmt or not past_gates:
            return 0
        arrivals = np.concatenate([crate.photons.arrivals(gate) for gate in past_gates])
        end_mu, overflowed = read_fifo(arrivals, began_mu, crate.mu(crate.speeds.input_event))
        crate.wait_until(end_mu)
        if overflowed:
            raise overflow_error(crate.topology, self.channel)
        return len(arrivals)

    def timestamp_mu(self, up_to_timestamp_mu: int) -> int:
        """Return the time of the next edge, or −1 if none comes by the time given.

        Both are in machine units. The PMT can only be polled, with a time of 0.
        """
        crate = self._crate
        if crate.dma.holds_bus:
            return WITHOUT_BUS.time_mu
        deadline_mu = int(up_to_timestamp_mu) + GATE_LATENCY_MU
        gates = list(self._gates.closed)
        if self._gates.open_since_mu is not None:
            gates.append((self._gates.open_since_mu, deadline_mu))
        if self._sees_pmt and gates:
            if up_to_timestamp_mu == 0:
                return self._poll_photon()
            raise NotEmulated("timestamps of single photons are not emulated; use count()")
        self._gates.closed.clear()
        edge_mu = self._take_mains_edge(gates, deadline_mu)
        if edge_mu is None:
            crate.wait_until(deadline_mu)
            return TIMED_OUT.time_mu
        crate.wait_until(edge_mu + GATE_LATENCY_MU)
        return edge_mu

    def _take_mains_edge(self, gates: list[Gate], deadline_mu: int) -> int | None:
        """Return the time of the first mains edge in these gates before a deadline, if any."""
        if not self._crate.carries_mains(self.channel):
            return None
        period_mu = self._crate.mains_period_mu
        for opens_mu, closes_mu in gates:
            edge_mu = round(math.ceil(opens_mu / period_mu) * period_mu)
            if edge_mu < min(closes_mu, deadline_mu):
                if opens_mu == self._gates.open_since_mu:  # The edge must not be read again.
                    self._gates.open_since_mu = edge_mu + 1
                return edge_mu
        return None

    def _poll_photon(self) -> int:
        """Return the time of the first photon so far, or −1. Later ones are left for `count`."""
        crate = self._crate
        gates = self._gates
        crate.catch_up()
        present_mu = crate.counter_mu
        if gates.open_since_mu is not None and gates.open_since_mu < present_mu:
            gates.closed.append((gates.open_since_mu, present_mu))
            gates.open_since_mu = present_mu
        while gates.closed and gates.closed[0][0] < present_mu:
            opens_mu, closes_mu = gates.closed.popleft()
            searched_until_mu = min(closes_mu, present_mu)
            arrivals = crate.photons.arrivals((opens_mu, searched_until_mu))
            # What follows the first photon goes back as a gate, and will be drawn again.
            rest_mu = int(arrivals[0]) + 1 if len(arrivals) else searched_until_mu
            if rest_mu < closes_mu:
                gates.closed.appendleft((rest_mu, closes_mu))
            if len(arrivals):
                return int(arrivals[0])
        return TIMED_OUT.time_mu

    def sample_input(self) -> None:
        """Ask for the line's level at the cursor, which `sample_get` then returns."""
        self._sample(rtio.NO_EDGES)

    def _sample(self, sensitivity: int) -> None:
        """Ask for the line's level at the cursor, and choose the edges to timestamp next."""
        if self._crate.dma_buffer is not None:
            raise NotEmulated("a sample in a DMA trace is emulated only with compiled=True")
        target = rtio.target_of(self.channel, rtio.SAMPLE)
        self._crate.gateware.write(self._timeline.now_mu, target, sensitivity)

    def sample_get(self) -> int:
        """Wait for the oldest unread sample, and return 0 or 1."""
        return self._crate.gateware.read(NO_TIMEOUT, self.channel).data

    def sample_get_nonrt(self) -> int:
        """Return the line's level at the cursor, and then give the cursor new slack."""
        self.sample_input()
        level = self.sample_get()
        self.core.break_realtime()
        return level

    def watch_stay_on(self) -> bool:
        """Tell whether the line is high at the cursor, and begin to watch for falling edges."""
        self._sample(rtio.FALLING_EDGES)
        return self.sample_get() == _HIGH

    def watch_stay_off(self) -> bool:
        """Tell whether the line is low at the cursor, and begin to watch for rising edges."""
        crate = self._crate
        if self.channel != crate.topology.inputs.get("trigger"):
            self._sample(rtio.RISING_EDGES)
            return self.sample_get() == _LOW
        # The mains' level follows from the time alone. A true sample would make the simulation of
        # the light stop in the middle of a shot, which is slow.
        now_mu = self._timeline.now_mu
        self._write(rtio.SAMPLE, rtio.RISING_EDGES)
        crate.wait_until(now_mu)
        return crate.level(self.channel, now_mu) == _LOW

    def watch_done(self) -> bool:
        """End the watch at the cursor, and tell whether the line has had no edge during it."""
        self._write(rtio.SENSITIVITY, rtio.NO_EDGES)
        end_mu = self._timeline.now_mu
        if self._sees_pmt:
            try:
                return self.count(end_mu) == 0
            except RTIOOverflow:
                return False
        was_quiet = self.timestamp_mu(end_mu) == TIMED_OUT.time_mu
        self._crate.wait_until(end_mu + GATE_LATENCY_MU)
        return was_quiet


@lacking(
    "gate_falling gate_falling_mu gate_both gate_both_mu set_config counter_max get_rtio_channels"
)
class EdgeCounter(_TtlChannel):
    """A counter in gateware, which reports one total for each gate."""

    def gate_rising_mu(self, duration_mu: int) -> int:
        """Count rising edges for a duration in machine units, and return the gate's end."""
        # A counter has only the address 0.
        return self._write_pair(0, _START_COUNTING, rtio.SEND_COUNT, duration_mu)

    def gate_rising(self, duration: float) -> int:
        """Count rising edges for `duration` seconds. Return the gate's end, in machine units."""
        return self.gate_rising_mu(int(self.core.seconds_to_mu(duration)))

    def fetch_timestamped_count(self, timeout_mu: int = NO_TIMEOUT) -> tuple[int, int]:
        """Return the end and the total of the oldest unread gate, or (−1, 0) after the time-out."""
        crate = self._crate
        if crate.dma.holds_bus:
            return WITHOUT_BUS
        closed = self._gates.closed
        closes_mu = closed[0][1] if closed else TIMED_OUT.time_mu
        if timeout_mu >= 0 and (not closed or closes_mu > max(int(timeout_mu), crate.counter_mu)):
            crate.wait_until(int(timeout_mu))
            return TIMED_OUT
        return closes_mu, self.fetch_count()

    def fetch_count(self) -> int:
        """Wait for the end of the oldest unread gate, and return its total.

        This runs in every shot, so its usual path makes as few calls as it can.
        """
        crate = self._crate
        closed = self._gates.closed
        if crate.stalls.input_mu:
            crate.serve_stall("input")
        if crate.dma.holds_bus:
            return WITHOUT_BUS.data
        if not closed:
            raise NotEmulated("fetch_count has no gate to read: on hardware it would wait for ever")
        if len(closed) > FIFO_DEPTH and self._gates.totals_overflow(crate.counter_mu):
            closed.clear()
            raise overflow_error(crate.topology, self.channel)
        opens_mu, closes_mu = closed.popleft()
        ready_mu = closes_mu + GATE_LATENCY_MU
        if crate.bench.time_mu < ready_mu:
            crate.wait_until(ready_mu)
            crate.bench.run_until(crate.counter_mu)
        if not self._sees_pmt:
            return 0
        return crate.photons.count(opens_mu, closes_mu)
