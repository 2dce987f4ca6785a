"""A mode that is added to `DEFAULT_MODES` is described, emulated, cooled, calibrated and measured.

The package reads its modes as it is imported, so the work is done in another process.
"""

import json
import subprocess
import sys

import fourth_mode
import pytest
from fourth_mode import AXIAL_NBAR, ETA, FREQUENCY, FREQUENCY_CHANGE, HEATING_RATE, NAME

from modcool_artiq.model.modes import AXIAL, DEFAULT_MODES, MODE_NAMES

# This is the mode's n̄ at the temperature of the axial one.
DOPPLER_NBAR = 1 / ((1 + 1 / AXIAL_NBAR) ** (FREQUENCY / DEFAULT_MODES[AXIAL].frequency) - 1)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fourth_mode")
    command = [sys.executable, fourth_mode.__file__, str(folder)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def own_values(values):
    return {name: value for name, value in values.items() if name.startswith(NAME)}


def test_the_ion_and_the_calibration_get_its_flat_values(report):
    of_paper = {
        "rocking_frequency": FREQUENCY,
        "rocking_eta": ETA,
        "rocking_heating_rate": HEATING_RATE,
    }
    assert own_values(report["described"]["paper_ion"]) == of_paper
    from_ion_file = of_paper | {"rocking_eta": 0.06, "rocking_nbar": 0}
    assert own_values(report["described"]["calibration"]) == from_ion_file


def test_its_frequency_has_a_hidden_offset_and_drifts(report):
    at_first, later = report["described"]["true_frequencies"]
    assert 0 < abs(at_first - FREQUENCY) <= 30e3
    assert later != at_first


def test_a_plan_cools_it_and_no_other(report):
    cooled = report["cooled"]
    assert cooled["modes_of_rounds"] == [NAME]
    assert list(cooled["final_nbars"]) == [*MODE_NAMES, NAME]
    assert cooled["initial_nbar"] == pytest.approx(DOPPLER_NBAR, abs=0.35)
    assert cooled["final_nbars"][NAME] < 0.1
    assert min(cooled["final_nbars"][name] for name in MODE_NAMES) > 1


def test_the_sideband_ratio_measures_it(report):
    doppler, cooled = report["measured"]["doppler"], report["measured"]["cooled"]
    assert doppler["ok"], doppler["reason"]
    assert doppler["nbar_err"] < 0.3
    assert doppler["nbar"] == pytest.approx(DOPPLER_NBAR, abs=4 * doppler["nbar_err"])
    assert cooled["ok"], cooled["reason"]
    assert cooled["nbar"] < 0.1


def test_a_calibration_finds_its_changed_frequency(report):
    found = dict(report["calibrated_frequencies"])
    assert found.pop(NAME) == pytest.approx(FREQUENCY + FREQUENCY_CHANGE, abs=300)
    assert found == {name: mode.frequency for name, mode in DEFAULT_MODES.items()}
