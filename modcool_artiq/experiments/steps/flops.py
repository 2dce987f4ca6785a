"""The calibrations of the field that a tone makes at the ion, by carrier pulses."""

import math

import numpy as np

from modcool_artiq.analysis.fits.motion.warm_ion import (
    fit_carrier_echo,
    fit_flops,
    mean_square_coupling,
)
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, fitted, require_depth, scaled
from modcool_artiq.experiments.steps.procedure import Procedure
from modcool_artiq.experiments.steps.spin import PULSE_TIME, Carrier
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence

SLOPES = ("red_slope", "blue_slope")


class Flops(Procedure):
    """Carrier flops and echoes, fitted with the model of a warm ion."""

    _CYCLES, _POINTS_A_CYCLE = (3, 8), 3.6
    _ECHO_POINTS = 13

    def flops(
        self, tones: tuple[str, ...], zoom: int, shots: int, free: bool = False
    ) -> list[Scan]:
        """Take a flop with each tone, and fit them together; if `free`, whatever n̄ is stored.

        The points are uneven, so that a fast flop cannot pass for a slow one.
        """
        known, session, scans, rates = self.known, self.session, [], []
        # The flop's phase tells the ground state's frequency once the motion has damped it.
        cycles = float(np.clip(0.5 / max(self.spread, 1e-3), *self._CYCLES))
        grid = np.linspace(0, 1, round(self._POINTS_A_CYCLE * self._CYCLES[1])) ** 1.1
        for tone in tones:
            rates.append(self.drive((tone,)).rabi_frequency)
            # A common AOM makes room for the tone to keep the frequency at which it cools.
            aside = known.axial.frequency * (1 if tone == "red" else -1)
            session.calibration = known.replace(carrier_frequency=known.carrier_frequency + aside)

            def probe(sequence: Sequence, time: float, tone: str = tone) -> Sequence:
                return sequence.tone(0, time, channel=tone)

            times = grid * cycles / rates[-1] * (1, 0.2, 4)[zoom]
            scans += self.take(self.scan(f"{self.name}_{tone}", PULSE_TIME, times, shots, probe))
        # The fit's frequencies are those of an ion at rest, without even its zero-point motion.
        rest = math.exp(known.lamb_dicke_orders * known.axial.eta**2 / 2)
        spread = (self.spread, self.spread) if free else self.spread_prior
        fits = fit_flops(scans, [rest * rate for rate in rates], spread, session.detection)
        return self.with_fits(scans, fits)

    def echoes(self, first: Drive, second: Drive, turns: float, shots: int) -> list[Scan]:
        """Take a pulse of about `turns` that a second undoes, against the ratio of their areas."""
        slower = 1 / math.sqrt(mean_square_coupling(self.spread))
        x = 1 + np.linspace(-0.55, 0.55, self._ECHO_POINTS) / turns
        scans = []
        # The phase between two channels is not known yet.
        for phase in (math.pi,) if first.tones == second.tones else (math.pi, 0.0):

            def probe(sequence: Sequence, ratio: float, phase: float = phase) -> Sequence:
                for drive, size, shift in ((first, 1.0, 0.0), (second, ratio, phase)):
                    time = size * slower * turns / drive.rabi_frequency
                    sequence.tone(0, time, 0.0, drive.level, shift, drive.tones[0])
                return sequence

            name = f"{self.name}_echo" + "_flipped" * (not phase)
            scans.append(self.scan(name, ("second over first pulse area", ""), x, shots, probe))
        angle, detection = math.tau * turns * slower, self.session.detection
        self.take(*scans)
        return self.with_fits(scans, fit_carrier_echo(scans, angle, self.spread_prior, detection))


