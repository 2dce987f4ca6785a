"""One shot on the emulated crate, as an oscilloscope on every line would show it."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.crate.inputs import COUNT_RISING, SENSITIVITY
from modcool_artiq.emulator.ion.light import Segment
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.model.timing import TONES
from modcool_artiq.version import __version__

# A signal's changes in order: machine units from the shot's start, and the new value.
Trace = list[tuple[int, float]]
_STEADY_BEAMS = ("doppler", "pump", "repump_866", "repump_854")


@dataclass(frozen=True)
class Timing:
    """A shot's signals, and in seconds its dead times and the least slack of any event.

    `light` holds each beam's level, and each tone's offset (Hz) and its phase (turns) as a pulse
    starts. `lines` holds TTL levels, input gates and SPI transfers, by device name.
    """

    ref_period: float
    duration_mu: int
    light: dict[str, Trace]
    lines: dict[str, Trace]
    dead_times: list[float]
    shot_slack: float
    setup_slack: float

    def vcd(self) -> str:
        """Return the signals as a value change dump."""
        text = [f"$version modcool-artiq {__version__} $end", "$timescale 1 ps $end"]
        changes: dict[int, list[str]] = defaultdict(list)
        codes = (f"s{number}" for number in itertools.count())
        scopes = (
            ("light", self.light, "real 64", "r{:.12g} {}"),
            ("rtio", self.lines, "wire 1", "{:d}{}"),
        )
        for scope, traces, kind, form in scopes:
            text.append(f"$scope module {scope} $end")
            for (name, trace), code in zip(traces.items(), codes, strict=False):
                text.append(f"$var {kind} {code} {re.sub(r'[^A-Za-z0-9_]', '_', name)} $end")
                for time_mu, value in trace:
                    changes[time_mu].append(form.format(value, code))
            text.append("$upscope $end")
        text.append("$enddefinitions $end")
        for time_mu in sorted({*changes, self.duration_mu}):
            text += [f"#{round(time_mu * self.ref_period * 1e12)}", *changes[time_mu]]
        return "\n".join(text) + "\n"


def dead_times_mu(segments: Iterable[Segment]) -> list[int]:
    """Return the dark gaps between 729 nm pulses that have no repump or cooling light between."""
    gaps, ended_mu = [], None
    for start_mu, end_mu, light in segments:
        if light.tones:
            if ended_mu is not None and start_mu > ended_mu:
                gaps.append(start_mu - ended_mu)
            ended_mu = end_mu
        elif light.doppler or light.pump or light.repump_854:
            ended_mu = None
    return gaps


def _light_changes(segments: Iterable[Segment]) -> Iterable[tuple[str, int, float]]:
    for start_mu, _, light in segments:
        for role in _STEADY_BEAMS:
            yield role, start_mu, getattr(light, role)
        yield from ((role, start_mu, 0.0) for role in TONES)
        for role, frequency, level, phase, *_ in light.tones:
            yield role, start_mu, level
            yield f"{role}_offset", start_mu, frequency
            yield f"{role}_phase", start_mu, phase % 1


def _line_changes(events: Iterable[Event], topology: Topology) -> Iterable[tuple[str, int, float]]:
    transfers_mu: dict[int, int] = {}
    for time_mu, target, data in events:
        channel, address = target >> 8, target & 0xFF
        name = topology.names[channel]
        if channel in topology.cards and address == protocol.SPI_CONFIG:
            transfers_mu[channel] = protocol.transfer_mu(*protocol.spi_setting(data)[:2])
            yield name, time_mu, 1
        elif channel in topology.cards:
            yield name, time_mu + transfers_mu[channel], 0
        elif channel in topology.counters or address >= SENSITIVITY:
            yield name, time_mu, data & COUNT_RISING
        else:
            yield name, time_mu, data & 1


def _traces(
    changes: Iterable[tuple[str, int, float]], origin_mu: int, initial: dict[str, int]
) -> dict[str, Trace]:
    """Keep each signal's last value at each time, and only where it differs from the one before."""
    values: dict[str, dict[int, float]] = {}
    for name, time_mu, value in changes:
        values.setdefault(name, {0: initial.get(name, 0)})[max(time_mu - origin_mu, 0)] = value
    return {
        name: [next(run) for _, run in itertools.groupby(sorted(by_time.items()), lambda c: c[1])]
        for name, by_time in values.items()
    }


class _CoolAndDetect(CoolingSequence):
    @kernel
    def play(self) -> None:
        self.cool()
        self.detect()


def time_shot(environment: HasEnvironment, crate: Crate, schedule: Schedule) -> Timing:
    """Play one shot of Doppler cooling, `schedule` and detection, and return what it did."""
    shot, topology, period = _CoolAndDetect(environment), crate.topology, crate.ref_period
    shot.load(schedule)
    crate.min_slack_mu = math.inf
    shot.setup()
    setup_slack_mu, crate.min_slack_mu = crate.min_slack_mu, math.inf
    recording = crate.record()
    initial = {name: crate.bench.registers["ttl", n] for n, name in topology.names.items()}
    shot.play()
    crate.bench.recording = None
    shot_slack_mu = crate.min_slack_mu
    shot.finish()
    start_mu, end_mu = recording.events[0][0], recording.events[-1][0]
    return Timing(
        period,
        end_mu - start_mu,
        _traces(_light_changes(recording.segments), start_mu, {}),
        _traces(_line_changes(recording.events, topology), start_mu, initial),
        [gap_mu * period for gap_mu in dead_times_mu(recording.segments)],
        shot_slack_mu * period,
        setup_slack_mu * period,
    )
