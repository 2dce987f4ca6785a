"""The input side of RTIO: gates, photon arrivals, and the FIFOs that can overflow."""

import itertools
from collections import deque

import numpy as np

from modcool_artiq.emulator.cards.events import Burst
from modcool_artiq.emulator.ion.ion import Ion, Spell

FIFO_DEPTH = 64
# From the end of a gate until its last edge can be read.
GATE_LATENCY_MU = 13 * 8
# An EdgeCounter's configuration bits, and a TTLInOut's addresses.
COUNT_RISING, COUNT_FALLING, SEND_COUNT, RESET_COUNT = 1, 2, 4, 8
SENSITIVITY, SAMPLE = 2, 3
# Counts are drawn this many at a time, which costs as much as ten single draws.
_STOCK, _MOST_STOCKS = 128, 4096

Gate = tuple[int, int]


class Photons:
    """The PMT's signal. Gates must be asked about in time order."""

    def __init__(self, ion: Ion, ref_period: float) -> None:
        self._ion, self._ref_period = ion, ref_period
        self._stocks: dict[float, list[int]] = {}

    def _spans(self, gate: Gate) -> list[Spell]:
        """Return the background's start, end and count rate in a gate, then the ion's spells."""
        spells = self._ion.bright_spells
        opens_mu, closes_mu = gate
        while spells and spells[0][1] <= opens_mu:
            spells.popleft()
        within = itertools.takewhile(lambda spell: spell[0] < closes_mu, spells)
        glowing = [(max(a, opens_mu), min(b, closes_mu), rate) for a, b, rate in within]
        return [(opens_mu, closes_mu, self._ion.parameters.background_rate), *glowing]

    def count(self, opens_mu: int, closes_mu: int) -> int:
        """Draw the number of photons in a gate."""
        ion = self._ion
        spells, mean = ion.bright_spells, ion.parameters.background_rate * (closes_mu - opens_mu)
        while spells and spells[0][1] <= opens_mu:
            spells.popleft()
        for start_mu, end_mu, rate in spells:
            if start_mu >= closes_mu:
                break
            start_mu = start_mu if start_mu > opens_mu else opens_mu
            if end_mu >= closes_mu:
                mean += rate * (closes_mu - start_mu)
                break
            mean += rate * (end_mu - start_mu)
        stock = self._stocks.get(mean)
        return stock.pop() if stock else self._draw(mean)

    def _draw(self, mean: float) -> int:
        """Draw a count, and a stock of more if this mean (in counts/s × mu) has come before."""
        if len(self._stocks) >= _MOST_STOCKS:
            self._stocks.clear()
        size = _STOCK if mean in self._stocks else 1
        stock = self._stocks[mean] = self._ion.rng.poisson(mean * self._ref_period, size).tolist()
        return stock.pop()

    def arrivals(self, gate: Gate) -> np.ndarray:
        """Draw the times of the photons in a gate, in order."""
        rng, period = self._ion.rng, self._ref_period
        spans = self._spans(gate)
        parts = [rng.uniform(a, b, rng.poisson(rate * (b - a) * period)) for a, b, rate in spans]
        return np.sort(np.concatenate(parts))


def read_fifo(arrivals: np.ndarray, counter_mu: int, cost_mu: int) -> tuple[int, bool]:
    """Read arrivals from `counter_mu` on; return when that ends, and if the FIFO overflowed."""
    if not len(arrivals):
        return counter_mu, False
    costs = cost_mu * np.arange(len(arrivals))
    read_mu = np.maximum.accumulate(np.maximum(arrivals - costs, counter_mu)) + costs + cost_mu
    overflowed = bool(np.any(arrivals[FIFO_DEPTH:] < read_mu[:-FIFO_DEPTH]))
    return int(read_mu[-1]), overflowed


class Gates:
    """The gates that have been queued on one input channel and not yet read."""

    def __init__(self) -> None:
        self.closed: deque[Gate] = deque()
        self.open_since_mu: int | None = None

    def switch(self, start_mu: int, opens_mu: int | None, closes_mu: int | None) -> None:
        """Open the gate unless it is open, and then close it, at these times from `start_mu`."""
        if self.open_since_mu is None and opens_mu is not None:
            self.open_since_mu = start_mu + opens_mu
        if self.open_since_mu is not None and closes_mu is not None:
            self.closed.append((self.open_since_mu, start_mu + closes_mu))
            self.open_since_mu = None


# An input's gates, and when a burst opens and closes one. It may do only one of the two.
Window = tuple[Gates, int | None, int | None]


def windows(events: Burst, counters: set[int], gates: dict[int, Gates]) -> tuple[Window, ...]:
    """Return what a burst does to the `gates` of each channel."""
    found: list[Window] = []
    opened: dict[int, int] = {}
    for time_mu, target, data in events.events:
        channel = target >> 8
        if channel in counters or target & 0xFF >= SENSITIVITY:
            if data & (COUNT_RISING | COUNT_FALLING):
                opened.setdefault(channel, time_mu)
            else:
                found.append((gates[channel], opened.pop(channel, None), time_mu))
    return (*found, *((gates[channel], time_mu, None) for channel, time_mu in opened.items()))
