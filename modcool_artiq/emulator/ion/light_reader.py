"""Divide the light on the ion into intervals of Doppler cooling, and the shots between them.

Cooling light measures the spin and returns the motion to a thermal state. So here a *shot* is all
the other light between two intervals of cooling light, as pulses, repumps and quenches.

A *pulse* is 729 nm light alone, a *repump* is 854 nm or 397 nm σ+ light, and a *quench* is both at
once. These are the *operations*. A *segment* is a time of constant light, and a *tone* is one
frequency of the 729 nm light. Names that end in `_mu` are in machine units, each of which lasts
`ref_period` seconds.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.dynamics import leakage
from modcool_artiq.emulator.ion.fluorescence import DopplerResponse
from modcool_artiq.emulator.ion.light import (
    Light,
    Operation,
    Operations,
    Pulse,
    Quench,
    Repump,
    Segment,
    Tone,
)
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import ShotLight

# Phases are rounded to this many steps a turn, so that rounding errors do not make equal shots
# differ. A step is 16 times finer than an AD9910's.
_PHASE_STEPS = 2**20
# To bound the memory, `SharedLight` starts afresh when it holds this many of one kind.
_MOST_SHOTS = 20_000
_MOST_OPERATIONS = 100_000
_MOST_DOPPLER_LIGHTS = 100_000


@dataclass(eq=False, slots=True)
class DopplerLight:
    """Cooling light, with a cache: `response` is what it did to `ion`, the last one it lit."""

    light: Light
    ion: IonParameters | None = None
    response: DopplerResponse = field(init=False)


@dataclass(eq=False, slots=True)
class DopplerInterval:
    """An interval of constant cooling light, with the `shot` that came just before it, if any.

    Times are in machine units from an origin that the caller chooses. A time of None leaves that
    end open: the light then lasts as long as the span of time that is played.
    """

    start_mu: int | None
    end_mu: int | None
    doppler: DopplerLight
    shot: ShotLight | None = None
    shot_start_mu: int = 0


class SharedLight:
    """Hands out one object for all equal cooling lights, operations or shots.

    Whatever has been computed for such an object can then be looked up by its identity.
    """

    def __init__(self) -> None:
        self._doppler_lights: dict[Light, DopplerLight] = {}
        self._operations: dict[Operation, Operation] = {}
        self._shots: dict[Operations, ShotLight] = {}

    def doppler(self, light: Light) -> DopplerLight:
        """Return the object for some cooling light. Any 729 nm tones in it do nothing."""
        light = light.without_tones()
        if light not in self._doppler_lights:
            if len(self._doppler_lights) >= _MOST_DOPPLER_LIGHTS:
                self._doppler_lights.clear()
            self._doppler_lights[light] = DopplerLight(light)
        return self._doppler_lights[light]

    def operation(self, operation: Operation) -> Operation:
        """Return the object for all operations that equal this one."""
        if len(self._operations) >= _MOST_OPERATIONS:
            self._operations.clear()
        return self._operations.setdefault(operation, operation)

    def shot(self, operations: Operations) -> ShotLight:
        """Return the object for all shots that consist of these operations."""
        if len(self._shots) >= _MOST_SHOTS:
            self._shots.clear()
        return self._shots.setdefault(operations, ShotLight(operations))


class _BeatNote(NamedTuple):
    """The blue tone's frequency in Hz and phase in turns, less those of the red one."""

    frequency: float
    phase: float


