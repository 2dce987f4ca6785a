"""Each calibration against the emulated ion's truth, which it sees only through PMT counts."""

import itertools
import math

import numpy as np
import pytest
from long_tests import long
from scipy import linalg, special, stats

from modcool_artiq import InputError
from modcool_artiq.analysis.fits.motion.force import pushed_probability
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.parameters import IONS
from modcool_artiq.experiments.loop.feed import ScanFeed
from modcool_artiq.experiments.steps import spin
from modcool_artiq.model.upkeep import UPKEEP

STEADY = IONS["paper"].replace(off_resonant_carrier=True, stark_shift=5e3, aom_saturation=0.5)


def stored(lab):
    return {name: lab.store.history(name) for name in UPKEEP if lab.store.history(name)}


@pytest.mark.parametrize(
    ("experiment", "name", "change", "within"),
    [
        ("CarrierFrequency", "carrier_frequency", {"carrier_frequency": 17e3}, 1e3),
        ("CarrierFrequency", "carrier_frequency", {"carrier_frequency": -350e3}, 1e3),
        ("RabiFrequency", "rabi_frequency", {"rabi_frequency": 350e3, "tone_balance": 1.1}, 6e3),
        ("RabiFrequency", "rabi_frequency", {"rabi_frequency": 40e3}, 800),
        ("RabiFrequency", "rabi_frequency", {"rabi_frequency": 1e6}, 20e3),
        ("ToneBalance", "tone_balance", {"tone_balance": 0.88}, 0.015),
        ("StarkShift", "stark_shift", {"stark_shift": -9e3, "carrier_frequency": 2e3}, 600),
        ("AxialFrequency", "axial_frequency", {"axial_frequency": 1.707e6}, 150),
        ("AxialFrequency", "axial_frequency", {"axial_frequency": 1.61e6}, 150),
        ("BeatPhase", "beat_phase", {"beat_phase": -0.17}, 0.025),
        ("RabiFrequency", "rabi_frequency", {"doppler_nbar": 1}, 9e3),
        ("DopplerTemperature", "doppler_nbar", {"doppler_nbar": 3}, 0.6),
    ],
)
def test_finds_what_has_changed(emulated_lab, experiment, name, change, within):
    lab = emulated_lab(STEADY)
    lab.ion.change(**change)
    run = lab.run(experiment, checks=False)
    assert run.results["ok"], run.results["reason"]
    (entry,) = lab.store.history(name)
    truth = data_sheet_values(lab.ion.parameters)[name]
    assert entry.value == run.results[name] == getattr(lab.calibration, name)
    assert abs(entry.value - truth) < 4 * entry.error and entry.error < within / 2
    assert entry.rid == run.datasets["rid"] and entry.time == pytest.approx(lab.now(), abs=0.1)


@pytest.mark.parametrize("nbar", [7, 30])
def test_force_is_found_whatever_the_temperature(emulated_lab, nbar):
    lab = emulated_lab(STEADY, nbar=nbar)
    lab.calibrate(aom_compression=0, doppler_nbar=14.7)
    lab.ion.change(eta=0.055)
    assert lab.run("ForceStrength").results["ok"]
    truth = data_sheet_values(lab.ion.parameters)
    assert lab.calibration.aom_compression == pytest.approx(truth["aom_compression"], abs=0.01)
    assert lab.calibration.eta == pytest.approx(0.055, rel=0.035)
    assert lab.calibration.doppler_nbar == 14.7


@pytest.mark.parametrize(
    ("eta", "furthest", "within"), [(1e-4, 9, 1e-3), (0.05, 9, 1e-3), (0.14, 15, 8e-3)]
)
def test_push_and_readout_model_matches_fock_space(eta, furthest, within):
    n, alphas, epsilon, nbar = np.arange(450), furthest * np.array([0, 0.45, 1]), 0.1, 14.7
    up = np.diag(special.eval_genlaguerre(n[:-1], 1, eta**2) / np.sqrt(n[1:]), -1)
    values, vectors = linalg.eigh(up + up.T)
    readout = vectors * np.cos(2 * epsilon * values) @ vectors.T
    turned = (-1j) ** n[:, None] * vectors  # The push is the same force, a quarter period on.
    exact = []
    for alpha in alphas:
        push = turned * np.exp(1j * alpha * values) @ turned.conj().T
        outcomes = (push.conj() * (readout @ push)).sum(axis=0).real
        exact.append((1 + outcomes @ stats.geom.pmf(n + 1, 1 / (nbar + 1))) / 2)
    assert pushed_probability(alphas, epsilon, nbar, eta) == pytest.approx(exact, abs=within)


