"""The calibration steps on the sidebands: a mode's frequency, and the AOM's slope between them.

A step is one calibration measurement (see `CalibrationStep`). Its `acquire` takes scans, and its
`estimate` reads values from their fits. The `widening` chooses the scan: 0 is the finest, and
higher numbers search further. A probe appends one scan point's pulses to a shot. A tolerance is how
far a value may be off, and `tolerance_factor` scales it to this trap.

The red and the blue tone are the two frequencies of the 729 nm light, each from its own RF channel.
`tone(order, seconds)` plays one 729 nm tone: order 0 is the carrier, −1 the red sideband and +1 the
blue one. `displace(γ)` plays both tones, whose force displaces the motion by ±γ according to the
spin. That takes the time t for which |γ| = ηΩt/2 = π × `sideband_frequency` × t. Here Ω is in
rad/s, as is the mode's ω, but the code's frequencies are in Hz unless they are called angular.

A level is a beam's amplitude (not its intensity), where 1 is its normal setting. `coupling_spread`
is η²(n̄ + ½), the relative spread of the Rabi frequency over a warm ion's Fock states. A scan's
reach is half its range. An AOM's slope is the relative change of its output field for each Hz of
RF.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.motion.warm_ion import fit_sideband_echo
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted, require_depth
from modcool_artiq.experiments.steps.flops import SLOPES, CompressionStep, RabiStep
from modcool_artiq.experiments.steps.spin import (
    MOST_LENGTHENING,
    CarrierStep,
    frequency_tolerance_factor,
    line_detunings,
)
from modcool_artiq.experiments.steps.stark import StarkStep
from modcool_artiq.experiments.steps.step import CalibrationStep, ModeStep
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.flat_names import ModeNames, names_of
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.timing import TONES
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.sinara.sequence import Sequence


def _thermal_speedup(step: CalibrationStep) -> float:
    """Return about how many times faster a warm ion's sideband flops than a cold one's.

    The sideband's coupling grows as √(n + 1), less what it loses beyond the Lamb-Dicke regime.
    """
    return math.sqrt(step.mode.doppler_nbar + 1) / (1 + step.coupling_spread)


class _PushAndPull(NamedTuple):
    """A displacement and its reverse, which cancel only if they keep in step with the mode."""

    size: float  # |γ| of each.
    push_level: float
    pull_level: float
    wait: float  # The seconds from the end of the push to the start of the pull.
    peak_width: float  # The error of frequency, in Hz, at which the signal is down to 1/e.


class ModeFrequencyStep(ModeStep):
    """Finds a mode's frequency: coarsely by both sidebands, then finely by a push and a pull.

    The bichromatic force pushes the ion, and a little later pulls it back. If the tones are not at
    the mode's frequency, the two act along different directions in phase space and do not cancel.
    """

    needs = (CarrierStep, RabiStep)
    uses = (StarkStep,)
    shots = 90
    check_shots = 54
    drifts = True
    first_widening = 1

    # A weak force tightens a mode's tolerance, but to no less than this share of the default.
    _LEAST_TOLERANCE_FACTOR = 0.2

    # The sidebands' Rabi frequencies in ever wider scans, in Hz.
    _SEARCH_WIDTHS = (8e3, 32e3)
    # A narrower sideband scan is added if the fine scan needs a width below this share of the first
    # of those.
    _WORTH_ADDING = 0.6
    # A sideband pulse has this many Rabi cycles at the mean n. It is short of a π pulse, since the
    # hotter part of the distribution flops faster.
    _SIDEBAND_TURNS = 0.4
    # A sideband's scan reaches this many wanted widths to each side, and a margin in Hz.
    _REACH_IN_WIDTHS = 4.2
    _REACH_MARGIN = 2e3
    # However near another line is, it reaches this many Rabi frequencies.
    _LEAST_REACH = 3
    # In a sideband scan of `_USUAL_POINTS` points, each gets the fine scan's shots over the
    # divisor. With more points each gets fewer in proportion, but at least `_MOST_DILUTION` of
    # that.
    _USUAL_POINTS = 17
    _SIDEBAND_SHOT_DIVISOR = 3
    _MOST_DILUTION = 0.5

    # Between push and pull, a frequency error of one tolerance should add this phase, in turns.
    _TURNS_PER_TOLERANCE = 0.012
    # That delay is no longer than this share of the spin's coherence time.
    _SHARE_OF_COHERENCE = 0.2
    # The tones drive the carrier off resonance, which rocks the spin by up to 2Ω/ω radians. The
    # phase of their beat, by which that could be cancelled, is not known yet, so 2Ω/ω is kept under
    # this.
    _MOST_SWING = 0.4
    # The wanted |γ| times the width √(n̄ + ½) of the thermal state. A slow force makes do with
    # less, down to `_LEAST_SHARE_OF_SIZE` of it.
    _PUSH_SIZE = 2
    _LEAST_SHARE_OF_SIZE = 0.6
    # The range of the push's level over the pull's. Equal pulses would also cancel at other
    # frequencies.
    _WEAKEST_PUSH = 0.25
    _STRONGEST_PUSH = 0.7
    # The fine scan's points lie this many peak widths apart, with this many to each side.
    _POINT_SPACING = 0.45
    _POINTS_EACH_SIDE = 6
    # Further points cover this many standard errors of the coarse result, up to a limit.
    _COARSE_ERRORS_COVERED = 2.5
    _MOST_EXTRA_POINTS = 12

    # The probability that a sideband's dip and the fine scan's peak must span.
    _LEAST_SIDEBAND_DEPTH = 0.15
    _LEAST_PEAK_HEIGHT = 0.08
    # A line must be this many times nearer to where its mode is expected than to any other mode.
    _NEARER_FACTOR = 3.0
    # It must also be this many Hz from any other mode, about the width of a sideband.
    _LEAST_SEPARATION = 5e3

    # The standard error in Hz of the latest result, if that came from the sidebands.
    _coarse_error = 0.0

    @classmethod
    def name_on(cls, mode_name: str) -> str:
        return mode_name

    def measured_value(self, names: ModeNames) -> str:
        return names.frequency

    def tolerance_factor(self, name: str) -> float:
        return frequency_tolerance_factor(self.calibration, self.mode, self._LEAST_TOLERANCE_FACTOR)

    @property
    def last_widening(self) -> int:
        return len(self._sideband_widths())

    @property
    def _axis(self) -> tuple[str, str]:
        return f"{self.mode_name} frequency", "Hz"

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        if widening == 0:
            return self.take(self._push_and_pull_scan(shots))
        width = self._sideband_widths()[widening - 1]
        red = self._sideband_scan("red", -1, width, shots)
        blue = self._sideband_scan("blue", 1, width, shots)
        return self.take(red, blue)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        if len(scans) == 1:
            frequency = self._frequency_from_peak(scans[0])
            self._coarse_error = 0.0
            self._require_own_line(frequency.value)
        else:
            frequency = self._frequency_from_sidebands(scans)
            self._coarse_error = frequency.error
        return {self.value_names.frequency: frequency}

    # The coarse scans.

    def _sideband_widths(self) -> tuple[float, ...]:
        """Return the sidebands' Rabi frequency, in Hz, that is wanted at each widening from 1."""
        # The fine scan's range goes as 1/delay, and the last sideband scan must centre it.
        needed_by_fine_scan = 0.5 / self._wanted_delay()
        if needed_by_fine_scan < self._WORTH_ADDING * self._SEARCH_WIDTHS[0]:
            return (needed_by_fine_scan, *self._SEARCH_WIDTHS)
        return self._SEARCH_WIDTHS

    def _sideband_scan(self, tone: str, order: int, width: float, shots: int) -> Scan:
        """Build the scan of one sideband, with a Rabi frequency of up to `width` Hz."""
        mode, speedup = self.mode, _thermal_speedup(self)
        at_level_1 = speedup * mode.eta * self.calibration.rabi_frequency_of(mode)
        drive = self.drive((tone,), min(width / at_level_1, 1.0))
        rabi_frequency = speedup * drive.sideband_frequency

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            tuned = sequence.branch().on(mode.at_frequency(frequency))
            # `tuned` plays its pulses as if the mode were at the trial `frequency`.
            return tuned.tone(order, self._SIDEBAND_TURNS / rabi_frequency, level=drive.level)

        reach = min(self._REACH_IN_WIDTHS * width + self._REACH_MARGIN, self._clear_range())
        reach = max(reach, self._LEAST_REACH * rabi_frequency)
        frequencies = mode.frequency + line_detunings(rabi_frequency, reach)
        dilution = max(self._USUAL_POINTS / len(frequencies), self._MOST_DILUTION)
        shots = math.ceil(shots / self._SIDEBAND_SHOT_DIVISOR * dilution)
        name = f"{tone}_sideband"
        if mode.name != AXIAL:
            name += f"_{mode.name}"
        return self.scan(name, self._axis, frequencies, shots, probe, self.line_fitter())

    def _clear_range(self) -> float:
        """Return half the distance, in Hz, to the nearest strong line that could pass for ours."""
        carrier, second_axial_sideband = 0.0, 2 * self.calibration.axial.frequency
        lines = [other.frequency for other in self.calibration.modes.other_than(self.mode)]
        lines += [carrier, second_axial_sideband]
        return min(abs(line - self.mode.frequency) for line in lines) / 2

    def _frequency_from_sidebands(self, scans: list[Scan]) -> Estimate:
        """Return the mean of both sidebands' results, in which an error of the carrier cancels."""
        for scan in scans:
            require_depth(scan, self._LEAST_SIDEBAND_DEPTH)
            if scan.fit.values["contrast"] > 0:
                raise Refusal(f"the line is upside down (scan {scan.name})")
        red, blue = (fitted(scan, "centre") for scan in scans)
        return Estimate((red.value + blue.value) / 2, math.hypot(red.error, blue.error) / 2)

    # The fine scan.

    def _wanted_delay(self) -> float:
        """Return the seconds that are wanted from the middle of the push to that of the pull."""
        for_tolerance = self._TURNS_PER_TOLERANCE / self.tolerance(self.value_names.frequency)
        return min(for_tolerance, self._SHARE_OF_COHERENCE * self.coherence_time)

    def _plan_push_and_pull(self) -> _PushAndPull:
        """Choose a push and a pull that fit into the wanted delay, as far as the force allows."""
        mode, delay = self.mode, self._wanted_delay()
        level = self._MOST_SWING * mode.frequency / (2 * self.calibration.rabi_frequency_of(mode))
        pull = self.drive(TONES, min(level, 1.0))
        thermal_width = math.sqrt(mode.doppler_nbar + 0.5) / (1 + self.coupling_spread)
        wanted_size = self._PUSH_SIZE / thermal_width

        def half_time(size: float, drive: Drive) -> float:
            """Return half the seconds that `drive` needs for a displacement of |γ| = `size`."""
            return size / (math.tau * drive.sideband_frequency)

        # The push is as weak as it can be, and still fit into the time that the pull leaves. With
        # no wait, delay = half_pull + half_pull / push_share.
        half_pull = half_time(wanted_size, pull)
        push_share = self._STRONGEST_PUSH
        if delay > half_pull:
            push_share = half_pull / (delay - half_pull)
            push_share = min(max(push_share, self._WEAKEST_PUSH), self._STRONGEST_PUSH)
        push = self.drive(TONES, push_share * pull.level)

        # If they still do not fit, both get smaller, and after that the delay gets longer.
        share_that_fits = delay / (half_pull + half_pull / push_share)
        size = wanted_size * min(max(share_that_fits, self._LEAST_SHARE_OF_SIZE), 1.0)
        pulsing = half_time(size, push) + half_time(size, pull)
        delay = max(delay, pulsing)
        # An error of δ Hz leaves a displacement of r = size × 2πδ × delay. The signal goes as
        # exp(−(2r × thermal_width)²), which is 1/e at this δ.
        peak_width = 1 / (2 * math.tau * delay * size * thermal_width)
        return _PushAndPull(size, push.level, pull.level, delay - pulsing, peak_width)

    def _push_and_pull_scan(self, shots: int) -> Scan:
        """Build the fine scan, in which the ion stays bright only at the mode's frequency."""
        mode, pulses = self.mode, self._plan_push_and_pull()

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            tuned = sequence.branch().on(mode.at_frequency(frequency))
            tuned.displace(pulses.size, level=pulses.push_level).wait(pulses.wait)
            return tuned.displace(-pulses.size, level=pulses.pull_level)

        spacing = self._POINT_SPACING * pulses.peak_width
        extra_points = self._COARSE_ERRORS_COVERED * self._coarse_error / spacing - 1
        each_side = self._POINTS_EACH_SIDE + int(np.clip(extra_points, 0, self._MOST_EXTRA_POINTS))
        frequencies = mode.frequency + spacing * np.arange(-each_side, each_side + 1)
        fitter = self.line_fitter("gaussian")
        return self.scan(self.name, self._axis, frequencies, shots, probe, fitter)

    def _frequency_from_peak(self, scan: Scan) -> Estimate:
        require_depth(scan, self._LEAST_PEAK_HEIGHT)
        if not scan.fit.values["contrast"] > 0:
            raise Refusal(f"the line is upside down (scan {scan.name})")
        return fitted(scan, "centre")

    def _require_own_line(self, found: float) -> None:
        """Refuse a line that may be another mode's. Lines look alike, so only their places tell."""
        expected = self.initial_calibration.modes
        own_distance = abs(found - expected[self.mode_name].frequency)
        least_distance = max(self._NEARER_FACTOR * own_distance, self._LEAST_SEPARATION)
        for other in expected.other_than(self.mode):
            if other.eta == 0:
                continue  # The beam does not reach this mode, so it has no line.
            now = self.session.apparatus.now()
            stored = self.session.store.health_of(names_of(other.name).frequency, now).value
            if self.mode_name == AXIAL and stored is None:
                continue  # A lab that cools only the axial mode need not have given the others.
            if abs(found - other.frequency) < least_distance:
                raise Refusal(
                    f"the line at {found:.7g} Hz may be that of {other.name}, which is expected "
                    f"at {other.frequency:.7g} Hz. Two modes cannot share a line: give each its "
                    "own rough frequency, good to a quarter of their distance"
                )


