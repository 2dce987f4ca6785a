"""Shifting every seed of the suite, to find tests that pass only by luck.

With MODCOOL_SEED_SHIFT=n, each seeded generator in the test process gives other numbers, the
emulated ion's among them. Equal seeds still give equal numbers. Other processes are not shifted,
so a test that compares its own numbers with theirs, or with a stored sample, is marked `unshifted`.
"""

import os
import random

import numpy as np
import pytest

SHIFT = int(os.environ.get("MODCOOL_SEED_SHIFT") or 0)
_default_rng, _Random = np.random.default_rng, random.Random


def _shifted_rng(seed=None):
    if seed is None or isinstance(seed, np.random.Generator):
        return _default_rng(seed)
    return _default_rng(np.random.SeedSequence(seed, spawn_key=[SHIFT]))


class _ShiftedRandom(_Random):
    def __init__(self, seed=None):
        super().__init__(None if seed is None else f"{SHIFT} {seed}")


def shift_seeds():
    if SHIFT:
        np.random.default_rng, random.Random = _shifted_rng, _ShiftedRandom


@pytest.fixture(autouse=True)
def unshift_if_marked(request, monkeypatch):
    if request.node.get_closest_marker("unshifted"):
        monkeypatch.setattr(np.random, "default_rng", _default_rng)
        monkeypatch.setattr(random, "Random", _Random)
