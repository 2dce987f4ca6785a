"""The recoil of the photons that a repump scatters.

*Clearing* is the ion's way from D5/2 to S1/2: it absorbs at 854 nm and emits at 393 nm. *Pumping*
is its way from the other Zeeman level to |+Z⟩, by 397 nm σ+ photons.

|+Z⟩ is S1/2 (m_J = +1/2), and the other Zeeman level is S1/2 (m_J = −1/2). A photon adds (η·cos θ)²
quanta to a mode, where η is its Lamb-Dicke parameter and θ its angle to the mode's axis. A mode's
`repump_cosine` is cos θ for the 854 nm beam. Its `field_cosine` is that for the magnetic field,
along which the σ+ beam runs.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics.fock import Flags, Floats
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.parameters import IonParameters

# The shares of π photons in the decays to S1/2 from P3/2 and from P1/2, both with m_J = +1/2. A π
# photon leaves the ion in |+Z⟩, and a σ photon leaves it in the other Zeeman level.
P32_PI_SHARE = 2 / 3
P12_PI_SHARE = 1 / 3


class MeanRecoils(NamedTuple):
    """The mean quanta that each mode gains, by its index, in one clearing and by one σ+ photon."""

    clearing: Floats
    pumping: Floats


def emission_cosines(mode: IonMode, is_pi: Flags, rng: np.random.Generator) -> Floats:
    """Draw the cosines between a mode and photons from π or σ dipoles along the field.

    There is one photon for each entry of `is_pi`. The field is the magnetic one.
    """
    a, b, c, azimuth = 2 * rng.random((4, len(is_pi)), np.float32) - 1
    # Let x be the cosine to the field. A π photon has the density 1 − x², as has the median of
    # three uniform numbers.
    pi_cosine = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    # A σ photon has the density 1 + x². So three times in four x is uniform, and otherwise it is
    # the cube root of a uniform number, which has the density x².
    sigma_cosine = np.where(b < 0.5, a, np.cbrt(a))
    along_field = np.where(is_pi, pi_cosine, sigma_cosine)
    across_field = np.sqrt(1 - along_field**2) * np.cos(math.pi * azimuth)
    return along_field * mode.field_cosine + across_field * math.sqrt(1 - mode.field_cosine**2)


@functools.lru_cache(maxsize=64)
def photon_recoils(ion: IonParameters, pump_level: float = 1.0) -> MeanRecoils:
    """Return the mean recoils in each mode, with the σ+ beam at `pump_level`.

    `pump_level` is a field amplitude, where 1 is the normal setting.
    """
    if not ion.recoil:
        return MeanRecoils(np.zeros(len(ion.modes)), np.zeros(len(ion.modes)))
    return MeanRecoils(
        np.array([_clearing_quanta(ion, mode) for mode in ion.modes]),
        np.array([_pumping_quanta(ion, mode, pump_level) for mode in ion.modes]),
    )


def _clearing_quanta(ion: IonParameters, mode: IonMode) -> float:
    """Return the mean quanta that a mode gains when the ion leaves D5/2."""
    absorbed_eta = ion.atom.photon_eta(ion.atom.repump_wavelength, mode.frequency)
    emitted_eta = ion.atom.photon_eta(ion.atom.emission_wavelength, mode.frequency)
    # These are the mean squared cosines between the mode and the emitted photon.
    of_pi = (2 - mode.field_cosine**2) / 5
    of_sigma = (3 + mode.field_cosine**2) / 10
    of_either = P32_PI_SHARE * of_pi + (1 - P32_PI_SHARE) * of_sigma
    return (absorbed_eta * mode.repump_cosine) ** 2 + emitted_eta**2 * of_either


def _pumping_quanta(ion: IonParameters, mode: IonMode, pump_level: float) -> float:
    """Return the mean quanta that a mode gains by each σ+ photon.

    The σ+ beam always pushes the same way. So the recoils that the ion absorbs within a trap period
    add up in phase. The emission from P1/2 is isotropic, with a mean squared cosine of 1/3.
    """
    eta = ion.atom.photon_eta(ion.atom.cooling_wavelength, mode.frequency)
    rate = ion.pump_rate * pump_level**2
    later_photons = 1 / P12_PI_SHARE - 1
    # Two pushes a time t apart add the cross term 2·cos ωt. Over the photons that follow one push,
    # that sums to 2·later_photons·R²/(R² + ω²), with R the pumping rate in 1/s.
    in_phase = 2 * later_photons * rate**2 / (rate**2 + (math.tau * mode.frequency) ** 2)
    return eta**2 * (mode.field_cosine**2 * (1 + in_phase) + 1 / 3)


def mean_pumping_photons(ion: IonParameters) -> float:
    """Return how many σ+ photons follow, on average, when the ion leaves D5/2."""
    # Only a π decay to S1/2 needs no pumping. Any other needs 1/`P12_PI_SHARE` photons on average.
    needs_pumping = 1 - P32_PI_SHARE * (1 - ion.atom.repump_loss)
    return needs_pumping / P12_PI_SHARE


def mean_recoil(ion: IonParameters, mode: IonMode) -> float:
    """Return the mean quanta that a complete repump adds to a mode, if the ion was in D5/2."""
    clearing, pumping = photon_recoils(ion)
    return float(clearing[mode.index] + mean_pumping_photons(ion) * pumping[mode.index])
