"""A lab's own calibration step: the manual's example, and what a mistaken one is told."""

import math
import re

import pytest
from master import Master
from places import ROOT

from modcool_artiq import InputError, Lab, read_results
from modcool_artiq.emulator import load_ion
from modcool_artiq.experiments.steps.graph import LAB_STEPS, step_names
from modcool_artiq.extensions import steps
from modcool_artiq.files.python import import_file
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.model.upkeep import UPKEEP

NAME = "ramsey_contrast"
MANUAL = (ROOT / "docs/calibration.md").read_text("utf-8")
EXAMPLE = re.search(r"```python\n(# \S+/ramsey_contrast.py\n.*?)```", MANUAL, re.S)[1]
SKIP_OURS = ",".join(step_names())
NOISY = load_ion("ideal").replace(spin_dephasing_rate=2500, doppler_nbar=2)
VALUE = {"unit": "s", "default": 1, "low": 0, "high": 2, "lifetime": 60, "tolerance": 0.1}


@pytest.fixture(autouse=True)
def forget_extensions():
    """Take back what the test declares and registers: at its end, or earlier if it calls this."""
    before = [(table, set(table)) for table in (QUANTITIES, UPKEEP, LAB_STEPS)]

    def forget():
        for table, names in before:
            for name in set(table) - names:
                del table[name]

    yield forget
    forget()


@pytest.fixture
def file(tmp_path):
    (tmp_path / "ramsey_contrast.py").write_text(EXAMPLE, "utf-8")
    return tmp_path / "ramsey_contrast.py"


def assert_true_contrast(results, dephasing_rate):
    assert results["ok"], results["reason"]
    error = results[f"{NAME}_err"]
    assert abs(results[NAME] - math.exp(-dephasing_rate * 200e-6)) < 4.5 * error and error <= 0.04


def test_its_experiment_stores_the_true_value_which_can_be_rolled_back(emulated_lab, file):
    example = import_file(file)
    lab = emulated_lab(NOISY)
    assert lab.calibration.ramsey_contrast == 1
    run = lab.run(example.RamseyContrast, checks=False)
    assert_true_contrast(run.results, 2500)
    assert lab.calibration.ramsey_contrast == run.results[NAME]
    (entry,) = lab.store.history(NAME)
    assert (entry.error, entry.unit) == (run.results[f"{NAME}_err"], "")
    assert {health.name: health.state for health in lab.store.health(lab.now())}[NAME] == "ok"
    assert lab.store.health_of(NAME, lab.now() + 3700).state == "stale"

    lab.run("RollBack", value=NAME)
    assert lab.calibration.ramsey_contrast == 1
    lab.run("RollBack", from_file=str(run.file))
    assert lab.calibration.ramsey_contrast == run.results[NAME]


def test_autocalibrate_keeps_it_true(emulated_lab, file):
    lab = emulated_lab(NOISY)
    assert "step.ramsey" not in lab.run("Autocalibrate", skip=SKIP_OURS).results
    import_file(file)

    def outcome(skip=SKIP_OURS, **arguments):
        return lab.run("Autocalibrate", skip=skip, **arguments).results["step.ramsey"]

    assert outcome(skip=f"{SKIP_OURS}, ramsey") == "skipped"
    assert outcome() == "calibrated"
    assert outcome() == "fresh"
    lab.ion.change(spin_dephasing_rate=7000)
    assert outcome(check_all=True) == "calibrated"
    assert_true_contrast(lab.runs[-1].results, 7000)


def test_a_failed_need_blocks_it(emulated_lab, file):
    import_file(file)
    lab = emulated_lab(NOISY)
    lab.ion.change(rabi_frequency=1e3)
    skip = ",".join(set(step_names()) - {"rabi", "ramsey"})
    results = lab.run("Autocalibrate", skip=skip, extra_time=0).results
    assert results["step.ramsey"] == "blocked by rabi"


