"""Which of a folder's stores gives each value, and what the commands say about it."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from master import Master

from modcool_artiq import InputError, Lab
from modcool_artiq.calibration.store import EMULATED_NAMESPACE, NAMESPACE, Store
from modcool_artiq.lab import stored_values
from modcool_artiq.lab.folder import Folder
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.lab.values_in_force import values_in_force
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.model.lab_values import declare_value
from modcool_artiq.model.upkeep import UPKEEP

NAME = "axial_frequency"
SIMULATE = "simulate", "--rounds", 1, "--strategy", "paper", "--nbar", 1, "--trajectories", 64


class MastersDatasets(dict):
    """What a master's file holds. Only the tests marked `artiq` have a true one."""

    def get_dataset(self, key, default, archive):
        return self.get(key, default)

    def set_dataset(self, key, value, **options):
        self[key] = value

    def measure(self, namespace, rid=7, ago=0.0, **values):
        store, when = Store(self, namespace, {}), time.time() - ago
        for name, value in values.items():
            store.put(name, value, 1e-5 * abs(value), when, rid)
            store.confirm(name, value, when)


@pytest.fixture
def master(modcool, monkeypatch):
    datasets = MastersDatasets()
    Path("dataset_db.mdb").touch()
    monkeypatch.setattr(stored_values, "read_master_file", lambda file: dict(datasets))
    return datasets


OWN = "own_voltage"
OWN_DECLARATION = {"unit": "V", "default": 1, "low": 0, "high": 9, "lifetime": 60, "tolerance": 0.1}
OWN_EXPERIMENT = f"""
from modcool_artiq.extensions import steps
from modcool_artiq.language import EnvExperiment

steps.declare_value({OWN!r}, **{OWN_DECLARATION})

class Raise(EnvExperiment):
    def run(self):
        store = self.get_device("modcool").store(self)
        store.put({OWN!r}, store.current().value({OWN!r}) + 1, 0.0, 0.0, 0)
"""


def forget_own_value():
    QUANTITIES.pop(OWN, None)
    UPKEEP.pop(OWN, None)


@pytest.fixture
def own_value():
    """Declare a lab's own value, until the test ends or calls `forget_own_value`."""
    declare_value(OWN, **OWN_DECLARATION)
    yield
    forget_own_value()


def write_database(old="", new=""):
    text = (TEMPLATE / "device_db.py").read_text("utf-8")
    Path("device_db.py").write_text(text.replace(old, new), "utf-8")


def listed(status, name=NAME):
    (row,) = (row for row in status["in_force"] if row["name"] == name)
    return row["value"], row["source"]


def test_status_lists_every_value_with_its_source(modcool, modcool_json):
    write_database('"eta": 0.05}', '"eta": 0.05, "pump_time": 3e-5}')
    lab = Lab()
    lab.calibrate(threshold=6, doppler_time=1e-3)
    Folder(Path()).store("modcool.emulated.calibration.own_voltage", 1.5)
    status = modcool_json("status")
    assert {row["name"]: row["value"] for row in status["in_force"]} == {
        **lab.calibration.flat_values(),
        "own_voltage": 1.5,
    }
    assert listed(status, "doppler_time") == (1e-3, "offline_rehearsal")
    assert listed(status, "pump_time") == (3e-5, "device_db")
    assert listed(status, "heating_rate") == (10, "data_sheet")
    assert listed(status, "detection_time") == (200e-6, "default")
    names = [line.split(" ")[0] for line in modcool("status")[1].splitlines()]
    assert {names.count(name) for name in [*QUANTITIES, "own_voltage"]} == {1}
    assert values_in_force(".").calibration == lab.calibration


def test_the_calibration_has_the_timing_of_the_folders_wiring(modcool):
    write_database('"urukul1_ch3",', '"urukul1_ch3", "delay": 2e-6,')
    assert values_in_force(".").calibration.timing.longest_delay_mu == 2000


