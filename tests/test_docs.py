"""The manual's examples run, and its links and tables are true."""

import dataclasses
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from long_tests import long
from places import ROOT

import modcool_artiq
from modcool_artiq import emulator, experiments
from modcool_artiq.emulator import load_ion
from modcool_artiq.experiments.arguments import declared
from modcool_artiq.model.calibration import QUANTITIES

PAGES = sorted(ROOT.glob("docs/*.md"))


def examples(page):
    """Return a page's (language, text) blocks. Slow commands are `console` blocks."""
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def case(page):
    """The first run repeats a whole calibration, which other tests have."""
    return pytest.param(page, id=page.stem, marks=[long] if page.stem == "first-run" else [])


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path):
    """In page order, in an empty folder. A block that begins with a file's name is that file."""
    commands = f'modcool() {{ "{sys.executable}" -m modcool_artiq "$@"; }}\n'
    commands += (
        f'pytest() {{ "{sys.executable}" -m pytest -p modcool_artiq.pytest_plugin "$@"; }}\n'
    )
    commands += f'python() {{ "{sys.executable}" "$@"; }}\n'
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST")}
    for language, text in examples(page):
        if name := re.match(r"# (\S+\.(py|toml))\n", text):
            (tmp_path / name[1]).parent.mkdir(exist_ok=True)
            (tmp_path / name[1]).write_text(text, "utf-8")
        elif language != "toml":
            command = ["bash", "-ec", commands + text]
            if language == "python":
                command = [sys.executable, "-c", text]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, text + done.stdout + done.stderr


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def quoted(page):
    return set(re.findall(r"`(\w+)`", (ROOT / "docs" / page).read_text("utf-8")))


def test_every_public_name_argument_and_calibration_value_is_documented():
    assert {*modcool_artiq.__all__, *emulator.__all__} <= quoted("architecture.md")
    assert set(QUANTITIES) <= quoted("calibration.md")
    pages = "experiments.md", "calibration.md"
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    for name in experiments.__all__:
        assert name in text
        assert set(declared(getattr(experiments, name))) <= quoted(pages[0]) | quoted(pages[1])


def test_the_table_of_ion_parameters_is_true():
    text = (ROOT / "docs/emulator.md").read_text("utf-8")
    rows = re.findall(
        r"^\| `(\w+)` \| ([^|]*) \|([^|]*)\| (?:paper|assumed|literature)", text, re.M
    )
    for column, ion in ((1, load_ion("paper")), (2, load_ion("lab"))):
        stated = {row[0]: (row[column].strip() or row[1]) for row in rows}
        assert list(stated) == list(dataclasses.asdict(ion))
        for name, value in dataclasses.asdict(ion).items():
            if isinstance(value, str):
                assert stated[name] == value
                continue
            numbers = [float({"true": 1, "false": 0}.get(x, x)) for x in stated[name].split(", ")]
            assert numbers == pytest.approx(np.ravel(value).astype(float), 1e-3)
