"""Decide which of a lab folder's stored calibration values are in force.

A folder can have two stores: the master's `dataset_db.mdb`, and `modcool.sqlite` of offline runs.
This is the whole rule:

- The real apparatus has the values that the master stored for it, and no others.
- The emulator has, for each value, whichever was stored last: by the real apparatus, by an
  emulated run under the master, or by an offline run.

Offline runs write only to `modcool.sqlite`, so they never change what the master will use.

A value is in force if the next run would use it. A rehearsal is a run on the emulator, and an
offline run is one without an ARTIQ master. The master keeps the real apparatus's values and the
emulator's apart by a namespace, which begins their keys. Each value has three datasets: its number,
its history, and the verdict of its last check.
"""

import enum
import hashlib
import time
from collections.abc import Iterator, Mapping

from modcool_artiq.calibration.store import (
    EMULATED_NAMESPACE,
    NAMESPACE,
    HealthState,
    ReadOnlyDatasets,
    Store,
    dataset_keys,
    value_name,
)
from modcool_artiq.errors import InputError
from modcool_artiq.lab.folder import Folder
from modcool_artiq.lab.master_file import MASTER_FILE_NAME, read_master_file
from modcool_artiq.model.calibration import QUANTITIES

# The offline clock follows the emulated timeline, and an edit in the dashboard has no time at all.
# So clocks cannot tell which store had a value last. Instead, an offline run notes a fingerprint of
# the master's value beside its own. If the fingerprint no longer fits, the master has stored since.
_FINGERPRINT_PREFIX = f"{EMULATED_NAMESPACE}.replaces."
_NO_FINGERPRINT = ""


class ValueSource(enum.StrEnum):
    """Where a value in force comes from."""

    APPARATUS = "apparatus"  # The master stored it for the real apparatus.
    MASTER_REHEARSAL = "master_rehearsal"  # The master stored it for the emulator.
    OFFLINE_REHEARSAL = "offline_rehearsal"  # `modcool run` or a `Lab` stored it.
    DEVICE_DB = "device_db"  # The `modcool` entry gives it, or the wiring implies it.
    DATA_SHEET = "data_sheet"  # It describes the emulated ion, without the ion's hidden offsets.
    DEFAULT = "default"  # Nobody gave it, so it is this package's.


_NAMESPACES = {ValueSource.APPARATUS: NAMESPACE, ValueSource.MASTER_REHEARSAL: EMULATED_NAMESPACE}


class _DatasetsInMemory(dict[str, object]):
    """Lets a store write into a dict."""

    def get_dataset(self, key: str, default: object = None, archive: bool = False) -> object:
        return self.get(key, default)

    def set_dataset(self, key: str, value: object, **options: object) -> None:
        self[key] = value


def _time_of_last_entry(datasets: Mapping[str, object], namespace: str, name: str) -> float:
    """Return the Unix time at which a value was last stored, or 0 if its history does not say."""
    try:
        history = Store(ReadOnlyDatasets(datasets), namespace, {}).history(name)
    except InputError:  # The damage is reported if this value turns out to be in force.
        return 0.0
    return history[-1].time if history else 0.0


