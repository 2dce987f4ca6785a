"""Stand-ins for devices that the emulator lacks.

A stand-in accepts a call of any method, records it, and returns what the user has supplied.

For example, `stand_ins={"oven": {"read": 1.5}}` makes `oven.read()` return 1.5, and any other
method of `oven` return None. Each call is appended to the crate's `calls`.
"""

import copy
import inspect
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from modcool_artiq.emulator.cards.rtio import signed
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated
from modcool_artiq.emulator.settings import DeviceSource
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.language import HAVE_ARTIQ
from modcool_artiq.wiring.entry import DEVICE, resolve

logger = logging.getLogger(__name__)

# Device names, alone or each with what its methods return.
StandIns = Iterable[str] | Mapping[str, Mapping[str, object]]
# ARTIQ looks for these attributes on any device, and must not find them.
_PROBED_BY_ARTIQ = ("kernel_invariants", "artiq_embedded", "notify_run_end")


class Call(NamedTuple):
    """A call of a stand-in. `time_mu` is the timeline cursor at that moment."""

    device: str
    method: str
    args: tuple[object, ...]
    kwargs: dict[str, object]
    time_mu: int


class StandIn:
    """A device with any method. A call takes no time, or that of an RPC if it is to a controller.

    A supplied name such as "sw.on" gives the device an attribute `sw`, which is a stand-in too and
    has the `path` "sw.".
    """

    def __new__(cls, *args: object, **kwargs: object) -> "StandIn":
        # ARTIQ's compiler gives an attribute one type in all objects of a class. The same method
        # may return different types on two stand-ins, so each gets a class of its own.
        own_class = type(cls.__name__, (cls,), {"__module__": cls.__module__})
        return super().__new__(own_class)

    def __init__(
        self, dmgr: DeviceSource, stands_for: str, path: str = "", **ignored: object
    ) -> None:
        core = dmgr.get("core")
        self._dmgr = dmgr
        self._name = stands_for
        self._path = path
        self._crate = core.crate
        self._results = core.emulation["stand_ins"][stands_for]
        self._is_controller = dmgr.get_device_db()[stands_for]["emulates"]["type"] != "local"

    def __getattr__(self, attribute: str) -> object:
        """Make a method or a nested stand-in when it is first asked for, and keep it."""
        if attribute.startswith("_") or attribute in _PROBED_BY_ARTIQ:
            raise AttributeError(attribute)
        path = self._path + attribute
        member: object
        if any(key.startswith(f"{path}.") for key in self._results):
            member = StandIn(self._dmgr, self._name, f"{path}.")
        else:
            member = self._method(path, self._results.get(path))
        setattr(self, attribute, member)
        return member

    def _method(self, name: str, result: object) -> Callable[..., object]:
        """Return a method that records its calls. It returns `result`, or calls it if callable."""
        crate = self._crate

        def method(*args: object, **kwargs: object) -> object:
            kept_args = tuple(_snapshot(value) for value in args)
            kept_kwargs = {key: _snapshot(value) for key, value in kwargs.items()}
            crate.calls.append(
                Call(self._name, name, kept_args, kept_kwargs, crate.timeline.now_mu)
            )
            logger.info("%s.%s was called with %r and %r", self._name, name, args, kwargs)
            if self._is_controller:
                crate.spend(crate.speeds.rpc)
            if callable(result):
                return result(*args, **kwargs)
            return copy.deepcopy(result)

        # The compiler learns from this annotation what type the kernel gets back.
        if inspect.isfunction(result) or inspect.ismethod(result):
            return_type = inspect.get_annotations(result, eval_str=True).get("return")
        else:
            return_type = _kernel_type(result)
        method.__annotations__ = {"return": return_type}
        method.stands_in = True  # type: ignore[attr-defined]
        return method


