"""Kernels that bring our Urukul cards and channels from any state into a known one.

A set of beams is an integer with one bit for each, as `beam_bits` gives them. `unknown` is the set
whose DDS words and attenuation have not been established, and which must therefore stay off.

A closed RF switch passes the RF, and an open one blocks it. A cut transfer is an SPI write that a
stopped kernel has left half sent. The `survey` holds the devices behind each beam, by the beam's
role, such as "doppler". A program is a flat list of integers, `words`, made of rows that are each
one step of a DDS write.
"""

import copy
import struct
from collections.abc import Callable, Iterable
from typing import Any

from modcool_artiq.errors import ApparatusError
from modcool_artiq.language import (
    HasEnvironment,
    RTIOUnderflow,
    delay_mu,
    int32,
    int64,
    kernel,
    portable,
)
from modcool_artiq.sinara.rows import (
    DEVICE_INDEX,
    HIGH,
    IO_UPDATE,
    LOW,
    SELECT_PROFILE,
    SEND_8,
    SEND_16,
    SEND_LAST_32,
    STEP,
)
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.devices import card_revision, pll_bits, pll_mask

EVERY_BEAM = -1
_CHANNELS_PER_CARD = 4
# The chip select of a card's first channel, and the one that reaches nothing.
_FIRST_CHIP_SELECT = 4
_NO_CHIP = 0
# Where a card's status word has its protocol revision.
_REVISION_SHIFT = 16
_REVISION_MASK = 0x7F
# The attenuator's largest setting, in dB.
_MOST_ATTENUATION = 31.5

# The AD9910's registers, its profiles, and ARTIQ's number for the continuous phase mode.
_CFR3 = 0x02
_PROFILE_0 = 0x0E
_PROFILES = 8
_DEFAULT_PROFILE = 7
_PHASE_CONTINUOUS = 0
# The wait for new words to reach the chip's output, before they are read back.
_SETTLING_MU = 1000
# The lengths of an IO_UPDATE pulse in ARTIQ's drivers: machine units for an AD9910, and seconds.
_AD9910_UPDATE_MU = 8
_AD9912_UPDATE = 10e-9

# How ARTIQ's drivers use the SPI bus: its flags, those of a last word and of a reading, and the
# clock's dividers for writing and for reading.
_SPI_FLAGS = 0x08
_SPI_END = 0x02
_SPI_INPUT = 0x04
_SPI_DIVIDER = 2
_SPI_READ_DIVIDER = 16

# The AD9912's instruction to read its part number, which is 0x1902 or 0x1982.
_READ_PART = 0xA003
_PART = 0x1902
_PART_MASK = 0xFF7F


class DdsNotReady(ApparatusError):
    """A DDS or its card does not answer as an initialised one would."""

    def __init__(self, message: str, *numbers: int) -> None:
        super().__init__(message.format(*numbers))  # As ARTIQ formats a kernel's exception.


def beam_bits(survey: Survey, roles: Iterable[str]) -> int:
    """Return the set of the beams with these roles, leaving out any that has no DDS.

    Bit n stands for the n-th beam in `survey.channels`.
    """
    chosen = set(roles)
    bits = 0
    for place, (role, channel) in enumerate(survey.channels.items()):
        if role in chosen and channel.dds:
            bits |= 1 << place
    return bits


def beams_on(survey: Survey, name: str) -> int:
    """Return the set of the beams that the card or the DDS of this name makes."""
    roles = [
        role
        for role, channel in survey.channels.items()
        if any(device and device.name == name for device in (channel.card, channel.dds))
    ]
    return beam_bits(survey, roles)


