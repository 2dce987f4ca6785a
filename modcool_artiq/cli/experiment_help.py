"""An experiment's arguments, listed for `modcool run NAME --help`."""

import inspect
import textwrap
from typing import Any

from modcool_artiq.errors import InputError

WIDTH, _INDENT = 78, " " * 24


class _Examiner:
    """Stands in for ARTIQ's managers while `build` runs, as a master's repository scan does."""

    def __init__(self) -> None:
        self.groups: dict[str, list[str]] = {"": []}

    def get(self, key: str, *details: Any, **_: Any) -> Any:
        if len(details) < 3:  # A device or a dataset is wanted.
            return None
        processor, group, tooltip = details
        try:
            default = processor.default()
        except Exception:
            default = None
        self.groups.setdefault(group or "", []).extend(_lines(key, default, processor, tooltip))
        return default

    def get_device_db(self) -> dict[str, Any]:
        return {}


def _lines(name: str, default: Any, processor: Any, tooltip: str | None) -> list[str]:
    allowed = ""
    low, high = (getattr(processor, end, None) for end in ("min", "max"))
    if choices := getattr(processor, "choices", None):
        allowed = "one of " + ", ".join(map(str, choices))
    elif low is not None and high is not None:
        allowed = f"{low:g} to {high:g}"
    if hasattr(default, "describe"):  # A scan.
        default = "{ty}".format_map(default.describe())
    shown = "(no default)" if default is None else default if default != "" else "''"
    start = f"  {name}={shown:g}" if isinstance(shown, float) else f"  {name}={shown}"
    words = "; ".join(filter(None, [tooltip, allowed]))
    lines = textwrap.wrap(words, WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)
    if lines and len(start) < len(_INDENT) - 1:
        start += lines.pop(0)[len(start) :]
    return [start, *lines]


def describe(experiment: type) -> str:
    """Return what an experiment does, and each of its arguments with its default."""
    examiner = _Examiner()
    try:
        experiment((examiner, examiner, examiner, {}))
    except Exception as error:
        if not any(examiner.groups.values()):
            name = experiment.__name__
            raise InputError(f"{name} cannot be built without its devices: {error!r}") from None
    summary = (inspect.getdoc(experiment) or "").partition("\n")[0]
    parts = [textwrap.fill(f"{experiment.__name__}: {summary}", WIDTH)]
    for group, lines in examiner.groups.items():
        heading = f"{group} arguments:" if group else "Arguments, with their defaults in SI units:"
        parts += ["\n".join([heading, *lines])] if lines else []
    return "\n\n".join(parts if len(parts) > 1 else [*parts, "It has no arguments."])
