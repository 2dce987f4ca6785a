"""The calibration values in force in a lab folder, and where each of them came from.

`stored_values` has the rule for which stored value counts. A value that is not stored comes from
the emulated ion's data sheet, else from the device database, else from this package's defaults.
"""

import collections
import functools
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.store import EMULATED_NAMESPACE, NAMESPACE, ReadOnlyDatasets, Store
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.data_sheet import known_values
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.errors import InputError
from modcool_artiq.hardware import Apparatus
from modcool_artiq.lab.emulated_database import (
    DeviceEntries,
    LabDatabase,
    emulate_database,
    find_database,
)
from modcool_artiq.lab.folder import FILE_NAME, Folder
from modcool_artiq.lab.master_file import read_master_file
from modcool_artiq.lab.stored_values import Source, StoredValues
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.wiring.entry import DEVICE, read_wiring, resolve

# A value that has no tolerance of its own, such as a heating rate, agrees with the emulated ion's
# within this share. A smaller share would warn of differences that no forecast can resolve.
_ROUGH_AGREEMENT = 0.05


@dataclass(frozen=True)
class ValuesInForce:
    """The values that the real apparatus, or the emulator, would use now.

    `store` holds them, for reading only. `sources` tells where each came from, and `labels` puts
    each source into words. `file` is the store that was chiefly read, and `now` is the Unix time
    by which its values age. `warnings` are sentences on what could mislead the user.
    """

    store: Store
    sources: Mapping[str, Source]
    labels: Mapping[Source, str]
    file: Path
    now: float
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
        parts = [f"{counts[each]} from {self.labels[each]}" for each in Source if counts[each]]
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
    is_real = not emulated and (stored.has_real_values or database.describes_hardware)
    if stored.master_unread and (is_real or not stored.folder.file.exists()):
        raise stored.master_unread  # The master has all the stored values that could count.
    if is_real:
        return _values_of_apparatus(stored, database)
    device_db = emulate_database(database, stored.real_values_for_emulator())
    return values_of_emulator(stored, database, device_db, stored.folder.birth + stored.folder.age)


def values_in_master_file(file: Path, emulated: bool, database: LabDatabase) -> ValuesInForce:
    """Return the values that a master with this file would use, whatever offline runs have stored.

    They are the real apparatus's, unless `emulated` is true or the file has no real ones.
    """
    datasets = read_master_file(file)
    if Store.reading(datasets, emulated).namespace == NAMESPACE:
        device_db, source = hardware_of(database.entries), Source.APPARATUS
        store = _read_only_store(datasets, NAMESPACE, device_db)
    else:
        device_db, source = emulate_database(database, {}), Source.MASTER_REHEARSAL
        store = _read_only_store(datasets, EMULATED_NAMESPACE, device_db)
    sources = _sources(store, dict.fromkeys(QUANTITIES, source), database)
    return ValuesInForce(store, sources, _labels(file, database, device_db), file, time.time())


def _values_of_apparatus(stored: StoredValues, database: LabDatabase) -> ValuesInForce:
    device_db = hardware_of(database.entries)
    store = _read_only_store(stored.master, NAMESPACE, device_db)
    warnings = []
    rehearsals = (Source.MASTER_REHEARSAL, Source.OFFLINE_REHEARSAL)
    if rehearsed := [name for name in QUANTITIES if stored.source_of(name) in rehearsals]:
        warnings.append(
            f"These are the real apparatus's values. Rehearsals have their own for "
            f"{', '.join(rehearsed)}, which `modcool status --emulated` shows."
        )
    return ValuesInForce(
        store,
        _sources(store, dict.fromkeys(QUANTITIES, Source.APPARATUS), database),
        _labels(stored.master_file, database, device_db),
        stored.master_file,
        time.time(),
        tuple(warnings),
    )


def values_of_emulator(
    stored: StoredValues, database: LabDatabase, device_db: DeviceEntries, now: float
) -> ValuesInForce:
    """Return the values of offline runs on `device_db`, which is `database` as it is emulated."""
    store = _read_only_store(stored, EMULATED_NAMESPACE, device_db)
    stored_sources = {}
    for name in QUANTITIES:
        if source := stored.source_of(name):
            stored_sources[name] = source
    file = stored.folder.file
    if stored_sources and Source.OFFLINE_REHEARSAL not in stored_sources.values():
        file = stored.master_file
    return ValuesInForce(
        store,
        _sources(store, stored_sources, database),
        _labels(stored.master_file, database, device_db),
        file,
        now,
        tuple(rehearsal_warnings(stored, device_db)),
    )


