"""`modcool fit` and `show` on the layouts and the states that labs' own files hold."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from places import SAMPLES

from modcool_artiq.analysis.plots import values_label

TIME = np.arange(24) * 1e-6
FLOP = 0.5 + 0.48 * np.cos(2 * np.pi * 80e3 * TIME)
PER_POINT = "rabi data.h5 --x scan/time --threshold 5 --counts"


def write(header, *columns):
    rows = np.column_stack(np.broadcast_arrays(*columns))
    np.savetxt("data.csv", rows, delimiter=",", header=header, comments="")


def write_datasets(datasets):
    with h5py.File("data.h5", "w") as file:
        for name, value in datasets.items():
            file[name] = value


def per_point(shots, *flops):
    """Return a dataset of shape (shots, ions) for each point."""
    bright = np.arange(shots)[:, None, None] < np.round(shots * np.array(flops))
    points = {f"pmt/raw/{i}": 20 * bright[..., i] for i in range(TIME.size)}
    return {"scan/time": TIME, **points}


@pytest.fixture
def fit(modcool_json):
    return lambda command: modcool_json("fit", *command.split(), "--no-plot")


@pytest.fixture
def refusal(modcool):
    def run(command):
        status, out, err = modcool("fit", *command.split())
        assert (status, out, err.count("\n")) == (2, "", 1)
        return err

    return run


def test_rows_takes_a_list(fit, refusal):
    spoilt = FLOP.copy()
    spoilt[[10, 11, 13]] = 0
    write("time,probability,shots", TIME, spoilt, 200)
    found = fit("rabi data.csv --rows=-10,13,15-")
    assert found["shots"] == 21 * 200 and found["rabi_frequency"] == pytest.approx(80e3, rel=1e-3)
    assert "20-15 names none" in refusal("rabi data.csv --rows 1-10,20-15")
    assert "is written" in refusal("rabi data.csv --rows 1-10,")


@pytest.mark.parametrize(
    ("mark", "error"), [(-1, None), (-999, None), (-1, -1), (-1, 0), (-1, 1), (0, 0)]
)
def test_a_failed_nbar_is_left_out_and_named(fit, mark, error):
    wait, nbar = np.arange(6) * 10, np.array([-0.02, 0.31, 0.6, mark, 1.19, 1.51])
    if error is None:
        write("wait (ms),nbar", wait, nbar)
    else:
        write("wait (ms),nbar,nbar_err", wait, nbar, np.where(nbar == mark, error, 0.05))
    found = fit("heating data.csv")
    assert found["heating_rate"] == pytest.approx(30, abs=0.5)
    (note,) = (note for note in found["notes"] if "left out" in note)
    assert note.endswith(f": row 4 (n̄ = {mark})")


def test_a_table_of_nothing_but_failed_fits_is_refused_as_such(refusal):
    write("wait (ms),nbar", np.arange(4), -1)
    assert "no n̄ that a measurement could give: row 1" in refusal("heating data.csv")


def test_a_dark_spell_in_mean_counts_is_not_ok(modcool):
    counts = np.random.default_rng(0).normal(30, 0.5, 60)
    counts[20:25] -= 27
    write("detuning (kHz),mean counts", np.arange(60), counts)
    status, out, _ = modcool("fit", "resonance", "data.csv", "--no-plot")
    assert status == 1 and "dark from 20 kHz to 24 kHz" in out


@pytest.mark.parametrize("setting", ["1e-5", 1e-5])
def test_settings_are_not_taken_for_the_scan_nor_all_listed(fit, refusal, setting):
    settings = {f"config/item_{number}": "on" for number in range(200)}
    scan = {"run/Flop.duration": TIME, "run/probability": FLOP}
    write_datasets({**settings, "config/pulse_time": setting, **scan})
    for option in ("", "--x Flop.duration"):
        found = fit(f"rabi data.h5 --shots 100 {option}")
        assert found["rabi_frequency"] == pytest.approx(80e3, rel=1e-3)
    message = refusal("rabi data.h5 --shots 100 --x length")
    assert len(message) < 300 and "run/Flop.duration" in message
    assert "run/Flop.duration" in refusal("resonance data.h5 --shots 100")


def test_settings_are_taken_neither_for_the_outcome_nor_for_the_shots(fit, refusal):
    scan = {"run/time": TIME, "run/bright": np.round(100 * FLOP), "Probe.p": 0.3, "dds/N": 128}
    write_datasets(scan)
    assert "does not name the shots" in refusal("rabi data.h5")
    write_datasets(scan | {"run/N": 100})
    assert fit("rabi data.h5")["shots"] == 100 * TIME.size


@pytest.mark.parametrize("shots", [50, TIME.size])
def test_a_dataset_for_each_point_is_read_in_the_order_of_its_number(fit, shots):
    datasets = per_point(shots, FLOP)
    datasets["pmt/raw/0"] = datasets["pmt/raw/0"][:-4]
    write_datasets(datasets)
    found = fit(f"{PER_POINT} pmt/raw")
    assert found["rabi_frequency"] == pytest.approx(80e3, rel=0.01)
    assert found["shots"] == TIME.size * shots - 4


def test_one_of_several_ions_is_chosen_from_each_points_dataset(fit, refusal):
    write_datasets(per_point(50, FLOP, np.cos(np.pi * 110e3 * TIME) ** 2))
    assert "pmt/raw:1" in refusal(f"{PER_POINT} pmt/raw")
    assert fit(f"{PER_POINT} pmt/raw:2")["rabi_frequency"] == pytest.approx(110e3, rel=0.01)


@pytest.mark.parametrize("layout", ["one for each point", "one for all"])
def test_the_first_of_one_ion_is_that_ion(fit, refusal, layout):
    datasets = per_point(50, FLOP)
    if layout == "one for all":
        datasets = {"scan/time": datasets.pop("scan/time"), "pmt/raw": [*datasets.values()]}
    write_datasets(datasets)
    assert fit(f"{PER_POINT} raw:1")["shots"] == TIME.size * 50
    assert "only one column" in refusal(f"{PER_POINT} raw:2")


def test_hints_name_the_group_and_an_empty_point_was_never_taken(fit, refusal):
    write_datasets(per_point(50, FLOP) | {"pmt/raw/23": np.empty(0)})
    for message in (refusal(f"{PER_POINT} pmt/row"), refusal("rabi data.h5 --threshold 5")):
        assert "pmt/raw" in message and "raw/" not in message
    assert fit(f"{PER_POINT} pmt/raw")["shots"] == 23 * 50


def test_datasets_that_do_not_match_the_points_are_refused(fit, refusal):
    datasets = per_point(50, FLOP)
    write_datasets(datasets | {"pmt/raw/3": np.ones((50, 2))})
    assert "does not match" in refusal(f"{PER_POINT} pmt/raw")
    del datasets["pmt/raw/23"]
    write_datasets(datasets)
    assert "--rows 1-23" in refusal(f"{PER_POINT} pmt/raw")
    assert fit(f"{PER_POINT} pmt/raw --rows 1-23")["shots"] == 23 * 50
    del datasets["pmt/raw/7"]
    write_datasets(datasets)
    assert "number 7" in refusal(f"{PER_POINT} pmt/raw")


def write_flop(populations):
    time = np.linspace(0, 280e-6, 41)
    waves = np.cos(2 * np.pi * 15e3 * np.outer(np.sqrt(np.arange(len(populations)) + 1), time))
    write("time,probability,shots", time, 0.5 + 0.49 * np.array(populations) @ waves, 300)


def test_a_fock_state_needs_the_rabi_frequency_and_the_fit_says_so(fit):
    write_flop([0, 0, 1])
    options = "data.csv --eta 0 --model exponential"
    given = fit(f"sideband {options} --rabi-frequency 15e3")
    assert given["p2"] > 0.98 and "assumed" not in given["note"]
    for kind in ("sideband", "thermal"):
        assert "assumed to be that of n = 0" in fit(f"{kind} {options}")["note"]


@pytest.mark.parametrize("kind", ["sideband", "thermal"])
def test_a_weaker_level_gives_a_fock_state_away(modcool, kind):
    write_flop([0, 0.15, 0.85])
    options = "--eta", 0, "--model", "exponential", "--no-plot"
    status, out, _ = modcool("fit", kind, "data.csv", *options)
    assert status == 1 and "that of n = 2, at a Rabi frequency near 15 kHz" in out


def test_fit_prints_no_plus_or_minus_beside_a_lopsided_interval(modcool):
    write("time,probability,shots", TIME, FLOP, 200)
    lines = modcool("fit", "rabi", "data.csv", "--no-plot")[1].splitlines()
    rows = {line.split()[0]: line for line in lines}
    assert "±" in rows["rabi_frequency"]
    assert "±" not in rows["decay_rate"] and " 0 to " in rows["decay_rate"]


def test_show_and_plots_print_a_lopsided_interval_and_show_a_runs_warning(modcool):
    found = {"p0": 0.98, "p0_err": 0.11, "p0_low": 0.61, "p0_high": 1.0}
    found |= {"tail": 0.3, "tail_err": 0.05, "tail_low": 0.21, "tail_high": 0.41}
    assert values_label(found) == "p0 = 0.98 (95 %: 0.61 to 1.00)\ntail = 0.300 ± 0.050"
    found |= {"n": [0.1, 2.0], "n_err": [0.2, 0.2], "n_low": [0.0, 1.6], "n_high": [0.7, 2.4]}
    shutil.copy(SAMPLES / "cooling-1.h5", "run.h5")
    assert "\nwarning" not in modcool("show", "run.h5", "--no-plot")[1]
    with h5py.File("run.h5", "a") as file:
        file["datasets/checks.warning"] = "the ion is dim"
        for name, value in found.items():
            file["datasets"].pop(f"results.{name}", None)
            file[f"datasets/results.{name}"] = value
    out = modcool("show", "run.h5", "--no-plot")[1]
    assert "p0: 0.98 (95 %: 0.61 to 1.00)" in out and "tail: 0.300 ± 0.050" in out
    assert "0.10 (95 %: 0.00 to 0.70)" in out and "2.00 ± 0.20" in out
    assert "\nwarning: the ion is dim\n" in out


def test_show_says_why_it_does_not_plot_a_labs_own_file(modcool, caplog):
    with h5py.File("own.h5", "w") as file:
        file["datasets/counts"] = [3, 1, 4]
    status, out, error = modcool("show", "own.h5", "--plot", "own.png")
    assert status == 0 and "counts" in out
    assert "not one of our runs" in error + caplog.text
    assert not Path("own.png").exists()


def test_a_range_of_columns_that_runs_backwards_is_refused(modcool, tmp_path):
    (tmp_path / "shots.csv").write_text("".join(f"{n},0,9,1\n" for n in range(20)))
    status, _, error = modcool("fit", "histogram", "shots.csv", "--counts", "4-2")
    assert status == 2 and "runs backwards" in error
