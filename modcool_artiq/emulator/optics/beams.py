"""From the RF that the cards put out, through the AOMs, to light.

A beam is known by its *role* in the wiring, such as "red" or "pump". Its *level* is its field
amplitude, where 1 is the setting in the device database.

The *wiring* is the device database's description of the beams, and the `Topology` gives each role
its `Source`: the DDS chip and the switches that make its RF. The *tones* are the 729 nm beams "red"
and "blue", which may both pass a further AOM, "common". An *open* switch is off, and a *closed* one
passes the RF. The *normal* frequency and amplitude are those in the device database. Names that end
in `_mu` are in machine units, each of which lasts `ref_period` seconds.
"""

import math
from typing import NamedTuple

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.cards.topology import Chip, Source, Topology
from modcool_artiq.emulator.ion.light import Leak, Light, Tone
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.model.timing import TONES

# The ion feels the RF phase of these beams, which are those of the 729 nm light.
COHERENT_ROLES = (*TONES, "common")

# The ion parameter that gives each beam's delay.
_DELAY_PARAMETERS = {
    "red": "tone_delay",
    "blue": "tone_delay",
    "common": "common_delay",
    "doppler": "doppler_delay",
    "detection": "doppler_delay",
    "pump": "pump_delay",
    "repump_866": "repump_delay",
    "repump_854": "repump_delay",
}
# A beam's field takes the ion's `rise_time` to turn on or off. For these beams, that ramp is made
# of `_RISE_STEPS` equal steps. The others switch all at once, in the middle of the ramp.
_GRADUAL_ROLES = ("pump", "repump_854")
_RISE_STEPS = 3
# An AOM sends light to the ion only between these multiples of its design frequency.
_LOWEST_AOM_FREQUENCY = 0.5
_HIGHEST_AOM_FREQUENCY = 1.5
# A DDS's clock cycles per machine unit are rounded to this many decimals, so that 1 is exactly 1.
_CLOCK_DECIMALS = 12


class Optics(NamedTuple):
    """The true optics.

    Attributes:
        lags_mu: For each role, how long after the RF each step of an edge reaches the ion.
        slope: The tone AOM's relative change of field for each Hz of RF.
        leakage: The share of the RF power that passes an open switch.
    """

    lags_mu: dict[str, tuple[int, ...]]
    slope: float
    leakage: float

    @classmethod
    def of(cls, ion: IonParameters, topology: Topology) -> "Optics":
        """Return the optics of an ion. Each delay is at least the one that the wiring states."""
        lags_mu = {}
        for role, source in topology.sources.items():
            delay = max(getattr(ion, _DELAY_PARAMETERS[role]), source.beam.delay)
            steps = _RISE_STEPS if ion.rise_time and role in _GRADUAL_ROLES else 1
            lags = [delay + ion.rise_time * (step + 0.5) / steps for step in range(steps)]
            lags_mu[role] = tuple(round(lag / topology.ref_period) for lag in lags)
        return cls(lags_mu, ion.aom_slope, ion.leakage)


class BeamOutput(NamedTuple):
    """One beam as it leaves its AOM.

    Attributes:
        level: Its level, which is 0 while a switch is open.
        offset: How many Hz the light lies above its normal frequency.
        rate: The RF's frequency, in turns a machine unit.
        phase: The RF's phase word, in turns.
        leak: The level that still gets through while a switch is open.
        efficiency: The AOM's field at this frequency, over that at the normal one.
    """

    level: float
    offset: float = 0.0
    rate: float = 0.0
    phase: float = 0.0
    leak: float = 0.0
    efficiency: float = 1.0


_ALWAYS_ON = BeamOutput(level=1.0)


class PhaseAccumulator(NamedTuple):
    """A DDS's phase, which was `turns` at `time_mu` and gains `rate` a machine unit."""

    time_mu: int = 0
    turns: float = 0.0
    rate: float = 0.0

    def at(self, time_mu: int) -> float:
        """Return its phase in turns at a time that is near its own."""
        return self.turns + self.rate * (time_mu - self.time_mu)

    def delayed(self, delay_mu: int) -> "PhaseAccumulator":
        """Return the accumulator that does the same `delay_mu` later."""
        return PhaseAccumulator(self.time_mu + delay_mu, self.turns, self.rate)

    def moved_to(self, time_mu: int) -> "PhaseAccumulator":
        """Return the same accumulator from a new reference time, exactly however far that is."""
        # A float product would lose the phase over a long time. So the rate is taken as an exact
        # fraction, and the whole turns are dropped in integer arithmetic.
        turns, period_mu = self.rate.as_integer_ratio()
        gained = turns * int(time_mu - self.time_mu) % period_mu / period_mu
        return PhaseAccumulator(time_mu, (self.turns + gained) % 1, self.rate)


class _DdsSignal(NamedTuple):
    """What a DDS chip plays.

    Its frequency is a share of its clock's, its phase is in turns, and its amplitude is relative
    to the beam's normal one.
    """

    frequency: float
    phase: float
    amplitude: float


