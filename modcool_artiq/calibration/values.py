"""What the lab believes about its apparatus: each value declared once, with unit and bounds."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from modcool_artiq.errors import unknown
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number


@dataclass(frozen=True)
class Quantity:
    """The declaration of one calibration value."""

    unit: str
    low: float
    high: float
    meaning: str


def _value(default: float, unit: str, low: float, high: float, meaning: str) -> Any:
    return dataclasses.field(default=default, metadata={"": Quantity(unit, low, high, meaning)})


@dataclass(frozen=True)
class Calibration:
    """Calibration values in SI units. A level is a field amplitude; 1 is the wiring's setting."""

    carrier_frequency: float = _value(
        0.0, "Hz", -100e6, 100e6, "729 nm resonance in weak light, from the wiring's frequencies"
    )
    axial_frequency: float = _value(1.7e6, "Hz", 1e5, 1e7, "frequency of the cooled mode")
    rabi_frequency: float = _value(
        300e3, "Hz", 1e3, 2e6, "one tone's carrier Rabi frequency at level 1, axial ground state"
    )
    eta: float = _value(0.05, "", 0.005, 0.3, "Lamb-Dicke parameter; the force is eta × Rabi")
    tone_balance: float = _value(
        1.0, "", 0.5, 2.0, "blue over red field at equal drive, each on its sideband"
    )
    stark_shift: float = _value(0.0, "Hz", -1e5, 1e5, "carrier shift with both tones at level 1")
    aom_compression: float = _value(
        0.0, "", -0.05, 0.14, "c in the tone AOM's gain (1 − c Σ level²)/(1 − c)"
    )
    red_slope: float = _value(
        0.0, "1/Hz", -1.2e-7, 1.2e-7, "the red tone's relative change of field for each Hz of RF"
    )
    blue_slope: float = _value(0.0, "1/Hz", -1.2e-7, 1.2e-7, "the same for the blue tone")
    beat_phase: float = _value(
        0.0, "turns", -0.5, 0.5, "half the phase by which the blue tone lags the red at the ion"
    )
    off_resonant_carrier: float = _value(
        1.0, "", 0.0, 1.0, "1 corrects for the off-resonant carrier, as every real ion needs"
    )
    radial_frequency_1: float = _value(2.4e6, "Hz", 1e5, 2e7, "first radial mode")
    radial_frequency_2: float = _value(3.2e6, "Hz", 1e5, 2e7, "second radial mode")
    radial_eta_1: float = _value(0.02, "", 0.0, 0.3, "Lamb-Dicke parameter of the first")
    radial_eta_2: float = _value(0.03, "", 0.0, 0.3, "Lamb-Dicke parameter of the second")
    radial_nbar_1: float = _value(
        0.0, "", 0.0, MAX_PLAN_NBAR, "the first one's Doppler n̄; 0 takes the axial temperature"
    )
    radial_nbar_2: float = _value(0.0, "", 0.0, MAX_PLAN_NBAR, "the same for the second")
    radial_heating_rate_1: float = _value(5.0, "1/s", 0.0, 1e4, "quanta a second in the first")
    radial_heating_rate_2: float = _value(3.0, "1/s", 0.0, 1e4, "the same for the second")
    lamb_dicke_orders: float = _value(
        1.0, "", 0.0, 1.0, "1 allows for couplings beyond first order, as every real ion needs"
    )
    heating_rate: float = _value(10.0, "1/s", 0.0, 1e4, "quanta a second that the trap adds")
    dephasing_rate: float = _value(625.0, "1/s", 0.0, 1e6, "1 over the spin's 1/e coherence time")
    dephasing_memory: float = _value(
        5e-3, "s", 0.0, 1e3, "correlation time of the spin's noise; 0 if it is white"
    )
    motional_dephasing_rate: float = _value(
        67.0, "1/s", 0.0, 1e4, "1 over the 1/e coherence time of n = 0 and 1"
    )
    repump_recoil: float = _value(0.024, "", 0.0, 1.0, "quanta added by repumping an ion from D5/2")
    doppler_nbar: float = _value(20.0, "", 0.0, MAX_PLAN_NBAR, "axial n̄ after Doppler cooling")
    doppler_time: float = _value(2e-3, "s", 2e-4, 1.0, "Doppler cooling before each shot")
    doppler_detuning: float = _value(0.0, "Hz", -2e8, 2e8, "397 nm offset for cooling")
    doppler_level: float = _value(1.0, "", 0.0, 10.0, "397 nm level for cooling")
    detection_time: float = _value(200e-6, "s", 1e-6, 0.1, "length of the PMT gate")
    detection_detuning: float = _value(0.0, "Hz", -2e8, 2e8, "397 nm offset for detection")
    detection_level: float = _value(1.0, "", 0.0, 10.0, "397 nm level for detection")
    threshold: float = _value(5.0, "", 1.0, 1e6, "fewest counts that mean bright")
    bright_error: float = _value(0.0, "", 0.0, 0.4, "chance that a bright ion reads dark")
    dark_error: float = _value(0.0, "", 0.0, 0.4, "chance that a dark ion reads bright")
    # That of ⁴⁰Ca⁺ (arXiv:physics/0409038).
    shelf_lifetime: float = _value(1.168, "s", 1e-3, 1e3, "lifetime of D5/2")
    pump_time: float = _value(20e-6, "s", 1e-6, 0.01, "optical pumping after Doppler cooling")
    repump_time: float = _value(10e-6, "s", 1e-7, 0.01, "854 and 397 nm repump within a round")
    quench_rate: float = _value(
        1.5e6, "1/s", 1e3, 1e10, "rate at which 854 nm at level 1 empties D5/2"
    )
    quench_shift: float = _value(0.0, "Hz", -2e7, 2e7, "carrier shift by 854 nm at level 1")
    quench_control: float = _value(1.0, "", 0.0, 1.0, "1 if the wiring can set the 854 nm level")
    pump_rate: float = _value(1.5e6, "1/s", 1e3, 1e10, "rate of optical pumping by 397 nm σ+")
    min_pulse_time: float = _value(3e-6, "s", 1e-6, 1e-3, "shortest bichromatic pulse")

    def __post_init__(self) -> None:
        for name, quantity in QUANTITIES.items():
            label = f"calibration {name}" + (f" ({quantity.unit})" if quantity.unit else "")
            value = check_number(label, getattr(self, name), quantity.low, quantity.high)
            object.__setattr__(self, name, value)

    def replace(self, **changes: float) -> "Calibration":
        """Return a copy with some values changed."""
        for name in changes:
            if name not in QUANTITIES:
                raise unknown("calibration value", name, QUANTITIES)
        return dataclasses.replace(self, **changes) if changes else self


