"""The pytest fixture that installing this package provides."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest


@pytest.fixture
def emulated_lab(tmp_path: Path) -> Callable[..., Any]:
    """Return a function that makes a `Lab`, from the same arguments, in a new temporary folder."""
    from modcool_artiq.lab.laboratory import Lab

    folders = (tmp_path / f"lab{number}" for number in itertools.count())
    return lambda *args, **kwargs: Lab(next(folders), *args, **kwargs)
