"""Thermometry of a cold ion by the ratio of its red and blue sidebands.

For a thermal state that ratio is n̄/(n̄ + 1). `plan(session).lead` builds the part of a shot that
prepares and cools the ion, and `PulseLengths` adds a scan of each sideband after it.
"""

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.experiments.arguments import MAIN, choice, integer
from modcool_artiq.experiments.checks.forecast import ForecastCheck
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.sideband_pairs import PulseLengths
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS


class SidebandRatio(CooledExperiment):
    """Cool, and find n̄ from the red sideband's excitation over the blue one's."""

    rounds: int = integer(12, 0, MAX_ROUNDS, "Cooling rounds before each probe", MAIN)
    strategy: str = choice("auto", STRATEGIES, "How the rounds are planned", MAIN)
    points: int = integer(5, 1, MAX_POINTS, "Pulse lengths, up to a π pulse of n = 0 ↔ 1", MAIN)
    shots: int = integer(300, 1, MAX_SHOTS, "Shots at each point", MAIN)
    _fit = Fit(False)

    def measure(self, session: Session) -> None:
        pairs = PulseLengths(session, self.plan(session).lead, self.points, self.shots)
        try:
            session.acquire(*pairs.scans)
        finally:
            self._fit = pairs.fit()
            session.record.set(self._fit.summary(), "results")

    def compare(self, forecast: ForecastCheck) -> None:
        forecast.compare_fit(self._fit)
