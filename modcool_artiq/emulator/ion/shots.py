"""Outcomes of single shots, computed ahead in batches.

A kernel asks for one shot at a time, but numpy is fast only on many. So the first request for a
shot computes many outcomes of it, and later requests use them up.

A shot's *cooling* is its operations up to the last optical pumping, and its *probe* is the rest.
Shots with the same cooling draw on one pool of cooled trajectories. Each trajectory serves one shot
of that cooling and is then gone, so the shots of a scan are independent. Coolings of r rounds and
of more rounds share the trajectories of their first r rounds.

A *shot* is the operations between two spells of Doppler cooling, and its *outcome* is whether it
leaves the ion dark, in D5/2. A *trajectory* is the wavefunction of one shot. A *round* is one cycle
of the cooling, which ends in a repump. A *point* is one shot with one initial state, as a scan
repeats it at one of its settings.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import thermal
from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import evolve, split_at_last_repump
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.light import Operations, Pulse
from modcool_artiq.emulator.ion.look_ahead import BatchSizer, PointOutcomes
from modcool_artiq.emulator.ion.parameters import IonParameters

# These bound the memory. What has been dropped is computed anew if it is needed again.
_MOST_POINTS = 20_000
_MOST_FILLED_POOLS = 200
_MOST_HISTORIES = 100
_MOST_STORED_AMPLITUDES = 40_000_000


class InitialState(NamedTuple):
    """The ion as the cooling light left it: its axial n̄, and whether it is in D5/2.

    `mains_phase` is in turns. It is None unless the shots are locked to the mains.
    """

    nbar: float
    dark: bool = False
    mains_phase: float | None = None


class ShotLight:
    """The operations of one shot. It is looked up by identity, which is quicker than by value."""

    def __init__(self, operations: Operations) -> None:
        self.operations = operations


def start_ensemble(
    ion: IonParameters, initial: InitialState, quantiles: Floats, rng: np.random.Generator
) -> Ensemble:
    """Draw a trajectory in the initial state for each of the thermal distribution's `quantiles`."""
    ensemble = thermal.thermal_ensemble(ion, initial.nbar, quantiles, rng, initial.mains_phase)
    if initial.dark:
        ensemble.level[:] = QUBIT
        for psi, _ in ensemble.states():
            psi[:] = psi[::-1].copy()  # Exchange the two spin states.
    return ensemble


def _only_prepares(cooling: Operations) -> bool:
    """Tell whether a cooling is no more than the first optical pumping, which costs little."""
    return len(cooling) <= 1


@dataclass(eq=False)
class _CooledPool:
    """Trajectories that have been through one cooling. The first `used` of them are spent."""

    cooling: Operations
    initial: InitialState
    ensemble: Ensemble | None = None
    used: int = 0

    def take(self, count: int) -> Ensemble:
        """Remove and return `count` trajectories, or as many as the filled pool has left."""
        assert self.ensemble is not None
        stop = min(self.used + count, self.ensemble.count)
        taken = self.ensemble.part(self.used, stop)
        self.used = stop
        if stop == self.ensemble.count:
            self.ensemble = None
        return taken


@dataclass(eq=False)
class _CoolingHistory:
    """Trajectories that have been through `cooling`, with unused snapshots from along the way.

    A longer cooling can go on from `ensemble`, and a shorter one can take a snapshot. The key of a
    snapshot is the number of operations that it has been through.
    """

    initial: InitialState
    cooling: Operations
    ensemble: Ensemble
    snapshots: dict[int, Ensemble] = field(default_factory=dict)

    @property
    def amplitudes(self) -> int:
        """How many amplitudes it stores."""
        return sum(ensemble.amplitudes for ensemble in (self.ensemble, *self.snapshots.values()))

    def agrees_with(self, pool: _CooledPool) -> bool:
        """Tell whether it begins like the pool's cooling, for as long as the shorter one lasts."""
        shared = min(len(self.cooling), len(pool.cooling))
        return self.initial == pool.initial and self.cooling[:shared] == pool.cooling[:shared]


_Point = PointOutcomes[_CooledPool]


