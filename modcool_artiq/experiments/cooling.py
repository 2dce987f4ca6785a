"""Thermometry, and cooling with thermometry after each round."""

import logging
import math
from functools import partial

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.prediction import predict
from modcool_artiq.calibration.planning.strategies import TIMED
from modcool_artiq.experiments import thermometry_scans
from modcool_artiq.experiments.arguments import MAIN, integer
from modcool_artiq.experiments.checks.forecast import ForecastCheck, nbar_of
from modcool_artiq.experiments.cooled import MEASURE, CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.planned import Cooling
from modcool_artiq.experiments.tail_scans import TailScans, contradiction, has_bounds
from modcool_artiq.limits import MAX_ROUNDS, MAX_TOTAL_SHOTS, check_integer
from modcool_artiq.model.modes import AXIAL

logger = logging.getLogger(__name__)

MAX_MEASURED_ROUNDS = 100
# A strategy that chooses its own number of rounds is measured at most this often.
_MOST_TIMED_SCANS = 12
# The tail gets the shots of one scan of at most this many points.
_TAIL_POINTS = 21
_BOUNDS = ("p0_low", "p0_high", "tail_low", "tail_high", "mean_low")


def _scan(experiment: CooledExperiment, cooling: Cooling, name: str, rounds: int) -> Scan:
    """Return the thermometry after `rounds`, on a range that suits the state's cold part."""
    expected, nbar = cooling.expected(rounds), cooling.nbar
    # Hot ions raise the mean, but hardly show. P(0) says how wide the peak of the others is.
    width = min(expected.nbar, nbar_of(expected.ground)) if rounds else nbar
    size = experiment.points, experiment.shots, nbar if rounds else None
    lead = partial(cooling.lead, rounds)
    return thermometry_scans.thermometry_scan(cooling.session, name, lead, max(width, 0.0), *size)


class Thermometry(CooledExperiment):
    """Measure n̄ from the characteristic function, after Doppler cooling or further rounds."""

    _fit = Fit(False)

    def measure(self, session: Session) -> None:
        cooling = self.plan(session)
        if (rounds := len(cooling.schedule.rounds)) or self.initial_nbar != MEASURE:
            scan = _scan(self, cooling, "thermometry", rounds)
            session.acquire(scan)
            if not rounds:
                self.check_doppler_nbar(session, scan)
        else:
            scan = self.measure_doppler_nbar(session, "thermometry", self.points)
        self._fit = self.with_force_error(session, scan.fit)
        first_order = thermometry_scans.fit_gaussian(scan)
        gaussian = self.with_force_error(session, first_order).summary()
        renamed = {
            k.replace("nbar", "nbar_gaussian"): v for k, v in gaussian.items() if "nbar" in k
        }
        session.record.set({**self._fit.summary(), **renamed}, "results")

    def compare(self, forecast: ForecastCheck) -> None:
        forecast.compare_fit(self._fit)


class ModularCooling(CooledExperiment):
    """Measure the Doppler n̄, plan from it, measure n̄ after each round, and bound the hot tail."""

    rounds: int = integer(10, 0, MAX_ROUNDS, "Cooling rounds", MAIN)
    measure_every: int = integer(1, 1, MAX_ROUNDS, "Rounds between thermometry scans", "Scan")
    _bounds = Fit(False)

    def measure(self, session: Session) -> None:
        self._check_size(self.rounds + self.sideband_pulses, self.measure_every)
        cooling = self.plan(session, self.points)
        initial, last, every = cooling.scan, len(cooling.schedule.rounds), self.measure_every
        if self.strategy in TIMED or len(self.cooled_modes) > 1:
            every = max(every, math.ceil(last / _MOST_TIMED_SCANS))
            self._check_size(last, every)
        if not initial and self.initial_nbar == MEASURE:
            initial = self.measure_doppler_nbar(session, "round_0", self.points)
        rounds = sorted({*range(0, last, every), last})
        scans = [initial] if initial else []
        scans += [_scan(self, cooling, f"round_{n}", n) for n in rounds[len(scans) :]]
        total = min(self.points, _TAIL_POINTS) * self.shots
        tail = TailScans(session, cooling.lead, cooling.nbar, total) if last else None
        theory = {"round": np.array(rounds)}
        theory |= {name: np.array(curve, float)[rounds] for name, curve in _theory(cooling).items()}

        def columns(name: str, fits: list[Fit]) -> dict[str, np.ndarray]:
            return _columns(name, [self.with_force_error(session, fit) for fit in fits])

        def summary() -> dict[str, np.ndarray]:
            return {**theory, **columns("nbar_fit", [scan.fit for scan in scans])}

        try:
            if waiting := [scan for scan in scans if scan is not initial]:
                session.acquire(*waiting, on_fit=lambda: session.live.show("cooling", **summary()))
            if not initial:
                self.check_doppler_nbar(session, scans[0])
            if tail:
                session.acquire(*tail.scans, show=False)
        finally:
            gaussian = [thermometry_scans.fit_gaussian(scan) for scan in scans]
            session.record.set({**summary(), **columns("nbar_gaussian", gaussian)}, "results")
            self._bounds = tail.fit() if tail else Fit(False)
            session.record.set(_verdict(scans, self._bounds), "results")

    def compare(self, forecast: ForecastCheck) -> None:
        if has_bounds(self._bounds):
            forecast.compare_ground(self._bounds.intervals["p0"][1])

    def _check_size(self, rounds: int, every: int) -> None:
        scans = math.ceil(rounds / every)
        check_integer("rounds / measure_every", scans, 0, MAX_MEASURED_ROUNDS)
        total = (scans + 1) * self.points * self.shots
        check_integer("scans × points × shots", total, 1, MAX_TOTAL_SHOTS)


def _theory(cooling: Cooling) -> dict[str, list[float | None]]:
    """Return the predicted means before the first round and after each."""
    schedule, nbar = cooling.schedule, cooling.nbar
    rounds = range(1, len(schedule.rounds) + 1)
    axial = cooling.session.mode_name == AXIAL
    ideal = predict(schedule, nbar) if axial else [{} for _ in rounds]
    return {
        "nbar_thermal": [nbar, *(row.get("nbar_thermal") for row in ideal)],
        "nbar_ideal": [nbar, *(row.get("nbar") for row in ideal)],
        "nbar_expected": [nbar, *(cooling.expected(n).nbar for n in rounds)],
    }


def _verdict(scans: list[Scan], bounds: Fit) -> dict[str, object]:
    """Return `ok` and its `reason`, with the bounds on the last state."""
    reasons = [f"{scan.fit.reason} (scan {scan.name})" for scan in scans if not scan.fit.ok]
    if contradicted := contradiction(scans[-1].fit, bounds):
        logger.warning("The last fit is too cold: %s", contradicted)
        reasons.append(contradicted)
    if has_bounds(bounds) and not bounds.ok:
        reasons.append(f"{bounds.reason} (the tail's scans)")
    found = {name: value for name, value in bounds.summary().items() if name in _BOUNDS}
    return {**found, "ok": not reasons, "reason": "; ".join(reasons)}


def _columns(name: str, fits: list[Fit]) -> dict[str, np.ndarray]:
    """Return the fits' n̄, its error and its interval as arrays, with NaN where a fit failed."""
    rows = [fit.summary() if fit.ok else {} for fit in fits]
    return {
        name + suffix: np.array([row.get("nbar" + suffix) for row in rows], dtype=float)
        for suffix in ("", "_err", "_low", "_high")
    }
