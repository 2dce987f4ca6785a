"""The kernels: beams, detection, the cooling sequence and calibrated pulses.

A kernel is code that runs on ARTIQ's core device. This package uses `language`, `pulses` and what
lies below, and cannot see the emulator.
"""

from modcool_artiq.hardware.apparatus import Apparatus
from modcool_artiq.hardware.cooling import CoolingSequence
from modcool_artiq.hardware.pulse_sequence import PulseSequence

__all__ = ["Apparatus", "CoolingSequence", "PulseSequence"]
