"""Match a wiring with the devices that a database holds, and say what is unsuitable."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from modcool_artiq.errors import InputError
from modcool_artiq.wiring import TONES, Beam, Wiring, read_wiring, resolve

TTL_CLASSES = ("TTLOut", "TTLInOut")
# A profile change reaches the AD9910's output this many system clock cycles after IO_UPDATE.
DDS_LATENCY_CYCLES = 79
_DRIVER_MODULES = ("artiq.coredevice.", "modcool_artiq.emulator.")


@dataclass(frozen=True)
class Device:
    """A local entry of the device database, under its final name."""

    name: str
    kind: str
    arguments: Mapping[str, Any]


@dataclass(frozen=True)
class Channel:
    """The devices behind one beam. `switch` gates it; `held` is a second switch, kept closed."""

    beam: Beam
    dds: Device | None = None
    card: Device | None = None
    switch: Device | None = None
    held: Device | None = None
    sysclk: float = 0.0

    @property
    def io_update_delay(self) -> int:
        """The delay in machine units; one kept in EEPROM is unknown to the host, and counts 0."""
        delay = self.dds.arguments.get("io_update_delay", 0) if self.dds else 0
        return delay if isinstance(delay, int) else 0

    @property
    def synchronised(self) -> bool:
        if self.dds is None or self.card is None:
            return False
        seeded = self.dds.arguments.get("sync_delay_seed", -1) != -1
        return seeded and bool(self.card.arguments.get("sync_device"))


@dataclass
class Survey:
    """What a device database offers. It is usable when `errors` is empty."""

    wiring: Wiring
    ref_period: float = 1e-9
    channels: dict[str, Channel] = field(default_factory=dict)
    inputs: dict[str, Device] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def outputs(self, kind: str) -> list[str]:
        """Return the names of our output devices of one class, in the order that programs index."""
        devices = (d for c in self.channels.values() for d in (c.dds, c.switch, c.held) if d)
        return sorted({device.name for device in devices if device.kind == kind})

    def usable(self) -> "Survey":
        """Return this survey, or raise InputError with everything that is wrong."""
        if self.errors:
            raise InputError("the device database is unsuitable: " + "; ".join(self.errors))
        return self


def find(device_db: Mapping[str, Any], name: object, *kinds: str) -> Device:
    """Return the device `name`, which must be one of ARTIQ's own drivers of class `kinds`."""
    final, entry = resolve(device_db, name)
    kind = entry.get("class", entry.get("type"))
    module = str(entry.get("module", ""))
    if kind not in kinds or not module.startswith(_DRIVER_MODULES):
        found = f"{module}.{kind}" if module else kind
        raise InputError(f"{final!r} is a {found}; name ARTIQ's {' or '.join(kinds)} instead")
    arguments = entry.get("arguments", {})
    for key in _REQUIRED.get(kind, ()):
        if key not in arguments:
            raise InputError(f"{final!r} lacks the argument {key!r}")
    return Device(final, kind, arguments)


_REQUIRED = {
    **dict.fromkeys((*TTL_CLASSES, "EdgeCounter", "SPIMaster"), ("channel",)),
    **dict.fromkeys(("AD9910", "AD9912"), ("chip_select", "cpld_device")),
    "CPLD": ("spi_device",),
    "Core": ("ref_period",),
}


def dds_clock(kind: str, dds: Mapping[str, Any], card: Mapping[str, Any]) -> float:
    """Return a DDS chip's system clock in Hz, from its and its card's arguments."""
    reference, divider, pll = (
        card.get("refclk", 125e6),
        card.get("clk_div", 0),
        dds.get("pll_en", 1),
    )
    if kind == "AD9910":
        return reference / (4, 1, 2, 4)[divider] * (dds.get("pll_n", 40) if pll else 1)
    if not pll:
        return reference
    doubler = 2 if reference < 11e6 else 1
    return doubler * reference / (1, 1, 2, 4)[divider] * dds.get("pll_n", 10)


