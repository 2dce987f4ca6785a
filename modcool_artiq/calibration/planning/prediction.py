"""What modular rounds, and then sideband pulses, do to one mode by the quadrature grid's model.

That is the model on which modular rounds are optimised. It is quick however hot the ion is, but
only approximate for composite rounds and for a real ion. `expectation.expect` gives the full
forecast.

The grid keeps only the distribution of q and that of p. A modular round measures and corrects each
of those in turn. It is composite if it has more than one measurement pulse for each, or turns that
pulse's spin axis. The final rounds are those from the first that has a measurement pulse after its
correction (`epsilon_after`). An `Outcome` is a mean occupation and a P(0).
"""

import functools
from collections.abc import Sequence

import numpy as np

from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.modular.final_rounds import FinalRounds
from modcool_artiq.calibration.planning.modular.grid_run import GridRun, RoundArrays
from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.calibration.planning.populations import (
    Outcome,
    mean_of,
    populations_from_wigner,
    thermal_populations,
)
from modcool_artiq.calibration.planning.sidebands.ladder import FockLadder, SidebandTrain
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.coupling import Floats
from modcool_artiq.errors import InputError
from modcool_artiq.model.rounds import ModularRound, Round, SidebandPulse

# A mean counts as exact if it is sure to this fraction of the energy n̄ + ½.
_EXACT_TOLERANCE = 1e-3


def leading_rounds(rounds: Sequence[Round]) -> tuple[list[ModularRound], list[SidebandPulse]]:
    """Return the modular rounds with which `rounds` begin, and the pulses that directly follow."""
    modular: list[ModularRound] = []
    pulses: list[SidebandPulse] = []
    for item in rounds:
        if isinstance(item, ModularRound) and not pulses:
            modular.append(item)
        elif isinstance(item, SidebandPulse):
            pulses.append(item)
        else:
            break
    return modular, pulses


def split_rounds(rounds: Sequence[Round]) -> tuple[list[ModularRound], list[SidebandPulse]]:
    """Return what `leading_rounds` does, but refuse if any further rounds follow those."""
    modular, pulses = leading_rounds(rounds)
    if len(modular) + len(pulses) < len(rounds):
        raise InputError("this model takes modular rounds, and then only sideband pulses")
    return modular, pulses


def grid_can_follow(rounds: Sequence[Round]) -> bool:
    """Tell whether this model has everything that the rounds do.

    It lacks continuous cooling, modular rounds after sideband pulses, repumps of a round's own
    length, and final rounds with `further` measurement pulses or a `phase`.
    """
    modular, pulses = leading_rounds(rounds)
    if len(modular) + len(pulses) < len(rounds) or any(item.repump for item in rounds):
        return False
    final_rounds = modular[_first_final_round(modular) :]
    return not any(item.further or item.phase for item in final_rounds)


def grid_outcomes(
    rounds: Sequence[Round], nbar: float, uncertainty: float, imperfections: Imperfections
) -> list[Outcome]:
    """Return the outcome at the start and after each round.

    The mode starts thermal, at an `nbar` with this relative `uncertainty`.
    """
    modular, pulses = split_rounds(rounds)
    if modular:
        grid, states = _play_on_grid(tuple(modular), nbar, uncertainty, imperfections)
        outcomes = [grid.outcome(state) for state in states]
    else:
        thermal = thermal_populations(nbar, uncertainty)
        outcomes = [Outcome(mean_of(thermal), float(thermal[0]))]
    if pulses:
        populations = grid_populations(modular, nbar, uncertainty, imperfections)
        outcomes += pulse_outcomes(pulses, outcomes[-1], populations, imperfections)
    return outcomes


def grid_populations(
    rounds: Sequence[ModularRound], nbar: float, uncertainty: float, imperfections: Imperfections
) -> Floats:
    """Return the lowest Fock populations after modular rounds on a mode that starts thermal."""
    if not rounds:
        return thermal_populations(nbar, uncertainty)
    grid, states = _play_on_grid(tuple(rounds), nbar, uncertainty, imperfections)
    populations = populations_from_wigner(functools.partial(grid.wigner, states[-1]))
    # Taking q and p as independent puts too much in level 1. Moving equal amounts from there to
    # levels 0 and 2 mends P(0), and keeps the mean.
    missing = grid.outcome(states[-1]).ground - populations[0]
    populations[:3] += missing * np.array([1, -2, 1])
    return populations


def pulse_outcomes(
    pulses: Sequence[SidebandPulse],
    before: Outcome,
    populations: Floats,
    imperfections: Imperfections,
) -> list[Outcome]:
    """Return the outcome after each sideband pulse, on a mode that starts as `before`.

    The `populations` may be only the lowest of that mode's. An ion above those is taken to lose
    ½ ± ½ quantum to each pulse.
    """
    levels = np.arange(len(populations))
    share_above = max(1 - float(populations.sum()), 0.0)
    ladder = FockLadder(populations, RedTone(imperfections.eta, imperfections.recoil))
    train = SidebandTrain(np.array([p.area for p in pulses]), [p.order for p in pulses])
    outcomes = []
    for count, (after, _) in enumerate(ladder.play(train), start=1):
        lost_above = count * share_above / 2
        nbar = max(before.nbar + float((after - populations) @ levels) - lost_above, 0.0)
        exact = before.exact and lost_above < _EXACT_TOLERANCE * (nbar + 0.5)
        outcomes.append(Outcome(nbar, float(after[0]), exact))
    return outcomes


def _first_final_round(rounds: Sequence[ModularRound]) -> int:
    """Return the index of the first round with a pulse after its correction, or else the length."""
    for index, item in enumerate(rounds):
        if item.epsilon_after:
            return index
    return len(rounds)


# The outcomes and the populations of one schedule are asked for together, so one result is kept.
@functools.lru_cache(maxsize=1)
def _play_on_grid(
    rounds: tuple[ModularRound, ...], nbar: float, uncertainty: float, imperfections: Imperfections
) -> tuple[QuadratureGrid, list[Floats]]:
    """Return the mode's grid, and its state at the start and after each round."""
    grid = QuadratureGrid(nbar, uncertainty, imperfections)
    split = _first_final_round(rounds)
    states = GridRun.self_consistent(grid, RoundArrays.of(rounds[:split])).states()
    for item in rounds[split:]:
        states.append(FinalRounds(grid, [item]).play(states[-1]))
    return grid, states
