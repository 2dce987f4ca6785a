"""Thermometry by the characteristic function: n̄ from a scan of the readout pulse's size."""

import math

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter, fit_binomial
from modcool_artiq.analysis.fits.motion.readout import (
    MAX_FULL_NBAR,
    MAX_GAUSSIAN_NBAR,
    Coupling,
    readout_probability,
)
from modcool_artiq.errors import unknown
from modcool_artiq.limits import check_number

__all__ = ["MODELS", "Coupling", "fit_thermometry", "readout_probability", "scan_range"]

MODELS = ("gaussian", "full")


def fit_thermometry(
    beta: ArrayLike,
    bright: ArrayLike,
    shots: ArrayLike,
    *,
    model: str = "gaussian",
    detection: Detection = Detection(),  # noqa: B008
    coupling: Coupling = Coupling(),  # noqa: B008
    tail: bool = False,
) -> Fit:
    """Fit "nbar" to the `bright` counts out of `shots` after readouts U_CD(β/2, X).

    The "gaussian" model is of first order in η, and reads a hot ion too cold. The "full" one uses
    `coupling`, beyond the Lamb-Dicke regime and with the radial modes. With `tail`, "tail" is
    fitted too: a fraction so hot that it gives ½ at every β but 0. n̄ then describes the rest.
    A cooled state is not thermal, so a fit of poor `goodness` may still be ok.
    """
    if model not in MODELS:
        raise unknown("thermometry model", model, MODELS)
    modes, hottest = (coupling, MAX_FULL_NBAR) if model == "full" else (None, MAX_GAUSSIAN_NBAR)
    parameters = {"nbar": Parameter(0, hottest, open_high=True)}
    starts = [[nbar] for nbar in np.geomspace(0.5, hottest + 0.5, 48) - 0.5]
    if tail:
        parameters["tail"] = Parameter(0, 1, open_high=True)
        starts = [[*start, fraction] for start in starts for fraction in (0.03, 0.4)]

    def probability(at: Array, values: Array) -> Array:
        thermal = readout_probability(at, values[0], modes)
        return thermal - values[1] * (thermal - 0.5) * (at != 0) if tail else thermal

    return fit_binomial(
        probability, beta, bright, shots, parameters=parameters, starts=starts, detection=detection
    )


def scan_range(nbar: float) -> float:
    """Return the largest β worth scanning for an ion near `nbar`.

    There the first-order peak has fallen to 0.2 %, or to 12 % for an ion with a third the energy.
    """
    return 2.5 / math.sqrt(check_number("nbar", nbar, 0, MAX_GAUSSIAN_NBAR) + 0.5)
