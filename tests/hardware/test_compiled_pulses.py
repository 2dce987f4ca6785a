"""A lab's own experiments as ARTIQ's compiler makes them, on the emulated crate."""

import math
import re

import numpy as np
import pytest
from long_tests import long
from places import ROOT

from modcool_artiq import CoolingSequence, InputError, PulseSequence, Round, Schedule
from modcool_artiq.language import EnvExperiment, kernel, us

pytest.importorskip("unicorn", reason="unicorn is not installed")
pytestmark = [pytest.mark.artiq, long]


class Echo(EnvExperiment):
    """Selects, leaves a gap, gives pulses from the host, and ends on one that is refused."""

    def build(self):
        self.setattr_device("core")
        self.setattr_device("ttl4")
        self.ion, self.other = PulseSequence(self), CoolingSequence(self)

    def prepare(self):
        self.ion.load([Schedule((Round(0.3, 0.2),) * count) for count in (0, 2)])
        self.other.load(Schedule((Round(0.1, 0.4),)))

    def train(self, count):
        for n in range(count):
            self.ion.rotate(math.pi, n * math.pi / 2)

    @kernel
    def run(self):
        self.core.reset()
        try:
            self.ion.setup()
            with self.ion.record():
                self.ion.displace(1, direction=0.3)
                self.ion.gap(30 * us)
                self.train(3)
                self.ion.force(20 * us, detuning=5e3)
                self.ion.repump()
            for index in [1, 0]:
                self.ion.select(index)
                self.ion.cool()
                self.ion.play()
                self.ttl4.pulse(25 * us)
                self.ion.play()
                self.ion.detect()
                self.other.cool()
                self.other.detect()
            with self.ion.record():
                self.ion.pulse(1 * us, level=2.0)
        finally:
            self.ion.finish()


def tones_by_shot(segments):
    """Yield each tone, with its time and phase counted from the first of its shot."""
    first = None
    for segment in segments:
        first = None if segment.light.doppler else first
        for tone in segment.light.tones:
            start_mu, phase = first = first or (segment.start_mu, tone.phase)
            times_mu = segment.start_mu - start_mu, segment.end_mu - start_mu
            yield (
                *times_mu,
                tone.frequency,
                tone.level,
                np.exp(1j * math.tau * (tone.phase - phase)),
            )


def test_compiled_pulses_make_the_same_light_and_the_same_refusal(emulated_lab):
    lights = []
    for compiled in (False, True):
        lab = emulated_lab("ideal", nbar=0, compiled=compiled)
        recording = lab.crate.record()
        with pytest.raises(InputError, match="max_amplitude"):
            lab.run(Echo)
        assert lab.crate.bench.light.doppler > 0
        lights.append([*tones_by_shot(recording.segments)])
    assert len(lights[0]) == 2 * (8 + 2 * 4 + 2 * 2) + 2 * 3
    np.testing.assert_allclose(*lights, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "arguments", "bounds"),
    [
        ("RedSideband", {"rounds": [0, 8]}, [(0.4, 0.8), (0, 0.1)]),
        ("Cat", {"times": [50e-6, 100e-6]}, [(0.38, 0.62), (0, 0.03)]),
    ],
)
def test_the_manuals_experiments_run_compiled(emulated_lab, tmp_path, name, arguments, bounds):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/own-experiment.md").read_text("utf-8"), re.S
    )
    file = tmp_path / f"manual_{name}.py"
    file.write_text(next(block for block in blocks if f"class {name}(" in block), "utf-8")
    lab = emulated_lab("ideal", nbar=3, compiled=True)
    found = lab.run(f"{file}:{name}", **arguments).datasets["excitation"]
    assert [low <= p <= high for p, (low, high) in zip(found, bounds, strict=True)] == [True] * 2
