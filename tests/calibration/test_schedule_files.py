"""Schedule files: round trips, files of earlier releases, and tables as people type them."""

import math

import pytest
from hypothesis import given
from places import SAMPLES
from test_schedules import ROUNDS

from modcool_artiq import InputError, Round, Schedule, read_schedule
from modcool_artiq.calibration.schedule_file import write_schedule


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "s.csv").write_text(text, encoding)
    return read_schedule(tmp_path / "s.csv").rounds


@given(ROUNDS)
def test_a_schedule_survives_its_file(tmp_path_factory, rounds):
    file = tmp_path_factory.getbasetemp() / "schedule.csv"
    write_schedule(Schedule(rounds), file)
    assert read_schedule(file) == Schedule(rounds)


@pytest.mark.parametrize(
    ("kind", "rounds"),
    [
        ("plain", (Round(2.5192, 0.060176), Round(1.9987, 0.0756), Round(1.5861, 0.0948))),
        (
            "composite",
            (
                Round(1.25, 0.31, 1.369, ((0.41, -1.205), (0.2, 0.755))),
                Round(0.435, 0.217, epsilon_after=0.292),
                Round(0.222, 0.208),
            ),
        ),
        ("sideband", (Round(0.68, 0.21), Round(sideband=1.85), Round(sideband=3.1416))),
    ],
)
def test_samples_of_format_1_open_and_are_what_we_write(tmp_path, kind, rounds):
    sample = SAMPLES / f"schedule_{kind}.csv"
    assert read_schedule(sample).rounds == rounds
    write_schedule(Schedule(rounds), tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text() == sample.read_text()


def test_the_sample_of_format_2_opens_and_is_what_we_write(tmp_path):
    rounds = (
        Round(2.87, 0.0423, 1.01, ((0.0846, -1.05),), repump=4.6e-6),
        Round(duration=5e-5, quench=735000, order=2),
        Round(duration=2e-5, quench=127000),
        Round(sideband=3.1416, mode="radial_2"),
    )
    sample = SAMPLES / "schedule-2.csv"
    assert read_schedule(sample).rounds == rounds
    write_schedule(Schedule(rounds), tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text() == sample.read_text()
    versions = [Schedule(r).to_arrays()["format_version"] for r in (rounds, [Round(sideband=1)])]
    assert versions == [2, 1]


def test_sideband_steps_as_people_type_them(tmp_path):
    text = "Mode;Duration (µs);Quench (1/s);Sideband\nRadial 1;12,5;2e5;\n2;;;3\n;;;1\n"
    first, *rest = read(tmp_path, text)
    assert (first.mode, first.duration, first.quench) == ("radial_1", pytest.approx(12.5e-6), 2e5)
    assert rest == [Round(sideband=3, mode="radial_2"), Round(sideband=1)]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Mein Plan\n\nEpsilon;Alpha\n0,25;1,5\n0,3;1\n", "cp1252"),
        ("round\tα\tε\tnbar\n1\t1.5\t0.25\t9\n2\t1\t0.3\t5\n", "utf-16"),
        ("order,alpha,epsilon,duration,repumps\n4,1.5,0.25,80,2\n5,1,0.3,60,4\n", "utf-8"),
        ("1.5 0.25\n1 0.3\n", "utf-8-sig"),
        ("alpha,epsilon_1,phase,sideband,note\n1.5,0.25,,,first\n1,0.3,0,0,\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == (Round(1.5, 0.25), Round(1, 0.3))


def test_angles_may_name_their_unit(tmp_path):
    first, last = read(tmp_path, "alpha,epsilon,phase (deg),sideband (turns)\n1,0.2,90,\n,,,0.5\n")
    assert (first.phase, last.sideband) == pytest.approx((math.pi / 2, math.pi))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alpha,epsilon\n1,\n", "line 2, column 'epsilon': the cell is empty"),
        ("alpha,epsilon\n1,0.2\n1e3,0.2\n", "line 3: alpha must be"),
        ("alpha,epsilon,phase\n1,0.2,90\n", r"phase \(radians\) must be"),
        ("alpha,epsilom\n1,0.2\n", "did you mean 'epsilon'|column 'epsilon'"),
        ("alpha,epsilon,side_bnd\n1,0.2,3\n", "looks like 'sideband'"),
        ("alpha,epsilon,epsilon_10\n1,0.2,0.1\n", "'epsilon_10' is not played"),
        ("alpha,epsilon,phase_2\n1,0.2,1\n", "no 'epsilon_2'"),
        ("alpha,epsilon,sideband\n1,0.2,3\n", "a round of its own"),
        ("alpha,epsilon,duration\n1,0.2,\n0,0,1e-5\n", "line 3: .* both a duration and a quench"),
        ("duration,quench (kHz)\n1e-5,100\n", "decay rate in 1/s"),
        ("alpha,epsilon,mode\n1,0.2,radial_3\n", "line 2, column 'mode': unknown mode"),
        ("alpha,epsilon,modes\n1,0.2,radial_1\n", "looks like 'mode'"),
        ("duration,quench,ordr\n1e-5,1e5,2\n", "looks like 'order'"),
        ("1,1.5,0.2\n2,1.2,0.3\n", "3 columns and no header"),
        ("# modcool schedule, format version 3\nalpha,epsilon\n1,0.2\n", "upgrade"),
        ("alpha,epsilon\n" + "1,0.2\n" * 501, "501 rounds; at most 500"),
    ],
    ids=lambda value: value[:30],
)
def test_a_file_that_would_play_wrongly_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
