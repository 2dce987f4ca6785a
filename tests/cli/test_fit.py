"""`modcool fit` on tables, on a lab's own datasets and on our runs."""

import json
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from places import ROOT

from modcool_artiq.analysis.fits.motion.readout import Coupling, readout_probability

BETA = np.linspace(0, 0.6, 13)
THERMAL = (1 + np.exp(-14.5 * BETA**2)) / 2
TIME = np.arange(21) * 0.5e-6
FLOP = np.cos(np.pi * 250e3 * TIME) ** 2
COUNTS = np.random.default_rng(1).poisson(
    np.where(np.random.default_rng(2).random((21, 100)) < FLOP[:, None], 20, 0.5)
)
BRIGHT = (COUNTS >= 6).sum(axis=1)


def write(header, *columns):
    rows = np.column_stack(np.broadcast_arrays(*columns)).tolist()
    lines = [header, *(",".join(map(repr, row)) for row in rows)]
    Path("data.csv").write_text("\n".join(lines), encoding="utf-8")


def write_datasets(**datasets):
    with h5py.File("data.h5", "w") as file:
        for name, value in datasets.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            file[f"datasets/{name}"] = value
            file[f"datasets/{name}"].attrs.update(attributes)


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


def test_thermometry_table_gives_nbar_a_plot_and_a_summary(modcool, modcool_json):
    write("beta,probability,shots", BETA, THERMAL, 400)
    found = modcool_json("fit", "thermometry", "data.csv", "--model", "gaussian")
    assert found["ok"] and found["nbar"] == pytest.approx(14, abs=found["nbar_err"] / 50)
    slope = BETA[1:] ** 2 * (THERMAL[1:] - 0.5)
    information = np.sum(400 * slope**2 / (THERMAL[1:] * (1 - THERMAL[1:])))
    assert found["nbar_err"] == pytest.approx(information**-0.5, rel=0.01)
    assert Path(found["plot"]).read_bytes().startswith(b"\x89PNG")
    text = modcool("fit", "thermometry", "data.csv", "--no-plot")[1]
    assert (
        "bright probability: column 'probability'" in text
        and f"nbar  {found['nbar']:.2f} ± " in text
    )


@pytest.mark.parametrize(
    ("header", "column", "options"),
    [
        ("β,P (%),N", 100 * THERMAL, ""),
        ("Beta,Percent,Repetitions", 100 * THERMAL, ""),
        ("beta,P(bright),shots", THERMAL, ""),
        ("beta (a.u.),P(S),shots (per point)", THERMAL, ""),
        ("beta,bright,shots", THERMAL, ""),
        ("beta,P(up),shots", THERMAL, "--probability 2"),
        ("beta,P(dark),shots", 1 - THERMAL, ""),
        ("beta,excitation,shots", 1 - THERMAL, ""),
        ("beta,bright,shots", (1e6 * THERMAL).round(), ""),
        ("beta,counts,shots", (1e6 * THERMAL).round(), ""),
        ("", 1 - THERMAL, "--x 1 --probability 2 --shots-from 3 --dark"),
        ("a,b,c", 100 * THERMAL, "--x A --percent b --shots 1000000"),
        ("beta,p,shots", 0.02 + 0.93 * THERMAL, "--bright-error 0.05 --dark-error 0.02"),
    ],
)
def test_each_form_of_the_outcome(fit, header, column, options):
    write(header, BETA, column, 1e6)
    found = fit(f"thermometry data.csv {options}")
    assert (found["nbar"], found["shots"]) == (pytest.approx(14, rel=1e-4), 13_000_000)


def test_full_model_takes_the_labs_couplings(fit):
    modes = Coupling(0.08, (0, 0), (2, 2))
    write("beta,p", BETA, readout_probability(BETA, 30, modes))
    command = "thermometry data.csv --shots 1000 --model full"
    assert fit(f"{command} --eta 0.08 --radial-etas 0 0")["nbar"] == pytest.approx(30, rel=1e-3)
    assert fit(command)["nbar"] < 28


def test_sideband_table(fit):
    time = np.arange(0, 260, 6.5)
    waves = 0.9 * np.cos(0.03 * np.pi * time) + 0.1 * np.cos(0.03 * np.pi * 2**0.5 * time)
    write("t (µs),p,shots", time, (1 + waves * np.exp(-time / 500)) / 2, 500)
    found = fit("sideband data.csv --eta 0 --levels 2 --model exponential")
    values = [found[name] for name in ("p0", "p1", "rabi_frequency", "exponential_rate")]
    assert values == pytest.approx([0.9, 0.1, 15e3, 2e3], rel=0.01)


