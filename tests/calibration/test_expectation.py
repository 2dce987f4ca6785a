"""The ideal ion's rows, which come with every forecast."""

import pytest

from modcool_artiq import Round, Schedule, plan
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.theory.energy import quantum_energy
from modcool_artiq.model.calibration import Calibration


def test_the_ideal_rows_do_not_depend_on_the_calibration():
    schedule = plan(3, 2, "paper")
    quiet = expect(schedule, 3, Calibration())
    noisy = expect(schedule, {"axial": 3}, Calibration(heating_rate=1000))
    assert noisy.final["axial"].nbar > quiet.final["axial"].nbar
    assert noisy.ideal == quiet.ideal
    first = schedule.rounds[0]
    mean = pytest.approx(quantum_energy(3, first.alpha, first.epsilon) - 0.5)
    assert quiet.ideal[0] == (mean, mean, True)


def test_the_ideal_rows_end_at_a_round_that_means_nothing_for_an_ideal_ion():
    rounds = (Round(sideband=3.0), Round(duration=1e-5, quench=1e5), Round(sideband=3.0))
    pulse, *rest = expect(Schedule(rounds), 1, Calibration()).ideal
    assert pulse.nbar_thermal is None
    assert pulse.nbar < 1
    assert rest == [(None, None, False), (None, None, False)]
