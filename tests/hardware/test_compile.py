"""Our kernels under ARTIQ's own compiler and `artiq_run`."""

import copy
import importlib
import inspect
import pkgutil
import subprocess
import sys

import crates
import h5py
import pytest

from modcool_artiq import CoolingSequence, InputError, PulseSequence, experiments, hardware
from modcool_artiq.lab.compilation import compile_kernels, unconnected_environment
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.language import EnvExperiment, kernel, us
from modcool_artiq.wiring.devices import artiq_release

pytestmark = pytest.mark.artiq


def our_kernels():
    """Return the Python function of every kernel that can run on hardware."""
    found = set()
    for package in (hardware, experiments):
        for _, name, _ in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            for _, kind in inspect.getmembers(importlib.import_module(name), inspect.isclass):
                markers = (getattr(item, "artiq_embedded", None) for item in vars(kind).values())
                if kind.__module__ == name:
                    found |= {marker.function for marker in markers if marker and marker.core_name}
    return found


class OwnExperiment(EnvExperiment):
    """Sequences of both kinds, with and without the trigger, and a DDS of ours used directly."""

    def build(self):
        self.setattr_device("core")
        self.common = self.get_device("urukul0_ch2")
        self.coolings = [CoolingSequence(self), CoolingSequence(self, mains_trigger=True)]
        self.ion = PulseSequence(self)

    def prepare(self):
        for sequence in (*self.coolings, self.ion):
            sequence.plan([0, 10], strategy="paper")

    @kernel
    def run(self):
        self.ion.setup()
        for cooling in self.coolings:
            cooling.select(1)
            cooling.cool()
            self.common.set(200e6, amplitude=0.3)
            self.common.sw.pulse(25 * us)
            self.set_dataset("bright", cooling.detect() >= cooling.threshold)
        with self.ion.record():
            self.ion.rotate(1, order=-1, mode="axial")
            self.ion.gap(10 * us)
        self.ion.cool()
        self.ion.play()
        self.ion.detect()
        self.ion.finish()


def cards_that_differ(device_db):
    crates.eeprom_on_one_card(device_db)
    crates.common_aom_gates(device_db)
    crates.change(device_db, "urukul1_cpld", proto_rev=8 if artiq_release() > 8 else None)
    return device_db


def test_every_kernel_compiles_for_both_cpus(modcool_json, monkeypatch, device_db, capsys):
    from artiq.coredevice.core import CortexA9Target, RV32GTarget, Stitcher

    compiled, sizes = set(), []
    link, quote = RV32GTarget.compile_and_link, Stitcher._quote_embedded_function

    def link_for_both(target, modules):  # The compiler's front end is the same for both.
        sizes.append(len(CortexA9Target().compile_and_link(modules)))
        return link(target, modules)

    def note(stitcher, function, *args, **kwargs):
        compiled.add(getattr(function, "host_function", function).artiq_embedded.function)
        return quote(stitcher, function, *args, **kwargs)

    monkeypatch.setattr(RV32GTarget, "compile_and_link", link_for_both)
    monkeypatch.setattr(Stitcher, "_quote_embedded_function", note)

    assert modcool_json("check", TEMPLATE / "device_db.py")["compiled"]
    differing = copy.deepcopy(device_db)
    crates.every_driver(device_db)
    assert min(compile_kernels(device_db).values()) > 2000
    experiment = OwnExperiment(unconnected_environment(cards_that_differ(differing), "rv32g"))
    with pytest.raises(InputError, match="no schedule yet"):
        experiment.core.compile(experiment.run, (), {})
    experiment.prepare()
    experiment.core.compile(experiment.run, (), {})
    assert "warning" not in capsys.readouterr().err
    assert len(sizes) == 3 + 4 + 1
    assert min(sizes) > 2000
    assert {function.__qualname__ for function in our_kernels() - compiled} == set()


def test_check_reports_what_artiqs_drivers_refuse(modcool, tmp_path, device_db):
    crates.change(device_db, "urukul0_cpld", colour="red")
    (tmp_path / "db.py").write_text(f"device_db = {device_db!r}")
    status, out, _ = modcool("check", "db.py")
    assert status == 1
    assert "unexpected keyword argument 'colour'" in " ".join(out.split())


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
