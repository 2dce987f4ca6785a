import importlib.util
import json
import os

# The suite's matrices are small, and test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from real_drivers import with_real_drivers  # noqa: F401
from rf_watch import make_lab  # noqa: F401
from seeds import shift_seeds, unshift_if_marked  # noqa: F401

shift_seeds()
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if importlib.util.find_spec("artiq") is None:
        for item in items:
            if item.get_closest_marker("artiq"):
                item.add_marker(pytest.mark.skip(reason="ARTIQ is not installed"))


@pytest.fixture
def device_db():
    """The shipped device database as it describes hardware, for a test to change."""
    from modcool_artiq.emulator.database import hardware_of
    from modcool_artiq.lab.repository import TEMPLATE
    from modcool_artiq.wiring.database_file import load_device_db

    return hardware_of(load_device_db(TEMPLATE / "device_db.py"))


@pytest.fixture
def modcool(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; return its status, stdout and stderr."""
    from modcool_artiq.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*argv):
        status = main([str(word) for word in argv])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def modcool_json(modcool):
    """Run a command that must succeed, and return its JSON."""

    def run(*argv):
        status, out, err = modcool(*argv, "--json")
        assert status == 0, err
        return json.loads(out)

    return run