class Rabi(Flops):
    """The geometric mean of both tones' flops, whose shape tells what the ground state's is."""

    name, values, needs, shots = "rabi", ("rabi_frequency",), (Carrier,), (24, 12)
    follows = ("stark_shift", *SLOPES)
    zooms = 0, 2
    # The Doppler n̄ may have changed by this share unnoticed. A flop that is hardly damped cannot
    # tell a warmer ion from a weaker field, so the error must allow for that.
    _NBAR_CHANGE = 0.3
    # Above this spread the flop dies within a cycle. The shots then grow with it, up to a factor.
    _HOT, _MOST_SHOT_FACTOR = 0.15, 3.0

    @property
    def spread_prior(self) -> tuple[float, float]:
        spread, error = super().spread_prior
        return spread, math.hypot(error, self._NBAR_CHANGE * spread)

    def leeway(self, name: str) -> float:
        return 1 + 3 * self.spread

    def sensitivities(self) -> dict[str, float]:
        known, timing = self.known, self.known.timing
        # A lone tone makes half the Stark shift, and a detuning adds to Ω in quadrature.
        shift = max(abs(known.stark_shift), self.error_of("stark_shift"))
        found = {"stark_shift": shift / (8 * known.rabi_frequency**2)}
        if not timing.tones_share_aom and not timing.common_tunes:
            # The flops lay on the carrier, and the slopes carry them over to the sidebands.
            found |= dict.fromkeys(SLOPES, known.axial.frequency / 2)
        return found

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        factor = min(max(self.spread / self._HOT, 1.0), self._MOST_SHOT_FACTOR)
        return self.flops(TONES, zoom, round(factor * shots))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        for scan in scans:
            require_depth(scan, 0.35)
        return {"rabi_frequency": scaled(fitted(scans[0], "excess"), self.known.rabi_frequency)}


class Balance(Flops):
    """The ratio of the two tones' flops. Where motion damps those, one tone undoes the other."""

    name, values, needs, shots = "balance", ("tone_balance",), (Rabi,), (28, 16)
    follows = SLOPES
    _DAMPED, _TURNS = 0.12, 2.2

    @property
    def _by_echo(self) -> bool:
        return self.spread > self._DAMPED

    def leeway(self, name: str) -> float:
        return 1 + self.spread

    def sensitivities(self) -> dict[str, float]:
        if self.known.timing.common_tunes and not self._by_echo:
            return {}
        return slope_sensitivities(self, self.known.axial.frequency)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        if self._by_echo:
            return self.echoes(self.drive(("red",)), self.drive(("blue",)), self._TURNS, 2 * shots)
        return self.flops(TONES, zoom, shots)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        return {"tone_balance": scaled(fitted(scans[0], "ratio"), self.known.tone_balance)}


def slope_sensitivities(step: Procedure, distance: float) -> dict[str, float]:
    """Return how the slopes move the balance of tones `distance` Hz inside their sidebands."""
    wiring = step.session.survey.wiring
    red, blue = (distance / abs(wiring.beams[tone].multiplier) for tone in TONES)
    return {"red_slope": red + blue} if wiring.tone_aoms == 1 else {SLOPES[0]: red, SLOPES[1]: blue}


class Compression(Flops):
    """A pulse at the low level of short pulses, undone at the power of both tones or the limit."""

    name, values, needs, shots = "compression", ("aom_compression",), (Rabi,), (50, 30)
    _LEVELS, _TURNS = (0.3, math.sqrt(2)), 2

    def leeway(self, name: str) -> float:
        return 1 + self.spread

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        weak, strong = (self.drive(("red",), level) for level in self._LEVELS)
        return self.echoes(weak, strong, self._TURNS, shots)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        require_depth(scans[0], 0.3)
        excess, error = fitted(scans[0], "ratio")
        low, high = (self.drive(("red",), level).tone_level("red") ** 2 for level in self._LEVELS)
        old = self.known.aom_compression
        # The gain is 1 − c × power, so the ratio of two gains gives c.
        gains = (1 - old * high) / (1 - old * low)
        ratio = excess * gains
        slope = (high - low) / (high - ratio * low) ** 2
        value = (1 - ratio) / (high - ratio * low)
        return {"aom_compression": Estimate(value, error * gains * slope)}
