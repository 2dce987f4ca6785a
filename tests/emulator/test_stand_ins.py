"""Stand-ins for devices and controllers that the emulator lacks."""

import numpy as np
import pytest
from crates import local

from modcool_artiq import InputError, Lab
from modcool_artiq.emulator import NotEmulated, emulate
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.language import HAVE_ARTIQ, EnvExperiment, delay_mu, kernel, now_mu

MODES = [False, pytest.param(True, marks=pytest.mark.artiq)]


@pytest.fixture
def database(device_db):
    device_db["spi_zotino"] = local("spi2", "SPIMaster", channel=40)
    device_db["zotino0"] = local("zotino", "Zotino", spi_device="spi_zotino")
    device_db["dac"] = "zotino0"
    device_db["wavemeter"] = {"type": "controller", "host": "127.0.0.1", "port": 1}
    device_db["aom"] = local("our_lab.drivers", "Aom")
    return device_db


class Shuttle(EnvExperiment):
    def build(self):
        for name in ("core", "dac", "wavemeter", "aom", "ttl4"):
            self.setattr_device(name)
        self.start_mu, self.found = np.int64(0), [0.0] * 5

    @kernel
    def move(self):
        self.core.reset()
        self.start_mu = now_mu()
        volts = [1.0, 2.0]
        for _ in range(3):
            self.dac.set_dac(volts, channels=[3, 4])
            volts[0] += 1.0
            delay_mu(1000)
        self.aom.sw.on()
        self.ttl4.on()  # It would underflow if those calls had taken the time of an RPC.
        self.found[0], self.found[1] = self.aom.read(2.0), self.wavemeter.read(1)[1]
        self.found[2] = float(self.core.get_rtio_counter_mu() - self.start_mu)
        self.found[3], self.found[4] = self.dac.levels()[1], self.dac.gains()[0][1]

    def run(self):
        self.move()
        self.status = self.wavemeter.status()


def halve(x) -> float:
    return x / 2


@pytest.mark.parametrize("compiled", MODES)
def test_stand_ins_record_calls_and_return_what_is_supplied(emulated_lab, database, compiled):
    stand_ins = {
        "dac": {"levels": [0.5, 1.5], "gains": np.eye(2) + 4},
        "wavemeter": {"read": (True, 411e12), "status": {"locked": True}},
        "aom": {"read": halve, "sw.on": None},
    }
    lab = emulated_lab("ideal", device_db=database, compiled=compiled, stand_ins=stand_ins)
    done = lab.run(Shuttle).experiment
    assert done.found == [1.0, 411e12, pytest.approx(3.5e6 - 125e3, abs=3e3), 1.5, 4.0]
    assert done.status == {"locked": True}
    assert lab.calls[:3] == [
        ("zotino0", "set_dac", ([1.0 + n, 2.0],), {"channels": [3, 4]}, done.start_mu + 1000 * n)
        for n in range(3)
    ]
    methods = [f"{call.device}.{call.method}" for call in lab.calls[3:6]]
    assert methods == ["aom.sw.on", "aom.read", "wavemeter.read"]


@pytest.mark.parametrize("compiled", MODES)
def test_without_a_stand_in_the_error_points_to_them(emulated_lab, database, compiled):
    lab = emulated_lab("ideal", device_db=database, compiled=compiled, stand_ins=["dac"])
    with pytest.raises(NotEmulated, match=r"aom\.sw is not emulated.*stand_ins"):
        lab.run(Shuttle)


@pytest.mark.parametrize(
    ("stand_ins", "cause"),
    [
        ("dac", "must be a list of device names or a dict"),
        (None, "must be a list of device names or a dict"),
        (["wavemetre"], "unknown device.*wavemeter"),
        ({"wavemeter": 411e12}, "needs a dict from method names"),
        *(([name], "the emulated ion needs it") for name in ("core", "modcool", "spi_urukul0")),
    ],
)
def test_bad_stand_ins_are_refused(database, stand_ins, cause):
    with pytest.raises(InputError, match=cause):
        emulate(database, stand_ins=stand_ins)


def test_a_lab_keeps_the_stand_ins_of_its_file_and_the_hardware_stays_known(tmp_path, database):
    text = (TEMPLATE / "device_db.py").read_text("utf-8")
    text += "device_db = emulate(device_db, stand_ins={'ttl7': {'ask': 3}})\n"
    (tmp_path / "device_db.py").write_text(text, "utf-8")
    assert Lab(tmp_path, "ideal")._environment().get_device("ttl7").ask() == 3
    assert not hasattr(Lab(tmp_path, stand_ins=[])._environment().get_device("ttl7"), "ask")
    assert hardware_of(emulate(database, stand_ins=["dac", "wavemeter"])) == database


@pytest.mark.artiq
def test_compiled_mode_builds_no_driver_that_could_connect(database):
    database["second"] = local("core", "Core", host="127.0.0.1", ref_period=1e-9)
    database["management"] = local("comm_mgmt", "CommMgmt", host="127.0.0.1")
    emulated = emulate(database, compiled=True)
    for name in ("second", "management", "wavemeter", "aom"):
        assert (emulated[name]["type"], emulated[name]["class"]) == ("local", "Missing")
    assert emulated["zotino0"]["class"] == "Zotino"
    assert hardware_of(emulated) == database


@pytest.mark.skipif(HAVE_ARTIQ, reason="ARTIQ is installed")
def test_compiled_mode_without_artiq_says_what_it_needs(emulated_lab):
    with pytest.raises(InputError, match="need ARTIQ's compiler"):
        emulated_lab(compiled=True)
