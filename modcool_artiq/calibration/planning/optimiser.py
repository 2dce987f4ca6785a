"""The `optimal` and `composite` strategies: all rounds optimised together."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.adjoint import Ending, Pass, Pulses
from modcool_artiq.calibration.planning.quadrature_grid import Model
from modcool_artiq.calibration.planning.stepwise import gentle_rounds, paper_rounds
from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import MAX_ALPHA, Round

# The best rounds for a hot thermal ion of width s, by number of pulses: α/s, and each pulse's
# 4εs and phase. benchmarks/composite_shapes.py finds these, and the endings.
SHAPES = {
    2: (0.708, (0.947, 1.894), (0.947, -0.945)),
    3: (0.762, (2.619, 3.471, 1.735), (1.369, -1.205, 0.755)),
    5: (0.783, (4.172, 1.712, 1.721, 3.374, 1.641), (0.851, -1.289, 2.580, -1.228, -0.409)),
}
# The (α, ε, ε′) of three, four and five rounds that take the most from an ideal ion at n̄ = 0.4,
# with 2 % of it left at n̄ = 4.
ENDINGS = (
    ((0.341, 0.173, 0.290), (0.435, 0.217, 0.292), (0.222, 0.208, 0)),
    ((0.247, 0.128, 0.294), (0.390, 0.185, 0.280), (0.419, 0.207, 0.266), (0.196, 0.189, 0)),
    (
        *((0.164, 0.067, 0.422), (0.296, 0.154, 0.268), (0.404, 0.198, 0.278)),
        *((0.420, 0.215, 0.256), (0.185, 0.180, 0)),
    ),
)
# The least n̄ at which a round has that many measurement pulses: below, back-action outweighs them.
_LEAST_NBAR = {5: 15.0, 3: 1.2, 2: 0.6}
# Where time costs, `composite` lasts no longer than this many times as many `paper` rounds.
TIME_RATIO = 1.4
_TIME_MARGIN, _TIME_STIFFNESS = 0.98, 300.0
# A cost below this is as good as 0, and is beyond the model's accuracy.
NEGLIGIBLE = 1e-4
_TRIAL_STEPS, _STEPS = 15, (25, 50)
_TAPER = 6


def most_rounds(nbar: float) -> int:
    """Return the number of rounds beyond which more do not help, and are not optimised."""
    return round(36 + 5 * math.log1p(nbar))


class Search:
    """Improves the rounds of a `guess`, which a fixed `ending` follows.

    The variables are the logarithms of each round's α and of the scale of its ε, then the
    sizes and phases within each composite measurement.
    """

    def __init__(
        self,
        model: Model,
        objective: str,
        guess: Sequence[Round],
        ending: Sequence[Round] = (),
        time_limit: float = math.inf,
    ) -> None:
        self._model, self._objective, self._time_limit = model, objective, time_limit
        self._ending, self._ending_map = tuple(ending), Ending(model, ending)
        self._ending_time = _duration(model, ending)
        self._guess = start = Pulses.of(guess)
        self._free = (start.epsilon != 0) & np.any(start.epsilon[:, 1:], axis=1, keepdims=True)
        self._unit = abs(start.epsilon).max(axis=1, keepdims=True) / 6
        self._background = Pass.settled(model, start).background()
        self.variables = np.zeros(2 * len(guess) + 2 * np.count_nonzero(self._free))
        self.cost = math.inf

    def rounds(self) -> tuple[Round, ...]:
        """Return the best rounds so far, with the ending."""
        return self._pulses(self.variables)[0].rounds() + self._ending

    def improve(self, steps: int) -> None:
        """Take up to so many steps downhill, then bring the background up to date."""
        alpha = self._guess.alpha
        if len(alpha):
            highest = np.log(np.minimum(MAX_ALPHA / alpha, 4) * (1 - 1e-9))
            bounds = [(-3.0, high) for high in highest] + [(-3.0, 1.0)] * len(alpha)
            bounds += [(-6.0, 6.0)] * (len(self.variables) - len(bounds))
            options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 30, "ftol": 1e-6}
            self.variables = scipy.optimize.minimize(
                self.evaluate, self.variables, jac=True, bounds=bounds, options=options
            ).x
        pulses = self._pulses(self.variables)[0]
        self._background = Pass(self._model, pulses, self._background).background()
        self.cost = self.evaluate(self.variables)[0]

    def _pulses(self, variables: Floats) -> tuple[Pulses, Floats]:
        """Return the pulses, and the change in each round's ε for a unit of its variables."""
        count = len(self._guess.alpha)
        alpha, scale = np.exp(variables[: 2 * count]).reshape(2, count)
        epsilon, phase = np.zeros((2, *self._free.shape))
        epsilon[self._free], phase[self._free] = np.split(variables[2 * count :], 2)
        epsilon = (self._guess.epsilon + self._unit * epsilon) * scale[:, None]
        pulses = Pulses(self._guess.alpha * alpha, epsilon, self._guess.phase + phase / 2)
        return pulses, self._unit * scale[:, None]

    def evaluate(self, variables: Floats) -> tuple[float, Floats]:
        """Return the cost's logarithm with any penalty for time, and its gradient."""
        pulses, unit = self._pulses(variables)
        played = Pass(self._model, pulses, self._background)
        cost, slope = self._model.cost(self._ending_map.play(played.final), self._objective)
        # Unlike a logarithm this is defined below 0, and nothing draws the search there.
        size = math.hypot(cost, NEGLIGIBLE)
        by = played.gradient(self._ending_map.back(slope * cost / size**2))
        value, by_sizes = math.log(size), np.column_stack([by.alpha, by.epsilon])
        sizes = np.column_stack([pulses.alpha, pulses.epsilon])
        if self._time_limit < math.inf:
            time, by_time = self._model.ion.duration(sizes, len(sizes))
            excess = max((time + self._ending_time) / self._time_limit - 1, 0.0)
            value += _TIME_STIFFNESS * excess**2
            by_sizes += 2 * _TIME_STIFFNESS * excess / self._time_limit * by_time
        return value, self._chain(sizes, unit, by_sizes, by.phase)

    def _chain(self, sizes: Floats, unit: Floats, by_sizes: Floats, by_phase: Floats) -> Floats:
        """Return a derivative by the variables, from those by each round's α, ε and phases."""
        by_logs = by_sizes * sizes
        shapes = (by_sizes[:, 1:] * unit)[self._free], by_phase[self._free] / 2
        return np.concatenate([by_logs[:, 0], by_logs[:, 1:].sum(axis=1), *shapes])


