"""n̄ from a red and a blue sideband, and the heating rate, on sums over Fock states."""

import numpy as np
import pytest
from scipy import stats

from modcool_artiq import InputError
from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio

LEVELS = np.arange(300)
DETECTION = Detection(0.02, 0.04)


def pairs(populations, angles, shots, rng=None):
    counts = []
    for step in (0, 1):
        excited = np.sin(np.outer(angles, np.sqrt(LEVELS + step)) / 2) ** 2 @ populations
        bright = 0.98 * (1 - excited) + 0.04 * excited
        counts += [rng.binomial(shots, bright) if rng else shots * bright, shots]
    return counts


def thermal(nbar):
    return stats.geom.pmf(LEVELS + 1, 1 / (1 + nbar))


@pytest.mark.parametrize("nbar", [0, 0.07, 2.5])
@pytest.mark.parametrize("angles", [[np.pi], np.linspace(0, 9, 12)])
def test_the_ratio_gives_a_thermal_nbar(nbar, angles):
    fit = fit_sideband_ratio(*pairs(thermal(nbar), angles, 5000), detection=DETECTION)
    assert fit.ok and fit.values["nbar"] == pytest.approx(nbar, abs=2e-3)
    assert fit.errors["nbar"] > 0


def test_the_error_of_one_pair_is_the_propagated_one():
    fit = fit_sideband_ratio(8000, 10_000, 4000, 10_000)
    ratio_error = np.sqrt(0.8 / 0.2 / 1e4 + 0.4 / 0.6 / 1e4) / 3
    assert fit.values["nbar"] == pytest.approx(0.5, abs=1e-3)
    assert fit.errors["nbar"] == pytest.approx(ratio_error * 1.5**2, rel=0.02)


def test_pairs_that_give_no_nbar():
    assert "swapped" in fit_sideband_ratio(40, 200, 160, 200).reason
    assert "too hot" in fit_sideband_ratio(104, 200, 100, 200).reason
    assert "no signal" in fit_sideband_ratio(200, 200, 199, 200).reason
    assert "too few" in fit_sideband_ratio([0], [0], [3], [9]).reason
    fock = pairs(1.0 * (LEVELS == 1), np.linspace(0, 12, 25), 500)
    assert not fit_sideband_ratio(*fock, detection=DETECTION).ok
    with pytest.raises(InputError, match="equally long"):
        fit_sideband_ratio([1, 2], 5, [1], 5)


def test_heating_with_equal_errors_is_the_textbook_line():
    wait, nbar = np.linspace(0, 0.1, 5), np.array([0.11, 0.34, 0.62, 0.83, 1.12])
    fit = fit_heating_rate(wait, nbar, np.full(5, 0.05))
    best, covariance = np.polyfit(wait, nbar, 1, w=np.full(5, 20), cov="unscaled")
    assert [*fit.values.values()] == pytest.approx(best)
    assert [*fit.errors.values()] == pytest.approx(np.sqrt(covariance.diagonal()))
    bare = fit_heating_rate(wait, nbar)
    assert bare.errors["heating_rate"] == pytest.approx(stats.linregress(wait, nbar).stderr)


def test_errors_that_grow_with_nbar_do_not_bias_the_rate():
    rng, wait = np.random.default_rng(0), np.linspace(0, 0.2, 8)
    draws = rng.normal(0.1 + 10 * wait, 0.15 * (0.6 + 10 * wait), (700, 8))
    rates = [fit_heating_rate(wait, y, 0.15 * (y + 0.5)).values["heating_rate"] for y in draws]
    assert np.mean(rates) == pytest.approx(10, abs=0.2)  # Weights taken as given yield 9.5.


def test_heating_says_what_it_could_not_do():
    wait, errors = np.arange(5.0), np.full(5, 0.1)
    assert "1 of 5" in fit_heating_rate(wait, [0, 1, np.nan, 3, 4], errors).notes[0]
    assert "falls" in fit_heating_rate(wait, 5 - wait, errors).reason
    assert "upper limit" in fit_heating_rate(wait, np.ones(5), errors).notes[0]
    assert "too few" in fit_heating_rate([1, 1], [1, 2], [1, 1]).reason
    assert not fit_heating_rate(wait, [0, 5, 0.2, 6, 0.1], errors).ok
