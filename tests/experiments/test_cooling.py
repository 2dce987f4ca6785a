"""Cooling through the kernels, DDS words and emulated light, against theory."""

import math

import pytest
from long_tests import long

from modcool_artiq import CoolingSequence, InputError, Round, Schedule, plan
from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.calibration.theory.energy import quantum_energy
from modcool_artiq.language import EnvExperiment, delay, kernel, us
from modcool_artiq.sinara.sequence import Sequence


@pytest.mark.parametrize(
    ("ion", "means"),
    [("ideal", (21.314, 11.450, 5.394, 5.800)), ("nonlinear", (20.70, 9.05, 3.60, 3.76))],
)
@long
def test_simulate_matches_independent_density_matrices(modcool_json, ion, means):
    found = modcool_json(
        "simulate", "--nbar", 34, "--rounds", 17, "--strategy", "paper", "--ion", ion
    )
    rounds = found["rounds"]
    assert [rounds[r - 1]["nbar"] for r in (1, 3, 10, 17)] == pytest.approx(means, rel=0.003)
    assert rounds[-1]["nbar_err"] == 0
    assert rounds[-1]["truncation"] < 1e-5
    if ion == "ideal":
        assert (rounds[-1]["p0"], rounds[-1]["tail"]) == pytest.approx((0.949, 0.044), abs=6e-4)


@pytest.mark.parametrize("strategy", ["paper", "gentle"])
def test_ideal_ion_follows_the_one_dimensional_map(emulated_lab, strategy):
    schedule = plan(3, 6, strategy)
    found = emulated_lab("ideal", nbar=3).simulate(schedule)
    expected = [row.nbar for row in ideal_rows(schedule, 3)]
    assert [state.nbar for state in found.rounds] == pytest.approx(expected, rel=1e-3)


def test_flipped_correction_phase_heats_as_theory_says(emulated_lab, monkeypatch):
    displace = Sequence.displace

    def flipped(self, gamma, spin_phase):
        return displace(self, gamma, spin_phase or math.pi)  # Only corrections have phase 0.

    monkeypatch.setattr(Sequence, "displace", flipped)
    schedule = plan(5, 1, "paper")
    (only,) = schedule.rounds
    nbar = emulated_lab("ideal", nbar=5).simulate(schedule).final.nbar
    assert nbar > 10
    assert nbar + 0.5 == pytest.approx(quantum_energy(5, -only.alpha, only.epsilon), rel=1e-3)


def test_missing_854_pulse_spoils_the_cooling(emulated_lab, monkeypatch):
    schedule = plan(5, 5, "paper")
    good = emulated_lab("ideal", nbar=5).simulate(schedule).final
    repump = Sequence.repump

    def without_854(self, duration=None):  # Only the state preparation gives a duration.
        return repump(self, duration) if duration else self.shine(["pump"], 10e-6)

    monkeypatch.setattr(Sequence, "repump", without_854)
    bad = emulated_lab("ideal", nbar=5).simulate(schedule).final
    assert good.nbar < 1.2
    assert bad.nbar > 4


def test_wrong_trap_frequency_degrades_the_cooling(emulated_lab):
    p0 = []
    for error in (0, 4e3, 12e3):
        lab = emulated_lab("ideal", nbar=8)
        lab.calibrate(axial_frequency=1.7e6 + error)
        p0.append(lab.simulate(plan(8, 7, "paper")).final.p0)
    assert p0[0] - 0.01 > p0[1] > p0[2] + 0.1


def test_zero_rounds_and_a_ground_state_ion(emulated_lab):
    assert emulated_lab("ideal", nbar=2).simulate(Schedule(())).final.nbar == pytest.approx(2, 1e-3)
    assert emulated_lab("ideal", nbar=0).simulate(plan(0, 3, "paper")).final.p0 == pytest.approx(1)