QUANTITIES: dict[str, Quantity] = {
    entry.name: entry.metadata[""] for entry in dataclasses.fields(Calibration)
}


@dataclass(frozen=True)
class Upkeep:
    """How a measured value is kept true.

    It needs a check after `lifetime` seconds, passes within `tolerance`, and cannot plausibly move
    by more than `jump`. If `relative`, these two bound the logarithm of a ratio, in which `floor`
    is added to both values. Each step scales the tolerance from the paper's trap to the lab's.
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


_MINUTE, _HOUR = 60.0, 3600.0
# The values that our experiments measure. The rest are settings, or come from a data sheet.
UPKEEP = {
    "threshold": Upkeep(_HOUR, 0.35, 1.0, relative=True),
    "bright_error": Upkeep(_HOUR, 0.03, 0.15),
    "dark_error": Upkeep(_HOUR, 0.03, 0.15),
    "carrier_frequency": Upkeep(15 * _MINUTE, 1e3, 200e3),
    "rabi_frequency": Upkeep(20 * _MINUTE, 0.02, 0.3, relative=True),
    "repump_time": Upkeep(8 * _HOUR, 0.35, 1.5, relative=True),
    "aom_compression": Upkeep(24 * _HOUR, 0.012, 0.05),
    "red_slope": Upkeep(24 * _HOUR, 4e-9, 2e-8),
    "blue_slope": Upkeep(24 * _HOUR, 4e-9, 2e-8),
    "tone_balance": Upkeep(2 * _HOUR, 0.015, 0.2, relative=True),
    "stark_shift": Upkeep(2 * _HOUR, 1e3, 20e3),
    "axial_frequency": Upkeep(15 * _MINUTE, 200.0, 50e3),
    "beat_phase": Upkeep(4 * _HOUR, 0.04, 1.0),
    "eta": Upkeep(24 * _HOUR, 0.04, 0.15, relative=True),
    "doppler_nbar": Upkeep(2 * _HOUR, 0.2, 1.0, relative=True, floor=0.5),
    "dephasing_rate": Upkeep(24 * _HOUR, 0.35, 3.0, relative=True, floor=100.0),
    "pump_rate": Upkeep(8 * _HOUR, 0.35, 3.0, relative=True),
    "quench_rate": Upkeep(8 * _HOUR, 0.25, 1.5, relative=True),
    "quench_shift": Upkeep(8 * _HOUR, 50e3, 1e6),
}
for _n in (1, 2):
    UPKEEP[f"radial_frequency_{_n}"] = Upkeep(5 * _MINUTE, 400.0, 200e3)
    UPKEEP[f"radial_eta_{_n}"] = UPKEEP["eta"]
    UPKEEP[f"radial_nbar_{_n}"] = UPKEEP["doppler_nbar"]
