"""Single steps in traps far from the paper's, and those for continuous cooling."""

import pytest
from long_tests import long

from modcool_artiq import InputError
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.parameters import IONS

STEADY = IONS["paper"].replace(off_resonant_carrier=True, stark_shift=5e3, aom_saturation=0.5)
SLOW = STEADY.replace(axial_frequency=1e6, eta=0.02, rabi_frequency=40e3, doppler_nbar=10)
HOT = STEADY.replace(axial_frequency=7e5, eta=0.13, rabi_frequency=150e3, doppler_nbar=22)


@pytest.mark.parametrize(
    ("ion", "experiment", "name", "change", "within"),
    [
        (SLOW, "CarrierFrequency", "carrier_frequency", {"carrier_frequency": -19e3}, 200),
        (SLOW, "StarkShift", "stark_shift", {"stark_shift": 17e3}, 200),
        (SLOW, "AxialFrequency", "axial_frequency", {"axial_frequency": 1.004e6}, 45),
        (HOT, "RabiFrequency", "rabi_frequency", {"rabi_frequency": 130e3}, 5e3),
        (HOT, "ToneBalance", "tone_balance", {"tone_balance": 1.1, "beat_phase": 0.2}, 0.025),
        (HOT, "DopplerTemperature", "doppler_nbar", {"doppler_nbar": 32}, 6),
        (HOT, "SpinCoherence", "dephasing_rate", {"spin_dephasing_rate": 2000}, 700),
        (STEADY, "QuenchRate", "quench_rate", {"repump_rate": 4e6}, 1e6),
        (STEADY, "QuenchRate", "quench_shift", {"quench_shift": -9e5}, 6e4),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
@long
def test_finds_what_has_changed_in(emulated_lab, ion, experiment, name, change, within):
    lab = emulated_lab(ion)
    lab.ion.change(**change)
    results = lab.run(experiment, checks=False).results
    assert results["ok"], results["reason"]
    miss = getattr(lab.calibration, name) - data_sheet_values(lab.ion.parameters)[name]
    error = results[f"{name}_err"]
    assert abs(miss) < 4 * error and error < within / 2


def test_an_error_includes_those_of_the_values_beneath_it(emulated_lab):
    lab = emulated_lab(STEADY)
    lab.store.put("tone_balance", 1.03, 0.03, lab.now(), 0)
    results = lab.run("StarkShift").results
    # Unequal tones pull the carrier by Ω²/ω for each unit of their imbalance.
    pull = 0.03 * 300e3**2 / 1.7e6
    assert abs(results["stark_shift"] - 5e3) == pytest.approx(pull, rel=0.5)
    assert results["stark_shift_err"] == pytest.approx(pull, rel=0.3)


def test_the_quench_is_not_sought_with_854_nm_on_a_ttl(emulated_lab, device_db):
    device_db["modcool"]["arguments"]["beams"]["repump_854"] = "ttl5"
    with pytest.raises(InputError, match="needs no quench"):
        emulated_lab(STEADY, device_db=device_db).run("QuenchRate")


@pytest.mark.parametrize(
    ("experiment", "arguments"),
    [("AxialFrequency", {"mode": "radial_1"}), ("Autocalibrate", {"modes": "all"})],
)
def test_a_mode_that_the_beam_does_not_reach_is_refused(emulated_lab, experiment, arguments):
    with pytest.raises(InputError, match="hardly couples to the mode radial_1"):
        emulated_lab("ideal").run(experiment, **arguments)
