"""What is plugged in where: the RTIO channels behind each Urukul card, beam and input."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from modcool_artiq.emulator.cards import protocol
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

# A DDS chip: the RTIO channel of its card's SPI bus, and its chip select.
Chip = tuple[int, int]


@dataclass(frozen=True)
class Card:
    """An Urukul card, with the configuration word that start-up left in it."""

    bus: int
    io_update: int | None
    revision: int
    config: int


@dataclass(frozen=True)
class Source:
    """The hardware that makes one beam.

    Light needs `switch` high, if there is one. On a DDS it also needs the card's own RF switch,
    which `rf_switch` or a bit of the card's configuration closes. The first of these two TTLs that
    exists must be low instead if the beam is inverted. IO_UPDATE is sampled every 4 machine
    units, at `grid_mu` past a multiple, and reaches the output `latency_mu` later.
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
    """Return the configuration word that a CPLD entry's arguments give."""
    fields = (arguments.get(key, 0) for key in ("rf_sw", "clk_sel", "sync_sel", "clk_div"))
    return protocol.initial_config(card_revision(arguments), *fields)


def _dac_bus(entry: Any) -> str | None:
    """Return the name of the SPI bus of an entry, if that is a Zotino or its like."""
    real = entry.get("emulates", entry) if isinstance(entry, dict) else {}
    is_dac = real.get("module") in ("artiq.coredevice.zotino", "artiq.coredevice.ad53xx")
    return real.get("arguments", {}).get("spi_device") if is_dac else None


class Topology:
    """The physical set-up: a device database, and the beams as they are really wired, if any."""

    def __init__(self, device_db: Mapping[str, Any], wiring: Wiring | None, seed: int) -> None:
        self._device_db = device_db
        core = resolve(device_db, "core")[1]["arguments"]
        self.ref_period = rtio_period(core)
        self.is_zynq = core.get("target") == "cortexa9"  # As a Kasli-SoC is.
        self.cards: dict[int, Card] = {}
        self.plls: dict[Chip, int] = {}
        self.names: dict[int, str] = {}
        self.counters: set[int] = set()
        self.bidirectional: set[int] = set()
        self.buses: set[int] = set()
        self.dac_buses: set[int] = set()
        # Where two entries claim one channel, as in ARTIQ's own Kasli example, the later wins.
        for name, entry in device_db.items():
            with contextlib.suppress(InputError):
                if kind := driver_class(entry):
                    self._add(find(device_db, name, kind))
                elif bus := _dac_bus(entry):
                    self.dac_buses.add(find(device_db, bus, "SPIMaster").arguments["channel"])
        self.sources: dict[str, Source] = {}
        self.inputs = {"pmt": -1}
        # Light recurs, up to a phase common to both tones, when a shot is moved by this time.
        self.recurrence_mu, self.tone_aoms = 8, 1
        if wiring:
            found, rng = survey(device_db, wiring).usable(), np.random.default_rng([seed, 3])
            self.sources = {role: self._source(c, rng) for role, c in found.channels.items()}
            self.recurrence_mu, self.tone_aoms = found.recurrence_mu, wiring.tone_aoms
            self.inputs = {role: d.arguments["channel"] for role, d in found.inputs.items()}

    def _rtio_channel(self, name: str | None) -> int | None:
        return find(self._device_db, name, *TTL_CLASSES).arguments["channel"] if name else None

    def _bus(self, card: Device) -> int:
        return find(self._device_db, card.arguments["spi_device"], "SPIMaster").arguments["channel"]

    def _add(self, device: Device) -> None:
        arguments = device.arguments
        if device.kind == "CPLD":
            bus, revision = self._bus(device), card_revision(arguments)
            io_update = self._rtio_channel(arguments.get("io_update_device"))
            self.cards[bus] = Card(bus, io_update, revision, initial_config(arguments))
        elif device.kind == "AD9910":
            bus = self._bus(find(self._device_db, arguments["cpld_device"], "CPLD"))
            self.plls[bus, arguments["chip_select"]] = pll_bits(arguments)
        elif (channel := arguments.get("channel")) is not None:
            self.names[channel] = device.name
            groups = self.counters, self.bidirectional, self.buses
            for kind, group in zip(("EdgeCounter", "TTLInOut", "SPIMaster"), groups, strict=True):
                (group.add if device.kind == kind else group.discard)(channel)

    def _source(self, channel: Channel, rng: np.random.Generator) -> Source:
        beam = channel.beam
        if channel.dds is None or channel.card is None:
            return Source(beam, self._rtio_channel(beam.device))
        # Without synchronisation, a chip's SYNC_CLK starts at any of its four phases.
        skew_mu = 0 if channel.synchronised else int(rng.integers(4))
        return Source(
            beam,
            self._rtio_channel(beam.switch),
            (self._bus(channel.card), channel.dds.arguments["chip_select"]),
            self._rtio_channel(channel.dds.arguments.get("sw_device")),
            channel.dds.kind == "AD9910",
            channel.sysclk,
            channel.io_update_delay + skew_mu,
            round(DDS_LATENCY_CYCLES / (channel.sysclk * self.ref_period)),
        )

    def name(self, channel: int) -> str:
        """Describe an RTIO channel for a message."""
        return f"channel {channel} ({self.names.get(channel, 'unknown')})"
