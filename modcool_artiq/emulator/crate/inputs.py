"""The gates of RTIO's inputs, and the limits of the queues that they fill.

A gate is a stretch of time in which an input counts or timestamps edges. A kernel opens and closes
it with output events. What comes in waits in a first-in, first-out queue (FIFO) until it is read.
"""

from collections import deque

import numpy as np

from modcool_artiq.emulator.cards.events import Burst
from modcool_artiq.emulator.cards.rtio import (
    ADDRESS_MASK,
    CHANNEL_SHIFT,
    COARSE_MU,
    COUNT_FALLING,
    COUNT_RISING,
    SENSITIVITY,
)

# The events that an input FIFO holds: `ififo_depth` in ARTIQ's gateware.
FIFO_DEPTH = 64
# From the end of a gate until its last edge can be read: `gate_latency_mu` in ARTIQ's ttl.py.
GATE_LATENCY_MU = 13 * COARSE_MU
# An event opens a gate if it has one of these bits. A TTLInOut's sensitivity uses the same two.
_ANY_EDGE = COUNT_RISING | COUNT_FALLING

# The times at which a gate opens and closes, in machine units.
Gate = tuple[int, int]


class Gates:
    """The gates that a kernel has queued on one input channel and has not yet read.

    `closed` holds those whose end has been queued too, oldest first. `open_since_mu` is the start
    of one whose end has not.
    """

    def __init__(self) -> None:
        self.closed: deque[Gate] = deque()
        self.open_since_mu: int | None = None

    def switch(self, start_mu: int, opens_mu: int | None, closes_mu: int | None) -> None:
        """Open the gate at `start_mu + opens_mu`, and close it at `start_mu + closes_mu`.

        A time of None leaves that step out. A gate that is open already keeps its opening time.
        """
        if self.open_since_mu is None and opens_mu is not None:
            self.open_since_mu = start_mu + opens_mu
        if self.open_since_mu is not None and closes_mu is not None:
            self.closed.append((self.open_since_mu, start_mu + closes_mu))
            self.open_since_mu = None

    def take_until(self, until_mu: int) -> list[Gate]:
        """Remove and return those parts of the closed gates that lie before a time."""
        taken = []
        while self.closed and self.closed[0][0] < until_mu:
            opens_mu, closes_mu = self.closed.popleft()
            if closes_mu > until_mu:
                self.closed.appendleft((until_mu, closes_mu))
            taken.append((opens_mu, min(closes_mu, until_mu)))
        return taken

    def totals_overflow(self, counter_mu: int) -> bool:
        """Tell whether, by this time, more gates have ended than an EdgeCounter's FIFO holds."""
        if len(self.closed) <= FIFO_DEPTH:
            return False
        _, closes_mu = self.closed[FIFO_DEPTH]
        return closes_mu < counter_mu

    def clear(self) -> None:
        """Forget every gate."""
        self.closed.clear()
        self.open_since_mu = None


# (an input's gates, opening time, closing time), for one gate in a burst. A burst is the events of
# one driver call or DMA trace, and the times count from its start. A burst may only open a gate or
# only close one, and the other time is then None.
Window = tuple[Gates, int | None, int | None]


def windows(events: Burst, counters: set[int], gates: dict[int, Gates]) -> tuple[Window, ...]:
    """Return what a burst does to the `gates` of each channel, as arguments for `Gates.switch`.

    `counters` are the channels of the EdgeCounters, on which every event opens or closes a gate.
    """
    found: list[Window] = []
    opened_mu: dict[int, int] = {}
    for time_mu, target, data in events.events:
        channel = target >> CHANNEL_SHIFT
        address = target & ADDRESS_MASK
        if channel not in counters and address < SENSITIVITY:
            continue
        if data & _ANY_EDGE:
            opened_mu.setdefault(channel, time_mu)
        else:
            found.append((gates[channel], opened_mu.pop(channel, None), time_mu))
    for channel, time_mu in opened_mu.items():
        found.append((gates[channel], time_mu, None))
    return tuple(found)


def read_fifo(arrivals: np.ndarray, counter_mu: int, cost_mu: int) -> tuple[int, bool]:
    """Return when the CPU has read all `arrivals`, and whether their FIFO overflowed meanwhile.

    `arrivals` holds the edges' times in order. The CPU begins at `counter_mu`, and each read takes
    `cost_mu`. All are in machine units.
    """
    if not len(arrivals):
        return counter_mu, False
    # A read begins when its edge has arrived and the read before it has ended. That is, start[i] =
    # max(arrivals[i], start[i−1] + cost). So start[i] − i·cost is the running maximum of
    # arrivals[i] − i·cost, and is never below `counter_mu`.
    earlier_reads_mu = cost_mu * np.arange(len(arrivals))
    waits_mu = np.maximum.accumulate(np.maximum(arrivals - earlier_reads_mu, counter_mu))
    ends_mu = waits_mu + earlier_reads_mu + cost_mu
    # The FIFO overflows if an edge arrives before the one FIFO_DEPTH earlier has been read.
    overflowed = bool(np.any(arrivals[FIFO_DEPTH:] < ends_mu[:-FIFO_DEPTH]))
    return int(ends_mu[-1]), overflowed
