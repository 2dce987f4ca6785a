"""What every experiment does around its measurement."""

import dataclasses
import json
import logging
from pathlib import Path

from modcool_artiq.analysis.results import FORMAT_VERSION
from modcool_artiq.experiments.arguments import declared, flag
from modcool_artiq.experiments.live import Live
from modcool_artiq.experiments.record import Record
from modcool_artiq.experiments.session import Session
from modcool_artiq.language import EnvExperiment, TerminationRequested
from modcool_artiq.version import __version__
from modcool_artiq.wiring import DEVICE

logger = logging.getLogger(__name__)


class IonExperiment(EnvExperiment):
    """Declare arguments as class attributes, and write `measure`."""

    mains_trigger: bool = flag(False, "Start each shot at the same phase of the mains", "Apparatus")

    def build(self) -> None:
        for name, argument in declared(type(self)).items():
            value = self.get_argument(
                name, argument.processor(name), argument.group, argument.tooltip
            )
            setattr(self, name, value)
        self.apparatus = self.get_device(DEVICE)
        self.scheduler = self.get_device("scheduler")

    def prepare(self) -> None:
        for warning in self.apparatus.survey().warnings:
            logger.warning("%s", warning)

    def run(self) -> None:
        # The calibration is read here and not in prepare(), which ARTIQ calls while an earlier
        # run, perhaps a calibration, is still going.
        name, rid = type(self).__name__, self.scheduler.rid
        # ARTIQ's worker has moved into the results folder; the offline runner names it instead.
        record = Record(
            self, Path(getattr(self.scheduler, "results_folder", ""), f"{rid:09}-{name}")
        )
        live = Live(self, f"{name}, RID {rid} ({self.apparatus.description})")
        session = Session(self, record, live, self.mains_trigger)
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
        record.set(dataclasses.asdict(session.calibration), "calibration")
        status = "stopped"
        try:
            self.measure(session)
            status = "complete"
        except TerminationRequested:
            logger.info("Stopped on request; the data so far are kept")
        except Exception as error:
            status = f"failed: {error}"
            raise
        finally:
            record.set({"status": status})
            record.tidy_at_exit()

    def measure(self, session: Session) -> None:
        """Take and fit the scans, and record the results."""
        raise NotImplementedError
