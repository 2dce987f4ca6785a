"""A rehearsal takes the lab's own trap, and every results file says that it was emulated."""

import h5py
import pytest
from master import Master

from modcool_artiq import CoolingSequence, Lab
from modcool_artiq.emulator import emulate, load_ion
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.controller import IonController
from modcool_artiq.emulator.link import fingerprint
from modcool_artiq.lab.repository import TEMPLATE
from modcool_artiq.language import EnvExperiment
from modcool_artiq.wiring.database_file import load_device_db

TRAP = {"axial_frequency": 1.1e6, "rabi_frequency": 150e3, "eta": 0.08, "doppler_nbar": 9.0}
OWN_EXPERIMENTS = """
from modcool_artiq import CoolingSequence, PulseSequence
from modcool_artiq.language import EnvExperiment, kernel


class Bare(EnvExperiment):
    def build(self):
        self.setattr_device("core")

    @kernel
    def run(self):
        self.core.reset()


class Cooled(EnvExperiment):
    def build(self):
        self.sequence = CoolingSequence(self, mains_trigger=False)

    def run(self):
        self.sequence.plan(1, nbar=3, strategy="paper")


class Pulsed(Cooled):
    def build(self):
        self.sequence = PulseSequence(self, mains_trigger=False)


class Failing(Bare):
    def run(self):
        raise RuntimeError("no laser")
"""


def describing(device_db, **values):
    device_db["modcool"]["arguments"]["calibration"] = values
    return device_db


def write_lab_folder(folder, more=""):
    """Write the shipped device_db.py with a trap of 1.1 MHz, as the manual says to."""
    text = (TEMPLATE / "device_db.py").read_text("utf-8")
    text = text.replace('"axial_frequency": 1.7e6', '"axial_frequency": 1.1e6')
    (folder / "device_db.py").write_text(text + more, "utf-8")


def warnings(caplog):
    return [text for text in caplog.messages if "emulated ion differs" in text]


def test_the_sidebands_of_a_named_ion_are_where_the_entry_says(tmp_path, caplog):
    write_lab_folder(tmp_path)
    results = Lab(tmp_path, nbar=3).run("AxialFrequency", extra_time=0).results
    assert results["axial_frequency"] == pytest.approx(1.1e6, abs=1e3)
    assert not warnings(caplog)


@pytest.mark.parametrize("name", ["ideal", "nonlinear", "paper", "lab"])
def test_the_shipped_entry_changes_no_named_ion(emulated_lab, device_db, caplog, name):
    assert emulated_lab(name, device_db=device_db).ion.nominal == load_ion(name)
    assert not warnings(caplog)


def test_a_named_ion_takes_the_whole_trap_and_nbar_still_wins(emulated_lab, device_db):
    trap = TRAP | {"heating_rate": 80.0, "radial_frequency_1": 2.9e6, "radial_eta_2": 0.0}
    describing(device_db, **trap)
    lab = emulated_lab("lab", device_db=device_db)
    assert lab.ion.nominal == load_ion("lab").replace(**trap)
    assert lab.calibration.eta == 0.08
    colder = emulated_lab("lab", nbar=2, device_db=device_db)
    assert colder.ion.nominal == lab.ion.nominal.replace(doppler_nbar=2)


def test_emulating_again_starts_from_the_entry_and_not_from_the_last_ion(emulated_lab, device_db):
    first = emulate(describing(device_db, **TRAP), "lab", nbar=2)
    lab = emulated_lab("paper", device_db=first)
    assert lab.ion.nominal == load_ion("paper").replace(**TRAP)


def test_the_lab_the_controller_and_a_file_for_hardware_hold_one_ion(tmp_path):
    write_lab_folder(tmp_path, "device_db = emulate(device_db, 'lab', nbar=4)\n")
    file, wanted = tmp_path / "device_db.py", load_ion("lab").replace(axial_frequency=1.1e6)
    assert Lab(tmp_path).ion.nominal == wanted.replace(doppler_nbar=4)
    state = IonController(emulation_of(load_device_db(file))).exchange(0, "present", "present")
    assert state["apparatus"] == fingerprint(Lab(tmp_path).ion.nominal, 0)
    write_lab_folder(tmp_path)
    text = file.read_text("utf-8").replace("CORE_ADDRESS = None", "CORE_ADDRESS = '127.0.0.1'")
    file.write_text(text.replace('EMULATED_ION = "paper"', 'EMULATED_ION = "lab"'), "utf-8")
    assert Lab(tmp_path).ion.nominal == wanted


