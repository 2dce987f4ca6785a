"""The ndscan fragments, on a Lab and under a real master."""

import math
import re

import h5py
import leftovers
import numpy as np
import pytest
from long_tests import long
from master import Master
from places import ROOT
from scipy import stats

from modcool_artiq import InputError, PulseSequence, Schedule
from modcool_artiq.emulator import IonParameters
from modcool_artiq.language import kernel

ndscan = pytest.importorskip("ndscan.experiment", reason="ndscan is not installed")
fragments = pytest.importorskip("modcool_artiq.fragments")
pytestmark = pytest.mark.artiq

OWNERS = {"cooling": "cooling.CoolingFragment", "readout": "readout.ReadoutFragment"}
COLD = IonParameters(doppler_nbar=0.0, carrier_frequency=250e3)


def parameters(top, **settings):
    """Return ndscan's argument. A list is scanned, and `cooling__nbar` is that of a subfragment."""
    axes, overrides = [], {}
    for key, value in settings.items():
        owner, _, name = key.rpartition("__")
        fqn = f"modcool_artiq.fragments.{OWNERS[owner]}.{name}" if owner else f"{top}.{name}"
        if isinstance(value, list):
            points = {"values": value, "randomise_order": False}
            axes.append({"type": "list", "range": points, "fqn": fqn, "path": "*"})
        else:
            overrides[fqn] = [{"path": "*", "value": value}]
    return {"overrides": overrides, "scan": {"axes": axes}}


def scan(lab, fragment, **settings):
    """Return each result channel's values."""
    given = parameters(f"{fragment.__module__}.{fragment.__qualname__}", **settings)
    run = lab.run(ndscan.make_fragment_scan_exp(fragment), ndscan_params=given)
    names = {re.split(r"channel_|point\.", key)[-1]: key for key in run.datasets}
    return {name: np.array(run.datasets[key]) for name, key in names.items()}


def test_a_ramsey_fringe_in_phase_and_gap_has_honest_error_bars(emulated_lab):
    phases, gaps = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], [50e-6, 300e-6]
    settings = {"phase": phases, "gap": gaps, "detuning": 1e3, "rounds": 0, "readout__shots": 500}
    found = scan(emulated_lab(COLD), fragments.Ramsey, **settings)
    expected = np.array([math.cos(p / 2 - math.pi * 1e3 * t) ** 2 for t in gaps for p in phases])
    for p, measured, error in zip(
        expected, found["excitation"], found["excitation_error"], strict=True
    ):
        test = stats.binomtest(round(500 * measured), 500, p)
        assert test.pvalue > 3e-4
        assert error == pytest.approx(np.ptp(test.proportion_ci(0.6827, "wilson")) / 2, rel=1e-3)


def test_the_cooling_follows_its_parameters_through_a_fault_and_a_pause(emulated_lab, capsys):
    lab = emulated_lab("ideal", nbar=2)
    lab.crate.after(1.2, lambda: lab.crate.stall(0.02, after_events=20))
    lab.crate.after(1.6, lambda: lab.submit(Intruder, priority=1))
    found = scan(
        lab,
        fragments.Flop,
        cooling__alpha_scale=[1.0, 0.0, 1.0, 1.0, 0.0, 1.0],
        cooling__strategy="paper",
        rounds=6,
    )
    assert [type(run.experiment) for run in lab.runs[:-1]] == [Intruder]
    assert "Ignoring RTIOUnderflow" in capsys.readouterr().out
    assert list(found["excitation"] > 0.3) == [False, True, False, False, True, False]


class Intruder(ndscan.EnvExperiment):
    """Another run, which leaves its own pulses under the names of our traces."""

    def run(self):
        sequence = PulseSequence(self)
        sequence.load(Schedule(()))
        with sequence.record():
            sequence.rotate(math.pi)


