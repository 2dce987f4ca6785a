"""The errors of the Rabi and force steps allow for what their counts cannot tell."""

import pytest

from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.parameters import IONS
from modcool_artiq.experiments.steps import motion


@pytest.mark.parametrize("change", [0.7, 1.3])
def test_the_rabi_error_allows_for_an_unnoticed_change_of_temperature(emulated_lab, change):
    eta, nbar = 0.022, 15
    lab = emulated_lab(IONS["paper"].replace(eta=eta, doppler_nbar=nbar))
    lab.ion.change(doppler_nbar=change * nbar)
    # With this many shots, their noise alone would give too small an error.
    results = lab.run("RabiFrequency", shot_factor=1.5, extra_time=0).results
    truth = data_sheet_values(lab.ion.parameters)["rabi_frequency"]
    # The flop slows by η²n̄, and is damped too little to show that.
    unseen = abs(change - 1) * eta**2 * nbar * truth
    assert unseen < results["rabi_frequency_err"] < 2 * unseen
    assert abs(results["rabi_frequency"] - truth) < 4 * results["rabi_frequency_err"]


def test_a_hot_ions_rabi_check_is_sharper_than_its_tolerance(emulated_lab):
    lab = emulated_lab(IONS["nonlinear"].replace(eta=0.14, doppler_nbar=25))
    # These are the shots of the step's check, and no more.
    results = lab.run("RabiFrequency", shot_factor=0.5, extra_time=0).results
    tolerance = 0.02 * (1 + 3 * 0.14**2 * 25.5) * 300e3
    assert results["rabi_frequency_err"] < 0.53 * tolerance
    assert abs(results["rabi_frequency"] - 300e3) < 4 * results["rabi_frequency_err"]


def test_repeated_force_scans_do_not_average_their_shared_error_away(emulated_lab, monkeypatch):
    fit_force = motion.fit_force

    def doubtful(*arguments):
        return fit_force(*arguments)._replace(systematic=0.05)

    monkeypatch.setattr(motion, "fit_force", doubtful)
    run = emulated_lab("ideal", nbar=3).run("ForceStrength", shot_factor=0.25)
    assert sum(scan.name.startswith("force") for scan in run.scans) > 1
    assert run.results["eta_err"] / run.results["eta"] == pytest.approx(0.052, rel=0.12)
