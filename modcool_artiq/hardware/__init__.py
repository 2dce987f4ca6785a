"""The kernels: beams, detection, the cooling sequence and calibrated pulses.

It uses `language`, `pulses` and what lies below, and cannot see the emulator.
"""

from modcool_artiq.hardware.apparatus import Apparatus
from modcool_artiq.hardware.cooling import CoolingSequence
from modcool_artiq.hardware.pulse_sequence import PulseSequence

__all__ = ["Apparatus", "CoolingSequence", "PulseSequence"]
