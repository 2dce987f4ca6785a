"""The new strategies through the kernels and the emulated ion, and in the experiments."""

import numpy as np
import pytest
from long_tests import long

from modcool_artiq import InputError, Lab, Schedule, plan, read_results
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.emulator import load_ion


def simulate(modcool_json, ion, strategy, rounds, *more):
    options = "--ion", ion, "--strategy", strategy, "--rounds", rounds
    return modcool_json("simulate", "--nbar", 34, *options, *more)


@pytest.mark.parametrize(
    ("strategy", "rounds", "most"),
    [("optimal", 17, 0.115), ("composite", 12, 0.05), ("composite", 1, 0.40 * 34.5 - 0.5)],
)
@long
def test_an_ideal_ion_gets_as_cold_as_promised(modcool_json, strategy, rounds, most):
    found = simulate(modcool_json, "ideal", strategy, rounds)
    planned = modcool_json("plan", "--nbar", 34, "--strategy", strategy, "--rounds", rounds)
    means = [[row["nbar"] for row in each["rounds"]] for each in (found, planned)]
    assert max(means[0][-1], means[1][-1]) <= most
    assert means[0] == pytest.approx(means[1], rel=1e-3, abs=2e-4)
    assert found["repumps"] == 2 * rounds


def test_composite_beats_the_paper_on_its_own_ion(modcool_json):
    found = simulate(modcool_json, "paper", "composite", 12, "--trajectories", 8192)
    paper = simulate(modcool_json, "paper", "paper", 17, "--trajectories", 64)
    last = found["rounds"][-1]
    assert last["nbar"] <= 0.15
    assert last["p0"] >= 0.95
    assert last["tail"] < 0.005
    assert found["duration"] <= paper["duration"]


@pytest.mark.parametrize(("strategy", "rounds"), [("sideband", 6), ("paper", 2), ("composite", 3)])
def test_sideband_pulses_cool_as_predicted(emulated_lab, strategy, rounds):
    schedule = plan(2, rounds, strategy, sideband_pulses=3)
    found = emulated_lab("ideal", nbar=2).simulate(schedule)
    means = [state.nbar for state in found.rounds]
    assert means == pytest.approx([row.nbar for row in ideal_rows(schedule, 2)], abs=2e-3)
    assert means[-1] < 0.7 * means[-4]


def test_allowing_for_the_nonlinear_coupling_helps_the_ion(emulated_lab):
    ion = emulated_lab("nonlinear").ion.parameters.replace(eta=0.15)
    lab = emulated_lab(ion, nbar=6)
    blind, aware = (lab.simulate(s).final for s in (plan(6, 8, "optimal"), lab.plan(8, "optimal")))
    assert aware.nbar < 0.9 * blind.nbar


def test_the_command_line_takes_the_options(modcool, modcool_json):
    options = "--nbar", 2, "--strategy", "optimal", "--target", 0.1, "--sideband-pulses", 2
    planned = modcool_json("plan", *options, "--csv", "s.csv")["rounds"]
    assert planned[-1]["nbar"] <= 0.1 < planned[-3]["nbar"]
    for source in (options, ("--nbar", 2, "--schedule", "s.csv")):
        played = modcool_json("simulate", *source, "--ion", "ideal")["rounds"]
        assert [r["nbar"] for r in played] == pytest.approx([r["nbar"] for r in planned], abs=2e-3)
    assert "nbar_expected" in modcool("plan", "--nbar", 2, "--rounds", 3, "--eta", 0.1)[1]
    assert modcool("simulate", "--schedule", "s.csv", "--objective", "ground")[0] == 2


def test_modular_cooling_stores_and_follows_a_composite_plan(emulated_lab):
    lab = emulated_lab("ideal", nbar=4)
    run = lab.run("ModularCooling", rounds=4, sideband_pulses=1, shots=600, points=11, checks=False)
    schedule, results = Schedule.from_arrays(read_results(run.file).group("schedule")), run.results
    assert schedule.strategy == "composite"
    assert schedule.rounds[0].further
    assert schedule.rounds[-1].sideband
    assert results["round"].tolist() == [0, 1, 2, 3, 4, 5]
    assert np.isnan(results["nbar_thermal"][1:]).all()
    truth = lab.simulate(schedule)
    # A thermal fit lies between a state's mean and the n̄ of the thermal state with its P(0).
    ends = np.array([(s.nbar, 1 / s.p0 - 1) for s in (truth.initial, *truth.rounds)])
    fitted = results["nbar_fit"]
    nearest = np.clip(fitted, ends.min(axis=1), ends.max(axis=1))
    assert (abs(fitted - nearest) < 4 * results["nbar_fit_err"]).all()
    assert results["nbar_expected"] == pytest.approx(results["nbar_ideal"], rel=0.05, abs=0.02)


