"""Outcomes of single shots, computed ahead in batches.

A kernel asks for one shot at a time, but numpy is fast only on many. So the first request for a
programme computes a stock of outcomes, and programmes with the same cooling draw on one stock of
cooled trajectories. Each trajectory serves one shot of that cooling and is then gone, so the
shots of a scan are independent. Coolings of r and of more rounds share their first r rounds.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import noise
from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import evolve, split_at_last_repump
from modcool_artiq.emulator.ion.light import Operations, Quench
from modcool_artiq.emulator.ion.parameters import IonParameters

# Larger stocks would be left partly unused, and put related coolings too far out of step to share.
_FEWEST_OUTCOMES, _MOST_OUTCOMES = 50, 400
# A quench takes nearly as long on a few trajectories as on this many.
_FEWEST_QUENCHED, _MOST_TRAJECTORIES = 400, 2048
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


@dataclass
class _Outcomes:
    dark: list[bool] = field(default_factory=list)
    made: int = 0


@dataclass
class _Cooled:
    """Trajectories after one cooling, of which the first `used` are spent."""

    ensemble: Ensemble | None = None
    used: int = 0
    taken: int = 0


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
        self._lineages: list[_Lineage] = []

    def is_dark(self, programme: Programme, start: Start) -> bool:
        """Return one new shot's outcome."""
        stock = self._outcomes.get((programme, start))
        if stock is None:
            if len(self._outcomes) >= _MOST_STOCKS:
                self._outcomes.clear()
            stock = self._outcomes[programme, start] = _Outcomes()
        if not stock.dark:
            cooling, probe = split_at_last_repump(programme.operations)
            fewest = _FEWEST_OUTCOMES * (2 if len(cooling) <= 1 else 1)
            count = min(max(stock.made, fewest), _MOST_OUTCOMES)
            ensemble = self._take(cooling, start, count, is_new=not stock.made)
            evolve(self._ion, ensemble, probe, self._rng)
            stock.dark = (self._rng.random(ensemble.count) < ensemble.dark_probability()).tolist()
            stock.made += ensemble.count
        return stock.dark.pop()

    def _take(self, cooling: Operations, start: Start, count: int, is_new: bool) -> Ensemble:
        """Return up to `count` unused trajectories that have been through `cooling`."""
        stock = self._cooled.pop((cooling, start), None) or _Cooled()
        self._cooled[cooling, start] = stock
        if len(self._cooled) > _MOST_COOLINGS:
            del self._cooled[next(iter(self._cooled))]
        if stock.ensemble is None:
            quenched = stock.taken and any(isinstance(x, Quench) for x in cooling)
            wanted = max(3 * stock.taken, _FEWEST_QUENCHED * quenched)
            wanted = count * max(1, min(wanted, _MOST_TRAJECTORIES) // count)
            stock.ensemble, stock.used = self._cool(cooling, start, wanted, is_new), 0
        stop = min(stock.used + count, stock.ensemble.count)
        part = stock.ensemble.part(stock.used, stop)
        stock.used, stock.taken = stop, stock.taken + part.count
        if stop == stock.ensemble.count:
            stock.ensemble = None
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
        in_use = {len(other) for other, _ in self._cooled}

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
