"""Emulated drivers, with the names of ARTIQ's own classes, methods and arguments.

They run as Python, and turn a kernel's calls into events on the emulated crate. A method moves the
cursor just as ARTIQ's does. A name that ends in `_mu` means machine units: a time in RTIO ticks, or
a frequency, phase, amplitude or attenuation as the integer that the chip takes.
"""

from modcool_artiq.emulator.drivers.ad9910 import AD9910
from modcool_artiq.emulator.drivers.apparatus import Apparatus
from modcool_artiq.emulator.drivers.base import Unemulated
from modcool_artiq.emulator.drivers.core import Core
from modcool_artiq.emulator.drivers.dds import AD9912
from modcool_artiq.emulator.drivers.dma import CoreDMA
from modcool_artiq.emulator.drivers.firmware import CoreCache
from modcool_artiq.emulator.drivers.spi import SPIMaster
from modcool_artiq.emulator.drivers.ttl import EdgeCounter, TTLInOut, TTLOut
from modcool_artiq.emulator.drivers.urukul import CPLD

__all__ = [
    "AD9910",
    "AD9912",
    "CPLD",
    "Apparatus",
    "Core",
    "CoreCache",
    "CoreDMA",
    "EdgeCounter",
    "SPIMaster",
    "TTLInOut",
    "TTLOut",
    "Unemulated",
]
