"""Optical pumping by 854 nm and 397 nm σ+ light, and the recoil of its photons."""

import functools
import math

import numpy as np

from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.ensemble import (
    D_THREE_HALVES,
    OTHER_ZEEMAN,
    QUBIT,
    Ensemble,
    Indices,
)
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.light import Repump
from modcool_artiq.emulator.ion.parameters import IonParameters

# The share of π photons, which end in |+Z⟩, from P3/2 (m = ½) and from P1/2 (m = ½).
P32_PI, P12_PI = 2 / 3, 1 / 3
# Pumping for this many time constants leaves nothing that a float can hold.
_COMPLETE = 36.0
# After this many, less than a millionth is left in D5/2, and trajectories drop it.
_CLEAR = 14.0


def photon_eta(ion: IonParameters, wavelength: float, mode: int = 0) -> float:
    """Return the Lamb-Dicke parameter of a photon along a mode."""
    return ion.atom.photon_eta(wavelength, ion.modes[mode].frequency)


def emission_cosines(
    ion: IonParameters, is_pi: np.ndarray, rng: np.random.Generator, mode: int = 0
) -> Floats:
    """Draw the cosine between a mode and photons from π or σ dipoles along the field."""
    a, b, c, azimuth = 2 * rng.random((4, len(is_pi)), np.float32) - 1
    # The median of three has the density 1 − x², and a cube root has x².
    median = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    polar = np.where(is_pi, median, np.where(b < 0.5, a, np.cbrt(a)))
    across = np.sqrt(1 - polar**2) * np.cos(math.pi * azimuth)
    along = ion.modes[mode].field_cosine
    return polar * along + across * math.sqrt(1 - along**2)


@functools.lru_cache(maxsize=64)
def photon_recoils(ion: IonParameters, pump: float = 1.0) -> Floats:
    """Return the mean quanta that each mode gains by leaving D5/2 (row 0) and by a σ+ photon.

    The σ+ beam, at the level `pump`, always pushes the same way. So the recoils that the ion
    absorbs within a trap period add up in phase.
    """
    atom, recoils = ion.atom, np.zeros((2, len(ion.modes)))
    for index, mode in enumerate(ion.modes):
        along = mode.field_cosine**2
        pi_photon, sigma_photon = (2 - along) / 5, (3 + along) / 10  # Mean squared cosines.
        emitted = P32_PI * pi_photon + (1 - P32_PI) * sigma_photon
        rate = ion.pump_rate * pump**2
        in_phase = 2 * (1 / P12_PI - 1) * rate**2 / (rate**2 + (math.tau * mode.frequency) ** 2)
        recoils[:, index] = (
            (photon_eta(ion, atom.repump, index) * mode.repump_cosine) ** 2
            + photon_eta(ion, atom.emission, index) ** 2 * emitted,
            photon_eta(ion, atom.cooling, index) ** 2 * (along * (1 + in_phase) + 1 / 3),
        )
    return recoils * ion.recoil


def _pumping_photons(ion: IonParameters) -> float:
    """Return the σ+ photons that follow, on average, when the ion leaves D5/2."""
    return (1 - P32_PI * (1 - ion.atom.repump_loss)) / P12_PI


def mean_recoil(ion: IonParameters, mode: int = 0) -> float:
    """Return the quanta that a complete repump adds, on average, to an ion that was in D5/2."""
    clearing, pumping = photon_recoils(ion)[:, mode].tolist()
    return clearing + _pumping_photons(ion) * pumping


def landing(
    ion: IonParameters, pumped: np.ndarray, with_866: bool, rng: np.random.Generator
) -> Indices:
    """Draw where ions land after leaving D5/2 or, where `pumped`, after a σ+ photon."""
    atom, draws = ion.atom, rng.random(len(pumped))
    lost = np.where(pumped, 0 if with_866 else atom.p12_to_d32, atom.repump_loss)
    landed = np.where(draws < (1 - lost) * np.where(pumped, P12_PI, P32_PI), QUBIT, OTHER_ZEEMAN)
    return landed if with_866 else np.where(draws > 1 - lost, D_THREE_HALVES, landed)


def _at_random_phases(sizes: Floats, rng: np.random.Generator) -> np.ndarray:
    return sizes * fock.phasor(math.tau * rng.random(len(sizes), np.float32))


