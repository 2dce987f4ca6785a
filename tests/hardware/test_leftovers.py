"""Each way into our kernels, from each state in which another kernel can leave the crate."""

import dataclasses
import random
import re

import crates
import leftovers
import pytest
from leftovers import (
    IN_A_CARD,
    IN_RTIO,
    STALL,
    UNSEEN,
    WAITED_OUT,
    light_the_neighbour,
    other_kernel,
)
from long_tests import long
from rf_watch import NEIGHBOUR, cooling, rf_stays_known
from scan_experiments import Flop

from modcool_artiq import ApparatusError, CoolingSequence, Round, Schedule
from modcool_artiq.emulator import drivers
from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.rtio import Rtio
from modcool_artiq.language import EnvExperiment, RTIOUnderflow, delay, kernel, ms, now_mu, us
from modcool_artiq.wiring.survey import survey


class OwnKernel(EnvExperiment):
    """It neither resets nor finishes, so `setup` alone must leave the ion cooled."""

    def build(self):
        self.core, self.ion = self.get_device("core"), CoolingSequence(self)
        self.ion.load(Schedule((Round(0.1, 0.1),)))

    @kernel
    def run(self):
        self.ion.setup()


class ResettingKernel(OwnKernel):
    @kernel
    def run(self):
        self.core.reset()
        self.ion.setup()


def an_experiment(lab):
    run = lab.run(Flop, shots=2)
    assert not run.group("faults")
    assert run.scans[0].bright[0] == 2


def initialise_crate(lab):
    lab.run("InitialiseCrate")


def setup(lab):
    lab.run(OwnKernel)


def reset_and_setup(lab):
    lab.run(ResettingKernel)


def an_ndscan_scan(lab):
    ndscan = pytest.importorskip("ndscan.experiment", reason="ndscan is not installed")
    from modcool_artiq import fragments

    times = {"values": [0.0, 1e-6], "randomise_order": False}
    fqn = "modcool_artiq.fragments.examples.Flop.{}".format
    shots = "modcool_artiq.fragments.readout.ReadoutFragment.shots"
    parameters = {
        "scan": {"axes": [{"type": "list", "range": times, "fqn": fqn("time"), "path": "*"}]},
        "overrides": {name: [{"path": "*", "value": 1}] for name in (fqn("rounds"), shots)},
    }
    lab.run(ndscan.make_fragment_scan_exp(fragments.Flop), ndscan_params=parameters)


ENTRIES = [
    *(an_experiment, initialise_crate, setup),
    pytest.param(an_ndscan_scan, marks=pytest.mark.artiq),
]


@pytest.fixture
def shared_lab(make_lab):
    """Return a function that makes a lab with the ion cooled and the neighbour's channel on."""

    def make(vary=lambda db: None):
        lab = make_lab(vary, light=True)
        setup(lab)
        light_the_neighbour(lab)
        return lab

    return make


def assert_recovers(lab, enter, **allowed):
    began = lab.crate.elapsed
    with rf_stays_known(lab, may_configure=enter is initialise_crate, **allowed):
        enter(lab)
    assert cooling(lab)
    assert lab.crate.elapsed - began < 30


@pytest.mark.parametrize("leave", IN_RTIO)
@pytest.mark.parametrize("enter", ENTRIES)
def test_the_ion_ends_cooled_and_the_neighbour_unchanged(shared_lab, enter, leave):
    lab = shared_lab()
    leave(lab)
    assert_recovers(lab, enter)


@pytest.mark.parametrize("vary", [crates.ad9912_card, crates.every_driver])
@pytest.mark.parametrize("enter", ENTRIES)
@long
def test_so_it_does_on_other_wirings(shared_lab, enter, vary):
    lab = shared_lab(vary)
    for leave in IN_RTIO:
        leave(lab)
        assert_recovers(lab, enter)


@pytest.mark.parametrize("leave", [*WAITED_OUT, *UNSEEN])
@pytest.mark.parametrize("enter", [reset_and_setup if e is setup else e for e in ENTRIES])
def test_a_kernel_with_no_events_of_its_own_drops_all_others(shared_lab, caplog, enter, leave):
    lab = shared_lab()
    leave(lab)
    assert_recovers(lab, enter)
    assert "cursor" not in caplog.text


