"""The calibration that an emulated lab starts from."""

import math

from modcool_artiq.emulator.ion.dynamics.noise import dephasing_rate, mean_radial_factor
from modcool_artiq.emulator.ion.dynamics.repump import mean_recoil
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.model.timing import TONES
from modcool_artiq.wiring.entry import Wiring

_LONGEST_MEMORY = QUANTITIES["dephasing_memory"].high
_SAME_NAME = (
    *("carrier_frequency", "axial_frequency", "eta", "tone_balance", "beat_phase", "doppler_nbar"),
    *("radial_frequency_1", "radial_frequency_2", "radial_eta_1", "radial_eta_2", "heating_rate"),
    *("radial_heating_rate_1", "radial_heating_rate_2", "motional_dephasing_rate"),
)


def known_values(
    ion: IonParameters, whole_truth: bool = True, wiring: Wiring | None = None
) -> dict[str, float]:
    """Return the calibration that describes an ion.

    A lab that has not calibrated yet lacks the `whole_truth`: light shifts and the AOM's curves.
    """
    values = {name: getattr(ion, name) for name in _SAME_NAME}
    values["rabi_frequency"] = max(ion.rabi_frequency * mean_radial_factor(ion), 1e3)
    values["repump_recoil"] = mean_recoil(ion)
    values["dephasing_rate"] = min(dephasing_rate(ion), 1e6)
    slow = bool(ion.slow_dephasing_strength)
    values["dephasing_memory"] = slow * min(1 / ion.slow_dephasing_bandwidth, _LONGEST_MEMORY)
    values["shelf_lifetime"] = min(max(1 / (ion.decay_rate or 1e-3), 1e-3), 1e3)
    values["quench_rate"] = max(ion.repump_rate, 1e3)
    values["pump_rate"] = max(ion.pump_rate, 1e3)
    values["lamb_dicke_orders"] = float(ion.nonlinear)
    values["off_resonant_carrier"] = float(ion.off_resonant_carrier)
    # The parabola that meets the AOM's true gain at one and at two tones of level 1.
    drop = math.sin(math.sqrt(2) * ion.aom_saturation) / math.sqrt(2)
    drop = 1 - drop / math.sin(ion.aom_saturation) if ion.aom_saturation else 0.0
    values["aom_compression"] = whole_truth * drop / (1 + drop)
    values["stark_shift"] = whole_truth * ion.stark_shift
    values["quench_shift"] = whole_truth * ion.quench_shift
    gains = []
    for tone, side in zip(TONES, (-1, 1), strict=True):
        values[f"{tone}_slope"] = slope = whole_truth * ion.aom_slope
        multiplier = wiring.beams[tone].multiplier if wiring else 1
        gains.append(max(1 + slope * side * ion.axial_frequency / multiplier, 0.2))
    values["tone_balance"] = min(max(ion.tone_balance * gains[1] / gains[0], 0.5), 2.0)
    values["rabi_frequency"] *= math.sqrt(gains[0] * gains[1])
    return values
