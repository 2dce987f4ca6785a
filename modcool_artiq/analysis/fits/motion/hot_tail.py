"""Bounds on the hot tail from red-sideband pulses, for any distribution over the Fock levels.

The *hot tail* is the population at n ≥ 4, which cooling has left behind. A red sideband leaves the
ground state bright, and excites each other level by a known chance. So the dark fraction is linear
in the populations, and their likelihood has one maximum. The second sideband shows the ions at the
level where the first one's coupling vanishes.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.analysis.fits.counts import Array, Detection
from modcool_artiq.analysis.fits.likelihood import Fit, FittedValue, Problem
from modcool_artiq.coupling import sideband_elements

# The tail is the population of this level and all above it.
TAIL_LEVEL = 4
NAMES = ("p0", "tail", "mean")

_FEWEST_PULSES = 3
# The lowest levels have a population each. The higher ones share theirs in bins of growing width.
_SINGLE_LEVELS = 8
_BIN_EDGES = 128
# No outcome is taken to be less likely than this, so that one stray count cannot decide the fit.
_FLOOR = 1e-5
# Populations are ruled out if their p-value is below this.
_RULED_OUT = 0.05
# But the bounds always allow a deviance, −2 ln L, of 1.96² above the least, so that even a poor fit
# has an interval.
_LEAST_RISE = 3.84

# The search for the likeliest populations ends after _MOST_STEPS, or when no step gains _LEAST_GAIN
# in log-likelihood. A step that gains less is halved, up to _MOST_HALVINGS times.
_MOST_STEPS = 50
_LEAST_GAIN = 1e-5
_MOST_HALVINGS = 12
# Each step's least-squares solver may take this many iterations for each population.
_ITERATIONS_PER_POPULATION = 100
# The search for a bound bisects the logarithm of a penalty between these two, this many times.
_WEAKEST_PENALTY = 1e-6
_STRONGEST_PENALTY = 1e4
_BISECTIONS = 14


@dataclass(frozen=True)
class Probe:
    """The pulses that look for a tail: one of each length in `times` (s), on a red sideband.

    `orders` gives each pulse's sideband, as 1 or 2, and `rabi` is the carrier's Rabi frequency in
    Hz. Flops decay at `damping` (1/s), the trap adds `heating` quanta a second, and no ion is above
    the level `highest`. If `nonlinear` is false, the couplings are those of first order in `eta`,
    in which the second sideband does nothing.
    """

    orders: tuple[int, ...]
    times: tuple[float, ...]
    rabi: float
    eta: float
    highest: int
    nonlinear: bool = True
    damping: float = 0.0
    heating: float = 0.0

    def excitation(self) -> Array:
        """Return the chance that each pulse darkens each level, shape (pulses, highest + 1)."""
        rows = []
        for order, time in zip(self.orders, self.times, strict=True):
            angles = math.tau * self.rabi * self._couplings(order) * time
            # This is 1 − cos(angle), averaged over the pulse.
            under_way = 1 - np.sinc(angles / np.pi)
            row = (1 - np.cos(angles)) / 2
            # Dephasing draws a flop toward ½, once it has got under way.
            faded = -np.expm1(-self.damping * time / 2 * under_way.clip(0, 1))
            row += faded * (0.5 - row)
            # A ground-state ion that is heated to n = 1 flops for the rest of the pulse.
            row[0] = self.heating * time * under_way[1] / 2
            rows.append(row)
        return np.array(rows)

    def _couplings(self, order: int) -> Array:
        """Return each level's Rabi frequency on a red sideband, over the carrier's at n = 0."""
        levels = self.highest + 1
        if self.nonlinear:
            return sideband_elements(self.eta, levels, -order)
        if order == 1:
            return self.eta * np.sqrt(np.arange(levels))
        return np.zeros(levels)


def fit_hot_tail(probe: Probe, bright: Array, shots: Array, detection: Detection) -> Fit:
    """Fit "p0", the "tail" at n ≥ 4, and the "mean" n to the counts after each of `probe`'s pulses.

    Each interval holds at least 95 %. It takes in every distribution that the counts do not rule
    out, and no standard error goes with it. Very hot ions all look alike, so only the mean's lower
    bound tells much.
    """
    taken = shots > 0
    if taken.sum() < _FEWEST_PULSES:
        return Fit.failed("too few points", NAMES, Problem.TOO_FEW_POINTS)
    bins = _bins(probe.highest)
    excitation = probe.excitation()[taken]
    dark = np.array([excitation[:, first:end].mean(axis=1) for first, end in bins]).T
    # The chance that an ion in each bin reads bright after each pulse, shape (pulses, bins).
    response = detection.observed(1 - dark).clip(_FLOOR, 1 - _FLOOR)
    likelihood = _PopulationLikelihood(response, bright[taken], shots[taken])

    # Each value is a weighted sum of the bins' populations.
    mean_levels = np.array([(first + end - 1) / 2 for first, end in bins])
    weights_of = {
        "p0": np.where(mean_levels == 0, 1.0, 0.0),
        "tail": np.where(mean_levels >= TAIL_LEVEL, 1.0, 0.0),
        "mean": mean_levels,
    }
    estimates = {}
    for name, weights in weights_of.items():
        low = max(0.0, -likelihood.largest(-weights))
        high = likelihood.largest(weights)
        estimates[name] = FittedValue(float(weights @ likelihood.best), interval=(low, high))
    # The χ² test takes one degree of freedom for each pulse, and none off for the populations,
    # since most of those end at 0. That errs toward a good fit.
    goodness = float(scipy.special.chdtrc(taken.sum(), likelihood.least_deviance))
    return Fit(ok=True, goodness=goodness).with_estimates(estimates)


def _bins(highest: int) -> list[tuple[int, int]]:
    """Return each bin's first level and the level after its last, for levels up to `highest`."""
    wide = np.geomspace(_SINGLE_LEVELS, max(highest, _SINGLE_LEVELS) + 1, _BIN_EDGES)
    edges = np.array([*range(_SINGLE_LEVELS), *wide.round().astype(int)])
    return list(itertools.pairwise(np.unique(edges.clip(0, highest + 1)).tolist()))


