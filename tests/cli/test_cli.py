"""The command line's contract."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

from modcool_artiq.cli import COMMANDS
from modcool_artiq.experiments import SidebandFlop
from modcool_artiq.experiments.arguments import declared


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


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_shows_its_default(modcool, capsys, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        modcool(command, "--help")
    options = re.findall(r"(?m)^  (--\S+)(.*(?:\n {4,}.*)?)", capsys.readouterr().out)
    without = [name for name, words in options if "default" not in words]
    assert options and without == []


def test_help_lists_an_experiments_arguments(modcool, capsys):
    Path("own.py").write_text(
        "from modcool_artiq.language import *\n"
        "class Own(EnvExperiment):\n"
        "    def build(self):\n"
        "        self.setattr_device('core')\n"
        "        self.setattr_argument('gap', NumberValue(2e-6, 'us'), tooltip='100 % dark')\n"
    )
    for name, lines in (("own.py", ["gap=2e-06", "100 % dark"]), ("SidebandFlop", ["blue, red"])):
        with pytest.raises(SystemExit):
            modcool("run", name, "--help")
        out = capsys.readouterr().out
        assert all(line in out for line in lines)
    assert all(f"  {name}=" in out for name in declared(SidebandFlop))
    assert "did you mean 'SidebandFlop'" in modcool("run", "SidebandFlip", "-h")[2]


def test_show_prints_units_and_enough_digits(modcool):
    with h5py.File("own.h5", "w") as file:
        file["datasets/aom"] = 80e6 + np.arange(3) * 25.0
        file["datasets/aom"].attrs["unit"] = "MHz"
        file["datasets/pi"], file["datasets/pi_err"] = 2.34567e-6, 1.2e-8
        file["datasets/pi"].attrs["unit"] = "us"
    out = modcool("show", "own.h5")[1]
    assert "80.000025 MHz" in out and "pi: 2.346 ± 0.012 µs" in out
