"""ndscan is optional."""

import importlib
import sys

import pytest


def test_importing_the_fragments_without_ndscan_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ndscan", None)
    monkeypatch.delitem(sys.modules, "modcool_artiq.fragments", raising=False)
    with pytest.raises(ModuleNotFoundError, match="needs ndscan: install it beside ARTIQ"):
        importlib.import_module("modcool_artiq.fragments")
