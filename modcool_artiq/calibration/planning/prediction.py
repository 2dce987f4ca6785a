"""What a planned schedule does: to an ideal ion, and by the planners' model to a real one."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from modcool_artiq.calibration.planning.adjoint import states
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.quadrature_grid import Model
from modcool_artiq.calibration.planning.sidebands.ladder import (
    Ladder,
    populations_of,
    thermal_populations,
)
from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.calibration.planning.stepwise import thermal_step
from modcool_artiq.calibration.theory.marginals import true_means
from modcool_artiq.calibration.theory.phase_space import PhaseSpace, grid_size
from modcool_artiq.coupling import Floats
from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.rounds import Round
from modcool_artiq.model.schedule import Schedule

# Phase space is followed for at most so many points, and points × rounds.
_MOST_POINTS, _MOST_WORK = 1.1e6, 3e7
# An exact mean is good to this fraction of the energy, and has at most so much at the grid's edge.
_TOLERANCE, _MOST_LEAK = 1e-3, 1e-5


class Outcome(NamedTuple):
    """The true mean and P(0), and whether the mean is `exact` for an ideal ion."""

    nbar: float
    ground: float
    exact: bool = False


def forecast(
    rounds: Sequence[Round], nbar: float, uncertainty: float, ion: Imperfections
) -> list[Outcome]:
    """Return the model's outcome at the start and after each round."""
    modular, pulses = _split(rounds)
    if modular:
        model, passed = _follow(tuple(modular), nbar, uncertainty, ion)
        found = [Outcome(*model.figures(state)) for state in passed]
    else:
        thermal = thermal_populations(nbar, uncertainty)
        found = [Outcome(float(thermal @ np.arange(len(thermal))), float(thermal[0]))]
    if pulses:
        found += _descend(pulses, found[-1], populations(modular, nbar, uncertainty, ion), ion)
    return found


def populations(
    modular: Sequence[Round], nbar: float, uncertainty: float, ion: Imperfections
) -> Floats:
    """Return the model's Fock populations after plain and composite rounds."""
    if not modular:
        return thermal_populations(nbar, uncertainty)
    model, (*_, final) = _follow(tuple(modular), nbar, uncertainty, ion)
    found = populations_of(partial(model.wigner, final))
    # Taking q and p as independent puts too much in level 1. Mend P(0), and keep the mean.
    found[:3] += (model.figures(final)[1] - found[0]) * np.array([1, -2, 1])
    return found


@lru_cache(maxsize=1)  # The outcomes and the populations of one schedule are asked for together.
def _follow(
    modular: tuple[Round, ...], nbar: float, uncertainty: float, ion: Imperfections
) -> tuple[Model, list[Floats]]:
    model = Model(nbar, uncertainty, ion)
    return model, states(model, modular)


def ideal_outcomes(rounds: Sequence[Round], nbar: float) -> list[Outcome]:
    """Return an ideal ion's outcome at the start and after each round, exactly where that fits."""
    (modular, pulses), ideal = _split(rounds), Imperfections()
    found, points = [Outcome(nbar, 1 / (nbar + 1), True)], grid_size(nbar) ** 2
    if not modular:
        return [*found, *_descend(pulses, found[0], thermal_populations(nbar), ideal)]
    if points > _MOST_POINTS or points * len(modular) > _MOST_WORK:
        return forecast(rounds, nbar, 0, ideal)
    space = PhaseSpace(nbar)
    for item in modular:
        space.play(item)
        found.append(Outcome(space.mean, space.ground, space.leak < _MOST_LEAK))
    if pulses:
        found += _descend(pulses, found[-1], populations_of(space.wigner), ideal)
    return found


class IdealRow(NamedTuple):
    """The axial mode of an ideal ion after one round.

    `nbar` is the true mean. That is `exact` unless the ion is too hot to follow through composite
    rounds or into sideband pulses. `nbar_thermal` is the paper's Eq. 5 iterated, as if the state
    stayed thermal: it misses the hot tail, and is None from the first round that is not plain.
    Both are None from the first round that has no meaning for an ideal ion with that one mode.
    """

    nbar_thermal: float | None
    nbar: float | None
    exact: bool


def ideal_rows(schedule: Schedule, nbar: float) -> tuple[IdealRow, ...]:
    """Return one row for each round of `schedule`, played on a thermal state of mean `nbar`."""
    nbar = check_number("nbar", nbar, 0, MAX_PLAN_NBAR)
    rounds = schedule.rounds[: _ideal_count(schedule.rounds)]
    plain = next((i for i, r in enumerate(rounds) if r.composite or r.sideband), len(rounds))
    rows, thermal = [], nbar
    for item, mean in zip(rounds, true_means(rounds[:plain], nbar).tolist(), strict=False):
        thermal = thermal_step(thermal, item)
        rows.append(IdealRow(thermal, mean, exact=True))
    if plain < len(rounds):
        for outcome in ideal_outcomes(rounds, nbar)[plain + 1 :]:
            rows.append(IdealRow(None, outcome.nbar, outcome.exact))
    rows += [IdealRow(None, None, exact=False) for _ in schedule.rounds[len(rounds) :]]
    return tuple(rows)


def predict(schedule: Schedule, nbar: float) -> list[dict[str, Any]]:
    """Return each round's own values together with its `IdealRow`."""
    rows = zip(schedule.rounds, ideal_rows(schedule, nbar), strict=True)
    return [item.row() | row._asdict() for item, row in rows]


def _ideal_count(rounds: Sequence[Round]) -> int:
    """Return how many of the first rounds are axial: modular ones, then first-sideband pulses."""
    for index, item in enumerate(rounds):
        pulsed = index > 0 and rounds[index - 1].sideband
        if item.mode != AXIAL or item.duration or item.order > 1 or (pulsed and not item.sideband):
            return index
    return len(rounds)


def _split(rounds: Sequence[Round]) -> tuple[Sequence[Round], Sequence[Round]]:
    """Return the plain and composite rounds, and the sideband pulses after them."""
    count = sum(not item.sideband for item in rounds)
    if any(item.sideband for item in rounds[:count]) or any(item.duration for item in rounds):
        raise InputError("this model takes modular rounds, and then only sideband pulses")
    return rounds[:count], rounds[count:]


def _descend(
    pulses: Sequence[Round], before: Outcome, start: Floats, ion: Imperfections
) -> Iterator[Outcome]:
    """Yield the outcome of each sideband pulse. Levels beyond `start` lose ½ ± ½ quantum to it."""
    levels, beyond = np.arange(len(start)), max(1 - float(start.sum()), 0.0)
    ladder, areas = Ladder(start, Tone(ion.eta, ion.recoil)), np.array([p.sideband for p in pulses])
    for count, (after, _) in enumerate(ladder.play(areas, [p.order for p in pulses]), 1):
        doubt = count * beyond / 2
        mean = max(before.nbar + float((after - start) @ levels) - doubt, 0.0)
        yield Outcome(mean, float(after[0]), before.exact and doubt < _TOLERANCE * (mean + 0.5))
