"""The emulated ion's slow noise, recoil, Doppler cooling and detection, against closed forms."""

import math

import numpy as np
import pytest
from light import AXIAL, emulated, evolved, force, quench, repump, thermal, tone
from scipy import constants, stats
from scipy.special import eval_laguerre

from modcool_artiq import Schedule
from modcool_artiq.emulator import IonParameters, load_ion
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.dynamics.ensemble import D_THREE_HALVES, OTHER_ZEEMAN
from modcool_artiq.emulator.ion.dynamics.evolution import evolve
from modcool_artiq.emulator.ion.dynamics.recoil import emission_cosines, mean_recoil
from modcool_artiq.emulator.ion.light import Light, Repump
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.pulses.timeline import Timeline

IDEAL = IonParameters()
RABI = IDEAL.rabi_frequency
PI_TIME = 0.5 / RABI
# Quadrature for a standard normal variable.
NORMAL, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def agrees(measured, index, expected):
    values, errors = measured
    assert errors[index] < 0.006
    return values[index] == pytest.approx(expected, abs=4 * errors[index] + 1e-4)


def ramsey(ion, wait):
    return emulated(ion, (tone(2e-6, PI_TIME / 2), tone(2e-6 + wait, PI_TIME / 2)))


def test_the_paper_ions_spin_coherence_is_1_over_e_at_1_6_ms():
    names = "spin_dephasing_rate", "slow_dephasing_strength", "slow_dephasing_bandwidth"
    ion = IDEAL.replace(**{name: getattr(load_ion("paper"), name) for name in names})
    assert agrees(ramsey(ion, 1.6e-3), 0, (1 + 1 / math.e) / 2)
    assert data_sheet_values(ion)["dephasing_rate"] == pytest.approx(1 / 1.6e-3, rel=2e-3)
    assert data_sheet_values(IDEAL)["dephasing_rate"] == 0


def test_a_spread_of_detuning_gives_gaussian_ramsey_decay():
    contrast = math.exp(-((math.tau * 200 * 1e-3) ** 2) / 2)
    assert agrees(ramsey(IDEAL.replace(detuning_spread=200), 1e-3), 0, (1 + contrast) / 2)


def test_a_spread_of_rabi_frequency_damps_a_flop():
    contrast = math.exp(-((0.02 * 15 * math.pi) ** 2) / 2)
    found = emulated(IDEAL.replace(rabi_spread=0.02), (tone(2e-6, 15 * PI_TIME),))
    assert agrees(found, 0, (1 + contrast) / 2)


def test_a_spread_of_nbar_mixes_thermal_states():
    found = emulated(IDEAL.replace(nbar_spread=4), (), nbar=15, count=200_000)
    expected = WEIGHTS @ (1 / (1 + np.maximum(15 + 4 * NORMAL, 0)))
    assert agrees(found, 2, expected)
    assert not agrees(found, 2, 1 / 16)


def test_both_radial_modes_are_thermal_and_scale_the_coupling():
    factors, weights = np.ones(1), np.ones(1)
    for eta, frequency in ((0.05, 2.4e6), (0.08, 3.2e6)):
        nbar = 1 / ((1 + 1 / 10) ** (frequency / AXIAL) - 1)
        factor = math.exp(-(eta**2) / 2) * eval_laguerre(np.arange(120), eta**2)
        factors, weights = np.outer(factors, factor), np.outer(weights, thermal(nbar, 120))
    ion = IDEAL.replace(radial_eta_1=0.05, radial_eta_2=0.08)
    found = emulated(ion, (tone(2e-6, 7 * PI_TIME),), nbar=10)
    assert agrees(found, 0, np.sum(weights * np.sin(3.5 * math.pi * factors) ** 2))


def test_the_aoms_field_follows_a_sine_of_its_drive():
    found = emulated(IDEAL.replace(aom_saturation=0.8), (tone(2e-6, PI_TIME, level=0.4),), count=2)
    assert agrees(found, 0, math.sin(math.pi / 2 * math.sin(0.32) / math.sin(0.8)) ** 2)


