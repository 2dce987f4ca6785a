"""Faults that labs' scans have, and the sound scans that look like them."""

import dataclasses
import re

import numpy as np
import pytest

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.fits.motion.sideband import fit_sideband_flop
from modcool_artiq.analysis.fits.spin.histogram import fit_histogram
from modcool_artiq.analysis.fits.spin.rabi import fit_rabi
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance

X = np.arange(121) * 1e3


def draw(probability, shots=400, seed=0):
    return np.random.default_rng(seed).binomial(shots, probability), shots


def expected(probability, shots=400):
    """Return counts without noise, for a claim that chance could upset."""
    return probability * shots, shots


def lorentzian(detuning, width):
    return 1 / (1 + (2 * detuning / width) ** 2)


def pi_pulse(detuning, width):
    rabi = 0.5 * width / 0.8
    return rabi**2 / (rabi**2 + detuning**2) * np.sin(np.pi / 2 * np.hypot(1, detuning / rabi)) ** 2


def noted(fit, words):
    return next((note for note in fit.notes if words in note), "")


def kilohertz(text):
    return [float(number) for number in re.findall(r"(-?[\d.]+) kHz", text)]


@pytest.mark.parametrize(("line", "counts_dark"), [(0, True), (0.15, False)])
def test_a_dark_spell_is_not_a_line(line, counts_dark):
    bright = 0.93 - line * lorentzian(X - 90e3, 12e3)
    bright[30:35], bright[35] = 0.03, 0.5
    fit = fit_resonance(X, *draw(1 - bright if counts_dark else bright))
    assert not fit.ok and "dark from 30 kHz to 35 kHz" in fit.reason
    assert kilohertz(noted(fit, "more line")) == pytest.approx([90] * bool(line), abs=5)


def test_a_spell_too_short_to_have_a_shape_is_ok_only_alone():
    dip = np.ones(X.size)
    dip[40:43] = 0.5, 0.02, 0.5
    alone = fit_resonance(X, *expected(0.95 * dip))
    assert alone.ok and noted(alone, "may be a spell")
    beside = fit_resonance(X, *expected(dip * (0.95 - 0.1 * lorentzian(X - 90e3, 10e3))))
    assert not beside.ok and "may be a spell" in beside.reason


@pytest.mark.parametrize("line", [0, 0.15])
def test_a_short_spell_is_not_rescued_by_a_flat_topped_line(line):
    bright = 0.95 - line * lorentzian(X[:81] - 60e3, 5e3)
    bright[20:22] = 0.01
    assert not fit_resonance(X[:81], *draw(bright, 100)).ok


@pytest.mark.parametrize("shape", [lorentzian, pi_pulse])
@pytest.mark.parametrize("width", [2.2e3, 4e3])
def test_a_narrow_line_of_full_depth_is_kept(shape, width):
    fit = fit_resonance(X, *draw(0.98 - 0.96 * shape(X - 60.3e3, width)))
    assert fit.ok and fit.values["centre"] == pytest.approx(60.3e3, abs=300)
    assert not noted(fit, "more line")


@pytest.mark.parametrize(("width", "depth"), [(5e3, 0.6), (2e3, 0.96)])
def test_a_carriers_sidebands_are_named_and_vouch_for_it(width, depth):
    sidebands = lorentzian(X - 20e3, 3e3) + lorentzian(X - 100e3, 3e3)
    fit = fit_resonance(X, *draw(0.98 - depth * pi_pulse(X - 60e3, width) - 0.15 * sidebands))
    assert fit.ok and fit.values["centre"] == pytest.approx(60e3, abs=500)
    assert kilohertz(noted(fit, "2 more lines")) == pytest.approx([20, 100], abs=2)


def test_a_width_that_the_steps_do_not_resolve_has_an_interval_that_holds_it():
    x = X[:15]
    fit = fit_resonance(x, *expected(0.995 - 0.7 * pi_pulse(x - 7.25e3, 1.3e3), 100))
    assert fit.ok and noted(fit, "do not resolve")
    assert fit.values["width"] < 0.9e3 and fit.intervals["width"][1] > 1.3e3


def test_fine_steps_across_the_line_resolve_it_however_coarse_the_wings():
    x = np.concatenate([X[:50:4], np.linspace(50e3, 54e3, 9), X[56:100:4]])
    fit = fit_resonance(x, *draw(0.95 - 0.5 * lorentzian(x - 52e3, 2e3)))
    assert fit.ok and not noted(fit, "do not resolve")


