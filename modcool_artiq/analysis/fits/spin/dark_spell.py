"""Tell a narrow line from a spell in which the ion was dark, as after a collision.

A *spell* covers a run of neighbouring points of a frequency scan. The *baseline* is the fraction of
bright shots away from the dip, and the *dark level* is the fraction that a dark ion gives. During a
spell every point lies at the dark level. Only its first and its last point, in which the ion went
dark and came back, lie between the levels. A line has a rounded top and flanks instead.

A point's *depth* is the share of the way from the baseline to the dark level at which it lies.
Models are compared by their deviance, −2 log(likelihood).
"""

import enum
import itertools
import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.counts import Array, Counts, Detection
from modcool_artiq.analysis.fits.deviance import Deviance, point_deviances
from modcool_artiq.analysis.fits.spin.line_shapes import Shape, gaussian, lorentzian, pi_pulse

# A spell is at least this deep. A saturated line goes only half way.
_LEAST_DEPTH = 0.65
# The deviance by which a spell must beat every line, or a line the spell, to decide between them.
# It is as much as (3.5σ)², since three shapes of line are tried and any of them may win by chance.
_DECISIVE = 12.0
# From this depth on, a point at an edge is named as part of the spell.
_PARTLY_DARK = 0.1
# A spell needs this many wholly dark points, because one point has no shape.
_FEWEST_DARK = 2
# The dip's deepest point is sought among this many points nearest to the fitted centre.
_CENTRAL_POINTS = 3
# The models are compared over the dip's own width to each side, and this many points more.
_MARGIN = 5
# A spell and a line each have this many parameters.
_PARAMETERS = 4
# No outcome is taken to be less likely than this, so that one stray count cannot decide.
_FLOOR = 1e-4

# The ranges of a line's shift and width, both in widths of the dip, and of its depth and baseline.
_LINE_LOW = np.array([-1, 0.1, 0, -0.2])
_LINE_HIGH = np.array([1, 10, 1, 1.2])
# A line's first guesses combine these values. The likeliest _REFINED_GUESSES of them are refined.
_GUESSED_SHIFTS = (-0.2, 0, 0.2)
_GUESSED_WIDTHS = (0.7, 1.1, 1.6)
_GUESSED_DEPTH = 0.95
_REFINED_GUESSES = 2
# The guessed baseline is drawn this share of the way to ½, since a fit cannot leave 0 or 1.
_TOWARDS_HALF = 0.01


class DipCause(enum.Enum):
    """What the shape of a dip says of its cause."""

    LINE = enum.auto()
    EITHER = enum.auto()
    DARK_SPELL = enum.auto()


class Dip(NamedTuple):
    """The `cause` of the dip that runs from the frequency `first` to `last`."""

    cause: DipCause
    first: float
    last: float


class _SpellFit(NamedTuple):
    """The `deviance` of a dark spell, and the number of points that are wholly dark in it."""

    deviance: float
    dark_points: int


def judge_dip(
    counts: Counts, centre: float, baseline: float, dark_level: float, detection: Detection
) -> Dip:
    """Compare a spell with the usual lines, for the dip at `centre` in a scan of rising frequency.

    The `baseline` and the `dark_level` are fractions bright/shots. If the dark level is the higher
    one, as where the data count dark ions, the dip is a peak.
    """
    if dark_level == baseline:
        return Dip(DipCause.LINE, centre, centre)
    x = counts.x
    depths = (counts.fraction - baseline) / (dark_level - baseline)
    first, last = _ends_at_half_depth(x, depths, centre)
    cause = DipCause.LINE
    if _inner_depth(depths[first : last + 1]) >= _LEAST_DEPTH:
        cause = _cause_by_shape(counts, first, last, baseline, dark_level, detection)
    if cause is DipCause.DARK_SPELL:
        if first > 0 and depths[first - 1] > _PARTLY_DARK:
            first -= 1
        if last < x.size - 1 and depths[last + 1] > _PARTLY_DARK:
            last += 1
    return Dip(cause, float(x[first]), float(x[last]))


