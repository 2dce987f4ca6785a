"""A scan's raw counts, as experiments fill them and results files hold them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.likelihood import binomial_interval
from modcool_artiq.errors import InputError

MISSING = -1
SHOTS, STATED, UNKNOWN = "shots", "stated", "unknown"


@dataclass(eq=False)
class Points:
    """How many of the `shots` at each `x` were `bright`. `x` is in the SI unit `unit`.

    The `noise` of counted shots is SHOTS. Means are held as `Detection` describes, with STATED
    errors or with UNKNOWN ones. Means that are no probabilities have the name `signal`, and are
    `zero` + `full` × bright/shots.
    """

    name: str
    label: str
    unit: str
    x: np.ndarray
    bright: np.ndarray
    shots: np.ndarray
    noise: str = SHOTS
    signal: str = ""
    zero: float = 0.0
    full: float = 1.0

    def probabilities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return x, the bright fraction and its 68 % interval, for the points that have shots."""
        taken = self.shots > 0
        bright, shots = self.bright[taken], self.shots[taken]
        if self.noise != SHOTS:
            error = (self.noise == STATED) * 0.5 / np.sqrt(shots)
            return self.x[taken], bright / shots, bright / shots - error, bright / shots + error
        return self.x[taken], bright / shots, *binomial_interval(bright, shots)

    def where(self, kept: np.ndarray) -> "Points":
        """Return the points that are `kept`."""
        parts = {name: getattr(self, name)[kept] for name in ("x", "bright", "shots")}
        return dataclasses.replace(self, **parts)


class Pairs(NamedTuple):
    """The two sidebands after the same pulses."""

    red: Points
    blue: Points


class Heating(NamedTuple):
    """n̄ after each `wait` in s, with its errors if they are known."""

    wait: np.ndarray
    nbar: np.ndarray
    errors: np.ndarray | None


@dataclass(eq=False)
class ScanData:
    """PMT `counts` of shape (points, shots), with MISSING for shots not taken, against `x`."""

    name: str
    label: str
    unit: str
    x: np.ndarray
    threshold: float
    counts: np.ndarray

    @property
    def shots(self) -> np.ndarray:
        """The shots taken at each point."""
        return (self.counts != MISSING).sum(axis=1)

    @property
    def bright(self) -> np.ndarray:
        """The shots at each point that reached the threshold."""
        return (self.counts >= self.threshold).sum(axis=1)

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts that occurred at any point, and how often each did."""
        return np.unique(self.counts[self.counts != MISSING], return_counts=True)

    def points(self) -> Points:
        """Return the scan with its counts reduced to bright shots."""
        return Points(self.name, self.label, self.unit, self.x, self.bright, self.shots)

    def probabilities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return x, the bright fraction and its 68 % interval, for the points that have shots."""
        return self.points().probabilities()

    @classmethod
    def from_datasets(cls, name: str, datasets: Mapping[str, Any]) -> "ScanData":
        """Rebuild the scan `name` from the datasets of a run."""
        label, unit, x, threshold, counts = (
            datasets[f"scan.{name}.{part}"]
            for part in ("label", "unit", "x", "threshold", "counts")
        )
        x, counts = np.asarray(x, float), np.asarray(counts)
        if counts.ndim != 2 or counts.dtype.kind not in "iu" or x.shape != counts.shape[:1]:
            raise InputError(f"scan {name} has {x.size} points, and counts of shape {counts.shape}")
        if not (np.isfinite(x).all() and float(threshold) >= 0):
            raise InputError(f"scan {name} has values or a threshold that are not numbers")
        return cls(name, str(label), str(unit), x, float(threshold), counts)
