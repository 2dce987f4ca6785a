"""Find the constants of the `composite` strategy: its starting shapes and its fixed endings.

Each line compares what the package has stored with what a fresh search finds.
"""

import numpy as np
from scipy.optimize import minimize

from modcool_artiq.calibration.planning.modular.pulse_trains import MeasurementTrains
from modcool_artiq.calibration.planning.modular.shapes import ENDINGS, SHAPES
from modcool_artiq.calibration.planning.populations import thermal_populations
from modcool_artiq.coupling import Floats

# The shapes are for a hot thermal ion, whose positions are in units of its width s.
POSITIONS = np.arange(0.05, 6, 0.1)
WEIGHTS = np.exp(-(POSITIONS**2) / 2) / np.exp(-(POSITIONS**2) / 2).sum()
# Back-action counts as much as it does at n̄ = 36.
BACK_ACTION = 0.003
# A shape is sought from so many random starts for each of its pulses. They have an angle 4εs and a
# phase in these ranges, in radians.
STARTS_PER_PULSE = 6
LOWEST_START = [[0.5], [-3]]
HIGHEST_START = [[3.5], [3]]

# The endings are for an ion at n̄ = 0.4, of which 2 % has been left behind at n̄ = 4.
LEVELS = np.arange(44)
COLD_ION = 0.98 * (0.4 / 1.4) ** LEVELS / 1.4 + 0.02 * thermal_populations(4)[: len(LEVELS)]
# The search for an ending starts from these (α, ε, ε′). Its last round has no ε′.
FIRST_ROUNDS = (0.4, 0.2, 0.3)
LAST_ROUND = (0.2, 0.2, 0)

LOWERING = np.diag(np.sqrt(LEVELS[1:]), 1)
Q_VALUES, Q_VECTORS = np.linalg.eigh((LOWERING + LOWERING.T) / 2)
# Multiplying a matrix by this, element by element, turns phase space by 90°.
QUARTER_TURN = np.outer(1j**LEVELS, (-1j) ** LEVELS)


def energy_factor(shape: Floats) -> tuple[float, Floats]:
    """Return the factor by which a round at its best α lowers a hot ion's energy, and its gradient.

    The `shape` holds the angle 4εs of each measurement pulse, and then the phase of each.
    """
    angles, phases = shape.reshape(2, 1, -1)
    train = MeasurementTrains(angles / 4, phases, POSITIONS)
    alpha = train.signal[0] @ (WEIGHTS * POSITIONS)
    by_epsilon, by_phase = train.gradient(-2 * alpha * WEIGHTS * POSITIONS, BACK_ACTION * WEIGHTS)
    factor = 1 - alpha**2 + BACK_ACTION * train.back_action[0] @ WEIGHTS
    return factor, np.concatenate([by_epsilon[0] / 4, by_phase[0]])


def kick(size: float) -> np.ndarray:
    """Return exp(2i size q) in Fock space, which displaces p by `size`."""
    return (Q_VECTORS * np.exp(2j * size * Q_VALUES)) @ Q_VECTORS.T


def kraus_operators(alpha: float, epsilon: float, epsilon_after: float) -> tuple[Floats, Floats]:
    """Return what one contraction does to the motion, for each state in which the spin ends."""
    measurement, after = kick(epsilon), kick(epsilon_after)
    correction = kick(alpha) * QUARTER_TURN
    # The even part of a pulse leaves the spin alone, and the odd part flips it.
    even = (correction + correction.T).real / 2
    odd = (correction.T - correction).real / 2
    bright = even @ measurement.real - odd @ measurement.imag
    dark = odd @ measurement.real - even @ measurement.imag
    return after.real @ bright + after.imag @ dark, after.real @ dark - after.imag @ bright


def final_nbar(ending: Floats) -> float:
    """Return the cold ion's n̄ after an `ending`, which holds α, ε and ε′ of each round in turn."""
    rho = np.diag(COLD_ION)
    for sizes in ending.reshape(-1, 3):
        operators = kraus_operators(*sizes)
        for _quadrature in ("q", "p"):
            rho = sum(operator @ rho @ operator.T for operator in operators) * QUARTER_TURN.real
    return float(LEVELS @ rho.diagonal())


def compare_shapes() -> None:
    """Print each stored shape's energy factor, and the best that a search finds."""
    rng = np.random.default_rng(0)
    for pulses, shape in SHAPES.items():
        starts = rng.uniform(LOWEST_START, HIGHEST_START, (STARTS_PER_PULSE * pulses, 2, pulses))
        fits = [minimize(energy_factor, x.ravel(), jac=True, method="L-BFGS-B") for x in starts]
        best = min(fits, key=lambda fit: fit.fun)
        stored, _ = energy_factor(np.array([*shape.angles, *shape.phases]))
        print(f"{pulses} pulses: stored factor {stored:.4f}, found {best.fun:.4f} at {best.x}")


def compare_endings() -> None:
    """Print the n̄ that each stored ending leaves, and the least that a search finds."""
    for ending in ENDINGS:
        stored = np.array([(item.alpha, item.epsilon, item.epsilon_after) for item in ending])
        start = np.array([FIRST_ROUNDS] * (len(ending) - 1) + [LAST_ROUND]).ravel()
        bounds = [(0, 1 if size else 0) for size in start]
        best = minimize(lambda x: np.log(final_nbar(x)), start, bounds=bounds, tol=1e-6)
        print(
            f"{len(ending)} rounds: stored n̄ {final_nbar(stored):.4f}, "
            f"found {np.exp(best.fun):.4f} at {best.x}"
        )


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True, linewidth=120)
    compare_shapes()
    compare_endings()
