"""The calibrations on a mode's sidebands: its frequency, and the AOM's slope between them."""

import math

import numpy as np

from modcool_artiq.analysis.fits.motion.warm_ion import fit_sideband_echo
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted, require_depth
from modcool_artiq.experiments.steps.flops import SLOPES, Compression, Rabi
from modcool_artiq.experiments.steps.procedure import ModeStep, Procedure
from modcool_artiq.experiments.steps.spin import Carrier, frequency_leeway, line_points
from modcool_artiq.experiments.steps.tones import Stark
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.flat_names import ModeNames, names_of
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.timing import TONES
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.sinara.sequence import Sequence


class ModeFrequency(ModeStep):
    """Coarsely by both sidebands, and finely by a push that a later pull must undo."""

    needs, shots = (Carrier, Rabi), (90, 54)
    uses, drifts = (Stark,), True
    _WIDTHS = 8e3, 32e3
    # The time from push to pull, times the tolerance.
    _DELAY = 0.012
    # A weak push and a strong pull cannot cancel at any other frequency, as equal pulses would.
    _PUSH_SHARES = 0.25, 0.7
    # The beat's phase is not known yet, so the carrier's swing 2Ω/ω is kept under this.
    _SWING = 0.4
    # A line must be this many times nearer to where its mode is expected than to any other mode,
    # and at least these Hz from that one, about the width of a sideband.
    _NEARER, _RESOLVED = 3.0, 5e3
    _coarse_error = 0.0

    @classmethod
    def name_on(cls, mode: str) -> str:
        return mode

    def measured_value(self, names: ModeNames) -> str:
        return names.frequency

    def leeway(self, name: str) -> float:
        return frequency_leeway(self.known, self.mode, least=0.2)

    @property
    def _axis(self) -> tuple[str, str]:
        return f"{self.mode_name} frequency", "Hz"

    @property
    def _delay(self) -> float:
        return min(self._DELAY / self.tolerance(self.values[0]), 0.2 * self.coherence_time)

    @property
    def _widths(self) -> tuple[float, ...]:
        """The sidebands' Rabi frequency that is wanted at each zoom from 1."""
        finest = 0.5 / self._delay
        return (finest,) * (finest < 0.6 * self._WIDTHS[0]) + self._WIDTHS

    @property
    def zooms(self) -> tuple[int, int]:
        return 1, len(self._widths)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        if zoom:
            return self.take(*(self._sideband(order, zoom, shots) for order in (-1, 1)))
        mode, delay = self.mode, self._delay
        level = self._SWING * mode.frequency / (2 * self.known.rabi_frequency_of(mode))
        pull = self.drive(TONES, min(level, 1.0))
        width = math.sqrt(mode.doppler_nbar + 0.5) / (1 + self.spread)
        half = 2 / width / (math.tau * pull.sideband_frequency)  # Of the pull's time.
        share = float(np.clip(half / max(delay - half, 1e-9), *self._PUSH_SHARES))
        # A slow force makes do with a smaller push, while the spin keeps its phase.
        size = 2 / width * float(np.clip(delay / (half + half / share), 0.6, 1))
        push = self.drive(TONES, share * pull.level)
        busy = sum(size / (math.tau * drive.sideband_frequency) for drive in (push, pull))
        delay = max(delay, busy)  # From the middle of the push to that of the pull.

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            pushed = (
                sequence.branch().on(mode.at_frequency(frequency)).displace(size, 0, push.level)
            )
            return pushed.wait(delay - busy).displace(-size, 0, pull.level)

        fit = self.fitter(fit_resonance, "centre", model="gaussian")
        fallen = 1 / (2 * math.tau * delay * size * width)  # Where the peak is down to 1/e.
        extra = int(np.clip(2.5 * self._coarse_error / (0.45 * fallen) - 1, 0, 12))
        x = mode.frequency + 0.45 * fallen * np.arange(-6 - extra, 7 + extra)
        return self.take(self.scan(self.name, self._axis, x, shots, probe, fit))

    def _sideband(self, order: int, zoom: int, shots: int) -> Scan:
        mode, tone, wanted = self.mode, "red" if order < 0 else "blue", self._widths[zoom - 1]
        warmth = math.sqrt(mode.doppler_nbar + 1) / (1 + self.spread)
        drive = self.drive(
            (tone,), min(wanted / (warmth * mode.eta * self.known.rabi_frequency_of(mode)), 1.0)
        )
        rabi = warmth * drive.sideband_frequency

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            tuned = sequence.branch().on(mode.at_frequency(frequency))
            return tuned.tone(order, 0.4 / rabi, level=drive.level)

        reach = max(min(4.2 * wanted + 2e3, self._room), 3 * rabi)
        x = mode.frequency + line_points(rabi, reach)
        name = f"{tone}_sideband" + f"_{self.mode_name}" * (self.mode_name != AXIAL)
        count = math.ceil(shots / 3 * max(17 / len(x), 0.5))
        return self.scan(name, self._axis, x, count, probe, self.fitter(fit_resonance, "centre"))

    @property
    def _room(self) -> float:
        """Half the distance to the nearest strong line that could pass for this mode's."""
        known, own = self.known, self.mode.frequency
        lines = [other.frequency for other in known.modes.other_than(self.mode)]
        lines += [0.0, 2 * known.axial.frequency]
        return min(abs(line - own) for line in lines) / 2

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        for scan in scans:
            require_depth(scan, 0.08 if len(scans) == 1 else 0.15)
            if (scan.fit.values["contrast"] > 0) != (len(scans) == 1):
                raise Refusal(f"the line is upside down (scan {scan.name})")
        # An error of the carrier moves the two sidebands' results in opposite ways.
        values, errors = zip(*(fitted(scan, "centre") for scan in scans), strict=True)
        found = Estimate(sum(values) / len(scans), math.hypot(*errors) / len(scans))
        self._coarse_error = found.error if len(scans) > 1 else 0.0
        if len(scans) == 1:
            self._require_own_line(found.value)
        return {self.names.frequency: found}

    def _require_own_line(self, found: float) -> None:
        """Refuse a line that may be another mode's. Lines look alike, so only their places tell."""
        own = self.start.modes[self.mode_name].frequency
        for other in self.start.modes.other_than(self.mode):
            if not other.eta:
                continue
            mode, theirs, names = other.name, other.frequency, names_of(other.name)
            health = self.session.store.health_of(names.frequency, self.session.apparatus.now())
            if self.mode_name == AXIAL and health.value is None:
                continue  # A lab that cools only this mode need not have given the others.
            nearest = max(self._NEARER * abs(found - own), self._RESOLVED)
            if abs(found - theirs) < nearest:
                raise Refusal(
                    f"the line at {found:.7g} Hz may be that of {mode}, which is expected at "
                    f"{theirs:.7g} Hz. Two modes cannot share a line: give each its own rough "
                    "frequency, good to a quarter of their distance"
                )