def switch_bits(survey: Survey, card: str, exclusive: bool) -> tuple[int, list[int]]:
    """Return the switches that a card's configuration should close, and each channel's beam.

    The first value has a bit for each of the card's four channels. It is the entry's `rf_sw`, and
    on an `exclusive` card also each of our channels that has no TTL for its switch. The second
    lists each channel's beam as its bit in a set of beams, or 0 if the channel is not ours.
    """
    closed = 0
    beams = [0] * _CHANNELS_PER_CARD
    for role, channel in survey.channels.items():
        if channel.dds and channel.card and channel.card.name == card:
            index = channel.dds.arguments["chip_select"] - _FIRST_CHIP_SELECT
            beams[index] = beam_bits(survey, [role])
            closed |= channel.card.arguments.get("rf_sw", 0)
            if exclusive and not channel.dds.arguments.get("sw_device"):
                closed |= 1 << index
    return closed, beams


class ExclusiveCards:
    """Cards that are ours alone, so that their configuration, which cannot be read, may be set."""

    kernel_invariants = {"core", "devices", "switches", "beams", "revisions"}

    def __init__(self, environment: HasEnvironment, survey: Survey) -> None:
        self.core = environment.get_device("core")
        cards = {c.card.name: c.card for c in survey.channels.values() if c.card}
        bits = [switch_bits(survey, name, exclusive=True) for name in cards]
        self.devices = [environment.get_device(name) for name in cards]
        self.switches = [closed for closed, _ in bits]
        # One flat list: channel n of card i is at index 4·i + n.
        self.beams = [beam for _, beams in bits for beam in beams]
        self.revisions = [card_revision(card.arguments) for card in cards.values()]
        # The index of a card that reports another revision than its entry's, or else −1.
        self.mismatched = -1

    @kernel
    def claim(self) -> int32:
        """Open our switches and end any cut transfer; return the beams on mismatched cards."""
        self.set_switches(EVERY_BEAM)
        unknown, self.mismatched = 0, -1
        for i in range(len(self.devices)):
            self.core.break_realtime()
            self.devices[i].io_rst()
            revision = (self.devices[i].sta_read() >> _REVISION_SHIFT) & _REVISION_MASK
            if revision != self.revisions[i]:
                self.mismatched = i
                for n in range(_CHANNELS_PER_CARD):
                    unknown |= self.beams[_CHANNELS_PER_CARD * i + n]
        return unknown

    @kernel
    def set_switches(self, unknown: int32) -> None:
        """Close the switches that `switch_bits` names, except those of the `unknown` beams."""
        for i in range(len(self.devices)):
            closed = self.switches[i]
            for n in range(_CHANNELS_PER_CARD):
                if self.beams[_CHANNELS_PER_CARD * i + n] & unknown != 0:
                    closed &= ~(1 << n)
            self.core.break_realtime()
            self.devices[i].cfg_switches(closed)

    @kernel
    def check(self, unknown: int32) -> None:
        """Raise DdsNotReady if `claim` has found a card of the wrong protocol revision."""
        if self.mismatched >= 0:
            raise DdsNotReady(
                "the Urukul on SPI channel {0} does not report proto_rev {1}: check its cable, and "
                "that the device database gives the card's own (ARTIQ 9 assumes 9). If both are "
                "right, a stopped kernel may have cut the core device's CPU off from RTIO: restart "
                "it with 'artiq_coremgmt reboot'",
                int64(self.devices[self.mismatched].bus.channel),
                int64(self.revisions[self.mismatched]),
            )


