"""Kernels that play programs on our DDS channels and switches, and on no others.

ARTIQ gives each attribute of a class one type, and an empty list none. So each driver class
has its own bank class, and `_Absent` stands in where a crate has no such device.
"""

from typing import Any

from modcool_artiq.calibration.program import (
    AD9910_RESTART,
    AD9910_SET,
    ROW,
    TTL_INOUT,
    TTL_OUT,
)
from modcool_artiq.channels import Survey
from modcool_artiq.language import HasEnvironment, at_mu, int32, int64, kernel, now_mu

_PHASE_CONTINUOUS, _PHASE_ABSOLUTE = 0, 1


class _Absent:
    kernel_invariants = {"core"}

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def configure(self) -> None:
        pass

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        pass


class _Switches:
    kernel_invariants = {"core", "devices"}

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        self.core, self.devices = core, devices

    @kernel
    def configure(self) -> None:
        for ttl in self.devices:
            self.core.break_realtime()
            ttl.output()

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        self.devices[index].set_o(a != 0)


class _InOutSwitches(_Switches):
    pass


class _Synthesisers:
    kernel_invariants = {"core", "devices", "attenuations", "unswitched", "exclusive"}

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        self.core, self.devices = core, devices
        channels = {c.dds.name: (c.dds, c.beam) for c in survey.channels.values() if c.dds}
        self.attenuations = [float(channels[name][1].attenuation) for name in names]
        self.unswitched = [not channels[name][0].arguments.get("sw_device") for name in names]
        self.exclusive = bool(survey.wiring.exclusive_cards)

    @kernel
    def configure_cards(self) -> None:
        for i in range(len(self.devices)):
            dds = self.devices[i]
            if self.exclusive:
                # This rewrites the switches and profile pins of all four channels.
                self.core.break_realtime()
                dds.cpld.cfg_write(dds.cpld.cfg_reg)
                if self.unswitched[i]:
                    dds.cfg_sw(True)
            # The driver's copy of the four attenuators starts at zero, and a write sends it whole.
            self.core.break_realtime()
            dds.cpld.get_att_mu()
            self.core.break_realtime()
            dds.set_att(self.attenuations[i])


class _AD9910s(_Synthesisers):
    @kernel
    def configure(self) -> None:
        for dds in self.devices:
            dds.sync_data.init()  # Reads io_update_delay, where it is kept in EEPROM.
            self.core.break_realtime()
            dds.set_cfr1()  # Leaves any RAM mode or power-down, at the next IO_UPDATE.
        self.configure_cards()

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        mode = _PHASE_CONTINUOUS if operation == AD9910_SET else _PHASE_ABSOLUTE
        self.devices[index].set_mu(a, b, c, mode)


class _AD9912s(_Synthesisers):
    @kernel
    def configure(self) -> None:
        self.configure_cards()

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        self.devices[index].set_mu((int64(a) << 24) | int64(b), 0)


class Outputs:
    """Every DDS channel and switch of a wiring."""

    kernel_invariants = {"core", "ttl_outs", "ttl_inouts", "ad9910s", "ad9912s"}

    def __init__(self, environment: HasEnvironment, survey: Survey) -> None:
        self.core = environment.get_device("core")

        def bank(kind: str, holder: type) -> Any:
            names = survey.outputs(kind)
            devices = [environment.get_device(name) for name in names]
            return holder(self.core, devices, survey, names) if names else _Absent(self.core)

        self.ttl_outs = bank("TTLOut", _Switches)
        self.ttl_inouts = bank("TTLInOut", _InOutSwitches)
        self.ad9910s = bank("AD9910", _AD9910s)
        self.ad9912s = bank("AD9912", _AD9912s)

    @kernel
    def configure(self) -> None:
        """Set directions, attenuators and DDS modes, whatever another experiment left."""
        self.ttl_inouts.configure()
        self.ad9910s.configure()
        self.ad9912s.configure()

    @kernel
    def play(self, words: list[int32], duration_mu: int32) -> None:
        """Emit a program's rows from the next coarse cycle on, and advance past them."""
        start_mu = (now_mu() + 7) & ~7
        for i in range(0, len(words), ROW):
            at_mu(start_mu + int64(words[i]))
            operation, index = words[i + 1], words[i + 2]
            a, b, c = words[i + 3], words[i + 4], words[i + 5]
            if operation == TTL_OUT:
                self.ttl_outs.apply(operation, index, a, b, c)
            elif operation == TTL_INOUT:
                self.ttl_inouts.apply(operation, index, a, b, c)
            elif operation == AD9910_SET or operation == AD9910_RESTART:  # noqa: SIM109
                self.ad9910s.apply(operation, index, a, b, c)
            else:
                self.ad9912s.apply(operation, index, a, b, c)
        at_mu(start_mu + int64(duration_mu))
