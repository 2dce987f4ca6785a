"""Our offline versions of ARTIQ's device, dataset and argument managers.

An experiment's `get_device`, `set_dataset` and `get_argument` call these. Their methods therefore
have the names and the parameters that ARTIQ gives them.

Offline means without an ARTIQ master. PYON is the text notation in which ARTIQ sends values.
"""

import importlib
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.experiments.loop.live import PREFIX
from modcool_artiq.lab.stored_values import StoredValues
from modcool_artiq.language import ExplicitScan, PYONValue, Scannable, ScanObject
from modcool_artiq.wiring.entry import resolve


class DeviceManager:
    """Builds the drivers of one run, each when it is first asked for.

    Emulated drivers find here the `crate`, which outlasts the run, and the lab's clock `now`.
    `now()` is a Unix time, in seconds since 1970. It advances only as the emulated crate plays.
    `virtual_devices` are those that no database lists, such as the scheduler.
    """

    def __init__(
        self,
        device_db: dict[str, Any],
        crate: Crate,
        now: Callable[[], float],
        virtual_devices: Mapping[str, object],
    ) -> None:
        self._device_db = device_db
        self._drivers = dict(virtual_devices)
        self.crate = crate
        self.now = now

    def get_device_db(self) -> dict[str, Any]:
        """Return the device database."""
        return self._device_db

    def get(self, name: str) -> object:
        """Return the driver of a device. An alias gives the same driver as the true name."""
        if name in self._drivers:
            return self._drivers[name]
        true_name, entry = resolve(self._device_db, name)
        if true_name not in self._drivers:
            driver_class = getattr(importlib.import_module(entry["module"]), entry["class"])
            self._drivers[true_name] = driver_class(self, **entry.get("arguments", {}))
        return self._drivers[true_name]


class Broadcasts(dict[str, Any]):
    """The datasets that outlast a run but not the process, as a dashboard would show them.

    If there is a `watcher`, it is called with the key and the value whenever one is set.
    """

    watcher: Callable[[str, Any], None] | None = None

    def follow_progress(self, show: Callable[[str, float], None]) -> None:
        """Have `show` called with the name of a run's current task, and the fraction done."""

        def watch(key: str, progress: Any) -> None:
            if key == f"{PREFIX}.progress":
                show(progress["task"], progress["done"] / progress["total"])

        self.watcher = watch