class LightReader:
    """Reads segments of light in time order, and gathers them into shots.

    A shot finds the ion with no phase in its spin or its motion. So phases are taken relative to
    the shot's first tone and, unless the off-resonant carrier feels it, to its first beat note.
    Shots that do the same to the ion then have equal operations.
    """

    def __init__(self, shared: SharedLight, ref_period: float) -> None:
        self._shared = shared
        self._ref_period = ref_period
        # The rest describes the shot that is being gathered.
        self._operations: list[Operation] = []
        self._shot_start_mu = 0
        self._last_end_mu = 0
        self._first_tone: Tone | None = None
        self._first_beat: _BeatNote | None = None

    def copy(self) -> "LightReader":
        """Return a reader that goes on from here without changing this one."""
        other = copy.copy(self)
        other._operations = self._operations.copy()
        return other

    @property
    def between_shots(self) -> bool:
        """Whether there has been no other light since the last cooling light."""
        return not self._operations

    def read(
        self, segments: Iterable[Segment], origin_mu: int, ion: IonParameters
    ) -> list[DopplerInterval]:
        """Return the intervals of cooling light in the segments, with times from `origin_mu`.

        Any other light is gathered into a shot, which is attached to the next interval, if need be
        in a later call. If the reader was between shots before and after this call, the intervals
        can be used again with another origin.
        """
        intervals = []
        for segment in segments:
            light = segment.light
            if light.doppler:
                intervals.append(self._interval(segment, origin_mu))
            elif len(light.tones) > 1 and (light.pump or light.repump_854):
                raise NotEmulated(
                    "two 729 nm tones together with 854 or 397 nm σ+ light are not emulated"
                )
            elif light.tones or light.pump or light.repump_854:
                self._add_to_shot(segment, self._with_relative_phases(light.tones, ion))
            # All the beams are off, but 729 nm light leaks through a switch, and may be enough to
            # matter.
            elif light.leak.tones:
                duration = (segment.end_mu - segment.start_mu) * self._ref_period
                tones = leakage.felt_tones(ion, light.leak, duration)
                if tones:
                    self._add_to_shot(segment, self._with_relative_phases(tones, ion))
        return intervals

    def _interval(self, segment: Segment, origin_mu: int) -> DopplerInterval:
        """Return the interval of a segment of cooling light, which ends any shot in progress."""
        start_mu, end_mu, light = segment
        doppler = self._shared.doppler(light)
        interval = DopplerInterval(start_mu - origin_mu, end_mu - origin_mu, doppler)
        if self._operations:
            interval.shot = self._shared.shot(tuple(self._operations))
            interval.shot_start_mu = self._shot_start_mu - origin_mu
            self._operations = []
            self._first_tone = None
            self._first_beat = None
        return interval

    def _with_relative_phases(
        self, tones: tuple[Tone, ...], ion: IonParameters
    ) -> tuple[Tone, ...]:
        """Return the tones with their phases counted from the shot's first tone and beat note."""
        if not tones:
            return tones
        if self._first_tone is None:
            self._first_tone = tones[0]
            if len(tones) == 2 and not ion.off_resonant_carrier:
                red, blue = tones
                self._first_beat = _BeatNote(blue.frequency - red.frequency, blue.phase - red.phase)
        first = self._first_tone
        beat = self._first_beat
        relative = []
        for channel, frequency, level, phase, efficiency, alone in tones:
            phase -= first.phase
            if beat is not None and beat.frequency:
                # The beat note is at twice the mode's frequency, and has twice the motion's phase.
                # The count is 0 for the first red sideband, 1 for the carrier and 2 for the first
                # blue one.
                sidebands_above_first = round(2 * (frequency - first.frequency) / beat.frequency)
                phase -= sidebands_above_first * beat.phase / 2
            phase = round(phase * _PHASE_STEPS) % _PHASE_STEPS / _PHASE_STEPS
            relative.append(Tone(channel, frequency, level, phase, efficiency, alone))
        return tuple(relative)

    def _add_to_shot(self, segment: Segment, tones: tuple[Tone, ...]) -> None:
        """Add a segment to the shot in progress, with `tones` in place of its own."""
        if not self._operations:
            self._shot_start_mu = segment.start_mu
        start = (segment.start_mu - self._shot_start_mu) * self._ref_period
        duration = (segment.end_mu - segment.start_mu) * self._ref_period
        light = segment.light.without_tones()
        operation: Operation
        if not tones:
            operation = Repump(start, ((duration, light),))
        elif light.pump or light.repump_854:
            operation = Quench(start, ((duration, light._replace(tones=tones)),))
        else:
            operation = Pulse(start, duration, tones, light.leak)
        if self._operations and segment.start_mu == self._last_end_mu:
            joined = _joined(self._operations[-1], operation)
            if joined is not None:
                self._operations.pop()
                operation = joined
        self._operations.append(self._shared.operation(operation))
        self._last_end_mu = segment.end_mu


def _joined(first: Operation, second: Operation) -> Operation | None:
    """Return the one operation that two repumps or two quenches make with no gap, or else None."""
    if isinstance(first, Repump) and isinstance(second, Repump):
        return Repump(first.start, first.stages + second.stages)
    if isinstance(first, Quench) and isinstance(second, Quench):
        return Quench(first.start, first.stages + second.stages)
    return None
