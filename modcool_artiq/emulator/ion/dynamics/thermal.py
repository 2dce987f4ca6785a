"""The ion at the start of a shot: its thermal motion, and what differs from shot to shot.

A *trajectory* is the wavefunction of one shot, and an `Ensemble` holds many. Each starts in a Fock
state of the axial mode, and keeps only a Fock number for each transverse mode. A mode whose
Lamb-Dicke parameter η is 0 is *unlit*: 729 nm light does not couple to it.
"""

import math

import numpy as np

from modcool_artiq.coupling import mode_nbar
from modcool_artiq.emulator.ion.dynamics import spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import OTHER_ZEEMAN, QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices
from modcool_artiq.emulator.ion.parameters import IonParameters

# The parameter `nbar_spread` is given at this n̄, and grows as the cube root of n̄.
_NBAR_OF_SPREAD = 15
# An n̄ of 0 is raised to this, so that its temperature has an inverse.
_TINY_NBAR = 1e-12


def thermal_ensemble(
    ion: IonParameters,
    nbar: float,
    quantiles: Floats,
    rng: np.random.Generator,
    mains_phase: float | None = None,
) -> Ensemble:
    """Draw Doppler-cooled trajectories, with all modes at the temperature of the axial `nbar`.

    The `quantiles`, from 0 to 1, pick each trajectory's axial Fock state. `mains_phase` is in
    turns, and is random if it is None.
    """
    count = len(quantiles)
    spread = ion.nbar_spread * (nbar / _NBAR_OF_SPREAD) ** (1 / 3)
    nbars = np.maximum(rng.normal(nbar, spread, count), 0)
    ensemble = Ensemble(ion, _thermal_levels(nbars, quantiles))
    # This is the 729 nm field over its nominal value.
    ensemble.field = rng.normal(1, ion.rabi_spread, count)
    for mode in ion.transverse_modes:
        if mode.eta:
            ratio = mode.frequency / ion.axial_mode.frequency
            ensemble.fock_numbers[:, mode.index] = _thermal_levels(nbars, rng.random(count), ratio)
    thermalise_unlit_modes(ion, ensemble, nbar)
    spectators.update_coupling(ion, ensemble)
    # These are each shot's errors of the resonance and of the trap's frequency, in rad/s.
    ensemble.detuning = rng.normal(0, math.tau * ion.detuning_spread, count)
    ensemble.trap_offset = rng.normal(0, math.tau * ion.axial_jitter, count)
    ensemble.mains_phase += math.tau * (rng.random(count) if mains_phase is None else mains_phase)
    # Cooling light leaves the ion in either Zeeman level of S1/2.
    ensemble.level = np.where(rng.random(count) < 0.5, QUBIT, OTHER_ZEEMAN)
    return ensemble


def thermalise_unlit_modes(ion: IonParameters, ensemble: Ensemble, nbar: float) -> None:
    """Bring the modes whose η is 0 to the temperature of the axial `nbar`.

    No Fock number need be drawn for them, since a thermal state is the ground state after a
    Gaussian displacement. So their n̄ is entered as recoil.
    """
    for mode in ion.transverse_modes:
        if not mode.eta:
            ratio = mode.frequency / ion.axial_mode.frequency
            ensemble.recoils[:, mode.index] = mode_nbar(nbar, ratio)


def _thermal_levels(axial_nbar: Floats, quantiles: Floats, ratio: float = 1.0) -> Indices:
    """Return the Fock numbers at `quantiles`, in a mode at `ratio` times the axial frequency.

    A thermal state has P(n ≥ k) = exp(−k·ħω/kT), so the quantile u is at ⌊−ln(1 − u)·kT/ħω⌋.
    """
    quantum = ratio * np.log1p(1 / np.maximum(axial_nbar, _TINY_NBAR))  # ħω / kT
    return (-np.log1p(-quantiles) / quantum).astype(np.intp)
