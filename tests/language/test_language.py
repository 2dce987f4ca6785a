"""The same tests hold our offline language and ARTIQ's own to the same behaviour."""

import builtins
import importlib
import json
import os
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest

from modcool_artiq import InputError, language
from modcool_artiq.lab import managers
from modcool_artiq.lab.folder import Folder
from modcool_artiq.lab.stored_values import StoredValues

_MODULES = {
    "offline": [
        f"modcool_artiq.language.offline.{name}"
        for name in ("environment", "kernels", "units", "scans", "types")
    ],
    "artiq": [
        *(f"artiq.language.{name}" for name in ("environment", "core", "units", "scan", "types")),
        "artiq.coredevice.exceptions",
    ],
}


@pytest.fixture(params=["offline", pytest.param("artiq", marks=pytest.mark.artiq)])
def kind(request):
    return request.param


@pytest.fixture
def lang(kind):
    modules = map(importlib.import_module, _MODULES[kind])
    return SimpleNamespace(**{k: v for module in modules for k, v in vars(module).items()})


@pytest.fixture
def lab(kind, lang, tmp_path):
    """Makes the managers of one run after another, and restarts what keeps their datasets."""
    if kind == "offline":
        broadcasts = managers.Broadcasts()
        new_datasets, restart = (
            lambda: managers.DatasetManager(StoredValues(Folder(tmp_path)), broadcasts),
            broadcasts.clear,
        )
        new_arguments = managers.ArgumentManager
    else:
        from artiq.master.databases import DatasetDB
        from artiq.master.worker_db import DatasetManager

        stores = [DatasetDB(str(tmp_path / "datasets.mdb"))]

        def restart():
            stores[-1].save()
            stores[-1].close_db()
            stores.append(DatasetDB(str(tmp_path / "datasets.mdb")))

        def new_datasets():
            from copy import deepcopy  # The pipe to the master copies each change.

            store = stores[-1]
            return DatasetManager(
                SimpleNamespace(get=store.get, update=lambda mod: store.update(deepcopy(mod)))
            )

        new_arguments = lang.ProcessArgumentManager

    def new_run(cls=lang.HasEnvironment, **arguments):
        parts = {"dds": "a driver"}, new_datasets(), new_arguments(arguments), {}
        return cls(parts), parts[1], parts[3]

    return SimpleNamespace(new_run=new_run, restart=restart)


def test_every_public_name_is_there_and_units_agree(lang):
    assert set(language.__all__) - set(vars(lang)) == {"int32", "int64"}
    units = [name for name in language.__all__ if isinstance(getattr(lang, name, 0), float)]
    assert len(units) == 22
    assert [getattr(lang, unit) for unit in units] == [getattr(language, unit) for unit in units]
    for name in ("RTIOUnderflow", "RTIOOverflow", "DMAError", "CacheError", "TerminationRequested"):
        assert getattr(lang, name).__bases__ == (Exception,)


def test_type_names_nest(lang):
    assert lang.TTuple([lang.TList(lang.TInt32), lang.TArray(lang.TFloat, 2), lang.TStr])


@pytest.mark.unshifted
def test_scans_give_their_points_and_survive_being_submitted(lang):
    scans = [
        (lang.NoScan(3, 2), [3, 3]),
        (lang.RangeScan(1, 2, 5), [1, 1.25, 1.5, 1.75, 2]),
        (lang.RangeScan(1, 2, 1), [1]),
        (lang.RangeScan(1, 2, 0), []),
        (lang.RangeScan(0, 4, 5, randomize=True, seed=1), [2, 3, 4, 0, 1]),
        (lang.CenterScan(10, 5, 1), [10, 9, 11, 8, 12]),
        (lang.CenterScan(10, 4, 2, randomize=True, seed=1), [8, 12, 10]),
        (lang.CenterScan(10, 5, 0), []),
        (lang.ExplicitScan([5, 1]), [5, 1]),
    ]
    for scan, points in scans:
        assert list(scan) == list(scan) == list(lang.Scannable().process(scan.describe())) == points
        assert len(scan) == len(points)
    assert scans[0][0].describe() == {"ty": "NoScan", "value": 3, "repetitions": 2}
    grid = lang.MultiScanManager(("a", lang.ExplicitScan([1, 2])), ("b", lang.ExplicitScan([3, 4])))
    assert [(point.a, point.b) for point in grid] == [(1, 3), (1, 4), (2, 3), (2, 4)]
    assert lang.Scannable([scans[1][0], scans[0][0]], "us").default() is scans[1][0]
    assert lang.Scannable(unit="mV").scale == 1e-3
    with pytest.raises(lang.DefaultMissing):
        lang.Scannable().default()
    assert lang.PYONValue().process('{"a": [1, 2.5]}') == {"a": [1, 2.5]}
    assert lang.PYONValue([1]).default() == [1]


