"""`Round(...)` builds the kind of round that it describes, and every kind reads back as before."""

import dataclasses
import pickle

import pytest

from modcool_artiq import InputError, Round, Schedule
from modcool_artiq.model.rounds import ContinuousStep, ModularRound, SidebandPulse

DEFAULTS = {"alpha": 0, "epsilon": 0, "phase": 0, "further": (), "epsilon_after": 0, "sideband": 0}
DEFAULTS |= {"duration": 0, "quench": 0, "order": 1, "repump": 0, "mode": "axial"}
KINDS = [
    ({"alpha": 1, "epsilon": 0.1, "further": ((0.2, 1),)}, ModularRound(1, 0.1, 0, ((0.2, 1),))),
    ({"sideband": 3, "order": 2, "mode": "radial_1"}, SidebandPulse(3, 2, mode="radial_1")),
    ({"duration": 1e-5, "quench": 1e5, "repump": 4e-6}, ContinuousStep(1e-5, 1e5, repump=4e-6)),
]


@pytest.mark.parametrize(("arguments", "expected"), KINDS)
def test_round_builds_each_kind_and_reads_back(arguments, expected):
    item, described = Round(**arguments), DEFAULTS | arguments
    assert item == expected and isinstance(item, Round)
    assert {name: getattr(item, name) for name in DEFAULTS} == described
    assert Round(*described.values()) == Round.from_row(item.row()) == item
    assert dataclasses.asdict(item) == described and Round(*dataclasses.astuple(item)) == item
    assert eval(repr(item)) == item
    assert pickle.loads(pickle.dumps(item)) == item


@pytest.mark.parametrize(("arguments", "item"), KINDS)
def test_replace_takes_the_arguments_of_round_on_every_kind(arguments, item):
    halved = {name: getattr(item, name) / 2 for name in ("alpha", "sideband", "quench")}
    assert dataclasses.replace(item, **halved) == Round(**arguments | halved)


def test_replace_cannot_mix_kinds():
    with pytest.raises(InputError, match="a round of its own"):
        dataclasses.replace(SidebandPulse(3), alpha=1)


def test_a_users_own_subclass_is_checked_and_played_as_its_kind():
    @dataclasses.dataclass(frozen=True)
    class Labelled(Round):
        label: str = ""

    item = Labelled(0.5, 0.2, label="first")
    assert (item.label, item.row()) == ("first", {"alpha": 0.5, "epsilon": 0.2})
    assert Schedule([item]).rounds == (ModularRound(0.5, 0.2),)
    with pytest.raises(InputError, match="alpha"):
        Labelled(1e6)


def test_a_round_cannot_be_changed():
    with pytest.raises(AttributeError):
        SidebandPulse(3).area = 1
    with pytest.raises(AttributeError):
        ModularRound(1, 0.1).alpha = 2
