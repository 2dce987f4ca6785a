"""The red-sideband scans that bound the population left hot, and their verdict on a thermal fit.

The tail is the population at n ≥ `TAIL_LEVEL`, and P(0) that of the ground state. A level is a Fock
state n, but a drive's `level` is its amplitude, where 1 is the normal setting. A shot's lead is its
first part, which prepares the ion and may cool it. Its probe is the pulses that follow, up to
detection. The `session` is the run's access to the apparatus, the calibration and the datasets.
`tone(-k, seconds)` drives the k-th red sideband. Rabi frequencies are in Hz, and
`sideband_frequency` is that of n = 1 ↔ 0.
"""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.hot_tail import TAIL_LEVEL, Probe, fit_hot_tail
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.coupling import Floats
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.experiments.weak_probe import weak_drive
from modcool_artiq.limits import MAX_SHOTS
from modcool_artiq.model.drive import Drive
from modcool_artiq.sinara.sequence import MAX_PULSE_TIME, Sequence

# No ion is taken to be above this many times the n̄ that cooling began with.
_REACH = 20
# The fit never follows more levels than this.
_HIGHEST_LEVEL = 100_000
# The first sideband's pulses, in cycles of n = 1 ↔ 0. The short ones tell hot ions apart, and the
# long ones the lowest levels.
_SHORT_PULSES = 5
_LONGEST_SHORT_CYCLE = 0.3
_LONG_CYCLES = (0.5, 0.8, 1, 1.4, 2)
# The first sideband's coupling vanishes where nη² is this.
_FIRST_ZERO = 3.67
# Near that zero, the second sideband has this share of the carrier's coupling. Its pulses last
# `_SECOND_CYCLES` of its cycles, unevenly spaced so that no level is bright after all of them.
_SECOND_COUPLING = 0.4
_SECOND_CYCLES = (0.5, 0.8, 1.3, 2.1)
# The most quanta that the trap may add during a pulse.
_MOST_HEATING = 0.05
# A population that a thermal fit may miss without blame, for the probe's own imperfections.
_MARGIN = 0.01


class TailScans:
    """Red-sideband pulses after `lead`, which show how much of the population is left hot.

    They range from pulses that only the hottest ions feel to two flops of n = 1. Cooling began at
    `start_nbar`. The first sideband's pulses share the `total` shots.
    """

    def __init__(self, session: Session, lead: Lead, start_nbar: float, total: int) -> None:
        calibration, mode = session.calibration, session.mode
        drive = weak_drive(lead(), ("red",), order=-2)
        hottest_nbar = max(start_nbar, mode.doppler_nbar)
        highest_level = min(math.ceil(_REACH * (hottest_nbar + 1)), _HIGHEST_LEVEL)
        times = _pulse_times(drive, highest_level)
        shots = min(math.ceil(total / len(times[1])), MAX_SHOTS)

        def scan_of(order: int) -> Scan:
            def probe(sequence: Sequence, time: float) -> Sequence:
                return sequence.tone(-order, time, level=drive.level)

            # Whole trap periods return the off-resonant carrier's excitation to zero.
            x = np.unique(np.ceil(times[order] * mode.frequency)) / mode.frequency
            axis = (f"red sideband {order}, time", "s")
            return session.scan(
                f"tail_{order}", axis, x, shots, lambda _: lead(), probe, purpose=Purpose.HOT_TAIL
            )

        self.scans = [scan_of(order) for order in times]
        # For the fit, all scans' pulses are listed in a row: each one's order, and its seconds.
        self._probe = Probe(
            tuple(order for order, scan in zip(times, self.scans, strict=True) for _ in scan.x),
            tuple(np.concatenate([scan.x for scan in self.scans])),
            drive.rabi_frequency,
            mode.eta,
            highest_level,
            calibration.lamb_dicke_orders,
            calibration.dephasing_rate,
            mode.heating_rate,
        )

    def fit(self) -> Fit:
        """Bound P(0), the tail and the mean by the counts so far."""
        bright = np.concatenate([scan.bright for scan in self.scans])
        shots = np.concatenate([scan.shots for scan in self.scans])
        return fit_hot_tail(self._probe, bright, shots, self.scans[0].detection)


def _pulse_times(drive: Drive, highest_level: int) -> dict[int, Floats]:
    """Return the seconds of the pulses on each red sideband that is needed, by its order."""
    mode = drive.mode
    longest = MAX_PULSE_TIME
    if mode.heating_rate:
        longest = min(_MOST_HEATING / mode.heating_rate, longest)
    # The seconds of one cycle of n = 1 ↔ 0, or less if the longest pulse would be too long.
    cycle = min(1 / drive.sideband_frequency, longest / _LONG_CYCLES[-1])
    # Level n flops √n times as fast as level 1, up to about n = 1/η².
    fastest = math.sqrt(min(highest_level, 1 / mode.eta**2))
    short_cycles = np.geomspace(1 / fastest, _LONGEST_SHORT_CYCLE, _SHORT_PULSES)
    times = {1: cycle * np.append(short_cycles, _LONG_CYCLES)}
    # Ions near the first sideband's zero stay bright on it, so the second must look for them.
    if drive.calibration.lamb_dicke_orders and highest_level * mode.eta**2 > _FIRST_ZERO / 2:
        times[2] = np.array(_SECOND_CYCLES) / (_SECOND_COUPLING * drive.rabi_frequency)
    return times


def has_bounds(fit: Fit) -> bool:
    """Tell whether the tail's fit has set bounds. Those hold even if they are too wide to be ok."""
    low, _ = fit.intervals.get("p0", (math.nan, math.nan))
    return math.isfinite(low)


def contradiction(thermal: Fit, bounds: Fit) -> str:
    """Say how the bounds rule out the state that a thermal fit has found, if they do.

    Otherwise return "". `bounds` is the tail's fit, and each interval is (lower, upper).
    """
    if not (thermal.ok and has_bounds(bounds)):
        return ""
    # A tail also blurs the thermal fit, whose wide interval could then excuse it. But a thermal
    # state has P(0) = 1/(n̄ + 1), so the least P(0) limits its n̄ as well.
    warmest = thermal.intervals["nbar"][1]
    least_ground = bounds.intervals["p0"][0]
    if least_ground > 0:
        warmest = min(warmest, 1 / least_ground - 1)
    tail, mean = bounds.intervals["tail"][0], bounds.intervals["mean"][0]
    # A thermal state has P(n ≥ k) = (n̄/(n̄ + 1))^k.
    thermal_tail = (warmest / (warmest + 1)) ** TAIL_LEVEL
    tail_is_too_large = tail > thermal_tail + _MARGIN
    tail_is_too_hot = tail > _MARGIN and mean > warmest
    if not (tail_is_too_large or tail_is_too_hot):
        return ""
    return (
        f"at least {tail:.1%} of the ions are left at n ≥ {TAIL_LEVEL}, and "
        f"the true mean is at least {mean:.2g}. The thermal fit's n̄ of "
        f"{thermal.values['nbar']:.2g} describes only the others; the strategy 'auto' leaves fewer"
    )
