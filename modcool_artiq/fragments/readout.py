"""State detection as an ndscan fragment.

A shot is dark, with the ion in D5/2, if its count is below the threshold. The gate is the time for
which the PMT counts. `sequence` is the cooling fragment's `PulseSequence`, whose recorded pulses
are cut into `parts` by their gaps.
"""

import math

from ndscan.experiment import FloatChannel, FloatParam, Fragment, IntParam

from modcool_artiq.errors import InputError
from modcool_artiq.fragments.cooling import CoolingFragment
from modcool_artiq.language import int32, int64, kernel
from modcool_artiq.limits import MAX_SHOTS, check_integer, check_number
from modcool_artiq.model.calibration import QUANTITIES


class ReadoutFragment(Fragment):
    """Takes a point's shots, and reports the fraction that were dark.

    Add it after the fragment that it is given: `setattr_fragment(name, ReadoutFragment,
    cooling=self.cooling)`.
    """

    kernel_invariants = {"core", "sequence"}

    def build_fragment(self, cooling: CoolingFragment) -> None:
        self.core, self.sequence = cooling.core, cooling.sequence
        add = self.setattr_param
        add("shots", IntParam, "Shots at each point", 100, min=1, max=MAX_SHOTS)
        add("detection_time", FloatParam, "PMT gate (0: calibrated)", 0.0, min=0.0, unit="us")
        add("threshold", FloatParam, "Fewest counts of a bright ion (0: calibrated)", 0.0, min=0.0)
        self.setattr_result("excitation", FloatChannel, "Dark fraction", min=0.0, max=1.0)
        self.setattr_result(
            "excitation_error", FloatChannel, display_hints={"error_bar_for": self.excitation.path}
        )
        self.setattr_result("counts", FloatChannel, "Mean count", display_hints={"priority": -1})
        self.gate_mu, self.bright_from = 0, 0.0
        self.taken, self.dark, self.photons = 0, 0, int64(0)

    def _settings(self, shots: int32, time: float, threshold: float) -> tuple[int32, float]:
        """Return the gate in machine units, and the threshold in counts.

        A `time` of 0 takes the calibrated gate. A `threshold` of 0 takes the calibrated threshold,
        scaled to the gate.
        """
        sequence = self.sequence
        limits = QUANTITIES["detection_time"]
        check_integer("shots", shots, 1, MAX_SHOTS)
        gate_mu = sequence.detection_mu
        if time:
            time = check_number("detection_time (s)", time, limits.low, limits.high)
            gate_mu = round(time / sequence.stage.survey.ref_period)
        threshold = check_number("threshold", threshold, 0, QUANTITIES["threshold"].high)
        # Between two Poisson distributions, the best cut grows in proportion to the time.
        cut = (math.ceil(sequence.threshold) - 0.5) * gate_mu / sequence.detection_mu
        return gate_mu, threshold or cut

    @kernel
    def device_setup(self) -> None:
        self.device_setup_subfragments()
        self.gate_mu, self.bright_from = self._settings(
            self.shots.get(), self.detection_time.get(), self.threshold.get()
        )
        self.taken, self.dark, self.photons = 0, 0, int64(0)
        self.core.break_realtime()

    @kernel
    def measure(self) -> float:
        """Cool, play the recorded pulses and detect, `shots` times; then `push`."""
        for _ in range(self.shots.get()):
            self.sequence.cool()
            for _part in range(self.sequence.parts):
                self.sequence.play()
            self.detect()
        return self.push()

    @kernel
    def detect(self) -> bool:
        """End a shot of your own, and count it; tell whether the ion was dark."""
        count = self.sequence._detect(int64(self.gate_mu))
        self.taken += 1
        self.photons += int64(count)
        if count < self.bright_from:
            self.dark += 1
        return count < self.bright_from

    @kernel
    def push(self) -> float:
        """Report the shots counted at this point, and return their dark fraction."""
        if self.taken == 0:
            raise InputError("push() needs at least one detect() at each point")
        # Doppler cool while the results go to the host.
        self.sequence._rest()
        shots = float(self.taken)
        excitation = self.dark / self.taken
        self.excitation.push(excitation)
        # Half of Wilson's 68% interval, √(N·p·(1 − p) + 1/4) / (N + 1) for a fraction p of N shots.
        # It is not zero when all shots agree.
        spread = (excitation * (1.0 - excitation) * shots + 0.25) ** 0.5
        self.excitation_error.push(spread / (shots + 1.0))
        self.counts.push(float(self.photons) / shots)
        return excitation
