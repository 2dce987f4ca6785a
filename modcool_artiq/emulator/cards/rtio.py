"""The numbers that make up an event of RTIO, which is ARTIQ's real-time input and output.

Times are in machine units (mu), which are usually nanoseconds. An output event has a time, a target
and 32 bits of data. The target holds a channel, and an address that says what the data are for.
"""

# RTIO's logic runs on a coarse clock, with this many machine units in a cycle. It is the
# `ref_multiplier` of ARTIQ's core.py.
COARSE_MU = 8
# `time_mu & COARSE_MASK` is the start of the coarse cycle in which a time lies.
COARSE_MASK = -COARSE_MU

# A target is `channel << CHANNEL_SHIFT | address`, as in all of ARTIQ's drivers.
CHANNEL_SHIFT = 8
ADDRESS_MASK = 0xFF
# destination = channel >> 16. A destination is the number of the core device that has the channel:
# 0 for the master, and 1 or more for a DRTIO satellite.
DESTINATION_SHIFT = 16

WORD_BITS = 32
WORD_MASK = 0xFFFF_FFFF

# The addresses of a TTL channel, from ARTIQ's ttl.py. A TTLOut has only the first.
LEVEL = 0
OUTPUT_ENABLE = 1
SENSITIVITY = 2  # The data choose the edges that are timestamped from now on.
SAMPLE = 3  # This sets the sensitivity too, and also reports the line's present level.
# The sensitivities.
NO_EDGES = 0
RISING_EDGES = 1
FALLING_EDGES = 2
BOTH_EDGES = 3

# The bits of an EdgeCounter's data, which are the CONFIG_ values of ARTIQ's edge_counter.py.
COUNT_RISING = 0b0001
COUNT_FALLING = 0b0010
SEND_COUNT = 0b0100
RESET_COUNT = 0b1000


def target_of(channel: int, address: int) -> int:
    """Return the target of an event for this address of a channel."""
    return channel << CHANNEL_SHIFT | address


def split_target(target: int) -> tuple[int, int]:
    """Return the channel and the address in an event's target."""
    return target >> CHANNEL_SHIFT, target & ADDRESS_MASK


def low_bits(value: int, count: int) -> int:
    """Return the lowest `count` bits of a value."""
    return value & ((1 << count) - 1)


def signed(value: int, bits: int = WORD_BITS) -> int:
    """Wrap a value as a kernel's signed integer of that width does.

    For example, `signed(0xFFFF_FFFF)` is −1.
    """
    half = 1 << (bits - 1)
    return (value + half) % (2 * half) - half
