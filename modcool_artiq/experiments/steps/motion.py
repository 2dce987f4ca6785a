"""The calibrations of the force on the motion, and of its temperature."""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.force import Surroundings, fit_force, fit_temperature
from modcool_artiq.analysis.fits.spin.simple_curves import fit_fringe
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.decays import Dephasing, Repump
from modcool_artiq.experiments.steps.findings import Estimate, error_of, fitted, scaled
from modcool_artiq.experiments.steps.flops import Compression, Flops, Rabi
from modcool_artiq.experiments.steps.procedure import ModeStep, Procedure
from modcool_artiq.experiments.steps.sidebands import ModeFrequency
from modcool_artiq.experiments.steps.spin import Carrier
from modcool_artiq.experiments.steps.tones import Stark
from modcool_artiq.model.flat_names import ModeNames
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence


def _surroundings(step: Procedure) -> Surroundings:
    known, mode = step.known, step.mode
    time = 1 / (math.pi * step.drive(TONES).sideband_frequency)
    others = [other.eta**2 * (other.doppler_nbar + 0.5) for other in known.modes.other_than(mode)]
    return Surroundings(
        known.nonlinear_eta(mode),
        mode.heating_rate * time,
        known.dephasing_rate * time / 2,
        known.motional_dephasing_rate * time,
        min(math.hypot(*others) * known.lamb_dicke_orders, 0.4),
    )


class Beat(Procedure):
    """Pairs of short, opposite pushes, in which only the off-resonant carrier's swings add up.

    Each lasts an odd number of half periods, and leaves no swing if it starts at the beat's crest.
    """

    name, values, needs, shots = "beat", ("beat_phase",), (Rabi, ModeFrequency, Stark), (70, 45)
    _SHORTEST, _SWING, _MOST_PAIRS = 0.8e-6, 1.4, 20

    @property
    def applies(self) -> bool:
        return bool(self.known.off_resonant_carrier)

    def leeway(self, name: str) -> float:
        # The swing that a wrong phase leaves goes as Ω/ω.
        return min(max(0.15 * self.known.axial.frequency / self.known.rabi_frequency, 1.0), 3.0)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        axial = self.known.axial.frequency
        time = (math.ceil(self._SHORTEST * axial - 0.5) + 0.5) / axial
        level = min(self._SWING * axial / (8 * self.known.rabi_frequency), 1.0)
        swing = 8 * self.drive(TONES, level).rabi_frequency / axial
        pairs = min(max(round(self._SWING * (1 + self.spread) / swing), 1), self._MOST_PAIRS)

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


