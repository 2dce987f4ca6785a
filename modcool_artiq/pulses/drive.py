"""What a 729 nm drive level does to the ion, as far as the calibration knows."""

import math
from dataclasses import dataclass, replace

from modcool_artiq.calibration.values import Calibration


@dataclass(frozen=True)
class Drive:
    """Tones at one `level`: the red, the blue or both, balanced to give equal fields.

    With `shared`, both tones drive one AOM and saturate it together.
    """

    calibration: Calibration
    tones: tuple[str, ...]
    level: float
    shared: bool = True

    def tone_level(self, tone: str, efficiency: float = 1.0) -> float:
        """Return the level that one tone's DDS is set to.

        `efficiency` is the AOM's at the tone's frequency, over that on the tone's own sideband.
        """
        if tone not in self.tones:
            return 0.0
        known = self.calibration
        level = usual = self.level * known.tone_balance ** (0.5 if tone == "red" else -0.5)
        if efficiency != 1:
            field = usual * (1 - known.aom_compression * usual**2)
            for _ in range(4):
                level = field / efficiency / max(1 - known.aom_compression * level**2, 0.5)
        return level

    @property
    def field(self) -> float:
        """Each tone's field at the ion, relative to that of one tone at level 1."""
        compression = self.calibration.aom_compression
        power = sum(self.tone_level(tone) ** 2 for tone in self.tones)
        power /= 1 if self.shared else len(self.tones)
        return self.level * (1 - compression * power) / (1 - compression)

    @property
    def rabi_frequency(self) -> float:
        """Each tone's carrier Rabi frequency in Hz."""
        return self.calibration.rabi_frequency * self.field

    @property
    def sideband_frequency(self) -> float:
        """Each tone's Rabi frequency between n = 0 and 1, in Hz; |γ| grows at π times this."""
        known = self.calibration
        # The off-resonant carrier weakens the force of two tones, but not a lone sideband.
        swing_squared = (len(self.tones) - 1) * (
            2 * self.rabi_frequency / known.axial_frequency
        ) ** 2
        bessel = 1 - swing_squared / 8 + swing_squared**2 / 192  # J0 + J2
        return known.eta * self.rabi_frequency * (1 - known.off_resonant_carrier * (1 - bessel))

    @property
    def stark_shift(self) -> float:
        """The carrier's shift in Hz by far-detuned transitions."""
        return self.calibration.stark_shift * len(self.tones) * self.field**2 / 2

    @property
    def sideband_offset(self) -> float:
        """The distance in Hz from the carrier to a sideband; a lone tone pulls it inward."""
        return self.offset(1)

    def offset(self, order: int) -> float:
        """Return the distance in Hz from the carrier to the sideband `order`, with its sign."""
        known = self.calibration
        pull = known.off_resonant_carrier * self.rabi_frequency**2 if len(self.tones) == 1 else 0
        return math.copysign(math.sqrt(max((order * known.axial_frequency) ** 2 - pull, 0)), order)

    def flop_frequency(self, order: int) -> float:
        """Return one tone's Rabi frequency between n = 0 and n = |order|, in Hz."""
        steps = abs(order)
        if not steps:
            return self.rabi_frequency
        further = self.calibration.eta ** (steps - 1) / math.sqrt(math.factorial(steps))
        return self.sideband_frequency * further

    def with_sideband_frequency(self, frequency: float, order: int = 1) -> "Drive":
        """Return the drive, no stronger than this one, with the given sideband frequency."""
        drive = self
        for _ in range(100):
            ratio = frequency / drive.flop_frequency(order)
            if abs(ratio - 1) < 1e-6:
                break
            drive = replace(self, level=min(drive.level * ratio, self.level))
        return drive
