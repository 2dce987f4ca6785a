"""An emulated laboratory: a crate, an ion, stored datasets and a scheduler, with no master.

A `Schedule` is a list of cooling rounds. `Lab.schedule` is something else: the queue of runs, as
ARTIQ calls it. The values in force are the calibration values that the next run would use.
"""

import logging
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY, plan
from modcool_artiq.calibration.store import BY_HAND, Store
from modcool_artiq.emulator.assembly import assemble
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.ion.truth import DEFAULT_TRAJECTORIES
from modcool_artiq.emulator.stand_ins import StandIns
from modcool_artiq.experiments.loop.record import drop_checkpoint
from modcool_artiq.files.formats import CHECKPOINT_SUFFIX
from modcool_artiq.files.text import make_folder
from modcool_artiq.lab.archive import write_results
from modcool_artiq.lab.emulated_database import IonChoice, emulate_database, find_database
from modcool_artiq.lab.folder import Folder
from modcool_artiq.lab.managers import (
    ArgumentManager,
    Broadcasts,
    DatasetManager,
    DeviceManager,
    Managers,
)
from modcool_artiq.lab.oscilloscope import ShotSignals, time_shot
from modcool_artiq.lab.rehearsal_warnings import rehearsal_warnings
from modcool_artiq.lab.repository import find_experiment
from modcool_artiq.lab.scheduler import Dashboard, RunQueue, Scheduler, Submission
from modcool_artiq.lab.simulation import Simulation, simulate
from modcool_artiq.lab.stored_values import StoredValues
from modcool_artiq.lab.values_in_force import ValuesInForce, values_of_emulator
from modcool_artiq.language import HasEnvironment
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.wiring.entry import DEVICE

logger = logging.getLogger(__name__)

# A wait lasts this many seconds longer than asked, so that rounding cannot leave it just short.
_WAIT_OVERSHOOT = 1e-6


@dataclass(frozen=True)
class Run(Results):
    """A finished run: its archived datasets, its HDF5 file and the experiment object."""

    file: Path
    experiment: Any

    @property
    def results(self) -> dict[str, Any]:
        """The datasets named `results.*`."""
        return self.group("results")


