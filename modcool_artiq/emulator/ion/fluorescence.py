"""The ion in 397 nm cooling light: how brightly it glows, and how hot it ends up.

A beam's *level* is its field amplitude, where 1 is the *normal setting*, that of the device
database. So its saturation parameter goes as the level squared. The ion is *bright* in S1/2, and
*dark* in D5/2.
"""

import math
from dataclasses import dataclass

from modcool_artiq.emulator.ion.light import Light
from modcool_artiq.emulator.ion.parameters import IonParameters

# We assume that light this many linewidths below the line recaptures an ion too hot to glow.
_RECAPTURE_LINEWIDTHS = 1.5


@dataclass(frozen=True, slots=True)
class DopplerResponse:
    """What constant cooling light does to the ion.

    Attributes:
        bright_rate: The counts a second that a bright ion gives above the background.
        return_rate: The rate at which a dark ion leaves D5/2, in 1/s.
        cooling_rate: The rate at which n̄ approaches its final value, or else grows, in 1/s.
        nbar: The final axial n̄. It is infinite in blue-detuned light.
        recaptures: Whether the light cools an ion that a collision has made too hot to glow.
    """

    bright_rate: float
    return_rate: float
    cooling_rate: float
    nbar: float
    recaptures: bool


def _excitation(ion: IonParameters, saturation: float, detuning: float) -> float:
    """Return twice the excited population of a two-level atom, at a `detuning` in Hz."""
    return saturation / (1 + saturation + (2 * detuning / ion.atom.linewidth) ** 2)


def scattering_rate(ion: IonParameters, level: float) -> float:
    """Return the photons a second that S1/2 scatters from 397 nm light at `level`.

    It is Γ times the excited population, with Γ = 2π × linewidth.
    """
    saturation = ion.doppler_saturation * level**2
    return math.pi * ion.atom.linewidth * _excitation(ion, saturation, ion.doppler_detuning)


def response(ion: IonParameters, light: Light) -> DopplerResponse:
    """Return a two-level atom's response, scaled to the ion's figures at the normal setting."""
    saturation = ion.doppler_saturation * light.doppler**2
    detuning = ion.doppler_detuning + light.doppler_offset
    # Both `scattering` and `friction` are 1 at the normal setting.
    if light.repump_866:
        normal = _excitation(ion, ion.doppler_saturation, ion.doppler_detuning)
        scattering = _excitation(ion, saturation, detuning) / normal
    else:  # The ion falls into D3/2 after some sixteen photons.
        scattering = 0.0
    # Recoil heats in proportion to the scattering rate R. The friction that cools is the slope
    # dR/dδ against the detuning δ, which goes as R²δ over the intensity. They balance where n̄ + ½
    # is proportional to R over the friction.
    friction = scattering**2 * detuning / ion.doppler_detuning / light.doppler**2
    quanta = (ion.doppler_nbar + 0.5) * scattering / friction if friction > 0 else math.inf
    # Exactly on resonance there is no friction, and recoil alone heats the ion.
    relative_rate = abs(friction) if friction else scattering
    level_854 = light.repump_854 + light.leak.repump_854
    return DopplerResponse(
        bright_rate=ion.bright_rate * scattering,
        return_rate=ion.decay_rate + ion.repump_rate * level_854**2,
        cooling_rate=ion.doppler_rate * relative_rate,
        nbar=max(quanta - 0.5, 0.0),
        recaptures=scattering > 0 and detuning < -_RECAPTURE_LINEWIDTHS * ion.atom.linewidth,
    )