class _Synthesisers:
    """Our chips of one `model`. Each kind says how to end a cut transfer and read a chip back."""

    kernel_invariants = {"core", "devices", "attenuations", "beams", "card_beams", "model"}
    model: int
    _end_cut_transfers: Callable[[], None]
    _reads_back: Callable[[int32], bool]
    _has_its_clock: Callable[[int32], bool]

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        self.core, self.devices = core, devices
        beams = {c.dds.name: c.beam for c in survey.channels.values() if c.dds}
        self.attenuations = [float(beams[name].attenuation) for name in names]
        self.beams = [beams_on(survey, name) for name in names]
        cards = {c.dds.name: c.card.name for c in survey.channels.values() if c.dds and c.card}
        # For each chip, all our beams that are on the same card.
        self.card_beams = [beams_on(survey, cards[name]) for name in names]
        self.answers = [False] * len(names)

    @kernel
    def claim(self) -> int32:
        """Read every chip back; return the beams of those that do not answer as they should."""
        self._end_cut_transfers()
        unknown = 0
        for i in range(len(self.devices)):
            self.answers[i] = self._reads_back(i)
            if not (self.answers[i] and self._has_its_clock(i)):
                unknown |= self.beams[i]
        return unknown

    @kernel
    def on_mute_cards(self) -> int32:
        """Return our beams on the cards where none of our chips answered in the last `claim`."""
        asked, heard = 0, 0
        for i in range(len(self.devices)):
            asked |= self.beams[i]
            if self.answers[i]:
                heard |= self.card_beams[i]
        return asked & ~heard

    @kernel
    def check(self, unknown: int32) -> None:
        """Raise DdsNotReady for the first of these devices that has kept a beam off."""
        for i in range(len(self.devices)):
            if self.beams[i] & unknown != 0:
                raise DdsNotReady(
                    "the AD{0} with chip_select {1} on SPI channel {2} is not initialised as "
                    "the device database describes it, so its beam is off: run InitialiseCrate. "
                    "If that fails too, a stopped kernel may have cut the core device's CPU off "
                    "from RTIO: restart it with 'artiq_coremgmt reboot'",
                    int64(self.model),
                    int64(self.devices[i].chip_select),
                    int64(self.devices[i].bus.channel),
                )

    @kernel
    def attenuate(self, unknown: int32, unreadable: int32) -> None:
        """Set each beam's attenuation as wired, or to 31.5 dB if the beam is `unknown`.

        A write sets all four of a card's attenuators, so they must be read first. The `unreadable`
        beams are on cards that do not answer, and their attenuators are left alone.
        """
        for i in range(len(self.devices)):
            if self.beams[i] & unreadable == 0:
                self._read_attenuators(i)
                self.core.break_realtime()
                if self.beams[i] & unknown == 0:
                    self.devices[i].set_att(self.attenuations[i])
                else:
                    self.devices[i].set_att(_MOST_ATTENUATION)

    @kernel
    def _read_attenuators(self, index: int32) -> None:
        """Fill the driver's copy of a card's four attenuators, which every write sends whole.

        The driver shifts the word out, and has only 10 µs of slack in which to shift it back in.
        An underflow in between would send all four to 31.5 dB, so we put the word back first.
        """
        card = self.devices[index].cpld
        card.att_reg = 0  # The driver replaces this once it has read the word.
        self.core.break_realtime()
        try:
            card.get_att_mu()
        except RTIOUnderflow:
            self.core.break_realtime()
            if card.att_reg != 0:  # It had read the word, and failed to shift it back in.
                card.bus.write(card.att_reg)
            else:
                # Either the word is still in the card, or it has come out and lies unread. In
                # both cases it is the next answer, so another reading puts it back.
                card.get_att_mu()
            raise

    @portable
    def _send(self, index: int32, step: int32, word: int32) -> None:
        """Make one SPI transfer of a program, as ARTIQ's drivers do within a write.

        `index` chooses the chip. `step` says whether the top 8, 16 or 32 bits of `word` are sent,
        and whether the chip is deselected after them.
        """
        dds, flags, length = self.devices[index], _SPI_FLAGS, 32
        if step == SEND_8:
            length = 8
        elif step == SEND_16:
            length = 16
        elif step == SEND_LAST_32:
            flags |= _SPI_END
        dds.bus.set_config_mu(flags, length, _SPI_DIVIDER, dds.chip_select)
        dds.bus.write(word)


