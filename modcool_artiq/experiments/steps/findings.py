"""What a calibration finds, and how sure it is."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.scatter import SIGNIFICANT, repeated_misfit
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import MODE_NAMES
from modcool_artiq.model.upkeep import UPKEEP

# How far off a value usually is that nobody has measured, in the terms of its `Upkeep`.
_UNMEASURED = {
    **{"carrier_frequency": 1e4, "rabi_frequency": 0.1},
    **{"tone_balance": 0.06, "stark_shift": 5e3, "aom_compression": 0.04},
    **{"red_slope": 3e-8, "blue_slope": 3e-8},
    **{names_of(mode).eta: 0.1 for mode in MODE_NAMES},
    **{names_of(mode).doppler_nbar: 1.0 for mode in MODE_NAMES},
}
# Two results this many errors apart are not of one value.
_DISCORD = 4


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class Finding:
    """Estimates by name, or the `problem` that rules them out; if `lasting`, earlier ones too."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    problem: str = ""
    lasting: bool = False


class Refusal(Exception):
    """The data do not bear out a value, for the reason given."""


def merged(first: Finding, second: Finding) -> Finding:
    """Return the weighted means of two findings, or the second where the value has changed."""
    estimates = {}
    for name, new in second.estimates.items():
        old = first.estimates[name]
        both = math.hypot(old.error, new.error)
        if math.isfinite(both) and abs(new.value - old.value) < _DISCORD * both:
            value = old.value + (new.value - old.value) * (old.error / both) ** 2
            new = Estimate(value, old.error * new.error / both)
        estimates[name] = new
    return Finding(estimates)


def error_of(session: Session, name: str) -> float:
    """Return a stored value's error in the terms of its `Upkeep`; 0 if it was set by hand."""
    health = session.store.health_of(name, session.apparatus.now())
    if health.value is None:
        return 0.0 if session.apparatus.exact else _UNMEASURED.get(name, 0.0)
    return UPKEEP[name].distance(health.value, health.value + (health.error or 0.0))


def fitted(scan: Scan, name: str) -> Estimate:
    """Return one value of a scan's fit."""
    return Estimate(scan.fit.values[name], scan.fit.errors[name])


def scaled(estimate: Estimate, factor: float) -> Estimate:
    """Return an estimate times an exact, positive factor."""
    return Estimate(factor * estimate.value, factor * estimate.error)


def lasting_misfit(earlier: Scan, later: Scan) -> str:
    """Return why a scan and its repeat rule out their model, or else nothing."""
    misses, heights = [], []
    for scan in (earlier, later):
        if scan.fit.curve is None or not scan.fit.goodness < SIGNIFICANT:
            return ""
        curve = scan.fit.curve(scan.x)
        misses.append(scan.bright / np.maximum(scan.shots, 1) - curve)
        heights.append(float(np.ptp(curve)))
    if earlier.x.size != later.x.size:
        return ""
    misfit = repeated_misfit(misses[0], misses[1], max(*heights, 1e-9))
    return misfit and f"{misfit} (scan {later.name}); a value that this step needs may be off"


def require_depth(scan: Scan, least: float) -> None:
    """Refuse a fitted curve too shallow to be the feature that was sought."""
    assert scan.fit.curve is not None
    if (depth := np.ptp(scan.fit.curve(scan.x))) < least:
        raise Refusal(f"weak signal: {depth:.2f} where {least:g} is needed (scan {scan.name})")
