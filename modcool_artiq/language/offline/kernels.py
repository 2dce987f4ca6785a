"""ARTIQ's kernel decorators, timeline calls and exceptions, for machines without ARTIQ."""

import functools
import textwrap
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class TerminationRequested(Exception):
    """The scheduler asks the experiment to stop."""


class RTIOUnderflow(Exception):
    """An output event was submitted too late."""


class RTIOOverflow(Exception):
    """An input FIFO was full, and events were lost."""


class DMAError(Exception):
    """A DMA trace or handle was misused."""


class CacheError(Exception):
    """A kernel tried to replace a row of the core's cache that it has read."""


@dataclass(frozen=True)
class _Embedding:
    """Where a function runs, under the field names that ARTIQ gives its own marker."""

    function: Callable[..., Any]
    core_name: str | None = None
    portable: bool = False
    forbidden: bool = False
    flags: Collection[str] = ()


def _marked(function: F, embedding: _Embedding) -> F:
    """Note on a function where it runs, in the attribute that ARTIQ's decorators use."""
    function.artiq_embedded = embedding  # type: ignore[attr-defined]
    return function


def kernel(arg: Any = None, flags: Collection[str] = ()) -> Any:
    """Run a method on `self.core`, or on the core attribute that `arg` names."""
    core_name = arg if isinstance(arg, str) else "core"

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def on_core(*args: Any, **kwargs: Any) -> Any:
            return getattr(args[0], core_name).run(on_core, args, kwargs)

        return _marked(cast(F, on_core), _Embedding(function, core_name, flags=flags))

    return decorate(arg) if callable(arg) else decorate


def portable(arg: Any = None, flags: Collection[str] = ()) -> Any:
    """Mark a function that runs wherever its caller does."""
    if arg is None:
        return functools.partial(portable, flags=flags)
    return _marked(arg, _Embedding(arg, portable=True, flags=flags))


def rpc(arg: Any = None, flags: Collection[str] = ()) -> Any:
    """Mark a function that runs on the host; with the flag "async" a kernel does not wait."""
    if arg is None:
        return functools.partial(rpc, flags=flags)
    return _marked(arg, _Embedding(arg, flags=flags))


def host_only(function: F) -> F:
    """Mark a function that kernels must not call."""
    return _marked(function, _Embedding(function, forbidden=True))


def kernel_from_string(
    parameters: Sequence[str | tuple[str, str]], body_code: str, decorator: Any = kernel
) -> Any:
    """Make a kernel whose body is the text `body_code`, and which sees no globals.

    Each parameter is a name, or a (name, type) pair of strings.
    """
    names = ", ".join(item if isinstance(item, str) else ": ".join(item) for item in parameters)
    scope: dict[str, Any] = {}
    exec(f"def from_string({names}):\n{textwrap.indent(body_code, '    ')}", scope)
    return decorator(scope["from_string"])


class _NoTimeline:
    """Stands in for the time manager until a kernel runs."""

    def __getattr__(self, name: str) -> Any:
        raise NotImplementedError("the timeline exists only while a kernel runs")


_timeline: Any = _NoTimeline()


def set_time_manager(time_manager: Any) -> None:
    """Direct the timeline calls to `time_manager`."""
    global _timeline
    _timeline = time_manager


def now_mu() -> int:
    """Return the timeline cursor in machine units."""
    return _timeline.get_time_mu()


def at_mu(time: int) -> None:
    """Put the cursor at `time` machine units."""
    _timeline.set_time_mu(time)


def delay_mu(duration: int) -> None:
    """Advance the cursor by `duration` machine units."""
    _timeline.take_time_mu(duration)


def delay(duration: float) -> None:
    """Advance the cursor by `duration` seconds."""
    _timeline.take_time(duration)


@dataclass(frozen=True)
class _TimingBlock:
    """A `with` block that calls the time manager's method `opener`, and `exit` at its end."""

    opener: str

    def __enter__(self) -> None:
        getattr(_timeline, self.opener)()

    def __exit__(self, *exception: object) -> None:
        _timeline.exit()


parallel = _TimingBlock("enter_parallel")
sequential = _TimingBlock("enter_sequential")