def optimal_rounds(model: Model, nbar: float, rounds: int, objective: str) -> tuple[Round, ...]:
    """Return the best plain rounds."""
    guess = gentle_rounds(nbar, min(rounds, most_rounds(nbar)))
    return _finish(Search(model, objective, guess), rounds)


def composite_rounds(model: Model, nbar: float, rounds: int, objective: str) -> tuple[Round, ...]:
    """Return the best of several sequences of composite rounds, each tried for a few steps."""
    count, time_limit = min(rounds, most_rounds(nbar)), math.inf
    if model.ion.unit_time:
        rival = paper_rounds(nbar, math.ceil(TIME_RATIO * count))
        time_limit = _TIME_MARGIN * _duration(model, rival)
    searches: dict[tuple[Round, ...], Search] = {}

    def cost(most_pulses: int, sizes: Sequence[tuple[float, float, float]]) -> float:
        ending = tuple(
            Round(alpha, epsilon, epsilon_after=after) for alpha, epsilon, after in sizes
        )
        guess = composite_guess(nbar, count - len(ending), most_pulses)
        if guess + ending not in searches:
            searches[guess + ending] = Search(model, objective, guess, ending, time_limit)
            searches[guess + ending].improve(_TRIAL_STEPS)
        return searches[guess + ending].cost

    endings = [sizes for sizes in ((), *ENDINGS) if len(sizes) <= count]
    # More pulses measure better, but take longer and kick harder.
    best_ending = min(endings, key=lambda sizes: cost(2 if model.ion.unit_time else 3, sizes))
    for most_pulses in SHAPES:
        cost(most_pulses, best_ending)
    return _finish(min(searches.values(), key=lambda search: search.cost), rounds)


def composite_guess(nbar: float, rounds: int, most_pulses: int = 3) -> tuple[Round, ...]:
    """Return rounds that each suit a thermal state: composite while it is hot, and then plain."""
    guess: list[Round] = []
    while len(guess) < rounds:
        allowed = [n for n, least in _LEAST_NBAR.items() if n <= most_pulses and nbar >= least]
        if not allowed:
            break
        alpha, sizes, phases = SHAPES[max(allowed)]
        width = math.sqrt(thermal_variance(nbar))
        # A little less than the best ε keeps more of the tail within the measurement's range.
        first, *further = zip(0.8 * np.array(sizes) / (4 * width), phases, strict=True)
        guess.append(Round(alpha * width, *first, tuple(further)))
        nbar *= 1 - 0.8 * alpha**2
    return (*guess, *gentle_rounds(nbar, rounds - len(guess)))


def _duration(model: Model, rounds: Sequence[Round]) -> float:
    sizes = [pulse.gamma for item in rounds for pulse in item.pulse_groups()[0]]  # type: ignore[union-attr]
    return model.ion.duration(np.abs(sizes), len(rounds))[0] if model.ion.unit_time else 0.0


def _finish(search: Search, rounds: int) -> tuple[Round, ...]:
    """Complete the search; make up any further rounds by repeating a late one, which holds n̄."""
    for steps in _STEPS:
        search.improve(steps)
    found = search.rounds()
    early, late = found[:-_TAPER], found[-_TAPER:]
    return early + late[:1] * (rounds - len(found)) + late
