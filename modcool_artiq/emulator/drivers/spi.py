"""The SPI bus of an Urukul card."""

from collections.abc import Iterable
from typing import Any

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.drivers.base import Driver, lacking
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated

WRITE_DIVIDER = 2
_SELECT_SEVERAL_DDS = 3


def _check_select(select: int) -> None:
    if select == _SELECT_SEVERAL_DDS:
        raise NotEmulated("chip_select 3, which writes to several DDSs, is not emulated")


@lacking("frequency_to_div get_rtio_channels ref_period_mu set_config update_xfer_duration_mu")
class SPIMaster(Driver):
    """Shifts words to and from the chips of an Urukul. The bus of any other card refuses."""

    def __init__(self, dmgr: Any, channel: int, core_device: str = "core", **ignored: Any) -> None:
        super().__init__(dmgr.get(core_device))
        self.channel = channel
        self._serves_urukul = channel in self._crate.topology.cards
        self._flags = self._length = self._select = self._event_cost_mu = 0
        self.xfer_duration_mu = 0

    def _refusal(self, method: str) -> NotEmulated:
        return NotEmulated(
            f"SPIMaster.{method} is not emulated, except on an Urukul's bus and after "
            f"set_config_mu. {STAND_IN_ADVICE}"
        )

    def set_config_mu(self, flags: int, length: int, div: int, cs: int) -> None:
        if not self._serves_urukul:
            raise self._refusal("set_config_mu")
        _check_select(cs)
        self._event_cost_mu = self._crate.dds_event_mu if cs >= protocol.SELECT_FIRST_DDS else 0
        target = self.channel << 8 | protocol.SPI_CONFIG
        word = protocol.spi_word(flags, length, div, cs)
        self._emit(((0, target, word),), 8, self._event_cost_mu)
        self._flags, self._length, self._select = flags, length, cs
        self.xfer_duration_mu = protocol.transfer_mu(length, div)

    def write(self, data: int) -> None:
        if not self._length:
            raise self._refusal("write")
        crate, data = self._crate, int(data) & 0xFFFFFFFF
        asks = self._flags & protocol.SPI_INPUT
        if asks and crate.dma_buffer is not None:
            raise NotEmulated(
                "a read while DMA is recording is not emulated: on hardware, a driver that "
                "awaits the answer would wait for ever"
            )
        crate.gateware.check_mode(self.channel, self._select, self._length, data)
        event = 0, self.channel << 8, data
        end_mu = self._emit((event,), self.xfer_duration_mu, self._event_cost_mu)
        if asks:
            crate.gateware.fifos.expect(self.channel, end_mu, self._reply)

    def _reply(self) -> int:
        return self._crate.bench.registers["reply", self.channel]

    def read(self) -> int:
        """Wait for the oldest unread answer, which may be one that another kernel has left."""
        unsigned = self._crate.gateware.read(-1, self.channel)[1]
        return (unsigned + 2**31) % 2**32 - 2**31

    def transaction(
        self,
        start_mu: int,
        select: int,
        words: Iterable[tuple[int, int]],
        divider: int = WRITE_DIVIDER,
        last_flags: int = protocol.SPI_END,
    ) -> tuple[list[Event], int]:
        """Return the events that send (length, value) words to one chip, and their end."""
        _check_select(select)
        events: list[Event] = []
        words = list(words)
        for index, (length, value) in enumerate(words, 1):
            flags = last_flags if index == len(words) else 0
            word = protocol.spi_word(protocol.SPI_CS_POLARITY | flags, length, divider, select)
            events.append((start_mu, self.channel << 8 | protocol.SPI_CONFIG, word))
            events.append((start_mu + 8, self.channel << 8, value << 32 - length & 0xFFFFFFFF))
            start_mu += 8 + protocol.transfer_mu(length, divider)
        return events, start_mu
