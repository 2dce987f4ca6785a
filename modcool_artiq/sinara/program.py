"""Programs: a pulse list as timed switch edges and DDS words, ready for a kernel to play.

A program is made of rows, each one switch edge or one step of a DDS write. A closed switch passes
the RF, and an open one blocks it. A beam's `Setting` is its optical offset in Hz and its level,
which is its field over the normal one. A `Slot` is the time in which a setting is sent. The
`survey` holds each beam's devices, and `timing.tick` is the machine unit in seconds.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from modcool_artiq.errors import InputError
from modcool_artiq.model.timing import COMMON, TONES, PulseTiming
from modcool_artiq.pulses.pulse_list import LaserPulse, Pulse, Setting, Slot, Switching, Tuning
from modcool_artiq.sinara import rows
from modcool_artiq.sinara.rows import Row, Write
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.devices import Device
from modcool_artiq.wiring.entry import BEAMS

# In seconds.
MAX_PROGRAM_TIME = 1.0
# A kernel holds a program's times as signed integers of 32 bits.
_LONGEST_MU = 2**31 - 1
# The AD9910's largest amplitude word, and the sizes of the DDS chips' other words.
FULL_SCALE = 0x3FFF
_PHASE_STEPS, _AD9910_FREQUENCY_STEPS, _AD9912_FREQUENCY_STEPS = 2**16, 2**32, 2**48
# An amplitude may exceed its limit by this share, which is a rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class PulseProgram:
    """Rows in time order as one flat list, their duration, and their number of RTIO events."""

    words: tuple[int, ...]
    duration_mu: int
    events: int


class _Accumulator(NamedTuple):
    """An AD9910's phase accumulator: its `turns` at `since_mu`, and its turns per machine unit."""

    since_mu: float
    turns: float
    rate: float

    def turns_at(self, time_mu: float) -> float:
        return self.turns + self.rate * (time_mu - self.since_mu)


