"""What every calibration does: acquire, fit, judge and update, widening where that can help."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.store import FAILED, UNCHECKED, Health
from modcool_artiq.calibration.values import QUANTITIES, UPKEEP
from modcool_artiq.errors import ApparatusError, InputError
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.pulses.sequence import Sequence

logger = logging.getLogger(__name__)

IN_SPEC, OUT_OF_SPEC, BAD_DATA = "in spec", "out of spec", "bad data"
# A fit is poor if data as far from its curve would be rarer than this.
POOR_FIT = 1e-4
# A value that moves by this many tolerances casts doubt on those that were measured with it.
_UPHEAVAL = 5
_RETRY_SHOTS = 3


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class Finding:
    """Estimates by name, or the `problem` that rules them out."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    problem: str = ""


class Refusal(Exception):
    """The data do not bear out a value, for the reason given."""


class Procedure:
    """One node of the calibration graph. A subclass declares itself, and acquires and estimates.

    Each step of `zoom` above 0 widens the search. A wide scan only re-centres the next narrower
    one, so whatever is stored comes from zoom 0.
    """

    name: ClassVar[str]
    values: ClassVar[tuple[str, ...]]
    needs: ClassVar[tuple[type["Procedure"], ...]] = ()
    # Shots at each point, to calibrate and to check.
    shots: ClassVar[tuple[int, int]]
    # The zoom to begin with when the value is only roughly known, and the widest.
    rough_zoom: ClassVar[int] = 0
    widest_zoom: ClassVar[int] = 0

    def __init__(self, session: Session, shot_factor: float = 1.0) -> None:
        self.session, self._shot_factor = session, shot_factor
        self.known = session.calibration

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        """Take the scans around the values `known`, each with its fitter."""
        raise NotImplementedError

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        """Turn good fits into `values`, or raise Refusal. Further values only centre a retry."""
        raise NotImplementedError

    @property
    def applies(self) -> bool:
        """Whether this apparatus has the effect at all."""
        return True

    def scan(
        self,
        name: str,
        axis: tuple[str, str],
        x: ArrayLike,
        shots: int,
        probe: Callable[[Sequence, float], Sequence],
        fitter: Callable[[Scan], Fit],
    ) -> Scan:
        """Return a scan that probes a Doppler-cooled ion."""
        lead = self.session.prepared(carrier_frequency=self.known.carrier_frequency)
        return self.session.scan(name, axis, np.asarray(x), shots, lead, probe, fitter)

    def fitter(self, fit: Callable[..., Fit], name: str, **options: Any) -> Callable[[Scan], Fit]:
        """Return `fit` as a scan's fitter, which spends time on an interval for `name` alone."""
        options |= {"detection": self.session.detection, "profiled": [name]}
        return lambda scan: fit(scan.x, scan.bright, scan.shots, **options)

    def take(self, *scans: Scan) -> list[Scan]:
        """Acquire scans, interleaved."""
        self.session.acquire(*scans)
        return list(scans)

    def health(self) -> list[Health]:
        """Return the present health of each of `values`."""
        return [self.session.store.health_of(n, self.session.apparatus.now()) for n in self.values]

    def check(self) -> str:
        """Test the stored values with few shots, and renew their lifetime if they pass."""
        self.known = self.session.store.current()
        try:
            finding = self._attempt(0, self.shots[1])
        except ApparatusError:
            return BAD_DATA
        if finding.problem:
            return BAD_DATA
        if any(self._moved(name, finding) > UPKEEP[name].tolerance for name in self.values):
            return OUT_OF_SPEC
        for name in self.values:
            self.session.store.confirm(
                name, getattr(self.known, name), self.session.apparatus.now()
            )
        return IN_SPEC

    def measure(self, rough: bool) -> Finding:
        """Find the values, widening and narrowing as needed. Nothing is stored."""
        self.known = self.session.store.current()
        zoom, shots = self.rough_zoom * rough, self.shots[0]
        widest_tried, first_problem = zoom, ""
        while True:
            try:
                finding = self._attempt(zoom, shots)
            except (ApparatusError, InputError) as error:
                return Finding(problem=f"{first_problem}; {error}".removeprefix("; "))
            if finding.problem:
                if zoom < widest_tried:
                    return finding
                first_problem = first_problem or finding.problem
                if zoom == self.widest_zoom or shots > self.shots[0]:
                    return Finding(problem=first_problem)
                zoom = widest_tried = zoom + 1
                continue
            vague = "" if zoom else self._vagueness(finding)
            if not zoom and (not vague or shots > self.shots[0]):
                return Finding(finding.estimates, vague)
            self.known = self.known.replace(**{n: e.value for n, e in finding.estimates.items()})
            zoom, shots = (zoom - 1, shots) if zoom else (0, _RETRY_SHOTS * shots)

    def judge(self, finding: Finding) -> Finding:
        """Refuse a finding that is implausibly far from the last measurement."""
        for health in [] if finding.problem else self.health():
            upkeep, new = UPKEEP[health.name], finding.estimates[health.name].value
            if health.rid is None or health.value is None:
                continue  # A rough value is no evidence.
            if upkeep.distance(health.value, new) > upkeep.jump:
                change = f"{health.name} from {health.value:.6g} to {new:.6g} {health.unit}".strip()
                advice = "if it is real, run its own experiment with accept_jump"
                return Finding(finding.estimates, f"implausible jump of {change}; {advice}")
        return finding

    def update(self, finding: Finding, dependants: list[type["Procedure"]]) -> None:
        """Store the values, or leave the old ones in place and note why."""
        store, now = self.session.store, self.session.apparatus.now()
        if finding.problem:
            logger.error("The %s calibration stored nothing: %s", self.name, finding.problem)
            for name in self.values:
                store.doubt(name, FAILED, finding.problem)
            return
        self.known = store.current()
        for name in self.values:
            value, error = finding.estimates[name]
            # Doubt comes first, so that a run that is killed here leaves too much, not too little.
            if self._moved(name, finding) > _UPHEAVAL * UPKEEP[name].tolerance:
                for other in (other for dependant in dependants for other in dependant.values):
                    if store.health_of(other, now).state != FAILED:
                        store.doubt(other, UNCHECKED, f"{name} has moved")
            store.put(name, value, error, now, self.session.scheduler.rid)
            store.confirm(name, value, now)
            logger.info("%s = %.7g ± %.2g %s", name, value, error, QUANTITIES[name].unit)

    def _attempt(self, zoom: int, shots: int) -> Finding:
        self.session.calibration = self.known
        scans = self.acquire(zoom, max(round(shots * self._shot_factor), 1))
        try:
            for scan in scans:
                if not scan.fit.ok:
                    raise Refusal(f"{scan.fit.reason} (scan {scan.name})")
                # A wide scan need only point the way, and its model may be rough.
                if not zoom and scan.fit.goodness < POOR_FIT:
                    raise Refusal(f"poor fit, with p = {scan.fit.goodness:.1g} (scan {scan.name})")
            estimates = self.estimate(scans)
            self.known.replace(**{name: found.value for name, found in estimates.items()})
        except (Refusal, InputError) as refusal:
            return Finding(problem=str(refusal))
        return Finding(estimates)

    def _moved(self, name: str, finding: Finding) -> float:
        return UPKEEP[name].distance(getattr(self.known, name), finding.estimates[name].value)

    def _vagueness(self, finding: Finding) -> str:
        for name in self.values:
            value, error = finding.estimates[name]
            if not UPKEEP[name].distance(value, value + error) < UPKEEP[name].tolerance / 2:
                return f"{name} = {value:.6g} ± {error:.2g} is too uncertain; raise shot_factor"
        return ""


def fitted(scan: Scan, name: str) -> Estimate:
    """Return one value of a scan's fit."""
    return Estimate(scan.fit.values[name], scan.fit.errors[name])


def require_depth(scan: Scan, least: float) -> None:
    """Refuse a fitted curve too shallow to be the feature that was sought."""
    assert scan.fit.curve is not None
    if (depth := np.ptp(scan.fit.curve(scan.x))) < least:
        raise Refusal(f"weak signal: {depth:.2f} where {least:g} is needed (scan {scan.name})")
