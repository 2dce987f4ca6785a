"""One shot on the emulated crate, as an oscilloscope on every line would show it.

Names that end in `_mu` are times in ARTIQ's machine units.

The tones are the red and the blue frequency of the 729 nm light. A level is a beam's amplitude (not
its intensity), where 1 is its normal setting. A segment is a stretch of constant light at the ion.
The crate's `bench` plays RTIO events into the cards and AOMs, and its `topology` says which device
has which RTIO channel.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.cards.rtio import COUNT_RISING, SENSITIVITY
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.ion.light import Segment
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.model.timing import TONES
from modcool_artiq.version import __version__

# A signal's changes in time order. Each is the time from the shot's start, and the new value.
Trace = list[tuple[int, float]]

_BEAMS_OTHER_THAN_729 = ("doppler", "pump", "repump_866", "repump_854")
# The target of an RTIO event is its channel times this, plus an address within the channel.
_ADDRESSES_PER_CHANNEL = 256
_PICOSECONDS_PER_SECOND = 1e12


class _SignalChange(NamedTuple):
    """A signal takes a value, at a time on the crate's clock."""

    signal: str
    time_mu: int
    value: float


@dataclass(frozen=True)
class ShotSignals:
    """The signals of one shot, and how near the crate came to an underflow.

    `light` holds each beam's level, and each tone's offset (Hz) and its phase (turns) as a pulse
    starts. `lines` holds TTL levels, input gates and SPI transfers, by device name.

    The other times are in seconds. `ref_period` is one machine unit. `dead_times` are the dark
    gaps between 729 nm pulses. A slack is the least time by which any event was submitted early,
    within the shot and within the set-up before it.
    """

    ref_period: float
    duration_mu: int
    light: dict[str, Trace]
    lines: dict[str, Trace]
    dead_times: list[float]
    shot_slack: float
    setup_slack: float

    def vcd(self) -> str:
        """Return the signals as a value change dump (VCD), which waveform viewers open."""
        # The format declares a short code for each signal, and then lists changes by that code.
        changes: dict[int, list[str]] = defaultdict(list)
        text = [f"$version modcool-artiq {__version__} $end", "$timescale 1 ps $end"]

        text.append("$scope module light $end")
        for number, (name, trace) in enumerate(self.light.items()):
            text.append(f"$var real 64 s{number} {_vcd_name(name)} $end")
            for time_mu, value in trace:
                changes[time_mu].append(f"r{value:.12g} s{number}")
        text.append("$upscope $end")

        text.append("$scope module rtio $end")
        for number, (name, trace) in enumerate(self.lines.items(), start=len(self.light)):
            text.append(f"$var wire 1 s{number} {_vcd_name(name)} $end")
            for time_mu, value in trace:
                changes[time_mu].append(f"{value:d}s{number}")
        text.append("$upscope $end")

        text.append("$enddefinitions $end")
        for time_mu in sorted({*changes, self.duration_mu}):
            text.append(f"#{round(time_mu * self.ref_period * _PICOSECONDS_PER_SECOND)}")
            text += changes[time_mu]
        return "\n".join(text) + "\n"


def _vcd_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", "_", name)


class _CoolAndDetect(CoolingSequence):
    @kernel
    def play(self) -> None:
        self.cool()
        self.detect()


def time_shot(environment: HasEnvironment, crate: Crate, schedule: Schedule) -> ShotSignals:
    """Play one shot of Doppler cooling, `schedule` and detection, and return its signals."""
    topology = crate.topology
    shot = _CoolAndDetect(environment)
    shot.load(schedule)
    # The crate keeps the least slack that it has seen, so that is reset before each part.

    crate.min_slack_mu = math.inf
    shot.setup()
    setup_slack_mu = crate.min_slack_mu

    crate.min_slack_mu = math.inf
    recording = crate.record()
    initial_levels = {
        name: crate.bench.registers["ttl", channel] for channel, name in topology.names.items()
    }
    shot.play()
    crate.bench.recording = None
    shot_slack_mu = crate.min_slack_mu
    shot.finish()

    event_times_mu = [time_mu for time_mu, _, _ in recording.events]
    start_mu = event_times_mu[0]
    return ShotSignals(
        ref_period=crate.ref_period,
        duration_mu=event_times_mu[-1] - start_mu,
        light=_traces(_light_changes(recording.segments), start_mu, {}),
        lines=_traces(_line_changes(recording.events, topology), start_mu, initial_levels),
        dead_times=[gap_mu * crate.ref_period for gap_mu in dead_times_mu(recording.segments)],
        shot_slack=shot_slack_mu * crate.ref_period,
        setup_slack=setup_slack_mu * crate.ref_period,
    )


