"""`modcool plan --dir`, which plans with the values in force in a lab folder."""

from pathlib import Path

import pytest
from crates import common_aom_gates

from modcool_artiq import Lab, plan

GOAL = "--strategy", "sideband", "--rounds", 3


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path / "lab", "paper")
    lab.calibrate(doppler_nbar=2.5, rabi_frequency=120e3)
    return lab


def areas(report):
    return [row["sideband"] for row in report["rounds"]]


def test_it_plans_with_the_stored_values_and_says_so(modcool, modcool_json, lab):
    report = modcool_json("plan", "--dir", "lab", *GOAL)
    schedule = plan(2.5, 3, "sideband", calibration=lab.calibration)
    assert report["initial_nbar"] == 2.5
    assert areas(report) == pytest.approx([item.area for item in schedule.rounds])
    assert "2 from modcool.sqlite" in report["calibration_source"]
    _, text, _ = modcool("plan", "--dir", "lab", *GOAL)
    assert report["calibration_source"] in text
    assert "120 kHz" in text


def test_other_options_change_single_values(modcool_json, lab):
    report = modcool_json("plan", "--dir", "lab", "--nbar", 1, "--eta", 0.1, *GOAL)
    schedule = plan(1, 3, "sideband", calibration=lab.calibration.replace(eta=0.1))
    assert areas(report) == pytest.approx([item.area for item in schedule.rounds])
    assert "the command line changes eta" in report["calibration_source"]
    assert lab.calibration.axial.eta != 0.1


def test_it_takes_the_timing_of_the_folders_wiring(modcool_json, device_db):
    def duration():
        Path("device_db.py").write_text(f"device_db = {device_db!r}")
        options = "--nbar", 2, "--strategy", "paper", "--rounds", 3
        return modcool_json("plan", "--dir", ".", *options)["duration"]

    usual = duration()
    common_aom_gates(device_db)
    assert duration() > 1.05 * usual


def test_without_it_a_lab_folder_is_not_read(modcool, modcool_json, lab, monkeypatch):
    elsewhere = modcool_json("plan", "--nbar", 1, *GOAL)
    monkeypatch.chdir("lab")
    assert modcool_json("plan", "--nbar", 1, *GOAL) == elsewhere
    assert "source" not in elsewhere
    status, _, error = modcool("plan", *GOAL)
    assert status == 2
    assert "required: --nbar" in error


def test_a_missing_folder_is_refused(modcool):
    status, _, error = modcool("plan", "--dir", "nowhere", *GOAL)
    assert status == 2
    assert "nowhere" in error
    assert not Path("nowhere").exists()
