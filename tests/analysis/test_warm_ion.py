"""The calibrations' fits of a warm ion, on data from Fock-space propagation."""

import math

import numpy as np
import pytest
from scipy import linalg, special, stats

from modcool_artiq.analysis.fits.likelihood import Detection, Parameter
from modcool_artiq.analysis.fits.motion import warm_ion
from modcool_artiq.analysis.fits.together import fit_together
from modcool_artiq.analysis.scan import Points

ETA, NBAR = 0.14, 15.0
LEVELS = np.arange(160)
THERMAL = stats.geom.pmf(LEVELS + 1, 1 / (NBAR + 1))
CARRIER = special.eval_laguerre(LEVELS, ETA**2)
SPREAD = ETA**2 * (NBAR + 0.5)


def points(x, probability, shots=10_000):
    counts = np.full(len(x), shots)
    return Points("", "", "", np.asarray(x), counts * np.asarray(probability), counts)


def test_flops_give_the_ground_states_frequency_and_the_temperature():
    times = np.linspace(0, 3, 29)
    scans = [
        points(times, np.cos(math.pi * rabi * np.outer(times, CARRIER)) ** 2 @ THERMAL)
        for rabi in (0.8, 0.9)
    ]
    rest = math.exp(ETA**2 / 2)
    fit = warm_ion.fit_flops(scans, [rest, rest], (0.15, 0.15), Detection())[0]
    found = [fit.values[name] for name in ("excess", "ratio", "spread")]
    assert fit.ok and found == pytest.approx([math.sqrt(0.72), 0.9 / 0.8, SPREAD], rel=4e-3)


def test_sideband_echo_allows_for_the_carrier_pulse_that_a_warm_ion_spoils():
    size = len(LEVELS)
    rungs = special.eval_genlaguerre(LEVELS[:-1], 1, ETA**2) / np.sqrt(LEVELS[1:])

    def pulse(coupling):
        values, vectors = linalg.eigh(
            np.block([[0 * coupling, coupling.T], [coupling, 0 * coupling]])
        )
        return lambda angle, psi: (
            vectors @ (np.exp(-0.5j * angle * values)[:, None] * (vectors.T @ psi))
        )

    blue, carrier, red = (
        pulse(np.diag(rungs, -1)),
        pulse(np.diag(CARRIER)),
        pulse(np.diag(rungs, 1)),
    )
    swapped = carrier(4.0, blue(4.0, np.eye(2 * size, size)))
    x = np.linspace(0.8, 1.2, 13)
    bright = [(abs(red(-4.0 * 1.04 * r, swapped)[:size]) ** 2).sum(axis=0) @ THERMAL for r in x]
    (fit,) = warm_ion.fit_sideband_echo([points(x, bright)], 4.0, 4.0, ETA, NBAR, Detection())
    assert fit.ok and fit.values["ratio"] == pytest.approx(1.04, abs=1e-3)


def test_a_hot_ions_dip_is_not_taken_for_a_broad_peak_beside_it():
    bright = [0.98, 0.99, 0.98, 0.95, 0.98, 1, 0.99, 0.87, 0.62, 0.53, 0.6, 0.77, 0.99]
    scan = points(np.linspace(-30e3, 30e3, 13), bright, 168)
    (fit,) = warm_ion.fit_line([scan], 50e-6, (1.0, 1.0), Detection())
    assert fit.ok and fit.values["centre"] == pytest.approx(15.5e3, abs=700)


def test_a_hot_ions_flop_in_twelve_shots_is_not_taken_for_a_faster_one():
    red = "12 12 11 5 4 3 3 5 1 2 9 5 8 8 5 5 6 4 4 5 8 9 5 4 6 6 7 5 5"
    blue = "12 12 12 8 6 4 6 5 3 4 8 7 9 7 6 6 3 6 7 4 6 5 8 4 9 6 7 5 5"
    times = 3.03 * np.linspace(0, 1, 29) ** 1.1
    scans = [points(times, np.array(text.split(), float) / 12, 12) for text in (red, blue)]
    fit = warm_ion.fit_flops(scans, [1, 1], (0.85, 0.3), Detection())[0]
    assert fit.ok and fit.values["excess"] == pytest.approx(1, abs=0.06)


def test_a_prior_counts_as_one_more_measurement():
    def fit(priors):
        return fit_together(
            lambda number, x, values: 0.5 + values[0] * x,
            [points([-1, 1, 0], [0.3, 0.7, 0.5], 100)],
            {"height": Parameter(0, 0.4)},
            [0.1],
            Detection(),
            priors,
        )[0]

    error = math.sqrt(0.3 * 0.7 / 200)
    assert fit({}).errors["height"] == pytest.approx(error, rel=0.01)
    both = fit({"height": (0.18, error)})
    assert both.values["height"] == pytest.approx(0.19, abs=5e-4)
    assert both.errors["height"] == pytest.approx(error / math.sqrt(2), rel=0.02)
