"""What the light that gets through open switches does to the ion within a shot.

An *open* RF switch is off, but passes a little power. A `Leak` holds the resulting 729 nm tones and
the field amplitudes of the other beams, where 1 is a beam that is on. A *trajectory* is one shot's
wavefunction, and `psi` has the shape (spin, Fock level, trajectory). |+Z⟩ is in S1/2, and |−Z⟩ in
D5/2. `ensemble.level` is `QUBIT` while the electron is in those two.
"""

import math

import numpy as np

from modcool_artiq.emulator.ion import fluorescence
from modcool_artiq.emulator.ion.dynamics import cutoff, fock, heating, lines
from modcool_artiq.emulator.ion.dynamics.ensemble import OTHER_ZEEMAN, QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Indices
from modcool_artiq.emulator.ion.dynamics.lines import DrivenLine
from modcool_artiq.emulator.ion.light import Leak, Pulse, Tone
from modcool_artiq.emulator.ion.parameters import IonParameters

# A leaking tone is left out if it could turn the spin by less than this many radians.
_SMALLEST_TURN = 0.02
# To save work, a smaller chance to scatter is raised to this, for a random few of the trajectories.
_LEAST_CHANCE = 0.05
# The share of scattered photons that leave the ion in the other Zeeman level of S1/2.
_ZEEMAN_CHANGE_SHARE = 1 / 3
# The spin indices of |+Z⟩ and |−Z⟩.
_BRIGHT = 0
_DARK = 1


def felt_tones(ion: IonParameters, leak: Leak, duration: float) -> tuple[Tone, ...]:
    """Return the leaking tones that matter in a gap of `duration` seconds between pulses.

    Two tones are both kept only if they make a spin-dependent force, on the first red and blue
    sidebands of one mode. Otherwise the stronger one is.
    """
    rabi = math.tau * ion.rabi_frequency
    if all(rabi * tone.level * duration < _SMALLEST_TURN for tone in leak.tones):
        return ()
    line_of = {
        tone: lines.PulseSpectrum(ion, Pulse(0.0, duration, (tone,))).lines[0]
        for tone in leak.tones
    }
    turn_by = {tone: _largest_turn(ion, line, duration) for tone, line in line_of.items()}
    felt = tuple(tone for tone in leak.tones if turn_by[tone] > _SMALLEST_TURN)
    if len(felt) == 2:
        first, second = (line_of[tone] for tone in felt)
        is_force = first.mode == second.mode and {first.order, second.order} == {-1, 1}
        if not is_force:
            return (max(felt, key=lambda tone: turn_by[tone]),)
    return felt


def _largest_turn(ion: IonParameters, line: DrivenLine, duration: float) -> float:
    """Return roughly the radians by which a tone would turn the spin, if it were on resonance."""
    turn = line.rabi * duration
    if line.mode is not None:
        turn *= lines.sideband_strength(ion, line.mode, abs(line.order), line.mode.doppler_nbar)
    return turn


def scatter(
    ion: IonParameters, ensemble: Ensemble, leak: Leak, duration: float, rng: np.random.Generator
) -> None:
    """Let 397 nm light scatter from |+Z⟩, and 854 nm light from |−Z⟩, for `duration` seconds."""
    rates = {
        _BRIGHT: fluorescence.scattering_rate(ion, leak.doppler),
        _DARK: ion.repump_rate * leak.repump_854**2,
    }
    for spin, rate in rates.items():
        chance = -math.expm1(-rate * duration)
        if chance:
            scattered = _draw_jumps(ensemble, spin, chance, rng)
            if len(scattered):
                _emit(ion, ensemble, scattered, rng)


def _draw_jumps(ensemble: Ensemble, spin: int, chance: float, rng: np.random.Generator) -> Indices:
    """Let one spin state jump to |+Z⟩ with this `chance`, and return the trajectories that did.

    Only the random share chance / raised_chance of the trajectories is `exposed`, each with the
    raised chance, which gives the same average. An exposed one jumps in proportion to its
    population of `spin`. If it does not, that state's amplitude shrinks by √(1 − raised_chance).
    """
    raised_chance = max(chance, _LEAST_CHANCE)
    exposed = np.flatnonzero(rng.random(ensemble.count) * raised_chance < chance)
    if not len(exposed):
        return exposed
    draws = rng.random(len(exposed))
    all_jumps = np.zeros(len(exposed), bool)
    for psi, positions in ensemble.states(exposed):
        populations = fock.spin_populations(psi)
        jumped = draws[positions] * populations.sum(axis=0) < raised_chance * populations[spin]
        all_jumps[positions] = jumped
        motion_after_jump = psi[spin][:, jumped]
        psi[spin] *= math.sqrt(1 - raised_chance)
        psi[_BRIGHT][:, jumped] = motion_after_jump
        psi[_DARK][:, jumped] = 0
        psi /= np.sqrt(fock.spin_populations(psi).sum(axis=0))
    return exposed[all_jumps]


def _emit(
    ion: IonParameters, ensemble: Ensemble, scattered: Indices, rng: np.random.Generator
) -> None:
    """Give each trajectory that has `scattered` a photon its new Zeeman level and its recoil."""
    changed = scattered[rng.random(len(scattered)) < _ZEEMAN_CHANGE_SHARE]
    ensemble.level[changed] = np.where(ensemble.level[changed] == QUBIT, OTHER_ZEEMAN, QUBIT)
    ensemble.photons += len(scattered)
    if ion.recoil:
        eta = ion.atom.photon_eta(ion.atom.cooling_wavelength, ensemble.mode.frequency)
        # The displacement |α| is η·|cos θ|, and for isotropic emission |cos θ| is uniform.
        sizes = eta * rng.random(len(scattered))
        cutoff.allow_kicks(ensemble, scattered, sizes)
        heating.displace_at_random(ensemble, scattered, sizes, rng)
