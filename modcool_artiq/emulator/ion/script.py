"""Turn segments of light into the steps that the ion lives through."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.dynamics import leakage
from modcool_artiq.emulator.ion.fluorescence import Response
from modcool_artiq.emulator.ion.light import (
    Light,
    Operations,
    Pulse,
    Quench,
    Repump,
    Segment,
    Tone,
)
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import Programme

_PHASE_STEPS = 2**20
_MOST_PROGRAMMES, _MOST_OPERATIONS = 20_000, 100_000


@dataclass(eq=False, slots=True)
class Cooling:
    """Cooling light, with the `response` that an ion of the parameters `ion` last had to it."""

    light: Light
    ion: IonParameters | None = None
    response: Response = field(init=False)


@dataclass(eq=False, slots=True)
class Step:
    """Cooling light, at times relative to an origin, and the programme that it ends, if any.

    A time of None leaves that end open: the light lasts as long as the stretch that is played.
    """

    start_mu: int | None
    end_mu: int | None
    cooling: Cooling
    programme: Programme | None = None
    programme_start_mu: int = 0


class Repertoire:
    """Gives one object for all equal cooling lights, operations or programmes."""

    def __init__(self) -> None:
        self._coolings: dict[Light, Cooling] = {}
        self._operations: dict[object, Pulse | Repump | Quench] = {}
        self._programmes: dict[Operations, Programme] = {}

    def cooling(self, light: Light) -> Cooling:
        """Return the cooling that some light gives. Its 729 nm tones do nothing meanwhile."""
        light = light.without_tones()
        if light not in self._coolings:
            if len(self._coolings) >= _MOST_OPERATIONS:
                self._coolings.clear()
            self._coolings[light] = Cooling(light)
        return self._coolings[light]

    def operation(self, operation: Pulse | Repump | Quench) -> Pulse | Repump | Quench:
        if len(self._operations) >= _MOST_OPERATIONS:
            self._operations.clear()
        return self._operations.setdefault(operation, operation)

    def programme(self, operations: Operations) -> Programme:
        if len(self._programmes) >= _MOST_PROGRAMMES:
            self._programmes.clear()
        return self._programmes.setdefault(operations, Programme(operations))


class Script:
    """Reads light in time order, and gathers what lies between two spells of cooling light.

    That light finds the ion with no phase in spin or motion. So phases are taken relative to the
    first tone and, unless the off-resonant carrier feels it, to the first beat: equal physics
    gives equal operations.
    """

    def __init__(self, repertoire: Repertoire, ref_period: float) -> None:
        self._repertoire, self._ref_period = repertoire, ref_period
        self._found: list[Pulse | Repump | Quench] = []
        self._began_mu = self._ended_mu = 0
        self._first: Tone | None = None
        self._beat: tuple[float, float] | None = None

    def copy(self) -> "Script":
        """Return a script that goes on from here without changing this one."""
        other = copy.copy(self)
        other._found = self._found.copy()
        return other

    @property
    def settled(self) -> bool:
        """Whether there has been no other light since the last cooling light."""
        return not self._found

    def read(self, segments: Iterable[Segment], origin_mu: int, ion: IonParameters) -> list[Step]:
        """Return the steps. They can be taken again if the script is settled before and after."""
        steps = []
        for start_mu, end_mu, light in segments:
            if light.doppler:
                cooling = self._repertoire.cooling(light)
                ended = (self._programme(), self._began_mu - origin_mu) if self._found else ()
                steps.append(Step(start_mu - origin_mu, end_mu - origin_mu, cooling, *ended))
            elif len(light.tones) > 1 and (light.pump or light.repump_854):
                raise NotEmulated(
                    "two 729 nm tones together with 854 or 397 nm σ+ light are not emulated"
                )
            elif light.tones or light.pump or light.repump_854:
                self._add(start_mu, end_mu, light, self._phased(light.tones, ion))
            elif light.leak.tones:
                duration = (end_mu - start_mu) * self._ref_period
                if tones := leakage.felt_tones(ion, light.leak, duration):
                    self._add(start_mu, end_mu, light, self._phased(tones, ion))
        return steps

    def _programme(self) -> Programme:
        operations = tuple(self._found)
        self._found, self._first, self._beat = [], None, None
        return self._repertoire.programme(operations)

    def _phased(self, tones: tuple[Tone, ...], ion: IonParameters) -> tuple[Tone, ...]:
        if not tones:
            return tones
        if self._first is None:
            self._first = tones[0]
            if len(tones) == 2 and not ion.off_resonant_carrier:
                red, blue = tones
                self._beat = blue.frequency - red.frequency, blue.phase - red.phase
        first, beat, phased = self._first, self._beat, []
        for channel, frequency, level, phase, efficiency, alone in tones:
            phase -= first.phase
            if beat and beat[0]:
                phase -= round(2 * (frequency - first.frequency) / beat[0]) * beat[1] / 2
            phase = round(phase * _PHASE_STEPS) % _PHASE_STEPS / _PHASE_STEPS
            phased.append(Tone(channel, frequency, level, phase, efficiency, alone))
        return tuple(phased)

    def _add(self, start_mu: int, end_mu: int, light: Light, tones: tuple[Tone, ...]) -> None:
        found = self._found
        if not found:
            self._began_mu = start_mu
        start = (start_mu - self._began_mu) * self._ref_period
        duration = (end_mu - start_mu) * self._ref_period
        light = light.without_tones()
        operation: Pulse | Repump | Quench
        if tones and not (light.pump or light.repump_854):
            operation = Pulse(start, duration, tones, light.leak)
        else:
            kind = Quench if tones else Repump
            stages = ((duration, light._replace(tones=tones) if tones else light),)
            if found and start_mu == self._ended_mu and isinstance(last := found[-1], kind):
                operation = kind(found.pop().start, last.stages + stages)
            else:
                operation = kind(start, stages)
        found.append(self._repertoire.operation(operation))
        self._ended_mu = end_mu
