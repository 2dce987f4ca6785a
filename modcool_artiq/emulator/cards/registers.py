"""The state of the crate's outputs, and how the words on an Urukul's SPI bus change it.

A `Chip` is one DDS, given as (bus, chip select). `bus` is the RTIO channel of its card's SPI bus,
and the chip selects 4 to 7 are the card's four DDSs. As in a circuit, a closed RF switch passes the
RF and an open one blocks it.

A word is what the SPI master sends for one event, up to 32 bits. A transaction is all the words
from selecting a chip until deselecting it. An AD9910 instead counts its bits into transfers, each
of which is an instruction of 8 bits and then the value of one register.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.protocol import INSTRUCTION_BITS
from modcool_artiq.emulator.cards.rtio import WORD_BITS, WORD_MASK, low_bits
from modcool_artiq.emulator.cards.topology import Chip, Topology
from modcool_artiq.wiring.devices import pll_mask

# A kind of latch, and the RTIO channel or the chip that has it.
Key = tuple[str, int | Chip]
# Registers of a DDS chip, as (address, value) pairs.
Writes = tuple[tuple[int, int], ...]

# An AD9910 reports an error if a SYNC pulse comes too near an edge of its clock. The margin that it
# demands is its validation window, the `window` of ARTIQ's `set_sync`: 0 to 15 taps of a delay
# line, of about 75 ps each. We assume that the emulated pulses meet any margin up to this many
# taps.
_WIDEST_SYNC_WINDOW = 4
# The attenuator chip has steps of 0.5 dB, and so ignores the lowest two bits of its byte.
_UNUSED_ATTENUATION_BITS = 0b11


class _Bits(NamedTuple):
    """The bits that have come on a serial line. The newest is the lowest bit of `value`."""

    value: int = 0
    length: int = 0

    def followed_by(self, later: "_Bits") -> "_Bits":
        """Return these bits, with more after them."""
        return _Bits(self.value << later.length | later.value, self.length + later.length)

    def split(self, count: int) -> tuple[int, "_Bits"]:
        """Return the value of the first `count` bits, and the bits that came after them."""
        rest = self.length - count
        return self.value >> rest, _Bits(low_bits(self.value, rest), rest)


_NO_BITS = _Bits()


class Registers(dict[Key, object]):
    """Every latch in the crate. Each reads as zero until it is written.

    It is one flat dictionary, so that a state of the crate is cheap to copy and to compare. `bus`
    is the RTIO channel of a card's SPI bus. These keys hold integers:

        "ttl", channel       The level that a TTL output is set to
        "drives", channel    1 if a TTLInOut is an output
        "spi", bus           The SPI master's configuration
        "reply", bus         The last word that the SPI master has read
        "revision", bus      The card's protocol revision
        "config", bus        The card's configuration word
        "attenuators", bus   The word of the card's four attenuators
        "ad9910", chip       1 if the chip is an AD9910

    These hold tuples, which the methods unpack:

        "frame", bus         The chip select and the bits of a transaction that has not ended
        "serial", chip       The bits of an AD9910's unfinished transfer
        "buffer", chip       The writes to a DDS that wait for a pulse on its IO_UPDATE line
        "active", chip       The registers of a DDS that are in force
    """

    def __missing__(self, key: Key) -> int:
        return 0

    if TYPE_CHECKING:  # Indexing is for the keys that hold integers.

        def __getitem__(self, key: tuple[str, object]) -> int: ...

    @classmethod
    def at_start_up(cls, topology: Topology) -> "Registers":
        """Return the state after the cards' initialisation, in which no DDS makes any RF.

        Every TTL is low, so an RF switch is open (blocking) unless the card's `rf_sw` closes it.
        """
        registers = cls()
        for bus, card in topology.cards.items():
            registers["revision", bus] = card.revision
            registers["config", bus] = card.config
        for chip, pll in topology.plls.items():
            writes = (protocol.CFR2, protocol.CFR2_INITIALISED), (protocol.CFR3, pll)
            registers.activate(chip, writes)
            registers["ad9910", chip] = 1
        return registers

    def after_reset(self) -> "Registers":
        """Return the state after an RTIO reset. Everything survives, even half an SPI transfer."""
        return Registers(self)

    def read(self, chip: Chip, address: int) -> int:
        """Return the value that is in force in a register of a DDS."""
        for written_address, value in cast(Writes, self.get(("active", chip), ())):
            if written_address == address:
                return value
        return 0

    def is_locked(self, chip: Chip, pll: int) -> bool:
        """Tell whether an AD9910's register CFR3 holds the clock setting `pll`.

        `pll` is the low 9 bits of a CFR3 word: the multiplier in bits 1 to 7, and in bit 8 whether
        the PLL is on. If the PLL is on, `pll_mask` also takes in bit 10, which must be 0 because it
        holds the PLL's phase detector in reset. If the PLL is off, that bit does not matter.
        """
        return (self.read(chip, protocol.CFR3) & pll_mask(pll)) == pll

    def attenuation(self, chip: Chip) -> float:
        """Return the attenuation of a DDS's channel, in dB.

        The channel's byte is inverted, and counts down in eighths of a dB: 0xFF is 0 dB, 0xFB is
        0.5 dB, and 0x00 is 31.5 dB.
        """
        bus, select = chip
        shift = protocol.ATTENUATION_BITS * (select - protocol.SELECT_FIRST_DDS)
        byte = low_bits(self["attenuators", bus] >> shift, protocol.ATTENUATION_BITS)
        steps = protocol.NO_ATTENUATION - (byte | _UNUSED_ATTENUATION_BITS)
        return steps / protocol.ATTENUATION_STEPS_PER_DB

    def profile(self, chip: Chip) -> tuple[int, int, int]:
        """Return the frequency, phase and amplitude words that an AD9910 is playing.

        The chip holds eight such tones, called profiles, and the card's configuration chooses one.
        """
        bus, select = chip
        shift = protocol.profile_shift(self["revision", bus], select - protocol.SELECT_FIRST_DDS)
        number = low_bits(self["config", bus] >> shift, protocol.PROFILE_PINS)
        ftw, pow_, asf = protocol.split_profile(self.read(chip, protocol.PROFILE_0 + number))
        if self.read(chip, protocol.CFR1) & protocol.CFR1_POWER_DOWN:
            asf = 0
        elif not self.read(chip, protocol.CFR2) & protocol.CFR2_SCALE_AMPLITUDE:
            asf = protocol.FULL_ASF
        return ftw, pow_, asf

    def take_buffers(self, bus: int) -> Iterator[tuple[Chip, Writes]]:
        """Yield each chip on a card that IO_UPDATE affects, with its writes, and empty its buffer.

        A chip with no writes is affected too if it is set to restart its phase.
        """
        for select in protocol.DDS_SELECTS:
            chip = bus, select
            writes = cast(Writes, self.pop(("buffer", chip), ()))
            if writes or self.read(chip, protocol.CFR1) & protocol.CFR1_AUTOCLEAR:
                yield chip, writes

    def activate(self, chip: Chip, writes: Writes) -> None:
        """Put writes into force in a DDS.

        On the card, a pulse on IO_UPDATE does this with the writes that `take_buffers` gives.
        """
        self._merge(("active", chip), writes)

    def shift(self, bus: int, data: int) -> int:
        """Send one word out of an SPI master, and return the machine units that this takes.

        The master sends the highest bits of `data`, as many as its configuration says.
        """
        setting = self["spi", bus]
        length, divider, select = protocol.spi_setting(setting)
        word = _Bits(data >> (WORD_BITS - length), length)
        earlier = self._take_transaction(bus, select)
        if self["ad9910", (bus, select)]:
            reply = self._feed_ad9910((bus, select), word)
        else:
            reply = self._card_reply(bus, select, earlier)
            received = earlier.followed_by(word)
            if setting & protocol.SPI_END:
                self._end_transaction(bus, select, received)
            else:
                self["frame", bus] = select, received
        if setting & protocol.SPI_INPUT:
            self["reply", bus] = reply
        return protocol.transfer_mu(length, divider)

    def _merge(self, key: Key, writes: Writes) -> None:
        """Add writes to those under a key. They are sorted, so that equal states compare equal."""
        values = dict(cast(Writes, self.get(key, ())))
        values.update(writes)
        self[key] = tuple(sorted(values.items()))

    def _take_transaction(self, bus: int, select: int) -> _Bits:
        """Remove and return the bits of the open transaction with this chip select, if any.

        One that is open with another chip select ends now.
        """
        selected, bits = cast(tuple[int, _Bits], self.pop(("frame", bus), (select, _NO_BITS)))
        if selected == select:
            return bits
        self._end_transaction(bus, selected, bits)
        return _NO_BITS

    def _card_reply(self, bus: int, select: int, earlier: _Bits) -> int:
        """Return the answer of the CPLD, the attenuators or an AD9912, whichever is selected.

        `earlier` holds the bits that this transaction has sent so far. An AD9912 answers only the
        instruction that asks for its part number.
        """
        if select == protocol.SELECT_CONFIG:
            return self._status(bus)
        if select == protocol.SELECT_ATTENUATORS:
            return self._shifted_into(("attenuators", bus), earlier, WORD_BITS)
        asks_for_part = earlier == (protocol.AD9912_IDENTIFY, protocol.AD9912_INSTRUCTION_BITS)
        if select >= protocol.SELECT_FIRST_DDS and asks_for_part:
            return protocol.AD9912_PART
        return 0

    def _status(self, bus: int) -> int:
        """Return a card's status word. The emulated PLLs always report that they are locked."""
        status = self["revision", bus] << protocol.STATUS_REVISION_SHIFT
        status |= protocol.ALL_CHANNELS << protocol.STATUS_PLL_LOCKS_SHIFT
        for channel, select in enumerate(protocol.DDS_SELECTS):
            sync = self.read((bus, select), protocol.SYNC)
            window = sync >> protocol.SYNC_WINDOW_SHIFT
            if sync & protocol.SYNC_RECEIVER and window > _WIDEST_SYNC_WINDOW:
                status |= 1 << (protocol.STATUS_SYNC_ERRORS_SHIFT + channel)
        return status

    def _shifted_into(self, key: Key, bits: _Bits, length: int) -> int:
        """Return what a shift register of `length` bits would hold after `bits` have gone in."""
        return low_bits(self[key] << bits.length | bits.value, length)

    def _end_transaction(self, bus: int, select: int, bits: _Bits) -> None:
        """Deselect a chip. The card latches its shift registers, however many bits have come."""
        if select == protocol.SELECT_ATTENUATORS:
            self["attenuators", bus] = self._shifted_into(("attenuators", bus), bits, WORD_BITS)
        elif select == protocol.SELECT_CONFIG:
            self._latch_config(bus, bits)
        elif bits.length >= protocol.AD9912_INSTRUCTION_BITS + protocol.AD9912_TUNING_BITS:
            # This is an AD9912, which forgets any shorter transfer.
            instruction, rest = bits.split(protocol.AD9912_INSTRUCTION_BITS)
            value, _ = rest.split(protocol.AD9912_TUNING_BITS)
            self._merge(("buffer", (bus, select)), ((instruction, value),))

    def _latch_config(self, bus: int, bits: _Bits) -> None:
        """Take a new configuration word, and carry out any reset that it asks for."""
        revision = self["revision", bus]
        config = self._shifted_into(("config", bus), bits, protocol.config_layout(revision).length)
        self["config", bus] = config
        if self._ports_in_reset(bus):
            self._clear_chips(bus, "serial")
        if config & protocol.reset_bit(revision):
            self._clear_chips(bus, "buffer")
            self._clear_chips(bus, "active")

    def _clear_chips(self, bus: int, kind: str) -> None:
        """Empty the "serial", "buffer" or "active" latch of every DDS on a card."""
        for key in list(self):
            its_kind, owner = key
            if its_kind == kind and cast(Chip, owner)[0] == bus:
                del self[key]

    def _ports_in_reset(self, bus: int) -> bool:
        """Tell whether a card holds the serial ports of its DDS chips in reset."""
        revision = self["revision", bus]
        resets = protocol.io_reset_bit(revision) | protocol.reset_bit(revision)
        return bool(self["config", bus] & resets)

    def _feed_ad9910(self, chip: Chip, word: _Bits) -> int:
        """Send a word to an AD9910, and return what the chip sends meanwhile.

        The chip finds the end of a transfer by counting bits, and takes no notice of being
        deselected. After a transfer that was cut short, it therefore misreads the next.
        """
        bus, _ = chip
        if self._ports_in_reset(bus):
            return 0
        earlier = cast(_Bits, self.pop(("serial", chip), _NO_BITS))
        reply = self._ad9910_reply(chip, earlier, word.length)
        unfinished = self._finish_transfers(chip, earlier.followed_by(word))
        if unfinished.length:
            self["serial", chip] = unfinished
        return reply

    def _finish_transfers(self, chip: Chip, bits: _Bits) -> _Bits:
        """Buffer each whole write among an AD9910's bits, and return the bits that are left."""
        while bits.length >= INSTRUCTION_BITS:
            instruction, data = bits.split(INSTRUCTION_BITS)
            address = instruction & protocol.REGISTER_MASK
            width = protocol.register_bits(address)
            if data.length < width:
                break
            value, bits = data.split(width)
            if not instruction & protocol.READ:
                self._merge(("buffer", chip), ((address, value),))
        return bits

    def _ad9910_reply(self, chip: Chip, earlier: _Bits, length: int) -> int:
        """Return what an AD9910 sends during a word of `length` bits, after the `earlier` bits.

        Drivers read a register right after the instruction, in one word or in two of 32 bits.
        """
        if earlier.length not in (INSTRUCTION_BITS, INSTRUCTION_BITS + WORD_BITS):
            return 0
        instruction, data = earlier.split(INSTRUCTION_BITS)
        if not instruction & protocol.READ:
            return 0
        address = instruction & protocol.REGISTER_MASK
        # The register goes out from its top bit down, so drop the low bits that belong to a later
        # word. Of a 64-bit register, 32 bits are still to come after the first word of 32, and none
        # after the second.
        still_to_come = max(protocol.register_bits(address) - data.length - length, 0)
        return (self._read_back(chip, address) >> still_to_come) & WORD_MASK

    def _read_back(self, chip: Chip, address: int) -> int:
        """Return what an AD9910 answers when it is asked for a register."""
        if address == protocol.FTW and self.read(chip, protocol.CFR2) & protocol.CFR2_EFFECTIVE_FTW:
            ftw, _, _ = self.profile(chip)
            return ftw
        if address == protocol.AUX_DAC:
            return self.read(chip, address) or protocol.AUX_DAC_AT_RESET
        return self.read(chip, address)
