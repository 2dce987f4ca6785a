"""Cheap experiments for the tests of the scan loop, offline and under a master."""

import os

import numpy as np

from modcool_artiq.experiments import base
from modcool_artiq.experiments.arguments import integer, number
from modcool_artiq.language import EnvExperiment, delay, kernel, us


class Flop(base.IonExperiment):
    """Carrier pulses of `first`, `first + step`, ... times π: by default bright, dark, bright."""

    points: int = integer(3, 1, 100, "Points", "Scan")
    shots: int = integer(20, 1, 100_000, "Shots", "Scan")
    first: float = number(0, 0, 10, "First area over π", "Scan")
    step: float = number(1, 0, 10, "Step of the area over π", "Scan")
    fitter = None

    def measure(self, session):
        self.set_dataset("pid", os.getpid(), broadcast=True)
        pi_time = 0.5 / session.calibration.rabi_frequency

        def probe(sequence, point):
            area = self.first + self.step * point
            return sequence.tone(0, area * pi_time) if area else sequence

        x, lead = np.arange(self.points), session.prepared()
        session.acquire(
            session.scan("flop", ("point", ""), x, self.shots, lead, probe, self.fitter)
        )


class Meddler(EnvExperiment):
    """Another user's experiment, which leaves our channels and DMA traces in disorder."""

    def build(self):
        self.setattr_device("core")
        self.setattr_device("core_dma")
        self.channels = [self.get_device(f"urukul{c}_ch{n}") for c in (0, 1) for n in range(3)]

    @kernel
    def run(self):
        self.core.reset()
        for name in ("modcool_idle", "modcool_lead", "modcool_probe"):
            with self.core_dma.record(name):
                delay(1 * us)
        for dds in self.channels:
            self.core.break_realtime()
            dds.sw.off()
            dds.set(91e6, amplitude=0.1)
            dds.set_att(25.0)
        self.core.break_realtime()
        self.channels[3].set(200e6, amplitude=0.3)
        self.channels[3].sw.on()
