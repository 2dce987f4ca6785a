"""The calibration graph, and the Optimus method of keeping it true (arXiv:1803.03226)."""

import logging

from modcool_artiq.calibration.store import OK
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.findings import Finding
from modcool_artiq.experiments.steps.graph import PROCEDURES as PROCEDURES
from modcool_artiq.experiments.steps.graph import StepGraph
from modcool_artiq.experiments.steps.procedure import BAD_DATA, IN_SPEC, Procedure
from modcool_artiq.language import TerminationRequested
from modcool_artiq.model.modes import AXIAL

logger = logging.getLogger(__name__)

FRESH, CALIBRATED, SKIPPED = "fresh", "calibrated", "skipped"
_FAILED, _BLOCKED = "failed: ", "blocked by "
# A run ends by measuring again what drifts, if it has used up this share of its lifetime by then.
_AGED = 0.25


def record(session: Session, procedure: Procedure, finding: Finding) -> None:
    """Put a procedure's estimates, stored or not, among the run's results."""
    for name in set(procedure.values) & set(finding.estimates):
        value, error = finding.estimates[name]
        session.record.set({name: value, f"{name}_err": error}, "results")


class Optimus:
    """One round of upkeep. `outcomes` says what became of each step, by name."""

    def __init__(
        self, session: Session, effort: tuple[float, float], skip: set[str], modes: tuple[str, ...]
    ) -> None:
        self._session = session
        self._all = StepGraph(session, *effort)
        self._steps = {step.name: step for step in self._all if step.mode_name in (AXIAL, *modes)}
        self._due: set[Procedure] = set()
        self.names = [step.name for step in self._steps.values()]
        self.outcomes = {
            step.name: SKIPPED
            for step in self._steps.values()
            if step.name in skip or not step.applies
        }

    @property
    def failures(self) -> list[str]:
        """Each step that failed, with its reason."""
        outcomes = self.outcomes.items()
        return [f"{name} {text}" for name, text in outcomes if text.startswith(_FAILED)]

    def maintain(self, horizon: float) -> None:
        """Attend to each value that is in doubt, or will be stale within `horizon` seconds."""
        steps = list(self._steps.values())
        # Looking upstream can cast doubt on a step that was passed over, so there are two passes.
        for step in steps + steps:
            self._session.yield_if_asked()
            if self._settled(step) or self._blocked(step):
                continue
            if all(state == OK and life - age > horizon for state, age, life in self._lives(step)):
                step.store_settings()
                self._conclude(step, FRESH)
            else:
                self._attend(step)
            self._catch_up()
        for step in (step for step in steps if self.outcomes[step.name] == CALIBRATED):
            lives = self._lives(step)
            # A later step may have shaken it, and time has passed.
            if any(s != OK or (step.drifts and age > _AGED * life) for s, age, life in lives):
                self._attend(step, again=True)
                self._catch_up()

    def _lives(self, step: Procedure) -> list[tuple[str, float, float]]:
        """Return each value's state, age and lifetime. A drift leaves a tight tolerance sooner."""
        step.known = self._session.store.current()
        share = min(step.leeway(step.values[0]), 1.0) if step.drifts else 1.0
        return [(h.state, h.age or 0.0, share * h.lifetime) for h in step.health()]

    def _catch_up(self) -> None:
        """Measure again each step so far that follows a value which has just been measured."""
        for _ in self._steps:  # Two steps that follow each other must not go on for ever.
            if not (step := next((s for s in self._steps.values() if s in self._due), None)):
                return
            self._due.remove(step)
            if not self.outcomes.get(step.name, SKIPPED).startswith((SKIPPED, _BLOCKED)):
                self._attend(step, again=True)

    def _settled(self, step: Procedure) -> bool:
        return self.outcomes.get(step.name, FRESH) != FRESH

    def _blocked(self, step: Procedure) -> bool:
        for need in self._all.linked(step, step.needs):
            outcome = self.outcomes.get(need.name, "")
            if outcome.startswith((_FAILED, _BLOCKED)):
                self._conclude(step, outcome if _BLOCKED in outcome else _BLOCKED + need.name)
                return True
        return False

    def _attend(self, step: Procedure, again: bool = False) -> None:
        try:
            if again:
                self._update(step, step.judge(step.measure(rough=False)))
            else:
                self._repair(step)
        except TerminationRequested:
            raise
        except Exception as error:  # Unattended upkeep must outlive whatever one step does.
            logger.exception("The %s calibration broke", step.name)
            self._update(step, Finding(problem=f"{type(error).__name__}: {error}"))

    def _repair(self, step: Procedure) -> None:
        never_measured = any(health.value is None for health in step.health())
        verdict = BAD_DATA if never_measured else step.check()
        if verdict != IN_SPEC:
            mended = self._diagnose(self._suspects(step, verdict))
            if self._blocked(step):
                return
            if mended and not never_measured:
                verdict = step.check()
        if verdict == IN_SPEC:
            step.store_settings()
            self._conclude(step, IN_SPEC)
        else:
            self._update(step, step.judge(step.measure(rough=verdict == BAD_DATA)))

    def _suspects(self, step: Procedure, verdict: str) -> list[Procedure]:
        """Return the steps whose values may be the true cause of a failed check."""
        if verdict == BAD_DATA:
            return self._all.linked(step, step.needs + step.uses)
        return self._all.linked(step, [step.confused_with]) if step.confused_with else []

    def _diagnose(self, upstream: list[Procedure]) -> bool:
        """Check these steps, however fresh; tell whether any of them was recalibrated."""
        suspects = [other for other in upstream if not self._settled(other)]
        for other in suspects:
            if not (self._settled(other) or self._blocked(other)):
                self._attend(other)
        return any(self.outcomes[other.name] == CALIBRATED for other in suspects)

    def _update(self, step: Procedure, finding: Finding) -> None:
        record(self._session, step, finding)
        if not finding.problem:
            self._session.checks.resolve(step.values)
        self._due.discard(step)
        self._due.update(step.update(finding, self._all))
        self._conclude(step, _FAILED + finding.problem if finding.problem else CALIBRATED)

    def _conclude(self, step: Procedure, outcome: str) -> None:
        self.outcomes[step.name] = outcome
