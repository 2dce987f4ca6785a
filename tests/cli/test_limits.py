"""Each limit, from both sides, in a process with a cap on its memory and CPU time."""

import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from long_tests import long
from places import HELPERS, SAMPLES

from modcool_artiq import limits
from modcool_artiq.analysis.readers.scan_columns import MAX_FIT_POINTS
from modcool_artiq.calibration.planning.strategies import STRATEGIES, TIMED
from modcool_artiq.files.table_parser import MAX_CELLS, MAX_LINES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

BIG = f"points={limits.MAX_POINTS} shots={limits.MAX_SHOTS}"
PAST = {
    "plan --nbar 10000.1 --rounds 1": "from 0 to 10000, not 10000.1",
    "plan --nbar 1000.1 --rounds 1 --strategy auto": "from 0 to 1000, not 1000.1",
    "plan --nbar 1 --rounds 501": "from 0 to 500, not 501",
    "plan --nbar 1 --rounds " + "9" * 400: "from 0 to 500",
    "plan --nbar 1 --rounds -1": "not -1",
    "plan --nbar nan --rounds 1": "not nan",
    "plan --nbar inf --rounds 1": "not inf",
    "plan --nbar 3o --rounds 1": "'3o'",
    "simulate --nbar 200.1 --rounds 1": "from 0 to 200, not 200.1",
    "simulate --nbar -0.1 --rounds 1": "not -0.1",
    "simulate --rounds 501": "from 0 to 500, not 501",
    "simulate --schedule 501.csv": "500",
    "simulate --rounds 1 --trajectories 1000001": "to 1000000, not 1000001",
    "simulate --rounds 1 --ion hot.toml": "from 0 to 200, not 201",
    "run ModularCooling rounds=501": "to 500, not 501",
    "run ModularCooling shots=100001": "to 100000, not 100001",
    "run ModularCooling shots=-5": "not -5",
    "run ModularCooling shots=nan": "shots must be",
    "run ModularCooling shotz=5": "did you mean 'shots'",
    "run ModularCooling points=1002": "to 1001, not 1002",
    "run ModularCooling initial_nbar=10001": "10000",
    "run ModularCooling strategy=papr": "'papr'",
    "run ModularCooling rounds=10 points=1001 shots=1817": "to 20000000, not 20006987",
    f"run Thermometry {BIG}": "to 20000000",
    f"run SidebandFlop {BIG}": "to 20000000",
    "fit thermometry large.txt": "larger than the 20 MB",
    "fit thermometry /dev/zero": "larger than the 20 MB",
    "simulate --schedule large.txt": "larger than the 20 MB",
    "simulate --rounds 1 --ion large.txt": "larger than the 20 MB",
    "fit histogram lines.csv": "more than the 250000 lines",
    "fit histogram cells.csv": "more than the 1000000 cells",
    "fit thermometry 20001.csv --shots 9": "20001 points; 20000 are allowed",
    "show large.h5": "more than the 1 GB",
    "show large.checkpoint": "more than the 1 GB",
    "show vast.checkpoint": "more than the 1 GB",
    "fit histogram large.h5 --counts scan.round_1.counts": "more than 20000000 values",
}


def last(found, key="nbar"):
    return found["rounds"][-1][key]


