"""The timeline cursor of kernels that run as Python."""

from dataclasses import dataclass


@dataclass
class _OpenBlock:
    """A `with parallel` or `with sequential` block that the kernel is inside."""

    is_parallel: bool
    start_mu: int
    end_mu: int  # In a parallel block, the latest time that a statement has reached so far.


class TimeManager:
    """Holds the cursor `now_mu`, in whole machine units.

    ARTIQ's `delay`, `at_mu`, `now_mu`, `parallel` and `sequential` call these methods, so their
    names are ARTIQ's. In a parallel block, the cursor stays at the start until the block ends.
    """

    def __init__(self, ref_period: float) -> None:
        self.ref_period = ref_period
        self.now_mu = 0
        self.in_parallel = False  # Whether the innermost open block is a parallel one.
        self._blocks: list[_OpenBlock] = []

    def enter_sequential(self) -> None:
        """Begin a block whose statements follow one another."""
        self._enter(is_parallel=False)

    def enter_parallel(self) -> None:
        """Begin a block whose statements all start at the present cursor."""
        self._enter(is_parallel=True)

    def _enter(self, is_parallel: bool) -> None:
        self._blocks.append(_OpenBlock(is_parallel, self.now_mu, self.now_mu))
        self.in_parallel = is_parallel

    def exit(self) -> None:
        """End the innermost block. To the block around it, it counts as one statement."""
        block = self._blocks.pop()
        end_mu = block.end_mu if block.is_parallel else self.now_mu
        self.in_parallel = bool(self._blocks) and self._blocks[-1].is_parallel
        self.now_mu = block.start_mu
        self.set_time_mu(end_mu)

    def get_time_mu(self) -> int:
        """Return the cursor, in machine units."""
        return self.now_mu

    def set_time_mu(self, time_mu: int) -> None:
        """Move the cursor to a time in machine units, which may be one of numpy's integers."""
        if self.in_parallel:
            self._blocks[-1].end_mu = max(self._blocks[-1].end_mu, int(time_mu))
        else:
            # Testing the type is quicker than converting every time.
            self.now_mu = time_mu if type(time_mu) is int else int(time_mu)

    def take_time_mu(self, duration_mu: int) -> None:
        """Advance the cursor by a duration in machine units."""
        self.set_time_mu(self.now_mu + int(duration_mu))

    def take_time(self, duration: float) -> None:
        """Advance the cursor by a duration in seconds, rounded as a compiled `delay` rounds it."""
        self.take_time_mu(round(duration / self.ref_period))
