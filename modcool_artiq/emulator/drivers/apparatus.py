"""The `modcool` device of an emulated database."""

from typing import Any

from modcool_artiq import hardware
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.ion.parameters import IonParameters


class Apparatus(hardware.Apparatus):
    """Keeps its calibrations apart from a real apparatus's, and tells results what it is."""

    namespace = "modcool.emulated"
    emulated = True

    def __init__(self, dmgr: Any, **wiring: Any) -> None:
        super().__init__(dmgr, **wiring)
        emulation = dmgr.get("core").emulation
        self.description = f"emulated {emulation['name']} ion, seed {emulation['seed']}"
        hides = hides_anything(IonParameters().replace(**emulation["ion"]))
        self.exact = not (hides or emulation.get("controller_port"))

    def now(self) -> float:
        """Return the offline runner's time, which follows the timeline, or else the real one."""
        return self._dmgr.now() if hasattr(self._dmgr, "now") else super().now()
