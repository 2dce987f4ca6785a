import numpy as np
import pytest
from scipy import linalg, special

from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.analysis.fits.motion.thermometry import (
    Coupling,
    fit_thermometry,
    readout_probability,
    scan_range,
)
from modcool_artiq.coupling import mode_nbar, sideband_elements
from modcool_artiq.errors import InputError

COUPLINGS = {"gaussian": None, "full": Coupling()}


def thermal(nbar, levels):
    return (nbar / (nbar + 1)) ** np.arange(levels) / (nbar + 1)


def scan(nbar):
    return np.linspace(0, scan_range(nbar), 41)


@pytest.mark.parametrize("order", [-2, -1, 0, 1, 3])
def test_sideband_elements_are_those_of_the_matrix_exponential(order):
    a = np.diag(np.sqrt(np.arange(1, 80)), 1)
    kick = linalg.expm(0.3j * (a + a.T))
    expected = [kick[n + order, n] if n + order >= 0 else 0 for n in range(30)]
    elements = sideband_elements(0.3, 30, order) * 1j**order * kick[0, 0]
    assert elements == pytest.approx(expected, abs=1e-12)


def test_sideband_elements_are_stable_at_high_levels():
    n = np.arange(5000)
    expected = 0.05 * special.eval_genlaguerre(n, 1, 0.05**2) / np.sqrt(n + 1)
    assert sideband_elements(0.05, 5000, 1) == pytest.approx(expected, abs=1e-9)


def test_modes_at_one_temperature_follow_bose_and_einstein():
    assert mode_nbar(1, 2) == pytest.approx(1 / 3)
    assert mode_nbar(0, 2) == 0


@pytest.mark.parametrize(("nbar", "doppler"), [(0, None), (51, None), (0.3, 51), (150, None)])
def test_full_model_is_the_direct_sum_over_all_three_modes(nbar, doppler):
    n = np.arange(int(10 * nbar) + 100)
    force = special.eval_genlaguerre(n[:-1], 1, 0.05**2) / np.sqrt(n[1:])
    eigenvalues, vectors = linalg.eigh_tridiagonal(np.zeros(n.size), force)
    spectrum = thermal(nbar, n.size) @ vectors**2
    factors, weights = 1, 1
    for eta, ratio in [(0.02, 2.4 / 1.7), (0.03, 3.2 / 1.7)]:
        radial = mode_nbar(doppler or nbar, ratio)
        levels = int(12 * radial) + 1
        factors = np.outer(factors, special.eval_laguerre(np.arange(levels), eta**2)).ravel()
        weights = np.outer(weights, thermal(radial, levels)).ravel()
    factors = factors / np.average(factors, weights=weights)
    bins = np.round((factors - factors.min()) * 500).astype(int)
    mass = np.bincount(bins, weights)
    centres = np.bincount(bins, weights * factors)[mass > 0] / mass[mass > 0]
    beta = np.linspace(0, 2 * scan_range(nbar), 9)
    chi = [mass[mass > 0] @ np.cos(b * np.outer(centres, eigenvalues)) @ spectrum for b in beta]
    model = readout_probability(beta, nbar, Coupling(doppler_nbar=doppler))
    assert model == pytest.approx((1 + np.array(chi)) / 2, abs=1e-4)


def test_full_model_becomes_gaussian_for_small_eta():
    model = readout_probability(scan(20), 20, Coupling(1e-3, (), ()))
    assert model == pytest.approx((1 + np.exp(-20.5 * scan(20) ** 2)) / 2, abs=2e-5)


@pytest.mark.parametrize(
    ("model", "nbar"),
    [*(("full", n) for n in (0, 0.1, 34, 300)), *(("gaussian", n) for n in (0, 2, 1e4))],
)
def test_fit_finds_its_own_start(model, nbar):
    beta = np.linspace(-1, 1, 41) * scan_range(nbar)
    bright = 1e4 * (0.02 + 0.93 * readout_probability(beta, nbar, COUPLINGS[model]))
    fit = fit_thermometry(beta, bright, 1e4, model=model, detection=Detection(0.05, 0.02))
    assert fit.ok
    assert fit.values["nbar"] == pytest.approx(nbar, rel=1e-3, abs=1e-4)


def test_intervals_and_errors_match_the_scatter():
    rng = np.random.default_rng(1)
    p = readout_probability(scan(34), 34, Coupling())
    fits = [fit_thermometry(scan(34), rng.binomial(400, p), 400, model="full") for _ in range(500)]
    low, high = np.array([fit.intervals["nbar"] for fit in fits]).T
    assert 0.90 <= np.mean((low < 34) & (high > 34)) <= 0.99
    pulls = [(fit.values["nbar"] - 34) / fit.errors["nbar"] for fit in fits]
    assert np.mean(pulls) == pytest.approx(0, abs=0.2)
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_a_hot_tail_is_a_poor_fit_unless_it_is_fitted():
    beta = scan(0.1)
    bright = 2000 * (0.92 * readout_probability(beta, 0.1) + 0.08 * readout_probability(beta, 5e3))
    plain = fit_thermometry(beta, bright, 2000)
    assert plain.ok
    assert plain.goodness < 1e-6
    fit = fit_thermometry(beta, bright, 2000, tail=True)
    assert fit.values == pytest.approx({"nbar": 0.1, "tail": 0.08}, rel=5e-3)
    assert fit.goodness > 0.5


@pytest.mark.parametrize("tail", [False, True])
@pytest.mark.parametrize("model", COUPLINGS)
@pytest.mark.parametrize("level", [0, 0.5, 1])
def test_flat_scans_are_not_ok(model, level, tail):
    bright = np.random.default_rng(2).binomial(200, level, 41)
    assert "no signal" in fit_thermometry(scan(34), bright, 200, model=model, tail=tail).reason


def test_a_peak_narrower_than_the_step_is_not_ok():
    fit = fit_thermometry(scan(0), 400 * readout_probability(scan(0), 2e4), 400)
    assert not fit.ok
    assert "nbar may lie above" in fit.reason


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_thermometry([0, 1], [1, 1], 1, model="gausian"), "did you mean 'gaussian'"),
        (lambda: fit_thermometry([0, np.inf], [1, 1], 1), "must be finite"),
        (lambda: fit_thermometry([0, 1e6], [1, 1], 1, model="full"), "from 0 to 20"),
        (lambda: readout_probability([0], 1e3, Coupling()), "from 0 to 500"),
        (lambda: Coupling(radial_etas=(0.02,)), "same modes, not 1 and 2"),
        (lambda: Coupling(eta=0), "eta"),
        (lambda: scan_range(-1), "nbar"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
