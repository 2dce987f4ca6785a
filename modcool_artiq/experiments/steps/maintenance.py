"""Keeping all calibration values true with as few measurements as possible.

This is the "Optimus" method of arXiv:1803.03226. A fresh value is left alone. A stale one gets a
quick check, and is measured in full only if it fails that. If the check's data make no sense, the
steps that it rests on are checked first.

A step is one calibration measurement, such as that of the carrier's frequency. A value goes stale
once its lifetime has passed since it was last confirmed. It is doubted if it has been marked as
needing a check, however fresh it is. A step `needs` those that must succeed before it can run, and
its `inputs` also include those that only improve it. To attend to a step is to check it, and to
measure it in full if need be.
"""

import enum
import logging
from typing import NamedTuple

from modcool_artiq.calibration.store import HealthState
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import judging
from modcool_artiq.experiments.steps.findings import Finding
from modcool_artiq.experiments.steps.graph import StepGraph, step_names
from modcool_artiq.experiments.steps.judging import CheckResult
from modcool_artiq.experiments.steps.measuring import StepEffort, StepMeasurement
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.language import TerminationRequested

logger = logging.getLogger(__name__)

# At the end of a run, a drifting value that the run has calibrated is measured again if its age is
# already this share of its lifetime.
_AGED_SHARE = 0.25


class StepOutcome(enum.Enum):
    """What has become of a step in this run. The values are the words in `results.step`."""

    NOT_REACHED = "not reached"
    SKIPPED = "skipped"  # The user trusts it, or the apparatus lacks the effect.
    FRESH = "fresh"  # Its values were not due for a check.
    IN_SPEC = "in spec"  # Its values passed their check.
    CALIBRATED = "calibrated"  # New values were stored.
    FAILED = "failed"
    BLOCKED = "blocked"  # A step that it needs has failed.


class StepReport(NamedTuple):
    """A step's outcome. `detail` is why it failed, or names the failed step that blocks it."""

    outcome: StepOutcome
    detail: str = ""

    @property
    def text(self) -> str:
        """The report as a run's results hold it."""
        if self.outcome is StepOutcome.FAILED:
            return f"failed: {self.detail}"
        if self.outcome is StepOutcome.BLOCKED:
            return f"blocked by {self.detail}"
        return self.outcome.value


class _ValueAge(NamedTuple):
    """Whether a value is in good health, and its age and lifetime in seconds."""

    is_ok: bool
    age: float
    lifetime: float


