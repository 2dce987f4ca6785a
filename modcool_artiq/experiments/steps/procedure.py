"""What every calibration does: acquire, fit, judge and update, with more data where that helps."""

import logging
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.store import FAILED, UNCHECKED, Health
from modcool_artiq.errors import ApparatusError, InputError
from modcool_artiq.experiments.loop.record import fit_curve
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.findings import (
    Estimate,
    Finding,
    Refusal,
    error_of,
    lasting_misfit,
    merged,
)
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.flat_names import ModeNames, names_of
from modcool_artiq.model.modes import AXIAL, Mode
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.sinara.sequence import Sequence

logger = logging.getLogger(__name__)

IN_SPEC, OUT_OF_SPEC, BAD_DATA = "in spec", "out of spec", "bad data"
# Seconds of timeline that a step may spend on more data, once it has found its values.
EXTRA_TIME = 40.0
# In tolerances: the error that a step aims at, and the one above which it stores nothing.
_GOAL, _TOO_UNCERTAIN = 0.4, 1.0
# A value that moves by this many tolerances casts doubt on those that were measured with it.
UPHEAVAL = 5
# A value is measured again if news of one that it follows may move it by this many tolerances.
_NOTICEABLE = 0.04
_RETRY_SHOTS = 3
# However well the spin keeps its phase, no scan counts on more than this many seconds.
_LONGEST_COHERENCE = 5e-3


