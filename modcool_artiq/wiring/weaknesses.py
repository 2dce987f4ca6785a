"""What is worth a warning in a crate that can be used.

`found` is the survey of a device database: for each beam's role, such as "doppler", the `Channel`
with its devices. The tones are the two 729 nm beams. `_miswirings` and `_weaknesses` yield the ends
of sentences, and `beam_warnings` puts the beams and devices in front.
"""

from collections.abc import Iterator

from modcool_artiq.model.timing import TONES
from modcool_artiq.wiring.channels import Channel, Survey
from modcool_artiq.wiring.devices import (
    Device,
    artiq_release,
)
from modcool_artiq.wiring.entry import Wiring

# destination = channel >> 16, and every destination but 0 is a DRTIO satellite.
_FIRST_SATELLITE_CHANNEL = 1 << 16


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
            "is on a DRTIO satellite. The emulator has its queues, but not the link's slower "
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


def beam_warnings(found: Survey) -> Iterator[str]:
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
