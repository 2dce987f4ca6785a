"""The one kernel behind all our scans. The host hands it blocks of shots, so it compiles once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from modcool_artiq.calibration.program import Program
from modcool_artiq.hardware.rig import CLEAR_TRACE, IDLE_TRACE, LEAD_TRACE, PROBE_TRACE, Rig
from modcool_artiq.language import int32, int64, kernel, rpc


@dataclass(frozen=True)
class Routine:
    """What all shots of a scan share."""

    idle: Program
    clear: Program
    doppler_mu: int
    detection_mu: int


@dataclass(frozen=True)
class Shot:
    """One point's programs: `lead` prepares and cools, and `probe` ends in detection light."""

    lead: Program
    probe: Program


class Feed(Protocol):
    """The host's side of a running kernel."""

    def next_block(self) -> tuple[Shot, int] | None:
        """Return a shot and how often to play it, or None to end the kernel."""

    def deliver(self, counts: list[int], checks: list[int]) -> None:
        """Take the finished shots of the last block: detection counts and ion-check counts."""


def _packed(program: Program) -> list[int]:
    return [program.duration_mu, *program.words]


class Sampler:
    """Plays shots, and counts photons twice in each: to detect, then to see the ion is there."""

    kernel_invariants = {"core", "rig"}

    def __init__(self, rig: Rig) -> None:
        self.core, self.rig = rig.core, rig
        self._compiled: Callable[[], None] | None = None

    def run(self, routine: Routine, feed: Feed) -> None:
        """Run the kernel until `feed` ends it. It assumes nothing of the crate's state."""
        if self._compiled is None:
            self._compiled = self.core.precompile(self.acquire)
        self._routine, self._feed = routine, feed
        self._recorded_lead: Program | None = None
        self._compiled()

    def _get_routine(self) -> tuple[list[int32], list[int32], int32, int32]:
        routine = self._routine
        return (
            _packed(routine.idle),
            _packed(routine.clear),
            routine.doppler_mu,
            routine.detection_mu,
        )

    def _get_block(self) -> tuple[int32, list[int32], list[int32]]:
        block = self._feed.next_block()
        if block is None:
            return 0, [], []
        shot, repeats = block
        lead = [] if shot.lead is self._recorded_lead else _packed(shot.lead)
        self._recorded_lead = shot.lead
        return repeats, lead, _packed(shot.probe)

    @rpc(flags={"async"})
    def _put_block(self, counts: list[int32], checks: list[int32]) -> None:
        self._feed.deliver(counts, checks)

    @kernel
    def acquire(self) -> None:
        """Play blocks until the host has no more; end idle, whatever happens."""
        idle, clear, doppler_mu, detection_mu = self._get_routine()
        self.core.reset()
        try:
            self.rig.setup(idle[1:], idle[0])
            self.rig.record(CLEAR_TRACE, clear[1:], clear[0])
            while self._play_block(doppler_mu, int64(detection_mu)):
                pass
        finally:
            self.rig.rest(idle[1:], idle[0])

    @kernel
    def _play_block(self, doppler_mu: int32, detection_mu: int64) -> bool:
        # What an RPC returns stays on the stack until its caller returns, so one call a block.
        repeats, lead_words, probe_words = self._get_block()
        if repeats == 0:
            return False
        rig = self.rig
        if len(lead_words) > 0:
            rig.record(LEAD_TRACE, lead_words[1:], lead_words[0])
        rig.record(PROBE_TRACE, probe_words[1:], probe_words[0])
        idle, lead = rig.dma.get_handle(IDLE_TRACE), rig.dma.get_handle(LEAD_TRACE)
        probe, clear = rig.dma.get_handle(PROBE_TRACE), rig.dma.get_handle(CLEAR_TRACE)
        counts, checks = [0] * repeats, [0] * repeats
        done = 0
        try:
            while done < repeats:
                rig.doppler_cool(idle, doppler_mu)
                rig.dma.playback_handle(lead)
                rig.dma.playback_handle(probe)
                detection_end_mu = rig.pmt.device.gate_rising_mu(detection_mu)
                rig.dma.playback_handle(clear)
                check_end_mu = rig.pmt.device.gate_rising_mu(detection_mu)
                counts[done] = rig.pmt.count(detection_end_mu)
                checks[done] = rig.pmt.count(check_end_mu)
                done += 1
        finally:
            self._put_block(counts[:done], checks[:done])
        return True
