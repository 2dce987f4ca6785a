"""The `modcool` device: the wiring, and the facts that experiments record about the apparatus."""

import time
from typing import Any

from modcool_artiq.calibration.store import NAMESPACE, Datasets, Store
from modcool_artiq.channels import Survey, survey
from modcool_artiq.wiring import parse_wiring


class Apparatus:
    """A real apparatus. Its arguments are the fields of `Wiring`."""

    namespace = NAMESPACE
    emulated = False
    description = "hardware"
    # Whether the wiring's values are the truth for ever, as only an emulated ion's can be.
    exact = False

    def __init__(self, dmgr: Any, **wiring: Any) -> None:
        self._dmgr = dmgr
        self.wiring = parse_wiring(wiring)

    def survey(self) -> Survey:
        """Return the channels behind the wiring, or raise InputError if they are unsuitable."""
        return survey(self._dmgr.get_device_db(), self.wiring).usable()

    def store(self, datasets: Datasets) -> Store:
        """Return this apparatus's stored calibration."""
        return Store(datasets, self.namespace, self.wiring.calibration)

    def now(self) -> float:
        """Return the Unix time by which calibrations age."""
        return time.time()
