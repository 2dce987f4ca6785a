"""The frequency, level and phase that each 729 nm tone needs, by the calibration.

The light has two tones, "red" and "blue", which may both pass a common AOM. A level is a tone's
field amplitude, where 1 is the setting in the device database (the wiring). A sideband's `order` is
the change of n that it drives: 0 is the carrier, and −1 the first red sideband. A `Drive` gives the
Rabi frequencies and the light shift of some tones at one level.

Durations are in seconds, detunings in Hz, and names that end in `_mu` in ARTIQ's machine units. One
turn of phase is 2π radians.
"""

import cmath
import math
from collections.abc import Mapping
from typing import Self

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.timing import OWN_SIDEBANDS, TONES
from modcool_artiq.pulses.pulse_list import LaserPulse, Pulse, PulseTone, Setting
from modcool_artiq.pulses.timeline import SHORTEST_MU, BeatCondition, Timeline

# Far from its centre frequency, an AOM is still taken to give this share of its field.
_LEAST_EFFICIENCY = 0.2
# A displacement that is smaller than this is left out.
_SMALLEST_GAMMA = 1e-5


def tone_for(order: int) -> str:
    """Return the tone that plays a sideband. The red one plays all but the blue sidebands."""
    return "blue" if order > 0 else "red"


class LaserBuilder:
    """Appends 729 nm pulses to a `timeline`, in time order. Each method returns the builder.

    `changes` override calibration values for these pulses alone. They do not change the common
    AOM's frequency, which is thus the same for every point of a scan.
    """

    def __init__(self, calibration: Calibration, **changes: float) -> None:
        self.calibration = calibration.replace(**changes)
        self.timing = calibration.timing
        # The mode on which the pulses act.
        self.mode = self.calibration.axial
        common_offset = calibration.carrier_frequency if self.timing.common_tunes else 0.0
        self.timeline = Timeline(self.timing, Setting(common_offset), 0, self._on_pulse)
        # The phase that the spin has gained from light shifts since the shot began, in turns.
        self._light_shift_turns = 0.0

    def _on_pulse(self, pulse: Pulse) -> None:
        """Take note of a new pulse. A back end uses this to refuse one that it cannot play."""

    def _check_length(self, duration: float) -> None:
        """Let a back end refuse a single 729 nm pulse that lasts `duration` seconds."""

    def on(self, mode: Mode) -> Self:
        """Let the pulses from here on act on `mode`, which may differ from the calibrated one."""
        self.mode = mode
        return self

    def wait(self, duration: float) -> Self:
        """Leave the light as it is for `duration` seconds."""
        self.timeline.wait(duration)
        return self

    def drive(self, tones: tuple[str, ...], level: float = 1.0, order: int = 0) -> Drive:
        """Return the drive at `level`, or the strongest that the wiring's limits allow.

        Where the AOM is less efficient, the same field takes more RF. A lone tone's level is low
        enough to stay within the RF limit on the carrier, on both first sidebands, and on the
        sideband of this `order`.
        """
        shared = self.timing.tones_share_aom
        unit = Drive(self.calibration, self.mode, tones, 1.0, shared)
        for tone in tones:
            orders = (-1, 0, 1, order) if len(tones) == 1 else (OWN_SIDEBANDS[tone],)
            efficiency = min(self._efficiency(tone, n * self.mode.frequency) for n in orders)
            highest = self.timing.controls[tone].highest_level / unit.tone_level(tone, efficiency)
            level = min(level, highest)
        return Drive(self.calibration, self.mode, tones, level, shared)

    def displace(self, gamma: complex, spin_phase: float = 0.0, level: float = 1.0) -> Self:
        """Play U_CD(gamma, cos(spin_phase) X + sin(spin_phase) Y), at no more than `level`.

        U_CD(γ, P) = exp(P(γa† − γ*a)) is a spin-dependent displacement, and `spin_phase` is in
        radians. A time t gives |γ| = πft, where f = ηΩ/2π is the drive's `sideband_frequency`. The
        pulse lasts a whole number of trap periods, and at least `min_pulse_time`. Its level is then
        lowered to give the size that was asked for.
        """
        size = abs(gamma)
        if size < _SMALLEST_GAMMA:
            return self
        strongest = self.drive(TONES, level)
        needed = size / (math.pi * strongest.sideband_frequency)
        duration = self._whole_periods(max(needed, self.calibration.min_pulse_time))
        drive = strongest.with_sideband_frequency(size / (math.pi * duration))
        return self._force(drive, duration, cmath.phase(gamma), spin_phase, edge_phase=None)

    def force(
        self,
        duration: float,
        level: float = 1.0,
        direction: float = 0.0,
        spin_phase: float = 0.0,
        edge_phase: float | None = None,
    ) -> Self:
        """Play both tones for `duration` seconds, pushing along `direction` in phase space.

        The pulse starts at the next crest or trough of the tones' beat, where the off-resonant
        carrier's swing of the spin is zero. With `edge_phase`, it starts that many turns of the
        trap after a crest. `direction` and `spin_phase` are in radians.
        """
        return self._force(self.drive(TONES, level), duration, direction, spin_phase, edge_phase)

    def tone(
        self,
        order: int,
        duration: float,
        detuning: float = 0.0,
        level: float = 1.0,
        phase: float = 0.0,
        channel: str | None = None,
        running: bool = False,
    ) -> Self:
        """Drive the carrier (`order` 0) or a sideband with one tone, `detuning` Hz away from it.

        `duration` is in seconds and `phase` in radians. `channel` chooses the "red" or the "blue"
        tone. A `running` tone has the phase of an oscillator that has had this detuning since the
        program began.
        """
        self._check_length(duration)
        tone = channel or tone_for(order)
        drive = self.drive((tone,), level, order)
        self._play(drive, duration, {tone: order}, {tone: phase / math.tau}, detuning, running)
        return self

    def rotate(
        self,
        order: int,
        area: float,
        phase: float = 0.0,
        level: float = 1.0,
        detuning: float = 0.0,
        running: bool = False,
    ) -> Self:
        """Turn n = 0 ↔ |order| by `area` radians on the sideband `order`, at no more than `level`.

        The pulse lasts whole trap periods, which return the off-resonant carrier's excitation of
        the ground state to zero.
        """
        if area > 0:
            strongest = self.drive((tone_for(order),), level, order)
            duration = self._whole_periods(area / (math.tau * strongest.flop_frequency(order)))
            drive = strongest.with_sideband_frequency(area / (math.tau * duration), order)
            self.tone(order, duration, detuning, drive.level, phase, running=running)
        return self

    def _force(
        self,
        drive: Drive,
        duration: float,
        direction: float,
        spin_phase: float,
        edge_phase: float | None,
    ) -> Self:
        """Play `force` with a given drive."""
        self._check_length(duration)
        # The mean of the tones' phases sets the spin's axis, and half their difference sets the
        # direction of the push. All four are in turns.
        spin = 0.25 - spin_phase / math.tau
        motion = -0.25 - direction / math.tau
        phases = {"red": spin - motion, "blue": spin + motion}
        # The two tones add up to the envelope cos 2π(mode frequency × time + motion).
        if edge_phase is None:
            beat = BeatCondition(self.mode.frequency, offset=motion, spacing=0.5)
        else:
            beat = BeatCondition(self.mode.frequency, offset=motion - edge_phase, spacing=1.0)
        self._play(drive, duration, OWN_SIDEBANDS, phases, beat=beat)
        return self

    def _play(
        self,
        drive: Drive,
        duration: float,
        orders: Mapping[str, int],
        phases: Mapping[str, float],
        detuning: float = 0.0,
        running: bool = False,
        beat: BeatCondition | None = None,
    ) -> None:
        """Play each tone of `drive` on its sideband in `orders`, with its phase in turns.

        `orders` and `phases` map the names of tones to their values, and a missing one is 0.
        `running` is as in `tone`. With a `beat`, the pulse waits for that phase of the tones' beat.
        """
        duration_mu, tick = self.timing.to_mu(duration), self.timing.tick
        if duration_mu < SHORTEST_MU:
            return
        start_mu, slots = self.timeline.make_room_for_pulse(beat)
        tones = []
        for slot in slots:
            order = orders.get(slot.beam, 0)
            phase = self._ion_phase(slot.beam, order, start_mu) + phases.get(slot.beam, 0.0)
            if running:
                phase += detuning * (start_mu - self.timeline.origin_mu) * tick
            tones.append(PulseTone(slot, self._setting(drive, slot.beam, order, detuning), phase))
        self.timeline.add_pulse(LaserPulse(start_mu, duration_mu, tuple(tones)))
        # A lone tone pulls its sideband inward because it shifts the carrier, so that counts too.
        pull = sum(drive.offset(order) - order * self.mode.frequency for order in orders.values())
        self._light_shift_turns += (drive.stark_shift + pull) * duration_mu * tick

    def _ion_phase(self, tone: str, order: int, time_mu: int) -> float:
        """Return the phase, in turns, at which a tone is in step with the ion on that sideband.

        That is the line's frequency times the time since the shot began, plus the phase from light
        shifts so far, plus a correction for the calibrated lag between the two tones.
        """
        frequency = self._carrier_offset + order * self.mode.frequency
        lag = OWN_SIDEBANDS[tone] * self.calibration.beat_phase
        return frequency * time_mu * self.timing.tick + self._light_shift_turns + lag

    def _setting(self, drive: Drive, tone: str, order: int, detuning: float) -> Setting:
        """Return a tone's setting for `detuning` Hz from the sideband `order`."""
        offset = self._carrier_offset + drive.stark_shift + drive.offset(order) + detuning
        efficiency = self._efficiency(tone, order * self.mode.frequency + detuning)
        level = min(drive.tone_level(tone, efficiency), self.timing.controls[tone].highest_level)
        return Setting(offset, level)

    @property
    def _carrier_offset(self) -> float:
        """The part of the carrier's detuning, in Hz, that the common AOM leaves to the tones."""
        return self.calibration.carrier_frequency - self.timeline.common.offset

    def _efficiency(self, tone: str, offset: float) -> float:
        """Return a tone's field `offset` Hz from the carrier, over that on its axial sideband.

        The AOM's field is taken as linear in the frequency, with the calibrated slope. The beam's
        `multiplier` is the optical shift for each Hz of RF.
        """
        calibration = self.calibration
        slope_of_rf = calibration.red_slope if tone == "red" else calibration.blue_slope
        slope = slope_of_rf / self.timing.controls[tone].multiplier
        if self.timing.common_tunes:
            offset += self._carrier_offset
        here = 1 + slope * offset
        on_own_sideband = 1 + slope * OWN_SIDEBANDS[tone] * calibration.axial.frequency
        return max(here, _LEAST_EFFICIENCY) / max(on_own_sideband, _LEAST_EFFICIENCY)

    def _whole_periods(self, duration: float) -> float:
        """Return `duration` rounded up to whole periods of the mode, in seconds."""
        periods = math.ceil(duration * self.mode.frequency)
        return self.timing.to_mu(periods / self.mode.frequency) * self.timing.tick
