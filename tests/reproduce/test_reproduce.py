"""`modcool reproduce`, from colder starts than the paper's so that it is quick."""

import dataclasses
from pathlib import Path

import pytest
from long_tests import long

from modcool_artiq import plan, read_results
from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.reproduce import measurements


@long
def test_reproduce_draws_compares_and_stores_nothing_else(modcool_json, monkeypatch):
    starts = [
        dataclasses.replace(start, nbar=nbar, flop_rounds=3, flop_levels=2)
        for start, nbar in zip(measurements.STARTS, (1.0, 2.0, 3.0), strict=True)
    ]
    monkeypatch.setattr(measurements, "STARTS", starts)
    found = modcool_json("reproduce", "--quick", "--ion", "ideal", "--dir", "lab")

    assert [path.as_posix() for path in Path().glob("*/*")] == ["lab/figures"]
    names = [f"fig_{number}.png" for number in ("2", "3", "s1", "s2", "s3")]
    assert [Path(file).name for file in found["figures"]] == names
    assert all(Path(file).read_bytes().startswith(b"\x89PNG") for file in found["figures"])
    runs = {file.stem: read_results(file).datasets for file in Path(found["data"]).iterdir()}
    assert len(runs) == 7
    assert {run["arguments.strategy"] for run in runs.values()} == {"paper"}

    rows = {(row["quantity"], row["method"]): row for row in found["comparison"]}
    assert {0.632, 2.53, 8.5, 0.026, 0.07, 0.13} < {row["paper"] for row in rows.values()}
    for (_, method), row in rows.items():
        if method.startswith("Eq."):
            assert row["ours"] == pytest.approx(row["paper"], rel=2e-3)
    schedule = plan(runs["cooling_2"]["results.initial_nbar"], 3, "paper")
    after = "nbar after 3 rounds from 2"
    assert rows[after, "true mean"]["ours"] == pytest.approx(ideal_rows(schedule, 2)[2].nbar, 1e-2)
    assert rows[after, "full-model fit"]["ours"] == runs["cooling_2"]["results.nbar_fit"][3]


@pytest.mark.parametrize("option", [("--seed", -1), ("--ion", "papre")])
def test_bad_options_are_refused_before_anything_is_written(modcool, option):
    assert modcool("reproduce", *option)[0] == 2
    assert not list(Path().iterdir())