def out_and_back(ion, wait, **options):
    """Displace by 1 and, after `wait`, back: n is 4 sin²(φ/2) for a motional phase φ."""
    duration = 1 / (math.pi * 0.3 * 2e6)
    light = force(2e-6, duration), force(2e-6 + wait, duration, motion=0.5)
    return emulated(ion.replace(eta=0.3, rabi_frequency=2e6), light, **options)


def test_jitter_of_the_trap_frequency():
    expected = 2 - 2 * math.exp(-((math.tau * 20 * 5e-3) ** 2) / 2)
    assert agrees(out_and_back(IDEAL.replace(axial_jitter=20), 5e-3), 1, expected)


@pytest.mark.parametrize("locked", [0.1, None])
def test_mains_and_its_harmonics_modulate_the_trap(locked):
    starts = math.tau * (np.array([locked]) if locked else np.arange(200) / 200)
    phase = starts[:, None] + math.tau * 50 * np.linspace(2e-6, 5.002e-3, 2001)
    slip = math.tau * 5e-3 * np.mean(30 * np.sin(phase) + 40 * np.sin(3 * phase), axis=1)
    found = out_and_back(IDEAL.replace(mains_amplitudes=(30, 0, 40)), 5e-3, mains_phase=locked)
    assert found[0][1] == pytest.approx(np.mean(4 * np.sin(slip / 2) ** 2), rel=0.03)


@pytest.mark.parametrize(
    "meanwhile",
    [
        pytest.param((), id="darkness"),
        pytest.param((repump(200e-6, 10e-6),), id="a repump"),
        pytest.param((force(10e-6, 200e-6, level=1e-6),), id="a weak force"),
        pytest.param(
            (force(10e-6, 99e-6, level=1e-6), tone(200e-6, 10e-6, 1, level=1e-6, trap=2.4e6)),
            id="that and another mode's tone",
        ),
    ],
)
def test_the_motion_dephases_alike_whatever_else_goes_on(meanwhile):
    ion = IonParameters(
        rabi_frequency=2e6, eta=0.25, radial_eta_1=1e-3, motional_dephasing_rate=1e3
    )
    push = 2 / (np.pi * 500e3)
    light = (force(2e-6, push), repump(5e-6), *meanwhile, force(222e-6, push))
    # Two displacements of 2 return to the origin if they are opposed, but for the random turn.
    cosines = np.cos(NORMAL * np.sqrt(2 * 1e3 * 220e-6))
    assert agrees(emulated(ion, light, count=30_000), 2, WEIGHTS @ np.cosh(8 * cosines) / np.exp(8))


def test_a_sideband_fringe_that_a_quench_closes_has_dephased():
    ion, quarter = IonParameters(rabi_frequency=2e6, eta=0.25, motional_dephasing_rate=1e3), 0.5e-6
    closing = quench(500e-6, (quarter, AXIAL, 0.0), pump=1.0)
    found = emulated(ion, (tone(10e-6, quarter, 1), closing))
    assert agrees(found, 0, (1 + np.exp(-1e3 * 490e-6)) / 2)


def test_heating_adds_the_stated_quanta_at_any_temperature():
    for nbar in (0, 3):
        ion = IDEAL.replace(heating_rate=10)
        after, before = (
            emulated(ion, light, nbar, 20_000)[0][1] for light in ((repump(0.05),), ())
        )
        assert after - before == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(("is_pi", "pattern"), [(True, (1, -1)), (False, (1, 1))])
def test_photons_follow_the_dipole_pattern(is_pi, pattern):
    rng, flags = np.random.default_rng(0), np.full(80_000, is_pi)
    along = emission_cosines(IDEAL.replace(field_angle=0).axial_mode, flags, rng)
    cumulative = np.polynomial.Polynomial([pattern[0], 0, pattern[1]]).integ(lbnd=-1)
    assert stats.kstest(along, cumulative / cumulative(1)).pvalue > 1e-4
    across = emission_cosines(IDEAL.replace(field_angle=90).axial_mode, flags, rng)
    assert np.mean(across**2) == pytest.approx((1 - np.mean(along**2)) / 2, rel=0.03)