@pytest.mark.parametrize("leave", WAITED_OUT)
def test_setup_says_why_it_waits_before_it_does(make_lab, monkeypatch, leave):
    lab, warnings = make_lab(), []
    monkeypatch.setattr(
        "modcool_artiq.hardware.rtio.logger.warning",
        lambda text, *values: warnings.append((lab.crate.elapsed, text % values)),
    )
    reset_and_setup(lab)
    assert not warnings
    leave(lab)
    setup(lab)
    ((when, text),) = warnings
    assert when < 30 < 3600 < lab.crate.elapsed
    assert re.search(r"waits 3[56]\d\d s.*cursor.*earlier kernel.*core\.reset", text)
    assert cooling(lab)


@pytest.mark.parametrize("after_events", [2, 3])
@pytest.mark.parametrize("enter", ENTRIES)
def test_an_attenuators_word_that_a_colleague_lost_mutes_the_neighbour(
    shared_lab, enter, after_events
):
    lab = shared_lab()
    leftovers.underflow_in_get_att_mu(lab, after_events)
    assert_recovers(lab, enter, may_mute=True)
    assert lab.crate.bench.registers.attenuation(NEIGHBOUR) == 31.5


@pytest.mark.parametrize("leave", IN_A_CARD)
@pytest.mark.parametrize("enter", ENTRIES)
def test_a_card_whose_initialisation_was_cut_off_needs_another(shared_lab, enter, leave):
    lab = shared_lab()
    leave(lab)
    if enter is not initialise_crate:
        with rf_stays_known(lab), pytest.raises(ApparatusError, match="run InitialiseCrate"):
            enter(lab)
        assert cooling(lab)
    assert_recovers(lab, initialise_crate)
    assert_recovers(lab, enter)


@pytest.mark.parametrize("pmt", ["ttl0_counter", "ttl0"])
@pytest.mark.parametrize("enter", ENTRIES)
def test_a_deaf_kasli_soc_is_named_as_the_cause(shared_lab, enter, pmt):
    def kasli_soc(db):
        crates.change(db, "core", target="cortexa9")
        crates.wiring(db)["pmt"] = pmt

    lab = shared_lab(kasli_soc)
    leftovers.stopped_in_playback(lab)
    refused = pytest.raises(ApparatusError, match=r"during DMA playback.*artiq_coremgmt reboot")
    with rf_stays_known(lab), refused:
        enter(lab)


@pytest.fixture
def deafness_is_missed(monkeypatch):
    """So it is on hardware when every read repeats a time-out."""
    monkeypatch.setattr(Rtio, "_is_deaf", lambda rtio: False)


@pytest.mark.parametrize(
    "leave", [leftovers.stopped_in_playback, leftovers.stopped_in_a_late_playback]
)
def test_setup_takes_the_bus_back_even_if_it_sees_no_need(shared_lab, deafness_is_missed, leave):
    lab = shared_lab()
    leave(lab)
    assert_recovers(lab, reset_and_setup)


@pytest.mark.parametrize("exclusive", [False, True])
def test_a_deaf_kasli_soc_that_is_missed_still_gets_the_advice_to_reboot(
    shared_lab, deafness_is_missed, exclusive
):
    def kasli_soc(db):
        crates.change(db, "core", target="cortexa9")
        crates.wiring(db)["exclusive_cards"] = exclusive

    lab = shared_lab(kasli_soc)
    leftovers.stopped_in_playback(lab)
    blamed = "Urukul on SPI channel 19" if exclusive else "AD9910 .* on SPI channel 12"
    with pytest.raises(ApparatusError, match=f"{blamed}.*artiq_coremgmt reboot"):
        setup(lab)


