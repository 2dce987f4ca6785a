"""Play output events in time order, and work out the light that they make."""

import copy
import heapq
from collections.abc import Iterable
from typing import Any

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Chip, Topology
from modcool_artiq.emulator.ion.light import Segment
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beams import COHERENT, Accumulator, Optics, Output
from modcool_artiq.emulator.optics.flight import Flight

# Writes on their way through a DDS's pipeline: when they arrive, the chip, and the writes.
Update = tuple[int, Chip, Any]


class Replay:
    """One pass over the events from `origin_mu` on, when `registers` give the beams `outputs`.

    `repeatable` tells that the light, up to a common phase, would be the same at any other
    origin: no tone was lit with a phase left over from before. `flight` holds the light that an
    earlier pass has left on its way, if any. It, `accumulators` and `updates` change in place.
    """

    def __init__(
        self,
        topology: Topology,
        true: Optics,
        registers: Registers,
        outputs: dict[str, Output],
        accumulators: dict[str, Accumulator],
        updates: list[Update],
        origin_mu: int,
        flight: Flight | None = None,
    ) -> None:
        self._topology, self._optics = topology, true
        self.registers, self._outputs = Registers(registers), dict(outputs)
        self.accumulators, self._updates = accumulators, updates
        self.segments: list[Segment] = []
        self.errors: list[tuple[str, int, int]] = []
        self.restarted: set[str] = set()
        self.repeatable = not updates
        self._busy_until_mu: dict[int, int] = {}
        sources = topology.sources
        self._cards = {card.io_update: card for card in topology.cards.values()}
        self._chips = {source.chip: role for role, source in sources.items()}
        self._switched: dict[int | None, list[str]] = {}
        for role, source in sources.items():
            for channel in (source.switch, source.rf_switch):
                self._switched.setdefault(channel, []).append(role)
        for role in accumulators:
            accumulators[role] = accumulators[role].moved_to(origin_mu)
        self.flight = flight or Flight(topology, true, self._outputs, accumulators, origin_mu)

    def copy(self) -> "Replay":
        """Return a replay that goes on from here without changing this one."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict | list | set):
                setattr(other, name, type(value)(value))
        other.flight = self.flight.copy()
        return other

    def play(self, events: list[Event]) -> None:
        """Apply events that are sorted by time."""
        registers, updates = self.registers, self._updates
        for time_mu, target, data in self._without_collisions(events):
            while updates and updates[0][0] <= time_mu:
                self._arrive(*heapq.heappop(updates))
            channel, address = target >> 8, target & 0xFF
            if channel in self._topology.cards:
                self._spi(time_mu, channel, address, data)
            elif address == 0 and channel not in self._topology.counters:
                rose = data & 1 and not registers["ttl", channel]
                registers["ttl", channel] = data & 1
                if rose and channel in self._cards:
                    self._io_update(time_mu, self._cards[channel].bus)
                self._refresh(time_mu, self._switched.get(channel, ()))
            elif address == 1:
                registers["drives", channel] = data & 1
                self._refresh(time_mu, self._switched.get(channel, ()))

    def finish(self, until_mu: int) -> None:
        """Close the last segment at `until_mu`."""
        updates = self._updates
        while updates and updates[0][0] <= until_mu:
            self._arrive(*heapq.heappop(updates))
        self.segments = self.flight.take(until_mu)
        self.repeatable &= not updates and self.flight.settled and self.flight.repeatable

    def settle(self, last_mu: int) -> int:
        """Finish once the events up to `last_mu` have had all their effect; return that time."""
        while self._updates:
            last_mu = max(last_mu, self._updates[0][0])
            self._arrive(*heapq.heappop(self._updates))
        settled_mu = max(last_mu, self.flight.last_arrival_mu) + 1
        self.finish(settled_mu)
        return settled_mu

    @property
    def buses_free_mu(self) -> int:
        """When the last SPI transfer ends."""
        return max(self._busy_until_mu.values(), default=0)

    def _without_collisions(self, events: list[Event]) -> list[Event]:
        """Drop events that share a channel and a coarse cycle, unless one replaces the other."""
        if len({(time_mu >> 3, target >> 8) for time_mu, target, _ in events}) == len(events):
            return events
        cycles: dict[tuple[int, int], list[Event]] = {}
        for event in events:
            cycles.setdefault((event[0] >> 3, event[1] >> 8), []).append(event)
        kept, topology = [], self._topology
        for (_, channel), group in cycles.items():
            can_replace = channel not in topology.cards and channel not in topology.counters
            if len(group) == 1 or (can_replace and len({e[:2] for e in group}) == 1):
                kept.append(group[-1])
            else:
                self.errors.append(("collision", channel, group[0][0]))
        return kept

    def _spi(self, time_mu: int, bus: int, address: int, data: int) -> None:
        registers = self.registers
        if time_mu < self._busy_until_mu.get(bus, time_mu):
            self.errors.append(("busy error", bus, time_mu))
        elif address == protocol.SPI_CONFIG:
            registers["spi", bus] = data
        else:
            self._busy_until_mu[bus] = time_mu + registers.shift(bus, data)
            if registers["spi", bus] >> 24 < protocol.SELECT_FIRST_DDS:
                self._refresh(time_mu, self._topology.sources)

    def _io_update(self, time_mu: int, bus: int) -> None:
        for chip, writes in self.registers.take_buffers(bus):
            arrival_mu = time_mu
            if chip in self._chips:
                source = self._topology.sources[self._chips[chip]]
                arrival_mu += (source.grid_mu - time_mu) % 4 + source.latency_mu
            heapq.heappush(self._updates, (arrival_mu, chip, writes))

    def _arrive(self, time_mu: int, chip: Chip, writes: Any) -> None:
        self.registers.activate(chip, writes)
        role = self._chips.get(chip)
        if role is None:
            return
        clears = self.registers.read(chip, protocol.CFR1) & protocol.CFR1_AUTOCLEAR
        if restart := bool(role in COHERENT and clears):
            self.accumulators[role] = Accumulator(time_mu, 0.0, self.accumulators[role].rate)
            self.restarted.add(role)
            self.repeatable &= role != "common"
        self._refresh(time_mu, (role,), restart)

    def _refresh(self, time_mu: int, roles: Iterable[str], restart: bool = False) -> None:
        """Read some beams' outputs anew, and send any change on its way to the ion."""
        for role in roles:
            source = self._topology.sources[role]
            now = beams.output(source, self.registers, self._topology, self._optics)
            if now == self._outputs[role] and not restart:
                continue
            self._outputs[role] = now
            accumulator = self.accumulators.get(role)
            if accumulator and accumulator.rate != now.rate:
                accumulator = Accumulator(time_mu, accumulator.at(time_mu) % 1, now.rate)
                self.accumulators[role] = accumulator
                self.repeatable &= role in self.restarted
            self.flight.send(time_mu, role, now, accumulator, restart)
