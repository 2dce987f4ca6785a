"""The models of sideband cooling and of a density matrix, and what timed plans promise."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from test_planning import differences

from modcool_artiq import InputError, Round, Schedule, plan
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.calibration.planning.imperfections import IDEAL, dephasing_rate_at
from modcool_artiq.calibration.planning.populations import thermal_populations
from modcool_artiq.calibration.planning.repump import short_repump
from modcool_artiq.calibration.planning.sidebands import bloch
from modcool_artiq.calibration.planning.sidebands.bloch import QuenchSetting
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.calibration.theory.density import DensityMatrix
from modcool_artiq.model.calibration import Calibration

REAL = Calibration()
PULSES_ONLY = REAL.replace(quench_control=0)


def test_density_follows_the_master_equation_of_a_nonlinear_dephasing_ion():
    levels, eta, start = 16, 0.25, thermal_populations(0.8)[:16]
    a = np.diag(np.sqrt(np.arange(1, 60)), 1)
    elements = abs(np.diag(expm(1j * eta * (a + a.T)), 1)[: levels - 1]) / eta
    lower = np.diag(elements * math.exp(eta**2 / 2), 1)
    rho, found = np.kron(np.diag([1, 0j]), np.diag(start)), DensityMatrix(start, eta)
    z = np.repeat([1, -1], levels)
    pulses = (0.2j, 2.0, 0.1), (0.7, 0.0, 0.9), (-0.3j, 1.2, 0.3), (0.25j, -0.7, 0.0)
    for missed in (0.3, 0.0):
        for gamma, phase, decay in pulses:
            found.displace(gamma, phase, decay)
            spin = np.array([[0, np.exp(-1j * phase)], [np.exp(1j * phase), 0]])
            step = expm(np.kron(spin, gamma * lower.T - np.conj(gamma) * lower) / 200)
            kept = np.exp(-decay / 400 * (z[:, None] != z))
            for _ in range(200):
                rho = kept * (step @ (kept * rho) @ step.conj().T)
        bright, dark = rho[:levels, :levels], rho[levels:, levels:]
        assert found.repump(missed) == pytest.approx((1 - missed) * dark.trace().real, abs=1e-4)
        assert found.populations == pytest.approx(np.diag(bright + dark).real, abs=1e-4)
        rho = np.kron(np.diag([1, 0]), bright) + np.kron(np.diag([1 - missed, missed]), dark)


def test_the_forecast_of_an_ideal_ion_is_its_exact_mean():
    schedule = plan(3, 5, "composite", sideband_pulses=2)
    found = [state["axial"].nbar for state in expect(schedule, 3, IDEAL).states[1:]]
    assert found == pytest.approx([row.nbar for row in ideal_rows(schedule, 3)], abs=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_fast_quench_obeys_rate_equations(order):
    tone, start = RedTone(eta=0.3, angular_sideband=1e4), thermal_populations(3)
    step, levels = QuenchSetting(0.1 * 5 ** (order - 1), 2e7, order), len(start)
    rates = tone.couplings(levels, order) ** 2 / step.rate
    expected = expm(step.duration * (np.diag(rates[order:], order) - np.diag(rates))) @ start
    state = bloch.BlochStep(tone, levels, step, 20).play(bloch.start_state(start))
    assert bloch.final_populations(state, 0) == pytest.approx(expected, abs=1e-4)
    assert abs(expected - start).max() > 1e-3


def test_a_slow_quench_lets_the_sideband_flop():
    step = QuenchSetting(2.0, 1e-6)
    state = bloch.BlochStep(RedTone(), 3, step, 20).play(bloch.start_state(np.array([0.0, 1, 0])))
    assert bloch.final_populations(state, 0)[0] == pytest.approx(math.sin(1) ** 2, abs=1e-4)


def test_the_quench_gradient_matches_finite_differences():
    known = REAL.replace(eta=0.2, heating_rate=3e3, dephasing_rate=1e4, repump_recoil=0.1)
    tone = RedTone.of(known, known.axial)
    start = thermal_populations(2)

    def evaluate(logs):
        steps = map(QuenchSetting, *np.exp(logs).reshape(2, 3), (3, 2, 1))
        return bloch.cost_and_gradient(
            start, tone, list(steps), np.arange(len(start), dtype=float), 3
        )

    logs = np.log([1e-5, 2e-5, 1e-5, 2e5, 5e5, 6e5])
    numeric = differences(lambda at: evaluate(at)[0], logs)
    assert evaluate(logs)[1].ravel() == pytest.approx(numeric, rel=1e-4, abs=1e-8)


def test_dephasing_with_a_memory_keeps_its_coherence_time():
    times = np.linspace(0, 1 / REAL.dephasing_rate, 1001)
    rates = [dephasing_rate_at(REAL, time) for time in times]
    assert np.mean(rates) * times[-1] == pytest.approx(1, rel=1e-3)
    assert rates[0] == 0


def test_repumps_are_shortened_only_where_the_rates_allow():
    assert 0.4 * REAL.repump_time <= short_repump(REAL) < 0.6 * REAL.repump_time
    for slow in ({"pump_rate": 3e5}, {"quench_rate": 3e5}, {"repump_time": 3e-6}):
        assert short_repump(REAL.replace(**slow)) == 0


@pytest.mark.parametrize(
    ("known", "nbar"), [(REAL, 20), (PULSES_ONLY, 7)], ids=["quench", "pulses"]
)
def test_auto_beats_continuous_to_a_target_and_within_a_duration(known, nbar):
    def outcome(strategy, **goal):
        found = expect(plan(nbar, None, strategy, calibration=known, **goal), nbar, known)
        assert ("pulses take the place" in "".join(found.warnings)) == (not known.quench_control)
        return found.final["axial"].nbar, found.duration

    (ours, our_time), (theirs, their_time) = (
        outcome(s, target=0.1) for s in ("auto", "continuous")
    )
    assert 0.05 < min(ours, theirs) <= max(ours, theirs) <= 0.1
    assert our_time < 0.97 * their_time
    mean, time = outcome("auto", duration=our_time)
    assert 0.95 * our_time < time <= our_time
    assert mean < 0.12


def test_rounds_limit_only_the_modular_ones():
    kinds = [bool(item.alpha) for item in plan(20, 1, "auto", calibration=REAL).rounds]
    assert kinds[:2] == [True, False]
    assert plan(2, 1, "continuous") == plan(2, None, "continuous")


def test_a_ground_state_target_is_met():
    schedule = plan(4, None, "auto", objective="ground", target=0.99, calibration=REAL)
    assert 0.99 <= expect(schedule, 4, REAL).final["axial"].ground < 0.995


def test_pulses_turn_to_higher_sidebands_only_where_the_first_vanishes():
    strong = REAL.replace(eta=0.25)
    schedule = plan(15, 60, "sideband", calibration=strong)
    assert schedule.rounds[0].order > 1 == schedule.rounds[-1].order
    first_only = plan(15, 60, "sideband", calibration=strong.replace(lamb_dicke_orders=0))
    ours, theirs = (expect(each, 15, strong) for each in (schedule, first_only))
    assert ours.final["axial"].nbar < theirs.final["axial"].nbar / 3
    assert "vanishes at n = 59" in theirs.warnings[0]
    assert {item.order for item in plan(5, 20, "sideband", calibration=REAL).rounds} == {1}


def test_a_higher_sideband_that_lies_on_a_radial_line_is_avoided():
    for axial, orders in ((1.0e6, {1, 2, 3}), (1.2e6, {1, 3})):
        known = REAL.replace(eta=0.2, axial_frequency=axial)
        assert {
            item.order for item in plan(15, None, "continuous", calibration=known).rounds
        } == orders


@pytest.mark.parametrize(("strategy", "rounds"), [("continuous", None), ("sideband", 30)])
def test_modes_that_recoil_reheats_are_finished_afterwards(strategy, rounds):
    known = REAL.replace(repump_recoil=0.1)
    schedule = plan(3, rounds, strategy, modes="all", calibration=known)
    found = expect(schedule, 3, known)
    axial = [state["axial"].nbar for state in found.states]
    assert max(axial[len(axial) // 3 :]) > 0.2
    assert [outcome.nbar < (0.06 if rounds else 0.025) for outcome in found.final.values()] == [
        True
    ] * 3


@pytest.mark.parametrize(
    ("rounds", "nbar", "changes", "warning"),
    [
        ((Round(1, 0.1, repump=1e-6),), 2, {}, "shortest repump misses"),
        ((Round(duration=1e-5, quench=1e7),), 2, {}, "Plan it again"),
        ((Round(1, 0.1),), 2, {"rabi_frequency": 7e5}, "over a third"),
        ((Round(1, 0.1),), 2, {"rabi_frequency": 5e3}, "dephases within a round"),
        ((Round(sideband=1, order=2),), 2, {"axial_frequency": 1.2e6}, "line of another mode"),
        ((Round(5, 0.02),), 300, {"eta": 0.01}, "too hot"),
    ],
)
def test_a_forecast_that_may_fail_says_so(rounds, nbar, changes, warning):
    (found,) = expect(Schedule(rounds), nbar, REAL.replace(**changes)).warnings
    assert warning in found


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "composite", "duration": 1e-3}, "composite takes rounds"),
        ({"duration": 1e-3, "target": 0.1}, "not both"),
        ({"duration": 900}, r"duration \(s\) must be"),
        ({"modes": "radial"}, "did you mean 'radial_"),
        ({"rounds": 0, "target": 0.1}, "rounds = 0 means no cooling"),
        ({"target": 0.01, "calibration": REAL.replace(heating_rate=5e3)}, "heating and recoil"),
        ({"modes": "all", "calibration": REAL.replace(radial_eta_1=0)}, "hardly couples"),
    ],
)
def test_bad_timed_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan(1, **{"strategy": "auto"} | options)
