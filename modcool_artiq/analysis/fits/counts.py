"""The data of a fit: how many of the shots at each point read bright, and how they were read."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_number

Array = NDArray[np.float64]

# The chance that a normal value lies within one standard deviation of its mean.
_ONE_SIGMA = 0.6827
# Averaged data are scaled so that each of their "shots" has this variance, a fair coin's.
AVERAGED_VARIANCE = 0.25


@dataclass(frozen=True)
class Detection:
    """The errors of state detection, and the kind of noise that the data have.

    `bright_error` is the chance that a bright ion reads dark, and `dark_error` is the reverse.

    If `averaged`, the data are means with normal errors in place of counted shots. A mean y ± σ
    then stands as shots = 1/(2σ)² and bright = y × shots, and may lie outside 0 to 1.
    """

    bright_error: float = 0.0
    dark_error: float = 0.0
    averaged: bool = False

    def __post_init__(self) -> None:
        total = check_number("bright_error", self.bright_error, 0, 1)
        total += check_number("dark_error", self.dark_error, 0, 1)
        if total >= 1:
            raise InputError(f"bright_error + dark_error must be below 1, not {total:g}")

    @property
    def contrast(self) -> float:
        """How much more often a bright ion reads bright than a dark ion does."""
        return 1 - self.bright_error - self.dark_error

    def observed(self, probability: ArrayLike) -> Array:
        """Return the probability of reading bright, given that of being bright."""
        return self.dark_error + self.contrast * np.asarray(probability, dtype=np.float64)

    def variance(self, probability: Array) -> Array:
        """Return the variance of one shot that reads bright with `probability`."""
        if self.averaged:
            return np.full(np.shape(probability), AVERAGED_VARIANCE)
        return probability * (1 - probability)

    @property
    def noise(self) -> str:
        """What a message calls the points' noise."""
        return "their errors" if self.averaged else "shot noise"


class Counts(NamedTuple):
    """A scan: at each value `x`, the number of `shots` and how many of them read `bright`.

    All three have shape (points,), and no point lacks shots.
    """

    x: Array
    bright: Array
    shots: Array

    @property
    def fraction(self) -> Array:
        """The measured probability of reading bright."""
        return self.bright / self.shots

    def part(self, points: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Counts":
        """Return the scan of the chosen `points` alone."""
        return Counts(self.x[points], self.bright[points], self.shots[points])

    def sorted(self) -> "Counts":
        """Return the same points in the order of rising x."""
        return self.part(np.argsort(self.x, kind="stable"))

    def merged(self, most: int) -> "Counts":
        """Return a scan of at most `most` points, in which neighbours are added up."""
        if self.x.size <= most:
            return self
        x, bright, shots = self.part(np.argsort(self.x))
        # The index of each group's first point. `reduceat` sums from each of these to the next.
        firsts = np.arange(most) * x.size // most
        total_shots = np.add.reduceat(shots, firsts)
        # The mean x of each group is taken from the first point, to keep the digits of a large x.
        offsets = np.add.reduceat((x - x[0]) * shots, firsts) / total_shots
        return Counts(x[0] + offsets, np.add.reduceat(bright, firsts), total_shots)


def binomial_interval(
    bright: ArrayLike, shots: ArrayLike, confidence: float = _ONE_SIGMA
) -> tuple[Array, Array]:
    """Return the ends of Wilson's interval of the bright probability; 0 and 1 without shots.

    For k bright shots of n, the ends are the two p that solve (k/n − p)² = z² p(1 − p)/n. Here ±z
    standard deviations hold the share `confidence` of a normal distribution, so z is 1 by default.
    """
    confidence = check_number("confidence", confidence, 1e-6, 1 - 1e-9)
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    k, n = checked_counts(bright, shots)
    fraction = k / np.where(n > 0, n, 1)
    centre = (k + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(k * (1 - fraction) + z**2 / 4) / (n + z**2)
    # Rounding must not put the measured fraction outside its own error bar.
    return np.clip(centre - half, 0, fraction), np.clip(centre + half, fraction, 1)


def as_numbers(name: str, values: ArrayLike) -> Array:
    """Return `values` as floats, or raise an InputError that calls them `name`."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def checked_counts(
    bright: ArrayLike, shots: ArrayLike, detection: Detection = Detection()
) -> tuple[Array, Array]:
    """Return `bright` and `shots` as arrays of one shape, or raise InputError.

    `shots` may be one number for all points. A point without shots gets 0 bright ones.
    """
    bright = as_numbers("bright", bright)
    shots = as_numbers("shots", shots)
    if shots.ndim > 0 and shots.shape != bright.shape:
        raise InputError(
            f"shots must be one number or have shape {bright.shape}, not {shots.shape}"
        )
    shots = np.broadcast_to(shots, bright.shape)
    bad = ~(np.isfinite(shots) & (shots >= 0))
    if bad.any():
        raise InputError(f"shots must be finite and 0 or more, not {shots[bad][0]:g}")

    bright = np.where(shots > 0, bright, 0.0)
    valid = np.isfinite(bright)
    if not detection.averaged:
        valid &= (bright >= 0) & (bright <= shots)
    if not valid.all():
        raise InputError(
            f"bright must be from 0 to the {shots[~valid][0]:g} shots, not {bright[~valid][0]:g}"
        )
    return bright, shots


def checked_scan(
    x: ArrayLike, bright: ArrayLike, shots: ArrayLike, detection: Detection = Detection()
) -> Counts:
    """Return the points that have shots, or raise InputError if the arrays are no scan."""
    x = as_numbers("the scan values", x)
    bright, shots = checked_counts(bright, shots, detection)
    if x.ndim != 1 or x.shape != bright.shape:
        raise InputError(
            "the scan values and bright must be 1-D and equally long, "
            f"not {x.shape} and {bright.shape}"
        )
    counts = Counts(x, bright, shots).part(shots > 0)
    bad = ~np.isfinite(counts.x)
    if bad.any():
        raise InputError(f"the scan values must be finite, not {counts.x[bad][0]}")
    return counts
