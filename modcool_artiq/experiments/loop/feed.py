"""Which shots the kernel takes next, and which of them count."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.experiments.loop.record import Record
from modcool_artiq.experiments.loop.reference import ReferenceCounts
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.hardware.sampler import Shot

BLOCK_SHOTS = 50
# The ion counts as lost after this many dark checks in a row.
LOST_AFTER = 8


@dataclass
class Block:
    """Shots `first` to `stop` of one point. `first` moves on as they are taken."""

    scan: Scan
    point: int
    first: int
    stop: int


def interleave(scans: Sequence[Scan], rng: np.random.Generator) -> Iterator[Block]:
    """Visit every point in each of several passes, in a new random order, so that drift is noise.

    A scan's points stay together within a pass, since they share the DMA trace of their cooling.
    """
    passes = max(2, *(math.ceil(scan.counts.shape[1] / BLOCK_SHOTS) for scan in scans))
    for index in range(passes):
        for scan in (scans[i] for i in rng.permutation(len(scans))):
            first, stop = (scan.counts.shape[1] * i // passes for i in (index, index + 1))
            if stop > first:
                yield from (Block(scan, int(p), first, stop) for p in rng.permutation(len(scan.x)))


class ScanFeed:
    """Hands blocks to the kernel until they are done, `should_stop` says so, or the ion is lost.

    With `references`, which gets every count, a shot is kept only if the ion glowed both before
    and after it. That test does not depend on the shot's own outcome, and discarded shots are
    taken again.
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
        self.kept = self.dark_checks = 0
        self._record, self._references = record, references
        self._should_stop, self._on_counts = should_stop, on_counts

    @property
    def ion_lost(self) -> bool:
        return self.dark_checks >= LOST_AFTER

    @property
    def place(self) -> str:
        """What is being played, in words."""
        if not self.blocks:
            return "the return to Doppler cooling"
        return f"point {self.blocks[0].point} of scan {self.blocks[0].scan.name}"

    def next_block(self) -> tuple[Shot, int] | None:
        if not self.blocks or self.ion_lost or self._should_stop():
            return None
        block = self.blocks[0]
        return block.scan.programs[block.point], block.stop - block.first

    def deliver(self, counts: list[int], checks: list[int]) -> None:
        block = self.blocks[0]
        least, kept = -math.inf, []
        if self._references:
            least = block.scan.threshold
            self._references.add(counts, checks)
        for count, check in zip(counts, checks, strict=True):
            if int(check) < least:
                self.dark_checks += 1
            elif self.dark_checks:
                self.dark_checks = 0
            else:
                kept.append(int(count))
        block.scan.discarded += len(counts) - len(kept)
        self._record.add_counts(block.scan, block.point, block.first, kept)
        block.first += len(kept)
        self.kept += len(kept)
        if block.first == block.stop:
            self.blocks.popleft()
        self._on_counts(block.scan, len(kept))


class FixedFeed:
    """Plays the given blocks and keeps the last one's ion checks. With none, it leaves all idle."""

    def __init__(self, *blocks: tuple[Shot, int]) -> None:
        self._blocks = iter(blocks)
        self.checks: list[int] = []

    def next_block(self) -> tuple[Shot, int] | None:
        return next(self._blocks, None)

    def deliver(self, counts: list[int], checks: list[int]) -> None:
        self.checks = list(checks)
