"""How long rounds last once they are pulses, and how short a repump may be."""

import math
from collections.abc import Sequence

from modcool_artiq.calibration.modes import seen_from
from modcool_artiq.calibration.schedule import Displacement, Round
from modcool_artiq.calibration.values import Calibration

# The dark time on both sides of a repump, and that in which the DDS are set for the next pulse.
REPUMP_GAPS, PULSE_GAP = 2.43e-6, 1.55e-6
# What a run of continuous steps spends on setting the 854 nm level, and its shortest step.
QUENCH_GAPS, SHORTEST_STEP = 4.9e-6, 3e-6
# The wait for the common AOM, before a program's first pulse.
OPENING = 1.2e-6
# Of the ions that leave D5/2, this share lands in the wrong Zeeman level and must be pumped.
STRAY_SHARE = 0.34
# A shortened repump may miss this share of the ions. It allows for AOMs that open slowly, and
# keeps a part of the calibrated time in case the two rates are only nominal.
_MISSED, _SLOW_OPENING, _LEAST_SHARE = 4e-3, 0.3e-6, 0.4


def flop_rate(known: Calibration, order: int = 1) -> float:
    """Return one tone's Rabi frequency between n = order and 0, in rad/s."""
    return math.tau * known.rabi_frequency * known.eta**order / math.sqrt(math.factorial(order))


def unit_time(known: Calibration) -> float:
    """Return the time in which both tones displace the ground state by 1."""
    field = (1 - 2 * known.aom_compression) / (1 - known.aom_compression)
    swing = min(2 * known.rabi_frequency * field / known.axial_frequency, 2.0)
    weakening = known.off_resonant_carrier * (swing**2 / 8 - swing**4 / 192)
    return 2 / (flop_rate(known) * field * (1 - weakening))


def pulse_time(known: Calibration, size: float) -> float:
    """Return the length of a displacement by `size`."""
    return _whole_periods(known, max(abs(size) * unit_time(known), known.min_pulse_time))


def pulse_gap(known: Calibration) -> float:
    """Return the mean wait between two displacements, of which the second starts on the beat."""
    return PULSE_GAP + 0.25 / known.axial_frequency


def _whole_periods(known: Calibration, time: float) -> float:
    return math.ceil(time * known.axial_frequency) / known.axial_frequency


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
    seen = {mode: seen_from(known, mode) for mode in {item.mode for item in rounds}}
    times = []
    for index, item in enumerate(rounds):
        local, repump = seen[item.mode], item.repump or known.repump_time
        if item.duration:
            time = max(item.duration, SHORTEST_STEP)
            time += (QUENCH_GAPS + repump) * ends_run(rounds, index)
        elif item.sideband:
            time = _whole_periods(local, item.sideband / flop_rate(local, item.order))
            time += REPUMP_GAPS + repump
        else:
            sizes = [abs(p.gamma) for p in item.pulse_groups()[0] if isinstance(p, Displacement)]
            time = sum(pulse_time(local, size) + pulse_gap(local) for size in sizes if size)
            time = 2 * (max(time - PULSE_GAP, 0.0) + REPUMP_GAPS + repump)
        times.append(time + OPENING * (first and not index))
    return times


def ends_run(rounds: Sequence[Round], index: int) -> bool:
    """Tell whether a repump follows this round, as it does all but a run's inner steps."""
    item, following = rounds[index], rounds[index + 1 : index + 2]
    return not (item.duration and any(r.duration and r.mode == item.mode for r in following))
