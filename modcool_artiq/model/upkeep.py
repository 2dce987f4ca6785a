"""How long each measured value stays true, and how far it may be off.

Tolerances, jumps and errors are given in "upkeep units". For most values that is the value's own
SI unit. For a `relative` value it is the change of its logarithm, so that 0.02 means about 2 %.

A step is a calibration routine that measures some values. A check measures whether a stored value
still holds. A flat name is the name under which a value is stored, such as `radial_eta_1`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES

_MINUTE = 60.0
_HOUR = 3600.0


@dataclass(frozen=True)
class Upkeep:
    """How one measured value is kept true."""

    # The seconds after which the value needs a check.
    lifetime: float
    # The change that a check lets pass in the paper's trap. A step scales it to the lab's trap.
    tolerance: float
    # The largest change between two measurements that is plausible.
    jump: float
    relative: bool = False
    # This is added to a relative value before its logarithm is taken, so that the value may be 0.
    floor: float = 1e-12
    # How far off the default usually is, for a value that has never been measured.
    unmeasured_error: float = 0.0

    def distance(self, old: float, new: float) -> float:
        """Return how far apart two values are, in upkeep units."""
        if self.relative:
            return abs(math.log((max(new, 0) + self.floor) / (max(old, 0) + self.floor)))
        return abs(new - old)

    def size_of_error(self, value: float, error: float) -> float:
        """Convert the `error` of a `value` from the value's own unit to upkeep units."""
        return self.distance(value, value + error)

    def in_own_unit(self, error: float, value: float) -> float:
        """Convert a small `error` of a `value` from upkeep units to the value's own unit."""
        if self.relative:
            return (value + self.floor) * error
        return error


def _upkeep_of_mode(mode: str) -> dict[str, Upkeep]:
    """Return the upkeep of a mode's measured values, by their flat names."""
    if mode == AXIAL:
        frequency = Upkeep(15 * _MINUTE, tolerance=200.0, jump=50e3)
    else:
        # A radial frequency follows the power of the trap's RF, which drifts more than a voltage.
        frequency = Upkeep(5 * _MINUTE, tolerance=400.0, jump=200e3)
    eta = Upkeep(24 * _HOUR, tolerance=0.04, jump=0.15, relative=True, unmeasured_error=0.1)
    # The floor makes this a tolerance on the energy, n̄ + ½.
    nbar = Upkeep(
        2 * _HOUR, tolerance=0.2, jump=1.0, relative=True, floor=0.5, unmeasured_error=1.0
    )
    names = names_of(mode)
    return {names.frequency: frequency, names.eta: eta, names.doppler_nbar: nbar}


# The values that steps measure; `declare_value` adds a lab's own. All other calibration values are
# settings, or come from a data sheet.
UPKEEP = {
    "threshold": Upkeep(_HOUR, tolerance=0.35, jump=1.0, relative=True),
    "bright_error": Upkeep(_HOUR, tolerance=0.03, jump=0.15),
    "dark_error": Upkeep(_HOUR, tolerance=0.03, jump=0.15),
    "carrier_frequency": Upkeep(15 * _MINUTE, tolerance=1e3, jump=200e3, unmeasured_error=1e4),
    "rabi_frequency": Upkeep(
        20 * _MINUTE, tolerance=0.02, jump=0.3, relative=True, unmeasured_error=0.1
    ),
    "repump_time": Upkeep(8 * _HOUR, tolerance=0.35, jump=1.5, relative=True),
    "aom_compression": Upkeep(24 * _HOUR, tolerance=0.012, jump=0.05, unmeasured_error=0.04),
    "red_slope": Upkeep(24 * _HOUR, tolerance=4e-9, jump=2e-8, unmeasured_error=3e-8),
    "blue_slope": Upkeep(24 * _HOUR, tolerance=4e-9, jump=2e-8, unmeasured_error=3e-8),
    "tone_balance": Upkeep(
        2 * _HOUR, tolerance=0.015, jump=0.2, relative=True, unmeasured_error=0.06
    ),
    "stark_shift": Upkeep(2 * _HOUR, tolerance=1e3, jump=20e3, unmeasured_error=5e3),
    "beat_phase": Upkeep(4 * _HOUR, tolerance=0.04, jump=1.0),
    "dephasing_rate": Upkeep(24 * _HOUR, tolerance=0.35, jump=3.0, relative=True, floor=100.0),
    "pump_rate": Upkeep(8 * _HOUR, tolerance=0.35, jump=3.0, relative=True),
    "quench_rate": Upkeep(8 * _HOUR, tolerance=0.25, jump=1.5, relative=True),
    "quench_shift": Upkeep(8 * _HOUR, tolerance=50e3, jump=1e6),
}
for _mode in MODE_NAMES:
    UPKEEP |= _upkeep_of_mode(_mode)
# Our pulses do not rest on any value that a lab adds to `UPKEEP`.
_OUR_VALUES = tuple(UPKEEP)


def values_that_matter(
    calibration: Calibration, modes: Iterable[str] = (), may_quench: bool = False
) -> list[str]:
    """Return the names of the measured values that pulses on these modes rely on.

    The axial mode's are always among them. `may_quench` says that the pulses may use weak 854 nm
    light to empty D5/2, as continuous cooling does. Only then do the rate and the shift of that
    light count.
    """
    idle_modes = set(calibration.modes) - {AXIAL, *modes}
    unused = {name for mode in idle_modes for name in names_of(mode)}
    if not (may_quench and calibration.quench_control):
        unused |= {"quench_rate", "quench_shift"}
    if not calibration.off_resonant_carrier:
        unused.add("beat_phase")
    return [name for name in _OUR_VALUES if name not in unused]
