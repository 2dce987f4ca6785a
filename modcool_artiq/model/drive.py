"""What a level of the 729 nm drive does to the ion, as far as the calibration knows.

The light has two tones, "red" and "blue". A level is a tone's field amplitude, where 1 is the
setting in the device database. The AOM saturates, so the field at the ion is the level times the
gain (1 − c Σ level²)/(1 − c), where c is `aom_compression`. A sideband's `order` is the change of n
that it drives: 0 is the carrier, and −1 the first red sideband.

The calibration's `tone_balance` is the blue tone's field at the ion over the red one's, when both
are set to the same level and each is on its first axial sideband.
"""

import math
from dataclasses import dataclass, replace

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode

# `tone_level` inverts the AOM's saturation in this many steps. There alone, the factor 1 − cL² is
# kept from falling below `_LEAST_GAIN`, so that the steps cannot run away if a field is out of
# reach. The factor is one tone's gain at the level L, but for the 1/(1 − c), which cancels.
_GAIN_ITERATIONS, _LEAST_GAIN = 4, 0.5
# The search for a level ends at this relative error, or after this many steps.
_LEVEL_TOLERANCE, _LEVEL_ITERATIONS = 1e-6, 100


@dataclass(frozen=True)
class Drive:
    """The red tone, the blue or both, at one `level` and balanced to give equal fields.

    Frequencies are those of an ion whose `mode` is in its ground state. With `shared`, both tones
    drive one AOM and saturate it together.
    """

    calibration: Calibration
    mode: Mode
    tones: tuple[str, ...]
    level: float
    shared: bool = True

    def tone_level(self, tone: str, efficiency: float = 1.0) -> float:
        """Return the level that one tone's RF is set to.

        The red level is raised and the blue lowered by √`tone_balance`, to equalise their fields.
        `efficiency` is the AOM's efficiency at this RF frequency, relative to that at the tone's
        first axial sideband. It is a ratio of fields, not of powers, so at 0.9 the level is raised
        by about 1/0.9. An unused tone has level 0.
        """
        if tone not in self.tones:
            return 0.0
        compression = self.calibration.aom_compression
        level = self.level * self.calibration.tone_balance ** (0.5 if tone == "red" else -0.5)
        if efficiency != 1:
            # Solve efficiency × L(1 − cL²) = wanted_field for the level L, by fixed-point
            # iteration.
            wanted_field = level * (1 - compression * level**2)
            for _ in range(_GAIN_ITERATIONS):
                level = wanted_field / efficiency / max(1 - compression * level**2, _LEAST_GAIN)
        return level

    @property
    def field(self) -> float:
        """Each tone's field at the ion, relative to that of one tone at level 1."""
        compression = self.calibration.aom_compression
        power_in_aom = sum(self.tone_level(tone) ** 2 for tone in self.tones)
        if not self.shared:
            # Each tone has an AOM of its own, which carries only that tone. One gain serves for
            # both, so it is taken at their mean power.
            power_in_aom /= len(self.tones)
        return self.level * (1 - compression * power_in_aom) / (1 - compression)

    @property
    def rabi_frequency(self) -> float:
        """Each tone's carrier Rabi frequency, in Hz."""
        return self.calibration.rabi_frequency_of(self.mode) * self.field

    @property
    def sideband_frequency(self) -> float:
        """Each tone's Rabi frequency f = ηΩ/2π between n = 0 and 1, in Hz.

        This says how fast the first sideband flops. Where that line lies is given by `offset`.

        In a time t, both tones together displace the motion by a coherent amplitude γ of size πft.
        From the ground state, that gives n̄ = |γ|².
        """
        rabi_frequency = self.rabi_frequency
        if len(self.tones) == 1 or not self.calibration.off_resonant_carrier:
            return self.mode.eta * rabi_frequency
        # Two tones swing the spin to and fro on the carrier, by up to x = 2Ω/ω radians. That
        # multiplies their force by J₀(x) + J₂(x) ≈ 1 − x²/8 + x⁴/192.
        swing = 2 * rabi_frequency / self.mode.frequency
        return self.mode.eta * rabi_frequency * (1 - swing**2 / 8 + swing**4 / 192)

    @property
    def stark_shift(self) -> float:
        """The carrier's shift by far-detuned transitions, in Hz.

        It goes as the intensity, and the calibrated shift is that of two tones at level 1.
        """
        return self.calibration.stark_shift * len(self.tones) * self.field**2 / 2

    def offset(self, order: int) -> float:
        """Return the distance in Hz from the carrier to the sideband `order`, with its sign.

        A lone tone also drives the carrier off resonance, which pulls the sideband inward to
        √((order × mode frequency)² − Rabi frequency²).
        """
        squared = (order * self.mode.frequency) ** 2
        if len(self.tones) == 1 and self.calibration.off_resonant_carrier:
            squared = max(squared - self.rabi_frequency**2, 0)
        return math.copysign(math.sqrt(squared), order)

    def flop_frequency(self, order: int) -> float:
        """Return one tone's Rabi frequency between n = 0 and n = |order|, in Hz.

        On the sideband k = |order|, that is the carrier's times ηᵏ/√k!.
        """
        quanta = abs(order)
        if quanta == 0:
            return self.rabi_frequency
        beyond_first = self.mode.eta ** (quanta - 1) / math.sqrt(math.factorial(quanta))
        return self.sideband_frequency * beyond_first

    def with_sideband_frequency(self, frequency: float, order: int = 1) -> "Drive":
        """Return the drive at the level at which `flop_frequency(order)` is `frequency`, in Hz.

        `frequency` is a Rabi frequency, and not the position of a line. The level is never raised,
        so a `frequency` that is out of reach leaves it as it is.
        """
        drive = self
        for _ in range(_LEVEL_ITERATIONS):
            ratio = frequency / drive.flop_frequency(order)
            if abs(ratio - 1) < _LEVEL_TOLERANCE:
                break
            drive = replace(self, level=min(drive.level * ratio, self.level))
        return drive
