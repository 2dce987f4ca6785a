"""The red-sideband scans that bound the population left hot, and their verdict on a thermal fit."""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.hot_tail import TAIL_LEVEL, Probe, fit_hot_tail
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.experiments.weak_probe import weak_drive
from modcool_artiq.limits import MAX_SHOTS
from modcool_artiq.sinara.sequence import MAX_PULSE_TIME

# No ion is taken to be above this many times the n̄ that cooling began with.
_REACH = 20
# The first sideband's coupling vanishes where nη² is this.
_FIRST_ZERO = 3.67
# The most quanta that the trap may add during a pulse.
_MOST_HEATING = 0.05
# A population that a thermal fit may miss without blame, for the probe's own imperfections.
_MARGIN = 0.01


class TailScans:
    """Pulses after `lead`, from those that only the hottest ions feel to two flops of n = 1.

    The first sideband's pulses share the `total` shots.
    """

    def __init__(self, session: Session, lead: Lead, start_nbar: float, total: int) -> None:
        known, mode = session.calibration, session.mode
        drive = weak_drive(lead(), ("red",), -2)
        highest = min(math.ceil(_REACH * (max(start_nbar, mode.doppler_nbar) + 1)), 100_000)
        longest = min(_MOST_HEATING / (mode.heating_rate or 1e-9), MAX_PULSE_TIME)
        period = min(1 / drive.sideband_frequency, longest / 2)
        hottest = min(highest, 1 / mode.eta**2)
        times = {1: period * np.append(np.geomspace(hottest**-0.5, 0.3, 5), [0.5, 0.8, 1, 1.4, 2])}
        if known.lamb_dicke_orders and highest * mode.eta**2 > _FIRST_ZERO / 2:
            # Near that zero, the second sideband has 0.4 of the carrier's coupling.
            times[2] = np.array([0.5, 0.8, 1.3, 2.1]) / (0.4 * drive.rabi_frequency)
        shots = min(math.ceil(total / len(times[1])), MAX_SHOTS)
        self.scans: list[Scan] = []
        for order, wanted in times.items():
            # Whole trap periods return the off-resonant carrier's excitation to zero.
            x = np.unique(np.ceil(wanted * mode.frequency)) / mode.frequency
            self.scans.append(
                session.scan(
                    f"tail_{order}",
                    (f"red sideband {order}, time", "s"),
                    x,
                    shots,
                    lambda _: lead(),
                    lambda sequence, time, n=order: sequence.tone(-n, time, level=drive.level),  # type: ignore[misc]
                )
            )
        self._probe = Probe(
            tuple(order for order, scan in enumerate(self.scans, 1) for _ in scan.x),
            tuple(np.concatenate([scan.x for scan in self.scans])),
            drive.rabi_frequency,
            mode.eta,
            highest,
            known.lamb_dicke_orders,
            known.dephasing_rate,
            mode.heating_rate,
        )

    def fit(self) -> Fit:
        """Bound P(0), the tail and the mean by the counts so far."""
        bright, shots = (
            np.concatenate([getattr(scan, part) for scan in self.scans])
            for part in ("bright", "shots")
        )
        return fit_hot_tail(self._probe, bright, shots, self.scans[0].detection)


def has_bounds(fit: Fit) -> bool:
    """Tell whether the tail's fit has set bounds. Those hold even if they are too wide to be ok."""
    low, _ = fit.intervals.get("p0", (math.nan, math.nan))
    return math.isfinite(low)


def contradiction(thermal: Fit, bounds: Fit) -> str:
    """Say how the bounds rule out the state that a thermal fit has found, if they do."""
    if not (thermal.ok and has_bounds(bounds)):
        return ""
    warmest = thermal.intervals["nbar"][1]
    tail, mean = (bounds.intervals[name][0] for name in ("tail", "mean"))
    too_many = tail > (warmest / (warmest + 1)) ** TAIL_LEVEL + _MARGIN
    if not (too_many or (tail > _MARGIN and mean > warmest)):
        return ""
    return (
        f"at least {tail:.1%} of the ions are left at n ≥ {TAIL_LEVEL}, and "
        f"the true mean is at least {mean:.2g}. The thermal fit's n̄ of "
        f"{thermal.values['nbar']:.2g} describes only the others; the strategy 'auto' leaves fewer"
    )
