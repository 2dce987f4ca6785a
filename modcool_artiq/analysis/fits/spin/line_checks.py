"""Whether a fitted line is a line at all, and whether it is the only one in its scan."""

import dataclasses

import numpy as np

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.initial_guesses import spacing
from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.fits.scatter import PLAIN
from modcool_artiq.analysis.fits.spin.dark_spell import Verdict, judge_dip
from modcool_artiq.analysis.fits.spin.further_lines import further_lines, has_sidebands

_FOOT = 0.1  # the share of its height at which a point still sees a line
_MOST_NAMED = 6


def checked_line(
    fit: Fit,
    x: Array,
    bright: Array,
    shots: Array,
    detection: Detection,
    dark_level: float,
    has_expected_shape: bool,
) -> Fit:
    """Return the `fit` to a scan of rising `x`, with what speaks against it as a note or a reason.

    A dip that may be either a line or a dark spell is ok if its sidebands vouch for it. Otherwise
    it must have the shape that was expected, and the scan must show nothing else.
    """
    assert fit.curve
    step, centre = spacing(x), fit.values["centre"]
    width = max(fit.values["width"], step)
    baseline = float(detection.observed(fit.values["baseline"]))
    heights = fit.curve(np.unique(x)) - baseline
    height = float(heights[np.abs(heights).argmax()])

    others = further_lines(x, bright, shots, centre, width, height, detection.averaged)
    if others:
        fit = fit.noting(_naming(others, x))
    # Data that count dark ions, and do not say so, show a spell as a peak.
    dark = float(detection.observed(dark_level if height < 0 else 1))
    dip = judge_dip(x, bright, shots, centre, baseline, dark, detection.averaged)
    if dip.verdict is Verdict.SPELL:
        first, last = (_frequency_text(end, x) for end in (dip.first, dip.last))
        return _refused(
            fit,
            f"the ion seems to have been dark from {first} to {last}: the points there are level "
            "and the edges sheer, as no line's are; leave them out, or scan again",
        )
    if not fit.ok or has_sidebands(centre, others, max(2 * step, width / 2)):
        return fit
    if (np.abs(heights) > _FOOT * abs(height)).sum() == 1:
        doubt = "the line rests on one point, which may be a moment when the ion was dark"
        is_alone = not (others or fit.goodness < PLAIN)
    elif dip.verdict is Verdict.EITHER:
        doubt = "the line rests on a few points, which may be a spell when the ion was dark"
        is_alone = not others  # A line of another shape than the model's may well miss it.
    else:
        return fit
    if not is_alone:
        advice = "scan it more finely, or choose one line by --range"
        return _refused(fit, f"{doubt}, and the other points are not flat; {advice}")
    if not has_expected_shape:
        return _refused(fit, f"{doubt}, and its edges are too sheer for a line; scan it again")
    return fit.noting(f"{doubt}; scan it more finely")


def _refused(fit: Fit, reason: str) -> Fit:
    return dataclasses.replace(fit, ok=False, reason=reason, misfit=fit.ok or fit.misfit)


def _naming(others: list[float], x: Array) -> str:
    """Return the note that names the strongest of the other lines."""
    places = ", ".join(_frequency_text(line, x) for line in sorted(others[:_MOST_NAMED]))
    if len(others) == 1:
        return f"the scan shows one more line, near {places}, which is not fitted"
    which = "the strongest near" if len(others) > _MOST_NAMED else "near"
    return f"the scan shows {len(others)} more lines, {which} {places}, which are not fitted"


def _frequency_text(frequency: float, x: Array) -> str:
    """Return a frequency with enough digits to find it among the points."""
    digits = np.log10(max(abs(frequency) / spacing(x), 1))
    return value_text(frequency, None, "Hz", int(digits) + 2)
