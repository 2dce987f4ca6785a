"""729 nm light with 854 nm and σ+ light, against the master equation and rate equations."""

import math

import numpy as np
import pytest
from light import AXIAL, emulated, evolved, quench, tone
from long_tests import long
from master_equation import quenched
from rate_equations import cooled, ramp

from modcool_artiq import Round, Schedule, plan
from modcool_artiq.emulator import IonParameters, load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion import hidden
from modcool_artiq.emulator.ion.dynamics.spectators import diffuse
from modcool_artiq.emulator.ion.light import Quench

REAL = IonParameters(
    nonlinear=True,
    off_resonant_carrier=True,
    repump_rate=1.5e6,
    pump_rate=1.5e6,
    recoil=True,
    field_angle=0,
    repump_angle=0,
)
FIRST, SECOND, THIRD = (-math.sqrt((order * AXIAL) ** 2 - 300e3**2) for order in (1, 2, 3))
NOISE = {"heating_rate": 5e3, "spin_dephasing_rate": 1e4, "motional_dephasing_rate": 1e4}
CASES = {
    "a ramp": ({}, quench(0, (20e-6, FIRST, 0.5), (20e-6, FIRST, 0.3))),
    "no pumping": ({"eta": 0.1}, quench(0, (40e-6, FIRST, 0.5), pump=0)),
    "light shift": ({"quench_shift": 2e5}, quench(0, (30e-6, FIRST + 20e3, 0.4))),
    "carrier": ({}, quench(0, (5e-6, 1e5, 0.7))),
    "blue": ({}, quench(0, (15e-6, -FIRST, 0.4))),
    "second then first": ({"eta": 0.2}, quench(0, (20e-6, SECOND, 0.3), (4e-6, FIRST, 0.8))),
    "third": ({"eta": 0.3}, quench(0, (40e-6, THIRD, 0.3))),
    "noise": (NOISE, quench(0, (30e-6, FIRST, 0.2))),
}


@pytest.mark.parametrize("count", [100_000, pytest.param(600_000, marks=long)])
@pytest.mark.parametrize("case", CASES)
def test_a_quench_follows_the_master_equation(case, count):
    changes, light = CASES[case]
    ion = REAL.replace(**changes)
    dark, *motion, photons = quenched(ion, light, 0.6, levels=12)
    ensemble = evolved(ion, (light,), 0.6, count)
    # Apart from any noise, the emulator's n̄ is up to 0.007 off, and it has 2.5 % fewer photons.
    for found, expected in zip(ensemble.motional_moments()[:2], motion, strict=True):
        assert abs(found.mean() - expected) < 0.006 + 4 * found.std() / math.sqrt(count) < 0.025
    # An ion that scatters at all gives about three photons, which sets the noise of their mean.
    allowed = max(0.025 * photons, 0.003) + 4 * np.sqrt(4 * photons / count)
    assert ensemble.photons / count == pytest.approx(photons, abs=allowed)
    # While the light is on, the far carrier holds up to 0.008 more in D5/2.
    assert ensemble.dark_probability().mean() + 0.004 == pytest.approx(dark, abs=0.008)


def test_off_resonant_scattering_sets_the_limit_of_cooling():
    ion, light = REAL.replace(eta=0.1), quench(0, (60e-6, FIRST, 1.0))
    _, nbar, _, photons = quenched(ion, light, 0.0, levels=6)
    ensemble = evolved(ion, (light,), count=100_000)
    assert nbar > 0.01
    assert ensemble.motional_moments()[0].mean() == pytest.approx(nbar, rel=0.12)
    assert ensemble.photons / 100_000 == pytest.approx(photons, rel=0.04)


def test_a_faint_quench_is_a_pulse_with_the_same_phase():
    ion = IonParameters(nonlinear=True, repump_rate=1.0, eta=0.2)
    first, middle, last = (tone(t * 1e-6, 3e-6, 1, phase=t / 70, detuning=9e3) for t in (2, 9, 20))
    stage = quench(0, (3e-6, 0, 1.0)).stages[0][1]._replace(tones=middle.tones)
    faint = Quench(middle.start, ((3e-6, stage),))
    expected = emulated(ion, (first, middle, last), nbar=1)[0]
    assert emulated(ion, (first, faint, last), nbar=1)[0] == pytest.approx(expected, abs=1e-4)


