"""Red-sideband pulses on Fock populations, and the `sideband` strategy that chooses their areas.

A pulse of area θ and a repump move the share sin²(θ gₙ/2) of level n to n − 1, where gₙ = √n at
first order; a higher sideband moves it further. Coherences never feed back into the populations.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.imperfections import initial_nbars
from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.calibration.theory.damping import damped_rotation, kicked
from modcool_artiq.coupling import Floats

# Levels for each quantum of a thermal state, and the levels resolved after modular rounds.
_LEVELS_PER_QUANTUM, _SPARE_LEVELS, RESOLVED_LEVELS = 14, 30, 128
_MOST_OPTIMISED_LEVELS = 800
_LONGEST_AREA = 2 * math.pi
# The first sideband vanishes at η²n = 3.67. Higher ones join if so many quanta lie near or past it.
_FADING, _STRANDED_QUANTA = 3.0, 0.01
PACES = (0.85, 0.65, 0.45, 0.25)
_STEPS, _MOST_WORK = 150, 1e7


def thermal_populations(nbar: float, uncertainty: float = 0.0) -> Floats:
    """Return the populations of a thermal state whose n̄ has that relative uncertainty."""
    starts, shares = initial_nbars(nbar, uncertainty)
    levels = np.arange(math.ceil(_LEVELS_PER_QUANTUM * starts.max()) + _SPARE_LEVELS)
    ratios = (starts / (starts + 1))[:, None] ** levels
    kept = np.count_nonzero(shares @ ratios > math.exp(-_LEVELS_PER_QUANTUM)) + _SPARE_LEVELS
    return (shares / (starts + 1) @ ratios)[:kept]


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


def level_costs(levels: int, objective: str, spared: int = 0) -> Floats:
    """Return each level's part in n̄ or in 1 − P(0), with the lowest `spared` quanta free."""
    above = np.maximum(np.arange(levels) - spared, 0.0)
    return above if objective == "mean" else np.sign(above)


class Ladder:
    """The pulses' effect on `populations`. Only every `stride`-th level is among them."""

    def __init__(self, populations: Floats, tone: Tone, stride: int = 1) -> None:
        self.start, self.tone, self._stride = populations, tone, stride

    def couplings(self, order: int) -> Floats:
        """Return each level's Rabi frequency on a sideband."""
        return self.tone.couplings(self._stride * len(self.start), order)[:: self._stride]

    def times(self, areas: Floats, orders: Sequence[int]) -> Floats:
        """Return the pulses' lengths."""
        return areas * [self.tone.pulse_time(order) for order in orders]

    def _shares(self, times: Floats, orders: Sequence[int]) -> tuple[Floats, Floats]:
        """Return the share of each level that each pulse moves, and its derivative by log time."""
        tone, stride = self.tone, self._stride
        shares, slopes = np.empty((2, len(times), len(self.start)))
        for order in set(orders):
            rows = np.equal(orders, order)
            time, squares = times[rows, None], self.couplings(order) ** 2
            squares[:order] = 0
            detuned = tone.squared_detunings(stride * len(self.start), order)[::stride]
            angles = time * np.sqrt(squares + detuned)
            kept, passed, _ = damped_rotation(angles, time * tone.decoherence(order))
            blurring = (tone.spread * angles) ** 2
            depth = (1 - 2 * tone.missed) / 2 * squares / np.maximum(squares + detuned, 1e-300)
            contrast = depth * np.exp(-blurring / 2)
            shares[rows] = depth - contrast * kept
            slopes[rows] = contrast * (angles * passed + blurring * kept)
        return shares, slopes

    def _step(self, populations: Floats, share: Floats, order: int, time: float) -> Floats:
        moved = populations * share
        after = populations - moved + kicked(np.roll(moved, -order), self.tone.recoil)
        return kicked(after, self.tone.heating_rate * (time + self.tone.overhead))

    def play(self, areas: Floats, orders: Sequence[int]) -> Iterator[tuple[Floats, float]]:
        """Yield the populations after each pulse, and the share of the ion that it moved."""
        populations = self.start
        for time, order in zip(self.times(areas, orders), orders, strict=True):
            share = self._shares(np.array([time]), [order])[0][0]
            moved = float(populations @ share)
            populations = self._step(populations, share, order, time)
            yield populations, moved

    def evaluate(self, areas: Floats, orders: Sequence[int], costs: Floats) -> tuple[float, Floats]:
        """Return the mean of the levels' `costs` after the pulses, and its slope by log areas."""
        tone, times = self.tone, self.times(areas, orders)
        (shares, slopes), history = self._shares(times, orders), [self.start]
        for step in zip(shares, orders, times, strict=True):
            history.append(self._step(history[-1], *step))
        adjoint, gains, links = costs, np.empty_like(shares), np.arange(1, len(costs))
        by_heating = np.zeros(len(areas))
        for pulse in reversed(range(len(areas))):
            if tone.heating_rate:
                adjoint = kicked(adjoint, tone.heating_rate * (times[pulse] + tone.overhead))
                by_heating[pulse] = -(np.diff(adjoint) * np.diff(history[pulse + 1])) @ links
            gains[pulse] = np.roll(kicked(adjoint, tone.recoil), orders[pulse]) - adjoint
            adjoint = adjoint + shares[pulse] * gains[pulse]
        by_logs = np.sum(gains * history[:-1] * slopes, axis=1)
        return float(history[-1] @ costs), by_logs + by_heating * tone.heating_rate * times

    def improve(
        self, guess: Floats, orders: Sequence[int], costs: Floats, steps: int, price: float = 0.0
    ) -> Floats:
        """Return areas with a lower sum of the cost's logarithm and `price` times the time."""

        def evaluate(logs: Floats) -> tuple[float, Floats]:
            areas = guess * np.exp(logs)
            cost, slope = self.evaluate(areas, orders, costs)
            fees = price * self.times(areas, orders)
            return math.log(cost + 1e-6) + fees.sum(), slope / (cost + 1e-6) + fees

        bounds = [(-2.0, max(high, 0.0)) for high in np.log(_LONGEST_AREA / guess)]
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "gtol": 1e-8}
        logs = scipy.optimize.minimize(
            evaluate, np.zeros(len(guess)), jac=True, bounds=bounds, options=options
        ).x
        return guess * np.exp(logs)