def test_resonance_table(fit):
    offset = np.linspace(-20, 20, 21)
    write("AOM [MHz],p,shots", 80 + offset / 1e3, 1 - 0.6 / (1 + ((offset - 3) / 4) ** 2), 500)
    found = fit("resonance data.csv")
    assert [found["centre"] - 80e6, found["width"]] == pytest.approx([3e3, 8e3], rel=1e-3)


def test_single_shots_in_any_layout_give_one_rabi_fit(fit):
    write("time (ms),bright,dark", TIME * 1e3, BRIGHT, 100 - BRIGHT)
    found = [fit("rabi data.csv")]
    assert abs(found[0]["rabi_frequency"] - 250e3) < 4 * found[0]["rabi_frequency_err"] < 5e3
    write("t_ns,counts", np.tile(TIME * 1e9, 100), COUNTS.T.ravel())
    found.append(fit("rabi data.csv --threshold 6"))
    write("", TIME * 1e6, *COUNTS.T)
    found.append(fit("rabi data.csv --x 1 --x-unit us --counts 2- --threshold 6"))
    # A run that was stopped leaves NaN in the points that it did not reach.
    counts = np.vstack([COUNTS, np.full(100, np.nan)]).T
    write_datasets(**{"flop.t": (np.append(TIME, 1e-3), {"unit": "us"}), "flop.pmt": counts})
    found.append(fit("rabi data.h5 --counts flop.pmt --threshold 6"))
    for name in ("rabi_frequency", "rabi_frequency_low", "shots"):
        assert [each[name] for each in found] == pytest.approx([found[0][name]] * 4, rel=1e-3)


def test_histogram_in_any_layout(fit):
    tally = np.bincount(COUNTS.ravel())
    write("", COUNTS.ravel())
    found = [fit("histogram data.csv")]
    means = [found[0]["dark_mean"], found[0]["bright_mean"]]
    assert means == pytest.approx([COUNTS[COUNTS < 6].mean(), COUNTS[COUNTS >= 6].mean()], rel=0.05)
    write("photons,counts", np.arange(tally.size), tally)
    found.append(fit("histogram data.csv"))
    write_datasets(pmt=COUNTS, tally=tally)
    found += [fit("histogram data.h5 --counts pmt"), fit("histogram data.h5 --occurrences tally")]
    assert len({(each["bright_mean"], each["threshold"], each["shots"]) for each in found}) == 1


@pytest.mark.parametrize("kind", ["thermometry", "sideband", "rabi", "resonance", "histogram"])
def test_no_signal_is_reported_not_fitted(modcool, kind):
    rng = np.random.default_rng(3)
    columns = BETA, TIME[:13], 1e5 * BETA, rng.binomial(100, 0.5, 13), 100, rng.poisson(8, 13)
    write("beta,time,frequency,bright,shots,photons", *columns)
    status, out, _ = modcool("fit", kind, "data.csv", "--json", "--no-plot")
    found = json.loads(out)
    assert (status, found["ok"]) == (1, False) and found["reason"].startswith("no signal")
    errors = {name: value for name, value in found.items() if name.endswith("_err")}
    assert errors and {*errors.values(), *(found[name[:-4]] for name in errors)} == {None}


def test_an_upside_down_scan_gets_a_hint_and_a_plot(modcool):
    write("beta $x^$,p,shots", BETA, 1 - THERMAL, 400)
    status, out, _ = modcool("fit", "thermometry", "data.csv", "--x", 1, "--plot", "plot.svg")
    assert status == 1 and "add --dark" in out and Path("plot.svg").exists()


