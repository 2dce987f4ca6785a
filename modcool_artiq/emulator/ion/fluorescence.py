"""The ion in 397 nm cooling light: how brightly it glows, and how hot it ends up."""

import math
from dataclasses import dataclass

from modcool_artiq.emulator.ion.light import Light
from modcool_artiq.emulator.ion.parameters import IonParameters


@dataclass(frozen=True, slots=True)
class Response:
    """Its counts per second, the rates (1/s) of leaving D5/2 and of cooling, and the final n̄.

    That n̄ is infinite in blue-detuned light. `recaptures` tells that the light is detuned
    enough to cool an ion that a collision has made too hot to glow.
    """

    bright_rate: float
    return_rate: float
    cooling_rate: float
    nbar: float
    recaptures: bool


def _excitation(ion: IonParameters, saturation: float, detuning: float) -> float:
    return saturation / (1 + saturation + (2 * detuning / ion.atom.linewidth) ** 2)


def scattering_rate(ion: IonParameters, level: float) -> float:
    """Return the photons a second that S1/2 scatters from 397 nm light at `level`."""
    saturation = ion.doppler_saturation * level**2
    return math.pi * ion.atom.linewidth * _excitation(ion, saturation, ion.doppler_detuning)


def response(ion: IonParameters, light: Light) -> Response:
    """Return a two-level atom's response, scaled to the ion's figures at the normal setting."""
    saturation = ion.doppler_saturation * light.doppler**2
    detuning = ion.doppler_detuning + light.doppler_offset
    normal = _excitation(ion, ion.doppler_saturation, ion.doppler_detuning)
    # Without 866 nm the ion falls into D3/2 after some sixteen photons.
    glow = _excitation(ion, saturation, detuning) / normal if light.repump_866 else 0.0
    # Scattering heats in proportion to itself, and its slope against detuning cools.
    friction = glow**2 * detuning / ion.doppler_detuning / light.doppler**2
    energy = (ion.doppler_nbar + 0.5) * glow / friction if friction > 0 else math.inf
    repump = light.repump_854 + light.leak.repump_854
    return Response(
        bright_rate=ion.bright_rate * glow,
        return_rate=ion.decay_rate + ion.repump_rate * repump**2,
        cooling_rate=ion.doppler_rate * (abs(friction) or glow),
        nbar=max(energy - 0.5, 0.0),
        recaptures=glow > 0 and detuning < -1.5 * ion.atom.linewidth,
    )
