"""How many shots to compute ahead, guessed from those that have been asked for.

The guess sets only the speed: too few cost numpy calls, and too many are never used. A scan goes
through its points in several passes, and the next scan usually has as many points and shots.
"""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Cooling = TypeVar("Cooling", bound=Hashable)

_FEWEST_SHOTS, _MOST_SHOTS = 50, 400
# A cooling takes nearly as long on a few trajectories as on the first of these.
_FEWEST_COOLED, _MOST_COOLED = 400, 8400
# Trajectories of more Fock levels than this come in smaller numbers, in proportion.
_LEVELS = 100.0


@dataclass(eq=False)
class Stock(Generic[Cooling]):
    """The outcomes of one programme: how many were made, and whether each unused one is dark."""

    cooling: Cooling
    made: int = 0
    dark: list[bool] = field(default_factory=list)

    @property
    def used(self) -> int:
        return self.made - len(self.dark)


@dataclass
class _Scan:
    """The new programmes of one cooling since the last scan ended, and their outcomes."""

    points: int = 0
    made: int = 0


class Demand:
    """Expects of a new scan what the last finished one took."""

    def __init__(self) -> None:
        self._scans: dict[Hashable, _Scan] = defaultdict(_Scan)
        self._used_before: dict[Stock, int] = {}
        self._revisited: Stock | None = None
        self._shots = self._points = 0

    def turn_to(self, stock: Stock) -> None:
        """Note a change of programme. A new one after a known one means that a scan has ended."""
        if not stock.made and (last := self._revisited):
            self._shots = min(last.used - self._used_before[last], _MOST_SHOTS)
            self._points = sum(other.cooling is last.cooling for other in self._used_before)
            self._scans.clear()
            self._used_before.clear()
        self._revisited = stock if stock in self._used_before else None
        self._used_before.setdefault(stock, stock.used)

    def shots(self, stock: Stock, cheap: bool) -> int:
        """Return how many more outcomes to make."""
        if stock.made >= _MOST_SHOTS:
            return min(stock.made // 4, _MOST_SHOTS)
        if self._shots > stock.made:
            return self._shots - stock.made
        return max(stock.made, _FEWEST_SHOTS * (1 + cheap))

    def trajectories(self, stock: Stock, shots: int, levels: float) -> int:
        """Return how many trajectories to cool, as a multiple of the `shots` wanted now."""
        scan, scale = self._scans[stock.cooling], _LEVELS / max(levels, _LEVELS)
        if stock.made:  # The scan's other points will want as many more.
            wanted = scan.points * (stock.made + shots) - scan.made
            if stock.made >= self._shots:  # Or only this one has had a shot taken again.
                wanted = min(wanted, 8 * (scan.made - scan.points * self._shots))
        else:
            expected = self._points * self._shots - scan.made
            wanted = expected if expected > 0 else 3 * scan.made
        wanted = max(wanted, math.ceil(_FEWEST_COOLED * scale))
        parts = math.ceil(wanted / (_MOST_COOLED * scale))
        return shots * math.ceil(wanted / parts / shots)

    def fill(self, stock: Stock, dark: list[bool]) -> None:
        """Put new outcomes into an empty stock."""
        scan = self._scans[stock.cooling]
        scan.points += not stock.made
        scan.made += len(dark)
        stock.dark, stock.made = dark, stock.made + len(dark)
