"""Atomic data of the ions that have the level scheme of ⁴⁰Ca⁺; docs/emulator.md cites them."""

import math
from typing import NamedTuple

_HBAR, _DALTON = 1.054571817e-34, 1.66053907e-27


class Species(NamedTuple):
    """Mass in daltons, wavelengths in metres, lifetimes in seconds, and shares of decays.

    `cooling` is the line from S1/2 to P1/2, `emission` that from P3/2 to S1/2, and `repump` that
    from D5/2 to P3/2.
    """

    mass: float
    cooling: float
    emission: float
    repump: float
    p12_lifetime: float
    d52_lifetime: float
    p12_to_d32: float
    p32_to_d52: float
    p32_to_d32: float

    @property
    def linewidth(self) -> float:
        """The cooling line's width in Hz."""
        return 1 / (math.tau * self.p12_lifetime)

    @property
    def repump_loss(self) -> float:
        """The share of the ions leaving D5/2 for good that go to D3/2."""
        return self.p32_to_d32 / (1 - self.p32_to_d52)

    def photon_eta(self, wavelength: float, frequency: float) -> float:
        """Return the Lamb-Dicke parameter of a photon along a mode of `frequency` Hz."""
        extent = math.sqrt(_HBAR / (2 * self.mass * _DALTON * math.tau * frequency))
        return math.tau / wavelength * extent


DEFAULT_SPECIES = "40Ca+"
SPECIES = {
    "40Ca+": Species(39.962, 397e-9, 393e-9, 854e-9, 6.904e-9, 1.168, 0.064, 0.0587, 0.0066),
}
