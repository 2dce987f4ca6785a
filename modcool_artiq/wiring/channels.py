"""The devices behind each beam and input, as the survey of a device database finds them.

The wiring is the `modcool` entry, which names each beam's devices. A beam's role is its key there,
such as "doppler". Its level is its optical field over that at its normal setting. The tones are the
two 729 nm frequencies, "red" and "blue". A closed switch passes the RF, and a coarse cycle is 8
machine units.
"""

from dataclasses import dataclass, field
from fractions import Fraction

from modcool_artiq.errors import InputError
from modcool_artiq.model.timing import COARSE_MU
from modcool_artiq.wiring.devices import (
    Device,
)
from modcool_artiq.wiring.entry import Beam, Wiring

# A shot waits at most this many coarse cycles for the phases of two tone AOMs to recur.
_LONGEST_RECURRENCE = 12_500


@dataclass(frozen=True)
class Channel:
    """The devices behind one beam. `switch` gates it; `held` is a second switch, kept closed.

    `held` is the card's own RF switch, when an external one does the gating. `card`, `bus` and
    `io_update` are the Urukul's CPLD, SPI bus and IO_UPDATE line. A beam on a plain TTL has only a
    `switch`. `sysclk` is the DDS's clock in Hz. A `synchronised` DDS has the same phase at every
    restart.
    """

    beam: Beam
    dds: Device | None = None
    card: Device | None = None
    bus: Device | None = None
    io_update: Device | None = None
    switch: Device | None = None
    held: Device | None = None
    sysclk: float = 0.0
    synchronised: bool = False

    @property
    def io_update_delay(self) -> int:
        """The DDS entry's `io_update_delay`, in machine units.

        The host cannot see a value that is kept in an EEPROM, so that counts as 0.
        """
        delay = self.dds.arguments.get("io_update_delay", 0) if self.dds else 0
        return 0 if isinstance(delay, str) else delay


@dataclass
class Survey:
    """The devices that a database offers for a wiring. It is usable when `errors` is empty.

    `ref_period` is the machine unit in seconds. `channels` go by the beams' roles, and `inputs`
    are the "pmt" and any "trigger".
    """

    wiring: Wiring
    ref_period: float = 1e-9
    channels: dict[str, Channel] = field(default_factory=dict)
    inputs: dict[str, Device] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def can_dim(self, role: str) -> bool:
        """Tell whether a beam's level can be set within a shot."""
        dds = self.channels[role].dds
        return dds is not None and dds.kind == "AD9910"

    @property
    def recurrence_mu(self) -> int:
        """The shortest time, in machine units, after which the tones' beat has its phase again.

        Only whole coarse cycles count. If the beat advances by p/q turns in a cycle, in lowest
        terms, it recurs after q cycles. Tones that share an AOM have p = 0 and q = 1.
        """
        period = Fraction(self.ref_period).limit_denominator(10**13)
        turns_per_cycle = COARSE_MU * period * Fraction(self.wiring.tone_gap)
        return COARSE_MU * turns_per_cycle.denominator

    @property
    def grid_mu(self) -> int:
        """A shot's pulses begin at a multiple of this, so that all shots have one beat phase.

        If the beat recurs too seldom to wait for, this is one coarse cycle, and the phase varies.
        """
        if self.recurrence_mu > COARSE_MU * _LONGEST_RECURRENCE:
            return COARSE_MU
        return self.recurrence_mu

    def outputs(self, kind: str) -> list[str]:
        """Return the names of our output devices of one class, in the order that programs index."""
        names = set()
        for channel in self.channels.values():
            for device in (channel.dds, channel.switch, channel.held):
                if device and device.kind == kind:
                    names.add(device.name)
        return sorted(names)

    def usable(self) -> "Survey":
        """Return this survey, or raise InputError with everything that is wrong."""
        if self.errors:
            raise InputError("the device database is unsuitable: " + "; ".join(self.errors))
        return self
