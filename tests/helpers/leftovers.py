"""States in which another kernel can leave the crate."""

import contextlib

import crates
import pytest
from rf_watch import NEIGHBOUR, chip_of

from modcool_artiq.emulator import drivers
from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import burst
from modcool_artiq.language import RTIOUnderflow, at_mu, delay, delay_mu, kernel, ms, now_mu, us

STALL = 0.02


def meddle(lab, action):
    """Run `action(send, ttl)`, which bypasses the drivers as any other experiment may."""
    crate, bus = lab.crate, drivers.SPIMaster(lab._managers({})[0], 0)

    def play(events):
        crate.submit(burst(tuple(events)), crate.counter_mu + 100_000 & ~7, 0)
        crate.drain()
        crate.spend(10e-6)

    def send(chip, *words, whole=True):
        bus.channel = chip[0]
        play(bus.transaction(0, chip[1], words, last_flags=protocol.SPI_END * whole)[0])

    action(send, lambda channel, level: play([(0, channel << 8, level)]))


def update(lab, ttl, bus):
    for level in (1, 0):
        ttl(lab.crate.topology.cards[bus].io_update, level)


def leave_anything(lab, rng):
    """Leave random words, modes, attenuations and switches; return whether every chip works."""
    works, topology = rng.random() < 0.7, lab.crate.topology
    channels = [channel for channel in lab.survey.channels.values() if channel.dds]
    chips = [chip_of(channel) for channel in channels if channel.dds.kind == "AD9910"]
    dead = None if works else rng.choice(chips)

    def action(send, ttl):
        for bus, card in topology.cards.items():
            shift = [protocol.profile_shift(card.revision, n) for n in range(4)]
            config, profile = card.config, rng.choice([7, 7, rng.randrange(8)])
            for bits in shift:
                config = config & ~(7 << bits) | profile << bits
            words = [(24, config >> 28), (28, config % 2**28)]
            send((bus, protocol.SELECT_CONFIG), *([(24, config)] if card.revision == 8 else words))
            send((bus, 2), (32, rng.choice([2**32 - 1, rng.getrandbits(32)])))
            for chip in (chip for chip in chips if chip[0] == bus):
                words = (32, rng.getrandbits(30)), (32, rng.getrandbits(30))
                send(chip, (8, protocol.PROFILE_0 + profile), *words)
                send(chip, (8, protocol.CFR1), (32, rng.choice([2, 0xF2, 0x2002])))
                send(chip, (8, protocol.CFR2), (32, rng.choice([0, protocol.CFR2_INITIALISED])))
                send(chip, (8, protocol.CFR3), (32, 0 if chip == dead else topology.plls[chip]))
            update(lab, ttl, bus)
        for chip in rng.sample(chips, rng.randrange(3)):
            sent = [(8, rng.getrandbits(8)) for _ in range(rng.randrange(8))]
            send(chip, (8, rng.choice(protocol.PROFILES)), *sent, whole=False)
        for switch in (s for c in lab.survey.channels.values() for s in (c.switch, c.held) if s):
            ttl(switch.arguments["channel"], rng.getrandbits(1))

    meddle(lab, action)
    return works


def other_kernel(lab, body):
    """Run `body(core, device)`. Unlike `Lab.run`, this does not wait for the queued events."""
    environment = lab._environment()
    device = environment.get_device  # Named in the kernel, it would take the time of an RPC.
    core = environment.core = device("core")
    kernel(lambda self: (core.reset(), body(core, device)))(environment)


def cut_off(lab, body):
    """Run a kernel that `body` arranges to have cut off."""
    with pytest.raises(ConnectionResetError):
        other_kernel(lab, body)


def light_the_neighbour(lab):
    def body(core, device):
        dds = device("urukul0_ch3")
        dds.cpld.get_att_mu()
        core.break_realtime()
        dds.set_att(25.0)
        dds.set_mu(0x3FFF_FFFF, 0xFFFF, 0x3FFF)
        dds.sw.on()

    crates.run_kernel(lab, body)
    assert lab.crate.bench.registers.attenuation(NEIGHBOUR) == 25


def blink(device, times, period):
    for _ in range(times):
        device("ttl7").pulse(period / 2)
        delay(period / 2)


def stopped_in_playback(lab, stall=0.0):
    def body(core, device):
        with device("core_dma").record("theirs"):
            blink(device, 10, 10 * us)
        core.break_realtime()
        lab.crate.stall(stall, after_events=10)
        lab.crate.cut_off(after_events=5)
        device("core_dma").playback("theirs")

    cut_off(lab, body)
    assert lab.crate.dma.holds_bus


def stopped_in_a_late_playback(lab):
    stopped_in_playback(lab, STALL)
    assert lab.crate.dma.holds_underflow


def stopped_in_a_long_playback(lab):
    """The cursor is still ahead, and beyond it the trace would turn the cooling light off."""

    def body(core, device):
        channel = lab.survey.channels["doppler"]
        with device("core_dma").record("theirs"):
            delay(5.0)
            device(channel.switch.name if channel.switch else "ttl7").set_o(channel.beam.invert)
            blink(device, 10, 10 * us)
        core.break_realtime()
        delay(3.0)
        lab.crate.cut_off(after_events=5)
        device("core_dma").playback("theirs")

    cut_off(lab, body)
    assert lab.crate.dma.holds_bus


