"""RTIO output events, in bursts that are shared between equal submissions."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass

# Time in machine units, target (channel << 8 | address), and 32 bits of data.
Event = tuple[int, int, int]


@dataclass(frozen=True, eq=False, slots=True)
class Burst:
    """Events in the order of submission, timed from the burst's start. Compared by identity."""

    events: tuple[Event, ...]
    first_mu: int
    last_mu: int


@functools.lru_cache(maxsize=8192)
def burst(events: tuple[Event, ...]) -> Burst:
    """Return the burst of these events: the same object each time, so results can be reused."""
    times = [event[0] for event in events] or [0]
    return Burst(events, min(times), max(times))


# Bursts, each with its start time.
Bursts = list[tuple[int, Burst]]


def _timed(bursts: Iterable[tuple[int, Burst]], origin_mu: int) -> list[Event]:
    return [
        (origin_mu + start_mu + time_mu, target, data)
        for start_mu, events in bursts
        for time_mu, target, data in events.events
    ]


@functools.lru_cache(maxsize=2048)
def joined(bursts: tuple[tuple[int, Burst], ...]) -> Burst:
    """Return the one burst that these make, in their order."""
    return burst(tuple(_timed(bursts, 0)))


@functools.lru_cache(maxsize=2048)
def parted(events: Burst, time_mu: int) -> tuple[Burst, Burst]:
    """Return the bursts of the events before `time_mu`, and of the others."""
    early = tuple(event for event in events.events if event[0] < time_mu)
    return burst(early), burst(tuple(event for event in events.events if event[0] >= time_mu))


def in_order(bursts: Bursts, origin_mu: int) -> list[Event]:
    """Return the events of bursts whose times count from `origin_mu`, sorted by time."""
    return sorted(_timed(bursts, origin_mu), key=operator.itemgetter(0))


@dataclass(frozen=True)
class Speeds:
    """Seconds that the core device takes. Most defaults are the limits in ARTIQ's own tests."""

    event: float = 480e-9
    dds_set_mu: float = 11e-6
    dds_set: float = 70e-6
    dma_record_event: float = 11e-6
    dma_playback_event: float = 195e-9  # As measured on Kasli.
    dma_playback_call: float = 1.8e-6
    rpc: float = 3.5e-3
    kernel_start: float = 0.5
    eeprom_read: float = 27e-3  # 15 I²C bytes of 9 bits, at 200 µs a bit.
    # ARTIQ states no figure for these.
    dma_lookup: float = 50e-6
    input_event: float = 1e-6
    async_rpc: float = 0.5e-3
