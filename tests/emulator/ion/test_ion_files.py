"""Ion files as people type and save them."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from modcool_artiq.emulator.ion.files import load_ion
from modcool_artiq.emulator.ion.parameters import IONS
from modcool_artiq.errors import InputError


@pytest.fixture(scope="module")
def ion_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("ions") / "ion.toml"

    def load(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return load_ion(path)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        'base = "ideal"\neta = 0.06 # 5 µm\nrecoil = true\nstark_shift = -1_500',
        "Base = Ideal\r\nETA = 0,06\r\nrecoil = True\r\nStark-Shift = –1500\r\n",
        '```toml\nbase = “ideal”\reta\u00a0= .06\rrecoil = "TRUE"\rstark_shift = "-1.5e3"\n```',
    ],
)
def test_typed_forms_give_the_same_ion(ion_of, text, encoding):
    assert ion_of(text, encoding) == IONS["ideal"].replace(eta=0.06, recoil=True, stark_shift=-1500)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("heating_rte = 1", "did you mean 'heating_rate'"),
        ("heating_rate = 1,200", "may be 1.2 or 1200"),
        ("heating_rate = nan", "heating_rate must be a number from 0 to"),
        ("heating_rate = -1", "not -1"),
        ("heating_rate = true", "not True"),
        ("axial_frequency = 1.7 MHz", "axial_frequency must be a number"),
        ("recoil = 1", "must be true or false"),
        ("eta = 0.05\nETA = 0.06", "eta is given twice"),
        ("eta: 0.05", "in 'eta: 0.05'; write each parameter once"),
        ("[ion]\neta = 0.05", "remove [ion]"),
        ("base = [1]", "unknown base"),
        ("format_version = 2\n[future]", "format version 2"),
        ("format_version = true", "no whole number"),
        ("eta = __import__('os')", "line 1"),
        ("mains_amplitudes = " + "[" * 5000, "write each parameter once"),
        ("", "is empty"),
    ],
    ids=lambda text: text[:30],
)
def test_mistakes_are_named(ion_of, text, cause):
    with pytest.raises(InputError, match=r"ion\.toml") as error:
        ion_of(text)
    assert cause in str(error.value)


@given(st.floats(0, 1e4), st.sampled_from(".,"))
def test_a_value_comes_back_exactly(ion_of, value, mark):
    assert ion_of(f"heating_rate = {value:.17e}".replace(".", mark)).heating_rate == value


@given(st.text("019.,e-_:[]{}=#\"'\\ \nax", max_size=25))
def test_any_value_is_read_or_refused(ion_of, text):
    with contextlib.suppress(InputError):
        assert 0 <= ion_of(f"heating_rate = {text}").heating_rate <= 1e4


@pytest.mark.parametrize(
    "typed",
    ['"88Sr+"', "88Sr+", "Sr88", "sr-88", "⁸⁸Sr⁺", "Sr+", "'Sr II'", "Strontium 88", "^{88}Sr^+"],
)
def test_a_species_as_people_type_it(ion_of, typed):
    ion = ion_of(f"species = {typed} # ours")
    assert (ion.species, 1 / ion.decay_rate) == ("88Sr+", pytest.approx(0.3908))


@pytest.mark.parametrize("typed", ["43Ca+", "171Yb+", "88", "Ca2+", "Ca++", "40Ca-", "Ca Sr", "[]"])
def test_another_species_is_refused(ion_of, typed):
    with pytest.raises(InputError, match=r"species must be one of 40Ca\+, 88Sr\+, 138Ba\+"):
        ion_of(f"species = {typed}")


def test_a_species_leaves_a_chosen_decay_rate_alone(ion_of):
    assert ion_of("species = Ba\ndecay_rate = 2").decay_rate == 2
    assert ion_of("species = Ba\nbase = ideal").decay_rate == 0
