"""A lab's own fit, declared in its own file and used from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from places import SAMPLES

from modcool_artiq.analysis.fit_kinds import KINDS
from modcool_artiq.cli import fit
from modcool_artiq.cli.common import Parser
from modcool_artiq.errors import InputError
from modcool_artiq.extensions.fits import FixedParameter

HEAD = """
import numpy as np
from modcool_artiq.extensions.fits import FixedParameter, FreeParameter, add_fit

def fringe(time, beat, t2, depth):
    return 0.5 + depth / 2 * np.cos(2 * np.pi * beat * time) * np.exp(-time / t2)

BEAT = FreeParameter("beat", 0, 20e3, unit="Hz")
T2 = FreeParameter("t2", 1e-5, 1, unit="s")
DEPTH = FixedParameter("depth", 1.0, "the fringe's depth, where 1 is 100 %")
"""
DECLARATION = 'add_fit("fringe", fringe, [BEAT, T2, DEPTH], x_unit="s")'
COMMAND = ("fit", "fringe", "data.csv", "--extension", "lab.py")
TRUTH = {"beat": 4.2e3, "t2": 1.5e-3}


@pytest.fixture(autouse=True)
def forget_added_fits():
    before = dict(KINDS)
    yield
    KINDS.clear()
    KINDS.update(before)


@pytest.fixture
def declare(modcool):
    """Write a fringe of depth 0.9 with 3 % of misread bright shots, and then a lab's file."""
    time = np.linspace(0, 2e-3, 81)
    wave = np.cos(2 * np.pi * TRUTH["beat"] * time) * np.exp(-time / TRUTH["t2"])
    bright = np.random.default_rng(5).binomial(400, 0.97 * (0.5 + 0.45 * wave))
    rows = np.column_stack([1e6 * time, bright, np.full(time.size, 400)])
    np.savetxt("data.csv", rows, "%g", ",", header="delay (us),bright,shots", comments="")
    return lambda text=DECLARATION, file="lab.py": Path(file).write_text(HEAD + text)


def test_it_recovers_the_truth_with_errors_intervals_and_a_plot(declare, modcool_json):
    declare()
    found = modcool_json(*COMMAND, "--depth", 0.9, "--bright-error", 0.03)
    for name, share in (("beat", 0.002), ("t2", 0.06)):
        value, error = found[name], found[f"{name}_err"]
        assert abs(value - TRUTH[name]) < 4.5 * error < 4.5 * share * TRUTH[name]
        assert found[f"{name}_high"] - found[f"{name}_low"] == pytest.approx(3.92 * error, rel=0.2)
    assert found["settings"] == {"depth": 0.9, "bright_error": 0.03, "dark_error": 0}
    assert (found["kind"], found["shots"]) == ("fringe", 81 * 400)
    assert Path(found["plot"]).read_bytes().startswith(b"\x89PNG")


def test_its_units_and_its_help_are_shown_and_it_may_be_loaded_twice(declare, modcool, capsys):
    declare()
    twice = *COMMAND, "--extension", Path("lab.py").absolute()
    status, out, _ = modcool(*twice, "--depth", 0.9, "--no-plot")
    assert status == 0 and " kHz" in out and " ms" in out and "depth = 0.9" in out
    with pytest.raises(SystemExit):
        modcool(*COMMAND, "--help")
    shown = " ".join(capsys.readouterr().out.split())
    assert "fringe: the fringe's depth, where 1 is 100 %; default: 1" in shown
    assert (
        "--depth does not apply to a rabi fit"
        in modcool("fit", "rabi", *twice[2:], "--depth", 1)[2]
    )


def test_it_fits_a_scan_of_our_own_with_its_own_eta(declare, modcool):
    declare(
        "def peak(beta, width, eta): return (1 + np.exp(-(beta / width) ** 2)) / 2\n"
        'add_fit("peak", peak, [FreeParameter("width", 0.01, 5), FixedParameter("eta", 7, "η")],'
        ' x_unit="")'
    )
    run = SAMPLES / "release-2/thermometry.h5"
    found = json.loads(modcool("fit", "peak", run, *COMMAND[3:], "--no-plot", "--json")[1])
    assert found["ok"] and found["scan"] == "thermometry"
    assert found["settings"]["eta"] == 7 and found["settings"]["dark_error"] > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DECLARATION.replace('"fringe"', '"rabi"'), "'rabi' is taken by modcool-artiq"),
        (DECLARATION.replace('"fringe"', '"My fit"'), "lower-case letters"),
        (DECLARATION.replace('"s"', '"us"'), "unknown x_unit 'us'"),
        (DECLARATION.replace("T2, ", ""), "missing a required argument: 't2'"),
        (DECLARATION.replace("T2", "BEAT"), "beat twice"),
        (DECLARATION.replace("T2", '"t2"'), "must be a list of FreeParameter"),
        (DECLARATION.replace("BEAT, T2, ", ""), "at least one FreeParameter"),
        (DECLARATION.replace(", fringe", ", 3"), "must be a function"),
        ('FreeParameter("t2", 1, 0)', "the lower first"),
        ('FreeParameter("t2", 0, np.inf)', "two finite numbers"),
        ('FreeParameter("t2", 0, 1, start=2)', "must be from 0 to 1"),
        ('FreeParameter("ok", 0, 1)', "the report needs the name"),
        ('FreeParameter("p0", 0, 10)', "kept for a fraction"),
        ('FixedParameter("depth", "1", "")', "must be a finite number"),
        (
            'add_fit("fringe", lambda x, beat, levels: x, [BEAT, FixedParameter("levels", 1, "")],'
            ' x_unit="s")',
            "of another type",
        ),
        ('add_fit("fringe", lambda x, beat: x[99], [BEAT], x_unit="s")', "failed with IndexError"),
        ('add_fit("fringe", lambda x, beat: None, [BEAT], x_unit="s")', "must return a real"),
    ],
)
def test_a_bad_declaration_is_refused_in_one_line(declare, modcool, text, cause):
    declare(text)
    status, out, err = modcool(*COMMAND)
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err


def test_a_name_that_another_file_has_taken_is_refused(declare, modcool):
    declare()
    declare(file="other.py")
    status, _, err = modcool(*COMMAND, "--extension", "other.py")
    assert status == 2 and "is taken by" in err and "lab.py" in err


def test_a_value_at_an_open_end_of_its_range_is_not_ok(declare, modcool):
    declare(DECLARATION.replace("T2", 'FreeParameter("t2", 1e-4, 1.1e-3)'))
    status, out, _ = modcool(*COMMAND, "--depth", 0.9, "--no-plot")
    assert status == 1 and "t2 may lie above" in out


def test_a_model_that_leaves_0_to_1_is_not_ok(declare, modcool):
    declare()
    status, out, _ = modcool(*COMMAND, "--depth", 1.4, "--no-plot")
    assert status == 1 and "the model is no probability" in out


def test_no_fixed_parameter_can_take_the_name_of_a_data_option():
    parser = Parser()
    fit.add_arguments(parser)
    settings = {name for kind in KINDS.values() for name in kind.defaults}
    options = vars(parser.parse_args(["rabi", "data.csv"])).keys() - settings
    for name in (*options, "json", "extension", "help", "bright_error"):
        with pytest.raises(InputError, match="has an option"):
            FixedParameter(name, 1.0, "")
