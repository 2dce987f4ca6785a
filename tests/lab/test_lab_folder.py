"""The ion that a lab folder names, and what `modcool run` tells the shell."""

import json
from pathlib import Path

import h5py
import pytest

from modcool_artiq import InputError, Lab
from modcool_artiq.lab.repository import TEMPLATE

SIMULATE = "simulate", "--rounds", 0, "--dir", "lab"


def make_folder(ion, address=None):
    text = (TEMPLATE / "device_db.py").read_text("utf-8")
    text = text.replace('EMULATED_ION = "paper"', f"EMULATED_ION = {ion!r}")
    text = text.replace("CORE_ADDRESS = None", f"CORE_ADDRESS = {address!r}")
    Path("lab").mkdir()
    Path("lab/device_db.py").write_text(text, "utf-8")
    Path("lab/trap.toml").write_text('base = "ideal"\ndoppler_nbar = 2')


@pytest.mark.parametrize("address", [None, "127.0.0.1"])
def test_the_folders_ion_is_the_default(modcool_json, address):
    make_folder("trap.toml", address)
    Path("trap.toml").write_text('base = "ideal"\ndoppler_nbar = 1')
    found = modcool_json(*SIMULATE)
    assert (found["ion"], found["initial"]["nbar"]) == ("trap.toml", pytest.approx(2, rel=0.01))
    for option, nbar in ((("--ion", "trap.toml"), 1), (("--nbar", 3), 3)):
        assert modcool_json(*SIMULATE, *option)["initial"]["nbar"] == pytest.approx(nbar, rel=0.01)
    run = modcool_json("run", "Thermometry", "initial_nbar=2", "--dir", "lab")
    assert run["results"]["nbar"] == pytest.approx(2, rel=0.3)


def test_an_ion_file_in_the_current_folder_is_still_found(modcool):
    make_folder("here.toml")
    with pytest.raises(InputError, match=r"lab.here\.toml"):
        Lab("lab")
    Path("here.toml").write_text("doppler_nbar = 4")
    assert Lab("lab").ion.parameters.doppler_nbar == 4


def test_the_folders_seed_comes_with_its_ion(modcool):
    make_folder("lab")
    with Path("lab/device_db.py").open("a") as file:
        file.write("device_db = emulate(device_db, EMULATED_ION, seed=5)\n")
    assert Lab("lab").device_db == Lab("lab", "lab", seed=5).device_db
    assert Lab("lab", seed=0).device_db == Lab("lab", "lab").device_db


def test_a_result_that_is_not_ok_exits_1_with_its_report(modcool):
    Lab(".", "ideal").calibrate(detection_level=0.0)
    for name in ("DetectionThreshold", "Autocalibrate"):
        status, out, err = modcool("run", name, "--ion", "ideal", "--nbar", 1, "--json")
        results = json.loads(out)["results"]
        assert (status, results["ok"]) == (1, False)
        assert f"not ok: {results['reason']}" in err


def test_the_file_holds_each_argument_as_its_widget_needs_it(emulated_lab):
    given = {"initial_nbar": 2, "points": 5.0, "shots": 10, "mains_trigger": False}
    with h5py.File(emulated_lab("ideal", nbar=2).run("Thermometry", **given).file) as file:
        expid = json.loads(file["expid"][()])
    assert [repr(value) for value in expid["arguments"].values()] == ["'2'", "5", "10", "False"]
    assert expid["log_level"] == 30
