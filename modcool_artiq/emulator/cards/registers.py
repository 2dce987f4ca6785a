"""The state of the crate's outputs, and how RTIO events change it."""

from collections.abc import Iterator
from typing import Any

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.topology import Chip, Topology
from modcool_artiq.wiring.devices import pll_mask

Key = tuple[Any, ...]
# The widest validation window, in an AD9910's steps, that its SYNC pulses pass. It is assumed.
_SYNC_WINDOW = 4


class Registers(dict[Key, Any]):
    """Every latch in the crate, all zero until written.

    Keys: ("ttl", channel), and ("drives", channel) for a TTLInOut's direction; ("spi", bus),
    ("frame", bus) and ("reply", bus) for the SPI master, the bits of an open transaction and the
    last word read; ("revision", bus), ("config", bus) and ("attenuators", bus) for a card;
    ("buffer", chip) and ("active", chip) for a DDS's (address, value) pairs before and after
    IO_UPDATE; ("ad9910", chip), and ("serial", chip) for the bits of its unfinished transfer.
    """

    def __missing__(self, key: Key) -> int:
        return 0

    @classmethod
    def at_start_up(cls, topology: Topology) -> "Registers":
        """Return the state after the cards' initialisation: switches open, no RF."""
        registers = cls()
        for bus, card in topology.cards.items():
            registers["revision", bus], registers["config", bus] = card.revision, card.config
        for chip, pll in topology.plls.items():
            modes = (protocol.CFR2, protocol.CFR2_INITIALISED), (protocol.CFR3, pll)
            registers.activate(chip, modes)
            registers["ad9910", chip] = 1
        return registers

    def after_reset(self) -> "Registers":
        """Return what survives an RTIO reset: all, even an SPI transfer that it has cut."""
        return Registers(self)

    def shift(self, bus: int, data: int) -> int:
        """Shift one word out of an SPI master; return the time that this takes."""
        setting = self["spi", bus]
        length, divider, select = protocol.spi_setting(setting)
        word = data >> 32 - length
        selected, bits, count = self.pop(("frame", bus), (select, 0, 0))
        if selected != select:
            self._deselect(bus, selected, bits, count)
            bits = count = 0
        if self["ad9910", (bus, select)]:
            reply = self._clock_in((bus, select), word, length)
        else:
            if select == protocol.SELECT_CONFIG:
                reply = self["revision", bus] << 16 | 0xF00  # The PLLs are always locked.
                reply |= self._sync_errors(bus) << 4
            elif select >= protocol.SELECT_FIRST_DDS:
                reply = protocol.AD9912_PART * ((bits, count) == (protocol.AD9912_IDENTIFY, 16))
            elif select == protocol.SELECT_ATTENUATORS:
                reply = (self["attenuators", bus] << count | bits) & 0xFFFFFFFF
            else:
                reply = 0
            bits, count = bits << length | word, count + length
            if setting & protocol.SPI_END:
                self._deselect(bus, select, bits, count)
            else:
                self["frame", bus] = select, bits, count
        if setting & protocol.SPI_INPUT:
            self["reply", bus] = reply
        return protocol.transfer_mu(length, divider)

    def _deselect(self, bus: int, select: int, bits: int, count: int) -> None:
        """End a transaction. A card latches its shift registers, however many bits came."""
        if select == protocol.SELECT_ATTENUATORS:
            self["attenuators", bus] = (self["attenuators", bus] << count | bits) & 0xFFFFFFFF
        elif select == protocol.SELECT_CONFIG:
            revision = self["revision", bus]
            config = (self["config", bus] << count | bits) % 2 ** protocol.config_bits(revision)
            self["config", bus] = config
            lost = ["serial"] if self._ports_in_reset(bus) else []
            lost += ["buffer", "active"] if config & protocol.reset_bit(revision) else []
            for key in [key for key in self if key[0] in lost and key[1][0] == bus]:
                del self[key]
        elif count >= 80:  # An AD9912 takes an instruction and two words, and forgets a part.
            key, bits = ("buffer", (bus, select)), bits >> count - 80
            self[key] = _merged(self[key], ((bits >> 64, bits % 2**64),))

    def _sync_errors(self, bus: int) -> int:
        """Return a bit for each AD9910 that asks more margin of its SYNC pulses than they have."""
        errors = 0
        for n in range(4):
            word = self.read((bus, protocol.SELECT_FIRST_DDS + n), protocol.SYNC)
            errors |= bool(word & protocol.SYNC_RECEIVER and word >> 28 > _SYNC_WINDOW) << n
        return errors

    def _ports_in_reset(self, bus: int) -> bool:
        revision = self["revision", bus]
        resets = protocol.io_reset_bit(revision) | protocol.reset_bit(revision)
        return bool(self["config", bus] & resets)

    def _clock_in(self, chip: Chip, word: int, length: int) -> int:
        """Feed an AD9910, and return its answer. It counts bits, and ignores being deselected."""
        if self._ports_in_reset(chip[0]):
            return 0
        bits, count = self.pop(("serial", chip), (0, 0))
        reply = 0
        if count in (8, 40) and (asked := bits >> count - 8) & protocol.READ:
            still_to_come = max(8 + protocol.register_bits(asked & 0x1F) - count - length, 0)
            reply = self._answer(chip, asked & 0x1F) >> still_to_come & 0xFFFFFFFF
        bits, count = bits << length | word, count + length
        while count >= 8:
            instruction = bits >> count - 8
            width = protocol.register_bits(instruction & 0x1F)
            if count < 8 + width:
                break
            count -= 8 + width
            if not instruction & protocol.READ:
                write = instruction & 0x1F, (bits >> count) % 2**width
                self["buffer", chip] = _merged(self["buffer", chip], (write,))
            bits %= 2**count
        if count:
            self["serial", chip] = bits, count
        return reply

    def _answer(self, chip: Chip, address: int) -> int:
        if address == protocol.FTW and self.read(chip, protocol.CFR2) & protocol.CFR2_EFFECTIVE_FTW:
            return self.profile(chip)[0]
        if address == protocol.AUX_DAC:
            return self.read(chip, address) or protocol.AUX_DAC_AT_RESET
        return self.read(chip, address)

    def take_buffers(self, bus: int) -> Iterator[tuple[Chip, tuple[tuple[int, int], ...]]]:
        """Yield and empty the buffered writes of a card's chips, as IO_UPDATE does."""
        for select in range(protocol.SELECT_FIRST_DDS, protocol.SELECT_FIRST_DDS + 4):
            writes = self.pop(("buffer", (bus, select)), ())
            if writes or self.read((bus, select), protocol.CFR1) & protocol.CFR1_AUTOCLEAR:
                yield (bus, select), writes

    def activate(self, chip: Chip, writes: tuple[tuple[int, int], ...]) -> None:
        """Put buffered writes into force."""
        self["active", chip] = _merged(self["active", chip], writes)

    def read(self, chip: Chip, address: int) -> int:
        """Return a DDS register that is in force."""
        for held, value in self["active", chip] or ():
            if held == address:
                return value
        return 0

    def is_locked(self, chip: Chip, pll: int) -> bool:
        """Tell whether an AD9910 has the clock that the PLL setting `pll` is meant to give."""
        return self.read(chip, protocol.CFR3) & pll_mask(pll) == pll

    def attenuation(self, chip: Chip) -> float:
        """Return a channel's attenuation in dB; the attenuator has steps of 0.5 dB."""
        word = self["attenuators", chip[0]] >> 8 * (chip[1] - protocol.SELECT_FIRST_DDS)
        return (63 - (word >> 2 & 63)) / 2

    def profile(self, chip: Chip) -> tuple[int, int, int]:
        """Return the frequency, phase and amplitude words that an AD9910 is playing."""
        shift = protocol.profile_shift(
            self["revision", chip[0]], chip[1] - protocol.SELECT_FIRST_DDS
        )
        word = self.read(chip, protocol.PROFILE_0 + (self["config", chip[0]] >> shift & 7))
        scaled = self.read(chip, protocol.CFR2) & protocol.CFR2_SCALE_AMPLITUDE
        asf = word >> 48 if scaled else 0x3FFF
        if self.read(chip, protocol.CFR1) & protocol.CFR1_POWER_DOWN:
            asf = 0
        return word & 0xFFFFFFFF, word >> 32 & 0xFFFF, asf & 0x3FFF


def _merged(old: Any, new: tuple[tuple[int, int], ...]) -> tuple[tuple[int, int], ...]:
    return tuple(sorted({**dict(old or ()), **dict(new)}.items()))
