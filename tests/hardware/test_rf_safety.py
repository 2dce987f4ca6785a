"""No RF that we let through has unknown words or attenuation, whatever was left and what fails."""

import contextlib
import os
import random

import crates
import pytest
from crates import beams, change, run_kernel, wiring
from scan_experiments import Flop

from modcool_artiq import ApparatusError, CoolingSequence, PulseSequence, Round, Schedule
from modcool_artiq.emulator import drivers
from modcool_artiq.emulator.assembly import assemble, emulation_of
from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import burst
from modcool_artiq.emulator.cards.registers import Registers
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.language import RTIOUnderflow, delay, kernel, ms, now_mu, us
from modcool_artiq.wiring.devices import artiq_release
from modcool_artiq.wiring.survey import survey

# With MODCOOL_EVERY_FAULT set, faults strike at every event, which takes minutes.
EVERY_FAULT = bool(os.environ.get("MODCOOL_EVERY_FAULT"))
STALL, BUSES, DOPPLER = 0.02, (12, 19), (19, 4)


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
        locked = registers.read(chip, protocol.CFR3) & protocol.CFR3_PLL == topology.plls[chip]
        cycle = ftw / 2**32 if locked else -1
    return (cycle * channel.sysclk, asf / 0x3FFF, registers.attenuation(chip)) if asf else None


@contextlib.contextmanager
def rf_stays_known(lab):
    """Check after every event that each channel is dark, as it was found, or as its wiring asks."""
    crate, topology = lab.crate, lab.crate.topology
    channels = {role: c for role, c in lab.survey.channels.items() if c.dds}
    recording = crate.record()
    registers = Registers(crate.bench.registers)
    found = {role: rf(registers, channel, topology) for role, channel in channels.items()}
    yield
    crate.drain()
    crate.bench.recording = None
    updated = {card.io_update: bus for bus, card in topology.cards.items()}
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
        elif number in updated:
            if not data:
                continue
            for chip, writes in registers.take_buffers(updated[number]):
                registers.activate(chip, writes)
        elif address < 2:
            registers["drives" if address else "ttl", number] = data & 1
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


def meddle(lab, action):
    """Run `action(send, ttl)`, which bypasses the drivers as any other experiment may."""
    crate, bus = lab.crate, drivers.SPIMaster(None, 0)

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


class Shots(PulseSequence):
    """With `other`, a second sequence of the same run."""

    @kernel
    def give(self):
        with self.record():
            self.displace(0.1)

    @kernel
    def once(self):
        self.core.reset()
        try:
            self.setup()
            self.give()
            self.cool()
            self.play()
            self.detect()
        finally:
            self.finish()

    @kernel
    def carry_on(self):
        """As an experiment that catches whatever fails, and takes its next shot."""
        self.core.reset()
        steps = self.setup, self.give, self.cool, self.play, self.other.detect, self.other.cool
        for step in (*steps, self.finish):
            with contextlib.suppress(RTIOUnderflow, RuntimeError):
                step()


def shots(lab):
    environment = lab._environment()
    sequence = Shots(environment)
    sequence.other = CoolingSequence(environment)
    sequence.load(Schedule((Round(0.1, 0.1),)))
    sequence.other.load(Schedule(()))
    return sequence


def events_of(lab, action):
    recording = lab.crate.record()
    action()
    lab.crate.bench.recording = None
    return len(recording.events)


@pytest.mark.parametrize("vary", [WIRINGS[0], held_by_rf_sw])
def test_an_underflow_anywhere_in_a_shot_leaves_known_rf_and_ends_cooling(make_lab, vary):
    lab = make_lab(vary)
    sequence, cut = shots(lab), set()
    sequence.give()

    @kernel
    def shot(self, point):
        self.core.reset()
        try:
            self.cool()
            self.play()
            self.detect()
        except RTIOUnderflow:
            lab.crate.catch_up()
            cut.update(key for key in lab.crate.bench.registers if key[0] == "serial")
            if point % 3:  # The experiment may also go straight on, and with another sequence.
                self.other.cool()
        self.finish()

    @kernel
    def only_the_shot(self):
        self.cool()
        self.play()
        self.detect()

    # A DDS write has 8 events, so steps of 7 cut one at each place in turn.
    events = events_of(lab, lambda: only_the_shot(sequence))
    for point in range(0, events, 1 if EVERY_FAULT else 7):
        with rf_stays_known(lab):
            lab.crate.stall(STALL, after_events=point)
            shot(sequence, point)
        assert cooling(lab), point
    assert len(cut) > 1


