"""Outcomes of single shots, computed ahead in batches.

A kernel asks for one shot at a time, but numpy is fast only on many. So the first request for a
programme computes a stock of outcomes, and programmes with the same cooling draw on one stock of
cooled trajectories. Each trajectory serves one shot of that cooling and is then gone, so the
shots of a scan are independent. Coolings of r and of more rounds share their first r rounds.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion import noise
from modcool_artiq.emulator.ion.ensemble import QUBIT, Ensemble
from modcool_artiq.emulator.ion.evolution import evolve, split_at_last_repump
from modcool_artiq.emulator.ion.light import Operations
from modcool_artiq.emulator.ion.parameters import IonParameters

_FEWEST_OUTCOMES, _MOST_OUTCOMES = 50, 2048
_MOST_TRAJECTORIES = 2048
_MOST_STOCKS, _MOST_COOLINGS, _MOST_STORED_AMPLITUDES = 20_000, 300, 40_000_000


class Start(NamedTuple):
    """The ion as fluorescence left it. `mains_phase` (turns) is None unless shots lock to it."""

    nbar: float
    dark: bool = False
    mains_phase: float | None = None


class Programme:
    """Operations that are looked up by identity, which is quicker than by value."""

    def __init__(self, operations: Operations) -> None:
        self.operations = operations


def start_ensemble(
    ion: IonParameters, start: Start, uniform: np.ndarray, rng: np.random.Generator
) -> Ensemble:
    """Draw trajectories as `start` describes them."""
    ensemble = noise.thermal_ensemble(ion, start.nbar, uniform, rng, start.mains_phase)
    if start.dark:
        ensemble.level[:] = QUBIT
        for psi, _ in ensemble.states():
            psi[:] = psi[::-1].copy()
    return ensemble


@dataclass
class _Outcomes:
    dark: list[bool] = field(default_factory=list)
    made: int = 0


@dataclass
class _Cooled:
    """Trajectories after one cooling; the first `used` of the first ensemble are spent."""

    ensembles: deque[Ensemble] = field(default_factory=deque)
    used: int = 0
    taken: int = 0

    @property
    def left(self) -> int:
        return sum(ensemble.count for ensemble in self.ensembles) - self.used


class Shots:
    """Draws whether each shot leaves one fixed ion dark."""

    def __init__(self, ion: IonParameters, rng: np.random.Generator) -> None:
        self._ion, self._rng = ion, rng
        self._outcomes: dict[tuple[Programme, Start], _Outcomes] = {}
        self._cooled: dict[tuple[Operations, Start], _Cooled] = {}

    def is_dark(self, programme: Programme, start: Start) -> bool:
        """Return one new shot's outcome."""
        stock = self._outcomes.get((programme, start))
        if stock is None:
            if len(self._outcomes) >= _MOST_STOCKS:
                self._outcomes.clear()
            stock = self._outcomes[programme, start] = _Outcomes()
        if not stock.dark:
            count = min(max(stock.made, _FEWEST_OUTCOMES), _MOST_OUTCOMES)
            cooling, probe = split_at_last_repump(programme.operations)
            ensemble = self._take(cooling, start, count)
            evolve(self._ion, ensemble, probe, self._rng)
            stock.dark = (self._rng.random(ensemble.count) < ensemble.dark_probability()).tolist()
            stock.made += ensemble.count
        return stock.dark.pop()

    def _take(self, cooling: Operations, start: Start, count: int) -> Ensemble:
        """Return up to `count` unused trajectories that have been through `cooling`."""
        self._limit_memory()
        stock = self._cooled.setdefault((cooling, start), _Cooled())
        if not stock.ensembles:
            self._restock(
                cooling, start, count * max(1, min(stock.taken, _MOST_TRAJECTORIES) // count)
            )
        stop = min(stock.used + count, stock.ensembles[0].count)
        part = stock.ensembles[0].part(stock.used, stop)
        stock.used, stock.taken = stop, stock.taken + part.count
        if stop == stock.ensembles[0].count:
            stock.ensembles.popleft()
            stock.used = 0
        return part

    def _restock(self, cooling: Operations, start: Start, count: int) -> None:
        """Cool new trajectories, and on the way top up the shorter and longer coolings in use."""
        low = {ops: s for (ops, at), s in self._cooled.items() if at == start and s.left < count}
        longest = max((ops for ops in low if ops[: len(cooling)] == cooling), key=len)
        ensemble = start_ensemble(self._ion, start, self._rng.random(count), self._rng)
        done = 0
        for ops in sorted((ops for ops in low if longest[: len(ops)] == ops), key=len):
            evolve(self._ion, ensemble, ops[done:], self._rng)
            low[ops].ensembles.append(ensemble.part(0, count))
            done = len(ops)

    def _limit_memory(self) -> None:
        stored = (ensemble for stock in self._cooled.values() for ensemble in stock.ensembles)
        amplitudes = sum(batch.psi.size for ensemble in stored for batch in ensemble.batches)
        if amplitudes > _MOST_STORED_AMPLITUDES or len(self._cooled) > _MOST_COOLINGS:
            self._cooled.clear()
