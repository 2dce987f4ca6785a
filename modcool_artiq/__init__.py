"""Modular-variable cooling of a trapped ion for ARTIQ.

The public API is the names below, and those in `__all__` of `modcool_artiq.experiments`,
`modcool_artiq.emulator` and `modcool_artiq.language`. Everything else may change.
"""

import importlib
from typing import Any

from modcool_artiq.version import __version__

# Imported on first use, so that pytest and the command line start quickly.
_HOMES = {
    "ApparatusError": "errors",
    "CoolingSequence": "hardware",
    "InputError": "errors",
    "Lab": "lab.laboratory",
    "ModcoolError": "errors",
    "PulseSequence": "hardware",
    "Round": "model.rounds",
    "Schedule": "model.schedule",
    "plan": "calibration.planning.strategies",
    "read_results": "analysis.readers.results",
    "read_schedule": "calibration.schedule_file",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