def _ends_at_half_depth(x: Array, depths: Array, centre: float) -> tuple[int, int]:
    """Return the indices of the dip's first and last point, where it has half its greatest depth.

    The dip is the unbroken run of points around the deepest one near `centre`.
    """
    central = np.argsort(np.abs(x - centre))[:_CENTRAL_POINTS]
    deepest = int(central[depths[central].argmax()])
    half = depths[deepest] / 2
    first = last = deepest
    while first > 0 and depths[first - 1] > half:
        first -= 1
    while last < x.size - 1 and depths[last + 1] > half:
        last += 1
    return first, last


def _inner_depth(depths: Array) -> float:
    """Return a dip's mean depth without its two edges, or its greatest if it has only edges."""
    if depths.size > 2:
        return float(depths[1:-1].mean())
    return float(depths.max())


def _cause_by_shape(
    counts: Counts, first: int, last: int, baseline: float, dark_level: float, detection: Detection
) -> DipCause:
    """Return which model fits the deep dip from point `first` to `last` decisively better."""
    # Only the neighbourhood counts, so that a line elsewhere in the scan has no say.
    margin = last - first + _MARGIN
    start = max(first - margin, 0)
    near = counts.part(slice(start, last + margin + 1))
    spell = _likeliest_spell(near, first - start, last - start, detection)

    middle = (counts.x[first] + counts.x[last]) / 2
    width = max(counts.x[last] - counts.x[first], float(np.median(np.diff(near.x))))
    scaled = near._replace(x=(near.x - middle) / width)
    line_deviance = min(
        _line_deviance(shape, scaled, baseline, dark_level, detection)
        for shape in (lorentzian, gaussian, pi_pulse)
    )
    # The better model's reduced χ² measures the scatter, which makes a difference less telling.
    freedom = max(near.x.size - _PARAMETERS, 1)
    decisive = _DECISIVE * max(min(spell.deviance, line_deviance) / freedom, 1)
    if line_deviance < spell.deviance - decisive:
        return DipCause.LINE
    if spell.deviance < line_deviance - decisive and spell.dark_points >= _FEWEST_DARK:
        return DipCause.DARK_SPELL
    return DipCause.EITHER


def _likeliest_spell(counts: Counts, first: int, last: int, detection: Detection) -> _SpellFit:
    """Fit a spell that begins in point `first` or just before, and ends in `last` or just after."""
    _, bright, shots = counts
    index = np.arange(bright.size)
    best = _SpellFit(math.inf, 0)
    for went_dark, came_back in itertools.product((first - 1, first), (last, last + 1)):
        dark = (index > went_dark) & (index < came_back)
        lit = (index < went_dark) | (index > came_back)
        if not (dark.any() and lit.any()):
            continue
        dark_level = bright[dark].sum() / shots[dark].sum()
        baseline = bright[lit].sum() / shots[lit].sum()
        # The two points at the edges may lie anywhere between the levels, so each is fitted by its
        # own measured value, clipped to that range.
        expected = np.clip(counts.fraction, min(dark_level, baseline), max(dark_level, baseline))
        expected[dark] = dark_level
        expected[lit] = baseline
        if not detection.averaged:
            expected = np.clip(expected, _FLOOR, 1 - _FLOOR)
        deviance = float(point_deviances(bright, shots, expected, detection.averaged).sum())
        best = min(best, _SpellFit(deviance, int(dark.sum())))
    return best


def _line_deviance(
    shape: Shape, counts: Counts, baseline: float, dark_level: float, detection: Detection
) -> float:
    """Return the deviance of the likeliest line of one `shape` that goes no lower than dark.

    The x of the `counts` is the distance from the dip's middle, in widths of the dip.
    """

    def probability(values: Array) -> Array:
        shift, width, depth, level = values
        return level + depth * (dark_level - level) * shape(counts.x - shift, width)

    deviance = Deviance(probability, counts.bright, counts.shots, _LINE_LOW, _LINE_HIGH, detection)
    guessed_baseline = (1 - _TOWARDS_HALF) * baseline + _TOWARDS_HALF / 2
    guesses = [
        np.array([shift, width, _GUESSED_DEPTH, guessed_baseline])
        for shift, width in itertools.product(_GUESSED_SHIFTS, _GUESSED_WIDTHS)
    ]
    likeliest = sorted(guesses, key=deviance)[:_REFINED_GUESSES]
    return min(deviance.minimise(guess).deviance for guess in likeliest)
