"""Kernels that play programs on our DDS channels and switches, and on no others.

ARTIQ gives each attribute of a class one type, and an empty list none. So each driver class
has its own bank class, and `_Absent` stands in where a crate has no such device.
"""

import copy
from typing import Any

from modcool_artiq.calibration.program import (
    AD9910_RESTART,
    AD9910_SET,
    ROW,
    TTL_INOUT,
    TTL_OUT,
    Program,
    Track,
)
from modcool_artiq.channels import Survey
from modcool_artiq.devices import pll_bits
from modcool_artiq.errors import ApparatusError
from modcool_artiq.language import HasEnvironment, at_mu, delay_mu, int32, int64, kernel, now_mu
from modcool_artiq.wiring import TONES

_PHASE_CONTINUOUS, _PHASE_ABSOLUTE = 0, 1
_CFR3, _DEFAULT_PROFILE = 2, 7


class DdsNotReady(ApparatusError):
    """An AD9910 does not answer as an initialised one would."""

    def __init__(self, message: str, *numbers: int) -> None:
        super().__init__(message.format(*numbers))  # As ARTIQ formats a kernel's exception.


class _Absent:
    kernel_invariants = {"core"}

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def configure(self) -> None:
        pass

    @kernel
    def close_switches(self) -> None:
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
            delay_mu(8)

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        self.devices[index].set_o(a != 0)


class _InOutSwitches(_Switches):
    pass


class _ExclusiveCards:
    """Cards that are ours alone, so that their configuration, which cannot be read, may be set."""

    kernel_invariants = {"core", "devices", "switches"}

    def __init__(self, environment: HasEnvironment, survey: Survey) -> None:
        self.core = environment.get_device("core")
        closed: dict[str, int] = {}
        for channel in survey.channels.values():
            if channel.dds and channel.card:
                dds, card = channel.dds.arguments, channel.card
                bit = 0 if dds.get("sw_device") else 1 << dds["chip_select"] - 4
                closed[card.name] = closed.get(card.name, card.arguments.get("rf_sw", 0)) | bit
        self.devices = [environment.get_device(name) for name in closed]
        self.switches = list(closed.values())

    @kernel
    def configure(self) -> None:
        for cpld in self.devices:
            self.core.break_realtime()
            cpld.io_rst()  # Ends any broken SPI transfer, and rewrites switches and profile pins.

    @kernel
    def close_switches(self) -> None:
        for i in range(len(self.devices)):
            self.core.break_realtime()
            self.devices[i].cfg_switches(self.switches[i])


class _Synthesisers:
    kernel_invariants = {"core", "devices", "attenuations"}

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        self.core, self.devices = core, devices
        beams = {c.dds.name: c.beam for c in survey.channels.values() if c.dds}
        self.attenuations = [float(beams[name].attenuation) for name in names]

    @kernel
    def attenuate(self) -> None:
        for i in range(len(self.devices)):
            # The driver's copy of the four attenuators starts at zero, and a write sends it whole.
            self.core.break_realtime()
            self.devices[i].cpld.get_att_mu()
            self.core.break_realtime()
            self.devices[i].set_att(self.attenuations[i])


def _of_one_type(devices: list[Any], in_eeprom: list[bool]) -> list[Any]:
    """Return AD9910 drivers that one kernel can hold, however their entries differ.

    The compiler refuses a mix of EEPROM and plain `sync_data`, and warns if only some have `sw`.
    Private copies, in a class of their own, are made alike; the lab's drivers stay as they are.
    """
    invariants = {frozenset(getattr(dds, "kernel_invariants", ())) for dds in devices}
    if len(invariants) == len({type(dds.sync_data) for dds in devices}) == 1:
        return devices
    private = type("MixedAD9910", (type(devices[0]),), {})
    copies = [copy.copy(dds) for dds in devices]
    for dds, stored in zip(copies, in_eeprom, strict=True):
        dds.__class__, dds.kernel_invariants = private, dds.kernel_invariants - {"sw"}
        if any(in_eeprom) and not stored:
            given = vars(dds.sync_data)
            dds.sync_data = copy.copy(devices[in_eeprom.index(True)].sync_data)
            vars(dds.sync_data).update(given)
    return copies


