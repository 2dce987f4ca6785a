"""The closed forms for one round, against reference values, quadrature and brute-force search."""

import math

import numpy as np
import pytest

from modcool_artiq.calibration.theory import (
    best_alpha,
    best_epsilon,
    classical_energy,
    quantum_energy,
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
