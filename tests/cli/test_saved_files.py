"""`modcool fit` on files as labs save them, and on its kinds for n̄ and heating."""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import io, stats

RABI = 120e3
MICROSECONDS = np.arange(24) * 0.75
TIME = MICROSECONDS * 1e-6
TRUE = 0.5 + 0.44 * np.cos(2 * np.pi * RABI * TIME)
P = np.random.default_rng(5).binomial(250, TRUE) / 250
HEADER = "t (us),p,shots"


def rows(*columns, between=","):
    table = zip(*np.broadcast_arrays(*(np.asarray(c, object) for c in columns)), strict=True)
    return "".join(between.join(map(str, row)) + "\n" for row in table)


SCAN = rows(MICROSECONDS, P, 250)


@pytest.fixture
def fit(modcool):
    """Fit a file, or a text, and return the JSON; or the message, if it is refused."""

    def run(content, options="", kind="rabi"):
        if "\n" in content:
            Path("data.txt").write_text(content, "utf-8")
        file = "data.txt" if "\n" in content else content
        plot = [] if "--plot" in options else ["--no-plot"]
        status, out, err = modcool("fit", kind, file, *options.split(), *plot, "--json")
        assert status < 2 or err.count("\n") == 1
        return err if status == 2 else json.loads(out)

    return run


def right(found, said="", shots=6000):
    assert found["ok"], found
    assert abs(found["rabi_frequency"] - RABI) < 4 * found["rabi_frequency_err"] < 0.03 * RABI
    assert said in "\n".join(found["notes"]) and found["shots"] == shots
    return found["rabi_frequency"]


