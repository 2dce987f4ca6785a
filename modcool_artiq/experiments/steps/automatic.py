"""Autocalibrate, which keeps every value true and puts its own next run on the scheduler.

A step is one calibration measurement, such as that of the carrier's frequency. `Maintenance` goes
through the steps. The `session` is the run's access to the apparatus, the calibration and the
datasets. A RID is ARTIQ's run id, so a higher one was submitted later.
"""

import logging
import math
import sys
from typing import TypedDict

from modcool_artiq.errors import unknown
from modcool_artiq.experiments.arguments import MAIN, flag, number, text
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.graph import step_names
from modcool_artiq.experiments.steps.maintenance import Maintenance
from modcool_artiq.experiments.steps.single import MeasuringCalibration
from modcool_artiq.language import TerminationRequested
from modcool_artiq.model.modes import AXIAL, MODE_NAMES, check_modes

logger = logging.getLogger(__name__)

# This is below ARTIQ's default of 0, so that a user's experiments go first.
LOW_PRIORITY = -10
_SECONDS_IN_A_DAY = 86_400


class _Submission(TypedDict, total=False):
    """The part of ARTIQ's `expid` that says which experiment was submitted, and how."""

    file: str
    class_name: str | None
    arguments: dict[str, object]


class Autocalibrate(MeasuringCalibration):
    """Check whatever is due, recalibrate whatever is off, and come back after `interval`."""

    modes: str = text(AXIAL, f"The modes to be cooled: {', '.join(MODE_NAMES)}, or all", MAIN)
    interval: float = number(
        0, 0, _SECONDS_IN_A_DAY, "Time from the end of this run to the next; 0 runs once", MAIN, "s"
    )
    check_all: bool = flag(False, "Check every value, however fresh", MAIN)
    skip: str = text("", f"Steps to trust as they are, out of {', '.join(step_names())}", "Upkeep")

    def build(self) -> None:
        super().build()
        self.set_default_scheduling(priority=LOW_PRIORITY)

    def prepare(self) -> None:
        super().prepare()
        self._modes = check_modes(self.modes)
        self._skipped = set(self.skip.lower().replace(",", " ").split())
        for name in sorted(self._skipped):
            if name not in step_names():
                raise unknown("step in skip", name, step_names())

    def run(self) -> None:
        self._was_stopped = False
        if self.interval:
            self._end_older_copies()
        try:
            super().run()
        finally:
            # A master that deletes the run raises SystemExit, and answers no more.
            was_killed = not isinstance(sys.exception(), Exception | None)
            if self.interval and not (self._was_stopped or was_killed):
                self._submit_next_run()

    def calibrate(self, session: Session) -> None:
        for mode_name in self._modes:
            session.calibration.mode(mode_name)  # This refuses a mode whose η is too small.
        maintenance = Maintenance(session, self.effort, self._skipped, self._modes)
        try:
            # A value that would go stale before the next run is checked now.
            maintenance.run(horizon=math.inf if self.check_all else self.interval)
            session.yield_if_asked()
        except TerminationRequested:
            self._was_stopped = True
            raise
        finally:
            texts = {name: report.text for name, report in maintenance.reports.items()}
            session.record.set(texts, "results.step")
            ok = maintenance.is_complete and not maintenance.failures
            session.record.set({"ok": ok, "reason": "; ".join(maintenance.failures)}, "results")

    def _end_older_copies(self) -> None:
        """Let the newest recurring submission replace the others, so that copies never pile up."""
        for rid in self._other_recurring_runs():
            if rid < self.scheduler.rid:
                self.scheduler.request_termination(rid)

    def _submit_next_run(self) -> None:
        """Schedule this experiment again, unless a newer recurring submission has replaced it."""
        if any(rid > self.scheduler.rid for rid in self._other_recurring_runs()):
            return
        priority = min(self.scheduler.priority, LOW_PRIORITY)
        due_date = self.apparatus.now() + self.interval
        rid = self.scheduler.submit(priority=priority, due_date=due_date)
        logger.info("The next round is RID %s, in %g s; delete it to stop", rid, self.interval)

    def _other_recurring_runs(self) -> list[int]:
        """Return the run ids of the other Autocalibrates on the scheduler that have an interval."""
        return [
            rid
            for rid, run in self.scheduler.get_status().items()
            if rid != self.scheduler.rid
            and run["status"] != "deleting"
            and self._is_recurring_copy(run["expid"])
        ]

    def _is_recurring_copy(self, submission: _Submission) -> bool:
        """Tell whether a submitted run is this same experiment, with an `interval` other than 0."""
        if not submission.get("arguments", {}).get("interval"):
            return False
        if submission.get("class_name"):
            return submission["class_name"] == type(self).__name__
        # artiq_client leaves the class unnamed where a file holds only one.
        return bool(submission.get("file") == self.scheduler.expid.get("file"))
