"""Correcting a fitted value for what the fit itself cannot know."""

import math
from dataclasses import replace

from modcool_artiq.analysis.fits.likelihood import Fit

_SIGMAS_IN_INTERVAL = 1.96


def corrected(fit: Fit, name: str, shift: float = 0.0, error: float = 0.0) -> Fit:
    """Return a fit whose value `name` is moved by `shift`, with a further, independent `error`.

    The value is one that cannot be negative, such as an n̄. Its interval keeps its upper side if
    the shift takes the value to 0.
    """
    value, (low, high) = fit.values[name], fit.intervals[name]
    if math.isnan(value):
        return fit
    below, above = (
        math.hypot(side, _SIGMAS_IN_INTERVAL * error) for side in (value - low, high - value)
    )
    value = max(value + shift, 0.0)
    return replace(
        fit,
        values={**fit.values, name: value},
        errors={**fit.errors, name: math.hypot(fit.errors[name], error)},
        intervals={**fit.intervals, name: (max(value - below, 0.0), value + above)},
    )
