"""What survives each fault of the scan loop, on the emulated crate."""

import functools
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scan_experiments import Flop, Meddler

from modcool_artiq import ApparatusError, Lab, hardware, read_results
from modcool_artiq.calibration.store import Store
from modcool_artiq.emulator import drivers
from modcool_artiq.experiments.loop import playing, session
from modcool_artiq.experiments.loop.feed import BLOCK_SHOTS, Block, ScanFeed
from modcool_artiq.hardware.outputs import Outputs
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.language import EnvExperiment

COOLING_OFFSET = -2e6


@pytest.fixture
def make_lab(emulated_lab):
    def make(**options):
        lab = emulated_lab("ideal", nbar=1, **options)
        # Now the light of detection and of recovery both differ from that of Doppler cooling.
        lab.calibrate(doppler_detuning=COOLING_OFFSET)
        return lab

    return make


@pytest.fixture
def lab(make_lab):
    return make_lab()


def assert_cooling(lab):
    light = lab.crate.bench.light
    assert not light.tones
    assert not light.pump
    assert (light.doppler, light.repump_866, light.repump_854) == pytest.approx((1, 1, 1), rel=0.01)
    assert light.doppler_offset == pytest.approx(COOLING_OFFSET, abs=10)


def assert_true_counts(run, complete=True):
    """Flop's points are bright, dark and bright, so a count in the wrong place shows."""
    (scan,) = run.scans
    assert list(scan.bright) == [scan.shots[0], 0, scan.shots[2]]
    assert (scan.shots == scan.counts.shape[1]).all() == complete
    assert scan.shots.sum() > 0


def on_call(monkeypatch, owner, name, number, action):
    """Do `action` just before that call, counted from zero, of a method."""
    method, calls = getattr(owner, name), itertools.count()

    @functools.wraps(method)
    def wrapper(*args, **kwargs):
        if next(calls) == number:
            action()
        return method(*args, **kwargs)

    monkeypatch.setattr(owner, name, wrapper)


def after_blocks(monkeypatch, number, action):
    on_call(monkeypatch, ScanFeed, "next_block", number, action)


def tag_counts(monkeypatch, driver, name):
    """Make the PMT return a new number each time; return the list of those that it has."""
    method, tags = getattr(driver, name), []

    def tagged(*args):
        method(*args)
        tags.append(1000 + len(tags))
        return tags[-1]

    monkeypatch.setattr(driver, name, tagged)
    return tags


def test_a_clean_run_has_no_fault_and_ends_cooling(lab):
    run = lab.run(Flop)
    assert (run.datasets["status"], run.group("faults")) == ("complete", {})
    assert_true_counts(run)
    assert_cooling(lab)
    assert [file.suffix for file in run.file.parent.iterdir()] == [".h5"]


def test_the_ion_is_cooled_whenever_the_host_has_the_turn(lab, monkeypatch):
    next_block = ScanFeed.next_block
    monkeypatch.setattr(ScanFeed, "next_block", lambda f: assert_cooling(lab) or next_block(f))
    assert_true_counts(lab.run(Flop))


# A block of two shots has seven playbacks: these are its start, middle and end, and the run's end.
@pytest.mark.parametrize("playback", [0, 1, 2, 3, 5, 6, 41])
def test_an_underflow_neither_doubles_nor_loses_a_count(lab, monkeypatch, playback):
    tags = tag_counts(monkeypatch, drivers.EdgeCounter, "fetch_count")
    call = playback + 1  # The set-up has played an empty trace.
    on_call(monkeypatch, drivers.CoreDMA, "playback_handle", call, lambda: lab.crate.stall(0.1))
    run = lab.run(Flop, shots=4)
    assert run.group("faults") == {"underflows": 1}
    assert sorted(read_results(run.file).scans[0].counts.flat) == tags[::2]
    assert_cooling(lab)


def test_an_underflow_on_the_way_out_still_ends_cooling(lab, monkeypatch):
    deliver = ScanFeed.deliver

    def sabotage(feed, counts, checks):
        deliver(feed, counts, checks)
        if not feed.blocks:
            on_call(monkeypatch, Outputs, "play", 0, lambda: lab.crate.stall(0.1))

    monkeypatch.setattr(ScanFeed, "deliver", sabotage)
    run = lab.run(Flop)
    assert run.group("faults") == {"underflows": 1}
    assert_true_counts(run)
    assert_cooling(lab)


