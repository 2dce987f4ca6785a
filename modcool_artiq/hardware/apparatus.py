"""The `modcool` device: the wiring, and the facts that experiments record about the apparatus.

The wiring is that device's arguments in the device database. It says which channel drives which
beam, and may give starting values for the calibration. A survey is the wiring with each of its
devices looked up and checked.
"""

import functools
import logging
import time
from typing import Any

from modcool_artiq.calibration.store import NAMESPACE, DatasetAccess, HealthState, Store
from modcool_artiq.hardware.stage import Stage
from modcool_artiq.hardware.worker import in_worker, log_in_utf8, other_pipelines
from modcool_artiq.language import HasEnvironment
from modcool_artiq.model.timing import USUAL_TIMING, PulseTiming
from modcool_artiq.sinara.timing import timing_of
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.devices import driver_class
from modcool_artiq.wiring.entry import parse_wiring, resolve
from modcool_artiq.wiring.survey import survey

logger = logging.getLogger(__name__)


class Apparatus:
    """A real apparatus. Its arguments are the fields of `Wiring`."""

    namespace = NAMESPACE
    emulated = False
    description = "hardware"
    # Whether the calibration values in the wiring are exactly right and never drift. Only an
    # emulated ion's can be.
    exact = False

    def __init__(self, dmgr: Any, **wiring: Any) -> None:
        log_in_utf8()
        self._dmgr = dmgr
        self.wiring = parse_wiring(wiring)
        self._stage: Stage | None = None
        self._rivals: set[int] = set()
        self.warn_of_other_pipelines()

    def warn_of_other_pipelines(self) -> None:
        """Warn once of each run that could take the crate from this one without waiting."""
        if not in_worker():
            return
        for rid, run in other_pipelines(self._dmgr.get("scheduler")).items():
            if rid not in self._rivals:
                self._rivals.add(rid)
                logger.warning(
                    "RID %d (%s) does not take turns with this run. If it uses the crate, each can "
                    "cut off the other's kernel: submit both to one pipeline",
                    rid,
                    run,
                )

    def survey(self) -> Survey:
        """Return the channels behind the wiring, or raise InputError if they are unsuitable."""
        return survey(self._dmgr.get_device_db(), self.wiring).usable()

    def stage(self, environment: HasEnvironment) -> Stage:
        """Return what the cooling sequences of this run share, and note in its file what ran.

        The `Stage` holds the devices and the DMA traces. The dataset `emulated` says in the results
        whether they were real.
        """
        if self._stage is None:
            self._stage = Stage(environment, self.survey())
            environment.set_dataset("emulated", self.emulated)
        return self._stage

    def store(self, datasets: DatasetAccess) -> Store:
        """Return this apparatus's stored calibration."""
        # Only an AD9910 can dim the 854 nm beam, as the quench of continuous cooling needs. The
        # beam's driver therefore decides `quench_control`, unless the wiring gives a value.
        entry = resolve(self._dmgr.get_device_db(), self.wiring.beams["repump_854"].device)[1]
        wired = {"quench_control": float(driver_class(entry) == "AD9910")}
        return Store(datasets, self.namespace, {**wired, **self.wiring.calibration}, self.timing)

    @functools.cached_property
    def timing(self) -> PulseTiming:
        """The timing of this wiring's pulses.

        An unsuitable wiring gets the usual timing, so that its calibration can still be shown.
        """
        found = survey(self._dmgr.get_device_db(), self.wiring)
        return USUAL_TIMING if found.errors else timing_of(found)

    def doubts(self, store: Store, names: list[str]) -> str:
        """Return which of these stored values are not known to be good, by their state.

        The text has the form "state: name, name; state: name", and is empty if all are good. If the
        apparatus is `exact`, only a value whose calibration has failed is in doubt.
        """
        harmless = set(HealthState) - {HealthState.FAILED} if self.exact else {HealthState.OK}
        found: dict[str, list[str]] = {}
        for health in store.health(self.now(), names):
            if health.state not in harmless:
                found.setdefault(health.state, []).append(health.name)
        return "; ".join(f"{state}: {', '.join(names)}" for state, names in found.items())

    def now(self) -> float:
        """Return the Unix time by which calibrations age."""
        return time.time()
