"""Fock populations and the hot tail, from a Rabi flop on a motional sideband.

The flop is that of `flop_model`, and each of the lowest levels has a population of its own. The
tail, which is all the rest, falls off as a thermal state does, at a temperature that is fitted too.
A tail makes the flop drop at once, whereas lost contrast shifts the level about which it swings.

The model sums over *bands*, which are single Fock levels at low n and groups of them above. A
`FlopFitter` holds the scan, and the `names` of the parameters other than the state's.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Counts, Detection
from modcool_artiq.analysis.fits.likelihood import (
    Fit,
    FittedValue,
    Parameter,
    Problem,
    fit_binomial,
)
from modcool_artiq.analysis.fits.motion.flop_fitter import DECAYS, FlopFitter
from modcool_artiq.analysis.fits.motion.flop_model import HOTTEST, thermal_populations
from modcool_artiq.analysis.fits.motion.readout import DEFAULT_ETA
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_integer

__all__ = ["DECAYS", "MAX_LEVELS", "SIDEBANDS", "fit_sideband_flop"]

SIDEBANDS = ("blue", "red")
# The most levels that may have a population of their own. Each needs a band of its own too.
MAX_LEVELS = 12

# The ion is too hot for this fit if the tail holds more than this share of it.
_LARGEST_TAIL = 0.5
# The fitted frequency stays within this factor of the thermal fit's. The factor is below √2,
# because |1⟩ at f/√2 flops just as |0⟩ does at f.
_FREQUENCY_RANGE = 1.3
# The tail's temperature is fitted as log(1 + m), where m is its mean n above its lowest level.
_TAIL_TEMPERATURE = "tail_shape"
_TAIL_TEMPERATURES = Parameter(math.log(1 + 0.05), math.log(1 + HOTTEST))
# The first guesses are the thermal state, that state with a small warm tail added, and that state
# with a large hot one. Each pair here is an added tail's share of the population, and its m.
_GUESSED_TAILS = ((0.02, 8.0), (0.1, 50.0))
# A tail has not yet moved while n = 0 ↔ 1 has turned by less than this angle, in radians.
_EARLY_ANGLE = 0.05
# A smaller population than this is none, and is not divided by.
_EMPTY = 1e-12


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
    eta: float = DEFAULT_ETA,
    levels: int = 4,
    intervals: bool = True,
) -> Fit:
    """Fit the `bright` counts out of `shots` after sideband pulses of length `time` (s).

    The values are:

    - the populations "p0", "p1", ... of the lowest `levels`, and "tail" for all higher ones;
    - "rabi_frequency" (Hz, between n = 0 and 1) and "contrast", unless they are given;
    - the probability at the "start";
    - "exponential_rate", "gaussian_rate" (1/s) or both, as `decay` says.

    To find the Rabi frequency, the lowest level that flops is taken to be the fullest of those that
    do. A cold ion hardly flops on the red sideband, so give the frequency there. `eta` = 0 is the
    Lamb-Dicke limit. Without `intervals` the fit is much quicker.
    """
    if sideband not in SIDEBANDS:
        raise unknown("sideband", sideband, SIDEBANDS)
    levels = check_integer("levels", levels, 2, MAX_LEVELS)
    fitter = FlopFitter(
        time,
        bright,
        shots,
        transition=sideband,
        decay=decay,
        detection=detection,
        eta=eta,
        rabi_frequency=rabi_frequency,
        contrast=contrast,
    )
    single_levels = [f"p{level}" for level in range(levels)]
    names = [*single_levels, "tail", *fitter.names]
    failed = fitter.too_few_times(len(names), names)
    if failed is not None:
        return failed

    search = _PopulationSearch(fitter, single_levels)
    profiled = ["tail", *fitter.names] if intervals else []

    def fit_tail(counts: Counts) -> Fit:
        return search.fit(counts, "tail", profiled)

    fit = fit_tail(fitter.counts)
    if fit.curve is None:
        return fitter.failure(fit, names)
    # If the Rabi frequency seems to vary from point to point, this refits with new weights.
    fit, counts = fitter.allowing_for_drive_noise(fit, fit_tail)

    # An interval needs its population as a parameter, so each level gets a fit of its own.
    fit_of = dict.fromkeys(names, fit)
    if intervals:
        for name in single_levels:
            fit_of[name] = search.fit(counts, name, profiled=[name])
    estimates = {}
    for name, source in fit_of.items():
        estimate = source.estimate(name) if name in source.values else FittedValue()
        estimates[name] = estimate._replace(value=search.best[name])

    # The angle by which the scan's shortest pulse turns n = 0 ↔ 1.
    first_angle = math.tau * search.best["rabi_frequency"] * counts.x.min()
    if first_angle > _EARLY_ANGLE:
        fitter.notes.append(
            "with no point at zero pulse length, lost contrast and a hot tail cannot be told "
            "apart, and the intervals allow for either"
        )
    if search.best["tail"] > _LARGEST_TAIL:
        reason = f"the ion is too hot: most of it lies above the {levels} levels that are fitted"
        fit = fit.refused(Problem.TOO_HOT, reason)
    fit = dataclasses.replace(fit, values={}, errors={}, intervals={})
    return fitter.reported(fit.with_estimates(estimates))


class _PopulationSearch:
    """Repeated fits of free populations to one flop. `best` holds the latest values, by name."""

    def __init__(self, fitter: FlopFitter, single_levels: list[str]) -> None:
        self._fitter = fitter
        self._populations = [*single_levels, "tail"]
        thermal = _likeliest_thermal_state(fitter)
        frequency = thermal["rabi_frequency"]
        frequencies = (frequency / _FREQUENCY_RANGE, frequency * _FREQUENCY_RANGE)
        # The parameters that are not populations.
        self._others = fitter.parameters(frequencies) | {_TAIL_TEMPERATURE: _TAIL_TEMPERATURES}

        def guess(added_tail: float, tail_mean: float) -> dict[str, float]:
            """Return the thermal state with the share `added_tail` moved into the tail.

            `tail_mean` is the tail's mean n above its lowest level.
            """
            lowest = thermal_populations(thermal["nbar"])[: len(single_levels)]
            lowest = ((1 - added_tail) * lowest).tolist()
            populations = dict(zip(self._populations, [*lowest, 1 - sum(lowest)], strict=True))
            return thermal | populations | {_TAIL_TEMPERATURE: math.log1p(tail_mean)}

        self.best = guess(0.0, thermal["nbar"])
        self._hotter_guesses = [guess(share, mean) for share, mean in _GUESSED_TAILS]

    def fit(self, counts: Counts, first: str, profiled: Collection[str]) -> Fit:
        """Fit with the population named `first` as a parameter, and update `best`.

        Each further population is fitted as a share of what the earlier ones leave, so that all lie
        from 0 to 1 and sum to 1. The fullest comes last and takes the rest. In the fit that is
        returned, only `first` is therefore a population itself.
        """
        later = sorted(
            (name for name in self._populations if name != first), key=self.best.__getitem__
        )
        order = [first, *later]
        levels = len(order) - 1

        def to_parameters(values: Mapping[str, float]) -> list[float]:
            shares = _shares_of_the_rest(np.array([values[name] for name in order]))
            return [*shares, *(values[name] for name in self._others)]

        def from_parameters(parameters: list[float]) -> dict[str, float]:
            populations = _populations_from_shares(parameters[:levels])
            names = [*order, *self._others]
            return dict(zip(names, [*populations, *parameters[levels:]], strict=True))

        def model(time: Array, parameters: Array) -> Array:
            values = from_parameters(parameters.tolist())
            tail_mean = math.expm1(values[_TAIL_TEMPERATURE])
            bands = values["tail"] * thermal_populations(tail_mean, first=levels)
            bands[:levels] = [values[name] for name in self._populations[:-1]]
            return self._fitter.probability(time, bands, values)

        fit = fit_binomial(
            model,
            *counts,
            parameters=dict.fromkeys(order[:-1], Parameter(0, 1)) | self._others,
            starts=[to_parameters(guess) for guess in (self.best, *self._hotter_guesses)],
            detection=self._fitter.detection,
            profiled=profiled,
        )
        if fit.curve is not None:
            self.best = self.best | from_parameters(list(fit.values.values()))
        return fit


def _likeliest_thermal_state(fitter: FlopFitter) -> dict[str, float]:
    """Return the values of a quick thermal fit, or the best first guess if that fit fails."""
    guesses = fitter.thermal_guesses()
    # A cold ion's flop that dies quickly looks at first like a hot ion's at a lower frequency.
    coldest = min(guesses, key=lambda guess: guess["nbar"])
    fit = fitter.fit_thermal(fitter.counts, [guesses[0], coldest], profiled=[])
    if fit.curve is None:
        return guesses[0]
    return guesses[0] | fit.values


def _shares_of_the_rest(populations: Array) -> Array:
    """Return each population but the last, as a share of what the earlier ones leave.

    For example, [0.5, 0.2, 0.3] gives [0.5, 0.4]. These are stick-breaking coordinates.
    """
    left = np.cumsum(populations[::-1])[::-1]
    return (populations / np.maximum(left, _EMPTY))[:-1]


def _populations_from_shares(shares: list[float]) -> list[float]:
    """Undo `_shares_of_the_rest`. The last population is all that is left."""
    populations = []
    left = 1.0
    for share in shares:
        populations.append(left * share)
        left *= 1 - share
    return [*populations, left]