OTHER = rows(range(5), [3, 9, 20, 8, 1])
SLOWER = rows(MICROSECONDS, (0.5 + 0.44 * np.cos(np.pi * RABI * TIME)).round(3), 250, "b")
TABLES = {
    "nan": (f"{HEADER}\n{SCAN}18,NaN,250\n19,,\nnan,nan,nan\n", "", "3 of 27 rows were never"),
    "nan at first": (f"{HEADER}\n0,nan,250\n,,\nnan,nan,nan\n{SCAN}", "", "never taken"),
    "no shots": (f"{HEADER}\n{SCAN}18,0,0\n", "", "1 of 25 rows were never"),
    "zeros": (f"{HEADER}\n{SCAN}0,0,250\n0,0,250\n", "", "2 of 26 rows were never"),
    "other blocks": (f"{HEADER}\n{SCAN}\n\n{OTHER}\nn,k\n{OTHER}", "", "block 1 of 3"),
    "a later block": (f"n,k\n{OTHER}Flop\n{HEADER}\n{SCAN}", "--block 2", "block 2 of 2"),
    "an inherited header": (f"{HEADER}\n{rows(range(4), 1, 9)}\n{SCAN}", "--block 2", "2 of 2"),
    "range": (f"{HEADER}\n{SCAN}18,0,250\n30,7,250\n", "--range 0 17.25", "keeps 24 of 26"),
    "range with units": (f"{HEADER}\n{SCAN}18,0,250\n", "--range 0 0.0175ms", "keeps 24 of 25"),
    "rows": (f"{HEADER}\n5,0,250\n{SCAN}", "--rows 2-", "keeps 24 of 25"),
    "where": (f"{HEADER},ion\n{rows(MICROSECONDS, P, 250, 'a')}{SLOWER}", "--where ion=A", "24 of"),
    "unused": (f"{HEADER},lock\n{rows(MICROSECONDS, P, 250, 1)}", "", "not used: column 'lock'"),
    "no header": (rows(MICROSECONDS, P, 250, between=" "), "--x-unit us", "shots: column 3"),
    "binomial errors": (
        "t (us),p,dp\n" + rows(MICROSECONDS, P, np.sqrt(P * (1 - P) / 250).round(5)),
        "",
        "those of 250 shots",
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_one_scan_gives_one_fit(fit, form):
    text, options, said = TABLES[form]
    assert right(fit(text, options), said) == pytest.approx(right(fit(f"{HEADER}\n{SCAN}")))


@pytest.mark.parametrize("start", [f"{HEADER}\n", f"# {HEADER}\n", f"Run 4, Monday\n\n{HEADER}\n"])
def test_appended_runs_are_added_up(fit, start):
    right(fit(3 * (start + SCAN)), "72 rows give 24 points", 18_000)


def test_different_measurements_are_not_added_up(fit):
    assert "--where 'ion=a'" in fit(f"{HEADER},ion\n{rows(MICROSECONDS, P, 250, 'a')}{SLOWER}")
    assert "--block or --rows" in fit(f"{HEADER}\n{SCAN}\n{rows(MICROSECONDS, np.roll(P, 2), 250)}")
    right(fit(f"{HEADER}\n{SCAN}\n{rows(MICROSECONDS, 0.9 * P + 0.02, 250)}"), shots=12_000)
    assert "blocks 1 to 2, not 3" in fit(2 * f"{HEADER}\n{SCAN}", "--block 3")
    assert "leaves no row" in fit(f"{HEADER}\n{SCAN}", "--range 50 60")
    assert "line 26" in fit(f"{HEADER}\n{SCAN}1B,O.5\n{SCAN}")


def test_means_are_weighted_by_their_errors(fit):
    counts, errors = 3 + 40 * P, np.full(24, 1.2)
    counts[5], errors[5] = 60, 500
    found = fit("t/us;mean counts;error\n" + rows(MICROSECONDS, counts, errors, between=";"))
    right(found, "errors: column 'error'", None)
    assert [found["start"], found["middle"]] == pytest.approx([40.6, 23], rel=0.04)
    slope = 0.44 * 2 * np.pi * TIME * np.sin(2 * np.pi * RABI * TIME)
    given = fit("t (us),p (%),p_err\n" + rows(MICROSECONDS, 100 * TRUE, 4))
    assert given["rabi_frequency_err"] == pytest.approx(0.04 / np.linalg.norm(slope), rel=0.05)
    right(fit("t (us),p\n" + rows(MICROSECONDS, P)), "come from their scatter", None)
    assert "needs probabilities" in fit("beta,signal\n" + rows(TIME, counts), kind="thermometry")


@pytest.mark.parametrize("name", ["occurrences", "n"])
def test_a_histogram_at_each_point_counts_all_its_shots(fit, name):
    bright, photons = (250 * P).round().astype(int), [0, 1, 2, 9, 12]
    tally = np.column_stack([245 - bright, bright * 0 + 4, bright * 0 + 1, bright - 2, 2 + 0 * P])
    plain = right(fit(f"{HEADER}\n{SCAN}"))
    text = rows(MICROSECONDS.repeat(5), photons * 24, tally.ravel())
    assert right(fit(f"t (us),photons,{name}\n{text}", "--threshold 4")) == pytest.approx(plain)
    np.savez("data.npz", t=TIME, histogram=tally)
    assert right(fit("data.npz", "--threshold 3")) == pytest.approx(plain)


def test_a_scan_that_runs_along_the_lines(fit):
    usual = fit(f"{HEADER}\n{SCAN}", "--plot a.png")["rabi_frequency"]
    np.savetxt("lines.txt", [TIME, P, np.full(P.size, 250)])
    named = rows(["t (us)", "p"], *np.array([MICROSECONDS, P]).T, between="\t")
    for found in (fit("lines.txt"), fit(named, "--shots 250")):
        assert found["rabi_frequency"] == pytest.approx(usual) and found["shots"] == 250 * P.size


def test_single_shots_as_states_as_bare_pairs_and_for_several_ions(fit):
    lit = np.random.default_rng(6).random((TRUE.size, 30)) < TRUE[:, None]
    usual = fit(f"{HEADER}\n" + rows(MICROSECONDS, lit.mean(axis=1), 30))["rabi_frequency"]
    states = "t (us),state\n" + rows(MICROSECONDS.repeat(30), 1 * lit.ravel())
    np.save("pairs.npy", np.column_stack([TIME.repeat(30), 20 * lit.ravel()]))
    np.savez("ions.npz", time=TIME, counts=np.stack([0 * lit, 20 * lit], axis=-1))
    assert "--threshold" in fit("pairs.npy") and "counts:1" in fit("ions.npz", "--threshold 5")
    for file, options in (
        (states, "--probability state"),
        (states, "--bright state"),
        ("pairs.npy", "--threshold 5"),
        ("ions.npz", "--threshold 5 --counts counts:2"),
    ):
        found = fit(file, options)
        assert found["rabi_frequency"] == pytest.approx(usual) and found["shots"] == lit.size


def test_numpy_and_matlab_files(fit):
    np.save("rows.npy", [MICROSECONDS, P])
    np.save("records.npy", np.rec.fromarrays([MICROSECONDS, P], names="t_us,p"))
    np.savez_compressed("named.npz", t=TIME, ions=np.column_stack([1 - P, P]), notes={"a": 1})
    io.savemat("scan.mat", {"scan": {"time": TIME[:, None], "p": P, "shots": 250, "by": "me"}})
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        file["time"], file["p"] = TIME[None], P[None]
    found = [
        fit("rows.npy", "--x-unit us --shots 250"),
        fit("records.npy", "--shots 250"),
        fit("named.npz", "--probability ions:2 --shots 250"),
        fit("scan.mat"),
        fit("v73.mat", "--shots 250"),
    ]
    assert np.ptp([*map(right, found)]) < 1 and all(each["start"] > 0.9 for each in found)
    assert "no column 3" in fit("named.npz", "--probability ions:3")


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled(fit):
    np.save("data.npy", np.array([Trap()]))
    np.savez("data.npz", t=TIME, p=np.array([Trap()]))
    assert "Python objects" in fit("data.npy") and "Python objects" in fit("data.npz")
    assert not Path("unpickled").exists()


def test_any_hdf5_file(fit, modcool):
    with h5py.File("data.h5", "w") as file:
        for group, p in (("monday", P[::-1]), ("tuesday/flop", P)):
            file[f"{group}/time"], file[f"{group}/p"] = MICROSECONDS, p
            file[f"{group}/time"].attrs["Units"] = np.bytes_("us")
        file["table"] = np.rec.fromarrays([TIME, (250 * P).round()], names="tau,bright")
    assert "has both monday/time and tuesday/flop/time" in fit("data.h5")
    right(fit("data.h5", "--x /tuesday/flop/time --shots 250"), "'tuesday/flop/p'")
    right(fit("data.h5", "--x tau --bright bright --shots 250"))
    assert "17.25 µs" in modcool("show", "data.h5")[1]


def write_ndscan(axes, **channels):
    """Write a run as ndscan does: values in SI units, and their description in JSON."""
    spec = {"is_scannable": True, "unit": "us", "scale": 1e-6}
    described = [{"param": {"description": "Probe", "spec": spec}}, {"param": {"fqn": "a.ion"}}]
    told = {name: {"path": f"readout/{name}", "scale": 1.0, "unit": ""} for name in channels}
    told["doubt"]["display_hints"] = {"error_bar_for": "readout/glow"}
    with h5py.File("data.h5", "w") as file:
        parts = {"axes": json.dumps(described[: len(axes)]), "channels": json.dumps(told)}
        parts |= {f"points.axis_{i}": values for i, values in enumerate(axes)}
        parts |= {f"points.channel_{name}": values for name, values in channels.items()}
        for name, value in {**parts, "analysis_result.time": 3.0}.items():
            file[f"datasets/ndscan.rid_31.{name}"] = value


def test_ndscan_results(fit):
    order = np.random.default_rng(0).permutation(24)
    write_ndscan([np.append(TIME[order], 1e-5)], glow=P[order], doubt=np.full(24, 0.03))
    found = fit("data.h5")
    right(found, "errors: dataset 'ndscan.rid_31.points.channel_doubt'", None)
    assert "1 of 25 rows were never taken" in "".join(found["notes"])
    axes = [np.tile(TIME, 2), np.repeat([0, 1], 24)]
    write_ndscan(axes, glow=np.append(P[::-1], P), doubt=np.full(48, 0.03))
    assert "--where" in fit("data.h5")
    right(fit("data.h5", "--where ion=1"), shots=None)


def test_a_workbook(fit, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = "Notes on the flop"
    sheet = book.create_sheet("Flop")
    for row, cells in enumerate(
        [("t （µs）", "p (%)", "N"), *zip(MICROSECONDS, P, [250] * 24, strict=True)]
    ):
        for column, value in enumerate(cells):
            sheet.cell(row + 3, column + 2, value).number_format = "0%" if column == 1 else "0.0"
    book.save("data.xlsx")
    assert right(fit("data.xlsx"), "sheet: Flop") == pytest.approx(right(fit(f"{HEADER}\n{SCAN}")))
    assert "no numbers" in fit("data.xlsx", "--sheet 1")
    assert "did you mean 'Flop'" in fit("data.xlsx", "--sheet flop")
    sheet["B4"] = "about 0"
    book.save("data.xlsx")
    assert "line 4, column 't (µs)': 'about 0'" in fit("data.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "modcool-artiq[spreadsheets]" in fit("data.xlsx")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "xlsx"])
def test_a_file_that_is_cut_short_is_refused(fit, suffix):
    np.save("data.npy", [TIME, P])
    np.savez("data.npz", t=TIME, p=P)
    io.savemat("data.mat", {"t": TIME, "p": P})
    Path("data.xlsx").write_bytes(b"PK\x03\x04" + bytes(400))
    file = Path(f"data.{suffix}")
    file.write_bytes(file.read_bytes()[:300])
    assert file.name in fit(file.name)


LINES = [
    "",
    "",
    "t,p",
    "# t p",
    "1,0.5",
    "2,1",
    "0,0",
    "3,nan",
    "nan,nan",
    "1,1,1",
    "4",
    "x",
    ",",
    "0,0,0",
]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(st.lists(st.sampled_from(LINES), max_size=14), st.sampled_from(["", "--block 2"]))
def test_any_heap_of_lines_is_fitted_or_refused(fit, lines, options):
    found = fit("\n".join(lines) + "\n", f"--x-unit us {options}")
    assert isinstance(found, str) or not found["ok"]


def test_a_narrow_line_in_a_long_spectrum(fit):
    frequency = np.arange(20_000) * 100.0
    line = 0.97 - 0.5 / (1 + ((frequency - 1_234_560) / 250) ** 2)
    np.savez("data.npz", f=frequency, bright=np.random.default_rng(0).binomial(50, line), shots=50)
    found = fit("data.npz", kind="resonance")
    assert abs(found["centre"] - 1_234_560) < 4 * found["centre_err"] < 200


def sideband(nbar, step, angles):
    n = np.arange(200)
    return np.sin(np.outer(angles, np.sqrt(n + step)) / 2) ** 2 @ stats.geom.pmf(
        n + 1, 1 / (1 + nbar)
    )


def test_nbar_from_a_flop_and_from_a_pair(fit):
    angles = 2 * np.pi * RABI * TIME
    flop = f"{HEADER}\n" + rows(MICROSECONDS, 0.96 - 0.85 * sideband(0.6, 1, angles), 500)
    for kind in ("thermal", "sideband"):
        found = fit(flop, "--eta 0 --model exponential", kind)
        values = [found[name] for name in ("nbar", "p0", "contrast", "start")]
        assert found["ok"] and values == pytest.approx([0.6, 0.625, 0.85, 0.96], rel=0.01)
    pairs = rows(*(sideband(0.6, step, angles) for step in (0, 1)), 500)
    found = fit(f"RSB excitation,BSB excitation,shots\n{pairs}", "--plot a.png", "ratio")
    assert found["ok"] and found["nbar"] == pytest.approx(0.6, rel=0.01)
    assert "add --dark" in fit(f"red,blue,shots\n{pairs}", kind="ratio")["note"]
    counted = fit("red,blue,shots\n80,40,100\n", kind="ratio")
    assert counted["nbar"] == pytest.approx(0.5, rel=0.01)


def test_a_flop_that_dies_at_once_is_taken_to_be_thermal_and_says_so(fit):
    swing = (sideband(1.0, 1, 2 * np.pi * 60e3 * TIME) - 0.5) * np.exp(-TIME / 6e-6)
    vague, found = (
        fit(
            f"{HEADER}\n" + rows(MICROSECONDS, 0.95 - 0.75 * (0.5 + swing), shots),
            "--eta 0 --model exponential --levels 3",
            "sideband",
        )
        for shots in (400, 2000)
    )
    assert not vague["ok"]  # Even a thermal state may then have any P(0) from 0.1 to 1.
    values = [found[name] for name in ("nbar", "p0", "contrast", "rabi_frequency")]
    assert found["ok"] and values == pytest.approx([1, 0.5, 0.75, 60e3], rel=0.03)
    assert "taken to be thermal" in found["note"] and found["shots"] == 2000 * TIME.size


def test_a_heating_rate(fit):
    table = rows([0, 20, 40, 60, 80], [0.1, 0.5, "nan", 1.3, 1.7], 0.1)
    found = fit(f"delay (ms),nbar,nbar_err\n{table}", "--plot a.png", "heating")
    assert found["ok"] and found["heating_rate"] == pytest.approx(20)
    assert found["heating_rate_err"] == pytest.approx(0.1 / np.sqrt(0.004))
    assert "--x-unit" in fit(f"delay,nbar,nbar_err\n{table}", kind="heating")
