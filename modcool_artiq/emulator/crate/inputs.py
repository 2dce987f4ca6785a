"""The input side of RTIO: gates, photon arrivals, and the FIFOs that can overflow."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from modcool_artiq.emulator.ion.ion import Ion

FIFO_DEPTH = 64
# An EdgeCounter's configuration bits, and a TTLInOut's addresses.
COUNT_RISING, COUNT_FALLING, SEND_COUNT, RESET_COUNT = 1, 2, 4, 8
SENSITIVITY, SAMPLE = 2, 3

Gate = tuple[int, int]


class Photons:
    """The PMT's signal. Gates must be asked about in time order."""

    def __init__(self, ion: Ion, ref_period: float) -> None:
        self._ion, self._ref_period = ion, ref_period

    def _spans(self, gate: Gate) -> Iterator[tuple[float, float, float]]:
        """Yield the start, end and mean count of each part of a gate that has one rate."""
        rates = self._ion.count_rates
        start_mu: float = gate[0]
        while len(rates) > 1 and rates[1][0] <= gate[1]:
            rate, change_mu = rates.popleft()[1], rates[0][0]
            if change_mu > start_mu:
                yield start_mu, change_mu, rate * (change_mu - start_mu) * self._ref_period
                start_mu = change_mu
        if gate[1] > start_mu:
            yield start_mu, gate[1], rates[0][1] * (gate[1] - start_mu) * self._ref_period

    def count(self, gate: Gate) -> int:
        """Draw the number of photons in a gate."""
        mean = 0.0
        for _, _, part in self._spans(gate):
            mean += part
        return self._ion.rng.poisson(mean)

    def arrivals(self, gate: Gate) -> np.ndarray:
        """Draw the times of the photons in a gate, in order."""
        rng = self._ion.rng
        parts = [rng.uniform(a, b, rng.poisson(mean)) for a, b, mean in self._spans(gate)]
        return np.sort(np.concatenate([np.zeros(0), *parts]))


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

    def __init__(self, is_counter: bool) -> None:
        self._is_counter = is_counter
        self.closed: deque[Gate] = deque()
        self.open_since_mu: int | None = None

    def control(self, time_mu: int, address: int, data: int) -> None:
        """Take one of the channel's output events."""
        if not self._is_counter and address < SENSITIVITY:
            return
        if data & (COUNT_RISING | COUNT_FALLING):
            if self.open_since_mu is None:
                self.open_since_mu = time_mu
        elif self.open_since_mu is not None:
            self.closed.append((self.open_since_mu, time_mu))
            self.open_since_mu = None
