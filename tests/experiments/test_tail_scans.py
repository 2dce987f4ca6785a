"""The tail's bounds against a thermal fit."""

import math

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.experiments.tail_scans import contradiction


def fit_of(**intervals):
    values = {name: sum(ends) / 2 for name, ends in intervals.items()}
    errors = dict.fromkeys(intervals, math.nan)
    return Fit(True, values=values, errors=errors, intervals=intervals)


def test_a_vague_thermal_fit_does_not_excuse_a_tail_above_a_cold_ion():
    vague = fit_of(nbar=(0.0, 2.6))
    stranded = fit_of(p0=(0.8, 0.93), tail=(0.068, 0.15), mean=(1.5, 40.0))
    assert "at least 6.8% of the ions" in contradiction(vague, stranded)
    # A thermal state of n̄ = 1.5 has P(0) = 0.4, and 13 % of its population at n ≥ 4.
    thermal = fit_of(p0=(0.3, 0.5), tail=(0.068, 0.2), mean=(1.2, 40.0))
    assert contradiction(vague, thermal) == ""