def test_the_readouts_threshold_follows_its_gate_unless_it_is_given(emulated_lab):
    lab, times = emulated_lab(COLD), [0.0, 1e-3, 100e-6]
    settings = {"rounds": 0, "order": 0, "time": 0.0, "readout__shots": 50}
    found = scan(lab, fragments.Flop, readout__detection_time=times, **settings)
    assert found["counts"] / found["counts"][0] == pytest.approx([1, 5, 0.5], rel=0.15)
    assert max(found["excitation"]) < 0.05
    assert min(found["excitation_error"]) == pytest.approx(0.5 / 51)
    assert scan(lab, fragments.Flop, readout__threshold=1e3, **settings)["excitation"] == 1


class OwnLoop(ndscan.ExpFragment):
    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_fragment("cooling", fragments.CoolingFragment)
        self.setattr_fragment("readout", fragments.ReadoutFragment, cooling=self.cooling)

    @kernel
    def run_once(self):
        ion = self.cooling.sequence
        with ion.record():
            ion.rotate(math.pi)
        for shot in range(8):
            ion.cool()
            if shot < 2:
                ion.play()
            self.readout.detect()
        self.readout.push()


def test_a_loop_of_ones_own_is_counted(emulated_lab):
    found = scan(emulated_lab(COLD), OwnLoop, cooling__rounds=[0, 0])
    assert list(found["excitation"]) == [0.25, 0.25]


def test_a_fragment_of_ones_own_does_not_wait_for_another_kernels_cursor(emulated_lab):
    lab = emulated_lab(COLD)
    leftovers.cursor_an_hour_ahead(lab)
    scan(lab, OwnLoop, cooling__rounds=[0, 0])
    assert lab.crate.elapsed < 30


class Oven(ndscan.Fragment):
    def build_fragment(self):
        self.core, self.oven = self.get_device("core"), self.get_device("ttl7")

    @kernel
    def fire(self):
        self.core.break_realtime()
        self.oven.pulse(3600.0)


class OvenInDeviceSetup(Oven):
    @kernel
    def device_setup(self):
        self.fire()


class OvenInHostSetup(Oven):
    def host_setup(self):
        self.fire()


@pytest.mark.parametrize("oven", [OvenInDeviceSetup, OvenInHostSetup])
@pytest.mark.parametrize("nested", [False, True])
def test_the_events_of_another_fragments_set_up_are_kept(emulated_lab, caplog, oven, nested):
    class Loading(ndscan.ExpFragment):
        def build_fragment(self):
            self.setattr_device("core")
            self.setattr_fragment("oven", oven)
            self.setattr_fragment("ion", OwnLoop if nested else fragments.CoolingFragment)

        @kernel
        def run_once(self):
            if nested:
                self.ion.run_once()

    lab = emulated_lab(COLD)
    recording = lab.crate.record()
    scan(lab, Loading, cooling__alpha_scale=[1.0])
    assert [data for _, target, data in recording.events if target == 7 << 8] == [1, 0]
    assert "the RTIO cursor is that far ahead" in caplog.text


def test_only_the_first_point_resets(emulated_lab):
    class Heating(fragments.Flop):
        def build_fragment(self):
            super().build_fragment()
            self.setattr_fragment("oven", Oven)

        @kernel
        def run_once(self):
            self.readout.measure()
            self.oven.fire()

    lab = emulated_lab(COLD)
    recording = lab.crate.record()
    scan(lab, Heating, cooling__alpha_scale=[1.0, 1.0], readout__shots=1)
    assert [data for _, target, data in recording.events if target == 7 << 8] == [1, 0] * 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cooling__strategy": "papre"}, "did you mean 'paper'"),
        ({"time": [1e-6, 1.0]}, "duration"),
        ({"readout__detection_time": 1e-9}, "detection_time"),
    ],
)
def test_a_bad_point_ends_the_scan_with_the_ion_cooled(emulated_lab, settings, message):
    lab = emulated_lab(COLD)
    with pytest.raises(InputError, match=message):
        scan(lab, fragments.Flop, rounds=0, readout__shots=2, **settings)
    light = lab.crate.bench.light
    assert (light.doppler > 0, light.tones) == (lab.crate.elapsed > 0, ())


class Alternating(ndscan.ExpFragment):
    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_fragment("ramsey", fragments.Ramsey)
        self.setattr_fragment("cooling", fragments.CoolingFragment, mains_trigger=True)

    @kernel
    def run_once(self):
        self.cooling.sequence.cool()
        self.ramsey.run_once()


