"""Plans for fixed traps, held to those that the second release made."""

import json

import pytest
from places import SAMPLES

from modcool_artiq import plan
from modcool_artiq.model.calibration import Calibration

CASES = json.loads((SAMPLES / "release-2" / "plans.json").read_text("utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["options"]["strategy"])
def test_a_plan_is_as_it_was(case):
    values = case["calibration"]
    schedule = plan(
        **case["options"], calibration=None if values is None else Calibration(**values)
    )
    assert schedule.columns().keys() == case["rounds"].keys()
    for name, column in schedule.columns().items():
        assert column == pytest.approx(case["rounds"][name], rel=1e-4, abs=1e-9), name
