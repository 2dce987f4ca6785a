"""Tell a narrow line from a spell in which the ion was dark, as after a collision.

During a spell every point lies at the dark level. Only its first and its last point, in which the
ion went dark and came back, lie between the levels. A line has a rounded top and flanks instead.
"""

import enum
import itertools
import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.deviance import Array, Deviance
from modcool_artiq.analysis.fits.spin.line_shapes import Shape, gaussian, lorentzian, pi_pulse

# The share of the way to the dark level that a spell goes. A saturated line goes only half way.
_LEAST_DEPTH = 0.65
# The deviance by which a spell must beat every line, or a line the spell, to decide between them.
# It is 3.5 errors, since three shapes of line are tried and any of them may win by chance.
_DECISIVE = 12.0
_PARTLY_DARK = 0.1  # the depth from which a point at an edge is named as part of the spell
_FEWEST_FLAT = 2  # One point has no shape.


class Verdict(enum.Enum):
    """What the shape of a dip says of its cause."""

    LINE = enum.auto()
    EITHER = enum.auto()
    SPELL = enum.auto()


class Dip(NamedTuple):
    """The `verdict` on the points from the frequency `first` to `last`."""

    verdict: Verdict
    first: float
    last: float


def judge_dip(
    x: Array,
    bright: Array,
    shots: Array,
    centre: float,
    baseline: float,
    dark_level: float,
    averaged: bool,
) -> Dip:
    """Compare a spell with the usual lines, for the dip at `centre` in a scan of rising `x`.

    The `baseline` and the `dark_level` are fractions bright/shots. If the dark level is the higher
    one, as where the data count dark ions, the dip is a peak.
    """
    if dark_level == baseline:
        return Dip(Verdict.LINE, centre, centre)
    depth = (bright / shots - baseline) / (dark_level - baseline)
    nearest = np.argsort(np.abs(x - centre))[:3]
    first = last = int(nearest[depth[nearest].argmax()])
    half = depth[first] / 2
    while first > 0 and depth[first - 1] > half:
        first -= 1
    while last < x.size - 1 and depth[last + 1] > half:
        last += 1
    ends = float(x[first]), float(x[last])
    inner = depth[first + 1 : last] if last - first > 1 else depth[first : last + 1].max()
    if np.mean(inner) < _LEAST_DEPTH:
        return Dip(Verdict.LINE, *ends)

    # Only the neighbourhood counts, so that a line elsewhere in the scan has no say.
    margin = last - first + 5
    near = slice(max(first - margin, 0), last + margin + 1)
    scan = x[near], bright[near], shots[near]
    spell, flat = _likeliest_spell(*scan[1:], first - near.start, last - near.start, averaged)
    width = max(ends[1] - ends[0], float(np.median(np.diff(scan[0]))))
    line = min(
        _line_deviance(shape, scan, sum(ends) / 2, width, baseline, dark_level, averaged)
        for shape in (lorentzian, gaussian, pi_pulse)
    )
    # Both models have four parameters. What the better one leaves is scatter.
    excess = max(min(spell, line) / max(scan[0].size - 4, 1), 1)
    if line < spell - _DECISIVE * excess:
        return Dip(Verdict.LINE, *ends)
    if spell < line - _DECISIVE * excess and flat >= _FEWEST_FLAT:
        if first > 0 and depth[first - 1] > _PARTLY_DARK:
            first -= 1
        if last < x.size - 1 and depth[last + 1] > _PARTLY_DARK:
            last += 1
        return Dip(Verdict.SPELL, float(x[first]), float(x[last]))
    return Dip(Verdict.EITHER, *ends)


def _likeliest_spell(
    bright: Array, shots: Array, first: int, last: int, averaged: bool
) -> tuple[float, int]:
    """Return the deviance of a spell from about `first` to `last`, and its wholly dark points."""
    index, best = np.arange(bright.size), (math.inf, 0)
    for went, returned in itertools.product((first - 1, first), (last, last + 1)):
        dark = (index > went) & (index < returned)
        lit = (index < went) | (index > returned)
        if not (dark.any() and lit.any()):
            continue
        floor, baseline = (bright[part].sum() / shots[part].sum() for part in (dark, lit))
        expected = np.clip(bright / shots, min(floor, baseline), max(floor, baseline))
        expected[dark], expected[lit] = floor, baseline
        if not averaged:
            expected = np.clip(expected, 1e-4, 1 - 1e-4)
        deviance = float(Deviance.terms(bright, shots, expected, averaged).sum())
        best = min(best, (deviance, int(dark.sum())))
    return best


def _line_deviance(
    shape: Shape,
    scan: tuple[Array, Array, Array],
    centre: float,
    width: float,
    baseline: float,
    dark_level: float,
    averaged: bool,
) -> float:
    """Return the deviance of the likeliest line of one `shape` that goes no lower than dark."""
    x, bright, shots = scan
    detuning = (x - centre) / width

    def probability(values: Array) -> Array:
        shift, stretch, depth, level = values
        return level + depth * (dark_level - level) * shape(detuning - shift, stretch)

    low, high = np.array([[-1, 0.1, 0, -0.2], [1, 10, 1, 1.2]])
    deviance = Deviance(probability, bright, shots, low, high, averaged)
    starts = itertools.product((-0.2, 0, 0.2), (0.7, 1.1, 1.6), [0.95], [0.99 * baseline + 0.005])
    likeliest = sorted(map(np.array, starts), key=deviance)[:2]
    return min(deviance.minimise(start)[1] for start in likeliest)
