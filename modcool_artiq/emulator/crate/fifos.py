"""The input FIFOs, read one event at a time as compiled kernels do."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from modcool_artiq.emulator.crate.inputs import FIFO_DEPTH, GATE_LATENCY_MU, Gate
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.language import RTIOOverflow

if TYPE_CHECKING:
    from modcool_artiq.emulator.crate.crate import Crate

# A timestamp, and 32 bits of data.
Input = tuple[int, int]
NOTHING: Input = (-1, 0)
# What every read gives at once while the DMA engine holds the RTIO bus. Hardware repeats the last
# event that was read, which is this until there has been one.
DEAF: Input = (0, 0)
# How long a gate that is never closed is watched for an edge, if the kernel sets no time-out.
_PATIENCE = 1.0
_OPEN_GATE_STEP = 40e-6


class Fifos:
    """The answers of SPI buses, the samples and edges of TTL inputs, and the counters' totals."""

    def __init__(self, crate: "Crate") -> None:
        self._crate = crate
        self._read_mu = crate.mu(crate.speeds.input_event)
        self._edges: dict[int, deque[int]] = defaultdict(deque)
        self._answers: dict[int, deque[tuple[int, list[int]]]] = defaultdict(deque)

    def clear(self) -> None:
        """Forget everything that is unread or still to come."""
        self._edges.clear()
        self._answers.clear()

    def expect(self, channel: int, time_mu: int, answer: Callable[[], int]) -> None:
        """Queue an event whose data are what `answer` returns when its time has come."""
        if self._crate.dma.holds_bus:  # The output that asked for it has vanished.
            return
        data: list[int] = []
        self._answers[channel].append((time_mu, data))
        self._crate.at(time_mu, lambda: data.append(answer()))

    def read(self, timeout_mu: int, channel: int) -> Input:
        """Wait for a channel's next event, or until the time-out if that is not negative."""
        crate, topology = self._crate, self._crate.topology
        if crate.interruption:
            crate.interruption.strike_if_due()
        if crate.dma.holds_bus:
            return DEAF
        deadline_mu = timeout_mu if timeout_mu >= 0 else math.inf
        if channel in topology.counters:
            event = self._total(channel, deadline_mu)
        elif self._answers[channel]:
            event = self._answer(channel, deadline_mu)
        elif channel in topology.bidirectional:
            event = self._edge(channel, deadline_mu)
        elif channel in topology.buses:
            event = NOTHING
        else:
            where = topology.name(channel)
            raise NotEmulated(f"the input of {where} is not emulated. {STAND_IN_ADVICE}")
        if event is NOTHING:
            if timeout_mu < 0:
                raise NotEmulated(
                    f"nothing will arrive on {topology.name(channel)}: on hardware this read "
                    "would wait for ever"
                )
            crate.wait_until(timeout_mu)
        return event

    def _overflow(self, channel: int) -> RTIOOverflow:
        return RTIOOverflow(f"RTIO input overflow on {self._crate.topology.name(channel)}")

    def _is_late(self, time_mu: int, deadline_mu: float) -> bool:
        return time_mu > deadline_mu and time_mu > self._crate.counter_mu

    def _answer(self, channel: int, deadline_mu: float) -> Input:
        time_mu, data = self._answers[channel][0]
        if self._is_late(time_mu, deadline_mu):
            return NOTHING
        self._crate.wait_until(time_mu)
        self._answers[channel].popleft()
        return time_mu, data[0]

    def _total(self, channel: int, deadline_mu: float) -> Input:
        crate, closed = self._crate, self._crate.gates[channel].closed
        if not closed or self._is_late(closed[0][1], deadline_mu):
            return NOTHING
        crate.serve_stall("input")
        if len(closed) > FIFO_DEPTH and closed[FIFO_DEPTH][1] < crate.counter_mu:
            closed.clear()
            raise self._overflow(channel)
        gate = closed.popleft()
        crate.wait_until(gate[1] + GATE_LATENCY_MU)
        if crate.bench.time_mu < gate[1] + GATE_LATENCY_MU:
            crate.catch_up()
        is_pmt = channel == crate.topology.inputs["pmt"]
        return gate[1], crate.photons.count(*gate) if is_pmt else 0

    def _edge(self, channel: int, deadline_mu: float) -> Input:
        crate, edges, gates = self._crate, self._edges[channel], self._crate.gates[channel]
        crate.serve_stall("input")
        if deadline_mu == math.inf:
            last_mu = gates.closed[-1][1] if gates.closed else gates.open_since_mu or 0
            deadline_mu = max(last_mu, crate.counter_mu) + crate.mu(_PATIENCE)
        self._watch(channel, crate.counter_mu)
        while not edges and gates.closed and gates.closed[0][0] < deadline_mu:
            self._watch(channel, min(gates.closed[0][1] + GATE_LATENCY_MU, int(deadline_mu)))
        if not edges:
            self._watch(channel, int(deadline_mu), until_first=True)
        if len(edges) > FIFO_DEPTH and edges[FIFO_DEPTH] < crate.counter_mu:
            kept = [t for n, t in enumerate(edges) if n < FIFO_DEPTH or t >= crate.counter_mu]
            self._edges[channel] = deque(kept)
            raise self._overflow(channel)
        if not edges or self._is_late(edges[0], deadline_mu):
            return NOTHING
        crate.wait_until(max(edges[0], crate.counter_mu) + self._read_mu)
        return edges.popleft(), 1

    def _watch(self, channel: int, until_mu: int, until_first: bool = False) -> None:
        """Add the edges in the gates up to a time. The ion may have to run ahead of the CPU."""
        gates, edges = self._crate.gates[channel], self._edges[channel]
        while gates.closed and gates.closed[0][0] < until_mu:
            start_mu, end_mu = gates.closed.popleft()
            if end_mu > until_mu:
                gates.closed.appendleft((until_mu, end_mu))
            edges += self._edges_in(channel, (start_mu, min(end_mu, until_mu)), until_mu)
        # The kernel has yet to say when an open gate closes, so look no further than is needed.
        step_mu = self._crate.mu(_OPEN_GATE_STEP) if until_first else until_mu
        while (since_mu := gates.open_since_mu) is not None and since_mu < until_mu:
            gates.open_since_mu = end_mu = min(since_mu + step_mu, until_mu)
            edges += self._edges_in(channel, (since_mu, end_mu), end_mu)
            if until_first and edges:
                break

    def _edges_in(self, channel: int, gate: Gate, until_mu: int) -> list[int]:
        crate = self._crate
        if channel == crate.topology.inputs["pmt"]:
            crate.bench.run_until(until_mu)
            return crate.photons.arrivals(gate).astype(int).tolist()
        if crate.mains_connected and channel == crate.topology.inputs.get("trigger"):
            period_mu = crate.mains_period_mu
            cycles = range(math.ceil(gate[0] / period_mu), math.ceil(gate[1] / period_mu))
            return [round(cycle * period_mu) for cycle in cycles]
        return []