def strike(lab, seed, point, second=None):
    rng, sequence = random.Random(seed), shots(lab)
    sequence.core.reset()
    lab.crate.stall(0)
    lab.crate.serve_stall("output")
    # Only IO_RESET clears what the seed before this one left in a chip's serial port.
    run_kernel(lab, lambda core, device: [device(f"{c}_cpld").io_rst() for c in crates.CARDS])
    works = leave_anything(lab, rng)
    with rf_stays_known(lab), contextlib.suppress(RTIOUnderflow, ApparatusError):
        lab.crate.stall(STALL, after_events=point)
        if second is not None:
            lab.crate.after(
                lab.crate.speeds.kernel_start + STALL,
                lambda: lab.crate.stall(STALL, after_events=second),
            )
        rng.choice([sequence.once, sequence.carry_on])()
    assert cooling(lab) or not works or second is not None, (seed, point)


@pytest.mark.parametrize("number", range(len(WIRINGS)))
def test_any_left_over_state_and_any_faults_leave_known_rf(make_lab, number):
    lab, rng = make_lab(WIRINGS[number]), random.Random(number)
    events = events_of(lab, shots(lab).once)
    for seed in range(8):
        second = rng.randrange(400) if seed % 3 == 0 else None
        strike(lab, 100 * number + seed, rng.randrange(events), second)


@pytest.mark.skipif(not EVERY_FAULT, reason="MODCOOL_EVERY_FAULT is not set")
@pytest.mark.parametrize("number", range(len(WIRINGS)))
def test_a_fault_at_every_event_of_a_kernel_each_from_another_left_over_state(make_lab, number):
    lab = make_lab(WIRINGS[number])
    for point in range(events_of(lab, shots(lab).once)):
        strike(lab, 10_000 * number + point, point)


def test_a_scan_recovers_from_cut_transfers_without_touching_a_shared_cards_configuration(
    emulated_lab,
):
    lab = emulated_lab("ideal", nbar=0)
    lab.survey = survey(hardware_of(lab.device_db))
    for point in range(380, 460, 13):
        with rf_stays_known(lab):
            lab.crate.stall(STALL, after_events=point)
            run = lab.run(Flop, shots=2)
            events = lab.crate.bench.recording.events
        assert list(run.scans[0].bright) == [2, 0, 2]
        assert run.group("faults") == {"underflows": 1}
        selected = {
            data >> 24 for _, target, data in events if target in (12 << 8 | 1, 19 << 8 | 1)
        }
        assert protocol.SELECT_CONFIG not in selected


def test_a_chip_waits_in_a_cut_transfer_through_a_reset_until_io_rst(make_lab):
    def ftw_after_setting(core, device, io_rst=False):
        dds = device("urukul1_ch0")
        if io_rst:
            dds.cpld.io_rst()
        dds.set_mu(123)
        delay(1 * us)
        return dds.get_ftw()

    lab = make_lab()
    meddle(lab, lambda send, ttl: send(DOPPLER, (8, 0x15), (32, 0), whole=False))
    assert run_kernel(lab, ftw_after_setting) != 123
    assert run_kernel(lab, lambda *both: ftw_after_setting(*both, io_rst=True)) == 123


def leave_0_db_and_an_uninitialised_chip(lab, chip):
    def action(send, ttl):
        for bus in BUSES:
            send((bus, protocol.SELECT_ATTENUATORS), (32, 2**32 - 1))
        send(chip, (8, protocol.CFR3), (32, 0))
        update(lab, ttl, chip[0])

    meddle(lab, action)


@pytest.mark.parametrize("chip", [(12, 5), DOPPLER])
def test_a_failed_set_up_lights_only_the_beams_whose_chips_answer(make_lab, chip):
    lab = make_lab()
    leave_0_db_and_an_uninitialised_chip(lab, chip)
    with rf_stays_known(lab), pytest.raises(ApparatusError, match="run InitialiseCrate"):
        lab.run(Flop)
    assert cooling(lab) == (chip != DOPPLER)
    assert lab.crate.bench.registers.attenuation(chip) == 31.5
    (failed,) = (c for c in lab.survey.channels.values() if chip_of(c) == chip)
    assert not lab.crate.bench.registers["ttl", failed.switch.arguments["channel"]]


def misstate_the_revision(lab_of, vary):
    """Return a lab whose second card is not of the revision that its database gives."""
    stated = 8 if artiq_release() == 8 else 9
    lab = lab_of(lambda db: (vary(db), change(db, "urukul1_cpld", proto_rev=17 - stated)))
    entry = lab.device_db["urukul1_cpld"]
    for described in (entry, entry.get("emulates", entry)):
        described["arguments"].pop("proto_rev", None)
    return lab