class Lab:
    """Runs experiments on the emulator. The crate, the ion and the clock go on from run to run.

    `directory` is the lab folder, which holds stored datasets and `results/`. If a master has
    calibrated there, its values are used too, as they are now. Its files are never changed.

    `device_db` is a dict or a file, and is always emulated. The default is the folder's own
    `device_db.py`, or else the one that we ship.

    `ion` is a built-in ion's name, an ion file or parameters. The default is the ion that the
    database's file names, with its seed, or else `paper` with the seed 0. A built-in ion takes the
    trap that the `modcool` entry describes, or that the real apparatus has measured. `nbar`
    replaces the ion's Doppler n̄.

    `compiled` and `stand_ins` are the options of `emulate`, by default as the database has them.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str] = ".",
        ion: IonChoice | None = None,
        *,
        nbar: float | None = None,
        seed: int | None = None,
        device_db: DeviceDb | str | os.PathLike[str] | None = None,
        compiled: bool | None = None,
        stand_ins: StandIns | None = None,
    ) -> None:
        self._folder = Folder(Path(directory))
        self._stored = StoredValues(self._folder)
        self._database = find_database(self._folder.path, device_db)
        self.device_db = emulate_database(
            self._database,
            self._stored.real_values_for_emulator(),
            ion,
            nbar=nbar,
            seed=seed,
            compiled=compiled,
            stand_ins=stand_ins,
        )
        for warning in rehearsal_warnings(self._stored, self.device_db):
            logger.warning("%s", warning)
        self.crate = assemble(self.device_db, self._folder.age)
        self.ion = self.crate.ion
        self.calls = self.crate.calls
        self.broadcasts = Broadcasts()
        self.dashboard = Dashboard()
        self.schedule = RunQueue(self.now, self._folder.new_rid, self._execute)
        self.runs: list[Run] = []

    def now(self) -> float:
        """Return the lab's Unix time, which passes only with the crate's timeline."""
        return self._folder.birth + self.crate.age

    @property
    def store(self) -> Store:
        """The stored calibration, with its history."""
        environment = self._environment()
        return environment.get_device(DEVICE).store(environment)

    @property
    def calibration(self) -> Calibration:
        """The values that an experiment would use now."""
        return self.store.current()

    @property
    def values_in_force(self) -> ValuesInForce:
        """Those same values, with the place that each came from."""
        return values_of_emulator(self._stored, self._database, self.device_db, self.now())

    def calibrate(self, **values: float) -> None:
        """Store calibration values by hand, in SI units."""
        Calibration().replace(**values)  # If one is out of bounds, none is stored.
        for name, value in values.items():
            self.store.put(name, value, error=0.0, time=self.now(), rid=BY_HAND)

    def run(self, experiment: type | str, /, **arguments: object) -> Run:
        """Run an experiment now, as `artiq_run` would. Its file is written even if it fails."""
        rid = self.submit(experiment, arguments)
        return self.schedule.run(self.schedule.entries[rid])

    def submit(
        self,
        experiment: type | str,
        arguments: Mapping[str, object] | None = None,
        priority: int = 0,
    ) -> int:
        """Queue an experiment, and return its run id. A run of lower priority yields to it."""
        if isinstance(experiment, str):
            experiment = find_experiment(experiment, self._folder.path)
        return self.schedule.submit(experiment, dict(arguments or {}), priority).rid

    def wait(self, seconds: float) -> None:
        """Let time pass, and carry out the queued runs that fall due. A run's error is raised."""
        end = self.now() + seconds
        while True:
            if submission := self.schedule.next_due():
                self.schedule.run(submission)
            else:
                due_dates = [each.earliest_start for each in self.schedule.entries.values()]
                pause = min([end, *due_dates]) - self.now()
                if pause > 0:
                    self.crate.spend(pause + _WAIT_OVERSHOOT)
            if self.now() >= end:
                break
        self._folder.store_age(self.crate.age)

    def plan(
        self,
        rounds: int | None = None,
        strategy: str = DEFAULT_STRATEGY,
        nbar: float | None = None,
        **options: Any,
    ) -> Schedule:
        """Plan with the current calibration, by default from the ion's true Doppler n̄.

        The options are those of `modcool_artiq.plan`, such as `target`, `duration` and `modes`.
        """
        start = self.ion.parameters.doppler_nbar if nbar is None else nbar
        return plan(start, rounds, strategy, calibration=self.calibration, **options)

    def simulate(
        self,
        schedule: Schedule,
        trajectories: int = DEFAULT_TRAJECTORIES,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Simulation:
        """Run the cooling kernel, and return the ion's true state after each round.

        A noisy ion is averaged over `trajectories`. `progress` is told the fraction that is done.
        """
        return simulate(self._environment(), self.ion, schedule, trajectories, progress)

    def record_shot(self, schedule: Schedule) -> ShotSignals:
        """Play one shot with this schedule, and return what an oscilloscope would show."""
        return time_shot(self._environment(), self.crate, schedule)

    def _managers(self, arguments: Mapping[str, object], **virtual_devices: object) -> Managers:
        """Return fresh managers, as each run gets them."""
        virtual_devices = {"ccb": self.dashboard, **virtual_devices}
        return Managers(
            DeviceManager(self.device_db, self.crate, self.now, virtual_devices),
            DatasetManager(self._stored, self.broadcasts),
            ArgumentManager(arguments),
            scheduler_defaults={},
        )

    def _environment(self) -> HasEnvironment:
        """Return an environment that reaches the devices and datasets, outside any run."""
        return HasEnvironment(self._managers({}))

    def _execute(self, submission: Submission) -> Run:
        """Take an experiment through ARTIQ's stages, and write its results file."""
        start_time = time.time()
        subfolder = time.strftime("results/%Y-%m-%d/%H", time.localtime(start_time))
        folder = self._folder.path / subfolder
        file = folder / f"{submission.rid:09}-{submission.experiment.__name__}.h5"
        scheduler = Scheduler(self.schedule, submission, folder)
        managers = self._managers(submission.arguments, scheduler=scheduler)

        experiment = submission.experiment(managers)
        managers.arguments.check_all_used()
        experiment.prepare()
        make_folder(folder, "results")  # A folder that cannot take the data refuses the run now.
        run_time = time.time()
        try:
            experiment.run()
            experiment.analyze()
            self.crate.drain()
        finally:
            datasets = managers.datasets
            write_results(file, datasets, submission.expid, submission.rid, start_time, run_time)
            drop_checkpoint(file.with_suffix(CHECKPOINT_SUFFIX), file)
            run = Run(datasets.local, file, experiment)
            self.runs.append(run)
            self._folder.store_age(self.crate.age)
        return run
