"""Two whole experiments of the fragments, to run as they are or to copy.

`rounds` is the number of cooling steps below the Doppler limit. `level` is the 729 nm field over
that at its normal setting. The calls inside `with ion.record()` only describe the pulses, and
`readout.measure()` then cools, plays them and detects in each shot.
"""

import math

from ndscan.experiment import ExpFragment, FloatParam, IntParam, StringParam

from modcool_artiq.fragments.cooling import CoolingFragment
from modcool_artiq.fragments.readout import ReadoutFragment
from modcool_artiq.language import kernel, us
from modcool_artiq.model.modes import AXIAL
from modcool_artiq.model.rounds import MAX_ORDER


class _Probe(ExpFragment):
    """What both examples have: cooling, readout, and the settings of a 729 nm pulse."""

    def build_probe(self, order: int) -> None:
        self.core = self.get_device("core")
        self.setattr_fragment("cooling", CoolingFragment)
        self.setattr_fragment("readout", ReadoutFragment, cooling=self.cooling)
        self.setattr_param_rebind("rounds", self.cooling)
        add = self.setattr_param
        add(
            "order",
            IntParam,
            "Sideband (-1: red, 0: carrier)",
            order,
            min=-MAX_ORDER,
            max=MAX_ORDER,
        )
        add("mode", StringParam, "Mode of the sideband", repr(AXIAL))
        add("detuning", FloatParam, "Detuning", 0.0, unit="kHz")
        add("level", FloatParam, "729 nm level", 1.0, min=0.0)


class Flop(_Probe):
    """Cool, and drive a sideband or the carrier"""

    def build_fragment(self) -> None:
        self.build_probe(order=-1)
        self.setattr_param("time", FloatParam, "Probe time", 25 * us, min=0.0, unit="us")

    @kernel
    def run_once(self) -> None:
        ion = self.cooling.sequence
        with ion.record():
            ion.pulse(
                self.time.get(),
                order=self.order.get(),
                mode=self.mode.get(),
                detuning=self.detuning.get(),
                level=self.level.get(),
            )
        self.readout.measure()


class Ramsey(_Probe):
    """Cool, and play a Ramsey pair of pulses with a gap between"""

    def build_fragment(self) -> None:
        self.build_probe(order=0)
        self.setattr_param("gap", FloatParam, "Gap", 100 * us, min=0.0, unit="us")
        self.setattr_param("phase", FloatParam, "Phase of the second pulse (rad)", 0.0)

    @kernel
    def run_once(self) -> None:
        ion = self.cooling.sequence
        order, mode = self.order.get(), self.mode.get()
        detuning, level = self.detuning.get(), self.level.get()
        with ion.record():
            ion.rotate(math.pi / 2, 0.0, order, mode, detuning, level)
            ion.wait(self.gap.get())
            ion.rotate(math.pi / 2, self.phase.get(), order, mode, detuning, level)
        self.readout.measure()