class ShotCache:
    """Draws whether each shot leaves the ion dark, for one fixed set of parameters."""

    def __init__(self, ion: IonParameters, rng: np.random.Generator) -> None:
        self._ion = ion
        self._rng = rng
        self._points: dict[tuple[ShotLight, InitialState], _Point] = {}
        self._pools: dict[tuple[Operations, InitialState], _CooledPool] = {}
        # This is an ordered set, in which the pool that was drawn on last comes last.
        self._recent_pools: dict[_CooledPool, None] = {}
        self._histories: list[_CoolingHistory] = []
        self._sizer: BatchSizer[_CooledPool] = BatchSizer()
        # Most requests repeat the one before.
        self._latest: tuple[ShotLight, InitialState, _Point] | None = None

    def is_dark(self, shot: ShotLight, initial: InitialState) -> bool:
        """Return the outcome of one new shot."""
        if self._latest is None:
            self._latest = self._turn_to(shot, initial)
        latest_shot, latest_initial, point = self._latest
        if shot is not latest_shot or initial != latest_initial:
            self._latest = self._turn_to(shot, initial)
            _, _, point = self._latest
        if not point.dark:
            self._compute_outcomes(shot, point)
        return point.dark.pop()

    def _turn_to(
        self, shot: ShotLight, initial: InitialState
    ) -> tuple[ShotLight, InitialState, _Point]:
        """Note a request that differs from the last one, and return it with its point."""
        if (shot, initial) not in self._points:
            if len(self._points) >= _MOST_POINTS:
                self._points = {}
                self._pools = {}
                self._sizer = BatchSizer()
            cooling, _ = split_at_last_repump(shot.operations)
            pool = self._pools.setdefault((cooling, initial), _CooledPool(cooling, initial))
            self._points[shot, initial] = PointOutcomes(pool)
        point = self._points[shot, initial]
        self._sizer.turn_to(point)
        return shot, initial, point

    def _compute_outcomes(self, shot: ShotLight, point: _Point) -> None:
        """Probe and measure a batch of cooled trajectories, and give the point their outcomes."""
        pool = point.pool
        self._mark_as_recent(pool)
        count = self._sizer.shots(point, cheap=_only_prepares(pool.cooling))
        if pool.ensemble is None:
            wanted = self._sizer.trajectories(point, count, self._highest_level(pool))
            pool.ensemble = self._cooled_trajectories(pool, wanted, is_new_point=not point.made)
            pool.used = 0
        ensemble = pool.take(count)
        probe = shot.operations[len(pool.cooling) :]
        evolve(self._ion, ensemble, probe, self._rng)
        dark = self._rng.random(ensemble.count) < ensemble.dark_probability()
        self._sizer.fill(point, dark.tolist())

    def _mark_as_recent(self, pool: _CooledPool) -> None:
        """Note that a pool is in use. If too many are, empty the one that has lain idle longest."""
        self._recent_pools.pop(pool, None)
        self._recent_pools[pool] = None
        if len(self._recent_pools) > _MOST_FILLED_POOLS:
            oldest = next(iter(self._recent_pools))
            oldest.ensemble = None
            del self._recent_pools[oldest]

    def _highest_level(self, pool: _CooledPool) -> float:
        """Return roughly the Fock level to which a cooling's longest force takes a trajectory."""
        force_durations = [
            operation.duration
            for operation in pool.cooling
            if isinstance(operation, Pulse) and len(operation.tones) == 2
        ]
        longest = max(force_durations, default=0.0)
        # A force, which is a pulse of two tones, displaces by |α| = ηΩt/2, with Ω in rad/s.
        displacement = math.pi * self._ion.axial_mode.eta * self._ion.rabi_frequency * longest
        return (math.sqrt(pool.initial.nbar) + displacement) ** 2

    def _cooled_trajectories(self, pool: _CooledPool, count: int, is_new_point: bool) -> Ensemble:
        """Return trajectories that have been through the pool's cooling, and are new to the pool.

        They come from a longer or a shorter cooling if possible. Otherwise `count` are made.
        """
        length = len(pool.cooling)
        for history in self._histories:
            if not history.agrees_with(pool):
                continue
            if length in history.snapshots:
                return history.snapshots.pop(length)
            if len(history.cooling) < length:
                self._histories.remove(history)  # It must not be found half done, after an error.
                return self._extend(history, pool.cooling, is_new_point)
        fresh = start_ensemble(self._ion, pool.initial, self._rng.random(count), self._rng)
        fresh.coarse_cutoff = True
        return self._extend(_CoolingHistory(pool.initial, (), fresh), pool.cooling, is_new_point)

    def _extend(
        self, history: _CoolingHistory, cooling: Operations, is_new_point: bool
    ) -> Ensemble:
        """Take a history through the rest of `cooling`, keep it, and return its trajectories.

        `is_new_point` says that the point has had no outcomes yet, as in a scan's first pass. Any
        shorter cooling may then still be asked for, so each repump or quench on the way leaves a
        snapshot. Otherwise it leaves one only if a pool in use has a cooling of that length.
        """
        done_before = len(history.cooling)
        lengths_in_use = {len(pool.cooling) for pool in self._recent_pools}

        def take_snapshot(done_now: int, ensemble: Ensemble) -> None:
            done = done_before + done_now
            if 1 < done < len(cooling) and (is_new_point or done in lengths_in_use):
                history.snapshots[done] = ensemble.copy()

        evolve(self._ion, history.ensemble, cooling[done_before:], self._rng, take_snapshot)
        history.cooling = cooling
        if _only_prepares(cooling):
            return history.ensemble
        self._keep(history)
        return history.ensemble.copy()

    def _keep(self, history: _CoolingHistory) -> None:
        """Store a history, and drop the oldest ones until the rest fit the memory."""
        self._histories.append(history)
        sizes = [kept.amplitudes for kept in self._histories]
        while len(sizes) > _MOST_HISTORIES or sum(sizes) > _MOST_STORED_AMPLITUDES:
            del sizes[0]
            del self._histories[0]
