"""The experiments. A repository file makes one visible by subclassing it.

It uses `hardware`, `analysis` and what lies below, and cannot see the emulator.
"""

import importlib
from typing import Any

# Imported on first use: ARTIQ limits the time that a repository file may take to load.
_HOMES = {
    "InitialiseCrate": "initialise",
    "ModularCooling": "cooling",
    "SidebandFlop": "sideband",
    "Thermometry": "cooling",
    "SidebandRatio": "sideband_ratio",
    "HeatingRate": "heating",
    "Autocalibrate": "steps.automatic",
    "ScheduleScales": "steps.scales",
    "DetectionThreshold": "steps.single",
    "CarrierFrequency": "steps.single",
    "RabiFrequency": "steps.single",
    "RepumpTime": "steps.single",
    "ToneBalance": "steps.single",
    "StarkShift": "steps.single",
    "AxialFrequency": "steps.single",
    "BeatPhase": "steps.single",
    "ForceStrength": "steps.single",
    "DopplerTemperature": "steps.single",
    "SpinCoherence": "steps.single",
    "QuenchRate": "steps.single",
    "RollBack": "steps.rollback",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
