"""Whether a fitted line is a line at all, and whether it is the only one in its scan.

A dip may also be a *dark spell*: a time in which the ion gave no light, as after a collision.

`further_lines` gives the frequencies of a scan's other lines. `judge_dip` says whether a dip has
the shape of a line, has the flat bottom and sheer edges of a spell, or could be either.
"""

import numpy as np

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.counts import Array, Counts, Detection
from modcool_artiq.analysis.fits.initial_guesses import spacing
from modcool_artiq.analysis.fits.likelihood import Fit, Problem
from modcool_artiq.analysis.fits.scatter import HIGHLY_SIGNIFICANT
from modcool_artiq.analysis.fits.spin.dark_spell import DipCause, judge_dip
from modcool_artiq.analysis.fits.spin.further_lines import further_lines, has_sidebands

# A point counts as on the line if the fitted curve there has more than this share of its height.
_FOOT = 0.1
# A note names at most this many further lines.
_MOST_NAMED = 6


def checked_line(
    fit: Fit, counts: Counts, detection: Detection, dark_level: float, has_expected_shape: bool
) -> Fit:
    """Return the `fit` of a line, with what speaks against it as a note or as a reason.

    The `counts` are at rising frequencies, and a dark ion gives the probability `dark_level`.

    A dip that may be either a line or a dark spell is ok if it has sidebands, which are two further
    lines equally far to either side. Otherwise the model that was asked for must have fitted it, as
    `has_expected_shape` says, and the scan must show nothing else.
    """
    assert fit.curve is not None
    x = counts.x
    step = spacing(x)
    centre = fit.values["centre"]
    width = max(fit.values["width"], step)
    baseline = float(detection.observed(fit.values["baseline"]))
    # The fitted curve above the baseline at each frequency. `height` is negative for a dip.
    heights = fit.curve(np.unique(x)) - baseline
    height = float(heights[np.abs(heights).argmax()])

    others = further_lines(counts, centre, width, height, detection.averaged)
    if others:
        fit = fit.noting(_note_on_further_lines(others, x))

    if height >= 0:
        dark_level = 1  # Data that count dark ions, and do not say so, show a spell as a peak.
    dip = judge_dip(counts, centre, baseline, float(detection.observed(dark_level)), detection)
    if dip.cause is DipCause.DARK_SPELL:
        return _refused(
            fit,
            f"the ion seems to have been dark from {_frequency_text(dip.first, x)} to "
            f"{_frequency_text(dip.last, x)}: the points there are level and the edges sheer, as "
            "no line's are; leave them out, or scan again",
        )
    if not fit.ok or has_sidebands(centre, others, tolerance=max(2 * step, width / 2)):
        return fit

    points_on_line = np.count_nonzero(np.abs(heights) > _FOOT * abs(height))
    if points_on_line == 1:
        doubt = "the line rests on one point, which may be a moment when the ion was dark"
        rest_is_flat = not (others or fit.goodness < HIGHLY_SIGNIFICANT)
    elif dip.cause is DipCause.EITHER:
        doubt = "the line rests on a few points, which may be a spell when the ion was dark"
        # A poor fit says nothing here, since the line may have another shape than the model's.
        rest_is_flat = not others
    else:
        return fit
    if not rest_is_flat:
        advice = "scan it more finely, or choose one line by --range"
        return _refused(fit, f"{doubt}, and the other points are not flat; {advice}")
    if not has_expected_shape:
        return _refused(fit, f"{doubt}, and its edges are too sheer for a line; scan it again")
    return fit.noting(f"{doubt}; scan it more finely")


def _refused(fit: Fit, reason: str) -> Fit:
    """Return a fit that is not ok. It is a misfit, unless it already has a graver problem."""
    return fit.refused(fit.problem or Problem.MISFIT, reason)


def _note_on_further_lines(others: list[float], x: Array) -> str:
    """Return the note that names the strongest of the other lines, which come first in the list."""
    places = ", ".join(_frequency_text(line, x) for line in sorted(others[:_MOST_NAMED]))
    if len(others) == 1:
        return f"the scan shows one more line, near {places}, which is not fitted"
    which = "the strongest near" if len(others) > _MOST_NAMED else "near"
    return f"the scan shows {len(others)} more lines, {which} {places}, which are not fitted"


def _frequency_text(frequency: float, x: Array) -> str:
    """Return a frequency with enough digits to find it among the points `x`."""
    digits = np.log10(max(abs(frequency) / spacing(x), 1))
    return value_text(frequency, None, "Hz", int(digits) + 2)
