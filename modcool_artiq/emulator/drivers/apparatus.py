"""The `modcool` device of an emulated database."""

from modcool_artiq import hardware
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.settings import DeviceSource, nominal_ion


class Apparatus(hardware.Apparatus):
    """Keeps its calibrations apart from a real apparatus's, and tells results what it is."""

    namespace = "modcool.emulated"
    emulated = True

    def __init__(self, dmgr: DeviceSource, **wiring: object) -> None:
        super().__init__(dmgr, **wiring)
        emulation = dmgr.get("core").emulation
        self.description = f"emulated {emulation['name']} ion, seed {emulation['seed']}"
        # The starting calibration stays true unless the ion has hidden offsets or drift, or a user
        # can change it through `aqctl_modcool_ion`.
        has_controller = bool(emulation.get("controller_port"))
        self.exact = not hides_anything(nominal_ion(emulation)) and not has_controller

    def now(self) -> float:
        """Return the time, in seconds, by which calibrations age.

        In a `Lab` it follows the emulated timeline. Anywhere else it is the computer's Unix time.
        """
        if hasattr(self._dmgr, "now"):
            return self._dmgr.now()
        return super().now()
