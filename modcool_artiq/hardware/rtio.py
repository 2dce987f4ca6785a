"""Kernels that free the core device's RTIO from whatever another kernel has left in it.

The cursor is the kernel's `now_mu()`, the time of its next event. The counter is the present time.
The bus connects either the CPU or the DMA engine to RTIO. A kernel that is stopped during a DMA
playback leaves it with the engine, and the CPU is then cut off from RTIO, or deaf.
"""

import logging
from typing import Any

from modcool_artiq.errors import ApparatusError
from modcool_artiq.language import (
    HasEnvironment,
    RTIOOverflow,
    RTIOUnderflow,
    at_mu,
    kernel,
    now_mu,
    rpc,
)

logger = logging.getLogger(__name__)
_EMPTY_TRACE = "modcool_empty"
# An experiment may queue events for a long time, as for an oven. A cursor that is more than this
# many seconds ahead has run away, as in an idle kernel that only delays.
_LONGEST_BACKLOG = 86_400.0
# A wait of more than this many seconds is announced, since it would look like a hang.
_QUIET_BACKLOG = 3.0
# A cursor that is more than this many seconds behind is taken to be another kernel's. A slow RPC
# leaves this kernel's own cursor as far behind, and we cannot tell the two apart.
_LONGEST_LAG = 0.1


class DeafCrate(ApparatusError):
    """The core device's CPU is cut off from RTIO, and no kernel can connect it again."""


class Rtio:
    """The event queues and the bus to them. `pmt` is the input on which the bus is tested."""

    kernel_invariants = {"core", "dma", "pmt"}

    def __init__(self, environment: HasEnvironment, pmt: Any) -> None:
        self.core = environment.get_device("core")
        self.dma = environment.get_device("core_dma")
        self.pmt = pmt

    @kernel
    def _backlog(self) -> float:
        """Return the seconds by which the cursor is ahead of the counter."""
        return self.core.mu_to_seconds(now_mu() - self.core.get_rtio_counter_mu())

    @kernel
    def _is_deaf(self) -> bool:
        """Tell whether the CPU is seen to be cut off from RTIO. This uses up to two PMT inputs.

        When the CPU is cut off, every read repeats the outcome of the last one, whereas two true
        inputs never have the same timestamp. A repeated time-out looks like a quiet input, and so
        is missed. A reset clears that outcome, except in a master's link to a DRTIO satellite.
        """
        try:
            first_mu = self.pmt.poll()
            return first_mu >= 0 and self.pmt.poll() == first_mu
        except RTIOOverflow:  # In some gateware its flag survives a reset.
            return False

    @kernel
    def reclaim(self) -> None:
        """Take the bus back from DMA, for a kernel that may have events and inputs of its own.

        A reset would drop those, so we reset only if the cursor seems to be another kernel's, or if
        the CPU is cut off, in which case this kernel has not been able to queue anything.
        """
        backlog = self._backlog()
        if backlog < -_LONGEST_LAG or backlog > _LONGEST_BACKLOG or self._is_deaf():
            self.reset()
        else:
            if backlog > _QUIET_BACKLOG:
                self._announce_wait(backlog)
            self._take_bus_back()  # The CPU may be cut off without our having seen it.

    @rpc(flags={"async"})
    def _announce_wait(self, seconds: float) -> None:
        logger.warning(
            "The cooling's set-up waits %.0f s, because the RTIO cursor is that far ahead. Unless "
            "this experiment has queued events for so long, an earlier kernel left the cursor "
            "there: stop this run, and call core.reset() before the experiment's first event",
            seconds,
        )

    @kernel
    def reset(self) -> None:
        """Take the bus back from DMA, and drop all queued events and unread inputs.

        This invalidates every DMA handle, and leaves the cursor just ahead of the counter.
        """
        self._take_bus_back()
        self.core.reset()
        if self._is_deaf():
            raise DeafCrate(
                "the core device's CPU is cut off from RTIO, because an earlier kernel was stopped "
                "during DMA playback. The beams are as that kernel left them. Restart the core "
                "device with 'artiq_coremgmt reboot', and then run InitialiseCrate"
            )

    @kernel
    def wait_and_reset(self) -> None:
        """Wait for the cursor, and then drop all unread inputs and any events beyond it.

        Unlike `reset`, this leaves DMA handles valid unless the bus must be taken back.
        """
        if self._backlog() < _LONGEST_BACKLOG:
            self.core.wait_until_mu(now_mu())  # The experiment's own events fire first.
        self.core.reset()
        if self._is_deaf():
            self.reset()

    @kernel
    def _take_bus_back(self) -> None:
        """Return the RTIO bus from the DMA engine to the CPU, by playing an empty trace.

        The firmware lends the RTIO bus to the DMA engine for a playback. If the kernel is stopped
        then, the engine keeps it, even through `core.reset`. A Kasli gives it back to the CPU at
        the end of the next playback. A Kasli-SoC gives it to whoever had it before, so there this
        does not help.
        """
        with self.dma.record(_EMPTY_TRACE):
            pass
        # The engine adds the start time to each event as it plays it, and it may still be playing
        # the other kernel's trace. A start of 0 makes the rest of that trace late, and so drops it.
        cursor_mu = now_mu()
        at_mu(0)
        try:  # noqa: SIM105
            self.dma.playback(_EMPTY_TRACE)
        except RTIOUnderflow:
            pass  # It belongs to the other trace, and raising it has cleared it.
        at_mu(cursor_mu)