class Force(ModeStep):
    """A long push, a repump and a short readout, as in cooling. `fit_force` has the model."""

    name, shots = "force", (450, 220)
    needs, uses = (Rabi, Repump, ModeFrequency, Stark), (Compression, Beat, Dephasing)
    zooms = 0, 1
    # The fringe's last phase: the second, if that push takes under `_EASY` of the coherence time.
    _PHASES, _EASY, _LONGEST = (3.2, 5.2), 0.25, 0.7
    # The force fades beyond the first ηα, which ends the fringe. An ion with more than this spread
    # shows little fringe. It is pushed to the second, and then gathers where the force vanishes.
    _FADING, _HOT, _VANISHING = 0.8, 0.27, 2.1
    # The relative error that the spin's noise gave the last result.
    _from_spin_noise = 0.0

    def measured_value(self, names: ModeNames) -> str:
        return names.eta

    def _sizes(self, zoom: int = 0) -> tuple[float, np.ndarray, float]:
        """Return ε, each α, and the share of the wanted push for which there is time."""
        mode, weaker = self.mode, 1 + self.spread
        epsilon = weaker * math.sqrt(0.24 / (mode.doppler_nbar + 0.5)) / 2**zoom
        coherent = math.pi * self.drive(TONES).sideband_frequency * self.coherence_time
        radian, fading = weaker / (4 * epsilon), self._FADING / mode.eta
        # The steep parts of the fringe tell most; the first two points will give its height.
        if self.spread > self._HOT:
            wanted, points = self._VANISHING / mode.eta, np.array([0.22, 0.35, 0.75, 0.9, 1])
        elif (wanted := radian * self._PHASES[1]) < min(fading, self._EASY * coherent):
            points = np.array([0.3, 0.6, 0.8, 0.9, 1])
        else:
            wanted = min(radian * self._PHASES[0], fading)
            points = np.array([0.42, 0.52, 0.62, 0.75, 1])
        share = min(self._LONGEST * coherent / wanted, 1.0)
        return epsilon, share * wanted * np.append([0, 0.08], points**share), share

    def leeway(self, name: str) -> float:
        # A force too slow for this fringe is too slow to cool far, and its size then matters less.
        return min(max(0.9 / self._sizes()[2], 1.0) ** 1.3, 5.0) * (1 + 1.5 * self.spread)

    def sensitivities(self) -> dict[str, float]:
        # The fringe measures ηΩ, and the way to the force's zero η²Ω.
        power = 0.6 if self.spread > self._HOT else 1.0
        return dict.fromkeys(("rabi_frequency", "aom_compression"), power)

    def inherited(self) -> float:
        # The doubt about the spin's noise is added once, since more scans do not average it away.
        error = math.hypot(super().inherited(), self._from_spin_noise)
        if self.mode_name == AXIAL:
            return error
        # The axial motion slows a radial force by exp(−η²n̄).
        spread = (
            self.known.lamb_dicke_orders * self.known.axial.eta**2 * self.known.axial.doppler_nbar
        )
        return math.hypot(error, spread * error_of(self.session, "doppler_nbar"))

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        epsilon, x, _ = self._sizes(zoom)

        def probe(sequence: Sequence, alpha: float) -> Sequence:
            return sequence.displace(alpha).repump().displace(1j * epsilon)

        scans = self.take(self.scan(self.name, ("α", ""), x, shots, probe))
        nbar = self.mode.doppler_nbar
        self._fit = fit_force(scans, epsilon, nbar, _surroundings(self), self.session.detection)
        return self.with_fits(scans, self._fit.fits)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        scale = fitted(scans[0], "scale").value
        self._from_spin_noise = self._fit.systematic / scale
        eta = scaled(Estimate(scale, self._fit.statistical), self.mode.eta)
        return {self.names.eta: eta, self.names.doppler_nbar: fitted(scans[0], "nbar")}


class Doppler(ModeStep, Flops):
    """Thermometry, with the force already known.

    Far beyond the Lamb-Dicke regime a hotter ion feels no more force, so the carrier's flop serves.
    """

    name, needs, shots = "doppler", (Carrier, ModeFrequency, Force), (420, 200)
    confused_with = Force
    zooms = 0, 2
    _SATURATED = 0.2

    def measured_value(self, names: ModeNames) -> str:
        return names.doppler_nbar

    def inherited(self) -> float:
        eta, rabi = self.error_of(self.names.eta), self.error_of("rabi_frequency")
        if self._by_flop:
            return 2 * eta
        # Thermometry rests on ηΩ, which is known better than η is.
        return 2 * (1 + 2.5 * self.spread) * math.sqrt(max(eta**2 - rabi**2, eta**2 / 4))

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        self._by_flop = self.mode_name == AXIAL and self.spread > self._SATURATED and zoom != 1
        if self._by_flop:
            return self.flops(("red",), 0, math.ceil(shots / 6), free=True)
        energy = (self.mode.doppler_nbar + 0.5) * (1, 0.05, 10)[zoom]
        # The peak's flank tells most.
        x = (1 + self.spread) * np.sqrt(np.array([0, 0.3, 0.55, 0.8, 1.1, 1.7]) / energy)

        def probe(sequence: Sequence, beta: float) -> Sequence:
            return sequence.displace(beta / 2)

        scans = self.take(self.scan(self.name, ("β", ""), x, shots, probe))
        fits = fit_temperature(scans, _surroundings(self), self.session.detection)
        return self.with_fits(scans, fits)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        if not self._by_flop:
            return {self.names.doppler_nbar: fitted(scans[0], "nbar")}
        energy, error = scaled(fitted(scans[0], "spread"), 1 / self.known.axial.eta**2)
        return {self.names.doppler_nbar: Estimate(max(energy - 0.5, 0.0), error)}
