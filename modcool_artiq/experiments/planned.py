"""A run's cooling once it is planned: its schedule, its forecast, and the shots that it begins."""

from dataclasses import dataclass, field

from modcool_artiq.calibration.planning.expectation import Expectation
from modcool_artiq.calibration.planning.prediction import Outcome
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.sequence import Sequence


@dataclass(frozen=True)
class Cooling:
    """A schedule, the Doppler `nbar` of the measured mode, and the `scan` that found it, if any."""

    session: Session
    schedule: Schedule
    nbar: float
    scan: Scan | None
    expectation: Expectation
    # The points of a scan share one lead, so that the kernel records it only once.
    _leads: dict[tuple[int | None, Calibration], Sequence] = field(default_factory=dict, init=False)

    def expected(self, rounds: int | None = None) -> Outcome:
        """Return what the measured mode should be after so many rounds, by default all."""
        return self.expectation.states[-1 if rounds is None else rounds][self.session.mode_name]

    def lead(self, rounds: int | None = None) -> Sequence:
        """Begin a shot with so many rounds, at the frequencies that the run has last found."""
        key = rounds, self.session.calibration
        if key not in self._leads:
            self._leads[key] = self._new_lead(rounds)
        return self._leads[key]

    def _new_lead(self, rounds: int | None) -> Sequence:
        """The pulses that follow allow for the other modes that these rounds cool."""
        session, played = self.session, self.schedule.rounds[:rounds]
        lead, states = session.prepared().cool(played), self.expectation.states
        for name in sorted({item.mode for item in played} - {session.mode_name}):
            lead.calibration = lead.calibration.after_cooling(name, states[len(played)][name].nbar)
        return lead
