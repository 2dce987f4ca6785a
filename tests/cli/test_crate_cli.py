"""`modcool init`, `check` and `timing`."""

import errno
import json
import socket
from pathlib import Path

import crates
import pytest

from modcool_artiq.lab.repository import TEMPLATE


def test_init_starts_a_lab_that_works_and_never_overwrites(modcool, modcool_json):
    first = modcool_json("init", "my lab/ion 1")
    folder = Path("my lab/ion 1")
    assert {"device_db.py", "repository/initialise_crate.py"} <= {*first["written"]}
    assert modcool("run", "InitialiseCrate", "--dir", folder)[0] == 0

    (folder / "device_db.py").write_text("mine")
    (folder / "repository/thermometry.py").unlink()
    second = modcool_json("init", folder)
    assert second["written"] == ["repository/thermometry.py"]
    assert len(second["kept"]) == len(first["written"]) - 1
    assert (folder / "device_db.py").read_text() == "mine"

    status, _, err = modcool("init", folder / "device_db.py")
    assert (status, "a file is in the way" in err) == (2, True)


def test_init_does_not_bring_back_an_experiment_that_was_moved(modcool_json):
    modcool_json("init", ".")
    Path("repository/mine").mkdir()
    Path("repository/thermometry.py").rename("repository/mine/temperature.py")
    again = modcool_json("init", ".")
    assert again["written"] == [] and "repository/mine/temperature.py" in again["kept"]


def test_init_on_a_full_disk_leaves_no_stub_that_it_would_then_keep(modcool, monkeypatch):
    def fail(content):
        raise OSError(errno.ENOSPC, "No space left on device")

    def open_on_full_disk(path, mode="r", opener=Path.open, **options):
        stream = opener(path, mode, **options)
        if "x" in mode:
            stream.write = fail
        return stream

    monkeypatch.setattr(Path, "open", open_on_full_disk)
    status, _, err = modcool("init", ".")
    assert (status, "No space left" in err) == (1, True)
    assert not Path("device_db.py").exists()


@pytest.fixture
def check(modcool, monkeypatch, device_db):
    """Check `device_db` as it is by then, with a core address and no way to open a socket."""

    def run(*options):
        Path("db.py").write_text(f"device_db = {device_db!r}")
        return modcool("check", "db.py", "--no-compile", *options)[:2]

    crates.change(device_db, "core", host="127.0.0.1")
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("check connected"))
    return run


def test_check_passes_a_degraded_crate_with_warnings(check, device_db, modcool_json):
    crates.no_sync(device_db)
    crates.controllers_and_third_parties(device_db)
    status, out = check("--json")
    report = json.loads(out)
    assert (status, report["ok"], report["emulated"]) == (0, True, False)
    (warning,) = (text for text in report["warnings"] if "proto_rev" not in text)
    assert warning.startswith("red, blue: ")
    assert [beam["synchronised"] for beam in report["beams"]] == [False] * 7
    assert modcool_json("check", TEMPLATE / "device_db.py", "--no-compile")["emulated"]


def test_check_lists_every_fault_at_once(check, device_db):
    del device_db["core_dma"]
    crates.wiring(device_db)["pmt"] = "ttl7"
    crates.change(device_db, "urukul0_ch1", pll_n=40)
    status, out = check()
    assert status == 1
    assert [line.split(":")[1] for line in out.splitlines() if line.startswith("error")] == [
        *(" core_dma", " blue", " pmt")
    ]


def test_check_finds_limits_that_leave_no_room_for_the_sidebands(check, device_db):
    crates.beams(device_db)["red"]["frequency_range"] = (79e6, 81e6)
    status, out = check()
    assert (status, "red tone needs 78.3000 MHz" in out) == (1, True)


def test_check_offers_the_devices_of_a_database_without_our_entry(check, device_db):
    del device_db["modcool"]
    status, out = check()
    assert (status, "AD9910: urukul0_ch0, urukul0_ch1" in out) == (1, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "is not a Python file"),
        ("device_db = {", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("devices = {}", "defines no dict named device_db"),
    ],
)
def test_check_refuses_a_file_that_is_no_database(modcool, text, message):
    if text:
        Path("db.py").write_text(text)
    status, _, err = modcool("check", "db.py")
    assert (status, message in err, err.count("\n")) == (2, True, 1)


def read_vcd(file):
    """Return each signal's (picoseconds, value) changes."""
    head, body = Path(file).read_text().split("$enddefinitions $end")
    names = {w[3]: w[4] for w in map(str.split, head.splitlines()) if w[0] == "$var"}
    signals, time = {name: [] for name in names.values()}, -1
    for line in body.split("\n")[1:-1]:
        if line[0] == "#":
            assert int(line[1:]) > time
            time = int(line[1:])
        else:
            value, code = line[1:].split() if line[0] == "r" else (line[0], line[1:])
            signals[names[code]].append((time, float(value)))
    return signals


def test_timing_draws_a_shot_and_exports_its_signals(modcool_json, device_db):
    crates.clocked(100e6, 0, 32, 1.25e-9, pll_vco=4)(device_db)
    device_db["red switch"] = device_db.pop("ttl_urukul0_sw0")
    crates.change(device_db, "urukul0_ch0", sw_device="red switch")
    Path("device_db.py").write_text(f"device_db = {device_db!r}")
    Path("rounds.csv").write_text("alpha,epsilon\n1.5,0.25\n")
    report = modcool_json("timing", "--schedule", "rounds.csv", "--vcd", "a.vcd", "--ion", "ideal")
    assert Path(report["plot"]).read_bytes().startswith(b"\x89PNG")

    signals = read_vcd("a.vcd")
    times = [time for time, _ in signals["red"]]
    assert times == [time for time, _ in signals["red_switch"]]
    assert len(times) == 1 + 2 * 4
    gaps = times[3] - times[2], times[7] - times[6]
    assert max(gaps) == pytest.approx(report["dead_time"] * 1e12)
    # |γ| = π η Ω t, with η Ω = 15 kHz at level 1.
    for edge, gamma in ((1, 0.25), (3, 1.5)):
        area = signals["red"][edge][1] * (times[edge + 1] - times[edge]) * 1e-12
        assert 3.14159 * 15e3 * area == pytest.approx(gamma, rel=2e-3)
    (_, (opened, _), (closed, _)) = signals["ttl0_counter"]
    assert (closed - opened, closed) == (200e6, pytest.approx(report["duration"] * 1e12))
    assert signals["blue_offset"][1][1] == pytest.approx(1.7e6, abs=1)


def test_timing_takes_zero_rounds_and_refuses_bad_options(modcool, modcool_json):
    assert modcool_json("timing", "--rounds", 0, "--ion", "ideal")["dead_time"] is None
    for options in (("--rounds", -1), ("--png", "a.docx"), ("--rounds", 1, "--schedule", "a.csv")):
        assert modcool("timing", *options)[0] == 2