class Missing:
    """A device that has no stand-in, when kernels are compiled.

    The drivers' `Unemulated` will not do here. Its error is also an AttributeError, which ARTIQ's
    compiler would replace by a message of its own.
    """

    def __init__(self, dmgr: DeviceSource, name: str, **ignored: object) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> NoReturn:
        # At the end of a run, ARTIQ calls `close` on each device that has it.
        if attribute.startswith("_") or attribute in (*_PROBED_BY_ARTIQ, "close"):
            raise AttributeError(attribute)
        raise NotEmulated(f"{self._name}.{attribute} is not emulated. {STAND_IN_ADVICE}")


def is_stand_in_call(function: object) -> bool:
    """Tell whether a host function is a stand-in's method, which accounts for its own time."""
    return getattr(function, "stands_in", False) is True


def check_stand_ins(device_db: DeviceDb, given: StandIns) -> dict[str, dict[str, object]]:
    """Return what each stand-in's methods return, by the device's name with any alias followed.

    Raise InputError if `given` is malformed, or names a device that our own kernels need.
    """
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"stand_ins must be a list of device names or a dict, not {given!r}")
    checked: dict[str, dict[str, object]] = {}
    for name in given:
        if not isinstance(name, str) or name not in device_db:
            raise unknown("device for a stand-in", str(name), list(device_db))
        results = given[name] if isinstance(given, Mapping) else {}
        if not isinstance(results, Mapping) or not all(isinstance(key, str) for key in results):
            raise InputError(
                f"the stand-in {name!r} needs a dict from method names to what they return, such "
                f"as {{'read': 1.5}} or {{}}, not {results!r}"
            )
        final_name, _ = resolve(device_db, name)
        if final_name in _needed_devices(device_db):
            raise InputError(f"{name!r} cannot be a stand-in, since the emulated ion needs it")
        checked.setdefault(final_name, {}).update(results)
    return checked


def _needed_devices(device_db: DeviceDb) -> set[str]:
    """Return the devices that our own kernels use, directly or through another."""
    needed = set()
    to_visit = ["core", "core_dma", DEVICE]
    while to_visit:
        name = to_visit.pop()
        if name not in device_db or name in needed:
            continue
        needed.add(name)
        entry = device_db[name]
        if name != "core":  # Our kernels do not use the controllers that the core's entry names.
            to_visit += _names_in(entry.get("arguments") if isinstance(entry, dict) else entry)
    core_name, _ = resolve(device_db, "core")
    return needed | {core_name}


def _names_in(value: object) -> Iterator[str]:
    """Yield every string in an alias or in an entry's arguments, as each may name a device."""
    if isinstance(value, str):
        yield value.partition(":")[0]  # A sync value such as "eeprom0:64" names an EEPROM.
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _names_in(item)


def _kernel_type(value: object) -> object:
    """Return the annotation under which a kernel can receive a value, or None if there is none."""
    if isinstance(value, bool | np.bool_):
        return bool
    if isinstance(value, int | np.integer):
        is_wide = isinstance(value, np.int64) or signed(int(value)) != int(value)
        return np.int64 if is_wide else np.int32
    if isinstance(value, float):
        return float
    if isinstance(value, str):
        return str
    if isinstance(value, tuple):
        parts = tuple(_kernel_type(part) for part in value)
        return None if None in parts else tuple[parts]  # type: ignore[valid-type]
    if isinstance(value, list) and value:
        element = _kernel_type(value[0])
        return None if element is None else list[element]  # type: ignore[valid-type]
    if isinstance(value, np.ndarray) and value.size and HAVE_ARTIQ:
        return _kernel_array_type(value)
    return None


def _kernel_array_type(array: np.ndarray) -> object:
    """Return ARTIQ's type for an array, or None if a kernel cannot hold its dtype."""
    from artiq.language.types import TArray, TBool, TFloat, TInt32, TInt64

    elements = {"bool": TBool, "int32": TInt32, "int64": TInt64, "float64": TFloat}
    if array.dtype.name not in elements:
        return None
    return TArray(elements[array.dtype.name], array.ndim)


def _snapshot(value: object) -> object:
    """Copy an argument that the caller may go on to change."""
    return copy.deepcopy(value) if isinstance(value, list | np.ndarray) else value