def test_every_command_uses_and_names_a_masters_rehearsal(master, modcool, modcool_json):
    before = modcool_json(*SIMULATE)["duration"]
    master.measure(EMULATED_NAMESPACE, repump_time=30e-6)
    simulated = modcool_json(*SIMULATE)
    assert simulated["duration"] == pytest.approx(before + 2 * 20e-6, abs=1e-6)
    assert "1 from dataset_db.mdb (rehearsal)" in modcool("run", "InitialiseCrate")[1]
    assert "1 from dataset_db.mdb (rehearsal)" in modcool("run", "InitialiseCrate", "--json")[2]
    for report in (simulated, modcool_json("timing"), modcool_json("status")):
        assert report["calibration_source"].startswith("1 from dataset_db.mdb (rehearsal), ")
    assert "Calibration values: 1 from dataset_db.mdb (rehearsal)" in modcool(*SIMULATE)[1]
    assert values_in_force(".").calibration.repump_time == 30e-6


@pytest.mark.parametrize("clock_lead", [-1e6, 1e6])
def test_whichever_was_stored_last_is_in_force_whatever_the_clocks_say(master, caplog, clock_lead):
    master.measure(EMULATED_NAMESPACE, rid=1, ago=clock_lead, threshold=6, bright_error=0.01)
    Lab().calibrate(threshold=7)
    assert (Lab().calibration.threshold, Lab().calibration.bright_error) == (7, 0.01)
    assert not caplog.messages

    master.measure(EMULATED_NAMESPACE, rid=2, ago=clock_lead - 1, threshold=8)
    assert Lab().calibration.threshold == 8
    assert "The master has stored threshold since an offline run did" in caplog.text
    Lab().calibrate(threshold=9)
    assert sorted(entry.value for entry in Lab().store.history("threshold")) == [6, 7, 8, 9]

    master["modcool.emulated.calibration.threshold"] = 10  # As an edit in the dashboard does.
    assert Lab().calibration.threshold == 10


def test_a_masters_value_has_its_true_age_on_the_offline_clock(master):
    Lab().wait(1e5)
    master.measure(EMULATED_NAMESPACE, ago=600, axial_frequency=1.7e6)
    lab = Lab()
    health = lab.store.health_of(NAME, lab.now())
    assert (health.state, health.rid, health.age) == ("ok", 7, pytest.approx(600, abs=120))


@pytest.mark.parametrize(("ago", "in_force"), [(1e4, 7), (-1e4, 6)])
def test_values_of_an_earlier_release_are_ordered_by_their_times(master, ago, in_force):
    offline = MastersDatasets()
    offline.measure(EMULATED_NAMESPACE, threshold=7)
    Folder(Path()).store_together(offline)
    master.measure(EMULATED_NAMESPACE, ago=ago, threshold=6)
    assert Lab().calibration.threshold == in_force


def test_a_rehearsal_starts_from_the_real_values_and_never_changes_them(master, modcool_json):
    master.measure(EMULATED_NAMESPACE, ago=1e4, axial_frequency=1.7e6)
    master.measure(NAMESPACE, axial_frequency=1.2e6)
    lab = Lab()
    assert lab.calibration.axial_frequency == lab.ion.nominal.axial_frequency == 1.2e6
    assert lab.store.health_of(NAME, lab.now()).state == "unchecked"
    assert lab.values_in_force.warnings == ()
    lab.calibrate(axial_frequency=1.201e6)
    lab._environment().set_dataset(f"modcool.calibration.{NAME}", 2e6, persist=True)

    real, rehearsed = modcool_json("status"), modcool_json("status", "--emulated")
    assert (real["namespace"], listed(real)) == ("modcool", (1.2e6, "apparatus"))
    assert f"Rehearsals have their own for {NAME}" in real["calibration_warnings"][0]
    assert listed(rehearsed) == (1.201e6, "offline_rehearsal")
    assert values_in_force(".").calibration.axial_frequency == 1.2e6
    assert lab.store.roll_back(NAME, lab.now()).value == 1.2e6


