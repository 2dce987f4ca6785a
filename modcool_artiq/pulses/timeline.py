"""When each pulse plays: as early as the wiring's `PulseTiming` allows.

The `PulseTiming` says which beams have an RF switch, and how long it takes to tune one, which is to
write a new frequency, phase and level (field amplitude) to its DDS. The crate, the ARTIQ hardware,
sends one such setting at a time, each in a `Slot`. The 729 nm light has a red and a blue tone, and
may pass a common AOM, which is called open while it lets light through.

Names that end in `_mu` are in ARTIQ's machine units. Moments count from the start of the shot, and
are those of the light, not of the RF. A coarse cycle is 8 machine units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from modcool_artiq.model.timing import COMMON, TONES, PulseTiming, coarse_ceiling
from modcool_artiq.pulses.pulse_list import (
    NORMAL,
    OFF,
    LaserPulse,
    Pulse,
    Setting,
    Slot,
    Switching,
    Tuning,
)

# A pulse that is shorter than two coarse cycles is left out.
SHORTEST_MU = 16
# A tone that waits for longer than this, in seconds, is set to level 0, since a switch leaks some
# RF even when it is off.
_LONGEST_LEAK = 20e-6
# The pause after a program's last event, which keeps it apart from the next program's first.
_CLOSING_MU = 16


class BeatCondition(NamedTuple):
    """When a pulse may start: once frequency × time + `offset` is a multiple of `spacing`.

    The frequency is in Hz, and the other two are in turns. This starts a pulse at a chosen phase of
    the beat between the two tones.
    """

    frequency: float
    offset: float
    spacing: float


class Timeline:
    """The pulse list of one program, which begins `origin_mu` after the start of the shot.

    `now_mu` is when all the light so far is over. The common AOM has the setting `common` whenever
    it is on. Each new pulse is also given to the `listener`, which may refuse it by raising.
    """

    def __init__(
        self,
        timing: PulseTiming,
        common: Setting,
        origin_mu: int,
        listener: Callable[[Pulse], None],
    ) -> None:
        self.timing, self.common, self.origin_mu = timing, common, origin_mu
        self.pulses: list[Pulse] = []
        self.now_mu = origin_mu
        self._listener = listener
        # When the crate is free to send another setting, and when the tones may next be changed.
        self._free_to_tune_mu = self._tones_free_mu = origin_mu
        # When the last 729 nm pulse ended, and when the next may start.
        self._pulse_end_mu = self._next_pulse_mu = origin_mu
        self._common_is_open = False
        self._tones_are_running = False

    def wait(self, seconds: float) -> None:
        """Leave the light as it is."""
        self.now_mu += self.timing.to_mu(seconds)

    def turn_on(self, beam: str, setting: Setting = NORMAL) -> None:
        """Turn a beam on. One with a switch keeps its setting, and any other takes `setting`."""
        if self.timing.controls[beam].has_switch:
            self._switch(beam, on=True)
        else:
            self.tune(beam, setting)

    def turn_off(self, beam: str, setting: Setting = NORMAL) -> None:
        """Turn a beam off. One without a switch stays at the frequency of `setting`."""
        if self.timing.controls[beam].has_switch:
            self._switch(beam, on=False)
        else:
            self.tune(beam, setting._replace(level=0.0))

    def tune(self, beam: str, setting: Setting) -> None:
        """Give a beam a new setting, and wait until that has taken effect."""
        slot = self.tune_at(self.now_mu, beam, setting)
        self.now_mu = math.ceil(slot.effect_mu)

    def tune_at(self, time_mu: int, beam: str, setting: Setting) -> Slot:
        """Give a beam a new setting at `time_mu` or soon after, while the other pulses go on."""
        slot = self._reserve(beam, time_mu)
        self._append(Tuning(slot, setting))
        return slot

    def make_room_for_pulse(self, beat: BeatCondition | None) -> tuple[int, list[Slot]]:
        """Return when the next 729 nm pulse can start, and the slots in which its tones are set.

        This also opens the common AOM if it must, and reserves the slots. With a `beat`, the start
        is put off until that condition holds. `add_pulse` must follow.
        """
        timing = self.timing
        if COMMON in timing.controls and not timing.common_gates and not self._common_is_open:
            self.turn_on(COMMON, self.common)
            self._common_is_open = True
            self.wait(timing.beam_gap)
        # Tune the tones as soon as the last pulse allows. After a long wait, silence them first,
        # and tune them only `_LONGEST_LEAK` before now.
        tuned_mu = self.now_mu - timing.to_mu(_LONGEST_LEAK)
        if tuned_mu > self._tones_free_mu:
            self._silence_tones()
        else:
            tuned_mu = self._tones_free_mu
        # The first pulse of a program, or the first after `park_laser`, restarts the tones' phases.
        slots = [self._reserve(tone, tuned_mu, not self._tones_are_running) for tone in TONES]
        tones_ready_mu = math.ceil(slots[-1].effect_mu) + timing.to_mu(timing.tone_guard)
        start_mu = max(self.now_mu, self._next_pulse_mu, tones_ready_mu)
        if beat is not None:
            turns_to_go = -(beat.frequency * start_mu * timing.tick + beat.offset) % beat.spacing
            start_mu += timing.to_mu(turns_to_go / beat.frequency)
        return start_mu, slots

    def add_pulse(self, pulse: LaserPulse) -> None:
        """Append the 729 nm pulse for which room has just been made."""
        timing = self.timing
        self._append(pulse)
        self._tones_are_running = True
        self.now_mu = self._pulse_end_mu = pulse.start_mu + pulse.duration_mu
        self._tones_free_mu = self.now_mu + timing.to_mu(timing.tone_guard)
        self._next_pulse_mu = pulse.start_mu + timing.to_mu(timing.shortest_pitch)

    def park_laser(self) -> None:
        """Close the common AOM and silence the tones, so that no 729 nm light leaks through."""
        if self._common_is_open:
            earliest_mu = self._pulse_end_mu + self.timing.to_mu(self.timing.beam_gap)
            self.now_mu = max(self.now_mu, earliest_mu)
            self.turn_off(COMMON, self.common)
            self._common_is_open = False
        self._silence_tones()
        self._tones_are_running = False

    @property
    def duration_mu(self) -> int:
        """The time from the origin until every beam has done all that has been appended."""
        end_mu = max(self.now_mu + self.timing.longest_delay_mu, self._free_to_tune_mu)
        return coarse_ceiling(end_mu + _CLOSING_MU) - self.origin_mu

    def _silence_tones(self) -> None:
        """Set both tones to level 0 just after the last 729 nm pulse, if they are running."""
        if self._tones_are_running:
            for tone in TONES:
                self.tune_at(self._tones_free_mu, tone, OFF)

    def _switch(self, beam: str, on: bool) -> None:
        # With one edge to a coarse cycle, simultaneous edges do not use up the crate's RTIO lanes,
        # each of which takes only one event in a coarse cycle.
        self.now_mu = coarse_ceiling(self.now_mu + 1)
        self._append(Switching(beam, self.now_mu, on))

    def _reserve(self, beam: str, not_before_mu: int, restarts: bool = False) -> Slot:
        """Reserve the earliest slot whose setting is applied at or after `not_before_mu`."""
        control = self.timing.controls[beam]
        time = control.restart if restarts else control.tuning
        if time is None:  # A forecast may be asked about a schedule that this wiring cannot play.
            return Slot(beam, not_before_mu, not_before_mu)
        # The RF of a beam with a short delay is sent later, so that all beams' light is in step.
        lead_mu = time.lead_mu - self.timing.held_back_mu(beam)
        start_mu = coarse_ceiling(max(self._free_to_tune_mu, not_before_mu - lead_mu))
        self._free_to_tune_mu = start_mu + time.busy_mu
        return Slot(beam, start_mu, start_mu + lead_mu + time.latency_mu, restarts)

    def _append(self, pulse: Pulse) -> None:
        self._listener(pulse)
        self.pulses.append(pulse)
