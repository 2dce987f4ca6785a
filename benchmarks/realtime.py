"""Slack and dead time of 30 rounds from n̄ = 34 and 10,000 shots, at the slowest CPU figures."""

import math
import tempfile

from modcool_artiq import Lab
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.cli.common import table
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.lab.oscilloscope import time_shot

NBAR, ROUNDS, POINTS, SHOTS = 34, 30, 25, 400
SET_UP_TIME = 0.2


def measure(lab: Lab, strategy: str) -> dict[str, object]:
    """Return one strategy's figures, with times in µs. An RTIO error that is only logged raises."""
    schedule, crate, setup_slacks = lab.plan(ROUNDS, strategy), lab.crate, []

    class Shots(IonExperiment):
        def measure(self, session: Session) -> None:
            lead = session.prepared().cool(schedule.rounds)
            sizes = [point / POINTS for point in range(POINTS)]
            scan = session.scan("s", ("γ", ""), sizes, SHOTS, lead, lambda s, x: s.displace(x))
            session.acquire(scan, check_ion=False)

    def end_set_up() -> None:
        setup_slacks.append(crate.min_slack_mu)
        crate.min_slack_mu = math.inf

    lab.ion.lose()  # The crate's timing does not depend on the ion.
    crate.after(crate.speeds.kernel_start + SET_UP_TIME, end_set_up)
    faults = sum(lab.run(Shots).group("faults").values())
    slack_mu = crate.min_slack_mu
    dead_times = time_shot(lab._environment(), crate, schedule).dead_times
    return {
        "strategy": strategy,
        "RTIO errors": faults,
        "set-up slack": setup_slacks[0] * crate.ref_period * 1e6,
        "shot-loop slack": slack_mu * crate.ref_period * 1e6,
        "shortest dead time": min(dead_times, default=math.nan) * 1e6,
        "longest dead time": max(dead_times, default=math.nan) * 1e6,
    }


if __name__ == "__main__":
    rows = []
    for name in STRATEGIES:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(Lab(folder, nbar=NBAR), name))
    print(table(rows), "Times are in µs.", sep="\n")
