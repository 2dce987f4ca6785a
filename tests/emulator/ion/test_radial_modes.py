"""Light on the radial modes, against a two-mode master equation and closed forms."""

import dataclasses
import math

import numpy as np
import pytest
from light import AXIAL, emulated, evolved, force, quench, repump, thermal, tone
from master_equation import two_modes
from rate_equations import ramp
from scipy.special import eval_laguerre

from modcool_artiq import Round, Schedule, plan
from modcool_artiq.emulator import IonParameters, NotEmulated, load_ion
from modcool_artiq.emulator.ion.dynamics import spectators
from modcool_artiq.emulator.ion.dynamics.evolution import evolve
from modcool_artiq.emulator.ion.dynamics.recoil import mean_recoil
from modcool_artiq.emulator.ion.light import Pulse
from modcool_artiq.model.modes import MODE_NAMES

RADIAL = 2.4e6
TWO = IonParameters(
    nonlinear=True,
    eta=0.2,
    radial_eta_1=0.15,
    rabi_frequency=50e3,
    heating_rate=300,
    radial_heating_rate_1=500,
)
SEQUENCES = {
    "sidebands, then the carrier": (
        *(tone(2e-6, 50e-6, 1, trap=RADIAL), repump(55e-6), tone(60e-6, 40e-6, 1)),
        *(repump(105e-6), tone(110e-6, 40e-6, -1, trap=RADIAL), tone(155e-6, 45e-6)),
    ),
    "a mode keeps its phase while another is driven": (
        *(force(2e-6, 20e-6, 0.25, 0.25), force(25e-6, 15e-6), repump(45e-6)),
        *(force(50e-6, 15e-6, trap=RADIAL), repump(70e-6), force(75e-6, 25e-6)),
    ),
    "no repump between the modes": (force(2e-6, 15e-6), tone(20e-6, 60e-6, 1, trap=RADIAL)),
}


def means(ion, ensemble, mode):
    return spectators.moments(ensemble, ion.modes[mode], np.random.default_rng(0))[:2].mean(axis=1)


@pytest.mark.parametrize("name", SEQUENCES)
def test_two_modes_follow_the_master_equation(name):
    nbars = [mode.doppler_nbar for mode in TWO.replace(doppler_nbar=0.3).modes[:2]]
    expected = two_modes(TWO, SEQUENCES[name], nbars, levels=(9, 7))
    ensemble = evolved(TWO, SEQUENCES[name], 0.3, 70_000)
    dark = ensemble.dark_probability().mean()
    found = [dark, *means(TWO, ensemble, 0), *means(TWO, ensemble, 1)]
    assert found == pytest.approx(expected, abs=0.015)


def test_recoil_and_heating_reach_the_modes_that_are_not_driven():
    ion = IonParameters(recoil=True, radial_eta_1=0.005, radial_heating_rate_2=100, pump_rate=1e6)
    ensemble = evolved(ion, (tone(2e-6, 0.5 / 300e3), repump(5e-6, 50e-6), repump(1e-3)))
    assert means(ion, ensemble, 1)[0] == pytest.approx(mean_recoil(ion, ion.modes[1]), rel=0.05)
    assert means(ion, ensemble, 2)[0] == pytest.approx(
        mean_recoil(ion, ion.modes[2]) + 0.1, rel=0.02
    )
    # Every photon's momentum is shared out among the three axes, whatever the angles.
    turned = ion.replace(field_angle=10, repump_angle=80)
    energies = [
        sum(mean_recoil(x, mode) * mode.frequency for mode in x.modes) for x in (ion, turned)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=0.01)


def test_with_cold_radial_modes_a_carrier_flop_decays_as_little_as_theory_says():
    ion = IonParameters(nonlinear=True, eta=0.01, radial_eta_1=0.07, radial_eta_2=0.1)
    ion = ion.replace(repump_rate=1.5e6, recoil=True, pump_rate=1.5e6, doppler_nbar=3)
    cooling = (
        *(quench(0, (400e-6, -2.4e6, 0.5)), repump(401e-6, 10e-6)),
        *(quench(415e-6, (300e-6, -3.2e6, 0.5)), repump(716e-6, 10e-6)),
    )
    flop, n, rng = tone(730e-6, 10.5 / 300e3), np.arange(60), np.random.default_rng(0)

    def theory(nbars):
        factors, weights = np.ones(1), np.ones(1)
        for mode, nbar in zip(ion.modes, nbars, strict=True):
            bare = math.exp(-(mode.eta**2) / 2) if mode.name != "axial" else 1
            factors = np.outer(factors, bare * eval_laguerre(n, mode.eta**2))
            weights = np.outer(weights, thermal(nbar, len(n)))
        return np.sum(weights * np.sin(10.5 * math.pi * factors) ** 2)

    ensemble = evolved(ion, cooling, 3, 4000)
    nbars = [means(ion, ensemble, mode)[0] for mode in range(3)]
    assert max(nbars[1:]) < 0.15
    evolve(ion, ensemble, (flop,), rng)
    assert ensemble.dark_probability().mean() == pytest.approx(theory(nbars), abs=0.01)
    hot = theory([mode.doppler_nbar for mode in ion.modes])
    assert emulated(ion, (flop,), 3, 24_000)[0][0] == pytest.approx(hot, abs=0.015)
    assert theory(nbars) > hot + 0.3


