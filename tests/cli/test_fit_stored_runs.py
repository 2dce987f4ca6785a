"""A stored scan's purpose chooses its fit, and a refit gives what the run reported."""

import shutil

import h5py
import pytest
from places import SAMPLES

from modcool_artiq import Lab, read_results
from modcool_artiq.analysis.old_scans import purpose_of
from modcool_artiq.analysis.scan import Purpose


@pytest.fixture
def thermometry(modcool_json):
    return lambda *words: modcool_json("fit", "thermometry", *words, "--no-plot")


def test_the_purposes_of_an_old_files_scans_are_inferred():
    scans = read_results(SAMPLES / "release-2/cooling.h5").scans
    assert {scan.purpose for scan in scans} == {None}
    expected = [Purpose.DOPPLER_THERMOMETRY, Purpose.THERMOMETRY, Purpose.HOT_TAIL]
    assert [purpose_of(scan) for scan in scans] == expected


def test_an_old_run_is_refitted_without_the_other_modes_nbar(thermometry):
    file = SAMPLES / "release-2/thermometry.h5"
    reported = read_results(file).datasets["results.nbar"]
    found = thermometry(file)
    assert found["nbar"] == pytest.approx(reported, rel=1e-6)
    assert any("--radial-nbars" in note for note in found["notes"])
    assert thermometry(file, "--radial-nbars", 150, 150)["nbar"] != pytest.approx(reported, 1e-3)


def test_a_new_run_is_refitted_with_it_whatever_its_scan_is_labelled(thermometry):
    lab = Lab(ion="nonlinear", nbar=3)
    lab.calibrate(doppler_nbar=3, radial_eta_1=0.05, radial_nbar_1=100)
    run = lab.run("Thermometry", points=7, shots=30, checks=False)
    shutil.copy(run.file, "relabelled.h5")
    with h5py.File("relabelled.h5", "a") as file:
        file["datasets/scan.thermometry.label"][()] = "displacement"
    found = thermometry("relabelled.h5")
    assert found["settings"]["radial_nbars"] == [100, None]
    assert found["nbar"] == pytest.approx(run.results["nbar"], rel=1e-6)
