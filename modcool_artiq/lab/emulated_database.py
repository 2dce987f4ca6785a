"""Find a lab folder's device database, and emulate it with the right ion for offline runs.

An offline run is one without an ARTIQ master. `emulate` turns a database into one of emulated
devices, and notes the ion and the seed in it. `emulation_of` returns those notes, which are empty
for hardware, and `hardware_of` undoes `emulate`. The wiring is the `modcool` entry of the device
database, which says which channel drives which beam. It may describe the trap too.
"""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from modcool_artiq.calibration.store import ReadOnlyDatasets, Store
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.database import emulate, hardware_of
from modcool_artiq.emulator.ion.files import locate_ion
from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IONS, IonParameters
from modcool_artiq.emulator.stand_ins import StandIns
from modcool_artiq.emulator.trap import in_trap
from modcool_artiq.hardware import Apparatus
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.wiring.database_file import load_database_file
from modcool_artiq.wiring.entry import DEVICE, read_wiring, resolve

# A built-in ion's name, an ion file, or the parameters themselves.
IonChoice = str | os.PathLike[str] | IonParameters


@dataclass(frozen=True)
class LabDatabase:
    """A lab's device database as it was given, which may describe hardware or be emulated.

    `file` is None if the database was given as a dict. `ion_setting` is the file's `EMULATED_ION`.
    `is_template` says that the lab has no database, so that the one we ship stands in.
    """

    entries: DeviceDb
    file: Path | None = None
    ion_setting: IonChoice | None = None
    is_template: bool = False

    @property
    def describes_hardware(self) -> bool:
        """Whether a master with this database would drive a real crate."""
        return not emulation_of(self.entries)


def template_database() -> LabDatabase:
    """Return the device database that `modcool init` writes."""
    file = TEMPLATE / "device_db.py"
    entries, ion_setting = load_database_file(file)
    return LabDatabase(entries, file, ion_setting, is_template=True)


def find_database(
    folder: Path, given: DeviceDb | str | os.PathLike[str] | None = None
) -> LabDatabase:
    """Return the database that is `given` as a dict or a file, else the folder's, else ours."""
    if isinstance(given, Mapping):
        return LabDatabase(given)
    file = Path(given or folder / "device_db.py")
    if not given and not file.exists():
        return template_database()
    entries, ion_setting = load_database_file(file)
    return LabDatabase(entries, file, ion_setting)


def emulate_database(
    database: LabDatabase,
    real_values: Mapping[str, float],
    ion: IonChoice | None = None,
    *,
    nbar: float | None = None,
    seed: int | None = None,
    compiled: bool | None = None,
    stand_ins: StandIns | None = None,
) -> dict[str, Any]:
    """Return the emulated device database for offline runs. The options are those of `Lab`.

    A built-in ion takes the trap that `real_values` describe, which the real apparatus measured.
    """
    given_emulation = emulation_of(database.entries)
    # An option that is not given comes from the database, or else has its default.
    ion_name = None
    if ion is None and database.file is not None:
        if given_emulation:
            ion = IonParameters().replace(**given_emulation["ion"])
            ion_name = given_emulation["name"]
            if seed is None:
                seed = given_emulation["seed"]
        elif database.ion_setting is not None:
            ion = locate_ion(database.ion_setting, database.file.parent)
    if ion is None:
        ion = DEFAULT_ION
    if seed is None:
        seed = 0
    if compiled is None:
        compiled = given_emulation.get("compiled", False)
    if stand_ins is None:
        stand_ins = given_emulation.get("stand_ins", ())

    def emulated_with(ion: IonChoice) -> dict[str, Any]:
        return emulate(
            database.entries, ion, seed=seed, nbar=nbar, compiled=compiled, stand_ins=stand_ins
        )

    device_db = emulated_with(ion)
    as_entry_describes = emulation_of(device_db)
    ion_name = ion_name or as_entry_describes["name"]
    ion_warning = as_entry_describes["ion_warning"]
    if real_values and ion_name in IONS and DEVICE in device_db:
        # Emulate again, with the built-in ion moved into the trap that was measured.
        wiring = dataclasses.replace(read_wiring(hardware_of(device_db)), calibration=real_values)
        parameters = IonParameters().replace(**as_entry_describes["ion"])
        device_db = emulated_with(in_trap(parameters, wiring, seed))
    if database.is_template:
        ion_warning = ""  # Our entry describes no trap of this lab's.
    emulation_of(device_db).update({"name": ion_name, "ion_warning": ion_warning})
    return device_db


class _NoDevices:
    """A device manager that has a database, but builds no drivers."""

    def __init__(self, device_db: DeviceDb) -> None:
        self._device_db = device_db

    def get_device_db(self) -> DeviceDb:
        return self._device_db


def read_only_store(datasets: Mapping[str, object], namespace: str, device_db: DeviceDb) -> Store:
    """Return a store with the defaults and the timing that a run with `device_db` would have.

    A store gives the calibration values among `datasets`. The `namespace` begins their keys, and
    tells the real apparatus's from the emulator's.
    """
    read_wiring(device_db)  # This explains a missing or wrong entry.
    _, entry = resolve(device_db, DEVICE)
    apparatus = Apparatus(_NoDevices(device_db), **entry["arguments"])
    apparatus.namespace = namespace
    return apparatus.store(ReadOnlyDatasets(datasets))
