"""From RF through the AOMs to light."""

import math
from typing import NamedTuple

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Source, Topology
from modcool_artiq.emulator.ion.light import Leak, Light, Tone
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.model.timing import TONES

COHERENT = (*TONES, "common")


_DELAYS = {
    **dict.fromkeys(TONES, "tone_delay"),
    "common": "common_delay",
    **dict.fromkeys(("doppler", "detection"), "doppler_delay"),
    "pump": "pump_delay",
    **dict.fromkeys(("repump_866", "repump_854"), "repump_delay"),
}
# The pumping beams rise in this many steps. The others switch in the middle of their rise.
_RISING, _RISE_STEPS = ("pump", "repump_854"), 3


class Optics(NamedTuple):
    """The true optics. Each step of a beam's edge follows the RF by one of its `lags_mu`."""

    lags_mu: dict[str, tuple[int, ...]]
    slope: float
    leakage: float

    @classmethod
    def of(cls, ion: IonParameters, topology: Topology) -> "Optics":
        """Return the ion's optics. No beam is quicker than its wiring states."""
        lags_mu = {}
        for role, source in topology.sources.items():
            delay = max(getattr(ion, _DELAYS[role]), source.beam.delay)
            steps = _RISE_STEPS if ion.rise_time and role in _RISING else 1
            lags = (delay + ion.rise_time * (step + 0.5) / steps for step in range(steps))
            lags_mu[role] = tuple(round(lag / topology.ref_period) for lag in lags)
        return cls(lags_mu, ion.aom_slope, ion.leakage)


class Output(NamedTuple):
    """One beam's optical level and offset (Hz), and its RF in turns a machine unit and turns.

    While its switch is open, `level` is 0 and `leak` is what still gets through.
    """

    level: float
    offset: float = 0.0
    rate: float = 0.0
    phase: float = 0.0
    leak: float = 0.0
    efficiency: float = 1.0


class Accumulator(NamedTuple):
    """A DDS phase accumulator that held `turns` at `time_mu`, and gains `rate` a machine unit."""

    time_mu: int = 0
    turns: float = 0.0
    rate: float = 0.0

    def at(self, time_mu: int) -> float:
        return self.turns + self.rate * (time_mu - self.time_mu)

    def delayed(self, delay_mu: int) -> "Accumulator":
        """Return the accumulator that does the same `delay_mu` later."""
        return Accumulator(self.time_mu + delay_mu, self.turns, self.rate)

    def moved_to(self, time_mu: int) -> "Accumulator":
        """Return the same accumulator from a new reference, exactly however long the time."""
        turns, period_mu = self.rate.as_integer_ratio()
        gained = turns * int(time_mu - self.time_mu) % period_mu / period_mu
        return Accumulator(time_mu, (self.turns + gained) % 1, self.rate)


def output(source: Source, registers: Registers, topology: Topology, optics: Optics) -> Output:
    """Return what a beam's channel is putting out."""
    beam, chip = source.beam, source.chip

    gate = source.rf_switch if source.switch is None else source.switch

    def closes(channel: int | None) -> bool:
        driven = channel not in topology.bidirectional or registers["drives", channel]
        return bool(driven and registers["ttl", channel]) != (beam.invert and channel == gate)

    open_switches = int(source.switch is not None and not closes(source.switch))
    if chip is None:
        return Output(0.0, leak=math.sqrt(optics.leakage)) if open_switches else Output(1.0)
    closed = registers["config", chip[0]] >> chip[1] - protocol.SELECT_FIRST_DDS & 1
    open_switches += not (closed or closes(source.rf_switch))
    on = True
    if source.is_ad9910:
        ftw, pow_, asf = registers.profile(chip)
        # With its PLL set wrongly, the chip's frequency is far from what the AOM takes.
        on = registers.is_locked(chip, topology.plls[chip])
        cycle, phase, amplitude = ftw / 2**32, pow_ / 2**16, asf / 0x3FFF / beam.amplitude
    else:
        word = registers.read(chip, protocol.AD9912_TUNING)
        cycle, phase, amplitude = (word & 2**48 - 1) / 2**48, (word >> 48) / 2**14, float(word > 0)
    field = amplitude * 10 ** ((beam.attenuation - registers.attenuation(chip)) / 20)
    frequency = cycle * source.sysclk
    # Far from its design frequency an AOM sends no light to the ion.
    on = on and 0.5 < frequency / beam.frequency < 1.5
    level = (field * math.sqrt(optics.leakage) ** open_switches) ** beam.passes if on else 0.0
    return Output(
        0.0 if open_switches else level,
        beam.multiplier * (frequency - beam.frequency),
        cycle * round(source.sysclk * topology.ref_period, 12),
        phase,
        level if open_switches else 0.0,
        max(1 + optics.slope * (frequency - beam.frequency), 0.0),
    )


def light(outputs: dict[str, Output], phases: dict[str, float], topology: Topology) -> Light:
    """Combine the beams; `phases` are those of the 729 nm AOMs' light, in turns."""
    if not outputs:
        return Light()
    always_on = Output(1.0)
    common = outputs.get("common", always_on)
    tones: list[Tone] = []
    leaking: list[Tone] = []
    for role in TONES:
        tone = outputs[role]
        if level := (tone.level + tone.leak) * (common.level + common.leak):
            phase = phases.get(role, 0.0) + phases.get("common", 0.0)
            found = role, tone.offset + common.offset, level, phase, tone.efficiency
            passes = tones if tone.level and common.level else leaking
            passes.append(Tone(*found, topology.tone_aoms == 2))
    # Two 397 nm beams add their intensities, and the brighter one sets the detuning.
    blue = [outputs[role] for role in ("doppler", "detection") if role in outputs]
    brighter, repump = max(blue), outputs["repump_854"]
    return Light(
        tuple(tones),
        math.hypot(*(beam.level for beam in blue)),
        brighter.offset if brighter.level else 0.0,
        outputs["pump"].level,
        outputs.get("repump_866", always_on).level,
        repump.level,
        Leak(tuple(leaking), math.hypot(*(beam.leak for beam in blue)), repump.leak),
    )
