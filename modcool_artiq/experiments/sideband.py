"""A Rabi flop on a motional sideband after cooling: Fock populations, and the hot tail."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.sideband import (
    DECAYS,
    MAX_LEVELS,
    SIDEBANDS,
    fit_sideband_flop,
)
from modcool_artiq.experiments.arguments import MAIN, choice, integer, number
from modcool_artiq.experiments.checks.forecast import ForecastCheck
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, check_number
from modcool_artiq.sinara.sequence import Sequence

_FEWEST_PER_PERIOD = 3  # With fewer points, the flop could pass for a slower one.
# Level 1 flops √2 times as fast as level 0. A flop half way there cannot be put down to level 0.
_WORST_FREQUENCY_RATIO = 2**0.25


def _judged_by_frequency(fit: Fit, calibrated: float) -> Fit:
    """Refuse populations whose ground state does not flop at the `calibrated` frequency."""
    found = fit.values.get("rabi_frequency", calibrated)
    if not fit.ok or max(found / calibrated, calibrated / found) < _WORST_FREQUENCY_RATIO:
        return fit
    reason = (
        f"the ion flops at {value_text(found, None, 'Hz', 3)}, and its ground state should at "
        f"{value_text(calibrated, None, 'Hz', 3)}: either most of it is in a higher level, or the "
        "calibration no longer holds"
    )
    return dataclasses.replace(fit, ok=False, reason=reason)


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
        mode, blue = session.mode, self.sideband == "blue"
        frequency = session.prepared().drive((self.sideband,)).sideband_frequency
        # Whole trap periods return the off-resonant carrier's excitation to zero.
        cycles = self.periods / frequency * mode.frequency
        step = math.ceil(cycles / (self.points - 1)) / mode.frequency
        times = step * np.arange(self.points)

        def probe(sequence: Sequence, time: float) -> Sequence:
            return sequence.tone(1 if blue else -1, time)

        def fit(scan: Scan, **options: Any) -> Fit:
            return fit_sideband_flop(
                scan.x,
                scan.bright,
                scan.shots,
                sideband=self.sideband,
                detection=session.detection,
                rabi_frequency=None if blue else frequency,
                eta=session.calibration.nonlinear_eta(mode),
                levels=self.levels,
                **options,
            )

        probe(session.prepared(), times[-1])  # Too long a pulse is refused before any kernel.
        cooling = self.plan(session)
        frequency = cooling.lead().drive((self.sideband,)).sideband_frequency
        axis, live = ("Pulse length", "s"), partial(fit, intervals=False)
        name = f"{self.sideband}_sideband"
        scan = session.scan(name, axis, times, self.shots, lambda _: cooling.lead(), probe, live)
        try:
            session.acquire(scan)
        finally:
            self._fit = _judged_by_frequency(fit(scan), frequency)
            results = self._fit.summary()
            for decay in DECAYS[1:]:
                for key, value in fit(scan, decay=decay).summary().items():
                    if (name := key.partition("_")[0]) in ("p0", "tail", "goodness"):
                        results[key.replace(name, f"{name}_{decay}")] = value
            session.record.set(results, "results")

    def compare(self, forecast: ForecastCheck) -> None:
        if self._fit.ok:
            forecast.compare_ground(self._fit.intervals["p0"][1])
