"""Thermometry, and modular-variable cooling with thermometry after each round."""

import math

import numpy as np

from modcool_artiq.analysis.likelihood import Fit
from modcool_artiq.calibration.planning import plan_for
from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.calibration.strategies import DEFAULT_STRATEGY, STRATEGIES, predict
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments import thermometer
from modcool_artiq.experiments.arguments import choice, integer, number_or
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.scan import Scan
from modcool_artiq.experiments.session import Session
from modcool_artiq.limits import (
    MAX_PLAN_NBAR,
    MAX_POINTS,
    MAX_ROUNDS,
    MAX_SHOTS,
    MAX_TOTAL_SHOTS,
    check_integer,
)

MEASURE = "measure"
MAX_MEASURED_ROUNDS = 100
_INITIAL_POINTS = 21


class CooledExperiment(IonExperiment):
    """An experiment whose shots may begin with cooling rounds."""

    rounds: int = integer(0, 0, MAX_ROUNDS, "Cooling rounds before each probe", "Cooling")
    strategy: str = choice(DEFAULT_STRATEGY, STRATEGIES, "How the rounds are planned", "Cooling")
    initial_nbar: float | str = number_or(
        MEASURE, 0, MAX_PLAN_NBAR, "The Doppler n̄ to plan from, or 'measure'", "Cooling"
    )
    points: int = integer(21, 3, MAX_POINTS, "Points in each scan", "Scan")
    shots: int = integer(200, 1, MAX_SHOTS, "Shots at each point", "Scan")

    def plan(
        self, session: Session, points: int = _INITIAL_POINTS
    ) -> tuple[Schedule, float, Scan | None]:
        """Return the schedule, the n̄ that it starts from, and the scan that measured it, if any."""
        known, scan = session.calibration, None
        nbar = known.doppler_nbar if isinstance(self.initial_nbar, str) else self.initial_nbar
        schedule = plan_for(known, nbar, self.rounds, self.strategy)
        # Whatever the hardware cannot play is refused here, before any kernel starts.
        session.prepared().cool(schedule.rounds).program()
        if self.initial_nbar == MEASURE and self.rounds:
            scan = thermometer.measure_doppler_nbar(session, "round_0", points, self.shots)
            if not scan.fit.ok:
                raise ApparatusError(
                    f"the initial n̄ could not be measured ({scan.fit.reason}): take more shots, "
                    "check the 729 nm calibration, or give initial_nbar"
                )
            nbar = scan.fit.values["nbar"]
            schedule = plan_for(known, nbar, self.rounds, self.strategy)
        session.record.set(schedule.to_arrays(), "schedule")
        session.record.set({"initial_nbar": nbar}, "results")
        return schedule, nbar, scan


def _expected_widths(nbar: float, predicted: list[dict]) -> list[float]:
    """Return the n̄ that a thermal fit should find before the first round and after each."""
    return [nbar, *(min(row["nbar_thermal"] or math.inf, row["nbar"]) for row in predicted)]


class Thermometry(CooledExperiment):
    """Measure n̄ from the characteristic function, after Doppler cooling or further rounds."""

    def measure(self, session: Session) -> None:
        schedule, nbar, _ = self.plan(session)
        if self.rounds or self.initial_nbar != MEASURE:
            lead = session.prepared().cool(schedule.rounds)
            expected = _expected_widths(nbar, predict(schedule, nbar))[-1]
            size = self.points, self.shots, nbar if self.rounds else None
            scan = thermometer.thermometry_scan(session, "thermometry", lead, expected, *size)
            session.acquire(scan)
        else:
            scan = thermometer.measure_doppler_nbar(session, "thermometry", self.points, self.shots)
        gaussian = thermometer.fit_gaussian(session, scan).summary()
        renamed = {
            k.replace("nbar", "nbar_gaussian"): v for k, v in gaussian.items() if "nbar" in k
        }
        session.record.set({**scan.fit.summary(), **renamed}, "results")


class ModularCooling(CooledExperiment):
    """Measure the Doppler n̄, plan from it, cool, and measure n̄ after each round."""

    rounds: int = integer(10, 0, MAX_ROUNDS, "Cooling rounds", "Cooling")
    measure_every: int = integer(1, 1, MAX_ROUNDS, "Rounds between thermometry scans", "Scan")

    def measure(self, session: Session) -> None:
        scans_needed = math.ceil(self.rounds / self.measure_every)
        check_integer("rounds / measure_every", scans_needed, 0, MAX_MEASURED_ROUNDS)
        total = (scans_needed + 1) * self.points * self.shots
        check_integer("scans × points × shots", total, 1, MAX_TOTAL_SHOTS)
        schedule, nbar, initial = self.plan(session, self.points)
        if not self.rounds and self.initial_nbar == MEASURE:
            initial = thermometer.measure_doppler_nbar(session, "round_0", self.points, self.shots)
        predicted = predict(schedule, nbar)
        expected = _expected_widths(nbar, predicted)
        last = len(schedule.rounds)
        rounds = sorted({*range(0, last, self.measure_every), last})
        scans = [initial] if initial else []
        for count in rounds[len(scans) :]:
            lead = session.prepared().cool(schedule.rounds[:count])
            size = self.points, self.shots, nbar if count else None
            scans.append(
                thermometer.thermometry_scan(
                    session, f"round_{count}", lead, expected[count], *size
                )
            )
        theory = {
            "round": np.array(rounds),
            "nbar_thermal": np.array([nbar, *(r["nbar_thermal"] for r in predicted)], float)[
                rounds
            ],
            "nbar_ideal": np.array([nbar, *(r["nbar"] for r in predicted)])[rounds],
        }

        def summary() -> dict[str, np.ndarray]:
            return {**theory, **_columns("nbar_fit", [scan.fit for scan in scans])}

        try:
            if waiting := [scan for scan in scans if scan is not initial]:
                session.acquire(*waiting, on_fit=lambda: session.live.show("cooling", **summary()))
        finally:
            gaussian = _columns(
                "nbar_gaussian", [thermometer.fit_gaussian(session, s) for s in scans]
            )
            ok = all(scan.fit.ok for scan in scans)
            session.record.set({**summary(), **gaussian, "ok": ok}, "results")


def _columns(name: str, fits: list[Fit]) -> dict[str, np.ndarray]:
    """Return the fits' n̄, its error and its interval as arrays, with NaN where a fit failed."""
    rows = [fit.summary() if fit.ok else {} for fit in fits]
    return {
        name + suffix: np.array([row.get("nbar" + suffix) for row in rows], dtype=float)
        for suffix in ("", "_err", "_low", "_high")
    }
