"""Two rounds on a nearly cold ion, to tell quickly whether a crate cools."""

import pytest

from modcool_artiq import CoolingSequence, plan
from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.emulator import IonParameters
from modcool_artiq.language import EnvExperiment, kernel

# The carrier is off centre, so that an AOM's order and passes matter.
ION = IonParameters(doppler_nbar=1.0, carrier_frequency=250e3)
SCHEDULE = plan(1.0, 2, "paper")


class CoolAndCount(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.cooling = CoolingSequence(self)

    def prepare(self):
        self.cooling.load(SCHEDULE)

    @kernel
    def run(self):
        self.core.reset()
        self.cooling.setup()
        try:
            self.cooling.cool()
            self.count = self.cooling.detect()
        finally:
            self.cooling.finish()


def beat_errors(segments):
    """Return how far, in turns, each bichromatic pulse starts from a crest of the beat."""
    pairs = (segment.light.tones for segment in segments if len(segment.light.tones) == 2)
    return [abs((blue.phase - red.phase + 0.5) % 1 - 0.5) for red, blue in pairs]


def assert_cools(lab):
    expected = [row.nbar for row in ideal_rows(SCHEDULE, 1.0)]
    assert [s.nbar for s in lab.simulate(SCHEDULE).rounds] == pytest.approx(expected, rel=2e-3)
