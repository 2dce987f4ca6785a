"""An Urukul card's SPI bus and CPLD."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from modcool_artiq.emulator.cards import protocol, topology
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.wiring.devices import artiq_release, card_revision

_WRITE_DIVIDER, _ATTENUATOR_DIVIDER, _READ_DIVIDER = 2, 6, 16
_SELECT_SEVERAL_DDS = 3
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
        divider: int = _WRITE_DIVIDER,
        last_flags: int = protocol.SPI_END,
    ) -> tuple[list[Event], int]:
        """Return the events that send (length, value) words to one chip, and their end."""
        if select == _SELECT_SEVERAL_DDS:
            raise NotEmulated("chip_select 3, which writes to several DDSs, is not emulated")
        events: list[Event] = []
        words = list(words)
        for index, (length, value) in enumerate(words, 1):
            flags = last_flags if index == len(words) else 0
            events.append((start_mu, *self._setting(flags, length, divider, select)))
            events.append((start_mu + 8, self.channel << 8, value << 32 - length & 0xFFFFFFFF))
            start_mu += 8 + protocol.transfer_mu(length, divider)
        return events, start_mu


class CPLD(Driver, Unemulated):
    """Like ARTIQ's driver, it writes whole registers from its copies, `cfg_reg` and `att_reg`."""

    def __init__(self, dmgr: Any, spi_device: str, **arguments: Any) -> None:
        super().__init__(dmgr.get(arguments.get("core_device", "core")))
        self.arguments = arguments
        self.bus: SPIMaster = dmgr.get(spi_device)
        if arguments.get("io_update_device"):
            self.io_update = dmgr.get(arguments["io_update_device"])
        self.proto_rev = card_revision(arguments)
        self.cfg_reg = topology.initial_config(arguments)
        self.att_reg = arguments.get("att", 0)

    @contextlib.contextmanager
    def _in_sequence(self) -> Iterator[None]:
        """Keep one call's steps in order, even inside `with parallel`."""
        self._timeline.enter_sequential()
        try:
            yield
        finally:
            self._timeline.exit()

    def send(
        self, select: int, words: Iterable[tuple[int, int]], divider: int = _WRITE_DIVIDER
    ) -> None:
        """Send (length, value) words to one chip at the cursor."""
        events, end_mu = self.bus.transaction(0, select, words, divider)
        self._emit(tuple(events), end_mu)

    def receive(self, select: int, instruction: int, *lengths: int) -> list[int]:
        """Send an instruction to a DDS at the cursor; wait for answers of so many bits each."""
        start_mu, ends_mu = self._timeline.now_mu, []
        events, time_mu = self.bus.transaction(0, select, [(8, instruction)], last_flags=0)
        for n, length in enumerate(lengths, 1):
            flags = protocol.SPI_INPUT | protocol.SPI_END * (n == len(lengths))
            more, time_mu = self.bus.transaction(
                time_mu, select, [(length, 0)], _READ_DIVIDER, flags
            )
            events += more
            ends_mu.append(start_mu + time_mu)
        self._emit(tuple(events), time_mu)
        return [self._reply(end_mu) for end_mu in ends_mu]

    def _reply(self, ready_mu: int) -> int:
        if self._crate.dma_buffer is not None:
            raise NotEmulated("a read while DMA is recording: on hardware it would wait for ever")
        self._crate.wait_until(ready_mu)
        self._crate.catch_up()
        return self._crate.bench.registers["reply", self.bus.channel]

    def init(self, blind: bool = False) -> None:
        """Reset the chips' serial ports, check the revision, and write the configuration."""
        start_mu, config = self._timeline.now_mu, self.cfg_reg
        with self._in_sequence():
            self.cfg_reg |= protocol.io_reset_bit(self.proto_rev)
            if blind:
                self.cfg_write(self.cfg_reg)
            elif self.sta_read() >> 16 & 0x7F != self.proto_rev:
                raise ValueError("Urukul proto_rev mismatch")
            self._timeline.take_time(100e-6)
            self.cfg_write(config)
            self._timeline.set_time_mu(start_mu + self._crate.mu(_INIT_TIME))

    def _config_words(self, cfg: int) -> list[tuple[int, int]]:
        return [(24, cfg)] if self.proto_rev == 8 else [(24, cfg >> 28), (28, cfg & 0xFFFFFFF)]

    def sta_read(self) -> int:
        """Return the card's status, which takes writing its configuration."""
        *first, last = self._config_words(int(self.cfg_reg))
        select, flags = protocol.SELECT_CONFIG, protocol.SPI_END | protocol.SPI_INPUT
        writing, time_mu = self.bus.transaction(0, select, first, last_flags=0)
        reading, time_mu = self.bus.transaction(time_mu, select, [last], _READ_DIVIDER, flags)
        return self._reply(self._emit((*writing, *reading), time_mu))

    def cfg_write(self, cfg: int) -> None:
        self.send(protocol.SELECT_CONFIG, self._config_words(int(cfg)))
        self.cfg_reg = int(cfg)

    def io_rst(self) -> None:
        config = self.cfg_reg & ~protocol.io_reset_bit(self.proto_rev)
        with self._in_sequence():
            self.cfg_write(config | protocol.io_reset_bit(self.proto_rev))
            self.cfg_write(config)

    def cfg_sw(self, channel: int, on: bool) -> None:
        self.cfg_write(self.cfg_reg & ~(1 << channel) | bool(on) << channel)

    def cfg_switches(self, state: int) -> None:
        self.cfg_write(self.cfg_reg & ~0xF | state)

    def set_profile(self, *channel_and_profile: int) -> None:
        """Take ARTIQ 8's (profile) or ARTIQ 9's (channel, profile)."""
        *named, profile = channel_and_profile
        if artiq_release() and bool(named) == (artiq_release() == 8):
            raise TypeError("set_profile takes (profile) in ARTIQ 8, and (channel, profile) in 9")
        config = self.cfg_reg
        for shift in (protocol.profile_shift(self.proto_rev, n) for n in named or range(4)):
            config = config & ~(7 << shift) | (profile & 7) << shift
        self.cfg_write(config)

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
        reading, read_mu = bus.transaction(0, select, [(32, 0)], _READ_DIVIDER, protocol.SPI_INPUT)
        writing = read_mu, *bus._setting(protocol.SPI_END, 32, _ATTENUATOR_DIVIDER, select)
        with self._in_sequence():
            self._emit((*reading, writing), read_mu + 8 + crate.mu(10e-6))
            self.att_reg = self._reply(start_mu + read_mu)
            self._emit(((0, data, self.att_reg),), protocol.transfer_mu(32, _ATTENUATOR_DIVIDER))
        return np.uint32(self.att_reg).view(np.int32)

    def get_channel_att_mu(self, channel: int) -> int:
        return int(self.get_att_mu()) >> 8 * channel & 0xFF

    def get_channel_att(self, channel: int) -> float:
        return self.mu_to_att(self.get_channel_att_mu(channel))
