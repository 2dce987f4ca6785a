"""What all emulated drivers share."""

from typing import TYPE_CHECKING, Any

from modcool_artiq.emulator.cards.events import Event, burst
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated


class _NoSuchCall(NotEmulated, AttributeError):
    """Also an AttributeError, so that `hasattr` keeps working."""


class Unemulated:
    """A device that the emulator lacks. It can be created, and says so when it is used."""

    def __init__(self, dmgr: Any = None, name: str = "", **ignored: Any) -> None:
        self._name = name

    if not TYPE_CHECKING:

        def __getattr__(self, attribute: str) -> Any:
            name = vars(self).get("_name") or type(self).__name__
            raise _NoSuchCall(f"{name}.{attribute} is not emulated. {STAND_IN_ADVICE}")


class Driver(Unemulated):
    """A driver on the emulated crate.

    `__getattr__` slows every look-up on a driver, so the calls in a shot's loop make few of them.
    """

    def __init__(self, core: Any) -> None:
        self.core = core
        self._crate: Crate = core.crate
        self._timeline = self._crate.timeline

    def _emit(self, events: tuple[Event, ...], duration_mu: int, cost_mu: int = 0) -> int:
        """Submit events from the cursor on, and advance it; return the time of their end."""
        start_mu = self._timeline.now_mu
        self._crate.output(burst(events), start_mu, cost_mu)
        self._timeline.set_time_mu(start_mu + duration_mu)
        return start_mu + duration_mu
