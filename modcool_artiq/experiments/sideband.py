"""A Rabi flop on a motional sideband after cooling: Fock populations, and the hot tail.

A level here is a Fock state n, and the tail is the population above the fitted levels. The
`session` is the run's access to the apparatus, the calibration and the datasets. `cooling.lead()`
is the part of a shot that prepares and cools the ion, and the probe is the sideband pulse after it.
`tone(order, seconds)` plays that pulse, with order −1 for red and +1 for blue. `sideband_frequency`
is the Rabi frequency of n = 0 ↔ 1, in Hz.
"""

import dataclasses
import math
from functools import partial

import numpy as np

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.sideband import (
    DECAYS,
    MAX_LEVELS,
    SIDEBANDS,
    fit_sideband_flop,
)
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.coupling import Floats
from modcool_artiq.experiments.arguments import MAIN, choice, integer, number
from modcool_artiq.experiments.checks.forecast import ForecastCheck
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, check_number
from modcool_artiq.model.timing import OWN_SIDEBANDS
from modcool_artiq.sinara.sequence import Sequence

_FEWEST_PER_PERIOD = 3  # With fewer points, the flop could pass for a slower one.
# Level 1 flops √2 times as fast as level 0. A flop that is off by the square root of that factor is
# half way there, and cannot be put down to level 0.
_WORST_FREQUENCY_RATIO = 2**0.25


def _judged_by_frequency(fit: Fit, calibrated: float) -> Fit:
    """Refuse populations whose ground state does not flop at the `calibrated` frequency."""
    found = fit.values.get("rabi_frequency", calibrated)
    if not fit.ok or max(found / calibrated, calibrated / found) < _WORST_FREQUENCY_RATIO:
        return fit
    found_text = value_text(found, unit="Hz", digits=3)
    calibrated_text = value_text(calibrated, unit="Hz", digits=3)
    reason = (
        f"the ion flops at {found_text}, and its ground state should at {calibrated_text}: either "
        "most of it is in a higher level, or the calibration no longer holds"
    )
    return dataclasses.replace(fit, ok=False, reason=reason)


def _under_other_decay(fit: Fit, decay: str) -> dict[str, float | bool | str | None]:
    """Return the main results of a fit that assumes another `decay`, with that in their names.

    The decay is the flop's damping: "exponential" or "gaussian". So "p0" may become "p0_gaussian".
    """
    summary = fit.summary()
    results = {f"goodness_{decay}": summary["goodness"]}
    for name in ("p0", "tail"):
        for suffix in ("", "_err", "_low", "_high"):
            results[f"{name}_{decay}{suffix}"] = summary[name + suffix]
    return results


class SidebandFlop(CooledExperiment):
    """Cool, flop on a sideband, and fit the Fock populations and the hot tail."""

    sideband: str = choice("blue", SIDEBANDS, "Blue shows each level; red shows P(0) best", MAIN)
    periods: float = number(4.0, 0.5, 50, "The longest pulse, in cycles of n = 0 ↔ 1", "Scan")
    points: int = integer(41, MAX_LEVELS + 4, MAX_POINTS, "Points in the scan", MAIN)
    levels: int = integer(4, 2, MAX_LEVELS, "Fock levels to fit; the rest are the tail", "Scan")
    rounds: int = integer(16, 0, MAX_ROUNDS, "Cooling rounds before each probe", MAIN)
    _fit = Fit(False)

    def measure(self, session: Session) -> None:
        per_period = (self.points - 1) / self.periods
        check_number("(points − 1) / periods", per_period, _FEWEST_PER_PERIOD, math.inf)
        session.mode_name = self.mode
        times = self._pulse_times(session)
        order = OWN_SIDEBANDS[self.sideband]

        def probe(sequence: Sequence, time: float) -> Sequence:
            return sequence.tone(order, time)

        probe(session.prepared(), times[-1])  # Too long a pulse is refused before any kernel.
        eta = session.calibration.nonlinear_eta(session.mode)
        cooling = self.plan(session)
        frequency = cooling.lead().drive((self.sideband,)).sideband_frequency

        def fit(scan: Scan, decay: str = DECAYS[0], intervals: bool = True) -> Fit:
            return fit_sideband_flop(
                scan.x,
                scan.bright,
                scan.shots,
                sideband=self.sideband,
                detection=session.detection,
                # The ground state does not flop on the red sideband, so that cannot show its rate.
                rabi_frequency=frequency if self.sideband == "red" else None,
                eta=eta,
                levels=self.levels,
                decay=decay,
                intervals=intervals,
            )

        scan = session.scan(
            f"{self.sideband}_sideband",
            ("Pulse length", "s"),
            times,
            self.shots,
            lambda _: cooling.lead(),
            probe,
            partial(fit, intervals=False),  # Intervals take too long for a live plot.
            Purpose.SIDEBAND_FLOP,
        )
        try:
            session.acquire(scan)
        finally:
            self._fit = _judged_by_frequency(fit(scan), frequency)
            results = self._fit.summary()
            for decay in DECAYS[1:]:
                results |= _under_other_decay(fit(scan, decay), decay)
            session.record.set(results, "results")

    def _pulse_times(self, session: Session) -> Floats:
        """Return the scan's pulse lengths, in seconds.

        They are whole trap periods, which return the off-resonant carrier's excitation to zero.
        """
        trap_frequency = session.mode.frequency
        flop_frequency = session.prepared().drive((self.sideband,)).sideband_frequency
        longest_in_trap_periods = self.periods / flop_frequency * trap_frequency
        step = math.ceil(longest_in_trap_periods / (self.points - 1)) / trap_frequency
        return step * np.arange(self.points, dtype=np.float64)

    def compare(self, forecast: ForecastCheck) -> None:
        if self._fit.ok:
            forecast.compare_ground(self._fit.intervals["p0"][1])