class Slope(Procedure):
    """An echo of both sidebands, played by one channel.

    A carrier π pulse turns the blue sideband's coupling into the red one's. So a red pulse after
    it undoes a blue pulse before it for every n, but only if their areas are equal.
    """

    name, values, shots = "slope", SLOPES, (80, 40)
    needs, uses = (Rabi, ModeFrequency), (Stark, Compression)
    zooms = 1, 1
    # The first pulse's area in radians at the ion's mean n.
    _AREA = 18.0
    # Errors in the light shifts move the echo as (Ω/ω)², so Ω/ω is kept under this.
    _STRONGEST = 0.06
    # The error that may remain in the ratio of the fields on the two sidebands.
    _IMBALANCE = 0.014

    def _pulse(self, tone: str) -> tuple[Drive, float, float]:
        """Return the drive, its flop in rad/s at the mean n, and the first pulse's length."""
        known = self.known
        level = min(self._STRONGEST * known.axial.frequency / known.rabi_frequency, 1.0)
        drive = self.drive((tone,), level)
        rate = math.tau * drive.sideband_frequency * math.sqrt(known.axial.doppler_nbar + 1)
        rate /= 1 + self.spread
        return drive, rate, min(self._AREA / rate, 0.3 * self.coherence_time)

    def leeway(self, name: str) -> float:
        _, rate, time = self._pulse("red")
        imbalance = self._IMBALANCE * (1 + 2 * self.spread) * self._AREA / (rate * time)
        return imbalance / (2 * abs(self._shift(name.split("_")[0]))) / UPKEEP[name].tolerance

    def _shift(self, tone: str) -> float:
        """Return the RF from the carrier to the blue sideband."""
        return self.known.axial.frequency / self.session.survey.wiring.beams[tone].multiplier

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        tones = TONES[: self.session.survey.wiring.tone_aoms]
        shots = math.ceil(shots * (1 + self.spread) / (1 + zoom))
        return [self._echo(tone, zoom, shots) for tone in tones]

    def _echo(self, tone: str, zoom: int, shots: int) -> Scan:
        known, (drive, rate, time) = self.known, self._pulse(tone)
        time = min(time, self._AREA / 2.5**zoom / rate)
        slower = 1 + min(self.spread, 0.4)
        swap = 0.5 * slower / self.drive((tone,)).rabi_frequency
        # Whole trap periods leave no off-resonant excitation of the carrier.
        periods = max(round(time * known.axial.frequency), 12)
        span = min(3 * known.axial.frequency / (rate * periods), 0.6)
        x = np.unique(np.round(periods * (1 + span * np.linspace(-1, 1, 13)))) / periods
        time = periods / known.axial.frequency

        def probe(sequence: Sequence, ratio: float) -> Sequence:
            sequence.tone(1, time, level=drive.level, channel=tone).tone(0, swap, channel=tone)
            return sequence.tone(-1, ratio * time, level=drive.level, channel=tone)

        axis = ("red over blue pulse time", "")
        scans = self.take(self.scan(f"slope_{tone}", axis, x, shots, probe))
        angles = math.tau * drive.sideband_frequency * time, math.pi * slower
        ion = known.lamb_dicke_orders * known.axial.eta, known.axial.doppler_nbar
        fits = fit_sideband_echo(scans, *angles, *ion, self.session.detection)
        return self.with_fits(scans, fits)[0]

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        found = {}
        for tone, scan in zip(TONES, (scans[0], scans[-1]), strict=True):
            require_depth(scan, 0.1)
            # With u = slope × the RF from the carrier to a sideband, the fields are as 1 ± u.
            shift, old = self._shift(tone), getattr(self.known, f"{tone}_slope")
            excess, error = fitted(scan, "ratio")
            ratio = (1 + old * shift) / (1 - old * shift) / excess
            value = (ratio - 1) / (ratio + 1) / shift
            found[f"{tone}_slope"] = Estimate(value, error / excess / (2 * abs(shift)))
        return found
