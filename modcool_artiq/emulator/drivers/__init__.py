"""Stand-ins for ARTIQ's drivers, under the same class names.

It uses the emulated crate and what lies behind it.
"""

from modcool_artiq.emulator.drivers.apparatus import Apparatus
from modcool_artiq.emulator.drivers.base import Unemulated
from modcool_artiq.emulator.drivers.core import Core, CoreDMA
from modcool_artiq.emulator.drivers.dds import AD9910, AD9912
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
