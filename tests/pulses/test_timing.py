"""The planner's times are those that a crate plays, on every wiring that we accept."""

import numpy as np
import pytest
from long_tests import long
from usable_crates import USABLE

from modcool_artiq import Round, Schedule
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.calibration.planning.timing import dark_times, round_times
from modcool_artiq.emulator import load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.timing import USUAL_TIMING
from modcool_artiq.pulses.builder import PulseBuilder
from modcool_artiq.pulses.pulse_list import LaserPulse
from modcool_artiq.sinara.timing import timing_of
from modcool_artiq.wiring.survey import survey

ION = load_ion("lab").replace(doppler_nbar=3.0, nbar_spread=0.0)
# The wirings whose timing differs most from the shipped one.
UNUSUAL = ("shipped", "common AOM gates", "two AOMs", "no switches")


def lab_on(emulated_lab, device_db, wiring):
    USABLE[wiring][0](device_db)
    lab = emulated_lab(ION, device_db=device_db)
    lab.calibrate(**data_sheet_values(lab.ion.nominal))
    return lab


def test_the_usual_timing_is_that_of_the_shipped_crate(device_db):
    assert timing_of(survey(device_db)) == USUAL_TIMING


def test_the_dark_times_are_those_of_the_chips_and_the_guards():
    dark = dark_times(USUAL_TIMING)
    # Two guards of 100 ns, the blue tone's write of 1,256 ns, and the chip's latency of 79 ns.
    assert dark.between_pulses == pytest.approx(1535e-9, abs=16e-9)
    assert dark.around_repump == pytest.approx(2 * 1.2e-6, abs=40e-9)


@pytest.mark.parametrize(
    "wiring", [name if name in UNUSUAL else pytest.param(name, marks=long) for name in USABLE]
)
def test_every_strategy_lasts_as_long_as_was_expected(emulated_lab, device_db, wiring):
    lab = lab_on(emulated_lab, device_db, wiring)
    for strategy in STRATEGIES:
        schedule = lab.plan(3, strategy)
        expected = expect(schedule, 3.0, lab.calibration).duration
        assert expected == pytest.approx(lab.simulate(schedule, 64).duration, rel=0.01), strategy


def test_each_round_of_a_mixed_schedule_ends_when_it_was_expected_to(emulated_lab, device_db):
    lab = lab_on(emulated_lab, device_db, "common AOM gates")
    lab.calibrate(min_pulse_time=4e-6, repump_time=7e-6)
    rounds = (
        *[Round(2, 0.05, 1, ((0.1, -1),), repump=4e-6), Round(0.4, 0.2, epsilon_after=0.3)] * 3,
        *[Round(duration=4e-5, quench=5e5, order=2), Round(duration=1e-6, quench=1e5)] * 2,
        *[Round(duration=2e-5, quench=1e5, mode="radial_1"), Round(1, 0.1, mode="radial_2")],
        *[Round(sideband=0.05, order=2), Round(sideband=3, repump=5e-6, mode="radial_1")] * 3,
    )
    played = lab.simulate(Schedule(rounds), 64).times
    assert np.cumsum(round_times(rounds, lab.calibration)) == pytest.approx(played, abs=0.1e-6)


def test_simulate_gives_the_expected_duration(modcool_json):
    found = modcool_json("simulate", "--nbar", 2, "--rounds", 2, "--trajectories", 64)
    assert found["expected"]["duration"] == pytest.approx(found["duration"], rel=0.01)


def test_a_round_becomes_a_pulse_list_without_any_crate():
    calibration = Calibration(off_resonant_carrier=False)
    pulses = PulseBuilder(calibration).cool([Round(2.0, 0.5)]).timeline.pulses
    laser = [pulse for pulse in pulses if isinstance(pulse, LaserPulse)]
    # |γ| = π η Ω t, where Ω is in Hz and goes as the level.
    sizes = [np.pi * 0.05 * 300e3 * p.tones[0].setting.level * p.duration_mu * 1e-9 for p in laser]
    assert sizes == pytest.approx([0.5, 2.0, 0.5, 2.0], rel=1e-5)
    assert {tone.setting.offset for pulse in laser for tone in pulse.tones} == {-1.7e6, 1.7e6}
