"""Faults that a test can inject: a CPU that is held up, and a kernel that is cut off."""

from dataclasses import dataclass
from typing import NoReturn

from modcool_artiq.emulator.cards.events import Burst


@dataclass(slots=True)
class Stalls:
    """The machine units that the CPU will lose before its next output, and before its next input.

    It writes `events_first` more output events before it loses `output_mu`.
    """

    output_mu: int = 0
    input_mu: int = 0
    events_first: int = 0


class Interruption:
    """The end of a kernel from outside, as by Ctrl-C, a killed worker or a lost network.

    It strikes when the kernel has written `events_left` more events and next uses the crate. A real
    kernel stops dead, but one in Python goes on to its `finally` clauses. Every later use of the
    crate is therefore struck too, so that those clauses change nothing.
    """

    def __init__(self, events_left: int) -> None:
        self.events_left = events_left
        self.has_struck = False

    def strikes_within(self, events: Burst) -> bool:
        """Tell whether the kernel ends before these events are all written.

        If it does not, take their number off `events_left`.
        """
        if self.has_struck:
            self.strike()
        if len(events.events) > self.events_left:
            return True
        self.events_left -= len(events.events)
        return False

    def strike_if_due(self) -> None:
        """End the kernel if it may write no more events."""
        if self.events_left == 0:
            self.strike()

    def strike(self) -> NoReturn:
        """End the kernel, with the error that the host gets from a broken connection."""
        self.events_left = 0
        self.has_struck = True
        raise ConnectionResetError("the kernel was cut off")