class _AD9910s(_Synthesisers):
    kernel_invariants = {*_Synthesisers.kernel_invariants, "in_eeprom", "plls"}

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        entries = {c.dds.name: c.dds.arguments for c in survey.channels.values() if c.dds}
        self.in_eeprom = [isinstance(entries[name].get("sync_delay_seed"), str) for name in names]
        self.plls = [pll_bits(entries[name]) for name in names]
        self.profiles = [_DEFAULT_PROFILE] * len(names)
        super().__init__(core, _of_one_type(devices, self.in_eeprom), survey, names)

    @kernel
    def configure(self) -> None:
        for i in range(len(self.devices)):
            dds = self.devices[i]
            if self.in_eeprom[i]:
                dds.sync_data.init()
            # Leave any RAM, ramp or power-down mode, and make the amplitude word count.
            self.core.break_realtime()
            dds.set_cfr1()
            dds.set_cfr2(sync_validation_disable=1 if dds.sync_data.sync_delay_seed < 0 else 0)
            answers = self._silence(i)
            self.core.break_realtime()
            if not answers or dds.read32(_CFR3) & 0x1FF != self.plls[i]:
                raise DdsNotReady(
                    "the AD9910 with chip_select {0} on SPI channel {1} is not initialised as "
                    "the device database describes it: run InitialiseCrate",
                    int64(dds.chip_select),
                    int64(dds.bus.channel),
                )
        self.attenuate()

    @kernel
    def _silence(self, index: int32) -> bool:
        # Setting the profile pins would switch the card's other channels too. So find the
        # profile that they select: the one whose frequency word the chip reports as playing.
        dds = self.devices[index]
        for step in range(8):
            profile = (_DEFAULT_PROFILE + step) & 7
            self.core.break_realtime()
            dds.set_mu(profile + 1, 0, 0, _PHASE_CONTINUOUS, int64(-1), profile)
            delay_mu(1000)
            if dds.get_ftw() == profile + 1:
                self.profiles[index] = profile
                return True
        return False

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        mode = _PHASE_CONTINUOUS if operation == AD9910_SET else _PHASE_ABSOLUTE
        self.devices[index].set_mu(a, b, c, mode, int64(-1), self.profiles[index])


class _AD9912s(_Synthesisers):
    @kernel
    def configure(self) -> None:
        self.attenuate()

    @kernel
    def apply(self, operation: int32, index: int32, a: int32, b: int32, c: int32) -> None:
        self.devices[index].set_mu((int64(a) << 24) | int64(b), 0)


def _all_off(survey: Survey) -> Program:
    """Return the program that opens every beam's switch: 729 nm first, and cooling light last."""
    track = Track(survey)
    roles = sorted(survey.channels, key=lambda r: (r == "doppler", r not in (*TONES, "common")))
    for step, role in enumerate(roles):
        if switch := survey.channels[role].switch:
            track.switch(switch, 8 * step, False)
    return track.program(8 * len(roles))


class Outputs:
    """Every DDS channel and switch of a wiring."""

    kernel_invariants = {
        *("core", "ttl_outs", "ttl_inouts", "ad9910s", "ad9912s", "cards", "off", "off_mu")
    }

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
        exclusive = survey.wiring.exclusive_cards
        self.cards = _ExclusiveCards(environment, survey) if exclusive else _Absent(self.core)
        off = _all_off(survey)
        self.off, self.off_mu = list(off.words), off.duration_mu

    @kernel
    def darken(self) -> None:
        """Open every beam's switch."""
        self.core.break_realtime()
        self.play(self.off, self.off_mu)
        self.ttl_inouts.configure()

    @kernel
    def configure(self) -> None:
        """Set directions, DDS modes and attenuators, whatever another experiment left.

        The beams go off first, and stay off: an old amplitude at the new attenuation, or the
        reverse, could exceed the wiring's limits.
        """
        self.darken()
        self.cards.configure()
        self.ad9910s.configure()
        self.ad9912s.configure()
        self.cards.close_switches()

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
