"""A simulation and the planner agree on when each round ends."""

import pytest
from usable_crates import USABLE

from modcool_artiq import Round, Schedule
from modcool_artiq.calibration.planning.expectation import expect


@pytest.mark.parametrize(
    "wiring", ["shipped", "no switches", "common AOM gates", "stated delays", "every driver"]
)
def test_each_round_ends_when_the_planner_says(emulated_lab, device_db, wiring):
    USABLE[wiring][0](device_db)
    lab = emulated_lab("ideal", nbar=0.5, device_db=device_db)
    schedule = Schedule([Round(0.5, 0.2), Round(sideband=1), Round(0.3, 0.2)])
    played = lab.simulate(schedule, 64)
    expected = expect(schedule, 0.5, lab.calibration)
    assert played.times == pytest.approx(expected.times[1:], abs=20e-9)
    assert played.times[-1] == pytest.approx(played.duration)
