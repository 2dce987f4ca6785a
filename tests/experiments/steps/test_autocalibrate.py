"""Autocalibrate: from nominal values to cooling, and then on the scheduler."""

import dataclasses
import shutil
from types import SimpleNamespace

import pytest
from long_tests import long

from modcool_artiq import InputError, Lab
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.experiments.steps import decays, flops
from modcool_artiq.experiments.steps.graph import StepGraph, step_names
from modcool_artiq.language import EnvExperiment
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.upkeep import UPKEEP

STEPS = step_names(("axial",))


def all_but(*kept):
    return ",".join(name for name in STEPS if name not in kept)


QUICK = {"skip": all_but("detection"), "check_all": True}
# A usual check of a measured value fails by chance a few times in a hundred, which only costs a
# calibration. A test that counts on "in spec" needs these shots and the `exact` values.
SHARP = {"shot_factor": 4}


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("lab"), "lab", seed=3)
    began = lab.now()
    run = lab.run("Autocalibrate")
    return lab, run, lab.now() - began


@pytest.fixture
def lab(calibrated, tmp_path):
    """The calibrated apparatus, as a new process would find it."""
    shutil.copytree(calibrated[1].file.parents[3], tmp_path / "lab")
    return Lab(tmp_path / "lab", "lab", seed=3)


@pytest.fixture
def exact(lab):
    """The same apparatus, with each measured value replaced by the true one."""
    ion = lab.ion.parameters
    truth = data_sheet_values(ion) | {"repump_time": 1e-6 + 7 / ion.repump_rate + 7 / ion.pump_rate}
    for name in UPKEEP.keys() & truth.keys():
        for entry in lab.store.history(name)[-1:]:
            lab.store.put(name, truth[name], entry.error, entry.time, entry.rid)
            lab.store.confirm(name, truth[name], entry.time)
    return lab


def busy(run):
    return {k: v for k, v in run.group("results.step").items() if v not in ("fresh", "skipped")}


def test_nominal_values_become_good_enough_to_cool(calibrated, lab, emulated_lab):
    _, run, timeline = calibrated
    assert busy(run) == dict.fromkeys(STEPS, "calibrated") and run.results["ok"]
    assert timeline < 300
    ion = lab.ion.parameters

    def p0(values):
        other = emulated_lab(ion)
        other.calibrate(**values)
        schedule = other.plan(12, "optimal", other.calibration.doppler_nbar)
        return other.simulate(schedule, 1024).final.p0

    found, true = p0(dataclasses.asdict(lab.calibration)), data_sheet_values(ion)
    assert found > p0(true) - 0.03
    # The nominal carrier can be this far off, and P(0) shows it.
    assert p0(true | {"carrier_frequency": ion.carrier_frequency + 20e3}) + 0.1 < found


def test_steps_cover_each_value_once_and_follow_their_needs():
    graph = StepGraph(SimpleNamespace(calibration=Calibration()))
    steps = list(graph)
    assert sorted(name for step in steps for name in step.values) == sorted(UPKEEP)
    for index, step in enumerate(steps):
        assert set(graph.inputs(step)) <= set(steps[:index])
    needed = {step.name for step in graph.all_needs(graph.find("doppler_radial_2"))}
    assert {"radial_2", "force_radial_2", "rabi"} <= needed and not {"axial", "force"} & needed


def test_fresh_values_cost_nothing_and_old_ones_a_check(calibrated, exact):
    assert not exact.run("Autocalibrate").scans
    before = exact.calibration
    # These two would be stale by the next round.
    run = exact.run("Autocalibrate", interval=900, **SHARP)
    assert busy(run) == {"carrier": "in spec", "axial": "in spec"}
    assert exact.calibration == before
    full = {scan.name: scan.counts.size for scan in calibrated[1].scans}
    assert all(
        scan.counts.size <= 0.6 * SHARP["shot_factor"] * full[scan.name] for scan in run.scans
    )


