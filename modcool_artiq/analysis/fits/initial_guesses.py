"""Starting values for fits, from a search over a grid of shapes."""

from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.counts import Array, Counts

# A search returns its best match and the runner-up, which noise may have put second.
_MATCHES = 2
# Scan values that differ by less than this share of the widest gap are one value, but for rounding.
_SAME_VALUE = 1e-6
# A shape with less variance than this is flat, and its height is not divided out.
FLAT_VARIANCE = 1e-12


class ShapeMatch(NamedTuple):
    """A curve `offset` + `height` × shape that fits a scan, with the `row` of that shape."""

    row: int
    offset: float
    height: float


def spacing(x: Array) -> float:
    """Return the usual distance between a scan's distinct values, or 1 if it has not two."""
    gaps = np.diff(np.unique(x))
    gaps = gaps[gaps > _SAME_VALUE * gaps.max(initial=0)]
    return float(np.median(gaps)) if gaps.size else 1.0


def best_matches(shapes: Array, counts: Counts) -> list[ShapeMatch]:
    """Return up to two shapes that fit `counts` best by least squares, the best first.

    `shapes` has shape (rows, points). Each row is a trial curve, such as a line at one centre, and
    gets the offset and the height that suit it best. Similar rows must be neighbours. A row is
    returned only if it fits at least as well as both its neighbours, so that the matches are
    distinct optima.
    """
    # This is a linear regression of the bright fraction on each row, weighted by the shots: height
    # = covariance / variance of the row. A row's gain, height × covariance, is the variance that it
    # explains, unless the height is clipped.
    weights = counts.shots / (counts.shots.sum() or 1)
    means = shapes @ weights
    centred = shapes - means[:, None]
    overlaps = centred @ (weights * counts.fraction)
    heights = np.clip(overlaps / np.maximum(centred**2 @ weights, FLAT_VARIANCE), -1, 1)
    offsets = weights @ counts.fraction - heights * means
    gains = heights * overlaps
    padded = np.pad(gains, 1, constant_values=-1)
    peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    best_rows = peaks[np.argsort(-gains[peaks])[:_MATCHES]]
    return [ShapeMatch(int(row), float(offsets[row]), float(heights[row])) for row in best_rows]