def output(source: Source, registers: Registers, topology: Topology, optics: Optics) -> BeamOutput:
    """Return the beam that one channel makes with these registers."""
    beam, chip = source.beam, source.chip
    open_switches = _open_switches(source, registers, topology)
    if chip is None:  # The beam has only a switch.
        if open_switches:
            return BeamOutput(level=0.0, leak=math.sqrt(optics.leakage))
        return _ALWAYS_ON

    signal = _dds_signal(source, chip, registers)
    frequency = signal.frequency * source.sysclk
    reaches_ion = _LOWEST_AOM_FREQUENCY < frequency / beam.frequency < _HIGHEST_AOM_FREQUENCY
    if source.is_ad9910 and not registers.is_locked(chip, topology.plls[chip]):
        reaches_ion = False  # With its PLL set wrongly, the chip is far from the AOM's frequency.
    level = 0.0
    if reaches_ion:
        # Attenuations are in dB, and `leakage` is a share of the power, hence the 20 and the root.
        # Each pass through the AOM multiplies the light's field by the RF's relative amplitude.
        field = signal.amplitude * 10 ** ((beam.attenuation - registers.attenuation(chip)) / 20)
        level = (field * math.sqrt(optics.leakage) ** open_switches) ** beam.passes
    return BeamOutput(
        level=0.0 if open_switches else level,
        # The multiplier is the AOM's diffraction order times its passes.
        offset=beam.multiplier * (frequency - beam.frequency),
        rate=signal.frequency * round(source.sysclk * topology.ref_period, _CLOCK_DECIMALS),
        phase=signal.phase,
        leak=level if open_switches else 0.0,
        efficiency=max(1 + optics.slope * (frequency - beam.frequency), 0.0),
    )


def _open_switches(source: Source, registers: Registers, topology: Topology) -> int:
    """Count the open switches in a beam's RF: a separate one, and that on its Urukul card."""
    count = 0
    if source.switch is not None and not _ttl_closes(source.switch, source, registers, topology):
        count += 1
    if source.chip is not None:
        bus, chip_select = source.chip
        config_bit = 1 << (chip_select - protocol.SELECT_FIRST_DDS)
        closed_by_config = registers["config", bus] & config_bit
        if not (closed_by_config or _ttl_closes(source.rf_switch, source, registers, topology)):
            count += 1
    return count


def _ttl_closes(
    channel: int | None, source: Source, registers: Registers, topology: Topology
) -> bool:
    """Tell whether the TTL on an RTIO `channel` closes one of a beam's switches."""
    # A bidirectional TTL drives its line only once it has been made an output.
    is_output = channel not in topology.bidirectional or registers["drives", channel]
    is_high = bool(is_output and registers["ttl", channel])
    # `invert` marks an active-low TTL: that of the separate switch, or else that of the card's.
    first_switch = source.rf_switch if source.switch is None else source.switch
    if source.beam.invert and channel == first_switch:
        return not is_high
    return is_high


def _dds_signal(source: Source, chip: Chip, registers: Registers) -> _DdsSignal:
    """Read a beam's signal from the registers of its chip."""
    if source.is_ad9910:
        frequency_word, phase_word, amplitude_word = registers.profile(chip)
        return _DdsSignal(
            frequency_word / 2**protocol.FTW_BITS,
            phase_word / 2**protocol.POW_BITS,
            amplitude_word / protocol.FULL_ASF / source.beam.amplitude,
        )
    # An AD9912 has no amplitude word, and is silent until it has been written.
    words = registers.read(chip, protocol.AD9912_TUNING)
    phase_word, frequency_word = divmod(words, 2**protocol.AD9912_FTW_BITS)
    return _DdsSignal(
        frequency_word / 2**protocol.AD9912_FTW_BITS,
        phase_word / 2**protocol.AD9912_POW_BITS,
        1.0 if words > 0 else 0.0,
    )


def light(outputs: dict[str, BeamOutput], phases: dict[str, float], topology: Topology) -> Light:
    """Combine the beams into the light at the ion.

    `phases` are those that the 729 nm AOMs give the light, in turns. Any that is missing is 0.
    """
    if not outputs:
        return Light()
    tones, leaking_tones = _tones(outputs, phases, topology)
    # Two 397 nm beams add their intensities, and the brighter one sets the detuning.
    beams_397 = [outputs[role] for role in ("doppler", "detection") if role in outputs]
    brighter = max(beams_397)  # Outputs compare by their level first.
    leak_397 = math.hypot(*(beam.leak for beam in beams_397))
    return Light(
        tones=tones,
        doppler=math.hypot(*(beam.level for beam in beams_397)),
        doppler_offset=brighter.offset if brighter.level else 0.0,
        pump=outputs["pump"].level,
        repump_866=outputs.get("repump_866", _ALWAYS_ON).level,
        repump_854=outputs["repump_854"].level,
        leak=Leak(leaking_tones, leak_397, outputs["repump_854"].leak),
    )


def _tones(
    outputs: dict[str, BeamOutput], phases: dict[str, float], topology: Topology
) -> tuple[tuple[Tone, ...], tuple[Tone, ...]]:
    """Return the 729 nm tones that are on, and those that only leak, after the common AOM."""
    common = outputs.get("common", _ALWAYS_ON)
    has_own_aom = topology.tone_aoms == len(TONES)
    lit = []
    leaking = []
    for role in TONES:
        beam = outputs[role]
        # Of a beam's `level` and `leak`, at most one is not 0.
        level = (beam.level + beam.leak) * (common.level + common.leak)
        if not level:
            continue
        phase = phases.get(role, 0.0) + phases.get("common", 0.0)
        tone = Tone(role, beam.offset + common.offset, level, phase, beam.efficiency, has_own_aom)
        if beam.level and common.level:
            lit.append(tone)
        else:
            leaking.append(tone)
    return tuple(lit), tuple(leaking)