def stopped_in_a_recording(lab):
    def body(core, device):
        lab.crate.cut_off(after_events=5)
        with device("core_dma").record("modcool_trace_0000"):
            blink(device, 10, 10 * us)

    cut_off(lab, body)


def cursor_20_s_ahead(lab):
    other_kernel(lab, lambda core, device: blink(device, 40, 500 * ms))


def cursor_an_hour_ahead(lab):
    other_kernel(lab, lambda core, device: delay(3600.0))


def cursor_a_year_ahead(lab):
    other_kernel(lab, lambda core, device: delay(3e7))


def events_beyond_the_cursor(lab, ahead=0.0):
    """Every lane is blocked, by edges that would turn the cooling light off."""

    def body(core, device):
        delay(ahead)
        began_mu, channel = now_mu(), lab.survey.channels["doppler"]
        delay(5.0)
        for _ in range(8):
            device(channel.switch.name if channel.switch else "ttl7").set_o(channel.beam.invert)
            delay_mu(-1000)
        at_mu(began_mu)

    other_kernel(lab, body)


def events_beyond_a_cursor_that_is_ahead(lab):
    events_beyond_the_cursor(lab, ahead=2.0)


def underflow_in_get_mu(lab):
    """The first half of the answer stays unread. As four attenuations, most of it is 0 dB."""

    def body(core, device):
        lab.crate.stall(STALL, after_events=4)
        device("urukul0_ch3").get_mu()

    with pytest.raises(RTIOUnderflow):
        other_kernel(lab, body)


def underflow_in_get_att_mu(lab, after_events=3):
    """Zeros have replaced the attenuators' word in the card, and the next transfer latches them."""

    def body(core, device):
        card = device("urukul0_cpld")
        lab.crate.stall(STALL, after_events=after_events)
        card.get_att_mu()

    with pytest.raises(RTIOUnderflow):
        other_kernel(lab, body)


def unread_answers(lab, cards=crates.CARDS):
    def body(core, device):
        for card in cards:
            bus = device(f"{card}_cpld").bus
            flags = protocol.SPI_CS_POLARITY | protocol.SPI_INPUT | protocol.SPI_END
            bus.set_config_mu(flags, 32, 16, 0)
            bus.write(0)

    other_kernel(lab, body)


def unread_answer_on_the_second_card(lab):
    unread_answers(lab, ["urukul1"])


def io_update_high(lab):
    def body(core, device):
        for card in crates.CARDS:
            device(f"{card}_cpld").io_update.on()

    other_kernel(lab, body)


def inputs_in_disorder(lab):
    """The PMT's FIFO has overflowed, the trigger's gate is open, and their lines are outputs."""

    def body(core, device):
        for _ in range(70):
            device(lab.survey.inputs["pmt"].name).gate_rising(100 * us)
            delay(1 * us)
        device("ttl1").watch_stay_off()
        core.break_realtime()
        for line in ("ttl0", "ttl1"):
            device(line).output()

    other_kernel(lab, body)


def pll_held_in_reset(lab):
    chip = chip_of(lab.survey.channels["red"])
    word = lab.crate.topology.plls[chip] | 1 << 10

    def action(send, ttl):
        send(chip, (8, protocol.CFR3), (32, word))
        update(lab, ttl, chip[0])

    meddle(lab, action)


def serial_ports_held_in_reset(lab):
    def body(core, device):
        card = device("urukul0_cpld")
        revision = lab.crate.topology.cards[card.bus.channel].revision
        card.cfg_write(card.cfg_reg | protocol.io_reset_bit(revision))

    other_kernel(lab, body)


def stopped_anywhere(lab, rng):
    """Cut off a colleague's kernel that writes, reads, records and plays."""

    def body(core, device):
        dds = device("urukul0_ch3")
        lab.crate.cut_off(after_events=rng.randrange(60))
        dds.set_mu(0x3FFF_FFFF, 0xFFFF, 0x3FFF, 1)
        dds.get_mu()
        with device("core_dma").record("theirs"):
            dds.set_mu(0x3FFF_FFFF, 0xFFFF, 0x3FFF)
            blink(device, 5, 10 * us)
        core.break_realtime()
        device("core_dma").playback("theirs")
        blink(device, 10, 10 * us)

    with contextlib.suppress(ConnectionResetError):
        other_kernel(lab, body)


# Any of our kernels recovers from these.
IN_RTIO = [
    stopped_in_playback,
    stopped_in_a_late_playback,
    stopped_in_a_long_playback,
    stopped_in_a_recording,
    cursor_20_s_ahead,
    cursor_a_year_ahead,
    events_beyond_the_cursor,
    underflow_in_get_mu,
    unread_answers,
    unread_answer_on_the_second_card,
    io_update_high,
    inputs_in_disorder,
]
# They recover from these too, but the neighbour goes to 31.5 dB.
MUTING = [underflow_in_get_att_mu]
# A kernel that may have queued events of its own waits these out, with a warning.
WAITED_OUT = [cursor_an_hour_ahead]
# Such a kernel cannot see these, and has to begin with a reset of its own.
UNSEEN = [events_beyond_a_cursor_that_is_ahead]
# Only InitialiseCrate recovers from these.
IN_A_CARD = [pll_held_in_reset, serial_ports_held_in_reset]
