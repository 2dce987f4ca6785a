"""The calibration of the tones' light shift."""

import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.warm_ion import mean_square_coupling
from modcool_artiq.analysis.fits.spin.simple_curves import fit_fringe
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Finding, fitted
from modcool_artiq.experiments.steps.flops import SLOPES, Balance, Rabi, slope_sensitivities
from modcool_artiq.experiments.steps.procedure import Procedure
from modcool_artiq.experiments.steps.spin import frequency_leeway, rotate
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence


class Stark(Procedure):
    """Ramsey fringes with each tone in turn in the gap, a little inside its sideband, and without.

    The dark fringe removes the carrier's own error. The tones' shifts by the carrier and by the
    sidebands cancel, as they do in cooling. What an error of the balance leaves of them is part of
    the result, so that the net shift is right.
    """

    name, values, needs, shots = "stark", ("stark_shift",), (Rabi,), (80, 50)
    uses, follows = (Balance,), ("tone_balance", *SLOPES)
    # A phase tells the shift only to within whole turns. So the first scan is as short as this at
    # level 1, and each is longer than the last by this factor.
    _SHORTEST, _STRIDE = 18e-6, 4.5

    def leeway(self, name: str) -> float:
        return frequency_leeway(self.known, self.mode) * (1 + self.spread)

    @property
    def _tone(self) -> Drive:
        wanted = min(0.2 * self.known.axial.frequency / self.known.rabi_frequency, 1.0)
        return self.drive(("red",), self.drive(TONES, wanted).level)  # One that both can reach.

    @property
    def _inward(self) -> float:
        """How far inside its sideband a tone must stay so as not to drive it."""
        flop = self._tone.sideband_frequency * math.sqrt(self.known.axial.doppler_nbar + 1)
        return min(max(6 * flop, self.known.axial.frequency / 10), self.known.axial.frequency / 4)

    @property
    def _time(self) -> float:
        known, tone, inward = self.known, self._tone, self._inward
        wanted = 0.08 / self.tolerance("stark_shift") / tone.field**2
        # The two tones' shifts depend on n, and cancel only while heating has not changed that.
        per_quantum = tone.sideband_frequency**2 * (1 / known.axial.frequency + 0.5 / inward)
        diffusion = 2 * known.axial.heating_rate * (known.axial.doppler_nbar + 0.5)
        steady = (diffusion * (math.tau * per_quantum / 0.7) ** 2 + 1) ** (-1 / 3)
        return min(wanted, steady, 0.2 * self.coherence_time)

    @property
    def zooms(self) -> tuple[int, int]:
        strides = math.log(self._time * self._tone.field**2 / self._SHORTEST, self._STRIDE)
        return (rough := max(math.ceil(strides), 1)), rough + 1

    def sensitivities(self) -> dict[str, float]:
        known = self.known
        pull = known.off_resonant_carrier * known.rabi_frequency**2
        pull *= mean_square_coupling(self.spread) / (known.axial.frequency - self._inward)
        return {"tone_balance": pull, **slope_sensitivities(self, pull * self._inward)}

    def measure(self, rough: bool) -> Finding:
        return super().measure(rough=True)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        drive, inward = self._tone, self._inward
        # Whole periods leave no off-resonant excitation of the carrier.
        period = 1 / math.hypot(drive.offset(1) - inward, drive.rabi_frequency)
        time = math.ceil(self._time / self._STRIDE**zoom / period) * period
        self._exposure = time * drive.field**2

        def scan(name: str, level: float) -> Scan:
            def probe(sequence: Sequence, phase: float) -> Sequence:
                rotate(sequence, 0.25).tone(-1, time, inward, level).tone(1, time, -inward, level)
                return rotate(sequence, 0.25, math.tau * phase)

            count = math.ceil(shots * (1 + self.spread) / (1 + (zoom > 0)))
            return self.scan(name, ("phase", "turns"), np.arange(6) / 6, count, probe, fit)

        def fit(scan: Scan) -> Fit:
            return fit_fringe(scan, 1.0, self.session.detection)

        return self.take(scan("stark", drive.level), scan("stark_dark", 0.0))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        lit, dark = (fitted(scan, "crest") for scan in scans)
        shift = math.remainder(lit.value - dark.value, 1.0) / self._exposure
        error = math.hypot(lit.error, dark.error) / self._exposure
        return {"stark_shift": Estimate(self.known.stark_shift + shift, error)}
