"""Thermometry by the characteristic function: n̄ from a scan of the readout pulse's size.

The readout is a conditional displacement (CD), U_CD(β/2, X). It displaces the motion by ±β/2,
according to the spin along X. To first order in the Lamb-Dicke parameter η, a thermal ion is then
bright with the probability ½(1 + exp(−(n̄ + ½)β²)).
"""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.counts import Array, Detection
from modcool_artiq.analysis.fits.likelihood import Fit, Parameter, fit_binomial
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

# The first guesses are this many n̄, evenly spread in log(n̄ + ½). If a tail of very hot ions is
# fitted, each n̄ is tried with a small and a large one.
_GUESSED_NBARS = 48
_GUESSED_TAILS = (0.03, 0.4)
# A scan ends where β√(n̄ + ½) has this value. There the first-order peak has fallen to 0.2 %, or
# to 12 % if the ion has only a third of the expected energy.
_SCAN_END = 2.5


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

    The "gaussian" model is of first order in η, and reads a hot ion too cold. The "full" model has
    every order in η, and allows for the ion's other modes. It takes their η from `coupling`.

    With `tail`, "tail" is fitted too. It is a fraction of the ions so hot that they give ½ at every
    β but 0, and n̄ then describes the rest.

    The fit's `goodness` is the p-value of its residuals, and its flag `ok` says whether its values
    can be used. A cooled state is not thermal, so a low `goodness` alone need not clear that flag.
    """
    if model not in MODELS:
        raise unknown("thermometry model", model, MODELS)
    if model == "full":
        hottest = MAX_FULL_NBAR
        modelled_coupling = coupling
    else:
        hottest = MAX_GAUSSIAN_NBAR
        modelled_coupling = None

    # An open end of a range is only where the search stops, and the truth may lie beyond it. A fit
    # whose 95 % interval reaches an open end is marked as not `ok`.
    parameters = {"nbar": Parameter(0, hottest, open_high=True)}
    starts = np.geomspace(0.5, hottest + 0.5, _GUESSED_NBARS) - 0.5
    if tail:
        parameters["tail"] = Parameter(0, 1, open_high=True)
        starts = np.array(list(itertools.product(starts, _GUESSED_TAILS)))

    def probability(at: Array, values: Array) -> Array:
        thermal = readout_probability(at, values[0], modelled_coupling)
        if not tail:
            return thermal
        hot_fraction = values[1]
        return np.where(at == 0, thermal, thermal - hot_fraction * (thermal - 0.5))

    return fit_binomial(
        probability, beta, bright, shots, parameters=parameters, starts=starts, detection=detection
    )


def scan_range(nbar: float) -> float:
    """Return the largest β worth scanning for an ion near `nbar`."""
    return _SCAN_END / math.sqrt(check_number("nbar", nbar, 0, MAX_GAUSSIAN_NBAR) + 0.5)
