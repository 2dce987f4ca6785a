"""What the command line suggests for a name that it does not know."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "command",
    [
        "plan --nbar 1 --strategy mine",
        "simulate --rounds 1 --strategy mine",
        "run ModularCooling strategy=mine",
        "fit mine data.csv",
    ],
)
def test_an_unknown_strategy_or_fit_hints_at_extensions(modcool, command):
    status, _, err = modcool(*command.split())
    assert (status, err.count("\n")) == (2, 1)
    assert "'mine'" in err and "--extension" in err


def test_another_mistake_does_not_hint_at_extensions(modcool):
    status, _, err = modcool("run", "ModularCooling", "strategy=paper", "rounds=2.5")
    assert status == 2 and "--extension" not in err


def test_the_repositorys_experiments_are_suggested_without_running_their_files(modcool):
    Path("repository/mine").mkdir(parents=True)
    Path("repository/mine/echo.py").write_text("1 / 0\nclass SpinEcho(EnvExperiment): pass\n")
    status, _, err = modcool("run", "SpinEch")
    assert status == 2 and "did you mean 'SpinEcho'" in err
