"""A lab's own calibrated pulses, against matrices and formulas that share no code with them."""

import cmath
import math

import crates
import numpy as np
import pytest
from scipy.linalg import expm
from short_cooling import beat_errors

from modcool_artiq import CoolingSequence, InputError, PulseSequence, Round, Schedule
from modcool_artiq.emulator import IonParameters
from modcool_artiq.language import delay_mu, kernel

NO_COOLING, ONE_ROUND = Schedule(()), Schedule((Round(0.3, 0.2),))
COLD = IonParameters(doppler_nbar=0.0, carrier_frequency=250e3)
# All that the calibration makes up for, and no noise.
AWKWARD = COLD.replace(
    stark_shift=9e3, tone_balance=1.15, beat_phase=0.13, aom_saturation=0.4, aom_slope=3e-8
)


class Probe(PulseSequence):
    @kernel
    def excitation(self, give, shots=1000, pause_mu=0):
        with self.record():
            give(self)
        return self.again(shots, pause_mu)

    @kernel
    def again(self, shots, pause_mu=0):
        dark = 0
        for _ in range(shots):
            self.cool()
            delay_mu(pause_mu)
            for _ in range(self.parts):
                self.play()
            dark += self.detect() < self.threshold
        return dark / shots


def probe(lab, schedule=NO_COOLING):
    sequence = Probe(lab._environment())
    sequence.load(schedule)
    return sequence


def close_to(p, shots=1000):
    return pytest.approx(p, abs=3.5 * math.sqrt(p * (1 - p) / shots) + 0.005)


class Matrices:
    """The same calls on a state vector, as the manual defines them."""

    def __init__(self):
        self.a = np.diag(np.sqrt(np.arange(1, 30)), 1)
        self.state = np.eye(60)[0].astype(complex)

    def _coupling(self, phase, motion):
        up = cmath.exp(1j * phase) * np.kron([[0, 0], [1, 0]], motion)
        return up + up.conj().T

    def rotate(self, angle, phase=0.0, order=0):
        ladder = np.linalg.matrix_power(self.a.T if order > 0 else self.a, abs(order))
        coupling = self._coupling(phase, ladder / math.sqrt(math.factorial(abs(order))))
        self.state = expm(-0.5j * angle * coupling) @ self.state

    def displace(self, size, direction=0.0, phase=0.0):
        gamma = cmath.rect(size, direction)
        push = np.kron(np.eye(2), gamma * self.a.T - gamma.conjugate() * self.a)
        self.state = expm(self._coupling(phase, np.eye(30)) @ push) @ self.state

    def wait(self, duration):
        pass

    gap = wait

    def excitation(self, give):
        give(self)
        return np.sum(np.abs(self.state[30:]) ** 2)


def interferometer(turn=(0, 0, 0, 0, 0)):
    def give(ion):
        ion.rotate(1.1, 0.3 + turn[0])
        ion.displace(0.6, 0.9 + turn[1], -0.7 + turn[2])
        ion.wait(31.3e-6)
        ion.rotate(1.3, 2.2 + turn[3], -1)
        ion.gap(17.1e-6)
        ion.rotate(-1.0, 0.6 + turn[4], 1)
        ion.rotate(1.2, 2.0)

    return give


def test_the_interferometer_would_show_any_of_its_phases_being_wrong():
    right = Matrices().excitation(interferometer())
    for turns in np.eye(5):
        wrong = [Matrices().excitation(interferometer(turns * math.pi * n / 2)) for n in (1, 2, 3)]
        assert np.abs(np.array(wrong) - right).max() > 0.1


@pytest.mark.parametrize(
    ("ion", "vary", "pause_mu"),
    [
        (COLD, lambda db: None, 0),
        (AWKWARD, crates.common_aom_gates, 0),
        (AWKWARD, crates.no_common_aom, 0),
        (COLD, crates.aoms(order=-1, passes=2), 0),
        (COLD, crates.two_aoms(frequency=110.37e6), 12_229),  # Half a beat of the two AOMs.
        (COLD, crates.every_driver, 0),
    ],
)
def test_pulses_of_every_kind_are_coherent_with_each_other(
    emulated_lab, device_db, ion, vary, pause_mu
):
    vary(device_db)
    sequence = probe(emulated_lab(ion, device_db=device_db))
    for give in map(interferometer, [(0, 0, 0, 0, 0), (1, 2, 0, -1, 2.5)]):
        measured = sequence.excitation(give, 600, pause_mu)
        assert measured == close_to(Matrices().excitation(give), 600)


