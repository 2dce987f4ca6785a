"""The kernels: beams, detection and the cooling sequence.

It uses `language`, `pulses` and what lies below, and cannot see the emulator.
"""

from modcool_artiq.hardware.apparatus import Apparatus
from modcool_artiq.hardware.cooling import CoolingSequence

__all__ = ["Apparatus", "CoolingSequence"]
