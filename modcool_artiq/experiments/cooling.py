"""Thermometry, and modular-variable cooling with thermometry after each round."""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.prediction import Outcome, forecast, predict
from modcool_artiq.calibration.planning.strategies import (
    DEFAULT_STRATEGY,
    MAX_UNCERTAINTY,
    OBJECTIVES,
    STRATEGIES,
    draft,
    plan,
)
from modcool_artiq.calibration.schedule import Round, Schedule
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments import thermometry_scans
from modcool_artiq.experiments.arguments import choice, integer, number, number_or
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.limits import (
    MAX_PLAN_NBAR,
    MAX_POINTS,
    MAX_ROUNDS,
    MAX_SHOTS,
    MAX_TOTAL_SHOTS,
    check_integer,
)

MEASURE, NO_TARGET = "measure", "none"
MAX_MEASURED_ROUNDS = 100
_INITIAL_POINTS = 21


class CooledExperiment(IonExperiment):
    """An experiment whose shots may begin with cooling rounds."""

    rounds: int = integer(0, 0, MAX_ROUNDS, "Cooling rounds before each probe", "Cooling")
    strategy: str = choice(DEFAULT_STRATEGY, STRATEGIES, "How the rounds are planned", "Cooling")
    initial_nbar: float | str = number_or(
        MEASURE, 0, MAX_PLAN_NBAR, "The Doppler n̄ to plan from, or 'measure'", "Cooling"
    )
    objective: str = choice(
        "mean", OBJECTIVES, "Plan for the least true mean, or the most ground state", "Planning"
    )
    target: float | str = number_or(
        NO_TARGET, 0, MAX_PLAN_NBAR, "Use only the rounds needed for this n̄ or P(0)", "Planning"
    )
    nbar_uncertainty: float = number(
        0.0, 0, MAX_UNCERTAINTY, "Relative doubt in the initial n̄, beside its fit's", "Planning"
    )
    sideband_pulses: int = integer(
        0, 0, MAX_ROUNDS, "Red-sideband pulses after the rounds", "Planning"
    )
    points: int = integer(21, 3, MAX_POINTS, "Points in each scan", "Scan")
    shots: int = integer(200, 1, MAX_SHOTS, "Shots at each point", "Scan")

    def plan(
        self, session: Session, points: int = _INITIAL_POINTS
    ) -> tuple[Schedule, float, Scan | None]:
        """Return the schedule, the n̄ that it starts from, and the scan that measured it, if any."""
        check_integer("points × shots", self.points * self.shots, 1, MAX_TOTAL_SHOTS)
        known, scan, doubt = session.calibration, None, self.nbar_uncertainty
        nbar = known.doppler_nbar if isinstance(self.initial_nbar, str) else self.initial_nbar
        count = check_integer(
            "rounds + sideband_pulses", self.rounds + self.sideband_pulses, 0, MAX_ROUNDS
        )
        if self.initial_nbar == MEASURE and count:
            # What the hardware cannot play is refused here, before any kernel starts.
            likely = draft(nbar, self.rounds, self.strategy, self.sideband_pulses)
            session.prepared().cool(likely).program()
            scan = thermometry_scans.measure_doppler_nbar(session, "round_0", points, self.shots)
            if not scan.fit.ok:
                raise ApparatusError(
                    f"the initial n̄ could not be measured ({scan.fit.reason}): take more shots, "
                    "check the 729 nm calibration, or give initial_nbar"
                )
            nbar = min(scan.fit.values["nbar"], MAX_PLAN_NBAR)
            error = scan.fit.errors["nbar"] / (nbar + 0.5)
            doubt = float(np.fmin(math.hypot(doubt, error), MAX_UNCERTAINTY))
        schedule = plan(
            nbar,
            self.rounds,
            self.strategy,
            target=None if isinstance(self.target, str) else self.target,
            objective=self.objective,
            nbar_uncertainty=doubt,
            sideband_pulses=self.sideband_pulses,
            calibration=known,
        )
        session.prepared().cool(schedule.rounds).program()
        session.record.set(schedule.to_arrays(), "schedule")
        session.record.set({"initial_nbar": nbar}, "results")
        return schedule, nbar, scan