@pytest.mark.parametrize("pmt", ["ttl0_counter", "ttl0"])
def test_unread_counts_are_not_taken_for_a_deaf_crate(shared_lab, pmt):
    class Counting(OwnKernel):
        def prepare(self):
            self.oven, self.pmt = self.get_device("ttl7"), self.get_device(pmt)

        @kernel
        def run(self):
            self.core.reset()
            for _ in range(3):
                self.pmt.gate_rising(100 * us)
                delay(1 * us)
            self.core.wait_until_mu(now_mu())
            self.core.break_realtime()
            self.oven.pulse(5 * ms)
            self.ion.setup()

    lab = shared_lab(lambda db: crates.wiring(db).update(pmt=pmt))
    recording = lab.crate.record()
    lab.run(Counting)
    assert [data for _, target, data in recording.events if target == 7 << 8] == [1, 0]


@pytest.mark.parametrize("enter", ENTRIES)
def test_our_own_scan_may_be_cut_off_anywhere(shared_lab, enter):
    lab, deaf = shared_lab(), 0
    recording = lab.crate.record()
    an_experiment(lab)
    events = len(recording.events)
    for point in sorted(random.Random(0).sample(range(events), 10)):
        lab.crate.cut_off(after_events=point)
        with pytest.raises(ConnectionResetError):
            an_experiment(lab)
        deaf += lab.crate.dma.holds_bus
        # A kernel that dies while the attenuators' word is shifted out takes that word with it.
        cut_bus = lab.crate.bench.registers["frame", NEIGHBOUR[0]]
        assert_recovers(lab, enter, may_mute=bool(cut_bus) and cut_bus[0] == 2)
    assert deaf


@pytest.mark.parametrize("vary", [lambda db: None, crates.ad9912_card])
@pytest.mark.parametrize(
    "leave",
    [leftovers.stopped_in_playback, leftovers.unread_answers, leftovers.underflow_in_get_mu],
)
def test_finish_alone_recovers_too(shared_lab, leave, vary):
    lab = shared_lab(vary)
    sequence = OwnKernel(lab._environment()).ion
    sequence.cool()
    leave(lab)
    assert_recovers(lab, lambda lab: sequence.finish())


def ad9912s_with_a_neighbour(db):
    crates.ad9912_card(db)
    crates.beams(db)["pump"] = "ttl6"


def test_a_neighbour_on_a_card_of_ad9912s_keeps_its_attenuation_through_finish(shared_lab):
    lab = shared_lab(ad9912s_with_a_neighbour)
    other_kernel(lab, lambda core, device: device("urukul1_ch1").set_att(25.0))
    leftovers.unread_answer_on_the_second_card(lab)
    OwnKernel(lab._environment()).ion.finish()
    assert lab.crate.bench.registers.attenuation((19, 5)) == 25


def test_finish_outlasts_an_underflow_on_a_card_of_ad9912s(shared_lab):
    lab = shared_lab(crates.ad9912_card)
    sequence = OwnKernel(lab._environment()).ion
    lab.crate.stall(STALL, after_events=20)
    assert_recovers(lab, lambda lab: sequence.finish())


@pytest.mark.parametrize("event", range(4))
def test_an_underflow_in_our_reading_of_the_attenuators_loses_nothing(
    shared_lab, monkeypatch, event
):
    lab = shared_lab()
    driver = type(lab._environment().get_device("urukul0_cpld"))
    read, stalls = driver.get_att_mu, [STALL]

    def stalled(card):
        if stalls:
            lab.crate.stall(stalls.pop(), after_events=event)
        return read(card)

    monkeypatch.setattr(driver, "get_att_mu", stalled)
    assert_recovers(lab, setup)


@pytest.mark.parametrize(
    ("vary", "name", "chip", "model"),
    [
        (lambda db: None, "urukul0_ch3", NEIGHBOUR, "AD9910"),
        (ad9912s_with_a_neighbour, "urukul1_ch1", (19, 5), "AD9912"),
    ],
)
def test_the_attenuators_of_a_card_that_gives_only_ones_are_left_alone(
    emulated_lab, device_db, monkeypatch, vary, name, chip, model
):
    """So a broken cable may read. Written back, that word would mean 0 dB on all four."""
    vary(device_db)
    lab = emulated_lab("ideal", device_db=device_db)
    crates.run_kernel(lab, lambda core, device: device(name).set_att(25.0))
    read, broken = drivers.SPIMaster.read, chip[0]
    monkeypatch.setattr(drivers.SPIMaster, "read", lambda bus: read(bus) | -(bus.channel == broken))
    with pytest.raises(ApparatusError, match=f"{model} .* SPI channel {broken}"):
        setup(lab)
    assert lab.crate.bench.registers.attenuation(chip) == 25