def test_a_gaussian_displacement_makes_the_ground_state_thermal_and_spreads_a_fock_state():
    rng, count = np.random.default_rng(0), 800_000
    ground, fock = (diffuse(np.full(count, n), np.full(count, 0.5), rng) for n in (0, 20))
    assert np.bincount(ground)[:3] / count == pytest.approx([2 / 3, 2 / 9, 2 / 27], abs=0.004)
    assert (fock.mean(), fock.var()) == pytest.approx((20.5, 0.5 * 41 + 0.25), rel=0.01)


def test_continuous_steps_through_the_kernels_follow_rate_equations(emulated_lab):
    ion = load_ion("paper").replace(radial_eta_1=0, radial_eta_2=0, nbar_spread=0, doppler_nbar=4)
    rounds = ramp(240e-6, 5e5, 1.5e5, steps=4)
    found = emulated_lab(ion).simulate(Schedule(rounds), 49152)
    # Apart from any noise, the emulator cools about 2 % more slowly than the rate equations.
    for state, (nbar, p0) in zip(found.rounds[:-1], cooled(ion, rounds, 70), strict=False):
        assert abs(state.nbar - nbar) < 0.025 * min(nbar, 1) ** 0.5 + 4 * state.nbar_err < 0.05
        assert state.p0 == pytest.approx(p0, abs=4 * state.p0_err + 0.004)
    # Each quantum costs two photons, and each of their recoils must be taken out again.
    assert 2 * 4 < found.photons < 2.4 * 4


def test_equal_steps_are_told_apart_and_every_kind_of_round_is_found(emulated_lab):
    lab = emulated_lab("lab", nbar=4)
    lab.calibrate(**data_sheet_values(lab.ion.parameters))
    step, modular = Round(duration=25e-6, quench=3e5), plan(4, 1, "paper").rounds[0]
    rounds = [modular, step, step, Round(sideband=2.0, repump=4e-6), step]
    whole = lab.simulate(Schedule(rounds), 4096)
    assert whole.repumps == 5
    assert whole.times[2] - whole.times[1] == pytest.approx(25e-6 + 10e-6, abs=4e-6)
    assert whole.times[-1] == pytest.approx(whole.duration)
    for count, state in enumerate(whole.rounds[:-1], 1):
        alone = lab.simulate(Schedule(rounds[:count]), 4096).final
        assert abs(state.nbar - alone.nbar) < 4 * np.hypot(state.nbar_err, alone.nbar_err) < 0.25
    assert np.diff([state.nbar for state in whole.rounds]).max() < -0.15


def test_a_round_scatters_two_photons_on_average_however_it_is_computed(emulated_lab):
    """Each of its two measurements finds the ion dark half of the time."""
    for name in ("ideal", "paper"):
        found = emulated_lab(name, nbar=3).simulate(plan(3, 1, "paper"), 12288)
        assert found.photons == pytest.approx(2.03, rel=0.05)


@pytest.mark.unshifted
def test_the_lab_ion_hides_its_quench_and_radial_modes_and_keeps_its_other_secrets():
    sheet = load_ion("lab")
    true, later = (hidden.actual(sheet, 3, age) for age in (0, 7200))
    assert true.quench_shift / sheet.quench_shift == pytest.approx(true.repump_rate / 1.5e6)
    assert 0.01 < abs(true.repump_rate / 1.5e6 - 1) < 0.3
    assert 1e3 < abs(true.radial_frequency_1 - 2.4e6) < 30e3
    assert abs(later.radial_frequency_2 - true.radial_frequency_2) > 300
    assert data_sheet_values(sheet, whole_truth=False)["quench_shift"] == 0
    assert (later.axial_frequency, later.rabi_frequency) == pytest.approx(
        (1699410.986, 282386.77), abs=0.01
    )
