"""A radial mode above the highest frequency that an axial one may have."""

from modcool_artiq.emulator import load_ion


def test_a_12_mhz_radial_mode_is_calibrated_and_probed(emulated_lab):
    lab = emulated_lab(load_ion("ideal").replace(radial_frequency_1=12e6, radial_eta_1=0.03))
    lab.calibrate(radial_frequency_1=12.005e6)
    found = lab.run("AxialFrequency", mode="radial_1", checks=False).results
    assert found["ok"], found["reason"]
    error = found["radial_frequency_1_err"]
    assert abs(lab.calibration.radial_frequency_1 - 12e6) < 4.5 * error and error < 200

    probed = lab.run("Thermometry", mode="radial_1", points=11, checks=False).results
    true_nbar = lab.calibration.mode("radial_1").doppler_nbar  # The ideal ion's sheet is exact.
    assert probed["ok"], probed["reason"]
    assert abs(probed["nbar"] - true_nbar) < 4.5 * probed["nbar_err"] < true_nbar
