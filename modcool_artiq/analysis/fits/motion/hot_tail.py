"""Bounds on the hot tail from red-sideband pulses, for any distribution over the Fock levels.

A red sideband leaves the ground state bright, and excites each other level by a known chance. So
the dark fraction is linear in the populations, and their likelihood has one maximum. The second
sideband shows the ions at the level where the first one's coupling vanishes.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.coupling import Floats, sideband_elements

TAIL_LEVEL = 4
NAMES = ("p0", "tail", "mean")
_SINGLE_LEVELS, _BINS = 8, 128
_LEAST_RISE = 3.84  # Of the deviance, so that a poor fit still has an interval.
_FLOOR = 1e-5  # No outcome is taken to be less likely than this.


@dataclass(frozen=True)
class Probe:
    """Pulses of `times` (s) on the red sidebands `orders`, of carrier Rabi frequency `rabi` (Hz).

    Flops decay at `damping` (1/s), the trap adds `heating` quanta a second, and no ion is above
    the level `highest`. `nonlinear` is false only for an ion of first order in `eta`.
    """

    orders: tuple[int, ...]
    times: tuple[float, ...]
    rabi: float
    eta: float
    highest: int
    nonlinear: bool = True
    damping: float = 0.0
    heating: float = 0.0

    def excitation(self) -> Floats:
        """Return the chance that each pulse darkens each level, shape (pulses, highest + 1)."""
        rows = []
        for order, time in zip(self.orders, self.times, strict=True):
            if self.nonlinear:
                coupling = sideband_elements(self.eta, self.highest + 1, -order)
            else:
                coupling = self.eta * np.sqrt(np.arange(self.highest + 1)) * (order == 1)
            angle = math.tau * self.rabi * coupling * time
            row = (1 - np.cos(angle)) / 2
            # Dephasing draws a flop toward ½, once it has got under way.
            faded = -np.expm1(-self.damping * time / 2 * (1 - np.sinc(angle / np.pi)).clip(0, 1))
            row += faded * (0.5 - row)
            row[0] = self.heating * time * (1 - np.sinc(angle[1] / np.pi)) / 2
            rows.append(row)
        return np.array(rows)


def fit_hot_tail(probe: Probe, bright: Floats, shots: Floats, detection: Detection) -> Fit:
    """Return P(0), the `tail` at n ≥ 4, and the `mean`, each with bounds of at least 95 %.

    The bounds take in every distribution that the counts do not rule out, and no standard error
    goes with them. Very hot ions all look alike, so only the mean's lower bound tells much.
    """
    taken = shots > 0
    if taken.sum() < 3:
        return Fit.failed("too few points", NAMES)
    further = np.geomspace(_SINGLE_LEVELS, max(probe.highest, _SINGLE_LEVELS) + 1, _BINS)
    edges = np.unique([*range(_SINGLE_LEVELS), *further.round().astype(int)])
    excitation = probe.excitation()[taken]
    bins = list(itertools.pairwise(edges.clip(0, probe.highest + 1)))
    dark = np.array([excitation[:, a:b].mean(axis=1) for a, b in bins if b > a]).T
    levels = np.array([(a + b - 1) / 2 for a, b in bins if b > a])
    response = detection.observed(1 - dark).clip(_FLOOR, 1 - _FLOOR)
    likelihood = _Likelihood(response, bright[taken], shots[taken])
    weights = levels == 0, levels >= TAIL_LEVEL, levels
    values, intervals = {}, {}
    for name, weight in zip(NAMES, np.array(weights, float), strict=True):
        low, high = (likelihood.furthest(sign * weight) * sign for sign in (-1, 1))
        values[name], intervals[name] = float(weight @ likelihood.best), (max(low, 0.0), high)
    # Few populations end up free, so this counts all points, and errs toward a good fit.
    goodness = float(scipy.special.chdtrc(taken.sum(), likelihood.least))
    return Fit(True, "", values, dict.fromkeys(NAMES, math.nan), intervals, goodness)


class _Likelihood:
    """The deviance of populations whose bright probabilities are `response` @ populations."""

    def __init__(self, response: Floats, bright: Floats, shots: Floats) -> None:
        self._response = np.concatenate([response, 1 - response])
        self._counts = np.concatenate([bright, shots - bright]).astype(float)
        self._seen = self._counts / np.tile(shots, 2)
        size = response.shape[1]
        self.best = self._maximise(np.ones(size), np.full(size, 1 / size))
        self.least = self._deviance(self.best)
        # With more populations than points, the usual rise from the least would cover too seldom.
        self._most = max(scipy.special.chdtri(len(shots), 0.05), self.least + _LEAST_RISE)

    def _deviance(self, populations: Floats) -> float:
        ratio = self._seen / (self._response @ populations)
        return 2 * float(np.sum(scipy.special.xlogy(self._counts, ratio)))

    def _maximise(self, price: Floats, start: Floats) -> Floats:
        """Return the likeliest populations when each level has a `price`; all 1 is no constraint.

        That is a mixture of the responses over their prices. Each step is Newton's, as
        non-negative least squares.
        """
        response, shares = self._response / price, start * price / (start @ price)
        weights, unit = np.sqrt(self._counts / self._counts.sum()), np.eye(len(response) + 1)[-1]

        def merit(trial: Floats) -> float:
            return float(self._counts @ np.log(response @ trial))

        for _ in range(50):
            design = weights[:, None] * (response / (response @ shares)[:, None] - 2)
            design = np.vstack([design, np.ones(len(start))])
            goal = scipy.optimize.nnls(design, unit, maxiter=100 * len(start))[0]
            steps = (shares + (goal / goal.sum() - shares) / 2**n for n in range(12))
            before = merit(shares)
            better = next((trial for trial in steps if merit(trial) > before + 1e-5), None)
            if better is None:
                break
            shares = better
        return shares / price / np.sum(shares / price)

    def furthest(self, weight: Floats) -> float:
        """Return the largest `weight` @ populations that the data allow."""
        favour = (weight.max() - weight) / (np.ptp(weight) or 1.0)
        low, high, allowed, refused = 1e-6, 1e4, self.best, None
        for _ in range(14):
            middle = math.sqrt(low * high)
            trial = self._maximise(1 + middle * favour, allowed)
            if self._deviance(trial) < self._most:
                low, allowed = middle, trial
            else:
                high, refused = middle, trial
        if refused is None:
            return float(weight @ allowed)
        # The edge lies between the last two trials, however far apart a flat stretch puts them.
        share = scipy.optimize.brentq(
            lambda x: self._deviance(allowed + x * (refused - allowed)) - self._most,
            0,
            1,
        )
        return float(weight @ (allowed + share * (refused - allowed)))
