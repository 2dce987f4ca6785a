"""What a schedule does to an ideal ion, which has no noise and couples to first order in η.

The result is exact wherever that takes little enough time. `Expectation.ideal` offers it to other
packages.

A modular round is plain if each quadrature has one measurement pulse, about the usual spin axis,
and one correction. It is otherwise composite. Three models serve. `true_means` is exact for plain
rounds. `PhaseSpace` follows the Wigner function, and is exact for composite rounds too.
`grid_outcomes` is approximate, and takes over when the ion is too hot for `PhaseSpace`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.modular.stepwise import thermal_step
from modcool_artiq.calibration.planning.populations import (
    Outcome,
    populations_from_wigner,
    thermal_populations,
)
from modcool_artiq.calibration.planning.prediction import (
    grid_outcomes,
    leading_rounds,
    pulse_outcomes,
    split_rounds,
)
from modcool_artiq.calibration.theory.marginals import true_means
from modcool_artiq.calibration.theory.phase_space import PhaseSpace, grid_size
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.rounds import Round
from modcool_artiq.model.schedule import Schedule

# Phase space is followed only within these limits on its grid points, and on points × rounds. They
# bound the memory and the time.
_MOST_POINTS = 1.1e6
_MOST_WORK = 3e7
# A mean counts as exact while less than this has reached the edge of that grid.
_MOST_LEAK = 1e-5


class IdealRow(NamedTuple):
    """The axial mode of an ideal ion after one round.

    `nbar` is the true mean. That is `exact` unless the ion is too hot to follow through composite
    rounds or into sideband pulses. `nbar_thermal` is the paper's Eq. 5 iterated, as if the state
    stayed thermal. It misses the few ions that the rounds leave very hot, and is None from the
    first round that is not plain.

    Both are None from the first round that is on another mode, on a higher sideband or continuous,
    or that is modular and follows a sideband pulse.
    """

    nbar_thermal: float | None
    nbar: float | None
    exact: bool


def ideal_rows(schedule: Schedule, nbar: float) -> tuple[IdealRow, ...]:
    """Return one row for each round of `schedule`, played on a thermal state of mean `nbar`."""
    nbar = check_number("nbar", nbar, 0, MAX_PLAN_NBAR)
    axial = list(itertools.takewhile(lambda item: item.mode == AXIAL, schedule.rounds))
    modular, pulses = leading_rounds(axial)
    plain = list(itertools.takewhile(lambda item: not item.composite, modular))
    followed = [*modular, *itertools.takewhile(lambda pulse: pulse.order == 1, pulses)]

    rows = []
    nbar_thermal = nbar
    for item, mean in zip(plain, true_means(plain, nbar).tolist(), strict=True):
        nbar_thermal = thermal_step(nbar_thermal, item)
        rows.append(IdealRow(nbar_thermal, mean, exact=True))
    if len(followed) > len(plain):
        _, *after_each_round = ideal_outcomes(followed, nbar)
        for outcome in after_each_round[len(plain) :]:
            rows.append(IdealRow(None, outcome.nbar, outcome.exact))
    for _ in schedule.rounds[len(followed) :]:
        rows.append(IdealRow(None, None, exact=False))
    return tuple(rows)


def ideal_outcomes(rounds: Sequence[Round], nbar: float) -> list[Outcome]:
    """Return the outcome at the start and after each round, from a thermal state of mean `nbar`.

    The `rounds` must be modular ones, and then only sideband pulses.
    """
    modular, pulses = split_rounds(rounds)
    ideal = Imperfections()
    start = Outcome(nbar, ground=1 / (nbar + 1), exact=True)
    if not modular:
        return [start, *pulse_outcomes(pulses, start, thermal_populations(nbar), ideal)]
    points = grid_size(nbar) ** 2
    if points > _MOST_POINTS or points * len(modular) > _MOST_WORK:
        return grid_outcomes(rounds, nbar, 0, ideal)

    space = PhaseSpace(nbar)
    outcomes = [start]
    for item in modular:
        space.play(item)
        outcomes.append(Outcome(space.mean, space.ground, exact=space.leak < _MOST_LEAK))
    if pulses:
        populations = populations_from_wigner(space.wigner)
        outcomes += pulse_outcomes(pulses, outcomes[-1], populations, ideal)
    return outcomes
