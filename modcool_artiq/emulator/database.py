"""Turn any device database into an emulated one."""

import copy
import dataclasses
import importlib.util
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.crate.lanes import DEFAULT_LANES, MOST_LANES
from modcool_artiq.emulator.data_sheet import known_values
from modcool_artiq.emulator.ion.files import load_ion, locate_ion
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IONS, IonParameters
from modcool_artiq.emulator.stand_ins import StandIns, check_stand_ins
from modcool_artiq.emulator.trap import differences, in_trap
from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_integer
from modcool_artiq.wiring.devices import driver_class
from modcool_artiq.wiring.entry import DEVICE, read_wiring, resolve

_DRIVERS = "modcool_artiq.emulator.drivers"
_COMPILED_CORE = "modcool_artiq.emulator.compiled.core"
_STAND_INS = "modcool_artiq.emulator.stand_ins"


def hardware_of(device_db: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a device database as it was before any `emulate`."""
    return {
        name: copy.deepcopy(entry.get("emulates", entry) if isinstance(entry, dict) else entry)
        for name, entry in device_db.items()
    }


def _emulated(name: str, entry: dict[str, Any], kind: str | None) -> dict[str, Any]:
    """Return the entry of the emulated driver of class `kind`, which remembers the real one."""
    arguments = copy.deepcopy(entry.get("arguments", {}))
    if kind in (None, "KasliEEPROM"):
        kind, arguments = "Unemulated", {**(arguments if kind else {}), "name": name}
    emulated = {"type": "local", "module": _DRIVERS, "class": kind, "arguments": arguments}
    return {**emulated, "emulates": entry}


def _is_kernel_driver(entry: dict[str, Any]) -> bool:
    """Return whether an entry is a driver of ARTIQ's that works only through the core device."""
    package, _, module = str(entry.get("module")).rpartition(".")
    connects = module == "core" or module.startswith("comm_")
    return entry["type"] == "local" and package == "artiq.coredevice" and not connects


def _check_compilable() -> None:
    if importlib.util.find_spec("artiq") is None:
        raise InputError("compiled kernels need ARTIQ's compiler: run this in an ARTIQ environment")
    if not all(map(importlib.util.find_spec, ("unicorn", "elftools"))):
        raise InputError(
            "compiled kernels need unicorn and pyelftools: install them, or this package with its "
            "`compiled` extra"
        )


def _lane_settings(
    before: Mapping[str, Any], lanes: int | None, spreading: bool | None
) -> dict[str, int | bool]:
    """Return the checked settings of the RTIO lanes; those not given stay as they were `before`."""
    if lanes is None:
        lanes = before.get("sed_lanes", DEFAULT_LANES)
    if spreading is None:
        spreading = before.get("sed_spread_enable", False)
    lanes = check_integer("sed_lanes", lanes, 1, MOST_LANES)
    if lanes.bit_count() != 1:
        raise InputError(f"sed_lanes must be a power of two, not {lanes}")
    if spreading not in (True, False):
        raise InputError(f"sed_spread_enable must be True or False, not {spreading!r}")
    return {"sed_lanes": lanes, "sed_spread_enable": bool(spreading)}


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


def emulate(
    device_db: Mapping[str, Any],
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
    seed = check_integer("seed", seed, 0, 2**63)
    emulated = hardware_of(device_db)
    special = {resolve(emulated, "core")[0]: "Core"}
    if DEVICE in emulated:
        parsed = read_wiring(emulated)
        special[resolve(emulated, DEVICE)[0]] = "Apparatus"
        if ion in IONS:
            parameters = in_trap(parameters, parsed, seed)
    if nbar is not None:
        parameters = parameters.replace(doppler_nbar=nbar)
    stand_ins = check_stand_ins(emulated, stand_ins)
    for name, entry in emulated.items():
        if not (isinstance(entry, dict) and "type" in entry):
            continue
        kind = driver_class(entry)  # A second core would be a second crate.
        kind = special.get(name, None if kind == "Core" else kind)
        emulated[name] = ours = _emulated(name, entry, kind)
        if name in stand_ins:
            ours.update({"module": _STAND_INS, "class": "StandIn"})
            ours["arguments"]["stands_for"] = name
        elif compiled and kind == "Core":
            ours["module"] = _COMPILED_CORE
        elif compiled and _is_kernel_driver(entry):
            emulated[name] = {**copy.deepcopy(entry), "emulates": entry}
        elif compiled and kind is None:
            ours.update({"module": _STAND_INS, "class": "Missing"})
    wiring = resolve(emulated, DEVICE)[1]["arguments"] if DEVICE in emulated else None
    core = resolve(emulated, "core")[1]["arguments"]
    core.update(host=None, ref_period=core.get("ref_period", 1e-9))
    core["emulation"] = {
        "name": "custom" if isinstance(ion, IonParameters) else os.path.basename(ion),
        "ion": dataclasses.asdict(parameters),
        "ion_warning": differences(parameters, parsed, seed) if wiring else "",
        "seed": seed,
        "optics": copy.deepcopy(wiring),
        "controller_port": None,
        "compiled": bool(compiled),
        "stand_ins": stand_ins,
        **_lane_settings(emulation_of(device_db), sed_lanes, sed_spread_enable),
    }
    if controller_port is not None:
        port = check_integer("controller_port", controller_port, 1, 65535)
        core["emulation"]["controller_port"] = port
    if wiring:
        sheet = known_values(parameters, whole_truth=not hides_anything(parameters), wiring=parsed)
        wiring["calibration"] = {**wiring.get("calibration", {}), **sheet}
    return emulated
