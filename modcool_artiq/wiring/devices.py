"""The entries of ARTIQ's own drivers in a device database, and what their arguments imply."""

import functools
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from modcool_artiq.errors import InputError
from modcool_artiq.limits import check_integer, check_number
from modcool_artiq.wiring.entry import resolve

TTL_CLASSES = ("TTLOut", "TTLInOut")
# Each class's module under artiq.coredevice, and the arguments that it cannot do without.
DRIVERS = {
    "Core": ("core", ("ref_period",)),
    "CoreCache": ("cache", ()),
    "CoreDMA": ("dma", ()),
    "TTLOut": ("ttl", ("channel",)),
    "TTLInOut": ("ttl", ("channel",)),
    "EdgeCounter": ("edge_counter", ("channel",)),
    "SPIMaster": ("spi2", ("channel",)),
    "CPLD": ("urukul", ("spi_device",)),
    "AD9910": ("ad9910", ("chip_select", "cpld_device")),
    "AD9912": ("ad9912", ("chip_select", "cpld_device")),
    "KasliEEPROM": ("kasli_i2c", ("port",)),
}
# The lowest and the highest value of each argument that is a whole number.
_WHOLE_NUMBERS = {
    "channel": (0, 2**24 - 1),
    "chip_select": (3, 7),
    "clk_div": (0, 3),
    "clk_sel": (0, 3),
    "pll_n": (1, 127),
    "proto_rev": (8, 9),
    "rf_sw": (0, 15),
}
# An error lists at most this many devices that would do.
_MOST_SUGGESTED = 8
# An Urukul's reference clock in Hz: the default of ARTIQ's driver, and a plausible range.
_DEFAULT_REFCLK = 125e6
_REFCLK_RANGE = (1e6, 4e9)
# What each clk_div divides that clock by, and each chip's default multiplier.
_DIVIDERS = {"AD9910": (4, 1, 2, 4), "AD9912": (1, 1, 2, 4)}
_DEFAULT_PLL_N = {"AD9910": 40, "AD9912": 10}
# ARTIQ's AD9912 driver doubles a reference that is below this many Hz.
_DOUBLED_BELOW = 11e6
# The machine units that an Urukul can work with, in seconds.
_REF_PERIOD_RANGE = (0.5e-9, 2e-9)
# Bits of the AD9910's register CFR3.
_PLL_SETTING = 0x1FF
_PLL_ENABLED = 1 << 8
PLL_DETECTOR_RESET = 1 << 10


@dataclass(frozen=True)
class Device:
    """A local entry of the device database. `name` is not an alias, and `kind` is its class."""

    name: str
    kind: str
    arguments: Mapping[str, Any]


@functools.cache
def artiq_release() -> int | None:
    """Return the installed ARTIQ's major version, if there is one."""
    if importlib.util.find_spec("artiq") is None:
        return None
    return int(importlib.import_module("artiq").__version__.split(".")[0])


def driver_class(entry: object) -> str | None:
    """Return the class of an entry, emulated or not, if it is one of DRIVERS.

    An emulated entry keeps the real one under its key "emulates". An alias, or an entry of any
    other driver, gives None.
    """
    if not isinstance(entry, dict):
        return None
    entry = entry.get("emulates", entry)
    kind = str(entry.get("class"))
    is_artiqs = kind in DRIVERS and entry.get("module") == f"artiq.coredevice.{DRIVERS[kind][0]}"
    return kind if is_artiqs and entry.get("type") == "local" else None


def _remedy(device_db: Mapping[str, Any], kinds: tuple[str, ...]) -> str:
    """Return advice on which devices of these classes the database offers."""
    names = [repr(name) for name, entry in device_db.items() if driver_class(entry) in kinds]
    if not names:
        return f"add a local entry of artiq.coredevice.{DRIVERS[kinds[0]][0]}.{kinds[0]}"
    listed = ", ".join(names[:_MOST_SUGGESTED])
    if len(names) > _MOST_SUGGESTED:
        listed += ", …"
    return f"name ARTIQ's {' or '.join(kinds)} ({listed})"


def find(device_db: Mapping[str, Any], name: object, *kinds: str) -> Device:
    """Return the device `name`, which must be one of ARTIQ's own drivers of class `kinds`."""
    try:
        final, entry = resolve(device_db, name)
    except InputError as error:
        raise InputError(f"{error}: {_remedy(device_db, kinds)}") from None
    kind = driver_class(entry)
    if kind is None or kind not in kinds:
        real = entry.get("emulates", entry)
        found = f"{real.get('module')}.{real['class']}" if "class" in real else real.get("type")
        raise InputError(f"{final!r} is of type {found}: {_remedy(device_db, kinds)}")
    arguments = entry.get("arguments", {})
    for key in DRIVERS[kind][1]:
        if not isinstance(arguments, Mapping) or key not in arguments:
            raise InputError(f"{final!r} lacks the argument {key!r}")
    for key in _WHOLE_NUMBERS.keys() & arguments:
        check_integer(f"{key} of {final!r}", arguments[key], *_WHOLE_NUMBERS[key])
    check_number(
        f"refclk (Hz) of {final!r}", arguments.get("refclk", _DEFAULT_REFCLK), *_REFCLK_RANGE
    )
    return Device(final, kind, arguments)


def rtio_period(core: Mapping[str, Any]) -> float:
    """Return the machine unit in seconds, from the core's arguments."""
    if (multiplier := core.get("ref_multiplier", 8)) != 8:
        raise InputError(f"ref_multiplier must be 8, as Urukul's drivers assume, not {multiplier}")
    return check_number("ref_period (s)", core["ref_period"], *_REF_PERIOD_RANGE)


def card_revision(card: Mapping[str, Any]) -> int:
    """Return a CPLD's protocol revision. ARTIQ 8 knows only 8, and ARTIQ 9 defaults to 9."""
    return card.get("proto_rev", 8 if artiq_release() == 8 else 9)


def dds_clock(kind: str, dds: Mapping[str, Any], card: Mapping[str, Any]) -> float:
    """Return a DDS chip's system clock in Hz, from its and its card's arguments.

    With the PLL on, that is refclk / divider × pll_n. `dds` and `card` are the entries' arguments.
    """
    reference = float(card.get("refclk", _DEFAULT_REFCLK))
    divided = reference / _DIVIDERS[kind][card.get("clk_div", 0)]
    if not dds.get("pll_en", 1):
        return divided if kind == "AD9910" else reference
    multiplier = dds.get("pll_n", _DEFAULT_PLL_N[kind])
    if kind == "AD9912" and reference < _DOUBLED_BELOW:
        multiplier *= 2
    return divided * multiplier


def pll_bits(ad9910: Mapping[str, Any]) -> int:
    """Return the low 9 bits that initialisation leaves in an AD9910's register CFR3.

    Bit 8 turns the PLL on, and bits 1 to 7 are its multiplier `pll_n`.
    """
    return ad9910.get("pll_en", 1) << 8 | ad9910.get("pll_n", _DEFAULT_PLL_N["AD9910"]) << 1


def pll_mask(bits: int) -> int:
    """Return the bits of CFR3 that must equal `pll_bits` for the chip's clock to be right.

    `bits` is the result of `pll_bits`. Initialisation holds the PLL's phase detector in reset for a
    moment, and leaves it so if it is cut off. If the PLL is in use, the mask therefore includes
    that reset bit, which must then be 0.
    """
    return _PLL_SETTING | PLL_DETECTOR_RESET if bits & _PLL_ENABLED else _PLL_SETTING
