"""Remember what bursts of events do, so that a shot that is repeated is worked out only once.

A *burst* is a group of RTIO events that were submitted together, such as a DMA trace. What some
bursts do depends on the registers that they find. It does not depend on when they are played, if
they begin and end in cooling light and restart the phase of each tone that they use.

`Bursts` is a list of (start time, burst). A *shot* is the light between two intervals of cooling
light, and a *tone* is one frequency of the 729 nm light. A beam's *role* is its name, such as
"red". A *phase accumulator* is a DDS's running phase, and to *restart* it is to clear it. An
`EventPlayer` turns events into segments of constant light, and a `LightReader` turns those into
intervals of cooling light, with the shots between.

Names that end in `_mu` are in machine units, and a *coarse cycle* is one tick of the RTIO clock,
`COARSE_MU` of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from modcool_artiq.emulator.cards.events import Bursts, in_order
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.rtio import COARSE_MU
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.ion import Ion
from modcool_artiq.emulator.ion.light import Light
from modcool_artiq.emulator.ion.light_reader import DopplerInterval, LightReader
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beams import BeamOutput, Optics, PhaseAccumulator
from modcool_artiq.emulator.optics.player import EventPlayer

# To bound the memory, each store starts afresh when it holds this many.
_MOST_STATES = 20_000
_MOST_EFFECTS = 20_000
_MOST_PLAYED_PREFIXES = 200
# This many of the first bursts are looked up one by one. That covers the bursts for cooling and for
# the wait for a trigger.
_BURSTS_TRIED_ALONE = 4


@dataclass(eq=False, slots=True)
class BenchState:
    """The registers at one moment, and the light that they make, without its phases.

    Equal states are one object. `intervals` is what the ion gets while no event comes. It is empty
    unless the light cools.
    """

    registers: Registers
    outputs: dict[str, BeamOutput]
    light: Light
    intervals: list[DopplerInterval]


@dataclass(eq=False, slots=True)
class BurstEffect:
    """What some bursts do, from cooling light to cooling light. Times count from the first's start.

    Attributes:
        final_state: The state that they leave.
        intervals: The cooling light that the ion gets, with the shots between.
        restarted_roles: The 729 nm beams whose phase they restart.
        accumulators: The phase accumulators of those beams, as they leave them.
        first_mu: The time of their first event.
        settled_mu: A time by which the light has stopped changing.
        clear_mu: An event from this time on meets none of theirs on a bus or in a coarse cycle.
    """

    final_state: BenchState
    intervals: list[DopplerInterval]
    restarted_roles: frozenset[str]
    accumulators: dict[str, PhaseAccumulator]
    first_mu: int
    settled_mu: int
    clear_mu: int

    def followed_by(self, later: "BurstEffect", delay_mu: int) -> "BurstEffect":
        """Return the joint effect of this one and of `later`, which starts `delay_mu` after it.

        This effect must restart no phase.
        """
        first, *rest = (_delayed(interval, delay_mu) for interval in later.intervals)
        # Our last interval of cooling light is the same as the other's first.
        shared = replace(self.intervals[-1], end_mu=first.end_mu)
        return BurstEffect(
            final_state=later.final_state,
            intervals=[*self.intervals[:-1], shared, *rest],
            restarted_roles=later.restarted_roles,
            accumulators={
                role: accumulator.delayed(delay_mu)
                for role, accumulator in later.accumulators.items()
            },
            first_mu=self.first_mu,
            settled_mu=later.settled_mu + delay_mu,
            clear_mu=later.clear_mu + delay_mu,
        )


def _delayed(interval: DopplerInterval, delay_mu: int) -> DopplerInterval:
    """Return an interval `delay_mu` later. An open end stays open."""
    return DopplerInterval(
        None if interval.start_mu is None else interval.start_mu + delay_mu,
        None if interval.end_mu is None else interval.end_mu + delay_mu,
        interval.doppler,
        interval.shot,
        interval.shot_start_mu + delay_mu,
    )


class _PlayedPrefix(NamedTuple):
    """The player and the reader after a shot's first bursts, which were played from `origin_mu`."""

    origin_mu: int
    player: EventPlayer
    reader: LightReader
    intervals: list[DopplerInterval]