@pytest.mark.parametrize("angle", [0, 90])
def test_recoil_heats_only_the_part_that_is_repumped(angle):
    ion = IDEAL.replace(recoil=True, field_angle=angle, repump_angle=angle)
    quantum = constants.h / (2 * 39.962 * constants.atomic_mass * AXIAL)  # η² times λ²
    along = angle == 0
    # 854 nm in and 393 nm out; then a third of the ions scatter three photons at 397 nm.
    pi, sigma = (1 / 5, 2 / 5) if along else (2 / 5, 3 / 10)
    expected = quantum * (along / 854e-9**2 + (2 * pi + sigma) / 3 / 393e-9**2)
    # Pumped at once, they absorb those in phase: the mean square of their number is 15, not 3.
    expected += quantum * (5 * along + 1 / 3) / 397e-9**2
    assert mean_recoil(ion, ion.axial_mode) == pytest.approx(expected, rel=0.015)

    def quanta(share):
        flip = tone(2e-6, PI_TIME * math.asin(math.sqrt(share)) / (math.pi / 2))
        return emulated(ion, (flip, repump(5e-6)) if share else (), count=90_000)[0][1]

    assert quanta(0) == 0
    assert quanta(1) == pytest.approx(expected, rel=0.05)
    assert quanta(0.25) == pytest.approx(expected / 4, rel=0.1)


def test_pumping_photons_add_in_phase_only_within_a_trap_period():
    light = tone(2e-6, PI_TIME), repump(5e-6, 50e-6)
    ions = [IDEAL.replace(recoil=True, field_angle=0, pump_rate=rate) for rate in (1e6, 1e7)]
    for ion in ions:
        assert emulated(ion, light, count=70_000)[0][1] == pytest.approx(
            mean_recoil(ion, ion.axial_mode), rel=0.05
        )
    assert mean_recoil(ions[1], ions[1].axial_mode) > 1.5 * mean_recoil(ions[0], ions[0].axial_mode)


@pytest.mark.parametrize(
    ("species", "mass", "repumped", "emitted", "pumped", "lost"),
    [("88Sr+", 88, 1033, 408, 422, 0.007), ("138Ba+", 138, 614, 455, 493, 0.036)],
)
def test_recoil_follows_the_species(species, mass, repumped, emitted, pumped, lost):
    ion = IDEAL.replace(species=species, recoil=True, field_angle=90, repump_angle=0)
    quantum = 1e18 * constants.h / (2 * mass * constants.atomic_mass * AXIAL)
    expected = quantum * (1 / repumped**2 + 11 / 30 / emitted**2 + (1 + 2 * lost) / 3 / pumped**2)
    found, _ = emulated(ion, (tone(2e-6, PI_TIME), repump(5e-6)), count=50_000)
    assert found[1] == pytest.approx(expected, rel=0.03)
    assert data_sheet_values(ion)["repump_recoil"] == pytest.approx(expected, rel=0.005)


def test_a_short_repump_leaves_some_of_the_ion_dark():
    light = tone(2e-6, PI_TIME), repump(5e-6, 1e-6)
    assert agrees(emulated(IDEAL.replace(repump_rate=1.5e6), light), 0, math.exp(-1.5))


def test_a_short_repump_leaves_some_of_the_ion_in_the_other_zeeman_level():
    """Those ions miss the next π pulse, and the ones left in D5/2 are turned back by it."""
    clearing, pumping, time = 3e6, 1e6, 0.7e-6
    ion = IDEAL.replace(repump_rate=clearing, pump_rate=pumping)
    dark = math.exp(-clearing * time)
    stray = 0.338 * clearing / (clearing - pumping) * (math.exp(-pumping * time) - dark)
    found = emulated(ion, (tone(2e-6, PI_TIME), repump(5e-6, time), tone(8e-6, PI_TIME)))
    assert agrees(found, 0, 1 - dark - stray)


