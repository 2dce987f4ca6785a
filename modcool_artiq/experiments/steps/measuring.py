"""Running one calibration step: search for the signal, then add data until the error is small.

A step is one calibration measurement. It builds its scans around the values in its own
`calibration`. The `widening` chooses the scan: 0 is the finest, and higher numbers search further.
A `Finding` holds the estimates, or the problem that rules them out.

A value's tolerance is how far it may be off. "Shots" are the shots at each point of a scan, and
"seconds of timeline" are the time that they take on the apparatus.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from modcool_artiq.errors import ApparatusError, InputError
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import (
    Estimate,
    Finding,
    Refusal,
    lasting_misfit,
    merged,
)
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.upkeep import UPKEEP

logger = logging.getLogger(__name__)

# The seconds of timeline that a step may spend on more data, unless the user says otherwise.
EXTRA_TIME = 40.0
# A step adds data until its error is this share of the tolerance.
_ERROR_GOAL = 0.4
# A result whose error is still this share of the tolerance is not stored.
_LARGEST_ERROR = 1.0
# A scan that should have shown the signal is tried once more, with this many times the shots.
_RETRY_SHOT_FACTOR = 3
# More data are planned with this margin, so that one further scan usually reaches the goal.
_SHOT_MARGIN = 1.2
# No single scan is planned to shrink the error by more than this factor.
_MOST_IMPROVEMENT = 10


@dataclass(frozen=True)
class StepEffort:
    """How hard a step may try: a factor on all its shots, and the seconds for further data."""

    shot_factor: float = 1.0
    extra_time: float = EXTRA_TIME


class StepMeasurement:
    """One measurement by a step, which starts from the values `start`. It stores nothing."""

    def __init__(self, step: CalibrationStep, start: Calibration, effort: StepEffort) -> None:
        self._step = step
        self._effort = effort
        self._usual_shots = step.shots * effort.shot_factor
        # The seconds of timeline that the latest attempt took, over its shots at each point.
        self._time_per_shot = 0.0
        # The scans of the latest attempt, or none if they were wide ones.
        self.finest_scans: list[Scan] = []
        step.calibration = start
        step.initial_calibration = start

    def glance(self) -> Finding:
        """Look for the values where they are expected, once and with few shots."""
        return self._attempt(0, self._step.check_shots * self._effort.shot_factor)

    def measure(self, rough: bool) -> Finding:
        """Measure the values in full. If they are only `rough`, begin with a wide scan."""
        widening = 0
        if rough or self._step.always_starts_wide:
            widening = self._step.first_widening
        finding = self._search(widening)
        if finding.ok:
            finding = self._add_data(finding)
        if not finding.ok:
            return finding
        return Finding(self._with_inherited_error(finding), self._uncertainty_problem(finding))

    def _search(self, widening: int) -> Finding:
        """Widen the scan until there is a signal, and then narrow it down on that signal.

        For example, the widenings may go 0 (no signal), 1 (none), 2 (found), 1, 0. Each find
        centres the next scan. Where the signal should be but is not, one more try has more shots. A
        search that fails reports the first problem since its last find.
        """
        shots = self._usual_shots
        widest_tried = widening
        first_problem = ""
        while True:
            try:
                finding = self._attempt(widening, shots)
            except (ApparatusError, InputError) as error:
                if first_problem:
                    return Finding(problem=f"{first_problem}; {error}")
                return Finding(problem=str(error))

            if finding.ok:
                self._centre_on(finding)
                if widening == 0:
                    return finding
                widening -= 1
                shots = self._usual_shots
                first_problem = ""
                continue

            first_problem = first_problem or finding.problem
            # A wider scan has pointed here, or the step has no wider scan.
            signal_should_be_here = widening < widest_tried or widening == 0
            may_retry = shots == self._usual_shots and self._effort.extra_time > 0
            if widening == widest_tried and widening < self._step.last_widening:
                widening += 1
                widest_tried = widening
            elif signal_should_be_here and may_retry:
                shots *= _RETRY_SHOT_FACTOR
            else:
                return Finding(problem=first_problem)

    def _add_data(self, finding: Finding) -> Finding:
        """Repeat the finest scans until the errors reach their goal or the extra time is spent."""
        shots_so_far = self._usual_shots
        time_left = self._effort.extra_time
        while True:
            worst = max(self._error_in_tolerances(name, finding) for name in self._step.values)
            excess = worst / _ERROR_GOAL
            if not excess > 1:
                return finding
            # An error goes as 1/√shots, so the total shots must grow by the square of the excess.
            growth = _SHOT_MARGIN * min(excess, _MOST_IMPROVEMENT) ** 2
            wanted = max(shots_so_far * (growth - 1), self._usual_shots)
            shots = min(wanted, time_left / self._time_per_shot)
            if shots < self._usual_shots:
                return finding
            shots_so_far += shots
            time_left -= shots * self._time_per_shot

            try:
                more = self._attempt(0, shots)
            except (ApparatusError, InputError) as error:
                more = Finding(problem=str(error))
                time_left = 0
            if more.model_is_wrong:
                return more
            if more.ok:
                finding = merged(finding, more)
                self._centre_on(finding)
            else:
                name = self._step.name
                logger.warning("More data for the %s step failed: %s", name, more.problem)

    def _attempt(self, widening: int, shots: float) -> Finding:
        """Take the step's scans once, and return what they show."""
        step = self._step
        step.session.calibration = step.calibration
        step.session.mode_name = step.mode_name
        scans = step.acquire(widening, max(round(shots), 1))
        if not (isinstance(scans, list | tuple) and scans):
            raise InputError(f"{type(step).__name__}.acquire must return a list of its scans")
        self._time_per_shot = sum(self._duration(scan) for scan in scans) / shots

        earlier_scans = self.finest_scans
        self.finest_scans = scans if widening == 0 else []
        for earlier, later in zip(earlier_scans, self.finest_scans, strict=False):
            misfit = lasting_misfit(earlier, later)
            if misfit:
                return Finding(problem=misfit, model_is_wrong=True)

        try:
            finding = self._read(scans, widening)
        except (Refusal, InputError) as refusal:
            return Finding(problem=str(refusal))
        notes = [note for scan in self.finest_scans for note in scan.fit.notes]
        for note in dict.fromkeys(notes):
            logger.info("In the %s step, %s", step.name, note)
        return finding

    def _read(self, scans: list[Scan], widening: int) -> Finding:
        """Return the step's estimates, or raise if a fit is bad or a value is out of bounds."""
        step = self._step
        for scan in scans:
            # A wide scan need only point the way, so its fit may be a `misfit`: one whose only
            # fault is that the curve misses the data.
            points_the_way = widening > 0 and scan.fit.misfit
            if not (scan.fit.ok or points_the_way):
                raise Refusal(f"{scan.fit.reason} (scan {scan.name})")
        estimates = step.estimate(scans)
        if not isinstance(estimates, dict) or not all(
            isinstance(estimate, Estimate) for estimate in estimates.values()
        ):
            raise Refusal(
                f"{type(step).__name__}.estimate must return a dict with an "
                "Estimate(value, error) for each name"
            )
        finding = Finding(estimates)
        for name in step.values:
            if name not in finding.estimates:
                raise Refusal(f"{type(step).__name__}.estimate returned no estimate of {name}")
        step.calibration.replace(**finding.values)  # This checks the bounds.
        return finding

    def _duration(self, scan: Scan) -> float:
        """Return about how many seconds of timeline a scan takes."""
        calibration = self._step.calibration
        pulses_mu = [shot.lead.duration_mu + shot.probe.duration_mu for shot in scan.programs]
        pulses = float(np.mean(pulses_mu)) * self._step.session.survey.ref_period
        # Each shot has a second PMT gate, which checks that the ion is still there.
        cooling_and_gates = calibration.doppler_time + 2 * calibration.detection_time
        return scan.counts.size * (pulses + cooling_and_gates)

    def _centre_on(self, finding: Finding) -> None:
        """Make the step build its next scans around the values just found."""
        self._step.calibration = self._step.calibration.replace(**finding.values)

    def _error_in_tolerances(self, name: str, finding: Finding) -> float:
        """Return a value's statistical error over its tolerance."""
        value, error = finding.estimates[name]
        return UPKEEP[name].size_of_error(value, error) / self._step.tolerance(name)

    def _uncertainty_problem(self, finding: Finding) -> str:
        """Say which value is too uncertain to store, or else return ""."""
        problem = ""
        for name in self._step.values:
            value, error = finding.estimates[name]
            if not self._error_in_tolerances(name, finding) < _LARGEST_ERROR:
                problem = f"{name} = {value:.6g} ± {error:.2g} is too uncertain; raise extra_time"
        return problem

    def _with_inherited_error(self, finding: Finding) -> dict[str, Estimate]:
        """Return the estimates, with errors that include those of the values that they rest on."""
        estimates = dict(finding.estimates)
        inherited = self._step.inherited_error()
        for name in self._step.values:
            value, error = estimates[name]
            total_error = math.hypot(error, UPKEEP[name].in_own_unit(inherited, value))
            estimates[name] = Estimate(value, total_error)
        return estimates
