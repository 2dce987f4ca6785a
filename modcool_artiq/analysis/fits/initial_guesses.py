"""Starting values for fits, from a search over a grid of shapes."""

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array

_BEST = 2


def spacing(x: Array) -> float:
    """Return the usual distance between a scan's distinct values, or 1 if it has not two."""
    gaps = np.diff(np.unique(x))
    gaps = gaps[gaps > 1e-6 * gaps.max(initial=0)]
    return float(np.median(gaps)) if gaps.size else 1.0


def linear_starts(shapes: Array, bright: Array, shots: Array) -> list[tuple[int, float, float]]:
    """Return (row, offset, height) where offset + height × shapes[row] fits best.

    `shapes` has shape (rows, points), with like rows side by side; only local optima are returned.
    """
    weights, fraction = shots / (shots.sum() or 1), bright / shots
    means = shapes @ weights
    centred = shapes - means[:, None]
    overlap = centred @ (weights * fraction)
    heights = np.clip(overlap / np.maximum(centred**2 @ weights, 1e-12), -1, 1)
    gain = heights * overlap
    padded = np.pad(gain, 1, constant_values=-1)
    peaks = np.flatnonzero((gain >= padded[:-2]) & (gain >= padded[2:]))
    return [
        (int(row), float(weights @ fraction - heights[row] * means[row]), float(heights[row]))
        for row in peaks[np.argsort(-gain[peaks])[:_BEST]]
    ]


def merged(x: Array, bright: Array, shots: Array, most: int) -> tuple[Array, Array, Array]:
    """Return a scan of at most `most` points, in which neighbours are added up."""
    if x.size <= most:
        return x, bright, shots
    order, firsts = np.argsort(x), np.arange(most) * x.size // most
    origin = x[order[0]]
    moment, bright, shots = (
        np.add.reduceat(array[order], firsts) for array in ((x - origin) * shots, bright, shots)
    )
    return origin + moment / shots, bright, shots
