"""The trap's heating rate, from the sidebands' ratio after waits in the dark."""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.calibration.modes import MODES
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.calibration.values import QUANTITIES
from modcool_artiq.experiments.arguments import MAIN, choice, flag, integer, number_or
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.sideband_ratio import ORDERS, fit_pairs
from modcool_artiq.experiments.weak_probe import weak_drive
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS
from modcool_artiq.pulses.sequence import Sequence

# The longest wait should add this many quanta, and lies within these seconds. From 0.8 to 3 quanta
# the rate is equally precise, and the search may miss by half either way.
_QUANTA, _WAITS = 1.2, (50e-6, 0.3)
_SEARCHES, _SEARCH_SHOTS, _STRIDE = 5, 100, 6.0
# The probe's area on n = 0 ↔ 1, which excites n = 0 to 3 about equally.
_AREA = 0.6 * math.pi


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

    def measure(self, session: Session) -> None:
        lead, given = self.plan(session).lead(), self.longest_wait
        longest = self._search(session, lead) if isinstance(given, str) else given
        red, blue = self._scans(session, lead, np.linspace(0, longest, self.points), self.shots)
        try:
            session.acquire(red, blue)
        finally:
            fits = _temperatures(session, red, blue)
            nbars = [fit.values["nbar"] if fit.ok else math.nan for fit in fits]
            errors = [fit.errors["nbar"] if fit.ok else math.nan for fit in fits]
            line = fit_heating_rate(red.x, nbars, errors)
            found = {k: v for k, v in line.summary().items() if not k.startswith("nbar")}
            if failed := next((fit for fit in fits if not fit.ok), None):
                # The hottest points are the ones that fail, so the rest would read low.
                found |= {"ok": False, "reason": f"a wait has no n̄: {failed.reason}"}
            points = {"wait": red.x, "nbar": np.array(nbars), "nbar_err": np.array(errors)}
            session.record.set({**found, **points}, "results")
        if self.update and found["ok"]:
            self._store(session, line)

    def _search(self, session: Session, lead: Sequence) -> float:
        """Return a wait that adds about `_QUANTA`, starting from the calibrated rate."""
        wait = float(np.clip(_QUANTA / (session.known.heating_rate or 1e-9), *_WAITS))
        for _ in range(_SEARCHES):
            session.acquire(*(scans := self._scans(session, lead, [0, wait], _SEARCH_SHOTS)))
            before, after = _temperatures(session, *scans)
            if not before.ok:
                break
            gain = after.values["nbar"] - before.values["nbar"] if after.ok else math.inf
            factor = float(np.clip(_QUANTA / max(gain, 1e-9), 1 / _STRIDE, _STRIDE))
            tried, wait = wait, float(np.clip(factor * wait, *_WAITS))
            if 0.4 < wait / tried < 2.5:
                break
        return wait

    def _scans(
        self, session: Session, lead: Sequence, waits: np.ndarray | list[float], shots: int
    ) -> list[Scan]:
        level = weak_drive(lead, ORDERS).level

        def scan(name: str) -> Scan:
            def probe(sequence: Sequence, wait: float) -> Sequence:
                return sequence.wait(wait).rotate(ORDERS[name], _AREA, level=level)

            return session.scan(name, ("wait", "s"), waits, shots, lead, probe)

        return [scan(name) for name in ORDERS]

    def _store(self, session: Session, line: Fit) -> None:
        name, now = MODES[self.mode].heating_rate, session.apparatus.now()
        value = float(np.clip(line.values["heating_rate"], 0, QUANTITIES[name].high))
        session.store.put(name, value, line.errors["heating_rate"], now, session.scheduler.rid)
        session.store.confirm(name, value, now)
        session.record.set({name: value}, "calibration_after")


def _temperatures(session: Session, red: Scan, blue: Scan) -> list[Fit]:
    return [fit_pairs(session, red, blue, slice(n, n + 1)) for n in range(len(red.x))]