@pytest.mark.parametrize(
    ("header", "columns", "command", "cause"),
    [
        ("beta,p,shots", (BETA, 100 * THERMAL, 400), "thermometry", "100 is not a probability"),
        ("beta,bright,shots", (BETA, 100 * THERMAL, 400), "thermometry", "or --percent"),
        ("beta,bright,shots", (BETA, 401, 400), "thermometry", "401 is not within"),
        ("beta,p,shots", (BETA, THERMAL, -1), "thermometry", "-1 is not a whole number"),
        ("beta,bright", (BETA, 7), "thermometry", "by --shots"),
        ("beta,bright,n", (BETA, 0, range(1, 14)), "thermometry", "by --shots"),
        ("", (BETA, THERMAL, 1, 1), "thermometry", "no header"),
        ("beta,p", (BETA, THERMAL), "thermometry --shots 0", "--shots must be"),
        ("beta,p", (BETA, THERMAL), "thermometry --shots 9 --model ful", "did you mean 'full'"),
        ("beta,p", (BETA, THERMAL), "thermometry --shots 9 --eta 0.1", "add --model full"),
        ("beta,p", (BETA, THERMAL), "thermometry --shots 9 --dark-error nan", "not nan"),
        ("beta,p", (BETA, THERMAL), "thermometry --levels 3", "--levels does not apply"),
        ("beta,p", (BETA, THERMAL), "thermometry --shots 9 --plot data.csv", "plot suffix"),
        ("beta,p", (BETA, THERMAL), "thermometry --probability 1", "cannot be both"),
        ("time,p", (1e6 * TIME, FLOP), "rabi --shots 9", "unlikely to be in s"),
        ("f,p", (80 + BETA, THERMAL), "resonance --shots 9", "unlikely to be in Hz"),
        ("time (kHz),p", (TIME, FLOP), "rabi --shots 9", "allowed: s, ms, µs or ns"),
        ("time,counts", (TIME, BRIGHT), "rabi", "by --threshold"),
        ("time,counts", (TIME, BRIGHT), "rabi --threshold 5", "not the photons of several"),
        ("n,counts", (range(21), BRIGHT), "histogram", "may number shots or photons"),
        ("counts,y", (range(21), BRIGHT), "histogram", "by --occurrences"),
    ],
)
def test_ambiguous_tables_and_idle_options_are_refused(refusal, header, columns, command, cause):
    write(header, *columns)
    assert cause in refusal(f"{command} data.csv")


@pytest.mark.parametrize(
    ("time", "options"),
    [
        ((TIME, {"unit": "us"}), "--percent p"),
        ((TIME, {"unit": "µs", "scale": 1e-6}), ""),
        ((TIME * 1e6, {"unit": "us", "scale": 1}), ""),
        ((TIME * 1e6, {"unit": "µs"}), ""),
        ((TIME * 1e6, {"unit": "us"}), "--x-unit us"),
    ],
)
def test_dataset_units_mean_what_the_dashboard_shows(fit, time, options):
    write_datasets(time=time, p=(FLOP, {"unit": "%", "scale": 0.01}), shots=100)
    assert fit(f"rabi data.h5 {options}")["pi_time"] == pytest.approx(2e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--x tme --bright bright", "did you mean 'time'"),
        ("--x slip --bright bright", "unlikely to be in s"),
        ("--bright words", "does not hold real numbers"),
        ("--bright short --shots 100", "has shape (5,)"),
        ("--counts square --threshold 6", "--shots-axis"),
        ("--scan flop", "--scan does not apply"),
    ],
)
def test_unsuitable_datasets_are_refused(refusal, options, cause):
    slip = TIME * 1e6, {"unit": "us"}
    write_datasets(
        time=TIME, slip=slip, bright=BRIGHT, words="a", short=BRIGHT[:5], square=COUNTS[:, :21]
    )
    assert cause in refusal(f"rabi data.h5 {options}")


def test_nothing_in_a_file_is_evaluated(fit, modcool_json):
    write_datasets(beta=BETA, p=THERMAL, shots=400)
    with h5py.File("data.h5", "a") as file:
        file["expid"] = file["datasets/note"] = "open('evaluated', 'w')"
    assert fit("thermometry data.h5")["ok"]
    assert modcool_json("show", "data.h5")["results"]["note"] == "open('evaluated', 'w')"
    assert not Path("evaluated").exists()


def test_our_scans_are_fitted_as_the_run_fitted_them(fit, refusal):
    from modcool_artiq import Lab

    lab = Lab(ion="nonlinear", nbar=3)
    lab.calibrate(bright_error=0.01, threshold=11, doppler_nbar=3, radial_eta_1=0.05)
    run = lab.run("ModularCooling", rounds=1, strategy="paper", points=9, shots=60, checks=False)
    found = [fit(f"thermometry {run.file} --scan round_0"), fit(f"thermometry {run.file}")]
    assert [each["scan"] for each in found] == ["round_0", "round_1"]
    assert [each["nbar"] for each in found] == pytest.approx(run.results["nbar_fit"], rel=1e-6)
    assert found[1]["settings"]["bright_error"] == 0.01  # That is true of this threshold.
    moved = fit(f"thermometry {run.file} --threshold 14 --model gaussian --bright-error 0.06")
    assert moved["nbar"] != pytest.approx(run.results["nbar_gaussian"][1], rel=1e-3)
    assert fit(f"histogram {run.file}")["bright_mean"] == pytest.approx(20, rel=0.05)
    assert "there is no rabi scan" in refusal(f"rabi {run.file}")
    assert "does not suit a rabi fit" in refusal(f"rabi {run.file} --scan round_0")
    assert "did you mean 'round_1'" in refusal(f"thermometry {run.file} --scan round1")


