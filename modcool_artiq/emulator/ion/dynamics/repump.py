"""Optical pumping by 854 nm and 397 nm σ+ light, and the recoil of its photons."""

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

_HBAR = 1.054571817e-34
_MASS = 39.962 * 1.66053907e-27
# P3/2 and P1/2 decay to D3/2 with these shares, leaving aside returns to D5/2.
_P32_TO_D32, _P12_TO_D32 = 0.0066 / (1 - 0.0587), 0.064
# The share of π photons, which end in |+Z⟩, from P3/2 (m = ½) and from P1/2 (m = ½).
_P32_PI, _P12_PI = 2 / 3, 1 / 3
# Pumping for this many time constants leaves nothing that a float can hold.
_COMPLETE = 36.0


def photon_eta(ion: IonParameters, wavelength: float) -> float:
    """Return the Lamb-Dicke parameter of a photon along the trap axis."""
    return math.tau / wavelength * math.sqrt(_HBAR / (2 * _MASS * math.tau * ion.axial_frequency))


def emission_cosines(ion: IonParameters, is_pi: np.ndarray, rng: np.random.Generator) -> Floats:
    """Draw the cosine between the trap axis and photons from π or σ dipoles along the field."""
    a, b, c = rng.uniform(-1, 1, (3, len(is_pi)))
    # The median of three has the density 1 − x², and a cube root has x².
    median = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    polar = np.where(is_pi, median, np.where(b < 0.5, a, np.cbrt(a)))
    across = np.sqrt(1 - polar**2) * np.cos(rng.uniform(0, math.tau, len(polar)))
    angle = math.radians(ion.field_angle)
    return polar * math.cos(angle) + across * math.sin(angle)


def mean_recoil(ion: IonParameters) -> float:
    """Return the quanta that a complete repump adds, on average, to an ion that was in D5/2."""
    along = math.cos(math.radians(ion.field_angle)) ** 2
    pi_photon, sigma_photon = (2 - along) / 5, (3 + along) / 10  # Mean squared cosines.
    clearing = (photon_eta(ion, 854e-9) * math.cos(math.radians(ion.repump_angle))) ** 2
    clearing += photon_eta(ion, 393e-9) ** 2 * (_P32_PI * pi_photon + (1 - _P32_PI) * sigma_photon)
    photons = (1 - _P32_PI * (1 - _P32_TO_D32)) / _P12_PI
    return ion.recoil * (clearing + photons * photon_eta(ion, 397e-9) ** 2 * (along + 1 / 3))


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
        self._with_866 = all(light.repump_866 for _, light in stages if light.pump)

    @property
    def clears(self) -> bool:
        """Whether the 854 nm light empties D5/2."""
        return bool(self._clearing[-1] > _COMPLETE)

    @property
    def certain(self) -> bool:
        """Whether all of the ion ends in the qubit, and D5/2 is either emptied or untouched."""
        if self._clearing[-1] and not self.clears:
            return False
        cleared_at = np.interp(_COMPLETE, self._clearing, self._pumping) if self.clears else 0
        return self._with_866 and bool(self._pumping[-1] - cleared_at > _COMPLETE)

    def apply(self, ensemble: Ensemble, rng: np.random.Generator) -> Floats:
        """Pump each trajectory, and return the size of the recoil that it is owed."""
        ion = self._ion
        if ensemble.exact:
            if self.clears:
                ensemble.reset_spin_exactly()
            return np.zeros(1)
        recoil = np.zeros(ensemble.count, complex)
        pumping_left = np.full(ensemble.count, self._pumping[-1])
        if self._clearing[-1]:
            jumped = self._scatter_854(ensemble, rng)
            count = len(jumped)
            when = -np.log1p(rng.random(count) * math.expm1(-self._clearing[-1]))
            pumping_left[jumped] -= np.interp(when, self._clearing, self._pumping)
            is_pi = rng.random(count) < _P32_PI
            landed = np.where(is_pi, QUBIT, OTHER_ZEEMAN)
            ensemble.level[jumped] = np.where(
                rng.random(count) < _P32_TO_D32, D_THREE_HALVES, landed
            )
            absorbed = photon_eta(ion, 854e-9) * math.cos(math.radians(ion.repump_angle))
            emitted = photon_eta(ion, 393e-9) * emission_cosines(ion, is_pi, rng)
            recoil[jumped] = absorbed + _at_random_phases(emitted, rng)
        if self._with_866:
            ensemble.level[ensemble.level == D_THREE_HALVES] = OTHER_ZEEMAN
        stray = np.flatnonzero(ensemble.level == OTHER_ZEEMAN)
        self._scatter_397(ensemble, stray, pumping_left[stray], recoil, rng)
        return np.abs(recoil) * ion.recoil

    def _scatter_854(self, ensemble: Ensemble, rng: np.random.Generator) -> Indices:
        """Let each trajectory leave D5/2 or not; return those that did."""
        survival = math.exp(-self._clearing[-1])
        remainder = math.sqrt(survival) if survival > 1e-12 else 0.0
        draws, jumps = rng.random(ensemble.count), np.zeros(ensemble.count, bool)
        for psi, ids in ensemble.states():
            bright, dark = fock.spin_populations(psi)
            jumps[ids] = jumped = draws[ids] * (bright + dark) < dark * (1 - survival)
            scale = 1 / np.sqrt(np.where(jumped, dark, bright + survival * dark))
            psi[0] *= (scale * ~jumped).astype(np.complex64)
            psi[0] += psi[1] * (scale * jumped).astype(np.complex64)
            psi[1] *= (remainder * scale * ~jumped).astype(np.complex64)
        return np.flatnonzero(jumps)

    def _scatter_397(
        self,
        ensemble: Ensemble,
        stray: Indices,
        pumping_left: Floats,
        recoil: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Scatter photons, one at a time, until each stray ion is in |+Z⟩ or the light ends."""
        eta = photon_eta(self._ion, 397e-9)
        absorbed = eta * math.cos(math.radians(self._ion.field_angle))
        scattered, was_pi = [stray[:0]], [np.zeros(0, bool)]
        while len(stray):
            pumping_left = pumping_left - rng.exponential(_P12_PI, len(stray))
            stray, pumping_left = stray[pumping_left > 0], pumping_left[pumping_left > 0]
            is_pi = rng.random(len(stray)) < _P12_PI
            scattered.append(stray)
            was_pi.append(is_pi)
            landed = np.where(is_pi, QUBIT, OTHER_ZEEMAN)
            if not self._with_866:
                landed[rng.random(len(stray)) < _P12_TO_D32] = D_THREE_HALVES
            ensemble.level[stray] = landed
            stray, pumping_left = (
                stray[landed == OTHER_ZEEMAN],
                pumping_left[landed == OTHER_ZEEMAN],
            )
        owners = np.concatenate(scattered)
        emitted = eta * emission_cosines(self._ion, np.concatenate(was_pi), rng)
        kicks = _at_random_phases(np.full(len(owners), absorbed), rng) + _at_random_phases(
            emitted, rng
        )
        np.add.at(recoil, owners, kicks)
