"""Compile our kernels for a device database with ARTIQ's compiler, touching no hardware.

The kernels here are never run. They only call every method that is to be compiled. `DEVICE` is the
database's `modcool` entry, and its survey lists the channels and inputs that we use.
"""

from collections.abc import Mapping
from typing import Any

from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.experiments.initialise import CardStarter, Starter, cards_and_chips
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.hardware.sampler import Sampler
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.wiring.entry import DEVICE, resolve


class _DeviceDatabase:
    """A device database with the methods that ARTIQ's device manager calls."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def get_device_db(self) -> dict[str, Any]:
        return self._entries

    def get(self, key: str, resolve_alias: bool = False) -> Any:
        if key not in self._entries:
            raise KeyError(key)
        _, entry = resolve(self._entries, key)
        return entry


class _NoDatasets:
    """A dataset manager that has no datasets, so that the device database's values are used."""

    def get(self, key: str, archive: bool = False) -> object:
        raise KeyError(key)

    def set(self, *dataset: object) -> None:
        """Keep nothing, since nothing is run."""


class _EveryShotKernel(CoolingSequence):
    """One kernel that calls all that plays shots, in our scans and in a lab's own experiments.

    The two share most of their code, so compiling them together saves time.
    """

    sampler: Sampler

    @kernel
    def play(self) -> bool:
        self.rig.darken()
        self.sampler.acquire()
        self.setup()
        self.cool()
        bright = self.detect() >= self.threshold
        self.finish()
        return bright


class _EveryCardKernel(CardStarter):
    """One kernel that calls all that initialises an Urukul card."""

    @kernel
    def play(self) -> None:
        self.start()
        self.set_switches(0)


def unconnected_environment(
    device_db: Mapping[str, Any], target: str | None = None
) -> HasEnvironment:
    """Return an environment with ARTIQ's real drivers that cannot reach any hardware.

    It has no controllers and no core address. `target` replaces the database's CPU.
    """
    from artiq.master.worker_db import DeviceManager

    entries = {}
    # `hardware_of` gives a copy of the database without any emulation, so it may be changed.
    for name, entry in hardware_of(device_db).items():
        is_alias = not isinstance(entry, dict)
        if is_alias or entry.get("type") == "local":
            entries[name] = entry
    _, core = resolve(entries, "core")
    core["arguments"]["host"] = None
    if target:
        core["arguments"]["target"] = target
    return HasEnvironment((DeviceManager(_DeviceDatabase(entries)), _NoDatasets(), None, {}))


def compile_kernels(device_db: Mapping[str, Any], target: str | None = None) -> dict[str, int]:
    """Compile the shots' kernel, and one kernel that initialises each kind of card or chip.

    Return each kernel's size in bytes. `target` replaces the database's CPU. A failure raises
    ARTIQ's CompileError or DeviceError.
    """
    environment = unconnected_environment(device_db, target)
    survey = environment.get_device(DEVICE).survey()
    shots = _EveryShotKernel(environment, mains_trigger="trigger" in survey.inputs)
    shots.load(Schedule(()))
    shots.sampler = Sampler(shots.rig)
    kernels = {"shots": shots.play}
    for device in cards_and_chips(survey):
        driver = environment.get_device(device.name)
        if device.kind == "CPLD":
            method = _EveryCardKernel(shots.core, driver).play
        else:
            method = Starter(shots.core, driver).start
        kernels.setdefault(f"{device.kind} initialisation", method)
    sizes = {}
    for name, method in kernels.items():
        _, machine_code, *_ = shots.core.compile(method, (), {})
        sizes[name] = len(machine_code)
    return sizes
