"""Rabi flops: the bright probability against the length of a pulse.

The *dead time* is the time by which each pulse falls short of its length, as an AOM's rise makes
it. It shifts the whole flop, so it can be told from the frequency only by the short pulses.

Fits are compared by their *deviance*, −2 ln L, and a fit's `scatter` is the root of its reduced χ².
A value is *open* if the data do not decide it. A fit whose `curve` is None has found no flop.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.counts import Array, Counts, Detection, checked_scan
from modcool_artiq.analysis.fits.initial_guesses import best_matches, spacing
from modcool_artiq.analysis.fits.likelihood import (
    Fit,
    FittedValue,
    Parameter,
    Problem,
    fit_binomial,
)
from modcool_artiq.analysis.fits.scatter import SIGMAS_IN_INTERVAL
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_rabi"]

MODELS = ("decay", "thermal")

# The fewest and the most cycles that the scan may hold. The upper limit keeps the search quick.
_FEWEST_CYCLES = 0.1
_MOST_CYCLES = 250
# The search for first guesses uses at most this many points.
_MOST_SEARCHED_POINTS = 2000
# Neighbouring frequencies of that search differ by this many cycles over the whole scan.
_SEARCH_STEP = 0.08
# The search tries a weak, a middling and a strong damping. For the "decay" model these are e-folds
# within the scan, and for the "thermal" model they are values of η²n̄.
_GUESSED_E_FOLDS = (0.1, 1.5, 6)
_GUESSED_SPREADS = (0.005, 0.04, 0.2)
# A flop that lost more e-folds than this from one point to the next could not be seen.
_MOST_E_FOLDS_PER_STEP = 2

# A dead time is reported if it differs from zero by this many errors.
_DEAD_TIME_SIGMAS = 3.0
# The longest dead time, in cycles. Half a cycle would only turn the flop upside down.
_LONGEST_DEAD_TIME = 0.25
# The longest π time, in cycles. It is far beyond half a cycle and the longest dead time.
_LONGEST_PI_TIME = 1.5
# A scan lacks the short pulses if its first is longer than this share of its longest.
_LATE = 0.25
# The deviance, (3σ)², by which a frequency must beat those with half a cycle or one more or less.
_DECISIVE = 9.0
# A model whose chance of reading bright would leave 0 to 1 is reflected back with this slope, and
# by at most this probability.
_FOLD_SLOPE = 10.0
_DEEPEST_FOLD = 0.5

_OPEN_DEAD_TIME = (
    "the dead time is open, and with it the frequency; scan shorter pulses too, or give --dead-time"
)


def fit_rabi(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    detection: Detection = Detection(),  # noqa: B008
    model: str = "decay",
    spread: float | None = None,
    dead_time: float | None = None,
    profiled: Collection[str] | None = None,
) -> Fit:
    """Fit "rabi_frequency" (Hz) and "pi_time" (s) to the `bright` counts after each `time` (s).

    The flop begins at the probability "start", high or low, and dies away to "middle". The "decay"
    model has an exponential "decay_rate" (1/s). The "thermal" one is a warm ion's carrier. Its
    frequency and π time are the ground state's, and the mean frequency is lower by the fraction
    "spread", η²n̄, which is fitted unless it is given.

    The π time includes any "dead_time" (s). Unless that is given, it is fitted if the flop shows
    one, and else is zero. A scan that lacks the short pulses cannot show one, so there it is always
    fitted. Intervals are found for the values named in `profiled`, or for all if that is None.
    """
    if model not in MODELS:
        raise unknown("Rabi model", model, MODELS)
    if spread is not None and model != "thermal":
        raise InputError(f"only the thermal model has a spread, not {model!r}")
    counts = checked_scan(time, bright, shots, detection)
    if (counts.x < 0).any():
        raise InputError(f"a pulse time must be 0 or more, not {counts.x.min():g}")

    fitter = _RabiFitter(counts, detection, model, spread, dead_time)
    fit = fitter.fit(fitter.parameters, fitter.guesses(), profiled)
    fit = _refused_if_cycles_are_open(fitter, fitter.parameters, fit)
    if not fit.ok and fitter.may_miss_fast_flops:
        fit = fit.noting(
            f"only {_MOST_CYCLES} cycles are searched; of a longer flop, fit the beginning"
        )
    if dead_time is None and fit.curve is not None:
        delayed = _fit_with_dead_time(fitter, fit, profiled)
        if delayed is not None:
            return delayed
    return _with_pi_time(fit, fitter.dead_time)


class _RabiFitter:
    """One scan of a flop, and its model.

    `parameters` has the range of each fitted value, apart from a dead time. The model's damping is
    a "decay_rate" or a "spread", η²n̄. `longest` is the longest pulse in s.
    """

    def __init__(
        self,
        counts: Counts,
        detection: Detection,
        model: str,
        spread: float | None,
        dead_time: float | None,
    ) -> None:
        self.counts = counts
        self.is_thermal = model == "thermal"
        self._detection = detection
        step = spacing(counts.x)
        self.longest = max(counts.x.max(initial=0), step)

        nyquist = 0.5 / step
        fastest = min(nyquist, _MOST_CYCLES / self.longest)
        # Whether the points could show a faster flop than any that is searched.
        self.may_miss_fast_flops = fastest < nyquist and counts.x.size > 2 * _MOST_CYCLES
        self.parameters = {
            # `open_low` and `open_high` say that only the search stops at these ends. A fit whose
            # 95 % interval reaches either is marked as not `ok`.
            "rabi_frequency": Parameter(
                _FEWEST_CYCLES / self.longest, fastest, open_low=True, open_high=True
            ),
            "start": Parameter(0, 1),
            "middle": Parameter(0, 1),
        }
        self._held: dict[str, float] = {}  # The values that hold wherever they are not fitted.
        if not self.is_thermal:
            self.parameters["decay_rate"] = Parameter(0, _MOST_E_FOLDS_PER_STEP / step)
            self._dampings = [{"decay_rate": folds / self.longest} for folds in _GUESSED_E_FOLDS]
        elif spread is None:
            self.parameters["spread"] = Parameter(0, 1)
            self._dampings = [{"spread": guess} for guess in _GUESSED_SPREADS]
        else:
            self._held["spread"] = check_number("spread", spread, 0, 1)
            self._dampings = [{"spread": self._held["spread"]}]
        self.dead_time = 0.0
        if dead_time is not None:
            self.dead_time = check_number("dead_time (s)", dead_time, -self.longest, self.longest)
        self._held["dead_time"] = self.dead_time

    def guesses(self) -> list[dict[str, float]]:
        """Return first guesses of `parameters`, from a search over frequencies and dampings."""
        allowed = self.parameters["rabi_frequency"]
        frequencies = np.arange(allowed.low, allowed.high, _SEARCH_STEP / self.longest)
        lit = self.counts._replace(x=_time_lit(self.counts.x, self.dead_time))
        searched = lit.merged(_MOST_SEARCHED_POINTS)
        guesses = []
        for damping in self._dampings:
            shapes = self._oscillation(searched.x, frequencies[:, None], damping)
            for row, middle, swing in best_matches(shapes, searched):
                levels = {"start": middle + swing, "middle": middle}
                guesses.append({"rabi_frequency": frequencies[row], **levels, **damping})
        return guesses

    def fit(
        self,
        parameters: Mapping[str, Parameter],
        guesses: list[dict[str, float]],
        profiled: Collection[str] | None,
    ) -> Fit:
        """Fit `parameters`, which are the model's own and perhaps a "dead_time" or a "pi_time"."""

        def probability(time: Array, fitted: Array) -> Array:
            values = self._held | dict(zip(parameters, fitted.tolist(), strict=True))
            frequency = values["rabi_frequency"]
            if "pi_time" in values:
                values["dead_time"] = values["pi_time"] - 0.5 / frequency
            wave = self._oscillation(_time_lit(time, values["dead_time"]), frequency, values)
            flop = values["middle"] + (values["start"] - values["middle"]) * wave
            return _folded_back(flop, self._detection)

        return fit_binomial(
            probability,
            *self.counts,
            parameters=parameters,
            starts=[[guess[name] for name in parameters] for guess in guesses],
            detection=self._detection,
            profiled=profiled,
        )

    def _oscillation(
        self, time: Array, frequency: Array | float, damping: Mapping[str, float]
    ) -> Array:
        """Return the damped cosine, which is 1 at a time of 0."""
        angle = math.tau * frequency * time
        if self.is_thermal:
            # This is the mean of cos(angle × (1 − η²n)) over an exponential distribution of n.
            return np.asarray((np.exp(1j * angle) / (1 + 1j * angle * damping["spread"])).real)
        return np.asarray(np.exp(-damping["decay_rate"] * time) * np.cos(angle))


