"""The RTIO output queues: slack, lanes, sequence errors and back-pressure.

Each core device, a master or a satellite, deals its events out to a few queues, called lanes.
A lane takes only rising timestamps. ARTIQ calls this gateware the SED.

What a submission does depends only on what was submitted since the queues were last empty, and
on relative times. So each result is worked out event by event once, and then looked up.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.crate.inputs import Window

DEFAULT_LANES, MOST_LANES = 8, 32
# An event's target holds the number of its core device from this bit on. The master's is 0.
_DESTINATION_SHIFT = 24
# A burst, its start, the counter when the CPU begins to write it, and the cost of each event.
Submission = tuple[Burst, int, int, int]


class Limits(NamedTuple):
    """What a core device's gateware allows.

    An event must be more than `coarse_slack` cycles ahead of the counter. The writer waits while
    a lane holds `capacity` events. With event spreading, a lane that holds `watermark` events
    makes the next event go to the next lane.
    """

    coarse_slack: int
    capacity: int
    watermark: int


# A lane is a FIFO of 128 events, and its output register holds one more. A master counts only the
# FIFO when it sends events to a satellite. It also asks 300 mu of slack for the link, which is 36
# whole coarse cycles and a part.
_MASTER = Limits(coarse_slack=12, capacity=129, watermark=128)
_SATELLITE = Limits(coarse_slack=36, capacity=128, watermark=96)


@dataclass(slots=True)
class Distributor:
    """One core device's lanes, as the newest timestamps in each, and the lane last written."""

    limits: Limits
    lanes: list[list[int]]
    current: int = 0
    must_move_on: bool = False

    def copy(self) -> "Distributor":
        """Return a distributor that goes on from here without changing this one."""
        lanes = [lane[-self.limits.capacity :] for lane in self.lanes]
        return Distributor(self.limits, lanes, self.current, self.must_move_on)

    def take(self, time_mu: int) -> bool:
        """Put an event into the current lane or the next; return False for a sequence error."""
        index = self.current
        if self.must_move_on or not self._fits(index, time_mu):
            index = (index + 1) % len(self.lanes)
            if not self._fits(index, time_mu):
                return False
        self.lanes[index].append(time_mu)
        self.current = index
        return True

    def _fits(self, index: int, time_mu: int) -> bool:
        lane = self.lanes[index]
        return not lane or time_mu >> 3 > lane[-1] >> 3

    def holds_until_mu(self, count: int) -> int:
        """Return until when the current lane holds at least `count` events."""
        lane = self.lanes[self.current]
        return lane[-count] if len(lane) >= count else -1


@dataclass(slots=True)
class Outcome:
    """The result of a submission. Its events and `windows` keep the burst's own times."""

    lanes: "Lanes"
    elapsed_mu: int
    queued: Burst
    min_slack_mu: float
    out_of_sequence: tuple[Event, ...]
    late: Event | None
    windows: tuple[Window, ...] = ()


@dataclass(slots=True)
class Lanes:
    """The queues of all the core devices at a moment. Each device has `count` lanes.

    `horizon_mu` is the newest timestamp in any lane, and `outcomes` holds the results that are
    known from here. Times count from a coarse cycle in which the lanes were empty.
    """

    count: int = DEFAULT_LANES
    spreading: bool = False
    distributors: dict[int, Distributor] = field(default_factory=dict)
    horizon_mu: int = -1
    outcomes: dict[Submission, Outcome] = field(default_factory=dict)

    def emptied(self) -> "Lanes":
        """Return the same gateware with nothing queued and nothing remembered."""
        return Lanes(self.count, self.spreading)

    def _distributor(self, destination: int) -> Distributor:
        if destination in self.distributors:
            return self.distributors[destination].copy()
        limits = _SATELLITE if destination else _MASTER
        return Distributor(limits, [[] for _ in range(self.count)])

    def write(self, events: Burst, start_mu: int, began_mu: int, cost_mu: int) -> Outcome:
        """Work out what a submission does."""
        destinations = {target >> _DESTINATION_SHIFT for _, target, _ in events.events}
        written = {destination: self._distributor(destination) for destination in destinations}
        counter_mu, horizon_mu, min_slack_mu = began_mu, self.horizon_mu, float("inf")
        queued, out_of_sequence, late = [], [], None
        for event in events.events:
            time_mu = start_mu + event[0]
            distributor = written[event[1] >> _DESTINATION_SHIFT]
            limits = distributor.limits
            counter_mu += cost_mu
            min_slack_mu = min(min_slack_mu, time_mu - counter_mu)
            if time_mu >> 3 <= (counter_mu >> 3) + limits.coarse_slack:
                late = event
                break
            if not distributor.take(time_mu):
                out_of_sequence.append(event)
                continue
            queued.append(event)
            horizon_mu = max(horizon_mu, time_mu)
            if self.spreading:
                distributor.must_move_on = distributor.holds_until_mu(limits.watermark) > counter_mu
            counter_mu = max(counter_mu, distributor.holds_until_mu(limits.capacity))
        after = Lanes(self.count, self.spreading, {**self.distributors, **written}, horizon_mu)
        delivered = events if len(queued) == len(events.events) else burst(tuple(queued))
        return Outcome(
            after, counter_mu - began_mu, delivered, min_slack_mu, tuple(out_of_sequence), late
        )
