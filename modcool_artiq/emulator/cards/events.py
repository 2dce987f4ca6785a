"""RTIO output events, in bursts that are shared between equal submissions."""

import functools
from dataclasses import dataclass

# Time in machine units, target (channel << 8 | address), and 32 bits of data.
Event = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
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
