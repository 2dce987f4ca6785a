"""The calibration steps for the bichromatic force on a mode, and for the mode's temperature.

A step is one calibration measurement (see `CalibrationStep`). Its `acquire` takes scans, and its
`estimate` reads values from their fits. The `widening` chooses the scan: 0 is the finest, and
higher numbers search further. A probe appends one scan point's pulses to a shot. A tolerance is how
far a value may be off, and `tolerance_factor` scales it to this trap.

The force is the red and the blue 729 nm tone together. It displaces the motion by ±α, according to
the spin, and `displace(α)` plays such a push. After a time t, |α| = ηΩt/2 with Ω in rad/s. That is
π × `sideband_frequency` × t, since the code's frequencies are in Hz. ω is the mode's angular
frequency. A level is a beam's amplitude (not its intensity), where 1 is its normal setting.
`coupling_spread` is η²(n̄ + ½), the relative spread of the Rabi frequency over a warm ion's Fock
states.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.force import (
    ForceFit,
    Surroundings,
    fit_force,
    fit_temperature,
)
from modcool_artiq.analysis.fits.spin.simple_curves import fit_fringe
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.decays import DephasingStep, RepumpStep
from modcool_artiq.experiments.steps.findings import Estimate, fitted
from modcool_artiq.experiments.steps.flops import CompressionStep, RabiStep, take_flops
from modcool_artiq.experiments.steps.sidebands import ModeFrequencyStep
from modcool_artiq.experiments.steps.spin import CarrierStep
from modcool_artiq.experiments.steps.stark import StarkStep
from modcool_artiq.experiments.steps.step import CalibrationStep, ModeStep
from modcool_artiq.model.flat_names import ModeNames, names_of
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence

# The fits take the other modes to blur the force by no more than this share of it.
_MOST_BLUR = 0.4


def _surroundings(step: CalibrationStep) -> Surroundings:
    """Return what blurs a push by α = 1 on the step's mode, as the fits need it.

    The other modes blur the force because each spreads it by its own η²(n̄ + ½). Those spreads add
    in quadrature.
    """
    calibration, mode = step.calibration, step.mode
    push_time = 1 / (math.pi * step.drive(TONES).sideband_frequency)
    spreads = [
        calibration.nonlinear_eta(other) ** 2 * (other.doppler_nbar + 0.5)
        for other in calibration.modes.other_than(mode)
    ]
    return Surroundings(
        eta=calibration.nonlinear_eta(mode),
        heating=mode.heating_rate * push_time,
        flips=calibration.dephasing_rate * push_time / 2,
        dephasing=calibration.motional_dephasing_rate * push_time,
        others=min(math.hypot(*spreads), _MOST_BLUR),
    )


class BeatStep(CalibrationStep):
    """Finds the phase of the two tones' beat at the ion.

    The tones rock the spin by driving the carrier off resonance. A pulse of an odd number of half
    trap periods leaves no such swing only if it starts at the beat's crest. The step plays pairs of
    these pulses in opposite directions, so that their pushes cancel and their swings add up.
    """

    name = "beat"
    values = ("beat_phase",)
    needs = (RabiStep, ModeFrequencyStep, StarkStep)
    shots = 70
    check_shots = 45

    # A pulse lasts at least this many seconds.
    _SHORTEST_PULSE = 0.8e-6
    # The radians by which all pairs together should turn the spin at the worst phase.
    _TOTAL_SWING = 1.4
    _MOST_PAIRS = 20
    # The swing that a wrong phase leaves goes as Ω/ω. Below this Ω/ω the tolerance therefore
    # widens, by at most `_MOST_TOLERANCE_FACTOR`.
    _USUAL_RABI_OVER_TRAP = 0.15
    _MOST_TOLERANCE_FACTOR = 3.0
    # The signal repeats after this many turns, since half a turn only swaps crests and troughs.
    _PERIOD = 0.5
    _POINTS = 11

    @property
    def applies(self) -> bool:
        return self.calibration.off_resonant_carrier

    def tolerance_factor(self, name: str) -> float:
        factor = self._USUAL_RABI_OVER_TRAP * self.mode.frequency / self.calibration.rabi_frequency
        return min(max(factor, 1.0), self._MOST_TOLERANCE_FACTOR)

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        trap_frequency = self.mode.frequency
        whole_periods = math.ceil(self._SHORTEST_PULSE * trap_frequency - 0.5)
        time = (whole_periods + 0.5) / trap_frequency
        # At the worst phase, one pair turns the spin by 8Ω/ω.
        level = self._TOTAL_SWING * trap_frequency / (8 * self.calibration.rabi_frequency)
        level = min(level, 1.0)
        swing_of_a_pair = 8 * self.drive(TONES, level).rabi_frequency / trap_frequency
        pairs = round(self._TOTAL_SWING * (1 + self.coupling_spread) / swing_of_a_pair)
        pairs = min(max(pairs, 1), self._MOST_PAIRS)

        def probe(sequence: Sequence, edge_phase: float) -> Sequence:
            # `edge_phase` is how many turns of the trap after the expected crest a pulse starts.
            for _ in range(pairs):
                sequence.force(time, level, direction=0, edge_phase=edge_phase)
                sequence.force(time, level, direction=math.pi, edge_phase=edge_phase)
            return sequence

        def fit(scan: Scan) -> Fit:
            return fit_fringe(scan, self._PERIOD, self.session.detection)

        phases = np.linspace(-self._PERIOD / 2, self._PERIOD / 2, self._POINTS)
        return self.take(self.scan("beat", ("edge phase", "turns"), phases, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        crest, error = fitted(scans[0], "crest")
        # The fitted crest is relative to the stored phase. `remainder(x, p)` wraps x to ±p/2.
        nearest_crest = self.calibration.beat_phase + math.remainder(crest, self._PERIOD)
        return {"beat_phase": Estimate(math.remainder(nearest_crest, 1.0), error)}


class _ForceScanPlan(NamedTuple):
    """The displacements in a scan of the force: the readout's ε, and each point's push α."""

    epsilon: float
    alphas: np.ndarray
    # The largest α over the one that was wanted. It is under 1 if dephasing cuts the push short.
    share_reached: float


class ForceStep(ModeStep):
    """Finds a mode's η from a push by α, a repump and a readout by ε, as in a round of cooling.

    The result is the fringe cos 4εα. Its phase goes as the square of the force, and the temperature
    sets only its height. `fit_force` has the full model.
    """

    name = "force"
    needs = (RabiStep, RepumpStep, ModeFrequencyStep, StarkStep)
    uses = (CompressionStep, BeatStep, DephasingStep)
    shots = 450
    check_shots = 220
    last_widening = 1

    # This is ε²(n̄ + ½). A larger ε makes the fringe faster but fainter.
    _READOUT_SIZE = 0.24
    # The scan ends where the fringe's phase 4εα is one of these, in radians. The long one is used
    # if its push takes under `_EASY_SHARE_OF_COHERENCE` of the spin's coherence time.
    _SHORT_PHASE = 3.2
    _LONG_PHASE = 5.2
    _EASY_SHARE_OF_COHERENCE = 0.25
    # No push lasts longer than this share of the coherence time.
    _MOST_SHARE_OF_COHERENCE = 0.7
    # Beyond this ηα the force fades, which ends the fringe.
    _FADING = 0.8
    # An ion with more than this coupling spread shows little fringe. It is pushed on to
    # ηα = `_VANISHING`, and then gathers at the amplitude where the force vanishes.
    _HOT_SPREAD = 0.27
    _VANISHING = 2.1
    # The points, as shares of the largest α. The first two give the fringe's height, and the others
    # lie where it is steep, which tells most.
    _FIRST_POINTS = (0, 0.08)
    _SHORT_POINTS = (0.42, 0.52, 0.62, 0.75, 1)
    _LONG_POINTS = (0.3, 0.6, 0.8, 0.9, 1)
    _HOT_POINTS = (0.22, 0.35, 0.75, 0.9, 1)
    # A force too slow for this scan is too slow to cool far, and its size then matters less. If the
    # scan reaches less than `_ENOUGH_PUSH` of the wanted α, the tolerance widens by the factor
    # (_ENOUGH_PUSH / share reached)^_SHORTFALL_POWER, up to `_MOST_TOLERANCE_FACTOR`.
    _ENOUGH_PUSH = 0.9
    _SHORTFALL_POWER = 1.3
    _MOST_TOLERANCE_FACTOR = 5.0
    # The fringe measures ηΩ, while the time to reach the force's zero measures η²Ω. A hot ion's
    # scan has both, so a relative error of Ω gives η only about this share of that error.
    _HOT_RABI_POWER = 0.6

    # The fit of the latest scan.
    _fit: ForceFit
    # The relative error that the spin's noise gave the latest result.
    _error_from_spin_noise = 0.0

    def measured_value(self, names: ModeNames) -> str:
        return names.eta

    @property
    def _is_hot(self) -> bool:
        return self.coupling_spread > self._HOT_SPREAD

    def _plan_scan(self, widening: int) -> _ForceScanPlan:
        """Choose ε and each α. The wide scan halves ε, in case the ion is hotter than we think."""
        mode = self.mode
        weakening = 1 + self.coupling_spread  # A warm ion feels less force, by about this factor.
        epsilon = weakening * math.sqrt(self._READOUT_SIZE / (mode.doppler_nbar + 0.5))
        epsilon /= 2**widening
        alpha_per_radian = weakening / (4 * epsilon)
        fading_alpha = self._FADING / mode.eta
        # The α that a push reaches in one coherence time of the spin.
        coherent_alpha = math.pi * self.drive(TONES).sideband_frequency * self.coherence_time

        long_alpha = alpha_per_radian * self._LONG_PHASE
        if self._is_hot:
            wanted_alpha = self._VANISHING / mode.eta
            points = np.array(self._HOT_POINTS)
        elif long_alpha < min(fading_alpha, self._EASY_SHARE_OF_COHERENCE * coherent_alpha):
            wanted_alpha = long_alpha
            points = np.array(self._LONG_POINTS)
        else:
            wanted_alpha = min(alpha_per_radian * self._SHORT_PHASE, fading_alpha)
            points = np.array(self._SHORT_POINTS)

        share = min(self._MOST_SHARE_OF_COHERENCE * coherent_alpha / wanted_alpha, 1.0)
        # With share < 1, `points**share` moves the points of a shortened scan toward its end, where
        # the signal is.
        alphas = share * wanted_alpha * np.append(self._FIRST_POINTS, points**share)
        return _ForceScanPlan(epsilon, alphas, share)

    def tolerance_factor(self, name: str) -> float:
        shortfall = max(self._ENOUGH_PUSH / self._plan_scan(0).share_reached, 1.0)
        for_slow_force = min(shortfall**self._SHORTFALL_POWER, self._MOST_TOLERANCE_FACTOR)
        return for_slow_force * (1 + 1.5 * self.coupling_spread)

    def sensitivities(self) -> dict[str, float]:
        power = self._HOT_RABI_POWER if self._is_hot else 1.0
        return {"rabi_frequency": power, "aom_compression": power}

    def inherited_error(self) -> float:
        # The doubt about the spin's noise is added once, since more scans do not average it away.
        error = math.hypot(super().inherited_error(), self._error_from_spin_noise)
        if self.mode_name == AXIAL:
            return error
        # The axial motion weakens the force on any other mode by exp(−η²n̄).
        exponent = self.calibration.debye_waller_exponent(self.calibration.axial)
        return math.hypot(error, exponent * self.error_of(names_of(AXIAL).doppler_nbar))

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        epsilon, alphas, _ = self._plan_scan(widening)

        def probe(sequence: Sequence, alpha: float) -> Sequence:
            return sequence.displace(alpha).repump().displace(1j * epsilon)

        scans = self.take(self.scan(self.name, ("α", ""), alphas, shots, probe))
        nbar = self.mode.doppler_nbar
        self._fit = fit_force(scans, epsilon, nbar, _surroundings(self), self.session.detection)
        return self.with_fits(scans, self._fit.fits)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        (scan,) = scans
        true_over_expected = Estimate(fitted(scan, "scale").value, self._fit.statistical)
        self._error_from_spin_noise = self._fit.systematic / true_over_expected.value
        return {
            self.value_names.eta: true_over_expected.times(self.mode.eta),
            # This is not stored, but sizes the next scan.
            self.value_names.doppler_nbar: fitted(scan, "nbar"),
        }


class DopplerStep(ModeStep):
    """Finds a mode's n̄ after Doppler cooling by thermometry, with the force already known.

    Far beyond the Lamb-Dicke regime a hotter ion feels no more force, so thermometry fails. The
    axial n̄ then comes from the damping of a carrier flop.
    """

    name = "doppler"
    needs = (CarrierStep, ModeFrequencyStep, ForceStep)
    confused_with = ForceStep
    shots = 420
    check_shots = 200
    last_widening = 2

    # Above this coupling spread, the flop is taken in place of thermometry.
    _SATURATED_SPREAD = 0.2
    # A flop has more points, and so takes fewer shots at each, by this factor.
    _FLOP_SHOT_DIVISOR = 6
    # The wide scans suit an ion with these multiples of the expected energy: colder, then hotter.
    _COLDER_WIDENING = 1
    _COLDER_ENERGY = 0.05
    _HOTTER_WIDENING = 2
    _HOTTER_ENERGY = 10
    # A push by β/2 leaves P(bright) = ½(1 + exp(−β²(n̄ + ½))). These are the scan's points, as
    # values of β²(n̄ + ½). Most lie on the flank of the peak, which tells most.
    _EXPONENTS = (0, 0.3, 0.55, 0.8, 1.1, 1.7)

    # Whether the latest scan was a flop.
    _took_flop = False

    def measured_value(self, names: ModeNames) -> str:
        return names.doppler_nbar

    def inherited_error(self) -> float:
        eta_error = self.error_of(self.value_names.eta)
        if self._took_flop:
            return 2 * eta_error  # The flop measures η²n̄.
        # Thermometry measures (ηΩ)²n̄. The force step found ηΩ itself, so the part of η's error
        # that came from Ω is taken out in quadrature. At least half of η's error is kept. All these
        # errors are relative.
        rabi_error = self.error_of("rabi_frequency")
        force_error = math.sqrt(max(eta_error**2 - rabi_error**2, eta_error**2 / 4))
        # A hot ion's signal grows more slowly with n̄, which magnifies the error.
        return 2 * (1 + 2.5 * self.coupling_spread) * force_error

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        spread = self.coupling_spread
        is_saturated = self.mode_name == AXIAL and spread > self._SATURATED_SPREAD
        self._took_flop = is_saturated and widening != self._COLDER_WIDENING
        if self._took_flop:
            # The prior's error is as large as the spread itself, which leaves the fit free.
            flop_shots = math.ceil(shots / self._FLOP_SHOT_DIVISOR)
            return take_flops(self, ("red",), 0, flop_shots, spread_prior=(spread, spread))

        energy = self.mode.doppler_nbar + 0.5
        if widening == self._COLDER_WIDENING:
            energy *= self._COLDER_ENERGY
        elif widening == self._HOTTER_WIDENING:
            energy *= self._HOTTER_ENERGY
        betas = (1 + spread) * np.sqrt(np.array(self._EXPONENTS) / energy)

        def probe(sequence: Sequence, beta: float) -> Sequence:
            return sequence.displace(beta / 2)

        purpose = Purpose.DOPPLER_THERMOMETRY
        scans = self.take(self.scan(self.name, ("β", ""), betas, shots, probe, purpose=purpose))
        fits = fit_temperature(scans, _surroundings(self), self.session.detection)
        return self.with_fits(scans, fits)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        (scan,) = scans
        if self._took_flop:
            # The fitted "spread" is η²(n̄ + ½).
            energy, error = fitted(scan, "spread").times(1 / self.mode.eta**2)
            nbar = Estimate(max(energy - 0.5, 0.0), error)
        else:
            nbar = fitted(scan, "nbar")
        return {self.value_names.doppler_nbar: nbar}
