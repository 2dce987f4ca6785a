"""The RTIO output queues: slack, sequence errors, and waiting for room.

Each core device, a master or a satellite, deals its events out to a few queues, called lanes. A
lane takes only rising timestamps. An event that fits neither the current lane nor the next is
dropped, which is a sequence error. ARTIQ calls this gateware the scalable event dispatcher (SED).

A burst is the events of one driver call or DMA trace, and a submission is the writing of one burst.
What a submission does depends only on what was submitted since the lanes were last empty, and on
relative times. So each result is worked out event by event once, and is then looked up.

The counter is the present time, and an event's slack is its timestamp minus the counter. Times are
in machine units, of which 8 make a coarse cycle. Event spreading is ARTIQ's option to move on to
the next lane when the current one is nearly full.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.cards.rtio import CHANNEL_SHIFT, COARSE_MU, DESTINATION_SHIFT
from modcool_artiq.emulator.crate.inputs import Window

# The default and the largest value of `sed_lanes` in a crate's system description.
DEFAULT_LANES = 8
MOST_LANES = 32
# destination = target >> 24. That is the number of the core device to which an event goes.
_TARGET_DESTINATION_SHIFT = CHANNEL_SHIFT + DESTINATION_SHIFT
_MASTER_DESTINATION = 0
# A time before every other, since the times in the lanes count from zero.
_LONG_AGO_MU = -1

# The arguments of `Lanes.write`.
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


# A lane is a FIFO of 128 events, and its output register holds one more.
_MASTER = Limits(coarse_slack=12, capacity=129, watermark=128)
# A master counts only the FIFO when it sends events to a satellite. It also asks 300 mu of slack
# for the link, which is 36 whole coarse cycles and a part.
_SATELLITE = Limits(coarse_slack=36, capacity=128, watermark=96)


@dataclass(slots=True)
class Distributor:
    """One core device's lanes, each as a list of its newest timestamps.

    `current` is the index of the lane that was last written. Event spreading sets `must_move_on`
    when that lane is nearly full.
    """

    limits: Limits
    lanes: list[list[int]]
    current: int = 0
    must_move_on: bool = False

    def copy(self) -> "Distributor":
        """Return a distributor that goes on from here without changing this one."""
        lanes = [lane[-self.limits.capacity :] for lane in self.lanes]
        return Distributor(self.limits, lanes, self.current, self.must_move_on)

    def take(self, time_mu: int) -> bool:
        """Put an event into the current lane or the next. Return False if it fits neither."""
        index = self.current
        if self.must_move_on or not self._fits(index, time_mu):
            index = (index + 1) % len(self.lanes)
            if not self._fits(index, time_mu):
                return False
        self.lanes[index].append(time_mu)
        self.current = index
        return True

    def _fits(self, index: int, time_mu: int) -> bool:
        """Tell whether a time is in a later coarse cycle than all that a lane has taken."""
        lane = self.lanes[index]
        return not lane or time_mu // COARSE_MU > lane[-1] // COARSE_MU

    def holds_until_mu(self, count: int) -> int:
        """Return the time until which the current lane holds at least `count` events.

        Events leave at their timestamps, so this is the timestamp of the `count`-th newest.
        """
        lane = self.lanes[self.current]
        return lane[-count] if len(lane) >= count else _LONG_AGO_MU


@dataclass(slots=True)
class SubmissionResult:
    """What a submission does. Its events and windows have times from the start of the burst."""

    lanes: "Lanes"  # The lanes afterwards.
    elapsed_mu: int  # The time that the writing takes, with any waiting for room.
    queued: Burst  # The events that will fire. The submitted burst itself if all will.
    min_slack_mu: float
    out_of_sequence: tuple[Event, ...]  # The events that are dropped with a sequence error.
    late: Event | None  # The event that underflows. No later one is written.
    windows: tuple[Window, ...] = ()  # What the queued events do to the inputs' gates.


@dataclass(slots=True)
class Lanes:
    """The queues of all the core devices at one moment. Each device has `count` lanes.

    `distributors` holds the lanes of each device that has been written to, by its number.
    `horizon_mu` is the newest timestamp in any lane. `results` holds what the submissions that
    have been made from this state did. Times count from a coarse cycle in which all were empty.
    """

    count: int = DEFAULT_LANES
    spreading: bool = False
    distributors: dict[int, Distributor] = field(default_factory=dict)
    horizon_mu: int = _LONG_AGO_MU
    results: dict[Submission, SubmissionResult] = field(default_factory=dict)

    def emptied(self) -> "Lanes":
        """Return the same gateware with nothing queued and nothing remembered."""
        return Lanes(self.count, self.spreading)

    def write(self, events: Burst, start_mu: int, began_mu: int, cost_mu: int) -> SubmissionResult:
        """Work out what writing a burst would do, without changing these lanes.

        The burst starts at `start_mu`. The counter is at `began_mu` when the writing begins, and
        each event takes `cost_mu` to write.
        """
        destinations = {target >> _TARGET_DESTINATION_SHIFT for _, target, _ in events.events}
        changed = {destination: self._copy_of(destination) for destination in destinations}
        counter_mu = began_mu
        horizon_mu = self.horizon_mu
        min_slack_mu = math.inf
        queued = []
        out_of_sequence = []
        late = None
        for event in events.events:
            offset_mu, target, _ = event
            time_mu = start_mu + offset_mu
            distributor = changed[target >> _TARGET_DESTINATION_SHIFT]
            limits = distributor.limits
            counter_mu += cost_mu
            min_slack_mu = min(min_slack_mu, time_mu - counter_mu)
            if time_mu // COARSE_MU - counter_mu // COARSE_MU <= limits.coarse_slack:
                late = event
                break
            if not distributor.take(time_mu):
                out_of_sequence.append(event)
                continue
            queued.append(event)
            horizon_mu = max(horizon_mu, time_mu)
            if self.spreading:
                distributor.must_move_on = distributor.holds_until_mu(limits.watermark) > counter_mu
            # The writer waits while the lane is full.
            counter_mu = max(counter_mu, distributor.holds_until_mu(limits.capacity))
        return SubmissionResult(
            lanes=Lanes(self.count, self.spreading, self.distributors | changed, horizon_mu),
            elapsed_mu=counter_mu - began_mu,
            queued=events if len(queued) == len(events.events) else burst(tuple(queued)),
            min_slack_mu=min_slack_mu,
            out_of_sequence=tuple(out_of_sequence),
            late=late,
        )

    def _copy_of(self, destination: int) -> Distributor:
        """Return a copy of one core device's lanes, which may be changed."""
        if destination in self.distributors:
            return self.distributors[destination].copy()
        limits = _MASTER if destination == _MASTER_DESTINATION else _SATELLITE
        return Distributor(limits, [[] for _ in range(self.count)])
