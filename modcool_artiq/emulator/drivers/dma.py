"""The driver for direct memory access (DMA), which records output events and plays them again."""

import contextlib
from collections.abc import Iterator

from modcool_artiq.emulator.cards.events import Burst
from modcool_artiq.emulator.drivers.base import Driver, lacking
from modcool_artiq.emulator.settings import DeviceSource
from modcool_artiq.language import DMAError

# As in ARTIQ: the driver's `epoch` when the handle was made, the trace's duration in machine units,
# the trace, and whether it is stored on satellites.
Handle = tuple[int, int, Burst, bool]


@lacking("recorder")
class CoreDMA(Driver):
    """Records the events that drivers make, and not the calls that made them.

    A playback therefore does not update what a driver remembers, such as an Urukul's `att_reg`.
    """

    def __init__(self, dmgr: DeviceSource, core_device: str = "core") -> None:
        super().__init__(dmgr.get(core_device))
        # This counts the changes to any trace. Each change makes all older handles invalid.
        self.epoch = 0

    @contextlib.contextmanager
    def record(self, name: str, enable_ddma: bool = False) -> Iterator[None]:
        """Record the events of a `with` block under a name. There, the cursor starts at 0."""
        recorded = self._crate.start_trace()
        self.epoch += 1
        cursor_mu = self._timeline.now_mu
        self._timeline.now_mu = 0
        try:
            yield
        finally:
            duration_mu = self._timeline.now_mu
            self._timeline.now_mu = cursor_mu
            self._crate.store_trace(name, recorded, duration_mu)

    def erase(self, name: str) -> None:
        """Remove a trace, if it exists."""
        self.epoch += 1
        self._crate.traces.pop(name, None)

    def get_handle(self, name: str) -> Handle:
        """Look a trace up once, for `playback_handle`."""
        events, duration_mu = self._crate.trace(name)
        return self.epoch, duration_mu, events, False

    def playback(self, name: str) -> None:
        """Look a trace up and play it."""
        self.playback_handle(self.get_handle(name))

    def playback_handle(self, handle: Handle) -> None:
        """Play a trace at the cursor, and advance the cursor by the trace's duration."""
        epoch, duration_mu, events, _ = handle
        if epoch != self.epoch:
            raise DMAError("Invalid handle")
        crate = self._crate
        timeline = crate.timeline
        crate.dma.play(events, timeline.now_mu)
        if timeline.in_parallel:
            timeline.take_time_mu(duration_mu)
        else:  # This does the same, more quickly.
            timeline.now_mu += duration_mu