def _time_lit(time: Array, dead_time: float) -> Array:
    """Return how long the light is on. A length of zero is no pulse, whatever the dead time."""
    return np.where(time > 0, np.maximum(time - dead_time, 0), 0)


def _folded_back(probability: Array, detection: Detection) -> Array:
    """Return the probability of being bright, reflected steeply where it is impossible.

    It is impossible where the chance of reading bright would be below 0 or above 1. A flop that was
    merely clipped there would have a flat, wider trough, and the fit would favour that wherever
    several points happen to have no bright shot.
    """
    if detection.averaged:
        return probability
    # These two probabilities of being bright would never and always read bright.
    lowest = -detection.dark_error / detection.contrast
    highest = (1 - detection.dark_error) / detection.contrast
    cut = np.clip(probability, lowest, highest)
    fold = np.clip(_FOLD_SLOPE * (cut - probability), -_DEEPEST_FOLD, _DEEPEST_FOLD)
    return np.asarray(cut + fold)


def _refused_if_cycles_are_open(
    fitter: _RabiFitter, parameters: Mapping[str, Parameter], fit: Fit
) -> Fit:
    """Refuse a flop whose points fit as well with half a cycle or a whole one more, or less.

    Points that all lie late show the flop's phase, but hardly how many cycles went before.
    """
    if not fit.ok:
        return fit
    time = fitter.counts.x
    frequency = fit.values["rabi_frequency"]
    # This much more frequency adds half a cycle before the scan's middle point.
    half_cycle = 0.5 / float(np.median(time[time > 0]))
    nearly_as_good = fit.deviance + _DECISIVE * max(fit.scatter, 1) ** 2
    rivals = []
    for halves in (-2, -1, 1, 2):
        guess = fit.values | {"rabi_frequency": frequency + halves * half_cycle}
        if halves % 2 == 1:  # Half a cycle more goes with a flop that starts from the other side.
            guess["start"] = 2 * guess["middle"] - guess["start"]
        rival = fitter.fit(parameters, [guess], profiled=[])
        is_another_fringe = abs(rival.values["rabi_frequency"] - frequency) > half_cycle / 2
        if is_another_fringe and rival.deviance < nearly_as_good:
            rivals.append(rival)
    if not rivals:
        return fit
    other = min(rivals, key=lambda rival: rival.deviance).values["rabi_frequency"]
    return fit.refused(
        Problem.UNDETERMINED,
        f"the number of cycles is open: {value_text(other, None, 'Hz', 4)} fits about as well as "
        f"{value_text(frequency, None, 'Hz', 4)}; scan shorter pulses too",
    )


