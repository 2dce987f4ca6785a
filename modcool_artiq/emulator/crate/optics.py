"""From RF through the AOMs to light."""

from fractions import Fraction
from typing import NamedTuple

from modcool_artiq.emulator.crate import protocol
from modcool_artiq.emulator.crate.registers import Registers
from modcool_artiq.emulator.crate.topology import Source, Topology
from modcool_artiq.emulator.ion.light import Light, Tone
from modcool_artiq.wiring import TONES

COHERENT = (*TONES, "common")


class Output(NamedTuple):
    """One beam's optical level and offset (Hz), and its RF in turns a machine unit and turns."""

    level: float
    offset: float = 0.0
    rate: float = 0.0
    phase: float = 0.0


class Accumulator(NamedTuple):
    """A DDS phase accumulator that held `turns` at `time_mu`, and gains `rate` a machine unit."""

    time_mu: int = 0
    turns: float = 0.0
    rate: float = 0.0

    def at(self, time_mu: int) -> float:
        return self.turns + self.rate * (time_mu - self.time_mu)

    def moved_to(self, time_mu: int) -> "Accumulator":
        """Return the same accumulator from a new reference, exactly however long the time."""
        gained = Fraction(self.rate) * (time_mu - self.time_mu) % 1
        return Accumulator(time_mu, (self.turns + float(gained)) % 1, self.rate)


def output(source: Source, registers: Registers, topology: Topology) -> Output:
    """Return what a beam's channel is putting out."""
    beam, chip = source.beam, source.chip

    def high(channel: int | None) -> bool:
        driven = channel not in topology.bidirectional or registers["drives", channel]
        return driven and registers["ttl", channel]

    on = source.switch is None or high(source.switch)
    if chip is None:
        return Output(float(on))
    closed = registers["config", chip[0]] >> chip[1] - protocol.SELECT_FIRST_DDS & 1
    on = on and (closed or high(source.rf_switch))
    if source.is_ad9910:
        ftw, pow_, asf = registers.profile(chip)
        # With its PLL set wrongly, the chip's frequency is far from what the AOM takes.
        on = on and registers.read(chip, protocol.CFR3) & protocol.CFR3_PLL == topology.plls[chip]
        cycle, phase, amplitude = ftw / 2**32, pow_ / 2**16, asf / 0x3FFF / beam.amplitude
    else:
        word = registers.read(chip, protocol.AD9912_TUNING)
        cycle, phase, amplitude = (word & 2**48 - 1) / 2**48, (word >> 48) / 2**14, float(word > 0)
    field = amplitude * 10 ** ((beam.attenuation - registers.attenuation(chip)) / 20)
    frequency = cycle * source.sysclk
    # Far from its design frequency an AOM sends no light to the ion.
    on = on and 0.5 < frequency / beam.frequency < 1.5
    return Output(
        field**beam.passes if on else 0.0,
        beam.multiplier * (frequency - beam.frequency),
        cycle * round(source.sysclk * topology.ref_period, 12),
        phase,
    )


def light(outputs: dict[str, Output], phases: dict[str, float]) -> Light:
    """Combine the beams; `phases` are those of the 729 nm AOMs' light, in turns."""
    if not outputs:
        return Light()
    always_on = Output(1.0)
    common = outputs.get("common", always_on)
    tones = tuple(
        Tone(
            role,
            outputs[role].offset + common.offset,
            outputs[role].level * common.level,
            phases.get(role, 0.0) + phases.get("common", 0.0),
        )
        for role in TONES
        if outputs[role].level and common.level
    )
    doppler = outputs["doppler"]
    return Light(
        tones,
        doppler.level,
        doppler.offset if doppler.level else 0.0,
        outputs["pump"].level,
        outputs.get("repump_866", always_on).level,
        outputs["repump_854"].level,
    )
