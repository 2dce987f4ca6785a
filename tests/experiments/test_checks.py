"""After the apparatus has changed, a result is right, or it is not ok and names the cause."""

import sys

import numpy as np
import pytest
from long_tests import long
from scipy import stats

from modcool_artiq import Round, Schedule, experiments, read_results
from modcool_artiq.calibration.store import Store
from modcool_artiq.emulator import load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.experiments.loop.feed import ScanFeed
from modcool_artiq.experiments.loop.reference import ReferenceCounts
from modcool_artiq.experiments.steps.graph import step_names
from modcool_artiq.language import EnvExperiment
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.upkeep import UPKEEP

PAPER = load_ion("paper")
# This ion needs few rounds, and so little time.
COOL = PAPER.replace(doppler_nbar=2.0, nbar_spread=0)
BRIEFLY = {"initial_nbar": 2.0, "target": 0.02}
SIGMAS = 4


@pytest.fixture
def calibrated(emulated_lab):
    """Return a function that makes a lab whose every value has just been found to be true."""

    def make(ion=COOL, **wrong):
        lab = emulated_lab(ion)
        values = lab.calibration.flat_values() | data_sheet_values(ion) | wrong
        for name in UPKEEP:
            lab.store.put(name, values[name], 0.0, lab.now(), 0)
            lab.store.confirm(name, values[name], lab.now())
        return lab

    return make


def doubted(lab):
    return {health.name for health in lab.store.health(lab.now()) if health.state == "unchecked"}


def assert_right(results, name, truth, truth_error=0.0):
    assert results["ok"], results["reason"]
    assert abs(results[name] - truth) < SIGMAS * np.hypot(results[f"{name}_err"], truth_error)


def true_end(emulated_lab, lab, run):
    """Return each mode's state after the run's schedule, played with the run's own values."""
    twin = emulated_lab(lab.ion.parameters)
    twin.calibrate(**run.group("calibration"))
    return twin.simulate(Schedule.from_arrays(run.group("schedule")), 1024).modes


def test_with_nothing_changed_a_run_is_ok_and_keeps_its_checks_apart(calibrated):
    lab = calibrated()
    before = lab.calibration
    run = lab.run("SidebandRatio", **BRIEFLY)
    assert run.results["ok"] and not doubted(lab) and lab.calibration == before
    stored = read_results(run.file)
    assert [scan.name for scan in stored.scans] == ["red", "blue"]
    assert abs(stored.datasets["checks.carrier_frequency"]) < 1500
    assert stored.datasets["checks.scan.axial.counts"].min() >= 0
    assert 5 < stored.datasets["checks.duration"] < 40
    assert lab.broadcasts["modcool.live.scan"]["scan"] == "blue"


def test_the_checks_can_be_left_out(calibrated):
    run = calibrated().run("SidebandRatio", checks=False, **BRIEFLY)
    assert run.results["ok"] and not run.group("checks")


@pytest.mark.parametrize("carrier", [3e3, pytest.param(-3e3, marks=long)])
def test_the_heating_rate_is_right_with_the_carrier_and_the_mode_both_off(calibrated, carrier):
    lab = calibrated()
    lab.ion.change(axial_frequency=1.702e6, carrier_frequency=carrier)
    run = lab.run("HeatingRate", longest_wait=0.12, points=3, shots=1500, **BRIEFLY)
    assert_right(run.results, "heating_rate", 10)
    # Three points scatter beyond their noise in every third run, which widens the error.
    assert run.results["heating_rate_err"] < 0.75 * np.clip(run.results["scatter"], 1, 4)
    assert doubted(lab) >= {"axial_frequency", "carrier_frequency"}
    assert lab.calibration.axial_frequency == 1.7e6


@long
def test_a_long_run_follows_a_radial_mode_that_drifts(calibrated):
    lab = calibrated()

    def drift():
        ion = lab.ion.nominal
        lab.ion.change(
            radial_frequency_1=ion.radial_frequency_1 + 160,
            carrier_frequency=ion.carrier_frequency + 120,
        )
        lab.crate.after(20.0, drift)

    drift()
    arguments = {"mode": "radial_1", "initial_nbar": 1.3, "target": 0.05}
    run = lab.run("HeatingRate", longest_wait=0.25, points=3, shots=500, **arguments)
    assert lab.ion.nominal.radial_frequency_1 > 2.403e6  # That is the sideband's whole width.
    assert_right(run.results, "heating_rate", 5)
    assert run.results["heating_rate_err"] < 0.7 * np.clip(run.results["scatter"], 1, 4)
    found = run.datasets["checks.radial_frequency_1"]
    assert found == pytest.approx(lab.ion.nominal.radial_frequency_1, abs=600)


