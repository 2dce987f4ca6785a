"""Watching the RF of our channels and of their neighbours, on several wirings."""

import contextlib

import crates
import pytest
from crates import beams, change, wiring

from modcool_artiq.emulator.assembly import assemble, emulation_of
from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.wiring.survey import survey

# The shipped wiring leaves this chip to a colleague.
NEIGHBOUR = 12, 7


def held_by_rf_sw(db):
    """On shared cards, the common AOM gates the tones, and amplitudes gate the other beams."""
    crates.common_aom_gates(db)
    change(db, "urukul1_cpld", rf_sw=0b1111)
    for chip in crates.chips(db, "urukul1"):
        del chip["sw_device"]


def active_low(db):
    beams(db)["doppler"].update(switch="ttl4", invert=True)
    beams(db)["common"].update(switch="ttl5", invert=True)


def exclusive_and_held(db):
    held_by_rf_sw(db)
    wiring(db)["exclusive_cards"] = True


WIRINGS = [
    *(lambda db: None, held_by_rf_sw, active_low, exclusive_and_held),
    *(crates.ad9912_card, crates.every_driver),
]


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.artiq)])
def make_lab(request, emulated_lab, device_db):
    def make(vary=lambda db: None, light=False):
        vary(device_db)
        lab = emulated_lab("ideal", nbar=0, device_db=device_db)
        if not light:  # The RF is read from the registers, and the light would be most of the work.
            emulation_of(lab.device_db)["optics"] = None
            lab.crate = assemble(lab.device_db)
        lab.survey = survey(hardware_of(lab.device_db))
        return request.getfixturevalue("with_real_drivers")(lab) if request.param == "real" else lab

    return make


def chip_of(channel):
    return channel.bus.arguments["channel"], channel.dds.arguments["chip_select"]


def rf(registers, channel, topology):
    """Return (frequency, amplitude, attenuation) of what passes a channel's switches, or None."""

    def high(ttl):
        number = ttl.arguments["channel"]
        return registers["ttl", number] and (ttl.kind == "TTLOut" or registers["drives", number])

    chip, beam = chip_of(channel), channel.beam
    own = channel.held if beam.switch else channel.switch
    closed = registers["config", chip[0]] >> chip[1] - 4 & 1 or (own and high(own))
    if not closed or (beam.switch and bool(high(channel.switch)) == beam.invert):
        return None
    if channel.dds.kind == "AD9912":
        cycle, asf = registers.read(chip, protocol.AD9912_TUNING) % 2**48 / 2**48, 0x3FFF
    else:
        ftw, _, asf = registers.profile(chip)
        locked = registers.read(chip, protocol.CFR3) & 0x5FF == topology.plls[chip]
        cycle = ftw / 2**32 if locked else -1
    return (cycle * channel.sysclk, asf / 0x3FFF, registers.attenuation(chip)) if asf else None


@contextlib.contextmanager
def rf_stays_known(lab, may_configure=False, may_mute=False):
    """Check after every event that each channel is dark, as it was found, or as its wiring asks.

    The neighbour keeps its attenuation and its words. Unless we `may_configure` the card, it also
    keeps its switch bit and profile pins. With `may_mute`, it may go to 31.5 dB.
    """
    crate, topology = lab.crate, lab.crate.topology
    channels = {role: c for role, c in lab.survey.channels.items() if c.dds}
    recording = crate.record()
    registers = Registers(crate.bench.registers)
    found = {role: rf(registers, channel, topology) for role, channel in channels.items()}
    may_configure = may_configure or lab.survey.wiring.exclusive_cards
    attenuations = {registers.attenuation(NEIGHBOUR), *([31.5] if may_mute else [])}
    # Any IO_UPDATE puts into force what the colleague has written and left pending.
    updated = Registers(registers)
    updated.activate(NEIGHBOUR, updated["buffer", NEIGHBOUR] or ())
    words = [state["active", NEIGHBOUR] or () for state in (registers, updated)]
    config = registers["config", NEIGHBOUR[0]]
    yield
    crate.drain()
    crate.bench.recording = None
    buses = {card.io_update: bus for bus, card in topology.cards.items()}
    for time_mu, target, data in recording.events:
        number, address = target >> 8, target & 0xFF
        if number in topology.cards and address:
            registers["spi", number] = data
            continue
        if number in topology.cards:
            before = registers["config", number], registers["attenuators", number]
            registers.shift(number, data)
            if before == (registers["config", number], registers["attenuators", number]):
                continue
        elif number in buses:
            if not data:
                continue
            for chip, writes in registers.take_buffers(buses[number]):
                registers.activate(chip, writes)
        elif address < 2:
            registers["drives" if address else "ttl", number] = data & 1
        assert registers.attenuation(NEIGHBOUR) in attenuations, f"the neighbour at {time_mu}"
        assert (registers["active", NEIGHBOUR] or ()) in words, f"the neighbour at {time_mu}"
        assert may_configure or registers["config", NEIGHBOUR[0]] == config
        for role, channel in channels.items():
            now, beam = rf(registers, channel, topology), channel.beam
            if now is None:
                found[role] = None
            elif not (found[role] and now[:2] == found[role][:2] and now[2] >= found[role][2]):
                low, high = beam.frequency_range
                known = low <= now[0] <= high and now[1] <= beam.max_amplitude
                assert known and now[2] == beam.attenuation, f"{role} has {now} at {time_mu}"


def cooling(lab):
    registers, channels = lab.crate.bench.registers, lab.survey.channels
    lit = {role for role, c in channels.items() if c.dds and rf(registers, c, lab.crate.topology)}
    return lit == {"doppler", "repump_866", "repump_854"}
