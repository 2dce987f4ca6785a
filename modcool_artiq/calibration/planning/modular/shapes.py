"""The composite rounds from which the optimisers start.

benchmarks/composite_shapes.py finds the numbers of `SHAPES` and `ENDINGS`.

A round measures each quadrature by pulses of size ε, and corrects it by one of size α. A plain
round has one measurement pulse. A composite round has several, each with its own phase of the
spin's axis. Their back-action is the kick that they give the other quadrature.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.calibration.planning.modular.stepwise import gentle_rounds
from modcool_artiq.calibration.theory.energy import thermal_variance
from modcool_artiq.model.rounds import ModularRound


class CompositeShape(NamedTuple):
    """The best round for a hot thermal ion, in units of its standard deviation s in q."""

    # The correction α/s.
    alpha: float
    # For each measurement pulse, the angle 4εs and the phase, both in radians.
    angles: tuple[float, ...]
    phases: tuple[float, ...]
    # Below this n̄, the back-action of this many pulses outweighs their better measurement.
    least_nbar: float


# The shapes by their number of measurement pulses.
SHAPES = {
    2: CompositeShape(0.708, (0.947, 1.894), (0.947, -0.945), least_nbar=0.6),
    3: CompositeShape(0.762, (2.619, 3.471, 1.735), (1.369, -1.205, 0.755), least_nbar=1.2),
    5: CompositeShape(
        0.783,
        (4.172, 1.712, 1.721, 3.374, 1.641),
        (0.851, -1.289, 2.580, -1.228, -0.409),
        least_nbar=15.0,
    ),
}

# The three, four and five rounds that best end a schedule. They take the most from an ideal ion at
# n̄ = 0.4, of which 2 % has been left behind at n̄ = 4.
ENDINGS = (
    (
        ModularRound(0.341, 0.173, epsilon_after=0.290),
        ModularRound(0.435, 0.217, epsilon_after=0.292),
        ModularRound(0.222, 0.208),
    ),
    (
        ModularRound(0.247, 0.128, epsilon_after=0.294),
        ModularRound(0.390, 0.185, epsilon_after=0.280),
        ModularRound(0.419, 0.207, epsilon_after=0.266),
        ModularRound(0.196, 0.189),
    ),
    (
        ModularRound(0.164, 0.067, epsilon_after=0.422),
        ModularRound(0.296, 0.154, epsilon_after=0.268),
        ModularRound(0.404, 0.198, epsilon_after=0.278),
        ModularRound(0.420, 0.215, epsilon_after=0.256),
        ModularRound(0.185, 0.180),
    ),
)

# A guess has this share of a shape's ε, which widens the range of q whose sign is measured rightly,
# and so loses fewer of the hottest ions.
_EPSILON_SHARE = 0.8
# A shape takes the fraction (α/s)² of a thermal ion's energy. A guess counts on this share of that.
_EFFICIENCY = 0.8


def composite_guess(nbar: float, count: int, most_pulses: int = 3) -> tuple[ModularRound, ...]:
    """Return `count` rounds that each suit a thermal state, starting from the mean `nbar`.

    While the ion is hot they are composite, with up to `most_pulses` measurement pulses. The rest
    are plain.
    """
    rounds: list[ModularRound] = []
    while len(rounds) < count:
        pulse_counts = [
            pulses
            for pulses, shape in SHAPES.items()
            if pulses <= most_pulses and nbar >= shape.least_nbar
        ]
        if not pulse_counts:
            break
        shape = SHAPES[max(pulse_counts)]
        width = math.sqrt(thermal_variance(nbar))
        epsilons = _EPSILON_SHARE * np.array(shape.angles) / (4 * width)
        (epsilon, phase), *further = zip(epsilons, shape.phases, strict=True)
        rounds.append(ModularRound(shape.alpha * width, epsilon, phase, tuple(further)))
        nbar *= 1 - _EFFICIENCY * shape.alpha**2
    return (*rounds, *gentle_rounds(nbar, count - len(rounds)))
