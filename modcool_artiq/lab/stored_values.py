"""Decide which of a lab folder's stored calibration values are in force.

A folder can have two stores: the master's `dataset_db.mdb`, and `modcool.sqlite` of offline runs.
This is the whole rule:

- The real apparatus has the values that the master stored for it, and no others.
- The emulator has, for each value, whichever was stored last: by the real apparatus, by an
  emulated run under the master, or by an offline run.

There is one exception. An edit in the dashboard has no time. So between the master's real value and
its rehearsal's, the later history entry wins, unless an offline run's note shows the true order.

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
from typing import TypedDict, cast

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
# So clocks cannot tell which store had a value last. Instead, an offline run keeps a `_MasterNote`
# beside its own value, under this prefix. If the note no longer fits, the master has stored since.
_NOTE_PREFIX = f"{EMULATED_NAMESPACE}.replaces."


class ValueSource(enum.StrEnum):
    """Where a value in force comes from."""

    APPARATUS = "apparatus"  # The master stored it for the real apparatus.
    MASTER_REHEARSAL = "master_rehearsal"  # The master stored it for the emulator.
    OFFLINE_REHEARSAL = "offline_rehearsal"  # `modcool run` or a `Lab` stored it.
    DEVICE_DB = "device_db"  # The `modcool` entry gives it, or the wiring implies it.
    DATA_SHEET = "data_sheet"  # It describes the emulated ion, without the ion's hidden offsets.
    DEFAULT = "default"  # Nobody gave it, so it is this package's.


_NAMESPACES = {ValueSource.APPARATUS: NAMESPACE, ValueSource.MASTER_REHEARSAL: EMULATED_NAMESPACE}


class _MasterNote(TypedDict):
    """What the master had of one value when an offline run last stored that value.

    `fingerprints` has one for each `ValueSource` of the master's that held the value. `newest` is
    the source that had stored it last.
    """

    fingerprints: dict[str, str]
    newest: str | None


class _DatasetsInMemory(dict[str, object]):
    """Lets a store write into a dict."""

    def get_dataset(self, key: str, default: object = None, archive: bool = False) -> object:
        return self.get(key, default)

    def set_dataset(self, key: str, value: object, **options: object) -> None:
        self[key] = value


def _time_of_last_entry(datasets: Mapping[str, object], namespace: str, name: str) -> float:
    """Return the Unix time at which a value was last stored, or 0 if its history does not say."""
    try:
        return Store(ReadOnlyDatasets(datasets), namespace, {}).time_of_last_entry(name) or 0.0
    except InputError:  # The damage is reported if this value turns out to be in force.
        return 0.0


def _value_names(datasets: Mapping[str, object], namespace: str) -> set[str]:
    """Return the names of the values that have a dataset in a namespace, declared or not."""
    return {name for key in datasets if (name := value_name(namespace, key))}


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
        # The names come from the master's keys, since a lab may declare its own values later.
        names = _value_names(self.master, NAMESPACE) | _value_names(self.master, EMULATED_NAMESPACE)
        # For each value that the master has, the one of its namespaces whose history is newer.
        self._master_sources: dict[str, ValueSource] = {}
        for name in sorted(names):
            if source := self._newest_by_history(name):
                self._master_sources[name] = source

    # The rule.

    def source_of(self, name: str) -> ValueSource | None:
        """Return which store has the emulator's value of this name, or None if neither has."""
        in_master = self._newest_in_master(name)
        if not self.is_stored_offline(name):
            return in_master
        if in_master is not None and self._master_stored_last(name, in_master):
            return in_master
        return ValueSource.OFFLINE_REHEARSAL

    def _newest_in_master(self, name: str) -> ValueSource | None:
        """Return which of the master's two namespaces stored a value last, if either has it.

        An offline run's note is asked before the histories, since it also shows edits by hand.
        """
        if name not in self._master_sources:
            return None
        note = self._note(name)
        if note is not None:
            changed = self._changed_since(note, name)
            if len(changed) == 1:
                return changed[0]
            if not changed and note["newest"] in self._fingerprints(name):
                return ValueSource(note["newest"])
        return self._master_sources[name]

    def _newest_by_history(self, name: str) -> ValueSource | None:
        """Return which of the master's two namespaces has the later history entry of a value."""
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
        note = self._note(name)
        if note is not None:
            return bool(self._changed_since(note, name))
        # That run did not read the master's file, so only the two clocks can tell.
        master_time = _time_of_last_entry(self.master, _NAMESPACES[in_master], name)
        return master_time > _time_of_last_entry(self.folder.datasets, EMULATED_NAMESPACE, name)

    def _note(self, name: str) -> _MasterNote | None:
        """Return what an offline run has noted of the master's value, if one has."""
        note = self.folder.datasets.get(_NOTE_PREFIX + name)
        return cast(_MasterNote, note) if isinstance(note, dict) else None

    def _changed_since(self, note: _MasterNote, name: str) -> list[ValueSource]:
        """Return the master's sources that hold a value in another state than the noted one."""
        return [
            ValueSource(source)
            for source, fingerprint in self._fingerprints(name).items()
            if fingerprint != note["fingerprints"].get(source)
        ]

    def _fingerprints(self, name: str) -> dict[str, str]:
        """Return a text for each of the master's sources that holds a value.

        The text changes whenever the master stores the value there, or a user edits it.
        """
        fingerprints = {}
        for source, namespace in _NAMESPACES.items():
            value_key, history_key, _ = dataset_keys(namespace, name)
            value, history = self.master.get(value_key), self.master.get(history_key)
            if value is not None or history is not None:
                state = repr((value, history))
                fingerprints[source.value] = hashlib.sha256(state.encode()).hexdigest()
        return fingerprints

    # What each store has.

    def names(self) -> list[str]:
        """Return the name of every value that either store has, declared or not."""
        return sorted(
            {*self._master_sources, *_value_names(self.folder.datasets, EMULATED_NAMESPACE)}
        )

    def number_in(self, source: ValueSource, name: str) -> object:
        """Return what one source has stored as a value's number, or None."""
        if source is ValueSource.OFFLINE_REHEARSAL:
            value_key, _, _ = dataset_keys(EMULATED_NAMESPACE, name)
            return self.folder.datasets.get(value_key)
        value_key, _, _ = dataset_keys(_NAMESPACES[source], name)
        return self.master.get(value_key)

    def is_real_value_edited(self, name: str) -> bool:
        """Tell whether the real apparatus has a number that is not the last of its history."""
        store = Store(ReadOnlyDatasets(self.master), NAMESPACE, {})
        try:
            return store.is_stored(name) and store.is_edited(name)
        except InputError:  # The damage is reported if this value turns out to be in force.
            return False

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
            if store.is_stored(name) and self._newest_in_master(name) is ValueSource.APPARATUS
        }

    # The datasets.

    def __getitem__(self, key: str) -> object:
        name = value_name(EMULATED_NAMESPACE, key)
        if name is not None and (source := self._source_to_copy(name)):
            return self._copy_from_master(name, source)[key]
        return self.folder.datasets[key]

    def __iter__(self) -> Iterator[str]:
        keys = dict.fromkeys(self.folder.datasets)
        for name in self._master_sources:
            if self._source_to_copy(name):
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
            if source := self._source_to_copy(name):
                changes.update(self._copy_from_master(name, source))
            note = None
            if not self.master_unread:
                note = _MasterNote(
                    fingerprints=self._fingerprints(name), newest=self._newest_in_master(name)
                )
            changes[_NOTE_PREFIX + name] = note
        changes[key] = value
        self.folder.store_together(changes)

    def forget(self, key: str) -> None:
        """Delete a persistent dataset from `modcool.sqlite`, if it is there."""
        self.folder.forget(key)

    def _source_to_copy(self, name: str) -> ValueSource | None:
        """Return the master's source of a value, if that is in force and the value is declared."""
        if name not in self._master_sources or name not in QUANTITIES:
            return None
        source = self.source_of(name)
        return None if source is ValueSource.OFFLINE_REHEARSAL else source

    def _copy_from_master(self, name: str, source: ValueSource) -> dict[str, object]:
        """Return the master's datasets of one value, as datasets of the offline emulator.

        Nothing is written to disk. A value of the real apparatus is marked as unchecked, since it
        may not be true of the emulated ion.
        """
        keys = dataset_keys(EMULATED_NAMESPACE, name)
        datasets = _DatasetsInMemory({key: self.folder.datasets.get(key) for key in keys})
        masters_store = Store(ReadOnlyDatasets(self.master), _NAMESPACES[source], {})
        store = Store(datasets, EMULATED_NAMESPACE, {})
        store.copy_from(masters_store, name, self._clock_lead)
        if source is ValueSource.APPARATUS:
            store.doubt(name, HealthState.UNCHECKED, "from the real apparatus")
        return datasets
