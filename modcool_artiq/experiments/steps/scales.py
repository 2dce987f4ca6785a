"""A check, on the ion, that the plan's α and ε are the best."""

import contextlib

import numpy as np

from modcool_artiq.analysis.fits.spin.simple_curves import fit_summit
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.arguments import MAIN, integer, number
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS
from modcool_artiq.sinara.sequence import Sequence

_SYMBOLS = {"alpha": "α", "epsilon": "ε"}
_WIDEST = 3.0


class ScheduleScales(CooledExperiment):
    """Scale every α, then every ε, and see where a red sideband excites the cooled ion least."""

    rounds: int = integer(10, 1, MAX_ROUNDS, "Cooling rounds", MAIN)
    span: float = number(1.6, 1.05, _WIDEST, "The largest scale, and 1 over the smallest", "Scan")
    points: int = integer(9, 4, MAX_POINTS, "Points in each scan", MAIN)
    shots: int = integer(300, 1, MAX_SHOTS, "Shots at each point", MAIN)
    # This experiment is meant to show a wrong force, so it does not follow the Rabi frequency.
    followed = ("carrier_frequency",)

    def measure(self, session: Session) -> None:
        schedule = self.plan(session).schedule

        def probe(sequence: Sequence, scale: float) -> Sequence:
            # Only n = 0 is sure to stay bright. This pulse darkens n = 1 and 2 about equally.
            return sequence.tone(-1, 0.41 / sequence.drive(("red",)).sideband_frequency)

        def scan(name: str, span: float) -> Scan:
            return session.scan(
                f"{name}_scale",
                (f"scale of {_SYMBOLS[name]}", ""),
                np.geomspace(1 / span, span, self.points),
                self.shots,
                lambda scale: session.prepared().cool(schedule.scaled(**{name: scale}).rounds),
                probe,
                lambda data: fit_summit(data, session.detection),
            )

        scans = {name: scan(name, self.span) for name in _SYMBOLS}
        session.acquire(*scans.values())
        # Where the cooling hardly depends on a scale, only a wider scan shows its best value.
        for name in [name for name in scans if not scans[name].fit.ok and self.span < _WIDEST]:
            with contextlib.suppress(InputError):  # Its pulses may be too long to play.
                scans[name] = scan(name, min(self.span**2, _WIDEST))
                session.acquire(scans[name])
        for name, item in scans.items():
            best = {k: v for k, v in item.fit.summary().items() if k.startswith("best")}
            session.record.set(
                {k.replace("best", f"{name}_scale"): v for k, v in best.items()}, "results"
            )
        failed = [item for item in scans.values() if not item.fit.ok]
        reasons = [f"{item.fit.reason} (scan {item.name})" for item in failed]
        session.record.set({"ok": not reasons, "reason": "; ".join(reasons)}, "results")
