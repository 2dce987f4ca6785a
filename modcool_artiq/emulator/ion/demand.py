"""How many shots to compute ahead, guessed from those that have been asked for.

The guess sets only the speed: too few cost numpy calls, and too many are never used. A scan goes
through its points in several passes, and the next scan usually has as many points and shots.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

_FEWEST_SHOTS, _MOST_SHOTS = 50, 400
# A cooling takes nearly as long on a few cold trajectories as on the first of these.
_FEWEST_COOLED, _MOST_COOLED = 400, 8400
# Hotter trajectories than this n̄ come in smaller numbers, in proportion.
_HOT = 40.0


@dataclass(eq=False)
class Orders:
    """What has been asked of one programme: in how many passes, and how many shots were made."""

    cooling: Hashable
    passes: int = 0
    made: int = 0


@dataclass
class _Scan:
    """The programmes of one cooling that came up since the last scan ended, and their shots."""

    programmes: int = 0
    made: int = 0


class Demand:
    """Expects of a new scan what the last finished one took."""

    def __init__(self) -> None:
        self._scans: dict[Hashable, _Scan] = {}
        self._shots = self._points = 0

    def scan_ended(self, shots: int) -> None:
        """Note that the programmes so far are done with, after about `shots` each."""
        self._shots = min(shots, _MOST_SHOTS)
        self._points = min((scan.programmes for scan in self._scans.values()), default=0)
        self._scans = {}

    def shots(self, orders: Orders, cheap: bool) -> int:
        """Return how many more outcomes to make of a programme."""
        if orders.made >= _MOST_SHOTS:
            return min(orders.made // 4, _MOST_SHOTS)
        doubled = max(orders.made, _FEWEST_SHOTS * (1 + cheap))
        return self._shots - orders.made if self._shots > orders.made else doubled

    def trajectories(self, orders: Orders, shots: int, nbar: float) -> int:
        """Return how many trajectories to cool, as a multiple of the `shots` wanted now."""
        scan, scale = self._scans.get(orders.cooling, _Scan()), _HOT / max(nbar, _HOT)
        if orders.made:  # The scan's other points will want as many more.
            wanted = scan.programmes * (orders.made + shots) - scan.made
            if orders.made >= self._shots:  # Or only this one has had a shot taken again.
                wanted = min(wanted, 8 * (scan.made - scan.programmes * self._shots))
        else:
            expected = self._points * self._shots - scan.made
            wanted = expected if expected > 0 else 3 * scan.made
        wanted = max(wanted, round(_FEWEST_COOLED * scale))
        parts = math.ceil(wanted / (_MOST_COOLED * scale))
        return shots * math.ceil(wanted / parts / shots)

    def made(self, orders: Orders, shots: int) -> None:
        """Count outcomes that have been made."""
        scan = self._scans.setdefault(orders.cooling, _Scan())
        scan.programmes += not orders.made
        scan.made += shots
        orders.made += shots
