"""Work that the emulator reuses between shots changes neither means nor scatter."""

import numpy as np
import pytest
from light import emulated, force, repump, tone
from scipy import stats

from modcool_artiq import Round, Schedule, plan
from modcool_artiq.emulator import load_ion
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.evolution import evolve
from modcool_artiq.emulator.ion.shots import InitialState, ShotCache, ShotLight

ION = load_ion("paper").replace(repump_rate=1e10, pump_rate=1e10, rabi_spread=0.2)


def light(contractions):
    """Contract position some times, then read it out."""
    operations = []
    for start in 2e-6 + 50e-6 * np.arange(contractions):
        measure, correct = force(start, 5e-6, 0.25, 0.25), force(start + 8e-6, 14e-6)
        operations += [measure, correct, repump(start + 40e-6)]
    return (*operations, force(2e-6 + 50e-6 * contractions, 6e-6, motion=0.25))


def test_shots_of_related_coolings_are_unbiased_and_binomial():
    lengths = (2, 1, 3, 0)
    points = [ShotLight((repump(), *light(length))) for length in lengths]
    shots = ShotCache(ION, np.random.default_rng(0))
    dark = np.array(
        [
            [[shots.is_dark(shot, InitialState(2.0)) for _ in range(50)] for shot in points]
            for _ in range(300)
        ]
    )
    for length, blocks in zip(lengths, dark.sum(axis=2).T, strict=True):
        (p, *_), (error, *_) = emulated(ION, light(length), nbar=2.0, count=20_000)
        noise = np.sqrt(p * (1 - p) / (50 * blocks.size) + error**2)
        assert abs(blocks.mean() / 50 - p) < 4 * noise < 0.022
        scatter = blocks.var() * blocks.size / (50 * p * (1 - p))
        assert 3e-5 < stats.chi2(blocks.size - 1).cdf(scatter) < 1 - 3e-5


@pytest.fixture
def work(monkeypatch):
    """Each trajectory's laser field, listed by what it was cooled for or probed after."""
    done = {"cooled": [], "probed": []}

    def watched(ion, ensemble, operations, rng, observe=None):
        done["cooled" if observe else "probed"].append((operations, ensemble.field.tolist()))
        evolve(ion, ensemble, operations, rng, observe)

    monkeypatch.setattr("modcool_artiq.emulator.ion.shots.evolve", watched)
    return done


def scan(shots, contractions, points, count):
    """Take `count` shots of each point, in passes of 50, and return the points' light."""
    *cooling, probe = light(contractions)
    probes = [probe._replace(duration=1e-6 * (1 + point)) for point in range(points)]
    lights = [ShotLight((repump(), *cooling, probe)) for probe in probes]
    for _ in range(count // 50):
        for shot in lights:
            for _ in range(50):
                shots.is_dark(shot, InitialState(1.0))
    return lights


def test_no_trajectory_serves_one_cooling_twice(work):
    shots = ShotCache(ION, np.random.default_rng(0))
    for contractions in (2, 3, 1, 3):
        scan(shots, contractions, 3, 200)
    seen = {}
    for (probe,), fields in work["probed"]:
        seen.setdefault(probe.start, []).extend(fields)
    one, two, three = (seen[start] for start in sorted(seen))
    assert [len(fields) for fields in (one, two, three)] == [600, 600, 1200]
    assert [len(set(fields)) for fields in (one, two, three)] == [600, 600, 1200]
    assert set(one) <= set(three)


def test_a_scan_like_the_last_is_computed_at_once_and_none_of_it_in_vain(work):
    shots = ShotCache(ION, np.random.default_rng(0))
    scan(shots, 0, 5, 300)
    work["cooled"].clear(), work["probed"].clear()
    points = scan(shots, 1, 5, 300)
    assert [len(fields) for _, fields in work["cooled"]] == [1500]
    assert [len(fields) for _, fields in work["probed"]] == [300] * 5
    shots.is_dark(points[0], InitialState(1.0))  # One shot taken again is no further pass.
    assert len(work["cooled"][-1][1]) <= 600


def test_rare_heating_kicks_find_room_in_the_fock_space():
    ion, rng = load_ion("ideal").replace(heating_rate=100), np.random.default_rng(0)
    ensemble = Ensemble(ion, np.full(8000, 82))
    evolve(ion, ensemble, (tone(0, 2e-6),), rng)
    assert ensemble.motional_moments()[0].max() > 82.02
    assert ensemble.truncation * ensemble.count < 1e-4


def test_remembered_light_gives_the_counts_of_light_worked_out_anew(emulated_lab):
    def counts(remember):
        lab = emulated_lab("lab", nbar=1)
        if not remember:
            lab.crate.record()
        options = {"initial_nbar": 1, "strategy": "paper", "points": 4, "shots": 12}
        return lab.run("Thermometry", rounds=1, checks=False, **options).scans[0].counts

    assert (counts(True) == counts(False)).all()


def test_errors_of_simulate_match_its_scatter(emulated_lab):
    lab = emulated_lab("paper", nbar=3)
    states = [lab.simulate(plan(3, 2, "paper"), 256).final for _ in range(60)]
    for name in ("nbar", "p0"):
        values, errors = np.array([[getattr(s, name + e) for s in states] for e in ("", "_err")])
        assert 1e-4 < stats.chi2(59).cdf(60 * values.var() / np.mean(errors**2)) < 1 - 1e-4


def test_simulate_reports_no_tail_that_is_only_rounding(emulated_lab):
    nudge = Schedule((Round(0.05, 0.02),))  # An ion that stays bright stays in n = 0.
    ion = load_ion("ideal").replace(rabi_spread=0.01)
    final = emulated_lab(ion, nbar=0).simulate(nudge, 64).final
    # Now and then one of the 64 goes dark, and so to n = 1.
    assert (final.tail, final.tail_err) == (0, 0) and final.p0 > 0.95