def test_a_rehearsal_is_no_calibration_of_hardware_that_has_none(modcool):
    write_database("CORE_ADDRESS = None", "CORE_ADDRESS = '127.0.0.1'")
    Lab().calibrate(axial_frequency=1.6e6)
    values = values_in_force(".")
    assert not values.emulated and values.calibration.axial_frequency == 1.7e6
    assert NAME in values.warnings[0]


def test_real_values_on_an_ion_that_differs_are_warned_of(master, modcool):
    master.measure(NAMESPACE, axial_frequency=1.2e6, tone_balance=1.2, doppler_time=1e-3)
    (warning,) = json.loads(modcool(*SIMULATE, "--json")[1])["calibration_warnings"]
    assert "paper ion is not like it: its tone_balance is 1, not 1.2. " in warning
    Path("mine.toml").write_text("tone_balance = 1.2")
    (warning,) = Lab(ion="mine.toml").values_in_force.warnings
    assert "it: its axial_frequency is 1.7 MHz, not 1.2 MHz. " in warning
    assert "hidden offsets" in Lab(ion="lab").values_in_force.warnings[0]
    Lab().calibrate(tone_balance=1.0)
    assert Lab().values_in_force.warnings == ()


def test_a_lab_made_before_a_value_is_declared_uses_the_masters(master, own_value):
    master.measure(NAMESPACE, own_voltage=3)
    forget_own_value()
    lab = Lab()
    declare_value(OWN, **OWN_DECLARATION)
    assert lab.calibration.value(OWN) == 3
    lab.calibrate(own_voltage=4)
    assert [entry.value for entry in Lab().store.history(OWN)] == [3, 4]
    assert Lab().calibration.value(OWN) == 4


def test_run_uses_and_names_the_masters_value_that_its_file_declares(master, own_value, modcool):
    master.measure(EMULATED_NAMESPACE, own_voltage=3)
    forget_own_value()
    Path("own.py").write_text(OWN_EXPERIMENT)
    status, out, err = modcool("run", "own.py")
    assert status == 0 and "1 from dataset_db.mdb (rehearsal)" in out, err
    assert Lab().calibration.value(OWN) == 4


def test_status_lists_an_undeclared_value_once_by_the_rule(master, own_value, modcool_json):
    def without_declaration():
        forget_own_value()
        status = modcool_json("status", "--emulated")
        declare_value(OWN, **OWN_DECLARATION)
        return listed(status, OWN)

    master.measure(NAMESPACE, ago=100, own_voltage=2)
    master.measure(EMULATED_NAMESPACE, ago=50, own_voltage=3)
    assert without_declaration() == (3, "master_rehearsal")
    Lab().calibrate(own_voltage=4)
    assert without_declaration() == (4, "offline_rehearsal")
    master.measure(NAMESPACE, own_voltage=5)
    assert without_declaration() == (5, "apparatus")


def test_a_labs_own_real_value_is_not_compared_with_the_ion(master, own_value):
    master.measure(NAMESPACE, own_voltage=3)
    assert Lab().values_in_force.warnings == ()


@pytest.mark.parametrize("was_measured", [False, True])
def test_a_real_edit_that_loses_to_a_rehearsal_is_warned_of(master, was_measured):
    if was_measured:
        master.measure(NAMESPACE, ago=100, doppler_time=1e-3)
    master.measure(EMULATED_NAMESPACE, ago=50, doppler_time=2e-3)
    assert Lab().values_in_force.warnings == ()
    master["modcool.calibration.doppler_time"] = 3e-3
    values = Lab().values_in_force
    assert values.calibration.doppler_time == 2e-3
    (warning,) = values.warnings
    assert "The real apparatus has doppler_time set by hand" in warning
    Lab().calibrate(doppler_time=3e-3)
    assert Lab().values_in_force.warnings == ()


