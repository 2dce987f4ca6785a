"""The parts of a shot as pulses: preparation, cooling rounds, repumps and detection.

A shot is one cycle from Doppler cooling to detection. It is played as one or more programs in a
row, each of which is a list of timed pulses. A round is one entry of a cooling schedule. The tones
are the red and the blue 729 nm frequency, and the common AOM is one that both pass. A level is a
field amplitude, where 1 is the setting in the device database. |+Z⟩ is the bright ground state.

Durations are in seconds, and names that end in `_mu` are in ARTIQ's machine units. The methods for
729 nm pulses, such as `tone`, `rotate` and `displace`, come from `LaserBuilder`.
"""

import copy
import itertools
import math
from collections.abc import Iterable
from typing import Self

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.rounds import ContinuousStep, ModularRound, Round, SidebandPulse
from modcool_artiq.model.timing import COMMON
from modcool_artiq.pulses.pulse_list import NORMAL, Setting
from modcool_artiq.pulses.timeline import SHORTEST_MU, Timeline
from modcool_artiq.pulses.tones import LaserBuilder

# To empty D5/2 before counting a surely bright ion, 854 nm shines for this many repump times.
_CLEARING_REPUMPS = 3


class PulseBuilder(LaserBuilder):
    """Builds the pulse list of one program of a shot. `timeline.pulses` holds that list.

    `round_ends` holds when each round of `cool` was over, in seconds from when the program's first
    `shine` began, which is usually the optical pumping of `prepare`.
    """

    def __init__(self, calibration: Calibration, **changes: float) -> None:
        super().__init__(calibration, **changes)
        self.round_ends: list[float] = []
        self._first_light_mu: int | None = None

    @property
    def origin_mu(self) -> int:
        """When this program begins, from the start of the shot."""
        return self.timeline.origin_mu

    @property
    def now_mu(self) -> int:
        """When the light of all that has been appended is over, from this program's start."""
        return self.timeline.now_mu - self.origin_mu + self.timing.longest_delay_mu

    def finish(self) -> int:
        """End this program with the 729 nm AOMs off, and return its length in machine units."""
        self.timeline.park_laser()
        return self.timeline.duration_mu

    def branch(self) -> Self:
        """Finish this program, and return a new one that follows it in phase with the ion.

        The new builder has an empty pulse list, but carries on the shot's clock and the spin's
        phase. One beginning can be branched several times, once for each point of a scan.
        """
        origin_mu = self.origin_mu + self.finish()
        after = copy.copy(self)
        after.timeline = Timeline(self.timing, self.timeline.common, origin_mu, after._on_pulse)
        after.round_ends, after._first_light_mu = [], None
        return after

    def normal_setting(self, beam: str) -> Setting:
        """Return the frequency offset and level that a beam, other than a tone, has while on."""
        calibration = self.calibration
        if beam == "doppler":
            return Setting(calibration.doppler_detuning, calibration.doppler_level)
        if beam == "detection":
            return Setting(calibration.detection_detuning, calibration.detection_level)
        if beam == COMMON:
            return self.timeline.common
        return NORMAL

    def prepare(self, duration: float | None = None) -> Self:
        """End Doppler cooling, and pump the ion into |+Z⟩, by default for the calibrated time."""
        if duration is None:
            duration = self.calibration.pump_time
        return self.darken("doppler").repump(duration)

    def darken(self, beam: str) -> Self:
        """Turn a beam off, until the shot ends or a later pulse needs it."""
        self.timeline.turn_off(beam, self.normal_setting(beam))
        return self

    def light(self, beam: str) -> Self:
        """Turn a beam on, other than a 729 nm one, and leave it on."""
        self.timeline.turn_on(beam, self.normal_setting(beam))
        return self

    def repump(self, duration: float | None = None) -> Self:
        """Return the ion to |+Z⟩ with 854 nm and 397 nm σ+ light. 866 nm is on throughout."""
        if duration is None:
            duration = self.calibration.repump_time
        return self.shine(("repump_854", "pump"), duration)

    def shine(self, beams: tuple[str, ...], duration: float) -> Self:
        """Turn some beams, none of them 729 nm, on for `duration` seconds."""
        if self.timing.to_mu(duration) < SHORTEST_MU:
            return self
        self._gap()
        if self._first_light_mu is None:
            self._first_light_mu = self.timeline.now_mu
        for beam in beams:
            self.light(beam)
        self.wait(duration)
        for beam in beams:
            self.darken(beam)
        return self._gap()

    def cool(self, rounds: Iterable[Round]) -> Self:
        """Play the rounds of a schedule, each on its own mode."""
        mode_before = self.mode
        for (mode, _), group in itertools.groupby(rounds, lambda item: (item.mode, type(item))):
            self.on(self.calibration.mode(mode))
            steps = []
            for item in group:
                if isinstance(item, ModularRound):
                    self._play_modular_round(item)
                elif isinstance(item, SidebandPulse):
                    self._play_sideband_pulse(item)
                else:
                    assert isinstance(item, ContinuousStep)
                    steps.append(item)
            if steps:
                self._cool_continuously(steps)
        return self.on(mode_before)

    def quenched(
        self, order: int, duration: float, quench: float, detuning: float = 0.0, level: float = 1.0
    ) -> Self:
        """Play `tone` while 854 nm shines at the level `quench`, and no other light does.

        `order` is the sideband, with 0 for the carrier, and `level` is that of the 729 nm tone. The
        tone follows the light shift by 854 nm, and `detuning` is in Hz from the shifted line.
        """
        shift = self.calibration.quench_shift * quench**2
        self._turn_on_weak_854(quench)
        self._gap().tone(order, duration, detuning + shift, level)._gap()
        self.darken("repump_854")._gap()
        if self.timing.controls["repump_854"].has_switch:
            self.timeline.tune("repump_854", NORMAL)
        return self

    def detect(self) -> Self:
        """Turn the detection light on. The PMT's gate opens when the program ends."""
        self.timeline.park_laser()
        self._gap()
        beam = "detection" if "detection" in self.timing.controls else "doppler"
        control, setting = self.timing.controls[beam], self.normal_setting("detection")
        if control.has_switch and control.tuning:
            self.timeline.tune(beam, setting)
        self.timeline.turn_on(beam, setting)
        return self._gap()

    def clear(self) -> Self:
        """Bring a dark ion back from D5/2, so that it fluoresces."""
        return self.light("repump_854").wait(_CLEARING_REPUMPS * self.calibration.repump_time)

    def _gap(self) -> Self:
        """Wait until one beam is surely off before the next comes on."""
        return self.wait(self.timing.beam_gap)

    def _play_modular_round(self, item: ModularRound) -> None:
        for contraction in item.pulse_groups():
            for pulse in contraction:
                self.displace(pulse.gamma, pulse.spin_phase)
            self.repump(item.repump or None)
        self._end_round(self.timeline.now_mu)

    def _play_sideband_pulse(self, pulse: SidebandPulse) -> None:
        self.rotate(-pulse.order, pulse.area).repump(pulse.repump or None)
        self._end_round(self.timeline.now_mu)

    def _cool_continuously(self, steps: list[ContinuousStep]) -> None:
        """Play steps of continuous cooling with no pause between them, and then a repump.

        The red tone is one long pulse. At each new step, the 854 nm level changes within it, and
        the tone follows the line, which that light shifts.
        """
        calibration, timing, timeline = self.calibration, self.timing, self.timeline
        # The rate at which 854 nm empties D5/2 goes as its intensity, which is the level squared.
        levels = [math.sqrt(step.rate / calibration.quench_rate) for step in steps]
        # Where the red tone is in each step: the order of its sideband, and its detuning in Hz.
        lines = [
            (-step.order, calibration.quench_shift * level**2)
            for step, level in zip(steps, levels, strict=True)
        ]
        lengths_mu = [timing.to_mu(max(step.duration, timing.shortest_step)) for step in steps]
        drive = self.drive(("red",), order=-max(step.order for step in steps))

        self._turn_on_weak_854(levels[0])
        self.light("pump")
        first_order, first_shift = lines[0]
        self._play(drive, sum(lengths_mu) * timing.tick, {"red": first_order}, {}, first_shift)
        # Go back to the start of the long pulse, and insert the tunings at each change of step.
        time_mu = timeline.now_mu - sum(lengths_mu)
        for index in range(1, len(steps)):
            time_mu += lengths_mu[index - 1]
            self._end_round(time_mu)
            settings = {"repump_854": Setting(level=levels[index])}
            if lines[index] != lines[index - 1]:
                settings["red"] = self._setting(drive, "red", *lines[index])
            # The beam with the longer delay must be tuned first.
            for beam in sorted(settings, key=timing.held_back_mu):
                timeline.tune_at(time_mu, beam, settings[beam])

        timeline.tune("repump_854", NORMAL)
        self.wait(steps[-1].repump or calibration.repump_time)
        self.darken("repump_854").darken("pump")._gap()
        self._end_round(timeline.now_mu)

    def _turn_on_weak_854(self, level: float) -> None:
        self.timeline.tune("repump_854", Setting(level=level))
        if self.timing.controls["repump_854"].has_switch:
            self.light("repump_854")

    def _end_round(self, time_mu: int) -> None:
        """Add a round's end to `round_ends`. `time_mu` counts from the start of the shot."""
        self.round_ends.append((time_mu - (self._first_light_mu or 0)) * self.timing.tick)