@long
def test_three_radial_heating_rates_in_a_row_on_the_drifting_ion(emulated_lab):
    lab = emulated_lab("lab", seed=2)
    lab.run("Autocalibrate", modes="radial_1")
    for _ in range(3):
        assert_right(lab.run("HeatingRate", mode="radial_1").results, "heating_rate", 5)


class Other(EnvExperiment):
    def run(self):
        pass


@pytest.mark.parametrize("pause", [pytest.param(False, marks=long), True])
def test_a_jump_during_the_run_spoils_it_and_nothing_is_stored(calibrated, pause):
    lab = calibrated()
    if pause:
        lab.crate.after(15.0, lambda: lab.submit(Other, priority=5))
    lab.crate.after(30.0, lambda: lab.ion.change(axial_frequency=1.703e6))
    results = lab.run("HeatingRate", longest_wait=0.05, points=3, shots=300, **BRIEFLY).results
    assert not results["ok"] and "axial_frequency jumped" in results["reason"]
    assert not lab.store.history("heating_rate") and len(lab.runs) == 1 + pause


def test_a_run_that_is_stopped_keeps_its_fit_but_is_not_ok(calibrated):
    lab = calibrated()
    lab.crate.after(16.0, lambda: lab.schedule.request_termination(0))
    run = lab.run("SidebandRatio", shots=1000, **BRIEFLY)
    assert run.datasets["status"] == "stopped" and run.results["nbar"] < 0.2
    assert not run.results["ok"] and "before its last checks" in run.results["reason"]


def test_a_deleted_run_asks_its_master_nothing_more(calibrated, monkeypatch):
    lab, get, asked = calibrated(), Store._get, []

    def watched(store, *key):
        asked.append(isinstance(sys.exception(), SystemExit))
        return get(store, *key)

    monkeypatch.setattr(Store, "_get", watched)
    lab.crate.after(11.0, lambda: monkeypatch.setattr(ScanFeed, "deliver", lambda *_: sys.exit()))
    with pytest.raises(SystemExit):
        lab.run("ModularCooling", rounds=1, strategy="paper", initial_nbar=2)
    assert lab.runs[-1].scans and asked and not any(asked)


def test_a_subclass_may_measure_in_its_own_way(calibrated):
    class Own(experiments.Thermometry):
        def measure(self, session):
            self.plan(session)

    run = calibrated().run(Own, rounds=1, initial_nbar=2, checks=False)
    assert run.datasets["status"] == "complete"


def test_each_scan_goes_by_the_detection_of_its_own_time(calibrated):
    lab = calibrated(PAPER, threshold=7)

    def dim(key, value):
        if key.endswith("progress") and value["task"] == "thermometry":
            lab.ion.change(bright_rate=45e3)

    lab.broadcasts.watcher = dim
    run = lab.run("Thermometry")
    missed = stats.poisson.cdf(6, 9.4)
    assert run.datasets["scan.thermometry.bright_error"] == pytest.approx(missed, abs=0.03)
    assert run.datasets["checks.scan.carrier.bright_error"] < 0.01


def test_a_dimmer_ion_is_allowed_for(calibrated, emulated_lab):
    lab = calibrated(threshold=7)
    lab.ion.change(bright_rate=50e3)
    ratio = lab.run("SidebandRatio", **BRIEFLY)
    truth = true_end(emulated_lab, lab, ratio)["axial"]
    assert_right(ratio.results, "nbar", truth.nbar, truth.nbar_err)
    assert ratio.datasets["scan.red.bright_error"] == pytest.approx(stats.poisson.cdf(6, 10.4), 0.2)
    assert "the bright ion reads dark" in ratio.datasets["checks.warning"]
    assert "threshold" in doubted(lab)
    results = lab.run("ModularCooling", strategy="auto", measure_every=99, **BRIEFLY).results
    assert results["ok"] and results["p0_high"] > 0.98 and results["mean_low"] < 0.05


@pytest.mark.parametrize(
    ("change", "cause", "value"),
    [
        ({"bright_rate": 36e3}, "the bright ion reads dark", "threshold"),
        ({"background_rate": 33e3}, "the dark ion reads bright", "threshold"),
        ({"pump_rate": 4e4}, "optical pumping does not prepare", "pump_rate"),
        ({"eta": 0.062}, "the force has changed", "eta"),
    ],
)
@long
def test_what_cannot_be_allowed_for_is_named(calibrated, change, cause, value):
    lab = calibrated(PAPER, threshold=7)
    lab.ion.change(**change)
    results = lab.run("Thermometry").results
    assert not results["ok"] and cause in results["reason"] and value in doubted(lab)