def test_a_real_edit_replaces_an_earlier_offline_value(master):
    master.measure(NAMESPACE, ago=100, axial_frequency=1.2e6)
    master.measure(EMULATED_NAMESPACE, ago=50, axial_frequency=1.7e6)
    Lab().calibrate(axial_frequency=1.701e6)
    master[f"modcool.calibration.{NAME}"] = 1.3e6
    lab = Lab()
    assert lab.calibration.axial_frequency == lab.ion.nominal.axial_frequency == 1.3e6
    assert "set by hand" not in " ".join(lab.values_in_force.warnings)

    # The ion stays in the edited trap when a rehearsal then refines the value.
    lab.calibrate(axial_frequency=1.301e6)
    lab = Lab()
    assert (lab.calibration.axial_frequency, lab.ion.nominal.axial_frequency) == (1.301e6, 1.3e6)


def test_check_tries_the_real_values_and_not_a_rehearsals(master, modcool):
    write_database()
    master.measure(EMULATED_NAMESPACE, doppler_level=10)
    assert modcool("check", "device_db.py", "--no-compile")[0] == 0
    master.measure(NAMESPACE, doppler_level=10)
    status, out, _ = modcool("check", "device_db.py", "--no-compile")
    assert status == 1 and "1 from dataset_db.mdb (real apparatus)" in out


def test_status_shows_stored_values_despite_a_broken_device_database(modcool_json):
    Lab().calibrate(threshold=6)
    Path("device_db.py").write_text("1 / 0")
    status = modcool_json("status")
    assert listed(status, "threshold") == (6, "offline_rehearsal")
    assert "ZeroDivisionError" in status["calibration_warnings"][0]


def test_without_lmdb_the_masters_file_is_not_passed_over_in_silence(modcool, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "lmdb", None)
    Path("dataset_db.mdb").touch()
    with pytest.raises(InputError, match="install the package lmdb"):
        values_in_force(".")
    Lab().calibrate(threshold=6)
    assert "The master's calibration is not used" in caplog.text
    status, out, _ = modcool("status")
    assert status == 0 and "Warning: The master's calibration is not used" in out


@pytest.mark.artiq
def test_a_real_masters_file_is_used_and_left_untouched(modcool_json, tmp_path, capsys):
    def files():
        found = tmp_path.glob("dataset_db*")
        return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in found}

    def use_the_folder():
        before = files()
        assert Lab().calibration.threshold == threshold
        assert listed(modcool_json("status"), "eta") == (0.0625, "apparatus")
        assert listed(modcool_json("status"), "quench_control") == (0, "apparatus")
        assert "dataset_db.mdb (rehearsal)" in modcool_json(*SIMULATE)["calibration_source"]
        Lab().calibrate(eta=0.06)
        assert files() == before

    with Master(tmp_path, nbar=1) as master:
        run = master.finish(master.submit("DetectionThreshold"))
        threshold = run.datasets["results.threshold"]
        master.datasets.set("modcool.calibration.eta", np.float32(0.0625), persist=True)
        master.datasets.set("modcool.calibration.quench_control", False, persist=True)
        master.restart()  # This saves the datasets.
        use_the_folder()
        assert master.dataset("modcool.calibration.eta") == 0.0625
    capsys.readouterr()  # The master's log is no command's output.
    (tmp_path / "dataset_db.mdb-lock").unlink()
    use_the_folder()
    alone = modcool_json("status", "--dataset-db", "dataset_db.mdb", "--emulated")
    assert listed(alone, "threshold") == (threshold, "master_rehearsal")
    assert listed(alone, "eta")[1] == "device_db"

    (tmp_path / "dataset_db.mdb").write_text("This is no database.")
    (warning,) = Lab().values_in_force.warnings
    assert "The master's calibration is not used" in warning
