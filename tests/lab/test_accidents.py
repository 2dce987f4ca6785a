"""Damaged files, full disks, Ctrl-C and runs side by side: no traceback, and nothing spoilt."""

import contextlib
import importlib
import json
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import SAMPLES

from modcool_artiq import InputError, Lab, ModcoolError, read_results
from modcool_artiq.experiments.loop.record import Record
from modcool_artiq.lab.folder import Folder

RESULTS, CHECKPOINT = SAMPLES / "cooling-1.h5", SAMPLES / "cooling-1.checkpoint"
RUN = (
    "run",
    "Thermometry",
    "checks=false",
    "points=5",
    "shots=20",
    "initial_nbar=1",
    "--nbar",
    1,
    "--ion",
    "ideal",
)


@pytest.fixture
def refusal(modcool):
    def run(*argv, status=2):
        found, out, err = modcool(*argv)
        assert (found, out) == (status, "") and err.splitlines()[-1].startswith("modcool: ")
        return err

    return run


@pytest.fixture
def edited(tmp_path):
    """Yield the datasets of a copy of the sample, run.h5, to be changed."""

    @contextlib.contextmanager
    def edit():
        with h5py.File(shutil.copy(RESULTS, tmp_path / "run.h5"), "a") as file:
            yield file["datasets"]

    return edit