def test_only_what_is_off_is_recalibrated(exact):
    exact.calibrate(axial_frequency=exact.calibration.axial_frequency + 700)
    assert busy(exact.run("Autocalibrate", **SHARP)) == {"axial": "calibrated"}
    assert exact.calibration.axial_frequency == pytest.approx(
        exact.ion.parameters.axial_frequency, abs=200
    )


def test_bad_data_send_it_upstream(exact):
    # The carrier is still fresh, and spoils the axial scan.
    exact.ion.change(carrier_frequency=60e3)
    exact.calibrate(axial_frequency=exact.calibration.axial_frequency + 1)
    outcomes = busy(exact.run("Autocalibrate", skip="doppler", **SHARP))
    assert [name for name, outcome in outcomes.items() if outcome != "in spec"] == ["carrier"]
    assert outcomes["axial"] == "in spec" and "compression" not in outcomes
    assert exact.store.health_of("doppler_nbar", exact.now()).note == "carrier_frequency has moved"


def test_failure_blocks_only_its_dependants_and_the_next_round_recovers(exact, monkeypatch):
    before = exact.calibration
    exact.calibrate(repump_time=before.repump_time + 1e-9, stark_shift=before.stark_shift + 1)
    with monkeypatch.context() as patch:
        patch.setattr(decays.RepumpStep, "estimate", lambda self, scans: 1 / 0)
        run = exact.run("Autocalibrate", interval=10, **SHARP)
    assert not run.results["ok"] and "repump failed: ZeroDivisionError" in run.results["reason"]
    blocked = dict.fromkeys(("force", "doppler"), "blocked by repump")
    assert busy(run).items() >= {"stark": "in spec", **blocked}.items()
    exact.wait(11)
    assert exact.runs[-1].results["ok"] and busy(exact.runs[-1]) == {"repump": "in spec"}


def test_a_minor_failure_blocks_nothing(exact, monkeypatch):
    known = exact.calibration
    exact.calibrate(aom_compression=known.aom_compression + 1e-6, eta=known.eta + 1e-6)
    monkeypatch.setattr(flops.CompressionStep, "acquire", lambda *arguments: 1 / 0)
    run = exact.run("Autocalibrate", **SHARP)
    assert not run.results["ok"] and busy(run)["force"] == "in spec"


def test_a_new_balance_puts_the_fresh_stark_shift_to_the_test(exact):
    exact.ion.change(tone_balance=1.05)  # This alone shifts the carrier by 2.6 kHz.
    exact.calibrate(tone_balance=exact.calibration.tone_balance + 1e-6)
    assert busy(exact.run("Autocalibrate", **SHARP)) == {
        "balance": "calibrated",
        "stark": "in spec",
    }
    assert {health.state for health in exact.store.health(exact.now())} == {"ok"}


@long
def test_radial_modes_cost_nothing_until_they_are_named(calibrated, lab):
    names = [*calibrated[1].results, *(health.name for health in lab.store.health(lab.now()))]
    assert not [name for name in names if "radial" in name]
    lab.ion.change(radial_frequency_2=3.18e6, radial_eta_2=0.035)
    run = lab.run("Autocalibrate", modes="radial_2")
    radial = {name: outcome for name, outcome in busy(run).items() if "radial" in name}
    assert radial == dict.fromkeys(["radial_2", "force_radial_2", "doppler_radial_2"], "calibrated")
    ion, known = lab.ion.parameters, lab.calibration
    assert known.radial_frequency_2 == pytest.approx(ion.radial_frequency_2, abs=400)
    assert known.radial_eta_2 == pytest.approx(0.035, rel=0.05)
    assert known.radial_nbar_2 == pytest.approx(14.7 * 1.7 / 3.2, rel=0.25)


def test_lost_ion_stores_nothing_and_a_hot_one_is_recaptured(lab):
    before = lab.calibration
    lab.ion.lose()
    run = lab.run("Autocalibrate", check_all=True)
    assert set(busy(run).values()) == {run.results["step.detection"], "blocked by detection"}
    assert "reload it" in run.results["reason"] and lab.calibration == before
    lab.ion.lose(recoverable=True)
    assert lab.run("Autocalibrate").results["ok"] and lab.ion.present


