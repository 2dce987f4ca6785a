"""The command line's contract."""

import json
from pathlib import Path

import h5py
import pytest


@pytest.mark.parametrize(
    ("nbar", "alpha", "epsilon", "after"),
    [(0.5, 0.43086, 0.28003, 0.28556), (34, 2.51924, 0.060176, 21.31407)],
)
def test_plan(modcool_json, nbar, alpha, epsilon, after):
    (only,) = modcool_json("plan", "--nbar", nbar, "--rounds", 1, "--strategy", "paper")["rounds"]
    found = [only[key] for key in ("alpha", "epsilon", "nbar_thermal", "nbar")]
    assert found == pytest.approx([alpha, epsilon, after, after], rel=2e-5)


def test_a_planned_file_plays_as_the_plan_does(modcool_json):
    planned = modcool_json(
        "plan", "--nbar", 2, "--rounds", 3, "--strategy", "gentle", "--csv", "s.csv"
    )
    played = modcool_json("simulate", "--nbar", 2, "--schedule", "s.csv", "--ion", "ideal")
    means = [[row["nbar"] for row in found["rounds"]] for found in (played, planned)]
    assert means[0] == pytest.approx(means[1], rel=1e-3)
    assert [path.name for path in Path().iterdir()] == ["s.csv"]


def test_run_writes_artiqs_layout_and_show_reads_it(modcool, modcool_json):
    command = "run", "ModularCooling", "--nbar", 3, "rounds=2", "shots=40", "strategy=paper"
    run = modcool_json(*command, "--dir", "lab")
    file = Path(run["file"])
    assert file.match("lab/results/????-??-??/??/000000000-ModularCooling.h5")
    assert sorted(path.suffix for path in file.parent.iterdir()) == [".h5", ".png"]
    with h5py.File(file) as stored:
        assert {*stored} == {
            "archive",
            "artiq_version",
            "datasets",
            "expid",
            "rid",
            "run_time",
            "start_time",
        }
        assert json.loads(stored["expid"][()])["arguments"]["rounds"] == 2
        assert stored["datasets/scan.round_2.counts"].shape == (21, 40)
    assert modcool_json("show", file) == run
    assert "nbar_fit" in modcool("show", file)[1]
    again = modcool_json(*command, "--dir", "lab")
    assert (again["rid"], again["results"]) == (1, run["results"])
    assert modcool_json(*command, "--seed", 1)["results"] != run["results"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("plan --nbar -1 --rounds 3", "nbar must be a number from 0 to 10000, not -1"),
        ("plan --nbar 3 --rounds 3 --strategy papr", "'papr'"),
        ("simulate --nbar nan --rounds 3", "--nbar must be a number from 0 to 200, not nan"),
        ("simulate --nbar 3", "either --rounds"),
        ("simulate --rounds 1 --ion papr", "did you mean 'paper'"),
        ("run ModularColing", "did you mean 'ModularCooling'"),
        ("run ModularCooling round=3", "did you mean 'rounds'"),
        ("run ModularCooling rounds=2.5", "rounds must be a whole number from 0 to 500, not 2.5"),
        ("run ModularCooling rounds", "name=value"),
        ("show missing.h5", "missing.h5"),
        ("cool", "invalid choice"),
    ],
)
def test_bad_input_exits_2_with_one_line(modcool, command, cause):
    status, out, err = modcool(*command.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