def test_unplayable_pulses_are_refused_before_any_kernel(emulated_lab):
    lab = emulated_lab("ideal")
    lab.calibrate(rabi_frequency=1e3)
    with pytest.raises(InputError, match=r"pulse would last .* ms"):
        lab.run("ModularCooling", strategy="paper")
    lab.calibrate(rabi_frequency=300e3, carrier_frequency=90e6)
    with pytest.raises(InputError, match=r"common AOM needs 245\.0000 MHz, outside"):
        lab.simulate(Schedule((Round(1, 0.1),)))
    assert lab.crate.elapsed == 0


def test_modular_cooling_measures_plans_cools_and_records(emulated_lab):
    lab = emulated_lab("nonlinear", nbar=8)
    lab.calibrate(doppler_nbar=60)  # A poor guess, so that the first scan's range is wrong.
    run = lab.run("ModularCooling", rounds=3, shots=100, strategy="paper")
    results = run.results
    assert results["initial_nbar"] == pytest.approx(8, abs=3 * results["nbar_fit_err"][0])
    assert run.datasets["schedule.alpha"] == pytest.approx(
        [item.alpha for item in plan(results["initial_nbar"], 3, "paper").rounds]
    )
    # Eq. 5 is exact for the first round. Later, the thermal fraction lies below the true mean.
    fitted, errors = results["nbar_fit"], results["nbar_fit_err"]
    assert fitted[1] == pytest.approx(results["nbar_thermal"][1], abs=3 * errors[1])
    assert (fitted[1:] < 0.8 * fitted[:-1]).all()
    assert fitted[3] < results["nbar_ideal"][3]
    names = " ".join(scan.name for scan in run.scans)
    assert names == "round_0 round_0_2 round_1 round_2 round_3 tail_1 tail_2"
    assert [set(scan.shots) for scan in run.scans] == [{100}] * 5 + [{210}] * 2
    assert run.datasets["emulated"] is True
    assert run.group("arguments")["points"] == 21
    assert run.group("calibration")["doppler_nbar"] == 60


def test_a_given_nbar_is_planned_from_without_measuring_first(emulated_lab):
    run = emulated_lab("ideal", nbar=3).run(
        "Thermometry", rounds=2, initial_nbar=3, strategy="paper", shots=2000, checks=False
    )
    assert [scan.name for scan in run.scans] == ["thermometry"]
    assert run.results["nbar_low"] < ideal_rows(plan(3, 2, "paper"), 3)[-1].nbar_thermal + 0.05
    assert 0.6 < run.results["nbar"] < 1.1  # The fit sees the cold part, below Eq. 5's 1.0.


class RedSidebandProbe(EnvExperiment):
    """A lab's own experiment, with its own pulse after our cooling."""

    shots = 450

    def build(self):
        self.setattr_device("core")
        self.cooling = CoolingSequence(self)
        self.tone, self.common = self.get_device("urukul0_ch0"), self.get_device("urukul0_ch2")
        self.rounds = 0

    def prepare(self):
        self.cooling.plan(self.rounds, strategy="paper")

    @kernel
    def run(self):
        self.core.reset()
        self.cooling.setup()
        dark = 0
        try:
            for _ in range(self.shots):
                self.cooling.cool()
                self.tone.set(78.3e6, amplitude=0.35)
                self.common.sw.on()
                delay(1 * us)
                self.tone.sw.pulse(25 * us)
                self.common.sw.off()
                if self.cooling.detect() < self.cooling.threshold:
                    dark += 1
        finally:
            self.cooling.finish()
        self.set_dataset("excitation", dark / self.shots)


class CooledProbe(RedSidebandProbe):
    shots = 200

    def prepare(self):
        self.cooling.plan(10, strategy="paper")


def test_the_building_block_in_a_labs_own_experiment(emulated_lab):
    lab = emulated_lab("ideal", nbar=3)
    thermal = sum(
        3**n / 4 ** (n + 1) * math.sin(math.pi * 15e3 * math.sqrt(n) * 25e-6) ** 2
        for n in range(80)
    )
    assert lab.run(RedSidebandProbe).datasets["excitation"] == pytest.approx(thermal, abs=0.1)
    assert lab.run(CooledProbe).datasets["excitation"] < 0.1
