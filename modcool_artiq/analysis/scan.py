"""A scan's raw counts, as experiments fill them and results files hold them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from modcool_artiq.analysis.fits.likelihood import binomial_interval
from modcool_artiq.errors import InputError

MISSING = -1


@dataclass(eq=False)
class Points:
    """How many of the `shots` at each `x` were `bright`. `x` is in the SI unit `unit`."""

    name: str
    label: str
    unit: str
    x: np.ndarray
    bright: np.ndarray
    shots: np.ndarray

    def probabilities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return x, the bright fraction and its 68 % interval, for the points that have shots."""
        taken = self.shots > 0
        bright, shots = self.bright[taken], self.shots[taken]
        return self.x[taken], bright / shots, *binomial_interval(bright, shots)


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
