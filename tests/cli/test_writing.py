"""No file is written under another format's name, and no work is done that cannot be saved."""

import errno
import os
import sqlite3
from pathlib import Path

import pytest

from modcool_artiq import InputError, Lab, Round, Schedule, read_schedule
from modcool_artiq.calibration.schedule_file import write_schedule
from modcool_artiq.experiments.loop.record import Record
from modcool_artiq.language import EnvExperiment

PLAN = "plan", "--nbar", 2, "--rounds", 2, "--strategy", "paper"
RUN = "run", "Thermometry", "points=5", "shots=20", "initial_nbar=1", "--nbar", 1, "--ion", "ideal"


@pytest.fixture
def refusal(modcool):
    """Return the one line with which a command is refused. It must have written nothing."""

    def run(*argv):
        before = {*Path().rglob("*"), Path("modcool.sqlite")}
        status, out, err = modcool(*argv)
        assert (status, out) == (2, "") and set(Path().rglob("*")) <= before
        (line,) = err.splitlines()
        return line

    return run


@pytest.fixture
def forbid(monkeypatch):
    """Make the test fail if the function of a dotted name is called."""
    return lambda name: monkeypatch.setattr(name, lambda *_, **__: pytest.fail("work was begun"))


@pytest.fixture
def read_only(monkeypatch):
    """Have a folder refuse new entries, as its permission bits would for anyone but root."""

    def protect(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        folder = Path(folder).absolute()
        for name in ("mkdir", "touch", "open"):
            original = getattr(Path, name)

            def guarded(path, *args, allowed=original, **options):
                if path.absolute().parent == folder and not path.exists():
                    raise PermissionError(errno.EACCES, "Permission denied", str(path))
                return allowed(path, *args, **options)

            monkeypatch.setattr(Path, name, guarded)
        return folder

    return protect


@pytest.mark.parametrize(
    "name", ["s.xlsx", "s.XLS", "s.json", "s.h5", "s.npy", "s.mat", "s.png", "s.csv.gz", "s.vcd"]
)
def test_a_schedule_is_not_written_under_another_formats_name(refusal, forbid, name):
    forbid("modcool_artiq.cli.plan.plan")
    message = refusal(*PLAN, "--csv", name)
    assert name in message and "allowed: .csv, .tsv" in message
    with pytest.raises(InputError, match="another format"):
        write_schedule(Schedule(()), name)


@pytest.mark.parametrize("name", ["s", "s.CSV", "s.txt", "s.dat", "nbar_0.5", "s.xlsx.csv"])
def test_a_name_that_promises_nothing_else_gets_csv(modcool_json, name):
    modcool_json(*PLAN, "--csv", name)
    assert Path(name).read_text().startswith("alpha,epsilon\n")
    modcool_json(*PLAN, "--csv", os.devnull)


@pytest.mark.parametrize(
    "rounds", [(), (Round(0.5, 0.125),), (Round(0.5, 0.125), Round(sideband=3.0, mode="radial_1"))]
)
def test_a_tsv_file_has_tabs_and_is_read_back(tmp_path, rounds):
    write_schedule(Schedule(rounds), tmp_path / "s.tsv")
    assert "alpha\tepsilon" in (tmp_path / "s.tsv").read_text()
    assert read_schedule(tmp_path / "s.tsv").rounds == rounds


@pytest.mark.parametrize("name", ["t.csv", "t.fst", "t.vcd.gz", "timing.png"])
def test_signals_are_not_written_under_another_formats_name(refusal, forbid, name):
    forbid("modcool_artiq.cli.timing.open_lab")
    message = refusal("timing", "--vcd", name)
    assert name in message and "allowed: .vcd" in message


@pytest.mark.parametrize("command", ["show none.h5", "fit thermometry none.csv", "status --dir no"])
def test_a_plots_name_is_judged_before_anything_is_read(refusal, command):
    assert "unknown plot suffix '.xlsx'" in refusal(*command.split(), "--plot", "p.xlsx")


class Untouchable(EnvExperiment):
    def run(self):
        pytest.fail("the apparatus was used")


@pytest.mark.parametrize("name", ["results", "results/day", "results/day/hour"])
def test_read_only_results_are_refused_before_the_run(refusal, read_only, monkeypatch, name):
    monkeypatch.setattr("time.strftime", lambda *_: "results/day/hour")
    folder = read_only(name)
    message = refusal(*RUN)
    assert f"cannot write results in {folder}: " in message and "writable" in message
    with pytest.raises(InputError, match="cannot write results"):
        Lab().run(Untouchable)


@pytest.mark.parametrize(
    ("name", "command"),
    [("results", RUN), ("figures", ("reproduce", "--quick")), ("repository", ("init", "."))],
)
def test_a_file_or_broken_link_in_place_of_a_folder_is_named(refusal, name, command):
    path = Path(name).absolute()
    path.touch()
    assert f"{path}: a file is in the way; move it away" in refusal(*command)
    path.unlink()
    path.symlink_to("unmounted")
    assert f"{path}: a broken link is in the way" in refusal(*command)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        (".", (*RUN, "--dir", "new/lab")),
        (".", ("init", "lab")),
        ("repository", ("init", ".")),
        (".", ("reproduce", "--quick")),
        ("figures", ("reproduce", "--quick")),
        ("figures/data", ("reproduce", "--quick")),
    ],
)
def test_a_read_only_folder_is_named_before_any_work(refusal, read_only, forbid, name, command):
    forbid("modcool_artiq.lab.laboratory.Lab._execute")
    if name == "figures":
        Path("figures/data").mkdir(parents=True)
    folder = read_only(name)
    assert f" in {folder}: Permission denied; make that folder writable" in refusal(*command)


def test_init_needs_no_write_to_a_whole_lab(modcool_json, read_only):
    modcool_json("init", ".")
    read_only(".")
    read_only("repository")
    assert modcool_json("init", ".")["written"] == []


def test_a_read_only_store_is_read_but_refuses_a_run(refusal, modcool, monkeypatch):
    Lab().calibrate(threshold=6)
    connect = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda file, **more: connect(f"file:{file}?mode=ro", uri=True, **more)
    )
    message = refusal(*RUN)
    assert str(Path("modcool.sqlite").absolute()) in message and "its folder writable" in message
    assert modcool("status")[0] == 0


def test_a_lab_folder_that_cannot_be_entered_is_named(refusal, monkeypatch):
    Path("theirs").mkdir()
    stat = Path.stat

    def guarded(path, **options):
        if path.parent.name == "theirs":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return stat(path, **options)

    monkeypatch.setattr(Path, "stat", guarded)
    assert "cannot look into the lab folder" in refusal(*RUN, "--dir", "theirs")
    assert "cannot look into the lab folder" in refusal("status", "--dir", "theirs")


def test_a_checkpoint_that_cannot_be_written_names_the_remedy(tmp_path, read_only, caplog):
    folder = read_only(tmp_path / "hour")
    environment = Lab(tmp_path)._environment()
    Record(environment, folder / "run").set({"x": 1})
    assert f"cannot write in {folder}: Permission denied. Make that folder" in caplog.text