@long
def test_two_cooling_fragments_compile_into_one_kernel_with_no_scan(emulated_lab):
    pytest.importorskip("unicorn")
    found = scan(emulated_lab(COLD, compiled=True), Alternating, readout__shots=20)
    assert found["excitation"] > 0.9


def test_a_repository_scan_finds_the_parameters_with_no_devices():
    from artiq.language.environment import TraceArgumentManager
    from artiq.master.worker_impl import ExamineDeviceMgr

    arguments = TraceArgumentManager()
    ndscan.make_fragment_scan_exp(fragments.Flop)((ExamineDeviceMgr, None, arguments, {}))
    schemata = arguments.requested_args["ndscan_params"][0].default()["schemata"]
    manual = (ROOT / "docs/ndscan.md").read_text("utf-8")
    assert len(schemata) == 17
    assert [name for name in schemata if f"`{name.rpartition('.')[2]}`" not in manual] == []


@pytest.mark.parametrize("fragment", [fragments.Flop, fragments.Ramsey])
def test_the_master_can_list_a_fragment_under_its_docstrings_first_line(fragment):
    """ARTIQ warns of a slash in that name at every repository scan."""
    assert "/" not in ndscan.make_fragment_scan_exp(fragment).__doc__.splitlines()[0]


COUNTING = """
import logging

import artiq.coredevice.core
from modcool_artiq.emulator import drivers

def count(kind, name):
    def counted(*args, method=getattr(kind, name), **kwargs):
        logging.warning("one more of %s", name)
        return method(*args, **kwargs)
    setattr(kind, name, counted)

count(artiq.coredevice.core.Core, "compile")
count(drivers.Core, "_kernel")
"""


class EitherMaster(Master):
    compiled = False

    def _write_device_db(self):
        super()._write_device_db()
        with (self.folder / "device_db.py").open("a") as file:
            file.write(f"device_db = emulate(device_db, nbar=5, compiled={self.compiled})\n")


@pytest.mark.parametrize("compiled", [False, True])
def test_under_a_master_one_kernel_shows_the_red_sideband_falling_with_rounds(tmp_path, compiled):
    from sipyco import pyon

    if compiled:
        pytest.importorskip("unicorn")
    master = EitherMaster(tmp_path)
    master.compiled = compiled
    manual = (ROOT / "docs/ndscan.md").read_text("utf-8")
    file = tmp_path / "repository/scans.py"
    file.write_text(re.search(r"# repository/scans.py\n(.*?)```", manual, re.S)[1] + COUNTING)
    rounds, times = [0, 2, 8], [0.0, 15e-6, 30e-6]
    settings = {"rounds": rounds, "time": times, "cooling__strategy": "paper"}
    given = parameters("modcool_artiq.fragments.examples.Flop", readout__shots=150, **settings)
    arguments = {"ndscan_params": pyon.encode(given)}
    with master:
        expid = {"file": str(file), "class_name": "FlopScan", "arguments": arguments}
        rid = master.schedule.submit("main", {**expid, "log_level": 20}, 0, None, False)
        master.wait(lambda: master.status(rid) is None, "the scan to end")
    assert re.findall(r"one more of (\w+)", master.log) == ["compile" if compiled else "_kernel"]
    assert "ERROR" not in master.log
    with h5py.File(master.files(rid)[0]) as results:
        assert results["datasets/emulated"][()]
        found = results[f"datasets/ndscan.rid_{rid}.points.channel_excitation"][()].reshape(3, 3)
    print(found)
    n = np.arange(200)
    for (hot, warm, cold), time in zip(found[1:], times[1:], strict=True):
        thermal = np.sum((5 / 6) ** n / 6 * np.sin(math.pi * 15e3 * np.sqrt(n) * time) ** 2)
        assert hot == pytest.approx(thermal, abs=0.13)
        assert cold < min(0.15, warm / 2)
    assert found[1, 0] > found[1, 1] > found[1, 2]
    assert found[0].max() < 0.04
