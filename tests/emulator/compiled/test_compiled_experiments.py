"""Experiments with ARTIQ's own drivers compiled in, against the same ones run as Python."""

import crates
import numpy as np
import pytest
from crates import local
from long_tests import long
from master import Master
from short_cooling import ION, CoolAndCount, assert_cools

from modcool_artiq import hardware
from modcool_artiq.calibration.store import Store
from modcool_artiq.emulator import NotEmulated
from modcool_artiq.language import EnvExperiment, delay, kernel, ms, us

pytestmark = pytest.mark.artiq


class OneShot(CoolAndCount):
    count = 0


def pulses(recording):
    """Return each 729 nm pulse as its length, the gap before it within a shot, and its tones."""
    found, last_mu = [], None
    for segment in recording.segments:
        if segment.light.doppler:
            last_mu = None
        elif tones := segment.light.tones:
            if last_mu is None:
                first_phase, last_mu = tones[0].phase, segment.start_mu
            shape = [
                (t.frequency, t.level, np.exp(2j * np.pi * (t.phase - first_phase))) for t in tones
            ]
            found.append([segment.end_mu - segment.start_mu, segment.start_mu - last_mu, shape])
            last_mu = segment.end_mu
    return found


def assert_same_light(compiled, python):
    assert len(pulses(python)) > 3
    for ours, theirs in zip(pulses(compiled), pulses(python), strict=True):
        assert ours[:2] == theirs[:2]
        assert np.array(ours[2]) == pytest.approx(np.array(theirs[2]), rel=0, abs=1e-5)


def both(emulated_lab, experiment, ion, arguments=(), **options):
    """Return the compiled and the Python lab, each with its run and its recording."""
    labs = [emulated_lab(ion, compiled=compiled, **options) for compiled in (True, False)]
    recordings = [lab.crate.record() for lab in labs]
    runs = [lab.run(experiment, **dict(arguments)) for lab in labs]
    return labs, runs, recordings


def test_modular_cooling_makes_the_same_light_and_counts_as_emulated(emulated_lab):
    arguments = {"rounds": 2, "strategy": "paper", "shots": 3, "points": 3, "initial_nbar": 1.0}
    labs, runs, recordings = both(emulated_lab, "ModularCooling", ION, arguments)
    assert type(runs[0].experiment.get_device("urukul0_ch0")).__module__.startswith("artiq.")
    assert_same_light(*recordings)
    assert [run.group("faults") for run in runs] == [{}, {}]
    assert runs[0].datasets["emulated"] and labs[0].store.namespace == "modcool.emulated"
    assert not Store(runs[0].experiment, hardware.Apparatus.namespace, {}).history("threshold")


@pytest.mark.parametrize(
    "vary",
    [
        crates.every_driver,
        pytest.param(crates.clocked(100e6, 0, 32, 1.25e-9, pll_vco=4), marks=long),
        pytest.param(crates.no_switches_on_an_exclusive_card, marks=long),
        pytest.param(crates.satellite, marks=long),
        pytest.param(crates.controllers_and_third_parties, marks=long),
    ],
)
def test_other_crates_make_the_same_light(emulated_lab, device_db, vary):
    vary(device_db)
    assert_same_light(*both(emulated_lab, OneShot, ION, device_db=device_db)[2])


@long
def test_initialise_crate_and_simulate_work_with_artiqs_own_init(emulated_lab, device_db):
    crates.every_driver(device_db)
    lab = emulated_lab(ION, device_db=device_db, compiled=True)
    lab.run("InitialiseCrate")
    assert lab.crate.bench.light.doppler == pytest.approx(1, abs=1e-3)
    assert_cools(lab)


