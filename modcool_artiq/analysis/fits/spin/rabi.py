"""Rabi flops: the bright probability against the length of a pulse."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.initial_guesses import linear_starts, merged, spacing
from modcool_artiq.analysis.fits.likelihood import (
    Detection,
    Fit,
    Parameter,
    checked_scan,
    fit_binomial,
)
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "fit_rabi"]

MODELS = ("decay", "thermal")
_MOST_CYCLES, _MOST_SEARCHED = 250, 2000
_SHOWN = 3.0  # the errors by which a dead time must differ from zero
_STEEP = 10.0
_LATE = 0.25  # A scan lacks the short pulses if its first is this share of its longest.
_LONGEST_DEAD = 0.25  # cycles; half of one would only turn the flop upside down
# The deviance by which a frequency must beat those of the neighbouring fringes: three errors.
_DECISIVE = 9.0


def _decaying(time: Array, frequency: Array, rate: float) -> Array:
    return np.exp(-rate * time) * np.cos(math.tau * frequency * time)


def _thermal(time: Array, frequency: Array, spread: float) -> Array:
    # The mean over Rabi frequencies that fall linearly with a thermally distributed n.
    angle = math.tau * frequency * time
    return (np.exp(1j * angle) / (1 + 1j * angle * spread)).real


def _lit(time: Array, dead: float) -> Array:
    """Return how long the light is on. A length of zero is no pulse at all."""
    return np.maximum(time - dead, 0) * (time > 0)


def _possible(probability: Array, detection: Detection) -> Array:
    """Fold back, steeply, a flop that swings past what counts can show.

    Merely cut off there, it would pass for a wider trough, and gain by any chance run of zeros.
    """
    if detection.averaged:
        return probability
    never, always = detection.observed([0, 1])
    low, high = (np.array([0, 1]) - never) / (always - never)
    cut = np.clip(probability, low, high)
    return np.asarray(cut + np.clip(_STEEP * (cut - probability), -0.5, 0.5))


def _judged_by_fringes(fit: Fit, time: Array, refit: Callable[[dict[str, float]], Fit]) -> Fit:
    """Refuse a flop whose points fit as well with half a cycle or a whole one more, or less.

    Points that all lie late show the flop's phase, but hardly how many cycles went before.
    """
    if not fit.ok:
        return fit
    frequency, start = fit.values["rabi_frequency"], fit.values["start"]
    half_cycle = 0.5 / float(np.median(time[time > 0]))
    # Half a cycle more goes with a flop that starts from the other side.
    flipped = 2 * fit.values["middle"] - start
    rivals = [
        refit(fit.values | {"rabi_frequency": frequency + halves * half_cycle, "start": level})
        for halves, level in ((-2, start), (-1, flipped), (1, flipped), (2, start))
    ]
    rivals = [
        rival
        for rival in rivals
        if abs(rival.values["rabi_frequency"] - frequency) > half_cycle / 2
        and rival.deviance < fit.deviance + _DECISIVE * max(fit.scatter, 1) ** 2
    ]
    if not rivals:
        return fit
    other = min(rivals, key=lambda rival: rival.deviance).values["rabi_frequency"]
    reason = (
        f"the number of cycles is open: {value_text(other, None, 'Hz', 4)} fits about as well as "
        f"{value_text(frequency, None, 'Hz', 4)}; scan shorter pulses too"
    )
    return dataclasses.replace(fit, ok=False, reason=reason)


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
    model has an exponential "decay_rate" (1/s). The "thermal" one is a warm ion's carrier: its
    frequency and π time are the ground state's, and the mean frequency is lower by the fraction
    "spread", η²n̄, which is fitted unless it is given. `profiled` is as in `fit_binomial`.

    Each pulse may be short of its length by a "dead_time" (s), as an AOM's rise makes it, and the
    π time includes that. Unless it is given, it is fitted if the flop shows one, and else is zero.
    A scan that lacks the short pulses cannot show one, so there it is always fitted.
    """
    if model not in MODELS:
        raise unknown("Rabi model", model, MODELS)
    if spread is not None and model != "thermal":
        raise InputError(f"only the thermal model has a spread, not {model!r}")
    t, k, n = checked_scan(time, bright, shots, detection)
    if (t < 0).any():
        raise InputError(f"a pulse time must be 0 or more, not {t.min():g}")
    step = spacing(t)
    longest = max(t.max(initial=0), step)
    slowest, fastest = 0.1 / longest, min(0.5 / step, _MOST_CYCLES / longest)
    shape: Callable[[Array, Array, float], Array]
    if model == "decay":
        shape, damping, most = _decaying, "decay_rate", 2 / step
        dampings = np.array([0.1, 1.5, 6]) / longest
    else:
        shape, damping, most = _thermal, "spread", 1.0
        dampings = np.array([0.005, 0.04, 0.2])
    held = {} if spread is None else {damping: check_number("spread", spread, 0, 1)}
    dead = check_number("dead_time (s)", 0.0 if dead_time is None else dead_time, -longest, longest)
    frequencies = np.arange(slowest, fastest, 0.08 / longest)
    at, *counts = merged(_lit(t, dead), k, n, _MOST_SEARCHED)
    starts = [
        (frequencies[row], middle + swing, middle, value)[: 4 - len(held)]
        for value in held.values() or dampings
        for row, middle, swing in linear_starts(shape(at, frequencies[:, None], value), *counts)
    ]
    parameters = {
        "rabi_frequency": Parameter(slowest, fastest, open_low=True, open_high=True),
        "start": Parameter(0, 1),
        "middle": Parameter(0, 1),
        **({} if held else {damping: Parameter(0, most)}),
    }

    def fit_of(ranges: dict[str, Parameter], near: ArrayLike, names: Collection[str] | None) -> Fit:
        def probability(at: Array, values: Array) -> Array:
            v = {"dead_time": dead, **held, **dict(zip(ranges, values.tolist(), strict=True))}
            if "pi_time" in v:
                v["dead_time"] = v["pi_time"] - 0.5 / v["rabi_frequency"]
            wave = shape(_lit(at, v["dead_time"]), values[0], v[damping])
            return _possible(v["middle"] + (v["start"] - v["middle"]) * wave, detection)

        options: dict[str, Any] = {"detection": detection, "profiled": names}
        return fit_binomial(probability, t, k, n, parameters=ranges, starts=near, **options)

    fit = fit_of(parameters, starts, profiled)
    fit = _judged_by_fringes(fit, t, lambda near: fit_of(parameters, [[*near.values()]], []))
    if not fit.ok and t.size > 2 * _MOST_CYCLES and fastest < 0.5 / step:
        note = f"only {_MOST_CYCLES} cycles are searched; of a longer flop, fit the beginning"
        fit = dataclasses.replace(fit, notes=(*fit.notes, note))
    if dead_time is not None or fit.curve is None:
        return _with_pi_time(fit, dead)
    frequency, *others = fit.values.values()
    reach = min(_LONGEST_DEAD / frequency, longest / 2)
    delayed = parameters | {"dead_time": Parameter(-reach, reach, open_low=True, open_high=True)}
    # Each start keeps the phase of the flop's later part.
    near = [(frequency / (1 - d / longest), *others, d) for d in (0, reach / 2, -reach / 2)]
    late = fit_of(delayed, near, [])
    # The error of a late window's frequency would rest on the phase at zero, which nobody has seen.
    lacks_short_pulses = t[t > 0].min() > _LATE * longest
    if not (
        lacks_short_pulses or abs(late.values["dead_time"]) > _SHOWN * late.errors["dead_time"]
    ):
        return _with_pi_time(fit, 0.0)
    names = None if profiled is None else [*profiled, "dead_time"]
    late = fit_of(delayed, [[*late.values.values()]], names)
    # An error that few points have measured is itself in doubt, which only the interval knows.
    lost, ends = late.values["dead_time"], late.intervals["dead_time"]
    if lacks_short_pulses:
        if not fit.ok:
            return _with_pi_time(fit, 0.0)
        note = "without short pulses the frequency depends on any dead time, so that is fitted too"
        if not late.ok:
            reason = "the dead time is open, and with it the frequency; scan shorter pulses too"
            late = dataclasses.replace(late, reason=f"{reason}, or give --dead-time")
    elif abs(lost) > _SHOWN / 1.96 * abs(lost - ends[lost < 0]):
        note = "the flop does not start at zero length, so a dead time is fitted"
        if model != "thermal":
            note += "; a warm ion looks alike, and needs the thermal model"
    else:
        return _with_pi_time(fit, 0.0)
    late = _judged_by_fringes(late, t, lambda near: fit_of(delayed, [[*near.values()]], []))
    # The π time is known better than either of its parts, so it gets a fit of its own.
    common = [*late.values.values()][:-1]
    timed = parameters | {"pi_time": Parameter(0, 1.5 / late.values["rabi_frequency"])}
    pi = fit_of(timed, [[*common, 0.5 / common[0] + lost]], ["pi_time"])
    late = dataclasses.replace(late, notes=(*late.notes, note))
    return _with(late, pi.values["pi_time"], pi.errors["pi_time"], pi.intervals["pi_time"])


def _with_pi_time(fit: Fit, dead: float) -> Fit:
    frequency, (low, high) = fit.values["rabi_frequency"], fit.intervals["rabi_frequency"]
    error = 0.5 * fit.errors["rabi_frequency"] / frequency**2
    return _with(fit, 0.5 / frequency + dead, error, (0.5 / high + dead, 0.5 / low + dead))


def _with(fit: Fit, pi_time: float, error: float, interval: tuple[float, float]) -> Fit:
    return dataclasses.replace(
        fit,
        values={**fit.values, "pi_time": pi_time},
        errors={**fit.errors, "pi_time": error},
        intervals={**fit.intervals, "pi_time": interval},
    )