class Scanning(language.EnvExperiment):
    def build(self):
        self.setattr_argument("times", language.Scannable(language.NoScan(7)))
        self.setattr_argument("anything", language.PYONValue([]))

    def run(self):
        self.set_dataset("times", list(self.times))


def test_a_lab_takes_scan_objects_lists_and_numbers(emulated_lab):
    lab, scan = emulated_lab("ideal"), language.RangeScan(1, 3, 3)
    for given in (scan, scan.describe(), [1, 2, 3], (1, 2, 3), range(1, 4), np.arange(1, 4)):
        assert lab.run(Scanning, times=given).datasets["times"] == [1, 2, 3]
    assert lab.run(Scanning, times=2.5).datasets["times"] == [2.5]
    with h5py.File(lab.run(Scanning, times=scan).file) as file:
        assert json.loads(file["expid"][()])["arguments"] == {"times": scan.describe()}
    for given in ([1, 2], "[1, 2]"):
        assert lab.run(Scanning, anything=given).experiment.anything == [1, 2]
    with pytest.raises(InputError, match="times cannot be 'long': give a scan object"):
        lab.run(Scanning, times="long")


def test_a_kernel_made_of_a_string_runs_on_the_emulator(emulated_lab):
    source = "start = now_mu()\ndelay_mu(int64(n))\nreturn now_mu() - start"
    wait = language.kernel_from_string(["self", ("n", "int")], source)
    assert wait(emulated_lab("ideal")._environment().get_device("core"), 40) == 40
    assert language.kernel_from_string(["a"], "return a + 1", language.portable)(1) == 2
    assert not hasattr(builtins, "now_mu")


def test_kernels_go_to_their_core(lang):
    class Driver:
        core, other = mock.Mock(), mock.Mock()
        plain = lang.kernel(lambda self, a, b: a + b)
        flagged = lang.kernel(flags={"fast-math"})(lambda self: None)
        elsewhere = lang.kernel("other")(lambda self: None)

    driver = Driver()
    assert driver.plain(1, b=2) is Driver.core.run.return_value
    Driver.core.run.assert_called_once_with(Driver.plain, (driver, 1), {"b": 2})
    assert Driver.plain.artiq_embedded.function(driver, 1, 2) == 3
    assert Driver.flagged.artiq_embedded.flags == {"fast-math"}
    driver.elsewhere()
    Driver.other.run.assert_called_once()


def test_other_markers_leave_the_function_on_the_host(lang):
    marks = lang.portable, lang.rpc, lang.rpc(flags={"async"}), lang.host_only
    functions = [mark(lambda: 7) for mark in marks]
    assert [function() for function in functions] == [7] * 4
    markers = [function.artiq_embedded for function in functions]
    assert [(m.core_name, m.portable, "async" in m.flags, m.forbidden) for m in markers] == [
        (None, True, False, False),
        (None, False, False, False),
        (None, False, True, False),
        (None, False, False, True),
    ]


def test_timeline_calls_reach_the_time_manager(lang):
    lang.set_time_manager(timeline := mock.Mock())
    with lang.parallel:
        lang.delay(1e-6)
        with lang.sequential:
            lang.delay_mu(8)
            lang.at_mu(lang.now_mu())
    call = mock.call
    assert timeline.mock_calls == [
        *(call.enter_parallel(), call.take_time(1e-6), call.enter_sequential()),
        *(
            call.take_time_mu(8),
            call.get_time_mu(),
            call.set_time_mu(timeline.get_time_mu.return_value),
        ),
        *(call.exit(), call.exit()),
    ]


