"""The paper's numbers beside ours."""

import math
from typing import Any

from modcool_artiq.calibration.theory.doppler import DopplerCooling
from modcool_artiq.calibration.theory.energy import (
    classical_energy,
    classical_optimum,
    excess_over_bound,
)
from modcool_artiq.emulator.ion.parameters import IONS
from modcool_artiq.limits import MAX_PLAN_NBAR
from modcool_artiq.reproduce.measurements import Measurements

_FACTOR, _EXCESS, _AFTER_THREE = 0.632, 2.53, 8.5
_Z_95 = 1.96

Estimate = tuple[float, float, float]  # with the ends of its 95 % interval


def _exact(value: float) -> Estimate:
    return value, math.nan, math.nan


def _normal(value: float, error: float) -> Estimate:
    return value, value - _Z_95 * error, value + _Z_95 * error


def _fitted(results: dict[str, Any], name: str, index: int | None = None) -> Estimate:
    found = (results[name + end] for end in ("", "_low", "_high"))
    value, low, high = (float(x if index is None else x[index]) for x in found)
    return value, low, high


def _doppler_limits() -> tuple[float, float]:
    """Return Γ/4ω for the paper's ion, and the energy at which Eq. 4 stops cooling it."""
    from scipy.optimize import brentq

    ion = IONS["paper"]
    linewidth = ion.atom.linewidth
    beam = DopplerCooling(ion.eta * 729 / 397, ion.axial_frequency, linewidth, -linewidth / 2)
    nbar = brentq(lambda nbar: beam.energy_after_round(nbar) - nbar - 0.5, 0, 2 * beam.limit)
    return beam.limit, nbar + 0.5


def compare(data: Measurements) -> list[dict[str, Any]]:
    """Return rows of "quantity", "method", "paper", "ours", and our "low" and "high"."""
    rows: list[dict[str, Any]] = []

    def add(quantity: str, paper: float, methods: dict[str, Estimate]) -> None:
        for method, (ours, low, high) in methods.items():
            numbers = {"paper": paper, "ours": ours, "low": low, "high": high}
            rows.append({"quantity": quantity, "method": method, **numbers})

    middle = data.series[1]
    nbar, fits, truth = middle.start.nbar, middle.cooling.group("results"), middle.truth
    energies, errors = fits["nbar_fit"][:2] + 0.5, fits["nbar_fit_err"][:2]
    ratio, energy = float(energies[1] / energies[0]), nbar + 0.5
    first, third = truth.rounds[0], truth.rounds[2]
    factors = {
        "Eq. 4": _exact(classical_energy(nbar, *classical_optimum(nbar)) / energy),
        "true mean, ideal ion": _exact((data.ideal.final.nbar + 0.5) / energy),
        "true mean": _normal((first.nbar + 0.5) / energy, first.nbar_err / energy),
        "full-model fit": _normal(ratio, ratio * math.hypot(*(errors / energies))),
    }
    add(f"energy factor of a round from {nbar:.0f}", _FACTOR, factors)
    excess = excess_over_bound(MAX_PLAN_NBAR)
    add("factor above the entropy bound", _EXCESS, {"Eq. 5, hot limit": _exact(excess)})
    standard, ours = _doppler_limits()
    add("Doppler limit of nbar + ½", standard, {"Eq. 4": _exact(ours)})
    for series in data.series:
        measured = {"full-model fit": _fitted(series.cooling.group("results"), "nbar_fit", 0)}
        add("nbar before cooling", series.start.nbar, measured)
    after_three = {
        "full-model fit": _fitted(fits, "nbar_fit", 3),
        "Gaussian fit": _fitted(fits, "nbar_gaussian", 3),
        "true mean": _normal(third.nbar, third.nbar_err),
    }
    add(f"nbar after 3 rounds from {nbar:.0f}", _AFTER_THREE, after_three)
    for series in data.series:
        start, final = series.start, series.truth.final
        tails = {
            f"sideband fit, n ≥ {start.flop_levels}": _fitted(series.flop.group("results"), "tail"),
            "true, n ≥ 4": _normal(final.tail, final.tail_err),
        }
        add(f"tail after {start.flop_rounds} rounds from {start.nbar:.0f}", start.tail, tails)
    return rows
