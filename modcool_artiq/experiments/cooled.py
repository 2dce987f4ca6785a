"""What the experiments that cool before they probe share: their arguments, and their plan.

A round is one unit of a cooling schedule: modular pulses with their repumps, one sideband pulse
with its repump, or one stretch of continuous cooling. The probe is the pulses that then measure the
ion. The `session` is the run's access to the apparatus, the calibration and the datasets.

A `Follower` measures the drifting calibration values again before, during and after the scans, and
the run's pulses use what it finds. Each such measurement is a look. The force is ηΩ, the strength
of the two-tone pulses. Thermometry measures (ηΩ)²(n̄ + ½), so an error of the force is one of n̄
too.
"""

import logging
import math
from typing import ClassVar

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.calibration.planning.expectation import Expectation, expect
from modcool_artiq.calibration.planning.strategies import (
    DEFAULT_STRATEGY,
    MAX_UNCERTAINTY,
    OBJECTIVES,
    STRATEGIES,
    TIMED,
    draft,
    plan,
)
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments import thermometry_scans
from modcool_artiq.experiments.arguments import (
    MAIN,
    assignments,
    choice,
    flag,
    integer,
    number,
    number_or,
    parse_assignments,
    text,
)
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.checks.following import NOTICEABLE_ERRORS, Follower, check_neighbours
from modcool_artiq.experiments.checks.forecast import ForecastCheck
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.planned import PlannedCooling
from modcool_artiq.experiments.steps.findings import error_of
from modcool_artiq.limits import (
    MAX_PLAN_NBAR,
    MAX_POINTS,
    MAX_ROUNDS,
    MAX_SHOTS,
    MAX_TOTAL_SHOTS,
    check_integer,
)
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES, check_modes
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.model.upkeep import UPKEEP, values_that_matter

logger = logging.getLogger(__name__)

# The words that an argument holds in place of a number.
MEASURE = "measure"
NONE = "none"
# The points of the scan that finds the n̄ to plan from, unless the experiment chooses others.
_INITIAL_POINTS = 21


