"""The trap's heating rate, from the sidebands' ratio after waits in the dark.

The `session` is the run's access to the apparatus, the calibration and the datasets. A `lead`
builds the part of a shot that prepares and cools the ion. Waits are in seconds, and heating rates
in quanta a second. `_line` is the straight line fitted to n̄ against the wait.
"""

import math
from dataclasses import replace

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.experiments.arguments import MAIN, choice, flag, integer, number_or
from modcool_artiq.experiments.checks.forecast import ForecastCheck
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.experiments.sideband_pairs import Waits, fit_heating_line, nbars_and_errors
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.model.flat_names import names_of

# The longest wait should add this many quanta. From 0.8 to 3 quanta the rate is equally precise,
# and the search for that wait may miss by half either way.
_QUANTA = 1.2
# The range of that search, in seconds. A user may ask for a longer wait.
_SHORTEST_WAIT = 50e-6
_LONGEST_WAIT = 0.3
_LONGEST_GIVEN_WAIT = 0.9
# The search takes at most this many rough measurements, with this many shots at each point.
_SEARCHES = 5
_SEARCH_SHOTS = 100
# Each measurement changes the wait by at most the factor `_STRIDE`. A change by less than the
# factor `_CLOSE_ENOUGH` ends the search.
_STRIDE = 6.0
_CLOSE_ENOUGH = 2.5


def _within_range(wait: float) -> float:
    return min(max(wait, _SHORTEST_WAIT), _LONGEST_WAIT)


class HeatingRate(CooledExperiment):
    """Cool, wait in the dark, and measure how fast n̄ rises."""

    rounds: int = integer(12, 1, MAX_ROUNDS, "Cooling rounds before each wait", MAIN)
    strategy: str = choice("auto", STRATEGIES, "How the rounds are planned", MAIN)
    longest_wait: float | str = number_or(
        "auto",
        _SHORTEST_WAIT,
        _LONGEST_GIVEN_WAIT,
        "Seconds, or 'auto' to find the wait that adds a quantum",
        MAIN,
    )
    points: int = integer(6, 3, MAX_POINTS, "Waiting times", MAIN)
    shots: int = integer(400, 1, MAX_SHOTS, "Shots at each wait, for each sideband", MAIN)
    update: bool = flag(True, "Store the result as the mode's heating rate", MAIN)
    _line = Fit(False)

    def measure(self, session: Session) -> None:
        lead = self.plan(session).lead
        longest = self.longest_wait
        if isinstance(longest, str):
            longest = self._find_longest_wait(session, lead)
        waits = Waits(session, lead, np.linspace(0, longest, self.points), self.shots)
        try:
            session.acquire(*waits.scans)
        finally:
            self._fit_and_record(session, waits)

    def _fit_and_record(self, session: Session, waits: Waits) -> None:
        fits = waits.temperatures()
        self._line = fit_heating_line(waits.waits, fits)
        failed = [fit for fit in fits if not fit.ok]
        if failed:  # The hottest points are the ones that fail, so the rest would read low.
            reason = f"a wait has no n̄: {failed[0].reason}"
            self._line = replace(self._line, ok=False, reason=reason)
        results: dict[str, object] = dict(self._line.summary())
        # The results' "nbar" is the array of each wait's n̄, and not the line's intercept. So the
        # intercept's interval is dropped.
        for name in ("nbar_low", "nbar_high"):
            results.pop(name, None)
        nbars, errors = nbars_and_errors(fits)
        results |= {"wait": waits.waits, "nbar": nbars, "nbar_err": errors}
        session.record.set(results, "results")

    def compare(self, forecast: ForecastCheck) -> None:
        if self._line.ok:
            forecast.compare_start_of(self._line)

    def conclude(self, session: Session) -> None:
        super().conclude(session)
        if self.update and self._line.ok and not session.checks.failures:
            self._store(session, self._line)

    def _find_longest_wait(self, session: Session, lead: Lead) -> float:
        """Return a wait that adds about `_QUANTA`, starting from the calibrated rate."""
        rate = session.mode.heating_rate
        wait = _within_range(_QUANTA / rate) if rate else _LONGEST_WAIT
        for _ in range(_SEARCHES):
            waits = Waits(session, lead, [0, wait], _SEARCH_SHOTS)
            session.acquire(*waits.scans)
            before, after = waits.temperatures()
            if not before.ok:
                break
            # A fit that fails after the wait means an ion too hot to measure.
            gain = after.values["nbar"] - before.values["nbar"] if after.ok else math.inf
            factor = _QUANTA / gain if gain > 0 else _STRIDE
            tried = wait
            wait = _within_range(wait * min(max(factor, 1 / _STRIDE), _STRIDE))
            if 1 / _CLOSE_ENOUGH < wait / tried < _CLOSE_ENOUGH:
                break
        return wait

    def _store(self, session: Session, line: Fit) -> None:
        """Store the fitted rate as the mode's calibrated one, clipped to that value's bounds."""
        name = names_of(self.mode).heating_rate
        now = session.apparatus.now()
        value = float(np.clip(line.values["heating_rate"], 0, QUANTITIES[name].high))
        session.store.put(name, value, line.errors["heating_rate"], now, session.scheduler.rid)
        session.store.confirm(name, value, now)
        session.record.set({name: value}, "calibration_after")
