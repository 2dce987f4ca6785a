"""Thermometry, and cooling with thermometry after each round.

A round is one unit of a cooling schedule: modular pulses with their repumps, one sideband pulse
with its repump, or one stretch of continuous cooling. Thermometry reads the motion's characteristic
function out through the spin, and fits a thermal state to it. It hardly sees the hot tail, which is
the population left at n ≥ 4, so red-sideband scans set bounds on that. P(0) is the ground state's
population.

The `session` is the run's access to the apparatus, the calibration and the datasets.
`cooling.lead(n)` is the start of a shot, which prepares the ion and plays the first n rounds.
"""

import logging
import math
from functools import partial

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.strategies import TIMED
from modcool_artiq.experiments import thermometry_scans
from modcool_artiq.experiments.arguments import MAIN, integer
from modcool_artiq.experiments.checks.forecast import ForecastCheck, nbar_of
from modcool_artiq.experiments.cooled import MEASURE, CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.planned import PlannedCooling
from modcool_artiq.experiments.tail_scans import TailScans, contradiction, has_bounds
from modcool_artiq.limits import MAX_ROUNDS, MAX_TOTAL_SHOTS, check_integer
from modcool_artiq.model.modes import AXIAL

logger = logging.getLogger(__name__)

MAX_MEASURED_ROUNDS = 100
# A `TIMED` strategy chooses its own number of rounds. Its schedule, like one that cools several
# modes, gets at most this many thermometry scans after that of the Doppler-cooled ion.
_MOST_TIMED_SCANS = 12
# The tail gets the shots of one scan of at most this many points.
_TAIL_POINTS = 21
# The endings of a result's datasets: its value, its error, and the ends of its interval.
_SUFFIXES = ("", "_err", "_low", "_high")
# The results of the tail's fit that are recorded.
_BOUNDS = ("p0_low", "p0_high", "tail_low", "tail_high", "mean_low")


def _thermometry_after(
    experiment: CooledExperiment, cooling: PlannedCooling, name: str, rounds: int
) -> Scan:
    """Return the thermometry after `rounds`, on a range that suits the state's cold part."""
    expected_nbar, doppler_nbar = cooling.nbar, None
    if rounds:
        # Hot ions raise the mean, but hardly show. P(0) says how wide the peak of the others is.
        expected = cooling.expected(rounds)
        expected_nbar = max(min(expected.nbar, nbar_of(expected.ground)), 0.0)
        doppler_nbar = cooling.nbar
    return thermometry_scans.thermometry_scan(
        cooling.session,
        name,
        partial(cooling.lead, rounds),
        expected_nbar,
        experiment.points,
        experiment.shots,
        doppler_nbar,
    )