def test_pulses_are_coherent_with_whichever_cooling_is_selected(emulated_lab):
    """A round that only measures leaves four coherent states, on the corners of a square."""
    corner, size = math.pi / 2, 0.5
    first, idle = Round(0.0, corner), Round(0.0, 1e-3, repump=10.1e-6)
    lab = emulated_lab(COLD)
    sequence = probe(lab, [Schedule((first,)), Schedule((first, idle))])
    lengths_mu = [lead.program().duration_mu for lead in sequence._leads]
    assert 0.05 < np.ptp(lengths_mu) * 1.7e-3 % 0.25 < 0.2  # They end at other phases of the trap.

    for turn in (0, 0.5):
        fringes = np.prod(np.cos(4 * size * corner * np.array([math.cos(turn), math.sin(turn)])))
        expected = close_to((1 - math.exp(-2 * size**2) * fringes) / 2, 600)
        sequence.select(0)
        assert sequence.excitation(lambda ion, turn=turn: ion.displace(size, turn), 600) == expected
        sequence.select(1)  # With no new recording.
        assert sequence.again(600) == expected


def test_lengths_levels_and_the_repump(emulated_lab):
    sequence = probe(emulated_lab(AWKWARD))
    rabi = sequence._calibration.rabi_frequency
    assert sequence.excitation(lambda ion: ion.pulse(0.5 / rabi), 100) > 0.98
    assert sequence.excitation(lambda ion: ion.rotate(math.pi, level=0.1), 100) > 0.98
    assert sequence.excitation(lambda ion: ion.pulse(0.5 / rabi / 0.05, order=1), 100) > 0.98
    assert sequence.excitation(lambda ion: (ion.rotate(math.pi), ion.repump()), 100) < 0.02
    assert sequence.excitation(lambda ion: None, 100) < 0.02


@pytest.mark.parametrize("order", [0, 1])
def test_a_detuned_ramsey_fringe_has_its_period_and_its_sign(emulated_lab, order):
    sequence, detuning = probe(emulated_lab(COLD), ONE_ROUND.scaled(1e-3, 1e-3)), 200.0
    rabi = 300e3 * 0.05**order

    for gap, wait in ((0.4e-3, Probe.wait), (2.5e-3, Probe.wait), (1.7e-3, Probe.gap)):

        def give(ion, gap=gap, wait=wait):
            ion.rotate(math.pi / 2, order=order, detuning=detuning)
            wait(ion, gap)
            ion.rotate(math.pi / 2, 1.0, order, detuning=detuning)

        # Light above resonance gains phase, which turns the axis backwards.
        turned = math.tau * detuning * (gap + 1 / (math.pi * rabi))
        assert sequence.excitation(give, 600) == close_to(math.cos((1 - turned) / 2) ** 2, 600)


def test_a_cat_state_revives_after_one_period_of_the_detuning(emulated_lab):
    nbar, detuning = 0.3, 10e3
    sequence = probe(emulated_lab(AWKWARD.replace(aom_saturation=0, aom_slope=0), nbar=nbar))
    rate = AWKWARD.eta * AWKWARD.rabi_frequency
    for periods in (0.1, 0.5, 0.93, 1.0, 1.5, 2.0):

        def give(ion, periods=periods):
            ion.force(periods / detuning, detuning=detuning)

        gamma = rate / detuning * abs(math.sin(math.pi * periods))
        expected = (1 - math.exp(-2 * gamma**2 * (2 * nbar + 1))) / 2
        assert sequence.excitation(give, 400) == close_to(expected, 400)


def test_a_detuned_force_starts_in_its_direction_and_on_a_crest(emulated_lab):
    lab = emulated_lab(COLD)
    sequence = probe(lab, ONE_ROUND.scaled(1e-3, 1e-3))

    def give(ion):  # Half a loop at δ ends a quarter turn from where the force began.
        ion.force(0.5e-3, 0.4, detuning=1e3, level=0.05)
        ion.displace(-15e3 * 0.05 / 1e3, 0.4 - math.pi / 2)

    assert sequence.excitation(give, 200) < 0.02
    recording = lab.crate.record()
    sequence.excitation(give, 1)
    assert max(beat_errors(recording.segments)) < 0.01


