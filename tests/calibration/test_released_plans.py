"""Plans for fixed traps, held to those that the second release made."""

import json

import pytest
from places import SAMPLES

from modcool_artiq import Schedule, plan
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.model.calibration import Calibration

UNTIMED = ("paper", "gentle", "sideband")
CASES = json.loads((SAMPLES / "release-2" / "plans.json").read_text("utf-8"))


def rests_on_timing(case):
    """These plans weigh a real ion's noise by the time of its pulses, which is now exact."""
    return case["calibration"] is not None and case["options"]["strategy"] not in UNTIMED


def name(case):
    return case["options"]["strategy"]


@pytest.mark.parametrize("case", [case for case in CASES if not rests_on_timing(case)], ids=name)
def test_a_plan_is_as_it_was(case):
    values = case["calibration"]
    calibration = None if values is None else Calibration(**values)
    columns = plan(**case["options"], calibration=calibration).columns()
    assert columns.keys() == case["rounds"].keys()
    for key, column in columns.items():
        assert column == pytest.approx(case["rounds"][key], rel=1e-4, abs=1e-9), key


@pytest.mark.parametrize("case", [case for case in CASES if rests_on_timing(case)], ids=name)
def test_a_plan_that_rests_on_timing_is_as_good_as_it_was(case):
    calibration, nbar = Calibration(**case["calibration"]), case["options"]["nbar"]
    released = Schedule.from_arrays({"format_version": 2, "strategy": "custom", **case["rounds"]})
    before = expect(released, nbar, calibration)
    now = expect(plan(**case["options"], calibration=calibration), nbar, calibration)
    for mode, outcome in before.final.items():
        assert now.final[mode].nbar < 1.02 * outcome.nbar
    if "target" in case["options"]:
        assert now.duration < 1.005 * before.duration