def test_thermometry_takes_a_target(emulated_lab):
    options = {"strategy": "sideband", "objective": "ground", "target": 0.9}
    run = emulated_lab("ideal", nbar=1).run("Thermometry", rounds=50, initial_nbar=1, **options)
    assert Schedule.from_arrays(run.group("schedule")) == plan(1, **options)
    assert run.results["nbar_low"] < 0.15


@pytest.mark.parametrize("strategy", ["optimal", "composite"])
def test_unplayable_plans_are_refused_before_measuring(emulated_lab, strategy):
    lab = emulated_lab("ideal")
    lab.calibrate(rabi_frequency=1e3)
    with pytest.raises(InputError, match="pulse would last"):
        lab.run("ModularCooling", strategy=strategy)
    assert lab.crate.elapsed == 0


def test_auto_reaches_the_ground_state_sooner_than_continuous_cooling(modcool_json):
    ours, theirs = (
        modcool_json("simulate", "--nbar", 34, "--target", 0.05, "--strategy", *options)
        for options in (("auto", "--trajectories", 2048), ("continuous", "--trajectories", 512))
    )
    assert ours["duration"] < min(0.95e-3, 0.92 * theirs["duration"])
    for found in (ours, theirs):
        last = found["rounds"][-1]
        assert last["nbar"] < 0.05 + 3 * last["nbar_err"]
        assert last["p0"] > 0.98
        assert found["expected"]["p0"] == pytest.approx(last["p0"], abs=0.01)
        assert found["warnings"] == []


@long
def test_auto_cools_where_the_force_vanishes_and_composite_says_that_it_cannot(emulated_lab):
    changes = {"axial_frequency": 5e5, "eta": 0.2, "rabi_frequency": 1e5, "heating_rate": 300}
    lab = emulated_lab(load_ion("paper").replace(**changes), nbar=20)
    for strategy, (low, high) in {"auto": (0, 0.3), "gentle": (1.5, 9)}.items():
        schedule = lab.plan(8, strategy)
        true, expected = lab.simulate(schedule, 3072).final, expect(schedule, 20, lab.calibration)
        assert low < true.nbar < high
        assert expected.final["axial"].nbar == pytest.approx(true.nbar, rel=0.3, abs=0.05)
        assert expected.final["axial"].ground == pytest.approx(true.p0, abs=0.03)
        assert ("Use auto" in "".join(expected.warnings)) == (strategy == "gentle")


def test_all_three_modes_end_cold(modcool_json):
    options = "--nbar", 6, "--modes", "axial,radial_1,radial_2", "--trajectories", 4096
    found = modcool_json("simulate", *options, "--target", 0.05)
    assert list(found["modes"]) == ["axial", "radial_1", "radial_2"]
    for end in found["modes"].values():
        assert end["nbar"] < 0.1
        assert end["p0"] == pytest.approx(end["expected"]["p0"], abs=0.02)


def test_simulate_says_when_the_calibration_misleads_the_forecast(modcool_json, tmp_path):
    Lab(tmp_path / "off", "ideal").calibrate(rabi_frequency=600e3)
    options = "--nbar", 2, "--rounds", 4, "--ion", "ideal", "--dir", tmp_path / "off"
    (warning,) = modcool_json("simulate", *options)["warnings"]
    assert "not what the calibration predicts" in warning


def test_plan_explains_an_ideal_mean_that_is_far_from_the_expected_one(modcool, modcool_json):
    options = "plan", "--nbar", 12, "--rounds", 5, "--strategy", "optimal", "--eta", 0.28
    text = modcool(*options)[1]
    assert "Go by nbar_expected" in text
    assert "Warning: The force on the axial mode vanishes at n = 47" in text
    found = modcool_json("plan", "--nbar", 2, "--duration", 3e-4, "--value", "quench_control=0")
    assert found["rounds"][-1]["sideband"]
    assert found["rounds"][-1]["nbar"] < 0.05
    assert "pulses take the place" in found["warnings"][0]
    assert modcool("plan", "--nbar", 2, "--rounds", 1, "--value", "eta")[0] == 2
