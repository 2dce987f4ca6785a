"""Match a wiring with the devices that a database holds, and say what is unsuitable."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from modcool_artiq.errors import InputError
from modcool_artiq.wiring.devices import (
    TTL_CLASSES,
    Device,
    artiq_release,
    card_revision,
    dds_clock,
    find,
    rtio_period,
)
from modcool_artiq.wiring.entry import TONES, Beam, Wiring, read_wiring

# A profile change reaches the AD9910's output this many system clock cycles after IO_UPDATE.
DDS_LATENCY_CYCLES = 79
# The AD9910's oscillator ranges in MHz, by pll_vco.
_VCO_RANGES = ((370, 510), (420, 590), (500, 700), (600, 880), (700, 950), (820, 1150))
_FIRST_SATELLITE_CHANNEL = 1 << 16
# A shot waits at most this many coarse cycles for the phases of two tone AOMs to recur.
_LONGEST_RECURRENCE = 12_500


@dataclass(frozen=True)
class Channel:
    """The devices behind one beam. `switch` gates it; `held` is a second switch, kept closed."""

    beam: Beam
    dds: Device | None = None
    card: Device | None = None
    bus: Device | None = None
    io_update: Device | None = None
    switch: Device | None = None
    held: Device | None = None
    sysclk: float = 0.0
    synchronised: bool = False

    @property
    def io_update_delay(self) -> int:
        """The delay in machine units; one kept in EEPROM is unknown to the host, and counts 0."""
        delay = self.dds.arguments.get("io_update_delay", 0) if self.dds else 0
        return 0 if isinstance(delay, str) else delay


@dataclass
class Survey:
    """What a device database offers. It is usable when `errors` is empty."""

    wiring: Wiring
    ref_period: float = 1e-9
    channels: dict[str, Channel] = field(default_factory=dict)
    inputs: dict[str, Device] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def common_tunes(self) -> bool:
        """Whether a common AOM takes up the carrier's detuning, so that the tones need not."""
        return "common" in self.channels and self.channels["common"].dds is not None

    def can_dim(self, role: str) -> bool:
        """Tell whether a beam's level can be set within a shot."""
        dds = self.channels[role].dds
        return dds is not None and dds.kind == "AD9910"

    @property
    def recurrence_mu(self) -> int:
        """The least whole coarse cycles, in machine units, after which the tones' beat recurs."""
        period = Fraction(self.ref_period).limit_denominator(10**13)
        return 8 * (8 * period * Fraction(self.wiring.tone_gap)).denominator

    @property
    def grid_mu(self) -> int:
        """A shot's pulses begin at a multiple of this, so that all shots have one beat phase."""
        return self.recurrence_mu if self.recurrence_mu <= 8 * _LONGEST_RECURRENCE else 8

    def outputs(self, kind: str) -> list[str]:
        """Return the names of our output devices of one class, in the order that programs index."""
        devices = (d for c in self.channels.values() for d in (c.dds, c.switch, c.held) if d)
        return sorted({device.name for device in devices if device.kind == kind})

    def usable(self) -> "Survey":
        """Return this survey, or raise InputError with everything that is wrong."""
        if self.errors:
            raise InputError("the device database is unsuitable: " + "; ".join(self.errors))
        return self


def _clock(dds: Device, card: Device, beam: Beam, ref_period: float) -> float:
    """Return a DDS's system clock, if it suits the beam and ARTIQ's driver."""
    sysclk = dds_clock(dds.kind, dds.arguments, card.arguments)
    # The AD9910 samples IO_UPDATE every 4 cycles, and its driver's pulse lasts 8 machine units.
    lowest = max(2.2 * beam.frequency, 0.55 / ref_period if dds.kind == "AD9910" else 0)
    stated = f"{dds.name!r} has a {sysclk / 1e6:g} MHz clock"
    if not lowest <= sysclk <= 1e9:
        raise InputError(
            f"{stated}, and needs {lowest / 1e6:g} to 1000 MHz: check refclk, clk_div and pll_n"
        )
    if dds.kind == "AD9910" and dds.arguments.get("pll_en", 1):
        fitting = [n for n, (low, high) in enumerate(_VCO_RANGES) if low <= sysclk / 1e6 <= high]
        if dds.arguments.get("pll_vco", 5) not in fitting:
            raise InputError(f"{stated}, outside the range of its pll_vco: use one of {fitting}")
    return sysclk


def _is_seeded(device_db: Mapping[str, Any], dds: Device) -> bool:
    """Tell whether a DDS has synchronisation values, and refuse any that cannot work."""
    seed, delay = dds.arguments.get("sync_delay_seed", -1), dds.arguments.get("io_update_delay", 0)
    if isinstance(seed, str) and seed == delay:
        find(device_db, seed.partition(":")[0], "KasliEEPROM")
    elif isinstance(seed, str) or not isinstance(delay, int) or delay not in range(8):
        raise InputError(
            f"{dds.name!r} has io_update_delay {delay!r}: give a whole number from 0 to 7, or "
            "the same EEPROM address as in sync_delay_seed"
        )
    return seed != -1


def _own_switch(
    device_db: Mapping[str, Any], dds: Device, card: Device, exclusive: bool, gates: bool
) -> Device | None:
    """Return the TTL on the card's RF switch, which a bit of the card's rf_sw can also close."""
    name, bit = dds.arguments.get("sw_device"), 1 << (dds.arguments["chip_select"] - 4)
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
    beam = found.wiring.beams[role]
    try:
        kinds = ("AD9910",) if role in TONES else ("AD9910", "AD9912", *TTL_CLASSES)
        dds = find(device_db, beam.device, *kinds)
    except InputError as error:
        reason = ". A tone needs an amplitude word and a phase that can be restarted"
        raise InputError(f"{error}{reason if role in TONES else ''}") from None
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
    if dds.arguments["chip_select"] not in (4, 5, 6, 7):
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
    switch, held = (external, own) if external else (own, None)
    if beam.invert and not switch:
        raise InputError(f"{dds.name!r} has no TTL to invert: name the active-low one as 'switch'")
    return Channel(beam, dds, card, bus, io_update, switch, held, sysclk, synchronised)


