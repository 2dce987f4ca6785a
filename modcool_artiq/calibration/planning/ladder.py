"""Red-sideband pulses on Fock populations, and the `sideband` strategy that chooses their areas.

A pulse of area θ and a repump move the share sin²(θ gₙ/2) of level n to n − 1, where gₙ = √n at
first order. Coherences never feed back into the populations.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.imperfections import Imperfections, initial_nbars
from modcool_artiq.coupling import Floats, sideband_elements

# Levels for each quantum of a thermal state, and the levels resolved after modular rounds.
_LEVELS_PER_QUANTUM, _SPARE_LEVELS, RESOLVED_LEVELS = 14, 30, 128
_MOST_OPTIMISED_LEVELS = 800
_LONGEST_AREA = 2 * math.pi
_STEPS, _MOST_WORK = 150, 2e7


def thermal_populations(nbar: float, uncertainty: float = 0.0) -> Floats:
    """Return the populations of a thermal state whose n̄ has that relative uncertainty."""
    starts, shares = initial_nbars(nbar, uncertainty)
    levels = np.arange(math.ceil(_LEVELS_PER_QUANTUM * starts.max()) + _SPARE_LEVELS)
    return shares / (starts + 1) @ (starts / (starts + 1))[:, None] ** levels


def populations_of(wigner: Callable[[Floats], Floats]) -> Floats:
    """Return the lowest populations of a state, given its Wigner function on a square grid."""
    spacing = 0.1
    x = np.arange(spacing / 2, math.sqrt(RESOLVED_LEVELS) + 2, spacing)
    weights, argument = 8 * spacing**2 * wigner(x).ravel(), 4 * np.add.outer(x**2, x**2).ravel()
    # Level n has the Wigner function (2/π)(−1)ⁿ exp(−2r²) Lₙ(4r²).
    previous, current, populations = np.zeros_like(argument), np.exp(-argument / 2), []
    for n in range(RESOLVED_LEVELS):
        populations.append(weights @ current)
        previous, current = current, ((argument - 2 * n - 1) * current - n * previous) / (n + 1)
    return np.array(populations)


class Ladder:
    """The pulses' effect on `populations`. Only every `stride`-th level is among them."""

    def __init__(self, populations: Floats, ion: Imperfections, stride: int = 1) -> None:
        self._start, self._levels = populations, np.arange(len(populations))
        count = stride * len(populations)
        raising = sideband_elements(ion.eta, count, 1) / ion.eta if ion.eta else None
        couplings = np.sqrt(np.arange(1, count + 1)) if raising is None else raising
        self.couplings: Floats = np.concatenate([[0], couplings])[:count:stride]
        # Heating is counted for a π pulse, which lasts as long as a displacement by π/2.
        heating = ion.heating_rate * (ion.repump_time + ion.unit_time * math.pi / 2)
        # A kick of δ quanta swaps δ(n + 1) between n and n + 1, up to what one step can hold.
        self._recoil, self._heating = (
            np.minimum(quanta * self._levels[1:], 0.4) if quanta else None
            for quanta in (ion.recoil, heating)
        )

    def play(self, areas: Sequence[float] | Floats) -> Iterator[Floats]:
        """Yield the populations after each pulse."""
        populations = self._start
        for area in areas:
            populations = self._step(populations, np.sin(area * self.couplings / 2) ** 2)
            yield populations

    def evaluate(self, areas: Floats, objective: str) -> tuple[float, Floats]:
        """Return n̄ or 1 − P(0) after the pulses, and its derivative by their areas."""
        angles = np.outer(areas, self.couplings)
        shares, history = (1 - np.cos(angles)) / 2, [self._start]
        for share in shares:
            history.append(self._step(history[-1], share))
        adjoint = (self._levels if objective == "mean" else self._levels > 0).astype(float)
        cost = float(history.pop() @ adjoint)
        gains = np.empty_like(angles)
        for pulse in reversed(range(len(areas))):
            adjoint = _spread(adjoint, self._heating)
            gains[pulse] = np.roll(_spread(adjoint, self._recoil), 1) - adjoint
            adjoint = adjoint + shares[pulse] * gains[pulse]
        return cost, (gains * history * np.sin(angles)) @ self.couplings / 2

    def _step(self, populations: Floats, share: Floats) -> Floats:
        moved = populations * share
        lowered = np.concatenate([moved[1:], moved[:1]])  # Nothing leaves the ground state.
        return _spread(populations - moved + _spread(lowered, self._recoil), self._heating)


def _spread(values: Floats, rates: Floats | None) -> Floats:
    if rates is None:
        return values
    flow, values = rates * (values[:-1] - values[1:]), values.copy()
    values[:-1] -= flow
    values[1:] += flow
    return values


def best_areas(populations: Floats, pulses: int, objective: str, ion: Imperfections) -> Floats:
    """Return the areas of so many pulses that leave the least n̄, or the most P(0)."""
    if objective == "ground":  # Higher levels cannot get there.
        populations = populations[: pulses + 2]
    # A very hot ion is planned in blocks, of so many levels and as many equal pulses.
    stride = math.ceil(len(populations) / _MOST_OPTIMISED_LEVELS)
    blocks = np.add.reduceat(populations, np.arange(0, len(populations), stride))
    ladder = Ladder(np.maximum(blocks, 0), ion, stride)
    count = math.ceil(pulses / stride)
    # Start from the best of the ramps of π pulses that walk down from some level to some other.
    strongest = np.maximum.accumulate(ladder.couplings)
    ends = np.unique(np.geomspace(1, len(blocks) - 1, 7).round())
    ramps = [np.linspace(top, low, count) for top in ends for low in ends[ends <= top]]
    guesses = [np.pi / np.interp(ramp, np.arange(len(blocks)), strongest) for ramp in ramps]
    guess = min(guesses, key=lambda areas: ladder.evaluate(areas, objective)[0])

    def evaluate(logs: Floats) -> tuple[float, Floats]:
        areas = guess * np.exp(logs)
        cost, slope = ladder.evaluate(areas, objective)
        return math.log(cost + 1e-6), slope * areas / (cost + 1e-6)

    steps = min(_STEPS, round(_MOST_WORK / (count * len(blocks))))
    bounds = [(-2.0, high) for high in np.log(_LONGEST_AREA / guess)]
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "gtol": 1e-8}
    logs = scipy.optimize.minimize(
        evaluate, np.zeros(count), jac=True, bounds=bounds, options=options
    ).x
    return np.repeat(guess * np.exp(logs), stride)[-pulses:]
