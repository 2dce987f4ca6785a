"""Outcomes of single shots, computed ahead in batches.

A kernel asks for one shot at a time, but numpy is fast only on many. So the first request for a
programme computes a stock of outcomes, and programmes with the same cooling draw on one stock of
cooled trajectories. Each trajectory serves one shot of that cooling and is then gone, so the
shots of a scan are independent. Coolings of r and of more rounds share their first r rounds.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.demand import Demand, Stock
from modcool_artiq.emulator.ion.dynamics import noise
from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import evolve, split_at_last_repump
from modcool_artiq.emulator.ion.light import Operations, Pulse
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

    operations: Operations
    start: Start
    ensemble: Ensemble | None = None
    used: int = 0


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
        self._outcomes: dict[tuple[Programme, Start], Stock[_Cooled]] = {}
        self._cooled: dict[tuple[Operations, Start], _Cooled] = {}
        self._in_use: dict[_Cooled, None] = {}  # The one that was drawn on last comes last.
        self._lineages: list[_Lineage] = []
        self._latest: tuple[Programme, Start, Stock[_Cooled]] | None = None
        self._demand = Demand()

    def is_dark(self, programme: Programme, start: Start) -> bool:
        """Return one new shot's outcome."""
        latest = self._latest
        if latest is None or latest[0] is not programme or latest[1] != start:
            latest = self._latest = programme, start, self._stock(programme, start)
            self._demand.turn_to(latest[2])
        stock = latest[2]
        if not stock.dark:
            ensemble = self._take(stock)
            probe = programme.operations[len(stock.cooling.operations) :]
            evolve(self._ion, ensemble, probe, self._rng)
            dark = self._rng.random(ensemble.count) < ensemble.dark_probability()
            self._demand.fill(stock, dark.tolist())
        return stock.dark.pop()

    def _stock(self, programme: Programme, start: Start) -> Stock[_Cooled]:
        if (programme, start) not in self._outcomes:
            if len(self._outcomes) >= _MOST_STOCKS:
                self._outcomes, self._cooled, self._demand = {}, {}, Demand()
            cooling, _ = split_at_last_repump(programme.operations)
            cooled = self._cooled.setdefault((cooling, start), _Cooled(cooling, start))
            self._outcomes[programme, start] = Stock(cooled)
        return self._outcomes[programme, start]

    def _take(self, stock: Stock[_Cooled]) -> Ensemble:
        """Return unused trajectories that have been through the stock's cooling."""
        cooled = stock.cooling
        self._in_use.pop(cooled, None)
        self._in_use[cooled] = None
        if len(self._in_use) > _MOST_COOLINGS:
            oldest = next(iter(self._in_use))
            oldest.ensemble = None
            del self._in_use[oldest]
        count = self._demand.shots(stock, cheap=len(cooled.operations) <= 1)
        if cooled.ensemble is None:
            wanted = self._demand.trajectories(stock, count, self._levels(cooled))
            cooled.ensemble = self._cool(cooled.operations, cooled.start, wanted, not stock.made)
            cooled.used = 0
        stop = min(cooled.used + count, cooled.ensemble.count)
        part, cooled.used = cooled.ensemble.part(cooled.used, stop), stop
        if stop == cooled.ensemble.count:
            cooled.ensemble = None
        return part

    def _levels(self, cooled: _Cooled) -> float:
        """Return roughly the level that the longest force of a cooling takes a trajectory to."""
        forces = (x for x in cooled.operations if isinstance(x, Pulse) and len(x.tones) == 2)
        longest = max((force.duration for force in forces), default=0.0)
        push = math.pi * self._ion.eta * self._ion.rabi_frequency * longest
        return (math.sqrt(cooled.start.nbar) + push) ** 2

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
        in_use = {len(other.operations) for other in self._in_use}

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
