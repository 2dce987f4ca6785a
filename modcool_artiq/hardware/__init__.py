"""Kernel code: beams, detection and the cooling sequence."""

from modcool_artiq.hardware.apparatus import Apparatus
from modcool_artiq.hardware.cooling import CoolingSequence

__all__ = ["Apparatus", "CoolingSequence"]
