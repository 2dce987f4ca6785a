"""The DMA engine, which borrows the RTIO bus from the CPU while it plays a trace."""

from typing import TYPE_CHECKING

from modcool_artiq.emulator.cards.events import Burst
from modcool_artiq.language import RTIOUnderflow

if TYPE_CHECKING:
    from modcool_artiq.emulator.crate.crate import Crate


class DmaEngine:
    """The firmware lends the engine the bus for a playback, and tidies up when that is over.

    A kernel that is cut off in between tidies nothing up, and no reset does it later. The engine
    then `holds_bus`, so that the CPU's outputs vanish and its inputs are not read. If the rest of
    that trace was late, the engine also `holds_underflow`, and drops the whole of the next trace.
    """

    def __init__(self, crate: "Crate") -> None:
        self._crate = crate
        self.holds_bus = self.holds_underflow = False

    def play(self, events: Burst, start_mu: int) -> None:
        """Play a trace, and raise RTIOUnderflow if it is late."""
        crate = self._crate
        crate.counter_mu += crate.dma_call_mu
        if crate.interruption and crate.interruption.strikes_within(events):
            self._play_on_alone(events, start_mu)
            crate.interruption.strike()
        # A Kasli gives the bus to the CPU, but a Kasli-SoC gives it to whoever had it before.
        if not crate.topology.is_zynq:
            self.holds_bus = False
        if self.holds_underflow:
            self.holds_underflow = False
            raise RTIOUnderflow("RTIO underflow in the DMA playback of an earlier kernel")
        if events.events:
            crate.submit(events, start_mu, crate.dma_event_mu)

    def _play_on_alone(self, events: Burst, start_mu: int) -> None:
        self.holds_bus = True
        if not self.holds_underflow:
            try:
                self._crate.submit(events, start_mu, self._crate.dma_event_mu)
            except RTIOUnderflow:
                self.holds_underflow = True
