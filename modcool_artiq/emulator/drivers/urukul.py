"""The driver of an Urukul card's logic chip (CPLD), which sets its switches and attenuators.

A `channel` is one of the card's four, from 0 to 3. The times and dividers are those of ARTIQ's
urukul.py.

A closed RF switch passes the RF. It is closed while its TTL is high or its bit in the card's
configuration is set. An attenuator's byte is inverted: 255 − 8 × the attenuation in dB. A coarse
cycle is 8 machine units.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from modcool_artiq.emulator.cards import protocol, topology
from modcool_artiq.emulator.cards.rtio import WORD_BITS, WORD_MASK, low_bits
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.drivers.spi import WRITE_DIVIDER, SPIMaster, SpiWords
from modcool_artiq.emulator.settings import DeviceSource
from modcool_artiq.wiring.devices import artiq_release, card_revision

# The coarse cycles that a bit takes in a write to the attenuators, and in any read.
_ATTENUATOR_DIVIDER = 6
_READ_DIVIDER = 16
_READ_AND_END = protocol.SPI_INPUT | protocol.SPI_END

# In seconds: how long `init` holds the serial ports in reset, and how long it takes in all. The
# difference lets the DDS chips wake up.
_RESET_TIME = 100e-6
_INIT_TIME = 1.1e-3
# The seconds of slack that `get_att_mu` allows for its answer.
_READ_BACK_SLACK = 10e-6

# The configuration goes out in a word of this many bits. Revision 9 sends the rest in a second.
_FIRST_CONFIG_BITS = 24
_ATTENUATION_MASK = 2**protocol.ATTENUATION_BITS - 1
_PROFILE_MASK = 2**protocol.PROFILE_PINS - 1


class CPLD(Driver, Unemulated):
    """Like ARTIQ's driver, it writes whole registers from its copies, `cfg_reg` and `att_reg`.

    Setting one channel therefore also sets the others, to whatever the copy holds.
    """

    def __init__(self, dmgr: DeviceSource, spi_device: str, **arguments: Any) -> None:
        super().__init__(dmgr.get(arguments.get("core_device", "core")))
        self.arguments = arguments
        self.bus: SPIMaster = dmgr.get(spi_device)
        if arguments.get("io_update_device"):
            self.io_update = dmgr.get(arguments["io_update_device"])
        self.proto_rev = card_revision(arguments)
        self.cfg_reg = topology.initial_config(arguments)
        self.att_reg = arguments.get("att", 0)

    def init(self, blind: bool = False) -> None:
        """Reset the chips' serial ports, check the revision unless `blind`, and configure."""
        start_mu = self._timeline.now_mu
        config = self.cfg_reg
        with self._in_sequence():
            self.cfg_reg |= protocol.io_reset_bit(self.proto_rev)
            if blind:
                self.cfg_write(self.cfg_reg)
            elif self._read_revision() != self.proto_rev:
                raise ValueError("Urukul proto_rev mismatch")
            self._timeline.take_time(_RESET_TIME)
            self.cfg_write(config)
            self._timeline.set_time_mu(start_mu + self._crate.mu(_INIT_TIME))

    def _read_revision(self) -> int:
        status = self.sta_read()
        return low_bits(status >> protocol.STATUS_REVISION_SHIFT, protocol.STATUS_REVISION_BITS)

    # The configuration.

    def cfg_write(self, cfg: int) -> None:
        """Write the whole configuration word."""
        self.send(protocol.SELECT_CONFIG, self._config_words(int(cfg)))
        self.cfg_reg = int(cfg)

    def sta_read(self) -> int:
        """Return the card's status word. To get it, the configuration is written again."""
        *earlier, (last_length, last_value) = self._config_words(int(self.cfg_reg))
        select = protocol.SELECT_CONFIG
        with self._in_sequence():
            for length, value in earlier:
                self._shift(select, length, value, WRITE_DIVIDER)
            self._shift(select, last_length, last_value, _READ_DIVIDER, _READ_AND_END)
        return self.bus.read()

    def _config_words(self, config: int) -> SpiWords:
        """Split a configuration into the (length, value) words that send it, the top bits first."""
        rest = protocol.config_layout(self.proto_rev).length - _FIRST_CONFIG_BITS
        if rest == 0:
            return [(_FIRST_CONFIG_BITS, config)]
        return [(_FIRST_CONFIG_BITS, config >> rest), (rest, low_bits(config, rest))]

    def io_rst(self) -> None:
        """Reset the DDS chips' serial ports, which ends any transfer that was cut short."""
        reset = protocol.io_reset_bit(self.proto_rev)
        config = self.cfg_reg & ~reset
        with self._in_sequence():
            self.cfg_write(config | reset)
            self.cfg_write(config)

    def cfg_sw(self, channel: int, on: bool) -> None:
        """Close a channel's RF switch through the configuration, or leave it to its TTL."""
        bit = 1 << channel
        if on:
            self.cfg_write(self.cfg_reg | bit)
        else:
            self.cfg_write(self.cfg_reg & ~bit)

    def cfg_switches(self, state: int) -> None:
        """Set the configuration's four switch bits. A 1 closes a switch, and channel 0 is bit 0."""
        self.cfg_write((self.cfg_reg & ~protocol.ALL_CHANNELS) | state)

    def set_profile(self, *channel_and_profile: int) -> None:
        """Choose the AD9910s' profile. ARTIQ 8 takes (profile), and ARTIQ 9 (channel, profile)."""
        *channels, profile = channel_and_profile
        release = artiq_release()
        if release is not None and bool(channels) != (release > 8):
            raise TypeError("set_profile takes (profile) in ARTIQ 8, and (channel, profile) in 9")
        config = self.cfg_reg
        for channel in channels or range(protocol.CHANNELS_PER_CARD):
            shift = protocol.profile_shift(self.proto_rev, channel)
            config &= ~(_PROFILE_MASK << shift)
            config |= (profile & _PROFILE_MASK) << shift
        self.cfg_write(config)

    # The attenuators.

    def att_to_mu(self, att: float) -> int:
        """Convert an attenuation in dB to its byte."""
        steps = round(att * protocol.ATTENUATION_STEPS_PER_DB)
        if not 0 <= steps <= protocol.NO_ATTENUATION:
            raise ValueError(f"an attenuation of {att} dB is outside Urukul's range")
        return protocol.NO_ATTENUATION - steps

    def mu_to_att(self, att_mu: int) -> float:
        """Convert an attenuator's byte to dB."""
        steps = protocol.NO_ATTENUATION - (att_mu & _ATTENUATION_MASK)
        return steps / protocol.ATTENUATION_STEPS_PER_DB

    def set_all_att_mu(self, att_reg: int) -> None:
        """Set all four attenuators, from one byte each. Channel 0 has the lowest."""
        self.att_reg = int(att_reg) & WORD_MASK
        self.send(protocol.SELECT_ATTENUATORS, [(WORD_BITS, self.att_reg)], _ATTENUATOR_DIVIDER)

    def set_att_mu(self, channel: int, att: int) -> None:
        """Set a channel's attenuator to a byte."""
        shift = protocol.ATTENUATION_BITS * channel
        others = self.att_reg & ~(_ATTENUATION_MASK << shift)
        self.set_all_att_mu(others | int(att) << shift)

    def set_att(self, channel: int, att: float) -> None:
        """Set a channel's attenuation, in dB."""
        self.set_att_mu(channel, self.att_to_mu(att))

    def get_att_mu(self) -> np.int32:
        """Read the word of all four attenuators from the card, into `att_reg` too.

        Reading shifts the word out and zeros in, so it is shifted back before the card latches it.
        """
        select = protocol.SELECT_ATTENUATORS
        ending = protocol.SPI_CS_POLARITY | protocol.SPI_END
        with self._in_sequence():
            self._shift(select, WORD_BITS, 0, _READ_DIVIDER, protocol.SPI_INPUT)
            self.bus.set_config_mu(ending, WORD_BITS, _ATTENUATOR_DIVIDER, select)
            self._timeline.take_time(_READ_BACK_SLACK)
            self.att_reg = self.bus.read() & WORD_MASK
            self.bus.write(self.att_reg)
        return np.uint32(self.att_reg).view(np.int32)

    def get_channel_att_mu(self, channel: int) -> int:
        """Read a channel's attenuation from the card, as a byte."""
        return (int(self.get_att_mu()) >> (protocol.ATTENUATION_BITS * channel)) & _ATTENUATION_MASK

    def get_channel_att(self, channel: int) -> float:
        """Read a channel's attenuation from the card, in dB."""
        return self.mu_to_att(self.get_channel_att_mu(channel))

    # Transfers on the card's bus. Our DDS drivers use `send` and `receive`, which ARTIQ lacks.

    def send(self, select: int, words: SpiWords, divider: int = WRITE_DIVIDER) -> None:
        """Send (length, value) words to one chip at the cursor."""
        events, end_mu = self.bus.transaction(0, select, words, divider)
        self._emit(tuple(events), end_mu)

    def receive(self, select: int, instruction: int, *lengths: int) -> list[int]:
        """Send an instruction to an AD9910, and return one answer for each length in bits."""
        with self._in_sequence():
            self._shift(select, protocol.INSTRUCTION_BITS, instruction, WRITE_DIVIDER)
            for length in lengths[:-1]:
                self._shift(select, length, 0, _READ_DIVIDER, protocol.SPI_INPUT)
            self._shift(select, lengths[-1], 0, _READ_DIVIDER, _READ_AND_END)
        return [self.bus.read() for _ in lengths]

    def _shift(self, select: int, length: int, value: int, divider: int, flags: int = 0) -> None:
        """Configure the bus for one word of `length` bits, and send that word."""
        self.bus.set_config_mu(protocol.SPI_CS_POLARITY | flags, length, divider, select)
        self.bus.write(value << (WORD_BITS - length))

    @contextlib.contextmanager
    def _in_sequence(self) -> Iterator[None]:
        """Keep one call's steps in order, even inside `with parallel`."""
        self._timeline.enter_sequential()
        try:
            yield
        finally:
            self._timeline.exit()