@pytest.mark.parametrize("vary", [WIRINGS[0], held_by_rf_sw])
def test_initialise_crate_leaves_a_card_of_another_revision_dark(make_lab, vary):
    lab = misstate_the_revision(make_lab, vary)
    leave_0_db_and_an_uninitialised_chip(lab, (12, 5))
    with (
        rf_stays_known(lab),
        pytest.raises(ApparatusError, match=r"urukul1_cpld.*proto_rev") as info,
    ):
        lab.run("InitialiseCrate")
    assert "InitialiseCrate" not in str(info.value)
    registers, topology = lab.crate.bench.registers, lab.crate.topology
    assert not any(rf(registers, c, topology) for c in lab.survey.channels.values())


def test_a_run_on_an_exclusive_card_of_another_revision_names_the_cause(make_lab):
    lab = misstate_the_revision(make_lab, lambda db: None)
    wiring(lab.device_db)["exclusive_cards"] = True
    with rf_stays_known(lab), pytest.raises(ApparatusError, match="19 does not report proto_rev"):
        lab.run(Flop)


@pytest.mark.parametrize("vary", [held_by_rf_sw, exclusive_and_held])
def test_initialise_crate_closes_the_switches_of_rf_sw_last(make_lab, vary):
    lab = make_lab(vary)
    run_kernel(lab, lambda core, device: device("urukul1_cpld").cfg_switches(0))
    leave_0_db_and_an_uninitialised_chip(lab, DOPPLER)
    meddle(lab, lambda send, ttl: (send(DOPPLER, (8, 1), (32, 0)), update(lab, ttl, 19)))
    with rf_stays_known(lab):
        lab.run("InitialiseCrate")
    assert cooling(lab)


@pytest.mark.parametrize("failures", [1, 2])
def test_initialise_crate_tries_twice_and_bars_a_chip_that_did_not_lock(
    emulated_lab, monkeypatch, failures
):
    init, errors = drivers.AD9910.init, [ValueError("PLL lock timeout")] * failures

    def failing(dds):
        init(dds)
        if (dds.bus.channel, dds.chip_select) == DOPPLER and errors:
            raise errors.pop()

    monkeypatch.setattr(drivers.AD9910, "init", failing)
    lab = emulated_lab("ideal")
    lab.survey = survey(hardware_of(lab.device_db))
    refused = pytest.raises(ApparatusError, match=r"'urukul1_ch0' did not start .*clock cable")
    with refused if failures == 2 else contextlib.nullcontext():
        lab.run("InitialiseCrate")
    assert cooling(lab) == (failures == 1)


def test_initialise_crate_does_not_advise_itself_when_a_chip_stays_mute(emulated_lab, monkeypatch):
    monkeypatch.setattr(drivers.AD9910, "get_ftw", lambda dds: 0)
    with pytest.raises(ApparatusError, match="does not read back") as info:
        emulated_lab("ideal").run("InitialiseCrate")
    assert "InitialiseCrate" not in str(info.value)


def test_the_ion_is_dark_for_under_5_ms_with_all_sync_values_in_eeprom(make_lab):
    def all_in_eeprom(db):
        crates.eeprom_on_one_card(db)
        change(db, "urukul1_cpld", sync_device="ttl_urukul1_sync")
        for n, chip in enumerate(crates.chips(db, "urukul1")):
            chip["sync_delay_seed"] = chip["io_update_delay"] = f"eeprom:{80 + 4 * n}"

    lab = make_lab(all_in_eeprom, light=True)
    sequence = shots(lab)
    sequence.finish()
    recording, began = lab.crate.record(), lab.crate.elapsed
    sequence.setup()
    assert lab.crate.elapsed - began - lab.crate.speeds.kernel_start > 7 * 27e-3
    lit = [s for s in recording.segments if min(s.light.doppler, s.light.repump_866) > 0.5]
    dark_mu = lit[-1].end_mu - lit[0].start_mu - sum(s.end_mu - s.start_mu for s in lit)
    assert 0 < dark_mu < 5e6


@pytest.mark.parametrize(("pmt", "gates"), [("ttl0_counter", 1), ("ttl0_counter", 70), ("ttl0", 9)])
def test_counts_that_another_run_left_unread_do_not_reach_detect(
    emulated_lab, device_db, pmt, gates
):
    def leave_counts(core, device):
        for _ in range(gates):
            device(pmt).gate_rising(1 * ms)
            delay(1 * us)
        core.wait_until_mu(now_mu())

    class Alternating(CoolingSequence):
        @kernel
        def counts(self):
            self.setup()  # With no reset before it.
            found = []
            for lost in (True, False, True):
                lab.crate.catch_up()
                lab.ion.lose() if lost else lab.ion.load()
                self.cool()
                found.append(self.detect() >= self.threshold)
            return found

    wiring(device_db)["pmt"] = pmt
    lab = emulated_lab("ideal", nbar=0, device_db=device_db)
    sequence = Alternating(lab._environment())
    sequence.load(Schedule(()))
    sequence.finish()
    run_kernel(lab, leave_counts)
    assert sequence.counts() == [False, True, False]
