"""n̄ from the Rabi flop of a thermal state, on a sideband or on the carrier.

The formula of the flop is in `flop_model`.
"""

import dataclasses
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Counts, Detection
from modcool_artiq.analysis.fits.likelihood import Fit, FittedValue
from modcool_artiq.analysis.fits.motion.flop_fitter import DECAYS, FlopFitter
from modcool_artiq.analysis.fits.motion.readout import DEFAULT_ETA
from modcool_artiq.errors import unknown

__all__ = ["DECAYS", "TRANSITIONS", "fit_thermal_flop", "with_populations"]

TRANSITIONS = ("blue", "red", "carrier")

# A population may peak inside a range of n̄, so it is sampled at this many values across the range.
_SAMPLED_NBARS = 201


def fit_thermal_flop(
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
    profiled: Collection[str] | None = None,
) -> Fit:
    """Fit "nbar", and "p0" = 1/(n̄ + 1), to the `bright` counts after pulses of length `time` (s).

    The other values are "rabi_frequency" (Hz) and "contrast" unless they are given, and the
    probability at the "start". The flop dies away at an "exponential_rate", a "gaussian_rate" (1/s)
    or both, as `decay` says.

    On the "carrier" the flop shows η²n̄, summed over the modes that the beam sees. Intervals are
    found for the values named in `profiled`, or for all if that is None.
    """
    if sideband not in TRANSITIONS:
        raise unknown("sideband", sideband, TRANSITIONS)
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
    names = ["nbar", "p0", *fitter.names]
    failed = fitter.too_few_times(len(names) - 1, names)  # "p0" is derived, and not fitted.
    if failed is not None:
        return failed
    plain = fitter.fit_thermal(fitter.counts, fitter.thermal_guesses(), profiled)
    if plain.curve is None:
        return fitter.failure(plain, names)

    def refit(counts: Counts) -> Fit:
        return fitter.fit_thermal(counts, [plain.values], profiled)

    # If the Rabi frequency seems to vary from point to point, this refits with new weights.
    fit, _ = fitter.allowing_for_drive_noise(plain, refit)
    # This turns the fitted square of the Gaussian rate into the rate, and adds the fitter's notes.
    fit = fitter.reported(fit)
    if sideband == "carrier":
        fit = fit.noting(f"the carrier shows η²n̄, and all of it is put on one mode of η = {eta:g}")
    return with_populations(fit, levels=1, tail=False)


def with_populations(fit: Fit, levels: int, tail: bool = True) -> Fit:
    """Return a thermal fit with the populations "p0", "p1", ... of the lowest `levels` added.

    With `tail`, the population of all higher levels is added as "tail". All follow from the fitted
    n̄, by P(n ≥ k) = (n̄/(n̄ + 1))ᵏ. Each standard error is the largest change within one
    standard error of n̄, and each 95 % interval is the range across that of n̄.
    """

    def populations(low: float, high: float) -> dict[str, Array]:
        """Return the values that each population takes as n̄ goes from `low` to `high`."""
        nbars = np.linspace(low, high, _SAMPLED_NBARS)
        at_or_above = (nbars / (nbars + 1)) ** np.arange(levels + 1)[:, None]
        by_name = {f"p{n}": at_or_above[n] - at_or_above[n + 1] for n in range(levels)}
        if tail:
            by_name["tail"] = at_or_above[levels]
        return by_name

    nbar, error, interval = fit.estimate("nbar")
    within_error = populations(max(nbar - error, 0), nbar + error)
    within_interval = populations(*interval)
    estimates = {}
    for name, best in populations(nbar, nbar).items():
        estimates[name] = FittedValue(
            value=float(best[0]),
            error=float(np.abs(within_error[name] - best).max()),
            interval=(float(within_interval[name].min()), float(within_interval[name].max())),
        )
    fit = fit.with_estimates(estimates)
    # The populations are listed right after n̄.
    order = ["nbar", *estimates, *fit.values]
    return dataclasses.replace(fit, values={name: fit.values[name] for name in order})
