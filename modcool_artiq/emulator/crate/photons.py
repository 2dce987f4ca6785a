"""The photomultiplier's (PMT's) signal: random photons from the ion and from the background.

A gate is the (opening, closing) times, in machine units, between which photons are counted. Its
exposure is ∫ rate dt, with the rate in counts a second and t in machine units. The count is Poisson
distributed, with the mean exposure × `ref_period`.
"""

import numpy as np

from modcool_artiq.emulator.crate.inputs import Gate
from modcool_artiq.emulator.ion.ion import Ion

# Counts with one mean are drawn this many at a time, which costs as much as ten single draws.
_BATCH_SIZE = 128
# The batches are all dropped once there are this many, one for each mean. This bounds their memory.
_MOST_BATCHES = 4096


class Photons:
    """Draws the photons in gates, which must be asked about in the order of their times.

    The ion lists the times in which it has glowed as its `bright_spells`. Each is a start and an
    end in machine units, and a rate in counts a second. Asking about a gate removes the spells that
    ended before it.
    """

    def __init__(self, ion: Ion, ref_period: float) -> None:
        self._ion = ion
        self._ref_period = ref_period
        self._batches: dict[float, list[int]] = {}  # Counts not yet used, by their exposure.

    def count(self, opens_mu: int, closes_mu: int) -> int:
        """Draw the number of photons between two times, in machine units.

        This runs in every shot, so it does without the list that `_spans` would build.
        """
        ion = self._ion
        spells = ion.bright_spells
        while spells and spells[0][1] <= opens_mu:
            spells.popleft()
        # The exposure is the count rate, summed over the gate's machine units.
        exposure = ion.parameters.background_rate * (closes_mu - opens_mu)
        for start_mu, end_mu, rate in spells:
            if start_mu >= closes_mu:
                break
            if start_mu < opens_mu:
                start_mu = opens_mu
            if end_mu >= closes_mu:
                exposure += rate * (closes_mu - start_mu)
                break
            exposure += rate * (end_mu - start_mu)
        batch = self._batches.get(exposure)
        if not batch:
            batch = self._draw_batch(exposure)
        return batch.pop()

    def arrivals(self, gate: Gate) -> np.ndarray:
        """Draw the times of the photons in a gate, in machine units and in order."""
        rng = self._ion.rng
        times = []
        for start_mu, end_mu, rate in self._spans(gate):
            count = rng.poisson(rate * (end_mu - start_mu) * self._ref_period)
            times.append(rng.uniform(start_mu, end_mu, count))
        return np.sort(np.concatenate(times))

    def _draw_batch(self, exposure: float) -> list[int]:
        """Draw and keep counts. An exposure that is new may never come again, and gets only one."""
        if len(self._batches) >= _MOST_BATCHES:
            self._batches.clear()
        size = _BATCH_SIZE if exposure in self._batches else 1
        batch = self._ion.rng.poisson(exposure * self._ref_period, size).tolist()
        self._batches[exposure] = batch
        return batch

    def _spans(self, gate: Gate) -> list[tuple[float, float, float]]:
        """Return the start, end and rate of the background in a gate, and then of each spell."""
        opens_mu, closes_mu = gate
        spells = self._ion.bright_spells
        while spells and spells[0][1] <= opens_mu:
            spells.popleft()
        spans: list[tuple[float, float, float]] = []
        spans.append((opens_mu, closes_mu, self._ion.parameters.background_rate))
        for start_mu, end_mu, rate in spells:
            if start_mu >= closes_mu:
                break
            spans.append((max(start_mu, opens_mu), min(end_mu, closes_mu), rate))
        return spans
