"""Turn any device database into an emulated one.

Each entry is replaced by one for an emulated driver, and keeps the real entry under `emulates`. The
core's entry also gets the settings of the emulation, from which each run builds its crate.

The wiring is the `modcool` entry, which says which channel drives which beam. An ion's data sheet
is the calibration values that follow from its stated parameters. Its hidden offsets are random
errors on top of those, which the lab must find by calibrating.
"""

import copy
import dataclasses
import importlib.util
import inspect
import os
from collections.abc import Container
from pathlib import Path
from typing import Any

from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.crate.lanes import DEFAULT_LANES, MOST_LANES
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.files import load_ion, locate_ion
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IONS, IonParameters
from modcool_artiq.emulator.settings import Emulation
from modcool_artiq.emulator.stand_ins import StandIns, check_stand_ins
from modcool_artiq.emulator.trap import differences, in_trap
from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_integer
from modcool_artiq.wiring.devices import driver_class
from modcool_artiq.wiring.entry import DEVICE, Wiring, read_wiring, resolve

_DRIVERS_MODULE = "modcool_artiq.emulator.drivers"
_COMPILED_MODULE = "modcool_artiq.emulator.compiled.core"
_STAND_INS_MODULE = "modcool_artiq.emulator.stand_ins"

_LARGEST_SEED = 2**63
_HIGHEST_PORT = 65535
# The machine unit in seconds, if the core's entry gives none. It is that of a 125 MHz RTIO clock.
_USUAL_REF_PERIOD = 1e-9

# One entry of a device database.
DeviceEntry = dict[str, Any]


def emulate(
    device_db: DeviceDb,
    ion: str | os.PathLike[str] | IonParameters = DEFAULT_ION,
    *,
    seed: int = 0,
    nbar: float | None = None,
    controller_port: int | None = None,
    compiled: bool = False,
    stand_ins: StandIns = (),
    sed_lanes: int | None = None,
    sed_spread_enable: bool | None = None,
) -> dict[str, Any]:
    """Return a copy of `device_db` in which nothing reaches hardware or the network.

    `ion` is a built-in ion's name, a TOML file or parameters, and `nbar` replaces its Doppler n̄.
    A built-in ion takes the trap that `calibration` in the `modcool` entry describes. Any other
    keeps its own, and runs warn of the differences.

    Devices that are not emulated say so when they are used. The calibration starts from the
    ion's data sheet, which leaves out its hidden offsets. Without a `modcool` entry, the crate
    works and no light reaches the ion. With `controller_port`, the `aqctl_modcool_ion` on that
    port of this machine holds the ion. In a device database, a relative path starts at its folder.

    With `compiled`, ARTIQ's own compiler and drivers are used, and their machine code is executed.
    `stand_ins` names devices that only record their calls, each with what its methods return.

    `sed_lanes` and `sed_spread_enable` are ARTIQ's settings of those names, for every core device:
    the number of RTIO output lanes, and whether event spreading is on. If they are left out, a
    database that is emulated already keeps its own, and any other gets 8 lanes and no spreading.
    """
    if compiled:
        _check_compilable()
    ion = locate_ion(ion, _database_folder())
    parameters = ion if isinstance(ion, IonParameters) else load_ion(ion)
    seed = check_integer("seed", seed, 0, _LARGEST_SEED)
    hardware = hardware_of(device_db)
    core_name, _ = resolve(hardware, "core")
    wiring = read_wiring(hardware) if DEVICE in hardware else None
    if wiring and ion in IONS:
        parameters = in_trap(parameters, wiring, seed)
    if nbar is not None:
        parameters = parameters.replace(doppler_nbar=nbar)
    stand_ins = check_stand_ins(hardware, stand_ins)
    before = emulation_of(device_db)
    emulation = Emulation(
        name="custom" if isinstance(ion, IonParameters) else os.path.basename(ion),
        ion=dataclasses.asdict(parameters),
        ion_warning="",
        seed=seed,
        optics=None,
        controller_port=_checked_port(controller_port),
        compiled=bool(compiled),
        stand_ins=stand_ins,
        sed_lanes=_checked_lanes(sed_lanes, before),
        sed_spread_enable=_checked_spreading(sed_spread_enable, before),
    )

    emulated = _replace_entries(hardware, stand_ins, compiled)
    if wiring:
        _, apparatus = resolve(emulated, DEVICE)
        emulation["ion_warning"] = differences(parameters, wiring, seed)
        emulation["optics"] = copy.deepcopy(apparatus["arguments"])
        _add_data_sheet(apparatus, parameters, wiring)
    core_arguments = emulated[core_name]["arguments"]
    core_arguments["host"] = None
    core_arguments.setdefault("ref_period", _USUAL_REF_PERIOD)
    core_arguments["emulation"] = emulation
    return emulated


