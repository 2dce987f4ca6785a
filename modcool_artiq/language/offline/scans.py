"""ARTIQ's scan objects and their argument type, for machines without ARTIQ."""

import itertools
import random
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from modcool_artiq.language.offline import units
from modcool_artiq.language.offline.environment import DefaultMissing, NoDefault


class ScanObject:
    """Points that can be gone through any number of times, always in the same order."""

    _settings: tuple[str, ...] = ()
    sequence: Sequence[Any]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.sequence)

    def __len__(self) -> int:
        return len(self.sequence)

    def describe(self) -> dict[str, Any]:
        """Return the form in which the dashboard submits this scan."""
        kind = next(kind for kind in _KINDS if isinstance(self, kind))
        return {"ty": kind.__name__, **{name: getattr(self, name) for name in self._settings}}

    def _lay_out(self, points: list[float], randomize: bool, seed: int | None) -> None:
        """Keep `points` as the scan's sequence, shuffled once if `randomize` is set."""
        self.sequence, self.randomize, self.seed = points, randomize, seed
        if randomize:
            random.Random(seed).shuffle(points)


class NoScan(ScanObject):
    """One value, some number of times."""

    _settings = "value", "repetitions"

    def __init__(self, value: float, repetitions: int = 1) -> None:
        self.value, self.repetitions = value, repetitions
        self.sequence = [value] * repetitions


class RangeScan(ScanObject):
    """`npoints` evenly spaced points, from `start` to `stop` inclusive."""

    _settings = "start", "stop", "npoints", "randomize", "seed"

    def __init__(
        self,
        start: float,
        stop: float,
        npoints: int,
        randomize: bool = False,
        seed: int | None = None,
    ) -> None:
        self.start, self.stop, self.npoints = start, stop, npoints
        self._lay_out(np.linspace(start, stop, npoints).tolist(), randomize, seed)


class CenterScan(ScanObject):
    """`center`, and then steps outward to either side in turn, the lower first, within `span`.

    For example, `CenterScan(10, 4, 1)` gives 10, 9, 11, 8, 12.
    """

    _settings = "center", "span", "step", "randomize", "seed"

    def __init__(
        self,
        center: float,
        span: float,
        step: float,
        randomize: bool = False,
        seed: int | None = None,
    ) -> None:
        self.center, self.span, self.step = center, span, step
        steps: list[int] = []  # As in ARTIQ, a step of 0 gives no points at all.
        if step:
            reach = int(span / 2 / step)
            steps = sorted(range(-reach, reach + 1), key=abs)
        self._lay_out([center + n * step for n in steps], randomize, seed)


class ExplicitScan(ScanObject):
    """The points of a list."""

    _settings = ("sequence",)

    def __init__(self, sequence: Sequence[Any]) -> None:
        self.sequence = sequence


_KINDS = NoScan, RangeScan, CenterScan, ExplicitScan


class Scannable:
    """An argument that is a scan. Of a list of defaults, the first is used."""

    def __init__(
        self,
        default: Any = NoDefault,
        unit: str = "",
        *,
        scale: float | None = None,
        global_step: float | None = None,
        global_min: float | None = None,
        global_max: float | None = None,
        precision: int = 2,
    ) -> None:
        self._default = default[0] if isinstance(default, list) else default
        self.scale = units.scale_of(unit) if scale is None else scale
        self.global_step = self.scale / 10 if global_step is None else global_step
        self.global_min, self.global_max = global_min, global_max
        self.unit, self.precision = unit, precision

    def default(self) -> ScanObject:
        if self._default is NoDefault:
            raise DefaultMissing
        return self._default

    def process(self, x: Mapping[str, Any]) -> ScanObject:
        """Return the scan that a dict describes, in the form that `ScanObject.describe` gives."""
        kind = {kind.__name__: kind for kind in _KINDS}[x["ty"]]
        return kind(**{name: x[name] for name in kind._settings if name in x})


class MultiScanManager:
    """Every combination of some (name, scan) pairs; the last scan changes fastest."""

    def __init__(self, *args: tuple[str, ScanObject]) -> None:
        self.names = [name for name, _ in args]
        self.scan_objects = [scan for _, scan in args]

    def __iter__(self) -> Iterator[SimpleNamespace]:
        for point in itertools.product(*self.scan_objects):
            yield SimpleNamespace(**dict(zip(self.names, point, strict=True)))