class Pumping:
    """One repump on one ion."""

    def __init__(self, ion: IonParameters, repump: Repump) -> None:
        self._ion = ion
        stages = repump.stages
        # The pumping that each beam has done, in time constants, by the end of each stage.
        self._clearing = np.cumsum([0, *(t * ion.repump_rate * x.repump_854**2 for t, x in stages)])
        self._pumping = np.cumsum([0, *(t * ion.pump_rate * x.pump**2 for t, x in stages)])
        self._level = max(light.pump for _, light in stages)
        self._turn = math.tau * ion.quench_shift * sum(t * x.repump_854**2 for t, x in stages)
        self._with_866 = all(light.repump_866 for _, light in stages if light.pump)

    @property
    def clears(self) -> bool:
        """Whether the 854 nm light empties D5/2."""
        return bool(self._clearing[-1] > _CLEAR)

    @property
    def certain(self) -> bool:
        """Whether all of the ion ends in the qubit, and D5/2 is either emptied or untouched."""
        if 0 < self._clearing[-1] <= _COMPLETE:
            return False
        cleared_at = np.interp(_COMPLETE, self._clearing, self._pumping) if self.clears else 0
        return self._with_866 and bool(self._pumping[-1] - cleared_at > _COMPLETE)

    def apply(self, ensemble: Ensemble, rng: np.random.Generator) -> Floats:
        """Pump each trajectory, and return the size of the recoil that it is owed."""
        ion, atom, mode = self._ion, self._ion.atom, ensemble.mode
        ensemble.spin -= self._turn
        if self._clearing[-1] > 1:
            ensemble.entangled = frozenset()
        if ensemble.exact:
            if self.clears:
                dark = float(ensemble.dark_probability().sum())
                ensemble.photons += dark * (1 + _pumping_photons(ion))
                ensemble.reset_spin_exactly()
            return np.zeros(1)
        recoil = np.zeros(ensemble.count, complex)
        photons = np.zeros((ensemble.count, 2))
        pumping_left = np.full(ensemble.count, self._pumping[-1])
        if self._clearing[-1]:
            jumped = self._scatter_854(ensemble, rng)
            count = len(jumped)
            when = -np.log1p(rng.random(count) * math.expm1(-self._clearing[-1]))
            pumping_left[jumped] -= np.interp(when, self._clearing, self._pumping)
            is_pi = rng.random(count) < P32_PI
            landed = np.where(is_pi, QUBIT, OTHER_ZEEMAN)
            ensemble.level[jumped] = np.where(
                rng.random(count) < atom.repump_loss, D_THREE_HALVES, landed
            )
            absorbed = photon_eta(ion, atom.repump, mode) * ion.modes[mode].repump_cosine
            emitted = photon_eta(ion, atom.emission, mode) * emission_cosines(ion, is_pi, rng, mode)
            recoil[jumped] = absorbed + _at_random_phases(emitted, rng)
            photons[jumped, 0] = 1
        if self._with_866:
            ensemble.level[ensemble.level == D_THREE_HALVES] = OTHER_ZEEMAN
        stray = np.flatnonzero(ensemble.level == OTHER_ZEEMAN)
        photons[:, 1] = self._scatter_397(ensemble, stray, pumping_left, recoil, rng)
        ensemble.photons += float(photons.sum())
        if ion.recoil:
            ensemble.recoils += photons @ photon_recoils(ion, self._level)
        return np.abs(recoil) * ion.recoil

    def _scatter_854(self, ensemble: Ensemble, rng: np.random.Generator) -> Indices:
        """Let each trajectory leave D5/2 or not; return those that did."""
        survival = 0.0 if self.clears else math.exp(-self._clearing[-1])
        draws, jumps = rng.random(ensemble.count), np.zeros(ensemble.count, bool)
        for batch in ensemble.batches if ensemble.spins == 2 else ():
            psi, (bright, dark) = batch.psi, fock.spin_populations(batch.psi)
            jumps[batch.ids] = jumped = draws[batch.ids] * (bright + dark) < dark * (1 - survival)
            scale = 1 / np.sqrt(np.where(jumped, dark, bright + survival * dark))
            fallen = psi[1] * (scale * jumped).astype(np.complex64)
            psi[0] *= (scale * ~jumped).astype(np.complex64)
            psi[0] += fallen
            if survival:
                psi[1] *= (math.sqrt(survival) * scale * ~jumped).astype(np.complex64)
            else:
                batch.psi = psi[:1]
        return np.flatnonzero(jumps)

    def _scatter_397(
        self,
        ensemble: Ensemble,
        stray: Indices,
        pumping_left: Floats,
        recoil: np.ndarray,
        rng: np.random.Generator,
    ) -> Indices:
        """Scatter photons until each stray ion is in |+Z⟩ or the light ends; return how many."""
        ion, mode = self._ion, ensemble.mode
        eta = photon_eta(ion, ion.atom.cooling, mode)
        absorbed = eta * ion.modes[mode].field_cosine
        # Each ion's photons end with the first that takes it out of the other Zeeman level.
        lost = 0.0 if self._with_866 else ion.atom.p12_to_d32
        leaving = lost + (1 - lost) * P12_PI
        counts = rng.geometric(leaving, len(stray))
        owners, last = np.repeat(stray, counts), np.cumsum(counts) - 1
        # Time is counted from each ion's first chance to scatter, in time constants.
        times = np.cumsum(rng.exponential(P12_PI, len(owners)))
        times -= np.repeat(np.append(0, times[last])[:-1], counts)
        is_pi, lit = np.zeros(len(owners), bool), times < pumping_left[owners]
        shelved = rng.random(len(stray)) * leaving < lost
        is_pi[last] = ~shelved | (rng.random(len(stray)) < P12_PI)
        landed = np.where(shelved, D_THREE_HALVES, QUBIT)
        ensemble.level[stray] = np.where(lit[last], landed, OTHER_ZEEMAN)
        owners, times = owners[lit], times[lit]
        emitted = eta * emission_cosines(ion, is_pi[lit], rng, mode)
        pace = math.tau * ion.modes[mode].frequency / (ion.pump_rate * self._level**2 or 1)
        phases = math.tau * rng.random(ensemble.count)[owners] + pace * times
        kicks = absorbed * fock.phasor(fock.wrapped(phases)) + _at_random_phases(emitted, rng)
        np.add.at(recoil, owners, kicks.astype(complex))
        return np.bincount(owners, minlength=ensemble.count)
