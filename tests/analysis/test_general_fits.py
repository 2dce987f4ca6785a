"""The Rabi, resonance and histogram fits, on data made without their models' code."""

import numpy as np
import pytest
from scipy import linalg, special, stats

from modcool_artiq import InputError
from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.analysis.fits.spin.histogram import fit_histogram
from modcool_artiq.analysis.fits.spin.rabi import fit_rabi
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance


def draw(probability, shots=200, seed=0):
    return np.random.default_rng(seed).binomial(shots, probability), shots


def near(fit, name, truth):
    return fit.ok and abs(fit.values[name] - truth) < 4 * fit.errors[name]


def test_a_chance_run_of_zeros_does_not_push_a_flop_below_zero():
    time = np.arange(49) * 1e-6
    bright = np.round(150 * (0.5 + 0.5 * np.cos(2 * np.pi * time / 24e-6)))
    bright[[11, 13, 35, 37]] = 0  # Each of these expects 2.6.
    fit = fit_rabi(time, bright, 150)
    assert fit.ok and fit.intervals["middle"][0] < 0.5 < fit.intervals["middle"][1]


@pytest.mark.parametrize("cycles", [0.6, 3, 17])
@pytest.mark.parametrize("starts_bright", [True, False])
def test_decaying_flop_needs_no_starting_value(cycles, starts_bright):
    time, frequency = np.linspace(0, 50e-6, 61), cycles / 50e-6
    excited = (1 - np.exp(-time / 60e-6) * np.cos(2 * np.pi * frequency * time)) / 2
    detection = Detection(0.03, 0.05)
    data = draw(detection.observed(1 - excited if starts_bright else excited), 1000)
    fit = fit_rabi(time, *data, detection=detection)
    assert near(fit, "rabi_frequency", frequency) and near(fit, "pi_time", 0.5 / frequency)
    assert near(fit, "decay_rate", 1 / 60e-6)
    assert fit.errors["rabi_frequency"] < 0.025 * frequency


@pytest.mark.parametrize("dead", [0.25e-6, 0.8e-6, -0.3e-6])
def test_pulses_that_lose_a_dead_time_give_the_true_frequency(dead):
    time = np.linspace(0, 24e-6, 37)
    bright = 0.02 + 0.95 * np.cos(np.pi * 140e3 * (time - dead).clip(0) * (time > 0)) ** 2
    data = draw(bright, 400)
    fit = fit_rabi(time, *data)
    assert near(fit, "rabi_frequency", 140e3) and near(fit, "pi_time", 0.5 / 140e3 + dead)
    assert near(fit, "dead_time", dead) and "dead time" in fit.notes[-1]
    given = fit_rabi(time, *data, dead_time=dead)
    assert near(given, "rabi_frequency", 140e3) and near(given, "pi_time", 0.5 / 140e3 + dead)
    assert given.errors["rabi_frequency"] < 0.7 * fit.errors["rabi_frequency"]
    lit = (time - dead).clip(0) * (time > 0)
    prompt = fit_rabi(lit, 400 * bright, 400)  # Noise would feign a dead time now and then.
    assert "dead_time" not in prompt.values
    for curve in (fit.curve(time), given.curve(time), prompt.curve(lit)):
        assert np.std(curve - data[0] / data[1]) < 0.04


def test_a_few_means_without_errors_do_not_invent_a_dead_time():
    # These 100 shots of a 70 kHz flop have one of over three errors, by the points' own scatter.
    time = np.linspace(0, 30e-6, 15)
    means = np.array([100, 76, 34, 2, 12, 53, 88, 95, 67, 27, 3, 16, 58, 98, 95]) / 100
    fit = fit_rabi(time, 250_000 * means, 250_000, detection=Detection(averaged=True))
    assert near(fit, "rabi_frequency", 70e3) and "dead_time" not in fit.values
    with pytest.raises(InputError, match="dead_time"):
        fit_rabi(time, 100 * means, 100, dead_time=0.3)