def dead_times_mu(segments: Iterable[Segment]) -> list[int]:
    """Return the dark gaps between 729 nm pulses that have no repump or cooling light between."""
    gaps_mu = []
    last_pulse_end_mu = None
    for start_mu, end_mu, light in segments:
        if light.tones:
            if last_pulse_end_mu is not None and start_mu > last_pulse_end_mu:
                gaps_mu.append(start_mu - last_pulse_end_mu)
            last_pulse_end_mu = end_mu
        elif light.doppler or light.pump or light.repump_854:
            last_pulse_end_mu = None
    return gaps_mu


def _light_changes(segments: Iterable[Segment]) -> Iterator[_SignalChange]:
    """Yield the state of every beam at the start of each stretch of constant light."""
    for start_mu, _, light in segments:
        for beam in _BEAMS_OTHER_THAN_729:
            yield _SignalChange(beam, start_mu, getattr(light, beam))
        for beam in TONES:  # A tone is off, unless the loop below says otherwise.
            yield _SignalChange(beam, start_mu, 0.0)
        for tone in light.tones:
            yield _SignalChange(tone.channel, start_mu, tone.level)
            yield _SignalChange(f"{tone.channel}_offset", start_mu, tone.frequency)
            yield _SignalChange(f"{tone.channel}_phase", start_mu, tone.phase % 1)


def _line_changes(events: Iterable[Event], topology: Topology) -> Iterator[_SignalChange]:
    """Yield what each RTIO event does to its line.

    An SPI bus is shown as high from the event that configures a transfer to that transfer's end.
    An input is shown as high while its gate is open.
    """
    transfer_lengths_mu: dict[int, int] = {}
    for time_mu, target, data in events:
        channel, address = divmod(target, _ADDRESSES_PER_CHANNEL)
        name = topology.names[channel]
        is_spi_bus = channel in topology.cards
        if is_spi_bus and address == protocol.SPI_CONFIG:
            length, divider, *_ = protocol.spi_setting(data)
            transfer_lengths_mu[channel] = protocol.transfer_mu(length, divider)
            yield _SignalChange(name, time_mu, 1)
        elif is_spi_bus:
            yield _SignalChange(name, time_mu + transfer_lengths_mu[channel], 0)
        elif channel in topology.counters or address >= SENSITIVITY:
            yield _SignalChange(name, time_mu, data & COUNT_RISING)
        else:  # It is a TTL output, whose level is the lowest bit.
            yield _SignalChange(name, time_mu, data & 1)


def _traces(
    changes: Iterable[_SignalChange], start_mu: int, initial_values: Mapping[str, int]
) -> dict[str, Trace]:
    """Sort changes into a trace for each signal. Of several at one time, the last counts.

    Times count from `start_mu`, and earlier changes are moved to 0. A signal begins at its entry in
    `initial_values`, or else at 0.
    """
    values_by_time: dict[str, dict[int, float]] = {}
    for signal, time_mu, value in changes:
        if signal not in values_by_time:
            values_by_time[signal] = {0: initial_values.get(signal, 0)}
        values_by_time[signal][max(time_mu - start_mu, 0)] = value
    return {signal: _without_repeats(values) for signal, values in values_by_time.items()}


def _without_repeats(values_by_time: Mapping[int, float]) -> Trace:
    """Return the values in time order, without those that equal the one before."""
    trace: Trace = []
    for time_mu, value in sorted(values_by_time.items()):
        if not trace or value != trace[-1][1]:
            trace.append((time_mu, value))
    return trace
