"""What all emulated drivers share."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from modcool_artiq.emulator.cards.events import Event, burst
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated

Class = TypeVar("Class", bound=type)


class _NoSuchCall(NotEmulated, AttributeError):
    """Also an AttributeError, so that `hasattr` keeps working."""


def _refuse(device: object, attribute: str) -> NoReturn:
    name = vars(device).get("_name") or type(device).__name__
    raise _NoSuchCall(f"{name}.{attribute} is not emulated. {STAND_IN_ADVICE}")


class Unemulated:
    """A device that the emulator lacks, or has only a part of. It says so when the rest is used."""

    def __init__(self, dmgr: Any = None, name: str = "", **ignored: Any) -> None:
        self._name = name

    if not TYPE_CHECKING:
        __getattr__ = _refuse


def lacking(names: str) -> Callable[[Class], Class]:
    """Make a driver say that these attributes of ARTIQ's are not emulated.

    This is for the drivers of a shot's loop, since `Unemulated` slows every look-up of a method.
    """

    def decorate(driver: Class) -> Class:
        for name in names.split():
            setattr(driver, name, property(functools.partial(_refuse, attribute=name)))
        return driver

    return decorate


class Driver:
    """A driver on the emulated crate."""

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
