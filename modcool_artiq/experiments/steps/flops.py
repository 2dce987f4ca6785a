"""The calibration steps that measure a tone's field at the ion, by pulses on the carrier.

A step is one calibration measurement (see `CalibrationStep`). Its `acquire` takes scans, and its
`estimate` reads values from their fits. The `widening` chooses the scan: 0 is the finest, and
higher numbers search further. A probe appends one scan point's pulses to a shot. A tolerance is how
far a value may be off, and `tolerance_factor` scales it to this trap.

The red and the blue tone are the two frequencies of the 729 nm light, each from its own RF channel.
`tone(0, seconds)` drives the carrier with one of them. A level is a beam's amplitude (not its
intensity), where 1 is its normal setting. `coupling_spread` is η²(n̄ + ½), the relative spread of
the Rabi frequency over a warm ion's Fock states. Frequencies, Rabi frequencies too, are in Hz and
not in rad/s. A turn is one Rabi cycle, so a π pulse is half a turn.

An echo is a pulse followed by a second one that undoes it. An AOM's slope is the relative change of
its output field for each Hz of RF. The wiring says which RF channel drives which AOM. It may have a
common AOM, which shifts both tones together.
"""

import functools
import math

import numpy as np

from modcool_artiq.analysis.fits.motion.warm_ion import (
    fit_carrier_echo,
    fit_flops,
    mean_square_coupling,
)
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, fitted, require_depth
from modcool_artiq.experiments.steps.spin import PULSE_TIME, CarrierStep
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence

SLOPES = ("red_slope", "blue_slope")

# A flop lasts until the ion's motion has damped it, but its cycles stay between these limits.
_FEWEST_CYCLES = 3
_MOST_CYCLES = 8
# The longest flop gets 3.6 points a cycle.
_FLOP_POINTS = 29
# Point k has a time in proportion to k to this power. Uneven times cannot alias a fast flop.
_UNEVENNESS = 1.1
# The factor on a flop's length at each widening. The wide scans seek a fast flop, then a slow one.
_FLOP_STRETCH = {0: 1.0, 1: 0.2, 2: 4.0}
_ECHO_POINTS = 13
# An echo's scan reaches this many turns to each side of where the two pulses cancel.
_ECHO_REACH = 0.55


def take_flops(
    step: CalibrationStep,
    tones: tuple[str, ...],
    widening: int,
    shots: int,
    spread_prior: tuple[float, float],
) -> list[Scan]:
    """Take a carrier flop with each tone, and fit them together with the model of a warm ion.

    `spread_prior` is the `coupling_spread` that the fit should expect, and its error.
    """
    calibration = step.calibration
    # Once the motion has damped the flop, its phase tells the ground state's Rabi frequency.
    cycles_to_damp = 0.5 / step.coupling_spread if step.coupling_spread else math.inf
    cycles = min(max(cycles_to_damp, _FEWEST_CYCLES), _MOST_CYCLES)
    fractions = np.linspace(0, 1, _FLOP_POINTS) ** _UNEVENNESS

    scans, rabi_frequencies = [], []
    for tone in tones:
        rabi_frequency = step.drive((tone,)).rabi_frequency
        # The session's carrier_frequency sets the common AOM, if there is one, while `step.scan`
        # still aims the pulse at the true carrier. With that AOM moved by one trap frequency, the
        # tone meets the carrier at the very RF with which it drives its sideband in cooling.
        shift = calibration.axial.frequency if tone == "red" else -calibration.axial.frequency
        shifted_carrier = calibration.carrier_frequency + shift
        step.session.calibration = calibration.replace(carrier_frequency=shifted_carrier)

        times = fractions * cycles / rabi_frequency * _FLOP_STRETCH[widening]
        probe = functools.partial(_flop_probe, tone=tone)
        name = f"{step.name}_{tone}"
        scan = step.scan(name, PULSE_TIME, times, shots, probe, purpose=Purpose.RABI_FLOP)
        scans += step.take(scan)
        rabi_frequencies.append(rabi_frequency)

    # The fit's frequencies are those of an ion at rest, without even its zero-point motion.
    zero_point_factor = math.exp(calibration.nonlinear_eta(calibration.axial) ** 2 / 2)
    at_rest = [zero_point_factor * frequency for frequency in rabi_frequencies]
    return step.with_fits(scans, fit_flops(scans, at_rest, spread_prior, step.session.detection))


