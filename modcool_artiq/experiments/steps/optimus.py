"""The calibration graph, and the Optimus method of keeping it true (arXiv:1803.03226)."""

import logging

from modcool_artiq.calibration.store import OK
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import axial, motion, spin, tones
from modcool_artiq.experiments.steps.procedure import BAD_DATA, IN_SPEC, Finding, Procedure
from modcool_artiq.language import TerminationRequested

logger = logging.getLogger(__name__)

# Each comes after those that it needs.
PROCEDURES: tuple[type[Procedure], ...] = (
    *(spin.Readout, spin.Carrier, spin.Rabi, spin.Repump, spin.Compression, axial.Axial),
    *(tones.Slope, tones.Balance, tones.Stark, motion.Beat, motion.Force, motion.Doppler),
)
FRESH, CALIBRATED, SKIPPED = "fresh", "calibrated", "skipped"
_FAILED, _BLOCKED = "failed: ", "blocked by "


def dependants(procedure: Procedure) -> list[type[Procedure]]:
    """Return the procedures that need this one directly."""
    return [other for other in PROCEDURES if type(procedure) in other.needs]


def record(session: Session, procedure: Procedure, finding: Finding) -> None:
    """Put a procedure's estimates, stored or not, among the run's results."""
    for name in set(procedure.values) & set(finding.estimates):
        value, error = finding.estimates[name]
        session.record.set({name: value, f"{name}_err": error}, "results")


class Optimus:
    """One round of upkeep. `outcomes` says what became of each step, by name."""

    def __init__(self, session: Session, shot_factor: float, skip: set[str]) -> None:
        self._session = session
        self._steps = {kind: kind(session, shot_factor) for kind in PROCEDURES}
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
            lives = ((h.state, h.lifetime - (h.age or 0.0)) for h in step.health())
            if all(state == OK and left > horizon for state, left in lives):
                self._conclude(step, FRESH)
            else:
                self._attend(step)

    def _settled(self, step: Procedure) -> bool:
        return self.outcomes.get(step.name, FRESH) != FRESH

    def _blocked(self, step: Procedure) -> bool:
        for need in step.needs:
            outcome = self.outcomes.get(need.name, "")
            if outcome.startswith((_FAILED, _BLOCKED)):
                self._conclude(step, outcome if _BLOCKED in outcome else _BLOCKED + need.name)
                return True
        return False

    def _attend(self, step: Procedure) -> None:
        try:
            self._repair(step)
        except TerminationRequested:
            raise
        except Exception as error:  # Unattended upkeep must outlive whatever one step does.
            logger.exception("The %s calibration broke", step.name)
            self._update(step, Finding(problem=f"{type(error).__name__}: {error}"))

    def _repair(self, step: Procedure) -> None:
        never_measured = any(health.value is None for health in step.health())
        verdict = BAD_DATA if never_measured else step.check()
        if verdict == BAD_DATA:
            mended = self._diagnose(step)
            if self._blocked(step):
                return
            if mended and not never_measured:
                verdict = step.check()
        if verdict == IN_SPEC:
            self._conclude(step, IN_SPEC)
        else:
            self._update(step, step.judge(step.measure(rough=verdict == BAD_DATA)))

    def _diagnose(self, step: Procedure) -> bool:
        """Check what a step needs, however fresh; tell whether any of it was recalibrated."""
        upstream = [self._steps[need] for need in step.needs]
        suspects = [other for other in upstream if not self._settled(other)]
        for other in suspects:
            if not (self._settled(other) or self._blocked(other)):
                self._attend(other)
        return any(self.outcomes[other.name] == CALIBRATED for other in suspects)

    def _update(self, step: Procedure, finding: Finding) -> None:
        record(self._session, step, finding)
        step.update(finding, dependants(step))
        self._conclude(step, _FAILED + finding.problem if finding.problem else CALIBRATED)

    def _conclude(self, step: Procedure, outcome: str) -> None:
        self.outcomes[step.name] = outcome
