"""The data that fits take: a scan's photon counts, and the forms to which they are reduced.

A scan repeats an experiment at each of several values of x, which are its points. One repetition is
a shot, and it is bright if its photon count reaches a threshold.
"""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.likelihood import binomial_interval
from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import StoredValue

# This stands in place of the photon count of a shot that was not taken.
MISSING = -1


class Purpose(enum.Enum):
    """What a scan was taken for. It decides which fits and which plot suit the stored scan.

    Results files hold the values, so none of them may change.
    """

    # The motion's characteristic function against the displacement β, which gives n̄. It is taken
    # after whatever cooling the run plays.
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


class Noise(enum.Enum):
    """What is known of the noise of a scan's points."""

    # The shots were counted, so the noise is binomial.
    SHOTS = "shots"
    # The points are means with standard errors.
    STATED = "stated"
    # The points are means without error bars. Only their scatter shows the noise.
    UNKNOWN = "unknown"


class BrightFractions(NamedTuple):
    """The `fraction` of bright shots at each `x`, and the ends of its 68 % interval."""

    x: np.ndarray
    fraction: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(eq=False)
class Points:
    """How many of the `shots` at each `x` were `bright`. All three have the shape (points,).

    `x` is in the SI unit `unit`, and `label` is its name on a plot. `name` is that of the scan.

    Data that are means are held in the same form, so that one fit serves for both. A mean y ± σ
    stands as shots = 1/(2σ)² and bright = y × shots, since that many shots have the binomial error
    σ at y = ½. `noise` is then STATED or UNKNOWN.

    Means that are not probabilities, such as mean photon counts, are called a signal. `signal` is
    then their name, and they are `zero` + `full` × bright/shots.
    """

    name: str
    label: str
    unit: str
    x: np.ndarray
    bright: np.ndarray
    shots: np.ndarray
    noise: Noise = Noise.SHOTS
    signal: str = ""
    zero: float = 0.0
    full: float = 1.0

    def probabilities(self) -> BrightFractions:
        """Return the bright fraction and its 68 % interval, for the points that have shots."""
        taken = self.where(self.shots > 0)
        fraction = taken.bright / taken.shots
        if self.noise is Noise.SHOTS:
            low, high = binomial_interval(taken.bright, taken.shots)
            return BrightFractions(taken.x, fraction, low, high)
        if self.noise is Noise.STATED:
            error = 0.5 / np.sqrt(taken.shots)
            return BrightFractions(taken.x, fraction, fraction - error, fraction + error)
        return BrightFractions(taken.x, fraction, fraction, fraction)

    def where(self, kept: np.ndarray) -> "Points":
        """Return the points at which the boolean array `kept` is true."""
        return dataclasses.replace(
            self, x=self.x[kept], bright=self.bright[kept], shots=self.shots[kept]
        )


class Pairs(NamedTuple):
    """The two sidebands after the same pulses."""

    red: Points
    blue: Points


class Heating(NamedTuple):
    """n̄ after each `wait` in s, with its errors if they are known."""

    wait: np.ndarray
    nbar: np.ndarray
    errors: np.ndarray | None


class PhotonHistogram(NamedTuple):
    """Numbers of photons in a shot, and how often each of those `counts` occurred."""

    counts: np.ndarray
    occurrences: np.ndarray


FitData = Points | Pairs | Heating | PhotonHistogram


@dataclass(eq=False)
class ScanData:
    """PMT `counts` of shape (points, shots), with MISSING for shots not taken, against `x`.

    `x` is in the SI unit `unit`, and `label` is its name on a plot. A shot with at least
    `threshold` photons is bright. Files of the first two releases hold no `purpose`.
    """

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

    def histogram(self) -> PhotonHistogram:
        """Return the counts that occurred at any point, and how often each did."""
        return PhotonHistogram(*np.unique(self.counts[self.counts != MISSING], return_counts=True))

    def points(self) -> Points:
        """Return the scan with its counts reduced to bright shots."""
        return Points(self.name, self.label, self.unit, self.x, self.bright, self.shots)

    def probabilities(self) -> BrightFractions:
        """Return the bright fraction and its 68 % interval, for the points that have shots."""
        return self.points().probabilities()

    @classmethod
    def from_datasets(cls, name: str, datasets: Mapping[str, StoredValue]) -> "ScanData":
        """Rebuild the scan `name` from the datasets of a run."""
        label = str(datasets[f"scan.{name}.label"])
        unit = str(datasets[f"scan.{name}.unit"])
        x = np.asarray(datasets[f"scan.{name}.x"], float)
        threshold = float(datasets[f"scan.{name}.threshold"])
        counts = np.asarray(datasets[f"scan.{name}.counts"])
        is_table_of_integers = counts.ndim == 2 and counts.dtype.kind in "iu"
        if not is_table_of_integers or x.shape != counts.shape[:1]:
            raise InputError(f"scan {name} has {x.size} points, and counts of shape {counts.shape}")
        if not (np.isfinite(x).all() and threshold >= 0):
            raise InputError(f"scan {name} has values or a threshold that are not numbers")
        purpose = _stored_purpose(datasets.get(f"scan.{name}.purpose"))
        return cls(name, label, unit, x, threshold, counts, purpose=purpose)


def _stored_purpose(stored: object) -> Purpose | None:
    """Return the purpose that a dataset names. One that a later release added counts as OTHER."""
    if stored is None:
        return None
    try:
        return Purpose(str(stored))
    except ValueError:
        return Purpose.OTHER
