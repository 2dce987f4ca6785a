"""TTL outputs, inputs and edge counters."""

import math
from typing import Any

import numpy as np

from modcool_artiq.emulator.cards.events import burst
from modcool_artiq.emulator.crate import inputs
from modcool_artiq.emulator.crate.fifos import DEAF
from modcool_artiq.emulator.crate.inputs import FIFO_DEPTH, GATE_LATENCY_MU, SAMPLE, SENSITIVITY
from modcool_artiq.emulator.drivers.base import Driver, Unemulated, lacking
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.language import RTIOOverflow


class _Channel(Driver):
    def __init__(self, dmgr: Any, channel: int, core_device: str = "core", **ignored: Any) -> None:
        super().__init__(dmgr.get(core_device))
        self.channel = channel
        self._gates = self._crate.gates[channel]
        self._sees_pmt = channel == self._crate.topology.inputs["pmt"]

    def _write(self, address: int, data: int) -> None:
        self._emit(((0, self.channel << 8 | address, data),), 0)

    def _window(self, address: int, opening: int, closing: int, duration_mu: int) -> int:
        target, duration_mu = self.channel << 8 | address, int(duration_mu)
        return self._emit(((0, target, opening), (duration_mu, target, closing)), duration_mu)

    def _overflow(self) -> RTIOOverflow:
        return RTIOOverflow(f"RTIO input overflow on {self._crate.topology.name(self.channel)}")


class TTLOut(_Channel, Unemulated):
    """A digital output."""

    def __init__(self, dmgr: Any, channel: int, **arguments: Any) -> None:
        super().__init__(dmgr, channel, **arguments)
        self._edges = [burst(((0, channel << 8, level),)) for level in (0, 1)]

    def output(self) -> None:
        pass

    def set_o(self, o: bool) -> None:
        crate = self._crate
        crate.output(self._edges[1 if o else 0], crate.timeline.now_mu)

    def on(self) -> None:
        self.set_o(True)

    def off(self) -> None:
        self.set_o(False)

    def pulse_mu(self, duration: int) -> None:
        self._window(0, 1, 0, duration)

    def pulse(self, duration: float) -> None:
        self.pulse_mu(self._crate.mu(duration))


