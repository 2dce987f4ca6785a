"""The pytest fixture that installing this package provides."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from modcool_artiq.lab.laboratory import Lab


@pytest.fixture
def emulated_lab(tmp_path: Path) -> Callable[..., "Lab"]:
    """Return a function that makes a `Lab` in a new temporary folder.

    The function takes the arguments of `Lab`, except the folder: `emulated_lab("paper", nbar=5)`.
    """
    # pytest loads this module for every project, so the slow import waits until it is needed.
    from modcool_artiq.lab.laboratory import Lab

    numbers = itertools.count()

    def make_lab(*args: Any, **kwargs: Any) -> Lab:
        return Lab(tmp_path / f"lab{next(numbers)}", *args, **kwargs)

    return make_lab
