"""Charge a kernel that runs as Python for its remote procedure calls (RPCs) to the host.

In Python, such a call is an ordinary one and takes no emulated time. So while a kernel runs, each
host method that it names is wrapped in a function which first lets the time of an RPC pass.
"""

import functools
import inspect
from collections.abc import Callable

from modcool_artiq.emulator.crate.crate import Crate


class HostCalls:
    """The wrapped host methods of the kernel that is running.

    `in_progress` is true while one of them runs, which means that the code is on the host.
    """

    def __init__(self, crate: Crate) -> None:
        self._crate = crate
        self.in_progress = False
        self._wrapped: list[tuple[object, str]] = []  # Each is an object and a method's name.

    def wrap(self, kernel_body: Callable[..., object], owner: object) -> None:
        """Wrap those host methods of `owner` whose names occur in the code of a kernel."""
        for name in kernel_body.__code__.co_names:
            seconds = self._cost_of(owner, name)
            if seconds is not None:
                setattr(owner, name, functools.partial(self._call, getattr(owner, name), seconds))
                self._wrapped.append((owner, name))

    def unwrap_all(self) -> None:
        """Give every object its own methods back."""
        while self._wrapped:
            owner, name = self._wrapped.pop()
            delattr(owner, name)

    def _cost_of(self, owner: object, name: str) -> float | None:
        """Return the seconds that calling `owner.name` takes, or None if it needs no wrapper."""
        method = inspect.getattr_static(type(owner), name, None)
        if not inspect.isfunction(method):
            return None
        # A wrapper is kept in the object's own dictionary, where it hides the class's method.
        if not hasattr(owner, "__dict__") or name in vars(owner):
            return None
        # ARTIQ's decorators note here where a function runs. An undecorated method runs on the
        # host.
        marker = getattr(method, "artiq_embedded", None)
        if marker is None:
            return self._crate.speeds.rpc
        if marker.core_name or marker.portable:
            return None
        if "async" in marker.flags:
            return self._crate.speeds.async_rpc
        return self._crate.speeds.rpc

    def _call(
        self, method: Callable[..., object], seconds: float, /, *args: object, **kwargs: object
    ) -> object:
        """Let an RPC's `seconds` of emulated time pass, and then call a host method."""
        if self.in_progress:  # One host method is calling another, which is no RPC.
            return method(*args, **kwargs)
        self._crate.spend(seconds)
        self.in_progress = True
        try:
            return method(*args, **kwargs)
        finally:
            self.in_progress = False