def best_pulses(
    populations: Floats, pulses: int, objective: str, tone: Tone
) -> list[tuple[float, int]]:
    """Return the area and order of so many pulses that leave the least n̄, or the most P(0).

    They drive the first sideband, unless the ion reaches to where that fades.
    """
    fading = round(_FADING / tone.eta**2) if tone.eta else len(populations)
    higher = populations[fading:].sum() * fading > _STRANDED_QUANTA
    if objective == "ground":  # Higher levels cannot get there.
        populations = populations[: pulses * (max(tone.orders) if higher else 1) + 2]
    # A very hot ion is planned in blocks, of so many levels and as many equal pulses.
    stride = math.ceil(len(populations) / _MOST_OPTIMISED_LEVELS)
    blocks = np.add.reduceat(populations, np.arange(0, len(populations), stride))
    ladder = Ladder(np.maximum(blocks, 0), tone, stride)
    count, costs = math.ceil(pulses / stride), level_costs(len(blocks), objective)
    # Start from the best of the ramps of π pulses that walk down from some level to some other.
    strongest = np.maximum.accumulate(ladder.couplings(1)) * tone.pulse_time(1)
    ends = np.unique(np.geomspace(1, len(blocks) - 1, 7).round())
    ramps = [np.linspace(top, low, count) for top in ends for low in ends[ends <= top]]
    levels = np.arange(len(blocks))
    guesses = [(np.pi / np.interp(ramp, levels, strongest), [1] * count) for ramp in ramps]
    if higher:
        guesses += [walk(ladder, count, pace) for pace in PACES]
    guess, orders = min(guesses, key=lambda g: ladder.evaluate(g[0], g[1], costs)[0])
    steps = min(_STEPS, max(round(_MOST_WORK / (count * len(blocks))), 5))
    found = zip(ladder.improve(guess, orders, costs, steps).tolist(), orders, strict=True)
    return [pulse for pulse in found for _ in range(stride)][-pulses:]


def pulsed_speeds(ladder: Ladder) -> Floats:
    """Return the quanta a second that π pulses take from each level, by order."""
    tone, rows = ladder.tone, []
    for order in tone.orders:
        rate = ladder.couplings(order)
        rows.append(tone.gain(order) * rate / (math.pi + rate * tone.overhead))
    return np.array(rows)


def walk(ladder: Ladder, count: int, pace: float) -> tuple[Floats, list[int]]:
    """Return the areas and orders of π pulses that follow an ion down to the ground state.

    Each is on the quickest sideband, and expects `pace` times the descent that it could give.
    """
    tone, best = ladder.tone, np.argmax(pulsed_speeds(ladder), axis=0) + 1
    level, orders, areas = 1.0, [], []
    couplings = {order: ladder.couplings(order) for order in tone.orders}
    for index in range(count):
        row = min(round(level), len(best) - 1)
        orders.append(order := int(best[row]))
        areas.append(min(math.pi / (couplings[order][row] * tone.pulse_time(order)), _LONGEST_AREA))
        level += pace * order * min((index + 1) / 4, 1)
    return np.array(areas[::-1]), orders[::-1]
