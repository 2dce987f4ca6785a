"""A check, on the ion, that the planned α and ε are the best.

In a round of modular cooling, a small spin-dependent displacement ε measures the ion's position or
momentum, and a larger one, α, corrects it. A shot's lead is its first part, which prepares the ion
and may cool it. Its probe is the pulses that follow, up to detection. The `session` is the run's
access to the apparatus, the calibration and the datasets.
"""

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.spin.simple_curves import fit_summit
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.arguments import MAIN, integer, number
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.sinara.sequence import Sequence

# The two parameters of a round that are scaled, and their symbols.
_SYMBOLS = {"alpha": "α", "epsilon": "ε"}
# No scan scales a parameter by more than this factor, up or down.
_WIDEST_SPAN = 3.0
# The probe lasts this many cycles of the flop from n = 1. It darkens n = 1 and 2 about equally.
_PROBE_CYCLES = 0.41


def _probe_red_sideband(sequence: Sequence, scale: float) -> Sequence:
    """Append a red sideband pulse, after which only an ion in n = 0 is sure to be bright.

    Order −1 is the red sideband, and `sideband_frequency` is the Rabi frequency of n = 1 ↔ 0 in Hz.
    The pulse is the same at every `scale`.
    """
    return sequence.tone(-1, _PROBE_CYCLES / sequence.drive(("red",)).sideband_frequency)


class ScheduleScales(CooledExperiment):
    """Scale every α, then every ε, and see where a red sideband excites the cooled ion least."""

    rounds: int = integer(10, 1, MAX_ROUNDS, "Cooling rounds", MAIN)
    span: float = number(
        1.6, 1.05, _WIDEST_SPAN, "The largest scale, and 1 over the smallest", "Scan"
    )
    points: int = integer(9, 4, MAX_POINTS, "Points in each scan", MAIN)
    shots: int = integer(300, 1, MAX_SHOTS, "Shots at each point", MAIN)
    # A run measures the `followed` values again as it goes, and corrects its pulses. This one is
    # meant to show a wrong force, so it leaves out the Rabi frequency.
    followed = ("carrier_frequency",)

    def measure(self, session: Session) -> None:
        schedule = self.plan(session).schedule
        scans = {name: self._scan(session, schedule, name, self.span) for name in _SYMBOLS}
        session.acquire(*scans.values())
        for name in _SYMBOLS:
            # Where the cooling hardly depends on a scale, only a wider scan shows its best value.
            if not scans[name].fit.ok and self.span < _WIDEST_SPAN:
                try:
                    wider_span = min(self.span**2, _WIDEST_SPAN)
                    scans[name] = self._scan(session, schedule, name, wider_span)
                    session.acquire(scans[name])
                except InputError:
                    pass  # Its pulses are too long to play, so the first scan stands.
        _record_results(session, scans)

    def _scan(self, session: Session, schedule: Schedule, parameter: str, span: float) -> Scan:
        """Build the scan that scales one parameter of every round, from 1/`span` to `span`."""

        def lead(scale: float) -> Sequence:
            return session.prepared().cool(schedule.scaled(**{parameter: scale}).rounds)

        def fit(scan: Scan) -> Fit:
            return fit_summit(scan, session.detection)

        axis = (f"scale of {_SYMBOLS[parameter]}", "")
        scales = np.geomspace(1 / span, span, self.points)
        name = f"{parameter}_scale"
        return session.scan(name, axis, scales, self.shots, lead, _probe_red_sideband, fit)


def _record_results(session: Session, scans: dict[str, Scan]) -> None:
    """Record each parameter's best scale with its error and interval, and whether both fitted."""
    reasons = []
    for parameter, scan in scans.items():
        summary = scan.fit.summary()
        for suffix in ("", "_err", "_low", "_high"):
            if f"best{suffix}" in summary:
                result = {f"{parameter}_scale{suffix}": summary[f"best{suffix}"]}
                session.record.set(result, "results")
        if not scan.fit.ok:
            reasons.append(f"{scan.fit.reason} (scan {scan.name})")
    session.record.set({"ok": not reasons, "reason": "; ".join(reasons)}, "results")