@pytest.mark.parametrize(
    ("experiment", "arguments"),
    [
        ("Thermometry", {"initial_nbar": 14.7}),
        ("DopplerTemperature", {}),
        pytest.param("ModularCooling", {"initial_nbar": 14.7, "rounds": 1}, marks=long),
    ],
)
def test_a_stronger_force_never_passes_for_a_hotter_ion(calibrated, experiment, arguments):
    lab = calibrated(PAPER)
    lab.ion.change(eta=0.062)
    results = lab.run(experiment, **arguments).results
    assert not results["ok"] and "the force has changed" in results["reason"]
    assert "eta" in doubted(lab) and lab.calibration.doppler_nbar == 14.7


@pytest.mark.parametrize(
    "experiment", ["DopplerTemperature", pytest.param("Thermometry", marks=long)]
)
def test_nor_does_a_force_so_changed_that_its_own_scan_fails(emulated_lab, experiment):
    lab = emulated_lab("paper", nbar=10)
    lab.ion.change(eta=0.11)
    results = lab.run(experiment).results
    assert not results["ok"] and "the force" in results["reason"]
    assert lab.calibration.doppler_nbar == 10


@long
def test_a_force_too_weak_to_show_a_sideband_never_passes_for_a_colder_ion(emulated_lab):
    """The mode's frequency is checked before the force, so its faded line may be named instead."""
    lab = emulated_lab("paper", nbar=10)
    lab.ion.change(eta=0.012)
    results = lab.run("Thermometry").results
    assert not results["ok"]
    assert "axial_frequency could not be" in results["reason"] or "the force" in results["reason"]


