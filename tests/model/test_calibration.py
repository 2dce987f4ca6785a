"""A calibration holds its modes as values, and still answers to the flat names that users know."""

import copy
import dataclasses
import math
import pickle

import pytest

from modcool_artiq import InputError
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.flat_names import names_of


def test_flat_names_reach_the_modes_and_read_back():
    calibration = Calibration(radial_eta_1=0.04, radial_nbar_1=3.0, axial_frequency=1e6)
    radial = calibration.modes["radial_1"]
    assert (radial.eta, radial.doppler_nbar, calibration.axial.frequency) == (0.04, 3.0, 1e6)
    assert (calibration.radial_eta_1, calibration.value("axial_frequency")) == (0.04, 1e6)
    assert Calibration(**calibration.flat_values()) == calibration
    assert calibration.flat_values().keys() == QUANTITIES.keys()


def test_the_names_of_further_modes_follow_the_released_ones():
    assert names_of("radial_2").doppler_nbar == "radial_nbar_2"
    assert names_of("rocking_1").heating_rate == "rocking_heating_rate_1"
    assert names_of("stretch").frequency == "stretch_frequency"


def test_an_unmeasured_mode_follows_the_axial_temperature():
    calibration = Calibration(doppler_nbar=10.0).replace(axial_frequency=1.2e6, doppler_nbar=1.0)
    # At n̄ = 1 the Boltzmann factor is ½, so at twice the frequency it is ¼.
    assert calibration.modes["radial_1"].doppler_nbar == pytest.approx(1 / 3)
    assert calibration.radial_nbar_1 == 0


def test_the_tools_of_dataclasses_still_go_by_flat_names():
    calibration = Calibration(radial_eta_2=0.01, quench_control=0)
    assert dataclasses.asdict(calibration) == vars(calibration) == calibration.flat_values()
    assert {field.name: field.default for field in dataclasses.fields(calibration)}["eta"] == 0.05
    assert dataclasses.replace(calibration, eta=0.1) == calibration.replace(eta=0.1)
    assert pickle.loads(pickle.dumps(calibration)) == copy.deepcopy(calibration) == calibration
    assert len({calibration, calibration.replace(radial_eta_2=0.01), Calibration()}) == 2


def test_a_yes_or_no_is_a_bool_that_is_stored_as_a_number():
    assert Calibration(quench_control=0.0).quench_control is False
    assert Calibration(quench_control=1).quench_control is True
    assert repr(Calibration(quench_control=False).flat_values()["quench_control"]) == "0.0"
    with pytest.raises(InputError, match="quench_control"):
        Calibration(quench_control=2)


def test_each_mode_has_its_own_bounds_and_its_own_name_in_an_error():
    assert Calibration(radial_frequency_1=12e6).mode("radial_1").frequency == 12e6
    with pytest.raises(InputError, match="axial_frequency"):
        Calibration(axial_frequency=12e6)
    with pytest.raises(InputError, match="unknown calibration value 'modes'"):
        Calibration().replace(modes=1)
    with pytest.raises(InputError, match="hardly couples to the mode radial_2: radial_eta_2 is 0,"):
        Calibration(radial_eta_2=0).mode("radial_2")


@pytest.mark.parametrize("cooled", ["axial", "radial_2"])
def test_cooling_one_mode_speeds_up_the_flops_of_another(cooled):
    before = Calibration(radial_nbar_1=8.0, radial_nbar_2=6.0)
    after = before.after_cooling(cooled, 0.0)
    mode, probed = before.modes[cooled], before.modes["radial_1"]
    gain = after.rabi_frequency_of(probed) / before.rabi_frequency_of(probed)
    assert gain == pytest.approx(math.exp(mode.eta**2 * mode.doppler_nbar))