def _fit_with_dead_time(
    fitter: _RabiFitter, plain: Fit, profiled: Collection[str] | None
) -> Fit | None:
    """Return the fit with a free dead time, or None if the `plain` fit without one should stand."""
    time = fitter.counts.x
    # Without short pulses, the plain fit's error rests on a phase at zero that nobody has seen.
    lacks_short_pulses = time[time > 0].min() > _LATE * fitter.longest
    if lacks_short_pulses and not plain.ok:
        return None

    frequency = plain.values["rabi_frequency"]
    most = min(_LONGEST_DEAD_TIME / frequency, fitter.longest / 2)
    allowed = Parameter(-most, most, open_low=True, open_high=True)
    parameters = fitter.parameters | {"dead_time": allowed}
    guesses = []
    for dead_time in (0, most / 2, -most / 2):
        # Each guess keeps the phase of the flop's later part.
        faster = frequency / (1 - dead_time / fitter.longest)
        guesses.append(plain.values | {"rabi_frequency": faster, "dead_time": dead_time})
    # A first fit without intervals shows whether the slower one with them is needed.
    quick = fitter.fit(parameters, guesses, profiled=[])
    if lacks_short_pulses and quick.curve is None:  # The points cannot bear one more parameter.
        return _with_pi_time(plain.refused(Problem.UNDETERMINED, _OPEN_DEAD_TIME), 0.0)
    may_show = abs(quick.values["dead_time"]) > _DEAD_TIME_SIGMAS * quick.errors["dead_time"]
    if not (lacks_short_pulses or may_show):
        return None

    if profiled is not None:
        profiled = [*profiled, "dead_time"]
    fit = fitter.fit(parameters, [quick.values], profiled)
    if lacks_short_pulses:
        note = "without short pulses the frequency depends on any dead time, so that is fitted too"
        if not fit.ok:
            problem = Problem.MISFIT if fit.misfit else Problem.UNDETERMINED
            fit = fit.refused(problem, _OPEN_DEAD_TIME)
    elif _differs_from_zero(fit.estimate("dead_time")):
        note = "the flop does not start at zero length, so a dead time is fitted"
        if not fitter.is_thermal:
            note += "; a warm ion looks alike, and needs the thermal model"
    else:
        return None
    fit = _refused_if_cycles_are_open(fitter, parameters, fit)
    return fit.noting(note).with_estimates({"pi_time": _fitted_pi_time(fitter, fit)})


