"""The bounds on a hot tail, on counts made from a displacement operator and no code of ours."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.analysis.fits.motion.hot_tail import Probe, fit_hot_tail

ETA, RABI, LEVELS = 0.14, 50e3, 260
TIMES = (*np.array([0.1, 0.15, 0.22, 0.3, 0.5, 0.8, 1, 1.4, 2]) / (ETA * RABI), 25e-6, 40e-6, 65e-6)
PROBE = Probe((1,) * 9 + (2,) * 3, TIMES, RABI, ETA, 1000)
DETECTION = Detection(0.002, 0.01)


@pytest.fixture(scope="module")
def darkening():
    lower = np.diag(np.sqrt(np.arange(1, LEVELS + 60)), 1)
    kick = abs(expm(1j * ETA * (lower + lower.T))) * math.exp(ETA**2 / 2)
    rows = (np.append(np.zeros(k), np.diag(kick, k))[:LEVELS] for k in PROBE.orders)
    return np.array([np.sin(math.pi * RABI * t * g) ** 2 for t, g in zip(TIMES, rows, strict=True)])


def populations(nbar, tail=0.0, at=slice(0)):
    found = (1 - tail) * (nbar / (nbar + 1)) ** np.arange(LEVELS) / (nbar + 1)
    found[at] += tail / (found[at].size or 1)
    return found


def fitted(darkening, truth, seed):
    shots = np.full(len(TIMES), 300)
    bright = np.random.default_rng(seed).binomial(shots, DETECTION.observed(1 - darkening @ truth))
    return fit_hot_tail(PROBE, bright, shots, DETECTION)


@pytest.mark.parametrize(
    ("truth", "least", "most"),
    [
        (populations(0.05), 0, 0.04),
        (populations(1.5), 0, 0.4),
        (populations(0.07, 0.05, slice(20, 90)), 0.015, 0.15),
        # Here the first sideband sees nothing.
        (populations(0.07, 0.05, slice(180, 194)), 0.015, 0.15),
    ],
)
def test_the_bounds_hold_the_truth_and_show_a_tail(darkening, truth, least, most):
    fits = [fitted(darkening, truth, seed) for seed in range(16)]
    exact = {"p0": truth[0], "tail": truth[4:].sum(), "mean": truth @ np.arange(LEVELS)}
    for name, value in exact.items():
        ends = np.array([fit.intervals[name] for fit in fits])
        assert np.sum((ends[:, 0] - 1e-4 <= value) & (value <= ends[:, 1])) >= 13
    shots = np.full(len(TIMES), 300)
    noiseless = shots * DETECTION.observed(1 - darkening @ truth)
    low, high = fit_hot_tail(PROBE, noiseless, shots, DETECTION).intervals["tail"]
    assert least <= low < high < most


def test_no_counts_give_no_bounds():
    assert not fit_hot_tail(PROBE, np.zeros(12), np.zeros(12), DETECTION).ok
