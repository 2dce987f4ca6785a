"""The mark of tests that compile too many kernels for every run of the suite."""

import os

import pytest

long = pytest.mark.skipif(not os.getenv("MODCOOL_LONG_TESTS"), reason="set MODCOOL_LONG_TESTS=1")
