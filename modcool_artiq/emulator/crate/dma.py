"""The engine for direct memory access (DMA), which plays a recorded trace of output events.

A trace is late if an event's time has almost or wholly passed when the engine writes it. The
crate's `interruption` is a fault that a test has injected, to cut the kernel off after a given
number of events. Its `strike` raises ConnectionResetError.
"""

from typing import TYPE_CHECKING

from modcool_artiq.emulator.cards.events import Burst
from modcool_artiq.language import RTIOUnderflow

if TYPE_CHECKING:
    from modcool_artiq.emulator.crate.crate import Crate


class DmaEngine:
    """Plays traces, and keeps the state in which an interrupted playback leaves the crate.

    The firmware lends the RTIO bus to the engine for a playback, and takes it back afterwards. A
    kernel that is cut off in between never takes it back, and no reset does so later. The engine
    then `holds_bus`, so the CPU's outputs vanish and its inputs are not read. If the rest of that
    trace was late, the engine also `holds_underflow`, and drops the whole of the next trace.
    """

    def __init__(self, crate: "Crate") -> None:
        self._crate = crate
        self.holds_bus = False
        self.holds_underflow = False

    def play(self, events: Burst, start_mu: int) -> None:
        """Play a trace from the time `start_mu`, and raise RTIOUnderflow if it is late."""
        crate = self._crate
        crate.counter_mu += crate.dma_call_mu
        if crate.interruption and crate.interruption.strikes_within(events):
            self._play_without_kernel(events, start_mu)
            crate.interruption.strike()
        # After a playback, a Kasli gives the bus to the CPU. A Kasli-SoC gives it to whoever had
        # it before, which may be the engine.
        if not crate.topology.is_zynq:
            self.holds_bus = False
        if self.holds_underflow:
            self.holds_underflow = False
            raise RTIOUnderflow("RTIO underflow in the DMA playback of an earlier kernel")
        if events.events:
            crate.submit(events, start_mu, crate.dma_event_mu)

    def _play_without_kernel(self, events: Burst, start_mu: int) -> None:
        """Play a trace to its end, with no kernel left to take back the bus or to see an error."""
        self.holds_bus = True
        if not self.holds_underflow:
            try:
                self._crate.submit(events, start_mu, self._crate.dma_event_mu)
            except RTIOUnderflow:
                self.holds_underflow = True
