"""The trap's heating rate, from the sidebands' ratio after waits in the dark."""

import math
from dataclasses import replace

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.experiments.arguments import MAIN, choice, flag, integer, number_or
from modcool_artiq.experiments.checks.forecast import ForecastCheck
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.experiments.sideband_pairs import Waits, fit_line, points_of
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.model.flat_names import names_of

# The longest wait should add this many quanta, and lies within these seconds. From 0.8 to 3 quanta
# the rate is equally precise, and the search may miss by half either way.
_QUANTA, _WAITS = 1.2, (50e-6, 0.3)
_SEARCHES, _SEARCH_SHOTS, _STRIDE = 5, 100, 6.0


class HeatingRate(CooledExperiment):
    """Cool, wait in the dark, and measure how fast n̄ rises."""

    rounds: int = integer(12, 1, MAX_ROUNDS, "Cooling rounds before each wait", MAIN)
    strategy: str = choice("auto", STRATEGIES, "How the rounds are planned", MAIN)
    longest_wait: float | str = number_or(
        "auto", _WAITS[0], 0.9, "Seconds, or 'auto' to find the wait that adds a quantum", MAIN
    )
    points: int = integer(6, 3, MAX_POINTS, "Waiting times", MAIN)
    shots: int = integer(400, 1, MAX_SHOTS, "Shots at each wait, for each sideband", MAIN)
    update: bool = flag(True, "Store the result as the mode's heating rate", MAIN)
    _line = Fit(False)

    def measure(self, session: Session) -> None:
        lead, given = self.plan(session).lead, self.longest_wait
        longest = self._search(session, lead) if isinstance(given, str) else given
        waits = Waits(session, lead, np.linspace(0, longest, self.points), self.shots)
        try:
            session.acquire(*waits.scans)
        finally:
            fits = waits.temperatures()
            self._line = fit_line(waits.waits, fits)
            if failed := next((fit for fit in fits if not fit.ok), None):
                # The hottest points are the ones that fail, so the rest would read low.
                reason = f"a wait has no n̄: {failed.reason}"
                self._line = replace(self._line, ok=False, reason=reason)
            found = {k: v for k, v in self._line.summary().items() if not k.startswith("nbar")}
            nbars, errors = points_of(fits)
            points = {"wait": waits.waits, "nbar": nbars, "nbar_err": errors}
            session.record.set({**found, **points}, "results")

    def compare(self, forecast: ForecastCheck) -> None:
        if self._line.ok:
            forecast.compare_start_of(self._line)

    def conclude(self, session: Session) -> None:
        super().conclude(session)
        if self.update and self._line.ok and not session.checks.failures:
            self._store(session, self._line)

    def _search(self, session: Session, lead: Lead) -> float:
        """Return a wait that adds about `_QUANTA`, starting from the calibrated rate."""
        wait = float(np.clip(_QUANTA / (session.mode.heating_rate or 1e-9), *_WAITS))
        for _ in range(_SEARCHES):
            waits = Waits(session, lead, [0, wait], _SEARCH_SHOTS)
            session.acquire(*waits.scans)
            before, after = waits.temperatures()
            if not before.ok:
                break
            gain = after.values["nbar"] - before.values["nbar"] if after.ok else math.inf
            factor = float(np.clip(_QUANTA / max(gain, 1e-9), 1 / _STRIDE, _STRIDE))
            tried, wait = wait, float(np.clip(factor * wait, *_WAITS))
            if 0.4 < wait / tried < 2.5:
                break
        return wait

    def _store(self, session: Session, line: Fit) -> None:
        name, now = names_of(self.mode).heating_rate, session.apparatus.now()
        value = float(np.clip(line.values["heating_rate"], 0, QUANTITIES[name].high))
        session.store.put(name, value, line.errors["heating_rate"], now, session.scheduler.rid)
        session.store.confirm(name, value, now)
        session.record.set({name: value}, "calibration_after")
