"""Schedules, their storage, and their predictions against two independent calculations."""

import io
import json
import math

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from modcool_artiq.calibration.planning.ideal_ion import ideal_rows
from modcool_artiq.calibration.planning.strategies import STRATEGIES, plan
from modcool_artiq.calibration.theory.marginals import true_means
from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_PLAN_NBAR, MAX_ROUNDS
from modcool_artiq.model.rounds import MAX_ALPHA, MAX_AREA, MAX_EPSILON, Round, SidebandPulse
from modcool_artiq.model.schedule import Schedule

SIZES, PHASES = st.floats(-MAX_EPSILON, MAX_EPSILON), st.floats(-math.tau, math.tau)
ALPHAS, TRAINS = st.floats(-MAX_ALPHA, MAX_ALPHA), st.lists(st.tuples(SIZES, PHASES), max_size=8)
ROUNDS = st.lists(
    st.builds(Round, ALPHAS, SIZES)
    | st.builds(Round, ALPHAS, SIZES, PHASES, TRAINS, SIZES)
    | st.builds(Round, sideband=st.floats(0, MAX_AREA)),
    max_size=5,
)


def fock_means(schedule, nbar, levels):
    """Play the schedule's pulses on a density matrix, and return ⟨n⟩ after each round."""
    n = np.arange(levels)
    ladder = np.diag(np.sqrt(n[1:]), 1)
    positions, vectors = np.linalg.eigh(ladder + ladder.T)

    def unitary(pulse):
        if isinstance(pulse, SidebandPulse):
            return expm(
                -0.5j * pulse.area * np.block([[0 * ladder, ladder.T], [ladder, 0 * ladder]])
            )
        # γa† − γ*a is i|γ|(a + a†), rotated in phase space.
        basis = np.exp(1j * n * (np.angle(pulse.gamma) - np.pi / 2))[:, None] * vectors
        shift = (basis * np.exp(1j * abs(pulse.gamma) * positions)) @ basis.conj().T
        even, odd = (shift + shift.conj().T) / 2, (shift - shift.conj().T) / 2
        axis = np.exp(1j * pulse.spin_phase)
        return np.block([[even, odd / axis], [odd * axis, even]])

    rho = np.diag((nbar / (nbar + 1)) ** n / (nbar + 1))
    means = []
    for item in schedule.rounds:
        for group in item.pulse_groups():
            from_bright = np.eye(2 * levels, levels)
            for pulse in group:
                from_bright = unitary(pulse) @ from_bright
            rho = sum(kraus @ rho @ kraus.conj().T for kraus in np.split(from_bright, 2))
        means.append(n @ rho.diagonal().real)
    return means


def gridless_mean(schedule, nbar):
    """Return the final ⟨n⟩ from the characteristic functions, as exact sums of 3^rounds terms."""
    variance = (nbar + 0.5) / 2

    def after(rounds, k, split_first):
        if not rounds:
            return np.exp(-variance * k**2 / 2)
        alpha, epsilon = rounds[-1].alpha, rounds[-1].epsilon
        shifted = np.stack([k, k - 4 * epsilon, k + 4 * epsilon])
        split = np.cos(epsilon * (shifted if split_first else k))
        same, below, above = after(rounds[:-1], shifted, split_first) * split
        return np.cos(alpha * k) * same + np.sin(alpha * k) * (below - above) / 2

    # χ(k) = 1 − ⟨x²⟩k²/2 + …, so along k² = ih² the imaginary part has no cancellation with 1.
    h = 1e-4 / math.sqrt(variance)
    k = np.array(h * np.exp(1j * np.pi / 4))
    return sum(-2 * after(schedule.rounds, k, first).imag / h**2 for first in (False, True)) - 0.5


@pytest.mark.parametrize(
    ("nbar", "rounds", "thermal", "paper", "gentle"),
    [(14.7, 16, 0.015, 2.677, 0.381), (34, 17, 0.018, 5.8, 0.856), (51.1, 16, 0.029, 8.459, 1.296)],
)
def test_reference_final_means(nbar, rounds, thermal, paper, gentle):
    last = {name: ideal_rows(plan(nbar, rounds, name), nbar)[-1] for name in ("paper", "gentle")}
    assert last["paper"].nbar_thermal == pytest.approx(thermal, abs=5e-4)
    assert last["paper"].nbar == pytest.approx(paper, abs=5e-4)
    assert last["gentle"].nbar == pytest.approx(gentle, abs=5e-4)


def test_reference_means_along_the_way():
    means = true_means(plan(34, 17, "paper").rounds, 34)
    assert means[[0, 2, 9, 16]] == pytest.approx([21.314, 11.450, 5.394, 5.800], abs=5e-4)


@pytest.mark.parametrize(
    ("schedule", "nbar"),
    [
        (plan(2, 8, "paper"), 2),
        (plan(2, 8, "gentle"), 1),
        (Schedule((Round(-0.7, 0.2),)), 2),
        (Schedule((Round(1.5, 0.9), Round(-1, 1.3), Round(0, 0.5), Round(0.8, -0.4))), 0),
    ],
)
def test_prediction_matches_the_pulses_in_fock_space(schedule, nbar):
    rows, expected = ideal_rows(schedule, nbar), fock_means(schedule, nbar, levels=130)
    assert [row.nbar for row in rows] == pytest.approx(expected, abs=1e-8)
    assert rows[0].nbar_thermal == pytest.approx(expected[0], abs=1e-8)


