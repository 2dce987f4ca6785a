"""Compile our kernels for a device database with ARTIQ's compiler, touching no hardware."""

from collections.abc import Mapping
from typing import Any

from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.experiments.initialise import CardStarter, Starter, cards_and_chips
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.hardware.sampler import Sampler
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.wiring.entry import DEVICE, resolve


class _Database:
    """The interface that ARTIQ's device manager expects, and an empty dataset manager."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def get_device_db(self) -> dict[str, Any]:
        return self._entries

    def get(self, key: str, resolve_alias: bool = False) -> Any:
        if key not in self._entries:
            raise KeyError(key)
        return resolve(self._entries, key)[1]

    def set(self, *dataset: object) -> None:
        """Keep nothing, since nothing is run."""


class _EveryShotKernel(CoolingSequence):
    """The scan loop and the building block share most of their code, so they compile as one."""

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
    @kernel
    def play(self) -> None:
        self.start()
        self.set_switches(0)


def unconnected_environment(
    device_db: Mapping[str, Any], target: str | None = None
) -> HasEnvironment:
    """Return an environment with ARTIQ's real drivers, no controllers, and no core address."""
    from artiq.master.worker_db import DeviceManager

    entries = {
        name: entry
        for name, entry in hardware_of(device_db).items()
        if not isinstance(entry, dict) or entry.get("type") == "local"
    }
    core = resolve(entries, "core")[1]["arguments"]
    core.update({"host": None, "target": target} if target else {"host": None})
    return HasEnvironment((DeviceManager(_Database(entries)), _Database({}), None, {}))


def compile_kernels(device_db: Mapping[str, Any], target: str | None = None) -> dict[str, int]:
    """Compile the shots' kernels, and one of each kind that initialises; return their bytes.

    `target` replaces the database's CPU. A failure raises ARTIQ's CompileError or DeviceError.
    """
    environment = unconnected_environment(device_db, target)
    survey = environment.get_device(DEVICE).survey()
    shots = _EveryShotKernel(environment, mains_trigger="trigger" in survey.inputs)
    shots.load(Schedule(()))
    shots.sampler = Sampler(shots.rig)
    kernels = {"shots": shots.play}
    for device in cards_and_chips(survey):
        driver = environment.get_device(device.name)
        method = Starter(shots.core, driver).start
        if device.kind == "CPLD":
            method = _EveryCardKernel(shots.core, driver).play
        kernels.setdefault(f"{device.kind} initialisation", method)
    return {name: len(shots.core.compile(method, (), {})[1]) for name, method in kernels.items()}
