"""Compile our kernels for a device database with ARTIQ's compiler, touching no hardware."""

from collections.abc import Mapping
from typing import Any

from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.hardware import CoolingSequence
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.sampler import Sampler
from modcool_artiq.language import HasEnvironment, kernel
from modcool_artiq.wiring import DEVICE, resolve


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


class _EveryCall(CoolingSequence):
    @kernel
    def play(self) -> bool:
        self.setup()
        self.cool()
        bright = self.detect() >= self.threshold
        self.finish()
        return bright


def unconnected_environment(
    device_db: Mapping[str, Any], target: str | None = None
) -> HasEnvironment:
    """Return an environment with ARTIQ's real drivers, whose core has no address to connect to."""
    from artiq.master.worker_db import DeviceManager

    entries = hardware_of(device_db)
    core = resolve(entries, "core")[1]["arguments"]
    core.update({"host": None, "target": target} if target else {"host": None})
    return HasEnvironment((DeviceManager(_Database(entries)), _Database({}), None, {}))


def compile_kernels(
    device_db: Mapping[str, Any], target: str | None = None, mains_trigger: bool = False
) -> dict[str, int]:
    """Compile the scan kernel and the building block; return their sizes in bytes.

    `target` replaces the database's CPU. A failure raises ARTIQ's CompileError.
    """
    environment = unconnected_environment(device_db, target)
    sampler = Sampler(Rig(environment, environment.get_device(DEVICE).survey(), mains_trigger))
    block = _EveryCall(environment, mains_trigger)
    block.plan(rounds=1, strategy="paper")
    kernels = {"scan loop": sampler.acquire, "cooling sequence": block.play}
    return {name: len(sampler.core.compile(method, (), {})[1]) for name, method in kernels.items()}
