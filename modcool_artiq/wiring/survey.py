"""Match a wiring with the devices that a database holds, and say what is unsuitable.

The wiring is the `modcool` entry, which names the devices of each beam under its role, such as
"doppler". The result of matching it is a `Survey`. The tones are the two 729 nm beams, "red" and
"blue". A closed RF switch passes the RF, and to gate a beam is to switch it on and off.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from modcool_artiq.errors import InputError
from modcool_artiq.model.timing import TONES
from modcool_artiq.wiring.channels import Channel, Survey
from modcool_artiq.wiring.devices import (
    TTL_CLASSES,
    Device,
    card_revision,
    dds_clock,
    find,
    rtio_period,
)
from modcool_artiq.wiring.entry import Beam, Wiring, read_wiring
from modcool_artiq.wiring.weaknesses import beam_warnings

# A profile change reaches the AD9910's output this many system clock cycles after IO_UPDATE.
DDS_LATENCY_CYCLES = 79
# The AD9910's oscillator ranges in MHz, by pll_vco.
_VCO_RANGES = ((370, 510), (420, 590), (500, 700), (600, 880), (700, 950), (820, 1150))
_DEFAULT_VCO = 5
_FASTEST_CLOCK = 1e9
# A DDS's clock must be over twice its output, with room for the filter after it.
_CLOCK_OVER_OUTPUT = 2.2
# The AD9910 samples IO_UPDATE every 4 cycles, and its driver's pulse lasts 8 machine units. So its
# clock must make more than 4/8 of a cycle in each machine unit, or it could miss the pulse.
_LEAST_CYCLES_PER_MU = 0.55
# The chip selects of a card's four channels, and the IO_UPDATE delays that ARTIQ allows.
_CHIP_SELECTS = (4, 5, 6, 7)
_IO_UPDATE_DELAYS = range(8)
# The sync_delay_seed of a chip that is not synchronised.
_NO_SEED = -1


def _clock(dds: Device, card: Device, beam: Beam, ref_period: float) -> float:
    """Return a DDS's system clock in Hz. It must suit both the beam and ARTIQ's driver."""
    sysclk = dds_clock(dds.kind, dds.arguments, card.arguments)
    lowest = _CLOCK_OVER_OUTPUT * beam.frequency
    if dds.kind == "AD9910":
        lowest = max(lowest, _LEAST_CYCLES_PER_MU / ref_period)
    stated = f"{dds.name!r} has a {sysclk / 1e6:g} MHz clock"
    if not lowest <= sysclk <= _FASTEST_CLOCK:
        raise InputError(
            f"{stated}, and needs {lowest / 1e6:g} to 1000 MHz: check refclk, clk_div and pll_n"
        )
    if dds.kind == "AD9910" and dds.arguments.get("pll_en", 1):
        fitting = [n for n, (low, high) in enumerate(_VCO_RANGES) if low <= sysclk / 1e6 <= high]
        if dds.arguments.get("pll_vco", _DEFAULT_VCO) not in fitting:
            raise InputError(f"{stated}, outside the range of its pll_vco: use one of {fitting}")
    return sysclk


def _is_seeded(device_db: Mapping[str, Any], dds: Device) -> bool:
    """Tell whether a DDS has synchronisation values, and refuse any that cannot work."""
    seed = dds.arguments.get("sync_delay_seed", _NO_SEED)
    delay = dds.arguments.get("io_update_delay", 0)
    if isinstance(seed, str) and seed == delay:  # Both are in an EEPROM, at "device:address".
        find(device_db, seed.partition(":")[0], "KasliEEPROM")
    elif isinstance(seed, str) or not isinstance(delay, int) or delay not in _IO_UPDATE_DELAYS:
        raise InputError(
            f"{dds.name!r} has io_update_delay {delay!r}: give a whole number from 0 to 7, or "
            "the same EEPROM address as in sync_delay_seed"
        )
    return seed != _NO_SEED


def _own_switch(
    device_db: Mapping[str, Any], dds: Device, card: Device, exclusive: bool, gates: bool
) -> Device | None:
    """Return the TTL on the card's RF switch, which a bit of the card's rf_sw can also close.

    Return None if there is no such TTL. `exclusive` means that we may write the card's whole
    configuration, and `gates` that this switch must turn the beam on and off. Raise InputError if
    nothing can close the switch, or if it must gate and can never open.
    """
    name = dds.arguments.get("sw_device")
    bit = 1 << _CHIP_SELECTS.index(dds.arguments["chip_select"])
    held_closed = card.arguments.get("rf_sw", 0) & bit
    if not (name or exclusive or held_closed):
        raise InputError(
            f"{dds.name!r} has no sw_device, and closing its switch would rewrite those of the "
            f"whole card: set bit {bit:#06b} in rf_sw of {card.name!r}, or exclusive_cards=True"
        )
    if name and held_closed and gates:
        raise InputError(
            f"rf_sw of {card.name!r} holds the switch of {dds.name!r} closed, so its sw_device "
            f"cannot gate it: clear bit {bit:#06b}"
        )
    return find(device_db, name, *TTL_CLASSES) if name else None


def _channel(device_db: Mapping[str, Any], found: Survey, role: str) -> Channel:
    """Return the devices behind one beam, or raise InputError if they cannot serve it."""
    beam = found.wiring.beams[role]
    try:
        kinds = ("AD9910",) if role in TONES else ("AD9910", "AD9912", *TTL_CLASSES)
        dds = find(device_db, beam.device, *kinds)
    except InputError as error:
        if role not in TONES:
            raise
        reason = "A tone needs an amplitude word and a phase that can be restarted"
        raise InputError(f"{error}. {reason}") from None
    external = find(device_db, beam.switch, *TTL_CLASSES) if beam.switch else None
    if dds.kind in TTL_CLASSES:
        if external or beam.frequency:
            raise InputError(f"{dds.name!r} is a TTL, so give only 'device', 'invert' and 'delay'")
        return Channel(beam, switch=dds)
    if not beam.frequency:
        raise InputError(f"{dds.name!r} is a DDS: add 'frequency', 'amplitude', 'attenuation'")
    card = find(device_db, dds.arguments["cpld_device"], "CPLD")
    bus = find(device_db, card.arguments["spi_device"], "SPIMaster")
    if not card.arguments.get("io_update_device"):
        raise InputError(f"{card.name!r} has no io_update_device: name the card's IO_UPDATE TTL")
    io_update = find(device_db, card.arguments["io_update_device"], "TTLOut")
    if dds.arguments["chip_select"] not in _CHIP_SELECTS:
        raise InputError(f"{dds.name!r} must have a chip_select from 4 to 7")
    sysclk = _clock(dds, card, beam, found.ref_period)
    own = _own_switch(device_db, dds, card, found.wiring.exclusive_cards, gates=not external)
    if dds.kind == "AD9912" and not (own or external):
        raise InputError(f"{dds.name!r} is an AD9912 with no switch: name a TTL as 'switch'")
    if dds.kind == "AD9912" and beam.amplitude != 1:
        raise InputError(
            f"{dds.name!r} is an AD9912, which always runs at full scale: give 'amplitude' 1, "
            "and set the power with 'attenuation'"
        )
    synchronised = (
        _is_seeded(device_db, dds)
        and bool(card.arguments.get("sync_device"))
        and (sysclk * found.ref_period).is_integer()
    )
    # An external switch does the gating if there is one, and the card's own is then held closed.
    switch, held = (external, own) if external else (own, None)
    if beam.invert and not switch:
        raise InputError(f"{dds.name!r} has no TTL to invert: name the active-low one as 'switch'")
    return Channel(beam, dds, card, bus, io_update, switch, held, sysclk, synchronised)


def _double_uses(found: Survey) -> Iterator[str]:
    """Yield an error for each TTL or DDS that serves two purposes."""
    channels = found.channels
    # Two entries can describe one piece of hardware, so we compare places and not names. A place is
    # an RTIO channel, or for a DDS its (SPI channel, chip select).
    uses = [(role, d, d.arguments["channel"]) for role, d in found.inputs.items()]
    for role, channel in channels.items():
        gate = "the 729 nm tones" if role in TONES else role
        ttls = (gate, channel.switch), (role, channel.held), ("IO_UPDATE", channel.io_update)
        uses += [(user, ttl, ttl.arguments["channel"]) for user, ttl in ttls if ttl]
        if channel.dds and channel.bus:
            chip = channel.bus.arguments["channel"], channel.dds.arguments["chip_select"]
            uses.append((role, channel.dds, chip))
    users: dict[object, str] = {}
    for user, device, place in uses:
        if users.setdefault(place, user) != user:
            yield f"{device.name!r} serves both {users[place]} and {user}: give each its own"


def _conflicts(found: Survey) -> Iterator[str]:
    """Yield the other errors that concern several channels."""
    channels = found.channels
    tones = [channels[tone] for tone in TONES if tone in channels and channels[tone].switch]
    if len(tones) == 2 and tones[0].switch == tones[1].switch:
        for key in ("invert", "delay"):
            if len({getattr(tone.beam, key) for tone in tones}) > 1:
                yield f"red and blue share a switch, so give them the same {key!r}"
    if "common" not in channels or not channels["common"].switch:
        for tone in TONES:
            if tone in channels and not channels[tone].switch:
                yield (
                    f"{tone}: nothing can gate {channels[tone].beam.device!r}: give it a "
                    "sw_device or a 'switch', or add a 'common' AOM with one"
                )
    revisions = {card_revision(c.card.arguments) for c in channels.values() if c.card}
    if found.wiring.exclusive_cards and len(revisions) > 1:
        yield (
            "exclusive_cards: one kernel cannot configure cards that differ in proto_rev: turn "
            "it off, and close any switch that has no sw_device with the card's rf_sw"
        )


@contextlib.contextmanager
def _noting_errors(found: Survey, role: str) -> Iterator[None]:
    """Add an InputError to the survey's errors and go on, so that a user sees them all at once."""
    try:
        yield
    except InputError as error:
        found.errors.append(f"{role}: {error}")


