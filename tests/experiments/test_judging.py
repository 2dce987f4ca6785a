"""The experiments by which a lab judges its cooling, against the emulated ion's truth."""

import math

import pytest

from modcool_artiq import InputError
from modcool_artiq.emulator import load_ion
from modcool_artiq.experiments.heating import HeatingRate
from modcool_artiq.experiments.sideband_ratio import SidebandRatio

COOL = load_ion("paper").replace(doppler_nbar=0.3, nbar_spread=0)


def test_a_stranded_tail_is_bounded_and_spoils_the_verdict(emulated_lab, caplog):
    lab = emulated_lab("nonlinear", nbar=5)  # A plan for a colder ion strands its hot end.
    arguments = {"rounds": 8, "strategy": "paper", "initial_nbar": 1.5, "measure_every": 8}
    # Now and then the thermal fit's interval is too wide for any tail to contradict it.
    for _ in range(6):
        results = lab.run("ModularCooling", points=7, shots=600, checks=False, **arguments).results
        assert not results["ok"]
        if results["nbar_fit_high"][-1] < results["mean_low"]:
            break
    truth = lab.simulate(lab.plan(8, "paper", 1.5)).final
    assert results["nbar_fit"][-1] < 0.6 < 2 < truth.nbar
    assert 0.01 < results["tail_low"] < truth.tail < results["tail_high"] < 2 * truth.tail
    assert results["p0_low"] < truth.p0 < results["p0_high"]
    assert results["mean_low"] < truth.nbar
    assert not results["ok"] and "of the ions are left at n ≥ 4" in results["reason"]
    assert "of the ions are left at n ≥ 4" in caplog.text


def test_a_cold_ion_is_called_ok_with_a_small_bound(emulated_lab):
    steady = {name: 0 for name in vars(COOL) if name.endswith(("_range", "_drift"))}
    lab = emulated_lab(load_ion("lab").replace(doppler_nbar=1, **steady))
    arguments = {"rounds": 5, "initial_nbar": 1, "measure_every": 5, "points": 9}
    results = lab.run("ModularCooling", **arguments).results
    assert results["ok"], results["reason"]
    assert results["tail_low"] < 0.002 and results["tail_high"] < 0.1


def test_the_sideband_ratio_reads_a_thermal_ion(emulated_lab):
    results = emulated_lab(COOL, nbar=0.4).run(SidebandRatio, rounds=0).results
    assert results["ok"] and results["nbar_err"] < 0.08
    assert results["nbar"] == pytest.approx(0.4, abs=4 * results["nbar_err"])


@pytest.mark.parametrize("rate", [10, 100, 1000])
def test_the_heating_rate_is_found_from_a_guess_of_30_and_stored(emulated_lab, rate):
    lab = emulated_lab(COOL.replace(heating_rate=rate))
    lab.calibrate(heating_rate=30)
    run = lab.run(HeatingRate, initial_nbar=0.3, strategy="paper", rounds=2, checks=False)
    results = run.results
    assert results["ok"], results["reason"]
    assert abs(results["heating_rate"] - rate) < 4 * results["heating_rate_err"] < 0.72 * rate
    assert lab.calibration.heating_rate == results["heating_rate"]


def test_waits_that_are_too_long_store_nothing(emulated_lab):
    lab = emulated_lab(COOL.replace(heating_rate=1000))
    arguments = {"initial_nbar": 0.3, "strategy": "paper", "rounds": 2, "shots": 50, "points": 3}
    results = lab.run(HeatingRate, longest_wait=0.02, checks=False, **arguments).results
    assert not results["ok"] and "too hot" in results["reason"]
    assert not lab.store.history("heating_rate")


def test_an_override_holds_for_one_run_and_is_not_stored(emulated_lab):
    lab = emulated_lab("ideal", nbar=10)
    run = lab.run("Thermometry", override="eta = 0.1; threshold=4", points=11)
    # Twice the force was expected, so the pushes are half as far, and n̄ + ½ reads a quarter.
    assert run.results["nbar"] + 0.5 == pytest.approx(10.5 / 4, rel=0.2)
    assert (run.datasets["calibration.eta"], lab.calibration.eta) == (0.1, 0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"override": "eta=0,05"}, "'05' is not name=value"),
        ({"override": "axial_frequency=1.7 MHz"}, "in SI units"),
        ({"override": "axial_frequency=1.7"}, r"axial_frequency \(Hz\) must be"),
        ({"override": "etta=0.1"}, "did you mean 'eta'"),
        ({"modes": "axial, radial"}, "unknown mode 'radial'"),
    ],
)
def test_bad_arguments_are_named(emulated_lab, arguments, message):
    with pytest.raises(InputError, match=message):
        emulated_lab("ideal").run("Thermometry", **arguments)


def test_thermometry_reads_the_mode_that_it_is_given(emulated_lab):
    results = emulated_lab("paper").run("Thermometry", mode="radial_2", points=11).results
    expected = 1 / math.expm1(3.2 / 1.7 * math.log(1 + 1 / 14.7))
    assert abs(results["nbar"] - expected) < 4 * results["nbar_err"] < 14.7 - expected


def test_only_the_modes_that_are_named_get_cold(emulated_lab):
    lab = emulated_lab(COOL, nbar=2)
    arguments = {"mode": "radial_1", "initial_nbar": 1.3, "target": 0.1}
    # Two pairs would measure their scatter with one degree of freedom, which now and then widens
    # the interval without limit. One pair goes by shot noise alone.
    arguments |= {"points": 1, "shots": 1600}
    cooled, left = (
        lab.run(SidebandRatio, modes=modes, checks=False, **arguments).results
        for modes in ("all", "axial")
    )
    assert cooled["nbar_high"] < 0.25 and left["nbar_low"] > 0.7
