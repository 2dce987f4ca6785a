"""What the light that gets through open switches does to the ion within a shot."""

import math

import numpy as np

from modcool_artiq.emulator.ion import fluorescence
from modcool_artiq.emulator.ion.dynamics import fock, lines, noise
from modcool_artiq.emulator.ion.dynamics.ensemble import OTHER_ZEEMAN, QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.repump import photon_eta
from modcool_artiq.emulator.ion.light import Leak, Pulse, Tone
from modcool_artiq.emulator.ion.parameters import IonParameters

# A leaking tone is left out if it could turn the spin by less than this many radians.
_SMALLEST_TURN = 0.02
# Rare scattering is applied to a random few of the trajectories, each this strongly.
_STRENGTH = 0.05
# The share of scattered photons that leave the ion in the other Zeeman level of S1/2.
_STRAYING = 1 / 3


def felt_tones(ion: IonParameters, leak: Leak, duration: float) -> tuple[Tone, ...]:
    """Return the leaking tones that matter in a dark spell of `duration` seconds."""
    if all(math.tau * ion.rabi_frequency * t.level * duration < _SMALLEST_TURN for t in leak.tones):
        return ()
    driven = {t: lines.Spectrum(ion, Pulse(0.0, duration, (t,))).lines[0] for t in leak.tones}

    def turn(tone: Tone) -> float:
        line, mode = driven[tone], driven[tone].mode or 0
        coupling = lines.strength(ion, mode, abs(line.order), ion.modes[mode].nbar)
        return line.rabi * duration * (coupling if line.order else 1)

    felt = tuple(tone for tone in leak.tones if turn(tone) > _SMALLEST_TURN)
    orders, modes = ({driven[tone][field] for tone in felt} for field in (0, 1))
    if len(felt) == 2 and (orders != {-1, 1} or len(modes) > 1):
        return (max(felt, key=turn),)
    return felt


def scatter(
    ion: IonParameters, ensemble: Ensemble, leak: Leak, duration: float, rng: np.random.Generator
) -> None:
    """Let 397 nm light scatter from |+Z⟩, and 854 nm light from |−Z⟩, for `duration` seconds."""
    rates = fluorescence.scattering_rate(ion, leak.doppler), ion.repump_rate * leak.repump_854**2
    for spin, rate in enumerate(rates):
        if not (chance := -math.expm1(-rate * duration)):
            continue
        strength = max(chance, _STRENGTH)
        chosen = np.flatnonzero(rng.random(ensemble.count) * strength < chance)
        if not len(chosen):
            continue
        draws, jumps = rng.random(len(chosen)), np.zeros(len(chosen), bool)
        for psi, rows in ensemble.states(chosen):
            populations = fock.spin_populations(psi)
            jumps[rows] = jumped = draws[rows] * populations.sum(0) < strength * populations[spin]
            scattered = psi[spin][:, jumped]
            psi[spin] *= math.sqrt(1 - strength)
            psi[0][:, jumped], psi[1][:, jumped] = scattered, 0
            psi /= np.sqrt(fock.spin_populations(psi).sum(axis=0))
        chosen = chosen[jumps]
        strayed = chosen[rng.random(len(chosen)) < _STRAYING]
        ensemble.level[strayed] = np.where(ensemble.level[strayed] == QUBIT, OTHER_ZEEMAN, QUBIT)
        ensemble.photons += len(chosen)
        if ion.recoil and len(chosen):
            sizes = photon_eta(ion, ion.atom.cooling, ensemble.mode) * rng.random(len(chosen))
            ensemble.allow(chosen, sizes)
            noise.kick(ensemble, chosen, sizes, rng)
