"""Turn any device database into an emulated one."""

import copy
import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

from modcool_artiq.devices import driver_class
from modcool_artiq.emulator.ion.files import load_ion
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.ion.noise import dephasing_rate, mean_radial_factor
from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IonParameters
from modcool_artiq.emulator.ion.repump import mean_recoil
from modcool_artiq.limits import check_integer
from modcool_artiq.wiring import DEVICE, read_wiring, resolve

_DRIVERS = "modcool_artiq.emulator.drivers"
_SAME_NAME = (
    *("carrier_frequency", "axial_frequency", "eta", "tone_balance", "beat_phase", "doppler_nbar"),
    *("radial_frequency_1", "radial_frequency_2", "radial_eta_1", "radial_eta_2", "heating_rate"),
)


def known_values(ion: IonParameters, whole_truth: bool = True) -> dict[str, float]:
    """Return the calibration that describes an ion.

    A lab that has not calibrated yet lacks the `whole_truth`: the Stark shift and the AOM's curve.
    """
    values = {name: getattr(ion, name) for name in _SAME_NAME}
    values["rabi_frequency"] = max(ion.rabi_frequency * mean_radial_factor(ion), 1e3)
    values["repump_recoil"] = mean_recoil(ion)
    values["dephasing_rate"] = min(dephasing_rate(ion), 1e6)
    values["lamb_dicke_orders"] = float(ion.nonlinear)
    values["off_resonant_carrier"] = float(ion.off_resonant_carrier)
    # The parabola that meets the AOM's true gain at one and at two tones of level 1.
    drop = math.sin(math.sqrt(2) * ion.aom_saturation) / math.sqrt(2)
    drop = 1 - drop / math.sin(ion.aom_saturation) if ion.aom_saturation else 0.0
    values["aom_compression"] = whole_truth * drop / (1 + drop)
    values["stark_shift"] = whole_truth * ion.stark_shift
    return values


def hardware_of(device_db: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a device database as it was before any `emulate`."""
    return {
        name: copy.deepcopy(entry.get("emulates", entry) if isinstance(entry, dict) else entry)
        for name, entry in device_db.items()
    }


def _stand_in(name: str, entry: dict[str, Any], kind: str | None) -> dict[str, Any]:
    """Return the entry of the emulated driver of class `kind`, which remembers the real one."""
    arguments = copy.deepcopy(entry.get("arguments", {}))
    if kind in (None, "KasliEEPROM"):
        kind, arguments = "Unemulated", {**(arguments if kind else {}), "name": name}
    emulated = {"type": "local", "module": _DRIVERS, "class": kind, "arguments": arguments}
    return {**emulated, "emulates": entry}


def emulate(
    device_db: Mapping[str, Any],
    ion: str | os.PathLike[str] | IonParameters = DEFAULT_ION,
    *,
    seed: int = 0,
    nbar: float | None = None,
    controller_port: int | None = None,
) -> dict[str, Any]:
    """Return a copy of `device_db` in which nothing reaches hardware or the network.

    `ion` is a built-in ion's name, a TOML file or parameters, and `nbar` replaces its Doppler n̄.
    Devices that are not emulated say so when they are used. The calibration starts from the
    ion's data sheet, which leaves out its hidden offsets. Without a `modcool` entry, the crate
    works and no light reaches the ion. With `controller_port`, the `aqctl_modcool_ion` on that
    port of this machine holds the ion.
    """
    parameters = ion if isinstance(ion, IonParameters) else load_ion(ion)
    if nbar is not None:
        parameters = parameters.replace(doppler_nbar=nbar)
    emulated = hardware_of(device_db)
    special = {resolve(emulated, "core")[0]: "Core"}
    if DEVICE in emulated:
        read_wiring(emulated)
        special[resolve(emulated, DEVICE)[0]] = "Apparatus"
    for name, entry in emulated.items():
        if isinstance(entry, dict) and "type" in entry:
            kind = driver_class(entry)  # A second core would be a second crate.
            emulated[name] = _stand_in(
                name, entry, special.get(name, None if kind == "Core" else kind)
            )
    wiring = resolve(emulated, DEVICE)[1]["arguments"] if DEVICE in emulated else None
    core = resolve(emulated, "core")[1]["arguments"]
    core.update(host=None, ref_period=core.get("ref_period", 1e-9))
    core["emulation"] = {
        "name": "custom" if isinstance(ion, IonParameters) else os.path.basename(ion),
        "ion": dataclasses.asdict(parameters),
        "seed": check_integer("seed", seed, 0, 2**63),
        "optics": copy.deepcopy(wiring),
        "controller_port": None,
    }
    if controller_port is not None:
        port = check_integer("controller_port", controller_port, 1, 65535)
        core["emulation"]["controller_port"] = port
    if wiring:
        sheet = known_values(parameters, whole_truth=not hides_anything(parameters))
        wiring["calibration"] = {**wiring.get("calibration", {}), **sheet}
    return emulated
