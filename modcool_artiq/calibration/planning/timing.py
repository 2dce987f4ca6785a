"""How long rounds last once they are pulses.

Every time here comes from the layout by which a sequence is played, so the two cannot disagree.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import ContinuousStep, Round
from modcool_artiq.model.timing import TONES, PulseTiming
from modcool_artiq.pulses.builder import PulseBuilder

# A pulse or a repump of these seconds is long enough to have the usual dark times around it.
_TRIAL_TIME = 10e-6


class DarkTimes(NamedTuple):
    """The seconds that a wiring usually adds to the light, for optimisers that need a formula."""

    # Between two 729 nm pulses, while the tones are set for the second.
    between_pulses: float
    # On both sides of a repump together.
    around_repump: float
    # Around a run of continuous steps and its repump, while the 854 nm level is set.
    around_quench: float
    # Before a shot's first 729 nm pulse, while the common AOM opens.
    opening: float


@functools.lru_cache(maxsize=8)
def dark_times(timing: PulseTiming) -> DarkTimes:
    """Return the dark times of a wiring, measured on a trial sequence."""
    trial = PulseBuilder(Calibration(timing=timing)).prepare()

    def time_since(start_mu: int) -> float:
        return (trial.now_mu - start_mu) * timing.tick

    def dark_time_of_pulse() -> float:
        start_mu = trial.now_mu
        trial.tone(0, _TRIAL_TIME)
        return time_since(start_mu) - _TRIAL_TIME

    opening = dark_time_of_pulse()
    between_pulses = dark_time_of_pulse()
    start_mu = trial.now_mu
    trial.repump(_TRIAL_TIME).tone(0, _TRIAL_TIME)
    around_repump = time_since(start_mu) - 2 * _TRIAL_TIME
    start_mu = trial.repump(_TRIAL_TIME).now_mu
    trial.cool([ContinuousStep(_TRIAL_TIME, trial.calibration.quench_rate, repump=_TRIAL_TIME)])
    around_quench = time_since(start_mu) - 2 * _TRIAL_TIME
    return DarkTimes(between_pulses, around_repump, around_quench, opening)


@functools.lru_cache(maxsize=64)
def strongest_drive(calibration: Calibration, mode: Mode, tones: tuple[str, ...]) -> Drive:
    """Return the drive with which these tones cool: level 1, or the most that the wiring allows."""
    return PulseBuilder(calibration).on(mode).drive(tones)


def unit_time(calibration: Calibration, mode: Mode) -> float:
    """Return the seconds in which both tones displace the ground state by 1."""
    return 1 / (math.pi * strongest_drive(calibration, mode, TONES).sideband_frequency)


def pulse_time(calibration: Calibration, mode: Mode, size: float) -> float:
    """Return the seconds that a displacement by `size` lasts, which are whole trap periods."""
    needed = max(abs(size) * unit_time(calibration, mode), calibration.min_pulse_time)
    return math.ceil(needed * mode.frequency) / mode.frequency


def pulse_gap(calibration: Calibration, mode: Mode) -> float:
    """Return the mean seconds between two displacements.

    The second waits for a crest or a trough of the beat, which is a quarter period on average.
    """
    return dark_times(calibration.timing).between_pulses + 0.25 / mode.frequency


def round_times(
    rounds: Sequence[Round], calibration: Calibration, first: bool = True
) -> list[float]:
    """Return the seconds that each round adds to a shot.

    Rounds that are not the `first` find the 729 nm light ready, and so start a little sooner.
    """
    shot = PulseBuilder(calibration).prepare()
    if not first:
        shot.tone(0, _TRIAL_TIME).repump()
    start_mu, length_before_mu = shot.now_mu, shot.timeline.duration_mu
    ends = shot.cool(rounds).round_ends
    if not ends:
        return []
    tick = calibration.timing.tick
    start = ends[-1] - (shot.now_mu - start_mu) * tick
    # The last round also has the time in which the 729 nm AOMs are parked.
    last_end = start + (shot.finish() - length_before_mu) * tick
    return [end - begin for begin, end in itertools.pairwise([start, *ends[:-1], last_end])]