def test_a_flat_topped_line_in_a_short_scan_is_found():
    bright = np.ones(11)
    bright[3:6] = 0.7
    fit = fit_resonance(X[:11], *expected(bright, 100))
    assert fit.ok and noted(fit, "flat-topped")
    assert fit.values["centre"] == pytest.approx(4e3, abs=50)


@pytest.mark.parametrize(("cycles", "is_open"), [(0.4, True), (3, False)])
def test_a_late_window_must_be_long_enough_to_count_the_cycles(cycles, is_open):
    time = (6.1 + np.linspace(0, cycles, 41)) / 200e3
    fit = fit_rabi(time, *expected(0.5 + 0.3 * np.cos(2 * np.pi * 200e3 * time), 100))
    assert ("cycles is open" in fit.reason, fit.ok) == (is_open, not is_open)
    assert fit.values["rabi_frequency"] == pytest.approx(200e3, rel=1e-3)


def test_a_late_window_does_not_rest_on_a_dead_time_of_zero():
    time = np.linspace(20e-6, 24e-6, 41)
    counts = expected(0.5 + 0.45 * np.cos(2 * np.pi * 240e3 * (time - 0.4e-6)), 400)
    fit = fit_rabi(time, *counts)
    assert fit.values["rabi_frequency"] == pytest.approx(240e3, abs=fit.errors["rabi_frequency"])
    given = fit_rabi(time, *counts, dead_time=0.4e-6)
    assert given.ok and given.errors["rabi_frequency"] < fit.errors["rabi_frequency"] / 5


@pytest.mark.parametrize(("ions", "light"), [(2, 7), (3, 14)])
def test_overlapping_levels_of_several_ions_are_told_apart(ions, light):
    rng = np.random.default_rng(0)
    fit = fit_histogram(rng.poisson(0.3 + light * rng.binomial(ions, 0.5, 6000)))
    assert not fit.ok and f"{ions + 1} levels" in fit.reason
    assert fit.summary()["threshold"] is None
    for bright in range(ions + 1):
        name = f"level_{bright}"
        assert fit.values[name] == pytest.approx(0.3 + light * bright, abs=4.5 * fit.errors[name])
        assert fit.errors[name] < 0.3


@pytest.mark.parametrize("mark", [0, 99])
def test_a_stand_in_for_a_failed_nbar_does_not_pass_for_scatter(mark):
    wait, nbar = np.arange(6) * 0.01, np.array([0.21, 0.48, 0.83, 1.07, 1.44, 1.69])
    assert fit_heating_rate(wait, nbar).ok
    nbar[4] = mark
    fit = fit_heating_rate(wait, nbar)
    assert not fit.ok and "after 0.04 s" in fit.reason


@pytest.mark.parametrize(
    ("nbar", "is_ok"),
    [
        ([0.08, 0.56, 1.07, 1.63, 999, 999], False),
        ([0.08, 0.56, 999, 1.63, 999, 2.6], False),
        ([0.08, 1.07, 99], False),
        ([0.09, 0.19, 0.25, 0.35, 0.41, 0], False),
        ([0.1, 31, 95, 110, 190, 205], True),  # A hot trap's points scatter by many quanta.
        ([0.03, 0, 0.01, 0.05, 0, 0.04], True),  # A cold ion's fit may end on its bound.
    ],
)
def test_stand_ins_that_hide_each_other_or_stand_among_small_values(nbar, is_ok):
    assert fit_heating_rate(0.02 * np.arange(len(nbar)), nbar).ok == is_ok


def test_no_fit_is_ok_once_its_interval_says_nothing():
    fit = Fit(True, "", {"p0": 1.0}, {"p0": 0.1}, {"p0": (0.6, 1.0)})
    vague = dataclasses.replace(fit, intervals={"p0": (0.0, 1.0)})
    assert fit.ok and not vague.ok and "from 0.00 to 1.00" in vague.reason


def dying_flop(points, shots, **options):
    time = np.linspace(0, 2.8e-3, points)
    bright = 0.5 + 0.49 * np.cos(2 * np.pi * 1.5e3 * time) * np.exp(-3000 * time)
    counts = expected(bright, shots)
    return fit_sideband_flop(time, *counts, decay="exponential", levels=2, **options)


def test_a_flop_that_dies_before_it_shows_the_levels_is_not_ok():
    fit = dying_flop(21, 40, rabi_frequency=1.5e3)
    assert not fit.ok and "the data leave" in fit.reason


def test_a_cold_flop_that_dies_quickly_is_not_taken_for_a_hot_one():
    fit = dying_flop(41, 1000, intervals=False)
    assert fit.ok and fit.values["p0"] > 0.99
