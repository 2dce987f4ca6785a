"""An emulated laboratory: a crate, an ion, stored datasets and a scheduler, with no master."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from modcool_artiq.analysis.readers.results import CHECKPOINT_SUFFIX, Results
from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY, plan
from modcool_artiq.calibration.store import Store
from modcool_artiq.emulator.assembly import assemble, emulation_of
from modcool_artiq.emulator.database import emulate
from modcool_artiq.emulator.ion.files import locate_ion
from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IonParameters
from modcool_artiq.emulator.ion.truth import DEFAULT_TRAJECTORIES
from modcool_artiq.emulator.stand_ins import StandIns
from modcool_artiq.experiments.loop.record import drop_checkpoint
from modcool_artiq.lab import archive, managers, scheduler
from modcool_artiq.lab.folder import Folder
from modcool_artiq.lab.repository import TEMPLATE, find_experiment
from modcool_artiq.lab.simulation import Simulation, simulate
from modcool_artiq.language import HasEnvironment
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.wiring.database_file import load_database_file
from modcool_artiq.wiring.entry import DEVICE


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

    `directory` holds stored datasets and `results/`. `device_db` is a dict or a file, by default
    the directory's own or else ours; it is always emulated. `nbar` is the ion's Doppler n̄.
    Without `ion`, the ion and its seed are those that the file names, or else `paper` and 0.
    A built-in ion takes the trap that the database's `modcool` entry describes.
    `compiled` and `stand_ins` are those of `emulate`, and by default as the database has them.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str] = ".",
        ion: str | os.PathLike[str] | IonParameters | None = None,
        *,
        nbar: float | None = None,
        seed: int | None = None,
        device_db: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        compiled: bool | None = None,
        stand_ins: StandIns | None = None,
    ) -> None:
        self._folder = Folder(Path(directory))
        named: Mapping[str, Any] = {}
        own = self._folder.path / "device_db.py"
        uses_template = device_db is None and not own.exists()
        if not isinstance(device_db, Mapping):
            default = TEMPLATE / "device_db.py" if uses_template else own
            file = Path(device_db or default)
            device_db, setting = load_database_file(file)
            if ion is None and (named := emulation_of(device_db)):
                ion = IonParameters().replace(**named["ion"])
            elif ion is None and setting is not None:  # The file describes real hardware by now.
                ion = locate_ion(setting, file.parent)
        seed = named.get("seed", 0) if seed is None else seed
        before = emulation_of(device_db)
        self.device_db = emulate(
            device_db,
            DEFAULT_ION if ion is None else ion,
            seed=seed,
            nbar=nbar,
            compiled=before.get("compiled", False) if compiled is None else compiled,
            stand_ins=before.get("stand_ins", ()) if stand_ins is None else stand_ins,
        )
        if named:
            emulation_of(self.device_db)["name"] = named["name"]
        if uses_template:  # Its entry describes no trap of this lab's.
            emulation_of(self.device_db)["ion_warning"] = ""
        self.crate = assemble(self.device_db, self._folder.age)
        self.ion, self.calls = self.crate.ion, self.crate.calls
        self.broadcasts = managers.Broadcasts()
        self.dashboard = scheduler.Dashboard()
        self.schedule = scheduler.Schedule(self.now, self._folder.new_rid, self._execute)
        self.runs: list[Run] = []

    def now(self) -> float:
        """Return the lab's Unix time, which passes only with the timeline."""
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

    def calibrate(self, **values: float) -> None:
        """Store calibration values by hand."""
        Calibration().replace(**values)
        for name, value in values.items():
            self.store.put(name, value, 0.0, self.now(), -1)

    def run(self, experiment: type | str, /, **arguments: Any) -> Run:
        """Run an experiment now, as `artiq_run` would. Its file is written even if it fails."""
        return self.schedule.run(self.schedule.entries[self.submit(experiment, arguments)])

    def submit(
        self, experiment: type | str, arguments: Mapping[str, Any] | None = None, priority: int = 0
    ) -> int:
        """Queue an experiment and return its run id; a running one of lower priority yields."""
        if isinstance(experiment, str):
            experiment = find_experiment(experiment, self._folder.path)
        return self.schedule.submit(experiment, dict(arguments or {}), priority).rid

    def wait(self, seconds: float) -> None:
        """Let time pass, and carry out the queued runs that fall due. A run's error is raised."""
        end = self.now() + seconds
        while True:
            if entry := self.schedule.next_due():
                self.schedule.run(entry)
                if self.now() < end:
                    continue
            due_dates = (entry.due_date or 0 for entry in self.schedule.entries.values())
            if (pause := min([end, *due_dates]) - self.now()) > 0:
                self.crate.spend(pause + 1e-6)
            if self.now() >= end:
                return self._folder.store_age(self.crate.age)

    def plan(
        self,
        rounds: int | None = None,
        strategy: str = DEFAULT_STRATEGY,
        nbar: float | None = None,
        **options: Any,
    ) -> Schedule:
        """Plan with the current calibration, by default from the ion's true Doppler n̄."""
        start = self.ion.parameters.doppler_nbar if nbar is None else nbar
        return plan(start, rounds, strategy, calibration=self.calibration, **options)

    def simulate(
        self,
        schedule: Schedule,
        trajectories: int = DEFAULT_TRAJECTORIES,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Simulation:
        """Run the cooling kernel, and return the ion's true state after each round."""
        return simulate(self._environment(), self.ion, schedule, trajectories, progress)

    def _managers(self, arguments: Mapping[str, Any], **virtual: Any) -> tuple[Any, ...]:
        devices = managers.Devices(
            self.device_db, self.crate, self.now, ccb=self.dashboard, **virtual
        )
        datasets = managers.Datasets(self._folder, self.broadcasts)
        return devices, datasets, managers.Arguments(arguments), {}

    def _environment(self) -> HasEnvironment:
        return HasEnvironment(self._managers({}))

    def _execute(self, entry: scheduler.Entry) -> Run:
        start_time = time.time()
        folder = self._folder.path / time.strftime(
            "results/%Y-%m-%d/%H", time.localtime(start_time)
        )
        file = folder / f"{entry.rid:09}-{entry.experiment.__name__}.h5"
        device = scheduler.Scheduler(self.schedule, entry, folder)
        _, datasets, arguments, _ = environment = self._managers(entry.arguments, scheduler=device)
        experiment = entry.experiment(environment)
        arguments.check_all_used()
        experiment.prepare()
        archive.make_results_folder(folder)
        run_time = time.time()
        try:
            experiment.run()
            experiment.analyze()
            self.crate.drain()
        finally:
            archive.write_results(file, datasets, entry.expid, entry.rid, start_time, run_time)
            drop_checkpoint(file.with_suffix(CHECKPOINT_SUFFIX), file)
            self.runs.append(run := Run(datasets.local, file, experiment))
            self._folder.store_age(self.crate.age)
        return run
