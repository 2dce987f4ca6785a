"""What the experiments that cool before they probe share: their arguments, and their plan."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from modcool_artiq.calibration.modes import (
    AXIAL,
    MODES,
    check_modes,
    doppler_nbar,
    values_that_matter,
)
from modcool_artiq.calibration.planning.expectation import Expectation, expect
from modcool_artiq.calibration.planning.prediction import Outcome
from modcool_artiq.calibration.planning.strategies import (
    DEFAULT_STRATEGY,
    MAX_UNCERTAINTY,
    OBJECTIVES,
    STRATEGIES,
    draft,
    plan,
)
from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments import thermometry_scans
from modcool_artiq.experiments.arguments import (
    MAIN,
    assignments,
    choice,
    integer,
    number,
    number_or,
    parse_assignments,
    text,
)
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
from modcool_artiq.pulses.sequence import Sequence

logger = logging.getLogger(__name__)

MEASURE, NONE = "measure", "none"
_INITIAL_POINTS = 21


@dataclass(frozen=True)
class Cooling:
    """A schedule, the Doppler `nbar` of the measured mode, and the `scan` that found it, if any."""

    session: Session
    schedule: Schedule
    nbar: float
    scan: Scan | None
    expectation: Expectation

    def expected(self, rounds: int | None = None) -> Outcome:
        """Return what the measured mode should be after so many rounds, by default all."""
        return self.expectation.states[-1 if rounds is None else rounds][self.session.mode]

    def lead(self, rounds: int | None = None) -> Sequence:
        """Begin a shot with so many rounds. Its pulses allow for other modes that these cool."""
        session, played = self.session, self.schedule.rounds[:rounds]
        lead, states = session.prepared().cool(played), self.expectation.states
        for mode in {item.mode for item in played} - {session.mode}:
            eta = MODES[session.mode if mode == AXIAL else mode].eta  # As seen from ours.
            before, after = states[0][mode].nbar, states[len(played)][mode].nbar
            known = lead.calibration
            gain = known.lamb_dicke_orders * getattr(known, eta) ** 2 * (before - after)
            changes = {eta: getattr(known, eta) * math.sqrt(min(after / (before or 1), 1))}
            lead.calibration = known.replace(
                rabi_frequency=known.rabi_frequency * math.exp(gain), **changes
            )
        return lead


class CooledExperiment(IonExperiment):
    """An experiment whose shots may begin with cooling rounds."""

    rounds: int = integer(0, 0, MAX_ROUNDS, "Cooling rounds before each probe", MAIN)
    strategy: str = choice(DEFAULT_STRATEGY, STRATEGIES, "How the rounds are planned", MAIN)
    target: float | str = number_or(
        NONE, 0, MAX_PLAN_NBAR, "Cool only as long as this n̄ or P(0) needs", MAIN
    )
    mode: str = choice(AXIAL, [*MODES], "The mode to measure", MAIN)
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

    def prepare(self) -> None:
        super().prepare()
        self.cooled_modes = check_modes(self.modes.strip() or self.mode)

    def relied_on(self, session: Session) -> list[str]:
        modes = (self.mode, *self.cooled_modes)
        names = values_that_matter(session.calibration, modes, self.strategy)
        return [name for name in names if name not in self.overrides()]

    def overrides(self) -> dict[str, float]:
        return parse_assignments(self.override)

    def plan(self, session: Session, points: int = _INITIAL_POINTS) -> Cooling:
        """Plan from the measured or the given n̄, and record the plan."""
        check_integer("points × shots", self.points * self.shots, 1, MAX_TOTAL_SHOTS)
        session.mode = self.mode
        known, scan, doubt = session.calibration, None, self.nbar_uncertainty
        given = self.initial_nbar
        nbar = session.known.doppler_nbar if isinstance(given, str) else given
        count = check_integer(
            "rounds + sideband_pulses", self.rounds + self.sideband_pulses, 0, MAX_ROUNDS
        )
        if given == MEASURE and count:
            # What the hardware cannot play is refused here, before any kernel starts.
            likely = draft(nbar, self.rounds, self.strategy, self.sideband_pulses)
            session.prepared().cool(replace(item, mode=self.mode) for item in likely).program()
            scan = thermometry_scans.measure_doppler_nbar(session, "round_0", points, self.shots)
            if not scan.fit.ok:
                raise ApparatusError(
                    f"the initial n̄ could not be measured ({scan.fit.reason}): take more shots, "
                    "check the 729 nm calibration, or give initial_nbar"
                )
            nbar = min(scan.fit.values["nbar"], MAX_PLAN_NBAR)
            session.record.set({"initial_nbar_err": scan.fit.errors["nbar"]}, "results")
            error = scan.fit.errors["nbar"] / (nbar + 0.5)
            doubt = float(np.fmin(math.hypot(doubt, error), MAX_UNCERTAINTY))
        starts = {mode: doppler_nbar(known, mode) for mode in MODES} | {self.mode: nbar}
        schedule = plan(
            starts,
            self.rounds,
            self.strategy,
            target=None if isinstance(self.target, str) else self.target,
            duration=None if isinstance(self.duration, str) else self.duration,
            modes=self.cooled_modes,
            objective=self.objective,
            nbar_uncertainty=doubt,
            sideband_pulses=self.sideband_pulses,
            calibration=known,
        )
        session.prepared().cool(schedule.rounds).program()
        expectation = expect(schedule, starts, known, (self.mode,))
        for warning in expectation.warnings:
            logger.warning("%s", warning)
        session.record.set(schedule.to_arrays(), "schedule")
        session.record.set({"planning_warning": " ".join(expectation.warnings)})
        session.record.set({"initial_nbar": nbar}, "results")
        return Cooling(session, schedule, nbar, scan, expectation)
