"""The state of the crate's outputs, and how RTIO events change it."""

from collections.abc import Iterator
from typing import Any

from modcool_artiq.emulator.crate import protocol
from modcool_artiq.emulator.crate.topology import Chip, Topology

Key = tuple[Any, ...]


class Registers(dict[Key, Any]):
    """Every latch in the crate, all zero until written.

    Keys: ("ttl", channel), and ("drives", channel) for a TTLInOut's direction; ("spi", bus),
    ("frame", bus) and ("reply", bus) for the SPI master, the bits of an open transaction and the
    last word read; ("revision", bus), ("config", bus) and ("attenuators", bus) for a card;
    ("buffer", chip) and ("active", chip) for a DDS's (address, value) pairs before and after
    IO_UPDATE.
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
        return registers

    def after_reset(self) -> "Registers":
        """Return the state after a reset of RTIO, which ends any open SPI transaction."""
        return Registers(item for item in self.items() if item[0][0] != "frame")

    def shift(self, bus: int, data: int) -> int:
        """Shift one word out of an SPI master; return the time that this takes."""
        setting = self["spi", bus]
        length, divider, select = protocol.spi_setting(setting)
        bits, count = self.pop(("frame", bus), (0, 0))
        if setting & protocol.SPI_INPUT:
            self["reply", bus] = self._reply(bus, select, bits & ~protocol.READ)
        bits, count = bits << length | data >> 32 - length, count + length
        if not setting & protocol.SPI_END:
            self["frame", bus] = bits, count
        elif select == protocol.SELECT_CONFIG:
            self["config", bus] = bits
        elif select == protocol.SELECT_ATTENUATORS:
            self["attenuators", bus] = bits & 0xFFFFFFFF
        elif select >= protocol.SELECT_FIRST_DDS and not setting & protocol.SPI_INPUT:
            width = count - (16 if count == 80 else 8)  # The AD9912's instruction is longer.
            key = "buffer", (bus, select)
            self[key] = _merged(self[key], ((bits >> width, bits & (1 << width) - 1),))
        return protocol.transfer_mu(length, divider)

    def _reply(self, bus: int, select: int, address: int) -> int:
        if select == protocol.SELECT_ATTENUATORS:
            return self["attenuators", bus]
        chip = bus, select
        if address == protocol.FTW and self.read(chip, protocol.CFR2) & protocol.CFR2_EFFECTIVE_FTW:
            return self.profile(chip)[0]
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
        return dict(self["active", chip] or ()).get(address, 0)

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
