"""Which shots the kernel takes next, and which of them count.

The kernel asks a feed for a block, which is one point's shot repeated, and hands back the photon
counts. Each shot gives two. The first is its outcome. The second, its reference count, is taken
after 854 nm light has brought the ion back from D5/2, so it is bright if the ion is still there. A
scan's `counts` have the shape (points, shots).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.experiments.loop.record import Record
from modcool_artiq.experiments.loop.reference import ReferenceCounts
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.hardware.sampler import Shot

# The most shots that one point gets before the scan moves on to another.
BLOCK_SHOTS = 50
# Even a short scan visits each point twice, so that a drift cannot pass for a slope.
_FEWEST_PASSES = 2
# The ion counts as lost after this many dark reference counts in a row.
LOST_AFTER = 8


@dataclass
class Block:
    """The shots from `first` up to `stop` of one point. `first` moves on as they are taken."""

    scan: Scan
    point: int
    first: int
    stop: int


def interleave(scans: Sequence[Scan], rng: np.random.Generator) -> Iterator[Block]:
    """Visit every point in each of several passes, in a new random order, so that drift is noise.

    A scan's points stay together within a pass, since they share the DMA trace of their cooling.
    """
    most_shots = max(scan.counts.shape[1] for scan in scans)
    passes = max(math.ceil(most_shots / BLOCK_SHOTS), _FEWEST_PASSES)
    for number in range(passes):
        for index in rng.permutation(len(scans)):
            scan = scans[index]
            points, shots = scan.counts.shape
            # Each pass takes an equal slice: 100 shots in 2 passes are 0 to 49, and 50 to 99.
            first, stop = shots * number // passes, shots * (number + 1) // passes
            if stop > first:
                for point in rng.permutation(points):
                    yield Block(scan, int(point), first, stop)


class ScanFeed:
    """Hands blocks to the kernel until they are done, `should_stop` says so, or the ion is lost.

    If there are `references`, they get every count, and a shot is kept only if the ion glowed both
    before and after it. That test does not depend on the shot's own outcome. Discarded shots are
    taken again. `on_counts` is told how many shots a scan has gained after each block.
    """

    def __init__(
        self,
        blocks: Iterator[Block],
        record: Record,
        references: ReferenceCounts | None,
        should_stop: Callable[[], bool],
        on_counts: Callable[[Scan, int], None],
    ) -> None:
        self.blocks = deque(blocks)
        self.kept = 0
        self.dark_references_in_a_row = 0
        self._record, self._references = record, references
        self._should_stop, self._on_counts = should_stop, on_counts

    @property
    def ion_lost(self) -> bool:
        """Whether the ion has stayed dark for too long to go on."""
        return self.dark_references_in_a_row >= LOST_AFTER

    @property
    def place(self) -> str:
        """What is being played, in words."""
        if not self.blocks:
            return "the return to Doppler cooling"
        return f"point {self.blocks[0].point} of scan {self.blocks[0].scan.name}"

    def next_block(self) -> tuple[Shot, int] | None:
        """Return the next shot and how often to play it, or None to end the kernel."""
        if not self.blocks or self.ion_lost or self._should_stop():
            return None
        block = self.blocks[0]
        return block.scan.programs[block.point], block.stop - block.first

    def deliver(self, counts: list[int], references: list[int]) -> None:
        """Take the finished shots of the present block, each with its reference count."""
        block = self.blocks[0]
        if self._references is None:
            kept = [int(count) for count in counts]
        else:
            self._references.add(counts, references)
            kept = self._with_ion_present(counts, references, block.scan.threshold)
        block.scan.discarded += len(counts) - len(kept)
        self._record.add_counts(block.scan, block.point, block.first, kept)
        block.first += len(kept)
        self.kept += len(kept)
        if block.first == block.stop:
            self.blocks.popleft()
        self._on_counts(block.scan, len(kept))

    def _with_ion_present(
        self, counts: list[int], references: list[int], threshold: float
    ) -> list[int]:
        """Return the counts whose own reference count and the one before it were both bright."""
        kept = []
        for count, reference in zip(counts, references, strict=True):
            if int(reference) < threshold:
                self.dark_references_in_a_row += 1
            elif self.dark_references_in_a_row:
                self.dark_references_in_a_row = 0  # The ion is back, but this shot began dark.
            else:
                kept.append(int(count))
        return kept


class FixedFeed:
    """Plays the given blocks, and keeps the reference counts of the last one.

    With no block, the kernel only sets every channel and leaves the ion Doppler cooled.
    """

    def __init__(self, *blocks: tuple[Shot, int]) -> None:
        self._blocks = iter(blocks)
        self.references: list[int] = []

    def next_block(self) -> tuple[Shot, int] | None:
        """Return the next shot and how often to play it, or None to end the kernel."""
        return next(self._blocks, None)

    def deliver(self, counts: list[int], references: list[int]) -> None:
        """Take the finished shots of the present block."""
        self.references = list(references)
