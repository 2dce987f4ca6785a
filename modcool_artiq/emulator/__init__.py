"""An emulated crate and ion, on which the same kernels run as on hardware.

It uses `hardware`, `language` and `wiring`, and nothing of `lab`.
"""

from modcool_artiq.emulator.database import emulate
from modcool_artiq.emulator.errors import CutoffError, KernelCrash, LoggedRTIOError, NotEmulated
from modcool_artiq.emulator.ion.files import load_ion
from modcool_artiq.emulator.ion.parameters import IonParameters

__all__ = [
    "CutoffError",
    "IonParameters",
    "KernelCrash",
    "LoggedRTIOError",
    "NotEmulated",
    "emulate",
    "load_ion",
]
