"""What is plugged in where: the RTIO channels behind each Urukul card, beam and input.

The wiring is the `modcool` entry of the device database, which names each beam's devices. Its
`survey` looks those devices up and checks them. A closed RF switch passes the RF.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.rtio import COARSE_MU
from modcool_artiq.errors import InputError
from modcool_artiq.wiring.channels import Channel
from modcool_artiq.wiring.devices import (
    TTL_CLASSES,
    Device,
    card_revision,
    driver_class,
    find,
    pll_bits,
    rtio_period,
)
from modcool_artiq.wiring.entry import Beam, Wiring, resolve
from modcool_artiq.wiring.survey import DDS_LATENCY_CYCLES, survey

# A device database. It is a lab's own Python file, so its entries can hold anything.
DeviceDb = Mapping[str, Any]
# A DDS chip: the RTIO channel of its card's SPI bus, and its chip select.
Chip = tuple[int, int]

# The channel of a PMT that is not there. No device has this number.
_NO_CHANNEL = -1
# An AD9910 samples IO_UPDATE with SYNC_CLK, which is its own clock divided by this.
_SYNC_CLK_DIVIDER = 4
# A chip's skew is the random phase of its SYNC_CLK. The skews' generator is seeded with (seed, this
# number), so that it shares no random numbers with the ion.
_SKEW_STREAM = 3
_DAC_MODULES = ("artiq.coredevice.zotino", "artiq.coredevice.ad53xx")


@dataclass(frozen=True)
class Card:
    """An Urukul card. `bus` and `io_update` are RTIO channels.

    `config` is the configuration word with which the card starts. `revision` is its `proto_rev`.
    """

    bus: int
    io_update: int | None
    revision: int
    config: int


@dataclass(frozen=True)
class Source:
    """The hardware that makes one beam. `switch` and `rf_switch` are RTIO channels of TTLs.

    Light needs `switch` high, if there is one. A beam from a DDS also needs the card's own RF
    switch closed, by `rf_switch` or by a bit of the card's configuration. If the beam is inverted,
    the first of these two TTLs that exists must be low instead.

    `sysclk` is the DDS's clock in Hz. The chip samples IO_UPDATE every 4 machine units, at
    `grid_mu` past a multiple of 4. Its output changes `latency_mu` after that.
    """

    beam: Beam
    switch: int | None
    chip: Chip | None = None
    rf_switch: int | None = None
    is_ad9910: bool = False
    sysclk: float = 0.0
    grid_mu: int = 0
    latency_mu: int = 0


def initial_config(arguments: Mapping[str, Any]) -> int:
    """Return the configuration word that the arguments of a CPLD's entry give."""
    return protocol.initial_config(
        card_revision(arguments),
        rf_sw=arguments.get("rf_sw", 0),
        clk_sel=arguments.get("clk_sel", 0),
        sync_sel=arguments.get("sync_sel", 0),
        clk_div=arguments.get("clk_div", 0),
    )