@pytest.mark.parametrize("has_866", [True, False])
def test_detection_needs_no_threshold_to_begin_with(emulated_lab, device_db, has_866):
    if not has_866:
        del device_db["modcool"]["arguments"]["beams"]["repump_866"]
    lab = emulated_lab(STEADY.replace(bright_rate=90e3, background_rate=60e3), device_db=device_db)
    assert lab.run("DetectionThreshold", shot_factor=2).results["ok"]
    known = lab.calibration
    assert known.threshold in (20, 21)  # Where Poisson laws of means 12 and 30 cross.
    last = known.threshold - 1
    assert known.bright_error == pytest.approx(stats.poisson.cdf(last, 30), abs=0.012)
    assert known.dark_error == pytest.approx(stats.poisson.sf(last, 12), abs=0.012)


def test_a_step_that_rests_on_a_stale_value_stores_nothing(emulated_lab):
    lab = emulated_lab(STEADY)
    lab.ion.change(carrier_frequency=15e3)  # This bends the echo by which the slope is found.
    results = lab.run("ToneBalance", checks=False).results
    # Mostly it takes two scans that miss alike to show this, but one alone may do.
    assert not results["ok"] and "the model does not describe the data" in results["reason"]
    assert not stored(lab)


@pytest.mark.parametrize(("clearing", "pumping"), [(1.5e6, 1.5e6), (3e6, 2e5)])
def test_repump_time_covers_both_stages(emulated_lab, clearing, pumping):
    lab = emulated_lab(STEADY.replace(repump_rate=clearing, pump_rate=pumping))
    assert lab.run("RepumpTime", shot_factor=2).results["ok"]
    needed = 1e-6 + 7 * (1 / clearing + 1 / pumping)
    assert lab.calibration.repump_time == pytest.approx(needed, rel=0.25)


def test_a_repump_too_quick_to_resolve_gets_little_more_than_the_aoms_opening(emulated_lab):
    lab = emulated_lab(STEADY.replace(repump_rate=1e10, pump_rate=1e10))
    assert lab.run("RepumpTime").results["ok"]
    # After the shortest pulse of 150 ns, a time constant of 45 ns would leave 3.6 %, which shows.
    assert 1e-6 < lab.calibration.repump_time < 1e-6 + 2 * 7 * 45e-9


@pytest.mark.parametrize(
    ("experiment", "fault", "reason"),
    [
        ("DetectionThreshold", "lost", "no signal"),
        ("DetectionThreshold", {"bright_rate": 0}, "no signal"),
        ("CarrierFrequency", "lost", "did not come back"),
        ("CarrierFrequency", {"rabi_frequency": 0}, "no signal"),
        ("RabiFrequency", {"rabi_frequency": 0}, "no signal"),
        ("AxialFrequency", {"rabi_frequency": 0}, "no signal"),
        ("DopplerTemperature", {"rabi_frequency": 0}, "no signal"),
        ("RepumpTime", {"pump_rate": 0}, "no signal"),
        ("AxialFrequency", {"axial_frequency": 2.1e6}, "no signal"),
        ("CarrierFrequency", {"carrier_frequency": 0.95e6}, "no signal"),
    ],
)
@long
def test_dark_ion_blocked_beam_and_flat_scan_store_nothing(
    emulated_lab, caplog, experiment, fault, reason
):
    lab = emulated_lab(STEADY)
    before = lab.calibration
    lab.ion.lose() if fault == "lost" else lab.ion.change(**fault)
    results = lab.run(experiment, shot_factor=0.4, checks=False).results
    assert not results["ok"] and reason in results["reason"] and reason in caplog.text
    assert lab.calibration == before and not stored(lab)
    assert any(h.state == "failed" and reason in h.note for h in lab.store.health(lab.now()))


def test_line_at_the_edge_is_refused_where_a_scan_cannot_widen(emulated_lab, monkeypatch):
    monkeypatch.setattr(spin.CarrierStep, "first_widening", 0)
    monkeypatch.setattr(spin.CarrierStep, "last_widening", 0)
    lab = emulated_lab(STEADY)
    lab.ion.change(carrier_frequency=31e3)
    assert "edge" in lab.run("CarrierFrequency").results["reason"]
    assert not stored(lab)


