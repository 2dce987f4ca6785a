"""The core's cache, and the names that ARTIQ's compiler gives every kernel, such as its logs."""

import numpy as np

from modcool_artiq import language
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.settings import DeviceSource


class CoreCache(Driver, Unemulated):
    """Lists of 32-bit integers, called rows, which last from kernel to kernel."""

    def __init__(self, dmgr: DeviceSource, core_device: str = "core") -> None:
        super().__init__(dmgr.get(core_device))

    @language.kernel
    def get(self, key: str) -> list[int]:
        """Return the row with this key, or an empty list if there is none."""
        return self._crate.firmware.cache_get(key)

    @language.kernel
    def put(self, key: str, value: list[int]) -> None:
        """Store a row. Raise CacheError if this kernel has read the row that it would replace."""
        self._crate.firmware.cache_put(key, value)


def kernel_builtins(crate: Crate) -> dict[str, object]:
    """Return what a kernel may name without importing it."""

    def core_log(*values: object) -> None:
        for line in _log_text(values).split("\n"):
            crate.firmware.log(line)

    def rtio_log(name: str, *values: object) -> None:
        crate.firmware.rtio_log.append((crate.timeline.now_mu, name, _log_text(values)))

    return {
        "at_mu": language.at_mu,
        "delay": language.delay,
        "delay_mu": language.delay_mu,
        "now_mu": language.now_mu,
        "parallel": language.parallel,
        "sequential": language.sequential,
        "int32": language.int32,
        "int64": language.int64,
        "array": np.array,
        "core_log": core_log,
        "rtio_log": rtio_log,
    }


def _log_text(values: tuple[object, ...]) -> str:
    """Return values as a compiled kernel logs them. Only a string inside a list gets quotes."""
    return " ".join(value if isinstance(value, str) else _literal(value) for value in values)


def _literal(value: object) -> str:
    """Return one value as a compiled kernel prints it inside a list, with a string in quotes."""
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, str):
        return f'"{value}"'
    if not isinstance(value, tuple | list | np.ndarray):
        return str(value)
    items = ", ".join(_literal(item) for item in value)
    if isinstance(value, list):
        return f"[{items}]"
    if isinstance(value, np.ndarray):
        return f"array([{items}])"
    if len(value) == 1:
        return f"({items},)"
    return f"({items})"
