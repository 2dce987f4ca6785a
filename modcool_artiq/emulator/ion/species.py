"""Atomic data of the ions that have the level scheme of ⁴⁰Ca⁺; docs/emulator.md cites them."""

import math
import re
import unicodedata
from typing import NamedTuple

from modcool_artiq.errors import InputError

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
    "88Sr+": Species(87.906, 422e-9, 408e-9, 1033e-9, 7.39e-9, 0.3908, 0.0547, 0.0577, 0.0066),
    "138Ba+": Species(137.905, 493e-9, 455e-9, 614e-9, 7.855e-9, 30.14, 0.2682, 0.2303, 0.0280),
}
_ELEMENTS = {"calcium": "ca", "strontium": "sr", "barium": "ba"}


def species_name(text: object) -> str:
    """Return the name in `SPECIES` that text such as ⁸⁸Sr⁺, Sr-88, Sr II or strontium means."""
    typed = unicodedata.normalize("NFKC", text).casefold() if isinstance(text, str) else ""
    parts = re.findall(r"\d+|[^\W\d_]+|\+|-\W*$", typed.replace("mathrm", ""))
    given = sorted(_ELEMENTS.get(part, part) for part in parts if part not in ("ii", "ion"))
    for name in SPECIES:
        mass, element = name[:-3], name[-3:-1].casefold()
        if [part for part in given[given[:1] == ["+"] :] if part != mass] == [element]:
            return name
    raise InputError(
        f"species must be one of {', '.join(SPECIES)}, which share one level scheme, not {text!r}"
    )
