"""Cooling followed by a lab's own calibrated pulses, whose lengths and phases a kernel can scan.

A level is a beam's optical field over that at its normal setting. A sideband's `order` is −1 for
the first red, 0 for the carrier and 1 for the first blue. |+Z⟩ is the bright S1/2 state.

The host collects the pulses in a `Recording`, and builds them to follow the lead, which is the
state preparation and cooling of the selected schedule. Each `gap` begins a new part, and each part
is one DMA trace. The `stage` is what all the sequences of a run share. It counts its set-ups, and
notes whether all that began to play has ended (`intact`) and which sequence played last (`cooled`).
"""

from collections.abc import Callable

from modcool_artiq.errors import InputError
from modcool_artiq.hardware.cooling import IDLE_INDEX, CoolingSequence
from modcool_artiq.hardware.rig import Handle
from modcool_artiq.hardware.stage import NOBODY
from modcool_artiq.language import at_mu, int32, int64, kernel, now_mu
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.recording import MAX_GAPS, Recording, UserPulses

# No set-up has this number, so as `made_in_setup` it marks traces that must be recorded again.
STALE = -1


class PulseSequence(CoolingSequence):
    """A CoolingSequence that also plays calibrated pulses, coherent with its cooling.

    In the kernel, give the pulses inside `with sequence.record():`, and in each shot call `cool`,
    `play` and `detect`. Each pulse is an RPC, since the host builds and checks the program.
    Angles and phases are in radians. A `detuning` is in Hz, and its phase runs from `play` on.
    """

    kernel_invariants = {*CoolingSequence.kernel_invariants, "pulse_traces"}

    def build(self, mains_trigger: bool = False) -> None:
        super().build(mains_trigger)
        self._recording: Recording | None = None
        self._is_open = False
        # The set-up and the schedule for which the traces were made.
        self.made_in_setup, self.made_for_schedule = STALE, 0
        # Gaps cut a recording into parts, of which `played` have been played in this shot.
        self.parts = 1
        self.played = 0
        # When this shot began. Each part has its trace, its start within a shot, and its handle.
        self.shot_mu = int64(0)
        self.pulse_traces = [""]
        self.origins_mu = [int64(0)] * (MAX_GAPS + 1)
        self.handles: list[Handle] = [(0, int64(0), 0, False)] * (MAX_GAPS + 1)

    def _load(self, schedules: list[Schedule], calibration: Calibration) -> None:
        super()._load(schedules, calibration)
        self.pulse_traces = [f"modcool_{self.number}_pulses_{n}" for n in range(MAX_GAPS + 1)]
        self.made_in_setup = STALE

    def rotate(
        self,
        angle: float,
        phase: float = 0.0,
        order: int = 0,
        mode: str = AXIAL,
        detuning: float = 0.0,
        level: float = 1.0,
    ) -> None:
        """Rotate by `angle` about the axis `phase`, on the carrier or the sideband `order`.

        On a sideband, the angle is that between n = 0 and |order|. The pulse is at `level`, or
        weaker if the RF limits demand that.
        """
        self._add(UserPulses.rotate, angle, phase, order, mode, detuning, level)

    def pulse(
        self,
        duration: float,
        phase: float = 0.0,
        order: int = 0,
        mode: str = AXIAL,
        detuning: float = 0.0,
        level: float = 1.0,
    ) -> None:
        """Drive the carrier or the sideband `order` for `duration` seconds, at `level`."""
        self._add(UserPulses.pulse, duration, phase, order, mode, detuning, level)

    def displace(
        self,
        size: float,
        direction: float = 0.0,
        phase: float = 0.0,
        mode: str = AXIAL,
        level: float = 1.0,
    ) -> None:
        """Displace by ±size·exp(i·direction) on the spin's eigenstates along the axis `phase`."""
        self._add(UserPulses.displace, size, direction, phase, mode, level)

    def force(
        self,
        duration: float,
        direction: float = 0.0,
        phase: float = 0.0,
        mode: str = AXIAL,
        detuning: float = 0.0,
        level: float = 1.0,
    ) -> None:
        """Apply the force of `displace` for `duration` seconds, `detuning` above the mode."""
        self._add(UserPulses.force, duration, direction, phase, mode, detuning, level)

    def repump(self, duration: float | None = None) -> None:
        """Return the spin to |+Z⟩, by default in the calibrated time."""
        self._add(UserPulses.repump, duration)

    def wait(self, duration: float) -> None:
        """Wait in the dark."""
        self._add(UserPulses.wait, duration)

    def gap(self, duration: float) -> None:
        """Leave `duration` seconds for events of your own: `play` stops here, and then goes on."""
        self._add(UserPulses.gap, duration)

    def _add(self, method: Callable[..., None], *arguments: object) -> None:
        """Append a pulse to the open recording, as a method of `UserPulses` and its arguments."""
        if not (self._recording and self._is_open):
            raise InputError("give pulses inside 'with sequence.record():', in a kernel")
        self._recording.add(method, *arguments)

    def _blank(self, selected: int) -> Recording:
        """Return an empty recording that follows the schedule with the index `selected`."""
        return Recording(self._leads[selected])

    def _open(self, selected: int32) -> None:
        """Begin a new recording on the host, in place of the last."""
        self._recording, self._is_open = self._blank(selected), True
        self.made_in_setup = STALE  # On the host too: a kernel that fails writes no attribute back.

    def _close(self) -> bool:
        """End the recording, and tell whether all its pulses were accepted."""
        self._is_open = False
        return bool(self._recording and self._recording.whole)

    def _get_part(self, selected: int32, part: int32) -> tuple[int32, int64, list[int32], int32]:
        """Return the number of parts, and the start, words and length of the one at index `part`.

        The start counts from the start of the shot. Both times are in machine units.
        """
        if self._is_open:
            raise InputError("cool() cannot be called inside 'with sequence.record():'")
        parts = (self._recording or self._blank(selected)).after(self._leads[selected])
        origin_mu, program = parts[part]
        return len(parts), int64(origin_mu), list(program.words), program.duration_mu

    @kernel
    def record(self):  # type: ignore[no-untyped-def]  # ARTIQ has no annotation for a class.
        """Return the context in which to give the pulses. They replace the last ones."""
        return self

    @kernel
    def __enter__(self) -> None:
        self.made_in_setup = STALE
        self._rest()
        self._open(self.selected)

    @kernel
    def __exit__(self, kind: None, value: None, traceback: None) -> None:
        if self._close():
            self._make()
        self.core.break_realtime()

    @kernel
    def _rest(self) -> None:
        """Doppler cool: the host may take long, or die, and detection light can heat the ion."""
        self.stage.begin(self.idle, self.idle_mu)
        idle = self.rig.dma.get_handle(self.stage.trace(self.number, IDLE_INDEX))
        self.core.break_realtime()
        self.rig.dma.playback_handle(idle)
        self.stage.intact = True

    @kernel
    def _make(self) -> None:
        """Record every trace that may have changed. A subclass may have more than the pulses'."""
        self._make_pulses()

    @kernel
    def _make_pulses(self) -> None:
        """Fetch each part from the host, with the number of parts, and record it for DMA."""
        self.made_in_setup = STALE
        part = 0
        while part == 0 or part < self.parts:
            self.parts, origin_mu, words, duration_mu = self._get_part(self.selected, part)
            self.rig.record(self.pulse_traces[part], words, duration_mu)
            self.origins_mu[part] = origin_mu
            part += 1
        self.made_in_setup, self.made_for_schedule = self.stage.setups, self.selected

    @kernel
    def cool(self) -> None:
        """Cool; after a `select` or a `setup`, first make the pulses' traces anew."""
        stage = self.stage
        is_current = self.made_in_setup == stage.setups and self.made_for_schedule == self.selected
        if not (stage.recorded and is_current):
            self._rest()
            self._make()
        stage.begin(self.idle, self.idle_mu)
        for part in range(self.parts):  # Later there may be no slack for this.
            self.handles[part] = self.rig.dma.get_handle(self.pulse_traces[part])
        self.played = 0
        self._cool()

    @kernel
    def play(self) -> None:
        """After `cool`, play the recorded pulses up to their next gap, or to their end."""
        stage, part = self.stage, self.played
        if stage.cooled != self.number or part == self.parts:
            raise RuntimeError("play() must follow its sequence's cool(): once, and after each gap")
        origin_mu = self.origins_mu[part]
        if part == 0:  # The experiment may have delayed since `cool`.
            # Round the shot's start up to a multiple of `grid_mu`. The beat between the two 729 nm
            # tones then has the phase that the host has assumed.
            late_mu = now_mu() - origin_mu
            self.shot_mu = late_mu + -late_mu % int64(self.rig.grid_mu)
        elif now_mu() > self.shot_mu + origin_mu:
            raise RuntimeError("the events in a gap() last longer than the gap")
        stage.intact, stage.cooled = False, NOBODY
        at_mu(self.shot_mu + origin_mu)
        self.rig.dma.playback_handle(self.handles[part])
        stage.intact, stage.cooled, self.played = True, self.number, part + 1

    @kernel
    def _check_played(self) -> None:
        if self.stage.cooled == self.number and 0 < self.played < self.parts:
            raise RuntimeError("detect() came before the last pulses: call play() after each gap")
