"""Fragments for ndscan, which nothing else in this package needs.

It uses `hardware` and what lies below.
"""

import importlib.util

if importlib.util.find_spec("ndscan") is None:
    raise ModuleNotFoundError(
        "modcool_artiq.fragments needs ndscan: install it beside ARTIQ, from "
        "github.com/OxfordIonTrapGroup/ndscan",
        name="ndscan",
    )

from modcool_artiq.fragments.cooling import CoolingFragment
from modcool_artiq.fragments.examples import Flop, Ramsey
from modcool_artiq.fragments.readout import ReadoutFragment

__all__ = ["CoolingFragment", "Flop", "Ramsey", "ReadoutFragment"]
