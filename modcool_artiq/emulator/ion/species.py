"""Atomic data of the ions that have the level scheme of ⁴⁰Ca⁺; docs/emulator.md cites them."""

import math
import re
import unicodedata
from typing import NamedTuple

from modcool_artiq.errors import InputError

_HBAR = 1.054571817e-34  # J s
_DALTON = 1.66053907e-27  # kg


class Species(NamedTuple):
    """One isotope. Its mass is in daltons, wavelengths are in metres and lifetimes in seconds.

    The cooling line is from S1/2 to P1/2, the repump line from D5/2 to P3/2, and the emission line
    from P3/2 to S1/2. A value such as `p12_to_d32` is the share of the decays of P1/2 that end in
    D3/2.
    """

    element: str
    symbol: str
    mass: float
    cooling_wavelength: float
    emission_wavelength: float
    repump_wavelength: float
    p12_lifetime: float
    d52_lifetime: float
    p12_to_d32: float
    p32_to_d52: float
    p32_to_d32: float

    @property
    def cooling(self) -> float:
        """The `cooling_wavelength`, by the name that users' programs know."""
        return self.cooling_wavelength

    @property
    def emission(self) -> float:
        """The `emission_wavelength`, by the name that users' programs know."""
        return self.emission_wavelength

    @property
    def repump(self) -> float:
        """The `repump_wavelength`, by the name that users' programs know."""
        return self.repump_wavelength

    @property
    def linewidth(self) -> float:
        """The cooling line's width in Hz."""
        return 1 / (math.tau * self.p12_lifetime)

    @property
    def repump_loss(self) -> float:
        """The share of the ions that a repump takes from D5/2 to D3/2, and not to S1/2.

        An ion that falls back from P3/2 to D5/2 is excited again, so those decays do not count.
        """
        return self.p32_to_d32 / (1 - self.p32_to_d52)

    def photon_eta(self, wavelength: float, frequency: float) -> float:
        """Return the Lamb-Dicke parameter of a photon along a mode of `frequency` Hz.

        It is η = (2π/λ)·√(ħ/2mω).
        """
        ground_state_extent = math.sqrt(_HBAR / (2 * self.mass * _DALTON * math.tau * frequency))
        return math.tau / wavelength * ground_state_extent


DEFAULT_SPECIES = "40Ca+"
SPECIES = {
    "40Ca+": Species(
        element="calcium",
        symbol="Ca",
        mass=39.962,
        cooling_wavelength=397e-9,
        emission_wavelength=393e-9,
        repump_wavelength=854e-9,
        p12_lifetime=6.904e-9,
        d52_lifetime=1.168,
        p12_to_d32=0.064,
        p32_to_d52=0.0587,
        p32_to_d32=0.0066,
    ),
    "88Sr+": Species(
        element="strontium",
        symbol="Sr",
        mass=87.906,
        cooling_wavelength=422e-9,
        emission_wavelength=408e-9,
        repump_wavelength=1033e-9,
        p12_lifetime=7.39e-9,
        d52_lifetime=0.3908,
        p12_to_d32=0.0547,
        p32_to_d52=0.0577,
        p32_to_d32=0.0066,
    ),
    "138Ba+": Species(
        element="barium",
        symbol="Ba",
        mass=137.905,
        cooling_wavelength=493e-9,
        emission_wavelength=455e-9,
        repump_wavelength=614e-9,
        p12_lifetime=7.855e-9,
        d52_lifetime=30.14,
        p12_to_d32=0.2682,
        p32_to_d52=0.2303,
        p32_to_d32=0.0280,
    ),
}

# The parts of a typed name: numbers, words, plus signs, and a minus sign at the end.
_PARTS = re.compile(r"\d+|[^\W\d_]+|\+|-\W*$")
# These words say only that the atom has lost one electron.
_WORDS_FOR_AN_ION = ("ii", "ion")


def species_name(text: object) -> str:
    """Return the name in `SPECIES` that text such as ⁸⁸Sr⁺, Sr-88, Sr II or strontium means."""
    parts = _significant_parts(text) if isinstance(text, str) else []
    for name, species in SPECIES.items():
        mass_number = str(round(species.mass))
        rest = [part for part in parts if part != mass_number]
        if rest in ([species.symbol.casefold()], [species.element]):
            return name
    raise InputError(
        f"species must be one of {', '.join(SPECIES)}, which share one level scheme, not {text!r}"
    )


def _significant_parts(text: str) -> list[str]:
    """Return the lower-case parts of a typed name, less those that mean a single charge.

    For example, "⁸⁸Sr⁺" gives ["88", "sr"], and "Sr II" gives ["sr"].
    """
    plain = unicodedata.normalize("NFKC", text).casefold()
    plain = plain.replace("mathrm", "")  # The name may have been copied from LaTeX.
    parts = [part for part in _PARTS.findall(plain) if part not in _WORDS_FOR_AN_ION]
    if "+" in parts:
        parts.remove("+")
    return parts
