"""What every experiment does around its measurement.

A `Session` is one run's access to the apparatus. Its `store` keeps the calibration values between
runs, its `record` writes the run's datasets, and its `checks` collect what could make the result
untrustworthy. The wiring is the `modcool` entry of the device database, which says which channel
drives which beam. A survey matches that entry to the database's devices.
"""

import dataclasses
import json
import logging
import sys
from pathlib import Path

from modcool_artiq.analysis.readers.results import FORMAT_VERSION
from modcool_artiq.experiments.arguments import declared, flag
from modcool_artiq.experiments.loop.live import Live
from modcool_artiq.experiments.loop.record import Record
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.hardware.worker import log_in_utf8
from modcool_artiq.language import EnvExperiment, TerminationRequested
from modcool_artiq.model.upkeep import values_that_matter
from modcool_artiq.version import __version__
from modcool_artiq.wiring.entry import DEVICE

logger = logging.getLogger(__name__)


def _apply_checks(session: Session) -> None:
    """Make the result not ok if a check has failed. The checks' reasons go before the fit's."""
    causes = session.checks.failures
    if session.checks.are_pending:
        causes.append("the run ended before its last checks")
    if not causes:
        return
    own_reason = session.record.last("results.reason")
    if own_reason and own_reason not in causes:
        causes.append(own_reason)
    session.record.set({"ok": False, "reason": "; ".join(causes)}, "results")


class IonExperiment(EnvExperiment):
    """An experiment on the ion. A subclass declares its arguments, and writes `measure`.

    This class reads the arguments, opens the `Session`, and records how the run was set up and how
    it ended, whatever happens in between.
    """

    mains_trigger: bool = flag(False, "Start each shot at the same phase of the mains", "Apparatus")
    # Whether to warn of calibration values that are not known to be good.
    relies_on_calibration = True
    # Whether to run although a stored value is out of bounds.
    repairs_calibration = False

    def build(self) -> None:
        log_in_utf8()  # An argument may be refused before the apparatus is made.
        for name, argument in declared(type(self)).items():
            value = self.get_argument(
                name, argument.processor(name), argument.group, argument.tooltip
            )
            setattr(self, name, value)
        self.apparatus = self.get_device(DEVICE)
        self.scheduler = self.get_device("scheduler")
        # The results file gets this very dict, and "Load HDF5" hands its values to the widgets.
        given = (getattr(self.scheduler, "expid", None) or {}).get("arguments", {})
        for name, argument in declared(type(self)).items():
            if name in given:
                given[name] = argument.for_dashboard(name, given[name])

    def prepare(self) -> None:
        for warning in self.apparatus.survey().warnings:
            logger.warning("%s", warning)

    def _open_session(self) -> Session:
        """Return this run's session, having recorded what is being run and on what."""
        name, rid = type(self).__name__, self.scheduler.rid
        # ARTIQ's worker has moved into the results folder; the offline runner names it instead.
        folder = Path(getattr(self.scheduler, "results_folder", ""))
        record = Record(self, folder / f"{rid:09}-{name}")
        live = Live(self, f"{name}, RID {rid} ({self.apparatus.description})")
        session = Session(self, record, live, self.mains_trigger, self.repairs_calibration)
        record.set(
            {
                "format_version": FORMAT_VERSION,
                "package_version": __version__,
                "experiment": name,
                "rid": rid,
                "emulated": self.apparatus.emulated,
                "apparatus": self.apparatus.description,
                "wiring": json.dumps(dataclasses.asdict(session.survey.wiring)),
                "status": "running",
            }
        )
        record.set({key: getattr(self, key) for key in declared(type(self))}, "arguments")
        return session

    def run(self) -> None:
        # The calibration is read here and not in prepare(), which ARTIQ calls while an earlier
        # run, perhaps a calibration, is still going.
        session = self._open_session()
        record = session.record
        before = session.store.in_force()
        overrides = self.overrides()
        session.calibration = session.calibration.replace(**overrides)
        record.set(before | overrides, "calibration")
        status = "stopped"
        try:
            if self.relies_on_calibration:
                self._warn_of_doubts(session)
            self.measure(session)
            self.conclude(session)
            status = "complete"
        except TerminationRequested:
            logger.info("Stopped on request; the data so far are kept")
        except Exception as error:
            status = f"failed: {error}"
            self.apparatus.warn_of_other_pipelines()  # One may have taken the core device.
            raise
        finally:
            _apply_checks(session)
            record.set({"status": status})
            record.tidy_at_exit()
            # A run that calibrates records the values that it has changed. That is left out after a
            # SystemExit, since a master that has deleted the run answers no more.
            if not self.relies_on_calibration and not isinstance(sys.exception(), SystemExit):
                after = session.store.in_force()
                changed = {name: new for name, new in after.items() if new != before.get(name)}
                record.set(changed, "calibration_after")

    def _warn_of_doubts(self, session: Session) -> None:
        """Warn of the values that this run relies on and that are not known to be good."""
        text = self.apparatus.doubts(session.store, self.relied_on(session))
        if text:
            logger.warning("Some calibration values are in doubt (%s). Run Autocalibrate", text)
        session.record.set({"calibration_warning": text})

    def relied_on(self, session: Session) -> list[str]:
        """Return the measured values that this run takes from the store."""
        return values_that_matter(session.calibration)

    def overrides(self) -> dict[str, float]:
        """Return the calibration values that this run uses in place of the stored ones."""
        return {}

    def measure(self, session: Session) -> None:
        """Take and fit the scans, and record the results."""
        raise NotImplementedError

    def conclude(self, session: Session) -> None:
        """Make the checks that follow a complete measurement."""
