"""Our experiments under a real artiq_master, on the emulated crate."""

import os
import shutil
import signal

import h5py
import pytest
from master import HOST, Master
from places import HELPERS

from modcool_artiq import experiments, read_results
from modcool_artiq.experiments.arguments import declared
from modcool_artiq.model.calibration import Calibration

pytestmark = pytest.mark.artiq


@pytest.fixture(scope="module")
def shared_master(tmp_path_factory):
    with Master(tmp_path_factory.mktemp("lab"), nbar=3, controller=True) as master:
        shutil.copy(HELPERS / "scan_experiments.py", master.folder / "repository")
        yield master


@pytest.fixture
def master(shared_master):
    yield shared_master
    for rid in shared_master.schedule.get_status():
        shared_master.schedule.delete(rid)
    shared_master.ion.load()
    print(shared_master.log)


def assert_true_counts(run, at_least):
    """Flop's points are bright and dark in turn, so a count taken in a wrong state shows."""
    (scan,) = run.scans
    assert scan.shots.sum() >= at_least
    assert (scan.bright[::2] >= 0.98 * scan.shots[::2]).all()
    assert scan.bright[1::2].sum() <= 0.05 * scan.shots[1::2].sum()


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    """What a dashboard is told of the shipped repository."""
    with Master(tmp_path_factory.mktemp("scan"), scan=True) as master:
        found = master.wait(lambda: master.notifier("explist"), "the repository scan")
    assert "WARNING" not in master.log
    assert {"ModularCooling", "calibration/RabiFrequency"} <= set(found)
    return {name.removeprefix("calibration/"): entry for name, entry in found.items()}


def test_every_experiment_is_listed_with_grouped_arguments(listed):
    assert sorted(listed) == sorted(experiments.__all__)
    for name, entry in listed.items():
        assert list(entry["arginfo"]) == list(declared(getattr(experiments, name)))
        groups = [group for _, group, _ in entry["arginfo"].values()]
        assert groups == sorted(groups, key=bool)  # The main arguments stand first, in no group.
        for description, group, tooltip in entry["arginfo"].values():
            assert group != "" and tooltip and "default" in description
            if description["ty"] == "NumberValue":
                assert description["type"] in ("int", "float")
                # The dashboard submits what its spin box shows, even if nobody has touched it.
                shown = round(
                    description["default"] / description["scale"], description["precision"]
                )
                assert shown * description["scale"] == pytest.approx(description["default"])
                assert description["min"] <= description["default"] <= description["max"]


def test_every_experiment_runs_and_leaves_real_calibrations_alone(listed, tmp_path):
    quick = {"rounds": 1, "shots": 60, "shot_factor": 0.5, "strategy": "paper"}
    real = {f"modcool.calibration.{name}": value for name, value in vars(Calibration()).items()}
    (tmp_path / "ion.toml").write_text('base = "ideal"\noff_resonant_carrier = true')
    with Master(tmp_path, "ion.toml", nbar=3) as master:
        for key, value in real.items():
            master.datasets.set(key, value, persist=True)
        # Autocalibrate has little to do after the single calibrations, one of which RollBack needs.
        for name in sorted(experiments.__all__, key=["Autocalibrate", "RollBack"].count):
            # The dashboard submits every argument, whether it has been changed or not.
            given = {k: quick.get(k, v[0]["default"]) for k, v in listed[name]["arginfo"].items()}
            rid = master.submit(name, **given)
            if name == "CarrierFrequency":
                quick["to_rid"] = str(rid)
        for waiting in range(rid + 1):
            master.wait(lambda waiting=waiting: master.status(waiting) is None)
        assert "ERROR" not in master.log
        files = list(tmp_path.glob("results/*/*/*.h5"))
        assert sorted(file.stem.partition("-")[2] for file in files) == sorted(listed)
        master.restart()
        kept = {key: entry[1] for key, entry in master.notifier("datasets").items()}
    assert {k: v for k, v in kept.items() if not k.startswith("modcool.emulated.")} == real
    assert kept["modcool.emulated.calibration.doppler_nbar"] == pytest.approx(3, rel=0.3)


