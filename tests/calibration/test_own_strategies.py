"""A strategy that a lab writes outside the package."""

import math
import sys

import h5py
import pytest

from modcool_artiq import InputError, Round, Schedule, plan
from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.imperfections import IDEAL
from modcool_artiq.calibration.planning.strategies import STRATEGIES
from modcool_artiq.experiments import ModularCooling
from modcool_artiq.experiments.arguments import declared
from modcool_artiq.extensions.strategies import (
    ContinuousStep,
    ModularRound,
    SidebandPulse,
    register_strategy,
)
from modcool_artiq.files.python import import_file
from modcool_artiq.model.calibration import Calibration

LADDER = """
import math

from modcool_artiq.extensions.strategies import SidebandPulse, register_strategy


@register_strategy("ladder")
def ladder(task):
    return [SidebandPulse(math.pi / math.sqrt(n)) for n in range(task.rounds, 0, -1)]
"""


@pytest.fixture(autouse=True)
def forget_added_strategies():
    before = dict(STRATEGIES)
    yield
    STRATEGIES.clear()
    STRATEGIES.update(before)


@pytest.fixture
def ladder_file(tmp_path):
    file = tmp_path / "my_ladder.py"
    file.write_text(LADDER)
    return file


def test_it_cools_the_emulated_ion_from_the_command_line(modcool_json, ladder_file):
    options = "--extension", ladder_file, "--strategy", "ladder", "--nbar", 1, "--rounds", 8
    planned = modcool_json("plan", *options)
    played = modcool_json("simulate", "--ion", "ideal", *options)
    assert planned["strategy"] == played["strategy"] == "ladder"
    assert played["rounds"][-1]["nbar"] < 0.02
    assert played["rounds"][-1]["nbar"] == pytest.approx(planned["rounds"][-1]["nbar"], abs=2e-3)


def test_an_experiment_plays_it(modcool_json, ladder_file):
    # From a warmer start, three pulses leave a hot tail, and the run is rightly not ok.
    options = "--extension", ladder_file, "--nbar", 0.2
    arguments = "strategy=ladder", "rounds=3", "initial_nbar=0.2", "shots=100", "checks=False"
    run = modcool_json("run", "ModularCooling", *options, *arguments)
    with h5py.File(run["file"]) as stored:
        areas = stored["datasets/schedule.sideband"][()]
    assert areas == pytest.approx([math.pi / math.sqrt(n) for n in (3, 2, 1)])


def test_the_dashboard_offers_it_once_a_repository_file_imports_it(ladder_file, monkeypatch):
    def offered():
        return declared(ModularCooling)["strategy"].processor("strategy").choices

    assert "ladder" not in offered()
    monkeypatch.delitem(sys.modules, "my_ladder", raising=False)
    experiment = ladder_file.with_name("modular_cooling.py")
    experiment.write_text("import my_ladder\n")
    import_file(experiment)
    import_file(ladder_file)  # As `--extension` would, under another module name.
    del sys.modules["my_ladder"]
    assert "ladder" in offered()


def test_it_gets_targets_modes_and_finishing_pulses(ladder_file):
    import_file(ladder_file)
    calibration = Calibration()

    def final(schedule):
        return expect(schedule, 1, calibration).final

    enough = plan(1, None, "ladder", target=0.1, calibration=calibration)
    fewer = plan(1, len(enough.rounds) - 1, "ladder", calibration=calibration)
    assert final(enough)["axial"].nbar <= 0.1 < final(fewer)["axial"].nbar

    finished = plan(1, 2, "ladder", sideband_pulses=3, calibration=calibration)
    assert len(finished.rounds) == 5
    assert final(finished)["axial"].nbar < 0.6 * final(Schedule(finished.rounds[:2]))["axial"].nbar

    every_mode = plan(1, None, "ladder", target=0.2, modes="all", calibration=calibration)
    assert {item.mode for item in every_mode.rounds} == set(calibration.modes)
    assert max(outcome.nbar for outcome in final(every_mode).values()) <= 0.2


def test_it_may_mix_the_kinds_of_round_in_any_order():
    @register_strategy("mixed")
    def mixed(task):
        kinds = [SidebandPulse(2.0), ModularRound(0.3, 0.2), ContinuousStep(5e-5, 1.5e5)]
        return (kinds[index % 3] for index in range(task.rounds))

    schedule = plan(1, None, "mixed", target=0.1, sideband_pulses=1)
    assert len(schedule.rounds) > 3
    assert expect(schedule, 1, IDEAL).final["axial"].nbar <= 0.1


def test_it_is_told_of_each_mode_in_turn():
    tasks = []

    @register_strategy("listening")
    def listening(task):
        tasks.append(task)
        return []

    nbars = {"axial": 3, "radial_2": 2}
    plan(nbars, 4, "listening", modes="axial,radial_2", objective="ground", nbar_uncertainty=0.1)
    assert [(task.mode.name, task.nbar) for task in tasks] == list(nbars.items())
    assert {(t.rounds, t.objective, t.nbar_uncertainty) for t in tasks} == {(4, "ground", 0.1)}
    assert plan(3, 0, "listening").rounds == ()
    assert len(tasks) == 2


def test_loading_an_edited_file_again_gives_its_new_plans(ladder_file):
    import_file(ladder_file)
    assert plan(1, 1, "ladder").rounds == (SidebandPulse(math.pi),)
    ladder_file.write_text(LADDER.replace("math.pi", "2.5"))
    import_file(ladder_file)
    assert plan(1, 1, "ladder").rounds == (SidebandPulse(2.5),)


@pytest.mark.parametrize("name", ["ladder", "paper", "auto"])
def test_a_taken_name_is_refused(name, ladder_file):
    import_file(ladder_file)
    holder = STRATEGIES[name]
    with pytest.raises(InputError, match=f"name '{name}' is taken by"):
        register_strategy(name)(lambda task: [])
    assert STRATEGIES[name] is holder


@pytest.mark.parametrize("name", ["", "two words", lambda task: []])
def test_a_bad_name_is_refused(name):
    with pytest.raises(InputError, match="needs a name of one word"):
        register_strategy(name)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "must return a list of rounds, but returned a value of the type NoneType"),
        (Schedule(()), "must return a list of rounds, but returned a value of the type Schedule"),
        ([(0.5, 0.2)], r"returned \(0.5, 0.2\) among its rounds"),
        ([Round(0.5, 0.2)] * 3, "returned more rounds than the 2"),
        ([Round(0.5, 0.2, mode="radial_1")], "was asked to cool the axial mode, but"),
    ],
)
def test_anything_but_its_rounds_is_refused(result, message):
    register_strategy("wrong")(lambda task: result)
    with pytest.raises(InputError, match=f"the strategy 'wrong' {message}"):
        plan(1, 2, "wrong")