def test_composite_and_sideband_rounds_match_the_pulses_in_fock_space():
    schedule = Schedule(
        (
            Round(0.7, 0.2),
            Round(0.9, 0.55, 1.369, ((0.75, -1.205), (0.37, 0.755)), epsilon_after=0.1),
            Round(0.6, -0.3, 2.0, ((0.6, -0.945),)),
            Round(0.435, 0.217, epsilon_after=0.292),
            Round(0.2, 0.2),
            Round(sideband=1.7),
            Round(sideband=3.0),
        )
    )
    rows = ideal_rows(schedule, 2)
    assert [row.nbar for row in rows] == pytest.approx(fock_means(schedule, 2, 90), abs=1e-4)
    assert all(row.exact for row in rows)
    assert [row.nbar_thermal is None for row in rows] == [False] + [True] * 6


def test_scaling_keeps_every_pulse():
    schedule = Schedule((Round(1, 0.2, 0.5, ((0.4, -1),), 0.1), Round(sideband=3)))
    scaled = Round(3, 0.1, 0.5, ((0.2, -1),), 0.05), Round(sideband=3)
    assert schedule.scaled(alpha=3, epsilon=0.5).rounds == scaled


@pytest.mark.parametrize(
    ("schedule", "nbar"),
    [
        (plan(10_000, 9, "paper"), 10_000),
        (plan(3, 9, "paper"), 10_000),
        (plan(10_000, 9, "gentle"), 0),
        (Schedule((Round(-8, 0.05), Round(3, 2)) * 4), 1),
    ],
)
def test_grids_follow_hot_and_mismatched_states(schedule, nbar):
    assert true_means(schedule.rounds, nbar)[-1] == pytest.approx(
        gridless_mean(schedule, nbar), rel=1e-8
    )


def test_a_schedule_that_outgrows_the_grid_is_refused():
    with pytest.raises(InputError, match="grid points"):
        ideal_rows(Schedule((Round(MAX_ALPHA, MAX_EPSILON),) * MAX_ROUNDS), MAX_PLAN_NBAR)


@pytest.mark.parametrize("strategy", ["paper", "gentle", "optimal", "composite"])
def test_nothing_to_do(strategy):
    assert ideal_rows(plan(34, 0, strategy), 34) == ()
    idle = {"alpha": 0, "epsilon": 0, "nbar_thermal": 0, "nbar": 0, "exact": True}
    schedule = plan(0, 2, strategy)
    rows = zip(schedule.rounds, ideal_rows(schedule, 0), strict=True)
    assert json.loads(json.dumps([item.row() | row._asdict() for item, row in rows])) == [
        idle,
        idle,
    ]


def test_longest_plan_keeps_cooling():
    rows = ideal_rows(plan(0.5, MAX_ROUNDS, "paper"), 0.5)
    assert np.all(np.diff([row.nbar_thermal for row in rows]) < 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan(-1, 3), "nbar"),
        (lambda: plan(MAX_PLAN_NBAR + 1, 3), "nbar"),
        (lambda: plan(34, 2.5), "rounds"),
        (lambda: plan(34, 10**9), "rounds"),
        (lambda: plan(34, 3, "gentel"), "did you mean 'gentle'"),
        (lambda: ideal_rows(Schedule(()), math.nan), "nbar"),
        (lambda: Round(math.inf, 0.1), "alpha"),
        (lambda: Round(1, 0.1j), "epsilon"),
        (lambda: Round(1, 0.1, 0, (0.2, 1)), "pairs"),
        (lambda: Round(1, 0.1, 0, ((0.2, 1),) * 9), "measurement pulses"),
        (lambda: Round(1, 0.1, sideband=3), "a round of its own"),
        (lambda: Round(duration=1e-5), "both a duration and a quench"),
        (lambda: Round(1, 0.1, order=2), "needs a sideband"),
        (lambda: Round(1, 0.1, mode="radial"), "did you mean 'radial_"),
        (lambda: Schedule(((1, 0.1),)), "must be a Round"),
        (lambda: Schedule((Round(1, 0.1),) * (MAX_ROUNDS + 1)), "rounds"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@given(
    ROUNDS,
    st.sampled_from([*STRATEGIES, "custom", "Zoë's"]),
    st.none() | st.floats(0, MAX_PLAN_NBAR),
)
def test_schedule_survives_hdf5(rounds, strategy, nbar):
    schedule = Schedule(rounds, strategy, nbar)
    assert Schedule.from_arrays(schedule.to_arrays()) == schedule
    with h5py.File(io.BytesIO(), "w") as file:
        file.update(schedule.to_arrays())
        assert Schedule.from_arrays(file) == schedule
        assert Schedule.from_arrays({name: file[name][()] for name in file}) == schedule


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format_version": "1"}, "format version"),
        ({"epsilon": None}, "lacks 'epsilon'"),
        ({"alpha": [1.0]}, "same length"),
        ({"alpha": 1.0}, "shape"),
        ({"alpha": np.zeros(MAX_ROUNDS + 1)}, "at most"),
        ({"alpha": [1.0, [2.0]]}, "ragged"),
        ({"alpha": [1.0, math.nan]}, "alpha"),
        ({"strategy": 3}, "strategy"),
    ],
)
def test_damaged_arrays_are_refused(change, message):
    arrays = plan(34, 2, "paper").to_arrays() | change
    with pytest.raises(InputError, match=message):
        Schedule.from_arrays({name: value for name, value in arrays.items() if value is not None})
