"""A check, on the ion, that the plan's α and ε are the best."""

import numpy as np

from modcool_artiq.analysis.fits.spin.simple_curves import fit_summit
from modcool_artiq.experiments.arguments import MAIN, integer, number
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS
from modcool_artiq.pulses.sequence import Sequence


class ScheduleScales(CooledExperiment):
    """Scale every α, then every ε, and see where a red sideband excites the cooled ion least."""

    rounds: int = integer(10, 1, MAX_ROUNDS, "Cooling rounds", MAIN)
    span: float = number(1.6, 1.05, 3, "The largest scale, and 1 over the smallest", "Scan")
    points: int = integer(9, 4, MAX_POINTS, "Points in each scan", MAIN)
    shots: int = integer(300, 1, MAX_SHOTS, "Shots at each point", MAIN)

    def measure(self, session: Session) -> None:
        schedule = self.plan(session).schedule

        def probe(sequence: Sequence, scale: float) -> Sequence:
            # Only n = 0 is sure to stay bright. This pulse darkens n = 1 and 2 about equally.
            return sequence.tone(-1, 0.41 / sequence.drive(("red",)).sideband_frequency)

        def scan(name: str, symbol: str) -> Scan:
            return session.scan(
                f"{name}_scale",
                (f"scale of {symbol}", ""),
                np.geomspace(1 / self.span, self.span, self.points),
                self.shots,
                lambda scale: session.prepared().cool(schedule.scaled(**{name: scale}).rounds),
                probe,
                lambda data: fit_summit(data, session.detection),
            )

        scans = scan("alpha", "α"), scan("epsilon", "ε")
        session.acquire(*scans)
        for item in scans:
            best = {k: v for k, v in item.fit.summary().items() if k.startswith("best")}
            session.record.set(
                {k.replace("best", item.name): v for k, v in best.items()}, "results"
            )
        reasons = [f"{item.fit.reason} (scan {item.name})" for item in scans if not item.fit.ok]
        session.record.set({"ok": not reasons, "reason": "; ".join(reasons)}, "results")
