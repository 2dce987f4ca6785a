"""The planners' model and gradients, and what `plan` promises."""

import dataclasses

import numpy as np
import pytest

from modcool_artiq import InputError, Round, plan
from modcool_artiq.calibration.planning import counted, strategies
from modcool_artiq.calibration.planning.ideal_ion import ideal_outcomes, ideal_rows
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.modular.grid_run import RoundArrays
from modcool_artiq.calibration.planning.modular.optimiser import most_useful_rounds
from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.calibration.planning.modular.search import RoundSearch
from modcool_artiq.calibration.planning.modular.shapes import composite_guess
from modcool_artiq.calibration.planning.objective import level_costs
from modcool_artiq.calibration.planning.populations import thermal_populations
from modcool_artiq.calibration.planning.prediction import grid_outcomes
from modcool_artiq.calibration.planning.sidebands.ladder import FockLadder, SidebandTrain
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.calibration.theory.marginals import true_means
from modcool_artiq.model.calibration import Calibration

IDEAL = Imperfections()
POOR = Imperfections(0.1, 0.1, 500, 2000, 2e-5, 3e-6, 2e-6, 1e-5)


def final_mean(schedule, nbar):
    return ideal_rows(schedule, nbar)[-1].nbar


def differences(function, x, step=1e-5):
    return [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]