class Procedure:
    """One node of the calibration graph. A subclass declares itself, and acquires and estimates.

    Each step of `zoom` above 0 widens the search. A wide scan only re-centres the next narrower
    one, so whatever is stored comes from zoom 0.
    """

    name: str
    values: tuple[str, ...]
    # A failure of what it `needs` blocks it. It does without what it only `uses`.
    needs: ClassVar[tuple[type["Procedure"], ...]] = ()
    uses: ClassVar[tuple[type["Procedure"], ...]] = ()
    # A change of this step's value would look just like one of ours, so it is checked before that.
    confused_with: ClassVar[type["Procedure"] | None] = None
    # Values, among its `sensitivities`, after whose measurement it must be taken again.
    follows: ClassVar[tuple[str, ...]] = ()
    # Shots at each point, to calibrate and to check.
    shots: ClassVar[tuple[int, int]]
    # Whether its values can drift by their tolerance while the other steps run.
    drifts: ClassVar[bool] = False

    def __init__(
        self, session: Session, mode_name: str, shot_factor: float, extra_time: float
    ) -> None:
        self.mode_name = mode_name
        self.session, self._shot_factor, self._extra_time = session, shot_factor, extra_time
        # A search moves `known` toward what it finds, and `start` stays where it began.
        self.known = self.start = session.calibration
        self._time_per_shot = 0.0
        self.last_scans: list[Scan] = []
        # The share by which the Doppler n̄ may have changed since it was measured.
        self.temperature_doubt = 0.15

    @classmethod
    def name_on(cls, mode: str) -> str:
        """Return the name of the step of this kind that serves `mode`."""
        return cls.name

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        """Take and fit the scans around the values `known`."""
        raise NotImplementedError

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        """Turn good fits into `values`, or raise Refusal. Further values only centre a retry."""
        raise NotImplementedError

    def settings(self, stored: Calibration) -> dict[str, float]:
        """Return the settings that the `stored` values call for. They are stored with them."""
        return {}

    @property
    def applies(self) -> bool:
        """Whether this apparatus has the effect at all."""
        return True

    @property
    def zooms(self) -> tuple[int, int]:
        """The zoom to begin with when the value is only roughly known, and the widest."""
        return 0, 0

    def leeway(self, name: str) -> float:
        """Return the factor on a value's tolerance, by how much it matters in this trap."""
        return 1.0

    def sensitivities(self) -> dict[str, float]:
        """Return how far the result moves for an error of 1 in each value that it rests on.

        Both are in the terms of their `Upkeep`: relative, or in the value's unit.
        """
        return {}

    def inherited(self) -> float:
        """Return the error that the result takes over from the values that it rests on."""
        return math.hypot(*(k * self.error_of(n) for n, k in self.sensitivities().items()))

    @property
    def mode(self) -> Mode:
        """This step's mode, as the values `known` have it."""
        return self.known.mode(self.mode_name)

    @property
    def spread(self) -> float:
        """η²(n̄ + ½), which is small in the Lamb-Dicke regime."""
        return self.known.nonlinear_eta(self.mode) ** 2 * (self.mode.doppler_nbar + 0.5)

    @property
    def spread_prior(self) -> tuple[float, float]:
        """The spread that the stored η and n̄ lead us to expect, and its error."""
        if not self.known.lamb_dicke_orders:
            return 0.0, 1e-6
        names = names_of(self.mode_name)
        errors = (
            2 * self.error_of(names.eta),
            self.error_of(names.doppler_nbar),
            self.temperature_doubt,
        )
        return self.spread, math.hypot(*errors) * self.spread

    @property
    def coherence_time(self) -> float:
        """The time in seconds for which the spin keeps its phase."""
        return 1 / max(self.known.dephasing_rate, 1 / _LONGEST_COHERENCE)

    def drive(self, tones: tuple[str, ...], level: float = 1.0) -> Drive:
        """Return the drive at `level`, or the strongest that the wiring allows."""
        return Sequence(self.session.survey, self.known).on(self.mode).drive(tones, level)

    def tolerance(self, name: str) -> float:
        """Return by how much a value may be off in this trap, in the terms of its `Upkeep`."""
        return UPKEEP[name].tolerance * self.leeway(name)

    def error_of(self, name: str) -> float:
        """Return the error of a stored value, in the terms of its `Upkeep`."""
        return error_of(self.session, name)

    def scan(
        self,
        name: str,
        axis: tuple[str, str],
        x: ArrayLike,
        shots: int,
        probe: Callable[[Sequence, float], Sequence],
        fitter: Callable[[Scan], Fit] | None = None,
    ) -> Scan:
        """Return a scan that probes a Doppler-cooled ion."""
        lead = self.session.prepared(carrier_frequency=self.known.carrier_frequency)
        return self.session.scan(name, axis, np.asarray(x), max(shots, 1), lead, probe, fitter)

    def fitter(self, fit: Callable[..., Fit], name: str, **options: Any) -> Callable[[Scan], Fit]:
        """Return `fit` as a scan's fitter, which spends time on an interval for `name` alone."""
        options |= {"profiled": [name]}
        return lambda scan: fit(
            scan.x, scan.bright, scan.shots, detection=self.session.detection, **options
        )

    def take(self, *scans: Scan) -> list[Scan]:
        """Acquire scans, interleaved."""
        self.session.acquire(*scans)
        return list(scans)

    def with_fits(self, scans: list[Scan], fits: Iterable[Fit]) -> list[Scan]:
        """Give scans that were fitted together their fits, and record and show the curves."""
        for scan, fit in zip(scans, fits, strict=True):
            scan.fit = fit
            self.session.record.set(fit_curve(scan, fit), f"scan.{scan.name}")
        self.session.live.show_scan(scans[-1], scans[-1].fit)
        return scans

    def health(self) -> list[Health]:
        """Return the present health of each of `values`."""
        return self.session.store.health(self.session.apparatus.now(), self.values)

    def glance(self, start: Calibration) -> Finding:
        """Look for the values where `start` has them, with few shots."""
        self.known, self.start, self.last_scans = start, start, []
        return self._attempt(0, self.shots[1] * self._shot_factor)

    def check(self) -> str:
        """Test the stored values with few shots, and renew their lifetime if they pass."""
        try:
            finding = self.glance(self.session.store.current())
        except ApparatusError:
            return BAD_DATA
        if finding.problem:
            return BAD_DATA
        if any(self._moved(name, finding) > self.tolerance(name) for name in self.values):
            return OUT_OF_SPEC
        for name in self.values:
            self.session.store.confirm(
                name, getattr(self.known, name), self.session.apparatus.now()
            )
        return IN_SPEC

    def measure(self, rough: bool) -> Finding:
        """Find the values, and then make their errors small enough. Nothing is stored."""
        return self.measure_from(self.session.store.current(), rough)

    def measure_from(self, start: Calibration, rough: bool) -> Finding:
        """Do the same from other values than the stored ones."""
        self.known, self.start, self.last_scans = start, start, []
        finding = self._search(self.zooms[0] * rough)
        if finding.problem:
            return finding
        if (finding := self._sharpen(finding)).problem:
            return finding
        estimates, inherited, problem = dict(finding.estimates), self.inherited(), ""
        for name in self.values:
            value, error = estimates[name]
            if not self._vagueness(name, finding) < _TOO_UNCERTAIN:
                problem = f"{name} = {value:.6g} ± {error:.2g} is too uncertain; raise extra_time"
            scale = value + UPKEEP[name].floor if UPKEEP[name].relative else 1
            estimates[name] = Estimate(value, math.hypot(error, scale * inherited))
        return Finding(estimates, problem)

    def _search(self, zoom: int) -> Finding:
        """Widen until there is a signal, and narrow down on it."""
        shots = usual = self.shots[0] * self._shot_factor
        widest_tried, first_problem = zoom, ""
        while True:
            try:
                finding = self._attempt(zoom, shots)
            except (ApparatusError, InputError) as error:
                return Finding(problem=f"{first_problem}; {error}".removeprefix("; "))
            if not finding.problem:
                self._centre_on(finding)
                if not zoom:
                    return finding
                zoom, shots, first_problem = zoom - 1, usual, ""
                continue
            first_problem = first_problem or finding.problem
            if widest_tried == zoom < self.zooms[1]:
                zoom = widest_tried = zoom + 1
            elif shots == usual and (zoom < widest_tried or not zoom) and self._extra_time:
                shots *= _RETRY_SHOTS  # The signal should be here, and may only be faint.
            else:
                return Finding(problem=first_problem)

    def _sharpen(self, finding: Finding) -> Finding:
        """Add data until the errors reach their goal, or the extra time is spent."""
        usual = taken = self.shots[0] * self._shot_factor
        left = self._extra_time
        while (excess := max(self._vagueness(n, finding) for n in self.values) / _GOAL) > 1:
            wanted = max(taken * (1.2 * min(excess, 10) ** 2 - 1), usual)
            if (shots := min(wanted, left / self._time_per_shot)) < usual:
                break
            taken, left = taken + shots, left - shots * self._time_per_shot
            try:
                more = self._attempt(0, shots)
            except (ApparatusError, InputError) as error:
                more, left = Finding(problem=str(error)), 0
            if more.lasting:
                return more
            if more.problem:
                logger.warning("More data for the %s step failed: %s", self.name, more.problem)
                continue
            finding = merged(finding, more)
            self._centre_on(finding)
        return finding

    def judge(self, finding: Finding) -> Finding:
        """Refuse a finding that is implausibly far from the last measurement."""
        for health in [] if finding.problem else self.health():
            upkeep, new = UPKEEP[health.name], finding.estimates[health.name].value
            if health.rid is None or health.value is None:
                continue  # A rough value is no evidence.
            doubt = max(self.tolerance(health.name), error_of(self.session, health.name))
            if upkeep.distance(health.value, new) > max(upkeep.jump, 3 * doubt):
                change = f"{health.name} from {health.value:.6g} to {new:.6g} {health.unit}".strip()
                advice = "if it is real, run its own experiment with accept_jump"
                return Finding(finding.estimates, f"implausible jump of {change}; {advice}")
        return finding

    def update(self, finding: Finding, others: Iterable["Procedure"]) -> list["Procedure"]:
        """Store the values, or leave the old ones in place and note why.

        Return those of the `others` that follow these values and are now due again.
        """
        store, now = self.session.store, self.session.apparatus.now()
        if finding.problem:
            logger.error("The %s calibration stored nothing: %s", self.name, finding.problem)
            for name in self.values:
                store.doubt(name, FAILED, finding.problem)
            return []
        self.known, due = store.current(), []
        news = {name: finding.estimates[name].value for name in self.values}
        for name in self.values:
            value, error = finding.estimates[name]
            moved = self._moved(name, finding)
            # Doubt comes first, so that a run that is killed here leaves too much, not too little.
            for other in others:
                shaken = any(
                    kind.name_on(other.mode_name) == self.name for kind in other.needs + other.uses
                )
                shaken &= moved > UPHEAVAL * self.tolerance(name)
                if name in other.follows:
                    other.known = self.known.replace(**news)
                    change = max(moved, error_of(self.session, name))
                    change *= other.sensitivities().get(name, 0.0)
                    if change > _NOTICEABLE * other.tolerance(other.values[0]):
                        due.append(other)
                for health in other.health() if shaken or other in due else ():
                    if health.state != FAILED:
                        store.doubt(health.name, UNCHECKED, f"{name} has moved")
            store.put(name, value, error, now, self.session.scheduler.rid)
            store.confirm(name, value, now)
            logger.info("%s = %.7g ± %.2g %s", name, value, error, QUANTITIES[name].unit)
        self.store_settings()
        return due

    def store_settings(self) -> None:
        """Bring the settings into line with the stored values."""
        session, stored = self.session, self.session.store.current()
        for name, value in self.settings(stored).items():
            if value != getattr(stored, name):
                session.store.put(name, value, 0.0, session.apparatus.now(), session.scheduler.rid)
                logger.info("%s is now %.3g %s", name, value, QUANTITIES[name].unit)

    def _attempt(self, zoom: int, shots: float) -> Finding:
        session, known = self.session, self.known
        session.calibration, session.mode_name = known, self.mode_name
        scans = self.acquire(zoom, max(round(shots), 1))
        self._time_per_shot = sum(map(self._duration, scans)) / shots
        earlier, self.last_scans = self.last_scans, [] if zoom else scans
        for pair in zip(earlier, self.last_scans, strict=False):
            if misfit := lasting_misfit(*pair):
                return Finding(problem=misfit, lasting=True)
        try:
            for scan in scans:
                # A wide scan need only point the way, and its model may be rough.
                if not (scan.fit.ok or (zoom and scan.fit.misfit)):
                    raise Refusal(f"{scan.fit.reason} (scan {scan.name})")
            estimates = self.estimate(scans)
            known.replace(**{name: item.value for name, item in estimates.items()})
        except (Refusal, InputError) as refusal:
            return Finding(problem=str(refusal))
        for note in () if zoom else dict.fromkeys(n for scan in scans for n in scan.fit.notes):
            logger.info("In the %s step, %s", self.name, note)
        return Finding(estimates)

    def _duration(self, scan: Scan) -> float:
        """Return about how many seconds of timeline a scan takes."""
        light = np.mean([shot.lead.duration_mu + shot.probe.duration_mu for shot in scan.programs])
        rest = self.known.doppler_time + 2 * self.known.detection_time
        return scan.counts.size * (float(light) * self.session.survey.ref_period + rest)

    def _centre_on(self, finding: Finding) -> None:
        self.known = self.known.replace(**{n: e.value for n, e in finding.estimates.items()})

    def _moved(self, name: str, finding: Finding) -> float:
        return UPKEEP[name].distance(getattr(self.known, name), finding.estimates[name].value)

    def _vagueness(self, name: str, finding: Finding) -> float:
        """Return a value's own error in tolerances."""
        value, error = finding.estimates[name]
        return UPKEEP[name].distance(value, value + error) / self.tolerance(name)


class ModeStep(Procedure):
    """A step that is taken once for each mode, and measures one value of that mode."""

    def __init__(
        self, session: Session, mode_name: str, shot_factor: float, extra_time: float
    ) -> None:
        super().__init__(session, mode_name, shot_factor, extra_time)
        self.name = self.name_on(mode_name)
        self.names = names_of(mode_name)
        self.values = (self.measured_value(self.names),)

    @classmethod
    def name_on(cls, mode: str) -> str:
        return cls.name if mode == AXIAL else f"{cls.name}_{mode}"

    def measured_value(self, names: ModeNames) -> str:
        """Return which of a mode's values this step measures."""
        raise NotImplementedError
