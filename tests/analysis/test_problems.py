"""A program learns why a fit is not ok from `Fit.problem`, and never from its words."""

import numpy as np
import pytest

from modcool_artiq.analysis.fits.likelihood import Fit, Problem
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio
from modcool_artiq.analysis.fits.motion.thermometry import fit_thermometry, readout_probability
from modcool_artiq.analysis.fits.spin.rabi import fit_rabi


@pytest.mark.parametrize(
    ("counts", "problem"),
    [
        ((180, 200, 40, 200), None),
        ((40, 200, 160, 200), Problem.SIDEBANDS_SWAPPED),
        ((40, 200, 200, 200), Problem.SIDEBANDS_SWAPPED),
        ((104, 200, 100, 200), Problem.TOO_HOT),
        ((200, 200, 199, 200), Problem.NO_SIGNAL),
        ((0, 0, 3, 9), Problem.TOO_FEW_POINTS),
    ],
)
def test_a_sideband_ratio_names_its_problem(counts, problem):
    assert fit_sideband_ratio(*counts).problem is problem


def test_every_fit_that_is_not_ok_has_a_problem():
    assert Fit(False).problem is Problem.OTHER
    assert Fit(True, intervals={"p0": (0.0, 1.0)}).problem is Problem.UNDETERMINED
    misfit = Fit(True).refused(Problem.MISFIT, "why")
    assert misfit.misfit and not misfit.refused(Problem.TOO_HOT, "why").misfit


def test_unknown_noise_drops_only_the_note_on_scatter():
    beta = np.linspace(0, 1, 40)
    probability = readout_probability(beta, 5) * 0.98 + 0.015 * (-1) ** np.arange(40)
    fit = fit_thermometry(beta, 5000 * probability, 5000).noting("shot noise is fine")
    assert len(fit.notes) == 2
    assert fit.with_unknown_noise().notes == ("shot noise is fine",)


def test_a_late_flop_too_short_for_a_dead_time_is_refused_and_raises_nothing():
    time = np.linspace(0.3, 1, 5)
    bright = 1000 * (0.5 + 0.45 * np.exp(-0.3 * time) * np.cos(2 * np.pi * 1.1 * time))
    fit = fit_rabi(time, bright, 1000)
    assert fit.problem is Problem.UNDETERMINED and "dead time is open" in fit.reason
    assert fit_rabi(time, bright, 1000, dead_time=0).values["rabi_frequency"] == pytest.approx(
        1.1, rel=1e-3
    )