def _flop_probe(sequence: Sequence, time: float, tone: str) -> Sequence:
    return sequence.tone(0, time, channel=tone)


def _take_echoes(
    step: CalibrationStep, first: Drive, second: Drive, turns: float, shots: int
) -> list[Scan]:
    """Scan the area of a carrier pulse that undoes a `first` one of about `turns` cycles.

    The two cancel for every n at once when their areas are equal, so this compares two fields even
    on a hot ion. The fit's "ratio" is the second field over the first, true over expected.
    """
    # A warm ion flops more slowly. This factor makes up for its root-mean-square coupling.
    lengthening = 1 / math.sqrt(mean_square_coupling(step.coupling_spread))

    def probe(sequence: Sequence, area_ratio: float, phase: float) -> Sequence:
        first_time = lengthening * turns / first.rabi_frequency
        second_time = area_ratio * lengthening * turns / second.rabi_frequency
        sequence.tone(0, first_time, level=first.level, channel=first.tones[0])
        return sequence.tone(
            0, second_time, level=second.level, phase=phase, channel=second.tones[0]
        )

    phases = {f"{step.name}_echo": math.pi}
    if first.tones != second.tones:
        # The phase between two channels is not known yet, so both signs are tried.
        phases[f"{step.name}_echo_flipped"] = 0.0
    axis = ("second over first pulse area", "")
    area_ratios = 1 + np.linspace(-_ECHO_REACH, _ECHO_REACH, _ECHO_POINTS) / turns
    scans = [
        step.scan(name, axis, area_ratios, shots, functools.partial(probe, phase=phase))
        for name, phase in phases.items()
    ]
    step.take(*scans)
    angle = math.tau * turns * lengthening
    fits = fit_carrier_echo(scans, angle, step.coupling_spread_prior, step.session.detection)
    return step.with_fits(scans, fits)


def slope_sensitivities(step: CalibrationStep, distance: float) -> dict[str, float]:
    """Return d(balance)/d(slope) for each AOM, for tones `distance` Hz inside their sidebands.

    The balance is the blue field over the red one, and its change is relative. A field changes by
    slope × the change of RF. A beam's `multiplier` is the light's shift for each Hz of RF.
    """
    wiring = step.session.survey.wiring
    red_rf = distance / abs(wiring.beams["red"].multiplier)
    blue_rf = distance / abs(wiring.beams["blue"].multiplier)
    if wiring.tone_aoms == 1:
        return {"red_slope": red_rf + blue_rf}  # One AOM has one slope.
    return {"red_slope": red_rf, "blue_slope": blue_rf}


class RabiStep(CalibrationStep):
    """Finds the Rabi frequency as the geometric mean of both tones' carrier flops.

    The ion is warm, but the shape of its flop tells what the ground state's frequency would be.
    """

    name = "rabi"
    values = ("rabi_frequency",)
    needs = (CarrierStep,)
    repeat_after = ("stark_shift", *SLOPES)
    shots = 24
    check_shots = 12
    last_widening = 2

    # The Doppler n̄ may have changed by this share unnoticed. A flop that is hardly damped cannot
    # tell a warmer ion from a weaker field, so the error must allow for that.
    _NBAR_CHANGE = 0.3
    # Above this coupling spread the flop dies within a cycle, and the shots grow in proportion.
    _HOT_SPREAD = 0.15
    _MOST_SHOT_FACTOR = 3.0
    # A flop must span this much probability.
    _LEAST_DEPTH = 0.35

    def tolerance_factor(self, name: str) -> float:
        # A hot ion's flop is short, and its couplings differ by more than this error anyway.
        return 1 + 3 * self.coupling_spread

    def sensitivities(self) -> dict[str, float]:
        calibration = self.calibration
        # A lone tone makes half the Stark shift s, and a detuning adds to Ω in quadrature:
        # √(Ω² + s²/4) ≈ Ω(1 + s²/8Ω²). That is a relative change of s/8Ω² for each Hz of s.
        shift = max(abs(calibration.stark_shift), self.error_of("stark_shift"))
        sensitivities = {"stark_shift": shift / (8 * calibration.rabi_frequency**2)}
        if not calibration.timing.tones_share_aom and not calibration.timing.common_tunes:
            # The flops were taken on the carrier, and the slopes carry them over to the sidebands.
            sensitivities |= dict.fromkeys(SLOPES, calibration.axial.frequency / 2)
        return sensitivities

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        factor = min(max(self.coupling_spread / self._HOT_SPREAD, 1.0), self._MOST_SHOT_FACTOR)
        spread, error = self.coupling_spread_prior
        prior = spread, math.hypot(error, self._NBAR_CHANGE * spread)
        return take_flops(self, TONES, widening, round(factor * shots), prior)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        for scan in scans:
            require_depth(scan, self._LEAST_DEPTH)
        # Both flops share one fit, whose "excess" is the geometric mean for the two tones.
        true_over_expected = fitted(scans[0], "excess")
        return {"rabi_frequency": true_over_expected.times(self.calibration.rabi_frequency)}


