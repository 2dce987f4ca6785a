"""The calibration that an emulated lab starts from, worked out from the ion's parameters.

A value's *flat name* is the single name by which a calibration knows it, such as `radial_eta_1`. A
`Wiring` is the device database's description of the beams. The *tones* are the red and the blue
frequency of the 729 nm light, and an AOM's *slope* is its relative change of field for each Hz of
RF. Frequencies are in Hz, and rates in 1/s.
"""

import math

from modcool_artiq.emulator.ion.dynamics.noise import dephasing_rate
from modcool_artiq.emulator.ion.dynamics.recoil import mean_recoil
from modcool_artiq.emulator.ion.dynamics.spectators import mean_transverse_factor
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.wiring.entry import Wiring

# However steep the AOM's slope, a tone is taken to keep this share of its field.
_LEAST_SLOPE_GAIN = 0.2


def data_sheet_values(
    ion: IonParameters, whole_truth: bool = True, wiring: Wiring | None = None
) -> dict[str, float]:
    """Return the calibration values that describe an ion, by their flat names.

    A lab that has not calibrated yet lacks the `whole_truth`: it does not know the light shifts or
    the AOM's curves. `wiring` tells how many times each tone passes its AOM.
    """
    if not whole_truth:
        ion = ion.replace(stark_shift=0, quench_shift=0, aom_saturation=0, aom_slope=0)
    return {
        **_mode_values(ion),
        **_tone_values(ion, wiring),
        "carrier_frequency": ion.carrier_frequency,
        "stark_shift": ion.stark_shift,
        "lamb_dicke_orders": float(ion.nonlinear),
        "off_resonant_carrier": float(ion.off_resonant_carrier),
        "motional_dephasing_rate": ion.motional_dephasing_rate,
        "dephasing_rate": _within_bounds("dephasing_rate", dephasing_rate(ion)),
        "dephasing_memory": _dephasing_memory(ion),
        "shelf_lifetime": _shelf_lifetime(ion),
        # The mean quanta that a repump adds to the axial mode of an ion that was in D5/2.
        "repump_recoil": mean_recoil(ion, ion.axial_mode),
        "pump_rate": _within_bounds("pump_rate", ion.pump_rate),
        # How fast 854 nm light empties D5/2, and how far it shifts the 729 nm line.
        "quench_rate": _within_bounds("quench_rate", ion.repump_rate),
        "quench_shift": ion.quench_shift,
    }


def _within_bounds(name: str, value: float) -> float:
    """Return the nearest value that a calibration accepts under this name."""
    quantity = QUANTITIES[name]
    return float(min(max(value, quantity.low), quantity.high))


def _mode_values(ion: IonParameters) -> dict[str, float]:
    """Return the values of each mode. An n̄ that follows from the axial one is left out."""
    values = {}
    for mode in ion.modes:
        names = names_of(mode.name)
        values[names.frequency] = mode.frequency
        values[names.eta] = mode.eta
        values[names.heating_rate] = mode.heating_rate
        if not mode.at_axial_temperature:
            values[names.doppler_nbar] = mode.doppler_nbar
    return values


def _tone_values(ion: IonParameters, wiring: Wiring | None) -> dict[str, float]:
    """Return the values of the two 729 nm tones, as a lab finds them on the axial sidebands."""
    red_gain = _slope_gain(ion, wiring, "red", -ion.axial_mode.frequency)
    blue_gain = _slope_gain(ion, wiring, "blue", ion.axial_mode.frequency)
    # The thermal motion of the transverse modes lowers the Rabi frequency that a lab measures.
    rabi_frequency = ion.rabi_frequency * mean_transverse_factor(ion)
    rabi_frequency = _within_bounds("rabi_frequency", rabi_frequency)
    return {
        "rabi_frequency": rabi_frequency * math.sqrt(red_gain * blue_gain),
        "tone_balance": _within_bounds("tone_balance", ion.tone_balance * blue_gain / red_gain),
        "beat_phase": ion.beat_phase,
        "aom_compression": _aom_compression(ion),
        "red_slope": ion.aom_slope,
        "blue_slope": ion.aom_slope,
    }


def _slope_gain(ion: IonParameters, wiring: Wiring | None, tone: str, offset: float) -> float:
    """Return a tone's field `offset` Hz from the carrier, over its field on the carrier."""
    # The light moves by `multiplier` Hz for each Hz of RF: the AOM's order times its passes.
    multiplier = wiring.beams[tone].multiplier if wiring else 1
    return max(1 + ion.aom_slope * offset / multiplier, _LEAST_SLOPE_GAIN)


def _aom_compression(ion: IonParameters) -> float:
    """Return the compression c with which a calibration describes the AOM's saturation.

    A calibration takes the field per drive to be (1 − cP) / (1 − c), where the RF power P is 1 for
    one full tone. The emulated AOM has sin(s√P) / (√P·sin s). Both are 1 at P = 1, and c makes them
    agree at P = 2 as well, where they are 1 − `drop`.
    """
    if not ion.aom_saturation:
        return 0.0
    field_with_two_tones = math.sin(math.sqrt(2) * ion.aom_saturation) / math.sqrt(2)
    drop = 1 - field_with_two_tones / math.sin(ion.aom_saturation)
    return drop / (1 + drop)


def _dephasing_memory(ion: IonParameters) -> float:
    """Return the correlation time of the spin's slow noise in seconds, or 0 if there is none."""
    if not ion.slow_dephasing_strength:
        return 0.0
    return _within_bounds("dephasing_memory", 1 / ion.slow_dephasing_bandwidth)


def _shelf_lifetime(ion: IonParameters) -> float:
    """Return the lifetime of D5/2 in seconds."""
    lifetime = 1 / ion.decay_rate if ion.decay_rate else math.inf
    return _within_bounds("shelf_lifetime", lifetime)
