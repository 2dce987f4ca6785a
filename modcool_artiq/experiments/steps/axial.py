"""The calibration of the axial frequency."""

import math

import numpy as np

from modcool_artiq.analysis.fits.resonance import fit_resonance
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.procedure import (
    Estimate,
    Procedure,
    Refusal,
    fitted,
    require_depth,
)
from modcool_artiq.experiments.steps.spin import Carrier, Rabi
from modcool_artiq.pulses.sequence import Sequence
from modcool_artiq.wiring.entry import TONES

_AXIAL = ("axial frequency", "Hz")


class Axial(Procedure):
    """Coarsely by both sidebands, and finely by a push that a later pull must undo."""

    name, values, needs, shots = "axial", ("axial_frequency",), (Carrier, Rabi), (100, 60)
    rough_zoom, widest_zoom = 1, 2
    _FINEST_RABI, _DELAY = 8e3, 60e-6
    # A weak push and a strong pull cannot cancel at any other frequency, as equal pulses would.
    _PUSH_LEVEL = 0.25

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        if zoom:
            return self.take(*(self._sideband(o, zoom, math.ceil(shots / 3)) for o in (-1, 1)))
        size = 2 / math.sqrt(self.known.doppler_nbar + 0.5)
        drives = (self.session.prepared().drive(TONES, x) for x in (self._PUSH_LEVEL, 1.0))
        busy = sum(size / (math.tau * drive.sideband_frequency) for drive in drives)
        delay = max(self._DELAY, busy)  # From the middle of the push to that of the pull.

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            pushed = sequence.branch(axial_frequency=frequency).displace(size, 0, self._PUSH_LEVEL)
            return pushed.wait(delay - busy).displace(-size)

        fit = self.fitter(fit_resonance, "centre", model="gaussian")
        # The peak has fallen to 1/e at 1/(8π delay).
        x = self.known.axial_frequency + np.linspace(-3, 3, 13) / (8 * math.pi * delay)
        return self.take(self.scan("axial", _AXIAL, x, shots, probe, fit))

    def _sideband(self, order: int, zoom: int, shots: int) -> Scan:
        known, tone = self.known, "red" if order < 0 else "blue"
        warmth = math.sqrt(known.doppler_nbar + 1)
        wanted = self._FINEST_RABI * 4 ** (zoom - 1)
        level = min(wanted / (warmth * known.eta * known.rabi_frequency), 1.0)
        rabi = warmth * self.session.prepared().drive((tone,), level).sideband_frequency

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            return sequence.branch(axial_frequency=frequency).tone(order, 0.4 / rabi, level=level)

        fit = self.fitter(fit_resonance, "centre")
        x = known.axial_frequency + rabi * np.linspace(-4.5, 4.5, 17)
        return self.scan(f"{tone}_sideband", _AXIAL, x, shots, probe, fit)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        for scan in scans:
            require_depth(scan, 0.15)
            if (scan.fit.values["contrast"] > 0) != (len(scans) == 1):
                raise Refusal(f"the line is upside down (scan {scan.name})")
        # An error of the carrier moves the two sidebands' results in opposite ways.
        values, errors = zip(*(fitted(scan, "centre") for scan in scans), strict=True)
        count = len(scans)
        return {"axial_frequency": Estimate(sum(values) / count, math.hypot(*errors) / count)}
