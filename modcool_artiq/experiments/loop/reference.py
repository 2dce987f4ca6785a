"""The detection errors that a run's own counts show.

Each shot ends with a reference count, taken after 854 nm light has brought the ion back from D5/2.
These counts are a sample of the bright ion, taken in the same light as the data.

A count at or above the threshold reads bright. `bright_error` is the chance that a bright ion reads
dark, and `dark_error` the chance that a dark one reads bright. A shelved ion is one in D5/2. A
histogram maps a photon count to the number of shots that gave it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import scipy  # Its submodules load on first use.

from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.experiments.loop.checks import Checks
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.upkeep import UPKEEP

# A calibrated error is kept unless it lies this many standard deviations from the measured one.
_SIGMAS = 3.5
_TAIL_CHANCE = math.erfc(_SIGMAS / math.sqrt(2)) / 2
# With fewer shots than this, the calibrated errors stand.
_FEWEST_SHOTS = 100
# The dark counts show the background, but not the errors that have rarer causes.
_OTHER_DARK_ERRORS = 0.002
# Beyond this share of misread shots, a correction is not to be trusted.
_WORST_ERROR = 0.25
# The share of shelved ions that may stay dark for the reference count. Their shots are discarded.
_MOST_LEFT_DARK = 0.02
# Errors that add up to 1 would leave nothing to fit, and the run fails well before this.
_LARGEST_USABLE_ERROR = 0.45
_DETECTION_VALUES = ("threshold", "bright_error", "dark_error")


class _Share(NamedTuple):
    """A measured share of shots, and the lowest and highest that the counts allow."""

    value: float
    low: float
    high: float


def _read_dark(counts: Counter[int], threshold: float) -> _Share:
    """Return the share of the counts that lie below the threshold."""
    below = sum(n for count, n in counts.items() if count < threshold)
    shots = counts.total()
    # The limits are Clopper and Pearson's exact ones. Approximate ones are too narrow for the few
    # misreads of a good detection, and would rule out a true calibration by chance.
    low, high = 0.0, 1.0
    if below > 0:
        low = scipy.special.betaincinv(below, shots - below + 1, _TAIL_CHANCE)
    if below < shots:
        high = scipy.special.betaincinv(below + 1, shots - below, 1 - _TAIL_CHANCE)
    return _Share(below / max(shots, 1), float(low), float(high))


def _background(mean_below: float, threshold: int) -> float:
    """Return the mean of the Poisson law whose counts below the threshold have `mean_below`.

    The counts below the threshold T follow a truncated Poisson law. Its mean is
    μ F(T − 2) / F(T − 1), where F is the cumulative distribution (`pdtr`) for the mean μ. This is
    solved for μ.
    """

    def excess(mean: float) -> float:
        kept = scipy.special.pdtr(threshold - 1, mean)
        return float(mean * scipy.special.pdtr(threshold - 2, mean) / kept - mean_below)

    # Three standard deviations above the threshold, hardly a count is left below it.
    highest = threshold + 3 * math.sqrt(threshold)
    if mean_below <= 0:
        return 0.0
    if excess(highest) <= 0:
        return highest
    return float(scipy.optimize.brentq(excess, 0, highest))


class ReferenceCounts:
    """Histograms of the counts of some scans, which were taken with `calibration`."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        # The shots' own counts, and the reference counts after those that read bright or dark.
        self._outcomes: Counter[int] = Counter()
        self._after_bright: Counter[int] = Counter()
        self._after_dark: Counter[int] = Counter()

    def add(self, counts: Sequence[int], references: Sequence[int]) -> None:
        """Take a block of shots.

        A shot counts only if the reference counts before and after its own were bright. That
        leaves out the spells in which the ion was away, and does not depend on the shot itself.
        """
        threshold = self.calibration.threshold
        # Shot k goes with the reference counts of the shots k − 1, k and k + 1. So the first and
        # the last shot of a block are left out.
        shots = zip(references, counts[1:], references[1:], references[2:], strict=False)
        for before, count, reference, after in shots:
            if before >= threshold and after >= threshold:
                self._outcomes[int(count)] += 1
                histogram = self._after_bright if count >= threshold else self._after_dark
                histogram[int(reference)] += 1

    @property
    def detection(self) -> Detection:
        """The calibrated errors, or the measured ones where the counts rule those out."""
        return Detection(
            bright_error=min(self._bright_error(), _LARGEST_USABLE_ERROR),
            dark_error=min(self._dark_error(), _LARGEST_USABLE_ERROR),
        )

    def _bright_error(self) -> float:
        """Return the calibrated chance of reading dark, unless the reference counts rule it out."""
        calibrated = self.calibration.bright_error
        if self._after_bright.total() < _FEWEST_SHOTS:
            return calibrated
        measured = _read_dark(self._after_bright, self.calibration.threshold)
        return calibrated if measured.low <= calibrated <= measured.high else measured.value

    def _dark_error(self) -> float:
        """Return the calibrated chance of reading bright, unless the dark counts rule it out.

        A dark ion reads bright if the background reaches the threshold, or if D5/2 decays.
        """
        calibration = self.calibration
        background = self._background_misreads()
        if background is None:
            return calibration.dark_error
        decayed = calibration.detection_time / calibration.shelf_lifetime
        lowest = background.low - _OTHER_DARK_ERRORS
        highest = background.high + decayed + _OTHER_DARK_ERRORS
        if lowest <= calibration.dark_error <= highest:
            return calibration.dark_error
        return background.value + decayed / 2  # About half of the decays come in time to show.

    def _dark_counts(self, threshold: int) -> dict[int, float]:
        """Return how often the dark ion gave each count below the threshold.

        Some of the low counts came from a bright ion, and are subtracted. The reference counts give
        the shape of the bright ion's histogram. That is scaled so that its part at or above the
        threshold matches the number of shots that read bright.
        """
        references = self._after_bright
        read_bright = sum(n for count, n in references.items() if count >= threshold)
        bright_per_reference = references.total() / max(read_bright, 1)
        return {
            count: self._outcomes[count] - bright_per_reference * references[count]
            for count in self._outcomes.keys() | references.keys()
            if count < threshold
        }

    def _background_misreads(self) -> _Share | None:
        """Return how often the background reaches the threshold, if the dark counts can tell.

        A Poisson law is matched to the mean of the dark counts below the threshold, and to that
        mean's two limits. The result is each law's tail from the threshold up (`pdtrc`).
        """
        threshold = math.ceil(self.calibration.threshold)
        dark = self._dark_counts(threshold)
        shots = sum(dark.values())
        if threshold < 2 or shots < max(_FEWEST_SHOTS, self._after_dark.total() / 2):
            return None
        mean = sum(count * n for count, n in dark.items()) / shots
        # Each n is seen − subtracted, so its variance is taken as seen + subtracted = 2 × seen − n.
        variances = {count: 2 * self._outcomes[count] - n for count, n in dark.items()}
        spread = sum((count - mean) ** 2 * variance for count, variance in variances.items())
        margin = _SIGMAS * math.sqrt(spread + 1) / shots
        backgrounds = (_background(mean + shift, threshold) for shift in (0, -margin, margin))
        return _Share(*(float(scipy.special.pdtrc(threshold - 1, b)) for b in backgrounds))

    def report(self, checks: Checks) -> None:
        """Say so if the detection has changed by more than its tolerance, or cannot be trusted."""
        calibration = self.calibration
        found = self.detection
        misreads = {
            "bright_error": ("the bright ion reads dark", found.bright_error),
            "dark_error": ("the dark ion reads bright", found.dark_error),
        }
        for name, (misread, measured) in misreads.items():
            calibrated = calibration.value(name)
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
        # If 854 nm light empties D5/2, a reference count is dark no more often after a dark shot
        # than after a bright one.
        after_dark = _read_dark(self._after_dark, calibration.threshold)
        after_bright = _read_dark(self._after_bright, calibration.threshold)
        if after_dark.low - after_bright.high > _MOST_LEFT_DARK:
            checks.fail(
                "854 nm light does not always bring the ion back from D5/2, so dark shots are "
                "lost; check that beam, and run RepumpTime",
                ["repump_time"],
            )
