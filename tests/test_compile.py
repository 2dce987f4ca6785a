"""Our kernels under ARTIQ's own compiler and `artiq_run`."""

import subprocess
import sys

import h5py
import pytest
from test_cooling import CooledProbe

from modcool_artiq.compilation import compile_kernels, unconnected_environment
from modcool_artiq.lab_files import TEMPLATE

pytestmark = pytest.mark.artiq


@pytest.mark.parametrize(("target", "mains_trigger"), [("rv32g", False), ("cortexa9", True)])
def test_every_kernel_compiles(device_db, target, mains_trigger):
    sizes = compile_kernels(device_db, target, mains_trigger)
    assert len(sizes) == 2
    assert min(sizes.values()) > 5000


def test_a_labs_own_experiment_compiles(device_db):
    experiment = CooledProbe(unconnected_environment(device_db))
    experiment.prepare()
    assert len(experiment.core.compile(experiment.run, (), {})[1]) > 5000


def test_artiq_run_cools_on_the_shipped_device_db(tmp_path):
    command = [sys.executable, "-m", "artiq.frontend.artiq_run", "-o", "out.h5"]
    command += [
        "--device-db",
        TEMPLATE / "device_db.py",
        TEMPLATE / "repository/modular_cooling.py",
    ]
    subprocess.run([*command, "rounds=3", "shots=50", 'strategy="paper"'], cwd=tmp_path, check=True)
    with h5py.File(tmp_path / "out.h5") as file:
        nbar = file["datasets/results.nbar_fit"][()]
        assert file["datasets/emulated"][()]
    assert nbar[0] == pytest.approx(14.7, rel=0.4)
    assert nbar[3] < 0.4 * nbar[0]