def test_pumping_without_866_nm_loses_some_of_the_ion_to_d_three_halves():
    ion, dark = IonParameters(), Repump(0.0, ((10e-6, Light(pump=1)),))
    ensemble = evolved(ion, (), count=100_000)
    ensemble.level[:] = OTHER_ZEEMAN
    evolve(ion, ensemble, (dark,), np.random.default_rng(0))
    # Each photon is lost with 6.4 %, and a third of the others end the pumping.
    ends = 0.064 + 0.936 / 3
    assert np.mean(ensemble.level == D_THREE_HALVES) == pytest.approx(0.064 / ends, abs=0.006)
    assert ensemble.photons / 100_000 == pytest.approx(1 / ends, rel=0.015)


def test_weak_854_nm_light_shifts_and_damps_a_ramsey_fringe():
    ion = IDEAL.replace(repump_rate=1e6, quench_shift=2e6)
    weak = Repump(4e-6, ((10e-6, Light(repump_866=1, repump_854=0.1)),))
    turned = tone(2e-6, PI_TIME / 2), weak, tone(20e-6, PI_TIME / 2, phase=0.125)
    fringe = math.cos(math.tau * (0.2 - 0.125))  # The ion gains 0.2 turns, and the laser 0.125.
    strayed = 0.338 * (1 - math.exp(-0.1)) / 2
    assert agrees(emulated(ion, turned), 0, (1 - strayed + math.exp(-0.05) * fringe) / 2)


@pytest.mark.parametrize(("offset", "level"), [(-15e6, 1.0), (5e6, 1.0), (0.0, 0.5)])
def test_doppler_cooling_follows_detuning_and_power(emulated_lab, offset, level):
    def temperature(detuning, saturation):
        x = 2 * detuning * math.tau * 6.904e-9
        return (1 + saturation + x**2) / abs(x)

    lab = emulated_lab("ideal", nbar=4)
    lab.calibrate(doppler_detuning=offset, doppler_level=level, doppler_time=0.02)
    expected = 4.5 * temperature(offset - 15e6, 0.5 * level**2) / temperature(-15e6, 0.5)
    assert lab.simulate(Schedule(())).initial.nbar + 0.5 == pytest.approx(expected, rel=0.005)


class BrightAndDark(IonExperiment):
    def measure(self, session):
        def flip(sequence, time):
            return sequence.tone(0, time)

        scan = session.scan("flip", ("t", "s"), [0, PI_TIME], 5000, session.prepared(), flip)
        session.acquire(scan, check_ion=False)


def test_counts_are_poisson_with_background_and_decay(emulated_lab):
    run = emulated_lab(IDEAL.replace(background_rate=1e4, decay_rate=2e3), nbar=0).run(
        BrightAndDark
    )
    bright, dark = run.scans[0].counts
    assert (bright.mean(), bright.var()) == pytest.approx((22, 22), rel=0.08)
    assert bright.mean() == pytest.approx(22, abs=0.3)
    # The light is on for 2 µs before the gate of 200 µs, and a decayed ion glows for the rest.
    decayed = 1 - np.exp(-2e3 * np.linspace(2e-6, 202e-6, 1000))
    assert dark.mean() == pytest.approx(2 + 20 * decayed.mean(), abs=0.4)
    assert np.mean(dark == 0) == pytest.approx(math.exp(-2) * (1 - decayed[-1] + 0.014), abs=0.02)


def test_no_fluorescence_without_866_nm(emulated_lab, monkeypatch):
    switch = Timeline._switch

    def blocked(self, beam, on):
        switch(self, beam, on and beam != "repump_866")

    monkeypatch.setattr(Timeline, "_switch", blocked)
    assert emulated_lab("ideal", nbar=0).run(BrightAndDark).scans[0].counts.max() == 0
