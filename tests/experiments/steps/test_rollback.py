"""Values out of bounds, and each way of putting earlier ones back."""

import h5py
import numpy as np
import pytest
from scan_experiments import Flop

from modcool_artiq import InputError
from modcool_artiq.emulator.drivers import Apparatus

NAME = "axial_frequency"
KEY = f"modcool.emulated.calibration.{NAME}"


@pytest.fixture
def lab(emulated_lab):
    return emulated_lab("ideal", nbar=1)


def edit(lab, value, key=KEY):
    lab._environment().set_dataset(key, value, persist=True)


def measure(lab, rid, **values):
    for name, value in values.items():
        lab.store.put(name, value, 0.001 * value, lab.now(), rid)


@pytest.mark.parametrize("typed", [1.7, "1.7 MHz", float("nan"), np.array([1.7e6, 2e6])])
@pytest.mark.parametrize("measured", [True, False])
def test_a_mistyped_value_is_named_and_can_be_rolled_back(lab, typed, measured):
    if measured:
        measure(lab, 90, axial_frequency=1.71e6)
    before = lab.calibration
    edit(lab, typed)
    with pytest.raises(InputError, match=rf"(?s)dataset {KEY} .* Hz.*RollBack with value={NAME}"):
        lab.run(Flop)
    run = lab.run("RollBack", value=NAME)
    assert lab.calibration == before
    assert NAME not in run.group("calibration")
    assert lab.run(Flop, shots=2).datasets["status"] == "complete"


def test_two_mistyped_values_are_mended_in_turn(lab, caplog):
    edit(lab, 1.7)
    edit(lab, 300, "modcool.emulated.calibration.rabi_frequency")
    assert lab.store.health_of(NAME, lab.now()).state == "failed"
    lab.run("RollBack", value=NAME)
    assert "calibration.rabi_frequency" in caplog.text and KEY not in caplog.text
    lab.calibrate(rabi_frequency=300e3)
    assert lab.calibration.rabi_frequency == 300e3


def test_a_first_value_gives_way_to_the_default(lab):
    nominal = lab.calibration
    for rid in (90, 91):  # The second time, the value that was taken back must not return.
        measure(lab, rid, carrier_frequency=1e3 * rid)
        lab.run("RollBack")
        assert lab.calibration == nominal
        assert lab.store.health_of("carrier_frequency", lab.now()).state == "nominal"
    with pytest.raises(InputError, match="no earlier value"):
        lab.run("RollBack")
    lab.run("RollBack", to_rid=90)
    assert lab.calibration.carrier_frequency == 90e3


def test_a_whole_run_is_undone_and_later_values_stay(lab):
    measure(lab, 90, eta=0.051)
    edit(lab, 1.72e6)
    before = lab.calibration
    measure(lab, 91, eta=0.06, axial_frequency=1.8e6, tone_balance=1.2, doppler_nbar=9)
    measure(lab, 91, eta=0.07)
    measure(lab, 92, doppler_nbar=7)
    lab.run("RollBack", undo_rid=91, value="tone_balance")
    assert (lab.calibration.tone_balance, lab.calibration.eta) == (before.tone_balance, 0.07)
    lab.run("RollBack", undo_rid=91)
    assert lab.calibration == before.replace(doppler_nbar=7)
    with pytest.raises(InputError, match=r"no value from RID 91.*90, 92"):
        lab.run("RollBack", undo_rid=91)
    with pytest.raises(InputError, match="at most one"):
        lab.run("RollBack", undo_rid=92, to_rid=90)


def test_a_history_that_has_lost_its_start_is_not_taken_for_a_first_value(lab, monkeypatch):
    monkeypatch.setattr("modcool_artiq.calibration.store.MAX_HISTORY", 2)
    for rid, eta in ((90, 0.04), (91, 0.06), (91, 0.07)):
        measure(lab, rid, eta=eta)
    with pytest.raises(InputError, match="does not go back"):
        lab.run("RollBack", undo_rid=91)


def test_a_results_file_restores_what_its_run_left_in_force(lab, emulated_lab):
    lab.calibrate(doppler_time=1e-3, carrier_frequency=500)
    file = lab.run("CarrierFrequency", shot_factor=0.5).file
    assert lab.calibration.carrier_frequency != 500
    other = emulated_lab("ideal", nbar=1)
    nominal = other.calibration
    edit(other, 1.7)
    run = other.run("RollBack", from_file=str(file))
    assert other.calibration == lab.calibration
    assert other.store.health_of("carrier_frequency", other.now()).state == "unchecked"
    assert not other.store.history("eta")
    other.run("RollBack", undo_rid=run.datasets["rid"])
    assert other.calibration == nominal


def test_a_file_that_must_not_be_restored_changes_nothing(lab, monkeypatch):
    file = lab.run(Flop, shots=2).file
    relative = str(file.relative_to(file.parents[3]))
    lab.calibrate(carrier_frequency=500)
    with h5py.File(file, "r+") as archive:
        archive["datasets/calibration.eta"][()] = 5.0
    with pytest.raises(InputError, match=rf"{file.name}: calibration eta"):
        lab.run("RollBack", from_file=relative)
    with pytest.raises(InputError, match=r"cannot read absent\.h5"):
        lab.run("RollBack", from_file="absent.h5")
    monkeypatch.setattr(Apparatus, "emulated", False)
    with pytest.raises(InputError, match="from an emulated run"):
        lab.run("RollBack", from_file=relative)
    assert lab.calibration.carrier_frequency == 500