def hardware_of(device_db: DeviceDb) -> dict[str, Any]:
    """Return a copy of a device database as it was before any `emulate`."""
    return {
        name: copy.deepcopy(entry.get("emulates", entry) if isinstance(entry, dict) else entry)
        for name, entry in device_db.items()
    }


def _replace_entries(
    hardware: DeviceDb, stand_ins: Container[str], compiled: bool
) -> dict[str, Any]:
    """Return a database in which no entry reaches hardware. Aliases stay as they are.

    A device in `stand_ins` only records its calls. With `compiled`, ARTIQ's own kernel drivers are
    kept, since they reach nothing but the core, and that is replaced.
    """
    emulated = dict(hardware)
    for name, entry in hardware.items():
        if not isinstance(entry, dict) or "type" not in entry:
            continue
        kind = _emulated_class(hardware, name)
        ours = _python_entry(name, entry, kind)
        if name in stand_ins:
            ours.update({"module": _STAND_INS_MODULE, "class": "StandIn"})
            ours["arguments"]["stands_for"] = name
        elif compiled and kind == "Core":
            ours.update({"module": _COMPILED_MODULE, "class": "CompiledCore"})
        elif compiled and _is_kernel_driver(entry):
            ours = copy.deepcopy(entry)
        elif compiled and kind is None:
            ours.update({"module": _STAND_INS_MODULE, "class": "Missing"})
        emulated[name] = {**ours, "emulates": entry}
    return emulated


def _emulated_class(hardware: DeviceDb, name: str) -> str | None:
    """Return the class of a device's driver, or None if the emulator knows nothing of it."""
    if DEVICE in hardware and name == resolve(hardware, DEVICE)[0]:
        return "Apparatus"
    if name == resolve(hardware, "core")[0]:
        return "Core"
    kind = driver_class(hardware[name])
    if kind == "Core":  # A second core would be a second crate.
        return None
    return kind


def _python_entry(name: str, entry: DeviceEntry, kind: str | None) -> DeviceEntry:
    """Return the entry that replaces a real one of class `kind`, when kernels run as Python."""
    arguments = copy.deepcopy(entry.get("arguments", {}))
    if kind is None:
        kind = "Unemulated"
        arguments = {"name": name}
    elif kind == "KasliEEPROM":  # It has no emulated driver, but `wiring` reads its arguments.
        kind = "Unemulated"
        arguments["name"] = name
    return {"type": "local", "module": _DRIVERS_MODULE, "class": kind, "arguments": arguments}


def _is_kernel_driver(entry: DeviceEntry) -> bool:
    """Tell whether an entry is a driver of ARTIQ's that works only through the core device."""
    package, _, module = str(entry.get("module")).rpartition(".")
    # ARTIQ's core.py and its comm_*.py modules are the ones that open network connections.
    connects = module == "core" or module.startswith("comm_")
    return entry["type"] == "local" and package == "artiq.coredevice" and not connects


def _add_data_sheet(apparatus: DeviceEntry, ion: IonParameters, wiring: Wiring) -> None:
    """Make the calibration in the `modcool` entry start from the ion's data sheet."""
    values = data_sheet_values(ion, whole_truth=not hides_anything(ion), wiring=wiring)
    arguments = apparatus["arguments"]
    arguments["calibration"] = {**arguments.get("calibration", {}), **values}


def _check_compilable() -> None:
    """Raise InputError unless the libraries for compiled kernels are installed."""
    if importlib.util.find_spec("artiq") is None:
        raise InputError("compiled kernels need ARTIQ's compiler: run this in an ARTIQ environment")
    if not all(importlib.util.find_spec(name) for name in ("unicorn", "elftools")):
        raise InputError(
            "compiled kernels need unicorn and pyelftools: install them, or this package with its "
            "`compiled` extra"
        )


def _checked_port(port: int | None) -> int | None:
    if port is None:
        return None
    return check_integer("controller_port", port, 1, _HIGHEST_PORT)


def _checked_lanes(lanes: int | None, before: Emulation) -> int:
    """Return the number of RTIO lanes. If none is given, keep that of an earlier `emulate`."""
    if lanes is None:
        lanes = before.get("sed_lanes", DEFAULT_LANES)
    lanes = check_integer("sed_lanes", lanes, 1, MOST_LANES)
    if lanes.bit_count() != 1:
        raise InputError(f"sed_lanes must be a power of two, not {lanes}")
    return lanes


def _checked_spreading(spreading: bool | None, before: Emulation) -> bool:
    """Return whether event spreading is on. For None, keep the choice of an earlier `emulate`."""
    if spreading is None:
        spreading = before.get("sed_spread_enable", False)
    if spreading not in (True, False):
        raise InputError(f"sed_spread_enable must be True or False, not {spreading!r}")
    return bool(spreading)


def _database_folder() -> Path:
    """Return the folder of the file that is being imported, or else the current one.

    ARTIQ tells a device database nothing about where it is, and need not be started there.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    if frame and frame.f_globals.get("__name__") != "__main__":
        return Path(frame.f_code.co_filename).parent
    return Path()
