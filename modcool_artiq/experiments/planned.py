"""A run's cooling once it is planned: its schedule, its forecast, and the shots that it begins."""

import math
from dataclasses import dataclass, field

from modcool_artiq.calibration.modes import AXIAL, MODES
from modcool_artiq.calibration.planning.expectation import Expectation
from modcool_artiq.calibration.planning.prediction import Outcome
from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.calibration.values import Calibration
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.pulses.sequence import Sequence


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
        return self.expectation.states[-1 if rounds is None else rounds][self.session.mode]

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