def _forecast(session: Session, schedule: Schedule, nbar: float) -> list[Outcome]:
    """Return what the calibrated ion should do, before the first round and after each."""
    return forecast(schedule.rounds, nbar, 0, Imperfections.of(session.calibration))


def _scan(
    experiment: CooledExperiment,
    session: Session,
    name: str,
    rounds: tuple[Round, ...],
    nbar: float,
    expected: Outcome,
) -> Scan:
    """Return the thermometry after `rounds`, on a range that suits the state's cold part."""
    # Hot ions raise the mean, but hardly show. P(0) says how wide the peak of the others is.
    width = min(expected.nbar, 1 / max(expected.ground, 1e-9) - 1) if rounds else nbar
    size = experiment.points, experiment.shots, nbar if rounds else None
    lead = session.prepared().cool(rounds)
    return thermometry_scans.thermometry_scan(session, name, lead, max(width, 0.0), *size)


class Thermometry(CooledExperiment):
    """Measure n̄ from the characteristic function, after Doppler cooling or further rounds."""

    def measure(self, session: Session) -> None:
        schedule, nbar, _ = self.plan(session)
        if schedule.rounds or self.initial_nbar != MEASURE:
            expected = _forecast(session, schedule, nbar)[-1]
            scan = _scan(self, session, "thermometry", schedule.rounds, nbar, expected)
            session.acquire(scan)
        else:
            scan = thermometry_scans.measure_doppler_nbar(
                session, "thermometry", self.points, self.shots
            )
        gaussian = thermometry_scans.fit_gaussian(session, scan).summary()
        renamed = {
            k.replace("nbar", "nbar_gaussian"): v for k, v in gaussian.items() if "nbar" in k
        }
        session.record.set({**scan.fit.summary(), **renamed}, "results")


class ModularCooling(CooledExperiment):
    """Measure the Doppler n̄, plan from it, cool, and measure n̄ after each round."""

    rounds: int = integer(10, 0, MAX_ROUNDS, "Cooling rounds", "Cooling")
    measure_every: int = integer(1, 1, MAX_ROUNDS, "Rounds between thermometry scans", "Scan")

    def measure(self, session: Session) -> None:
        scans_needed = math.ceil((self.rounds + self.sideband_pulses) / self.measure_every)
        check_integer("rounds / measure_every", scans_needed, 0, MAX_MEASURED_ROUNDS)
        total = (scans_needed + 1) * self.points * self.shots
        check_integer("scans × points × shots", total, 1, MAX_TOTAL_SHOTS)
        schedule, nbar, initial = self.plan(session, self.points)
        if not initial and self.initial_nbar == MEASURE:
            initial = thermometry_scans.measure_doppler_nbar(
                session, "round_0", self.points, self.shots
            )
        predicted, expected = predict(schedule, nbar), _forecast(session, schedule, nbar)
        last = len(schedule.rounds)
        rounds = sorted({*range(0, last, self.measure_every), last})
        scans = [initial] if initial else []
        for count in rounds[len(scans) :]:
            played = schedule.rounds[:count]
            scans.append(_scan(self, session, f"round_{count}", played, nbar, expected[count]))
        curves = {
            "nbar_thermal": [row["nbar_thermal"] for row in predicted],
            "nbar_ideal": [row["nbar"] for row in predicted],
            "nbar_expected": [outcome.nbar for outcome in expected[1:]],
        }
        theory = {"round": np.array(rounds)}
        theory |= {name: np.array([nbar, *curve], float)[rounds] for name, curve in curves.items()}

        def summary() -> dict[str, np.ndarray]:
            return {**theory, **_columns("nbar_fit", [scan.fit for scan in scans])}

        try:
            if waiting := [scan for scan in scans if scan is not initial]:
                session.acquire(*waiting, on_fit=lambda: session.live.show("cooling", **summary()))
        finally:
            gaussian = _columns(
                "nbar_gaussian", [thermometry_scans.fit_gaussian(session, s) for s in scans]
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