@pytest.mark.parametrize("objective", strategies.OBJECTIVES)
@pytest.mark.parametrize(
    ("nbar", "ion", "time_limit"), [(4, IDEAL, np.inf), (4, POOR, 4e-4), (150, IDEAL, np.inf)]
)
def test_gradient_matches_finite_differences(nbar, ion, time_limit, objective):
    guess = (*composite_guess(nbar, 2), Round(0.6, 0.2), Round(0.4, 0.25))
    ending = (Round(0.4, 0.2, epsilon_after=0.3), Round(0.2, 0.2))
    search = RoundSearch(QuadratureGrid(nbar, 0.2, ion), objective, guess, ending, time_limit)
    x = np.random.default_rng(0).normal(0, 0.1, len(search.variables))
    numeric = differences(lambda at: search.evaluate(at)[0], x)
    assert search.evaluate(x)[1] == pytest.approx(numeric, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("objective", strategies.OBJECTIVES)
def test_sideband_gradient_matches_finite_differences(objective):
    tone = RedTone(0.2, 0.1, 500, 2000, 100, 1e5, 2e6, 1e7, 1.02, 0.03, 1e-5, 0.01)
    ladder, areas = FockLadder(thermal_populations(2), tone), np.array([1.0, 1.7, 2.2, 3.0])
    orders, costs = [3, 2, 1, 1], level_costs(len(ladder.start), objective)
    numeric = differences(
        lambda at: ladder.cost(SidebandTrain(np.exp(at), orders), costs), np.log(areas)
    )
    _, gradient = ladder.cost_and_gradient(SidebandTrain(areas, orders), costs)
    assert gradient == pytest.approx(numeric, rel=1e-6)


def test_model_is_exact_for_plain_rounds_and_close_for_composite_ones():
    plain = plan(34, 17, "paper").rounds
    means = [outcome.nbar for outcome in grid_outcomes(plain, 34, 0, IDEAL)[1:]]
    assert means == pytest.approx(true_means(plain, 34), rel=1e-5)
    rounds = plan(8, 7, "composite").rounds
    model, exact = np.array(grid_outcomes(rounds, 8, 0, IDEAL)), np.array(ideal_outcomes(rounds, 8))
    assert model[:, :2] == pytest.approx(exact[:, :2], rel=0.02, abs=0.02)


def test_model_follows_the_nonlinear_ions_density_matrix():
    found = grid_outcomes(plan(34, 17, "paper").rounds, 34, 0, Imperfections(eta=0.05))
    assert [found[r].nbar for r in (3, 10, 17)] == pytest.approx([9.05, 3.60, 3.76], rel=0.02)


def test_model_heats_at_the_rate_and_recoils_only_when_dark():
    idle, hot = (Round(1e-6, 1e-6),) * 5, (Round(0.7, 1e-6),)
    heated = Imperfections(heating_rate=1000, repump_time=1e-5)
    assert grid_outcomes(idle, 1, 0, heated)[-1].nbar == pytest.approx(1 + 10 * 1e-5 * 1000)
    recoiling = Imperfections(recoil=0.1)
    assert grid_outcomes(idle, 1, 0, recoiling)[-1].nbar == pytest.approx(1)
    with_recoil, without = (grid_outcomes(hot, 30, 0, ion)[-1].nbar for ion in (recoiling, IDEAL))
    assert with_recoil - without == pytest.approx(2 * 0.1 / 2, rel=1e-3)


def test_optimal_is_a_minimum_of_the_exact_mean():
    best = RoundArrays.of(plan(10, 5, "optimal").rounds)
    least = true_means(best.rounds(), 10)[-1]
    assert least < 0.95 * min(final_mean(plan(10, 5, name), 10) for name in ("paper", "gentle"))
    for alpha, epsilon in np.random.default_rng(0).normal(1, 0.02, (10, 2, 5)):
        nearby = RoundArrays(best.alpha * alpha, best.epsilon * epsilon[:, None], best.phase)
        assert true_means(nearby.rounds(), 10)[-1] > least


def test_one_optimal_round_is_the_papers():
    (found,), (paper,) = (plan(34, 1, name).rounds for name in ("optimal", "paper"))
    assert found.row() == pytest.approx(paper.row(), rel=2e-3)


@pytest.mark.parametrize(("strategy", "rounds"), [("optimal", 6), ("sideband", 12)])
def test_the_objectives_pull_apart(strategy, rounds):
    mean, ground = (
        ideal_outcomes(plan(5, rounds, strategy, objective=name).rounds, 5)[-1]
        for name in strategies.OBJECTIVES
    )
    assert mean.nbar < 0.98 * ground.nbar
    assert ground.ground > mean.ground + 0.01


def test_uncertainty_protects_a_hotter_ion():
    sure, unsure = (plan(10, 10, "optimal", nbar_uncertainty=doubt) for doubt in (0, 0.4))
    assert final_mean(sure, 10) < final_mean(unsure, 10)
    assert final_mean(unsure, 18) < 0.8 * final_mean(sure, 18)


@pytest.mark.parametrize("effect", ["eta", "recoil", "heating_rate", "dephasing_rate"])
def test_each_imperfection_is_planned_for(effect):
    names = {"recoil": "repump_recoil", "eta": "lamb_dicke_orders"}
    values = {"lamb_dicke_orders": 1, "repump_recoil": 0.5, "heating_rate": 3e3}
    values["dephasing_rate"] = 5e3
    name = names.get(effect, effect)
    known = Calibration(eta=0.1, **dict.fromkeys(values, 0) | {name: values[name]})
    blind, aware = plan(10, 10, "optimal"), plan(10, 10, "optimal", calibration=known)
    ion = Imperfections.of(known, known.axial)
    assert getattr(ion, effect)
    assert (
        grid_outcomes(aware.rounds, 10, 0, ion)[-1].nbar
        < grid_outcomes(blind.rounds, 10, 0, ion)[-1].nbar
    )
    assert plan(10, 3, "paper", calibration=known) == plan(10, 3, "paper")


@pytest.mark.parametrize(
    ("strategy", "objective", "target"),
    [
        ("optimal", "mean", 0.2),
        ("composite", "mean", 0.3),
        ("sideband", "ground", 0.9),
        ("paper", "ground", 0.8),
    ],
)
def test_a_target_gives_the_fewest_rounds(strategy, objective, target):
    rounds = plan(3, strategy=strategy, objective=objective, target=target).rounds
    fewer = plan(3, len(rounds) - 1, strategy, objective=objective).rounds
    enough, short = (ideal_outcomes(each, 3)[-1] for each in (rounds, fewer))
    if objective == "mean":
        assert enough.nbar <= target < short.nbar
    else:
        assert enough.ground >= target > short.ground


def test_a_target_that_is_met_needs_no_rounds():
    assert plan(3, target=3.5).rounds == ()


def test_plans_are_deterministic():
    first = plan(3, 5, "composite", sideband_pulses=2)
    counted.rounds_on_all_modes.cache_clear()
    assert plan(3, 5, "composite", sideband_pulses=2) == first


def test_hot_ions_and_surplus_rounds():
    assert final_mean(plan(500, 30, "optimal"), 500) < 0.15
    enough, surplus = plan(1, most_useful_rounds(1), "optimal"), plan(1, 500, "optimal")
    assert len(surplus.rounds) == 500
    assert final_mean(surplus, 1) <= final_mean(enough, 1) < 0.002
    # No pulse can take more than one quantum, and the best area takes two thirds of one.
    assert 10_000 - final_mean(plan(10_000, 100, "sideband"), 10_000) == pytest.approx(64, abs=1)


def test_a_mean_that_is_not_exact_says_so():
    rounds = composite_guess(2000, 2)
    rows = ideal_rows(dataclasses.replace(plan(2000, 0), rounds=rounds), 2000)
    assert [row.exact for row in rows] == [False, False]
    assert rows[0].nbar < 0.5 * 2000


@pytest.mark.parametrize("strategy", strategies.STRATEGIES)
def test_no_rounds_and_no_heat(strategy):
    assert plan(34, 0, strategy).rounds == ()
    schedule = plan(0, 2, strategy, sideband_pulses=1, calibration=Calibration())
    means = [0] if strategy in strategies.TIMED else [0, 0, 0]
    assert [row.nbar for row in ideal_rows(schedule, 0)] == pytest.approx(means, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "rounds, or a target"),
        ({"rounds": 3, "objective": "grund"}, "did you mean 'ground'"),
        ({"rounds": 3, "nbar_uncertainty": 20}, "nbar_uncertainty must be a number from 0 to 0.5"),
        ({"rounds": 499, "sideband_pulses": 2}, "beside 2 sideband pulses, .* 0 to 498"),
        ({"target": 95, "objective": "ground"}, "ground target must be a number from 0 to 1"),
        ({"target": 0.01, "rounds": 2, "strategy": "optimal"}, r"its best is 1\.\d+, in 2 rounds"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan(3, **options)
