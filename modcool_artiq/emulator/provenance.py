"""Make the results file of any experiment say that its core device was emulated."""

import inspect

from modcool_artiq.emulator.settings import Emulation
from modcool_artiq.language import HasEnvironment


def mark_results(emulation: Emulation) -> None:
    """Set `emulated`, and any `ion_warning`, in the run that is asking for the core device.

    Both are datasets. `ion_warning` says how the emulated ion differs from the trap that the lab's
    device database describes.
    """
    experiment = _asking_experiment()
    if experiment is None:
        return
    experiment.set_dataset("emulated", True)
    if emulation.get("ion_warning"):
        experiment.set_dataset("ion_warning", emulation["ion_warning"])


def _asking_experiment() -> HasEnvironment | None:
    """Return the experiment whose `get_device` is making a driver just now, if there is one.

    ARTIQ gives a driver no access to datasets, and an experiment may use nothing else of ours. So
    the only way from the driver to the results file is up the call stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "get_device":
            caller = frame.f_locals.get("self")
            if isinstance(caller, HasEnvironment):
                return caller
        frame = frame.f_back
    return None
