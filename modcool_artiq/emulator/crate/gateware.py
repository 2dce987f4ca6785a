"""RTIO and DMA as ARTIQ's own drivers use them: one word at a time, with no driver of ours."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.dac import Dac
from modcool_artiq.emulator.cards.events import Burst, burst, joined
from modcool_artiq.emulator.crate import inputs
from modcool_artiq.emulator.crate.fifos import Fifos
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.language import DMAError

if TYPE_CHECKING:
    from modcool_artiq.emulator.crate.crate import Crate

# An input event that an output asks for: its channel, its delay, and what gives its data then.
Request = tuple[int, int, Callable[[int], int]]
_COUNTER_WORDS = {
    inputs.COUNT_RISING | inputs.RESET_COUNT,
    inputs.COUNT_FALLING | inputs.RESET_COUNT,
    inputs.SEND_COUNT,
}
# The bits of an AD9910's control registers whose effect on the light is not modelled.
_DDS_MODES = {
    protocol.CFR1: {1 << 31: "RAM", 1 << 9: "output shift keying"},
    protocol.CFR2: {1 << 19: "ramp"},
}


class Gateware:
    """Passes events on to the crate, and queues the input events that they will cause."""

    def __init__(self, crate: "Crate") -> None:
        self._crate, self._topology = crate, crate.topology
        self.fifos = Fifos(crate)
        self.read = self.fifos.read
        self._settings: dict[int, int] = defaultdict(int)
        self._instructions: dict[int, int | None] = {}
        self._dacs = {bus: Dac() for bus in self._topology.dac_buses}
        self._beams = {s.chip: role for role, s in self._topology.sources.items() if s.is_ad9910}
        self._io_updates = {card.io_update for card in self._topology.cards.values()}
        self._recorded: list[Request] = []
        self._addresses: dict[Burst, int] = {}
        self._traces: dict[int, tuple[Burst, list[Request]]] = {}
        self._last_address = 0

    def write(self, time_mu: int, target: int, data: int) -> None:
        """Submit an output event, or record it for DMA."""
        crate, channel = self._crate, target >> 8
        is_bus = channel in self._topology.buses
        request = self._spi(target, data) if is_bus else self._ttl(target, data)
        if crate.dma_buffer is not None:
            crate.output(burst(((0, target, data),)), time_mu)
            if request:
                self._recorded.append((channel, time_mu + request[1], request[2]))
            return
        self._check_order(time_mu)
        to_dds = channel in self._io_updates or (
            channel in self._topology.cards
            and self._settings[channel] >> 24 >= protocol.SELECT_FIRST_DDS
        )
        crate.output(burst(((0, target, data),)), time_mu, crate.dds_event_mu if to_dds else 0)
        if request:
            self._expect(time_mu, *request)

    def _check_order(self, time_mu: int) -> None:
        if self._crate.counter_mu < time_mu < self._crate.bench.time_mu:
            raise NotEmulated("an output that reacts to a photon within its gate is not emulated")

    def _expect(
        self, start_mu: int, channel: int, delay_mu: int, data: Callable[[int], int]
    ) -> None:
        time_mu = start_mu + delay_mu
        self.fifos.expect(channel, time_mu, functools.partial(data, time_mu))

    def _ttl(self, target: int, data: int) -> Request | None:
        channel, address, topology = target >> 8, target & 0xFF, self._topology
        if channel in topology.counters:
            if channel == topology.inputs["pmt"] and data not in _COUNTER_WORDS:
                raise NotEmulated("the PMT's counter is emulated only for whole gates on one edge")
        elif channel in topology.bidirectional and address >= inputs.SENSITIVITY:
            if channel == topology.inputs["pmt"] and data == 3:
                raise NotEmulated("a gate on both edges of the PMT's pulses is not emulated")
            if channel == topology.inputs.get("trigger") and data > 1:
                raise NotEmulated("the falling edges of the mains trigger are not emulated")
            if address == inputs.SAMPLE:
                return channel, 0, lambda time_mu: self._crate.level(channel, time_mu)
        return None

    def _spi(self, target: int, data: int) -> Request | None:
        bus = target >> 8
        if target & 0xFF == protocol.SPI_CONFIG:
            self._settings[bus] = data
            return None
        setting = self._settings[bus]
        length, divider, select = protocol.spi_setting(setting)
        self.check_mode(bus, select, length, data)
        is_dac = bus in self._dacs and length == 24
        answer = self._dacs[bus].shift(data >> 8) if is_dac else 0
        if not setting & protocol.SPI_INPUT:
            return None
        delay_mu = protocol.transfer_mu(length, divider)
        if bus in self._topology.cards:
            return bus, delay_mu, lambda time_mu: self._crate.bench.registers["reply", bus]
        if not is_dac:
            chip = f"the chip on {self._topology.name(bus)}"
            raise NotEmulated(f"reading {chip} is not emulated. {STAND_IN_ADVICE}")
        return bus, delay_mu, lambda time_mu: answer

    def check_mode(self, bus: int, select: int, length: int, data: int) -> None:
        """Refuse an SPI word that sets a mode in which a beam's light would be wrong."""
        if (bus, select) not in self._beams:
            return
        register = self._instructions.get(bus)
        self._instructions[bus] = data >> 24 if length == 8 else None
        if register is not None and length == 32:
            for bit, mode in _DDS_MODES.get(register, {}).items():
                if data & bit:
                    beam = self._beams[bus, select]
                    raise NotEmulated(f"the AD9910's {mode} mode is not emulated ({beam} beam)")

    def start_recording(self) -> None:
        """Send the events from now on into a DMA trace."""
        if self._crate.dma_buffer is not None:
            raise DMAError("DMA is already recording")
        self._crate.dma_buffer, self._recorded = [], []

    def stop_recording(self, name: str, duration_mu: int) -> None:
        """Store the trace under a name, and at a new address."""
        crate = self._crate
        events, crate.dma_buffer = joined(tuple(crate.dma_buffer or ())), None
        crate.traces[name] = events, duration_mu
        self._traces[self.address_of(events)] = events, self._recorded
        for gone in self._addresses.keys() - {trace for trace, _ in crate.traces.values()}:
            del self._traces[self._addresses.pop(gone)]
        seconds = len(events.events) * crate.speeds.dma_record_event
        crate.wait_until(crate.counter_mu + crate.mu(seconds))

    def address_of(self, events: Burst) -> int:
        """Return the number by which a kernel knows a trace, whoever recorded it."""
        if events not in self._addresses:
            self._last_address = self._addresses[events] = self._last_address + 1
            self._traces[self._last_address] = events, []
        return self._addresses[events]

    def play(self, start_mu: int, address: int) -> None:
        """Play a trace."""
        if address not in self._traces:
            raise DMAError("the handle's trace has been replaced")
        crate, (events, requests) = self._crate, self._traces[address]
        self._check_order(start_mu + events.first_mu)
        crate.dma.play(events, start_mu)
        for request in requests:
            self._expect(start_mu, *request)
