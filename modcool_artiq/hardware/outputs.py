"""Kernels that play programs on our DDS channels and switches, and on no others.

A closed switch passes the RF, so its beam is on. An open switch blocks it. A switch closes, and a
DDS gets an amplitude, only if that beam's DDS has answered correctly and its attenuator is set.

A program is a flat list of integers, `words`, with `ROW` of them for each timed row. A row is one
switch edge or one step of a DDS write. A set of beams is an integer with a bit for each beam. The
`survey` holds the devices behind each beam, by the beam's role, such as "doppler".

ARTIQ gives each attribute of a class one type, and an empty list none. So the devices of each
driver class are held in a bank with a class of its own, and `_Absent` stands in where a crate has
no such device.
"""

from typing import Any

from modcool_artiq.hardware.urukul import (
    EVERY_BEAM,
    AD9910s,
    AD9912s,
    ExclusiveCards,
    beam_bits,
)
from modcool_artiq.hardware.urukul import DdsNotReady as DdsNotReady
from modcool_artiq.language import (
    HasEnvironment,
    at_mu,
    delay_mu,
    int32,
    int64,
    kernel,
    now_mu,
    portable,
)
from modcool_artiq.model.timing import COARSE_MU, COMMON, TONES
from modcool_artiq.sinara.program import Encoder, PulseProgram
from modcool_artiq.sinara.rows import (
    AD9910,
    DEVICE_CLASS,
    DEVICE_INDEX,
    LOW,
    OPEN,
    ROW,
    STEP,
    TIME,
    TTL_INOUT,
    TTL_OUT,
)
from modcool_artiq.sinara.timing import timing_of
from modcool_artiq.wiring.channels import Survey

# The beams of the 729 nm path.
_LASER_PATH = (*TONES, COMMON)
# When all beams are turned off, each has this long for its two switches.
_SWITCH_PITCH_MU = 2 * COARSE_MU


class _Absent:
    """Stands in for a bank of devices that this crate does not have, and does nothing."""

    kernel_invariants = {"core"}

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def configure(self) -> None:
        pass

    @kernel
    def claim(self) -> int32:
        return 0

    @kernel
    def on_mute_cards(self) -> int32:
        return 0

    @kernel
    def attenuate(self, unknown: int32, unreadable: int32) -> None:
        pass

    @kernel
    def set_switches(self, unknown: int32) -> None:
        pass

    @kernel
    def check(self, unknown: int32) -> None:
        pass

    @portable
    def apply(self, words: list[int32], row: int32, unknown: int32) -> None:
        pass


def _behind(survey: Survey, switch: str) -> int:
    """Return the set of the beams that a switch lets through.

    The 729 nm AOMs lie on one path, so a switch of any of them counts for them all.
    """
    roles = {
        role
        for role, channel in survey.channels.items()
        if any(ttl and ttl.name == switch for ttl in (channel.switch, channel.held))
    }
    if roles.intersection(_LASER_PATH):
        roles.update(_LASER_PATH)
    return beam_bits(survey, roles)


class _Switches:
    """The TTLOuts that gate our beams. None is closed on a beam that must stay off."""

    kernel_invariants = {"core", "devices", "beams"}

    def __init__(self, core: Any, devices: list[Any], survey: Survey, names: list[str]) -> None:
        self.core, self.devices = core, devices
        self.beams = [_behind(survey, name) for name in names]

    @kernel
    def configure(self) -> None:
        for ttl in self.devices:
            self.core.break_realtime()
            ttl.output()
            delay_mu(COARSE_MU)

    @portable
    def apply(self, words: list[int32], row: int32, unknown: int32) -> None:
        """Play the row that begins at `words[row]`, unless it would turn an `unknown` beam on."""
        index, step, level = words[row + DEVICE_INDEX], words[row + STEP], words[row + LOW]
        if step == OPEN or self.beams[index] & unknown == 0:
            self.devices[index].set_o(level != 0)


