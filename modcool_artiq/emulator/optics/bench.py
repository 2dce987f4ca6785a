"""The optical table: as time passes, it turns queued RTIO events into light on the ion.

A *burst* is a group of events that were submitted together, such as a DMA trace. `Bursts` is a list
of (start time, burst), and a burst's own times count from its start. To *play* events is to work
through them one by one, which is slow. An *effect* is the cached result of playing some bursts,
from cooling light to cooling light. The light in between is a *shot*.

The `Topology` says which channel drives which beam, and a beam's *role* is its name, such as "red".
A *phase accumulator* is a DDS's running phase. Names that end in `_mu` are in machine units.
"""

from dataclasses import dataclass, field

from modcool_artiq.emulator.cards.events import Bursts, Event, in_order, parted
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.light import Light, Segment
from modcool_artiq.emulator.optics.beam_paths import BeamPaths
from modcool_artiq.emulator.optics.beams import COHERENT_ROLES, PhaseAccumulator
from modcool_artiq.emulator.optics.effects import BurstEffect, EffectCache
from modcool_artiq.emulator.optics.player import DdsUpdate, EventPlayer


@dataclass
class BenchRecording:
    """The events that fired and the light that they made, in absolute machine units."""

    events: list[Event] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)


class Bench:
    """Holds events until their time has come, and then gives the ion their light.

    Events whose effect is known from an earlier shot are not played again. A message for each
    event that fails is appended to `errors`.

    Attributes:
        time_mu: The time up to which the ion has had its light.
        queue: The bursts of events that have not fired yet, each with its start time.
        recording: While this is set, every event is played, and is noted in it with its light.
    """

    def __init__(self, topology: Topology, ion: Ion, errors: list[str]) -> None:
        self._topology = topology
        self._ion = ion
        self._errors = errors
        self.time_mu = 0
        self.queue: Bursts = []
        self.recording: BenchRecording | None = None

        self._effects = EffectCache(topology, ion, self._current_accumulators)
        self._state = self._effects.state(Registers.at_start_up(topology))
        self._accumulators = {
            role: PhaseAccumulator()
            for role, source in topology.sources.items()
            if role in COHERENT_ROLES and source.chip is not None
        }
        # Known effects restart phases too, but `_accumulators` is updated only when it is needed.
        # This holds the last effect that restarted each set of beams, with its start time.
        self._pending_restarts: dict[frozenset[str], tuple[int, BurstEffect]] = {}

        # What is unfinished at `time_mu`: writes in the DDS pipelines, changes of light on their
        # way to the ion, and the reader's shot in progress.
        self._dds_updates: list[DdsUpdate] = []
        self._paths: BeamPaths | None = None
        self._reader = ion.new_reader()
        # Whether nothing is on its way to the ion, and no shot awaits its cooling light.
        self._settled = True

    @property
    def registers(self) -> Registers:
        """The crate's registers now. They must not be changed."""
        return self._state.registers

    @property
    def light(self) -> Light:
        """The light that the RF now makes once it has settled, with all phases given as zero."""
        return self._state.light

    def reset(self) -> None:
        """Drop the queued events, which may cut an SPI transaction short."""
        self.queue = []
        self._state = self._effects.state(self.registers.after_reset())

    def run_until(self, until_mu: int) -> None:
        """Fire the events before `until_mu`, and give the ion its light up to then.

        If the ion is in steady cooling light, the events' cached effect is used, provided that it
        lies wholly within this span of time. Otherwise the events are played.
        """
        since_mu, ion = self.time_mu, self._ion
        if until_mu <= since_mu:
            return
        if self._effects.data_sheet is not ion.nominal:  # A test or the controller has changed it.
            self._effects = EffectCache(self._topology, ion, self._current_accumulators)
            self._state = self._effects.state(self.registers)
        due = self._take_due(until_mu)
        # A state's `intervals` are empty unless its light is cooling light.
        is_cooling_steadily = self._settled and self._state.intervals
        if not is_cooling_steadily or self.recording is not None:
            self._play_events(due, until_mu)
        elif not due:
            ion.illuminate(self._state.intervals, since_mu, since_mu, until_mu)
        else:
            start_mu = due[0][0]
            effect = self._effects.effect(self._state, due)
            if (
                effect is not None
                and since_mu <= start_mu + effect.first_mu
                and start_mu + effect.settled_mu <= until_mu
            ):
                self._state = effect.final_state
                self._pending_restarts[effect.restarted_roles] = start_mu, effect
                ion.illuminate(effect.intervals, start_mu, since_mu, until_mu)
            else:
                self._play_events(due, until_mu)
        self.time_mu = until_mu

    def _take_due(self, until_mu: int) -> Bursts:
        """Remove the events before `until_mu` from the queue, and return them."""
        queue = self.queue
        self.queue = []
        for start_mu, burst in queue:
            if start_mu + burst.last_mu >= until_mu:
                return self._requeue_late_events(queue, until_mu)
        return queue

    def _requeue_late_events(self, bursts: Bursts, until_mu: int) -> Bursts:
        """Put the events from `until_mu` on back in the queue, and return the others."""
        due: Bursts = []
        for start_mu, burst in bursts:
            if start_mu + burst.first_mu >= until_mu:
                self.queue.append((start_mu, burst))
            elif start_mu + burst.last_mu < until_mu:
                due.append((start_mu, burst))
            else:
                early, late = parted(burst, until_mu - start_mu)
                due.append((start_mu, early))
                self.queue.append((start_mu, late))
        return due

    def _current_accumulators(self) -> dict[str, PhaseAccumulator]:
        """Bring the 729 nm beams' phase accumulators up to date, and return them."""
        restarts = [
            (accumulator.delayed(start_mu), role)
            for start_mu, effect in self._pending_restarts.values()
            for role, accumulator in effect.accumulators.items()
        ]
        self._pending_restarts.clear()
        for accumulator, role in sorted(restarts):  # They sort by time, so the latest stays.
            self._accumulators[role] = accumulator
        return self._accumulators

    def _play_events(self, due: Bursts, until_mu: int) -> None:
        """Play the events one by one, and give the ion its light up to `until_mu`."""
        since_mu = self.time_mu
        events = in_order(due, 0)
        player = EventPlayer(
            self._topology,
            self._effects.optics,
            self._state.registers,
            self._state.outputs,
            self._current_accumulators(),
            self._dds_updates,
            since_mu,
            self._paths,
        )
        player.play(events)
        player.finish(until_mu)
        self._paths = None if player.paths.settled else player.paths
        self._state = self._effects.state(player.registers)
        for error, channel, time_mu in player.dropped:
            self._errors.append(f"{error} on {self._topology.name(channel)} at {time_mu} mu")
        if self.recording is not None:
            self.recording.events += events
            self.recording.segments += player.segments

        self._settled = False  # It must stay so if the reader refuses the light.
        # The reader turns segments of constant light into intervals of cooling light, with shots
        # between.
        intervals = self._reader.read(player.segments, since_mu, self._ion.nominal)
        self._settled = self._reader.between_shots and not self._dds_updates and self._paths is None
        self._ion.illuminate(intervals, since_mu, since_mu, until_mu)
