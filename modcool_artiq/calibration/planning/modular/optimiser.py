"""The `optimal` and `composite` strategies, which optimise all their rounds together.

A plain round has one measurement pulse for each quadrature, and a composite round may have several.
An ending is a fixed set of last rounds for a nearly cold ion. The grid is a quick model of the
mode. A `RoundSearch` improves a guess on that grid by gradient steps, and a lower `score` is
better.
"""

import math

from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.calibration.planning.modular.search import RoundSearch
from modcool_artiq.calibration.planning.modular.shapes import ENDINGS, SHAPES, composite_guess
from modcool_artiq.calibration.planning.modular.stepwise import gentle_rounds, paper_rounds
from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.model.rounds import ModularRound

_Rounds = tuple[ModularRound, ...]

# The most rounds that are of use are the first number, plus the second times ln(1 + n̄).
_USEFUL_ROUNDS = 36
_USEFUL_ROUNDS_PER_E_FOLD = 5
# Where heating or dephasing makes time matter, N `composite` rounds may last as long as this ratio
# times N rounds of the `paper` strategy.
_TIME_RATIO = 1.4
# The search aims at this share of that time, since its penalty lets it go a little beyond.
_TIME_MARGIN = 0.98
# Each candidate gets a short trial of this many steps. The best then gets these further runs of
# steps, between which the search updates the distributions over which its model averages. More
# steps would plan more slowly.
_TRIAL_STEPS = 15
_FINAL_STEPS = (25, 50)
# Surplus rounds go in before this many last rounds, which taper off towards the ground state.
_TAPERING_ROUNDS = 6


def most_useful_rounds(nbar: float) -> int:
    """Return the number of modular rounds beyond which more do not help an ion at this n̄."""
    return round(_USEFUL_ROUNDS + _USEFUL_ROUNDS_PER_E_FOLD * math.log1p(nbar))


def optimal_rounds(grid: QuadratureGrid, nbar: float, count: int, objective: Objective) -> _Rounds:
    """Return the best `count` plain rounds for the ion on this grid, which starts at `nbar`."""
    guess = gentle_rounds(nbar, min(count, most_useful_rounds(nbar)))
    return _finish(RoundSearch(grid, objective, guess), count)


def composite_rounds(
    grid: QuadratureGrid, nbar: float, count: int, objective: Objective
) -> _Rounds:
    """Return the best `count` composite rounds for the ion on this grid, which starts at `nbar`.

    Short trials choose first the ending, and then the number of measurement pulses.
    """
    useful = min(count, most_useful_rounds(nbar))
    time_matters = grid.imperfections.unit_time > 0
    time_limit = math.inf
    if time_matters:
        rival = paper_rounds(nbar, math.ceil(_TIME_RATIO * useful))
        time_limit = _TIME_MARGIN * grid.imperfections.time_of(rival)

    # For a cold ion, several candidates have the same rounds. Those are tried only once.
    trials: dict[_Rounds, RoundSearch] = {}

    def trial(most_pulses: int, ending: _Rounds) -> RoundSearch:
        guess = composite_guess(nbar, useful - len(ending), most_pulses)
        if guess + ending not in trials:
            search = RoundSearch(grid, objective, guess, ending, time_limit)
            search.improve(_TRIAL_STEPS)
            trials[guess + ending] = search
        return trials[guess + ending]

    # More pulses measure better, but take longer and kick harder.
    likely_pulses = 2 if time_matters else 3
    endings = [ending for ending in ((), *ENDINGS) if len(ending) <= useful]
    best_ending = min(endings, key=lambda ending: trial(likely_pulses, ending).score)
    for most_pulses in SHAPES:
        trial(most_pulses, best_ending)
    return _finish(min(trials.values(), key=lambda search: search.score), count)


def _finish(search: RoundSearch, count: int) -> _Rounds:
    """Complete a search, and return `count` rounds.

    If the search has fewer, a late round is repeated to make up the number. That holds n̄ steady.
    """
    for steps in _FINAL_STEPS:
        search.improve(steps)
    rounds = search.rounds()
    early, tapering = rounds[:-_TAPERING_ROUNDS], rounds[-_TAPERING_ROUNDS:]
    surplus = tapering[:1] * (count - len(rounds))
    return early + surplus + tapering