def test_thermal_flop_gives_the_ground_state_frequency():
    time, n = np.linspace(0, 15e-6, 41), np.arange(400)
    rates = 2 * np.pi * 300e3 * special.eval_laguerre(n, 0.05**2)
    bright = np.cos(np.outer(time, rates) / 2) ** 2 @ stats.geom.pmf(n + 1, 1 / 16)
    fit = fit_rabi(time, *draw(bright, 2000), model="thermal")
    assert fit.values["rabi_frequency"] == pytest.approx(300e3, rel=0.004)
    assert fit.values["spread"] == pytest.approx(15 * 0.05**2, rel=0.08)
    held = fit_rabi(time, *draw(bright, 2000), model="thermal", spread=fit.values["spread"])
    assert near(held, "rabi_frequency", fit.values["rabi_frequency"])
    assert held.errors["rabi_frequency"] < 0.8 * fit.errors["rabi_frequency"]


@pytest.mark.parametrize("contrast", [0.6, -0.3])
@pytest.mark.parametrize("origin", [0, 411e12])
def test_lorentzian_peak_or_dip(contrast, origin):
    detuning = np.linspace(-50e3, 50e3, 41)
    line = stats.cauchy.pdf(detuning, 12e3, 5e3) * np.pi * 5e3
    fit = fit_resonance(origin + detuning, *draw(0.35 + contrast * line, 600))
    assert near(fit, "centre", origin + 12e3) and near(fit, "width", 10e3)
    assert near(fit, "contrast", contrast)
    assert fit.curve(origin + detuning) == pytest.approx(0.35 + contrast * line, abs=0.06)


@pytest.mark.parametrize("area", [1, 2, 3])
def test_square_pulse_line(area):
    detuning, time = np.linspace(-60e3, 60e3, 49), 50e-6
    rabi = area / (2 * time)
    turns = [linalg.expm(1j * np.pi * time * np.array([[d, rabi], [rabi, -d]])) for d in detuning]
    fit = fit_resonance(
        detuning - 7e3, *draw([abs(u[0, 0]) ** 2 for u in turns], 400), pulse_time=time
    )
    assert near(fit, "centre", -7e3) and near(fit, "rabi_frequency", rabi)
    if area == 1:
        assert fit.values["width"] == pytest.approx(0.799 / time, rel=0.02)


def test_a_narrow_dip_is_not_taken_for_one_lobe_of_a_split_line():
    detuning = np.linspace(-40e3, 40e3, 17)
    for seed, centre in enumerate(np.linspace(18e3, 28e3, 6)):
        data = draw(0.99 - 0.5 * np.exp(-(((detuning - centre) / 6.5e3) ** 2)), seed=seed)
        fit = fit_resonance(detuning, *data, pulse_time=50e-6, profiled=["centre"])
        assert fit.values["centre"] == pytest.approx(centre, abs=2.5e3)


def test_a_moment_of_darkness_is_not_taken_for_the_line():
    x = np.linspace(0, 80e3, 41)
    dropout = np.arange(41) != 7
    fit = fit_resonance(x, *draw(dropout * (0.97 - 0.25 / (1 + ((x - 50e3) / 4e3) ** 2))))
    assert not fit.ok and "one point" in fit.reason
    # Noise in the other points could itself look like a faint line, which is refused.
    alone = fit_resonance(x, dropout * 194, 200)
    assert alone.ok and "one point" in alone.notes[-1]


def test_line_beyond_the_scan_is_not_ok():
    x = np.linspace(0, 10, 21)
    fit = fit_resonance(x, *draw(0.9 * np.exp(-((x - 11) ** 2) / 8)), model="gaussian")
    assert not fit.ok and "edge" in fit.reason


@pytest.mark.parametrize("fit", [fit_rabi, fit_resonance])
def test_flat_and_tiny_scans_are_reported(fit):
    x = np.linspace(0, 1e-5, 21)
    for seed, level in enumerate((0, 0.02, 0.5, 1)):
        assert "no signal" in fit(x, *draw(np.full(21, level), seed=seed)).reason
    assert not fit(np.ones(21), *draw(np.linspace(0, 1, 21))).ok
    for size in (0, 1, 3):
        assert "too few" in fit(x[:size], np.ones(size), 10).reason
    with pytest.raises(InputError, match="bright"):
        fit(x, np.full(21, 11), 10)


