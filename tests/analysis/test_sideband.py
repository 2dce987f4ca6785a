"""The sideband fit against a direct sum over levels, and the experiment against the ion's truth."""

import numpy as np
import pytest
from long_tests import long
from scipy import special

from modcool_artiq import InputError
from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.analysis.fits.motion.sideband import fit_sideband_flop
from modcool_artiq.analysis.fits.motion.thermal_flop import fit_thermal_flop

TIME = np.linspace(0, 280e-6, 41)
LEVELS = np.arange(1000)


def thermal(nbar):
    return (nbar / (nbar + 1)) ** LEVELS / (nbar + 1)


def flop(populations, sideband="blue", rate=0.0, spread=0.0, time=TIME):
    """Return P(bright) at 15 kHz, averaged over a normal spread of that frequency."""
    lower = LEVELS - (sideband == "red")
    laguerre = special.eval_genlaguerre(np.maximum(lower, 0), 1, 0.05**2)
    angle = (
        np.outer((lower >= 0) * laguerre / np.sqrt(np.maximum(lower + 1, 1)), time) * np.pi * 3e4
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(12 if spread else 1)
    waves = np.average(np.cos(angle[..., None] * (1 + spread * nodes)), axis=-1, weights=weights)
    decay = np.exp(-rate * np.outer(lower >= 0, time))
    return np.clip((1 + populations @ (waves * decay)) / 2, 0, 1)


@pytest.mark.parametrize(
    ("sideband", "decay", "rate", "spread"),
    [("blue", "both", 800, 0.02), ("blue", "gaussian", 0, 0.02), ("red", "exponential", 800, 0)],
)
def test_fit_finds_populations_frequency_and_decay(sideband, decay, rate, spread):
    populations = np.zeros(LEVELS.size)
    populations[:4] = 0.6, 0.25, 0.05, 0.1
    bright = 2000 * (0.02 + 0.93 * flop(populations, sideband, rate, spread))
    fit = fit_sideband_flop(
        TIME, bright, 2000, sideband=sideband, decay=decay, detection=Detection(0.05, 0.02)
    )
    expected = {"p0": 0.6, "p1": 0.25, "p2": 0.05, "p3": 0.1, "tail": 0, "rabi_frequency": 15e3}
    rates = {"exponential_rate": rate, "gaussian_rate": spread * np.pi * 3e4 / 2**0.5}
    expected |= {name: value for name, value in rates.items() if value}
    expected |= {"start": 1, **({"contrast": 1} if sideband == "blue" else {})}
    assert fit.ok
    assert fit.values == pytest.approx(expected, rel=0.01, abs=1e-3)
    assert all(low <= expected[name] <= high for name, (low, high) in fit.intervals.items())
    assert fit.curve(TIME) == pytest.approx(bright / 2000, abs=1e-3)


@pytest.mark.parametrize("points", [41, 401])
@pytest.mark.parametrize(("sideband", "frequency"), [("blue", None), ("red", 15e3)])
def test_a_hot_tail_is_measured(sideband, frequency, points):
    populations, time = 0.9 * thermal(0.03) + 0.1 * thermal(100), np.linspace(0, 280e-6, points)
    bright = 400 * flop(populations, sideband, 600, time=time)
    fit = fit_sideband_flop(
        time, bright, 400, sideband=sideband, rabi_frequency=frequency, intervals=False
    )
    assert fit.ok
    assert fit.values["p0"] == pytest.approx(populations[0], abs=0.01)
    assert fit.values["tail"] == pytest.approx(populations[4:].sum(), abs=0.015)


def test_lost_contrast_is_not_taken_for_a_tail():
    bright = 500 * (0.95 - 0.8 * (1 - flop(thermal(0.2), rate=500)))
    fit = fit_sideband_flop(TIME, bright, 500, decay="exponential", levels=2)
    found = [fit.values[name] for name in ("p0", "tail", "start", "contrast")]
    assert (
        fit.ok and not fit.notes and found == pytest.approx([1 / 1.2, 1 / 36, 0.95, 0.8], abs=0.003)
    )
    late = fit_sideband_flop(TIME[3:], bright[3:], 500, decay="exponential", levels=2)
    assert "cannot be told apart" in late.notes[0]
    assert late.intervals["tail"][1] > fit.intervals["tail"][1] + 0.03


@pytest.mark.parametrize(("sideband", "nbar"), [("blue", 0.05), ("blue", 12), ("red", 1.5)])
def test_nbar_of_a_thermal_sideband_flop(sideband, nbar):
    bright = 2000 * 0.97 * flop(thermal(nbar), sideband, rate=700)
    fit = fit_thermal_flop(TIME, bright, 2000, sideband=sideband, rabi_frequency=15e3)
    assert fit.ok and fit.values["nbar"] == pytest.approx(nbar, rel=0.02)


def test_nbar_of_a_thermal_carrier_flop():
    time, rates = TIME / 10, 2 * np.pi * 200e3 * special.eval_laguerre(LEVELS, 0.06**2)
    bright = 1000 * np.cos(np.outer(time, rates) / 2) ** 2 @ thermal(18)
    fit = fit_thermal_flop(time, bright, 1000, sideband="carrier", eta=0.06, decay="exponential")
    found = fit.values["nbar"], fit.values["rabi_frequency"]
    assert fit.ok and found == pytest.approx((18, 200e3), rel=0.01)


@long
def test_errors_match_the_scatter():
    rng, populations = np.random.default_rng(0), 0.8 * thermal(0.3) + 0.2 * thermal(100)
    probability = flop(populations, rate=1000)
    counts = (rng.binomial(400, probability) for _ in range(90))
    fits = [fit_sideband_flop(TIME, k, 400, decay="exponential", intervals=False) for k in counts]
    # The likelihood is lopsided, so a low tail comes with a small error, and single pulls are not
    # normal. benchmarks/coverage.py judges the intervals.
    misses = np.array([fit.values["tail"] for fit in fits]) - populations[4:].sum()
    error = np.sqrt(np.mean([fit.errors["tail"] ** 2 for fit in fits]))
    assert np.mean(misses) / error == pytest.approx(0, abs=0.6)
    assert 0.55 < np.std(misses) / error < 1.35


def test_a_noisy_drive_is_not_held_against_the_early_points():
    rng, populations = np.random.default_rng(2), 0.85 * thermal(0.1) + 0.15 * thermal(30)
    # With 41 points the tail's shape is open, and its error varies fivefold from draw to draw.
    time, options = np.linspace(0, 280e-6, 161), {"decay": "exponential", "intervals": False}
    steady = 3880 * flop(populations, time=time)
    # With 2 %, a late point may miss by so much that the fit is refused.
    noisy = rng.binomial(4000, 0.97 * flop(populations, time=time * rng.normal(1, 0.01, time.size)))
    quiet, fit = (fit_sideband_flop(time, bright, 4000, **options) for bright in (steady, noisy))
    assert fit.ok and fit.scatter > 3 and "drive that varies" in fit.notes[-1]
    assert fit.errors["tail"] < min(0.6 * fit.scatter * quiet.errors["tail"], 0.02)
    assert fit.values["tail"] == pytest.approx(populations[4:].sum(), abs=4 * fit.errors["tail"])
    # Random scatter would look like a noisy drive now and then, so every point misses alike.
    p = 0.97 * flop(populations)
    even = 1000 * (p + (-1) ** np.arange(p.size) * np.sqrt(p * (1 - p) / 200))
    scattered = fit_sideband_flop(TIME, even, 1000, intervals=False)
    assert scattered.scatter > 1.5 and not any("drive" in note for note in scattered.notes)


@long
def test_a_thermal_flop_too_spares_the_early_points():
    rng, time = np.random.default_rng(2), np.linspace(0, 280e-6, 401)
    quiet = fit_thermal_flop(time, 3880 * flop(thermal(0.2), time=time), 4000)
    noisy = flop(thermal(0.2), time=time * rng.normal(1, 0.01, time.size))
    fit = fit_thermal_flop(time, rng.binomial(4000, 0.97 * noisy), 4000)
    assert fit.ok and fit.scatter > 3 and "drive that varies" in fit.notes[-1]
    assert fit.errors["nbar"] < min(0.8 * fit.scatter * quiet.errors["nbar"], 0.008)
    assert fit.values["nbar"] == pytest.approx(0.2, abs=4 * fit.errors["nbar"])


@pytest.mark.parametrize("level", [0, 0.5, 0.8, 1])
@pytest.mark.parametrize(("sideband", "frequency"), [("blue", None), ("red", 15e3)])
def test_flat_scans_have_no_signal(sideband, frequency, level):
    bright = np.random.default_rng(1).binomial(200, level, TIME.size)
    fit = fit_sideband_flop(TIME, bright, 200, sideband=sideband, rabi_frequency=frequency)
    assert not fit.ok
    assert "no signal" in fit.reason
    assert fit.summary()["tail"] is None


def test_a_hot_ion_and_a_short_scan_are_not_ok():
    hot = fit_sideband_flop(TIME, 400 * flop(thermal(15)), 400, intervals=False)
    assert not hot.ok
    assert "too hot" in hot.reason
    assert "too few points" in fit_sideband_flop(TIME[:5], [9, 7, 5, 2, 0], 9).reason
    assert "too few points" in fit_sideband_flop(TIME, 0 * TIME, 0).reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sideband": "bleu"}, "did you mean 'blue'"),
        ({"decay": "linear"}, "exponential"),
        ({"rabi_frequency": 0}, "rabi_frequency"),
        ({"levels": 13}, "from 2 to 12"),
        ({"time": -TIME}, "0 s or more"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_sideband_flop(**{"time": TIME, "bright": 0 * TIME, "shots": 1, **options})


@pytest.mark.parametrize("sideband", ["blue", "red"])
def test_experiment_measures_the_true_populations(emulated_lab, sideband):
    lab = emulated_lab("paper", nbar=1.5)
    truth = lab.simulate(lab.plan(2, "paper"), 2048).final
    cooling = {"rounds": 2, "strategy": "paper", "initial_nbar": 1.5, "shots": 500}
    found = lab.run("SidebandFlop", sideband=sideband, periods=3, points=22, **cooling).results
    assert found["ok"]
    for name in ("p0", "tail"):
        error = np.hypot(found[f"{name}_err"], getattr(truth, f"{name}_err"))
        assert error < 0.07
        assert found[name] == pytest.approx(getattr(truth, name), abs=4 * error)
    for decay in ("exponential", "gaussian"):
        assert found[f"p0_{decay}_low"] < found["p0"] < found[f"p0_{decay}_high"]


def test_experiment_refuses_a_scan_that_would_alias(emulated_lab):
    with pytest.raises(InputError, match="periods"):
        emulated_lab().run("SidebandFlop", periods=30)


def test_experiment_doubts_a_flop_at_the_frequency_of_a_higher_level(emulated_lab):
    lab = emulated_lab("ideal", nbar=0.05)
    lab.ion.change(eta=2**0.5 * lab.ion.parameters.eta)
    scan = {"periods": 2, "points": 17, "levels": 2, "shots": 100}
    found = lab.run("SidebandFlop", rounds=0, initial_nbar=0.05, **scan).results
    assert not found["ok"] and "higher level" in found["reason"]
