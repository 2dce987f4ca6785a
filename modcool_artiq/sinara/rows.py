"""The rows of a program, and the SPI transfers into which a DDS write is taken apart.

A program is a list of rows, each of which is one switch edge or one step of a DDS write. RTIO deals
events out to a few queues, called lanes, each of which takes only rising times. So it drops an
event that is written after too many later ones, and with ARTIQ's event spreading on, a few are too
many. ARTIQ's `set_mu` writes up to 16 events over 2.7 µs in one call, so a switch's edge in that
time could only be written out of order. A program therefore holds the single steps of each write,
which make the same events as `set_mu`, and edges take their place between them.

Times are in machine units, of which 8 make a coarse cycle.
"""

from collections import Counter
from typing import NamedTuple

from modcool_artiq.model.timing import COARSE_MU

# The class of a row's device.
TTL_OUT, TTL_INOUT, AD9910, AD9912 = range(4)
# What a row does to a switch. Closing it lets its beam through, and opening it blocks the beam.
OPEN, CLOSE = range(2)
# What a row does to a DDS: it sends 8, 16 or 32 bits, or it pulses IO_UPDATE. SEND_LAST_32 also
# ends the transfer. Only the kernel knows which profile an AD9910 is playing, so it makes the
# instruction that selects that one.
SEND_8, SEND_16, SEND_32, SEND_LAST_32, SELECT_PROFILE, IO_UPDATE = range(2, 8)


class Row(NamedTuple):
    """One step of a program, for the `device` with that index among those of its class.

    For a switch, `low` is the TTL's level, 0 or 1. For a DDS, the SPI word is `high << 16 | low`,
    and is sent from its top bit down. It is kept in halves, since a kernel's integers are signed.
    """

    time_mu: int
    device_class: int
    device: int
    step: int
    high: int = 0
    low: int = 0

    @property
    def is_switch(self) -> bool:
        """Whether this is a switch's edge."""
        return self.device_class in (TTL_OUT, TTL_INOUT)

    @property
    def events(self) -> int:
        """The number of RTIO events. A DDS step has two, in consecutive coarse cycles."""
        return 1 if self.is_switch else 2

    @property
    def cycle(self) -> int:
        """The coarse cycle in which the row begins."""
        return self.time_mu // COARSE_MU

    def order(self) -> tuple[int, bool, int]:
        """Return the key by which sorted rows never make an event go back a coarse cycle.

        Within a cycle the switches come first, since a DDS step ends in the next cycle.
        """
        return self.cycle, not self.is_switch, self.time_mu


# A kernel gets all rows as one flat list. ROW is the number of integers in a row, and the rest are
# their offsets: row n has its step at `words[n * ROW + STEP]`.
ROW = len(Row._fields)
TIME, DEVICE_CLASS, DEVICE_INDEX, STEP, HIGH, LOW = range(ROW)

# Each event of one coarse cycle needs a lane of its own, and a crate may have as few as this.
FEWEST_LANES = 4


def in_order(rows: list[Row]) -> list[Row]:
    """Sort rows as they must be written, delaying any switch edge whose cycle is full.

    A coarse cycle is full when it has FEWEST_LANES events.
    """
    events: Counter[int] = Counter()
    for row in rows:
        if not row.is_switch:
            events[row.cycle] += 1
            events[row.cycle + 1] += 1
    placed = []
    for row in sorted(rows, key=Row.order):
        if row.is_switch:
            while events[row.cycle] >= FEWEST_LANES:
                row = row._replace(time_mu=row.time_mu + COARSE_MU)
            events[row.cycle] += 1
        placed.append(row)
    return sorted(placed, key=Row.order)


# The machine units that a step takes, with the SPI clock of ARTIQ's drivers.
_STEP_MU = {SEND_8: 160, SELECT_PROFILE: 160, SEND_16: 288, SEND_32: 544, SEND_LAST_32: 544}
_IO_UPDATE_MU = {AD9910: 8, AD9912: 16}

# The AD9910's control register 1, with the bits for a three-wire port and for clearing the
# phase accumulator at each IO_UPDATE.
_CFR1 = 0x0000
_THREE_WIRE = 1 << 1
_AUTOCLEAR = 1 << 13
# The AD9912's instruction that streams its phase word and then its frequency word.
_AD9912_TUNING = 0x61AD


class Write(NamedTuple):
    """A DDS write as its steps in order. Each has a `Row`'s `step`, `high` and `low`."""

    device_class: int
    steps: tuple[tuple[int, int, int], ...]

    def _times_mu(self) -> list[int]:
        """Return the start of each step, and then the end of the last."""
        times_mu = [0]
        for step, _, _ in self.steps:
            length_mu = _IO_UPDATE_MU[self.device_class] if step == IO_UPDATE else _STEP_MU[step]
            times_mu.append(times_mu[-1] + length_mu)
        return times_mu

    def timing_mu(self) -> tuple[int, int]:
        """Return the times from the write's start to its IO_UPDATE, and until the bus is free."""
        times_mu = self._times_mu()
        return times_mu[self.steps.index((IO_UPDATE, 0, 0))], times_mu[-1]

    def rows(self, start_mu: int, device: int) -> list[Row]:
        """Return the rows that make this write to the DDS with that index."""
        return [
            Row(start_mu + time_mu, self.device_class, device, *step)
            for time_mu, step in zip(self._times_mu(), self.steps, strict=False)
        ]


def _set_cfr1(bits: int) -> tuple[tuple[int, int, int], ...]:
    """Return the steps that set an AD9910's CFR1 to a three-wire port and these further `bits`."""
    return (SEND_8, _CFR1, 0), (SEND_LAST_32, 0, _THREE_WIRE | bits)


def ad9910_write(
    frequency_word: int = 0, phase_word: int = 0, amplitude_word: int = 0, restart: bool = False
) -> Write:
    """Set an AD9910's frequency, phase and amplitude words; `restart` also clears its phase."""
    steps = (
        (SELECT_PROFILE, 0, 0),
        (SEND_32, amplitude_word, phase_word),
        (SEND_LAST_32, frequency_word >> 16, frequency_word & 0xFFFF),
        (IO_UPDATE, 0, 0),
    )
    if restart:
        return Write(AD9910, (*_set_cfr1(_AUTOCLEAR), *steps, *_set_cfr1(0)))
    return Write(AD9910, steps)


def ad9912_write(frequency_word: int = 0) -> Write:
    """Set an AD9912's frequency word of 48 bits, with a phase of zero."""
    steps = (
        (SEND_16, _AD9912_TUNING, 0),
        (SEND_32, 0, frequency_word >> 32),
        (SEND_LAST_32, frequency_word >> 16 & 0xFFFF, frequency_word & 0xFFFF),
        (IO_UPDATE, 0, 0),
    )
    return Write(AD9912, steps)