class StoredValues(Mapping[str, object]):
    """A folder's persistent datasets as an offline run sees them.

    They are those of `modcool.sqlite`. But a calibration value that the master stored last appears
    in place of the emulator's own. The master's file is read once, when this object is made.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.master_file = folder.path / MASTER_FILE_NAME
        self.master: Mapping[str, object] = {}
        # The reason why the master's file is there but has not been read.
        self.master_unread: InputError | None = None
        if self.master_file.exists():
            try:
                self.master = read_master_file(self.master_file)
            except InputError as error:
                self.master_unread = error
        # The seconds by which the emulated clock is ahead of the real one.
        self._clock_lead = folder.birth + folder.age - time.time()
        # For each value that the master has, the one of its namespaces that had it last.
        self._master_sources: dict[str, ValueSource] = {}
        for name in QUANTITIES:
            if source := self._newest_in_master(name):
                self._master_sources[name] = source

    # The rule.

    def source_of(self, name: str) -> ValueSource | None:
        """Return which store has the emulator's value of this name, or None if neither has."""
        in_master = self._master_sources.get(name)
        if not self.is_stored_offline(name):
            return in_master
        if in_master is not None and self._master_stored_last(name, in_master):
            return in_master
        return ValueSource.OFFLINE_REHEARSAL

    def _newest_in_master(self, name: str) -> ValueSource | None:
        """Return which of the master's two namespaces stored a value last, if either has it."""
        times = {}
        for source, namespace in _NAMESPACES.items():
            value_key, history_key, _ = dataset_keys(namespace, name)
            if value_key in self.master or history_key in self.master:
                times[source] = _time_of_last_entry(self.master, namespace, name)
        if times:
            return max(times, key=times.__getitem__)
        if any(key in self.master for key in dataset_keys(EMULATED_NAMESPACE, name)):
            return ValueSource.MASTER_REHEARSAL  # A measurement failed, and left only its verdict.
        return None

    def _master_stored_last(self, name: str, in_master: ValueSource) -> bool:
        """Tell whether the master has changed a value since an offline run last did."""
        noted = self.folder.datasets.get(_FINGERPRINT_PREFIX + name)
        if noted is not None:
            # It has if it holds the value now, and in another state than the one that was noted.
            return self._fingerprint(name) not in (noted, _NO_FINGERPRINT)
        # That run did not read the master's file, so only the two clocks can tell.
        master_time = _time_of_last_entry(self.master, _NAMESPACES[in_master], name)
        return master_time > _time_of_last_entry(self.folder.datasets, EMULATED_NAMESPACE, name)

    def _fingerprint(self, name: str) -> str:
        """Return a text that changes whenever the master stores this value, or a user edits it."""
        if name not in self._master_sources:
            return _NO_FINGERPRINT
        value_key, history_key, _ = dataset_keys(_NAMESPACES[self._master_sources[name]], name)
        value, history = self.master.get(value_key), self.master.get(history_key)
        if value is None and history is None:
            return _NO_FINGERPRINT
        return hashlib.sha256(repr((value_key, value, history)).encode()).hexdigest()

    # What each store has.

    def is_stored_offline(self, name: str) -> bool:
        """Tell whether `modcool.sqlite` has anything on this value, be it in force or not."""
        return any(key in self.folder.datasets for key in dataset_keys(EMULATED_NAMESPACE, name))

    @property
    def has_real_values(self) -> bool:
        """Whether the master has stored anything for the real apparatus."""
        return any(value_name(NAMESPACE, key) for key in self.master)

    def real_values_for_emulator(self) -> dict[str, float]:
        """Return the real apparatus's values, except any that a master's rehearsal stored later."""
        store = Store(ReadOnlyDatasets(self.master), NAMESPACE, {})
        return {
            name: value
            for name, value in store.in_force().items()
            if self._master_sources.get(name) is ValueSource.APPARATUS and store.is_stored(name)
        }

    # The datasets.

    def __getitem__(self, key: str) -> object:
        name = value_name(EMULATED_NAMESPACE, key)
        if name is None or not self._comes_from_master(name):
            return self.folder.datasets[key]
        return self._copy_from_master(name)[key]

    def __iter__(self) -> Iterator[str]:
        keys = dict.fromkeys(self.folder.datasets)
        for name in self._master_sources:
            if self._comes_from_master(name):
                keys.update(dict.fromkeys(dataset_keys(EMULATED_NAMESPACE, name)))
        return iter(keys)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def store(self, key: str, value: object) -> None:
        """Keep a persistent dataset in `modcool.sqlite`.

        A calibration value of the master's is first copied there, so that its history goes on.
        """
        changes: dict[str, object] = {}
        name = value_name(EMULATED_NAMESPACE, key)
        if name is not None:
            if self._comes_from_master(name):
                changes.update(self._copy_from_master(name))
            fingerprint = None if self.master_unread else self._fingerprint(name)
            changes[_FINGERPRINT_PREFIX + name] = fingerprint
        changes[key] = value
        self.folder.store_together(changes)

    def forget(self, key: str) -> None:
        """Delete a persistent dataset from `modcool.sqlite`, if it is there."""
        self.folder.forget(key)

    def _comes_from_master(self, name: str) -> bool:
        return (
            name in self._master_sources
            and self.source_of(name) is not ValueSource.OFFLINE_REHEARSAL
        )

    def _copy_from_master(self, name: str) -> dict[str, object]:
        """Return the master's datasets of one value, as datasets of the offline emulator.

        Nothing is written to disk. A value of the real apparatus is marked as unchecked, since it
        may not be true of the emulated ion.
        """
        keys = dataset_keys(EMULATED_NAMESPACE, name)
        datasets = _DatasetsInMemory({key: self.folder.datasets.get(key) for key in keys})
        source = self._master_sources[name]
        masters_store = Store(ReadOnlyDatasets(self.master), _NAMESPACES[source], {})
        store = Store(datasets, EMULATED_NAMESPACE, {})
        store.copy_from(masters_store, name, self._clock_lead)
        if source is ValueSource.APPARATUS:
            store.doubt(name, HealthState.UNCHECKED, "from the real apparatus")
        return datasets
