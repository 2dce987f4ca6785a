"""Fock populations and the hot tail, from a Rabi flop on a motional sideband.

Each resolved level n flops at its own frequency fₙ, and the tail so fast that it averages out:

    P(bright) = ½ + ½ Σₙ pₙ cos(2π fₙ t) Dₙ(t),    Dₙ = exp(−γt − (g t fₙ/f)²).

f is the frequency between n = 0 and 1. Dephasing gives the exponential rate γ. The Gaussian rate g
is a spread of f, as from the radial modes. On the red sideband n = 0 neither flops nor decays.
"""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import (
    Detection,
    Fit,
    Parameter,
    checked_scan,
    fit_binomial,
)
from modcool_artiq.coupling import sideband_elements
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_integer, check_number

__all__ = ["DECAYS", "MAX_LEVELS", "SIDEBANDS", "fit_sideband_flop"]

SIDEBANDS = ("blue", "red")
DECAYS = ("both", "exponential", "gaussian")
MAX_LEVELS = 12

# Until n = 0 ↔ 1 has turned by this angle the tail has not averaged out, so points are left out.
_SETTLING_ANGLE = 1.0
# A fitted frequency stays this near its start, since |1⟩ at f/√2 flops just as |0⟩ does at f.
_FREQUENCY_RANGE = 0.15
_MOST_FREQUENCIES = 4000
_FASTEST_DECAY = 30.0  # e-folds within the scan
_HOTTEST_TAIL = 0.5


def fit_sideband_flop(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    sideband: str = "blue",
    decay: str = "both",
    detection: Detection = Detection(),  # noqa: B008
    rabi_frequency: float | None = None,
    eta: float = 0.05,
    levels: int = 4,
    intervals: bool = True,
) -> Fit:
    """Fit the `bright` counts out of `shots` after sideband pulses of length `time` (s).

    The values are the populations "p0", "p1", ... of `levels` levels, and "tail" for all higher
    ones; "exponential_rate", "gaussian_rate" (1/s) or both, as `decay` says; and "rabi_frequency"
    (Hz, between n = 0 and 1) unless that is given. To find it, the lowest level that flops is
    taken to be the fullest of those that do. A cold ion hardly flops on the red sideband, so give
    it there. `eta` = 0 is the Lamb-Dicke limit. Without `intervals` the fit is much quicker.
    """
    if sideband not in SIDEBANDS:
        raise unknown("sideband", sideband, SIDEBANDS)
    if decay not in DECAYS:
        raise unknown("decay", decay, DECAYS)
    if rabi_frequency is not None:
        check_number("rabi_frequency", rabi_frequency, 1e-3, 1e9)
    levels = check_integer("levels", levels, 2, MAX_LEVELS)
    ratios = np.sqrt(np.arange(1.0, levels + 1))
    if check_number("eta", eta, 0, 0.5):
        ratios = sideband_elements(eta, levels, 1) / eta
    if sideband == "red":
        ratios = np.append(0, ratios[:-1])
    t, k, n = checked_scan(time, bright, shots, detection)
    if (t < 0).any():
        raise InputError(f"time must be 0 s or more, not {t.min():g}")

    populations = [*(f"p{level}" for level in range(levels)), "tail"]
    rates = [f"{name}_rate" for name in DECAYS[1:] if decay in (name, "both")]
    names = [*populations, *(["rabi_frequency"] if rabi_frequency is None else []), *rates]
    if (distinct := np.unique(t).size) < len(names):
        return Fit.failed(f"too few points: {distinct} times, and {len(names)} are needed", names)
    flop = _Flop(t, k, n, ratios, detection, names, rabi_frequency)
    fit = flop.fit("tail", ["tail", *names[levels + 1 :]] if intervals else [])
    if fit.curve is None:
        dark = sideband == "red" and fit.reason.startswith("no signal") and k.sum() > 0.9 * n.sum()
        reason = "no signal: the ion stays bright, as in the ground state or without 729 nm light"
        return Fit.failed(reason if dark else fit.reason, names)

    # A profile needs its population as a parameter, so each gets a fit of its own.
    parts = {name: flop.fit(name, [name]) if intervals else fit for name in populations[:-1]}
    values = {name: flop.best[name] for name in names}
    errors = {name: parts.get(name, fit).errors.get(name, math.nan) for name in names}
    ends = {name: parts.get(name, fit).intervals.get(name, (math.nan,) * 2) for name in names}
    if (name := "gaussian_rate") in values:
        errors[name] = math.sqrt(values[name] + errors[name]) - math.sqrt(values[name])
        ends[name] = math.sqrt(ends[name][0]), math.sqrt(ends[name][1])
        values[name] = math.sqrt(values[name])
    reason = fit.reason
    if values["tail"] > _HOTTEST_TAIL:
        reason = f"the ion is too hot: most of it lies above the {levels} levels that are fitted"
    return dataclasses.replace(
        fit, ok=not reason, reason=reason, values=values, errors=errors, intervals=ends
    )


