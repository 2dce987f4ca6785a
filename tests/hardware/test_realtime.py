"""Our own kernels in real time, on a CPU as slow as ARTIQ's own tests allow."""

import math

import crates
import pytest
from long_tests import long
from short_cooling import ION, CoolAndCount, beat_errors

from modcool_artiq import InputError, Round, Schedule, plan
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.lab.oscilloscope import time_shot
from modcool_artiq.language import kernel, now_mu
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.survey import survey

PLAIN = plan(1.0, 30, "gentle")
# Every pulse is as short as a pulse can be, which gives the most events a second.
COMPOSITE = Schedule((Round(0.01, 0.01, 0.3, ((-0.01, 1.2), (0.01, 0.5)), 0.01),) * 30)


@pytest.mark.parametrize(
    ("schedule", "vary", "gaps"),
    [(PLAIN, lambda db: None, 60), (COMPOSITE, crates.ttl_pmt, 240)],
    ids=["plain", "composite"],
)
@long
def test_thirty_rounds_and_ten_thousand_shots(emulated_lab, device_db, schedule, vary, gaps):
    class RedSideband(IonExperiment):
        def measure(self, session):
            lead, times = session.prepared().cool(schedule.rounds), (0, 10e-6, 20e-6, 30e-6)
            self.scan = session.scan(
                "red", ("t", "s"), times, 2500, lead, lambda s, t: s.tone(-1, t)
            )
            session.acquire(self.scan)

    def end_set_up():
        slacks.append(crate.min_slack_mu)
        crate.min_slack_mu = math.inf

    vary(device_db)
    lab = emulated_lab(ION, device_db=device_db)
    crate, slacks = lab.crate, []
    crate.after(crate.speeds.kernel_start + 0.2, end_set_up)
    run = lab.run(RedSideband)  # An error that hardware would only log raises here.

    assert not any(run.group("faults").values())
    counts = run.experiment.scan.counts
    assert counts.size == (counts >= 0).sum() == 10_000
    assert (counts[0] >= 5).mean() > 0.99
    assert ((counts[-1] < 5).mean() < 0.05) == (schedule is PLAIN)
    assert crate.counter_mu > 2**34
    assert 9_000 < slacks[0] < 10_000  # Inside ARTIQ's own get_att_mu.
    assert 119_000 < crate.min_slack_mu < 125_000

    dead_times = time_shot(lab._environment(), crate, schedule).dead_times
    assert len(dead_times) == gaps
    assert 1.256e-6 < min(dead_times) <= max(dead_times) < 2e-6


@pytest.mark.parametrize("vary", [crates.no_common_aom, crates.every_driver, crates.ttl_beams])
def test_pulses_of_1_us_play_with_all_other_times_at_their_shortest(emulated_lab, device_db, vary):
    vary(device_db)
    lab = emulated_lab(ION, device_db=device_db)
    lab.calibrate(min_pulse_time=1e-6, repump_time=1e-7, pump_time=1e-6, doppler_time=2e-4)
    lab.ion.lose()
    timing = time_shot(lab._environment(), lab.crate, COMPOSITE)
    assert (len(timing.dead_times), timing.shot_slack > 50e-6) == (240, True)


@pytest.mark.parametrize("boundary_mu", [2**31, 2**32])
def test_phases_hold_in_a_shot_that_crosses_32_bits(emulated_lab, boundary_mu):
    class Late(CoolAndCount):
        @kernel
        def run(self):
            self.core.reset()
            self.cooling.setup()
            self.core.wait_until_mu(boundary_mu - 2_290_003)
            self.cooling.cool()
            self.cooling.finish()
            assert now_mu() <= lab.crate.counter_mu  # The next reset can drop nothing.

    lab = emulated_lab(ION)
    recording = lab.crate.record()
    lab.run(Late)
    pulses = [segment for segment in recording.segments if segment.light.tones]
    assert pulses[0].start_mu < boundary_mu < pulses[-1].start_mu
    assert max(beat_errors(pulses)) < 0.01
    spins = [(p.light.tones[0].phase - 250e3 * p.start_mu * 1e-9) % 0.5 for p in pulses]
    turned = [(spin - spins[0] + 0.125) % 0.5 - 0.125 for spin in spins]
    assert turned == pytest.approx([0, 0.25] * 4, abs=0.01)


def test_programs_skip_empty_pulses_and_refuse_times_beyond_32_bits(device_db):
    def sequence():
        return Sequence(survey(device_db), Calibration())

    assert sequence().tone(0, 0).force(5e-9).repump(0).displace(0).program().words == ()
    with pytest.raises(InputError, match=r"lasts 2\.2 s"):
        sequence().wait(2.2).program()
