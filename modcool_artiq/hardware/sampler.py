"""The one kernel behind all our scans. The host hands it blocks of shots, so it compiles once.

A block is a number of repeats of one shot. A shot is Doppler cooling, the lead (state preparation
and further cooling), the probe (the pulses that measure), and two PMT counts. The first count
detects the state. The second is the reference. It follows a repump from D5/2, and so shows whether
the ion is still there. A program is a fixed list of switch edges and DDS words, and the `rig` holds
the devices that play it.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from modcool_artiq.hardware.rig import IDLE_TRACE, LEAD_TRACE, PROBE_TRACE, Rig
from modcool_artiq.language import int32, int64, kernel, now_mu, rpc
from modcool_artiq.sinara.program import PulseProgram

# A program as it crosses to the kernel: its words, and its duration in machine units.
Packed = tuple[list[int32], int32]
_NOTHING: Packed = ([], 0)


@dataclass(frozen=True)
class Routine:
    """What all shots of a scan share.

    `idle` turns Doppler cooling on, and `clear` brings the ion back from D5/2 for the reference
    count. The times are those of Doppler cooling and of each of the PMT's gates.
    """

    idle: PulseProgram
    clear: PulseProgram
    doppler_mu: int
    detection_mu: int


@dataclass(frozen=True)
class Shot:
    """One point's programs: `lead` prepares and cools, and `probe` ends in detection light."""

    lead: PulseProgram
    probe: PulseProgram


class Feed(Protocol):
    """The host's side of a running kernel."""

    def next_block(self) -> tuple[Shot, int] | None:
        """Return a shot and how often to play it, or None to end the kernel."""

    def deliver(self, counts: list[int], references: list[int]) -> None:
        """Take the finished shots of the last block: their counts and their reference counts."""


def _packed(program: PulseProgram) -> Packed:
    return list(program.words), program.duration_mu


@contextlib.contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Hold back the first Ctrl-C or SIGTERM until the block ends; yield the list that gets it."""
    held: list[int] = []
    usual_handlers = {}
    if threading.current_thread() is threading.main_thread():  # No other thread may set handlers.
        for number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(number)
            if handler not in (None, signal.SIG_IGN):
                usual_handlers[number] = handler

    def restore() -> None:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)

    def hold(number: int, frame: object) -> None:
        held.append(number)
        restore()

    for number in usual_handlers:
        signal.signal(number, hold)
    try:
        yield held
    finally:
        restore()
        if held:
            signal.raise_signal(held[0])


class Sampler:
    """Plays shots, and counts photons twice in each: to detect, then to see the ion is there."""

    kernel_invariants = {"core", "rig"}

    def __init__(self, rig: Rig) -> None:
        self.core, self.rig = rig.core, rig
        self._compiled: Callable[[], None] | None = None

    def run(self, routine: Routine, feed: Feed) -> None:
        """Run the kernel until `feed` ends it. It assumes nothing of the crate's state.

        A host that stops serving leaves a real kernel wherever it is, without its `finally`. So
        a signal, or an exception in `feed`, first ends the kernel and only then takes effect.
        """
        if self._compiled is None:
            self._compiled = self.core.precompile(self.acquire)
        self._routine, self._feed = routine, feed
        # The lead whose DMA trace the core device holds, so that it is not sent again.
        self._recorded_lead: PulseProgram | None = None
        self._failures: list[BaseException] = []
        with _held_signals() as self._signals:
            try:
                self._compiled()
            finally:
                if self._failures:
                    raise self._failures[0]

    def _get_routine(self) -> tuple[Packed, Packed, int32, int32]:
        """Return the `Routine` to the kernel: idle, clear, and the Doppler and detection times."""
        routine = self._routine
        idle, clear = _packed(routine.idle), _packed(routine.clear)
        return idle, clear, routine.doppler_mu, routine.detection_mu

    def _get_block(self) -> tuple[int32, Packed, Packed]:
        """Return the next block's number of shots, its lead and its probe.

        The lead is empty if the core device has it already. 0 shots end the kernel.
        """
        try:
            block = None if self._failures or self._signals else self._feed.next_block()
        except BaseException as failure:  # SystemExit, too: that is how a master deletes a run.
            self._failures.append(failure)
            block = None
        if block is None:
            return 0, _NOTHING, _NOTHING
        shot, repeats = block
        lead = _NOTHING if shot.lead is self._recorded_lead else _packed(shot.lead)
        self._recorded_lead = shot.lead
        return repeats, lead, _packed(shot.probe)

    @rpc(flags={"async"})
    def _put_block(self, counts: list[int32], references: list[int32]) -> None:
        """Hand a block's counts to the feed. Any exception is kept until the kernel has ended."""
        try:
            self._feed.deliver(counts, references)
        except BaseException as failure:
            self._failures.append(failure)

    @kernel
    def acquire(self) -> None:
        """Play blocks until the host has no more; end idle, whatever happens."""
        idle, clear, doppler_mu, detection_mu = self._get_routine()
        settled = False
        try:
            self.rig.setup(idle[0], idle[1])
            while self._play_block(clear, doppler_mu, int64(detection_mu)):
                pass
            self.rig.settle(idle[0], idle[1])
            settled = True
        finally:
            if not settled:
                self.rig.rest(idle[0], idle[1])

    @kernel
    def _play_block(self, clear: Packed, doppler_mu: int32, detection_mu: int64) -> bool:
        """Play the host's next block, and tell whether there was one."""
        # What an RPC returns stays on the stack until its caller returns. Each block therefore has
        # a call of this method to itself.
        repeats, new_lead, probe = self._get_block()
        if repeats == 0:
            return False
        rig = self.rig
        if new_lead[1] > 0:
            rig.record(LEAD_TRACE, new_lead[0], new_lead[1])
        between_mu = self._record_readout(probe, clear, detection_mu)
        idle, lead = rig.dma.get_handle(IDLE_TRACE), rig.dma.get_handle(LEAD_TRACE)
        readout = rig.dma.get_handle(PROBE_TRACE)
        counts, references = [0] * repeats, [0] * repeats
        done = 0
        try:
            while done < repeats:
                rig.doppler_cool(idle, doppler_mu, rig.triggered)
                rig.dma.playback_handle(lead)
                rig.dma.playback_handle(readout)
                counts[done], references[done] = rig.pmt.count_two(now_mu(), between_mu)
                done += 1
            # The host may take long, or die, and detection light can heat the ion.
            self.core.break_realtime()
            rig.dma.playback_handle(idle)
        finally:
            self._put_block(counts[:done], references[:done])
        return True

    @kernel
    def _record_readout(self, probe: Packed, clear: Packed, gate_mu: int64) -> int64:
        """Record the probe and both counts, and return the time between the gates' ends."""
        rig, between_mu = self.rig, int64(0)
        with rig.dma.record(PROBE_TRACE):
            rig.outputs.play(probe[0], probe[1])
            detected_mu = rig.pmt.device.gate_rising_mu(gate_mu)
            rig.outputs.play(clear[0], clear[1])
            between_mu = rig.pmt.device.gate_rising_mu(gate_mu) - detected_mu
        return between_mu