def _of_one_type(devices: list[Any], in_eeprom: list[bool]) -> list[Any]:
    """Return AD9910 drivers that one kernel can hold, however their entries differ.

    The compiler refuses a mix of EEPROM and plain `sync_data`, and warns if only some have `sw`.
    Private copies, in a class of their own, are made alike; the lab's drivers stay as they are.

    `in_eeprom` tells for each driver whether its synchronisation values are in an EEPROM.
    """
    invariants = {frozenset(getattr(dds, "kernel_invariants", ())) for dds in devices}
    if len(invariants) == len({type(dds.sync_data) for dds in devices}) == 1:
        return devices
    private = type("MixedAD9910", (type(devices[0]),), {})
    copies = [copy.copy(dds) for dds in devices]
    for dds, stored in zip(copies, in_eeprom, strict=True):
        dds.__class__, dds.kernel_invariants = private, dds.kernel_invariants - {"sw"}
        if any(in_eeprom) and not stored:
            given = vars(dds.sync_data)
            dds.sync_data = copy.copy(devices[in_eeprom.index(True)].sync_data)
            vars(dds.sync_data).update(given)
    return copies


def _realigning_words() -> list[int]:
    """Return 17 bytes that leave an AD9910 between transfers, wherever in one it was waiting.

    The chip takes up to 8 of them as the rest of a cut transfer. Each byte is an instruction to
    read a register, whose length is such that the reads from there on end with the last byte.
    The bytes are grouped as the arguments of `write64`, `write32` and `write16`.
    """
    reads = {9: 0x8E, 5: 0x87, 3: 0x88}  # By their length with the instruction.
    dead_ends = (1, 2, 4, 7)  # No run of those reads is this many bytes long.
    stream = bytearray()
    for left in range(17, 0, -1):
        fitting = [length for length in reads if length <= left and left - length not in dead_ends]
        stream.append(reads[fitting[0]] if fitting else reads[5])
    return list(struct.unpack(">BiiBiBH", stream))


