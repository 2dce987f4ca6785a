"""Optics that take time, tilt and leak: their emulation, and what our sequences make of them."""

import itertools
import math

import crates
import light
import numpy as np
import pytest
from crates import beams, run_kernel
from long_tests import long
from programs import rows_of
from scipy.integrate import solve_ivp
from short_cooling import SCHEDULE, CoolAndCount, assert_cools, beat_errors

from modcool_artiq.emulator import IonParameters, NotEmulated
from modcool_artiq.emulator.ion import fluorescence
from modcool_artiq.emulator.ion.dynamics.evolution import split_at_last_repump
from modcool_artiq.emulator.ion.light import Leak
from modcool_artiq.emulator.ion.parameters import IONS
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.language import now_mu, us
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.timing import BEAM_GAP
from modcool_artiq.sinara import sequence
from modcool_artiq.sinara.rows import IO_UPDATE
from modcool_artiq.wiring.survey import survey

DELAYS = ("tone_delay", "common_delay", "doppler_delay", "pump_delay", "repump_delay")
COLD = IonParameters(doppler_nbar=1.0)
GATINGS = {"own switches": lambda db: None, "common AOM": crates.common_aom_gates}


def recorded(lab, action):
    recording = lab.crate.record()
    result = action()
    lab.crate.drain()
    lab.crate.spend(1e-4)
    lab.crate.bench.recording = None
    return result, recording


def play(lab, probe, shots=1):
    """Record shots in which `probe` follows the cooling."""

    class Probe(IonExperiment):
        def measure(self, session):
            lead = session.prepared().cool(SCHEDULE.rounds)
            scan = session.scan("probe", ("", ""), [0], shots, lead, lambda s, _: probe(s))
            session.acquire(scan, check_ion=False)

    return recorded(lab, lambda: lab.run(Probe))[1]


def test_a_beam_arrives_late_and_loses_a_third_of_its_rise(emulated_lab):
    def flash(core, device):
        start_mu = now_mu()
        device("urukul1_ch1").sw.pulse(2 * us)
        return start_mu

    lab = emulated_lab(COLD.replace(pump_delay=700e-9, rise_time=300e-9))
    lab.run(CoolAndCount)
    start_mu, recording = recorded(lab, lambda: run_kernel(lab, flash))
    lit = [(a - start_mu, b - start_mu, x.pump) for a, b, x in recording.segments if x.pump]
    area = sum((b - a) * level for a, b, level in lit)
    assert area == pytest.approx(2000, rel=1e-3)
    assert sum((b * b - a * a) / 2 * x for a, b, x in lit) / area == pytest.approx(1850, abs=1)
    assert sum((b - a) * x**2 for a, b, x in lit) == pytest.approx(2000 - 300 / 3, abs=15)


def test_a_slow_edge_softens_the_carriers_swing_as_integration_says():
    rabi, rise, duration = math.tau * 100e3, 350e-9, 2.5 / light.AXIAL

    def slope(time, psi):
        field = np.clip(min(time, duration - time) / rise + 0.5, 0, 1)
        drive = rabi / 2 * field * np.exp(1j * math.tau * light.AXIAL * time)
        return -1j * np.array([drive * psi[1], drive.conjugate() * psi[0]])

    span = -rise, duration + rise
    exact = abs(solve_ivp(slope, span, [1 + 0j, 0], rtol=1e-8, atol=1e-10).y[1, -1]) ** 2
    ion = IonParameters(rabi_frequency=100e3, off_resonant_carrier=True)
    red = [light.tone(2e-6, duration, -1)]
    sudden, slow = (light.emulated(ion.replace(rise_time=t), red, count=8)[0][0] for t in (0, rise))
    assert slow == pytest.approx(exact, rel=0.01)
    assert sudden > 3 * exact


def test_the_field_follows_the_aoms_slope(emulated_lab):
    lab = emulated_lab(COLD)
    lab.ion.change(aom_slope=3e-8)
    _, recording = recorded(lab, lambda: lab.run(CoolAndCount))
    red, blue = next(s.light.tones for s in recording.segments if s.light.tones)
    assert (red.efficiency, blue.efficiency) == pytest.approx((1 - 0.051, 1 + 0.051), abs=1e-6)