def test_recurs_at_low_priority_without_piling_up(emulated_lab):
    lab = emulated_lab("paper")
    for interval in (50, 70, 100):
        lab.submit("Autocalibrate", {**QUICK, "interval": interval})
    lab.wait(150)
    lab.run("Autocalibrate", **QUICK)  # A single round leaves the recurring one alone.
    (waiting,) = lab.schedule.entries.values()
    assert waiting.arguments["interval"] == 100 and waiting.priority == -10
    assert len(lab.runs) == 5
    lab.run("Autocalibrate", **QUICK, interval=30)
    (waiting,) = lab.schedule.entries.values()
    assert waiting.due_date == pytest.approx(lab.now() + 30, abs=0.1)


@pytest.mark.parametrize("stop", [False, True])
def test_yields_to_a_user_and_stops_on_request(emulated_lab, stop):
    lab = emulated_lab("paper")

    class User(EnvExperiment):
        def run(self):
            assert lab.schedule.entries[rid].status == "paused"
            if stop:
                lab.schedule.request_termination(rid)

    def arrive(key, value):
        if key.endswith("progress"):
            lab.broadcasts.watcher = None
            lab.submit(User)

    lab.broadcasts.watcher = arrive
    rid = lab.submit("Autocalibrate", {**QUICK, "interval": 60}, priority=-10)
    lab.wait(10)
    user, ours = lab.runs
    assert isinstance(user.experiment, User)
    assert ours.datasets["status"] == ("stopped" if stop else "complete")
    assert len(lab.schedule.entries) == len(lab.store.history("threshold")) == (not stop)
    assert ours.results["ok"] == (not stop)


def test_misspelt_step_is_refused(emulated_lab):
    with pytest.raises(InputError, match="did you mean 'stark'"):
        emulated_lab("ideal").run("Autocalibrate", skip="beat, strak")


def test_command_line_shows_the_run_and_keeps_its_values(calibrated, lab, modcool_json, tmp_path):
    shown = modcool_json("show", calibrated[1].file, "--no-plot")
    assert shown["results"]["eta"] == lab.calibration.eta
    assert modcool_json("status", "--dir", tmp_path / "lab")["ok"]
    arguments = ("--ion", "lab", "--seed", 3, "--dir", tmp_path / "lab")
    assert modcool_json("run", "Autocalibrate", *arguments)["shots"] == {}


@pytest.mark.artiq
def test_under_a_real_master(tmp_path, modcool_json):
    from master import Master

    key = "modcool.emulated.calibration.axial_frequency"
    with Master(tmp_path, "paper", controller=True) as master:

        def recovered():
            return abs(master.dataset(key) - 1.706e6) < 200

        def stopped():
            waiting = master.schedule.get_status()
            for rid in waiting:
                master.schedule.request_termination(rid)
            return not waiting

        arguments = {"skip": all_but("axial"), "check_all": True, "shot_factor": 3}
        first = master.submit("Autocalibrate", priority=-5, interval=2.0, **arguments)
        master.wait(lambda: master.status(first) == "running", "the calibration to start")
        user = master.submit("DetectionThreshold")
        master.wait(lambda: master.status(first) == "paused", "the calibration to yield")
        assert master.finish(user).group("results")["ok"]
        assert master.finish(first).group("results")["ok"]
        ((second, entry),) = master.schedule.get_status().items()
        assert second > first and entry["priority"] == -10
        assert master.dataset(key) == pytest.approx(1.7e6, abs=200)

        master.ion.shift("axial_frequency", 6e3)
        master.wait(recovered, "the recovery")
        master.wait(lambda: max(master.schedule.get_status(), default=0) > second, "a third run")
        master.wait(stopped, "the last run to stop")

        value = master.dataset(key)
        master.restart()
        assert master.dataset(key) == value and recovered()
        status = modcool_json("status", "--history", "axial_frequency")
        assert status["history"][0]["rid"] == first and status["history"][-1]["value"] == value
        run = master.finish(master.submit("RollBack", value="axial_frequency", to_rid=str(first)))
        assert run.datasets["calibration.axial_frequency"] == value
        assert master.dataset(key) == pytest.approx(1.7e6, abs=200)