def test_a_radial_mode_is_driven_at_its_own_frequency_and_strength(emulated_lab):
    lab = emulated_lab(COLD.replace(radial_eta_1=0.03))
    sequence, recording = probe(lab), lab.crate.record()
    sequence.excitation(
        lambda ion: (ion.rotate(math.pi, 0, 1, "radial_1"), ion.pulse(9e-6, 0, -1)), 1
    )
    radial, axial = (s for s in recording.segments if s.light.tones)
    (blue,), (red,) = radial.light.tones, axial.light.tones
    assert (blue.frequency, red.frequency) == pytest.approx((2.65e6, -1.45e6), abs=1)
    area = (radial.end_mu - radial.start_mu) * 1e-9 * blue.level * 300e3 * 0.03
    assert area == pytest.approx(0.5, rel=2e-3)


def test_a_labs_own_events_fit_into_a_gap(emulated_lab, device_db):
    crates.delays(red=0.8e-6, blue=0.8e-6)(device_db)
    lab = emulated_lab(COLD.replace(tone_delay=0.8e-6), device_db=device_db)
    sequence, recording = probe(lab, ONE_ROUND), lab.crate.record()
    ttl = sequence.get_device("ttl4")

    @kernel
    def shot(self, own, plays=1):
        with self.record():
            self.displace(0.5)
            self.gap(50e-6)
            self.displace(-0.5)
        self.cool()
        self.play()
        ttl.pulse(own)
        for _ in range(plays):
            self.play()
        self.detect()

    shot(sequence, 50e-6)
    rise_mu, fall_mu = (time_mu for time_mu, target, _ in recording.events if target == 4 << 8)
    *_, before, after = (s for s in recording.segments if s.light.tones)
    assert 0 < rise_mu - before.end_mu < 4000
    assert 0 < after.start_mu - fall_mu < 8000
    for arguments, message in [
        ((52e-6,), "last longer than the gap"),
        ((1e-6, 0), "before the last pulses"),
        ((1e-6, 2), "must follow"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            shot(sequence, *arguments)


@pytest.mark.parametrize(
    ("give", "message"),
    [
        (lambda ion: ion.pulse(1e-6, level=1.3), "max_amplitude: the most for this pulse is 1.285"),
        (lambda ion: ion.force(1e-6, level=2), "max_amplitude"),
        (lambda ion: ion.pulse(1e-6, detuning=60e6), "outside its frequency_range"),
        (lambda ion: ion.pulse(-1e-6), r"duration \(s\) must be a number from 0 to 0.01"),
        (lambda ion: ion.wait(-1e-6), "duration"),
        (lambda ion: ion.rotate(math.nan), "angle"),
        (lambda ion: ion.rotate(1, level=0), "level"),
        (lambda ion: ion.rotate(1e5), "a 729 nm pulse would last"),
        (lambda ion: ion.rotate(1, order=0.5), "order must be a whole number"),
        (lambda ion: ion.displace(1, mode="radial"), "did you mean 'radial_"),
        (lambda ion: ion.displace(1, mode="radial_1"), "hardly couples"),
        (lambda ion: (ion.wait(0.7), ion.wait(0.7)), "lasts 1.4 s"),
        (lambda ion: [ion.gap(0) for _ in range(16)], "at most 15 gaps"),
        (lambda ion: ion.cool(), "cannot be called inside"),
    ],
)
def test_a_pulse_that_cannot_be_played_is_refused_with_the_ion_cooled(emulated_lab, give, message):
    lab = emulated_lab(COLD)
    sequence = probe(lab)
    sequence.detect()
    with pytest.raises(InputError, match=message):
        sequence.excitation(give, 1)
    lab.crate.drain()
    light = lab.crate.bench.light
    assert (light.doppler > 0, light.repump_854 > 0, light.tones) == (True, True, ())


def test_calls_out_of_order_are_refused(emulated_lab):
    sequence = probe(emulated_lab(COLD))
    with pytest.raises(InputError, match=r"inside 'with sequence.record"):
        sequence.rotate(1.0)
    sequence.excitation(lambda ion: ion.rotate(1.0), 1)
    with pytest.raises(InputError, match=r"inside 'with sequence.record"):
        sequence.rotate(1.0)
    with pytest.raises(RuntimeError, match="must follow"):
        sequence.play()
    with pytest.raises(InputError):
        sequence.excitation(lambda ion: (ion.rotate(1.0), ion.wait(-1)))
    with pytest.raises(InputError, match="record them again"):  # Half a recording is never played.
        sequence.cool()


@pytest.mark.parametrize("kind", [CoolingSequence, PulseSequence])
@pytest.mark.parametrize("call", ["setup", "cool", "detect", "finish"])
def test_a_kernel_before_plan_says_what_to_do(emulated_lab, kind, call):
    with pytest.raises(InputError, match=r"no schedule yet: call its plan\(\) or load\(\)"):
        getattr(kind(emulated_lab(COLD)._environment()), call)()
