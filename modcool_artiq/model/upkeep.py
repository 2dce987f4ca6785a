"""How long each measured value stays true, and how far it may be off."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES

_MINUTE, _HOUR = 60.0, 3600.0


@dataclass(frozen=True)
class Upkeep:
    """How a measured value is kept true.

    The value needs a check after `lifetime` seconds, and passes it if it is within `tolerance`.
    It cannot plausibly move by more than `jump`. Both are in the value's unit, unless they are
    `relative`. Then they bound the logarithm of the ratio of two values, after `floor` has been
    added to each. A calibration step scales the tolerance from the paper's trap to the lab's.
    """

    lifetime: float
    tolerance: float
    jump: float
    relative: bool = False
    floor: float = 1e-12

    def distance(self, old: float, new: float) -> float:
        """Return how far apart two values are, in the terms of `tolerance` and `jump`."""
        if self.relative:
            return abs(math.log((max(new, 0) + self.floor) / (max(old, 0) + self.floor)))
        return abs(new - old)


def _upkeep_of_mode(mode: str) -> dict[str, Upkeep]:
    if mode == AXIAL:
        frequency = Upkeep(15 * _MINUTE, tolerance=200.0, jump=50e3)
    else:
        # A radial frequency follows the power of the trap's RF, which drifts more than a voltage.
        frequency = Upkeep(5 * _MINUTE, tolerance=400.0, jump=200e3)
    names = names_of(mode)
    return {
        names.frequency: frequency,
        names.eta: Upkeep(24 * _HOUR, tolerance=0.04, jump=0.15, relative=True),
        names.doppler_nbar: Upkeep(2 * _HOUR, tolerance=0.2, jump=1.0, relative=True, floor=0.5),
    }


# The values that our experiments measure. The rest are settings, or come from a data sheet.
UPKEEP = {
    "threshold": Upkeep(_HOUR, tolerance=0.35, jump=1.0, relative=True),
    "bright_error": Upkeep(_HOUR, tolerance=0.03, jump=0.15),
    "dark_error": Upkeep(_HOUR, tolerance=0.03, jump=0.15),
    "carrier_frequency": Upkeep(15 * _MINUTE, tolerance=1e3, jump=200e3),
    "rabi_frequency": Upkeep(20 * _MINUTE, tolerance=0.02, jump=0.3, relative=True),
    "repump_time": Upkeep(8 * _HOUR, tolerance=0.35, jump=1.5, relative=True),
    "aom_compression": Upkeep(24 * _HOUR, tolerance=0.012, jump=0.05),
    "red_slope": Upkeep(24 * _HOUR, tolerance=4e-9, jump=2e-8),
    "blue_slope": Upkeep(24 * _HOUR, tolerance=4e-9, jump=2e-8),
    "tone_balance": Upkeep(2 * _HOUR, tolerance=0.015, jump=0.2, relative=True),
    "stark_shift": Upkeep(2 * _HOUR, tolerance=1e3, jump=20e3),
    "beat_phase": Upkeep(4 * _HOUR, tolerance=0.04, jump=1.0),
    "dephasing_rate": Upkeep(24 * _HOUR, tolerance=0.35, jump=3.0, relative=True, floor=100.0),
    "pump_rate": Upkeep(8 * _HOUR, tolerance=0.35, jump=3.0, relative=True),
    "quench_rate": Upkeep(8 * _HOUR, tolerance=0.25, jump=1.5, relative=True),
    "quench_shift": Upkeep(8 * _HOUR, tolerance=50e3, jump=1e6),
}
for _mode in MODE_NAMES:
    UPKEEP |= _upkeep_of_mode(_mode)
# Our pulses do not rest on any value that a lab adds to `UPKEEP`.
_BUILT_IN = tuple(UPKEEP)


def values_that_matter(
    calibration: Calibration, modes: Iterable[str] = (), may_quench: bool = False
) -> list[str]:
    """Return the measured values on which pulses on these modes rely.

    The axial mode's are always among them. Those of weak 854 nm light count only if the pulses
    `may_quench`, as continuous cooling does.
    """
    idle_modes = set(calibration.modes) - {AXIAL, *modes}
    unused = {name for mode in idle_modes for name in names_of(mode)}
    if not (may_quench and calibration.quench_control):
        unused |= {"quench_rate", "quench_shift"}
    if not calibration.off_resonant_carrier:
        unused.add("beat_phase")
    return [name for name in _BUILT_IN if name not in unused]