@pytest.mark.parametrize(
    ("leak", "turns"), [(Leak(repump_854=1e-3), 0.5), (Leak(doppler=0.03), 0.25)]
)
def test_leaking_light_empties_the_shelf_or_dephases_the_spin(leak, turns):
    # After the second pulse, the ion is dark with the chance that the closed form gives.
    ion, wait = IonParameters(leakage=1e-3), 100e-6
    first = light.tone(2e-6, turns / 300e3)
    idle = light.tone(first.start + first.duration, wait, level=0.0)._replace(leak=leak)
    second = light.tone(idle.start + wait, 0.25 / 300e3)
    if leak.doppler:
        rate = fluorescence.scattering_rate(ion, leak.doppler)
        # A third of the photons leave the ion in the other Zeeman level, which stays bright.
        strayed = (1 - math.exp(-2 * rate * wait / 3)) / 4
        steps, expected = [first, idle, second], (1 - strayed + math.exp(-rate * wait / 2)) / 2
        steps[1:2] = [
            idle._replace(start=idle.start + n * wait / 20, duration=wait / 20) for n in range(20)
        ]
    else:
        steps, expected = [first, idle], math.exp(-1e10 * 1e-6 * wait)
    means, errors = light.emulated(ion, steps)
    assert means[0] == pytest.approx(expected, abs=4 * errors[0])
    assert expected < 0.9


def test_a_leaking_tone_turns_the_spin_unless_the_sequence_silences_it(emulated_lab, monkeypatch):
    def shelved():
        lab = emulated_lab(COLD.replace(leakage=1e-5, repump_rate=1.5e6))
        play(lab, lambda s: s.tone(0, 1 / 300e3).wait(300e-6).tone(0, 1 / 300e3))
        return light.emulated(
            lab.ion.nominal, split_at_last_repump(lab.ion.last_shot[0])[1], count=400
        )[0][0]

    assert shelved() < 0.005
    monkeypatch.setattr("modcool_artiq.pulses.timeline._LONGEST_LEAK", 1.0)
    turned = math.sin(math.pi * 300e3 * math.sqrt(1e-5) * 300e-6) ** 2
    assert shelved() == pytest.approx(turned, abs=0.02)


def faults_of_a_shot(lab):
    """Return what is wrong with the light of a shot that ends in a 729 nm pulse."""
    try:
        recording = play(lab, lambda s: s.force(3e-6).repump().force(3e-6).force(3e-6, 0.5))
    except NotEmulated:
        return ["729 nm light meets the repump"]
    segments, faults = recording.segments, []
    lit = [s for s in segments if s.light.tones]
    if len(lit) != 11 or any(s.end_mu - s.start_mu != 3000 or s.light.doppler for s in lit[-3:]):
        faults.append("a pulse is cut")
    # Edges are emulated at the middle of their rise, so the rest of it must lie clear too.
    rise_mu = round(lab.ion.parameters.rise_time * 1e9)
    others = [s for s in segments if s.light.doppler or s.light.pump or s.light.repump_854]
    if any(max(a[0], b[0]) - min(a[1], b[1]) < rise_mu / 2 for a in lit for b in others):
        faults.append("edges overlap")
    gate_mu = next(t for t, target, data in recording.events if target == 8 << 8 and data & 1)
    if not all(
        s.light.doppler for s in segments if s[0] < gate_mu and s[1] > gate_mu - rise_mu / 2
    ):
        faults.append("the gate opens in the dark")
    return faults


def corners(emulated_lab, device_db):
    """Yield the faults with each one beam 1 µs later than the rest, and 1 µs earlier."""
    for name, late in itertools.product(DELAYS, (1e-6, 0.0)):
        delays = {other: late if other == name else 1e-6 - late for other in DELAYS}
        ion = COLD.replace(rise_time=200e-9, **delays)
        yield from faults_of_a_shot(emulated_lab(ion, device_db=device_db))


@pytest.mark.parametrize("gating", GATINGS)
def test_sequences_tolerate_a_microsecond_between_any_beams(emulated_lab, device_db, gating):
    GATINGS[gating](device_db)
    assert not any(corners(emulated_lab, device_db))


@pytest.mark.parametrize("gating", GATINGS)
def test_the_guard_has_little_to_spare(emulated_lab, device_db, monkeypatch, gating):
    GATINGS[gating](device_db)
    monkeypatch.setattr("modcool_artiq.sinara.timing.BEAM_GAP", 0.9 * BEAM_GAP)
    assert any(corners(emulated_lab, device_db))


def test_words_and_the_switchs_edges_are_a_switching_time_apart(device_db):
    switching_mu, latency_mu = 100, 79  # An Urukul's switch, and an AD9910's pipeline.
    pulses = sequence.Sequence(survey(device_db), Calibration()).tone(0, 1e-6).tone(0, 1e-6)
    rows = rows_of(pulses.program())
    edges = np.array([row.time_mu for row in rows if row.is_switch])
    writes = [row.time_mu + latency_mu for row in rows if row.step == IO_UPDATE]
    assert len(writes) == 6
    assert np.abs(edges[:, None] - writes).min() >= switching_mu