def test_a_process_without_the_file_opens_the_store_and_the_results(
    tmp_path, file, forget_extensions, modcool, modcool_json
):
    folder = tmp_path / "lab"
    run = Lab(folder, NOISY).run(import_file(file).RamseyContrast, checks=False)
    forget_extensions()

    lab = Lab(folder, NOISY)
    assert not hasattr(lab.calibration, NAME)
    assert read_results(run.file).group("results")[NAME] == run.results[NAME]
    lab.run("RollBack", from_file=str(run.file))
    modcool_json("show", run.file)
    status, text, _ = modcool("status", "--dir", folder)
    assert status == 0 and re.search(rf"{NAME} .* give its --extension", text)

    assert NAME in modcool("status", "--dir", folder, "--extension", file)[1]
    assert lab.calibration.ramsey_contrast == run.results[NAME]


def test_the_command_line_runs_it_although_that_loads_its_file_twice(tmp_path, file, modcool_json):
    (tmp_path / "ion.toml").write_text(
        'base = "ideal"\nspin_dephasing_rate = 2500\ndoppler_nbar = 2'
    )
    options = "--ion", "ion.toml", "--extension", file
    assert_true_contrast(modcool_json("run", file, "checks=False", *options)["results"], 2500)
    assert step_names().count("ramsey") == 1


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("eta", {}, "'eta' is taken"),
        ("radial_eta_1", {}, "is taken"),
        ("replace", {}, "is taken"),
        ("modes", {}, "is taken"),
        ("ok", {}, "is taken"),
        ("eta_err", {}, "is taken"),
        ("my.value", {}, "lower-case letters"),
        ("mine", {"default": 3}, "the default of mine"),
        ("mine", {"high": -1}, "the high bound of mine"),
        ("mine", {"low": -1, "relative": True}, "the low bound of mine"),
        ("mine", {"tolerance": 0}, "the tolerance of mine must be a number above 0"),
        ("mine", {"unit": None}, "the unit of mine"),
        ("first", {"high": 3}, "already been declared"),
    ],
)
def test_a_bad_value_is_refused(name, changes, message):
    steps.declare_value("first", **VALUE)
    declared = dict(QUANTITIES)
    with pytest.raises(InputError, match=message):
        steps.declare_value(name, **VALUE | changes)
    assert declared == QUANTITIES


def step_class(class_name="Mine", without="", **changes):
    members = {
        "name": "mine",
        "values": ("mine",),
        "acquire": lambda self, widening, shots: self.take(
            self.scan("mine", ("wait", "s"), [0, 1e-6], shots, lambda s, time: s.wait(time))
        ),
        "estimate": lambda self, scans: {},
    }
    members.pop(without, None)
    return type(class_name, (steps.CalibrationStep,), members | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": ("other",)}, "declare it with declare_value"),
        ({"values": ("eta",)}, "not a value of your own"),
        ({"values": ("first",)}, "already measured by the step first"),
        ({"values": "mine"}, "Mine.values must be a tuple"),
        ({"name": "force_radial_1"}, "is taken"),
        ({"name": "first"}, "is taken"),
        ({"name": "My step"}, "lower-case letters"),
        ({"without": "name"}, "must set `name`"),
        ({"without": "acquire"}, "must define the method `acquire`"),
        ({"without": "estimate"}, "must define the method `estimate`"),
        ({"needs": ("raby",)}, "raby"),
        ({"needs": ("mine",)}, "step that mine rests on"),
        ({"uses": (step_class("Other"),)}, "Other is not registered"),
        ({"shots": 0}, "Mine.shots"),
    ],
)
def test_a_bad_step_is_refused(changes, message):
    steps.declare_value("first", **VALUE)
    steps.declare_value("mine", **VALUE)
    steps.register_step(step_class("First", name="first", values=("first",)))
    with pytest.raises(InputError, match=message):
        steps.register_step(step_class(**changes))
    assert list(LAB_STEPS) == ["first"]