def test_artiq_client_submits_and_the_file_holds_everything(master):
    master.datasets.set("modcool.emulated.calibration.doppler_time", 1e-3, persist=True)
    client = "artiq.frontend.artiq_client", "-s", HOST, "--port", master.ports["control"]
    arguments = "rounds=2", "shots=100", "points=9", 'strategy="paper"'
    rid = int(
        master.tool(*client, "submit", "repository/modular_cooling.py", *arguments).split()[-1]
    )
    run = master.finish(rid)
    assert (run.datasets["status"], run.datasets["rid"]) == ("complete", rid)
    nbar = run.datasets["results.nbar_fit"]
    assert nbar[0] == pytest.approx(3, rel=0.4)
    assert nbar[2] < 0.6 * nbar[0]
    assert run.datasets["calibration.doppler_time"] == 1e-3
    assert run.datasets["arguments.measure_every"] == 1  # A default, which expid leaves out.
    with h5py.File(master.files(rid)[0]) as file:
        assert "expid" in file  # It is written last, so no dataset has cut the writing short.
    live = master.dataset("modcool.live.cooling")
    assert live["nbar_fit"] == pytest.approx(nbar)
    assert f"RID {rid} " in live["title"]


def test_a_bad_argument_is_refused_before_the_run(master):
    rid = master.submit("Thermometry", shots=0)
    master.wait(lambda: master.status(rid) is None)
    assert "shots must be a whole number from 1 to 100000, not 0" in master.log
    assert not master.files(rid)


def test_a_run_yields_resumes_and_stops_on_request(master):
    slow = master.submit("Flop", shots=100_000, points=30)
    master.wait_for_shots(slow)
    urgent = master.finish(master.submit("Flop", priority=1))
    assert_true_counts(urgent, 60)
    resumed_at = master.wait_for_shots(slow)
    done = master.wait_for_shots(slow, resumed_at)
    master.schedule.request_termination(slow)
    run = master.finish(slow)
    assert (run.datasets["status"], run.group("faults")) == ("stopped", {})
    assert_true_counts(run, done)


@pytest.mark.parametrize("how", ["delete", "kill"])
def test_a_deleted_or_killed_run_leaves_its_counts(master, how, modcool_json):
    rid = master.submit("Flop", shots=100_000)
    done = master.wait_for_shots(rid, 50)
    if how == "delete":
        master.schedule.delete(rid)
    else:
        os.kill(master.dataset("pid"), signal.SIGKILL)
    master.wait(lambda: master.status(rid) is None)
    # The master gives a deleted run two seconds to write its HDF5 file, which may be too few.
    left = [*master.files(rid, ".checkpoint"), *master.files(rid)][0]
    assert_true_counts(read_results(left), done)
    assert modcool_json("show", left)["status"] == {"delete": "stopped", "kill": "unfinished"}[how]
    assert how == "delete" or not master.files(rid)


def test_the_controller_loses_and_reloads_the_ion_during_a_run(master):
    def call(*words):
        return master.tool("sipyco.sipyco_rpctool", HOST, master.ports["ion"], *words)

    assert "shift(self, name" in call("list-methods")
    rid = master.submit("Flop", shots=100_000)
    master.wait_for_shots(rid)
    assert "'presence': 'hot'" in call("call", "lose", "True")
    master.wait(lambda: master.ion.status()["presence"] == "present", "the recovery")
    done = master.wait_for_shots(rid, master.wait_for_shots(rid))
    master.ion.lose()
    run = master.finish(rid)
    assert run.datasets["status"].startswith("failed: the ion did not come back")
    assert run.group("faults") == {"ion_losses": 2}
    assert_true_counts(run, done)

    assert master.ion.status()["presence"] == "lost"
    master.ion.load()
    call("call", "shift", "'rabi_frequency'", "300e3")
    try:
        (scan,) = master.finish(master.submit("Flop")).scans
    finally:
        master.ion.shift("rabi_frequency", -300e3)
    assert scan.bright[1] >= 19  # What was a π pulse is now a whole turn.