def test_a_stated_delay_is_allowed_for_and_an_unstated_one_is_seen(emulated_lab, device_db):
    ion = COLD.replace(tone_delay=4e-6, repump_delay=0.5e-6, doppler_delay=8e-6)
    assert faults_of_a_shot(emulated_lab(ion, device_db=device_db))
    crates.delays(red=3.5e-6, blue=3.5e-6, doppler=8e-6)(device_db)
    lab = emulated_lab(ion, device_db=device_db)
    assert not faults_of_a_shot(lab)
    assert_cools(lab)


@pytest.mark.parametrize("late", ["tone_delay", "common_delay"])
def test_thermometry_is_not_biased_by_a_delay(emulated_lab, monkeypatch, late):
    from modcool_artiq.experiments.loop import session

    # The first point has no push, so it must not be shuffled to the end.
    shuffled = session.interleave
    monkeypatch.setattr(
        session, "interleave", lambda *given: iter(sorted(shuffled(*given), key=lambda b: b.point))
    )

    def signal(**delays):
        lab = emulated_lab(IonParameters(doppler_nbar=15, rise_time=100e-9, **delays))
        lab.run("Thermometry", initial_nbar=15, points=3, shots=1, checks=False)
        return lab.ion.last_shot[0]

    def pushes(operations):
        return [(round(op.duration * 1e9), op.tones) for op in operations if hasattr(op, "tones")]

    assert pushes(signal(**{late: 1e-6})) == pushes(signal()) != []


def test_two_aoms_keep_their_beat_from_shot_to_shot(emulated_lab, device_db):
    crates.two_aoms(frequency=110.3e6)(device_db)
    lab = emulated_lab(COLD, device_db=device_db)
    errors = beat_errors(play(lab, lambda s: s, shots=4).segments)
    assert len(errors) == 32 and max(errors) < 0.01
    crates.two_aoms(frequency=110_300_001)(device_db)
    assert "too seldom" in survey(device_db).warnings[0]


def test_a_detection_beam_detects_and_the_cooling_beam_does_not(emulated_lab, device_db):
    crates.detection_beam(device_db)
    lab = emulated_lab(COLD, device_db=device_db)
    lab.calibrate(detection_level=0.0)
    assert lab.run(CoolAndCount).experiment.count == 0
    lab.calibrate(detection_level=1.0, doppler_level=0.5)
    assert lab.run(CoolAndCount).experiment.count >= 8
    assert lab.crate.bench.light.doppler == pytest.approx(0.5, abs=1e-3)


def test_a_switch_that_is_active_low_unsaid_lets_no_cooling_light_through(emulated_lab, device_db):
    crates.active_low(device_db)
    lab = emulated_lab(COLD, device_db=device_db)
    beams(lab.device_db)["doppler"]["invert"] = False
    lab.run("InitialiseCrate")
    assert lab.crate.bench.light.doppler == 0


@pytest.mark.parametrize(("blue", "balance"), [({}, 1.051 / 0.949), ({"order": -1}, 1.0)])
@long
def test_balance_is_measured_where_the_tones_are(emulated_lab, device_db, blue, balance):
    crates.no_common_aom(device_db)
    crates.two_aoms(**blue)(device_db)
    lab = emulated_lab(IONS["paper"].replace(off_resonant_carrier=True), device_db=device_db)
    lab.ion.change(aom_slope=3e-8)
    rabi = lab.run("RabiFrequency").results["rabi_frequency"]
    results = lab.run("ToneBalance").results
    assert results["ok"], results["reason"]
    assert abs(results["tone_balance"] - balance) < min(3 * results["tone_balance_err"], 0.02)
    if blue:  # Both tones then lie where their AOMs are weaker than on the carrier.
        assert lab.store.health_of("rabi_frequency", lab.now()).state == "unchecked"
        again = lab.run("RabiFrequency").results["rabi_frequency"]
        assert again / rabi == pytest.approx(0.949, abs=0.01)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"pump": "ttl0"}, "the line whose edges the PMT's 'ttl0_counter' counts"),
        ({"pump": "ttl2", "repump_854": "ttl3"}, "pump, repump_854: each of 'ttl2' and 'ttl3'"),
    ],
)
def test_a_beam_on_an_input_is_warned_of_once(device_db, change, warning):
    beams(device_db).update(change)
    (found,) = survey(device_db).usable().warnings
    assert warning in found


@pytest.mark.parametrize(("release", "warnings"), [(8, 0), (9, 1)])
def test_check_warns_of_a_missing_revision(modcool, modcool_json, monkeypatch, release, warnings):
    monkeypatch.setattr("modcool_artiq.wiring.weaknesses.artiq_release", lambda: release)
    modcool("init", ".")
    found = modcool_json("check", "device_db.py", "--no-compile")["warnings"]
    assert ["'urukul0_cpld', 'urukul1_cpld'" in text for text in found] == [True] * warnings