class EffectCache:
    """The states and effects that have been worked out for one `data_sheet`.

    That is the ion's nominal parameters, which include the delays of its beams. `get_accumulators`
    returns the 729 nm beams' phase accumulators as they are when it is called.
    """

    def __init__(
        self,
        topology: Topology,
        ion: Ion,
        get_accumulators: Callable[[], dict[str, PhaseAccumulator]],
    ) -> None:
        self._topology = topology
        self._ion = ion
        self._get_accumulators = get_accumulators
        self.data_sheet = ion.nominal
        self.optics = Optics.of(ion.nominal, topology)
        self._recurrence_mu = topology.recurrence_mu
        self._states: dict[frozenset[object], BenchState] = {}
        self._effects: dict[tuple[object, ...], BurstEffect | None] = {}
        self._prefixes: dict[tuple[object, ...], _PlayedPrefix] = {}

    def state(self, registers: Registers) -> BenchState:
        """Return the state with these registers, which must not be changed afterwards."""
        # A register that holds 0 counts as one that has never been written.
        key = frozenset((name, value) for name, value in registers.items() if value)
        if key not in self._states:
            if len(self._states) > _MOST_STATES:
                self._states.clear()
            self._states[key] = self._new_state(registers)
        return self._states[key]

    def _new_state(self, registers: Registers) -> BenchState:
        outputs = {
            role: beams.output(source, registers, self._topology, self.optics)
            for role, source in self._topology.sources.items()
        }
        light = beams.light(outputs, {}, self._topology)
        intervals = []
        if light.doppler:
            intervals.append(DopplerInterval(None, None, self._ion.shared_light.doppler(light)))
        return BenchState(registers, outputs, light, intervals)

    def effect(
        self, state: BenchState, bursts: Bursts, tried_alone: int = _BURSTS_TRIED_ALONE
    ) -> BurstEffect | None:
        """Return what bursts do from a state with cooling light, if that is the same at any time.

        Return None if an event fails, a tone has a phase from before, or no cooling light follows.
        Up to `tried_alone` of the first bursts are looked up one by one.
        """
        start_mu = bursts[0][0]
        # The start time matters only modulo `_recurrence_mu`, after which both the coarse cycles
        # and the beat of the two tones repeat.
        parts: list[object] = [state, start_mu % self._recurrence_mu]
        for time_mu, burst in bursts:
            parts += time_mu - start_mu, burst
        key = tuple(parts)
        try:
            return self._effects[key]
        except KeyError:
            pass
        if len(self._effects) > _MOST_EFFECTS:
            self._effects.clear()
        try:
            effect = self._new_effect(state, bursts, tried_alone)
        except NotEmulated:  # It is raised again if the light gets that far.
            effect = None
        self._effects[key] = effect
        return effect

    def _new_effect(
        self, state: BenchState, bursts: Bursts, tried_alone: int
    ) -> BurstEffect | None:
        """Work out an effect, in two parts if the first burst and the rest cannot interfere.

        A shot begins by setting every beam. So the effect of the rest is usually known, whatever
        came before the shot.
        """
        rest = bursts[1:]
        if not rest or not tried_alone:
            return self._play(state, bursts)
        start_mu = bursts[0][0]
        first = self.effect(state, bursts[:1], 0)
        if first is None or first.restarted_roles or _first_mu(rest) < start_mu + first.clear_mu:
            return self._play(state, bursts)
        later = self.effect(first.final_state, rest, tried_alone - 1)
        if later is None:
            return None
        return first.followed_by(later, rest[0][0] - start_mu)

    def _play(self, state: BenchState, bursts: Bursts) -> BurstEffect | None:
        """Work out an effect by playing the events.

        The points of a scan differ only in their last burst, so those before it are played once.
        """
        start_mu = bursts[0][0]
        relative = [(time_mu - start_mu, burst) for time_mu, burst in bursts]
        first_mu = _first_mu(relative)
        prefix_length = len(bursts) - 1 if _last_comes_after_others(bursts) else 0
        prefix = self._played_prefix(state, start_mu, first_mu, relative[:prefix_length])
        origin_mu = prefix.origin_mu
        player = prefix.player.copy()
        player.play(in_order(relative[prefix_length:], origin_mu))
        last_mu = origin_mu + max(time_mu + burst.last_mu for time_mu, burst in relative)
        settled_mu = player.finish_when_settled(last_mu)
        if not player.repeatable or player.dropped or not player.segments[-1].light.doppler:
            return None

        reader = prefix.reader.copy()
        intervals = prefix.intervals + reader.read(player.segments, origin_mu, self.data_sheet)
        # The cooling light began before these bursts and goes on after them, so both ends are open.
        intervals[0] = replace(intervals[0], start_mu=None)
        intervals[-1] = replace(intervals[-1], end_mu=None)
        return BurstEffect(
            final_state=self.state(player.registers),
            intervals=intervals,
            restarted_roles=frozenset(player.restarted_roles),
            accumulators={
                role: player.accumulators[role].delayed(-origin_mu)
                for role in player.restarted_roles
            },
            first_mu=first_mu,
            settled_mu=settled_mu - origin_mu,
            clear_mu=max(settled_mu, last_mu + COARSE_MU, player.buses_free_mu) - origin_mu,
        )

    def _played_prefix(
        self, state: BenchState, start_mu: int, first_mu: int, bursts: Bursts
    ) -> _PlayedPrefix:
        """Return the player and the reader after a shot's first `bursts`, which are played once.

        The bursts' times count from `start_mu`, and so does `first_mu`, the time of the shot's
        first event. The caller must copy the player and the reader before it goes on with them.
        """
        key = (state, start_mu % self._recurrence_mu, first_mu, *bursts)
        if key not in self._prefixes:
            if len(self._prefixes) >= _MOST_PLAYED_PREFIXES:
                self._prefixes.clear()
            player = EventPlayer(
                self._topology,
                self.optics,
                state.registers,
                state.outputs,
                accumulators=dict(self._get_accumulators()),
                updates=[],
                # Start just before the first event, so that the first segment is cooling light.
                origin_mu=start_mu + first_mu - 1,
            )
            player.play(in_order(bursts, start_mu))
            reader = self._ion.new_reader()
            intervals = reader.read(player.paths.take_ended_segments(), start_mu, self.data_sheet)
            self._prefixes[key] = _PlayedPrefix(start_mu, player, reader, intervals)
        return self._prefixes[key]


def _first_mu(bursts: Bursts) -> int:
    """Return the time of the earliest event in these bursts."""
    return min(time_mu + burst.first_mu for time_mu, burst in bursts)


def _last_comes_after_others(bursts: Bursts) -> bool:
    """Tell whether the last burst begins in a later coarse cycle than all the others end in."""
    first_cycle = _first_mu(bursts[-1:]) // COARSE_MU
    return all(
        (time_mu + burst.last_mu) // COARSE_MU < first_cycle for time_mu, burst in bursts[:-1]
    )