class Thermometry(CooledExperiment):
    """Measure n̄ from the characteristic function, after Doppler cooling or further rounds."""

    _fit = Fit(False)

    def measure(self, session: Session) -> None:
        cooling = self.plan(session)
        rounds = len(cooling.schedule.rounds)
        if rounds == 0 and self.initial_nbar == MEASURE:
            scan = self.measure_doppler_nbar(session, "thermometry", self.points)
        else:
            scan = _thermometry_after(self, cooling, "thermometry", rounds)
            session.acquire(scan)
            if rounds == 0:
                self.check_doppler_nbar(session, scan)
        self._fit = self.with_force_error(session, scan.fit)
        results = self._fit.summary()
        gaussian = self.with_force_error(session, thermometry_scans.fit_gaussian(scan)).summary()
        for suffix in _SUFFIXES:
            if f"nbar{suffix}" in gaussian:
                results[f"nbar_gaussian{suffix}"] = gaussian[f"nbar{suffix}"]
        session.record.set(results, "results")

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
        rounds = self._rounds_to_measure(len(cooling.schedule.rounds))
        # The Doppler-cooled ion may have been measured already, in order to plan.
        initial = cooling.scan
        if initial is None and self.initial_nbar == MEASURE:
            initial = self.measure_doppler_nbar(session, "round_0", self.points)
        done = [initial] if initial else []
        waiting = [_thermometry_after(self, cooling, f"round_{n}", n) for n in rounds[len(done) :]]
        scans = done + waiting
        tail = None
        if cooling.schedule.rounds:
            tail_shots = min(self.points, _TAIL_POINTS) * self.shots
            tail = TailScans(session, cooling.lead, cooling.nbar, tail_shots)
        theory = _theory(cooling, rounds)

        def columns(name: str, fits: list[Fit]) -> dict[str, np.ndarray]:
            return _columns(name, [self.with_force_error(session, fit) for fit in fits])

        def summary() -> dict[str, np.ndarray]:
            return theory | columns("nbar_fit", [scan.fit for scan in scans])

        try:
            if waiting:
                session.acquire(*waiting, on_fit=lambda: session.live.show("cooling", **summary()))
            if initial is None:
                self.check_doppler_nbar(session, scans[0])
            if tail:
                session.acquire(*tail.scans, show=False)
        finally:
            gaussian = [thermometry_scans.fit_gaussian(scan) for scan in scans]
            session.record.set(summary() | columns("nbar_gaussian", gaussian), "results")
            if tail:
                self._bounds = tail.fit()
            session.record.set(_verdict(scans, self._bounds), "results")

    def _rounds_to_measure(self, last: int) -> list[int]:
        """Return after how many rounds each thermometry scan comes, from 0 to the `last`.

        For example, 10 rounds measured every 4 give [0, 4, 8, 10].
        """
        every = self.measure_every
        if self.strategy in TIMED or len(self.cooled_modes) > 1:
            every = max(every, math.ceil(last / _MOST_TIMED_SCANS))
            self._check_size(last, every)
        return [*range(0, last, every), last]

    def compare(self, forecast: ForecastCheck) -> None:
        if has_bounds(self._bounds):
            forecast.compare_ground(self._bounds.intervals["p0"][1])

    def _check_size(self, rounds: int, every: int) -> None:
        """Refuse a run with too many scans or shots. Its scans are `every` rounds apart."""
        scans = math.ceil(rounds / every)
        check_integer("rounds / measure_every", scans, 0, MAX_MEASURED_ROUNDS)
        total = (scans + 1) * self.points * self.shots
        check_integer("scans × points × shots", total, 1, MAX_TOTAL_SHOTS)


def _theory(cooling: PlannedCooling, rounds: list[int]) -> dict[str, np.ndarray]:
    """Return the predicted means after these numbers of `rounds`, with NaN where there is none.

    "nbar_thermal" takes the state to be thermal before each round, and "nbar_ideal" is the true
    mean of an ideal ion. Both are for the axial mode only. "nbar_expected" is the forecast for the
    calibrated ion. Each array has one entry for each of `rounds`, where 0 is before cooling.
    """
    count = len(cooling.schedule.rounds)
    thermal: list[float | None] = [None] * count
    ideal: list[float | None] = [None] * count
    if cooling.session.mode_name == AXIAL:
        thermal = [row.nbar_thermal for row in cooling.expectation.ideal]
        ideal = [row.nbar for row in cooling.expectation.ideal]
    expected = [cooling.expected(number).nbar for number in range(1, count + 1)]
    return {
        "round": np.array(rounds),
        "nbar_thermal": np.array([cooling.nbar, *thermal], float)[rounds],
        "nbar_ideal": np.array([cooling.nbar, *ideal], float)[rounds],
        "nbar_expected": np.array([cooling.nbar, *expected], float)[rounds],
    }


def _verdict(scans: list[Scan], bounds: Fit) -> dict[str, object]:
    """Return `ok` and its `reason`, with the bounds on the last state."""
    reasons = [f"{scan.fit.reason} (scan {scan.name})" for scan in scans if not scan.fit.ok]
    contradicted = contradiction(scans[-1].fit, bounds)
    if contradicted:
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
        for suffix in _SUFFIXES
    }
