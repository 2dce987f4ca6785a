"""The light that continuous steps and rounds on other modes make, on crates of several kinds."""

import itertools
import math

import crates
import pytest
from short_cooling import ION

from modcool_artiq import InputError, Round, Schedule

RAMP = (
    Round(duration=40e-6, quench=6e5, order=2),
    Round(duration=30e-6, quench=1.5e5),
    Round(duration=20e-6, quench=4e5, mode="radial_2"),
)
QUENCHED = ION.replace(repump_rate=1.5e6, radial_eta_2=0.03, nonlinear=True)


@pytest.mark.parametrize(
    "vary",
    [
        lambda db: None,
        crates.common_aom_gates,
        crates.no_switches_on_an_exclusive_card,
        crates.delays(red=3e-6, blue=3e-6, repump_854=0.5e-6),
    ],
)
def test_a_ramp_keeps_its_times_sidebands_and_quench_rates(emulated_lab, device_db, vary):
    vary(device_db)
    lab = emulated_lab(QUENCHED, device_db=device_db)
    lab.calibrate(quench_shift=50e3)
    recording = lab.crate.record()
    lab.simulate(Schedule(RAMP), 64)
    steady = [s for s in recording.segments if s.light.tones and s.end_mu - s.start_mu > 3000]
    for (start, end, light), step, offset in zip(steady, RAMP, (3.4e6, 1.7e6, 3.2e6), strict=True):
        (tone,) = light.tones
        assert 1.5e6 * light.repump_854**2 == pytest.approx(step.quench, rel=1e-3) and light.pump
        assert tone.frequency == pytest.approx(250e3 - offset + 50e3 * step.quench / 1.5e6, abs=30)
        assert (end - start) * 1e-9 == pytest.approx(step.duration, abs=1.5e-6)
    lit = [s for s in recording.segments if s.light.tones]
    for (start, end, light), (then, _, following) in itertools.pairwise(lit):
        turns = light.tones[0].phase + light.tones[0].frequency * (end - start) * 1e-9
        assert then > end or abs(math.remainder(following.tones[0].phase - turns, 1)) < 1e-3
    assert lab.crate.bench.light.repump_854 == pytest.approx(1, abs=1e-3)


def test_a_ttl_cannot_play_a_quench_and_the_planner_knows(emulated_lab, device_db):
    crates.ttl_beams(device_db)
    lab = emulated_lab(QUENCHED, device_db=device_db)
    with pytest.raises(InputError, match="only an AD9910 can set its level"):
        lab.simulate(Schedule(RAMP))
    assert all(item.sideband for item in lab.plan(strategy="continuous", target=0.3).rounds)
