"""An Urukul card's CPLD."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from modcool_artiq.emulator.cards import protocol, topology
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.drivers.spi import WRITE_DIVIDER, SPIMaster
from modcool_artiq.wiring.devices import artiq_release, card_revision

_ATTENUATOR_DIVIDER, _READ_DIVIDER = 6, 16
_READ_AND_END = protocol.SPI_INPUT | protocol.SPI_END
_INIT_TIME = 1.1e-3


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
        self, select: int, words: Iterable[tuple[int, int]], divider: int = WRITE_DIVIDER
    ) -> None:
        """Send (length, value) words to one chip at the cursor."""
        events, end_mu = self.bus.transaction(0, select, words, divider)
        self._emit(tuple(events), end_mu)

    def receive(self, select: int, instruction: int, *lengths: int) -> list[int]:
        """Send an instruction to a DDS at the cursor; wait for answers of so many bits each."""
        with self._in_sequence():
            self._shift(select, 8, instruction, WRITE_DIVIDER)
            for length in lengths[:-1]:
                self._shift(select, length, 0, _READ_DIVIDER, protocol.SPI_INPUT)
            self._shift(select, lengths[-1], 0, _READ_DIVIDER, _READ_AND_END)
        return [self.bus.read() for _ in lengths]

    def _shift(self, select: int, length: int, value: int, divider: int, flags: int = 0) -> None:
        self.bus.set_config_mu(protocol.SPI_CS_POLARITY | flags, length, divider, select)
        self.bus.write(value << 32 - length)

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
        with self._in_sequence():
            for length, value in first:
                self._shift(protocol.SELECT_CONFIG, length, value, WRITE_DIVIDER)
            self._shift(protocol.SELECT_CONFIG, *last, _READ_DIVIDER, _READ_AND_END)
        return self.bus.read()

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
        select, ending = protocol.SELECT_ATTENUATORS, protocol.SPI_CS_POLARITY | protocol.SPI_END
        with self._in_sequence():
            self._shift(select, 32, 0, _READ_DIVIDER, protocol.SPI_INPUT)
            self.bus.set_config_mu(ending, 32, _ATTENUATOR_DIVIDER, select)
            self._timeline.take_time(10e-6)
            self.att_reg = self.bus.read() & 0xFFFFFFFF
            self.bus.write(self.att_reg)
        return np.uint32(self.att_reg).view(np.int32)

    def get_channel_att_mu(self, channel: int) -> int:
        return int(self.get_att_mu()) >> 8 * channel & 0xFF

    def get_channel_att(self, channel: int) -> float:
        return self.mu_to_att(self.get_channel_att_mu(channel))
