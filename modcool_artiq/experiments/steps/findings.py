"""What a calibration step finds, and how sure it is.

A step is one calibration measurement, such as that of the carrier's frequency. The `session` is the
run's access to the apparatus, the calibration and the datasets. The store keeps the calibration
values between runs.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.scatter import SIGNIFICANT, repeated_misfit
from modcool_artiq.errors import unknown
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.model.upkeep import UPKEEP

# Two results that lie this many standard errors apart are not measurements of the same value.
_MOST_DISAGREEMENT = 4
# A flat curve is given this height, since the residuals are divided by the height.
_LEAST_HEIGHT = 1e-9


class Estimate(NamedTuple):
    """A value and its standard error, both in the value's SI unit."""

    value: float
    error: float

    def times(self, factor: float) -> "Estimate":
        """Return this estimate multiplied by an exact, positive factor."""
        return Estimate(factor * self.value, factor * self.error)


@dataclass(frozen=True)
class Finding:
    """A step's estimates by name. If there is a `problem`, they must not be stored."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    problem: str = ""
    # Whether the problem is a wrong model, which also rules out the step's earlier scans.
    model_is_wrong: bool = False

    @property
    def ok(self) -> bool:
        """Whether the estimates can be used."""
        return not self.problem

    @property
    def values(self) -> dict[str, float]:
        """The estimated values by name, without their errors."""
        return {name: estimate.value for name, estimate in self.estimates.items()}


class Refusal(Exception):
    """The data do not bear out a value. The message says why, and nothing is stored."""


def fitted(scan: Scan, name: str) -> Estimate:
    """Return the parameter `name` of a scan's fit, with its standard error."""
    if name not in scan.fit.values:
        raise unknown(f"parameter of the fit of scan {scan.name}", name, scan.fit.values)
    return Estimate(scan.fit.values[name], scan.fit.errors[name])


def require_depth(scan: Scan, least: float) -> None:
    """Refuse a fitted curve that spans less probability than the sought feature should."""
    assert scan.fit.curve is not None
    depth = np.ptp(scan.fit.curve(scan.x))
    if depth < least:
        raise Refusal(f"weak signal: {depth:.2f} where {least:g} is needed (scan {scan.name})")


def merged(earlier: Finding, later: Finding) -> Finding:
    """Return the weighted means of two findings. Where they disagree, the later one stands.

    The weights are the inverse variances, 1/error².
    """
    estimates = {}
    for name, new in later.estimates.items():
        old = earlier.estimates[name]
        change = new.value - old.value
        error_of_change = math.hypot(old.error, new.error)
        if math.isfinite(error_of_change) and abs(change) < _MOST_DISAGREEMENT * error_of_change:
            mean = old.value + change * (old.error / error_of_change) ** 2
            estimates[name] = Estimate(mean, old.error * new.error / error_of_change)
        else:
            estimates[name] = new
    return Finding(estimates)


def lasting_misfit(earlier: Scan, later: Scan) -> str:
    """Say how a scan and its repeat both miss their model in the same way, or else return "".

    One poor fit may be bad luck or drift. The same residuals twice show that the model is wrong.
    """
    residuals, heights = [], []
    for scan in (earlier, later):
        # `goodness` is the fit's p-value. Both fits must be poor, and NaN does not count as poor.
        if scan.fit.curve is None or not scan.fit.goodness < SIGNIFICANT:
            return ""
        curve = scan.fit.curve(scan.x)
        residuals.append(scan.bright / np.maximum(scan.shots, 1) - curve)
        heights.append(float(np.ptp(curve)))
    if earlier.x.size != later.x.size:
        return ""
    misfit = repeated_misfit(residuals[0], residuals[1], max(*heights, _LEAST_HEIGHT))
    if not misfit:
        return ""
    return f"{misfit} (scan {later.name}); a value that this step needs may be off"


def error_of(session: Session, name: str) -> float:
    """Return a stored value's standard error, in upkeep units.

    A value that was set by hand counts as exact. One that was never stored has the error of a
    rough guess, unless the apparatus is an emulated one whose data sheet is exact.

    Upkeep units are a value's own SI unit, or the change of its logarithm if its tolerance is
    relative (0.02 is then about 2 %).
    """
    upkeep = UPKEEP[name]
    health = session.store.health_of(name, session.apparatus.now())
    if health.value is not None:
        return upkeep.size_of_error(health.value, health.error or 0.0)
    if session.apparatus.exact:
        return 0.0
    return upkeep.unmeasured_error
