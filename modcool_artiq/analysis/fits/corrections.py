"""Correcting a fitted value for what the fit itself cannot know."""

import math

from modcool_artiq.analysis.fits.likelihood import Fit, FittedValue
from modcool_artiq.analysis.fits.scatter import SIGMAS_IN_INTERVAL


def corrected(fit: Fit, name: str, shift: float = 0.0, error: float = 0.0) -> Fit:
    """Return a fit whose value `name` is moved by `shift`, with a further, independent `error`.

    `error` is a standard deviation. It adds in quadrature to the fit's own, and 1.96 times it adds
    in quadrature to each side of the 95 % interval.

    The value is one that cannot be negative, such as an n̄. If the shift would take it below 0, it
    becomes 0, and its interval still reaches as far above the value as it otherwise would.
    """
    old = fit.estimate(name)
    if math.isnan(old.value):
        return fit
    low, high = old.interval
    below = math.hypot(old.value - low, SIGMAS_IN_INTERVAL * error)
    above = math.hypot(high - old.value, SIGMAS_IN_INTERVAL * error)
    value = max(old.value + shift, 0.0)
    interval = (max(value - below, 0.0), value + above)
    return fit.with_estimates({name: FittedValue(value, math.hypot(old.error, error), interval)})
