"""Errors whose message alone tells a user what is wrong."""

import difflib
from collections.abc import Iterable


class ModcoolError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(ModcoolError, ValueError):
    """An argument, file or configuration is not acceptable."""


class ApparatusError(ModcoolError, RuntimeError):
    """The apparatus stopped a run: the ion is lost, a trigger is missing, or RTIO faults recur."""


def correction(name: object, names: list[str]) -> str:
    """Return " (did you mean 'x'?)" for the one of `names` most like `name`, or "" if none is."""
    close = difflib.get_close_matches(str(name), names, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def unknown(what: str, name: object, allowed: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `allowed`, with the likeliest correction.

    `what` is the kind of thing that was named, such as "mode". The caller raises the error.
    """
    names = list(allowed)
    hint = correction(name, names)
    return InputError(f"unknown {what} {name!r}{hint}; allowed: {', '.join(names) or 'none'}")