class CooledExperiment(IonExperiment):
    """An experiment whose shots may begin with cooling rounds.

    A subclass calls `plan` in its `measure`, and begins its shots with the cooling that this gives.
    """

    rounds: int = integer(0, 0, MAX_ROUNDS, "Cooling rounds before each probe", MAIN)
    strategy: str = choice(DEFAULT_STRATEGY, STRATEGIES, "How the rounds are planned", MAIN)
    target: float | str = number_or(
        NONE, 0, MAX_PLAN_NBAR, "Cool only as long as this n̄ or P(0) needs", MAIN
    )
    mode: str = choice(AXIAL, MODE_NAMES, "The mode to measure", MAIN)
    points: int = integer(21, 3, MAX_POINTS, "Points in each scan", MAIN)
    shots: int = integer(200, 1, MAX_SHOTS, "Shots at each point", MAIN)
    modes: str = text("", "The modes to cool, or 'all'; empty is the measured one", "Planning")
    initial_nbar: float | str = number_or(
        MEASURE, 0, MAX_PLAN_NBAR, "The Doppler n̄ to plan from, or 'measure'", "Planning"
    )
    objective: str = choice(
        "mean", OBJECTIVES, "Plan for the least true mean, or the most ground state", "Planning"
    )
    duration: float | str = number_or(
        NONE, 0, 1, "Seconds that 'auto' or 'continuous' may take, in place of a target", "Planning"
    )
    nbar_uncertainty: float = number(
        0.0, 0, MAX_UNCERTAINTY, "Relative doubt in the initial n̄, beside its fit's", "Planning"
    )
    sideband_pulses: int = integer(
        0, 0, MAX_ROUNDS, "Red-sideband pulses after the rounds", "Planning"
    )
    override: str = assignments("Values for this run alone, as 'eta=0.05, ...'", "Apparatus")
    checks: bool = flag(True, "Take extra scans to check what the result rests on", "Apparatus")
    # The values that the run follows, beside the frequency of each of its modes.
    followed: ClassVar[tuple[str, ...]] = ("carrier_frequency", "rabi_frequency")
    _follower: Follower | None = None
    _cooling: PlannedCooling | None = None
    _force_error = 0.0

    def prepare(self) -> None:
        super().prepare()
        self.cooled_modes = check_modes(self.modes.strip() or self.mode)

    def relied_on(self, session: Session) -> list[str]:
        modes = (self.mode, *self.cooled_modes)
        names = values_that_matter(session.calibration, modes, may_quench=self.strategy in TIMED)
        return [name for name in names if name not in self.overrides()]

    def overrides(self) -> dict[str, float]:
        return parse_assignments(self.override)

    def plan(self, session: Session, points: int = _INITIAL_POINTS) -> PlannedCooling:
        """Check the frequencies, plan from the measured or the given n̄, and record the plan."""
        check_integer("points × shots", self.points * self.shots, 1, MAX_TOTAL_SHOTS)
        session.mode_name = self.mode
        nbar = (
            session.mode.doppler_nbar if isinstance(self.initial_nbar, str) else self.initial_nbar
        )
        check_integer("rounds + sideband_pulses", self.rounds + self.sideband_pulses, 0, MAX_ROUNDS)
        cools = bool(self.rounds or self.sideband_pulses)
        # What the hardware cannot play is refused here, before any kernel starts. A draft has
        # rounds of about the length and strength that the plan will have.
        likely = draft(nbar, self.rounds, self.strategy, self.sideband_pulses) if cools else ()
        session.prepared().cool(item.on(self.mode) for item in likely).program()

        if self.checks:
            self._follow_the_ion(session)
        self._force_error = self._relative_force_error(session)
        scan = None
        uncertainty = self.nbar_uncertainty
        if self.initial_nbar == MEASURE and cools:
            scan = self._measure_initial_nbar(session, points)
            nbar = min(scan.fit.values["nbar"], MAX_PLAN_NBAR)
            # The error of the energy, n̄ + ½, adds in quadrature to the user's own doubt. If it is
            # NaN, `fmin` gives the largest uncertainty.
            relative_error = scan.fit.errors["nbar"] / (nbar + 0.5)
            uncertainty = float(np.fmin(math.hypot(uncertainty, relative_error), MAX_UNCERTAINTY))
        schedule, expectation = self._plan_from(session, nbar, uncertainty)
        self._cooling = PlannedCooling(session, schedule, nbar, scan, expectation)
        return self._cooling

    def _plan_from(
        self, session: Session, nbar: float, uncertainty: float
    ) -> tuple[Schedule, Expectation]:
        """Plan for the measured mode at `nbar`, and record the schedule with its warnings."""
        calibration = session.calibration
        # The n̄ at which each mode begins.
        starts = {name: mode.doppler_nbar for name, mode in calibration.modes.items()}
        starts[self.mode] = nbar
        schedule = plan(
            starts,
            self.rounds,
            self.strategy,
            target=None if isinstance(self.target, str) else self.target,
            duration=None if isinstance(self.duration, str) else self.duration,
            modes=self.cooled_modes,
            objective=self.objective,
            nbar_uncertainty=uncertainty,
            sideband_pulses=self.sideband_pulses,
            calibration=calibration,
        )
        session.prepared().cool(schedule.rounds).program()  # This refuses one that cannot play.
        expectation = expect(schedule, starts, calibration, (self.mode,))
        for warning in expectation.warnings:
            logger.warning("%s", warning)
        session.record.set(schedule.to_arrays(), "schedule")
        session.record.set({"planning_warning": " ".join(expectation.warnings)})
        session.record.set({"initial_nbar": nbar}, "results")
        return schedule, expectation

    def _follow_the_ion(self, session: Session) -> None:
        """Measure the values that drift, now and at intervals until the run ends."""
        modes = check_modes([self.mode, *self.cooled_modes])
        names = [*self.followed, *(names_of(mode).frequency for mode in modes)]
        for mode in modes:
            check_neighbours(session, mode)
        self._follower = session.follower = Follower(session, names, self.overrides())
        self._follower.begin()
        session.checks.are_pending = True

    def _measure_initial_nbar(self, session: Session, points: int) -> Scan:
        """Return the scan of the Doppler n̄ to plan from. Raise ApparatusError if its fit fails."""
        scan = self.measure_doppler_nbar(session, "round_0", points)
        if not scan.fit.ok:
            problem = f"the initial n̄ could not be measured ({scan.fit.reason})"
            session.checks.fail(problem, self._suspects(session))
            session.checks.are_pending = False
            if len(session.checks.failures) > 1:
                raise ApparatusError(f"{problem}, since {session.checks.failures[0]}")
            raise ApparatusError(
                f"{problem}: take more shots, check the 729 nm calibration, or give initial_nbar"
            )
        error = self.with_force_error(session, scan.fit).errors["nbar"]
        session.record.set({"initial_nbar_err": error}, "results")
        return scan

    def measure_doppler_nbar(self, session: Session, name: str, points: int) -> Scan:
        """Measure the Doppler-cooled ion, on a range that suits it, and check the result."""
        scan = thermometry_scans.measure_doppler_nbar(session, name, points, self.shots)
        self.check_doppler_nbar(session, scan)
        return scan

    def check_doppler_nbar(self, session: Session, scan: Scan) -> None:
        """If the Doppler-cooled ion seems to have changed, make sure that the force has not.

        If the force holds and n̄ is beyond its tolerance, warn that the stored n̄ is out of date.
        """
        if not scan.fit.ok or session.checks.failures:
            return
        name = names_of(self.mode).doppler_nbar
        stored = session.mode.doppler_nbar
        fit = self.with_force_error(session, scan.fit)
        nbar = min(fit.values["nbar"], MAX_PLAN_NBAR)
        if self._follower:
            self._follower.note_temperature(name, nbar)
        if abs(nbar - stored) < NOTICEABLE_ERRORS * fit.errors["nbar"]:
            return
        has_moved_far = UPKEEP[name].distance(stored, nbar) > UPKEEP[name].tolerance
        if self._follower and not self._follower.check_force(self.mode, has_moved_far):
            return
        if has_moved_far:
            warning = f"{name} is {nbar:.3g}, and not the stored {stored:.3g}"
            session.checks.warn(name, warning, doubted={name} - self.overrides().keys())

    def with_force_error(self, session: Session, fit: Fit) -> Fit:
        """Return a thermometry fit whose error includes that of the force, ηΩ."""
        nonlinear_eta = session.calibration.nonlinear_eta(session.mode)
        return thermometry_scans.with_force_error(fit, self._force_error, nonlinear_eta)

    def _relative_force_error(self, session: Session) -> float:
        """Return the relative error of ηΩ. That of Ω is the last look's, or else the stored one."""
        rabi = error_of(session, "rabi_frequency")
        if self._follower:
            rabi = self._follower.errors.get("rabi_frequency", rabi)
        return math.hypot(error_of(session, names_of(self.mode).eta), rabi)

    def _suspects(self, session: Session) -> list[str]:
        """Return the stored values that may be to blame for a bad result.

        If the user has given an override, that is the likelier cause, and none is blamed.
        """
        if self.overrides():
            return []
        # The follower has an error for each value that one of its looks has found.
        confirmed = self._follower.errors if self._follower else ()
        return [name for name in self.relied_on(session) if name not in confirmed]

    def conclude(self, session: Session) -> None:
        """Hold the cooling to its forecast, and look at the frequencies a last time."""
        cooling = self._cooling
        if cooling and cooling.schedule.rounds and not session.checks.failures:
            forecast = ForecastCheck(cooling, self._suspects(session), self.checks)
            self.compare(forecast)
            if self.checks:
                self._measure_other_modes(cooling, forecast)
        if self._follower:
            self._follower.finish()
        session.checks.are_pending = False

    def _measure_other_modes(self, cooling: PlannedCooling, forecast: ForecastCheck) -> None:
        """Find the n̄ of each further mode that was cooled, and record it."""
        for mode in sorted({item.mode for item in cooling.schedule.rounds} - {self.mode}):
            found = forecast.check_mode(mode).summary()
            for suffix in ("", "_err", "_low", "_high"):
                result = {f"nbar_{mode}{suffix}": found[f"nbar{suffix}"]}
                cooling.session.record.set(result, "results")

    def compare(self, forecast: ForecastCheck) -> None:
        """Give `forecast` what the run has measured of the cooled ion, if anything."""
