"""What a released version offered still works. Add to these lists, and never take from them."""

import importlib
import shutil
import tomllib

import pytest
from places import ROOT, SAMPLES

NAMES = {
    "": """ApparatusError CoolingSequence InputError Lab ModcoolError Round Schedule plan
        read_results read_schedule __version__""",
    ".experiments": """InitialiseCrate ModularCooling SidebandFlop Thermometry Autocalibrate
        ScheduleScales DetectionThreshold CarrierFrequency RabiFrequency RepumpTime ToneBalance
        StarkShift AxialFrequency BeatPhase ForceStrength DopplerTemperature RollBack""",
    ".emulator": "CutoffError IonParameters LoggedRTIOError NotEmulated emulate load_ion",
    ".emulator.drivers": """AD9910 AD9912 CPLD Apparatus Core CoreDMA EdgeCounter SPIMaster TTLInOut
        TTLOut Unemulated""",
    ".language": """BooleanValue DMAError EnumerationValue EnvExperiment HasEnvironment Hz MHz
        NumberValue RTIOOverflow RTIOUnderflow StringValue TerminationRequested at_mu dB delay
        delay_mu host_only int32 int64 kHz kernel ms now_mu ns parallel portable rpc s sequential
        us""",
    ".hardware": "Apparatus CoolingSequence",
    ".pytest_plugin": "emulated_lab",
    ".cli": "main",
    ".emulator.controller": "main",
    **{f".applets.{name}": "__doc__" for name in ("scan", "cooling", "health", "history")},
}


@pytest.mark.parametrize("module", NAMES)
def test_every_public_name_imports(module):
    found = importlib.import_module(f"modcool_artiq{module}")
    assert [name for name in NAMES[module].split() if not hasattr(found, name)] == []


def test_the_entry_points_are_where_installed_scripts_look():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["scripts"]["modcool"] == "modcool_artiq.cli:main"
    assert project["scripts"]["aqctl_modcool_ion"] == "modcool_artiq.emulator.controller:main"
    assert "modcool_artiq.pytest_plugin" in project["entry-points"]["pytest11"].values()


def test_a_folder_that_the_first_release_wrote_runs(modcool_json, tmp_path):
    shutil.copytree(SAMPLES / "lab-1", tmp_path, dirs_exist_ok=True)
    assert modcool_json("check", "device_db.py", "--no-compile")["ok"]
    assert modcool_json("run", "repository/calibrations.py:DetectionThreshold")["results"]["ok"]
    arguments = "rounds=2", "strategy=paper", "points=9", "shots=100", "measure_every=2"
    run = modcool_json("run", "repository/modular_cooling.py", "--nbar", 3, *arguments)
    before, after = run["results"]["nbar_fit"]
    assert after < 0.6 * before
    for file in (tmp_path / "repository").glob("*.py"):
        exec(compile(file.read_text("utf-8"), file, "exec"), {})