def test_argument_types(lang):
    whole = {"precision": 0, "step": 1}
    numbers = [{}, whole, {**whole, "type": "float"}, {**whole, "unit": "us"}, {"max": 1}]
    found = [lang.NumberValue(**options).process(2.5) for options in numbers]
    assert list(map(repr, found)) == ["2.5", "2", "2.5", "2.5", "2.5"]
    assert lang.NumberValue(3, "kHz").scale == 1e3
    assert lang.StringValue("a").default() == "a"
    for refused, error in [
        (lambda: lang.NumberValue(type="int"), ValueError),
        (lambda: lang.NumberValue(unit="furlong"), KeyError),
        (lambda: lang.NumberValue().default(), lang.DefaultMissing),
        (lambda: lang.BooleanValue().process(1), ValueError),
        (lambda: lang.EnumerationValue(["a"], "b"), ValueError),
    ]:
        with pytest.raises(error):
            refused()


def test_building_and_preparing(lang, lab):
    class Child(lang.HasEnvironment):
        def build(self, given):
            self.given = given
            self.set_default_scheduling(priority=9)

        def prepare(self):
            self.prepared = True

    class Parent(lang.EnvExperiment):
        kernel_invariants = {"child"}

        def build(self):
            self.setattr_device("dds")
            self.setattr_argument("given", lang.NumberValue(1))
            self.setattr_argument("left", lang.NumberValue(2))
            self.set_default_scheduling(priority=-5, pipeline_name="main")
            self.child = Child(self, self.given)

    parent, _, scheduling = lab.new_run(Parent, given=4)
    parent.prepare()
    assert (parent.dds, parent.left, parent.child.given) == ("a driver", 2, 4)
    assert parent.child.prepared
    assert parent.kernel_invariants == {"child", "dds", "given", "left"}
    assert Parent.kernel_invariants == {"child"}
    assert scheduling == {"priority": -5, "pipeline_name": "main"}
    with pytest.raises(TypeError):
        parent.get_argument("late", lang.NumberValue(1))
    with pytest.raises(TypeError):
        parent.set_default_scheduling(priority=1)


def test_how_long_datasets_last(lab):
    def visible():
        run = lab.new_run()[0]
        names = ("local", "broadcast", "persistent", "demoted", "withdrawn")
        return [name for name in names if run.get_dataset(name, None)]

    lab.new_run()[0].set_dataset("demoted", 1, persist=True)
    run, datasets, _ = lab.new_run()
    run.set_dataset("local", 1)
    run.set_dataset("broadcast", 1, broadcast=True, archive=False)
    run.set_dataset("persistent", 1, persist=True)
    run.set_dataset("demoted", 2, broadcast=True)
    run.set_dataset("withdrawn", 1, persist=True)
    run.set_dataset("withdrawn", 2)
    assert sorted(datasets.local) == ["demoted", "local", "persistent", "withdrawn"]
    assert visible() == ["broadcast", "persistent", "demoted"]
    lab.restart()
    assert visible() == ["persistent"]


def test_changing_and_reading_datasets(lab):
    run = lab.new_run()[0]
    run.set_dataset("list", [1], persist=True)
    run.append_to_dataset("list", 2)
    run.set_dataset("grid", np.zeros((2, 3)), broadcast=True)
    run.mutate_dataset("grid", ((0, 1), (1, 3)), 5)
    with pytest.raises(KeyError):
        run.mutate_dataset("absent", 0, 1)
    later, datasets, _ = lab.new_run()
    assert later.get_dataset("grid", archive=False).tolist() == [[0, 5, 5], [0, 0, 0]]
    assert later.get_dataset("list") == [1, 2]
    assert list(datasets.archive) == ["list"]
    with pytest.raises(KeyError):
        later.get_dataset("absent")


def test_the_installed_artiq_is_the_one_in_use():
    home = "artiq." if importlib.util.find_spec("artiq") else "modcool_artiq.language.offline."
    assert language.kernel.__module__.startswith(home)
    assert language.RTIOUnderflow.__module__.startswith(home)


def test_a_broken_artiq_is_an_error(tmp_path):
    (tmp_path / "artiq").mkdir()
    (tmp_path / "artiq/__init__.py").write_text("import a_missing_dependency")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, "-c", "import modcool_artiq.language"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert "No module named 'a_missing_dependency'" in done.stderr