class BalanceStep(CalibrationStep):
    """Finds the blue tone's field over the red one's, from the ratio of their carrier flops.

    Where the motion damps the flops too fast, a pulse of one tone undoes a pulse of the other.
    """

    name = "balance"
    values = ("tone_balance",)
    needs = (RabiStep,)
    repeat_after = SLOPES
    shots = 28
    check_shots = 16

    # Above this coupling spread, the echo is taken in place of the flops.
    _DAMPED_SPREAD = 0.12
    # The turns of each pulse of the echo. More make it sharper, and narrow the range of its scan.
    _ECHO_TURNS = 2.2

    @property
    def _uses_echo(self) -> bool:
        return self.coupling_spread > self._DAMPED_SPREAD

    def tolerance_factor(self, name: str) -> float:
        return 1 + self.coupling_spread

    def sensitivities(self) -> dict[str, float]:
        if self.calibration.timing.common_tunes and not self._uses_echo:
            return {}  # Each tone flopped at the RF of its own sideband.
        return slope_sensitivities(self, self.calibration.axial.frequency)

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        if self._uses_echo:
            red, blue = self.drive(("red",)), self.drive(("blue",))
            # An echo has about half as many points as a flop.
            return _take_echoes(self, red, blue, self._ECHO_TURNS, 2 * shots)
        return take_flops(self, TONES, widening, shots, self.coupling_spread_prior)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        true_over_expected = fitted(scans[0], "ratio")
        return {"tone_balance": true_over_expected.times(self.calibration.tone_balance)}


class CompressionStep(CalibrationStep):
    """Finds how the AOM saturates, from a weak carrier pulse that a strong one undoes."""

    name = "compression"
    values = ("aom_compression",)
    needs = (RabiStep,)
    shots = 50
    check_shots = 30

    # About the level of the shortest cooling pulses.
    _WEAK_LEVEL = 0.3
    # One tone at this level has the RF power of both at level 1. The wiring's limits may lower it.
    _STRONG_LEVEL = math.sqrt(2)
    # The turns of each pulse. More make the echo sharper, and narrow the range of its scan.
    _ECHO_TURNS = 2
    # The echo must span this much probability.
    _LEAST_DEPTH = 0.3

    def tolerance_factor(self, name: str) -> float:
        return 1 + self.coupling_spread

    def _drives(self) -> tuple[Drive, Drive]:
        return self.drive(("red",), self._WEAK_LEVEL), self.drive(("red",), self._STRONG_LEVEL)

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        weak, strong = self._drives()
        return _take_echoes(self, weak, strong, self._ECHO_TURNS, shots)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        (scan,) = scans
        require_depth(scan, self._LEAST_DEPTH)
        low_power, high_power = (drive.tone_level("red") ** 2 for drive in self._drives())
        # The AOM's gain goes as 1 − c × power, where the power is the square of the RF level. So
        # the ratio of the two gains is r = (1 − c × high)/(1 − c × low), which is solved for c. The
        # error is that of r times |dc/dr|.
        assumed = self.calibration.aom_compression
        expected_ratio = (1 - assumed * high_power) / (1 - assumed * low_power)
        ratio, ratio_error = fitted(scan, "ratio").times(expected_ratio)
        compression = (1 - ratio) / (high_power - ratio * low_power)
        derivative = (high_power - low_power) / (high_power - ratio * low_power) ** 2
        return {"aom_compression": Estimate(compression, ratio_error * derivative)}