def _differs_from_zero(dead_time: FittedValue) -> bool:
    """Whether a dead time surely is not zero, judged by the side of its interval that faces zero.

    An error that few points have measured is itself in doubt, which only the interval knows.

    That side's length over 1.96 is therefore used as the error.
    """
    low, high = dead_time.interval
    end_towards_zero = high if dead_time.value < 0 else low
    error = abs(dead_time.value - end_towards_zero) / SIGMAS_IN_INTERVAL
    return abs(dead_time.value) > _DEAD_TIME_SIGMAS * error


def _fitted_pi_time(fitter: _RabiFitter, delayed: Fit) -> FittedValue:
    """Return the π time of a flop with a dead time, from a fit that has it as a parameter.

    It is known better than either of its parts, the half cycle and the dead time.
    """
    frequency = delayed.values["rabi_frequency"]
    parameters = fitter.parameters | {"pi_time": Parameter(0, _LONGEST_PI_TIME / frequency)}
    guess = delayed.values | {"pi_time": 0.5 / frequency + delayed.values["dead_time"]}
    return fitter.fit(parameters, [guess], profiled=["pi_time"]).estimate("pi_time")


def _with_pi_time(fit: Fit, dead_time: float) -> Fit:
    """Return a fit with the π time that follows from its frequency and a known `dead_time`."""
    frequency, error, (low, high) = fit.estimate("rabi_frequency")
    pi_time = FittedValue(
        value=0.5 / frequency + dead_time,
        error=0.5 * error / frequency**2,
        interval=(0.5 / high + dead_time, 0.5 / low + dead_time),
    )
    return fit.with_estimates({"pi_time": pi_time})
