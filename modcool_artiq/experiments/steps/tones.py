"""The calibrations of the two tones against each other: their fields, and their light shift."""

import math

import numpy as np

from modcool_artiq.analysis.fits.rabi import fit_rabi
from modcool_artiq.analysis.fits.resonance import fit_resonance
from modcool_artiq.calibration.values import Calibration
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.axial import Axial
from modcool_artiq.experiments.steps.procedure import (
    Estimate,
    Finding,
    Procedure,
    Refusal,
    fitted,
    require_depth,
)
from modcool_artiq.experiments.steps.spin import PULSE_TIME, Compression, Flops, Rabi, rotate
from modcool_artiq.pulses.sequence import Sequence
from modcool_artiq.wiring.entry import TONES


class Slope(Procedure):
    """An echo of both sidebands, played by one channel.

    A carrier π pulse turns the blue sideband's coupling into the red one's. So a red pulse after
    it undoes a blue pulse before it for every n, but only if their areas are equal.
    """

    name, values, shots = "slope", ("red_slope", "blue_slope"), (90, 40)
    needs = (Rabi, Compression, Axial)
    rough_zoom, widest_zoom = 1, 1
    # The first pulse's area in radians at the ion's mean n, and the longest that it may take.
    _AREA, _LONGEST = 18.0, 400e-6
    # Errors in the light shifts move the echo as (Ω/ω)², so Ω/ω is kept under this.
    _STRONGEST = 0.06

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        tones = TONES[: self.session.survey.wiring.tone_aoms]
        return self.take(*(self._echo(tone, zoom, shots // (1 + 2 * zoom)) for tone in tones))

    def _echo(self, tone: str, zoom: int, shots: int) -> Scan:
        known, sequence = self.known, self.session.prepared()
        level = min(self._STRONGEST * known.axial_frequency / known.rabi_frequency, 1.0)
        drive, swap = sequence.drive((tone,), level), 0.5 / sequence.drive((tone,)).rabi_frequency
        rate = math.tau * drive.sideband_frequency * math.sqrt(known.doppler_nbar + 1)
        time = min(self._AREA / 3**zoom / rate, self._LONGEST)
        # Whole trap periods leave no off-resonant excitation of the carrier.
        periods = max(round(time * known.axial_frequency), 12)
        span = min(3 * known.axial_frequency / (rate * periods), 0.6)
        x = np.unique(np.round(periods * (1 + span * np.linspace(-1, 1, 13)))) / periods
        time = periods / known.axial_frequency

        def probe(sequence: Sequence, ratio: float) -> Sequence:
            sequence.tone(1, time, level=level, channel=tone).tone(0, swap, channel=tone)
            return sequence.tone(-1, ratio * time, level=level, channel=tone)

        fit = self.fitter(fit_resonance, "centre", model="gaussian")
        axis = ("red over blue pulse time", "")
        return self.scan(f"slope_{tone}", axis, x, max(shots, 1), probe, fit)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        found = {}
        for tone, scan in zip(TONES, (scans[0], scans[-1]), strict=True):
            require_depth(scan, 0.2)
            if scan.fit.values["contrast"] > 0:
                raise Refusal(f"the echo is upside down (scan {scan.name})")
            # With u = slope × the RF from the carrier to a sideband, the fields are as 1 ± u.
            shift = self.known.axial_frequency / self.session.survey.wiring.beams[tone].multiplier
            old, (excess, error) = getattr(self.known, f"{tone}_slope"), fitted(scan, "centre")
            ratio = excess * (1 + old * shift) / (1 - old * shift)
            value = (ratio - 1) / (ratio + 1) / shift
            found[f"{tone}_slope"] = Estimate(value, error / excess / (2 * abs(shift)))
        return found

    def update(self, finding: Finding, dependants: list[type[Procedure]]) -> None:
        store = self.session.store
        before, rabi = store.current(), store.health_of("rabi_frequency", 0)
        super().update(finding, dependants)
        if self.session.survey.common_tunes or rabi.error is None:
            return
        # The flops were taken on the carrier, and the slopes carry them over to the sidebands.
        factor = self._sideband_gain(store.current()) / self._sideband_gain(before)
        if abs(factor - 1) * before.rabi_frequency > rabi.error:
            value, now = factor * before.rabi_frequency, self.session.apparatus.now()
            store.put("rabi_frequency", value, rabi.error, now, self.session.scheduler.rid)
            store.confirm("rabi_frequency", value, now)

    def _sideband_gain(self, known: Calibration) -> float:
        red, blue = (self.session.survey.wiring.beams[tone].multiplier for tone in TONES)
        up, down = known.axial_frequency / blue, -known.axial_frequency / red
        return math.sqrt((1 + known.red_slope * down) * (1 + known.blue_slope * up))


class Balance(Flops):
    """The ratio of the two tones' flops."""

    name, values, needs, shots = "balance", ("tone_balance",), (Rabi, Compression, Slope), (60, 24)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        return [self.flop(tone, 1.0, zoom, shots) for tone in ("red", "blue")]

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        excess, error = self.ratio(scans, ("red", 1.0), ("blue", 1.0))
        value = self.known.tone_balance * excess
        if not self.session.survey.common_tunes:  # The flops lay between the sidebands.
            slope = self.session.store.health_of("red_slope", 0)
            error = math.hypot(error, 2 * self.known.axial_frequency * (slope.error or 0.0))
        return {"tone_balance": Estimate(value, value * error)}


class Stark(Procedure):
    """A spin echo with each tone in turn in one arm, tuned between its sideband and the carrier.

    The echo removes the carrier's own error. The tones' shifts by the carrier and the sidebands
    cancel, as they do in cooling. The last pulse's phase adds a fringe, which gives the sign.
    """

    name, values, needs, shots = "stark", ("stark_shift",), (Rabi, Balance), (50, 20)
    widest_zoom = 1
    _FRINGE = 50e3

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        known = self.known
        wanted = min(0.2 * known.axial_frequency / known.rabi_frequency, 1.0)
        level = self.session.prepared().drive(TONES, wanted).level  # One that both can reach.
        drive, inward = self.session.prepared().drive(("red",), level), known.axial_frequency / 4
        self._fringe, self._intensity = self._FRINGE * 3**zoom, drive.field**2
        # Whole periods leave no off-resonant excitation of the carrier.
        period = 1 / math.hypot(drive.sideband_offset - inward, drive.rabi_frequency)
        times = np.unique(np.round(np.linspace(0, 4 / self._fringe, 17) / period)) * period

        def probe(sequence: Sequence, time: float) -> Sequence:
            rotate(sequence, 0.25).tone(-1, time, inward, level).tone(1, time, -inward, level)
            return rotate(rotate(sequence).wait(2 * time), 0.25, math.tau * self._fringe * time)

        fit = self.fitter(fit_rabi, "rabi_frequency")
        return self.take(self.scan("stark", PULSE_TIME, times, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        require_depth(scans[0], 0.3)
        frequency, error = fitted(scans[0], "rabi_frequency")
        value = self.known.stark_shift + (frequency - self._fringe) / self._intensity
        return {"stark_shift": Estimate(value, error / self._intensity)}
