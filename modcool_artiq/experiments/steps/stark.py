"""The calibration step for the light shift that the two 729 nm tones cause.

A step is one calibration measurement (see `CalibrationStep`). Its `acquire` takes scans, and its
`estimate` reads values from their fits. The `widening` chooses the scan: 0 is the finest, and
higher numbers search further. A probe appends one scan point's pulses to a shot. A tolerance is how
far a value may be off, and `tolerance_factor` scales it to this trap.

The red and the blue tone are the two frequencies of the 729 nm light, each from its own RF channel.
`tone(order, seconds, detuning, level)` plays one near the red sideband (order −1) or the blue one
(+1). "Inside" a sideband means toward the carrier. A level is a beam's amplitude (not its
intensity), where 1 is its normal setting. The balance is the blue field over the red one.
`coupling_spread` is η²(n̄ + ½), the relative spread of the Rabi frequency over a warm ion's Fock
states. Frequencies, Rabi frequencies too, are in Hz and not in rad/s. Phases are in turns.
"""

import functools
import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.warm_ion import mean_square_coupling
from modcool_artiq.analysis.fits.spin.simple_curves import fit_fringe
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, fitted
from modcool_artiq.experiments.steps.flops import SLOPES, BalanceStep, RabiStep, slope_sensitivities
from modcool_artiq.experiments.steps.spin import carrier_pulse, frequency_tolerance_factor
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence


class StarkStep(CalibrationStep):
    """Finds the carrier's light shift from two Ramsey fringes, one lit and one dark.

    In the lit fringe, the red tone and then the blue one shine between the π/2 pulses, each a
    little inside its sideband. The dark fringe removes the error of the carrier's frequency.

    The shifts that the tones cause through the carrier and the sidebands cancel, as they do in
    cooling. An error of the balance leaves a part of them. That part goes into the result, so that
    the net shift in cooling is right.
    """

    name = "stark"
    values = ("stark_shift",)
    needs = (RabiStep,)
    uses = (BalanceStep,)
    repeat_after = ("tone_balance", *SLOPES)
    shots = 80
    check_shots = 50
    # A phase tells the shift only to within whole turns, so the exposure must grow in stages.
    always_starts_wide = True

    # A stage is the scan at one widening, and its exposure is time × field², with the field
    # relative to that at level 1. The first stage's exposure is at most this many seconds.
    _FIRST_EXPOSURE = 18e-6
    # Each later stage is longer by this factor.
    _STAGE_FACTOR = 4.5
    # Ω/ω is kept under this, so that a tone hardly excites the carrier.
    _MOST_RABI_OVER_TRAP = 0.2
    # A tone is detuned from its sideband by this many of that sideband's Rabi frequencies. The
    # detuning is kept between the two shares of the trap frequency below.
    _DETUNING_IN_RABI_FREQUENCIES = 6
    _LEAST_DETUNING = 0.1
    _MOST_DETUNING = 0.25
    # In the last stage, a shift of one tolerance should move the fringe by this many turns.
    _TURNS_PER_TOLERANCE = 0.08
    # Heating may blur the fringe by about this many radians.
    _MOST_BLUR = 0.7
    # Each tone shines for no more than this share of the spin's coherence time.
    _SHARE_OF_COHERENCE = 0.2
    _POINTS = 6

    # The seconds for which each tone shone in the latest scan, times the square of its field.
    _exposure = 0.0

    def tolerance_factor(self, name: str) -> float:
        return frequency_tolerance_factor(self.calibration, self.mode) * (1 + self.coupling_spread)

    @property
    def first_widening(self) -> int:
        """The number of stages before the last. The last stage is widening 0."""
        last_exposure = self._longest_time() * self._one_tone().field ** 2
        stages = math.log(last_exposure / self._FIRST_EXPOSURE, self._STAGE_FACTOR)
        return max(math.ceil(stages), 1)

    @property
    def last_widening(self) -> int:
        return self.first_widening + 1

    def _one_tone(self) -> Drive:
        """Return the drive of a single tone, at a level that both tones can reach."""
        wanted = self._MOST_RABI_OVER_TRAP * self.mode.frequency / self.calibration.rabi_frequency
        return self.drive(("red",), self.drive(TONES, min(wanted, 1.0)).level)

    def _detuning(self) -> float:
        """Return how many Hz inside its sideband a tone must stay so as not to drive it."""
        mode = self.mode
        sideband_rabi = self._one_tone().sideband_frequency * math.sqrt(mode.doppler_nbar + 1)
        wanted = self._DETUNING_IN_RABI_FREQUENCIES * sideband_rabi
        least, most = self._LEAST_DETUNING * mode.frequency, self._MOST_DETUNING * mode.frequency
        return min(max(wanted, least), most)

    def _longest_time(self) -> float:
        """Return the seconds for which each tone shines in the last stage."""
        mode, tone = self.mode, self._one_tone()
        wanted = self._TURNS_PER_TOLERANCE / self.tolerance("stark_shift") / tone.field**2
        # The two tones' shifts depend on n, and cancel only while heating has not changed n. As n
        # diffuses, the variance of the phase grows as the cube of the time t. In units of
        # `_MOST_BLUR` squared it is about blur_rate × t³, so t may reach blur_rate^(−1/3).
        # `shift_per_quantum` is in Hz, and `diffusion` in quanta² a second.
        shift_per_quantum = tone.sideband_frequency**2 * (
            1 / mode.frequency + 0.5 / self._detuning()
        )
        diffusion = 2 * mode.heating_rate * (mode.doppler_nbar + 0.5)
        blur_rate = diffusion * (math.tau * shift_per_quantum / self._MOST_BLUR) ** 2
        before_blurring = (blur_rate + 1) ** (-1 / 3)  # The 1 keeps this finite without heating.
        return min(wanted, before_blurring, self._SHARE_OF_COHERENCE * self.coherence_time)

    def sensitivities(self) -> dict[str, float]:
        calibration, detuning = self.calibration, self._detuning()
        # Unequal tones shift the carrier by `pull` Hz for each unit of their relative imbalance.
        # That is ⟨Ω²⟩/Δ, where Δ is a tone's distance from the carrier.
        pull = 0.0
        if calibration.off_resonant_carrier:
            mean_square = calibration.rabi_frequency**2 * mean_square_coupling(self.coupling_spread)
            pull = mean_square / (self.mode.frequency - detuning)
        return {"tone_balance": pull, **slope_sensitivities(self, pull * detuning)}

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        drive, detuning = self._one_tone(), self._detuning()
        # Whole periods of the off-resonant flop, at √(Δ² + Ω²), leave no excitation of the carrier.
        # `drive.offset(1)` is the distance in Hz from the carrier to the blue sideband.
        period = 1 / math.hypot(drive.offset(1) - detuning, drive.rabi_frequency)
        time = math.ceil(self._longest_time() / self._STAGE_FACTOR**widening / period) * period
        self._exposure = time * drive.field**2

        def probe(sequence: Sequence, turns: float, level: float) -> Sequence:
            carrier_pulse(sequence, turns=0.25)
            sequence.tone(-1, time, detuning, level).tone(1, time, -detuning, level)
            return carrier_pulse(sequence, turns=0.25, phase=math.tau * turns)

        def fit(scan: Scan) -> Fit:
            return fit_fringe(scan, 1.0, self.session.detection)

        shots_at_a_point = shots * (1 + self.coupling_spread)
        if widening > 0:
            shots_at_a_point /= 2  # An early stage need only count the whole turns of the next.
        phases = np.arange(self._POINTS) / self._POINTS

        def fringe(name: str, level: float) -> Scan:
            at_level = functools.partial(probe, level=level)
            axis = ("phase", "turns")
            return self.scan(name, axis, phases, math.ceil(shots_at_a_point), at_level, fit)

        return self.take(fringe("stark", drive.level), fringe("stark_dark", 0.0))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        lit, dark = (fitted(scan, "crest") for scan in scans)
        # The pulses allow for the shift that is known so far, so the fringes show what is left:
        # shift (Hz) = phase difference (turns, wrapped to ±½) / exposure (s).
        left = math.remainder(lit.value - dark.value, 1.0) / self._exposure
        error = math.hypot(lit.error, dark.error) / self._exposure
        return {"stark_shift": Estimate(self.calibration.stark_shift + left, error)}
