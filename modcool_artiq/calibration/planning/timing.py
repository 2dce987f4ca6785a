"""How long rounds last once they are pulses, and how short a repump may be."""

import math
from collections.abc import Sequence

from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import ContinuousStep, ModularRound, Round, SidebandPulse, runs_on

# Of the ions that leave D5/2, this share lands in the wrong Zeeman level and must be pumped.
STRAY_SHARE = 0.34
# A shortened repump may miss this share of the ions. It allows for AOMs that open slowly, and
# keeps a part of the calibrated time in case the two rates are only nominal.
_MISSED, _SLOW_OPENING, _LEAST_SHARE = 4e-3, 0.3e-6, 0.4


def flop_rate(known: Calibration, mode: Mode, order: int = 1) -> float:
    """Return one tone's Rabi frequency between n = order and 0, in rad/s."""
    carrier = math.tau * known.rabi_frequency_of(mode)
    return carrier * mode.eta**order / math.sqrt(math.factorial(order))


def unit_time(known: Calibration, mode: Mode) -> float:
    """Return the time in which both tones displace the ground state by 1."""
    field = (1 - 2 * known.aom_compression) / (1 - known.aom_compression)
    swing = min(2 * known.rabi_frequency_of(mode) * field / mode.frequency, 2.0)
    weakening = known.off_resonant_carrier * (swing**2 / 8 - swing**4 / 192)
    return 2 / (flop_rate(known, mode) * field * (1 - weakening))


def pulse_time(known: Calibration, mode: Mode, size: float) -> float:
    """Return the length of a displacement by `size`."""
    return _whole_periods(mode, max(abs(size) * unit_time(known, mode), known.min_pulse_time))


def pulse_gap(known: Calibration, mode: Mode) -> float:
    """Return the mean wait between two displacements, of which the second starts on the beat."""
    return known.timing.pulse_gap + 0.25 / mode.frequency


def _whole_periods(mode: Mode, time: float) -> float:
    return math.ceil(time * mode.frequency) / mode.frequency


def missed_share(known: Calibration, repump: float) -> float:
    """Return the share of an ion in D5/2 that a repump leaves; a stray one counts as half.

    A repump of the calibrated time is taken to be complete.
    """
    if not 0 < repump < known.repump_time:
        return 0.0
    clearing, pumping = known.quench_rate * repump, known.pump_rate * repump
    slower, apart = min(clearing, pumping), max(abs(clearing - pumping), 1e-9)
    stray = STRAY_SHARE * clearing * math.exp(-slower) * -math.expm1(-apart) / apart
    return math.exp(-clearing) + stray / 2


def short_repump(known: Calibration) -> float:
    """Return the shortest repump that is safe for a hot ion, or 0 for the calibrated time."""
    for percent in range(round(100 * _LEAST_SHARE), 100, 2):
        time = known.repump_time * percent / 100
        if time > _SLOW_OPENING and missed_share(known, time - _SLOW_OPENING) < _MISSED:
            return time
    return 0.0


def round_times(rounds: Sequence[Round], known: Calibration, first: bool = True) -> list[float]:
    """Return the time that each round adds to a program, in which they may be the `first`."""
    times, gaps = [], known.timing
    for index, item in enumerate(rounds):
        mode, repump = known.mode(item.mode), item.repump or known.repump_time
        if isinstance(item, ContinuousStep):
            time = max(item.duration, gaps.shortest_step)
            if not any(runs_on(item, following) for following in rounds[index + 1 : index + 2]):
                time += gaps.quench_gaps + repump
        elif isinstance(item, SidebandPulse):
            time = _whole_periods(mode, item.area / flop_rate(known, mode, item.order))
            time += gaps.repump_gaps + repump
        else:
            assert isinstance(item, ModularRound)
            sizes = [abs(p.gamma) for p in item.pulse_groups()[0]]
            time = sum(pulse_time(known, mode, s) + pulse_gap(known, mode) for s in sizes if s)
            time = 2 * (max(time - gaps.pulse_gap, 0.0) + gaps.repump_gaps + repump)
        times.append(time + gaps.opening * (first and not index))
    return times