class _Flop:
    """One scan, and the `best` values so far. In those, "gaussian_rate" is the rate's square."""

    def __init__(
        self,
        time: Array,
        bright: Array,
        shots: Array,
        ratios: Array,
        detection: Detection,
        names: list[str],
        frequency: float | None,
    ) -> None:
        self._ratios, self._detection = ratios[:, None], detection
        self._populations, others = names[: ratios.size + 1], names[ratios.size + 1 :]
        span = float(time.max())
        contrast = 1 - detection.bright_error - detection.dark_error
        signal = 2 * (bright / shots - detection.dark_error) / contrast - 1
        populations, frequency, rate = self._start(time, signal, shots, frequency)
        self.best = dict(zip(self._populations, populations.tolist(), strict=True))
        self.best |= {"rabi_frequency": frequency, "exponential_rate": 0.0, "gaussian_rate": 0.0}
        self.best[others[-1]] = rate**2 if others[-1] == "gaussian_rate" else rate
        low, high = frequency * (1 - _FREQUENCY_RANGE), frequency * (1 + _FREQUENCY_RANGE)
        ranges = {
            "rabi_frequency": Parameter(low, high, open_low=True, open_high=True),
            "exponential_rate": Parameter(0, _FASTEST_DECAY / span),
            "gaussian_rate": Parameter(0, _FASTEST_DECAY / span**2),
        }
        self._others = {name: ranges[name] for name in others}
        settled = (time == 0) | (math.tau * frequency * time >= _SETTLING_ANGLE)
        self._scan = time[settled], bright[settled], shots[settled]

    def fit(self, first: str, profiled: Collection[str]) -> Fit:
        """Fit with population `first` as a parameter, and update `best`.

        Each further population is a share of what the earlier ones leave, so that all lie from 0
        to 1 and sum to 1. The fullest comes last, and takes the rest.
        """
        order = sorted(self._populations, key=lambda name: (name != first, self.best[name]))
        places = [order.index(name) for name in self._populations]
        start = np.array([self.best[name] for name in order])
        shares = start / np.maximum(np.cumsum(start[::-1])[::-1], 1e-12)
        parameters = dict.fromkeys(order[:-1], Parameter(0, 1)) | self._others

        def unpack(values: Array) -> tuple[Array, dict[str, float]]:
            rest, populations = 1.0, []
            for share in [*values[: len(order) - 1].tolist(), 1.0]:
                populations.append(rest * share)
                rest *= 1 - share
            others = dict(zip(self._others, values[len(order) - 1 :].tolist(), strict=True))
            return np.array(populations)[places], others

        def model(time: Array, values: Array) -> Array:
            populations, others = unpack(values)
            waves = self._waves(time, *(fixed | others).values())
            return (1 + populations[:-1] @ waves + populations[-1] * (time == 0)) / 2

        fixed = {name: x for name, x in self.best.items() if name not in self._populations}
        fit = fit_binomial(
            model,
            *self._scan,
            parameters=parameters,
            starts=[*shares[:-1], *(self.best[name] for name in self._others)],
            detection=self._detection,
            profiled=profiled,
            undriven=None if self._ratios[0] else 1.0,
        )
        if fit.curve:
            populations, others = unpack(np.array([*fit.values.values()]))
            self.best |= dict(zip(self._populations, populations.tolist(), strict=True)) | others
        return fit

    def _waves(self, time: Array, frequency: float, rate: float, gaussian_square: float) -> Array:
        """Return each level's decaying cosine, shape (levels, points)."""
        scaled = self._ratios * time
        exponent = rate * time * (self._ratios != 0) + gaussian_square * scaled**2
        return np.cos(math.tau * frequency * scaled) * np.exp(-exponent)

    def _start(
        self, time: Array, signal: Array, shots: Array, frequency: float | None
    ) -> tuple[Array, float, float]:
        """Return the populations, frequency and decay rate of the best-fitting thermal state."""
        span, times = float(time.max()), np.unique(time)
        frequencies = np.array([frequency])
        if frequency is None:
            nyquist = 0.5 / float(np.median(np.diff(times)))
            frequencies = np.arange(4, min(16 * span * nyquist, _MOST_FREQUENCIES)) / (16 * span)
        nbars = np.array([[0.01], [0.1], [0.3], [0.7], [1.5], [3.0]])
        thermal = (nbars / (nbars + 1)) ** np.arange(self._ratios.size) / (nbars + 1)
        weighted = shots * (time > 0)
        candidates = []
        for trial in frequencies.tolist():
            for rate in (0.3 / span, 2 / span):
                curves = thermal @ self._waves(time, trial, rate, 0.0)
                overlap, norm = curves @ (weighted * signal), curves**2 @ weighted
                size = np.clip(overlap / np.maximum(norm, 1e-12), 0.01, 1)
                gains = size * (2 * overlap - size * norm)
                row = int(gains.argmax())
                candidates.append((gains[row], size[row] * thermal[row], trial, rate))
        _, populations, frequency, rate = max(candidates, key=lambda candidate: candidate[0])
        return np.append(populations, 1 - populations.sum()), frequency, rate
