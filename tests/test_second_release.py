"""What the second release offered and stored still works. Never take from these lists.

The numbers here are those that the second release itself read from the samples.
"""

import dataclasses
import importlib
import shutil
import tomllib
from pathlib import Path

import pytest
from places import SAMPLES

import modcool_artiq
from modcool_artiq import Lab, Schedule, read_results
from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.emulator import load_ion

RELEASE = SAMPLES / "release-2"
NAMES = {
    "": """__version__ ApparatusError CoolingSequence InputError Lab ModcoolError PulseSequence
        Round Schedule plan read_results read_schedule""",
    ".experiments": """InitialiseCrate ModularCooling SidebandFlop Thermometry SidebandRatio
        HeatingRate Autocalibrate ScheduleScales DetectionThreshold CarrierFrequency RabiFrequency
        RepumpTime ToneBalance StarkShift AxialFrequency BeatPhase ForceStrength DopplerTemperature
        SpinCoherence QuenchRate RollBack""",
    ".emulator": """CutoffError IonParameters KernelCrash LoggedRTIOError NotEmulated emulate
        load_ion""",
    ".emulator.drivers": """AD9910 AD9912 CPLD Apparatus Core CoreCache CoreDMA EdgeCounter
        SPIMaster TTLInOut TTLOut Unemulated""",
    ".language": """A BooleanValue CacheError CenterScan DMAError EnumerationValue EnvExperiment
        ExplicitScan GHz HasEnvironment Hz MHz MultiScanManager NoScan NumberValue PYONValue
        RTIOOverflow RTIOUnderflow RangeScan ScanObject Scannable StringValue TArray TBool
        TByteArray TBytes TFloat TInt32 TInt64 TList TNone TRange32 TRange64 TStr TTuple TVar
        TerminationRequested V W at_mu dB delay delay_mu host_only int32 int64 kHz kV kernel
        kernel_from_string mA mHz mV mW ms nW now_mu ns parallel portable ps rpc s sequential uA uV
        uW us""",
    ".hardware": "Apparatus CoolingSequence PulseSequence",
    ".fragments": "CoolingFragment Flop Ramsey ReadoutFragment",
    ".pytest_plugin": "emulated_lab",
}
_SEQUENCE = "cool detect finish lead_mu load plan select setup"
MEMBERS = {
    "Lab": "calibrate calibration now plan run simulate store submit wait",
    "CoolingSequence": _SEQUENCE,
    "PulseSequence": f"{_SEQUENCE} displace force gap play pulse record repump rotate wait",
    "Schedule": "columns format_version from_arrays nbar scaled strategy to_arrays",
}
MEASURED = {
    "carrier_frequency": -29.47829296135464,
    "axial_frequency": 1699981.807894614,
    "rabi_frequency": 295698.92698623176,
    "eta": 0.05010596355930329,
    "tone_balance": 1.0021056618097715,
    "stark_shift": 267.66053885233816,
    "aom_compression": -0.002443563191035374,
    "red_slope": -8.247805935079084e-11,
    "blue_slope": -8.247805935079084e-11,
    "radial_frequency_1": 2400044.49733748,
    "radial_frequency_2": 3200023.477568693,
    "radial_eta_1": 0.01997914610482939,
    "radial_eta_2": 0.02994648652659115,
    "radial_nbar_1": 11.140866757060781,
    "radial_nbar_2": 7.600743159622761,
    "dephasing_rate": 654.4717364304163,
    "doppler_nbar": 15.110333195966897,
    "threshold": 6.0,
    "bright_error": 5.711840819317982e-05,
    "dark_error": 0.00012865009735888843,
    "repump_time": 9.797382433279565e-06,
    "quench_rate": 1368733.727519539,
    "quench_shift": -4196.852618327946,
    "pump_rate": 1796403.1005203994,
}
NOT_MEASURED = {
    "beat_phase": 0.0,
    "off_resonant_carrier": 0.0,
    "radial_heating_rate_1": 5.0,
    "radial_heating_rate_2": 3.0,
    "lamb_dicke_orders": 1.0,
    "heating_rate": 10.0,
    "dephasing_memory": 0.005,
    "motional_dephasing_rate": 66.66666666666667,
    "repump_recoil": 0.02451153036271786,
    "doppler_time": 0.002,
    "doppler_detuning": 0.0,
    "doppler_level": 1.0,
    "detection_time": 0.0002,
    "detection_detuning": 0.0,
    "detection_level": 1.0,
    "shelf_lifetime": 1.168,
    "pump_time": 2e-05,
    "quench_control": 1.0,
    "min_pulse_time": 3e-06,
}


def missing(owner, names):
    return [name for name in names.split() if not hasattr(owner, name)]


@pytest.mark.parametrize("module", NAMES)
def test_every_public_name_imports(module):
    if module == ".fragments":
        pytest.importorskip("ndscan")
    assert missing(importlib.import_module(f"modcool_artiq{module}"), NAMES[module]) == []


@pytest.mark.parametrize("name", MEMBERS)
def test_every_public_class_keeps_its_members(name):
    assert missing(getattr(modcool_artiq, name), MEMBERS[name]) == []


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(RELEASE / "lab", tmp_path, dirs_exist_ok=True)
    return tmp_path


