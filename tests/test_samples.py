"""Files as version 1 of each format stored them. Never remake a sample: add one beside it."""

import shutil
import tomllib

import numpy as np
import pytest
from places import SAMPLES

from modcool_artiq import Lab, Schedule, read_results
from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.emulator.ion.files import load_ion
from modcool_artiq.lab.folder import Folder


@pytest.mark.parametrize("name", ["cooling-1.h5", "cooling-1.checkpoint"])
def test_a_stored_run_is_read_shown_and_fitted(modcool_json, name):
    run = read_results(SAMPLES / name)
    assert len(run.datasets) == 91
    assert plain(run.datasets) == plain(read_results(SAMPLES / "cooling-1.h5").datasets)
    scans = [(scan.name, scan.counts.shape, scan.counts.sum()) for scan in run.scans]
    assert scans == [("round_0", (7, 60), 5780), ("round_1", (7, 60), 5494)]
    (only,) = Schedule.from_arrays(run.group("schedule")).rounds
    assert (only.alpha, len(only.further)) == (pytest.approx(1.02308019), 2)
    shown = modcool_json("show", SAMPLES / name, "--plot", "run.png")
    assert (shown["experiment"], shown["status"]) == ("ModularCooling", "complete")
    assert shown["results"]["nbar_fit"] == pytest.approx([2.39857235, 1.13044781])
    fitted = modcool_json("fit", "thermometry", SAMPLES / name, "--no-plot")
    assert fitted["nbar"] == pytest.approx(1.13, abs=0.01)


def test_a_stored_lab_folder_keeps_its_values_history_and_clock(tmp_path):
    shutil.copy(SAMPLES / "folder-1.sqlite", tmp_path / "modcool.sqlite")
    lab = Lab(tmp_path)
    assert lab.calibration.threshold == 7
    assert lab.calibration.bright_error == pytest.approx(5.2615665e-05)
    history = [(e.value, e.rid, e.restored) for e in lab.store.history("threshold")]
    assert history == [(7, -1, False), (6, 0, False), (7, -1, True)]
    health = {each.name: (each.state, each.rid) for each in lab.store.health(lab.now())}
    assert (health["bright_error"], health["threshold"]) == (("ok", 0), ("unchecked", None))
    folder = Folder(tmp_path)
    assert (folder.age, folder.new_rid()) == (pytest.approx(3.190860744), 2)
    np.testing.assert_array_equal(folder.datasets["mine.array"], [[1.5, np.nan]], strict=True)


def test_a_stored_ion_file_sets_every_parameter_that_it_names():
    file = SAMPLES / "ion-1.toml"
    given, ion = tomllib.loads(file.read_text()), load_ion(file)
    del given["format_version"], given["base"]
    assert {name: plain(getattr(ion, name)) for name in given} == given