class Topology:
    """The physical set-up that a device database describes, with the beams as they are wired.

    Without a `wiring` there are cards and channels, but no beams. The `seed` decides the clock
    phases of the DDS chips that are not synchronised.
    """

    def __init__(self, device_db: DeviceDb, wiring: Wiring | None, seed: int) -> None:
        self._device_db = device_db
        _, core = resolve(device_db, "core")
        # The machine unit, in seconds.
        self.ref_period = rtio_period(core["arguments"])
        # Whether the core device has a Zynq processor, as a Kasli-SoC has.
        self.is_zynq = core["arguments"].get("target") == "cortexa9"

        self.cards: dict[int, Card] = {}  # By the channel of the card's SPI bus.
        self.plls: dict[Chip, int] = {}  # The low 9 bits that each AD9910's CFR3 should have.
        self.names: dict[int, str] = {}  # The name of the device on each channel.
        # The channels of the EdgeCounters, the TTLInOuts, all SPI buses, and those of Zotinos.
        self.counters: set[int] = set()
        self.bidirectional: set[int] = set()
        self.buses: set[int] = set()
        self.dac_buses: set[int] = set()
        for name in device_db:
            with contextlib.suppress(InputError):  # A faulty entry matters only once it is used.
                self._add_entry(name)

        self.sources: dict[str, Source] = {}  # By the beam's role, such as "doppler".
        self.inputs = {"pmt": _NO_CHANNEL}  # The channels of the "pmt" and of any "trigger".
        # A shot that is moved by a multiple of this many machine units makes the same light, but
        # for a phase that is common to both 729 nm tones.
        self.recurrence_mu = COARSE_MU
        self.tone_aoms = 1
        if wiring:
            self._add_wiring(wiring, seed)

    def name(self, channel: int) -> str:
        """Describe an RTIO channel for a message."""
        return f"channel {channel} ({self.names.get(channel, 'unknown')})"

    def _add_entry(self, name: str) -> None:
        """Note the card, DDS chip, DAC or RTIO channel that one entry of the database describes."""
        entry = self._device_db[name]
        kind = driver_class(entry)
        if kind is None:
            self._add_any_dac(entry)
            return
        device = find(self._device_db, name, kind)
        if kind == "CPLD":
            self._add_card(device)
        elif kind == "AD9910":
            card = find(self._device_db, device.arguments["cpld_device"], "CPLD")
            chip = self._bus_of(card), device.arguments["chip_select"]
            self.plls[chip] = pll_bits(device.arguments)
        elif device.arguments.get("channel") is not None:
            self._add_channel(device)

    def _add_any_dac(self, entry: object) -> None:
        """Note the SPI bus of an entry, if that is a Zotino or another AD53xx DAC."""
        if not isinstance(entry, dict):
            return
        real = entry.get("emulates", entry)
        if real.get("module") in _DAC_MODULES:
            bus = find(self._device_db, real.get("arguments", {}).get("spi_device"), "SPIMaster")
            self.dac_buses.add(bus.arguments["channel"])

    def _add_card(self, card: Device) -> None:
        bus = self._bus_of(card)
        self.cards[bus] = Card(
            bus,
            io_update=self._ttl_channel(card.arguments.get("io_update_device")),
            revision=card_revision(card.arguments),
            config=initial_config(card.arguments),
        )

    def _add_channel(self, device: Device) -> None:
        """Note a device's channel. If two claim one, as in ARTIQ's own example, the later wins."""
        channel = device.arguments["channel"]
        self.names[channel] = device.name
        groups = {
            "EdgeCounter": self.counters,
            "TTLInOut": self.bidirectional,
            "SPIMaster": self.buses,
        }
        for channels in groups.values():
            channels.discard(channel)
        if device.kind in groups:
            groups[device.kind].add(channel)

    def _add_wiring(self, wiring: Wiring, seed: int) -> None:
        """Note the hardware of each beam and input. Raise InputError if any is unsuitable."""
        found = survey(self._device_db, wiring).usable()
        rng = np.random.default_rng([seed, _SKEW_STREAM])
        for role, channel in found.channels.items():
            self.sources[role] = self._source(channel, rng)
        self.inputs = {role: device.arguments["channel"] for role, device in found.inputs.items()}
        self.recurrence_mu = found.recurrence_mu
        self.tone_aoms = wiring.tone_aoms

    def _source(self, channel: Channel, rng: np.random.Generator) -> Source:
        """Return a beam's hardware as RTIO channels, from the devices that the survey has found."""
        beam = channel.beam
        if channel.dds is None or channel.card is None:
            return Source(beam, switch=self._ttl_channel(beam.device))
        # Without synchronisation, a chip's SYNC_CLK starts at any of its four phases.
        skew_mu = 0 if channel.synchronised else int(rng.integers(_SYNC_CLK_DIVIDER))
        return Source(
            beam,
            switch=self._ttl_channel(beam.switch),
            chip=(self._bus_of(channel.card), channel.dds.arguments["chip_select"]),
            rf_switch=self._ttl_channel(channel.dds.arguments.get("sw_device")),
            is_ad9910=channel.dds.kind == "AD9910",
            sysclk=channel.sysclk,
            grid_mu=channel.io_update_delay + skew_mu,
            latency_mu=round(DDS_LATENCY_CYCLES / (channel.sysclk * self.ref_period)),
        )

    def _ttl_channel(self, name: str | None) -> int | None:
        """Return the RTIO channel of the TTL with this name, or None if there is no name."""
        if not name:
            return None
        return find(self._device_db, name, *TTL_CLASSES).arguments["channel"]

    def _bus_of(self, card: Device) -> int:
        """Return the RTIO channel of a card's SPI bus."""
        return find(self._device_db, card.arguments["spi_device"], "SPIMaster").arguments["channel"]
