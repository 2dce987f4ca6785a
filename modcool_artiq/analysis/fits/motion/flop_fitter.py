"""What the fits of a flop share, whether they assume a thermal state or free populations.

The model is that of `flop_model`: P(bright) = "start" − ½ "contrast" (1 − Σ population × decaying
cosine). The sum is over *bands*, which are single Fock levels at low n and groups of them above.
The cosines decay at an "exponential_rate" and a "gaussian_rate". Until a fit is `reported`, its
"gaussian_rate" holds the square of that rate.

Times are in s, frequencies in Hz and rates in 1/s. A fit whose `curve` is None has found no flop.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Counts, Detection, checked_scan
from modcool_artiq.analysis.fits.initial_guesses import FLAT_VARIANCE, spacing
from modcool_artiq.analysis.fits.likelihood import (
    Fit,
    FittedValue,
    Parameter,
    Problem,
    fit_binomial,
)
from modcool_artiq.analysis.fits.motion.drive_noise import drive_noise
from modcool_artiq.analysis.fits.motion.flop_model import HOTTEST, FlopModel, thermal_populations
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number

# Each kind of decay, with the rates that it fits.
_RATES = {
    "both": ["exponential_rate", "gaussian_rate"],
    "exponential": ["exponential_rate"],
    "gaussian": ["gaussian_rate"],
}
DECAYS = tuple(_RATES)
_NO_DECAY = {"exponential_rate": 0.0, "gaussian_rate": 0.0}

# Neighbours in a longer scan are added up to this many points, to keep the fit quick.
_MOST_POINTS = 1001
# The fitted range allows as few cycles and as many e-folds as this, within the scan.
_FEWEST_CYCLES = 0.02
_MOST_E_FOLDS = 30.0
# The contrast may exceed 1, since a bound at the usual truth would bias the populations.
_CONTRAST = Parameter(0, 1.2)
_LEAST_CONTRAST = 0.01
# An ion that is bright in more than this share of all shots has not flopped at all.
_STAYS_BRIGHT = 0.9

# The search for first guesses uses at most this many points and frequencies, to keep it quick.
_MOST_SEARCHED_POINTS = 300
_MOST_FREQUENCIES = 2000
# The searched frequencies differ by only 1/16 of a cycle over the scan, since higher levels flop
# much faster than the ground state.
_FREQUENCIES_PER_CYCLE = 16
# The search tries a slow and a quick decay, in e-folds within the scan, at each of these n̄.
_GUESSED_E_FOLDS = (0.3, 2.5)
_GUESSED_NBARS = (0.01, 0.1, 0.3, 0.7, 1.5, 3.0, 8.0, 20.0, 50.0)
# A guess of "start" stays just inside its bound.
_HIGHEST_GUESSED_START = 0.999


class FlopFitter:
    """One checked scan of a flop, with the steps by which it is fitted.

    `names` are the fitted parameters, apart from those that describe the state. The Rabi frequency
    (Hz) and the contrast are among them unless they are given. `notes` collects what the user
    should be told.
    """

    def __init__(
        self,
        time: ArrayLike,
        bright: ArrayLike,
        shots: ArrayLike,
        *,
        transition: str,
        decay: str,
        detection: Detection,
        eta: float,
        rabi_frequency: float | None,
        contrast: float | None,
    ) -> None:
        if decay not in DECAYS:
            raise unknown("decay", decay, DECAYS)
        counts = checked_scan(time, bright, shots, detection)
        if (counts.x < 0).any():
            raise InputError(f"time must be 0 s or more, not {counts.x.min():g}")
        self.counts = counts.merged(_MOST_POINTS)
        self.detection = detection
        self.notes: list[str] = []
        if counts.x.size > _MOST_POINTS:
            self.notes.append(
                f"neighbours among the {counts.x.size} points are added up, to {_MOST_POINTS}"
            )
        self._transition = transition
        self._model = FlopModel(transition, eta)
        self._rates = _RATES[decay]

        self.names: list[str] = []
        self._held = dict(_NO_DECAY)  # The values of the parameters that are not fitted.
        if rabi_frequency is None:
            self.names.append("rabi_frequency")
        else:
            self._held["rabi_frequency"] = check_number("rabi_frequency", rabi_frequency, 1e-3, 1e9)
        self.names.append("start")
        if contrast is not None:
            self._held["contrast"] = check_number("contrast", contrast, _LEAST_CONTRAST, 1)
        elif transition == "red":
            self.notes.append(
                "the red sideband cannot tell lost contrast from the ground state, so the contrast "
                "is taken to be full"
            )
        else:
            self.names.append("contrast")
        self.names += self._rates

    def parameters(self, frequencies: tuple[float, float] | None = None) -> dict[str, Parameter]:
        """Return the range of each of `names`.

        The Rabi frequency lies between the two `frequencies` in Hz. By default it may be any that
        the scan can show.
        """
        longest = float(self.counts.x.max())
        if frequencies is None:
            nyquist = 0.5 / min(spacing(self.counts.x), longest)
            frequencies = (_FEWEST_CYCLES / longest, nyquist)
        ranges = {
            # An open end of a range is only where the search stops, and the truth may lie beyond
            # it. A fit whose 95 % interval reaches an open end is marked as not `ok`.
            "rabi_frequency": Parameter(*frequencies, open_low=True, open_high=True),
            "start": Parameter(0, 1),
            "contrast": _CONTRAST,
            "exponential_rate": Parameter(0, _MOST_E_FOLDS / longest),
            "gaussian_rate": Parameter(0, _MOST_E_FOLDS / longest**2),
        }
        return {name: ranges[name] for name in self.names}

    def probability(self, time: Array, populations: Array, values: Mapping[str, float]) -> Array:
        """Return P(bright) for these `populations` of the bands, and the `values` of `names`."""
        return self._model.probability(time, populations, {**self._held, **values})

    def thermal_guesses(self) -> list[dict[str, float]]:
        """Return first guesses of "nbar" and `names`, one for each of several n̄, the best first.

        Each is the best of a grid of frequencies and decays. Its "start" and "contrast" come from
        linear least squares.
        """
        searched = self.counts.merged(_MOST_SEARCHED_POINTS)
        weights = searched.shots / searched.shots.sum()
        # The probability of being bright, with the errors of detection taken out.
        signal = (searched.fraction - self.detection.dark_error) / self.detection.contrast
        populations = np.array([thermal_populations(nbar) for nbar in _GUESSED_NBARS])

        # For each n̄: its best guess so far, and by how much that lowers the sum of squares.
        guesses: list[dict[str, float]] = [{} for _ in _GUESSED_NBARS]
        best_gains = np.full(len(_GUESSED_NBARS), -math.inf)
        for trial in self._frequencies_and_decays(searched.x):
            # The model is start + contrast × shape, with one row of `shapes` for each n̄. A
            # weighted linear regression gives contrast = covariance / variance of the shape, and
            # `gains` is the fall in the sum of squares at the clipped contrast.
            shapes = (populations @ self._model.cosines(searched.x, trial) - 1) / 2
            means = shapes @ weights
            centred = shapes - means[:, None]
            overlaps = centred @ (weights * signal)
            variances = centred**2 @ weights
            contrasts = np.clip(overlaps / np.maximum(variances, FLAT_VARIANCE), _LEAST_CONTRAST, 1)
            gains = contrasts * (2 * overlaps - contrasts * variances)
            for row in np.flatnonzero(gains > best_gains):
                start = weights @ signal - contrasts[row] * means[row]
                best_gains[row] = gains[row]
                guesses[row] = trial | {
                    "start": min(start, _HIGHEST_GUESSED_START),
                    "contrast": contrasts[row],
                    "nbar": _GUESSED_NBARS[row],
                }
        return [guesses[row] for row in np.argsort(-best_gains, kind="stable")]

    def _frequencies_and_decays(self, time: Array) -> list[dict[str, float]]:
        """Return the grid on which first guesses are sought, for a scan at these times."""
        longest = float(time.max())
        if "rabi_frequency" in self._held:
            frequencies = [self._held["rabi_frequency"]]
        else:
            most_cycles = longest / spacing(time) / 2  # A cycle needs two points.
            steps = np.arange(2, min(_FREQUENCIES_PER_CYCLE * most_cycles, _MOST_FREQUENCIES))
            frequencies = (steps / (_FREQUENCIES_PER_CYCLE * longest)).tolist()
        rates = [e_folds / longest for e_folds in _GUESSED_E_FOLDS]
        if "exponential_rate" in self._rates:
            decays = [_NO_DECAY | {"exponential_rate": rate} for rate in rates]
        else:
            decays = [_NO_DECAY | {"gaussian_rate": rate**2} for rate in rates]
        return [
            decay | {"rabi_frequency": frequency} for frequency in frequencies for decay in decays
        ]

    def fit_thermal(
        self, counts: Counts, guesses: list[dict[str, float]], profiled: Collection[str] | None
    ) -> Fit:
        """Fit "nbar" and `names` to the scan's `counts`, which may have been reweighted.

        Intervals are found for the values named in `profiled`, or for all if that is None.
        """

        def model(time: Array, values: Array) -> Array:
            nbar, *others = values.tolist()
            named = dict(zip(self.names, others, strict=True))
            return self.probability(time, thermal_populations(nbar), named)

        parameters = {"nbar": Parameter(0, HOTTEST, open_high=True), **self.parameters()}
        return fit_binomial(
            model,
            *counts,
            parameters=parameters,
            starts=[[guess[name] for name in parameters] for guess in guesses],
            detection=self.detection,
            profiled=profiled,
        )

    def allowing_for_drive_noise(
        self, plain: Fit, refit: Callable[[Counts], Fit]
    ) -> tuple[Fit, Counts]:
        """Return the fit to report, and the counts with the weights that it used.

        If the scatter about the `plain` fit is that of a Rabi frequency that varies from point to
        point, the points get new weights and go to `refit`. A weight below 1 scales both the bright
        counts and the shots, so the point keeps its fraction and gets a larger error. How well the
        model describes the data is still judged by `plain`.
        """
        noise = drive_noise(plain, self.counts, self.detection)
        if noise is None:
            return plain, self.counts
        time, bright, shots = self.counts
        weighted = Counts(time, noise.weights * bright, noise.weights * shots)
        fit = refit(weighted)
        if fit.curve is None:
            return plain, self.counts
        self.notes.append(
            f"the scatter is that of a drive that varies by {noise.spread:.1%} from point to "
            "point, so late and steep points weigh less"
        )
        # The frequency and the decay rest on the noisy points themselves, whose weights are known
        # only roughly. So each gets the larger error of the two fits, and an interval that spans
        # both.
        widened = {}
        for name in {"rabi_frequency", *self._rates}.intersection(self.names):
            error = max(fit.errors[name], plain.errors[name])
            ends = (*fit.intervals[name], *plain.intervals[name])
            widened[name] = FittedValue(fit.values[name], error, (min(ends), max(ends)))
        fit = dataclasses.replace(
            fit, goodness=plain.goodness, scatter=plain.scatter, notes=plain.notes
        )
        return fit.with_estimates(widened), weighted

    def too_few_times(self, fitted: int, names: list[str]) -> Fit | None:
        """Return a failed fit of `names` if the scan has too few distinct times, or else None.

        It needs more of them than the number of `fitted` values.
        """
        times = np.unique(self.counts.x).size
        if times > fitted:
            return None
        reason = f"too few points: {times} times, and {fitted + 1} are needed"
        return Fit.failed(reason, names, Problem.TOO_FEW_POINTS)

    def failure(self, fit: Fit, names: list[str]) -> Fit:
        """Return a `fit` that found no curve as a failed fit of `names`, in words for a flop."""
        reason = fit.reason
        stays_bright = self.counts.bright.sum() > _STAYS_BRIGHT * self.counts.shots.sum()
        if fit.problem is Problem.NO_SIGNAL and self._transition == "red" and stays_bright:
            reason = (
                "no signal: the ion stays bright, as in the ground state or without 729 nm light"
            )
        return Fit.failed(reason, names, fit.problem or Problem.OTHER)

    def reported(self, fit: Fit) -> Fit:
        """Return a fit with the Gaussian rate in place of its square, and with the `notes`."""
        if "gaussian_rate" in fit.values:
            rate = fit.estimate("gaussian_rate").square_root()
            fit = fit.with_estimates({"gaussian_rate": rate})
        return fit.noting(*self.notes)