class TTLInOut(TTLOut):
    """A digital line that can also timestamp edges: the PMT's, the mains', or none."""

    def output(self) -> None:
        self._write(1, 1)

    def input(self) -> None:
        self._write(1, 0)

    def gate_rising_mu(self, duration: int) -> int:
        return self._window(SENSITIVITY, 1, 0, duration)

    def gate_rising(self, duration: float) -> int:
        return self.gate_rising_mu(self._crate.mu(duration))

    def count(self, up_to_timestamp_mu: int) -> int:
        crate = self._crate
        if crate.dma.holds_bus:
            raise NotEmulated("DMA holds the RTIO bus: on hardware this count would never end")
        crate.serve_stall("input")
        began_mu = crate.counter_mu
        crate.wait_until(int(up_to_timestamp_mu) + GATE_LATENCY_MU)
        crate.catch_up()
        # Whatever is in the FIFO by now is counted, even from a later gate.
        closed, parts = self._gates.closed, [np.zeros(0)]
        while closed and closed[0][0] < crate.counter_mu:
            start_mu, end_mu = closed.popleft()
            if end_mu > crate.counter_mu:
                closed.appendleft((crate.counter_mu, end_mu))
            if self._sees_pmt:
                parts.append(crate.photons.arrivals((start_mu, min(end_mu, crate.counter_mu))))
        arrivals = np.concatenate(parts)
        end_mu, overflowed = inputs.read_fifo(
            arrivals, began_mu, crate.mu(crate.speeds.input_event)
        )
        crate.wait_until(end_mu)
        if overflowed:
            raise self._overflow()
        return len(arrivals)

    def timestamp_mu(self, up_to_timestamp_mu: int) -> int:
        crate, deadline_mu = self._crate, int(up_to_timestamp_mu) + GATE_LATENCY_MU
        if crate.dma.holds_bus:
            return DEAF[0]
        gates = self._gates
        windows = [*gates.closed]
        if gates.open_since_mu is not None:
            windows.append((gates.open_since_mu, deadline_mu))
        if self._sees_pmt and windows:
            if up_to_timestamp_mu == 0:
                return self._poll_photon()
            raise NotEmulated("timestamps of single photons are not emulated; use count()")
        gates.closed.clear()
        if crate.mains_connected and self.channel == crate.topology.inputs.get("trigger"):
            period_mu = crate.mains_period_mu
            for start_mu, end_mu in windows:
                edge_mu = round(math.ceil(start_mu / period_mu) * period_mu)
                if edge_mu < min(end_mu, deadline_mu):
                    if start_mu == gates.open_since_mu:  # This edge has now been read.
                        gates.open_since_mu = edge_mu + 1
                    crate.wait_until(edge_mu + GATE_LATENCY_MU)
                    return edge_mu
        crate.wait_until(deadline_mu)
        return -1

    def _poll_photon(self) -> int:
        """Take the first photon that has come by now, and leave the later ones to `count`."""
        crate, gates = self._crate, self._gates
        crate.catch_up()
        if gates.open_since_mu is not None and gates.open_since_mu < crate.counter_mu:
            gates.closed.append((gates.open_since_mu, crate.counter_mu))
            gates.open_since_mu = crate.counter_mu
        while gates.closed and gates.closed[0][0] < crate.counter_mu:
            start_mu, end_mu = gates.closed.popleft()
            past_mu = min(end_mu, crate.counter_mu)
            arrivals = crate.photons.arrivals((start_mu, past_mu))
            rest_mu = int(arrivals[0]) + 1 if len(arrivals) else past_mu
            if rest_mu < end_mu:
                gates.closed.appendleft((rest_mu, end_mu))
            if len(arrivals):
                return int(arrivals[0])
        return -1

    def sample_input(self) -> None:
        self._sample(0)

    def _sample(self, sensitivity: int) -> None:
        if self._crate.dma_buffer is not None:
            raise NotEmulated("a sample in a DMA trace is emulated only with compiled=True")
        self._crate.gateware.write(self._timeline.now_mu, self.channel << 8 | SAMPLE, sensitivity)

    def sample_get(self) -> int:
        return self._crate.gateware.read(-1, self.channel)[1]

    def sample_get_nonrt(self) -> int:
        self.sample_input()
        level = self.sample_get()
        self.core.break_realtime()
        return level

    def watch_stay_on(self) -> bool:
        self._sample(2)
        return self.sample_get() == 1

    def watch_stay_off(self) -> bool:
        crate, now_mu = self._crate, self._timeline.now_mu
        if self.channel != crate.topology.inputs.get("trigger"):
            self._sample(1)
            return self.sample_get() == 0
        self._write(SAMPLE, 1)  # The mains need no events to have fired, which keeps shots whole.
        crate.wait_until(now_mu)
        return crate.level(self.channel, now_mu) == 0

    def watch_done(self) -> bool:
        self._write(SENSITIVITY, 0)
        try:
            if self._sees_pmt:
                return self.count(self._timeline.now_mu) == 0
        except RTIOOverflow:
            return False
        quiet = self.timestamp_mu(self._timeline.now_mu) < 0
        self._crate.wait_until(self._timeline.now_mu + GATE_LATENCY_MU)
        return quiet


@lacking(
    "gate_falling gate_falling_mu gate_both gate_both_mu set_config counter_max get_rtio_channels"
)
class EdgeCounter(_Channel):
    """A counter in gateware, which reports one total a gate."""

    def gate_rising_mu(self, duration_mu: int) -> int:
        opening = inputs.COUNT_RISING | inputs.RESET_COUNT
        return self._window(0, opening, inputs.SEND_COUNT, duration_mu)

    def gate_rising(self, duration: float) -> int:
        return self.gate_rising_mu(self.core.seconds_to_mu(duration))

    def fetch_timestamped_count(self, timeout_mu: int = -1) -> tuple[int, int]:
        if self._crate.dma.holds_bus:
            return DEAF
        closed = self._gates.closed
        due_mu = max(int(timeout_mu), self._crate.counter_mu)
        if timeout_mu >= 0 and not (closed and closed[0][1] <= due_mu):
            self._crate.wait_until(int(timeout_mu))
            return -1, 0
        return closed[0][1] if closed else -1, self.fetch_count()

    def fetch_count(self) -> int:
        crate, closed = self._crate, self._gates.closed
        if crate.stalls:
            crate.serve_stall("input")
        if crate.dma.holds_bus:
            return DEAF[1]
        if not closed:
            raise NotEmulated("fetch_count has no gate to read: on hardware it would wait for ever")
        if len(closed) > FIFO_DEPTH and closed[FIFO_DEPTH][1] < crate.counter_mu:
            closed.clear()
            raise self._overflow()
        opens_mu, closes_mu = closed.popleft()
        if crate.bench.time_mu < (ready_mu := closes_mu + GATE_LATENCY_MU):
            crate.wait_until(ready_mu)
            crate.bench.run_until(crate.counter_mu)
        return crate.photons.count(opens_mu, closes_mu) if self._sees_pmt else 0