def survey(device_db: Mapping[str, Any], wiring: Wiring | None = None) -> Survey:
    """Examine a device database without touching hardware. A malformed wiring raises."""
    found = Survey(wiring or read_wiring(device_db))
    wiring = found.wiring
    with _noting_errors(found, "core"):
        found.ref_period = rtio_period(find(device_db, "core", "Core").arguments)
    with _noting_errors(found, "core_dma"):
        find(device_db, "core_dma", "CoreDMA")
    for role in wiring.beams:
        with _noting_errors(found, role):
            found.channels[role] = _channel(device_db, found, role)
    with _noting_errors(found, "pmt"):
        found.inputs["pmt"] = find(device_db, wiring.pmt, "EdgeCounter", "TTLInOut")
    if wiring.trigger:
        with _noting_errors(found, "trigger"):
            found.inputs["trigger"] = find(device_db, wiring.trigger, "TTLInOut")
    found.errors += _double_uses(found)
    found.errors += _conflicts(found)
    found.warnings += beam_warnings(found)
    # Shots start on a grid of times at which the tones' beat has the same phase. The grid differs
    # from the beat's recurrence time only if that is too long to wait for.
    if not found.errors and found.grid_mu != found.recurrence_mu:
        found.warnings.append(
            "red, blue: their AOMs' frequencies bring the beat phase back too seldom for shots to "
            "wait for it, so the off-resonant carrier's harm changes from shot to shot. Choose "
            "frequencies whose difference in the light is a multiple of 10 kHz"
        )
    if "pmt" in found.inputs and found.inputs["pmt"].kind == "TTLInOut":
        found.warnings.append(
            "pmt: a TTLInOut overflows when the CPU falls 64 photons behind. Keep the count rate "
            "under 500 kHz, or use an EdgeCounter"
        )
    return found