def test_an_ion_file_keeps_its_trap_and_the_run_names_the_differences(modcool, tmp_path, caplog):
    write_lab_folder(tmp_path)
    (tmp_path / "mine.toml").write_text('base = "ideal"\naxial_frequency = 2e6\n')
    (tmp_path / "own.py").write_text(OWN_EXPERIMENTS, "utf-8")
    lab = Lab(tmp_path, tmp_path / "mine.toml")
    assert lab.ion.nominal.axial_frequency == lab.calibration.axial_frequency == 2e6
    (warning,) = warnings(caplog)
    assert warning.endswith("its axial_frequency is 2000000, not 1100000")
    assert warning in modcool("run", "own.py:Bare", "--ion", "mine.toml")[1]


def test_a_lab_with_no_entry_of_its_own_hears_nothing_of_ours(emulated_lab, caplog):
    emulated_lab(load_ion("paper").replace(axial_frequency=1e6))
    assert not warnings(caplog)


@pytest.mark.parametrize(
    ("name", "given", "said"),
    [
        ("ideal", {"heating_rate": 80}, "heating_rate is 0, not 80"),
        ("paper", {"doppler_nbar": 500}, "is 14.7, not 500, which is beyond the emulator's range"),
        ("paper", {"dephasing_rate": 100}, "dephasing_rate is 625, not 100"),
        ("paper", {"radial_nbar_1": 30}, "radial_nbar_1 is 10.3, not 30"),
        ("paper", {"dephasing_rate": 620, "radial_nbar_1": 0, "pump_time": 1e-4}, None),
    ],
)
def test_what_a_named_ion_cannot_take_is_said(emulated_lab, device_db, caplog, name, given, said):
    lab = emulated_lab(name, device_db=describing(device_db, **given))
    assert lab.ion.nominal == load_ion(name)
    assert [text.endswith(said) for text in warnings(caplog)] == ([True] if said else [])


def test_a_value_that_its_hidden_offset_takes_out_of_range_stops_no_lab(emulated_lab, device_db):
    describing(device_db, rabi_frequency=2e6)  # The highest that there is.
    ions = [emulated_lab("lab", seed=seed, device_db=device_db).ion for seed in range(20)]
    assert {ion.nominal.rabi_frequency for ion in ions} == {2e6, 300e3}


def says_emulated(file):
    with h5py.File(file) as results:
        return results["datasets/emulated"][()]


@pytest.mark.parametrize("name", ["Bare", "Cooled", "Pulsed"])
def test_the_file_of_ones_own_experiment_says_that_it_was_emulated(tmp_path, name):
    (tmp_path / "own.py").write_text(OWN_EXPERIMENTS, "utf-8")
    assert says_emulated(Lab(tmp_path, "ideal").run(f"{tmp_path}/own.py:{name}").file)


@pytest.mark.artiq
def test_a_compiled_run_says_so_too(tmp_path):
    pytest.importorskip("unicorn")
    (tmp_path / "own.py").write_text(OWN_EXPERIMENTS, "utf-8")
    assert says_emulated(Lab(tmp_path, compiled=True).run(f"{tmp_path}/own.py:Bare").file)


@pytest.mark.artiq
def test_under_a_master_even_a_failed_run_says_so(tmp_path):
    (tmp_path / "mine.toml").write_text("eta = 0.07\n")
    master = Master(tmp_path, tmp_path / "mine.toml")
    (tmp_path / "repository/own.py").write_text(OWN_EXPERIMENTS, "utf-8")
    with master:
        rid = master.submit("Failing")
        master.wait(lambda: master.status(rid) is None, "the run to end")
    assert says_emulated(master.files(rid)[0])
    assert "its eta is 0.07, not 0.05" in master.log


@pytest.mark.artiq
def test_a_sequence_on_hardware_says_that_it_was_not_emulated(device_db):
    from artiq.master.worker_db import DatasetManager, DeviceManager

    class Database(dict):
        def get_device_db(self):
            return self

        def get(self, name, resolve_alias=False):
            return self[name]

    class Own(EnvExperiment):
        def build(self):
            CoolingSequence(self, mains_trigger=False).plan(1, nbar=3, strategy="paper")

    datasets = DatasetManager(Database())
    Own((DeviceManager(Database(device_db)), datasets, None, {}))
    assert datasets.local["emulated"] is False
