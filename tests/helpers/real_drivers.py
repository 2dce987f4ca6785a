"""ARTIQ's own drivers, run as host Python on the emulated crate."""

import importlib

import pytest

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Speeds, burst
from modcool_artiq.language import now_mu
from modcool_artiq.wiring.devices import artiq_release

AUX_DAC, GATE_LATENCY_MU = 3, 104


class Gateware:
    """What ARTIQ's drivers call on the core device. No edge ever arrives on a TTL input."""

    def __init__(self, crate):
        self.crate, self.settings, self.ready_mu, self.sent = crate, {}, {}, [0, 0]

    def rtio_output(self, target, data):
        channel, data = target >> 8, int(data) & 0xFFFFFFFF
        self.crate.output(burst(((0, target, data),)), now_mu())
        if channel not in self.crate.topology.cards:
            self.ready_mu[channel] = now_mu() + GATE_LATENCY_MU
        elif target & 1:
            self.settings[channel] = data
        else:
            self.sent.append(data)
            length, divider, _ = protocol.spi_setting(self.settings[channel])
            self.ready_mu[channel] = now_mu() + protocol.transfer_mu(length, divider)

    def rtio_input_data(self, channel):
        self.crate.wait_until(self.ready_mu[channel])
        self.crate.catch_up()
        registers = self.crate.bench.registers
        # Only ARTIQ's own `init` reads the chip's identity.
        from_dds = self.settings.get(channel, 0) >> 24 >= protocol.SELECT_FIRST_DDS
        if from_dds and self.sent[-2] >> 24 == AUX_DAC | protocol.READ:
            return 0x7F
        return int32(registers["reply", channel])

    def rtio_input_timestamp(self, timeout_mu, channel):
        self.crate.wait_until(timeout_mu)
        return -1

    def rtio_input_timestamped_data(self, timeout_mu, channel):
        return self.rtio_input_timestamp(timeout_mu, channel), 0


def int32(value):
    """Wrap as a kernel does; numpy on the host would refuse."""
    return (int(value) + 2**31) % 2**32 - 2**31


@pytest.fixture
def with_real_drivers(monkeypatch):
    """Return a function that gives a lab ARTIQ's drivers for all but the core and DMA."""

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
            if "emulates" in entry and entry["class"] not in ("Core", "CoreDMA", "Apparatus"):
                lab.device_db[name] = entry["emulates"]
        return lab

    return convert
