"""Programs: timed switch edges and DDS words in machine units, ready for a kernel to play."""

import itertools
import math
from dataclasses import dataclass

from modcool_artiq.errors import InputError
from modcool_artiq.pulses import rows
from modcool_artiq.pulses.rows import Row, Write
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.devices import Device
from modcool_artiq.wiring.entry import BEAMS
from modcool_artiq.wiring.survey import DDS_LATENCY_CYCLES

MAX_PROGRAM_TIME = 1.0
FULL_SCALE = 0x3FFF
# For each write: machine units from its start to its IO_UPDATE, and until the SPI bus is free.
_SET_MU = rows.ad9910_write().timing_mu()
_RESTART_MU = rows.ad9910_write(restart=True).timing_mu()
_AD9912_MU = rows.ad9912_write().timing_mu()


def coarse_ceiling(time_mu: int) -> int:
    """Return the first start of an RTIO coarse cycle at or after `time_mu`."""
    return (time_mu + 7) & ~7


@dataclass(frozen=True)
class Program:
    """Rows in time order as one flat list, the time that they take, and their RTIO events."""

    words: tuple[int, ...]
    duration_mu: int
    events: int


@dataclass(frozen=True)
class Slot:
    """SPI bus time reserved for one DDS write, which reaches the output at `effect_mu`."""

    role: str
    restart: bool
    start_mu: int
    effect_mu: float


