"""The light's way from the RF to the ion: each beam arrives late, and rises in its own time."""

import copy
import heapq
import math
from typing import NamedTuple

from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.ion.light import Light, Segment
from modcool_artiq.emulator.optics import beams
from modcool_artiq.emulator.optics.beams import Accumulator, Optics, Output


class _Change(NamedTuple):
    """One step of a change in a beam's RF, as it will reach the ion."""

    time_mu: int
    number: int
    role: str
    step: int
    output: Output
    accumulator: Accumulator | None
    restart: bool


class Flight:
    """Takes changes of the RF in time order, and gives segments of light at the ion.

    `repeatable` stays true while every tone that is lit has had its phase restarted.
    """

    def __init__(
        self,
        topology: Topology,
        true: Optics,
        outputs: dict[str, Output],
        accumulators: dict[str, Accumulator],
        origin_mu: int,
    ) -> None:
        self._topology, self._lags_mu = topology, true.lags_mu
        self._outputs = dict(outputs)
        self._steps = {r: (outputs[r].level,) * len(lags) for r, lags in true.lags_mu.items()}
        self._accumulators = {role: self._late(role, a) for role, a in accumulators.items()}
        self._normal = {}
        for role in accumulators:
            rate = topology.sources[role].beam.frequency * topology.ref_period
            self._normal[role] = Accumulator(rate=rate).moved_to(origin_mu)
        self._changes: list[_Change] = []
        self._sent = 0
        self._restarted: set[str] = set()
        self.repeatable = True
        self._segments: list[Segment] = []
        self._since_mu = origin_mu
        self._shown: Light | None = self._steady()
        self._light = self._light_at(origin_mu)

    def copy(self) -> "Flight":
        """Return a flight that goes on from here without changing this one."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict | list | set):
                setattr(other, name, value.copy())
        return other

    @property
    def settled(self) -> bool:
        """Whether every change has reached the ion."""
        return not self._changes

    @property
    def last_arrival_mu(self) -> int:
        """When the last change that is on its way will reach the ion, or else a time gone by."""
        return max(self._changes).time_mu if self._changes else self._since_mu

    def send(
        self,
        time_mu: int,
        role: str,
        output: Output,
        accumulator: Accumulator | None,
        restart: bool,
    ) -> None:
        """Note a beam's new output, and whether its phase `accumulator` has been restarted."""
        self._arrive(time_mu - 1)
        late = accumulator and self._late(role, accumulator)
        for step, lag_mu in enumerate(self._lags_mu[role]):
            self._sent += 1
            change = _Change(time_mu + lag_mu, self._sent, role, step, output, late, restart)
            heapq.heappush(self._changes, change)

    def take(self, until_mu: int) -> list[Segment]:
        """Return the light since the last call, up to `until_mu`."""
        self._arrive(until_mu)
        self._cut(until_mu)
        return self.take_ended()

    def take_ended(self) -> list[Segment]:
        """Return the segments since the last call that no later change of the RF can alter."""
        segments, self._segments = self._segments, []
        return segments

    def _late(self, role: str, accumulator: Accumulator) -> Accumulator:
        return accumulator.delayed(self._lags_mu[role][0])

    def _arrive(self, until_mu: int) -> None:
        changes = self._changes
        while changes and changes[0].time_mu <= until_mu:
            time_mu, _, role, step, output, accumulator, restart = heapq.heappop(changes)
            if len(steps := self._steps[role]) > 1:
                steps = self._steps[role] = (*steps[:step], output.level, *steps[step + 1 :])
                if level := math.fsum(steps) / len(steps):
                    output = output._replace(level=level, leak=0.0)
            self._outputs[role] = output
            if accumulator:
                self._accumulators[role] = accumulator
            if restart and (self._light.tones or self._light.leak.tones):
                self._shown = None
            if not (changes and changes[0].time_mu == time_mu):
                steady = self._steady()
                if steady != self._shown:
                    self._shown = steady
                    self._cut(time_mu)
            if restart:
                self._restarted.add(role)

    def _cut(self, time_mu: int) -> None:
        """End the present segment, and begin the next."""
        if time_mu > self._since_mu:
            self._segments.append(Segment(self._since_mu, time_mu, self._light))
            self.repeatable &= all(tone.channel in self._restarted for tone in self._light.tones)
        self._since_mu, self._light = time_mu, self._light_at(time_mu)

    def _steady(self) -> Light:
        """Return the light without its running phases, which is constant within a segment."""
        phases = {role: self._outputs[role].phase for role in self._normal}
        return beams.light(self._outputs, phases, self._topology)

    def _light_at(self, time_mu: int) -> Light:
        if self._shown and not (self._shown.tones or self._shown.leak.tones):
            return self._shown
        phases = {}
        for role, accumulator in self._accumulators.items():
            turns = (
                accumulator.at(time_mu) + self._outputs[role].phase - self._normal[role].at(time_mu)
            )
            phases[role] = self._topology.sources[role].beam.multiplier * turns % 1
        return beams.light(self._outputs, phases, self._topology)
