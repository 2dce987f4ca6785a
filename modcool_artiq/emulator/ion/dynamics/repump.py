"""A repump, photon by photon: 854 nm light clears D5/2, and 397 nm σ+ light pumps into |+Z⟩.

The *qubit* is the two states that 729 nm light couples. |+Z⟩ is S1/2 (m_J = +1/2), which is bright
and has the spin index 0. |−Z⟩ is D5/2 (m_J = +3/2), which is dark and has the index 1. A
*trajectory* is the wavefunction of one shot. Its entry in `ensemble.level` is not a Fock level: it
says whether the electron is in the `QUBIT`, in `OTHER_ZEEMAN`, which is S1/2 (m_J = −1/2), or in
`D_THREE_HALVES`. Its amplitudes are in an array `psi` of shape (spin, Fock level, trajectory).
Outside the qubit, `psi[0]` still holds the motion, in the one mode that 729 nm light last drove.

A repump is a series of *stages* of constant light. A beam's *dose* is its rate times the time for
which it has shone. After a dose d, the share exp(−d) of the ions is left in the level that the beam
empties. Without 866 nm light, σ+ light also loses ions to D3/2, and so empties the other Zeeman
level faster than that: the share left is exp(−d·(1 + 2·`p12_to_d32`)).
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.emulator.ion.dynamics import fock, recoil
from modcool_artiq.emulator.ion.dynamics.ensemble import (
    D_THREE_HALVES,
    OTHER_ZEEMAN,
    QUBIT,
    Ensemble,
)
from modcool_artiq.emulator.ion.dynamics.fock import Flags, Floats, Indices
from modcool_artiq.emulator.ion.dynamics.recoil import P12_PI_SHARE, P32_PI_SHARE
from modcool_artiq.emulator.ion.light import Repump
from modcool_artiq.emulator.ion.parameters import IonParameters

# Displacements in a mode's phase space, as complex numbers α.
Displacements = NDArray[np.complexfloating]

# This dose leaves less than double precision can tell from nothing.
_COMPLETE_DOSE = 36.0
# This dose leaves less than a millionth in D5/2, and trajectories drop that.
_CLEARING_DOSE = 14.0
# This dose of 854 nm light measures the spin, which is then no longer entangled with any mode.
_MEASURING_DOSE = 1.0


def _running_total(doses: Iterable[float]) -> Floats:
    """Return the dose at the start, and by the end of each stage, given that of each stage."""
    return np.cumsum([0, *doses])


def _at_random_phases(sizes: Floats, rng: np.random.Generator) -> Displacements:
    return sizes * fock.phasor(math.tau * rng.random(len(sizes), np.float32))


class Pumping:
    """One repump on one ion."""

    def __init__(self, ion: IonParameters, repump: Repump) -> None:
        self._ion = ion
        stages = repump.stages
        # `light` gives field amplitudes, so a rate goes as their square. The ion's rates, in 1/s,
        # and its `quench_shift` of the 729 nm line, in Hz, are those at an amplitude of 1.
        self._doses_854 = _running_total(
            duration * ion.repump_rate * light.repump_854**2 for duration, light in stages
        )
        self._doses_397 = _running_total(
            duration * ion.pump_rate * light.pump**2 for duration, light in stages
        )
        self._pump_level = max(light.pump for _, light in stages)
        exposure_854 = sum(duration * light.repump_854**2 for duration, light in stages)
        self._light_shift_phase = math.tau * ion.quench_shift * exposure_854
        # 866 nm light returns an ion from D3/2. It is looked for only in the stages with σ+ light,
        # so a repump with no such stage counts as having it.
        self._with_866 = all(light.repump_866 for _, light in stages if light.pump)

    @property
    def clears(self) -> bool:
        """Whether the 854 nm light empties D5/2."""
        return bool(self._doses_854[-1] > _CLEARING_DOSE)

    @property
    def is_certain(self) -> bool:
        """Whether the electron's final state is certain, so that nothing need be drawn at random.

        D5/2 must be either emptied or untouched, and enough σ+ and 866 nm light must follow to
        leave nothing in the other Zeeman level or in D3/2.
        """
        if 0 < self._doses_854[-1] <= _COMPLETE_DOSE:
            return False
        dose_after_clearing = self._doses_397[-1]
        if self.clears:
            dose_after_clearing -= np.interp(_COMPLETE_DOSE, self._doses_854, self._doses_397)
        return self._with_866 and bool(dose_after_clearing > _COMPLETE_DOSE)

    def apply(self, ensemble: Ensemble, rng: np.random.Generator) -> Floats:
        """Pump each trajectory, and return |α|, the displacement of the driven mode by its recoil.

        The result has the shape (trajectory,), or is a single 0 for a density matrix. The caller
        must raise the Fock cut-off to hold that displacement, and then apply it. The recoil of the
        other modes is added to `ensemble.recoils`.
        """
        ensemble.spin_phase -= self._light_shift_phase
        if self._doses_854[-1] > _MEASURING_DOSE:
            # This is the set of undriven modes that earlier pulses left entangled with the spin.
            ensemble.entangled = frozenset()
        if ensemble.exact:
            self._apply_exactly(ensemble)
            return np.zeros(1)

        displacements = np.zeros(ensemble.count, complex)
        photons = np.zeros((ensemble.count, 2))  # The columns count clearings and σ+ photons.
        dose_left = np.full(ensemble.count, self._doses_397[-1])
        if self._doses_854[-1]:
            cleared = self._clear(ensemble, rng)
            # The σ+ light that came before an ion left D5/2 was of no use to it.
            dose_left[cleared] -= self._draw_doses_before_clearing(len(cleared), rng)
            displacements[cleared] = self._decay_from_p32(ensemble, cleared, rng)
            photons[cleared, 0] = 1
        if self._with_866:
            ensemble.level[ensemble.level == D_THREE_HALVES] = OTHER_ZEEMAN
        owners, pumping_recoils = self._pump(ensemble, dose_left, rng)
        np.add.at(displacements, owners, pumping_recoils.astype(complex))
        photons[:, 1] = np.bincount(owners, minlength=ensemble.count)
        ensemble.photons += float(photons.sum())

        if not self._ion.recoil:
            return np.zeros(ensemble.count)
        # In mean quanta: (trajectory, kind of photon) @ (kind of photon, mode).
        ensemble.recoils += photons @ np.array(recoil.photon_recoils(self._ion, self._pump_level))
        return np.abs(displacements)

    def _apply_exactly(self, ensemble: Ensemble) -> None:
        """Pump a density matrix. The repump must be certain, and the ion must have no recoil."""
        if self.clears:
            dark = float(ensemble.dark_probability().sum())
            # A dark ion scatters one photon to leave D5/2, and then the σ+ photons.
            ensemble.photons += dark * (1 + recoil.mean_pumping_photons(self._ion))
            ensemble.reset_spin_exactly()

    def _clear(self, ensemble: Ensemble, rng: np.random.Generator) -> Indices:
        """Let each trajectory jump from |−Z⟩ to |+Z⟩ or not, and return those that did.

        This is the quantum-jump method. A trajectory jumps with the probability
        P(dark)·(1 − survival), where survival = exp(−dose).
        """
        survival = 0.0 if self.clears else math.exp(-self._doses_854[-1])
        draws = rng.random(ensemble.count)
        if not ensemble.may_be_dark:
            return np.zeros(0, np.intp)
        cleared = np.zeros(ensemble.count, bool)
        for batch in ensemble.batches:
            psi = batch.psi
            bright, dark = fock.spin_populations(psi)
            jumped = draws[batch.ids] * (bright + dark) < dark * (1 - survival)
            cleared[batch.ids] = jumped
            # A trajectory that jumps keeps only its dark part, which becomes bright. In any other,
            # the dark part fades.
            scale = 1 / np.sqrt(np.where(jumped, dark, bright + survival * dark))
            scale_if_jumped = np.where(jumped, scale, 0)
            scale_if_not = scale - scale_if_jumped
            psi[0] *= scale_if_not.astype(np.complex64)
            psi[0] += psi[1] * scale_if_jumped.astype(np.complex64)
            if survival:
                psi[1] *= (math.sqrt(survival) * scale_if_not).astype(np.complex64)
            else:
                # |−Z⟩ is now empty in every trajectory, so it is no longer stored.
                batch.psi = psi[:1]
        return np.flatnonzero(cleared)

    def _draw_doses_before_clearing(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw when `count` ions left D5/2, and return the dose of σ+ light up to then."""
        # These ions left before the final dose D, so the dose d at which each left follows an
        # exponential truncated at D. For a uniform u, d = −ln(1 − u·(1 − exp(−D))).
        doses_854 = -np.log1p(rng.random(count) * math.expm1(-self._doses_854[-1]))
        return np.interp(doses_854, self._doses_854, self._doses_397)

    def _decay_from_p32(
        self, ensemble: Ensemble, cleared: Indices, rng: np.random.Generator
    ) -> Displacements:
        """Put each `cleared` trajectory in the level where it lands, and return its recoil.

        854 nm light has lifted it to P3/2. From there a π photon leads to |+Z⟩, and a σ photon to
        the other Zeeman level. The rare decay to D3/2 is given the same recoil as those.
        """
        atom, mode = self._ion.atom, ensemble.mode
        is_pi = rng.random(len(cleared)) < P32_PI_SHARE
        to_d32 = rng.random(len(cleared)) < atom.repump_loss
        zeeman_level = np.where(is_pi, QUBIT, OTHER_ZEEMAN)
        ensemble.level[cleared] = np.where(to_d32, D_THREE_HALVES, zeeman_level)
        # A photon displaces the mode by its Lamb-Dicke parameter η, times the cosine between its
        # direction and the mode's axis. `repump_cosine` is that cosine for the 854 nm beam.
        absorbed = atom.photon_eta(atom.repump_wavelength, mode.frequency) * mode.repump_cosine
        emitted_eta = atom.photon_eta(atom.emission_wavelength, mode.frequency)
        emitted = emitted_eta * recoil.emission_cosines(mode, is_pi, rng)
        return absorbed + _at_random_phases(emitted, rng)

    def _pump(
        self, ensemble: Ensemble, dose_left: Floats, rng: np.random.Generator
    ) -> tuple[Indices, Displacements]:
        """Scatter σ+ photons until each ion has left the other Zeeman level, or the light ends.

        Return, for each photon, the trajectory that scattered it and its recoil.
        """
        waiting = np.flatnonzero(ensemble.level == OTHER_ZEEMAN)
        to_d32_share = 0.0 if self._with_866 else self._ion.atom.p12_to_d32
        leaving_share = to_d32_share + (1 - to_d32_share) * P12_PI_SHARE

        # List the photons that each ion would scatter in endless light, one ion after another.
        counts = rng.geometric(leaving_share, len(waiting))
        owners = np.repeat(waiting, counts)
        last_photons = np.cumsum(counts) - 1
        # Only the share p = `P12_PI_SHARE` of the photons pump an ion. So 1/p photons come in each
        # unit of dose, and the dose from one to the next is exponential with the mean p.
        doses = np.cumsum(rng.exponential(P12_PI_SHARE, len(owners)))
        # Restart the cumulative sum for each ion, by subtracting the total of the ions before it.
        # With the counts (2, 1), the gaps (a, b, c) give the doses (a, a + b, c).
        doses -= np.repeat(np.append(0, doses[last_photons])[:-1], counts)
        happens = doses < dose_left[owners]

        # An ion's last photon takes it to |+Z⟩, as a π photon, or to D3/2. All its earlier ones are
        # σ photons. `is_pi` serves only to draw the direction of emission. A decay to D3/2 is drawn
        # as π one time in three, because that mixture of π and σ is isotropic.
        to_d32 = rng.random(len(waiting)) * leaving_share < to_d32_share
        is_pi = np.zeros(len(owners), bool)
        is_pi[last_photons] = ~to_d32 | (rng.random(len(waiting)) < P12_PI_SHARE)
        landed = np.where(to_d32, D_THREE_HALVES, QUBIT)
        ensemble.level[waiting] = np.where(happens[last_photons], landed, OTHER_ZEEMAN)

        owners = owners[happens]
        return owners, self._pumping_recoils(ensemble, owners, doses[happens], is_pi[happens], rng)

    def _pumping_recoils(
        self,
        ensemble: Ensemble,
        owners: Indices,
        doses: Floats,
        is_pi: Flags,
        rng: np.random.Generator,
    ) -> Displacements:
        """Draw the recoil of each σ+ photon, given its trajectory, its dose and its emission."""
        ion, mode = self._ion, ensemble.mode
        eta = ion.atom.photon_eta(ion.atom.cooling_wavelength, mode.frequency)
        emitted = eta * recoil.emission_cosines(mode, is_pi, rng)
        # The absorbed photons all push along the σ+ beam, which follows the magnetic field, at
        # `field_cosine` to the mode's axis. Between them the motion's phase runs on by ωt, from a
        # random start, with t = dose / rate.
        rate = ion.pump_rate * self._pump_level**2
        phase_per_dose = math.tau * mode.frequency / rate if rate else 0.0
        phases = math.tau * rng.random(ensemble.count)[owners] + phase_per_dose * doses
        absorbed = eta * mode.field_cosine * fock.phasor(fock.wrapped(phases))
        return absorbed + _at_random_phases(emitted, rng)
