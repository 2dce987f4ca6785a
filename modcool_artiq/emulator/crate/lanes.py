"""The RTIO output queues: slack, lanes, sequence errors and back-pressure.

What a submission does depends only on what was submitted since the queues were last empty, and
on relative times. So each result is worked out event by event once, and then looked up.
"""

from dataclasses import dataclass, field

from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.crate.inputs import Window

LANES, DEPTH = 8, 128
# An event must be more than this many coarse cycles ahead of the counter.
MIN_COARSE_SLACK = 12
# A burst, its start, the counter when the CPU begins to write it, and the cost of each event.
Submission = tuple[Burst, int, int, int]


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
    """The lane distributor and its FIFOs at a moment, with event spreading off, as ARTIQ ships.

    It holds each lane's newest timestamps, the newest of all, the lane last written, and the
    `outcomes` known from here. Times count from a coarse cycle in which the lanes were empty.
    """

    timestamps: tuple[tuple[int, ...], ...] = ((),) * LANES
    horizon_mu: int = -1
    current: int = 0
    outcomes: dict[Submission, Outcome] = field(default_factory=dict)

    def write(self, events: Burst, start_mu: int, began_mu: int, cost_mu: int) -> Outcome:
        """Work out what a submission does."""
        lanes = [list(lane) for lane in self.timestamps]
        current, counter_mu, min_slack_mu = self.current, began_mu, float("inf")
        queued, out_of_sequence, late = [], [], None
        for event in events.events:
            time_mu = start_mu + event[0]
            coarse = time_mu >> 3
            counter_mu += cost_mu
            if time_mu - counter_mu < min_slack_mu:
                min_slack_mu = time_mu - counter_mu
            if coarse <= (counter_mu >> 3) + MIN_COARSE_SLACK:
                late = event
                break
            lane = lanes[current]
            if lane and coarse <= lane[-1] >> 3:
                lane = lanes[(current + 1) % LANES]
                if lane and coarse <= lane[-1] >> 3:
                    out_of_sequence.append(event)
                    continue
                current = (current + 1) % LANES
            lane.append(time_mu)
            queued.append(event)
            if len(lane) >= DEPTH:  # The writer waits until a full lane has room again.
                counter_mu = max(counter_mu, lane[-DEPTH])
        timestamps, horizon_mu = list(self.timestamps), self.horizon_mu
        for index, lane in enumerate(lanes):
            if len(lane) > len(timestamps[index]):
                timestamps[index], horizon_mu = tuple(lane[-DEPTH:]), max(horizon_mu, lane[-1])
        after = Lanes(tuple(timestamps), horizon_mu, current)
        delivered = events if len(queued) == len(events.events) else burst(tuple(queued))
        return Outcome(
            after, counter_mu - began_mu, delivered, min_slack_mu, tuple(out_of_sequence), late
        )
