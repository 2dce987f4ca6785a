"""A scan's raw counts, as experiments fill them and results files hold them."""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.likelihood import binomial_interval
from modcool_artiq.errors import InputError

MISSING = -1
SHOTS, STATED, UNKNOWN = "shots", "stated", "unknown"


class Purpose(enum.Enum):
    """What a scan was taken for. It decides which fits and which plot suit the stored scan.

    Results files hold the values, so none of them may change.
    """

    # The characteristic function against β, after whatever cooling the run plays.
    THERMOMETRY = "thermometry"
    # The same scan after Doppler cooling alone.
    DOPPLER_THERMOMETRY = "doppler_thermometry"
    # A sideband flop against pulse length, for the Fock populations.
    SIDEBAND_FLOP = "sideband_flop"
    # A carrier flop against pulse length, for the Rabi frequency.
    RABI_FLOP = "rabi_flop"
    # The two sidebands against pulse length, whose ratio gives n̄.
    RATIO_RED = "ratio_red"
    RATIO_BLUE = "ratio_blue"
    # The two sidebands against a wait in the dark, for the heating rate.
    HEATING_RED = "heating_red"
    HEATING_BLUE = "heating_blue"
    # Red sideband pulses that set an upper limit on the fraction of very hot ions.
    HOT_TAIL = "hot_tail"
    # A spin echo against the wait between its pulses.
    SPIN_ECHO = "spin_echo"
    # The photon counts of a bright and of a dark ion, for the threshold.
    DETECTION = "detection"
    # Any other scan. The unit of its x alone says which fits suit it.
    OTHER = "other"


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
    purpose: Purpose | None = dataclasses.field(default=None, kw_only=True)

    def description(self) -> dict[str, object]:
        """Return the datasets to store beside the counts, named as `from_datasets` reads them."""
        datasets: dict[str, object] = {
            "label": self.label,
            "unit": self.unit,
            "x": self.x,
            "threshold": self.threshold,
        }
        if self.purpose is not None:
            datasets["purpose"] = self.purpose.value
        return datasets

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
        purpose = _stored_purpose(datasets.get(f"scan.{name}.purpose"))
        return cls(name, str(label), str(unit), x, float(threshold), counts, purpose=purpose)


def _stored_purpose(stored: object) -> Purpose | None:
    """Return the purpose that a dataset names. One that a later release added counts as OTHER."""
    if stored is None:
        return None
    try:
        return Purpose(str(stored))
    except ValueError:
        return Purpose.OTHER
