"""The emulated ion's drives and Markovian noise, against direct integration."""

import numpy as np
import pytest
from light import AXIAL, emulated, force, integrated, repump, thermal, tone
from scipy.linalg import eigh_tridiagonal
from scipy.special import eval_genlaguerre

from modcool_artiq import plan
from modcool_artiq.emulator import CutoffError, IonParameters, NotEmulated, load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.dynamics import cutoff
from modcool_artiq.emulator.ion.light import Pulse

IDEAL = IonParameters()
# Measure, correct, repump, and then read out the motion and the spin's phase.
SEQUENCE = (
    force(2e-6, 6e-6, spin=0.25, motion=0.25),
    force(12e-6, 10e-6),
    repump(25e-6, 10e-6),
    force(40e-6, 15e-6),
    force(75e-6, 15e-6, motion=0.5),
    tone(92e-6, 0.8e-6),
    tone(110e-6, 0.8e-6, phase=0.1),
)


@pytest.mark.parametrize(
    "effect",
    [
        {"nonlinear": True, "eta": 0.3, "rabi_frequency": 100e3},
        {"carrier_frequency": 6e3},
        {"axial_frequency": AXIAL + 4e3},
        {"tone_balance": 1.5},
        {"stark_shift": 15e3},
        {"spin_dephasing_rate": 1e4},
        {"slow_dephasing_strength": 8e3, "slow_dephasing_bandwidth": 2e4},
        {"motional_dephasing_rate": 2e3},
        {"heating_rate": 1e3},
    ],
    ids=lambda effect: next(iter(effect)),
)
def test_each_effect_follows_the_master_equation(effect):
    changed = IDEAL.replace(**effect)
    without = changed.replace(**{(name := next(iter(effect))): getattr(IDEAL, name)})
    found, error = emulated(changed, SEQUENCE, nbar=0.3, count=20_000)
    expected = integrated(changed, SEQUENCE, nbar=0.3)
    tolerance = 3.5 * error + 2e-3
    assert (abs(found - expected) < tolerance).all()
    assert (abs(integrated(without, SEQUENCE, nbar=0.3) - expected) > 2 * tolerance).any()


@pytest.mark.parametrize("order", [-2, -1, 0, 1, 2])
def test_a_detuned_tone_on_each_sideband(order):
    noisy = IDEAL.replace(nonlinear=True, eta=0.2, motional_dephasing_rate=500, heating_rate=100)
    light = (tone(2e-6, 60e-6, order, detuning=5e3, level=0.15 * (1 + order**2)),)
    found, error = emulated(noisy, light, nbar=0.8, count=11_000)
    assert (abs(found - integrated(noisy, light, nbar=0.8)) < 4 * error).all()


@pytest.mark.parametrize(
    ("light", "harm"),
    [
        pytest.param((force(10 / AXIAL, 17 / AXIAL),), 0.005, id="edges at the beat's crest"),
        pytest.param((force(10.25 / AXIAL, 4.5 / AXIAL),), 0.05, id="edges at its nodes"),
        pytest.param((force(10.2 / AXIAL, 4.4 / AXIAL, 0.1, 0.1),), 0.01, id="edges anywhere"),
        pytest.param((tone(5e-6, 20.3e-6, 1, detuning=-10e3),), 0.1, id="one sideband"),
    ],
)
def test_the_off_resonant_carrier_follows_the_full_hamiltonian(light, harm):
    real = IDEAL.replace(nonlinear=True, off_resonant_carrier=True)
    expected = integrated(real, light, levels=10)
    assert emulated(real, light, count=4)[0] == pytest.approx(expected, abs=2e-3)
    without = emulated(real.replace(off_resonant_carrier=False), light, count=4)[0]
    assert abs(without - expected).max() > harm


@pytest.mark.parametrize("order", [2, -3])
def test_the_lines_beside_a_higher_sideband_shift_it(order):
    real = IDEAL.replace(nonlinear=True, off_resonant_carrier=True, eta=0.3)
    pull = order * AXIAL * (np.sqrt(1 - (300e3 / order / AXIAL) ** 2) - 1)
    light = (tone(2e-6, 12e-6, order, detuning=pull),)
    expected = integrated(real, light, nbar=0.5, levels=13)
    assert emulated(real, light, nbar=0.5)[0] == pytest.approx(expected, abs=6e-3)


