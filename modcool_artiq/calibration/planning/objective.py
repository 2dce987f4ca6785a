"""What a plan tries to make best, and the cost by which the planners measure that."""

import enum

import numpy as np

from modcool_artiq.coupling import Floats

# The planners' models do not resolve a cost below this, so it is as good as 0.
LEAST_COST = 1e-4


class Objective(enum.StrEnum):
    """What to cool for. Each objective has a cost, which is 0 in the ground state."""

    # The least true mean occupation. The cost is n̄.
    MEAN = "mean"
    # The most population in the ground state. The cost is 1 − P(0).
    GROUND = "ground"


def level_costs(levels: int, objective: Objective, spared_quanta: int = 0) -> Floats:
    """Return the cost of an ion in each Fock level, from n = 0 to `levels` − 1.

    Levels up to n = `spared_quanta` cost nothing. With 1 spared, the costs are 0, 0, 1, 2, … for
    the mean, and 0, 0, 1, 1, … for the ground state.
    """
    quanta = np.maximum(np.arange(levels) - spared_quanta, 0.0)
    if objective == Objective.MEAN:
        return quanta
    return np.where(quanta > 0, 1.0, 0.0)
