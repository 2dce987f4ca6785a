"""The paper's closed forms, against reference values, quadrature and brute-force search."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from modcool_artiq.calibration.theory import bayes
from modcool_artiq.calibration.theory.doppler import DopplerCooling
from modcool_artiq.calibration.theory.energy import (
    best_alpha,
    best_epsilon,
    classical_energy,
    classical_optimum,
    entropy_bound,
    excess_over_bound,
    quantum_energy,
    thermal_entropy,
)
from modcool_artiq.errors import InputError


def best_energy(nbar, epsilon):
    return quantum_energy(nbar, best_alpha(nbar, epsilon), epsilon)


@pytest.mark.parametrize(
    ("nbar", "alpha", "epsilon", "after"),
    [
        (0.5, 0.43086, 0.28003, 0.28556),
        (2, 0.68318, 0.21283, 1.15713),
        (14.7, 1.67254, 0.090552, 9.12163),
        (34, 2.51924, 0.060176, 21.31407),
        (1000, 13.56583, 0.011178, 631.937),
    ],
)
def test_reference_optimum(nbar, alpha, epsilon, after):
    found = best_epsilon(nbar)
    assert found == pytest.approx(epsilon, rel=5e-5)
    assert best_alpha(nbar, found) == pytest.approx(alpha, abs=5e-6)
    assert best_energy(nbar, found) - 0.5 == pytest.approx(after, rel=1e-6, abs=5e-6)


@pytest.mark.parametrize(("nbar", "alpha", "epsilon"), [(0, 0.3, 0.4), (34, -2.5, 0.06)])
def test_classical_energy_is_the_average_over_outcomes(nbar, alpha, epsilon):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    q = nodes * math.sqrt((nbar + 0.5) / 2)
    plus = (1 - np.sin(4 * epsilon * q)) / 2
    square = np.average(plus * (q + alpha) ** 2 + (1 - plus) * (q - alpha) ** 2, weights=weights)
    assert classical_energy(nbar, alpha, epsilon) == pytest.approx(2 * square, rel=1e-12)


@pytest.mark.parametrize("nbar", [1e-5, 0.01, 0.3, 5, 200, 10_000])
def test_no_other_round_cools_better(nbar):
    epsilon = best_epsilon(nbar)
    alpha, lowest = best_alpha(nbar, epsilon), best_energy(nbar, epsilon)
    assert 0.5 < lowest < nbar + 0.5
    others = [*np.geomspace(1e-4, 3, 300), 0.999 * epsilon, 1.001 * epsilon]
    assert min(best_energy(nbar, other) for other in others) > lowest
    assert min(quantum_energy(nbar, scale * alpha, epsilon) for scale in (0.999, 1.001)) > lowest


def test_hot_limit_is_classical():
    nbar = 10_000
    s, epsilon = math.sqrt((nbar + 0.5) / 2), best_epsilon(nbar)
    assert epsilon == pytest.approx(1 / (4 * s), rel=1e-7)
    assert best_alpha(nbar, epsilon) == pytest.approx(s / math.sqrt(math.e), rel=1e-7)
    assert best_energy(nbar, epsilon) / (nbar + 0.5) == pytest.approx(1 - 1 / math.e, rel=1e-7)


def test_cold_limit():
    # With u = 4ε², a round takes u(2n̄ − 3u²/8) from the energy, which peaks at u = 4√n̄/3.
    assert best_epsilon(1e-10) == pytest.approx((1e-10 / 9) ** 0.25, rel=1e-4)
    assert best_epsilon(0) == 0
    assert best_energy(0, 0) == 0.5


@pytest.mark.parametrize("nbar", [-0.1, math.nan, math.inf, "34"])
def test_bad_nbar_is_refused(nbar):
    with pytest.raises(InputError, match="nbar"):
        best_epsilon(nbar)


@pytest.mark.parametrize("scale", [1, 0.5**0.5])
def test_classical_optimum_is_the_lowest_of_a_search(scale):
    alpha, epsilon = classical_optimum(34, scale)
    found = optimize.minimize(lambda x: classical_energy(34, *x), [2, 0.05], tol=1e-10)
    assert epsilon == pytest.approx(scale * found.x[1], rel=1e-5)
    best = optimize.minimize_scalar(lambda x: classical_energy(34, x, epsilon))
    assert alpha == pytest.approx(best.x, rel=1e-6)


def test_bayesian_densities_are_those_of_sampled_ions():
    rng, (alpha, epsilon) = np.random.default_rng(0), (2.0, 0.07)
    q = rng.normal(0, math.sqrt(34.5 / 2), 400_000)
    minus = rng.random(q.size) < np.cos(2 * epsilon * q - np.pi / 4) ** 2  # Kraus operator²
    grid = np.linspace(-30, 30, 3001)
    for sample, density in [
        (q[minus], bayes.posterior_density(grid, 34, epsilon, -1)),
        (q[~minus], bayes.posterior_density(grid, 34, epsilon, 1)),
        (q + np.where(minus, -alpha, alpha), bayes.contracted_density(grid, 34, alpha, epsilon)),
    ]:
        cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert np.searchsorted(np.sort(sample), grid) / sample.size == pytest.approx(
            cumulative, abs=0.004
        )
    energy = 2 * integrate.trapezoid(grid**2 * density, grid)
    assert energy == pytest.approx(classical_energy(34, alpha, epsilon), rel=1e-7)


@pytest.mark.parametrize("nbar", [0, 0.2, 3, 34])
def test_entropy_and_its_bound_against_sums_over_levels(nbar):
    def entropy(mean):
        return stats.entropy((mean / (mean + 1)) ** np.arange(2000))

    assert thermal_entropy(nbar) == pytest.approx(entropy(nbar), abs=1e-10)
    assert entropy(entropy_bound(nbar)) == pytest.approx(max(entropy(nbar) - math.log(4), 0))
    assert entropy_bound(nbar, 0) == pytest.approx(nbar)
    assert excess_over_bound(nbar) >= 1


def test_a_hot_round_is_2_53_times_the_entropy_bound():
    assert entropy_bound(1e4) + 0.5 == pytest.approx((1e4 + 0.5) / 4)
    assert excess_over_bound(1e4) == pytest.approx(4 * (1 - 1 / math.e))


@pytest.mark.parametrize("detuning", [-5e6, -11.5e6, -40e6])
def test_doppler_cooling_against_the_whole_lorentzian(detuning):
    beam, nbar = DopplerCooling(0.005, 1.7e6, 23e6, detuning), 10
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def change(nbar):
        p = nodes * math.sqrt((nbar + 0.5) / 2)
        line = 1 / (23e6**2 + 4 * (detuning - 2 * 0.005 * 1.7e6 * p) ** 2)
        return np.average((p + 0.005) ** 2 - p**2, weights=weights * line)

    assert beam.energy_after_absorption(nbar, 0.3) - 10.5 == pytest.approx(0.3 * change(nbar), 1e-3)
    assert beam.energy_after_round(nbar) - 10.5 == pytest.approx(2 * change(nbar), rel=1e-3)
    assert beam.limit == pytest.approx(optimize.brentq(change, 0, 50) + 0.5, rel=1e-3)


def test_doppler_limit_is_lowest_at_half_a_linewidth():
    def limit(detuning):
        return DopplerCooling(0.09, 1.7e6, 23e6, detuning).limit

    best = optimize.minimize_scalar(limit, bounds=(-50e6, -1e6))
    assert (best.x, best.fun) == pytest.approx((-11.5e6, 23 / (4 * 1.7)), rel=1e-5)
    with pytest.raises(InputError, match="must be red"):
        limit(1e6)