@pytest.mark.parametrize(
    ("listed", "message"),
    [((), "must set `steps`"), ((step_class(),), "Mine is not registered"), (("mine",), "mine")],
)
def test_an_experiment_needs_registered_steps(emulated_lab, listed, message):
    with pytest.raises(InputError, match=message):
        emulated_lab("ideal").run(type("Own", (steps.StepExperiment,), {"steps": listed}))


def test_a_step_that_leaves_out_an_estimate_stores_nothing(emulated_lab, file):
    example = import_file(file)
    LAB_STEPS["ramsey"].estimate = lambda self, scans: {}
    results = emulated_lab(NOISY).run(example.RamseyContrast, checks=False, extra_time=0).results
    assert results["reason"] == f"RamseyContrastStep.estimate returned no estimate of {NAME}"


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('steps.fitted(scans[0], "contrast")', "0.5", "must return a dict with an Estimate"),
        ('scans[0], "contrast"', 'scans[0], "ramsey_contrast"', "allowed: contrast, offset"),
        ("return self.take(scan)", "self.take(scan)", "acquire must return a list"),
        ("return steps.carrier_pulse", "steps.carrier_pulse", "must return the sequence"),
        ("contrast=(0, 0.8, 1)", "contrast=(0, 1, 0.8)", "(lowest, first guess, highest)"),
    ],
)
def test_a_common_slip_is_named_and_stores_nothing(emulated_lab, file, right, wrong, message):
    file.write_text(EXAMPLE.replace(right, wrong), "utf-8")
    lab = emulated_lab(NOISY)
    results = lab.run(import_file(file).RamseyContrast, checks=False).results
    assert not results["ok"] and message in results["reason"]
    assert not lab.store.history(NAME)


def test_a_copy_in_another_file_cannot_take_its_place(file):
    import_file(file)
    copy = file.with_name("old_copy.py")
    copy.write_text(EXAMPLE, "utf-8")
    with pytest.raises(InputError, match="the step name 'ramsey' is taken"):
        import_file(copy)


def test_a_step_may_need_a_mode_that_the_run_leaves_out(emulated_lab, file):
    import_file(file).RamseyContrastStep.needs = ("radial_1",)
    skip = ",".join(step_names(("axial",))[:-1])
    results = emulated_lab(NOISY).run("Autocalibrate", skip=skip).results
    assert results["ok"] and "step.radial_1" not in results


@pytest.mark.artiq
def test_it_works_under_the_master(tmp_path):
    (tmp_path / "ion.toml").write_text(
        'base = "ideal"\nspin_dephasing_rate = 2500\ndoppler_nbar = 2'
    )
    master = Master(tmp_path, "ion.toml", scan=True)
    repository = tmp_path / "repository"
    kept = {
        "autocalibrate.py": "calibration.ramsey_contrast",
        "calibration/steps.py": "ramsey_contrast",
    }
    for path in list(repository.glob("**/*.py")):
        module = kept.get(path.relative_to(repository).as_posix())
        if module:
            path.write_text(f"{path.read_text('utf-8')}\nimport {module}\n", "utf-8")
        else:
            path.unlink()  # Each file adds to the time that the master's scan takes.
    (repository / "calibration/ramsey_contrast.py").write_text(EXAMPLE, "utf-8")

    with master:
        listed = master.wait(lambda: master.notifier("explist"), "the repository scan")
        assert "calibration/RamseyContrast" in listed and "WARNING" not in master.log
        assert not any("StepExperiment" in name for name in listed)
        assert NAME in listed["calibration/RollBack"]["arginfo"]["value"][0]["choices"]

        run = master.finish(master.submit("RamseyContrast", checks=False))
        assert_true_contrast(run.group("results"), 2500)
        key = f"modcool.emulated.calibration.{NAME}"
        assert master.dataset(key) == run.group("results")[NAME]
        run = master.finish(master.submit("Autocalibrate", skip=SKIP_OURS))
        assert run.group("results")["step.ramsey"] == "fresh"
        master.finish(master.submit("RollBack", value=NAME))
        assert master.dataset(key) is None
