import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from modcool_artiq.analysis.digits import column_texts, interval_text, unit_of, value_text


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ((50_331.2, 213.0, "Hz"), "50.33 ± 0.21 kHz"),
        ((1_700_012.3, 9.96, "Hz"), "1.700012 ± 0.000010 MHz"),
        ((411_042_129_776_393.2, 120.0, "Hz"), "411.04212977639 ± 0.00000000012 THz"),
        ((9.934e-6, 4.1e-8, "s"), "9.934 ± 0.041 µs"),
        ((12_345.0, 2_345.0, "1/s"), "12300 ± 2300 1/s"),
        ((1_238_000.0, 112_000.0, "1/s"), "(1.24 ± 0.11)e6 1/s"),
        ((-3.21e-9, 4.4e-10, "1/Hz"), "(-3.21 ± 0.44)e-9 1/Hz"),
        ((-1e-5, 0.02), "0.000 ± 0.020"),
        ((0.0, 1500.0, "Hz"), "0.0 ± 1.5 kHz"),
        ((1.7e6, None, "Hz"), "1.7 MHz"),
        ((2.0, 0.0, "s"), "2 s"),
        ((0.123456789, math.nan), "0.12346"),
        ((math.nan, 1.0, "Hz"), "-"),
        ((None,), "-"),
    ],
)
def test_a_value_has_its_unit_and_the_digits_of_its_error(given, text):
    assert value_text(*given) == text


@given(st.floats(-1e9, 1e9), st.floats(1e-4, 1e9), st.sampled_from([1, 1e-12]))
def test_the_text_reads_back_to_within_a_twentieth_of_the_error(value, error, scale):
    numbers, _, power = value_text(value * scale, error * scale).lstrip("(").partition(")")
    shown, doubt = (float(number + power) / scale for number in numbers.split(" ± "))
    assert (shown, doubt) == pytest.approx((value, error), abs=0.051 * error, rel=0)


def test_intervals_and_columns():
    assert interval_text(1010.0, 21.0, (969.0, 1052.4), "Hz") == "0.969 to 1.052 kHz"
    assert column_texts([80.0, 80.00025, None, 80.0005]) == [
        "80.00000",
        "80.00025",
        "-",
        "80.00050",
    ]
    assert column_texts([0.0, 2.5e-6, 1e-5], "s") == ["0 µs", "2.5 µs", "10 µs"]


def test_our_names_tell_their_units():
    names = "pi_time_err", "results.centre", "p1", "calibration.red_slope", "heating_rate_low"
    assert [*map(unit_of, names)] == ["s", "Hz", "", "1/Hz", "1/s"]
