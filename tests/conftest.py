import importlib.util
import os

# The suite's matrices are small, and test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if importlib.util.find_spec("artiq") is None:
        for item in items:
            if item.get_closest_marker("artiq"):
                item.add_marker(pytest.mark.skip(reason="ARTIQ is not installed"))