def _channel(device_db: Mapping[str, Any], wiring: Wiring, role: str) -> Channel:
    beam = wiring.beams[role]
    kinds = ("AD9910",) if role in TONES else ("AD9910", "AD9912", *TTL_CLASSES)
    device = find(device_db, beam.device, *kinds)
    external = find(device_db, beam.switch, *TTL_CLASSES) if beam.switch else None
    if device.kind in TTL_CLASSES:
        if external or beam.frequency:
            raise InputError(f"{device.name!r} is a TTL, so give nothing but 'device'")
        return Channel(beam, switch=device)
    if not beam.frequency:
        raise InputError(f"{device.name!r} is a DDS: add 'frequency', 'amplitude', 'attenuation'")
    card = find(device_db, device.arguments["cpld_device"], "CPLD")
    find(device_db, card.arguments["spi_device"], "SPIMaster")
    if not card.arguments.get("io_update_device"):
        raise InputError(
            f"{card.name!r} has no io_update_device: the card needs its IO_UPDATE line"
        )
    find(device_db, card.arguments["io_update_device"], *TTL_CLASSES)
    if device.arguments["chip_select"] not in (4, 5, 6, 7):
        raise InputError(f"{device.name!r} must have a chip_select from 4 to 7")
    sysclk = dds_clock(device.kind, device.arguments, card.arguments)
    if not 2.2 * beam.frequency <= sysclk <= 1e9:
        raise InputError(
            f"{device.name!r} has a {sysclk / 1e6:g} MHz clock, which must lie between 2.2 times "
            "the beam's frequency and 1000 MHz: check refclk, clk_div and pll_n"
        )
    own_name = device.arguments.get("sw_device")
    own = find(device_db, own_name, *TTL_CLASSES) if own_name else None
    bit = 1 << (device.arguments["chip_select"] - 4)
    if not (own or wiring.exclusive_cards or card.arguments.get("rf_sw", 0) & bit):
        raise InputError(
            f"{device.name!r} has no sw_device, and closing its switch would rewrite those of the "
            f"whole card: set bit {bit:#06b} in rf_sw of {card.name!r}, or exclusive_cards=True"
        )
    if device.kind == "AD9912" and not (own or external):
        raise InputError(f"{device.name!r} is an AD9912 with no switch: name a TTL as 'switch'")
    return Channel(beam, device, card, external or own, own if external else None, sysclk)


def _judge(found: Survey) -> None:
    """Add the findings that concern several channels, or that only degrade the cooling."""
    channels = found.channels
    users: dict[str, str] = {}
    owned = [(role, d) for role, c in channels.items() for d in (c.dds, c.switch, c.held) if d]
    for role, device in [*owned, *found.inputs.items()]:
        other = users.setdefault(device.name, role)
        if other != role and not ({other, role} == set(TONES) and device.kind in TTL_CLASSES):
            found.errors.append(f"{device.name!r} serves both {other!r} and {role!r}")
    gated = "common" in channels and channels["common"].switch
    for role, channel in channels.items():
        if channel.dds is None:
            continue
        name = channel.dds.name
        if role in TONES and not channel.switch and not gated:
            found.errors.append(
                f"{role}: nothing can gate {name!r}: give it a sw_device or a 'switch', or add "
                "a 'common' AOM with one"
            )
        if role in TONES and not channel.synchronised:
            found.warnings.append(
                f"{role}: {name!r} is not synchronised. Cooling works, but the beat phase can "
                "change at any shot or restart, and with it the off-resonant carrier's harm. "
                "Set sync_device, sync_delay_seed and io_update_delay"
            )
        if role not in TONES and not channel.switch:
            found.warnings.append(
                f"{role}: {name!r} has no switch, so its amplitude gates it, which adds 1.3 µs "
                "an edge. Name a TTL as 'switch' to avoid that"
            )
        if channel.dds.kind == "AD9912":
            found.warnings.append(
                f"{role}: {name!r} is an AD9912, which has no amplitude word, so 'attenuation' "
                "alone sets its power"
            )
    if "pmt" in found.inputs and found.inputs["pmt"].kind == "TTLInOut":
        found.warnings.append(
            "pmt: a TTLInOut overflows when the CPU falls 64 photons behind. Keep the count rate "
            "under 500 kHz, or use an EdgeCounter"
        )


def survey(device_db: Mapping[str, Any], wiring: Wiring | None = None) -> Survey:
    """Examine a device database without touching hardware. A malformed wiring raises."""
    found = Survey(wiring or read_wiring(device_db))
    wiring = found.wiring
    for role in ("core", "core_dma", *wiring.beams, "pmt", "trigger"):
        try:
            if role == "core":
                core = find(device_db, role, "Core")
                found.ref_period = core.arguments["ref_period"]
                if core.arguments.get("ref_multiplier", 8) != 8:
                    raise InputError("ref_multiplier must be 8, as Urukul's driver assumes")
            elif role == "core_dma":
                find(device_db, role, "CoreDMA")
            elif role == "pmt":
                found.inputs[role] = find(device_db, wiring.pmt, "EdgeCounter", "TTLInOut")
            elif role != "trigger":
                found.channels[role] = _channel(device_db, wiring, role)
            elif wiring.trigger:
                found.inputs[role] = find(device_db, wiring.trigger, "TTLInOut")
        except InputError as error:
            found.errors.append(f"{role}: {error}")
    _judge(found)
    return found