def _conflicts(found: Survey) -> Iterator[str]:
    """Yield the errors that concern several channels."""
    channels = found.channels
    # Two entries can describe one piece of hardware, so places are compared, and not names.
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


def _miswirings(channel: Channel, pmt: Device | None) -> Iterator[str]:
    """Yield the signs that a beam's TTLs cannot switch it."""
    for ttl in filter(None, (channel.switch, channel.held)):
        if pmt and pmt.name == f"{ttl.name}_counter":  # As ARTIQ's template names the pair.
            yield (
                f"is switched by {ttl.name!r}, the line whose edges the PMT's {pmt.name!r} counts. "
                "Move the beam to an output"
            )
        elif ttl.kind == "TTLInOut":
            yield (
                "is switched by a TTLInOut. A DIO card sets the direction of four lines at once, "
                "and ARTIQ makes a TTLInOut of each line of an input bank, where no level gets "
                "out. Check the card's switches, or move the beam to a TTLOut"
            )
    own = channel.dds and channel.dds.arguments.get("sw_device")
    if channel.beam.invert and own and not channel.beam.switch:
        yield (
            "has its sw_device inverted, but an Urukul's own switch is active high. Name an "
            "external active-low switch as 'switch'"
        )


def _weaknesses(role: str, channel: Channel, wiring: Wiring) -> Iterator[str]:
    """Yield what degrades one beam."""
    ports = (port for port in (channel.bus, channel.switch) if port)
    if any(port.arguments["channel"] >= _FIRST_SATELLITE_CHANNEL for port in ports):
        yield (
            "is on a DRTIO satellite. The emulator does not model the link's latency and slower "
            "DMA, so expect less slack, and lengthen doppler_time if shots underflow"
        )
    if channel.dds is None or channel.card is None:
        return
    if role in TONES and not channel.synchronised:
        yield (
            "is not synchronised. Cooling works, but the beat phase can change at any shot or "
            "restart, and with it the off-resonant carrier's harm. Set sync_device, "
            "sync_delay_seed and io_update_delay, with a DDS clock of 1/ref_period; or else "
            "calibrate beat_phase after every initialisation"
        )
    if role in (*TONES, "common") and not channel.card.arguments.get("clk_sel"):
        yield (
            f"may run from the free oscillator of {channel.card.name!r} (clk_sel 0), whose drift "
            "detunes the 729 nm light. Clock the card from the lab's reference"
        )
    if role in TONES and channel.beam.passes > 1 and wiring.tone_aoms == 1:
        yield (
            "drives a multi-pass AOM. If both tones share it, they mix into resonant carrier "
            "light, which the emulator does not model. Put the tones on a single pass, or set "
            "tone_aoms=2 if each has its own"
        )
    if role not in TONES and not channel.switch:
        yield (
            "has no switch, so its amplitude gates it, which adds 1.3 µs an edge. Name a TTL as "
            "'switch' to avoid that"
        )
    if channel.dds.kind == "AD9912":
        yield "is an AD9912, which has no amplitude word, so its level cannot be changed"


def _beam_warnings(found: Survey) -> Iterator[str]:
    """Yield each warning once, with all the beams that it concerns."""
    concerned: dict[str, list[str]] = {}
    for role, channel in found.channels.items():
        wired = _miswirings(channel, found.inputs.get("pmt"))
        for text in (*wired, *_weaknesses(role, channel, found.wiring)):
            concerned.setdefault(text, []).append(role)
    for text, roles in concerned.items():
        *others, last = (repr(found.channels[role].beam.device) for role in dict.fromkeys(roles))
        devices = f"each of {', '.join(others)} and {last}" if others else last
        yield f"{', '.join(dict.fromkeys(roles))}: {devices} {text}"


def revision_warnings(found: Survey) -> Iterator[str]:
    """Yield a warning if ARTIQ 9 has to assume the revision of any of our cards."""
    cards = (channel.card for channel in found.channels.values() if channel.card)
    names = sorted({repr(card.name) for card in cards if "proto_rev" not in card.arguments})
    if names and (artiq_release() or 0) >= 9:
        yield (
            f"no proto_rev is given for {', '.join(names)}, so ARTIQ 9 assumes revision 9 of the "
            "Urukul's CPLD. A card that has run under ARTIQ 8 has revision 8: give proto_rev=8 or 9"
        )


def survey(device_db: Mapping[str, Any], wiring: Wiring | None = None) -> Survey:
    """Examine a device database without touching hardware. A malformed wiring raises."""
    found = Survey(wiring or read_wiring(device_db))
    wiring = found.wiring
    for role in ("core", "core_dma", *wiring.beams, "pmt", "trigger"):
        try:
            if role == "core":
                found.ref_period = rtio_period(find(device_db, role, "Core").arguments)
            elif role == "core_dma":
                find(device_db, role, "CoreDMA")
            elif role == "pmt":
                found.inputs[role] = find(device_db, wiring.pmt, "EdgeCounter", "TTLInOut")
            elif role != "trigger":
                found.channels[role] = _channel(device_db, found, role)
            elif wiring.trigger:
                found.inputs[role] = find(device_db, wiring.trigger, "TTLInOut")
        except InputError as error:
            found.errors.append(f"{role}: {error}")
    found.errors += _conflicts(found)
    found.warnings += _beam_warnings(found)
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
