"""Find the constants of the `composite` strategy: its starting shapes and its fixed endings."""

import numpy as np
from scipy.optimize import minimize

from modcool_artiq.calibration.planning.optimiser import ENDINGS, SHAPES
from modcool_artiq.calibration.planning.pulse_trains import Measurement
from modcool_artiq.calibration.planning.sidebands.ladder import thermal_populations
from modcool_artiq.coupling import Floats

# A hot thermal ion, in units of its width. Back-action counts as it does at n̄ = 36.
X = np.arange(0.05, 6, 0.1)
WEIGHTS = np.exp(-(X**2) / 2) / np.exp(-(X**2) / 2).sum()
BACK_ACTION = 0.003

LEVELS = np.arange(44)
LOWERING = np.diag(np.sqrt(LEVELS[1:]), 1)
POSITIONS, VECTORS = np.linalg.eigh((LOWERING + LOWERING.T) / 2)
QUARTER_TURN = np.outer(1j**LEVELS, (-1j) ** LEVELS)
COLD_ION = 0.98 * (0.4 / 1.4) ** LEVELS / 1.4 + 0.02 * thermal_populations(4)[: len(LEVELS)]


def energy_factor(shape: Floats) -> tuple[float, Floats]:
    """Return the factor at the best α, and its gradient by each 4εs and then each phase."""
    sizes, phases = shape.reshape(2, 1, -1)
    train = Measurement(sizes / 4, phases, X)
    alpha = train.signal[0] @ (WEIGHTS * X)
    by_size, by_phase = train.gradient(-2 * alpha * WEIGHTS * X, BACK_ACTION * WEIGHTS)
    factor = 1 - alpha**2 + BACK_ACTION * train.back_action[0] @ WEIGHTS
    return factor, np.concatenate([by_size[0] / 4, by_phase[0]])


def final_nbar(ending: Floats) -> float:
    """Return n̄ after rounds (α, ε, ε′) on the cold ion, in Fock space."""
    rho = np.diag(COLD_ION)
    for sizes in ending.reshape(-1, 3):
        push, first, last = ((VECTORS * np.exp(2j * s * POSITIONS)) @ VECTORS.T for s in sizes)
        push = push * QUARTER_TURN
        even, odd = (push + push.T).real / 2, (push.T - push).real / 2
        up, down = even @ first.real - odd @ first.imag, odd @ first.real - even @ first.imag
        kraus = last.real @ up + last.imag @ down, last.real @ down - last.imag @ up
        for _ in "qp":
            rho = sum(k @ rho @ k.T for k in kraus) * QUARTER_TURN.real
    return float(LEVELS @ rho.diagonal())


def main() -> None:
    rng = np.random.default_rng(0)
    np.set_printoptions(precision=3, suppress=True, linewidth=120)
    for pulses, (_, sizes, phases) in SHAPES.items():
        starts = rng.uniform([[0.5], [-3]], [[3.5], [3]], (6 * pulses, 2, pulses))
        fits = [minimize(energy_factor, x.ravel(), jac=True, method="L-BFGS-B") for x in starts]
        best = min(fits, key=lambda fit: fit.fun)
        stored = energy_factor(np.array([*sizes, *phases]))[0]
        print(f"{pulses} pulses: stored factor {stored:.4f}, found {best.fun:.4f} at {best.x}")
    for ending in ENDINGS:
        start = np.array([(0.4, 0.2, 0.3)] * (len(ending) - 1) + [(0.2, 0.2, 0)]).ravel()
        bounds = [(0, 1 if size else 0) for size in start]
        best = minimize(lambda x: np.log(final_nbar(x)), start, bounds=bounds, tol=1e-6)
        print(
            f"{len(ending)} rounds: stored n̄ {final_nbar(np.array(ending)):.4f}, "
            f"found {np.exp(best.fun):.4f} at {best.x}"
        )


if __name__ == "__main__":
    main()