@pytest.mark.parametrize(
    ("dark", "bright", "decay", "largest_errors"),
    [(0, 8, 0, (0.001, 0.005)), (2, 12, 0.05, (0.047, 0.03)), (300, 900, 0.02, (0.03, 0.003))],
)
def test_histogram_errors_are_those_of_labelled_shots(dark, bright, decay, largest_errors):
    rng = np.random.default_rng(1)
    glowing = (rng.random(30_000) < decay) * rng.random(30_000)
    darks, brights = rng.poisson(dark + glowing * (bright - dark)), rng.poisson(bright, 10_000)
    fit = fit_histogram(np.concatenate([darks, brights]))
    assert near(fit, "bright_mean", bright) and near(fit, "bright_fraction", 0.25)
    assert fit.values["dark_mean"] == pytest.approx(dark, rel=0.02, abs=0.01)
    assert fit.goodness > 1e-4

    def errors(threshold):
        return np.mean(brights < threshold), np.mean(darks >= threshold)

    found = errors(fit.values["threshold"])
    for name, labelled, shots, largest_error in zip(
        ("bright_error", "dark_error"), found, (10_000, 30_000), largest_errors, strict=True
    ):
        # The counts hardly tell a decay from a leak, and the fit's own error allows for either.
        noise = np.hypot(fit.errors[name], np.sqrt(labelled / shots))
        assert fit.values[name] == pytest.approx(labelled, abs=max(4 * noise, 0.003))
        assert fit.errors[name] < largest_error
    assert sum(found) < min(sum(errors(t)) for t in range(1, bright)) + 0.001
    tallied = fit_histogram(*np.unique(np.concatenate([darks, brights]), return_counts=True))
    assert tallied.values == fit.values


@pytest.mark.parametrize("known_decay", [None, 0.001])
def test_a_leaking_bright_state_is_not_blamed_on_the_dark_one(known_decay):
    rng = np.random.default_rng(3)
    glowing = np.minimum(rng.exponential(2.5, 6000), 1)
    darks, brights = rng.poisson(0.1, 4000), rng.poisson(0.1 + 9 * glowing)
    fit = fit_histogram(np.concatenate([darks, brights]), decayed_fraction=known_decay)
    threshold = fit.values["threshold"]
    assert near(fit, "bright_fraction", 0.6) and near(fit, "leaked_fraction", 1 - np.exp(-0.4))
    assert near(fit, "bright_error", np.mean(brights < threshold))
    assert fit.values["dark_error"] == pytest.approx(np.mean(darks >= threshold), abs=0.02)


def test_a_slight_leak_that_looks_like_decay_lies_within_the_intervals():
    rng, held = np.random.default_rng(4), 0
    means = 0.5 + 20 * np.minimum(stats.expon.ppf(np.arange(0.5, 3000) / 3000, scale=20), 1)
    for _ in range(20):
        brights = rng.poisson(rng.choice(means, 3000))
        fit = fit_histogram(np.concatenate([rng.poisson(0.5, 3000), brights]))
        low, high = fit.intervals["bright_error"]
        missed = stats.poisson.cdf(fit.values["threshold"] - 1, means).mean()
        held += low < missed < high and any("cannot tell" in note for note in fit.notes)
    assert held >= 15


def test_decay_and_leak_share_the_five_percent_that_an_interval_may_miss():
    rng = np.random.default_rng(4)
    brights = rng.poisson(0.5 + 20 * np.minimum(rng.exponential(12, 6000), 1))
    counts = np.concatenate([rng.poisson(0.5, 6000), brights])
    either, decay = (fit_histogram(counts, model=model) for model in ("either", "decay"))
    name = "bright_fraction"
    inward = (either.intervals[name][0] - decay.intervals[name][0]) / decay.errors[name]
    assert "cannot tell" in either.notes[-1] and inward == pytest.approx(1.96 - 1.645, abs=0.02)


