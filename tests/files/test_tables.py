"""Tables and text files as people save them."""

import contextlib
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from modcool_artiq.errors import InputError
from modcool_artiq.files.table import read_table
from modcool_artiq.files.text import read_text, write_whole


@pytest.fixture(scope="module")
def table_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return read_table(path)

    return read


SAVED = {
    "plain": "time (µs),p\n0.5,0.25\n1500,1\n",
    "decimal commas": "time (µs);p\r\n0,5;0,25\r\n1.500;1\r\n",
    "decimal commas and spaces": "time/us p\n0,5 0,25\n1500 1",
    "quoted decimal commas": 'time [us],p\n"0,5","0,25"\n1500,1',
    "thousands commas": 'time_us,p\n0.5,.25\n"1,500",1',
    "thousands spaces": "time in µs;p\n0,5;0,25\n1\u00a0500;1",
    "capitals": "TIME (US)\tP\n5E-1\t0.25\n1.5e+03\t1.0",
    "aligned by spaces": "  pulse  time (ms)  p\n  1  0.0005  0.25\n  2  1.5  1",
    "aligned by tabs": "time (µs)\tp\n0.5\t\t0.25\n1500\t\t1",
    "headings of two words": "run number   time (µs)   p\n1   0.5   0.25\n2   1500   1",
    "numpy": "# Rabi flop\n# time_us p\n5.000e-01 2.500e-01\n1.500e+03 1.000e+00\n",
    "titles": "Run 12, Monday\nShots,200\n\ntime (µs),p\n0.5,0.25\n\n1500,1\nEnd of data\n",
    "comments": "% A\ntime (µs),p\n# 7,0.5\n0.5,0.25 # first, of two\n// B\n1500,1\n,,\n",
    "row of units": "time,p\nµs,%\n0.5,25\n1500,100",
    "units in cells": "time,p\n500 ns,25%\n1.5 ms,100 %",
    "percent and spaces": "time (µs) p (%)\n0.5 25\n1500 100",
    "Excel": "sep=;\ntime (µs);p;;\n0,5;0,25;;\n1500;1;;7\n",
    "Markdown": "```\n| time (µs) | p |\n|---|--:|\n| 0.5 | 0.25 |\n| 1500 | 1 |\n```",
    "pandas": ",time (µs),p\n0,0.5,0.25\n1,1500.0,1.0\n",
    "other columns": 'day,time (µs),note,p\n2026-01-02,0.5,"a, b\nc",0.25\n3.1.26,1500,,1',
    "remarks of many words": "time (µs) p note\n0.5 0.25 laser was relocked\n1500 1",
    "index headed #": "#\ttime (µs)\tp\n1\t0.5\t0.25\n2\t1500\t1",
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_numbers(table_of, form):
    table = table_of(SAVED[form])
    assert table.column("time").numbers("s") == pytest.approx([0.5e-6, 1.5e-3], rel=1e-12)
    assert table.column("p").numbers() == pytest.approx([0.25, 1], rel=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x;y\n1,200;1\n", "line 2, column 'x': '1,200' may be 1.2 or 1200"),
        ("x;y\n1.200;1\n", "'1.200' may be 1.2 or 1200"),
        ("x,y\n0,5,0,3\n", "line 2 has 4 cells for 2 columns; decimal commas need"),
        ("y,x,\n1,2,\n1,1,200,\n", "line 3 has 3 cells for 2 columns"),
        ("x y z\n1 2 3\n1 3\n", "line 3 has 2 cells for 3 columns, and spaces do not show"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3 is text between rows of numbers"),
        ("x,y\n1,2\n3,4\nagain\n5,6\n", "line 4, column 'x': 'again' is not a finite number"),
        ("n,x\na,2\nTotal,2\n", "line 3 is a 'Total' row"),
        ("x,y\n1,2\n#N/A,3\n", "'#N/A' is not a finite number"),
        ("x,y\n1,2\n1e999,3\n", "'1e999' is not a finite number"),
        ("x,y\n1,2\nnan,3\n", "'nan' is not a finite number"),
        ("x,y\n1,2\n10²,3\n", "'10²' is not a finite number"),
        ("x,y\n1,2\n=1+1,3\n", "is not a finite number"),
        ("x,y\n1,2\n,3\n", "line 3, column 'x': the cell is empty"),
        ("x,X\n1,2\n", "columns 1 and 2 are both named"),
        ("x (kHz),y\n1,2\n", "is in 'kHz'; allowed: no unit, or %"),
        ("xx,y\n1,2\n", "did you mean 'xx'"),
        ("1,2\n", "has no header"),
        ("x,y\n", "no rows of numbers"),
        (" \n", "is empty"),
        (b"PK\x03\x04....", "save the table as CSV"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "UTF-16 cut short"),
        (b"x,y\n1,2\n" * 50 + bytes(20), "zero bytes"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(table_of, text, cause):
    with pytest.raises(InputError, match=r"table\.csv") as error:
        table_of(text).column("x").numbers()
    assert cause in str(error.value)


def test_millihertz_is_not_taken_for_megahertz(table_of):
    assert table_of("f (mhz)\n2").column("f").numbers("Hz") == [2e6]
    with pytest.raises(InputError, match="may be a slip for MHz"):
        table_of("f (mHz)\n2").column("f").numbers("Hz")


def test_whole_numbers_settle_a_thousands_separator(table_of):
    assert table_of("n;m\n1.234;1").column("n").numbers(whole=True) == [1234]
    with pytest.raises(InputError, match="may be 2 or 2000"):
        table_of("n;m\n2,000;1").column("n").numbers(whole=True)


def test_notes_empty_cells_and_columns_by_number(table_of):
    table = table_of("# format 1;;\nMy schedule\n1;−0,5;\n2;;word\n")
    assert (table.notes, table.has_header) == (("format 1", "My schedule"), False)
    assert table.column("2").numbers(empty=7).tolist() == [-0.5, 7]
    assert (table.column(3).cells, table.column(3).lines) == (("", "word"), (3, 4))
    with pytest.raises(InputError, match="has columns 1 to 3, not 0"):
        table.column(0)


NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**9), 10**9)


@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=6),
    style=st.sampled_from(
        [(s, m) for s in (",", ", ", ";", "\t", "  ") for m in ".," if m != s[0]]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Run 7", "# 1,2;3 4"]),
)
def test_any_numbers_come_back_exactly(table_of, rows, style, encoding, end, title):
    separator, mark = style
    cells = [["a", "B", "c (µs)"], *([f"{x:.17e}".replace(".", mark) for x in row] for row in rows)]
    table = table_of(end.join([title, *map(separator.join, cells)]), encoding)
    found = [table.column(name).numbers("s" * (name == "c")) for name in "abc"]
    assert np.array_equal(np.transpose(found), np.array(rows, float) * [1, 1, 1e-6])


@given(st.binary(max_size=60) | st.text('01.,;e-#%"| \t\nx(µs)', max_size=60))
def test_any_content_is_read_or_refused(table_of, content):
    with contextlib.suppress(InputError):
        table = table_of(content)
        assert len({len(column.cells) for column in table.columns}) == 1
        assert all(np.isfinite(column.numbers()).all() for column in table.columns)


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    write_whole(tmp_path / "file", "old µ")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_whole(tmp_path / "file", "new")
    assert [read_text(path) for path in tmp_path.iterdir()] == ["old µ"]


def test_writing_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    write_whole(link, b"new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )
    for bad in (tmp_path, tmp_path / "missing" / "file"):
        with pytest.raises(InputError, match="cannot write"):
            write_whole(bad, "text")
