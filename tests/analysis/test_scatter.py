"""Scatter beyond shot noise widens a fit's errors, and a model that fails is not ok."""

import numpy as np
import pytest
from long_tests import long

from modcool_artiq.analysis.fits.scatter import Residuals, repeated_misfit
from modcool_artiq.analysis.fits.spin.rabi import fit_rabi
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance

TIME, DETUNING = np.linspace(0, 30e-6, 37), np.linspace(-60e3, 60e3, 37)
RABI, CENTRE = 80e3, 7e3


def flop(rng, noise=0.0, jitter=0.0):
    rabi = RABI * (1 + jitter * rng.normal(size=TIME.size))
    bright = 0.5 + 0.42 * np.cos(2 * np.pi * rabi * TIME) + noise * rng.normal(size=TIME.size)
    return rng.binomial(400, bright.clip(0, 1))


def line(centre=CENTRE):
    return 0.95 - 0.7 / (1 + ((DETUNING - centre) / 9e3) ** 2)


@pytest.mark.parametrize(("noise", "jitter"), [(0, 0), (0.07, 0), (0, 0.02)])
@long
def test_errors_match_the_spread_of_repeated_fits(noise, jitter):
    rng = np.random.default_rng(0)
    fits = [fit_rabi(TIME, flop(rng, noise, jitter), 400, profiled=[]) for _ in range(250)]
    assert np.mean([fit.ok for fit in fits]) > 0.98
    pulls = [(fit.values["rabi_frequency"] - RABI) / fit.errors["rabi_frequency"] for fit in fits]
    # Apart from the noise of 250 fits, this is about 0.9 with even scatter and 1.2 with jitter.
    assert 0.7 < np.std(pulls) < 1.45
    told = np.mean(["widened" in fit.summary()["note"] for fit in fits])
    assert told > 0.95 if noise or jitter else told < 0.15


@long
def test_a_wandering_line_is_judged_by_its_flanks():
    rng = np.random.default_rng(1)
    draws = [rng.binomial(400, line(rng.normal(CENTRE, 2e3, DETUNING.size))) for _ in range(400)]
    fits = [fit_resonance(DETUNING, draw, 400, profiled=[]) for draw in draws]
    spread = np.std([fit.values["centre"] for fit in fits])
    assert np.mean([fit.errors["centre"] for fit in fits]) == pytest.approx(spread, rel=0.25)


def test_data_that_the_model_cannot_describe_are_not_ok():
    rng = np.random.default_rng(2)
    lost = np.where(TIME < 24e-6, flop(rng), 2)
    beating = rng.binomial(400, 0.5 + np.cos(2 * np.pi * np.outer(TIME, [8e4, 2e5])) @ [0.25, 0.2])
    step = rng.binomial(400, np.where(DETUNING < -20e3, 0.9, 0.02))
    two_lines = rng.binomial(400, line(-25e3) + line(25e3) - 0.95)
    fits = [fit_rabi(TIME, bright, 400) for bright in (lost, beating)]
    fits += [fit_resonance(DETUNING, bright, 400) for bright in (step, two_lines)]
    assert not any(fit.ok for fit in fits)
    assert "vary beyond shot noise" in fit_resonance(DETUNING, flop(rng), 400).reason
    assert "does not describe" in fits[0].reason and fits[0].misfit


def test_a_shape_that_is_a_little_off_is_ok_at_any_number_of_shots():
    fit = fit_resonance(DETUNING, 1e6 * (0.95 - 0.7 * np.exp(-((DETUNING / 15e3) ** 2))), 1e6)
    assert fit.ok and fit.goodness < 1e-9 and fit.notes


SHORT = np.linspace(-1, 1, 13)
PARABOLA = np.array([SHORT**0, SHORT, SHORT**2])


def left_by_a_parabola(values):
    return values - np.polyval(np.polyfit(SHORT, values, 2), SHORT)


def test_a_pattern_shows_in_a_short_scan_and_seldom_by_chance():
    def refused(values):
        residuals = Residuals.normal(left_by_a_parabola(values), np.full(13, 0.01), PARABOLA)
        return "in a pattern" in residuals.misfit(1.0)

    rng = np.random.default_rng(3)
    assert refused(0.25 * np.cos(6 * SHORT))
    assert 0.002 < np.mean([refused(rng.normal(0, 0.2, 13)) for _ in range(5000)]) < 0.017


def test_two_scans_that_miss_alike_fail_the_model_and_scatter_seldom_does():
    def refused(shared, scatter):
        first, second = (left_by_a_parabola(shared + rng.normal(0, scatter, 13)) for _ in "ab")
        return bool(repeated_misfit(first, second, 1.0))

    rng, jagged = np.random.default_rng(4), (-1.0) ** np.arange(13)
    assert all(refused(0.15 * jagged, 0.03) for _ in range(50))
    assert not any(refused(0.06 * jagged, 0.01) for _ in range(50))
    assert np.mean([refused(0.0, 0.2) for _ in range(4000)]) < 0.02