def wander(lab, monkeypatch, name, values):
    """Give an ion parameter the next of `values` after every block of shots."""
    deliver = ScanFeed.deliver

    def deliver_and_change(*arguments):
        deliver(*arguments)
        lab.ion.change(**{name: next(values)})

    monkeypatch.setattr(ScanFeed, "deliver", deliver_and_change)


@long
def test_drift_widens_the_error_and_more_data_narrow_it_within_the_budget(
    emulated_lab, monkeypatch
):
    lab, rng = emulated_lab(STEADY), np.random.default_rng(1)
    steady = lab.run("CarrierFrequency", update=False).results["carrier_frequency_err"]
    wander(lab, monkeypatch, "carrier_frequency", iter(rng.normal(0, 3e3, 9999)))
    # Only the few points on the line's flanks show the drift, so one run's error is itself
    # uncertain by half. Several runs are judged together.
    once = [lab.run("CarrierFrequency", update=False, extra_time=0) for _ in range(12)]
    assert np.median([len(run.scans) for run in once]) == 1
    errors = [run.results.get("carrier_frequency_err", math.nan) for run in once]
    assert np.nanmean(errors) > 1.4 * steady
    times, found = [lab.now()], []
    for _ in range(12):
        results = lab.run("CarrierFrequency", update=False, extra_time=8).results
        times.append(lab.now())
        if results["ok"]:
            found.append((results["carrier_frequency"], results["carrier_frequency_err"]))
    # The first scan may be taken twice, and the budget leaves out the start of each kernel.
    assert len(found) >= 9 and 4 < np.median(np.diff(times)) <= np.sort(np.diff(times))[-2] < 8 + 7
    miss, error = np.sqrt(np.mean(np.square(found), axis=0))
    assert miss < 2.4 * error and error < 700


def test_a_line_that_jumps_between_two_places_is_never_put_in_the_middle(emulated_lab, monkeypatch):
    lab = emulated_lab(STEADY)
    monkeypatch.setattr(spin.CarrierStep, "first_widening", 0)
    monkeypatch.setattr(spin.CarrierStep, "last_widening", 0)
    wander(lab, monkeypatch, "carrier_frequency", itertools.cycle([-16e3, 16e3]))
    results = lab.run("CarrierFrequency", extra_time=0).results
    if results["ok"]:  # By chance, the points at one of the places have all met the line there.
        assert abs(results["carrier_frequency"]) == pytest.approx(16e3, abs=4e3)
    else:
        assert not stored(lab)


def test_jump_needs_the_users_word(emulated_lab):
    lab = emulated_lab(STEADY)
    old = lab.run("RabiFrequency").results["rabi_frequency"]
    lab.ion.change(rabi_frequency=200e3)
    assert "implausible jump" in lab.run("RabiFrequency").results["reason"]
    assert lab.run("RabiFrequency", accept_jump=True, update=False).results["ok"]
    assert lab.calibration.rabi_frequency == old
    lab.run("RabiFrequency", accept_jump=True)
    assert lab.calibration.rabi_frequency == pytest.approx(200e3, rel=0.03)


def test_stark_shift_uses_a_level_that_both_tones_can_reach(emulated_lab, device_db):
    for tone in ("red", "blue"):
        device_db["modcool"]["arguments"]["beams"][tone]["max_amplitude"] = 0.35
    lab = emulated_lab(STEADY.replace(tone_balance=1.1), device_db=device_db)
    assert lab.run("StarkShift").results["stark_shift"] == pytest.approx(5e3, abs=600)


def test_beat_is_not_sought_where_there_is_no_swing(emulated_lab):
    with pytest.raises(InputError, match="needs no beat"):
        emulated_lab("ideal").run("BeatPhase")


@long
def test_scale_scan_finds_the_optimum_that_a_wrong_force_has_moved(emulated_lab):
    lab = emulated_lab("ideal", nbar=2)
    lab.ion.change(rabi_frequency=400e3)
    arguments = {"rounds": 7, "strategy": "optimal", "initial_nbar": 2, "span": 2, "points": 7}
    results = lab.run("ScheduleScales", **arguments).results
    assert results["ok"], results["reason"]
    assert results["alpha_scale_high"] < 0.9
    scales = np.geomspace(0.5, 1.2, 10)
    for name in ("alpha", "epsilon"):
        schedules = (lab.plan(7, "optimal").scaled(**{name: scale}) for scale in scales)
        best = scales[np.argmax([lab.simulate(schedule).final.p0 for schedule in schedules])]
        assert abs(math.log(results[f"{name}_scale"] / best)) < 0.15
    assert not stored(lab)
