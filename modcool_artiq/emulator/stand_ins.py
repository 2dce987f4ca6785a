"""Stand-ins for devices that the emulator lacks: they record calls, and return what is supplied."""

import copy
import inspect
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.language import HAVE_ARTIQ
from modcool_artiq.wiring.entry import DEVICE, resolve

logger = logging.getLogger(__name__)

# Device names, alone or each with what its methods return.
StandIns = Iterable[str] | Mapping[str, Mapping[str, Any]]
# ARTIQ looks for these on any device.
_PROBED = ("kernel_invariants", "artiq_embedded", "notify_run_end")


class Call(NamedTuple):
    """A call of a stand-in, with the timeline cursor at that moment."""

    device: str
    method: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    time_mu: int


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value.partition(":")[0]  # Sync values name an EEPROM and a place in it.
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _strings(item)


def _needed(device_db: Mapping[str, Any]) -> set[str]:
    """Return the devices that our own kernels use, directly or through another."""
    needed, waiting = set(), ["core", "core_dma", DEVICE]
    while waiting:
        if (name := waiting.pop()) in device_db and name not in needed:
            needed.add(name)
            entry = device_db[name]
            if name != "core":
                waiting += _strings(entry.get("arguments") if isinstance(entry, dict) else entry)
    return needed | {resolve(device_db, "core")[0]}


def check_stand_ins(device_db: Mapping[str, Any], given: StandIns) -> dict[str, dict[str, Any]]:
    """Return what each stand-in's methods return, under the device's final name."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"stand_ins must be a list of device names or a dict, not {given!r}")
    checked: dict[str, dict[str, Any]] = {}
    for name in given:
        if not isinstance(name, str) or name not in device_db:
            raise unknown("device for a stand-in", str(name), list(device_db))
        results = given[name] if isinstance(given, Mapping) else {}
        if not isinstance(results, Mapping) or not all(isinstance(key, str) for key in results):
            raise InputError(
                f"the stand-in {name!r} needs a dict from method names to what they return, such "
                f"as {{'read': 1.5}} or {{}}, not {results!r}"
            )
        final = resolve(device_db, name)[0]
        if final in _needed(device_db):
            raise InputError(f"{name!r} cannot be a stand-in, since the emulated ion needs it")
        checked.setdefault(final, {}).update(results)
    return checked


def _kernel_type(value: Any) -> Any:
    """Return the annotation under which a kernel can receive a value, or None if there is none."""
    if isinstance(value, bool | np.bool_):
        return bool
    if isinstance(value, int | np.integer):
        fits = not isinstance(value, np.int64) and -(2**31) <= int(value) < 2**31
        return np.int32 if fits else np.int64
    if isinstance(value, float | str):
        return float if isinstance(value, float) else str
    if isinstance(value, tuple) and None not in (parts := tuple(map(_kernel_type, value))):
        return tuple[parts]  # type: ignore[valid-type]
    if isinstance(value, list) and value and (part := _kernel_type(value[0])):
        return list[part]  # type: ignore[valid-type]
    if isinstance(value, np.ndarray) and value.size and HAVE_ARTIQ:
        from artiq.language.types import TArray, TBool, TFloat, TInt32, TInt64

        kinds = {"bool": TBool, "int32": TInt32, "int64": TInt64, "float64": TFloat}
        return TArray(kinds[value.dtype.name], value.ndim) if value.dtype.name in kinds else None
    return None


def is_stand_in_call(function: object) -> bool:
    """Return whether a host function is a stand-in's method, which accounts for its own time."""
    return getattr(function, "stands_in", False) is True


class Missing:
    """A device with no stand-in, as ARTIQ's compiler meets it. That hides an AttributeError."""

    def __init__(self, dmgr: Any, name: str, **ignored: Any) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") or attribute in (*_PROBED, "close"):
            raise AttributeError(attribute)
        raise NotEmulated(f"{self._name}.{attribute} is not emulated. {STAND_IN_ADVICE}")


class StandIn:
    """Has any method. A call takes no time, except that a controller's takes that of an RPC."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "StandIn":
        # The compiler gives an attribute one type in all objects of a class.
        return super().__new__(type(cls.__name__, (cls,), {"__module__": cls.__module__}))

    def __init__(self, dmgr: Any, stands_for: str, path: str = "", **ignored: Any) -> None:
        core = dmgr.get("core")
        self._dmgr, self._name, self._path, self._crate = dmgr, stands_for, path, core.crate
        self._results = core.emulation["stand_ins"][stands_for]
        self._is_remote = dmgr.get_device_db()[stands_for]["emulates"]["type"] != "local"

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_") or attribute in _PROBED:
            raise AttributeError(attribute)
        path = self._path + attribute
        if any(key.startswith(f"{path}.") for key in self._results):
            member: Any = StandIn(self._dmgr, self._name, f"{path}.")
        else:
            member = self._method(path, self._results.get(path))
        setattr(self, attribute, member)
        return member

    def _method(self, name: str, result: Any) -> Callable[..., Any]:
        crate = self._crate

        def method(*args: Any, **kwargs: Any) -> Any:
            kept = tuple(map(_snapshot, args)), {k: _snapshot(v) for k, v in kwargs.items()}
            crate.calls.append(Call(self._name, name, *kept, crate.timeline.now_mu))
            logger.info("%s.%s was called with %r and %r", self._name, name, args, kwargs)
            if self._is_remote:
                crate.spend(crate.speeds.rpc)
            return result(*args, **kwargs) if callable(result) else copy.deepcopy(result)

        if inspect.isfunction(result) or inspect.ismethod(result):
            returns = inspect.get_annotations(result, eval_str=True).get("return")
        else:
            returns = _kernel_type(result)
        method.__annotations__ = {"return": returns}
        method.stands_in = True  # type: ignore[attr-defined]
        return method


def _snapshot(value: Any) -> Any:
    """Copy what the caller may go on to change."""
    return copy.deepcopy(value) if isinstance(value, list | np.ndarray) else value
