"""The RTIO output queues: slack, lanes, sequence errors and back-pressure.

What a submission does depends only on what was submitted since the queues were last empty, and
on relative times. So each result is worked out event by event once, and then looked up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.crate.inputs import Window

LANES, DEPTH = 8, 128
# An event must be more than this many coarse cycles ahead of the counter.
MIN_COARSE_SLACK = 12
_MOST_STATES = 20_000


@dataclass(slots=True)
class _State:
    """The newest timestamps in each lane, relative to an origin, and the lane last written."""

    lanes: tuple[tuple[int, ...], ...] = ((),) * LANES
    current: int = 0
    horizon_mu: int = -1
    transitions: dict[tuple[Burst, int, int, int], "Outcome"] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Outcome:
    """The result of a submission. Its events and `windows` keep the burst's own times."""

    state: _State
    elapsed_mu: int
    queued: Burst
    min_slack_mu: float
    out_of_sequence: tuple[Event, ...]
    late: Event | None
    windows: tuple[Window, ...]


class Lanes:
    """The lane distributor and its FIFOs, with event spreading off, as ARTIQ ships.

    `windows` tells which input gates a burst opens and closes.
    """

    def __init__(self, windows: Callable[[Burst], tuple[Window, ...]]) -> None:
        self._windows = windows
        self._empty = self._state = _State()
        self._origin_mu = self._states = 0

    def clear(self) -> None:
        """Drop everything that is queued."""
        self._state = self._empty

    def submit(self, events: Burst, start_mu: int, counter_mu: int, event_cost_mu: int) -> Outcome:
        """Write a burst that starts at `start_mu`, beginning when the counter is `counter_mu`."""
        state, origin_mu = self._state, self._origin_mu
        began_mu = counter_mu - origin_mu
        if began_mu > state.horizon_mu:
            state, began_mu = self._empty, counter_mu & 7
            origin_mu = self._origin_mu = counter_mu - began_mu
        key = events, start_mu - origin_mu, began_mu, event_cost_mu
        try:
            outcome = state.transitions[key]
        except KeyError:
            outcome = state.transitions[key] = self._write(state, *key)
            self._states += 1
            if self._states > _MOST_STATES:
                self._empty, self._states = _State(), 0
        self._state = outcome.state
        return outcome

    def _write(
        self, state: _State, events: Burst, start_mu: int, began_mu: int, cost_mu: int
    ) -> Outcome:
        lanes = [list(lane) for lane in state.lanes]
        current, counter_mu, min_slack_mu = state.current, began_mu, float("inf")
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
        after = _State(
            tuple(
                old if len(old) == len(new) else tuple(new[-DEPTH:])
                for old, new in zip(state.lanes, lanes, strict=True)
            ),
            current,
            max((lane[-1] for lane in lanes if lane), default=-1),
        )
        delivered = events if len(queued) == len(events.events) else burst(tuple(queued))
        return Outcome(
            after,
            counter_mu - began_mu,
            delivered,
            min_slack_mu,
            tuple(out_of_sequence),
            late,
            self._windows(delivered),
        )
