"""The device, dataset and argument managers that an ARTIQ environment is built on."""

import importlib
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.lab.folder import Folder
from modcool_artiq.language import ExplicitScan, PYONValue, Scannable, ScanObject
from modcool_artiq.wiring.entry import resolve


class Devices:
    """One run's drivers. Emulated ones find the lasting `crate` and the clock `now` here."""

    def __init__(
        self, device_db: dict[str, Any], crate: Any, now: Callable[[], float], **virtual: Any
    ) -> None:
        self._device_db, self.crate, self.now, self._made = device_db, crate, now, virtual

    def get_device_db(self) -> dict[str, Any]:
        return self._device_db

    def get(self, name: str) -> Any:
        if name not in self._made:
            name, entry = resolve(self._device_db, name)
            if name not in self._made:
                driver = getattr(importlib.import_module(entry["module"]), entry["class"])
                self._made[name] = driver(self, **entry.get("arguments", {}))
        return self._made[name]


class Broadcasts(dict[str, Any]):
    """The datasets that outlast a run but not the process; `watcher` sees each change."""

    watcher: Callable[[str, Any], None] | None = None


class Datasets:
    """One run's datasets. As in ARTIQ, setting one without `persist` takes it off the disk."""

    def __init__(self, folder: Folder, broadcasts: Broadcasts) -> None:
        self._folder, self._broadcasts = folder, broadcasts
        self._persists: dict[str, bool] = {}  # For each dataset that this run has broadcast.
        self.local: dict[str, Any] = {}
        self.archive: dict[str, Any] = {}
        self.metadata: dict[str, dict[str, Any]] = {}

    def set(
        self,
        key: str,
        value: Any,
        metadata: dict[str, Any],
        broadcast: bool,
        persist: bool,
        archive: bool,
    ) -> None:
        self.metadata[key] = metadata
        self.local.pop(key, None)
        if archive:
            self.local[key] = value
        if persist:
            self._folder.store(key, value)
        elif broadcast or key in self._persists:
            self._folder.forget(key)
        if broadcast or persist:
            self._broadcasts[key], self._persists[key] = value, persist
            if self._broadcasts.watcher:
                self._broadcasts.watcher(key, value)
        elif key in self._persists:
            del self._persists[key], self._broadcasts[key]

    def get(self, key: str, archive: bool = False) -> Any:
        if key in self.local:
            return self.local[key]
        try:  # The folder comes first, since another process may have written there.
            value = self._folder.datasets[key]
        except KeyError:
            value = self._broadcasts[key]
        if archive:
            self.archive[key] = value
        return value

    def _change(self, key: str, change: Callable[[Any], None]) -> None:
        if key not in self.metadata:
            raise KeyError(f"the dataset {key!r} must be set before it is changed")
        change(target := self.get(key))
        if self._persists.get(key):
            self._folder.store(key, target)

    def mutate(self, key: str, index: Any, value: Any) -> None:
        if isinstance(index, tuple):  # Kernels pass slices as tuples.
            nested = isinstance(index[0], tuple)
            index = tuple(slice(*part) for part in index) if nested else slice(*index)
        self._change(key, lambda target: target.__setitem__(index, value))

    def append_to(self, key: str, value: Any) -> None:
        self._change(key, lambda target: target.append(value))


def as_submitted(value: Any) -> Any:
    """Return an argument in the plain form that a client would submit, and a results file holds."""
    if isinstance(value, ScanObject):
        return {name: as_submitted(setting) for name, setting in value.describe().items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, range) else value


def _processed(processor: Any, given: Any) -> Any:
    if isinstance(processor, PYONValue) and not isinstance(given, str):
        return given
    if isinstance(processor, Scannable) and not isinstance(given, Mapping):
        points = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(point, numbers.Real) for point in points):
            raise ValueError("give a scan object, a list of numbers or one number")
        given = ExplicitScan([as_submitted(point) for point in points]).describe()
    return processor.process(given)


class Arguments:
    """The values given for one run. A scan may also be a list, or one number."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = given
        self._asked: list[str] = []

    def get(self, key: str, processor: Any, group: str | None, tooltip: str | None) -> Any:
        self._asked.append(key)
        try:
            return (
                _processed(processor, self._given[key])
                if key in self._given
                else processor.default()
            )
        except InputError:
            raise
        except Exception as error:
            problem = (
                f"cannot be {self._given[key]!r}: {error}" if key in self._given else "is needed"
            )
            raise InputError(f"the argument {key} {problem}") from None

    def check_all_used(self) -> None:
        """Refuse any given value that the experiment did not ask for."""
        for key in self._given:
            if key not in self._asked:
                raise unknown("argument", key, self._asked)