class _InOutSwitches(_Switches):
    """The same for TTLInOuts, which the compiler needs in a class of their own."""


def _all_off(survey: Survey) -> PulseProgram:
    """Return the program that opens every beam's switch: 729 nm first, and cooling light last."""
    timing = timing_of(survey)
    encoder = Encoder(survey, timing)
    roles = sorted(survey.channels, key=lambda role: (role == "doppler", role not in _LASER_PATH))
    time_mu = 0
    for role in roles:
        channel = survey.channels[role]
        if channel.switch:
            encoder.switch(channel.switch, time_mu, on=False)
        # A beam with an external switch also has the card's own, which is usually held closed.
        if channel.held:
            encoder.switch(channel.held, time_mu + COARSE_MU, on=False)
        time_mu += _SWITCH_PITCH_MU
    return encoder.program(time_mu + _SWITCH_PITCH_MU + timing.longest_delay_mu)


class Outputs:
    """Every DDS channel and switch of a wiring.

    `unknown` is the set of beams that must stay off. It always includes `barred`, the beams that a
    caller keeps off whether or not they answer.
    """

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
        self.ad9910s = bank("AD9910", AD9910s)
        self.ad9912s = bank("AD9912", AD9912s)
        exclusive = survey.wiring.exclusive_cards
        self.cards = ExclusiveCards(environment, survey) if exclusive else _Absent(self.core)
        off = _all_off(survey)
        self.off, self.off_mu = list(off.words), off.duration_mu
        self.unknown, self.barred = EVERY_BEAM, 0

    @kernel
    def darken(self) -> None:
        """Turn every beam off, by opening its switch."""
        self.core.break_realtime()
        self.play(self.off, self.off_mu)
        self.ttl_inouts.configure()

    @kernel
    def claim(self) -> int32:
        """Turn the beams off and silence the chips; return the beams that must stay off.

        The beams stay off until `configure`: an old amplitude at the new attenuation, or the
        reverse, could exceed the wiring's limits.
        """
        self.unknown = EVERY_BEAM
        self.darken()
        unknown = self.barred | self.cards.claim()
        unknown |= self.ad9910s.claim()
        return unknown | self.ad9912s.claim()

    @kernel
    def configure(self, unknown: int32) -> None:
        """After `claim`, set the attenuators and the cards' switches.

        `unknown` is the set that `claim` has returned. No answer may be left unread on an SPI bus,
        because the driver would take that answer for the card's four attenuations, and write it to
        the neighbours' channels.
        """
        unreadable = self.ad9910s.on_mute_cards() | self.ad9912s.on_mute_cards()
        unknown |= unreadable
        self.ad9910s.attenuate(unknown, unreadable)
        self.ad9912s.attenuate(unknown, unreadable)
        self.cards.set_switches(unknown)
        self.unknown = unknown

    @kernel
    def check(self) -> None:
        """Raise DdsNotReady if `configure` had to leave a beam off."""
        self.cards.check(self.unknown)
        self.ad9910s.check(self.unknown)
        self.ad9912s.check(self.unknown)

    @kernel
    def play(self, words: list[int32], duration_mu: int32) -> None:
        """Emit a program's rows from the next coarse cycle on, and advance past them."""
        start_mu = (now_mu() + 7) & ~7  # The next coarse cycle, of 8 machine units.
        for i in range(0, len(words), ROW):
            at_mu(start_mu + int64(words[i + TIME]))
            device_class = words[i + DEVICE_CLASS]
            if device_class == TTL_OUT:
                self.ttl_outs.apply(words, i, self.unknown)
            elif device_class == TTL_INOUT:
                self.ttl_inouts.apply(words, i, self.unknown)
            elif device_class == AD9910:
                self.ad9910s.apply(words, i, self.unknown)
            else:
                self.ad9912s.apply(words, i, self.unknown)
        at_mu(start_mu + int64(duration_mu))
