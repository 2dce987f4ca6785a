"""Fock populations and the hot tail, from a Rabi flop on a motional sideband.

The flop is that of `thermal_flop`, but each of the lowest levels has a population of its own. The
tail, which is all the rest, falls off as a thermal state does, at a temperature that is fitted too.
A tail makes the flop drop at once, whereas lost contrast shifts the level about which it swings.
"""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter, Problem, fit_binomial
from modcool_artiq.analysis.fits.motion.thermal_flop import DECAYS, HOTTEST, Counts, Flop
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_integer

__all__ = ["DECAYS", "MAX_LEVELS", "SIDEBANDS", "fit_sideband_flop"]

SIDEBANDS = ("blue", "red")
MAX_LEVELS = 12

# A fitted frequency stays this near its start, since |1⟩ at f/√2 flops just as |0⟩ does at f.
_FREQUENCY_RANGE = 1.3
HOTTEST_TAIL = 0.5
_SHAPE = "tail_shape"  # log(1 + the tail's mean above its lowest level)
_COLDEST_SHAPE = math.log(1.05)
# A tail has not yet moved while n = 0 ↔ 1 has turned by less than this angle.
_EARLY_ANGLE = 0.05


def fit_sideband_flop(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    sideband: str = "blue",
    decay: str = "both",
    detection: Detection = Detection(),  # noqa: B008
    rabi_frequency: float | None = None,
    contrast: float | None = None,
    eta: float = 0.05,
    levels: int = 4,
    intervals: bool = True,
) -> Fit:
    """Fit the `bright` counts out of `shots` after sideband pulses of length `time` (s).

    The values are the populations "p0", "p1", ... of `levels` levels, and "tail" for all higher
    ones; "exponential_rate", "gaussian_rate" (1/s) or both, as `decay` says; the probability at the
    "start"; and "contrast" and "rabi_frequency" (Hz, between n = 0 and 1) unless they are given. To
    find that frequency, the lowest level that flops is taken to be the fullest of those that do. A
    cold ion hardly flops on the red sideband, so give it there. `eta` = 0 is the Lamb-Dicke limit.
    Without `intervals` the fit is much quicker.
    """
    if sideband not in SIDEBANDS:
        raise unknown("sideband", sideband, SIDEBANDS)
    levels = check_integer("levels", levels, 2, MAX_LEVELS)
    flop = Flop((time, bright, shots), sideband, decay, detection, eta, rabi_frequency, contrast)
    populations = [*(f"p{level}" for level in range(levels)), "tail"]
    names = [*populations, *flop.names]
    if failed := flop.too_few(names):
        return failed
    state = _State(flop, populations)
    profiled = ["tail", *flop.names] if intervals else []
    fit = state.fit("tail", profiled)
    if fit.curve is None:
        return flop.failure(fit, names)
    fit = state.reweighted(fit, profiled)

    # A profile needs its population as a parameter, so each gets a fit of its own.
    parts = {name: state.fit(name, [name]) if intervals else fit for name in populations[:-1]}
    values = {name: state.best[name] for name in names}
    errors = {name: parts.get(name, fit).errors.get(name, math.nan) for name in names}
    ends = {name: parts.get(name, fit).intervals.get(name, (math.nan,) * 2) for name in names}
    if math.tau * state.best["rabi_frequency"] * flop.scan[0].min() > _EARLY_ANGLE:
        flop.notes.append(
            "with no point at zero pulse length, lost contrast and a hot tail cannot be told "
            "apart, and the intervals allow for either"
        )
    if values["tail"] > HOTTEST_TAIL:
        reason = f"the ion is too hot: most of it lies above the {levels} levels that are fitted"
        fit = fit.refused(Problem.TOO_HOT, reason)
    return flop.reported(dataclasses.replace(fit, values=values, errors=errors, intervals=ends))


class _State:
    """The `best` values so far of one flop."""

    def __init__(self, flop: Flop, populations: list[str]) -> None:
        self._flop, self._populations, self._scan = flop, populations, flop.scan
        starts = flop.starts()
        # A cold ion's flop that dies quickly looks at first like a hot ion's at a lower frequency.
        coldest = min(starts, key=lambda start: start["nbar"])
        thermal = starts[0] | flop.fit_thermal([], [starts[0], coldest]).values
        thermal = thermal if math.isfinite(thermal["nbar"]) else starts[0]
        frequency = thermal["rabi_frequency"]
        self._others = flop.parameters((frequency / _FREQUENCY_RANGE, frequency * _FREQUENCY_RANGE))
        self._others[_SHAPE] = Parameter(_COLDEST_SHAPE, math.log(1 + HOTTEST))
        shares = flop.thermal(thermal["nbar"])[: len(populations) - 1]
        self._starts = []
        for hot, nbar in ((0.0, thermal["nbar"]), (0.02, 8.0), (0.1, 50.0)):
            cold = ((1 - hot) * shares).tolist()
            start = dict(zip(populations, [*cold, 1 - sum(cold)], strict=True))
            self._starts.append(thermal | start | {_SHAPE: math.log1p(nbar)})
        self.best = self._starts[0]

    def reweighted(self, plain: Fit, profiled: Collection[str]) -> Fit:
        """Fit the tail again if the drive is noisy, and keep the points' new weights."""

        def refit(scan: Counts) -> Fit:
            self._scan = scan
            fit = self.fit("tail", profiled)
            self._scan = scan if fit.curve else self._flop.scan
            return fit

        return self._flop.reweighted(plain, refit)

    def fit(self, first: str, profiled: Collection[str]) -> Fit:
        """Fit with population `first` as a parameter, and update `best`.

        Each further population is a share of what the earlier ones leave, so that all lie from 0
        to 1 and sum to 1. The fullest comes last, and takes the rest.
        """
        flop, levels = self._flop, len(self._populations) - 1
        order = sorted(self._populations, key=lambda name: (name != first, self.best[name]))
        places = [order.index(name) for name in self._populations]

        def pack(values: dict[str, float]) -> list[float]:
            start = np.array([values[name] for name in order])
            shares = start / np.maximum(np.cumsum(start[::-1])[::-1], 1e-12)
            return [*shares[:-1], *(values[name] for name in self._others)]

        def unpack(values: Array) -> tuple[Array, dict[str, float]]:
            rest, populations = 1.0, []
            for share in [*values[:levels].tolist(), 1.0]:
                populations.append(rest * share)
                rest *= 1 - share
            others = dict(zip(self._others, values[levels:].tolist(), strict=True))
            return np.array(populations)[places], others

        def model(time: Array, values: Array) -> Array:
            populations, others = unpack(values)
            shares = populations[-1] * flop.thermal(math.expm1(others[_SHAPE]), levels)
            shares[:levels] = populations[:-1]
            return flop.probability(time, shares, others)

        fit = fit_binomial(
            model,
            *self._scan,
            parameters=dict.fromkeys(order[:-1], Parameter(0, 1)) | self._others,
            starts=[*map(pack, self._starts)],
            detection=flop.detection,
            profiled=profiled,
        )
        if fit.curve:
            populations, others = unpack(np.array([*fit.values.values()]))
            found = dict(zip(self._populations, populations.tolist(), strict=True))
            self.best = self.best | found | others
            self._starts[0] = self.best
        return fit
