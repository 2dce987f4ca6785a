"""Turn displacements, single tones and repumps into programs for one wiring and calibration."""

import cmath
import math
from collections.abc import Iterable

from modcool_artiq.calibration.schedule import Displacement, Round
from modcool_artiq.calibration.values import Calibration
from modcool_artiq.errors import InputError
from modcool_artiq.pulses.drive import Drive
from modcool_artiq.pulses.program import Program, Track, coarse_ceiling
from modcool_artiq.wiring.entry import TONES
from modcool_artiq.wiring.survey import Survey

MAX_PULSE_TIME = 10e-3
# Between the edges of two AOMs, and before the PMT's gate: 1 µs by which delays may differ from
# those that the wiring states, and 0.2 µs in which the light rises.
_BEAM_GAP = 1.2e-6
# Between a DDS change and an edge of its own RF switch.
_SWITCH_GUARD = 100e-9
# A tone that waits longer than this is silenced, since an open switch leaks.
_LONGEST_LEAK = 20e-6
_CLEARING_REPUMPS = 3
_SHORTEST_MU = 16
_SMALLEST_GAMMA = 1e-5
_LEAST_EFFICIENCY = 0.2
_SIDES = {"red": -1, "blue": 1}


class Sequence:
    """Builds one program of a shot. Methods append in time order and return the sequence.

    `changes` override calibration values for this sequence alone. The common AOM stays where
    `calibration` puts it, so that every program of a scan fits the same idle state.
    """

    def __init__(self, survey: Survey, calibration: Calibration, **changes: float) -> None:
        self._survey, self._base = survey, calibration
        self.calibration = calibration.replace(**changes)
        common = survey.channels.get("common")
        self._common_offset = calibration.carrier_frequency if survey.common_tunes else 0.0
        self._track = Track(survey)
        self._origin_mu = self._now_mu = self._dark_since_mu = self._pulse_end_mu = 0
        self._stark_turns = 0.0
        self._common_open = False
        self._program: Program | None = None
        # Each tone's own switch gates it, or else the common AOM gates both.
        switches = [survey.channels[tone].switch for tone in TONES]
        self._common_gates = not all(switches)
        if self._common_gates and common:
            switches.append(common.switch)
        self._gates = list({switch.name: switch for switch in switches if switch}.values())

    def branch(self, **changes: float) -> "Sequence":
        """Finish this sequence; return a new one that follows it with the same phase frames."""
        after = Sequence(self._survey, self._base)
        after.calibration = self.calibration.replace(**changes)
        after._origin_mu = self._origin_mu + self.program().duration_mu
        after._now_mu = after._dark_since_mu = after._origin_mu
        after._track = Track(self._survey, after._origin_mu)
        after._stark_turns = self._stark_turns
        return after

    def program(self) -> Program:
        """Finish the sequence, with the 729 nm AOMs parked, and return its program."""
        if self._program is None:
            self._park()
            self._program = self._track.program(self._now_mu)
        return self._program

    def wait(self, duration: float) -> "Sequence":
        """Leave the light as it is for `duration` seconds."""
        self._now_mu += self._mu(duration)
        return self

    def idle(self) -> "Sequence":
        """From any state, turn 729 nm off and Doppler cooling on, with every DDS set."""
        channels = self._survey.channels
        for switch in self._gates:
            self._track.switch(switch, self._now_mu, False)
        if "common" in channels and not self._common_gates:
            self._light("common", False)
        for role in ("pump", "detection"):
            if role in channels:
                self._light(role, False)
        for role, channel in channels.items():
            if channel.dds and (channel.switch or role in TONES):
                slot = self._track.reserve(role, self._now_mu)
                self._track.tune(slot, *((0.0, 0.0) if role in TONES else self._setting(role)))
                self._now_mu = math.ceil(slot.effect_mu)
            if channel.held:
                self._now_mu += 8
                self._track.switch(channel.held, self._now_mu, True)
        for role in ("repump_866", "doppler", "repump_854"):
            if role in channels:
                self._light(role, True)
        return self

    def prepare(self, duration: float | None = None) -> "Sequence":
        """End Doppler cooling and pump the ion into |+Z⟩."""
        duration = self.calibration.pump_time if duration is None else duration
        return self.darken("doppler").repump(duration)

    def darken(self, role: str) -> "Sequence":
        """Turn off a beam of Doppler cooling, until the shot ends or detection needs it."""
        self._light(role, False)
        return self

    def repump(self, duration: float | None = None) -> "Sequence":
        """Return the ion to |+Z⟩ with 854 nm and 397 nm σ+ light; 866 nm is on throughout."""
        duration = self.calibration.repump_time if duration is None else duration
        return self.shine(("repump_854", "pump"), duration)

    def shine(self, roles: Iterable[str], duration: float) -> "Sequence":
        """Turn some beams, none of them 729 nm, on for `duration` seconds."""
        if self._mu(duration) >= _SHORTEST_MU:
            self.wait(_BEAM_GAP)
            for role in roles:
                self._light(role, True)
            self.wait(duration)
            for role in roles:
                self._light(role, False)
            self.wait(_BEAM_GAP)
        return self

    def cool(self, rounds: Iterable[Round]) -> "Sequence":
        """Play the rounds of a schedule."""
        for item in rounds:
            for group in item.pulse_groups():
                for pulse in group:
                    if isinstance(pulse, Displacement):
                        self.displace(pulse.gamma, pulse.spin_phase)
                    else:
                        self._swap(pulse.area)
                self.repump()
        return self

    def displace(self, gamma: complex, spin_phase: float = 0.0, level: float = 1.0) -> "Sequence":
        """Play U_CD(gamma, cos(spin_phase) X + sin(spin_phase) Y), at no more than `level`.

        The pulse lasts a whole number of trap periods, and at least `min_pulse_time`; its
        amplitude makes up the size.
        """
        if abs(gamma) < _SMALLEST_GAMMA:
            return self
        strongest = self.drive(TONES, level)
        needed = abs(gamma) / (math.pi * strongest.sideband_frequency)
        duration = self._whole_periods(max(needed, self.calibration.min_pulse_time))
        drive = strongest.with_sideband_frequency(abs(gamma) / (math.pi * duration))
        return self.force(duration, drive.level, cmath.phase(gamma), spin_phase)

    def force(
        self,
        duration: float,
        level: float = 1.0,
        direction: float = 0.0,
        spin_phase: float = 0.0,
        edge_phase: float | None = None,
    ) -> "Sequence":
        """Play both tones for `duration` seconds, pushing along `direction` in phase space.

        The pulse starts at the next crest or trough of the beat, where the off-resonant carrier's
        swing of the spin is zero, or else `edge_phase` turns of the trap after a crest. Other
        phases are in radians.
        """
        spin = 0.25 - spin_phase / math.tau
        motion = -0.25 - direction / math.tau
        drive = self.drive(TONES, level)
        phases = {"red": spin - motion, "blue": spin + motion}
        edge = (motion, 0.5) if edge_phase is None else (motion - edge_phase, 1.0)
        self._pulse(drive, duration, _SIDES, phases, 0.0, edge)
        return self

    def tone(
        self,
        order: int,
        duration: float,
        detuning: float = 0.0,
        level: float = 1.0,
        phase: float = 0.0,
        channel: str | None = None,
    ) -> "Sequence":
        """Drive the carrier (`order` 0) or a sideband (∓1) with one tone, `detuning` Hz away.

        `channel` is "red" or "blue"; by default red plays all but the blue sideband.
        """
        role = channel or ("blue" if order > 0 else "red")
        drive = self.drive((role,), level)
        self._pulse(drive, duration, {role: order}, {role: phase / math.tau}, detuning, None)
        return self

    def detect(self) -> "Sequence":
        """Turn the detection light on; the PMT gate opens when the program ends."""
        self._park()
        self.wait(_BEAM_GAP)
        role = "detection" if "detection" in self._survey.channels else "doppler"
        channel, setting = self._survey.channels[role], self._setting("detection")
        if channel.dds and channel.switch:
            self._retune(role, *setting)
        self._light(role, True, setting)
        return self.wait(_BEAM_GAP)

    def clear(self) -> "Sequence":
        """Bring a dark ion back from D5/2, so that it fluoresces."""
        self._light("repump_854", True)
        return self.wait(_CLEARING_REPUMPS * self.calibration.repump_time)

    def drive(self, tones: tuple[str, ...], level: float = 1.0) -> Drive:
        """Return the drive at `level`, or at the highest that the wiring's limits allow."""
        known, shared = self.calibration, self._survey.wiring.tone_aoms == 1
        unit = Drive(known, tones, 1.0, shared)
        for tone in tones:
            # A lone tone keeps the room that it needs on the carrier and on the other sideband.
            orders = (-1, 0, 1) if len(tones) == 1 else (_SIDES[tone],)
            efficiency = min(self._efficiency(tone, n * known.axial_frequency) for n in orders)
            level = min(level, self._headroom(tone) / unit.tone_level(tone, efficiency))
        return Drive(known, tones, level, shared)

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
        own = _SIDES[tone] * known.axial_frequency
        return max(1 + slope * offset, _LEAST_EFFICIENCY) / max(1 + slope * own, _LEAST_EFFICIENCY)

    def _mu(self, duration: float) -> int:
        return round(duration / self._survey.ref_period)

    def _whole_periods(self, duration: float) -> float:
        frequency = self.calibration.axial_frequency
        return self._mu(math.ceil(duration * frequency) / frequency) * self._survey.ref_period

    def _swap(self, area: float) -> None:
        # Whole trap periods return the off-resonant carrier's excitation of |0⟩ to zero.
        if area > 0:
            strongest = self.drive(("red",))
            duration = self._whole_periods(area / (math.tau * strongest.sideband_frequency))
            drive = strongest.with_sideband_frequency(area / (math.tau * duration))
            self.tone(-1, duration, level=drive.level)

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
            self._now_mu = max(self._now_mu, self._pulse_end_mu + self._mu(_BEAM_GAP))
            self._light("common", False)
            self._common_open = False
        for tone in TONES:
            if self._track.is_phased(tone):
                self._track.tune(self._track.reserve(tone, self._dark_since_mu), 0.0, 0.0)
                self._track.forget_phase(tone)

    def _pulse(
        self,
        drive: Drive,
        duration: float,
        orders: dict[str, int],
        phases: dict[str, float],
        detuning: float,
        edge: tuple[float, float] | None,
    ) -> None:
        """Play tones on the given sideband orders, with `phases` in turns.

        With `edge`, they start when the trap's turns plus its first item are a multiple of its
        second.
        """
        if not 0 <= duration <= MAX_PULSE_TIME:
            raise InputError(
                f"a 729 nm pulse would last {duration * 1e3:.4g} ms; 0 to "
                f"{MAX_PULSE_TIME * 1e3:g} ms is allowed"
            )
        duration_mu = self._mu(duration)
        if duration_mu < _SHORTEST_MU:
            return
        if "common" in self._survey.channels and not (self._common_gates or self._common_open):
            self._light("common", True)
            self._common_open = True
            self.wait(_BEAM_GAP)
        track, known, period = self._track, self.calibration, self._survey.ref_period
        tuned_mu = max(self._dark_since_mu, self._now_mu - self._mu(_LONGEST_LEAK))
        if tuned_mu > self._dark_since_mu:
            for tone in filter(track.is_phased, TONES):
                track.tune(track.reserve(tone, self._dark_since_mu), 0.0, 0.0)
        slots = [track.reserve(tone, tuned_mu, not track.is_phased(tone)) for tone in TONES]
        guard_mu = self._mu(_BEAM_GAP if self._common_gates else _SWITCH_GUARD)
        start_mu = max(self._now_mu, math.ceil(slots[-1].effect_mu) + guard_mu)
        if edge is not None:
            turns_to_crest = -(known.axial_frequency * start_mu * period + edge[0]) % edge[1]
            start_mu += self._mu(turns_to_crest / known.axial_frequency)
        carrier = known.carrier_frequency - self._common_offset
        for slot in slots:
            order = orders.get(slot.role, 0)
            frame = (carrier + order * known.axial_frequency) * start_mu * period
            lag = known.beat_phase if slot.role == "blue" else -known.beat_phase
            phase = frame + self._stark_turns + lag + phases.get(slot.role, 0.0)
            offset = carrier + drive.stark_shift + order * drive.sideband_offset + detuning
            efficiency = self._efficiency(slot.role, order * known.axial_frequency + detuning)
            level = min(drive.tone_level(slot.role, efficiency), self._headroom(slot.role))
            track.tune(slot, offset, level, phase, start_mu)
        self._now_mu = self._pulse_end_mu = start_mu + duration_mu
        self._dark_since_mu = self._now_mu + guard_mu
        # A lone sideband's pull is a shift of the carrier too.
        pull = sum(orders.values()) * (drive.sideband_offset - known.axial_frequency)
        self._stark_turns += (drive.stark_shift + pull) * duration_mu * period
        for time_mu, on in ((start_mu, True), (self._now_mu, False)):
            for switch in self._gates:
                track.switch(switch, time_mu, on)