def test_autocalibrate_checks_a_fresh_force_before_it_stores_a_new_temperature(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(eta=0.062)
    lab.store.put("eta", 0.05, 0.006, lab.now(), 1)  # With this error, that is no implausible jump.
    lab.store.doubt("doppler_nbar", "unchecked", "a test has marked it")
    run = lab.run("Autocalibrate", skip=only("force", "doppler"), shot_factor=3)
    assert run.results["step.force"] == "calibrated"
    assert lab.calibration.doppler_nbar == pytest.approx(14.7, rel=0.15)


def test_cooling_is_not_ok_if_its_bounds_say_nothing(calibrated):
    lab = calibrated(PAPER.replace(heating_rate=6000))
    arguments = {"rounds": 8, "initial_nbar": 14.7, "measure_every": 99, "points": 11, "shots": 100}
    results = lab.run("ModularCooling", checks=False, **arguments).results
    assert results["p0_high"] - results["p0_low"] > 0.75
    assert not results["ok"] and "the data leave p0 open" in results["reason"]


@long
def test_a_slow_flop_gives_a_useful_p0_or_is_not_ok(calibrated):
    lab = calibrated(COOL.replace(axial_frequency=1e6, eta=0.03, rabi_frequency=50e3))
    results = lab.run("SidebandFlop", strategy="auto", initial_nbar=2.0, checks=False).results
    assert results["p0_high"] - results["p0_low"] <= 0.75 or not results["ok"]


def blocks(rng, bright, dark, dark_share, left_dark=0.0):
    for _ in range(800):
        shelved = rng.random(50) < dark_share
        stays = shelved & (rng.random(50) < left_dark)
        yield [rng.poisson(np.where(which, dark, bright)).tolist() for which in (shelved, stays)]


@pytest.mark.parametrize(
    ("bright", "dark", "threshold"), [(20, 0.4, 6), (10, 0.4, 7), (24, 4, 7), (30, 12, 20)]
)
def test_the_reference_counts_give_both_errors_in_spite_of_dark_spells(bright, dark, threshold):
    rng, references = np.random.default_rng(0), ReferenceCounts(Calibration(threshold=threshold))
    for counts, checks in blocks(rng, bright, dark, 0.4):
        counts[20:25] = checks[20:25] = [0] * 5
        references.add(counts, checks)
    found = references.detection
    assert found.bright_error == pytest.approx(stats.poisson.cdf(threshold - 1, bright), abs=0.025)
    assert found.dark_error == pytest.approx(stats.poisson.sf(threshold - 1, dark), abs=0.015)


def test_a_few_more_misreads_than_usual_do_not_rule_out_the_calibration():
    references = ReferenceCounts(Calibration(threshold=11, bright_error=0.01))
    # Ten misreads in 330 shots come once in 500 runs, but twenty in 660 hardly ever do.
    for expected in (0.01, 20 / 660):
        for shot in range(330):
            references.add([20] * 3, [20, 5 if shot < 10 else 20, 20])
        assert references.detection.bright_error == pytest.approx(expected)


def test_an_854_nm_beam_too_weak_to_clear_the_shelf_is_named(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(repump_rate=3e3)
    results = lab.run("Thermometry", checks=False).results
    assert not results["ok"] and "854 nm light does not always" in results["reason"]


def test_pump_time_follows_a_slow_pump_and_returns_to_the_labs_choice(calibrated):
    lab = calibrated(PAPER)
    lab.calibrate(pump_time=30e-6)
    lab.ion.change(pump_rate=5e4)
    assert lab.run("RepumpTime", accept_jump=True).results["ok"]
    assert 8 < lab.calibration.pump_time * 5e4 < 18
    assert_right(lab.run("Thermometry").results, "nbar", 14.7)
    lab.ion.change(pump_rate=1.5e6)
    assert lab.run("RepumpTime", accept_jump=True).results["ok"]
    assert lab.calibration.pump_time == 30e-6


def only(*kept):
    return ",".join(name for name in step_names() if name not in kept)


@pytest.mark.parametrize("check_all", [False, True])
def test_autocalibrate_lengthens_the_pumping_for_a_rate_that_is_already_stored(
    calibrated, check_all
):
    lab = calibrated(PAPER.replace(pump_rate=5e4), repump_time=146e-6)
    assert lab.calibration.pump_time == 20e-6
    lab.run("Autocalibrate", skip=only("repump"), check_all=check_all)
    assert 8 < lab.calibration.pump_time * 5e4 < 18


@pytest.mark.parametrize("guesses", [(2.95e6, 2.97e6), pytest.param((2.958e6, 2.99e6), marks=long)])
def test_two_modes_never_share_a_line(calibrated, guesses):
    ion = PAPER.replace(radial_frequency_1=2.90e6, radial_frequency_2=2.96e6)
    lab = calibrated(ion)
    lab.calibrate(radial_frequency_1=guesses[0], radial_frequency_2=guesses[1])
    run = lab.run("Autocalibrate", modes="all", skip=only("radial_1", "radial_2"), extra_time=0)
    assert not run.results["ok"] and "radial_2 failed" in run.results["reason"]
    if guesses[1] == 2.97e6:  # From further off, the search may not reach the line at all.
        assert "Two modes cannot share a line" in run.results["reason"]
    results = lab.run("SidebandRatio", mode="radial_1", rounds=0, points=1, shots=20).results
    assert not results["ok"] and "may be that of radial_2" in results["reason"]


ALL_MODES = {"modes": "all", "initial_nbar": 2.0, "target": 0.05, "points": 2}


def test_each_of_several_modes_is_found_cooled_and_measured(calibrated, emulated_lab):
    lab = calibrated()
    lab.ion.change(radial_frequency_1=2.43e6)
    run = lab.run("SidebandRatio", **ALL_MODES)
    truths = true_end(emulated_lab, lab, run)
    for mode in ("radial_1", "radial_2"):
        assert truths[mode].p0 > 0.9
        assert_right(run.results, f"nbar_{mode}", 1 / truths[mode].p0 - 1, truths[mode].p0_err)
    assert "radial_frequency_1" in doubted(lab)


@long
def test_a_mode_that_is_left_warm_spoils_the_result(calibrated):
    lab = calibrated()
    lab.ion.change(radial_heating_rate_1=3000)
    results = lab.run("SidebandRatio", **ALL_MODES).results
    assert not results["ok"] and "the radial_1 mode" in results["reason"]


def test_a_run_that_contradicts_its_forecast_says_so_and_marks_its_values(calibrated):
    lab = calibrated()
    lab.ion.change(axial_frequency=1.71e6)
    arguments = {"initial_nbar": 2.0, "strategy": "composite", "rounds": 6}
    results = lab.run("SidebandRatio", checks=False, **arguments).results
    assert not results["ok"] and "where the forecast is" in results["reason"]
    assert "axial_frequency" in doubted(lab)


def test_a_forecast_hot_tail_does_not_excuse_a_warm_ion(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(axial_frequency=1.71e6)
    arguments = {"initial_nbar": 14.7, "strategy": "paper", "rounds": 12}
    results = lab.run("SidebandRatio", checks=False, **arguments).results
    assert not results["ok"] and "where the forecast is" in results["reason"]


def test_a_mode_10_khz_off_is_cooled_all_the_same(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(axial_frequency=1.71e6)
    run = lab.run("ModularCooling", strategy="auto", measure_every=99, points=9, initial_nbar=14.7)
    assert run.results["ok"] and run.results["p0_high"] > 0.97
    assert "axial_frequency is 17" in run.datasets["checks.warning"]


def test_heating_that_nobody_knew_of_is_named(calibrated):
    lab = calibrated()
    lab.ion.change(heating_rate=3000)
    results = lab.run("SidebandRatio", **BRIEFLY).results
    assert not results["ok"] and "heating rate is about" in results["reason"]


def test_known_heating_during_the_probe_is_allowed_for(calibrated):
    # Without cooling the state is thermal. A weak drive gives the trap time to heat it.
    lab = calibrated(COOL.replace(doppler_nbar=0.05, heating_rate=3000, rabi_frequency=120e3))
    truth = lab.simulate(Schedule(()), 4096).final
    results = lab.run("SidebandRatio", rounds=0, strategy="paper", shots=2000, checks=False).results
    assert_right(results, "nbar", truth.nbar)
    uncorrected = results["ratio"] / (1 - results["ratio"])
    assert abs(results["nbar"] - truth.nbar) < (uncorrected - truth.nbar) / 2


@long
def test_known_heating_is_allowed_for_after_cooling_too(calibrated, emulated_lab):
    lab = calibrated(COOL.replace(heating_rate=3000))
    run = lab.run("SidebandRatio", initial_nbar=2.0, shots=1500, checks=False)
    truth, results = true_end(emulated_lab, lab, run)["axial"], run.results
    # The cooled state is not quite thermal, so its n̄ lies between that of its P(0) and its mean.
    nearest = np.clip(results["nbar"], *sorted([1 / truth.p0 - 1, truth.nbar]))
    assert_right(results, "nbar", nearest, truth.nbar_err)
    uncorrected = results["ratio"] / (1 - results["ratio"])
    assert uncorrected - nearest > 2 * results["nbar_err"]


def test_the_true_state_includes_the_heating_during_each_repump(calibrated):
    lab = calibrated(load_ion("ideal").replace(doppler_nbar=0.0, heating_rate=3000))
    found = lab.simulate(Schedule([Round(1e-6, 1e-6)]), 8192)
    pumping = lab.calibration.pump_time
    assert found.initial.nbar == pytest.approx(3000 * pumping, abs=0.01)
    assert found.final.nbar == pytest.approx(3000 * (pumping + found.duration), abs=0.015)


def test_after_a_run_has_met_a_jump_autocalibrate_mends_it(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(carrier_frequency=15e3)
    assert_right(lab.run("Thermometry").results, "nbar", 14.7)
    run = lab.run("Autocalibrate", skip=only("carrier"))
    assert run.results["step.carrier"] == "calibrated"
    assert lab.calibration.carrier_frequency == pytest.approx(15e3, abs=1.5e3)


@long
def test_thermometry_allows_for_the_729_nm_power_and_for_a_new_temperature(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(rabi_frequency=345e3, doppler_nbar=30)
    assert_right(lab.run("Thermometry").results, "nbar", 30)
    assert doubted(lab) >= {"rabi_frequency", "doppler_nbar"}


def test_thermometrys_error_includes_that_of_the_force(calibrated):
    lab = calibrated(PAPER)
    lab.store.put("eta", 0.05, 0.005, lab.now(), 1)
    results = lab.run("Thermometry", checks=False).results
    assert results["nbar_err"] / (results["nbar"] + 0.5) == pytest.approx(0.22, abs=0.02)


def test_an_override_is_played_as_given_and_held_against_the_ion(calibrated):
    lab = calibrated()
    run = lab.run("SidebandRatio", override="axial_frequency=1.703e6", **BRIEFLY)
    assert run.datasets["calibration.axial_frequency"] == 1.703e6
    assert not run.results["ok"] and "override gives 1703000 Hz" in run.results["reason"]
    assert "axial_frequency" not in doubted(lab)


def test_a_single_calibration_checks_what_it_needs(calibrated):
    lab = calibrated(PAPER)
    lab.ion.change(rabi_frequency=345e3)
    assert_right(lab.run("ForceStrength").results, "eta", 0.05)
    assert "rabi_frequency" in doubted(lab)
