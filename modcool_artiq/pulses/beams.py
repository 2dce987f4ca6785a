"""Switch the beams and tune the tones in time order, with their guard times and phases."""

import math
from typing import Self

from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.modes import Mode
from modcool_artiq.pulses.program import Program, Track, coarse_ceiling
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.entry import TONES

MAX_PULSE_TIME = 10e-3
# Between the edges of two AOMs, and before the PMT's gate: 1 µs by which delays may differ from
# those that the wiring states, and 0.2 µs in which the light rises.
BEAM_GAP = 1.2e-6
# Between a DDS change and an edge of its own RF switch.
_SWITCH_GUARD = 100e-9
# A tone that waits longer than this is silenced, since an open switch leaks.
_LONGEST_LEAK = 20e-6
SHORTEST_MU = 16
# From one pulse's start to the next: DMA needs 195 ns for each of a pulse's 20 events.
_SHORTEST_PITCH = 4e-6
_LEAST_EFFICIENCY = 0.2
SIDES = {"red": -1, "blue": 1}


class Beams:
    """The light of one program as it is built. `Sequence` says what the light is for."""

    def __init__(self, survey: Survey, calibration: Calibration, **changes: float) -> None:
        self._survey, self._base = survey, calibration
        self.calibration = calibration.replace(**changes)
        common = survey.channels.get("common")
        self._common_offset = calibration.carrier_frequency if survey.common_tunes else 0.0
        self._track = Track(survey)
        self._origin_mu = self._now_mu = self._dark_since_mu = self._pulse_end_mu = 0
        self._paced_mu = 0
        self._stark_turns = 0.0
        self._common_open = False
        self._program: Program | None = None
        self.mode = self.calibration.axial
        # Each tone's own switch gates it, or else the common AOM gates both.
        switches = [survey.channels[tone].switch for tone in TONES]
        self._common_gates = not all(switches)
        if self._common_gates and common:
            switches.append(common.switch)
        self._gates = list({switch.name: switch for switch in switches if switch}.values())

    @property
    def origin_mu(self) -> int:
        """When this program begins, from the start of the shot."""
        return self._origin_mu

    @property
    def now_mu(self) -> int:
        """When the light of all that has been appended is over, from this program's start."""
        return self._now_mu - self._origin_mu + self._track.longest_delay_mu

    def on(self, mode: Mode) -> Self:
        """Let the pulses from here on act on `mode`, which may differ from the calibrated one."""
        self.mode = mode
        return self

    def program(self) -> Program:
        """Finish the sequence, with the 729 nm AOMs parked, and return its program."""
        if self._program is None:
            self._park()
            self._program = self._track.program(self._now_mu)
        return self._program

    def wait(self, duration: float) -> Self:
        """Leave the light as it is for `duration` seconds."""
        self._now_mu += self._mu(duration)
        return self

    def drive(self, tones: tuple[str, ...], level: float = 1.0, order: int = 0) -> Drive:
        """Return the drive at `level`, or the strongest that the wiring's limits allow."""
        known, shared = self.calibration, self._survey.wiring.tone_aoms == 1
        unit = Drive(known, self.mode, tones, 1.0, shared)
        for tone in tones:
            # A lone tone keeps the room that it needs on the carrier and on the other sideband.
            orders = (-1, 0, 1, order) if len(tones) == 1 else (SIDES[tone],)
            efficiency = min(self._efficiency(tone, n * self.mode.frequency) for n in orders)
            level = min(level, self._headroom(tone) / unit.tone_level(tone, efficiency))
        return Drive(known, self.mode, tones, level, shared)

    def _headroom(self, tone: str) -> float:
        beam = self._survey.channels[tone].beam
        return (beam.max_amplitude / beam.amplitude) ** beam.passes

    def _efficiency(self, tone: str, offset: float) -> float:
        """Return a tone's field `offset` Hz from the carrier, over that on its own sideband."""
        known = self.calibration
        slope = known.red_slope if tone == "red" else known.blue_slope
        slope /= self._survey.channels[tone].beam.multiplier
        if self._survey.common_tunes:
            offset += known.carrier_frequency - self._common_offset
        own = SIDES[tone] * known.axial.frequency
        return max(1 + slope * offset, _LEAST_EFFICIENCY) / max(1 + slope * own, _LEAST_EFFICIENCY)

    def _mu(self, duration: float) -> int:
        return round(duration / self._survey.ref_period)

    def _setting(self, role: str) -> tuple[float, float]:
        """Return a beam's normal optical offset (Hz) and level."""
        if role == "doppler":
            return self.calibration.doppler_detuning, self.calibration.doppler_level
        if role == "detection":
            return self.calibration.detection_detuning, self.calibration.detection_level
        return (self._common_offset if role == "common" else 0.0), 1.0

    def _retune(self, role: str, offset: float, level: float) -> None:
        slot = self._track.reserve(role, self._now_mu)
        self._track.tune(slot, offset, level)
        self._now_mu = math.ceil(slot.effect_mu)

    def _light(self, role: str, on: bool, setting: tuple[float, float] | None = None) -> None:
        switch = self._survey.channels[role].switch
        if switch:
            # One edge a coarse cycle keeps simultaneous edges from using up RTIO lanes.
            self._now_mu = coarse_ceiling(self._now_mu + 1)
            self._track.switch(switch, self._now_mu, on)
        else:
            offset, level = setting or self._setting(role)
            self._retune(role, offset, level if on else 0.0)

    def _park(self) -> None:
        if self._common_open:
            self._now_mu = max(self._now_mu, self._pulse_end_mu + self._mu(BEAM_GAP))
            self._light("common", False)
            self._common_open = False
        for tone in TONES:
            if self._track.is_phased(tone):
                self._track.tune(self._track.reserve(tone, self._dark_since_mu), 0.0, 0.0)
                self._track.forget_phase(tone)

    def _tone_setting(
        self, drive: Drive, tone: str, order: int, detuning: float
    ) -> tuple[float, float]:
        """Return a tone's optical offset (Hz) and level, `detuning` from the sideband `order`."""
        known = self.calibration
        carrier = known.carrier_frequency - self._common_offset + drive.stark_shift
        efficiency = self._efficiency(tone, order * self.mode.frequency + detuning)
        level = min(drive.tone_level(tone, efficiency), self._headroom(tone))
        return carrier + drive.offset(order) + detuning, level

    def _pulse(
        self,
        drive: Drive,
        duration: float,
        orders: dict[str, int],
        phases: dict[str, float],
        detuning: float,
        edge: tuple[float, float] | None,
        longest: float = MAX_PULSE_TIME,
        running: bool = False,
    ) -> None:
        """Play tones on the given sideband orders, with `phases` in turns.

        With `edge`, they start when the trap's turns plus its first item are a multiple of its
        second.
        """
        if not 0 <= duration <= longest:
            raise InputError(
                f"a 729 nm pulse would last {duration * 1e3:.4g} ms; 0 to "
                f"{longest * 1e3:g} ms is allowed"
            )
        duration_mu = self._mu(duration)
        if duration_mu < SHORTEST_MU:
            return
        if "common" in self._survey.channels and not (self._common_gates or self._common_open):
            self._light("common", True)
            self._common_open = True
            self.wait(BEAM_GAP)
        track, known, period = self._track, self.calibration, self._survey.ref_period
        tuned_mu = max(self._dark_since_mu, self._now_mu - self._mu(_LONGEST_LEAK))
        if tuned_mu > self._dark_since_mu:
            for tone in filter(track.is_phased, TONES):
                track.tune(track.reserve(tone, self._dark_since_mu), 0.0, 0.0)
        slots = [track.reserve(tone, tuned_mu, not track.is_phased(tone)) for tone in TONES]
        guard_mu = self._mu(BEAM_GAP if self._common_gates else _SWITCH_GUARD)
        start_mu = max(self._now_mu, self._paced_mu, math.ceil(slots[-1].effect_mu) + guard_mu)
        if edge is not None:
            turns_to_crest = -(self.mode.frequency * start_mu * period + edge[0]) % edge[1]
            start_mu += self._mu(turns_to_crest / self.mode.frequency)
        carrier = known.carrier_frequency - self._common_offset
        for slot in slots:
            order = orders.get(slot.role, 0)
            frame = (carrier + order * self.mode.frequency) * start_mu * period
            lag = known.beat_phase if slot.role == "blue" else -known.beat_phase
            phase = frame + self._stark_turns + lag + phases.get(slot.role, 0.0)
            phase += running * detuning * (start_mu - self._origin_mu) * period
            track.tune(
                slot, *self._tone_setting(drive, slot.role, order, detuning), phase, start_mu
            )
        self._paced_mu = start_mu + self._mu(_SHORTEST_PITCH)
        self._now_mu = self._pulse_end_mu = start_mu + duration_mu
        self._dark_since_mu = self._now_mu + guard_mu
        # A lone sideband's pull is a shift of the carrier too.
        pull = sum(drive.offset(n) - n * self.mode.frequency for n in orders.values())
        self._stark_turns += (drive.stark_shift + pull) * duration_mu * period
        for time_mu, on in ((start_mu, True), (self._now_mu, False)):
            for switch in self._gates:
                track.switch(switch, time_mu, on)