def test_a_decay_that_looks_too_fast_by_chance_is_not_ruled_out():
    rng = np.random.default_rng(9)
    glowing = (rng.random((10, 1500)) < 0.09) * rng.random((10, 1500))
    samples = np.hstack([rng.poisson(1.5 + 12 * glowing), rng.poisson(13.5, (10, 1000))])
    leaks = [fit for fit in map(fit_histogram, samples) if fit.values["leaked_fraction"]]
    assert leaks and all(fit.intervals["decayed_fraction"][1] > 0.09 for fit in leaks)


@pytest.mark.parametrize("glow", [20, 10])
def test_excess_scatter_does_not_rule_out_the_true_cause(glow):
    # Each shot counts 30 times, which makes chance look like evidence.
    rng = np.random.default_rng(8)
    for _ in range(10):
        glowing = (rng.random(500) < 0.05) * rng.random(500)
        counts = np.concatenate([rng.poisson(1 + glow * glowing), rng.poisson(1 + glow, 500)])
        fit = fit_histogram(np.repeat(counts, 30))
        assert fit.intervals["leaked_fraction"][0] == 0 < fit.intervals["decayed_fraction"][1]


@pytest.mark.parametrize("options", [{"model": "decay"}, {"decayed_fraction": 0.001}])
def test_a_bright_level_that_wanders_is_misread_as_often_as_the_fit_says(options):
    # The tally has no noise, which would pass for a leak about once in a hundred draws.
    counts, means = np.arange(50), 2 + stats.norm.ppf(np.arange(0.5, 2000) / 2000, 15, 2)
    darks, brights = stats.poisson.pmf(counts, 2), stats.poisson.pmf(counts[:, None], means).mean(1)
    fit = fit_histogram(counts, np.round(20_000 * (darks + brights)), **options)
    assert fit.ok and "wider than shot noise" in fit.notes[-1]
    for name, truth in (("bright_spread", 2 / 17), ("bright_fraction", 0.5)):
        assert abs(fit.values[name] - truth) < fit.errors[name] < 0.05 * truth
    assert fit.values["leaked_fraction"] == 0
    missed = brights[counts < fit.values["threshold"]].sum()
    assert fit.values["bright_error"] == pytest.approx(missed, rel=0.1)


def test_a_background_that_a_leak_could_hide_is_not_ruled_out():
    # Ions that leak early give the same few counts as a background, so the two trade off.
    rng = np.random.default_rng(7)
    glowing = np.minimum(rng.exponential(1.5, (12, 2000)), 1) * (rng.random((12, 2000)) < 0.5)
    samples = rng.poisson(0.04 + 4 * glowing)
    darkest = min(samples, key=lambda c: fit_histogram(c, model="leak").values["dark_mean"])
    fit = fit_histogram(darkest, model="leak", profiled=["dark_error"])
    assert fit.values["threshold"] == 1 and fit.values["dark_error"] < 0.01
    assert fit.intervals["dark_error"][1] > 1 - np.exp(-0.04)


def test_the_search_for_a_leak_does_not_stall():
    # Drawn with 40 % bright ions, of which a third leak. One plain search ends far from its goal.
    times = [2825, 402, 146, 161, 191, 214, 226, 234, 204, 158, 108, 69, 32, 15, 12, 1, 2]
    fit = fit_histogram(range(len(times)), times)
    assert near(fit, "bright_fraction", 0.4) and fit.values["decayed_fraction"] == 0


def test_the_three_levels_of_two_ions_are_not_ok():
    rng = np.random.default_rng(5)
    fit = fit_histogram(rng.poisson(0.5 + 30 * rng.binomial(2, 0.5, 3000)))
    assert fit.misfit and not fit.ok


def test_one_level_is_no_signal():
    rng = np.random.default_rng(2)
    flickering = rng.poisson(rng.normal(20, 2, 5000))
    for counts in ([], [0] * 50, rng.poisson(0.4, 2000), rng.poisson(20, 2000), flickering):
        assert "no signal" in fit_histogram(counts).reason
    for bad in ([1, -1], [1.5], [np.nan], [1e9]):
        with pytest.raises(InputError, match="count"):
            fit_histogram(bad)
