"""Mishaps that only ARTIQ's own master and dashboard show. The master has Windows's pipes."""

import os
import subprocess
import sys

import pytest
from master import PATIENCE, Master
from places import HELPERS

from modcool_artiq import Lab

pytestmark = pytest.mark.artiq

EXPERIMENTS = """
import logging
import time

from artiq.experiment import EnvExperiment

from modcool_artiq import CoolingSequence, experiments


def talk(who):
    logging.warning("%s logs 5 µs ± 1", who)
    print(who, "prints n̄ × 2", flush=True)
    raise ValueError(f"{who} fails at 3 µs")


class Own(EnvExperiment):
    def build(self):
        self.cooling = CoolingSequence(self)

    def run(self):
        talk("Own")


class Starting(experiments.InitialiseCrate):
    def run(self):
        talk("Starting")


class Idle(EnvExperiment):
    def run(self):
        while not self.get_device("scheduler").check_termination():
            time.sleep(0.1)
"""
QUICK = {"initial_nbar": 2, "points": 5.0, "shots": 10}


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """It is started outside the folder of its device database, which names an ion beside it."""
    folder = tmp_path_factory.mktemp("lab")
    (folder / "crate").mkdir()
    (folder / "crate/trap.toml").write_text('base = "ideal"\ndoppler_nbar = 2')
    made = Master(folder, "trap.toml", device_db="crate/device_db.py", encoding="cp1252")
    (folder / "repository/own.py").write_text(EXPERIMENTS, "utf-8")
    with made:
        yield made


def log_of(master, rid, last_words):
    master.wait(lambda: master.status(rid) is None)
    master.wait(lambda: last_words in master.log, last_words, patience=10)
    return master.log


@pytest.mark.parametrize("name", ["Own", "Starting"])
def test_the_log_survives_any_character(master, name):
    log = log_of(master, master.submit(name), f"ValueError: {name} fails at 3 µs")
    assert f"{name} logs 5 µs ± 1" in log and f"{name} prints n\\u0304 × 2" in log


def test_a_refused_argument_is_logged(master):
    log_of(master, master.submit("Thermometry", initial_nbar="5 ± 1"), "not '5 ± 1'")


@pytest.fixture(scope="module")
def thermometry(master):
    """A run beside one in another pipeline."""
    idle = master.submit("Idle", pipeline="side")
    master.wait(lambda: master.status(idle) == "running")
    rid = master.submit("Thermometry", **QUICK)
    run = master.finish(rid)
    master.schedule.request_termination(idle)
    master.wait(lambda: master.status(idle) is None)
    return run, master.files(rid)[0], idle


def test_another_pipeline_is_warned_of_once(master, thermometry):
    assert master.log.count(f"RID {thermometry[2]} (Idle, running in pipeline 'side')") == 1
    assert "pipeline 'main'" not in master.log


def test_the_ion_file_is_found_beside_the_device_database(thermometry):
    assert "trap.toml" in thermometry[0].datasets["apparatus"]


def test_roll_back_restores_a_file_and_withdraws_a_first_value(master, thermometry, modcool_json):
    key = "modcool.emulated.calibration.axial_frequency"
    master.datasets.set(key, 1.7, persist=True)
    rid = master.submit("RollBack", from_file=str(thermometry[1].relative_to(master.folder)))
    master.finish(rid)
    assert master.dataset(key) == thermometry[0].datasets["calibration.axial_frequency"]
    assert master.finish(master.submit("RollBack", undo_rid=rid)).datasets["status"] == "complete"
    master.restart()
    assert master.datasets.get(key) is None
    states = {value["state"] for value in modcool_json("status", "--dir", master.folder)["values"]}
    assert states == {"nominal"}


def test_the_dashboard_loads_files_of_a_master_and_of_the_offline_runner(thermometry, tmp_path):
    offline = Lab(tmp_path, "ideal", nbar=2).run("Thermometry", **QUICK).file
    script = HELPERS / "load_hdf5.py"
    done = subprocess.run(
        [sys.executable, script, thermometry[1], offline],
        env={**os.environ, "QT_QPA_PLATFORM": "offscreen"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.stdout.splitlines() == ["'2' 5 10"] * 2, done.stderr
    assert "ERROR" not in done.stderr
