import json

import numpy as np
import pytest
from scipy import optimize, stats

from modcool_artiq.analysis.fits.likelihood import (
    Detection,
    Parameter,
    binomial_interval,
    fit_binomial,
)
from modcool_artiq.errors import InputError

TIMES = np.linspace(0, 20e-6, 41)
FREQUENCIES = 80e6 + np.linspace(-50e3, 50e3, 41)


def flop(t, values):
    return (1 + np.exp(-values[1] * t) * np.cos(2 * np.pi * values[0] * t)) / 2


def fit_flop(bright, shots, **options):
    parameters = {"rabi": Parameter(0, 1e6, True, True), "decay": Parameter(0, 1e6)}
    starts = [(rabi, 2e4) for rabi in np.linspace(1e4, 1e6, 100)]
    return fit_binomial(flop, TIMES, bright, shots, parameters=parameters, starts=starts, **options)


def line(f, values):
    return 1 - values[2] / (1 + ((f - values[0]) / values[1]) ** 2)


def fit_line(bright, shots):
    parameters = {
        "centre": Parameter(FREQUENCIES[0], FREQUENCIES[-1], True, True),
        "width": Parameter(500, 1e5, True, True),
        "depth": Parameter(0, 1),
    }
    starts = [(centre, 5e3, 0.5) for centre in FREQUENCIES]
    return fit_binomial(line, FREQUENCIES, bright, shots, parameters=parameters, starts=starts)


def test_a_single_informative_point_gives_the_textbook_estimate():
    fit = fit_binomial(
        lambda x, v: x * v[0], [0, 1], [0, 30], 100, parameters={"p": Parameter(0, 1)}, starts=[0.9]
    )
    assert fit.values["p"] == pytest.approx(0.3, abs=5e-4)
    assert fit.errors["p"] == pytest.approx(np.sqrt(0.3 * 0.7 / 100), rel=2e-3)
    for end in fit.intervals["p"]:
        rise = 2 * (stats.binom.logpmf(30, 100, 0.3) - stats.binom.logpmf(30, 100, end))
        assert rise == pytest.approx(3.841, abs=0.03)


def test_minimum_and_profile_agree_with_scipy():
    detection = Detection(0.03, 0.01)

    def observed(values):
        p = flop(TIMES, values)
        return 0.97 * p + 0.01 * (1 - p)

    def cost(rabi, decay):
        return -2 * stats.binom.logpmf(bright, 100, observed([rabi, decay])).sum()

    # Half of the shot noise never passes for excess scatter, which would widen the interval.
    p = observed([310e3, 4e4])
    bright = np.round((np.random.default_rng(1).binomial(100, p) + 100 * p) / 2)
    fit = fit_flop(bright, 100, detection=detection)
    best = optimize.minimize(lambda v: cost(*v), [310e3, 4e4], method="Nelder-Mead")
    assert fit.ok
    for name, value in zip(fit.values, best.x, strict=True):
        assert fit.values[name] == pytest.approx(value, abs=0.05 * fit.errors[name])
    for end in fit.intervals["decay"]:
        profile = optimize.minimize_scalar(cost, bounds=(3e5, 3.2e5), args=(end,))
        assert profile.fun - best.fun == pytest.approx(3.841, abs=0.15)
    assert fit.curve(TIMES) == pytest.approx(observed(best.x), abs=1e-3)


def test_a_narrow_line_at_a_high_frequency():
    fit = fit_line(500 * line(FREQUENCIES, [80.0123e6, 6e3, 0.8]), 500)
    assert fit.ok
    assert fit.values["centre"] == pytest.approx(80.0123e6, abs=2)
    assert fit.values["width"] == pytest.approx(6e3, rel=2e-3)


def test_a_line_beyond_the_scan_is_not_ok():
    fit = fit_line(500 * line(FREQUENCIES, [80.055e6, 8e3, 0.8]), 500)
    assert not fit.ok
    assert "centre may lie above" in fit.reason