def test_faults_with_progress_between_them_do_not_add_up(lab, monkeypatch):
    next_block, struck = ScanFeed.next_block, set()

    def stalling(feed):
        if feed.blocks and feed.kept not in struck:
            struck.add(feed.kept)
            lab.crate.stall(0.1)
        return next_block(feed)

    monkeypatch.setattr(ScanFeed, "next_block", stalling)
    monkeypatch.setattr("modcool_artiq.experiments.loop.feed.BLOCK_SHOTS", 2)
    run = lab.run(Flop, shots=10)
    assert run.group("faults") == {"underflows": 15}
    assert_true_counts(run)
    assert_cooling(lab)


def test_retries_are_bounded(lab, monkeypatch):
    next_block = ScanFeed.next_block

    def stalling(feed):
        if feed.kept >= 30:
            lab.crate.stall(0.1)
        return next_block(feed)

    monkeypatch.setattr(ScanFeed, "next_block", stalling)
    with pytest.raises(ApparatusError, match=r"point \d of scan flop failed 4 times: .*underflow"):
        lab.run(Flop)
    run = read_results(lab.runs[-1].file)
    assert run.group("faults") == {"underflows": 4}
    assert run.datasets["status"].startswith("failed: point")
    assert run.scans[0].shots.sum() == 30
    assert_true_counts(run, complete=False)
    assert_cooling(lab)


@pytest.fixture
def ttl_lab(make_lab, device_db):
    device_db["modcool"]["arguments"]["pmt"] = "ttl0"
    return make_lab(device_db=device_db)


def test_an_overflow_costs_only_its_own_shot(ttl_lab, monkeypatch):
    ttl_lab.ion.change(bright_rate=500e3)  # 100 counts a gate, which the CPU can just keep up with.
    tags = tag_counts(monkeypatch, drivers.TTLInOut, "count")
    on_call(monkeypatch, drivers.TTLInOut, "count", 10, lambda: ttl_lab.crate.stall(0.01, "input"))
    run = ttl_lab.run(Flop, shots=8, step=0)
    assert run.group("faults") == {"overflows": 1}
    assert sorted(run.scans[0].counts.flat) == tags[::2]
    assert_cooling(ttl_lab)


def test_an_ion_too_bright_for_a_ttl_input_is_reported(ttl_lab):
    ttl_lab.ion.change(bright_rate=5e6)
    with pytest.raises(ApparatusError, match=r"overflow.*lower the count rate"):
        ttl_lab.run(Flop)
    assert_cooling(ttl_lab)


def lose_in_a_block(lab, monkeypatch, recoverable):
    on_call(monkeypatch, drivers.CoreDMA, "playback_handle", 45, lambda: lab.ion.lose(recoverable))


def test_a_hot_ion_is_recovered_and_its_dark_shots_are_taken_again(lab, monkeypatch):
    lose_in_a_block(lab, monkeypatch, recoverable=True)
    run = lab.run(Flop)
    assert run.group("faults") == {"ion_losses": 1}
    assert run.datasets["scan.flop.discarded"] >= 8
    assert_true_counts(run)
    assert_cooling(lab)


def test_a_lost_ion_stops_the_run_with_its_good_shots(lab, monkeypatch):
    lose_in_a_block(lab, monkeypatch, recoverable=False)
    with pytest.raises(ApparatusError, match="the ion did not come back: reload it"):
        lab.run(Flop)
    run = read_results(lab.runs[-1].file)
    assert run.scans[0].shots.sum() == 14  # One block of 31 playbacks, and four whole shots.
    assert_true_counts(run, complete=False)
    assert_cooling(lab)


@pytest.mark.parametrize(("steady_shots", "survives"), [(5000, False), (5, True)])
def test_only_losses_in_a_row_end_a_run(lab, monkeypatch, steady_shots, survives):
    monkeypatch.setattr(playing, "STEADY_SHOTS", steady_shots)
    deliver = ScanFeed.deliver

    def losing(feed, counts, checks):
        deliver(feed, counts, checks)
        if not feed.dark_references_in_a_row:
            lab.ion.lose(recoverable=True)

    monkeypatch.setattr(ScanFeed, "deliver", losing)
    if survives:
        assert lab.run(Flop, points=4).group("faults") == {"ion_losses": 7}
    else:
        with pytest.raises(ApparatusError, match="went dark 6 times in a row"):
            lab.run(Flop, points=4)
    assert_cooling(lab)


