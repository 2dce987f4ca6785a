"""What all emulated drivers share: a way to send events, and a way to refuse what they lack."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn, TypeVar

from modcool_artiq.emulator.cards.events import Event, burst
from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated

if TYPE_CHECKING:
    from modcool_artiq.emulator.drivers.core import Core

DriverClass = TypeVar("DriverClass", bound=type)


class _NoSuchCall(NotEmulated, AttributeError):
    """This is also an AttributeError, so that `hasattr` keeps working."""


def _refuse(device: object, attribute: str) -> NoReturn:
    """Raise the error for an attribute of a device that is not emulated."""
    name = vars(device).get("_name") or type(device).__name__
    raise _NoSuchCall(f"{name}.{attribute} is not emulated. {STAND_IN_ADVICE}")


class Unemulated:
    """A device that the emulator lacks, or emulates only in part.

    Asking for any attribute that it does not have raises NotEmulated.
    """

    def __init__(self, dmgr: object = None, name: str = "", **ignored: object) -> None:
        self._name = name

    if not TYPE_CHECKING:  # A type checker should still find a misspelt attribute.
        __getattr__ = _refuse


def lacking(names: str) -> Callable[[DriverClass], DriverClass]:
    """Make a driver raise NotEmulated for these attributes of ARTIQ's, listed with spaces.

    The drivers that run in every shot use this, since `Unemulated` slows every call of a method.
    """

    def decorate(driver: DriverClass) -> DriverClass:
        for name in names.split():
            setattr(driver, name, property(functools.partial(_refuse, attribute=name)))
        return driver

    return decorate


class Driver:
    """A driver on the emulated crate."""

    def __init__(self, core: "Core") -> None:
        self.core = core
        self._crate = core.crate
        self._timeline = core.crate.timeline

    def _emit(self, events: tuple[Event, ...], duration_mu: int, cost_mu: int = 0) -> int:
        """Submit events from the cursor on, advance it by `duration_mu`, and return that time.

        An event is (time from the cursor, target, data), with times in machine units. Each costs
        the CPU `cost_mu`, or the usual time if that is 0.
        """
        start_mu = self._timeline.now_mu
        self._crate.output(burst(events), start_mu, cost_mu)
        self._timeline.set_time_mu(start_mu + duration_mu)
        return start_mu + duration_mu