class AD9910s(_Synthesisers):
    """Our AD9910s, whose frequency word and PLL setting are read back."""

    kernel_invariants = {
        *_Synthesisers.kernel_invariants,
        *("in_eeprom", "plls", "pll_masks", "unswitched", "realigning"),
    }
    model = 9910

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        entries = {c.dds.name: c.dds.arguments for c in survey.channels.values() if c.dds}
        self.in_eeprom = [isinstance(entries[name].get("sync_delay_seed"), str) for name in names]
        # A chip's clock is right if its register CFR3, masked by `pll_masks`, equals `plls`.
        self.plls = [pll_bits(entries[name]) for name in names]
        self.pll_masks = [pll_mask(bits) for bits in self.plls]
        self.unswitched = [not entries[name].get("sw_device") for name in names]
        self.realigning = _realigning_words()
        self.profiles = [_DEFAULT_PROFILE] * len(names)
        super().__init__(core, _of_one_type(devices, self.in_eeprom), survey, names)

    @kernel
    def read_sync_data(self) -> None:
        """Fetch the synchronisation values of each chip that has them in its card's EEPROM."""
        for i in range(len(self.devices)):
            if self.in_eeprom[i]:
                self.devices[i].sync_data.init()
                self.core.break_realtime()
                self._set_modes(i)

    @kernel
    def _set_modes(self, index: int32) -> None:
        """Leave any RAM, ramp or power-down mode, and make the amplitude word count."""
        dds = self.devices[index]
        dds.set_cfr1()
        dds.set_cfr2(sync_validation_disable=1 if dds.sync_data.sync_delay_seed < 0 else 0)

    @kernel
    def _end_cut_transfers(self) -> None:
        """Finish any half-sent transfer, and set the control registers.

        A chip that has no TTL for its RF switch is also silenced, in all eight profiles.
        """
        # IO_RESET would also end a cut transfer, but it takes rewriting a shared card's switches.
        # What completes the transfer must be replaced, on every chip, before the next IO_UPDATE.
        words = self.realigning
        for i in range(len(self.devices)):
            dds = self.devices[i]
            self.core.break_realtime()
            dds.cpld.io_update.off()  # A cut pulse leaves it high, and the next then has no edge.
            dds.write64(words[0], words[1], words[2])
            dds.write32(words[3], words[4])
            dds.write16(words[5], words[6])
            self._set_modes(i)
            if self.unswitched[i]:
                for profile in range(_PROFILES):
                    dds.write64(_PROFILE_0 + profile, 0, 0)

    @kernel
    def _has_its_clock(self, index: int32) -> bool:
        """Tell whether a chip's PLL is set as its entry in the device database says."""
        self.core.break_realtime()
        return self.devices[index].read32(_CFR3) & self.pll_masks[index] == self.plls[index]

    @kernel
    def _reads_back(self, index: int32) -> bool:
        """Silence a chip, and tell whether it reports what we wrote."""
        # Setting the profile pins would switch the card's other channels too. So find the
        # profile that they select: the one whose frequency word the chip reports as playing.
        dds = self.devices[index]
        for step in range(_PROFILES):
            profile = (_DEFAULT_PROFILE + step) % _PROFILES
            self.core.break_realtime()
            # Mark the profile with the frequency word `profile + 1`, at zero amplitude.
            dds.set_mu(profile + 1, 0, 0, _PHASE_CONTINUOUS, int64(-1), profile)
            delay_mu(_SETTLING_MU)
            if dds.get_ftw() == profile + 1:
                self.profiles[index] = profile
                return True
        return False

    @portable
    def apply(self, words: list[int32], row: int32, unknown: int32) -> None:
        """Play the row of a program that begins at `words[row]`, unless its beam must stay off."""
        index, step = words[row + DEVICE_INDEX], words[row + STEP]
        if self.beams[index] & unknown != 0:
            return
        if step == IO_UPDATE:
            dds = self.devices[index]
            delay_mu(int64(dds.sync_data.io_update_delay))
            dds.cpld.io_update.pulse_mu(_AD9910_UPDATE_MU)
        elif step == SELECT_PROFILE:
            self._send(index, SEND_8, (_PROFILE_0 + self.profiles[index]) << 24)
        else:
            self._send(index, step, words[row + HIGH] << 16 | words[row + LOW])


class AD9912s(_Synthesisers):
    """Our AD9912s, of which only the part number is read back. A write sets every word."""

    model = 9912

    @kernel
    def _end_cut_transfers(self) -> None:
        """Send a byte to no chip, since an AD9912 drops a transfer when it is deselected."""
        for dds in self.devices:
            self.core.break_realtime()
            dds.bus.set_config_mu(_SPI_FLAGS | _SPI_END, 8, _SPI_DIVIDER, _NO_CHIP)
            dds.bus.write(0)

    @kernel
    def _reads_back(self, index: int32) -> bool:
        """Tell whether a chip answers with the AD9912's part number."""
        dds = self.devices[index]
        self.core.break_realtime()
        self._send(index, SEND_16, _READ_PART << 16)
        flags = _SPI_FLAGS | _SPI_END | _SPI_INPUT
        dds.bus.set_config_mu(flags, 16, _SPI_READ_DIVIDER, dds.chip_select)
        dds.bus.write(0)
        return dds.bus.read() & _PART_MASK == _PART

    @kernel
    def _has_its_clock(self, index: int32) -> bool:
        return True  # Its PLL setting is not read.

    @portable
    def apply(self, words: list[int32], row: int32, unknown: int32) -> None:
        """Play the row of a program that begins at `words[row]`, unless its beam must stay off."""
        index, step = words[row + DEVICE_INDEX], words[row + STEP]
        if self.beams[index] & unknown != 0:
            return
        if step == IO_UPDATE:
            self.devices[index].cpld.io_update.pulse(_AD9912_UPDATE)
        else:
            self._send(index, step, words[row + HIGH] << 16 | words[row + LOW])
