"""RTIO output events, and bursts of them.

A burst is the events that one driver call or one DMA trace submits. Equal bursts are made the same
object, so the crate can cheaply look up what a burst did the last time.
"""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass

# The sizes of the caches below trade memory against working a burst out again.
_CACHED_BURSTS = 8192
_CACHED_JOINS_AND_SPLITS = 2048

# An event's time in machine units, its target (channel << 8 | address), and its data.
Event = tuple[int, int, int]


@dataclass(frozen=True, eq=False, slots=True)
class Burst:
    """Events in the order of their submission, with times that count from the burst's start.

    `first_mu` and `last_mu` are the earliest and the latest of those times. Bursts are compared by
    identity, so make them with `burst`.
    """

    events: tuple[Event, ...]
    first_mu: int
    last_mu: int


# A list of (start time in machine units, burst) pairs.
Bursts = list[tuple[int, Burst]]


@functools.lru_cache(maxsize=_CACHED_BURSTS)
def burst(events: tuple[Event, ...]) -> Burst:
    """Return the burst of these events. Equal events give the same object."""
    times = [time_mu for time_mu, _, _ in events]
    return Burst(events, min(times, default=0), max(times, default=0))


@functools.lru_cache(maxsize=_CACHED_JOINS_AND_SPLITS)
def joined(bursts: tuple[tuple[int, Burst], ...]) -> Burst:
    """Return the one burst that these (start time, burst) pairs make, in their order."""
    return burst(tuple(_all_events(bursts, 0)))


@functools.lru_cache(maxsize=_CACHED_JOINS_AND_SPLITS)
def parted(events: Burst, time_mu: int) -> tuple[Burst, Burst]:
    """Split a burst into the events before `time_mu`, and the others.

    `time_mu` counts from the burst's start, and so do the times in both halves.
    """
    early = tuple(event for event in events.events if event[0] < time_mu)
    late = tuple(event for event in events.events if event[0] >= time_mu)
    return burst(early), burst(late)


def in_order(bursts: Bursts, origin_mu: int) -> list[Event]:
    """Return the events of bursts whose start times count from `origin_mu`, sorted by time."""
    return sorted(_all_events(bursts, origin_mu), key=operator.itemgetter(0))


def _all_events(bursts: Iterable[tuple[int, Burst]], origin_mu: int) -> list[Event]:
    """Return the bursts' events, each with `origin_mu` and its burst's start added to its time."""
    return [
        (origin_mu + start_mu + time_mu, target, data)
        for start_mu, events in bursts
        for time_mu, target, data in events.events
    ]