def test_an_ad9912_in_a_cut_transfer_is_not_taken_for_a_dead_one(shared_lab):
    lab = shared_lab(crates.ad9912_card)
    rig = OwnKernel(lab._environment()).ion.rig
    leftovers.meddle(
        lab, lambda send, ttl: send((19, 4), (16, protocol.AD9912_TUNING), whole=False)
    )
    assert rig.outputs.claim() == 0


@pytest.mark.parametrize("vary", [lambda db: None, crates.ad9912_card])
def test_a_sequence_keeps_the_experiments_own_events_inputs_and_handles(make_lab, vary):
    class WithOven(OwnKernel):
        def prepare(self):
            self.oven, self.counter = self.get_device("ttl7"), self.get_device("ttl2_counter")

        @kernel
        def run(self):
            self.core.reset()
            self.counter.gate_rising(10 * us)
            self.oven.pulse(700.0)
            self.ion.cool()  # This sets up first.
            self.oven.pulse(5 * ms)
            with self.ion.rig.dma.record("own"):
                self.oven.pulse(1 * us)
            handle = self.ion.rig.dma.get_handle("own")
            self.ion.finish()
            assert self.counter.fetch_count() == 0
            self.core.break_realtime()
            self.ion.rig.dma.playback_handle(handle)

    lab = make_lab(vary)
    recording = lab.crate.record()
    lab.run(WithOven)
    assert [data for _, target, data in recording.events if target == 7 << 8] == [1, 0] * 3


def test_the_switches_are_open_before_initialise_crate_goes_on(emulated_lab):
    """Its next kernel resets RTIO, and a quick host could start that before they had fired."""
    lab = emulated_lab("ideal")
    setup(lab)
    lab.crate.speeds = dataclasses.replace(lab.crate.speeds, rpc=0)
    environment = lab._environment()
    Rig(environment, environment.get_device("modcool").survey(), False).darken()
    assert lab.crate.counter_mu >= lab.crate.timeline.now_mu


def test_the_empty_trace_starts_so_early_that_the_rest_of_another_is_dropped(
    emulated_lab, monkeypatch
):
    lab, starts = emulated_lab("ideal"), []
    monkeypatch.setattr(lab.crate.dma, "play", lambda events, start_mu: starts.append(start_mu))
    setup(lab)
    assert starts == [0]


def test_initialise_crate_restarts_no_pll_if_it_could_not_open_the_switches(shared_lab):
    lab = shared_lab()
    lab.crate.stall(STALL, after_events=2)
    with rf_stays_known(lab), pytest.raises(RTIOUnderflow):
        initialise_crate(lab)


def test_initialise_crate_casts_doubt_on_the_beat_phase_alone(emulated_lab):
    lab = emulated_lab("ideal")
    for name in ("beat_phase", "stark_shift"):
        lab.calibrate(**{name: 0.1})
        lab.store.confirm(name, 0.1, lab.now())
    initialise_crate(lab)
    phase, shift = lab.store.health(lab.now(), ["beat_phase", "stark_shift"])
    assert (phase.state, phase.value, shift.state) == ("unchecked", 0.1, "ok")
    assert "initialised" in phase.note
    lab.store.doubt("beat_phase", "failed", "no signal")
    initialise_crate(lab)
    assert lab.store.health_of("beat_phase", lab.now()).state == "failed"


@pytest.mark.artiq
@pytest.mark.parametrize(
    "enter", [setup, *(pytest.param(e, marks=long) for e in (initialise_crate, an_ndscan_scan))]
)
def test_compiled_kernels_recover_too(emulated_lab, enter):
    pytest.importorskip("unicorn")
    python, lab = emulated_lab("ideal", nbar=0), emulated_lab("ideal", nbar=0, compiled=True)
    python.crate = lab.crate
    python.survey = lab.survey = survey(hardware_of(lab.device_db))
    light_the_neighbour(python)
    leftovers.underflow_in_get_mu(python)
    leftovers.stopped_in_a_late_playback(python)
    assert_recovers(lab, enter)