@contextlib.contextmanager
def full_disk(size):
    """Have the system refuse to make any file longer than `size`."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The limit must not cut short matplotlib's font cache or Python's bytecode.
    importlib.import_module("matplotlib.figure")
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("size", [0, 3, 100, 5000, -1])
@pytest.mark.parametrize("command", ["show", "fit thermometry"])
def test_a_cut_results_file_points_to_its_checkpoint(refusal, command, size):
    Path("run.h5").write_bytes(RESULTS.read_bytes()[:size])
    shutil.copy(CHECKPOINT, "run.checkpoint")
    message = refusal(*command.split(), "run.h5")
    assert "cut short" in message and "modcool show run.checkpoint" in message


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("format_version", 2, "format version 2"),
        ("format_version", [1, 1], "no whole number"),
        ("status", None, "lacks the dataset 'status'"),
        ("scan.round_0.x", [0.0], "scan round_0 has 1 points"),
        ("scan.round_0.threshold", "five", "is damaged"),
        (
            "scan.round_0.counts",
            h5py.ExternalLink(RESULTS, "datasets/scan.round_0.counts"),
            "lacks",
        ),
    ],
)
def test_newer_and_spoilt_results_are_refused(refusal, edited, name, value, cause):
    with edited() as datasets:
        del datasets[name]
        if value is not None:
            datasets[name] = value
    assert cause in refusal("show", "run.h5")


def test_data_in_other_files_are_not_read(refusal, edited):
    with edited() as datasets:
        datasets.create_dataset("results.other", (4,), "u1", external=[(str(RESULTS), 0, 4)])
    assert "lies in another file" in refusal("show", "run.h5")


def test_foreign_files(refusal, modcool):
    Path("notes.txt").write_text("beta,p\n0,1\n")
    assert "neither an HDF5 results file nor a checkpoint" in refusal("show", "notes.txt")
    assert "directory" in refusal("show", ".")
    with h5py.File("other.h5", "w") as file:
        file["x"] = 1
    assert modcool("show", "other.h5")[:2] == (0, "x: 1\nfile: other.h5\n")
    with h5py.File("other.h5", "a") as file:
        file["datasets/phase"], file["datasets/none"] = [1j, 2], h5py.Empty("f")
        file.create_dataset("datasets/camera/image", (10**6, 10**6), "f8", chunks=(8, 8))
    status, out, _ = modcool("show", "other.h5")
    assert status == 0 and "camera/image: an array of shape (1000000, 1000000)" in out
    assert json.loads(modcool("show", "other.h5", "--json")[1])["results"]["none"] is None
    with pytest.raises(InputError, match="not from a run of modcool-artiq"):
        read_results("other.h5")


@given(st.integers(0, CHECKPOINT.stat().st_size), st.sampled_from([b"", bytes(50), b"}\n[]\n"]))
def test_a_checkpoint_cut_anywhere_keeps_every_whole_line(tmp_path_factory, size, debris):
    kept, path = CHECKPOINT.read_bytes()[:size], tmp_path_factory.getbasetemp() / "cut.checkpoint"
    path.write_bytes(kept + debris)
    try:
        run = read_results(path)
    except InputError as error:
        assert b"\n" not in kept and "holds no data" in str(error)
        return
    entries = [json.loads(line) for line in kept.split(b"\n")[:-1]]
    written = sum(len(entry.get("counts", ())) for entry in entries)
    assert sum(scan.shots.sum() for scan in run.scans) >= written
    for scan, whole in zip(run.scans, read_results(RESULTS).scans, strict=False):
        assert np.array_equal(scan.counts[scan.counts >= 0], whole.counts[scan.counts >= 0])


@pytest.mark.parametrize("end", [b'"arguments.', b'"first"'])
def test_a_run_killed_before_its_first_shot_is_shown(modcool_json, end):
    Path("run.checkpoint").write_bytes(CHECKPOINT.read_bytes().partition(end)[0])
    shown = modcool_json("show", "run.checkpoint")
    assert (shown["status"], sum(shown["shots"].values())) == ("unfinished", 0)
    assert Path(shown["plot"]).exists()


def test_a_newer_checkpoint_is_refused(refusal):
    newer = CHECKPOINT.read_bytes().replace(b'"format_version": 1', b'"format_version": 2', 1)
    Path("run.checkpoint").write_bytes(newer)
    assert "upgrade modcool-artiq" in refusal("show", "run.checkpoint")


def test_a_plot_that_cannot_be_written_hides_no_numbers(modcool_json, refusal, caplog):
    shutil.copy(RESULTS, "run.h5")
    Path("run.png").write_text("old")
    with full_disk(1000):
        shown = modcool_json("show", "run.h5")
    assert shown["plot"] is None and shown["results"]["ok"] and "No plot" in caplog.text
    assert sorted(os.listdir()) == ["run.h5", "run.png"] and Path("run.png").read_text() == "old"
    assert "plot suffix" in refusal("show", "run.h5", "--plot", "run.h5")


def test_a_full_disk_keeps_the_checkpoint_and_the_store(refusal):
    Lab().calibrate(threshold=6)
    with full_disk(Path("modcool.sqlite").stat().st_size + 8000):
        message = refusal(*RUN, status=1)
        with pytest.raises(ModcoolError, match="it is as it was"):
            Folder(Path()).store("large", "x" * 100_000)
    (left,) = Path("results").glob("*/*/*")
    assert f"modcool show {left}" in message
    assert read_results(left).scans[0].shots.sum() == 100
    assert Lab().calibration.threshold == 6 and "large" not in Folder(Path()).datasets


def test_ctrl_c_keeps_the_counts(refusal, monkeypatch):
    add_counts, taken = Record.add_counts, []

    def add_then_interrupt(self, scan, point, first, counts):
        add_counts(self, scan, point, first, counts)
        taken.extend(counts)
        if len(taken) >= 30:
            raise KeyboardInterrupt

    monkeypatch.setattr(Record, "add_counts", add_then_interrupt)
    message = refusal(*RUN, status=130)
    (file,) = Path("results").glob("*/*/*")
    run = read_results(file)
    assert str(file) in message and run.datasets["status"] == "stopped"
    assert run.scans[0].shots.sum() == len(taken) < 100


def test_runs_side_by_side_share_no_run_id_and_lose_no_history(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        rids = pool.map(lambda _: Folder(tmp_path).new_rid(), range(20))
        assert sorted(rids) == list(range(20))
    labs = Lab(tmp_path), Lab(tmp_path)
    for threshold in range(4, 8):
        labs[threshold % 2].calibrate(threshold=threshold)
    assert [entry.value for entry in labs[0].store.history("threshold")] == [4, 5, 6, 7]


def test_persistent_datasets_come_back_as_they_were(tmp_path):
    array = np.array([[1, np.nan], [np.inf, 2j]], np.complex64)
    Folder(tmp_path).store("key", {"array": array, "number": np.int32(3)})
    found = Folder(tmp_path).datasets["key"]
    np.testing.assert_array_equal(found["array"], array, strict=True)
    assert found["number"] == 3
    with pytest.raises(InputError, match="holds a set"):
        Folder(tmp_path).store("key", {1})


@pytest.mark.parametrize(
    ("accident", "cause"),
    [
        ("PRAGMA user_version = 2", "upgrade modcool-artiq"),
        ("DELETE FROM state", "is damaged"),
        ("DROP TABLE datasets", "is damaged"),
        ("UPDATE datasets SET value = '{'", "is damaged"),
        (lambda data: data[: len(data) // 2], "is damaged"),
        (lambda data: data[:4096] + bytes(len(data) - 4096), "is damaged"),
        (lambda data: b"Not a database. " * 20, "is damaged"),
    ],
)
def test_a_damaged_or_newer_store_is_refused_and_left_alone(refusal, accident, cause):
    Lab().calibrate(threshold=6)
    store = Path("modcool.sqlite")
    if callable(accident):
        store.write_bytes(accident(store.read_bytes()))
    else:
        with contextlib.closing(sqlite3.connect(store, isolation_level=None)) as database:
            database.execute(accident)
    before = store.read_bytes()
    assert cause in refusal(*RUN)
    assert store.read_bytes() == before
