"""The end of a kernel from outside, as by Ctrl-C, a killed worker or a lost network."""

from typing import NoReturn

from modcool_artiq.emulator.cards.events import Burst


class Interruption:
    """Strikes when a kernel has written `events_left` more events and next uses the crate.

    A real kernel stops dead, but one in Python goes on to its `finally` clauses. So that those
    change nothing, every later use of the crate is struck too.
    """

    def __init__(self, events_left: int) -> None:
        self.events_left = events_left
        self.has_struck = False

    def strikes_within(self, events: Burst) -> bool:
        """Tell whether the kernel ends before these events are all written; if not, count them."""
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
        self.events_left, self.has_struck = 0, True
        raise ConnectionResetError("the kernel was cut off")
