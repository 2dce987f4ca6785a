"""The calibration values in force in a lab folder, and where each of them came from.

`stored_values` has the rule for which stored value counts. A value that is not stored comes from
the emulated ion's data sheet, else from the device database, else from this package's defaults.

A value is in force if the next run would use it. A rehearsal is a run on the emulator, and an
offline run is one without an ARTIQ master. The data sheet is the calibration values that the
emulated ion's parameters imply. A namespace begins the keys of stored values: `NAMESPACE` for the
real apparatus, and `EMULATED_NAMESPACE` for the emulator.
"""

import collections
import functools
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from modcool_artiq.calibration.store import EMULATED_NAMESPACE, NAMESPACE, Store
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.errors import InputError
from modcool_artiq.lab.emulated_database import (
    LabDatabase,
    emulate_database,
    find_database,
    read_only_store,
)
from modcool_artiq.lab.folder import FILE_NAME, Folder
from modcool_artiq.lab.master_file import read_master_file
from modcool_artiq.lab.rehearsal_warnings import rehearsal_warnings
from modcool_artiq.lab.stored_values import StoredValues, ValueSource
from modcool_artiq.model.calibration import QUANTITIES, Calibration


class UndeclaredValue(NamedTuple):
    """A stored value of a lab's own step, whose declaration has not been loaded."""

    name: str
    value: object
    source: ValueSource


@dataclass(frozen=True)
class ValuesInForce:
    """The values that the real apparatus, or the emulator, would use now.

    `store` holds them, for reading only. `sources` tells where each came from, and `labels` puts
    each source into words. `file` is the store that was chiefly read, and `now` is the Unix time
    by which the values age. `warnings` are sentences on what could mislead the user.
    """

    store: Store
    sources: Mapping[str, ValueSource]
    labels: Mapping[ValueSource, str]
    file: Path
    now: float
    undeclared: list[UndeclaredValue]
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def calibration(self) -> Calibration:
        """The values, with the wiring's timing. A stored value out of bounds raises InputError."""
        return self.store.current()

    @property
    def emulated(self) -> bool:
        """Whether these are the emulator's values, and not the real apparatus's."""
        return self.store.namespace == EMULATED_NAMESPACE

    @property
    def source(self) -> str:
        """Where the values came from, such as "12 from dataset_db.mdb (real apparatus), ..."."""
        counts = collections.Counter(self.sources.values())
        parts = [f"{counts[each]} from {self.labels[each]}" for each in ValueSource if counts[each]]
        return ", ".join(parts)


def values_in_force(
    folder: str | os.PathLike[str], emulated: bool = False, database: LabDatabase | None = None
) -> ValuesInForce:
    """Return the values in force in a lab folder. Nothing is written or created.

    They are the real apparatus's if the folder has one, which is when its device database
    describes hardware or its master has stored real values. Otherwise, or with `emulated`, they
    are the emulator's. `database` takes the place of the folder's own device database.
    """
    path = Path(folder)
    if not path.is_dir():
        raise InputError(f"--dir must be a lab folder, and {path} is no folder")
    stored = StoredValues(Folder(path))
    database = database or find_database(path)
    if not emulated and (stored.has_real_values or database.describes_hardware):
        return values_of_apparatus(stored, database)
    if stored.master_unread and not stored.folder.file.exists():
        raise stored.master_unread  # The master has all the values that were ever stored here.
    device_db = emulate_database(database, stored.real_values_for_emulator())
    return values_of_emulator(stored, database, device_db, stored.folder.birth + stored.folder.age)


def values_of_apparatus(stored: StoredValues, database: LabDatabase) -> ValuesInForce:
    """Return the values that a master would use on the real apparatus."""
    if stored.master_unread:
        raise stored.master_unread
    warnings = []
    rehearsals = (ValueSource.MASTER_REHEARSAL, ValueSource.OFFLINE_REHEARSAL)
    if rehearsed := [name for name in QUANTITIES if stored.source_of(name) in rehearsals]:
        warnings.append(
            "These are the real apparatus's values. Rehearsals have their own for "
            f"{', '.join(rehearsed)}, which `modcool status --emulated` shows."
        )
    return _values_of_master(stored.master_file, stored.master, NAMESPACE, database, warnings)


