"""The mark of tests that take too long for every run of the suite. CI runs them."""

import os

import pytest

long = pytest.mark.skipif(not os.getenv("MODCOOL_LONG_TESTS"), reason="set MODCOOL_LONG_TESTS=1")
