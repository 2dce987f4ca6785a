"""How many shots to compute ahead, guessed from those that have been asked for.

The guess sets only the speed: too few cost numpy calls, and too many are never used. A scan goes
through its points in several passes, and the next scan usually has as many points and shots.

A *point* is one setting of a scan, and a *pass* takes some shots at every point. A shot's *outcome*
is whether it leaves the ion dark. Each outcome uses up one *trajectory*, a wavefunction that has
been taken through the shot's cooling. Points with the same cooling draw their trajectories from one
*pool*. So there are two sizes to choose: the outcomes to make for a point, and the trajectories to
cool for a pool.
"""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

# The numbers below are tuned for speed. Each trades numpy calls against work that may be in vain.
# A batch of one point's shots has a size between these, unless the last scan has shown the need.
_FEWEST_SHOTS = 50
_MOST_SHOTS = 400
# Once a point has had `_MOST_SHOTS` outcomes, a new batch is their number so far divided by this.
_LATE_BATCH_DIVISOR = 4
# A cooling takes nearly as long on a few trajectories as on this many.
_FEWEST_COOLED = 400
# No more than this many are cooled at once.
_MOST_COOLED = 8400
# For trajectories with k times this many Fock levels, k > 1, both limits above are divided by k.
_USUAL_LEVELS = 100.0
# A scan that outgrows all expectations gets this many times the trajectories that it has had.
_GROWTH_OF_NEW_SCAN = 3
# A scan that goes beyond the last one's shots gets at most this many times its excess so far.
_GROWTH_OF_EXCESS = 8

Pool = TypeVar("Pool", bound=Hashable)


@dataclass(eq=False)
class PointOutcomes(Generic[Pool]):
    """The outcomes that have been computed for one point of a scan.

    `pool` is the source of its cooled trajectories, which all points with that cooling share.
    `made` counts all its outcomes so far, and `dark` holds the unused ones.
    """

    pool: Pool
    made: int = 0
    dark: list[bool] = field(default_factory=list)

    @property
    def used(self) -> int:
        """How many of the outcomes have been handed out."""
        return self.made - len(self.dark)


@dataclass
class _ScanTally:
    """How many new points have drawn on one pool in this scan, and how many outcomes were made."""

    points: int = 0
    made: int = 0


class BatchSizer(Generic[Pool]):
    """Chooses the sizes of batches. It expects of a new scan what the last finished one took."""

    def __init__(self) -> None:
        self._tallies: dict[Pool, _ScanTally] = defaultdict(_ScanTally)
        # The points of this scan, each with the outcomes that it had used before the scan.
        self._used_before_scan: dict[PointOutcomes[Pool], int] = {}
        # The latest point, if the scan has come back to it in a further pass.
        self._revisited: PointOutcomes[Pool] | None = None
        # The last scan's shots at one point, and the number of its points that shared one pool.
        self._expected_shots = 0
        self._expected_points = 0

    def turn_to(self, point: PointOutcomes[Pool]) -> None:
        """Note a change of point. A new point after a revisited one means that a scan has ended."""
        if not point.made and self._revisited is not None:
            self._end_scan(self._revisited)
        self._revisited = point if point in self._used_before_scan else None
        self._used_before_scan.setdefault(point, point.used)

    def _end_scan(self, last: PointOutcomes[Pool]) -> None:
        """Take the scan that ended with the point `last` as the model of the next."""
        self._expected_shots = min(last.used - self._used_before_scan[last], _MOST_SHOTS)
        self._expected_points = sum(point.pool is last.pool for point in self._used_before_scan)
        self._tallies.clear()
        self._used_before_scan.clear()

    def shots(self, point: PointOutcomes[Pool], cheap: bool) -> int:
        """Return how many more outcomes to make for a point. `cheap` ones need no cooling."""
        if point.made >= _MOST_SHOTS:
            return min(point.made // _LATE_BATCH_DIVISOR, _MOST_SHOTS)
        if self._expected_shots > point.made:
            return self._expected_shots - point.made
        fewest = 2 * _FEWEST_SHOTS if cheap else _FEWEST_SHOTS
        # With nothing to go by, double the point's outcomes.
        return max(point.made, fewest)

    def trajectories(self, point: PointOutcomes[Pool], shots: int, levels: float) -> int:
        """Return how many trajectories to cool, as a multiple of the `shots` that are wanted now.

        `levels` is roughly the number of Fock levels that each will need.
        """
        scale = _USUAL_LEVELS / max(levels, _USUAL_LEVELS)
        wanted = max(self._still_to_come(point, shots), math.ceil(_FEWEST_COOLED * scale))
        # If that is too many to cool at once, cool only the first of several equal parts.
        parts = math.ceil(wanted / (_MOST_COOLED * scale))
        return shots * math.ceil(wanted / parts / shots)

    def _still_to_come(self, point: PointOutcomes[Pool], shots: int) -> int:
        """Guess how many more trajectories the scan will take from this point's pool."""
        tally = self._tallies[point.pool]
        if not point.made:
            # This is the scan's first pass. Expect it to take as many in all as the last scan did.
            expected = self._expected_points * self._expected_shots - tally.made
            return expected if expected > 0 else _GROWTH_OF_NEW_SCAN * tally.made
        # This is a further pass, in which the other points will want as many as this one.
        wanted = tally.points * (point.made + shots) - tally.made
        if point.made >= self._expected_shots:
            # The point has gone beyond the last scan's shots. That may be only because one of its
            # shots was repeated, so the guess is limited by the pool's excess so far.
            excess = tally.made - tally.points * self._expected_shots
            wanted = min(wanted, _GROWTH_OF_EXCESS * excess)
        return wanted

    def fill(self, point: PointOutcomes[Pool], dark: list[bool]) -> None:
        """Give new outcomes to a point that has none left."""
        tally = self._tallies[point.pool]
        if not point.made:
            tally.points += 1
        tally.made += len(dark)
        point.made += len(dark)
        point.dark = dark