class Maintenance:
    """One pass of Autocalibrate over the steps of some modes. `reports` has each step's outcome."""

    def __init__(
        self, session: Session, effort: StepEffort, skip: set[str], modes: tuple[str, ...]
    ) -> None:
        self._session = session
        self._effort = effort
        self._graph = StepGraph(session)
        self._steps = [self._graph.find(name) for name in step_names(modes)]
        # The steps to take again, because a value that they rest on has been measured since.
        self._to_repeat: set[CalibrationStep] = set()
        self.reports: dict[str, StepReport] = {}
        for step in self._steps:
            if step.name in skip or not step.applies:
                self._conclude(step, StepOutcome.SKIPPED)
            else:
                self._conclude(step, StepOutcome.NOT_REACHED)

    @property
    def is_complete(self) -> bool:
        """Whether every step has been reached."""
        return all(self._outcome(step) is not StepOutcome.NOT_REACHED for step in self._steps)

    @property
    def failures(self) -> list[str]:
        """The name and the reason of each step that has failed."""
        return [
            f"{name} {report.text}"
            for name, report in self.reports.items()
            if report.outcome is StepOutcome.FAILED
        ]

    def run(self, horizon: float) -> None:
        """Attend to each value that is in doubt, or that will be stale within `horizon` seconds."""
        self._attend_to_what_is_due(horizon)
        # The first pass can cast doubt on a step that it had already passed over as fresh.
        self._attend_to_what_is_due(horizon)
        self._repeat_what_has_aged()

    def _attend_to_what_is_due(self, horizon: float) -> None:
        """Go through the steps once, and attend to each unless it stays good for `horizon` s."""
        for step in self._steps:
            self._session.yield_if_asked()
            if self._is_settled(step) or self._block_if_a_need_failed(step):
                continue
            ages = self._ages(step)
            if all(value.is_ok and value.lifetime - value.age > horizon for value in ages):
                judging.store_settings(step)
                self._conclude(step, StepOutcome.FRESH)
            else:
                self._attend(step)
            self._repeat_affected_steps()

    def _repeat_what_has_aged(self) -> None:
        """Measure again what was calibrated early in this run, and has drifted or been doubted."""
        for step in self._steps:
            if self._outcome(step) is not StepOutcome.CALIBRATED:
                continue
            ages = self._ages(step)
            is_doubted = not all(value.is_ok for value in ages)
            has_aged = any(value.age > _AGED_SHARE * value.lifetime for value in ages)
            if is_doubted or (step.drifts and has_aged):
                self._attend(step, again=True)
                self._repeat_affected_steps()

    def _repeat_affected_steps(self) -> None:
        """Measure again each step so far that rests on a value which has just been measured."""
        not_taken = StepOutcome.NOT_REACHED, StepOutcome.SKIPPED, StepOutcome.BLOCKED
        # Two steps may each ask for the other's repeat, so their number is limited.
        for _ in range(len(self._steps)):
            waiting = [step for step in self._steps if step in self._to_repeat]
            if not waiting:
                return
            step = waiting[0]
            self._to_repeat.remove(step)
            if self._outcome(step) not in not_taken:
                self._attend(step, again=True)

    def _ages(self, step: CalibrationStep) -> list[_ValueAge]:
        """Return the age of each of a step's values."""
        step.calibration = self._session.store.current()
        share_of_lifetime = 1.0
        if step.drifts:
            # If this trap's tolerance is tighter than the default, a drifting value exceeds it
            # sooner, so its lifetime shrinks in proportion.
            share_of_lifetime = min(step.tolerance_factor(step.values[0]), 1.0)
        return [
            _ValueAge(
                health.state == HealthState.OK,
                health.age or 0.0,
                share_of_lifetime * health.lifetime,
            )
            for health in step.health()
        ]

    def _attend(self, step: CalibrationStep, again: bool = False) -> None:
        """Check a step and calibrate it if need be. One that is taken `again` gets no check."""
        try:
            if again:
                self._calibrate(step, rough=False)
            else:
                self._check_and_calibrate(step)
        except TerminationRequested:
            raise
        except Exception as error:  # An unattended run must outlive whatever one step does.
            logger.exception("The %s calibration broke", step.name)
            self._store(step, Finding(problem=f"{type(error).__name__}: {error}"))

    def _check_and_calibrate(self, step: CalibrationStep) -> None:
        """Check a step. If that fails, rule out other causes, and then measure it in full."""
        can_be_checked = all(health.value is not None for health in step.health())
        result = CheckResult.BAD_DATA
        if can_be_checked:
            result = judging.check_stored_values(step, self._effort)

        if result is not CheckResult.IN_SPEC:
            found_a_cause = self._attend_to_suspects(self._suspects(step, result))
            if self._block_if_a_need_failed(step):
                return
            if found_a_cause and can_be_checked:
                result = judging.check_stored_values(step, self._effort)

        if result is CheckResult.IN_SPEC:
            judging.store_settings(step)
            self._conclude(step, StepOutcome.IN_SPEC)
        else:
            self._calibrate(step, rough=result is CheckResult.BAD_DATA)

    def _suspects(self, step: CalibrationStep, result: CheckResult) -> list[CalibrationStep]:
        """Return the steps whose values may be the true cause of this step's failed check."""
        if result is CheckResult.BAD_DATA:
            return self._graph.inputs(step)
        if step.confused_with is not None:
            return [self._graph.find(step.confused_with, step.mode_name)]
        return []

    def _attend_to_suspects(self, suspects: list[CalibrationStep]) -> bool:
        """Check these steps, however fresh they are. Tell whether any got new values by that."""
        unsettled = [step for step in suspects if not self._is_settled(step)]
        for step in unsettled:
            # Attending to one suspect may already have settled the next.
            if not (self._is_settled(step) or self._block_if_a_need_failed(step)):
                self._attend(step)
        return any(self._outcome(step) is StepOutcome.CALIBRATED for step in unsettled)

    def _calibrate(self, step: CalibrationStep, rough: bool) -> None:
        """Measure a step's values in full, and store them if they are plausible.

        If the stored values are only `rough`, the search begins with a wide scan, where the step
        has one.
        """
        measurement = StepMeasurement(step, self._session.store.current(), self._effort)
        self._store(step, judging.refuse_jumps(step, measurement.measure(rough)))

    def _store(self, step: CalibrationStep, finding: Finding) -> None:
        """Record and store a finding, and report the step as calibrated or failed."""
        judging.record_finding(step, finding)
        if finding.ok:
            # Failed checks that blamed these values no longer count against the run.
            self._session.checks.resolve(step.values)
        self._to_repeat.discard(step)
        self._to_repeat.update(judging.store_finding(step, finding, self._graph))
        if finding.ok:
            self._conclude(step, StepOutcome.CALIBRATED)
        else:
            self._conclude(step, StepOutcome.FAILED, finding.problem)

    def _block_if_a_need_failed(self, step: CalibrationStep) -> bool:
        """Mark a step as blocked and return True, if one that it needs is failed or blocked."""
        for need in self._graph.needs(step):
            if self._outcome(need) is StepOutcome.FAILED:
                self._conclude(step, StepOutcome.BLOCKED, need.name)
                return True
            if self._outcome(need) is StepOutcome.BLOCKED:
                self._conclude(step, StepOutcome.BLOCKED, self.reports[need.name].detail)
                return True
        return False

    def _is_settled(self, step: CalibrationStep) -> bool:
        """Tell whether this run has dealt with a step. A fresh one may still become a suspect."""
        return self._outcome(step) not in (StepOutcome.NOT_REACHED, StepOutcome.FRESH)

    def _outcome(self, step: CalibrationStep) -> StepOutcome:
        if step.name not in self.reports:
            return StepOutcome.SKIPPED  # It belongs to a mode that this run leaves out.
        return self.reports[step.name].outcome

    def _conclude(self, step: CalibrationStep, outcome: StepOutcome, detail: str = "") -> None:
        self.reports[step.name] = StepReport(outcome, detail)