@pytest.mark.parametrize("sideband", ["blue", "red"])
def test_our_sideband_flop_is_fitted_as_the_run_fitted_it(fit, sideband):
    from modcool_artiq import Lab

    lab = Lab(ion="ideal", nbar=0.4)
    run = lab.run("SidebandFlop", rounds=0, sideband=sideband, levels=2, points=21, shots=50)
    assert fit(f"sideband {run.file}")["p0"] == pytest.approx(run.results["p0"], rel=1e-6)


def test_a_radial_modes_scan_is_fitted_with_that_modes_coupling(fit):
    from modcool_artiq import Lab

    run = Lab(ion="paper", nbar=6).run("Thermometry", mode="radial_2", points=7, shots=30)
    found = fit(f"thermometry {run.file}")
    assert found["settings"]["eta"] == 0.03
    assert found["nbar"] == pytest.approx(run.results["nbar"], rel=1e-6)


@pytest.mark.parametrize(
    ("experiment", "kind", "name", "arguments"),
    [
        ("SidebandRatio", "ratio", "nbar", []),
        ("HeatingRate", "heating", "heating_rate", ["longest_wait=0.01", "update=false"]),
    ],
)
def test_our_pairs_are_shown_and_fitted(
    fit, modcool, modcool_json, experiment, kind, name, arguments
):
    size = "rounds=1", "strategy=paper", "initial_nbar=0.2", "points=3", "shots=150"
    run = modcool_json("run", experiment, "--ion", "ideal", "--nbar", 0.2, *size, *arguments)
    assert Path(run["plot"]).exists()
    assert re.search(rf"(?m)^{name}: \S+ ± ", modcool("show", run["file"], "--no-plot")[1])
    assert fit(f"{kind} {run['file']}")[name] == pytest.approx(run["results"][name], rel=1e-6)


EXPERIMENT = """
import numpy as np
from artiq.experiment import *

class Flop(EnvExperiment):
    def run(self):
        counts = np.load("counts.npy")
        self.set_dataset("flop.time", np.arange(21) * 0.5 * us, unit="us")
        self.set_dataset("flop.pmt", [])
        self.set_dataset("flop.y", np.full(21, np.nan), unit="%", scale=0.01)
        for i, row in enumerate(counts):
            self.append_to_dataset("flop.pmt", row.tolist())
            self.mutate_dataset("flop.y", i, np.mean(row >= 6))
        self.set_dataset("remark", "by hand")
"""


@pytest.mark.artiq
def test_a_file_that_artiq_wrote(fit):
    np.save("counts.npy", COUNTS)
    Path("flop.py").write_text(EXPERIMENT)
    Path("device_db.py").write_text("device_db = {}")
    command = [sys.executable, "-m", "artiq.frontend.artiq_run", "-o", "data.h5", "flop.py"]
    subprocess.run(command, check=True, timeout=120)
    raw = fit("rabi data.h5 --counts flop.pmt --threshold 6")
    assert raw["pi_time"] == pytest.approx(2e-6, rel=0.01)
    reduced = fit("rabi data.h5 --probability flop.y --shots 100")
    assert reduced["pi_time"] == pytest.approx(raw["pi_time"], rel=1e-6)


@pytest.mark.artiq
def test_our_run_as_artiq_wrote_it(fit, modcool_json):
    root = ROOT
    command = [sys.executable, "-m", "artiq.frontend.artiq_run", "-o", "run.h5", "--device-db"]
    command += [root / "device_db.py", root / "repository/thermometry.py", "points=7", "shots=30"]
    subprocess.run(command, check=True, timeout=120)
    shown = modcool_json("show", "run.h5", "--no-plot")
    assert shown["status"] == "complete"
    assert fit("thermometry run.h5")["nbar"] == pytest.approx(shown["results"]["nbar"], rel=1e-6)
