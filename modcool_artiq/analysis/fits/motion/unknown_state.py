"""The sideband flop of a state about which nothing is known beforehand, as in a lab's own file.

On the blue sideband, level n flops √(n + 1) times as fast as the ground state. Unless the Rabi
frequency is given, a flop therefore cannot tell a Fock state from the ground state.

*Free populations* are fitted one by one for the lowest levels, with no thermal state assumed. A
*reading* of a flop is a choice of the level that gives its strongest oscillation. A fit's `scatter`
is the root of its reduced χ², so scatter² × degrees of freedom stands for its *deviance*, −2 ln L.
"""

import math
from functools import partial
from typing import NamedTuple, Protocol, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.counts import Detection
from modcool_artiq.analysis.fits.likelihood import Fit, FittedValue, Problem
from modcool_artiq.analysis.fits.motion.sideband import SIDEBANDS, fit_sideband_flop
from modcool_artiq.analysis.fits.motion.thermal_flop import fit_thermal_flop, with_populations
from modcool_artiq.analysis.fits.scatter import SIGNIFICANT

# The p-value at which free populations beat a thermal state.
_NOT_THERMAL = 0.01
# The deviance by which a lower Rabi frequency must be better. It is as much as (3.5σ)², since
# several frequencies are tried and any of them may win by chance.
_DECISIVE = 12.0
# A frequency from a poor fit is a little off, so each rival is tried at these factors on it.
_RETUNINGS = (0.995, 1.0, 1.005)
# This many Fock levels are tried against a thermal state.
_LEVELS = 4
# On each sideband: the lowest level that flops, and the factor by which level n is faster.
_LOWEST_LEVEL = {"blue": 0, "red": 1}
_SPEED_UP = {"blue": "√(n + 1)", "red": "√n"}


class FlopOptions(TypedDict):
    """The keywords that are passed on to `fit_sideband_flop` and `fit_thermal_flop`."""

    sideband: str
    detection: Detection
    rabi_frequency: float | None
    contrast: float | None
    eta: float


class _PopulationFit(Protocol):
    """A fit of free populations to the flop in hand, which can be repeated at another frequency."""

    def __call__(self, *, rabi_frequency: float, intervals: bool) -> Fit: ...


class _Reading(NamedTuple):
    """The `scatter` that is left if the strongest oscillation is that of `level`."""

    scatter: float
    rabi_frequency: float
    level: int


def fit_state(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    model: str,
    levels: int,
    **options: Unpack[FlopOptions],
) -> Fit:
    """Fit free populations to a flop, and add "nbar" if a thermal state describes it as well.

    `time` is in s, and `model` is the kind of decay. The lowest `levels` get a population each.
    "nbar" is NaN if no thermal state will do. The values are those of `fit_sideband_flop`.
    """
    fit_free = partial(
        fit_sideband_flop, time, bright, shots, decay=model, levels=levels, **options
    )
    fit = fit_free()
    if fit.curve is None:
        return fit.with_estimates({"nbar": FittedValue()})
    freedom = np.size(time) - len(fit.values)

    thermal = fit_thermal_flop(time, bright, shots, decay=model, **options)
    nbar = FittedValue()
    if not thermal.ok:
        nbar_notes = []
    elif not _is_as_good(thermal, fit, levels, freedom):
        nbar_notes = ["no thermal state describes the flop as well, so there is no nbar"]
    elif fit.ok or fit.problem in (Problem.MISFIT, Problem.TOO_HOT):
        nbar = thermal.estimate("nbar")
        nbar_notes = ["nbar is that of the likeliest thermal state"]
    else:
        fit = with_populations(thermal, levels)
        nbar = thermal.estimate("nbar")
        nbar_notes = [
            "the flop does not resolve single levels, so the state is taken to be thermal"
        ]

    if options["rabi_frequency"] is None:
        sideband = options["sideband"]
        readings = _better_readings(fit, fit_free, sideband, levels, freedom)
        if readings:
            fit = _refused_for(fit, readings)
            nbar = FittedValue()
            nbar_notes = []
        fit = fit.noting(_assumption(sideband))
    return fit.with_estimates({"nbar": nbar}).noting(*nbar_notes)