def test_a_stray_count_where_the_model_is_certain_changes_little():
    bright = 200 * flop(TIMES, [250e3, 0])
    bright[[0, 4]] += [-1, 1]
    fit = fit_flop(bright, 200)
    assert fit.ok
    assert fit.goodness > 0.05
    assert fit.values["rabi"] == pytest.approx(250e3, abs=fit.errors["rabi"])


@pytest.mark.parametrize("level", [0, 0.02, 0.5, 1])
@pytest.mark.parametrize("fitter", [fit_flop, fit_line])
def test_flat_data_have_no_signal(fitter, level):
    fit = fitter(np.random.default_rng(2).binomial(100, level, 41), 100)
    assert not fit.ok
    assert "no signal" in fit.reason
    assert fit.curve is None
    json.dumps(fit.summary(), allow_nan=False)


def test_scatter_beyond_shot_noise_is_no_signal():
    assert "no signal" in fit_flop(np.random.default_rng(3).uniform(0, 1000, 41), 1000).reason


@pytest.mark.parametrize("shots", [3, 200])
def test_goodness_is_uniform_when_the_model_is_right(shots):
    rng = np.random.default_rng(4)
    x = np.linspace(0, 1, 61)
    options = {"parameters": {"p": Parameter(0, 20)}, "starts": [2]}
    fits = [
        fit_binomial(lambda x, v: x ** v[0], x, rng.binomial(shots, x**3), shots, **options)
        for _ in range(200)
    ]
    assert stats.kstest([fit.goodness for fit in fits], "uniform").pvalue > 2e-4


def test_nearly_exact_data_give_exact_values():
    fit = fit_flop(1e9 * flop(TIMES, [310e3, 4e4]), 1e9)
    assert fit.values == pytest.approx({"rabi": 310e3, "decay": 4e4}, rel=1e-6)
    assert fit.goodness > 0.99


def test_points_without_shots_are_ignored():
    shots = np.where(np.arange(41) % 5, 100, 0)
    bright = shots * flop(TIMES, [310e3, 4e4])
    fit = fit_flop(np.where(shots, bright, np.nan), shots)
    assert fit.values == pytest.approx({"rabi": 310e3, "decay": 4e4}, rel=2e-3)
    assert "too few points" in fit_flop(np.zeros(41), 0).reason


def test_summary_is_flat_json():
    summary = json.loads(json.dumps(fit_flop(100 * flop(TIMES, [310e3, 4e4]), 100).summary()))
    assert summary["rabi_low"] < summary["rabi"] - summary["rabi_err"] < summary["rabi_high"]
    assert (summary["ok"], summary["reason"]) == (True, "")


@pytest.mark.parametrize(
    ("bright", "shots", "message"),
    [
        ([11] * 41, 10, "from 0 to the 10 shots, not 11"),
        ([-1] * 41, 10, "not -1"),
        ([np.nan] * 41, 10, "not nan"),
        ([1] * 41, -10, "shots must be finite"),
        ([1] * 41, [10] * 40, "shape"),
        ([1] * 40, 10, "equally long"),
        (["many"] * 41, 10, "array of numbers"),
    ],
)
def test_malformed_counts_are_refused(bright, shots, message):
    with pytest.raises(InputError, match=message):
        fit_flop(bright, shots)


@pytest.mark.parametrize("errors", [(-0.1, 0), (0, np.nan), (0.5, 0.5)])
def test_impossible_detection_errors_are_refused(errors):
    with pytest.raises(InputError):
        Detection(*errors)


def test_binomial_interval_is_wilsons():
    low, high = binomial_interval([0, 7, 20, 0], [20, 20, 20, 0], 0.9)
    for i, bright in enumerate([0, 7, 20]):
        expected = stats.binomtest(bright, 20).proportion_ci(0.9, "wilson")
        assert (low[i], high[i]) == pytest.approx(tuple(expected))
    assert (low[3], high[3]) == pytest.approx((0, 1))
