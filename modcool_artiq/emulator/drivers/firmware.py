"""The core's cache, and the names that ARTIQ's compiler gives every kernel, such as its logs."""

from typing import Any

import numpy as np

from modcool_artiq import language
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.drivers.base import Driver, Unemulated

_OF_THE_LANGUAGE = "at_mu delay delay_mu now_mu parallel sequential int32 int64"


class CoreCache(Driver, Unemulated):
    """Rows of 32-bit integers, which last as long as the crate."""

    def __init__(self, dmgr: Any, core_device: str = "core") -> None:
        super().__init__(dmgr.get(core_device))

    @language.kernel
    def get(self, key: str) -> list[int]:
        return self._crate.firmware.cache_get(key)

    @language.kernel
    def put(self, key: str, value: list[int]) -> None:
        self._crate.firmware.cache_put(key, value)


def _shown(value: object, inside: bool = False) -> str:
    """Return a value as a compiled kernel logs it."""
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, str):
        return f'"{value}"' if inside else value
    if not isinstance(value, tuple | list | np.ndarray):
        return str(value)
    items = ", ".join(_shown(item, True) for item in value)
    if isinstance(value, tuple):
        return f"({items}{',' * (len(value) == 1)})"
    return f"[{items}]" if isinstance(value, list) else f"array([{items}])"


def bare_names(crate: Crate) -> dict[str, Any]:
    """Return what a kernel may name without importing it."""

    def core_log(*values: object) -> None:
        for line in " ".join(map(_shown, values)).split("\n"):
            crate.firmware.log(line)

    def rtio_log(name: str, *values: object) -> None:
        crate.firmware.rtio_log.append((crate.timeline.now_mu, name, " ".join(map(_shown, values))))

    names = {name: getattr(language, name) for name in _OF_THE_LANGUAGE.split()}
    return {**names, "array": np.array, "core_log": core_log, "rtio_log": rtio_log}