WITHIN = {
    **{
        f"plan --nbar {nbar} --rounds {rounds} --strategy {strategy}": check
        for strategy in STRATEGIES
        if strategy not in TIMED
        for nbar, rounds, check in (
            (10_000, 1, lambda found: 2500 < last(found) < 10_000),
            (0, 1, lambda found: last(found) == pytest.approx(0, abs=1e-6)),
            (5, 0, lambda found: found["rounds"] == []),
        )
    },
    "plan --nbar 10000 --rounds 500 --strategy gentle": lambda found: len(found["rounds"]) == 500,
    "simulate --nbar 0 --rounds 2 --ion ideal": lambda found: last(found, "p0") > 0.9999,
    "simulate --nbar 0 --rounds 0 --trajectories 1000000": lambda found: (
        found["rounds"] == [] and found["initial"]["p0"] > 0.95
    ),
    **{
        f"simulate --nbar {nbar} --rounds 1 --strategy paper --trajectories 128": (
            lambda found, nbar=nbar: (
                found["initial"]["nbar"] == pytest.approx(nbar, rel=0.05)
                and 0.55 < last(found) / nbar < 0.85
            )
        )
        for nbar in (150, limits.MAX_EMULATED_NBAR)
    },
    "run ModularCooling --nbar 0 --ion ideal rounds=0 points=7 shots=50": lambda found: (
        found["results"]["nbar_fit_low"][0] < 0.05 and found["results"]["nbar_fit"][0] < 0.3
    ),
    "run Thermometry --nbar 1 --ion ideal initial_nbar=1 points=1001 shots=1": lambda found: (
        found["shots"] == {"thermometry": 1001} and 0.5 < found["results"]["nbar"] < 2
    ),
    "show full.h5 --no-plot": lambda found: found["shots"]["round_1"] == 20_000_000,
    "fit thermometry 20000.csv --shots 9 --no-plot": lambda found: found["shots"] == 180_000,
    "fit histogram full.csv --no-plot": lambda found: found["shots"] == MAX_LINES,
}


def write_scan(path, points, shots):
    """Give the sample run a scan of any size, which takes no room on the disk."""
    with h5py.File(shutil.copy(SAMPLES / "cooling-1.h5", path), "a") as file:
        datasets = file["datasets"]
        del datasets["scan.round_1.counts"], datasets["scan.round_1.x"]
        datasets["scan.round_1.x"] = np.linspace(0, 1, points)
        datasets.create_dataset("scan.round_1.counts", (points, shots), "i4", fillvalue=9)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    first_line = (SAMPLES / "cooling-1.checkpoint").read_text().partition("\n")[0]
    texts = {
        "501.csv": "alpha,epsilon\n" + "0.1,0.1\n" * (limits.MAX_ROUNDS + 1),
        "hot.toml": "doppler_nbar = 201",
        "lines.csv": "1\n" * (MAX_LINES + 1),
        "cells.csv": ("1," * 1000 + "\n") * (2 * MAX_CELLS // 1000 + 1),
        "full.csv": "0\n20\n" * (MAX_LINES // 2),
        "vast.checkpoint": first_line + '\n{"key": "counts", "shape": [100000, 100000]}\n',
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    sizes = {"large.txt": limits.MAX_TEXT_BYTES, "large.checkpoint": limits.MAX_RESULTS_BYTES}
    for name, size in sizes.items():
        with (folder / name).open("wb") as file:
            file.truncate(size + 1)
    for points in (MAX_FIT_POINTS, MAX_FIT_POINTS + 1):
        beta = np.linspace(0, 1, points)
        rows = np.column_stack([beta, (1 + np.exp(-5 * beta**2)) / 2])
        np.savetxt(folder / f"{points}.csv", rows, header="beta p")
    write_scan(folder / "full.h5", limits.MAX_TOTAL_SHOTS // limits.MAX_SHOTS, limits.MAX_SHOTS)
    write_scan(folder / "large.h5", 1000, limits.MAX_RESULTS_BYTES // 4000 + 1)
    return folder


def run_capped(folder, commands, memory, seconds):
    command = [sys.executable, HELPERS / "capped.py", str(memory), str(seconds)]
    done = subprocess.run(
        command, input=json.dumps([*commands]), cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return dict(zip(commands, map(json.loads, done.stdout.splitlines()), strict=True))


# Each test is one process, since the libraries take longer to load than most commands to run.
def test_what_is_past_a_limit_is_refused_at_once_in_one_line(folder):
    for command, (status, out, err) in run_capped(folder, PAST, 900_000_000, 10).items():
        assert (status, out, err.count("\n")) == (2, "", 1), f"{command}: {err}"
        assert PAST[command] in err, command


@long
def test_what_is_at_a_limit_works(folder):
    for command, (status, out, err) in run_capped(folder, WITHIN, 2_000_000_000, 60).items():
        assert status == 0, f"{command}: {err}"
        assert WITHIN[command](json.loads(out)), f"{command}: {out[:2000]}"
