"""Put the paper's numbers beside ours. Energies are n̄ + ½, in quanta, and equations the paper's.

The paper is that of de Neeve et al. Its Eq. 4 is the energy after one round of cooling in the
classical theory, and Eq. 5 is the exact one. It has three series, which start from different n̄.

A true value is read from the emulated ion's state, and a fitted one from its photon counts. The
Gaussian fit is of first order in the Lamb-Dicke parameter, and the full model has all orders. The
tail is the population left in high Fock levels.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.calibration.theory.doppler import DopplerCooling
from modcool_artiq.calibration.theory.energy import (
    classical_energy,
    classical_optimum,
    excess_over_bound,
)
from modcool_artiq.emulator.ion.parameters import IONS
from modcool_artiq.limits import MAX_PLAN_NBAR
from modcool_artiq.reproduce.measurements import EmulatedSeries, Measurements

# The factor by which one round lowers a hot ion's energy.
_PAPERS_ENERGY_FACTOR = 0.632
# The factor by which the energy after a round exceeds the bound that entropy sets.
_PAPERS_EXCESS_OVER_BOUND = 2.53
# The n̄ that the paper measured after three rounds from the middle start.
_PAPERS_NBAR_AFTER_THREE_ROUNDS = 8.5

# A 95 % interval reaches this many standard errors to either side.
_SIGMAS_OF_95_PERCENT = 1.96
# The Lamb-Dicke parameter of the 397 nm beam, over that of a 729 nm beam in the same direction.
_DOPPLER_ETA_RATIO = 729 / 397


class Comparison(NamedTuple):
    """One number of the paper, and ours by one `method`.

    `low` and `high` bound our 95 % interval. They are NaN if our number is exact.
    """

    quantity: str
    method: str
    paper: float
    ours: float
    low: float
    high: float


class _OurNumber(NamedTuple):
    value: float
    low: float = math.nan
    high: float = math.nan


def compare(data: Measurements) -> list[Comparison]:
    """Return every comparison, in the order of the report."""
    rows = _energy_factor(data)
    rows += _rows(
        "factor above the entropy bound",
        _PAPERS_EXCESS_OVER_BOUND,
        {"Eq. 5, hot limit": _OurNumber(excess_over_bound(MAX_PLAN_NBAR))},
    )
    rows += _doppler_limit()
    for series in data.series:
        ours = {"full-model fit": _fitted(series.cooling, "nbar_fit", after_rounds=0)}
        rows += _rows("nbar before cooling", series.paper.nbar, ours)
    rows += _nbar_after_three_rounds(data.middle)
    for series in data.series:
        rows += _final_tail(series)
    return rows


def _energy_factor(data: Measurements) -> list[Comparison]:
    """Compare the factor by which the first round lowers the energy."""
    nbar = data.middle.paper.nbar
    energy = nbar + 0.5
    in_theory = classical_energy(nbar, *classical_optimum(nbar)) / energy
    truth = data.middle.truth.rounds[0]

    fits = data.middle.cooling.group("results")
    before, after = fits["nbar_fit"][:2] + 0.5
    error_before, error_after = fits["nbar_fit_err"][:2]
    measured = float(after / before)
    # The relative errors of a ratio add in quadrature.
    measured_error = measured * math.hypot(error_before / before, error_after / after)
    ours = {
        "Eq. 4": _OurNumber(in_theory),
        "true mean, ideal ion": _OurNumber((data.ideal.final.nbar + 0.5) / energy),
        "true mean": _with_error((truth.nbar + 0.5) / energy, truth.nbar_err / energy),
        "full-model fit": _with_error(measured, measured_error),
    }
    return _rows(f"energy factor of a round from {nbar:.0f}", _PAPERS_ENERGY_FACTOR, ours)


def _doppler_limit() -> list[Comparison]:
    """Compare the Doppler limit Γ/4ω with the energy at which Eq. 4 stops cooling the ion.

    The paper treats Doppler cooling as a round whose kick is one photon's recoil. The steady n̄ is
    that at which such a round leaves the energy unchanged. Γ is the linewidth, and ω the trap's
    frequency.
    """
    from scipy.optimize import brentq

    ion = IONS["paper"]
    linewidth = ion.atom.linewidth
    beam = DopplerCooling(
        ion.eta * _DOPPLER_ETA_RATIO, ion.axial_frequency, linewidth, detuning=-linewidth / 2
    )

    def energy_gain(nbar: float) -> float:
        return beam.energy_after_round(nbar) - nbar - 0.5

    steady_nbar = brentq(energy_gain, 0, 2 * beam.limit)
    return _rows("Doppler limit of nbar + ½", beam.limit, {"Eq. 4": _OurNumber(steady_nbar + 0.5)})


def _nbar_after_three_rounds(series: EmulatedSeries) -> list[Comparison]:
    """Compare n̄ after three rounds. `truth.rounds[0]` is the state after the first."""
    truth = series.truth.rounds[2]
    ours = {
        "full-model fit": _fitted(series.cooling, "nbar_fit", after_rounds=3),
        "Gaussian fit": _fitted(series.cooling, "nbar_gaussian", after_rounds=3),
        "true mean": _with_error(truth.nbar, truth.nbar_err),
    }
    quantity = f"nbar after 3 rounds from {series.paper.nbar:.0f}"
    return _rows(quantity, _PAPERS_NBAR_AFTER_THREE_ROUNDS, ours)


def _final_tail(series: EmulatedSeries) -> list[Comparison]:
    """Compare the population that is left in high levels after the last round."""
    paper, truth = series.paper, series.truth.final
    ours = {
        f"sideband fit, n ≥ {paper.flop_levels}": _fitted(series.flop, "tail"),
        "true, n ≥ 4": _with_error(truth.tail, truth.tail_err),
    }
    return _rows(f"tail after {paper.flop_rounds} rounds from {paper.nbar:.0f}", paper.tail, ours)


def _rows(quantity: str, paper: float, ours: Mapping[str, _OurNumber]) -> list[Comparison]:
    """Return a row for each method by which we have found the quantity."""
    return [Comparison(quantity, method, paper, *number) for method, number in ours.items()]


def _with_error(value: float, error: float) -> _OurNumber:
    """Return a value with the 95 % interval that its standard `error` gives."""
    half_width = _SIGMAS_OF_95_PERCENT * error
    return _OurNumber(value, value - half_width, value + half_width)


def _fitted(run: Results, name: str, after_rounds: int | None = None) -> _OurNumber:
    """Return a run's result with its interval.

    Of a result with an entry for 0, 1, 2, … rounds, `after_rounds` picks one.
    """
    results = run.group("results")
    numbers = [results[name], results[f"{name}_low"], results[f"{name}_high"]]
    if after_rounds is not None:
        numbers = [by_round[after_rounds] for by_round in numbers]
    return _OurNumber(*map(float, numbers))
