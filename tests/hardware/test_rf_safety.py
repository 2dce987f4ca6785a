"""No RF that we let through has unknown words or attenuation, whatever was left and what fails."""

import contextlib
import os
import random

import crates
import leftovers
import pytest
from crates import change, run_kernel, wiring
from leftovers import STALL, leave_anything, meddle, update
from rf_watch import (
    WIRINGS,
    chip_of,
    cooling,
    exclusive_and_held,
    held_by_rf_sw,
    rf,
    rf_stays_known,
)
from scan_experiments import Flop

from modcool_artiq import ApparatusError, CoolingSequence, PulseSequence, Round, Schedule
from modcool_artiq.emulator import drivers
from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.language import RTIOUnderflow, delay, kernel, ms, now_mu, us
from modcool_artiq.wiring.devices import artiq_release
from modcool_artiq.wiring.survey import survey

# With MODCOOL_EVERY_FAULT set, faults strike at every event, which takes about 40 minutes.
EVERY_FAULT = bool(os.environ.get("MODCOOL_EVERY_FAULT"))
BUSES, DOPPLER = (12, 19), (19, 4)


class Shots(PulseSequence):
    """With `other`, a second sequence of the same run."""

    @kernel
    def give(self):
        with self.record():
            self.displace(0.1)

    @kernel
    def once(self):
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
    if leave := rng.choice([None, *leftovers.IN_RTIO, *leftovers.MUTING]):
        leave(lab)
    else:
        leftovers.stopped_anywhere(lab, rng)
    # A second underflow can strike while the attenuators' word is being put back.
    watch = rf_stays_known(lab, may_mute=second is not None or leave in leftovers.MUTING)
    with watch, contextlib.suppress(RTIOUnderflow, ApparatusError):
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
        rf_stays_known(lab, may_configure=True),
        pytest.raises(ApparatusError, match=r"urukul1_cpld.*proto_rev") as info,
    ):
        lab.run("InitialiseCrate")
    assert "InitialiseCrate" not in str(info.value)
    registers, topology = lab.crate.bench.registers, lab.crate.topology
    assert not any(rf(registers, c, topology) for c in lab.survey.channels.values())


def test_a_run_on_an_exclusive_card_of_another_revision_names_the_cause(make_lab):
    lab = misstate_the_revision(make_lab, lambda db: None)
    wiring(lab.device_db)["exclusive_cards"] = True
    refused = pytest.raises(ApparatusError, match="19 does not report proto_rev")
    with rf_stays_known(lab, may_configure=True), refused:
        lab.run(Flop)


@pytest.mark.parametrize("vary", [held_by_rf_sw, exclusive_and_held])
def test_initialise_crate_closes_the_switches_of_rf_sw_last(make_lab, vary):
    lab = make_lab(vary)
    run_kernel(lab, lambda core, device: device("urukul1_cpld").cfg_switches(0))
    leave_0_db_and_an_uninitialised_chip(lab, DOPPLER)
    meddle(lab, lambda send, ttl: (send(DOPPLER, (8, 1), (32, 0)), update(lab, ttl, 19)))
    with rf_stays_known(lab, may_configure=True):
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
