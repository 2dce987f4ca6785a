"""The benchmark of wrong results knows every experiment."""

from places import ROOT

from modcool_artiq import experiments
from modcool_artiq.emulator.ion.parameters import PARAMETERS


def test_every_experiment_is_judged_on_a_changed_apparatus(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import changed_apparatus as benchmark

    assert sorted([*benchmark.JUDGES, *benchmark.UNJUDGED]) == sorted(experiments.__all__)
    assert {*benchmark.SHIFTS, *benchmark.FACTORS} <= set(PARAMETERS)