def test_simulate_follows_each_rounds_mode_and_reports_all_three(emulated_lab):
    radial = [
        Round(duration=x.duration, quench=x.quench, mode="radial_2")
        for x in ramp(5e-4, 2e5, 8e4, 2)
    ]
    lab = emulated_lab("paper", nbar=3)
    found = lab.simulate(Schedule([*radial, Round(sideband=2.0)]), 4096)
    doppler = [mode.doppler_nbar for mode in lab.ion.parameters.modes]
    assert list(found.modes) == list(MODE_NAMES) == [mode.name for mode in lab.ion.parameters.modes]
    assert found.initial.nbar == pytest.approx(doppler[2], abs=0.2)
    assert found.rounds[1].nbar < 0.05 < 2 < found.final.nbar
    assert found.modes["axial"] == found.final
    assert found.rounds[1].nbar < found.modes["radial_2"].nbar < 0.06
    assert found.modes["radial_1"].nbar == pytest.approx(doppler[1], abs=0.25)


def test_a_quench_may_turn_from_mode_to_mode_and_back():
    ion = TWO.replace(repump_rate=1e5)
    steps = [(150e-6, -frequency, 1.0) for frequency in (AXIAL, RADIAL) * 3]
    ensemble = evolved(ion, (quench(0, *steps),), 1, 500)
    assert max(means(ion, ensemble, mode)[0] for mode in (0, 1)) < 0.2


def test_modular_rounds_cool_a_radial_mode_as_they_would_an_axial_one_like_it(emulated_lab):
    ion = IonParameters(nonlinear=True, eta=0.005, radial_eta_2=0.05, doppler_nbar=6)
    nbar = ion.modes[2].doppler_nbar
    rounds = plan(nbar, 3, "paper").rounds
    alike = ion.replace(axial_frequency=3.2e6, eta=0.05, radial_eta_2=0, doppler_nbar=nbar)
    expected = emulated_lab(alike).simulate(Schedule(rounds)).final
    first, *rest = (dataclasses.replace(item, mode="radial_2") for item in rounds)
    found = emulated_lab(ion).simulate(Schedule([first, Round(sideband=0.01), *rest])).final
    assert found.nbar == pytest.approx(expected.nbar, abs=4 * found.nbar_err)
    assert found.p0 == pytest.approx(expected.p0, abs=4 * found.p0_err)


def test_an_exact_simulation_leaves_the_radial_modes_thermal(emulated_lab):
    lab = emulated_lab("ideal", nbar=3)
    state = lab.simulate(Schedule([Round(0.7, 0.2)])).modes["radial_1"]
    nbar = 1 / ((4 / 3) ** (RADIAL / AXIAL) - 1)
    assert (state.nbar, state.p0, state.nbar_err) == pytest.approx((nbar, 1 / (1 + nbar), 0), 1e-3)


def test_a_wide_scan_finds_every_line_and_is_never_refused():
    ion, found = load_ion("lab"), {}
    for kilohertz in range(1500, 3600, 50):
        pulse = tone(2e-6, 20e-6, detuning=kilohertz * 1e3, level=0.3)
        found[kilohertz] = emulated(ion, (pulse,), 14.7, count=100)[0][0]
    assert [f for f, dark in found.items() if dark > 0.08] == [1700, 2400, 3200]


@pytest.mark.parametrize(
    ("ion", "light", "cause"),
    [
        (TWO, [Pulse(0, 9e-5, tone(0, 0, -1).tones + force(0, 0, trap=4e6).tones[1:])], "one mode"),
        (TWO.replace(axial_frequency=1.2e6), [tone(0, 1e-4, 1, trap=RADIAL)], "drives both"),
        (TWO, [force(0, 2e-5), force(3e-5, 2e-5, trap=RADIAL), force(6e-5, 2e-5)], "entangled"),
    ],
)
def test_light_that_needs_two_modes_at_once_is_refused(ion, light, cause):
    with pytest.raises(NotEmulated, match=cause):
        evolved(ion, light, nbar=5, count=50)