class Encoder:
    """Turns pulses into the rows of one program, and refuses any beyond the wiring's limits.

    The program begins `origin_mu` after the start of the shot. The pulses' times are those of the
    light, so each beam's rows come later by the longest delay of any beam minus its own.
    """

    def __init__(self, survey: Survey, timing: PulseTiming, origin_mu: int = 0) -> None:
        self._survey, self._timing, self._origin_mu = survey, timing, origin_mu
        self._rows: list[Row] = []
        # The accumulators and the phase words have an entry for each beam whose phase this program
        # has restarted.
        self._accumulators: dict[str, _Accumulator] = {}
        self._phase_words: dict[str, int] = {}
        self._indices: dict[str, int] = {}
        channels = survey.channels
        self._beam_of_switch = {c.switch.name: name for name, c in channels.items() if c.switch}
        # Each tone's own switch gates it, or else the common AOM gates both.
        gating = [*TONES, COMMON] if timing.common_gates else TONES
        switches = (channels[beam].switch for beam in gating if beam in channels)
        self.laser_gates = list({switch.name: switch for switch in switches if switch}.values())

    def add(self, pulse: Pulse) -> None:
        """Append the rows of one pulse."""
        if isinstance(pulse, Switching):
            switch = self._survey.channels[pulse.beam].switch
            assert switch is not None
            self.switch(switch, pulse.time_mu, pulse.on)
        elif isinstance(pulse, Tuning):
            self._tune(pulse.slot, pulse.setting)
        else:
            self._add_laser_pulse(pulse)

    def switch(self, device: Device, time_mu: int, on: bool) -> None:
        """Append the row that turns a switch's beam on or off, at `time_mu` into the shot."""
        level = on
        if beam := self._beam_of_switch.get(device.name):
            level = on != self._survey.channels[beam].beam.invert
            time_mu += self._timing.held_back_mu(beam)
        else:  # A switch that is only ever held closed must wait for its channel's words.
            time_mu += self._timing.longest_delay_mu
        device_class = rows.TTL_OUT if device.kind == "TTLOut" else rows.TTL_INOUT
        step = rows.CLOSE if on else rows.OPEN
        time_mu -= self._origin_mu
        self._rows.append(Row(time_mu, device_class, self._index(device), step, low=int(level)))

    def program(self, duration_mu: int) -> PulseProgram:
        """Return the rows as a program of this length."""
        duration = duration_mu * self._timing.tick
        if duration > MAX_PROGRAM_TIME or duration_mu > _LONGEST_MU:
            raise InputError(
                f"the sequence lasts {duration:.3g} s; at most {MAX_PROGRAM_TIME:g} s is allowed"
            )
        words = tuple(itertools.chain.from_iterable(rows.in_order(self._rows)))
        return PulseProgram(words, duration_mu, sum(row.events for row in self._rows))

    def _add_laser_pulse(self, pulse: LaserPulse) -> None:
        """Append a 729 nm pulse: tune both tones, and then switch the light on and off."""
        for tone in pulse.tones:
            self._tune(tone.slot, tone.setting, phase_at=(pulse.start_mu, tone.phase))
        for switch in self.laser_gates:
            self.switch(switch, pulse.start_mu, on=True)
        for switch in self.laser_gates:
            self.switch(switch, pulse.start_mu + pulse.duration_mu, on=False)

    def _tune(
        self, slot: Slot, setting: Setting, phase_at: tuple[int, float] | None = None
    ) -> None:
        """Write a setting. `phase_at` is a time and the optical phase, in turns, to have then."""
        channel = self._survey.channels[slot.beam]
        assert channel.dds is not None
        frequency = self._frequency(slot.beam, setting.offset)
        if not setting.level >= 0:  # A negative amplitude word would wrap to nearly full scale.
            raise InputError(
                f"the level of {BEAMS[slot.beam]} must be 0 or more, not {setting.level}"
            )
        write: Write
        if channel.dds.kind == "AD9912":
            write = rows.ad9912_write(round(frequency / channel.sysclk * _AD9912_FREQUENCY_STEPS))
        else:
            amplitude_word = self._amplitude_word(slot.beam, setting.level)
            frequency_word = round(frequency / channel.sysclk * _AD9910_FREQUENCY_STEPS)
            rate = frequency_word / _AD9910_FREQUENCY_STEPS * channel.sysclk * self._timing.tick
            self._follow_phase(slot, rate, phase_at)
            phase_word = self._phase_words.get(slot.beam, 0) if amplitude_word else 0
            write = rows.ad9910_write(frequency_word, phase_word, amplitude_word, slot.restarts)
        self._rows += write.rows(slot.start_mu - self._origin_mu, self._index(channel.dds))

    def _follow_phase(self, slot: Slot, rate: float, phase_at: tuple[int, float] | None) -> None:
        """Follow an accumulator through a change of `rate`, and choose the phase word to add.

        `rate` is the new RF frequency in turns per machine unit. The RF's phase is the accumulator
        plus the phase word. For `phase_at` = (t, φ), that sum must be f₀·t + φ/m turns, where f₀ is
        the beam's normal RF and m its multiplier from RF to light. Nothing is done for a beam whose
        phase this program has not restarted, since its accumulator is unknown.
        """
        if slot.restarts:
            turns = 0.0
        elif slot.beam in self._accumulators:
            turns = self._accumulators[slot.beam].turns_at(slot.effect_mu) % 1
        else:
            return
        accumulator = self._accumulators[slot.beam] = _Accumulator(slot.effect_mu, turns, rate)
        if phase_at is not None:
            time_mu, optical_phase = phase_at
            beam = self._survey.channels[slot.beam].beam
            wanted = beam.frequency * self._timing.tick * time_mu + optical_phase / beam.multiplier
            lacking = wanted - accumulator.turns_at(time_mu)
            self._phase_words[slot.beam] = round(lacking * _PHASE_STEPS) % _PHASE_STEPS

    def _amplitude_word(self, name: str, level: float) -> int:
        """Return the AD9910's amplitude word for a level, or refuse one above the beam's limit.

        Saturation aside, each pass through the AOM scales the field by the RF amplitude, so level ∝
        amplitude^passes.
        """
        beam = self._survey.channels[name].beam
        amplitude = beam.amplitude * level ** (1 / beam.passes)
        if not amplitude <= beam.max_amplitude * (1 + _ROUNDING):
            raise InputError(
                f"{BEAMS[name]} needs amplitude {amplitude:.4g}, above its max_amplitude "
                f"{beam.max_amplitude:g}"
            )
        return min(round(amplitude * FULL_SCALE), math.floor(beam.max_amplitude * FULL_SCALE))

    def _frequency(self, name: str, offset: float) -> float:
        """Return the RF, in Hz, that shifts a beam's light by `offset` from its normal setting."""
        channel = self._survey.channels[name]
        frequency = channel.beam.frequency + offset / channel.beam.multiplier
        low, high = channel.beam.frequency_range
        high = min(high, channel.sysclk / 2 - 1)  # A DDS cannot reach half of its own clock.
        if not low <= frequency <= high:
            raise InputError(
                f"{BEAMS[name]} needs {frequency / 1e6:.4f} MHz, outside its frequency_range of "
                f"{low / 1e6:g} to {high / 1e6:g} MHz"
            )
        return frequency

    def _index(self, device: Device) -> int:
        """Return a device's index among ours of its class, by which a kernel finds it."""
        if device.name not in self._indices:
            self._indices[device.name] = self._survey.outputs(device.kind).index(device.name)
        return self._indices[device.name]
