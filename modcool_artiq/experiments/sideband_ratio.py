"""Thermometry of a cold ion by the ratio of its red and blue sidebands."""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.experiments.arguments import MAIN, choice, integer
from modcool_artiq.experiments.cooled import CooledExperiment
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.weak_probe import weak_drive
from modcool_artiq.limits import MAX_POINTS, MAX_ROUNDS, MAX_SHOTS

ORDERS = {"red": -1, "blue": 1}


def fit_pairs(session: Session, red: Scan, blue: Scan, points: slice = slice(None)) -> Fit:
    """Fit n̄ to some points of a red and a blue scan."""
    counts = (part[points] for scan in (red, blue) for part in (scan.bright, scan.shots))
    return fit_sideband_ratio(*counts, detection=session.detection)


class SidebandRatio(CooledExperiment):
    """Cool, and find n̄ from the red sideband's excitation over the blue one's."""

    rounds: int = integer(12, 0, MAX_ROUNDS, "Cooling rounds before each probe", MAIN)
    strategy: str = choice("auto", STRATEGIES, "How the rounds are planned", MAIN)
    points: int = integer(5, 1, MAX_POINTS, "Pulse lengths, up to a π pulse of n = 0 ↔ 1", MAIN)
    shots: int = integer(300, 1, MAX_SHOTS, "Shots at each point", MAIN)

    def measure(self, session: Session) -> None:
        lead = self.plan(session).lead()
        known, drive = lead.calibration, weak_drive(lead, ORDERS)
        # Whole trap periods leave the carrier unexcited.
        periods = known.axial_frequency / (2 * drive.sideband_frequency)
        steps = math.ceil(periods / self.points) * np.arange(1, self.points + 1)

        def scan(name: str) -> Scan:
            return session.scan(
                name,
                ("Pulse length", "s"),
                steps / known.axial_frequency,
                self.shots,
                lead,
                lambda sequence, time: sequence.tone(ORDERS[name], time, level=drive.level),
            )

        red, blue = scan("red"), scan("blue")
        try:
            session.acquire(red, blue)
        finally:
            session.record.set(fit_pairs(session, red, blue).summary(), "results")