class DatasetManager:
    """The datasets of one run.

    As in ARTIQ, broadcasting a dataset without `persist` takes it off the disk. Also as in ARTIQ,
    the word "archive" has three uses, which all concern the run's results file:

    - `set(..., archive=True)` puts a dataset into `local`, which is the file's group "datasets".
    - `get(..., archive=True)` puts a dataset that is not in `local` into the attribute `archive`.
    - That attribute is the file's group "archive". It records what the run has read from outside.
    """

    def __init__(self, stored: StoredValues, broadcasts: Broadcasts) -> None:
        self._stored = stored
        self._broadcasts = broadcasts
        # For each dataset that this run has broadcast, whether it is on the disk too.
        self._is_persistent: dict[str, bool] = {}
        self.local: dict[str, object] = {}
        self.archive: dict[str, object] = {}
        self.metadata: dict[str, Mapping[str, object]] = {}

    def set(
        self,
        key: str,
        value: object,
        metadata: Mapping[str, object],
        broadcast: bool,
        persist: bool,
        archive: bool,
    ) -> None:
        """Set a dataset. The flags put it in the dashboard, on the disk and in the results file."""
        self.metadata[key] = metadata
        self.local.pop(key, None)
        if archive:
            self.local[key] = value

        was_broadcast = key in self._is_persistent
        if persist:
            self._stored.store(key, value)
        elif broadcast or was_broadcast:
            self._stored.forget(key)

        if broadcast or persist:
            self._broadcasts[key] = value
            self._is_persistent[key] = persist
            if self._broadcasts.watcher:
                self._broadcasts.watcher(key, value)
        elif was_broadcast:
            del self._broadcasts[key]
            del self._is_persistent[key]

    def get(self, key: str, archive: bool = False) -> Any:
        """Return a dataset, or raise KeyError. With `archive`, keep a copy in the results file."""
        if key in self.local:
            return self.local[key]
        try:  # The disk comes first, since another process may have written there.
            value = self._stored[key]
        except KeyError:
            value = self._broadcasts[key]
        if archive:
            self.archive[key] = value
        return value

    def mutate(self, key: str, index: object, value: object) -> None:
        """Change an element or a slice of a dataset that this run has set."""
        # (2, 5) means [2:5], and ((0, 2), (1, 3)) means [0:2, 1:3].
        if isinstance(index, tuple):  # A kernel passes a slice as a tuple of its bounds.
            if isinstance(index[0], tuple):
                index = tuple(slice(*bounds) for bounds in index)
            else:
                index = slice(*index)
        dataset = self._own_dataset(key)
        dataset[index] = value
        self._store_if_persistent(key, dataset)

    def append_to(self, key: str, value: object) -> None:
        """Append to a list that this run has set."""
        dataset = self._own_dataset(key)
        dataset.append(value)
        self._store_if_persistent(key, dataset)

    def _own_dataset(self, key: str) -> Any:
        if key not in self.metadata:
            raise KeyError(f"the dataset {key!r} must be set before it is changed")
        return self.get(key)

    def _store_if_persistent(self, key: str, dataset: object) -> None:
        if self._is_persistent.get(key):
            self._stored.store(key, dataset)


class ArgumentProcessor(Protocol):
    """The declaration of an experiment's argument, such as ARTIQ's `NumberValue`."""

    def default(self) -> object: ...

    def process(self, value: Any, /) -> object: ...


class ArgumentManager:
    """The arguments given for one run. A scan may also be given as a list, or as one number."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given
        self._asked_for: list[str] = []

    def get(
        self, key: str, processor: ArgumentProcessor, group: str | None, tooltip: str | None
    ) -> object:
        """Return the value that was given for an argument, or else its default."""
        self._asked_for.append(key)
        try:
            if key in self._given:
                return _processed(processor, self._given[key])
            return processor.default()
        except InputError:
            raise
        except Exception as error:  # ARTIQ's processors raise errors of many kinds.
            if key not in self._given:
                raise InputError(f"the argument {key} is needed") from None
            given = self._given[key]
            raise InputError(f"the argument {key} cannot be {given!r}: {error}") from None

    def check_all_used(self) -> None:
        """Refuse any given value that the experiment did not ask for."""
        for key in self._given:
            if key not in self._asked_for:
                raise unknown("argument", key, self._asked_for)


class Managers(NamedTuple):
    """The four things from which ARTIQ builds an experiment.

    An experiment's `set_default_scheduling` writes its preferred priority, pipeline and flush into
    `scheduler_defaults`. An offline run starts with it empty, and never reads it.
    """

    devices: DeviceManager
    datasets: DatasetManager
    arguments: ArgumentManager
    scheduler_defaults: dict[str, object]


def as_submitted(value: object) -> object:
    """Return an argument in the plain form that a client would submit, and a results file holds."""
    if isinstance(value, ScanObject):
        return {name: as_submitted(setting) for name, setting in value.describe().items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    return value


def _processed(processor: ArgumentProcessor, given: object) -> object:
    """Return the value that an experiment gets for a given argument."""
    if isinstance(processor, PYONValue) and not isinstance(given, str):
        return given  # The dashboard would send text to decode, but this is the value itself.
    if isinstance(processor, Scannable) and not isinstance(given, Mapping):
        points = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(point, numbers.Real) for point in points):
            raise ValueError("give a scan object, a list of numbers or one number")
        given = ExplicitScan([as_submitted(point) for point in points]).describe()
    return processor.process(given)