class _SidebandPulse(NamedTuple):
    """The first pulse of a sideband echo."""

    drive: Drive
    angular_rabi_frequency: float  # In rad/s, at the ion's mean n.
    time: float  # In seconds.


class SlopeStep(CalibrationStep):
    """Finds how an AOM's field changes with its RF, from an echo of both sidebands on one channel.

    A carrier π pulse turns the blue sideband's coupling into the red one's. So a red pulse after
    it undoes a blue pulse before it for every n, but only if their areas are equal.
    """

    name = "slope"
    values = SLOPES
    needs = (RabiStep, ModeFrequencyStep)
    uses = (StarkStep, CompressionStep)
    shots = 80
    check_shots = 40
    first_widening = 1
    last_widening = 1

    # The blue pulse's area in radians at the ion's mean n. The wide scan's is less by the factor
    # below.
    _AREA = 18.0
    _WIDENING_FACTOR = 2.5
    # That pulse lasts no more than this share of the spin's coherence time.
    _SHARE_OF_COHERENCE = 0.3
    # It lasts at least this many trap periods, since the red pulse is scanned in whole periods.
    _FEWEST_PERIODS = 12
    # Errors in the light shifts move the echo as (Ω/ω)², so Ω/ω is kept under this.
    _MOST_RABI_OVER_TRAP = 0.06
    # The error that may remain in the ratio of the fields on the two sidebands.
    _IMBALANCE = 0.014
    # The scan reaches this many radians of area to each side.
    _REACH = 3
    # The reach is also at most this share of the blue pulse's area.
    _MOST_RELATIVE_REACH = 0.6
    _POINTS = 13
    # The echo must span this much probability.
    _LEAST_DEPTH = 0.1

    def _blue_pulse(self, tone: str) -> _SidebandPulse:
        """Return the echo's first pulse, on the blue sideband, as the channel `tone` plays it."""
        level = self._MOST_RABI_OVER_TRAP * self.mode.frequency / self.calibration.rabi_frequency
        drive = self.drive((tone,), min(level, 1.0))
        angular = math.tau * drive.sideband_frequency * _thermal_speedup(self)
        time = min(self._AREA / angular, self._SHARE_OF_COHERENCE * self.coherence_time)
        return _SidebandPulse(drive, angular, time)

    def _rf_to_sideband(self, tone: str) -> float:
        """Return the Hz by which a channel's RF moves from the carrier to the blue sideband."""
        return self.mode.frequency / self.session.survey.wiring.beams[tone].multiplier

    def tolerance_factor(self, name: str) -> float:
        pulse = self._blue_pulse("red")
        # A pulse that dephasing cuts short measures less sharply.
        shortfall = self._AREA / (pulse.angular_rabi_frequency * pulse.time)
        imbalance = self._IMBALANCE * (1 + 2 * self.coupling_spread) * shortfall
        tone = TONES[SLOPES.index(name)]
        # A slope that is off by s puts the ratio of the two fields off by 2 × s × rf.
        return imbalance / (2 * abs(self._rf_to_sideband(tone))) / UPKEEP[name].tolerance

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        shots_at_a_point = shots * (1 + self.coupling_spread)
        if widening > 0:
            shots_at_a_point /= 2  # A wide scan need only find the echo.
        tones = ("red",) if self.session.survey.wiring.tone_aoms == 1 else TONES
        return [self._take_echo(tone, widening, math.ceil(shots_at_a_point)) for tone in tones]

    def _take_echo(self, tone: str, widening: int, shots: int) -> Scan:
        """Take and fit the echo on the channel `tone`, against the red pulse's length."""
        mode = self.mode
        drive, angular, longest = self._blue_pulse(tone)
        wanted_time = min(longest, self._AREA / self._WIDENING_FACTOR**widening / angular)
        # Whole trap periods leave no off-resonant excitation of the carrier.
        periods = max(round(wanted_time * mode.frequency), self._FEWEST_PERIODS)
        blue_time = periods / mode.frequency
        reach = min(self._REACH / (angular * blue_time), self._MOST_RELATIVE_REACH)
        red_periods = np.round(periods * (1 + reach * np.linspace(-1, 1, self._POINTS)))
        time_ratios = np.unique(red_periods) / periods
        # A warm ion flops more slowly, so its carrier π pulse is longer by this factor.
        lengthening = 1 + min(self.coupling_spread, MOST_LENGTHENING)
        pi_time = 0.5 * lengthening / self.drive((tone,)).rabi_frequency

        def probe(sequence: Sequence, time_ratio: float) -> Sequence:
            sequence.tone(1, blue_time, level=drive.level, channel=tone)
            sequence.tone(0, pi_time, channel=tone)
            return sequence.tone(-1, time_ratio * blue_time, level=drive.level, channel=tone)

        axis = ("red over blue pulse time", "")
        scans = self.take(self.scan(f"slope_{tone}", axis, time_ratios, shots, probe))
        blue_angle = math.tau * drive.sideband_frequency * blue_time
        carrier_angle = math.pi * lengthening
        eta = self.calibration.nonlinear_eta(mode)
        fits = fit_sideband_echo(
            scans, blue_angle, carrier_angle, eta, mode.doppler_nbar, self.session.detection
        )
        return self.with_fits(scans, fits)[0]

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        # With one AOM there is one scan, and it serves both tones.
        return {
            "red_slope": self._slope(scans[0], "red", self.calibration.red_slope),
            "blue_slope": self._slope(scans[-1], "blue", self.calibration.blue_slope),
        }

    def _slope(self, scan: Scan, tone: str, assumed_slope: float) -> Estimate:
        """Return a channel's slope in 1/Hz, from an echo that was played with `assumed_slope`."""
        require_depth(scan, self._LEAST_DEPTH)
        # The fields on the blue and the red sideband are as 1 + slope × rf to 1 − slope × rf.
        rf = self._rf_to_sideband(tone)
        expected_blue_over_red = (1 + assumed_slope * rf) / (1 - assumed_slope * rf)
        # The fit's "ratio" is the red sideband's field over the blue one's, true over expected.
        red_excess, error = fitted(scan, "ratio")
        blue_over_red = expected_blue_over_red / red_excess
        slope = (blue_over_red - 1) / (blue_over_red + 1) / rf
        return Estimate(slope, error / red_excess / (2 * abs(rf)))
