"""The best use of a given number of red-sideband pulses.

This is the `sideband` strategy, and also plans the pulses that finish any other strategy's rounds.

A cost is n̄ or 1 − P(0), whichever the objective makes least. The `tone` holds the Rabi
frequencies, recoil and noise. A `FockLadder` plays a train of pulses on Fock populations, and
optimises their areas. A pulse's area is its angle in radians for an ion that it takes to n = 0.
"""

import math

import numpy as np

from modcool_artiq.calibration.planning.objective import Objective, level_costs
from modcool_artiq.calibration.planning.sidebands.ladder import PACES, FockLadder, SidebandTrain
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import SidebandPulse

# The first sideband vanishes at η²n = 3.67, and has faded by this value of η²n.
_FADED = 3.0
# Higher sidebands are tried if the ion has at least this many quanta beyond that level.
_STRANDED_QUANTA = 0.01
# An ion with more levels than this is planned in blocks of levels, to bound the time.
_MOST_OPTIMISED_LEVELS = 800
# The ramps that serve as guesses begin and end at this many levels, which are spaced geometrically.
_RAMP_ENDS = 7
# The optimiser's steps lie between the first two numbers. Within them, steps × pulses × levels is
# held to the third, which bounds the time.
_FEWEST_STEPS = 5
_MOST_STEPS = 150
_MOST_WORK = 1e7


def best_pulses(
    populations: Floats, count: int, objective: Objective, tone: RedTone
) -> tuple[SidebandPulse, ...]:
    """Return the `count` pulses that leave these Fock populations with the least cost.

    They drive the first sideband, unless the ion reaches to where that fades.
    """
    if count == 0:
        return ()
    may_use_higher = _outgrows_first_sideband(populations, tone)
    if objective == Objective.GROUND:
        # Only these levels can reach the ground state, with one more kept to spare.
        highest_order = max(tone.orders) if may_use_higher else 1
        populations = populations[: count * highest_order + 2]

    # A block of `stride` levels is treated as one level, and as many equal pulses as one pulse.
    stride = math.ceil(len(populations) / _MOST_OPTIMISED_LEVELS)
    blocks = np.add.reduceat(populations, np.arange(0, len(populations), stride))
    ladder = FockLadder(np.maximum(blocks, 0), tone, stride)
    block_pulses = math.ceil(count / stride)
    costs = level_costs(len(blocks), objective)

    guesses = _first_sideband_ramps(ladder, block_pulses)
    # These guesses follow an ion down, on the quickest sideband for each level. The pace is the
    # share of a sideband's quanta that each pulse is expected to take.
    if may_use_higher:
        guesses += [ladder.pi_pulses(block_pulses, pace) for pace in PACES]
    guess = min(guesses, key=lambda train: ladder.cost(train, costs))
    affordable_steps = round(_MOST_WORK / (block_pulses * len(blocks)))
    best = ladder.improve(guess, costs, min(max(affordable_steps, _FEWEST_STEPS), _MOST_STEPS))

    pulses = []
    for area, order in zip(best.areas.tolist(), best.orders, strict=True):
        pulses += [SidebandPulse(area, order)] * stride
    return tuple(pulses[-count:])


def _outgrows_first_sideband(populations: Floats, tone: RedTone) -> bool:
    """Tell whether enough of the ion to matter lies where the first sideband has faded."""
    if not tone.eta:
        return False
    faded_level = round(_FADED / tone.eta**2)
    return bool(populations[faded_level:].sum() * faded_level > _STRANDED_QUANTA)


def _first_sideband_ramps(ladder: FockLadder, count: int) -> list[SidebandTrain]:
    """Return trains of `count` π pulses, each of which steps evenly from one level to a lower."""
    levels = np.arange(len(ladder.start))
    # Where the coupling falls again with n, a ramp keeps the area that suits its peak.
    # The couplings are relative to that of n = 1, so a level's π pulse has the area π/coupling.
    couplings = np.maximum.accumulate(ladder.couplings(1)) * ladder.tone.time_per_radian(1)
    ends = np.unique(np.geomspace(1, len(levels) - 1, _RAMP_ENDS).round())
    ramps = []
    for first in ends:
        for last in ends[ends <= first]:
            areas = np.pi / np.interp(np.linspace(first, last, count), levels, couplings)
            ramps.append(SidebandTrain(areas, [1] * count))
    return ramps