class OtherCards(EnvExperiment):
    def build(self):
        for name in ("core", "zotino", "eeprom", "ttl1", "ttl2", "urukul0_cpld", "urukul0_ch0"):
            self.setattr_device(name)
        self.seen = []

    def note(self, *values):
        self.seen.append(values)

    @kernel
    def run(self):
        self.core.reset()
        self.zotino.init()
        self.zotino.set_dac([1.0, -2.5], [3, 17])
        delay(1 * ms)
        self.note(self.zotino.read_reg(17))
        self.eeprom.write_i32(8, -123_456)
        self.note(self.eeprom.read_i32(8), self.eeprom.read_i32(12))

        self.core.break_realtime()
        self.urukul0_cpld.init()
        self.urukul0_ch0.init()
        self.urukul0_ch0.set(80e6, 0.25, 0.5)
        delay(10 * us)
        self.note(self.urukul0_ch0.get())

        self.core.break_realtime()
        end_mu = self.ttl1.gate_rising(100 * ms)
        first_mu = self.ttl1.timestamp_mu(end_mu)
        self.note(first_mu % 20_000_000, self.ttl1.count(end_mu))
        self.core.break_realtime()
        self.note(self.ttl2.sample_get_nonrt())
        self.core.break_realtime()
        self.urukul0_ch0.set_cfr1(ram_enable=1)


def test_artiqs_drivers_of_other_cards_run(emulated_lab, device_db):
    crates.eeprom_on_one_card(device_db)
    device_db["spi_zotino"] = local("spi2", "SPIMaster", channel=40)
    device_db["ldac"] = local("ttl", "TTLOut", channel=41)
    device_db["zotino"] = local("zotino", "Zotino", spi_device="spi_zotino", ldac_device="ldac")
    lab = emulated_lab("ideal", device_db=device_db, compiled=True)
    lab.crate.levels[2], recording = 1, lab.crate.record()
    with pytest.raises(NotEmulated, match=r"RAM mode is not emulated \(red beam\)"):
        lab.run(OtherCards)
    dac, eeprom, (dds,), mains, level = lab.runs[-1].experiment.seen
    # The AD5372 spans 20 V in 16 bits. A word is the mode 3, the channel + 8, and the code.
    words = [data >> 8 for _, target, data in recording.events if target == 40 << 8]
    assert {0xCB0000 | round(32768 + 65536 / 20), 0xD90000 | 32768 - 8192} <= set(words)
    assert (dac, eeprom, mains, level) == ((32768 - 8192,), (-123_456, 0), (0, 4), (1,))
    assert dds == pytest.approx((80e6, 0.25, 0.5), rel=1e-4)


_UNDER_A_MASTER = """
from artiq.experiment import *

class Wraps(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("wavemeter")

    @kernel
    def run(self):
        self.set_dataset("product", self.wavemeter.read(2) * 1000000, broadcast=True)
"""
_COMPILED = """
device_db["wavemeter"] = {"type": "controller", "host": "127.0.0.1", "port": 1}
device_db = emulate(device_db, "ideal", compiled=True, stand_ins={"wavemeter": {"read": 3000}})
"""


def test_a_masters_worker_executes_kernels_with_stand_ins(tmp_path):
    class Compiling(Master):
        def _write_device_db(self):
            super()._write_device_db()
            with (self.folder / "device_db.py").open("a") as file:
                file.write(_COMPILED)

    with Compiling(tmp_path) as master:
        (tmp_path / "repository/wraps.py").write_text(_UNDER_A_MASTER)
        rid = master.submit("Wraps")
        master.wait(lambda: master.status(rid) is None)
        assert master.dataset("product") == 3_000_000_000 - 2**32
    assert "wavemeter.read was called with" in master.log


@long
def test_the_command_line_compiles_on_request(modcool_json, monkeypatch):
    from artiq.coredevice.core import Core

    compile_, kernels = Core.compile, []
    monkeypatch.setattr(Core, "compile", lambda *a, **k: kernels.append(a) or compile_(*a, **k))
    assert modcool_json("run", "DetectionThreshold", "--ion", "ideal", "--compiled")["emulated"]
    assert len(kernels) == 1
