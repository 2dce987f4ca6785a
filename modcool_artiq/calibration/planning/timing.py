"""How long the rounds of a cooling schedule last, with the waits between their pulses.

A round is one entry of a schedule. It is either a set of spin-dependent displacements with their
repumps, or a red-sideband pulse with its repump, or a step of continuous sideband cooling. In such
a step, weak 854 nm light empties ("quenches") D5/2 while the sideband is driven.

The waits depend on the wiring: the switches and DDS channels that the lab has for each beam, as a
`PulseTiming` describes them. The waits are read from a `PulseBuilder`, which also schedules the
pulses of a real shot. Its `prepare()` appends the optical pumping that begins a shot, and its
`tone(0, t)` a pulse of t seconds on the carrier (sideband order 0).

Names that end in `_mu` are in ARTIQ's machine units, each of which is `timing.tick` seconds.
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

# A pulse or a repump of this length, in seconds, has the usual dead times around it.
_TRIAL_TIME = 10e-6


class DarkTimes(NamedTuple):
    """The usual dead times between pulses, in seconds, for optimisers that need a formula.

    "Dark" means only that the pulse's light is not on. It has nothing to do with the ion's state.
    """

    # Between two 729 nm pulses, while the two 729 nm tones are tuned for the second pulse.
    between_pulses: float
    # On both sides of a repump together.
    around_repump: float
    # Around a run of continuous steps and its repump, while the 854 nm level is set.
    around_quench: float
    # Before a shot's first 729 nm pulse, while the AOM that both tones pass is turned on.
    opening: float


@functools.lru_cache(maxsize=8)
def dark_times(timing: PulseTiming) -> DarkTimes:
    """Return the dead times of a wiring.

    Each is found by appending pulses of known length to a trial sequence, and subtracting those
    lengths from the time by which the sequence has grown.
    """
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
    """Return the drive with which these tones cool: level 1, or less if the RF limit demands it.

    `tones` holds "red", "blue" or both. A level is a tone's field amplitude, where 1 is the setting
    in the device database. The `Drive` gives the Rabi frequencies on `mode` at that level.
    """
    return PulseBuilder(calibration).on(mode).drive(tones)


def unit_time(calibration: Calibration, mode: Mode) -> float:
    """Return the seconds in which both tones displace the ground state by 1.

    In a time t they displace it by |α| = ηΩt/2, with Ω in rad/s. The drive's `sideband_frequency`
    is f = ηΩ/2π in Hz, so |α| = πft.
    """
    return 1 / (math.pi * strongest_drive(calibration, mode, TONES).sideband_frequency)


def pulse_time(calibration: Calibration, mode: Mode, size: float) -> float:
    """Return the seconds that a displacement by `size` lasts.

    The time at full strength is raised to at least `min_pulse_time`, and then rounded up to whole
    periods of the mode. The off-resonant carrier swings the spin to and fro at the mode's
    frequency, and after whole periods none of that swing is left.
    """
    needed = max(abs(size) * unit_time(calibration, mode), calibration.min_pulse_time)
    return math.ceil(needed * mode.frequency) / mode.frequency


def pulse_gap(calibration: Calibration, mode: Mode) -> float:
    """Return the mean seconds between two displacements.

    The red and the blue tone lie ±f from the carrier, where f is the mode's frequency, so their sum
    has the envelope cos(2πft + φ). A pulse waits for a crest or a trough of that envelope. One
    comes every 0.5/f, so the mean wait is 0.25/f, on top of the dead time.
    """
    return dark_times(calibration.timing).between_pulses + 0.25 / mode.frequency


def round_times(
    rounds: Sequence[Round], calibration: Calibration, first: bool = True
) -> list[float]:
    """Return the seconds that each round adds to a shot.

    `first` says that no 729 nm pulse comes before these rounds in the shot. Otherwise the 729 nm
    AOMs are already running, and the rounds start a little sooner.
    """
    shot = PulseBuilder(calibration).prepare()
    if not first:
        shot.tone(0, _TRIAL_TIME).repump()
    # Both count machine units from the start of the shot. `now_mu` is when the light so far ends.
    # `duration_mu` is the length that the program has so far, with its closing pause.
    start_mu, length_before_mu = shot.now_mu, shot.timeline.duration_mu
    # `round_ends` has another unit and origin: seconds from the start of the optical pumping.
    ends = shot.cool(rounds).round_ends
    if not ends:
        return []
    tick = calibration.timing.tick
    # Going back from the last end by the time that the rounds took gives their start, in the unit
    # and from the origin of `ends`.
    start = ends[-1] - (shot.now_mu - start_mu) * tick
    # `finish()` turns the 729 nm AOMs off, and returns the new `duration_mu`. The last round is
    # charged for that, so that the times add up to the growth of the whole program.
    last_end = start + (shot.finish() - length_before_mu) * tick
    return [end - begin for begin, end in itertools.pairwise([start, *ends[:-1], last_end])]
