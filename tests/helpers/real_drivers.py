"""ARTIQ's own drivers, run as host Python on the emulated crate."""

import importlib

import pytest

from modcool_artiq.emulator.crate.speeds import Speeds
from modcool_artiq.language import now_mu
from modcool_artiq.wiring.devices import artiq_release


class Gateware:
    """What ARTIQ's drivers call on the core device."""

    def __init__(self, crate):
        self.crate = crate

    def rtio_output(self, target, data):
        self.crate.gateware.write(now_mu(), target, int(data) & 0xFFFFFFFF)

    def rtio_input_data(self, channel):
        return int32(self.crate.gateware.read(-1, channel)[1])

    def rtio_input_timestamp(self, timeout_mu, channel):
        return self.crate.gateware.read(int(timeout_mu), channel)[0]

    def rtio_input_timestamped_data(self, timeout_mu, channel):
        return self.crate.gateware.read(int(timeout_mu), channel)


def int32(value):
    """Wrap as a kernel does; numpy on the host would refuse."""
    return (int(value) + 2**31) % 2**32 - 2**31


@pytest.fixture
def with_real_drivers(monkeypatch):
    """Return a function that gives a lab ARTIQ's drivers for all but the core's own devices."""

    def convert(lab, eeprom_word=0):
        gateware = Gateware(lab.crate)
        calls = {name: getattr(gateware, name) for name in vars(Gateware) if "rtio" in name}
        for name in ("spi2", "ttl", "edge_counter", "urukul", "ad9910", "ad9912"):
            module = importlib.import_module(f"artiq.coredevice.{name}")
            for key, value in {**calls, "int32": int32, "int64": int}.items():
                monkeypatch.setattr(module, key, value, raising=False)
        if artiq_release() > 8:  # Its methods are kernels with no core of their own.
            core = property(lambda version: version.cpld.core)
            monkeypatch.setattr("artiq.coredevice.urukul.CPLDVersion.core", core, raising=False)
        read = "artiq.coredevice.kasli_i2c.KasliEEPROM.read_i32"
        crate = lab.crate

        def read_eeprom(self, address):
            crate.wait_until(crate.counter_mu + crate.mu(Speeds.eeprom_read))
            return eeprom_word

        monkeypatch.setattr(read, read_eeprom)
        for name, entry in lab.device_db.items():
            if "emulates" in entry and entry["class"] not in (
                "Core",
                "CoreDMA",
                "CoreCache",
                "Apparatus",
            ):
                lab.device_db[name] = entry["emulates"]
        return lab

    return convert
