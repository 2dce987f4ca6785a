"""The SPI bus of an Urukul card.

A chip select, `cs` or `select`, chooses the chip that listens: 1 is the card's configuration, 2 its
attenuators, and 4 to 7 its DDSs. A coarse cycle is 8 machine units.
"""

from collections.abc import Sequence

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.cards.rtio import CHANNEL_SHIFT, COARSE_MU, WORD_BITS, WORD_MASK, signed
from modcool_artiq.emulator.crate.fifos import NO_TIMEOUT
from modcool_artiq.emulator.drivers.base import Driver, lacking
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.emulator.settings import DeviceSource

# The coarse cycles that a bit takes in a write: SPIT_CFG_WR and SPIT_DDS_WR in ARTIQ's urukul.py.
WRITE_DIVIDER = 2
_SEVERAL_DDS_REFUSAL = "chip_select 3, which writes to several DDSs, is not emulated"

# The words of one transaction, each as its length in bits and its value.
SpiWords = Sequence[tuple[int, int]]


@lacking("frequency_to_div get_rtio_channels ref_period_mu set_config update_xfer_duration_mu")
class SPIMaster(Driver):
    """Shifts words to and from the chips of an Urukul. Any other bus raises NotEmulated."""

    def __init__(
        self, dmgr: DeviceSource, channel: int, core_device: str = "core", **ignored: object
    ) -> None:
        super().__init__(dmgr.get(core_device))
        self.channel = channel
        self._serves_urukul = channel in self._crate.topology.cards
        # These follow from the last call of `set_config_mu`.
        self.xfer_duration_mu = 0
        self._flags = 0
        self._length = 0
        self._select = 0
        self._event_cost_mu = 0

    def set_config_mu(self, flags: int, length: int, div: int, cs: int) -> None:
        """Prepare to send words of `length` bits to chip `cs`, at `div` coarse cycles a bit.

        The cursor advances by one coarse cycle.
        """
        if not self._serves_urukul:
            raise _refusal("set_config_mu")
        if cs == protocol.SELECT_SEVERAL_DDS:
            raise NotEmulated(_SEVERAL_DDS_REFUSAL)
        crate = self._crate
        to_dds = cs >= protocol.SELECT_FIRST_DDS
        self._event_cost_mu = crate.dds_event_mu if to_dds else crate.event_mu
        target = self.channel << CHANNEL_SHIFT | protocol.SPI_CONFIG
        word = protocol.spi_word(flags, length, div, cs)
        self._emit(((0, target, word),), COARSE_MU, self._event_cost_mu)
        self._flags = flags
        self._length = length
        self._select = cs
        self.xfer_duration_mu = protocol.transfer_mu(length, div)

    def write(self, data: int) -> None:
        """Send the highest bits of a 32-bit word, and advance the cursor by the time that takes."""
        if not self._length:
            raise _refusal("write")
        crate = self._crate
        data = int(data) & WORD_MASK
        wants_answer = bool(self._flags & protocol.SPI_INPUT)
        if wants_answer and crate.dma_buffer is not None:
            raise NotEmulated(
                "a read while DMA is recording is not emulated: on hardware, a driver that "
                "awaits the answer would wait for ever"
            )
        crate.gateware.check_mode(self.channel, self._select, self._length, data)
        event = 0, self.channel << CHANNEL_SHIFT | protocol.SPI_DATA, data
        end_mu = self._emit((event,), self.xfer_duration_mu, self._event_cost_mu)
        if wants_answer:
            crate.gateware.fifos.expect(self.channel, end_mu, self._reply)

    def _reply(self) -> int:
        """Return what the card sent during the last word that was read from it."""
        return self._crate.bench.registers["reply", self.channel]

    def read(self) -> int:
        """Wait for the oldest unread answer, which may be one that another kernel has left."""
        return signed(self._crate.gateware.read(NO_TIMEOUT, self.channel).data)

    def transaction(
        self,
        start_mu: int,
        select: int,
        words: SpiWords,
        divider: int = WRITE_DIVIDER,
        last_flags: int = protocol.SPI_END,
    ) -> tuple[list[Event], int]:
        """Return the events that would send words to one chip, and the time of their end.

        ARTIQ's driver has no such method. Our drivers use it to submit all the events of a write at
        once. Each word takes two events, one to configure the bus and one with the data.
        `last_flags` go with the last word, and by default deselect the chip.
        """
        if select == protocol.SELECT_SEVERAL_DDS:
            raise NotEmulated(_SEVERAL_DDS_REFUSAL)
        config_target = self.channel << CHANNEL_SHIFT | protocol.SPI_CONFIG
        data_target = self.channel << CHANNEL_SHIFT | protocol.SPI_DATA
        events: list[Event] = []
        time_mu = start_mu
        for number, (length, value) in enumerate(words, start=1):
            flags = protocol.SPI_CS_POLARITY
            if number == len(words):
                flags |= last_flags
            config = protocol.spi_word(flags, length, divider, select)
            events.append((time_mu, config_target, config))
            time_mu += COARSE_MU
            events.append((time_mu, data_target, (value << (WORD_BITS - length)) & WORD_MASK))
            time_mu += protocol.transfer_mu(length, divider)
        return events, time_mu


def _refusal(method: str) -> NotEmulated:
    return NotEmulated(
        f"SPIMaster.{method} is not emulated, except on an Urukul's bus and after "
        f"set_config_mu. {STAND_IN_ADVICE}"
    )
