"""The experiments. A repository file makes one visible by subclassing it."""

import importlib
from typing import Any

# Imported on first use: ARTIQ limits the time that a repository file may take to load.
_HOMES = {
    "InitialiseCrate": "initialise",
    "ModularCooling": "cooling",
    "SidebandFlop": "sideband",
    "Thermometry": "cooling",
    "Autocalibrate": "calibrations.automatic",
    "ScheduleScales": "calibrations.scales",
    "DetectionThreshold": "calibrations.single",
    "CarrierFrequency": "calibrations.single",
    "RabiFrequency": "calibrations.single",
    "RepumpTime": "calibrations.single",
    "ToneBalance": "calibrations.single",
    "StarkShift": "calibrations.single",
    "AxialFrequency": "calibrations.single",
    "BeatPhase": "calibrations.single",
    "ForceStrength": "calibrations.single",
    "DopplerTemperature": "calibrations.single",
    "RollBack": "calibrations.rollback",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
