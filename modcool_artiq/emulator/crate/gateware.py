"""RTIO and DMA as ARTIQ's own drivers use them, one word at a time.

Our Python drivers know what each of their calls means. ARTIQ's own drivers, in a compiled kernel,
hand over only raw events: a time, a target (channel << 8 | address) and a word of data. These are
decoded here to find the inputs that they ask for and the features that the emulator lacks.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from modcool_artiq.emulator.cards import protocol, rtio
from modcool_artiq.emulator.cards.dac import DAC_WORD_BITS, Dac
from modcool_artiq.emulator.cards.events import Burst, burst
from modcool_artiq.emulator.crate.fifos import Fifos
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.language import DMAError

if TYPE_CHECKING:
    from modcool_artiq.emulator.crate.crate import Crate

# The words that open and close an EdgeCounter's gate on one kind of edge.
_WHOLE_GATE_WORDS = {
    rtio.COUNT_RISING | rtio.RESET_COUNT,
    rtio.COUNT_FALLING | rtio.RESET_COUNT,
    rtio.SEND_COUNT,
}
# The bits of an AD9910's control registers whose effect on the light is not modelled.
_UNEMULATED_DDS_MODES = {
    protocol.CFR1: {protocol.CFR1_RAM: "RAM", protocol.CFR1_SHIFT_KEYING: "output shift keying"},
    protocol.CFR2: {protocol.CFR2_RAMP: "ramp"},
}


class _InputRequest(NamedTuple):
    """An input event that an output event asks for, and that comes `delay_mu` after it.

    `data_at` is called at that moment, with the time, and returns the input's data.
    """

    channel: int
    delay_mu: int
    data_at: Callable[[int], int]


class Gateware:
    """Passes output events on to the crate, and queues the input events that they will cause."""

    def __init__(self, crate: "Crate") -> None:
        topology = crate.topology
        self._crate = crate
        self._topology = topology
        self.fifos = Fifos(crate)
        self.read = self.fifos.read

        # By SPI bus: the configuration last written, and the last word if it was an instruction.
        self._spi_settings: dict[int, int] = defaultdict(int)
        self._instructions: dict[int, int | None] = {}
        self._dacs = {bus: Dac() for bus in topology.dac_buses}
        self._io_update_channels = {card.io_update for card in topology.cards.values()}
        # The role of the beam that each AD9910 makes.
        self._beam_of_chip = {
            source.chip: role for role, source in topology.sources.items() if source.is_ad9910
        }

        # A kernel knows a DMA trace by its address in memory. Here that is a serial number.
        self._last_address = 0
        self._addresses: dict[Burst, int] = {}
        self._traces: dict[int, tuple[Burst, list[_InputRequest]]] = {}
        # The requests in the trace that is being recorded, with delays from its start.
        self._recorded_requests: list[_InputRequest] = []

    def write(self, time_mu: int, target: int, data: int) -> None:
        """Submit an output event or record it for DMA, as ARTIQ's `rtio_output` does."""
        crate = self._crate
        channel, address = rtio.split_target(target)
        if channel in self._topology.buses:
            request = self._decode_spi(channel, address, data)
        else:
            request = self._decode_ttl(channel, address, data)
        event = burst(((0, target, data),))
        if crate.dma_buffer is not None:
            crate.output(event, time_mu)
            if request:
                delay_mu = time_mu + request.delay_mu
                self._recorded_requests.append(request._replace(delay_mu=delay_mu))
        else:
            self._check_ion_is_not_ahead(time_mu)
            cost_mu = crate.dds_event_mu if self._leads_to_dds(channel) else crate.event_mu
            crate.output(event, time_mu, cost_mu)
            if request:
                self._expect(time_mu, request)

    def check_mode(self, bus: int, select: int, length: int, data: int) -> None:
        """Refuse an SPI word that puts a beam's AD9910 in a mode where its light would be wrong.

        The word is the top `length` bits of `data`, for chip `select` on the SPI channel `bus`.
        Every word must pass through here, since a register's address comes in the word before its
        value.
        """
        beam = self._beam_of_chip.get((bus, select))
        if beam is None:
            return
        register = self._instructions.get(bus)
        if length == protocol.INSTRUCTION_BITS:
            self._instructions[bus] = data >> (rtio.WORD_BITS - length)
        else:
            self._instructions[bus] = None
        if register is not None and length == rtio.WORD_BITS:
            for bit, mode in _UNEMULATED_DDS_MODES.get(register, {}).items():
                if data & bit:
                    raise NotEmulated(f"the AD9910's {mode} mode is not emulated ({beam} beam)")

    def start_recording(self) -> None:
        """Send the events from now on into a DMA trace."""
        self._crate.start_trace()
        self._recorded_requests = []

    def stop_recording(self, name: str, duration_mu: int) -> None:
        """Store the trace under a name, and give up the address of any trace that it replaces."""
        crate = self._crate
        if crate.dma_buffer is None:
            raise DMAError("DMA is not recording")
        events = crate.store_trace(name, crate.dma_buffer, duration_mu)
        self._traces[self.address_of(events)] = events, self._recorded_requests
        stored = {trace for trace, _ in crate.traces.values()}
        for replaced in self._addresses.keys() - stored:
            del self._traces[self._addresses.pop(replaced)]

    def address_of(self, events: Burst) -> int:
        """Return the number by which a kernel knows a trace, whoever has recorded it."""
        if events not in self._addresses:
            self._last_address += 1
            self._addresses[events] = self._last_address
            self._traces[self._last_address] = events, []
        return self._addresses[events]

    def play(self, start_mu: int, address: int) -> None:
        """Play the trace at an address from the time `start_mu`."""
        if address not in self._traces:
            raise DMAError("the handle's trace has been replaced")
        events, requests = self._traces[address]
        self._check_ion_is_not_ahead(start_mu + events.first_mu)
        self._crate.dma.play(events, start_mu)
        for request in requests:
            self._expect(start_mu, request)

    def _leads_to_dds(self, channel: int) -> bool:
        """Tell whether an event on this channel is part of a DDS write, which is slower."""
        if channel in self._io_update_channels:
            return True
        if channel not in self._topology.cards:
            return False
        select = self._spi_settings[channel] >> protocol.SPI_SELECT_SHIFT
        return select >= protocol.SELECT_FIRST_DDS

    def _check_ion_is_not_ahead(self, time_mu: int) -> None:
        """Refuse an event for a time that the ion has passed while a read looked for a photon.

        To find the next photon, a read simulates the ion beyond the CPU's present, `counter_mu`, up
        to `bench.time_mu`. The light in between can then no longer be changed.
        """
        if self._crate.counter_mu < time_mu < self._crate.bench.time_mu:
            raise NotEmulated("an output that reacts to a photon within its gate is not emulated")

    def _expect(self, start_mu: int, request: _InputRequest) -> None:
        """Queue the input event that is due `request.delay_mu` after `start_mu`."""
        time_mu = start_mu + request.delay_mu
        self.fifos.expect(request.channel, time_mu, functools.partial(request.data_at, time_mu))

    def _decode_ttl(self, channel: int, address: int, data: int) -> _InputRequest | None:
        """Refuse a gate that is not emulated, and return any sample that a TTL event asks for.

        A sample is one reading of the line's level. None means that no input event will follow.
        """
        topology = self._topology
        is_pmt = channel == topology.inputs["pmt"]
        if channel in topology.counters:
            if is_pmt and data not in _WHOLE_GATE_WORDS:
                raise NotEmulated("the PMT's counter is emulated only for whole gates on one edge")
        elif channel in topology.bidirectional and address >= rtio.SENSITIVITY:
            if is_pmt and data == rtio.BOTH_EDGES:
                raise NotEmulated("a gate on both edges of the PMT's pulses is not emulated")
            if channel == topology.inputs.get("trigger") and data >= rtio.FALLING_EDGES:
                raise NotEmulated("the falling edges of the mains trigger are not emulated")
            if address == rtio.SAMPLE:
                return _InputRequest(channel, 0, functools.partial(self._crate.level, channel))
        return None

    def _decode_spi(self, bus: int, address: int, data: int) -> _InputRequest | None:
        """Follow an event on an SPI bus, and return any answer that it asks for."""
        if address == protocol.SPI_CONFIG:
            self._spi_settings[bus] = data
            return None
        setting = self._spi_settings[bus]
        length, divider, select = protocol.spi_setting(setting)
        self.check_mode(bus, select, length, data)
        dac_answer = None
        if bus in self._dacs and length == DAC_WORD_BITS:
            dac_answer = self._dacs[bus].shift(data >> (rtio.WORD_BITS - length))
        if not setting & protocol.SPI_INPUT:
            return None
        delay_mu = protocol.transfer_mu(length, divider)
        if bus in self._topology.cards:
            return _InputRequest(bus, delay_mu, lambda _: self._crate.bench.registers["reply", bus])
        if dac_answer is None:
            chip = f"the chip on {self._topology.name(bus)}"
            raise NotEmulated(f"reading {chip} is not emulated. {STAND_IN_ADVICE}")
        return _InputRequest(bus, delay_mu, lambda _: dac_answer)
