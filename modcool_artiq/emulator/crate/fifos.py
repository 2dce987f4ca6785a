"""RTIO's input queues (FIFOs), read one event at a time as ARTIQ's own drivers read them.

The events are not made as time passes. Each read works out what its FIFO would hold by then.

A gate is the (opening, closing) times between which an input counts or timestamps edges.
`crate.gates[channel].closed` holds the unread gates whose closing has been queued, even if that
time is still to come. The counter, `crate.counter_mu`, is the CPU's present. The bench is the model
of the light and the ion, and must have run past a gate before that gate's photons can be drawn. A
stall is a pause of the CPU that a test has injected. Times are in machine units.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.crate.inputs import FIFO_DEPTH, GATE_LATENCY_MU, Gate
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.language import RTIOOverflow

if TYPE_CHECKING:
    from modcool_artiq.emulator.crate.crate import Crate


class InputEvent(NamedTuple):
    """What one read gives: a timestamp in machine units, and 32 bits of data."""

    time_mu: int
    data: int


# As in ARTIQ, a negative time-out means that a read waits for as long as it takes.
NO_TIMEOUT = -1
# What a read gives when its time-out has passed.
TIMED_OUT = InputEvent(time_mu=-1, data=0)
# What every read gives at once while the DMA engine holds the RTIO bus. Hardware repeats the last
# event that was read, which is this until there has been one.
WITHOUT_BUS = InputEvent(time_mu=0, data=0)

# With no time-out, an input is watched for this many seconds beyond its last gate. If no edge has
# come by then, the read is taken to wait for ever.
_LONGEST_WATCH = 1.0
# A gate whose end is not yet queued is searched for its first edge in steps of this many seconds.
# Longer steps are quicker, but let the ion run further ahead of the CPU.
_OPEN_GATE_STEP = 40e-6


@dataclass
class _Answer:
    """An input event that an output has asked for. Its data are filled in when its time comes."""

    time_mu: int
    data: int = 0


def overflow_error(topology: Topology, channel: int) -> RTIOOverflow:
    """Return the error for an input FIFO that has overflowed."""
    return RTIOOverflow(f"RTIO input overflow on {topology.name(channel)}")


class Fifos:
    """The answers of SPI buses, the samples and edges of TTL inputs, and the counters' totals."""

    def __init__(self, crate: "Crate") -> None:
        self._crate = crate
        self._read_mu = crate.mu(crate.speeds.input_event)
        # The times of the unread edges, and the unread answers, by channel.
        self._edges: dict[int, deque[int]] = defaultdict(deque)
        self._answers: dict[int, deque[_Answer]] = defaultdict(deque)

    def clear(self) -> None:
        """Forget everything that is unread or still to come."""
        self._edges.clear()
        self._answers.clear()

    def expect(self, channel: int, time_mu: int, get_data: Callable[[], int]) -> None:
        """Queue an event whose data are what `get_data` returns when its time has come."""
        if self._crate.dma.holds_bus:  # The output that asked for it has vanished.
            return
        answer = _Answer(time_mu)

        def fill_in() -> None:
            answer.data = get_data()

        self._answers[channel].append(answer)
        self._crate.at(time_mu, fill_in)

    def read(self, timeout_mu: int, channel: int) -> InputEvent:
        """Wait for a channel's next event, but only until `timeout_mu` if that is not negative."""
        crate = self._crate
        if crate.interruption:
            crate.interruption.strike_if_due()
        if crate.dma.holds_bus:
            return WITHOUT_BUS
        event = self._next_event(channel, timeout_mu if timeout_mu >= 0 else math.inf)
        if event is TIMED_OUT:
            if timeout_mu < 0:
                raise NotEmulated(
                    f"nothing will arrive on {crate.topology.name(channel)}: on hardware this "
                    "read would wait for ever"
                )
            crate.wait_until(timeout_mu)
        return event

    def _next_event(self, channel: int, deadline_mu: float) -> InputEvent:
        """Wait for a channel's next event, or return TIMED_OUT at once if it would be too late."""
        topology = self._crate.topology
        if channel in topology.counters:
            return self._total(channel, deadline_mu)
        if self._answers[channel]:
            return self._answer(channel, deadline_mu)
        if channel in topology.bidirectional:
            return self._edge(channel, deadline_mu)
        if channel in topology.buses:
            return TIMED_OUT
        where = topology.name(channel)
        raise NotEmulated(f"the input of {where} is not emulated. {STAND_IN_ADVICE}")

    def _is_late(self, time_mu: int, deadline_mu: float) -> bool:
        """Tell whether an event misses a deadline. One that has arrived is always read."""
        return time_mu > deadline_mu and time_mu > self._crate.counter_mu

    def _answer(self, channel: int, deadline_mu: float) -> InputEvent:
        """Read the oldest answer of an SPI bus, or the oldest sample of a TTL input."""
        answer = self._answers[channel][0]
        if self._is_late(answer.time_mu, deadline_mu):
            return TIMED_OUT
        self._crate.wait_until(answer.time_mu)
        self._answers[channel].popleft()
        return InputEvent(answer.time_mu, answer.data)

    def _total(self, channel: int, deadline_mu: float) -> InputEvent:
        """Read an EdgeCounter's total for its oldest gate."""
        crate = self._crate
        closed = crate.gates[channel].closed
        if not closed:
            return TIMED_OUT
        opens_mu, closes_mu = closed[0]
        if self._is_late(closes_mu, deadline_mu):
            return TIMED_OUT
        crate.serve_stall("input")
        if crate.gates[channel].totals_overflow(crate.counter_mu):
            closed.clear()
            raise overflow_error(crate.topology, channel)
        closed.popleft()
        ready_mu = closes_mu + GATE_LATENCY_MU
        crate.wait_until(ready_mu)
        if crate.bench.time_mu < ready_mu:
            crate.catch_up()
        if channel != crate.topology.inputs["pmt"]:
            return InputEvent(closes_mu, 0)
        return InputEvent(closes_mu, crate.photons.count(opens_mu, closes_mu))

    def _edge(self, channel: int, deadline_mu: float) -> InputEvent:
        """Read the timestamp of a TTL input's oldest edge."""
        crate = self._crate
        crate.serve_stall("input")
        until_mu = self._end_of_watch(channel) if deadline_mu == math.inf else int(deadline_mu)
        self._find_an_edge(channel, until_mu)
        self._check_for_overflow(channel)
        edges = self._edges[channel]
        if not edges or self._is_late(edges[0], until_mu):
            return TIMED_OUT
        crate.wait_until(max(edges[0], crate.counter_mu) + self._read_mu)
        return InputEvent(edges.popleft(), data=1)  # The data are the level after the edge.

    def _end_of_watch(self, channel: int) -> int:
        """Return the time at which a read with no time-out gives up."""
        crate = self._crate
        gates = crate.gates[channel]
        if gates.closed:
            _, last_mu = gates.closed[-1]
        else:
            last_mu = gates.open_since_mu or 0
        return max(last_mu, crate.counter_mu) + crate.mu(_LONGEST_WATCH)

    def _find_an_edge(self, channel: int, until_mu: int) -> None:
        """Queue the edges up to the present. If there are none, look ahead until there is one."""
        edges = self._edges[channel]
        closed = self._crate.gates[channel].closed
        self._watch(channel, self._crate.counter_mu)
        while not edges and closed:
            opens_mu, closes_mu = closed[0]
            if opens_mu >= until_mu:
                break
            self._watch(channel, min(closes_mu + GATE_LATENCY_MU, until_mu))
        if not edges:
            self._watch(channel, until_mu, stop_at_first=True)

    def _check_for_overflow(self, channel: int) -> None:
        """Raise RTIOOverflow if more edges have come than the FIFO holds, and drop the excess."""
        edges = self._edges[channel]
        counter_mu = self._crate.counter_mu
        if len(edges) > FIFO_DEPTH and edges[FIFO_DEPTH] < counter_mu:
            times = list(edges)
            still_to_come = [time_mu for time_mu in times[FIFO_DEPTH:] if time_mu >= counter_mu]
            self._edges[channel] = deque(times[:FIFO_DEPTH] + still_to_come)
            raise overflow_error(self._crate.topology, channel)

    def _watch(self, channel: int, until_mu: int, stop_at_first: bool = False) -> None:
        """Queue the edges in the gates up to a time. The ion may have to run ahead of the CPU.

        With `stop_at_first`, a gate that is still open is followed only until it has an edge.
        """
        gates = self._crate.gates[channel]
        edges = self._edges[channel]
        for gate in gates.take_until(until_mu):
            edges.extend(self._edges_in(channel, gate, until_mu))
        while gates.open_since_mu is not None and gates.open_since_mu < until_mu:
            start_mu = gates.open_since_mu
            end_mu = until_mu
            if stop_at_first:
                end_mu = min(start_mu + self._crate.mu(_OPEN_GATE_STEP), until_mu)
            gates.open_since_mu = end_mu
            edges.extend(self._edges_in(channel, (start_mu, end_mu), end_mu))
            if stop_at_first and edges:
                break

    def _edges_in(self, channel: int, gate: Gate, until_mu: int) -> list[int]:
        """Return the times of a gate's rising edges. For the PMT, run the ion to `until_mu`."""
        crate = self._crate
        if channel == crate.topology.inputs["pmt"]:
            crate.bench.run_until(until_mu)
            return crate.photons.arrivals(gate).astype(int).tolist()
        if crate.carries_mains(channel):
            opens_mu, closes_mu = gate
            period_mu = crate.mains_period_mu
            cycles = range(math.ceil(opens_mu / period_mu), math.ceil(closes_mu / period_mu))
            return [round(cycle * period_mu) for cycle in cycles]
        return []
