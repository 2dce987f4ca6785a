"""No event of ours is dropped, whatever the lanes and event spreading of the core device."""

import collections
import functools
import itertools

import crates
import numpy as np
import pytest
from long_tests import long

from modcool_artiq import CoolingSequence, plan
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.emulator import emulate
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.language import at_mu, kernel, now_mu
from modcool_artiq.sinara import rows

FEWEST_LANES = 4
GATEWARE = list(itertools.product(["master", "satellite"], [4, 8], [False, True]))


def all_on_a_satellite(db):
    for entry in db.values():
        if isinstance(entry, dict) and "channel" in entry.get("arguments", ()):
            entry["arguments"]["channel"] += 1 << 16


def five_edges_coincide(db):
    crates.detection_beam(db)
    crates.delays(common=8e-9, doppler=16e-9, pump=160e-9, repump_854=8e-9, detection=24e-9)(db)


@functools.cache
def planned(strategy, rounds):
    return plan(15.0, rounds, strategy)


class Shots(CoolingSequence):
    @kernel
    def take(self, count):
        self.setup()
        for index in range(count):
            self.select(index)
            self.cool()
            self.detect()
        self.finish()


def take_shots(lab, schedules):
    """Take a shot of each schedule as a lab's own experiment would."""
    shots = Shots(lab._environment())
    shots.load(schedules)
    shots.take(len(schedules))


def probe_after_each(lab, schedules):
    """Take a shot of each as our experiments do, with a probe pulse while the lanes are full."""

    class Probed(IonExperiment):
        def measure(self, session):
            for number, schedule in enumerate(schedules):
                lead = session.prepared().cool(schedule.rounds)
                scan = session.scan(f"s{number}", ("t", "s"), np.array([5e-6]), 1, lead, probe)
                session.acquire(scan)

    def probe(sequence, time):
        return sequence.tone(-1, time)

    assert [scan.shots.sum() for scan in lab.run(Probed).scans] == [1] * len(schedules)


@pytest.fixture(params=GATEWARE, ids=str)
def lab(request, emulated_lab, device_db):
    """A lab with each kind of gateware. Its crate raises an error if it has dropped an event."""
    place, lanes, spreading = request.param
    if place == "satellite":
        all_on_a_satellite(device_db)
    emulated = emulate(device_db, sed_lanes=lanes, sed_spread_enable=spreading)
    return emulated_lab("ideal", nbar=0, device_db=emulated)


def test_no_strategy_drops_an_event(lab):
    schedules = [planned(strategy, 8) for strategy in STRATEGIES]
    probe_after_each(lab, schedules)
    take_shots(lab, schedules)


@long
def test_nor_does_any_number_of_rounds(lab):
    schedules = [planned(strategy, rounds) for strategy in STRATEGIES for rounds in range(1, 31)]
    probe_after_each(lab, schedules)
    take_shots(lab, schedules)


@pytest.mark.parametrize(
    "vary",
    [
        *(lambda db: None, crates.every_driver, crates.ad9912_card, crates.ttl_beams),
        *(crates.common_aom_gates, crates.no_common_aom, crates.tones_on_two_cards),
        *(crates.no_switches_on_an_exclusive_card, crates.detection_beam),
        crates.delays(common=0.9e-6, red=0.3e-6, blue=0.3e-6, repump_854=1.7e-6, pump=0.1e-6),
        five_edges_coincide,
    ],
)
def test_a_trace_never_goes_back_and_never_fills_the_lanes_in_one_cycle(
    emulated_lab, device_db, vary
):
    """Then the next lane can always take an event, so it does not matter which lanes are full."""
    vary(device_db)
    lab = emulated_lab("ideal", device_db=device_db)
    take_shots(lab, [planned(strategy, 8) for strategy in ("composite", "paper", "sideband")])
    traces = [trace.events for trace, _ in lab.crate.traces.values() if trace.events]
    assert len(traces) == 4
    for events in traces:
        cycles = [time_mu >> 3 for time_mu, _, _ in events]
        assert cycles == sorted(cycles)
        assert max(collections.Counter(cycles).values()) <= FEWEST_LANES


FTW, POW, ASF, FTW_48 = 0xF123_4567 >> 1, 0xABCD, 0x2FED, 0x1234_89AB_CDEF
CONTINUOUS, ABSOLUTE = range(2)


@pytest.mark.parametrize(
    ("name", "write", "arguments"),
    [
        ("urukul0_ch0", rows.ad9910_write(FTW, POW, ASF), (FTW, POW, ASF, CONTINUOUS)),
        ("urukul0_ch0", rows.ad9910_write(FTW, POW, ASF, True), (FTW, POW, ASF, ABSOLUTE)),
        ("urukul1_ch0", rows.ad9912_write(FTW_48), (FTW_48, 0)),
    ],
)
def test_the_rows_of_a_write_make_the_events_of_the_drivers_set_mu(
    make_lab, name, write, arguments
):
    lab = make_lab(
        lambda db: (crates.ad9912_card(db), crates.change(db, "urukul0_ch0", io_update_delay=3))
    )
    sequence = Shots(lab._environment())
    sequence.load(planned("paper", 1))
    sequence.setup()
    index = lab.survey.outputs(lab.device_db[name]["class"]).index(name)
    words = [word for row in write.rows(0, index) for word in row]
    dds = sequence.get_device(name)

    @kernel
    def events_of(self, action):
        self.core.break_realtime()
        at_mu(start_mu := now_mu() + 10**6 & ~7)
        recording = lab.crate.record()
        action()
        lab.crate.drain()
        return [(time_mu - start_mu, *rest) for time_mu, *rest in recording.events]

    ours = events_of(sequence, lambda: sequence.rig.outputs.play(words, 0))
    assert ours == events_of(sequence, lambda: dds.set_mu(*arguments))
    assert len(ours) >= 8