class _PopulationLikelihood:
    """The likelihood of populations whose bright probabilities are `response` @ populations.

    `response` has shape (pulses, bins), where a bin is one Fock level or a group of them. `best`
    are the likeliest populations. The deviance is −2 log(likelihood), counted from that of a
    perfect fit.
    """

    def __init__(self, response: Array, bright: Array, shots: Array) -> None:
        # Each pulse has two rows, one for each outcome.
        self._response = np.concatenate([response, 1 - response])
        self._counts = np.concatenate([bright, shots - bright]).astype(float)
        self._fractions = self._counts / np.tile(shots, 2)
        bins = response.shape[1]
        self.best = self._likeliest(costs=np.ones(bins), start=np.full(bins, 1 / bins))
        self.least_deviance = self._deviance(self.best)
        # With more populations than points, the usual interval of 1.96² above the least deviance
        # would miss the truth too often. So all populations are allowed that pass a χ² test at 5 %.
        self._allowed_deviance = max(
            scipy.special.chdtri(len(shots), _RULED_OUT), self.least_deviance + _LEAST_RISE
        )

    def largest(self, weights: Array) -> float:
        """Return the largest `weights` @ populations that the data allow.

        A penalty on the bins of low weight pushes the populations the right way, as a Lagrange
        multiplier does. The search is for the strongest penalty that the data still allow.
        """
        # How far each bin's weight lies below the largest, on a scale from 0 to 1.
        shortfalls = (weights.max() - weights) / (np.ptp(weights) or 1.0)
        weak = _WEAKEST_PENALTY
        strong = _STRONGEST_PENALTY
        allowed = self.best
        ruled_out = None
        for _ in range(_BISECTIONS):
            penalty = math.sqrt(weak * strong)
            trial = self._likeliest(costs=1 + penalty * shortfalls, start=allowed)
            if self._deviance(trial) < self._allowed_deviance:
                weak = penalty
                allowed = trial
            else:
                strong = penalty
                ruled_out = trial
        if ruled_out is None:
            return float(weights @ allowed)
        return float(weights @ self._edge_between(allowed, ruled_out))

    def _edge_between(self, allowed: Array, ruled_out: Array) -> Array:
        """Return the mixture of two distributions that the data only just allow."""

        def mixture(share: float) -> Array:
            return allowed + share * (ruled_out - allowed)

        def excess(share: float) -> float:
            return float(self._deviance(mixture(share)) - self._allowed_deviance)

        return mixture(scipy.optimize.brentq(excess, 0, 1))

    def _deviance(self, populations: Array) -> float:
        ratios = self._fractions / (self._response @ populations)
        return 2 * float(np.sum(scipy.special.xlogy(self._counts, ratios)))

    def _likeliest(self, costs: Array, start: Array) -> Array:
        """Return the populations that maximise ln L − N ln(`costs` @ populations), for N shots.

        Costs of 1 give the plain maximum of the likelihood, and a higher cost pushes population out
        of its bin. The search begins at the populations `start`.

        It varies shares ∝ populations × costs, for which the objective is the plain likelihood of a
        mixture of the responses divided by the costs. Each step is Newton's. If s is an outcome's
        new probability over its present one, ln s ≈ ½ − (s − 2)²/2. So the step minimises Σ count ×
        (s − 2)², which is non-negative least squares.
        """
        response = self._response / costs
        shares = start * costs / (start @ costs)
        row_weights = np.sqrt(self._counts / self._counts.sum())
        # The last row of the least-squares problem asks that the shares sum to 1.
        target = np.append(np.zeros(len(response)), 1)
        for _ in range(_MOST_STEPS):
            design = row_weights[:, None] * (response / (response @ shares)[:, None] - 2)
            design = np.vstack([design, np.ones(len(start))])
            iterations = _ITERATIONS_PER_POPULATION * len(start)
            goal, _ = scipy.optimize.nnls(design, target, maxiter=iterations)
            better = self._step_towards(goal / goal.sum(), shares, response)
            if better is None:
                break
            shares = better
        return shares / costs / np.sum(shares / costs)

    def _step_towards(self, goal: Array, shares: Array, response: Array) -> Array | None:
        """Return likelier shares on the way from `shares` to `goal`, or None if there are none."""

        def log_likelihood(trial: Array) -> float:
            return float(self._counts @ np.log(response @ trial))

        needed = log_likelihood(shares) + _LEAST_GAIN
        for halvings in range(_MOST_HALVINGS):
            trial = shares + (goal - shares) / 2**halvings
            if log_likelihood(trial) > needed:
                return np.asarray(trial)
        return None
