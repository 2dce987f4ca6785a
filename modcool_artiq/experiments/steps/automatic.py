"""Autocalibrate, and its life on the scheduler."""

import logging
import sys
from typing import Any

from modcool_artiq.errors import unknown
from modcool_artiq.experiments.arguments import MAIN, flag, number, text
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.graph import step_names
from modcool_artiq.experiments.steps.optimus import Optimus
from modcool_artiq.experiments.steps.single import MeasuringCalibration
from modcool_artiq.language import TerminationRequested
from modcool_artiq.model.modes import AXIAL, MODE_NAMES, check_modes

logger = logging.getLogger(__name__)

LOW_PRIORITY = -10
_STEPS = step_names()


class Autocalibrate(MeasuringCalibration):
    """Check whatever is due, recalibrate whatever is off, and come back after `interval`."""

    modes: str = text(AXIAL, f"The modes to be cooled: {', '.join(MODE_NAMES)}, or all", MAIN)
    interval: float = number(
        0, 0, 86_400, "Time from the end of this run to the next; 0 runs once", MAIN, "s"
    )
    check_all: bool = flag(False, "Check every value, however fresh", MAIN)
    skip: str = text("", f"Steps to trust as they are, out of {', '.join(_STEPS)}", "Upkeep")

    def build(self) -> None:
        super().build()
        self.set_default_scheduling(priority=LOW_PRIORITY)

    def prepare(self) -> None:
        super().prepare()
        self._modes = check_modes(self.modes)
        self._skipped = set(self.skip.lower().replace(",", " ").split())
        for name in self._skipped - set(_STEPS):
            raise unknown("step in skip", name, _STEPS)

    def run(self) -> None:
        self._stopped = False
        # The newest recurring submission replaces the others, so copies never pile up.
        for rid in self._recurring_copies():
            if rid < self.scheduler.rid:
                self.scheduler.request_termination(rid)
        try:
            super().run()
        finally:
            # A master that deletes the run raises SystemExit, and answers no more.
            killed = not isinstance(sys.exception(), Exception | None)
            if self.interval and not (self._stopped or killed):
                self._come_back()

    def calibrate(self, session: Session) -> None:
        for mode in self._modes:
            session.calibration.mode(mode)  # This refuses one that the beam cannot reach.
        optimus = Optimus(session, self.effort, self._skipped, self._modes)
        try:
            optimus.maintain(float("inf") if self.check_all else self.interval)
            session.yield_if_asked()
        except TerminationRequested:
            self._stopped = True
            raise
        finally:
            outcomes = {name: optimus.outcomes.get(name, "not reached") for name in optimus.names}
            session.record.set(outcomes, "results.step")
            ok = len(optimus.outcomes) == len(optimus.names) and not optimus.failures
            session.record.set({"ok": ok, "reason": "; ".join(optimus.failures)}, "results")

    def _come_back(self) -> None:
        if all(rid < self.scheduler.rid for rid in self._recurring_copies()):
            priority = min(self.scheduler.priority, LOW_PRIORITY)
            due_date = self.apparatus.now() + self.interval
            rid = self.scheduler.submit(priority=priority, due_date=due_date)
            logger.info("The next round is RID %s, in %g s; delete it to stop", rid, self.interval)

    def _recurring_copies(self) -> list[int]:
        """Return the run ids of the other recurring Autocalibrates, if this one recurs."""

        def recurs(expid: dict[str, Any]) -> bool:
            # artiq_client leaves the class unnamed where a file holds only one.
            unnamed = not expid.get("class_name") and expid.get("file") == own.get("file")
            named = expid.get("class_name") == type(self).__name__
            return (named or unnamed) and bool(expid.get("arguments", {}).get("interval"))

        if not self.interval:
            return []
        own, runs = self.scheduler.expid, self.scheduler.get_status()
        return [
            rid
            for rid, run in runs.items()
            if rid != self.scheduler.rid and run["status"] != "deleting" and recurs(run["expid"])
        ]