def test_the_lab_folder_keeps_its_values(folder):
    calibration = Lab(folder).calibration
    assert {name: getattr(calibration, name) for name in MEASURED} == MEASURED
    as_dict = dataclasses.asdict(calibration)
    assert {name: as_dict[name] for name in NOT_MEASURED} == pytest.approx(NOT_MEASURED, rel=1e-9)
    mode = calibration.modes["radial_1"]
    assert (mode.frequency, mode.eta, mode.doppler_nbar) == tuple(
        MEASURED[f"radial_{name}_1"] for name in ("frequency", "eta", "nbar")
    )


def test_the_lab_folder_keeps_its_histories_health_and_clock(folder, modcool_json):
    lab = Lab(folder)
    assert lab.crate.age == pytest.approx(170.629724952)
    assert {name: lab.store.history(name)[-1].value for name in MEASURED} == MEASURED
    assert [dataclasses.astuple(entry) for entry in lab.store.history("radial_frequency_1")] == [
        (2400049.375126754, 30.258978206852095, "Hz", 1798167410.7077494, 0, False),
        (2400044.49733748, 35.86324096255692, "Hz", 1798167476.788497, 0, False),
    ]
    status = modcool_json("status")
    assert {value["name"]: (value["state"], value["rid"]) for value in status["values"]} == {
        **dict.fromkeys(MEASURED, ("ok", 0)),
        "beat_phase": ("nominal", None),
    }
    stored = {row["name"] for row in status["in_force"] if row["source"] == "offline_rehearsal"}
    assert stored == set(MEASURED)
    assert lab.store.roll_back("radial_frequency_1", lab.now()).value == 2400049.375126754


def test_the_lab_folders_repository_runs_with_its_calibration(folder, modcool_json):
    assert modcool_json("check", "device_db.py", "--no-compile")["ok"]
    arguments = "mode=radial_1", "points=9", "shots=100"
    run = modcool_json("run", "repository/thermometry.py", *arguments)
    assert run["results"]["nbar"] == pytest.approx(10.3, abs=5 * run["results"]["nbar_err"])
    (file,) = folder.glob("results/*/*/*.h5")
    assert file.name == "000000003-Thermometry.h5"
    used = read_results(file).group("calibration")
    assert {name: used[name] for name in MEASURED} == MEASURED


@pytest.mark.parametrize(
    "file", sorted(RELEASE.glob("lab/repository/**/*.py")), ids=lambda f: f.stem
)
def test_each_file_of_the_repository_defines_experiments(file):
    defined = {}
    exec(compile(file.read_text("utf-8"), file, "exec"), defined)
    assert any(hasattr(item, "run") for item in defined.values() if isinstance(item, type))


def scans_of(run):
    return [(scan.name, scan.counts.shape, scan.counts.sum()) for scan in run.scans]


def test_the_cooling_run_of_three_modes_is_read_shown_and_fitted(modcool_json):
    file = RELEASE / "cooling.h5"
    run = read_results(file)
    assert len(run.datasets) == 126
    assert scans_of(run) == [
        ("round_0", (7, 60), 6317),
        ("round_44", (7, 60), 6326),
        ("tail_1", (10, 42), 8332),
    ]
    stored = run.group("schedule")
    schedule = Schedule.from_arrays(stored)
    assert {item.mode for item in schedule.rounds} == {"axial", "radial_1", "radial_2"}
    assert plain(schedule.to_arrays()) == plain(stored)
    shown = modcool_json("show", file, "--plot", "run.png")
    assert (shown["experiment"], shown["status"]) == ("ModularCooling", "complete")
    assert shown["results"]["nbar_fit"] == pytest.approx([9.64582348, 0])
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    before = modcool_json("fit", "thermometry", file, "--scan", "round_0", "--no-plot")
    after = modcool_json("fit", "thermometry", file, "--no-plot")
    assert (before["nbar"], after["nbar"]) == pytest.approx((9.65, 0), abs=0.05)


def test_the_thermometry_of_a_radial_mode_is_read_shown_and_fitted(modcool_json):
    file = RELEASE / "thermometry.h5"
    run = read_results(file)
    assert len(run.datasets) == 95
    assert scans_of(run) == [("thermometry", (9, 60), 7663)]
    shown = modcool_json("show", file, "--plot", "run.png")
    assert shown["results"]["nbar"] == 8.842425736089298
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    fitted = modcool_json("fit", "thermometry", file, "--no-plot")
    assert fitted["nbar"] == pytest.approx(8.84, abs=0.01)


def test_the_ion_file_sets_every_parameter_that_it_names(modcool_json):
    file = RELEASE / "ion.toml"
    given, ion = tomllib.loads(file.read_text("utf-8")), load_ion(file)
    del given["format_version"], given["base"]
    assert {name: plain(getattr(ion, name)) for name in given} == given
    found = modcool_json("simulate", "--ion", file, "--rounds", 0, "--trajectories", 256)
    assert found["initial"]["nbar"] == pytest.approx(14.7, rel=0.3)