def test_the_mains_trigger_starts_every_shot_at_one_phase(lab):
    def phases(**arguments):
        recording = lab.crate.record()
        assert lab.run(Flop, points=1, first=1, shots=6, **arguments).scans[0].bright == 0
        return np.array([s.start_mu for s in recording.segments if s.light.tones]) % 20_000_000

    assert np.ptp(phases(mains_trigger=True)) <= 8
    assert np.ptp(phases(mains_trigger=False)) > 1e6


def test_a_missing_trigger_times_out(lab, monkeypatch):
    after_blocks(monkeypatch, 3, lambda: setattr(lab.crate, "mains_connected", False))
    with pytest.raises(ApparatusError, match=r"no mains edge came on 'ttl1' within 0\.1 s"):
        lab.run(Flop, shots=4, mains_trigger=True)
    assert lab.runs[-1].group("faults") == {"missed_triggers": 4}
    assert_true_counts(lab.runs[-1], complete=False)
    assert_cooling(lab)


def test_a_short_gap_in_the_trigger_is_bridged(lab, monkeypatch):
    def unplug():
        lab.crate.mains_connected = False
        lab.crate.after(0.3, lambda: setattr(lab.crate, "mains_connected", True))

    after_blocks(monkeypatch, 3, unplug)
    run = lab.run(Flop, shots=4, mains_trigger=True)
    assert run.group("faults") == {"missed_triggers": 1}
    assert_true_counts(run)


class Failing(EnvExperiment):
    def run(self):
        raise RuntimeError("not our problem")


def test_a_run_yields_and_resumes_whatever_others_did(lab, monkeypatch):
    closed = []
    monkeypatch.setattr(drivers.Core, "close", lambda core: closed.append(len(lab.runs)))
    after_blocks(monkeypatch, 2, lambda: [lab.submit(e, priority=1) for e in (Meddler, Failing)])
    after_blocks(monkeypatch, 2, lambda: lab.submit(Meddler, priority=-1))
    run = lab.run(Flop)
    assert [type(r.experiment) for r in lab.runs] == [Meddler, Failing, Flop]
    assert closed == [0]  # The core device was free before the first of them.
    assert (run.group("faults"), run.datasets["scan.flop.discarded"]) == ({}, 0)
    assert_true_counts(run)
    assert_cooling(lab)


def test_a_terminated_run_keeps_its_data(lab, monkeypatch):
    after_blocks(monkeypatch, 3, lambda: lab.schedule.request_termination(0))
    run = read_results(lab.run(Flop).file)
    assert (run.datasets["status"], list(run.scans[0].shots)) == ("stopped", [10, 10, 10])
    assert_cooling(lab)