class Track:
    """Collects the rows of one program, keeps SPI writes apart and holds the wiring's limits.

    Times count from the start of the shot; this program begins at `origin_mu`. They are those of
    the light: each beam's rows are held back by what its stated delay lacks of the longest.
    """

    def __init__(self, survey: Survey, origin_mu: int = 0) -> None:
        self._survey = survey
        self._origin_mu = self._bus_free_mu = origin_mu
        self._rows: list[Row] = []
        self._oscillators: dict[str, tuple[float, float, float]] = {}
        self._phase_words: dict[str, int] = {}
        self._indices: dict[str, int] = {}
        channels = survey.channels
        delays = {r: 8 * round(c.beam.delay / survey.ref_period / 8) for r, c in channels.items()}
        self.longest_delay_mu = max(delays.values())
        self._held_back_mu = {role: self.longest_delay_mu - delay for role, delay in delays.items()}
        self._gated = {c.switch.name: role for role, c in channels.items() if c.switch}

    def _index(self, device: Device) -> int:
        if device.name not in self._indices:
            self._indices[device.name] = self._survey.outputs(device.kind).index(device.name)
        return self._indices[device.name]

    def _write(self, slot: Slot, dds: Device, write: Write) -> None:
        self._rows += write.rows(slot.start_mu - self._origin_mu, self._index(dds))

    def switch(self, device: Device, time_mu: int, on: bool) -> None:
        """Close a switch, so that its beam is `on`, or open it."""
        level = on
        if role := self._gated.get(device.name):
            level = on != self._survey.channels[role].beam.invert
            time_mu += self._held_back_mu[role]
        else:  # A switch that is only ever held closed must wait for its channel's words.
            time_mu += self.longest_delay_mu
        device_class = rows.TTL_OUT if device.kind == "TTLOut" else rows.TTL_INOUT
        step = rows.CLOSE if on else rows.OPEN
        time_mu -= self._origin_mu
        self._rows.append(Row(time_mu, device_class, self._index(device), step, low=int(level)))

    def is_phased(self, role: str) -> bool:
        """Tell whether this program has restarted the beam's phase accumulator."""
        return role in self._oscillators

    def forget_phase(self, role: str) -> None:
        """Stop tracking the beam's phase, until its accumulator is restarted again."""
        del self._oscillators[role]

    def reserve(self, role: str, not_before_mu: int, restart: bool = False) -> Slot:
        """Reserve the earliest write whose IO_UPDATE comes at or after `not_before_mu`."""
        channel = self._survey.channels[role]
        assert channel.dds is not None
        if channel.dds.kind == "AD9912":
            lead_mu, busy_mu = _AD9912_MU
        else:
            lead_mu, busy_mu = _RESTART_MU if restart else _SET_MU
        lead_mu -= self._held_back_mu[role]
        start_mu = coarse_ceiling(max(self._bus_free_mu, not_before_mu - lead_mu))
        self._bus_free_mu = start_mu + busy_mu
        latency_mu = DDS_LATENCY_CYCLES / (channel.sysclk * self._survey.ref_period)
        effect_mu = start_mu + lead_mu + channel.io_update_delay + latency_mu
        return Slot(role, restart, start_mu, effect_mu)

    def tune(
        self,
        slot: Slot,
        offset: float,
        level: float,
        phase: float | None = 0.0,
        phase_time_mu: int = 0,
    ) -> None:
        """Fill a slot: shift the light by `offset` (Hz) from its normal setting, at `level`.

        Once the beam's accumulator has been restarted, its optical phase is `phase` (turns) at
        `phase_time_mu`, relative to light at the normal setting. With None, it runs on unbroken.
        """
        channel = self._survey.channels[slot.role]
        beam = channel.beam
        assert channel.dds is not None
        frequency = self._frequency(slot.role, offset)
        if not level >= 0:  # A negative amplitude word would wrap to nearly full scale.
            raise InputError(f"the level of {BEAMS[slot.role]} must be 0 or more, not {level}")
        if channel.dds.kind == "AD9912":
            word = round(frequency / channel.sysclk * 2**48)
            self._write(slot, channel.dds, rows.ad9912_write(word))
            return
        amplitude = beam.amplitude * level ** (1 / beam.passes)
        if not amplitude <= beam.max_amplitude * (1 + 1e-9):
            raise InputError(
                f"{BEAMS[slot.role]} needs amplitude {amplitude:.4g}, above its max_amplitude "
                f"{beam.max_amplitude:g}"
            )
        asf = min(round(amplitude * FULL_SCALE), math.floor(beam.max_amplitude * FULL_SCALE))
        ftw = round(frequency / channel.sysclk * 2**32)
        pow_ = 0
        if slot.restart or self.is_phased(slot.role):
            period = self._survey.ref_period
            rate = ftw / 2**32 * channel.sysclk * period
            since, turns, old_rate = self._oscillators.get(slot.role, (slot.effect_mu, 0.0, 0.0))
            turns = (turns + old_rate * (slot.effect_mu - since)) % 1
            self._oscillators[slot.role] = (slot.effect_mu, turns, rate)
            if phase is not None:
                wanted = beam.frequency * period * phase_time_mu + phase / beam.multiplier
                lacking = wanted - turns - rate * (phase_time_mu - slot.effect_mu)
                self._phase_words[slot.role] = round(lacking * 2**16) & 0xFFFF
            pow_ = self._phase_words[slot.role]
        self._write(
            slot, channel.dds, rows.ad9910_write(ftw, pow_ if asf else 0, asf, slot.restart)
        )

    def _frequency(self, role: str, offset: float) -> float:
        beam = self._survey.channels[role].beam
        frequency = beam.frequency + offset / beam.multiplier
        low, high = beam.frequency_range
        high = min(high, 0.5 * self._survey.channels[role].sysclk - 1)
        if not low <= frequency <= high:
            raise InputError(
                f"{BEAMS[role]} needs {frequency / 1e6:.4f} MHz, outside its frequency_range of "
                f"{low / 1e6:g} to {high / 1e6:g} MHz"
            )
        return frequency

    def program(self, end_mu: int) -> Program:
        """Return the rows as a program that lasts until `end_mu`, or until the bus is free."""
        end_mu = max(end_mu + self.longest_delay_mu, self._bus_free_mu)
        duration_mu = coarse_ceiling(end_mu + 16) - self._origin_mu
        duration = duration_mu * self._survey.ref_period
        if duration > MAX_PROGRAM_TIME or duration_mu >= 2**31:
            raise InputError(
                f"the sequence lasts {duration:.3g} s; at most {MAX_PROGRAM_TIME:g} s is allowed"
            )
        words = tuple(itertools.chain.from_iterable(rows.in_order(self._rows)))
        return Program(words, duration_mu, sum(row.events for row in self._rows))
