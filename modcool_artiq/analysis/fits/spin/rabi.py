"""Rabi flops: the bright probability against the length of a pulse."""

import dataclasses
import math
from collections.abc import Callable, Collection

import numpy as np
from numpy.typing import ArrayLike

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


def _decaying(time: Array, frequency: Array, rate: float) -> Array:
    return np.exp(-rate * time) * np.cos(math.tau * frequency * time)


def _thermal(time: Array, frequency: Array, spread: float) -> Array:
    # The mean over Rabi frequencies that fall linearly with a thermally distributed n.
    angle = math.tau * frequency * time
    return (np.exp(1j * angle) / (1 + 1j * angle * spread)).real


def fit_rabi(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    detection: Detection = Detection(),  # noqa: B008
    model: str = "decay",
    spread: float | None = None,
    profiled: Collection[str] | None = None,
) -> Fit:
    """Fit "rabi_frequency" (Hz) and "pi_time" (s) to the `bright` counts after each `time` (s).

    The flop begins at the probability "start", high or low, and dies away to "middle". The "decay"
    model has an exponential "decay_rate" (1/s). The "thermal" one is a warm ion's carrier: its
    frequency and π time are the ground state's, and the mean frequency is lower by the fraction
    "spread", η²n̄, which is fitted unless it is given. `profiled` is as in `fit_binomial`.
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
    frequencies = np.arange(slowest, fastest, 0.08 / longest)
    at, *counts = merged(t, k, n, _MOST_SEARCHED)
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

    def probability(at: Array, values: Array) -> Array:
        frequency, start, middle = values[:3]
        return middle + (start - middle) * shape(at, frequency, held.get(damping, values[-1]))

    fit = fit_binomial(
        probability,
        t,
        k,
        n,
        parameters=parameters,
        starts=starts,
        detection=detection,
        profiled=profiled,
    )
    frequency, (low, high) = fit.values["rabi_frequency"], fit.intervals["rabi_frequency"]
    return dataclasses.replace(
        fit,
        values={**fit.values, "pi_time": 0.5 / frequency},
        errors={**fit.errors, "pi_time": 0.5 * fit.errors["rabi_frequency"] / frequency**2},
        intervals={**fit.intervals, "pi_time": (0.5 / high, 0.5 / low)},
    )
