"""Doppler cooling as a weak modular-variable measurement of momentum, after de Neeve et al.

As in the paper, the line is unsaturated, Doppler shifts are small beside it, and the recoil of
spontaneous emission is left out. Energies are in units of ħω.

The paper's round measures a quadrature by a pulse of size ε, whose signal is ½(1 ∓ sin 4εp) for
momentum, and then pushes the ion back by α. Here the Doppler shift plays the first part, and the
absorbed photon's recoil the second. ω is the trap's frequency, and Γ the linewidth.
"""

from dataclasses import dataclass

from modcool_artiq.calibration.theory.energy import classical_energy, thermal_variance
from modcool_artiq.limits import check_number

# These bounds only keep the formulas finite, and lie far beyond any real beam or trap.
_LEAST_ETA = 1e-6
_HIGHEST_FREQUENCY = 1e12


@dataclass(frozen=True)
class DopplerCooling:
    """A cooling beam with the Lamb-Dicke parameter `eta`.

    The `trap_frequency`, the line's full `linewidth` and the beam's `detuning` from it are in Hz.
    """

    eta: float
    trap_frequency: float
    linewidth: float
    detuning: float

    def __post_init__(self) -> None:
        check_number("eta", self.eta, _LEAST_ETA, 1)
        check_number("trap_frequency", self.trap_frequency, 1, _HIGHEST_FREQUENCY)
        check_number("linewidth", self.linewidth, 1, _HIGHEST_FREQUENCY)
        check_number("detuning, which must be red to cool,", self.detuning, -_HIGHEST_FREQUENCY, -1)

    @property
    def epsilon(self) -> float:
        """The ε of the measurement pulse that is as sensitive to momentum as this beam is.

        Its signal has the same relative slope as the line. At half a linewidth, ε is ηω/Γ.
        """
        slope = -4 * self.detuning / (self.linewidth**2 + 4 * self.detuning**2)
        return self.eta * self.trap_frequency * slope

    @property
    def limit(self) -> float:
        """The energy n̄ + ½ at which cooling stops. Its lowest is Γ/4ω, at half a linewidth."""
        return self.eta / (4 * self.epsilon)

    def energy_after_absorption(self, nbar: float, probability: float = 1.0) -> float:
        """Return a thermal state's energy after it has absorbed a photon with `probability`."""
        energy = 2 * thermal_variance(nbar)
        change = self.eta**2 * (1 - energy / self.limit)
        return energy + check_number("probability", probability, 0, 1) * change

    def energy_after_round(self, nbar: float) -> float:
        """Return Eq. 4 for the round that mimics this beam: its ε, and one recoil as α."""
        return classical_energy(nbar, self.eta, self.epsilon)
