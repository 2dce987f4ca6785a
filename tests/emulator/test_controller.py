"""The ion controller and a run's link to it, without the network."""

import copy

import pytest
from master import free_ports

from modcool_artiq import ApparatusError, InputError
from modcool_artiq.emulator import emulate, link
from modcool_artiq.emulator.assembly import assemble, emulation_of
from modcool_artiq.emulator.controller import IonController, main


@pytest.fixture
def emulated(device_db):
    return emulate(device_db, "lab", seed=4, controller_port=free_ports(1)[0])


@pytest.fixture
def controller(emulated, monkeypatch):
    controller = IonController(copy.deepcopy(emulation_of(emulated)), clock=lambda: 0.0)
    monkeypatch.setattr(link, "connect", lambda port: controller)
    return controller


def synced(emulated, run=0):
    crate = assemble(emulated, run=run)
    crate.spend(0.5)
    return crate


def test_without_a_controller_every_run_has_the_same_apparatus(device_db):
    first, second, other = (
        assemble(emulate(device_db, "lab", seed=seed), run=run).ion
        for seed, run in ((4, 0), (4, 1), (5, 0))
    )
    assert first.parameters == second.parameters != other.parameters
    assert first.parameters.axial_frequency != first.nominal.axial_frequency
    assert first.rng.random() != second.rng.random()


def test_shifts_add_up_and_reach_running_and_later_runs(emulated, controller):
    running = synced(emulated)
    before = running.ion.parameters.axial_frequency
    assert controller.status()["axial_frequency"] == before
    controller.shift("axial_frequency", 1500)
    assert controller.shift("axial_frequency", 500.0)["axial_frequency"] == before + 2000
    running.spend(0.01)
    assert running.ion.parameters.axial_frequency == before + 2000
    assert synced(emulated, run=1).ion.parameters == running.ion.parameters


def test_the_apparatus_ages_with_the_timeline_and_on_request(emulated, controller):
    crate = synced(emulated)
    young = crate.ion.parameters.carrier_frequency
    crate.spend(100)
    assert controller.drift(3600)["age"] == pytest.approx(3700.5)
    crate.spend(1)
    assert (crate.age, crate.elapsed) == pytest.approx((3700.5, 101.5))
    assert (
        crate.ion.parameters.carrier_frequency == controller.status()["carrier_frequency"] != young
    )


def test_presence_goes_both_ways(emulated, controller):
    crate = synced(emulated)
    crate.ion.lose(recoverable=True)
    crate.spend(0.01)
    assert controller.status()["presence"] == "hot"
    assert not synced(emulated, run=1).ion.present
    crate.ion.load()  # The run recaptures the ion just as the user empties the trap.
    controller.lose()
    crate.spend(0.01)
    assert (controller.status()["presence"], crate.ion.present) == ("lost", False)
    controller.load()
    crate.spend(0.01)
    assert crate.ion.present


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("shift", ("axial_freq", 1), "did you mean 'axial_frequency'"),
        ("shift", ("nonlinear", 1), "unknown numeric ion parameter"),
        ("shift", ("axial_frequency", "2 kHz"), "must be a number"),
        ("shift", ("axial_frequency", 1e9), "axial_frequency must be a number from"),
        ("set", ("eta", float("nan")), "eta must be a number from"),
        ("drift", (-1,), "seconds must be a number from 0"),
    ],
)
def test_bad_requests_change_nothing(controller, method, arguments, message):
    before = controller.status()
    with pytest.raises(InputError, match=message):
        getattr(controller, method)(*arguments)
    assert controller.status() == before


def test_a_controller_of_another_apparatus_is_refused(emulated, controller):
    emulation_of(emulated)["seed"] = 5
    with pytest.raises(ApparatusError, match="another ion or seed"):
        synced(emulated)


def test_a_controller_that_is_not_running_is_named(emulated, monkeypatch):
    def refuse(port):
        raise ConnectionRefusedError("refused")

    monkeypatch.setattr(link, "connect", refuse)
    with pytest.raises(ApparatusError, match=r"aqctl_modcool_ion does not answer .* start it"):
        synced(emulated)


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "is not a Python file"), ("device_db = {'core': {}}", "ION_CONTROLLER_PORT")],
)
def test_the_command_says_what_it_lacks(tmp_path, capsys, text, message):
    if text:
        (tmp_path / "db.py").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        main(["--device-db", str(tmp_path / "db.py")])
    assert message in capsys.readouterr().err