def test_a_carrier_stronger_than_half_the_trap_frequency_is_still_the_carrier():
    weak_trap = IDEAL.replace(off_resonant_carrier=True, axial_frequency=500e3)
    assert emulated(weak_trap, (tone(2e-6, 0.5 / 300e3),), count=2)[0][0] == pytest.approx(1)


def test_our_pulses_keep_the_harm_of_carrier_stark_shift_and_aom_small(emulated_lab):
    def ground_state(parameters, **miscalibrated):
        lab = emulated_lab(parameters, nbar=6)
        lab.calibrate(**{**data_sheet_values(lab.ion.parameters), **miscalibrated})
        return lab.simulate(plan(6, 9, "paper"), 3000).final.p0

    real = load_ion("nonlinear").replace(
        off_resonant_carrier=True, stark_shift=5e3, aom_saturation=0.5
    )
    best = ground_state(load_ion("nonlinear"))
    assert ground_state(real) > best - 0.01
    assert ground_state(real, beat_phase=0.25) < best - 0.02


@pytest.mark.parametrize("gamma", [1, 2.5, 5, 5.5, 10])
def test_the_cut_off_makes_room_for_a_displaced_ground_state(gamma):
    found, _ = emulated(IDEAL, (force(2e-6, gamma / (np.pi * 15e3)),), count=2)
    assert found[1] == pytest.approx(gamma**2, rel=1e-4)


@pytest.mark.parametrize(("gamma", "nbar"), [(6, 0), (70, 0), (25, 50)])
def test_a_long_force_needs_room_only_as_far_as_the_weakening_coupling_takes_it(gamma, nbar):
    ion, levels = IDEAL.replace(nonlinear=True, eta=0.14), 700
    up = eval_genlaguerre(np.arange(levels - 1), 1, 0.14**2) / np.sqrt(np.arange(1, levels))
    values, vectors = eigh_tridiagonal(np.zeros(levels), up)
    moved = np.abs(vectors * np.exp(1j * gamma * values) @ vectors.T) ** 2
    found, error = emulated(ion, (force(2e-6, gamma / (np.pi * 42e3)),), nbar, 1000 if nbar else 2)
    expected = np.arange(levels) @ moved @ thermal(nbar, levels)
    assert found[1] == pytest.approx(expected, rel=1e-3, abs=error[1] / 4)


def test_heating_in_larger_kicks_does_the_same_to_a_hot_ions_sideband():
    ion, light = IDEAL.replace(heating_rate=5e3), (tone(2e-6, 25e-6, -1),)
    expected = integrated(ion, light, nbar=3, levels=32)
    found, error = emulated(ion, light, nbar=3, count=26_000)
    assert (abs(found - expected) < 4 * error).all()


def test_heating_during_a_far_push_and_its_return_is_all_that_remains():
    ion, time = IDEAL.replace(heating_rate=600), 10.5 / (np.pi * 15e3)
    found, error = emulated(ion, (force(2e-6, time), force(3e-6 + time, time, motion=0.5)), 0, 330)
    quanta = 600 * 2 * time
    assert (abs(found - [0.5, quanta, 1 / (1 + quanta)]) < 4 * error).all()


def test_population_at_the_edge_is_an_error(monkeypatch):
    with pytest.raises(CutoffError, match="Fock levels"):
        emulated(IDEAL, (force(2e-6, 2e-3),), count=2)
    monkeypatch.setattr(cutoff, "_levels_needed", lambda top, reach: np.full(len(top), 10.0))
    with pytest.raises(CutoffError, match="reached the edge"):
        emulated(IDEAL, (force(2e-6, 80e-6),), count=2)


def test_light_that_is_not_modelled_says_so():
    both = Pulse(2e-6, 1e-6, tone(0, 0).tones + tone(0, 0, 1).tones)
    with pytest.raises(NotEmulated, match="orders 0 and 1"):
        emulated(IDEAL, (both,), count=2)
