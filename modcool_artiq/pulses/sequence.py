"""Turn displacements, single tones and repumps into programs for one wiring and calibration."""

import cmath
import itertools
import math
from collections.abc import Iterable

from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.rounds import ContinuousStep, Displacement, Round, SidebandPulse
from modcool_artiq.pulses.beams import BEAM_GAP, SHORTEST_MU, SIDES, Beams
from modcool_artiq.pulses.program import MAX_PROGRAM_TIME, Track
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.entry import TONES

_CLEARING_REPUMPS = 3
_SMALLEST_GAMMA = 1e-5
# A step of continuous cooling lasts at least as long as the two DDS writes that begin it.
_SHORTEST_STEP = 3e-6


class Sequence(Beams):
    """Builds one program of a shot. Methods append in time order and return the sequence.

    `changes` override calibration values for this sequence alone. The common AOM stays where
    `calibration` puts it, so that every program of a scan fits the same idle state.

    Pulses act on `mode`, and `calibration` is the one seen from that mode. `round_ends` holds when
    each round of `cool` was over, in seconds from when the first repump began.
    """

    def __init__(self, survey: Survey, calibration: Calibration, **changes: float) -> None:
        super().__init__(survey, calibration, **changes)
        self.round_ends: list[float] = []
        self._first_light_mu: int | None = None

    def branch(self, **changes: float) -> "Sequence":
        """Finish this sequence; return a new one that follows it with the same phase frames."""
        after = Sequence(self._survey, self._base)
        after.calibration = self.calibration.replace(**changes)
        after._origin_mu = self._origin_mu + self.program().duration_mu
        after._now_mu = after._dark_since_mu = after._origin_mu
        after._track = Track(self._survey, after._origin_mu)
        after._stark_turns, after.mode = self._stark_turns, self.mode
        return after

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
        if self._mu(duration) >= SHORTEST_MU:
            self.wait(BEAM_GAP)
            self._first_light_mu = self._first_light_mu or self._now_mu
            for role in roles:
                self._light(role, True)
            self.wait(duration)
            for role in roles:
                self._light(role, False)
            self.wait(BEAM_GAP)
        return self

    def cool(self, rounds: Iterable[Round]) -> "Sequence":
        """Play the rounds of a schedule."""
        before = self.mode
        for (mode, continuous), run in itertools.groupby(
            rounds, lambda r: (r.mode, isinstance(r, ContinuousStep))
        ):
            self.on(self.calibration.mode(mode))
            if continuous:
                self._cool_continuously(list(run))
                continue
            for item in run:
                for group in item.pulse_groups():
                    for pulse in group:
                        if isinstance(pulse, Displacement):
                            self.displace(pulse.gamma, pulse.spin_phase)
                        elif isinstance(pulse, SidebandPulse):
                            self.rotate(-pulse.order, pulse.area)
                    self.repump(item.repump or None)
                self._end_round(self._now_mu)
        return self.on(before)

    def quenched(
        self, order: int, duration: float, quench: float, detuning: float = 0.0, level: float = 1.0
    ) -> "Sequence":
        """Play `tone` while 854 nm shines at the level `quench`, and no other light."""
        shift = self.calibration.quench_shift * quench**2
        self._dim_854(quench).wait(BEAM_GAP).tone(order, duration, detuning + shift, level)
        self.wait(BEAM_GAP)._light("repump_854", False)
        self.wait(BEAM_GAP)
        if self._survey.channels["repump_854"].switch:
            self._retune("repump_854", 0.0, 1.0)
        return self

    def _dim_854(self, level: float) -> "Sequence":
        """Turn 854 nm on at `level`."""
        if not self._survey.can_dim("repump_854"):
            raise InputError(
                "continuous cooling needs weak 854 nm light, and only an AD9910 can set its "
                "level: use sideband pulses, or put repump_854 on an AD9910"
            )
        self._retune("repump_854", 0.0, level)
        if self._survey.channels["repump_854"].switch:
            self._light("repump_854", True)
        return self

    def _cool_continuously(self, rounds: list[Round]) -> None:
        """Play steps of continuous cooling with no dark time between them, and a repump."""
        known, track = self.calibration, self._track
        steps = rounds
        levels = [math.sqrt(step.rate / known.quench_rate) for step in steps]
        shifts = [known.quench_shift * level**2 for level in levels]
        drive = self.drive(("red",), order=-max(step.order for step in steps))
        self._dim_854(levels[0])._light("pump", True)
        lengths_mu = [max(self._mu(step.duration), self._mu(_SHORTEST_STEP)) for step in steps]
        total = sum(lengths_mu) * self._survey.ref_period
        self._pulse(drive, total, {"red": -steps[0].order}, {}, shifts[0], None, MAX_PROGRAM_TIME)
        time_mu = self._now_mu - sum(lengths_mu)
        for n in range(1, len(steps)):
            self._end_round(time_mu := time_mu + lengths_mu[n - 1])
            settings = {"repump_854": (0.0, levels[n])}
            if (steps[n].order, shifts[n]) != (steps[n - 1].order, shifts[n - 1]):
                settings["red"] = self._tone_setting(drive, "red", -steps[n].order, shifts[n])
            # The slower beam's words are due first.
            for role in sorted(settings, key=lambda r: -self._survey.wiring.beams[r].delay):
                track.tune(track.reserve(role, time_mu), *settings[role], None)
        self._retune("repump_854", 0.0, 1.0)
        self.wait(rounds[-1].repump or known.repump_time)
        for role in ("repump_854", "pump"):
            self._light(role, False)
        self._end_round(self.wait(BEAM_GAP)._now_mu)

    def _end_round(self, time_mu: int) -> None:
        self.round_ends.append((time_mu - (self._first_light_mu or 0)) * self._survey.ref_period)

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
        self._pulse(drive, duration, SIDES, phases, 0.0, edge)
        return self

    def tone(
        self,
        order: int,
        duration: float,
        detuning: float = 0.0,
        level: float = 1.0,
        phase: float = 0.0,
        channel: str | None = None,
        running: bool = False,
    ) -> "Sequence":
        """Drive the carrier (`order` 0) or any sideband with one tone, `detuning` Hz away.

        `channel` is "red" or "blue"; by default red plays all but the blue sideband. A `running`
        tone has the phase of an oscillator that has been so detuned since this program began.
        """
        role = channel or ("blue" if order > 0 else "red")
        drive = self.drive((role,), level, order)
        self._pulse(
            drive,
            duration,
            {role: order},
            {role: phase / math.tau},
            detuning,
            None,
            running=running,
        )
        return self

    def rotate(
        self,
        order: int,
        area: float,
        phase: float = 0.0,
        level: float = 1.0,
        detuning: float = 0.0,
        running: bool = False,
    ) -> "Sequence":
        """Turn n = 0 ↔ |order| by `area` radians on the sideband `order`, at no more than `level`.

        The pulse lasts whole trap periods, which return the off-resonant carrier's excitation of
        the ground state to zero.
        """
        if area > 0:
            strongest = self.drive(("blue" if order > 0 else "red",), level, order)
            duration = self._whole_periods(area / (math.tau * strongest.flop_frequency(order)))
            drive = strongest.with_sideband_frequency(area / (math.tau * duration), order)
            self.tone(order, duration, detuning, drive.level, phase, running=running)
        return self

    def detect(self) -> "Sequence":
        """Turn the detection light on; the PMT gate opens when the program ends."""
        self._park()
        self.wait(BEAM_GAP)
        role = "detection" if "detection" in self._survey.channels else "doppler"
        channel, setting = self._survey.channels[role], self._setting("detection")
        if channel.dds and channel.switch:
            self._retune(role, *setting)
        self._light(role, True, setting)
        return self.wait(BEAM_GAP)

    def clear(self) -> "Sequence":
        """Bring a dark ion back from D5/2, so that it fluoresces."""
        self._light("repump_854", True)
        return self.wait(_CLEARING_REPUMPS * self.calibration.repump_time)

    def _whole_periods(self, duration: float) -> float:
        frequency = self.mode.frequency
        return self._mu(math.ceil(duration * frequency) / frequency) * self._survey.ref_period
