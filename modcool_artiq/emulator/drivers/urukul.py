"""An Urukul card's SPI bus and CPLD."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from modcool_artiq.emulator.crate import protocol, topology
from modcool_artiq.emulator.crate.events import Event
from modcool_artiq.emulator.drivers.base import Driver, Unemulated

WRITE_DIVIDER, _ATTENUATOR_DIVIDER, _READ_DIVIDER = 2, 6, 16
_INIT_TIME = 1.1e-3


class SPIMaster(Unemulated):
    """A bus's channel number. Only the Urukul drivers can use it."""

    def __init__(self, dmgr: Any, channel: int, **ignored: Any) -> None:
        self.channel = channel

    def _setting(self, flags: int, length: int, divider: int, select: int) -> tuple[int, int]:
        word = protocol.SPI_CS_POLARITY | flags | length - 1 << 8 | divider - 2 << 16 | select << 24
        return self.channel << 8 | protocol.SPI_CONFIG, word

    def transaction(
        self,
        start_mu: int,
        select: int,
        words: Iterable[tuple[int, int]],
        divider: int = WRITE_DIVIDER,
    ) -> tuple[list[Event], int]:
        """Return the events that send (length, value) words to one chip, and their end."""
        events: list[Event] = []
        words = list(words)
        for index, (length, value) in enumerate(words, 1):
            flags = protocol.SPI_END if index == len(words) else 0
            events.append((start_mu, *self._setting(flags, length, divider, select)))
            events.append((start_mu + 8, self.channel << 8, value << 32 - length & 0xFFFFFFFF))
            start_mu += 8 + protocol.transfer_mu(length, divider)
        return events, start_mu


class CPLD(Driver):
    """Like ARTIQ's driver, it writes whole registers from its copies, `cfg_reg` and `att_reg`."""

    def __init__(self, dmgr: Any, spi_device: str, **arguments: Any) -> None:
        super().__init__(dmgr.get(arguments.get("core_device", "core")))
        self.arguments = arguments
        self.bus: SPIMaster = dmgr.get(spi_device)
        if arguments.get("io_update_device"):
            self.io_update = dmgr.get(arguments["io_update_device"])
        self.proto_rev = topology.revision(arguments)
        self.cfg_reg = topology.initial_config(arguments)
        self.att_reg = arguments.get("att", 0)

    def send(
        self, select: int, words: Iterable[tuple[int, int]], divider: int = WRITE_DIVIDER
    ) -> None:
        """Send (length, value) words to one chip at the cursor."""
        events, end_mu = self.bus.transaction(0, select, words, divider)
        self._emit(tuple(events), end_mu)

    def init(self, blind: bool = False) -> None:
        """Write the configuration. The emulated card needs none of the rest, but it takes time."""
        start_mu = self._timeline.now_mu
        self.cfg_write(self.cfg_reg)
        self._crate.wait_until(start_mu)
        self._timeline.set_time_mu(start_mu + self._crate.mu(_INIT_TIME))

    def cfg_write(self, cfg: int) -> None:
        self.cfg_reg = cfg = int(cfg)
        words = [(24, cfg)] if self.proto_rev == 8 else [(24, cfg >> 28), (28, cfg & 0xFFFFFFF)]
        self.send(protocol.SELECT_CONFIG, words)

    def cfg_sw(self, channel: int, on: bool) -> None:
        self.cfg_write(self.cfg_reg & ~(1 << channel) | bool(on) << channel)

    def cfg_switches(self, state: int) -> None:
        self.cfg_write(self.cfg_reg & ~0xF | state)

    def set_profile(self, *channel_and_profile: int) -> None:
        """Take ARTIQ 8's (profile) or ARTIQ 9's (channel, profile)."""
        shift = protocol.profile_shift(self.proto_rev, channel_and_profile[0])
        self.cfg_write(self.cfg_reg & ~(7 << shift) | (channel_and_profile[-1] & 7) << shift)

    def att_to_mu(self, att: float) -> int:
        if not 0 <= round(att * 8) <= 255:
            raise ValueError(f"an attenuation of {att} dB is outside Urukul's range")
        return 255 - round(att * 8)

    def mu_to_att(self, att_mu: int) -> float:
        return (255 - (att_mu & 255)) / 8

    def set_all_att_mu(self, att_reg: int) -> None:
        self.att_reg = int(att_reg) & 0xFFFFFFFF
        self.send(protocol.SELECT_ATTENUATORS, [(32, self.att_reg)], _ATTENUATOR_DIVIDER)

    def set_att_mu(self, channel: int, att: int) -> None:
        self.set_all_att_mu(self.att_reg & ~(0xFF << 8 * channel) | int(att) << 8 * channel)

    def set_att(self, channel: int, att: float) -> None:
        self.set_att_mu(channel, self.att_to_mu(att))

    def get_att_mu(self) -> np.int32:
        """Shift the attenuators out, wait for the word, and shift it back in."""
        crate, bus, start_mu = self._crate, self.bus, self._timeline.now_mu
        select, data = protocol.SELECT_ATTENUATORS, bus.channel << 8
        read_mu = 8 + protocol.transfer_mu(32, _READ_DIVIDER)
        write_mu = read_mu + 8 + crate.mu(10e-6)
        reading = (0, *bus._setting(protocol.SPI_INPUT, 32, _READ_DIVIDER, select)), (8, data, 0)
        writing = read_mu, *bus._setting(protocol.SPI_END, 32, _ATTENUATOR_DIVIDER, select)
        self._timeline.enter_sequential()
        try:
            self._emit((*reading, writing), write_mu)
            crate.wait_until(start_mu + read_mu)
            crate.catch_up()
            self.att_reg = crate.bench.registers["attenuators", bus.channel]
            self._emit(((0, data, self.att_reg),), protocol.transfer_mu(32, _ATTENUATOR_DIVIDER))
        finally:
            self._timeline.exit()
        return np.uint32(self.att_reg).view(np.int32)

    def get_channel_att_mu(self, channel: int) -> int:
        return int(self.get_att_mu()) >> 8 * channel & 0xFF

    def get_channel_att(self, channel: int) -> float:
        return self.mu_to_att(self.get_channel_att_mu(channel))
