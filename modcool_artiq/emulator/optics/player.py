"""Play RTIO output events in time order, and work out the light that they make.

An event is (time, target, data), and its target packs an RTIO channel and an address. Names that
end in `_mu` are in machine units, and a *coarse cycle* is one tick of the RTIO clock. A *card* is
an Urukul, known by the channel of its SPI *bus*. Its DDS chips buffer what is written to them until
a pulse on IO_UPDATE, and the writes then take a fixed time through the chip's *pipeline*.

A beam's *role* is its name, such as "red", and a *tone* is one frequency of the 729 nm light. An
*accumulator* is a DDS's running phase, and to *restart* it is to clear it. `BeamPaths` delays each
change on its way to the ion, and cuts the light into *segments* in which it is constant.
"""

import copy
import heapq
from collections.abc import Iterable
from typing import NamedTuple

from modcool_artiq.emulator.cards import protocol, rtio
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Chip, Topology
from modcool_artiq.emulator.ion.light import Segment
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beam_paths import BeamPaths
from modcool_artiq.emulator.optics.beams import COHERENT_ROLES, BeamOutput, Optics, PhaseAccumulator

# An AD9910 samples IO_UPDATE once in this many machine units.
_SYNC_CYCLE_MU = 4


class DdsUpdate(NamedTuple):
    """Writes of (address, value) in a DDS's pipeline, which reach its output at `time_mu`."""

    time_mu: int
    chip: Chip
    writes: tuple[tuple[int, int], ...]


class DroppedEvent(NamedTuple):
    """An event that the gateware would drop and log, with ARTIQ's name for the `error`."""

    error: str
    channel: int
    time_mu: int


