"""The light's way from the RF to the ion: each beam arrives late, and rises in its own time.

A beam's *role* is its name, such as "red", and its *level* is its field amplitude. The ramp by
which it turns on or off is made of one or more equal *steps*, each with its own lag after the RF. A
*segment* is a time of constant light, and a *tone* is one frequency of the 729 nm light. An
*accumulator* is a DDS's running phase, and to *restart* it is to clear it. Phases are in turns, and
names that end in `_mu` are in machine units.
"""

import copy
import heapq
import math
from typing import NamedTuple

from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.ion.light import Light, Segment
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beams import BeamOutput, Optics, PhaseAccumulator


class _BeamChange(NamedTuple):
    """One step of a change in a beam, which will reach the ion at `time_mu`.

    `serial_number` keeps changes that arrive together in the order in which they were sent.
    """

    time_mu: int
    serial_number: int
    role: str
    step: int
    output: BeamOutput
    accumulator: PhaseAccumulator | None
    restarts_phase: bool


class BeamPaths:
    """Takes changes of the RF in time order, and gives segments of constant light at the ion.

    At `origin_mu` the beams are steady, with the given `outputs`. `accumulators` are those of the
    729 nm beams. `repeatable` says that the light does not depend on phases from before the origin.
    It becomes false once a tone is lit whose phase has not been restarted since the origin.
    """

    def __init__(
        self,
        topology: Topology,
        optics: Optics,
        outputs: dict[str, BeamOutput],
        accumulators: dict[str, PhaseAccumulator],
        origin_mu: int,
    ) -> None:
        self._topology = topology
        self._lags_mu = optics.lags_mu
        self.repeatable = True
        # A heap of the changes that are on their way.
        self._changes: list[_BeamChange] = []
        self._changes_sent = 0

        # These describe the beams as they now arrive at the ion.
        self._outputs = dict(outputs)
        # For each beam, the level that each step of its ramp has last delivered.
        self._step_levels = {
            role: (outputs[role].level,) * len(lags) for role, lags in optics.lags_mu.items()
        }
        self._accumulators = {
            role: self._at_ion(role, accumulator) for role, accumulator in accumulators.items()
        }
        self._restarted_roles: set[str] = set()
        # The ion is told each phase relative to an oscillator at the beam's normal frequency.
        self._references = {}
        for role in accumulators:
            rate = topology.sources[role].beam.frequency * topology.ref_period
            self._references[role] = PhaseAccumulator(rate=rate).moved_to(origin_mu)

        self._ended_segments: list[Segment] = []
        self._segment_start_mu = origin_mu
        # The present segment lasts until `_setting()` differs from this. None forces it to end.
        self._segment_setting: Light | None = self._setting()
        self._segment_light = self._light_at(origin_mu)

    def copy(self) -> "BeamPaths":
        """Return paths that go on from here without changing these."""
        other = copy.copy(self)
        other._changes = self._changes.copy()
        other._outputs = self._outputs.copy()
        other._step_levels = self._step_levels.copy()
        other._accumulators = self._accumulators.copy()
        other._restarted_roles = self._restarted_roles.copy()
        other._ended_segments = self._ended_segments.copy()
        return other

    @property
    def settled(self) -> bool:
        """Whether every change has reached the ion."""
        return not self._changes

    @property
    def last_arrival_mu(self) -> int:
        """When the last change that is on its way will reach the ion, or else a time gone by."""
        return max(self._changes).time_mu if self._changes else self._segment_start_mu

    def send(
        self,
        time_mu: int,
        role: str,
        output: BeamOutput,
        accumulator: PhaseAccumulator | None,
        restarts_phase: bool,
    ) -> None:
        """Send a beam's new output on its way at `time_mu`, with its accumulator if it has one."""
        self._arrive_until(time_mu - 1)
        if accumulator is not None:
            accumulator = self._at_ion(role, accumulator)
        for step, lag_mu in enumerate(self._lags_mu[role]):
            self._changes_sent += 1
            change = _BeamChange(
                time_mu + lag_mu,
                self._changes_sent,
                role,
                step,
                output,
                accumulator,
                restarts_phase,
            )
            heapq.heappush(self._changes, change)

    def take_segments(self, until_mu: int) -> list[Segment]:
        """Return the light since the last call, up to `until_mu`."""
        self._arrive_until(until_mu)
        self._begin_segment(until_mu)
        return self.take_ended_segments()

    def take_ended_segments(self) -> list[Segment]:
        """Return the segments since the last call that no later change of the RF can alter."""
        segments = self._ended_segments
        self._ended_segments = []
        return segments

    def _at_ion(self, role: str, accumulator: PhaseAccumulator) -> PhaseAccumulator:
        """Return an accumulator as the ion sees it, after the beam's delay."""
        return accumulator.delayed(self._lags_mu[role][0])

    def _arrive_until(self, until_mu: int) -> None:
        """Apply the changes that arrive up to `until_mu`, and begin a segment at each new light."""
        changes = self._changes
        while changes and changes[0].time_mu <= until_mu:
            change = heapq.heappop(changes)
            self._outputs[change.role] = self._output_after(change)
            if change.accumulator is not None:
                self._accumulators[change.role] = change.accumulator
            # A jump of the phase ends a segment of 729 nm light, though the setting stays the same.
            if change.restarts_phase and self._segment_light.has_729:
                self._segment_setting = None
            another_arrives_now = changes and changes[0].time_mu == change.time_mu
            if not another_arrives_now:
                setting = self._setting()
                if setting != self._segment_setting:
                    self._segment_setting = setting
                    self._begin_segment(change.time_mu)
            if change.restarts_phase:
                self._restarted_roles.add(change.role)

    def _output_after(self, change: _BeamChange) -> BeamOutput:
        """Note one step of a beam's edge, and return the beam at the mean level of its steps.

        For example, a beam that turns on in three steps has the steps' levels (1, 0, 0), (1, 1, 0)
        and (1, 1, 1), and so the levels 1/3, 2/3 and 1.
        """
        levels = self._step_levels[change.role]
        if len(levels) == 1:
            return change.output
        levels = (*levels[: change.step], change.output.level, *levels[change.step + 1 :])
        self._step_levels[change.role] = levels
        level = math.fsum(levels) / len(levels)
        if not level:
            return change.output
        return change.output._replace(level=level, leak=0.0)

    def _begin_segment(self, time_mu: int) -> None:
        """End the present segment at `time_mu`, and begin the next."""
        light = self._segment_light
        if time_mu > self._segment_start_mu:
            self._ended_segments.append(Segment(self._segment_start_mu, time_mu, light))
            if any(tone.channel not in self._restarted_roles for tone in light.tones):
                self.repeatable = False
        self._segment_start_mu = time_mu
        self._segment_light = self._light_at(time_mu)

    def _setting(self) -> Light:
        """Return the light without its running phases. That is constant within a segment.

        The 729 nm beams keep only the phase offsets that are written in their DDS's registers.
        """
        phase_words = {role: self._outputs[role].phase for role in self._references}
        return beams.light(self._outputs, phase_words, self._topology)

    def _light_at(self, time_mu: int) -> Light:
        """Return the light with the phases that it has at `time_mu`."""
        if self._segment_setting is not None and not self._segment_setting.has_729:
            return self._segment_setting
        # The light's phase is the RF's phase against the reference, times the AOM's order and
        # passes.
        phases = {}
        for role, accumulator in self._accumulators.items():
            rf_turns = accumulator.at(time_mu) + self._outputs[role].phase
            rf_turns -= self._references[role].at(time_mu)
            phases[role] = self._topology.sources[role].beam.multiplier * rf_turns % 1
        return beams.light(self._outputs, phases, self._topology)
