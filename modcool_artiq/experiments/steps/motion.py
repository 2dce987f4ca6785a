"""The calibrations of the force on the motion, and of its temperature."""

import math

import numpy as np

from modcool_artiq.analysis.fits.force import fit_force
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.simple_curves import fit_fringe
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.axial import Axial
from modcool_artiq.experiments.steps.procedure import (
    Estimate,
    Procedure,
    fitted,
)
from modcool_artiq.experiments.steps.spin import Carrier, Compression, Rabi, Repump
from modcool_artiq.experiments.steps.tones import Stark
from modcool_artiq.experiments.thermometry_scans import thermometry_scan
from modcool_artiq.pulses.sequence import Sequence
from modcool_artiq.wiring.entry import TONES


class Beat(Procedure):
    """Pairs of short, opposite pushes, in which only the off-resonant carrier's swings add up.

    Each lasts an odd number of half periods, and leaves no swing if it starts at the beat's crest.
    """

    name, values, needs, shots = "beat", ("beat_phase",), (Rabi, Axial, Stark), (80, 50)
    _SHORTEST, _SWING, _MOST_PAIRS = 0.8e-6, 1.4, 20

    @property
    def applies(self) -> bool:
        return bool(self.known.off_resonant_carrier)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        axial = self.known.axial_frequency
        time = (math.ceil(self._SHORTEST * axial - 0.5) + 0.5) / axial
        level = min(self._SWING * axial / (8 * self.known.rabi_frequency), 1.0)
        swing = 8 * self.session.prepared().drive(TONES, level).rabi_frequency / axial
        pairs = min(max(round(self._SWING / swing), 1), self._MOST_PAIRS)

        def probe(sequence: Sequence, edge: float) -> Sequence:
            for direction in (0, math.pi) * pairs:
                sequence.force(time, level, direction, edge_phase=edge)
            return sequence

        def fit(scan: Scan) -> Fit:
            return fit_fringe(scan, 0.5, self.session.detection)

        x = np.linspace(-0.25, 0.25, 11)
        return self.take(self.scan("beat", ("edge phase", "turns"), x, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        # Half a turn only swaps crests and troughs, so the nearest such phase will do.
        crest, error = fitted(scans[0], "crest")
        phase = self.known.beat_phase + math.remainder(crest, 0.5)
        return {"beat_phase": Estimate(math.remainder(phase, 1.0), error)}


class Force(Procedure):
    """A long push, a repump and a short readout, as in cooling. See analysis/force.py."""

    name, values, shots = "force", ("eta",), (800, 300)
    needs = (Rabi, Repump, Compression, Axial, Stark, Beat)
    widest_zoom = 1
    # The fringe's last phase should be in this range. The force fades beyond the largest ηα, and
    # in a longer push the spin's dephasing would pass for a weaker force.
    _PHASES, _REACH, _LONGEST = (1.7, 3.2), 0.45, 200e-6

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        known = self.known
        epsilon = math.sqrt(0.15 / (known.doppler_nbar + 0.5)) / 2**zoom
        eta = known.eta * known.lamb_dicke_orders

        def probe(sequence: Sequence, alpha: float) -> Sequence:
            return sequence.displace(alpha).repump().displace(1j * epsilon)

        def fit(scan: Scan) -> Fit:
            return fit_force(scan, epsilon, eta, self.session.detection)

        coherent = math.pi * self._LONGEST * self.session.prepared().drive(TONES).sideband_frequency
        phase = np.clip(4 * epsilon * coherent, *self._PHASES)
        furthest = min(phase / (4 * epsilon), self._REACH / known.eta)
        # The steep part of the fringe tells most; the first point gives its height.
        x = furthest * np.array([0, 0.3, 0.45, 0.55, 0.65, 0.75, 1])
        return self.take(self.scan("force", ("α", ""), x, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        scale, error = fitted(scans[0], "scale")
        eta = Estimate(scale * self.known.eta, error * self.known.eta)
        return {"eta": eta, "doppler_nbar": fitted(scans[0], "nbar")}


class Doppler(Procedure):
    """Thermometry, with the force already known."""

    name, values, needs, shots = "doppler", ("doppler_nbar",), (Carrier, Axial, Force), (900, 300)
    widest_zoom = 2

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        # A range for twice the energy puts most points on the peak's flank.
        energy = 2 * (self.known.doppler_nbar + 0.5) * (1, 0.05, 10)[zoom]
        lead, expected = self.session.prepared(), max(energy - 0.5, 0.0)
        return self.take(thermometry_scan(self.session, "doppler", lead, expected, 8, shots))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        return {"doppler_nbar": fitted(scans[0], "nbar")}
