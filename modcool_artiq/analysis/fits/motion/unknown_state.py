"""The sideband flop of a state about which nothing is known beforehand, as in a lab's own file.

On the blue sideband, level n flops √(n + 1) times as fast as the ground state. Unless the Rabi
frequency is given, a flop therefore cannot tell a Fock state from the ground state.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.sideband import HOTTEST_TAIL, fit_sideband_flop
from modcool_artiq.analysis.fits.motion.thermal_flop import fit_thermal_flop, with_populations
from modcool_artiq.analysis.fits.scatter import SIGNIFICANT

_NOT_THERMAL = 0.01  # the p-value at which free populations beat a thermal state
# The deviance by which a lower Rabi frequency must be better. It is 3.5 errors, since several
# frequencies are tried and any of them may win by chance.
_DECISIVE = 12.0
# A frequency from a poor fit is a little off, so each rival is tried at these factors on it.
_RETUNINGS = np.array([0.995, 1.0, 1.005])
_LEVELS = 4  # the Fock levels that are tried against a thermal state
# The lowest level that flops, and the factor by which level n is faster.
_LOWEST = {"blue": (0, "√(n + 1)"), "red": (1, "√n")}


def fit_state(*scan: ArrayLike, model: str, levels: int, **settings: Any) -> Fit:
    """Fit free populations, and add the n̄ of a thermal state if that describes the flop as well."""
    from scipy.special import chdtrc

    fit_free = partial(fit_sideband_flop, *scan, decay=model, levels=levels, **settings)
    free = fit_free()
    thermal = fit_thermal_flop(*scan, decay=model, **settings) if free.curve else free
    spare = np.size(scan[0]) - len(free.values)
    source, note = Fit.failed("", ["nbar"]), ""
    if thermal.ok:
        gain = thermal.scatter**2 * (spare + levels) - free.scatter**2 * spare
        note = "no thermal state describes the flop as well, so there is no nbar"
        if chdtrc(levels - 1, max(gain, 0) / max(free.scatter, 1) ** 2) > _NOT_THERMAL:
            source, note = thermal, "nbar is that of the likeliest thermal state"
    is_unresolved = not (free.ok or free.misfit or free.values["tail"] > HOTTEST_TAIL)
    if source is thermal and is_unresolved:
        note = "the flop does not resolve single levels, so the state is taken to be thermal"
        free = with_populations(thermal, levels)
    if settings["rabi_frequency"] is None and free.curve:
        lowest, _ = _LOWEST[settings["sideband"]]
        if doubt := _higher_level(free, fit_free, lowest, levels, spare):
            free = dataclasses.replace(free, ok=False, reason=doubt)
            source, note = Fit.failed("", ["nbar"]), ""
        free = free.noting(_assumption(settings["sideband"]))
    return dataclasses.replace(
        free,
        values={**free.values, "nbar": source.values["nbar"]},
        errors={**free.errors, "nbar": source.errors["nbar"]},
        intervals={**free.intervals, "nbar": source.intervals["nbar"]},
        notes=tuple(filter(None, [*free.notes, note])),
    )


def fit_thermal_state(*scan: ArrayLike, model: str, **settings: Any) -> Fit:
    """Fit a thermal state, and check and say what a fitted Rabi frequency rests on."""
    fit = fit_thermal_flop(*scan, decay=model, **settings)
    sideband = settings["sideband"]
    if fit.curve is None or settings["rabi_frequency"] is not None or sideband not in _LOWEST:
        return fit
    if fit.goodness < SIGNIFICANT:
        fit_free = partial(fit_sideband_flop, *scan, decay=model, levels=_LEVELS, **settings)
        free = fit_free(intervals=False)
        spare = np.size(scan[0]) - len(free.values)
        if doubt := _higher_level(free, fit_free, _LOWEST[sideband][0], _LEVELS, spare):
            fit = dataclasses.replace(fit, ok=False, reason=doubt)
    return fit.noting(_assumption(sideband))


def _assumption(sideband: str) -> str:
    lowest, factor = _LOWEST[sideband]
    return (
        f"the strongest oscillation is assumed to be that of n = {lowest}; a Fock state n flops "
        f"alike at a Rabi frequency {factor} times lower, so give --rabi-frequency unless the ion "
        "was only cooled"
    )


def _higher_level(fit: Fit, refit: Callable[..., Fit], lowest: int, levels: int, spare: int) -> str:
    """Return why the strongest oscillation is not that of the `lowest` level, or else nothing.

    Weaker oscillations can show this, if they lie where the levels of a slower flop would.
    `spare` is the number of points beyond that of the fitted values.
    """
    if not fit.goodness < SIGNIFICANT:
        return ""
    better: dict[int, tuple[float, float]] = {}  # The scatter and the frequency, by level.
    for level in range(lowest + 1, levels):
        expected = fit.values["rabi_frequency"] / math.sqrt(level - lowest + 1)
        rivals = {f: refit(rabi_frequency=f, intervals=False) for f in expected * _RETUNINGS}
        tried = [(rival.scatter, frequency) for frequency, rival in rivals.items() if rival.ok]
        scatter, frequency = min(tried, default=(math.inf, expected))
        if tried and spare * (fit.scatter**2 - scatter**2) / max(scatter, 1) ** 2 > _DECISIVE:
            better[level] = scatter, frequency
    if not better:
        return ""
    readings = ", or of ".join(
        f"n = {level}, at a Rabi frequency near {value_text(better[level][1], None, 'Hz', 2)}"
        for level in sorted(better, key=better.__getitem__)
    )
    return (
        f"the flop fits better if its strongest oscillation is that of {readings}; measure the "
        "Rabi frequency on a cooled ion, and give it by --rabi-frequency"
    )
