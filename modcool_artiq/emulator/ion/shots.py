"""Outcomes of single shots, computed ahead in batches.

A kernel asks for one shot at a time, but numpy is fast only on many. So the first request for a
programme computes a stock of outcomes, and programmes with the same cooling draw on one stock of
cooled trajectories. Each trajectory serves one shot of that cooling and is then gone, so the
shots of a scan are independent. Coolings of r and of more rounds share their first r rounds.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.demand import Demand, Orders
from modcool_artiq.emulator.ion.dynamics import noise
from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import evolve, split_at_last_repump
from modcool_artiq.emulator.ion.light import Operations
from modcool_artiq.emulator.ion.parameters import IonParameters

_MOST_STOCKS, _MOST_COOLINGS, _MOST_LINEAGES = 20_000, 200, 100
_MOST_STORED_AMPLITUDES = 40_000_000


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


@dataclass(eq=False)
class _Cooled:
    """Trajectories after one cooling, of which the first `used` are spent."""

    cooling: Operations
    start: Start
    ensemble: Ensemble | None = None
    used: int = 0


@dataclass(eq=False)
class _Outcomes:
    """Unused outcomes of one programme, which is a cooling and then a probe."""

    programme: Programme
    start: Start
    probe: Operations
    cooled: _Cooled
    orders: Orders
    dark: list[bool] = field(default_factory=list)


@dataclass(eq=False)
class _Lineage:
    """Trajectories that have been through `cooling`, and unused copies from along the way.

    `copies` are keyed by the number of operations that they have been through.
    """

    start: Start
    cooling: Operations
    ensemble: Ensemble
    copies: dict[int, Ensemble] = field(default_factory=dict)

    @property
    def amplitudes(self) -> int:
        held = (self.ensemble, *self.copies.values())
        return sum(ensemble.amplitudes for ensemble in held)


class Shots:
    """Draws whether each shot leaves one fixed ion dark."""

    def __init__(self, ion: IonParameters, rng: np.random.Generator) -> None:
        self._ion, self._rng = ion, rng
        self._outcomes: dict[tuple[Programme, Start], _Outcomes] = {}
        self._cooled: dict[tuple[Operations, Start], _Cooled] = {}
        self._in_use: dict[_Cooled, None] = {}  # The one that was drawn on last comes last.
        self._lineages: list[_Lineage] = []
        self._latest: _Outcomes | None = None
        self.demand = Demand()

    def is_dark(self, programme: Programme, start: Start) -> bool:
        """Return one new shot's outcome."""
        stock = self._latest
        if stock is None or stock.programme is not programme or stock.start is not start:
            stock = self._turn_to(programme, start)
        if not stock.dark:
            self._refill(stock)
        return stock.dark.pop()

    def _turn_to(self, programme: Programme, start: Start) -> _Outcomes:
        stock, latest = self._outcomes.get((programme, start)), self._latest
        if stock is None:
            if latest and latest.orders.passes > 1:
                self.demand.scan_ended(latest.orders.made - len(latest.dark))
            if len(self._outcomes) >= _MOST_STOCKS:
                self._outcomes, self._cooled = {}, {}
            cooling, probe = split_at_last_repump(programme.operations)
            cooled = self._cooled.setdefault((cooling, start), _Cooled(cooling, start))
            stock = _Outcomes(programme, start, probe, cooled, Orders(cooled))
            self._outcomes[programme, start] = stock
        stock.orders.passes += stock is not latest
        stock.start, self._latest = start, stock
        return stock

    def _refill(self, stock: _Outcomes) -> None:
        ensemble = self._take(stock.cooled, stock.orders)
        evolve(self._ion, ensemble, stock.probe, self._rng)
        stock.dark = (self._rng.random(ensemble.count) < ensemble.dark_probability()).tolist()

    def _take(self, stock: _Cooled, orders: Orders) -> Ensemble:
        """Return unused trajectories that have been through the stock's cooling."""
        self._in_use[stock] = self._in_use.pop(stock, None)
        if len(self._in_use) > _MOST_COOLINGS:
            oldest = next(iter(self._in_use))
            oldest.ensemble = self._in_use.pop(oldest)
        count = self.demand.shots(orders, cheap=len(stock.cooling) <= 1)
        if stock.ensemble is None:
            wanted = self.demand.trajectories(orders, count, stock.start.nbar)
            stock.ensemble = self._cool(stock.cooling, stock.start, wanted, not orders.made)
            stock.used = 0
        stop = min(stock.used + count, stock.ensemble.count)
        part, stock.used = stock.ensemble.part(stock.used, stop), stop
        if stop == stock.ensemble.count:
            stock.ensemble = None
        self.demand.made(orders, part.count)
        return part

    def _cool(self, cooling: Operations, start: Start, count: int, is_new: bool) -> Ensemble:
        """Return trajectories that `cooling` has not had yet: from a related one, or `count` new.

        While programmes are still new, any shorter cooling may turn up, so all are kept.
        """
        for lineage in self._lineages:
            done = len(lineage.cooling)
            if lineage.start != start or lineage.cooling[: len(cooling)] != cooling[:done]:
                continue
            if len(cooling) in lineage.copies:
                return lineage.copies.pop(len(cooling))
            if done < len(cooling):
                self._lineages.remove(lineage)  # It must not be found half done, after an error.
                break
        else:
            fresh = start_ensemble(self._ion, start, self._rng.random(count), self._rng)
            fresh.rough = True
            lineage, done = _Lineage(start, (), fresh), 0
        in_use = {len(other.cooling) for other in self._in_use}

        def keep(count: int, ensemble: Ensemble) -> None:
            end = done + count
            if 1 < end < len(cooling) and (is_new or end in in_use):
                lineage.copies[end] = ensemble.copy()

        evolve(self._ion, lineage.ensemble, cooling[done:], self._rng, keep)
        lineage.cooling = cooling
        if len(cooling) <= 1:  # Thermal trajectories cost too little to be worth sharing.
            return lineage.ensemble
        self._lineages.append(lineage)
        sizes = [kept.amplitudes for kept in self._lineages]
        while len(sizes) > _MOST_LINEAGES or sum(sizes) > _MOST_STORED_AMPLITUDES:
            del sizes[0], self._lineages[0]
        return lineage.ensemble.copy()