def rehearsal_warnings(stored: StoredValues, device_db: DeviceEntries) -> list[str]:
    """Return a sentence on each way in which the master's values could mislead an offline run."""
    if stored.master_unread:
        return [f"The master's calibration is not used, because {stored.master_unread}."]
    if not stored.master or DEVICE not in device_db:
        return []
    warnings = []
    replaced = [
        name
        for name in QUANTITIES
        if stored.is_stored_offline(name) and stored.source_of(name) is not Source.OFFLINE_REHEARSAL
    ]
    if replaced:
        warnings.append(
            f"The master has stored {', '.join(replaced)} since an offline run did, so the "
            "master's values are used."
        )
    return warnings + _unlike_the_ion(stored, device_db)


def _unlike_the_ion(stored: StoredValues, device_db: DeviceEntries) -> list[str]:
    """Warn of real values that are in force on an emulated ion which they do not describe."""
    store = _read_only_store(stored, EMULATED_NAMESPACE, device_db)
    in_force = store.in_force()
    real_values = {
        name: value
        for name, value in stored.real_values_for_emulator().items()
        if in_force.get(name) == value
    }
    if not real_values:
        return []

    emulation = emulation_of(device_db)
    ion = IonParameters().replace(**emulation["ion"])
    ion_properties = known_values(ion, wiring=read_wiring(device_db))
    of_the_ion = _numbers(Calibration().replace(**{**store.defaults, **ion_properties}))
    of_the_lab = _numbers(store.current(ignore_refused=True))
    differences = []
    for name in real_values:
        if name in UPKEEP:
            upkeep = UPKEEP[name]
            differs = upkeep.distance(of_the_ion[name], of_the_lab[name]) > upkeep.tolerance
        elif name in ion_properties:
            differs = not math.isclose(of_the_ion[name], of_the_lab[name], rel_tol=_ROUGH_AGREEMENT)
        else:
            differs = False  # It is a setting, such as a pulse's length, and suits any ion.
        if differs:
            unit = QUANTITIES[name].unit
            differences.append(
                f"{name} is {value_text(of_the_ion[name], None, unit, 7)}, "
                f"not {value_text(of_the_lab[name], None, unit, 7)}"
            )
    if hides_anything(ion):
        differences.append("hidden offsets are not those of your apparatus")
    if not differences:
        return []
    return [
        f"Values of the real apparatus are in force, but the emulated {emulation['name']} ion is "
        f"not like it: its {'; its '.join(differences)}. Results may be worse than in your lab. "
        "Describe your ion in an ion file, or use `modcool run Autocalibrate`, which changes only "
        "the emulator's values."
    ]


def _numbers(calibration: Calibration) -> dict[str, float]:
    """Return every value by its name, with a true n̄ for modes at the axial temperature too."""
    values = calibration.flat_values()
    for mode in calibration.modes.values():
        values[names_of(mode.name).doppler_nbar] = mode.doppler_nbar
    return values


class _NoDevices:
    """A device manager that has a database, but builds no drivers."""

    def __init__(self, device_db: DeviceEntries) -> None:
        self._device_db = device_db

    def get_device_db(self) -> DeviceEntries:
        return self._device_db


def _read_only_store(
    datasets: Mapping[str, object], namespace: str, device_db: DeviceEntries
) -> Store:
    """Return a store with the defaults and the timing that a run with `device_db` would have."""
    read_wiring(device_db)  # This explains a missing or wrong entry.
    _, entry = resolve(device_db, DEVICE)
    apparatus = Apparatus(_NoDevices(device_db), **entry["arguments"])
    apparatus.namespace = namespace
    return apparatus.store(ReadOnlyDatasets(datasets))


def _sources(
    store: Store, stored_sources: Mapping[str, Source], database: LabDatabase
) -> dict[str, Source]:
    """Return the source of every value. `stored_sources` has it for those that are stored."""
    in_database = _read_only_store({}, NAMESPACE, hardware_of(database.entries)).defaults
    sources = {}
    for name in QUANTITIES:
        if name in stored_sources and store.is_stored(name):
            sources[name] = stored_sources[name]
        elif name not in store.defaults:
            sources[name] = Source.DEFAULT
        elif store.defaults[name] == in_database.get(name):
            sources[name] = Source.DEVICE_DB
        else:
            sources[name] = Source.DATA_SHEET
    return sources


def _labels(
    master_file: Path, database: LabDatabase, device_db: DeviceEntries
) -> dict[Source, str]:
    """Return the words by which each source is shown."""
    if database.is_template:
        database_name = "the example device_db.py"
    elif database.file is None:
        database_name = "the device database"
    else:
        database_name = database.file.name
    ion_name = emulation_of(device_db).get("name", "emulated")
    return {
        Source.APPARATUS: f"{master_file.name} (real apparatus)",
        Source.MASTER_REHEARSAL: f"{master_file.name} (rehearsal)",
        Source.OFFLINE_REHEARSAL: f"{FILE_NAME} (rehearsal)",
        Source.DEVICE_DB: database_name,
        Source.DATA_SHEET: f"the {ion_name} ion's data sheet",
        Source.DEFAULT: "modcool's defaults",
    }