def test_ctrl_c_lets_the_block_finish(lab, monkeypatch):
    def interrupt():
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    on_call(monkeypatch, drivers.CoreDMA, "playback_handle", 45, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            lab.run(Flop)
    finally:
        assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    run = read_results(lab.runs[-1].file)
    assert (run.datasets["status"], run.scans[0].shots.sum()) == ("stopped", 20)
    assert_cooling(lab)


@pytest.mark.parametrize("method", ["next_block", "deliver"])
def test_a_host_error_ends_the_kernel_first(lab, monkeypatch, method):
    on_call(monkeypatch, ScanFeed, method, 3, lambda: {}["{braces}"])
    with pytest.raises(KeyError, match="braces"):
        lab.run(Flop)
    assert lab.runs[-1].scans[0].shots.sum() == 30
    assert_cooling(lab)


def test_a_broken_fit_costs_no_data(lab):
    class Unfittable(Flop):
        def fitter(self, scan):
            raise np.linalg.LinAlgError("singular")

    run = read_results(lab.run(Unfittable).file)
    assert run.datasets["status"] == "complete"
    assert_true_counts(run)


def test_values_that_hdf5_cannot_hold_are_stored_as_text(lab):
    class Untidy(Flop):
        def measure(self, session):
            odd = {"a": {"b": 1}, "ragged": [[1], [2, 3]], "names": np.array(["x", "µ"])}
            session.record.set({**odd, "none": None, "text": "a\0b\udc80"}, "results")

    found = read_results(lab.run(Untidy).file).group("results")
    assert (found["a"], found["ragged"], found["text"]) == ('{"b": 1}', "[[1], [2, 3]]", "ab?")
    assert len(found["names"]) == 2


def test_a_full_disk_stops_only_the_checkpoints(lab, monkeypatch, caplog):
    def no_space(*args, **kwargs):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        after_blocks(monkeypatch, 2, lambda: patch.setattr(Path, "open", no_space))
        after_blocks(monkeypatch, 4, patch.undo)
        assert_true_counts(lab.run(Flop))
    assert caplog.text.count("No further checkpoints") == 1


_KILLED = """
import os, signal
from scan_experiments import Flop
from modcool_artiq import Lab
lab = Lab("killed", "ideal", nbar=1)
kill = lambda: os.kill(os.getpid(), signal.SIGKILL)
lab.crate.after(1.5, kill)
lab.run(Flop, shots=200)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.unshifted
def test_a_killed_process_loses_at_most_its_current_block(modcool_json, monkeypatch):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, "-c", _KILLED], env=environment).returncode == -9
    (left,) = Path("killed/results").glob("*/*/*")

    twin, tags = Lab("twin", "ideal", nbar=1), []
    fetch = drivers.EdgeCounter.fetch_count
    monkeypatch.setattr(drivers.EdgeCounter, "fetch_count", lambda c: tags.append(0) or fetch(c))
    played = []
    twin.crate.after(1.5, lambda: played.append(len(tags) // 2))
    whole = twin.run(Flop, shots=200).scans[0].counts

    kept = read_results(left).scans[0].counts
    assert 0 <= played[0] - (kept >= 0).sum() <= BLOCK_SHOTS < played[0]
    assert (kept[kept >= 0] == whole[kept >= 0]).all()
    shown = modcool_json("show", left)
    assert (shown["status"], shown["shots"]) == ("unfinished", {"flop": (kept >= 0).sum()})


def test_interleaving_turns_drift_into_noise(make_lab, monkeypatch):
    def tilt():
        """Return how much brighter the first points are, while a π/2 pulse drifts by ±40 %."""
        lab = make_lab()
        for step in range(9):
            rabi = 300e3 * (0.6 + 0.1 * step)
            lab.crate.after(0.5 + 0.6 * step, lambda r=rabi: lab.ion.change(rabi_frequency=r))
        (scan,) = lab.run(Flop, points=6, shots=350, first=0.5, step=0).scans
        return (scan.bright[:3].sum() - scan.bright[3:].sum()) / (3 * 350)

    assert abs(tilt()) < 0.08
    in_order = [(point, first) for point in range(6) for first in range(0, 350, 50)]
    monkeypatch.setattr(
        session, "interleave", lambda scans, rng: (Block(*scans, p, f, f + 50) for p, f in in_order)
    )
    assert tilt() > 0.25


def test_a_run_that_the_master_deletes_calls_it_no_more(lab, monkeypatch):
    heard = []

    def delete():  # This is what ARTIQ's worker does, after which the master does not answer.
        lab.broadcasts.watcher = lambda key, value: heard.append(key)
        sys.exit()

    after_blocks(monkeypatch, 3, delete)
    with pytest.raises(SystemExit):
        lab.run(Flop)
    assert not heard
    assert (lab.runs[-1].datasets["status"], lab.runs[-1].scans[0].shots.sum()) == ("stopped", 30)
    assert_cooling(lab)


def test_an_emulated_run_neither_uses_nor_overwrites_a_real_calibration(emulated_lab):
    lab = emulated_lab("ideal", nbar=1)
    real = Store(lab.run(Flop).experiment, hardware.Apparatus.namespace, {})
    real.put("threshold", 500, 0.0, lab.now(), 0)
    run = lab.run("DetectionThreshold")
    assert run.datasets["calibration.threshold"] == 5
    assert [entry.rid for entry in lab.store.history("threshold")] == [run.datasets["rid"]]
    assert (
        [entry.value for entry in real.history("threshold")] == [real.current().threshold] == [500]
    )


def test_the_repository_loads_without_the_slow_libraries():
    """A master allows 15 s for loading and building, on a machine that may be busy."""
    script = (
        "import runpy, sys\nfor file in sys.argv[1:]: runpy.run_path(file)\nprint(*sys.modules)"
    )
    command = [sys.executable, "-c", script, TEMPLATE / "device_db.py"]
    command += TEMPLATE.glob("repository/**/*.py")
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "modcool_artiq.experiments.loop.session" in loaded
    assert not {"matplotlib", "scipy.optimize", "scipy.stats", "scipy.interpolate"} & {*loaded}