def fit_thermal_state(
    time: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    model: str,
    **options: Unpack[FlopOptions],
) -> Fit:
    """Fit a thermal state to a flop, and check and say what a fitted Rabi frequency rests on.

    `time` is in s, and `model` is the kind of decay. The values are those of `fit_thermal_flop`.
    """
    fit = fit_thermal_flop(time, bright, shots, decay=model, **options)
    sideband = options["sideband"]
    if fit.curve is None or options["rabi_frequency"] is not None or sideband not in SIDEBANDS:
        return fit
    if fit.goodness < SIGNIFICANT:
        fit_free = partial(
            fit_sideband_flop, time, bright, shots, decay=model, levels=_LEVELS, **options
        )
        free = fit_free(intervals=False)
        freedom = np.size(time) - len(free.values)
        readings = _better_readings(free, fit_free, sideband, _LEVELS, freedom)
        if readings:
            fit = _refused_for(fit, readings)
    return fit.noting(_assumption(sideband))


def _is_as_good(thermal: Fit, free: Fit, levels: int, freedom: int) -> bool:
    """Whether the `free` populations beat the `thermal` state by no more than chance would.

    This is a likelihood-ratio test, with the gain in deviance divided by any excess variance.
    `freedom` is the free fit's degrees of freedom, points minus values. The thermal fit has
    `levels` more.
    """
    from scipy.special import chdtrc

    gain = thermal.scatter**2 * (freedom + levels) - free.scatter**2 * freedom
    return bool(chdtrc(levels - 1, max(gain, 0) / max(free.scatter, 1) ** 2) > _NOT_THERMAL)


def _better_readings(
    fit: Fit, refit: _PopulationFit, sideband: str, levels: int, freedom: int
) -> list[_Reading]:
    """Return the higher levels that explain the strongest oscillation better, the best first.

    The `fit` gave that oscillation to the lowest level that flops. Weaker oscillations can show
    that this is wrong, if they lie where the levels of a slower flop would. `freedom` is the number
    of points minus the number of fitted values.
    """
    if not fit.goodness < SIGNIFICANT:
        return []
    lowest = _LOWEST_LEVEL[sideband]
    readings = []
    for level in range(lowest + 1, levels):
        # The Rabi frequency at which `level` would flop as fast as the lowest level does in `fit`.
        expected = fit.values["rabi_frequency"] / math.sqrt(level - lowest + 1)
        tried = []
        for retuning in _RETUNINGS:
            rival = refit(rabi_frequency=expected * retuning, intervals=False)
            if rival.ok:
                tried.append(_Reading(rival.scatter, expected * retuning, level))
        if not tried:
            continue
        best = min(tried)
        gain = freedom * (fit.scatter**2 - best.scatter**2) / max(best.scatter, 1) ** 2
        if gain > _DECISIVE:
            readings.append(best)
    return sorted(readings)


def _refused_for(fit: Fit, readings: list[_Reading]) -> Fit:
    """Return a fit that is not ok, and that names the better `readings` of its flop."""
    listed = ", or of ".join(
        f"n = {level}, at a Rabi frequency near {value_text(frequency, None, 'Hz', 2)}"
        for _, frequency, level in readings
    )
    return fit.refused(
        Problem.MISFIT if fit.misfit else Problem.UNDETERMINED,
        f"the flop fits better if its strongest oscillation is that of {listed}; measure the "
        "Rabi frequency on a cooled ion, and give it by --rabi-frequency",
    )


def _assumption(sideband: str) -> str:
    """Return the note that says what a fitted Rabi frequency rests on."""
    return (
        f"the strongest oscillation is assumed to be that of n = {_LOWEST_LEVEL[sideband]}; a Fock "
        f"state n flops alike at a Rabi frequency {_SPEED_UP[sideband]} times lower, so give "
        "--rabi-frequency unless the ion was only cooled"
    )
