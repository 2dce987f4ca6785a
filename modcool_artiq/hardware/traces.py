"""The DMA traces of a run's schedules: their names, their size, and erasing an earlier run's.

A trace is a program of switch edges and DDS words that the core device has recorded, so that it can
play them quickly. Each cooling schedule has one.
"""

from collections.abc import Iterable

from modcool_artiq.errors import InputError
from modcool_artiq.language import DMAError, HasEnvironment, int32, kernel
from modcool_artiq.sinara.program import PulseProgram

# The firmware stores an event as 13 bytes of header and 4 of data.
_BYTES_PER_EVENT = 17
# A Kasli's firmware has 64 MB for everything, and crashes when that is full. It reserves up to
# twice a trace's size, so this limit on all our traces together leaves a third for kernels, the
# network and others' traces.
MAX_TRACE_BYTES = 20_000_000
# A trace's name ends in four digits.
MAX_TRACES = 10_000
_PREFIX = "modcool_trace_"


def trace_name(number: int) -> str:
    """Return the name of a run's trace. Every run numbers its traces from 0, without a gap."""
    return f"{_PREFIX}{number:04}"


class TraceBudget:
    """Counts a run's traces against what the core device can hold, starting with those `held`."""

    def __init__(self, held: Iterable[PulseProgram]) -> None:
        self._count = self._bytes = 0
        for program in held:
            self.add(program)

    def add(self, program: PulseProgram) -> None:
        """Count one more trace, and raise InputError if it does not fit."""
        self._count += 1
        self._bytes += _BYTES_PER_EVENT * program.events
        if self._bytes > MAX_TRACE_BYTES or self._count > MAX_TRACES:
            raise InputError(
                "the schedules do not fit into the core device's memory: the first "
                f"{self._count} DMA traces take {self._bytes / 1e6:.2f} MB, and a run may have "
                f"{MAX_TRACES} traces of {MAX_TRACE_BYTES / 1e6:g} MB in all. Load fewer or "
                "shorter schedules at a time"
            )


class Eraser:
    """Traces stay in the core device's memory until it restarts, unless a kernel erases them."""

    kernel_invariants = {"core", "dma", "digits"}

    def __init__(self, environment: HasEnvironment) -> None:
        self.core = environment.get_device("core")
        self.dma = environment.get_device("core_dma")
        self.digits = list("0123456789")

    @kernel
    def erase_all(self) -> None:
        """Erase the numbered traces, however many this run or an earlier one has recorded.

        The last goes first, so that a kernel which is cut off here leaves no gap in the numbers.
        """
        count = 0
        while count < MAX_TRACES and self._find(count, False):
            count += 1
        for number in range(count - 1, -1, -1):
            self._find(number, True)

    @kernel
    def _find(self, number: int32, erase: bool) -> bool:
        """Tell whether the trace `trace_name(number)` exists, and erase it if asked to."""
        digits = self.digits  # A kernel can neither format a number nor return a new text.
        hundreds = digits[number // 1000] + digits[number // 100 % 10]
        name = _PREFIX + hundreds + digits[number // 10 % 10] + digits[number % 10]
        try:
            self.dma.get_handle(name)
        except DMAError:
            return False
        if erase:
            self.dma.erase(name)
        return True
