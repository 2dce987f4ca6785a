"""The detection errors that a run's own counts show.

Each shot ends with a reference count, taken after 854 nm light has brought the ion back from D5/2.
These counts are a sample of the bright ion, taken in the same light as the data.
"""

import math
from collections import Counter
from collections.abc import Sequence

import scipy  # Its submodules load on first use.

from modcool_artiq.analysis.fits.likelihood import Detection, binomial_interval
from modcool_artiq.calibration.values import UPKEEP, Calibration
from modcool_artiq.experiments.loop.checks import Checks

# A calibrated error is kept unless it lies this many standard deviations from the measured one.
_SIGMAS = 3.5
_CONFIDENCE = math.erf(_SIGMAS / math.sqrt(2))
_FEWEST_SHOTS = 100
# The dark counts show the background, but not the errors that have rarer causes.
_OTHER_DARK_ERRORS = 0.002
# Beyond this share of misread shots, a correction is not to be trusted.
_WORST_ERROR = 0.25
# The share of shelved ions that may stay dark for the reference count. Their shots are discarded.
_MOST_LEFT_DARK = 0.02
_DETECTION_VALUES = ("threshold", "bright_error", "dark_error")


def detection_settings(calibration: Calibration) -> tuple[float, ...]:
    """Return the values that must stay the same for counts to be added up."""
    names = (*_DETECTION_VALUES, "detection_time", "detection_level", "detection_detuning")
    return tuple(getattr(calibration, name) for name in names)


def _misreads(counts: Counter[int], threshold: float) -> tuple[float, float, float]:
    """Return the share of the counts below the threshold, and its lowest and highest value."""
    below, shots = sum(n for count, n in counts.items() if count < threshold), counts.total()
    low, high = binomial_interval(below, shots, _CONFIDENCE)
    return below / max(shots, 1), float(low), float(high)


def _background(mean_below: float, threshold: int) -> float:
    """Return the mean of the Poisson law whose counts below the threshold have `mean_below`."""

    def excess(mean: float) -> float:
        kept = scipy.special.pdtr(threshold - 1, mean)
        return float(mean * scipy.special.pdtr(threshold - 2, mean) / kept - mean_below)

    highest = threshold + 3 * math.sqrt(threshold)
    if mean_below <= 0:
        return 0.0
    if excess(highest) <= 0:
        return highest
    return float(scipy.optimize.brentq(excess, 0, highest))


class ReferenceCounts:
    """Histograms of a run's counts, taken with the detection settings of `calibration`."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._outcomes: Counter[int] = Counter()
        self._after_bright: Counter[int] = Counter()
        self._after_dark: Counter[int] = Counter()

    def add(self, counts: Sequence[int], references: Sequence[int]) -> None:
        """Take a block of shots.

        A shot counts only if the reference counts before and after its own were bright. That
        leaves out the spells in which the ion was away, and does not depend on the shot itself.
        """
        threshold = self.calibration.threshold
        shots = zip(references, counts[1:], references[1:], references[2:], strict=False)
        for before, count, reference, after in shots:
            if before >= threshold and after >= threshold:
                self._outcomes[int(count)] += 1
                histogram = self._after_bright if count >= threshold else self._after_dark
                histogram[int(reference)] += 1

    @property
    def detection(self) -> Detection:
        """The calibrated errors, or the measured ones where the counts rule those out."""
        # Errors that add up to 1 would leave nothing to fit, and the run fails well before that.
        return Detection(min(self._bright_error(), 0.45), min(self._dark_error(), 0.45))

    def _bright_error(self) -> float:
        calibrated = self.calibration.bright_error
        measured, low, high = _misreads(self._after_bright, self.calibration.threshold)
        if self._after_bright.total() < _FEWEST_SHOTS or low <= calibrated <= high:
            return calibrated
        return measured

    def _dark_error(self) -> float:
        """Find the background from the counts below the threshold, less the bright ion's."""
        known, threshold = self.calibration, math.ceil(self.calibration.threshold)
        references = self._after_bright
        read_bright = sum(n for count, n in references.items() if count >= threshold)
        bright_per_reference = references.total() / max(read_bright, 1)
        dark = {
            count: self._outcomes[count] - bright_per_reference * references[count]
            for count in self._outcomes.keys() | references.keys()
            if count < threshold
        }
        shots, read_dark = sum(dark.values()), self._after_dark.total()
        if threshold < 2 or shots < max(_FEWEST_SHOTS, read_dark / 2):
            return known.dark_error
        mean = sum(count * n for count, n in dark.items()) / shots
        # The bright ion's counts are taken away with their noise.
        spread = sum((c - mean) ** 2 * (2 * self._outcomes[c] - dark[c]) for c in dark)
        margin = _SIGMAS * math.sqrt(spread + 1) / shots
        low, measured, high = (
            float(scipy.special.pdtrc(threshold - 1, _background(mean + shift, threshold)))
            for shift in (-margin, 0, margin)
        )
        decayed = known.detection_time / known.shelf_lifetime
        if low - _OTHER_DARK_ERRORS <= known.dark_error <= high + decayed + _OTHER_DARK_ERRORS:
            return known.dark_error
        return measured + decayed / 2

    def report(self, checks: Checks) -> None:
        """Say so if the detection has changed by more than its tolerance, or cannot be trusted."""
        known, found = self.calibration, self.detection
        misreads = {
            "bright_error": ("the bright ion reads dark", found.bright_error),
            "dark_error": ("the dark ion reads bright", found.dark_error),
        }
        for name, (misread, measured) in misreads.items():
            calibrated = getattr(known, name)
            if abs(measured - calibrated) <= UPKEEP[name].tolerance:
                continue
            change = f"the detection has changed: {misread} in"
            if measured > _WORST_ERROR:
                advice = "check the 397 and 866 nm light, and run DetectionThreshold"
                cause = f"{change} over {_WORST_ERROR:.0%} of its shots; {advice}"
                checks.fail(cause, _DETECTION_VALUES)
            else:
                size = f"{measured:.1%} of its shots, and not {calibrated:.1%}"
                checks.warn(name, f"{change} {size}, which the fits allow for", _DETECTION_VALUES)
        left_dark = _misreads(self._after_dark, known.threshold)[1]
        if left_dark - _misreads(self._after_bright, known.threshold)[2] > _MOST_LEFT_DARK:
            checks.fail(
                "854 nm light does not always bring the ion back from D5/2, so dark shots are "
                "lost; check that beam, and run RepumpTime",
                ["repump_time"],
            )
