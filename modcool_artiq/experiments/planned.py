"""A run's cooling once it is planned: its schedule, its forecast, and the shots that it begins.

A round is one unit of a cooling schedule: modular pulses with their repumps, one sideband pulse
with its repump, or one stretch of continuous cooling. A lead is the first part of a shot, which
prepares the ion and plays the rounds. The `session` is the run's access to the apparatus, the
calibration and the datasets.
"""

from dataclasses import dataclass, field

from modcool_artiq.calibration.planning.expectation import Expectation, Outcome
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.sequence import Sequence


@dataclass(frozen=True)
class PlannedCooling:
    """A schedule, and the `expectation` of what it will do.

    `nbar` is the measured mode's Doppler n̄, and `scan` is the one that found it, if any did.
    """

    session: Session
    schedule: Schedule
    nbar: float
    scan: Scan | None
    expectation: Expectation
    # The points of a scan share one lead, so that the kernel records it only once.
    _leads: dict[tuple[int | None, Calibration], Sequence] = field(default_factory=dict, init=False)

    def expected(self, rounds: int | None = None) -> Outcome:
        """Return what the measured mode should be after this many `rounds`, by default all."""
        outcomes = self.expectation.final if rounds is None else self.expectation.states[rounds]
        return outcomes[self.session.mode_name]

    def lead(self, rounds: int | None = None) -> Sequence:
        """Begin a shot with the first `rounds` (None is all), by the run's latest calibration."""
        key = rounds, self.session.calibration
        if key not in self._leads:
            self._leads[key] = self._new_lead(rounds)
        return self._leads[key]

    def _new_lead(self, rounds: int | None) -> Sequence:
        """Build a lead. The pulses after it allow for the other modes that it has cooled.

        A colder mode weakens the laser's coupling less (the Debye-Waller factor), so the Rabi
        frequency is higher afterwards.
        """
        played = self.schedule.rounds[:rounds]
        lead = self.session.prepared().cool(played)
        outcomes = self.expectation.states[len(played)]
        for name in sorted({item.mode for item in played} - {self.session.mode_name}):
            lead.calibration = lead.calibration.after_cooling(name, outcomes[name].nbar)
        return lead