def values_of_emulator(
    stored: StoredValues, database: LabDatabase, device_db: DeviceDb, now: float
) -> ValuesInForce:
    """Return the values of offline runs on `device_db`, which is `database` as it is emulated."""
    store = read_only_store(stored, EMULATED_NAMESPACE, device_db)
    stored_sources = {}
    for name in QUANTITIES:
        if source := stored.source_of(name):
            stored_sources[name] = source
    file = stored.folder.file
    if stored_sources and ValueSource.OFFLINE_REHEARSAL not in stored_sources.values():
        file = stored.master_file
    return ValuesInForce(
        store=store,
        sources=_sources(store, stored_sources, database),
        labels=_labels(stored.master_file, database, device_db),
        file=file,
        now=now,
        undeclared=_undeclared_on_emulator(stored),
        warnings=tuple(rehearsal_warnings(stored, device_db)),
    )


def values_in_master_file(file: Path, emulated: bool, database: LabDatabase) -> ValuesInForce:
    """Return the values that a master with this file would use, whatever offline runs have stored.

    They are the real apparatus's, unless `emulated` is true or the file has no real ones.
    """
    datasets = read_master_file(file)
    namespace = Store.reading(datasets, emulated).namespace
    return _values_of_master(file, datasets, namespace, database, warnings=[])


def _values_of_master(
    file: Path,
    datasets: Mapping[str, object],
    namespace: str,
    database: LabDatabase,
    warnings: list[str],
) -> ValuesInForce:
    """Return the values in one namespace of a master's `datasets`, which were read from `file`."""
    if namespace == NAMESPACE:
        source = ValueSource.APPARATUS
        device_db = hardware_of(database.entries)
    else:
        source = ValueSource.MASTER_REHEARSAL
        device_db = emulate_database(database, real_values={})
    store = read_only_store(datasets, namespace, device_db)
    return ValuesInForce(
        store=store,
        sources=_sources(store, dict.fromkeys(QUANTITIES, source), database),
        labels=_labels(file, database, device_db),
        file=file,
        now=time.time(),
        undeclared=_undeclared(datasets, namespace, source),
        warnings=tuple(warnings),
    )


def _sources(
    store: Store, stored_sources: Mapping[str, ValueSource], database: LabDatabase
) -> dict[str, ValueSource]:
    """Return the source of every value. `stored_sources` has it for those that are stored."""
    # A store's `defaults` come from the device database and, on the emulator, from the data sheet.
    # A store for the hardware has only the former, which tells the two apart.
    in_database = read_only_store({}, NAMESPACE, hardware_of(database.entries)).defaults
    sources = {}
    for name in QUANTITIES:
        if name in stored_sources and store.is_stored(name):
            sources[name] = stored_sources[name]
        elif name not in store.defaults:
            sources[name] = ValueSource.DEFAULT
        elif store.defaults[name] == in_database.get(name):
            sources[name] = ValueSource.DEVICE_DB
        else:
            sources[name] = ValueSource.DATA_SHEET
    return sources


def _undeclared(
    datasets: Mapping[str, object], namespace: str, source: ValueSource
) -> list[UndeclaredValue]:
    """Return the values of a namespace that neither we nor a loaded extension have declared."""
    prefix = f"{namespace}.calibration."
    found = []
    for key in datasets:
        name = key.removeprefix(prefix)
        if key.startswith(prefix) and name not in QUANTITIES and datasets[key] is not None:
            found.append(UndeclaredValue(name, datasets[key], source))
    return found


def _undeclared_on_emulator(stored: StoredValues) -> list[UndeclaredValue]:
    """Return each undeclared value once, as the emulator would have it if it were declared."""
    found = []
    for name in stored.names():
        if name in QUANTITIES:
            continue
        source = stored.source_of(name)
        if source is None:
            continue
        value = stored.number_in(source, name)
        if value is not None:
            found.append(UndeclaredValue(name, value, source))
    return found


def _labels(
    master_file: Path, database: LabDatabase, device_db: DeviceDb
) -> dict[ValueSource, str]:
    """Return the words by which each source is shown."""
    if database.is_template:
        database_name = "the example device_db.py"
    elif database.file is None:
        database_name = "the device database"
    else:
        database_name = database.file.name
    ion_name = emulation_of(device_db).get("name", "emulated")
    return {
        ValueSource.APPARATUS: f"{master_file.name} (real apparatus)",
        ValueSource.MASTER_REHEARSAL: f"{master_file.name} (rehearsal)",
        ValueSource.OFFLINE_REHEARSAL: f"{FILE_NAME} (rehearsal)",
        ValueSource.DEVICE_DB: database_name,
        ValueSource.DATA_SHEET: f"the {ion_name} ion's data sheet",
        ValueSource.DEFAULT: "modcool's defaults",
    }