class EventPlayer:
    """One pass over the events from `origin_mu` on, when `registers` give the beams `outputs`.

    An earlier pass may have left DDS `updates` and light in the beam `paths` on their way. Those
    two and the `accumulators` are changed in place.

    Attributes:
        segments: The light at the ion, once the pass has finished.
        dropped: The events that failed.
        restarted_roles: The 729 nm beams whose phase accumulators have been cleared.
        repeatable: Whether the light would be the same from any other origin, up to a common
            phase. It would not if a tone was lit with a phase left over from before.
    """

    def __init__(
        self,
        topology: Topology,
        optics: Optics,
        registers: Registers,
        outputs: dict[str, BeamOutput],
        accumulators: dict[str, PhaseAccumulator],
        updates: list[DdsUpdate],
        origin_mu: int,
        paths: BeamPaths | None = None,
    ) -> None:
        self._topology = topology
        self._optics = optics
        self.registers = Registers(registers)
        self._outputs = dict(outputs)
        self._updates = updates  # This is a heap.
        self._busy_until_mu: dict[int, int] = {}
        self.segments: list[Segment] = []
        self.dropped: list[DroppedEvent] = []
        self.restarted_roles: set[str] = set()
        # Writes that are left from an earlier pass tie this one to its time.
        self.repeatable = not updates

        self._card_of_io_update = {card.io_update: card for card in topology.cards.values()}
        self._role_of_chip = {source.chip: role for role, source in topology.sources.items()}
        self._roles_of_switch: dict[int | None, list[str]] = {}
        for role, source in topology.sources.items():
            for channel in (source.switch, source.rf_switch):
                self._roles_of_switch.setdefault(channel, []).append(role)

        self.accumulators = accumulators
        for role in accumulators:
            accumulators[role] = accumulators[role].moved_to(origin_mu)
        if paths is None:
            paths = BeamPaths(topology, optics, self._outputs, accumulators, origin_mu)
        self.paths = paths

    def copy(self) -> "EventPlayer":
        """Return a player that goes on from here without changing this one."""
        other = copy.copy(self)
        other.registers = Registers(self.registers)
        other._outputs = self._outputs.copy()
        other._updates = self._updates.copy()
        other._busy_until_mu = self._busy_until_mu.copy()
        other.dropped = self.dropped.copy()
        other.restarted_roles = self.restarted_roles.copy()
        other.accumulators = self.accumulators.copy()
        other.paths = self.paths.copy()
        return other

    def play(self, events: list[Event]) -> None:
        """Apply events that are sorted by time."""
        topology, updates = self._topology, self._updates
        for time_mu, target, data in self._without_collisions(events):
            while updates and updates[0].time_mu <= time_mu:
                self._apply_next_update()
            channel = target >> rtio.CHANNEL_SHIFT
            address = target & rtio.ADDRESS_MASK
            if channel in topology.cards:
                self._write_spi(time_mu, channel, address, data)
            elif address == rtio.LEVEL and channel not in topology.counters:
                self._set_ttl(time_mu, channel, data & 1)
            elif address == rtio.OUTPUT_ENABLE:
                # This makes a bidirectional TTL an output or an input.
                self.registers["drives", channel] = data & 1
                self._send_changes(time_mu, self._roles_of_switch.get(channel, ()))

    def finish(self, until_mu: int) -> None:
        """End the pass at `until_mu`, and fill in `segments`."""
        while self._updates and self._updates[0].time_mu <= until_mu:
            self._apply_next_update()
        self.segments = self.paths.take_segments(until_mu)
        if self._updates or not self.paths.settled or not self.paths.repeatable:
            self.repeatable = False

    def finish_when_settled(self, last_mu: int) -> int:
        """End the pass once the events have had all their effect at the ion, and return that time.

        `last_mu` is the time of the last event.
        """
        while self._updates:
            last_mu = max(last_mu, self._updates[0].time_mu)
            self._apply_next_update()
        settled_mu = max(last_mu, self.paths.last_arrival_mu) + 1
        self.finish(settled_mu)
        return settled_mu

    @property
    def buses_free_mu(self) -> int:
        """When the last SPI transfer ends."""
        return max(self._busy_until_mu.values(), default=0)

    def _without_collisions(self, events: list[Event]) -> list[Event]:
        """Drop events that share a channel and a coarse cycle, unless one replaces the others."""
        slots = [
            (time_mu // rtio.COARSE_MU, target >> rtio.CHANNEL_SHIFT)
            for time_mu, target, _ in events
        ]
        if len(set(slots)) == len(events):
            return events
        events_by_slot: dict[tuple[int, int], list[Event]] = {}
        for slot, event in zip(slots, events, strict=True):
            events_by_slot.setdefault(slot, []).append(event)
        kept = []
        for (_, channel), together in events_by_slot.items():
            if len(together) == 1 or self._last_replaces_others(channel, together):
                kept.append(together[-1])
            else:
                first_time_mu, _, _ = together[0]
                self.dropped.append(DroppedEvent("collision", channel, first_time_mu))
        return kept

    def _last_replaces_others(self, channel: int, events: list[Event]) -> bool:
        """Tell whether events are all for one time and address, on a channel that allows that."""
        if channel in self._topology.cards or channel in self._topology.counters:
            return False
        return len({(time_mu, target) for time_mu, target, _ in events}) == 1

    def _set_ttl(self, time_mu: int, channel: int, level: int) -> None:
        """Set a TTL's level. It may be a switch, or a card's IO_UPDATE."""
        rises = level and not self.registers["ttl", channel]
        self.registers["ttl", channel] = level
        if rises and channel in self._card_of_io_update:
            self._io_update(time_mu, self._card_of_io_update[channel].bus)
        self._send_changes(time_mu, self._roles_of_switch.get(channel, ()))

    def _write_spi(self, time_mu: int, bus: int, address: int, data: int) -> None:
        """Configure the SPI master of a card, or shift a word out of it."""
        if time_mu < self._busy_until_mu.get(bus, time_mu):
            self.dropped.append(DroppedEvent("busy error", bus, time_mu))
        elif address == protocol.SPI_CONFIG:
            self.registers["spi", bus] = data
        else:
            # `shift` sends the word to the card, and returns the machine units that this takes.
            self._busy_until_mu[bus] = time_mu + self.registers.shift(bus, data)
            _, _, chip_select = protocol.spi_setting(self.registers["spi", bus])
            # The card's switches and attenuators act at once. A DDS waits for IO_UPDATE.
            if chip_select < protocol.SELECT_FIRST_DDS:
                self._send_changes(time_mu, self._topology.sources)

    def _io_update(self, time_mu: int, bus: int) -> None:
        """Move the writes that a card's chips have buffered into their pipelines."""
        for chip, writes in self.registers.take_buffers(bus):
            arrival_mu = time_mu
            if chip in self._role_of_chip:
                source = self._topology.sources[self._role_of_chip[chip]]
                # The chip next samples IO_UPDATE at `grid_mu` past a multiple of the sync cycle,
                # and its output changes `latency_mu` after that.
                arrival_mu += (source.grid_mu - time_mu) % _SYNC_CYCLE_MU + source.latency_mu
            heapq.heappush(self._updates, DdsUpdate(arrival_mu, chip, writes))

    def _apply_next_update(self) -> None:
        """Put the earliest writes in any pipeline into force."""
        time_mu, chip, writes = heapq.heappop(self._updates)
        self.registers.activate(chip, writes)
        role = self._role_of_chip.get(chip)
        if role is None:
            return
        # With the autoclear bit set in its control register CFR1, every update clears a DDS's
        # phase.
        clears_phase = bool(self.registers.read(chip, protocol.CFR1) & protocol.CFR1_AUTOCLEAR)
        restarts_phase = clears_phase and role in COHERENT_ROLES
        if restarts_phase:
            self.accumulators[role] = PhaseAccumulator(time_mu, 0.0, self.accumulators[role].rate)
            self.restarted_roles.add(role)
            if role == "common":  # Both tones jump by a phase that depends on the time.
                self.repeatable = False
        self._send_changes(time_mu, (role,), restarts_phase)

    def _send_changes(
        self, time_mu: int, roles: Iterable[str], restarts_phase: bool = False
    ) -> None:
        """Read some beams' outputs anew, and send any change on its way to the ion."""
        for role in roles:
            source = self._topology.sources[role]
            output = beams.output(source, self.registers, self._topology, self._optics)
            if output == self._outputs[role] and not restarts_phase:
                continue
            self._outputs[role] = output
            accumulator = self.accumulators.get(role)
            if accumulator is not None and accumulator.rate != output.rate:
                # The phase goes on from where it is, at the new frequency.
                accumulator = PhaseAccumulator(time_mu, accumulator.at(time_mu) % 1, output.rate)
                self.accumulators[role] = accumulator
                if role not in self.restarted_roles:
                    self.repeatable = False
            self.paths.send(time_mu, role, output, accumulator, restarts_phase)
