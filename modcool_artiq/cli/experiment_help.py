"""List an experiment's arguments, for `modcool run NAME --help`.

An ARTIQ experiment declares its arguments in `build`. It is therefore built with stand-ins for
ARTIQ's managers, one of which records each argument. A processor is ARTIQ's description of an
argument, such as a `NumberValue`.
"""

import inspect
import textwrap

from modcool_artiq.errors import InputError
from modcool_artiq.lab.managers import ArgumentProcessor

# The width of the help and the column of its explanations are those of argparse.
WIDTH = 78
_INDENT = " " * 24
_NO_GROUP = ""


class _AbsentManager:
    """Stands in for the device and dataset managers, as in a master's scan of its repository."""

    def get(self, key: str, *args: object, **kwargs: object) -> None:
        return None

    def get_device_db(self) -> dict[str, object]:
        return {}


class _ArgumentRecorder:
    """Stands in for the argument manager, and writes the help of each argument that is declared."""

    def __init__(self) -> None:
        self.lines_by_group: dict[str, list[str]] = {_NO_GROUP: []}

    def get(
        self, key: str, processor: ArgumentProcessor, group: str | None, tooltip: str | None
    ) -> object:
        try:
            default = processor.default()
        except Exception:  # The argument has no default.
            default = None
        lines = self.lines_by_group.setdefault(group or _NO_GROUP, [])
        lines += _help_lines(key, default, processor, tooltip)
        return default


def describe(experiment: type) -> str:
    """Return what an experiment does, and each of its arguments with its default."""
    recorder = _ArgumentRecorder()
    try:
        # ARTIQ's order is: the device, dataset and argument managers, and the scheduler's defaults.
        experiment((_AbsentManager(), _AbsentManager(), recorder, {}))
    except Exception as error:
        # `build` may trip over an absent device. The arguments declared by then are still of use.
        if not any(recorder.lines_by_group.values()):
            name = experiment.__name__
            raise InputError(f"{name} cannot be built without its devices: {error!r}") from None

    summary = (inspect.getdoc(experiment) or "").split("\n")[0]
    title = textwrap.fill(f"{experiment.__name__}: {summary}", WIDTH)
    sections = []
    for group, lines in recorder.lines_by_group.items():
        heading = f"{group} arguments:" if group else "Arguments, with their defaults in SI units:"
        if lines:
            sections.append("\n".join([heading, *lines]))
    if not sections:
        sections.append("It has no arguments.")
    return "\n\n".join([title, *sections])


def _help_lines(
    name: str, default: object, processor: ArgumentProcessor, tooltip: str | None
) -> list[str]:
    """Return `name=default`, with the explanation beside it if there is room, or else below."""
    start = f"  {name}={_default_text(default)}"
    explanation = "; ".join(text for text in (tooltip, _allowed_text(processor)) if text)
    lines = textwrap.wrap(explanation, WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)
    if lines and len(start) < len(_INDENT) - 1:
        return [start.ljust(len(_INDENT)) + lines[0].removeprefix(_INDENT), *lines[1:]]
    return [start, *lines]


def _default_text(default: object) -> str:
    if default is None:
        return "(no default)"
    if hasattr(default, "describe"):  # It is a scan, of which only the type is shown.
        return default.describe()["ty"]
    if isinstance(default, float):
        return f"{default:g}"
    return str(default) or "''"


def _allowed_text(processor: ArgumentProcessor) -> str:
    """Return the choices or the range of an argument, if it has either."""
    choices = getattr(processor, "choices", None)
    if choices:
        return "one of " + ", ".join(map(str, choices))
    low = getattr(processor, "min", None)
    high = getattr(processor, "max", None)
    if low is not None and high is not None:
        return f"{low:g} to {high:g}"
    return ""
