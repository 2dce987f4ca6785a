"""Read what an ndscan run says of its datasets: its axes, its result channels and their units.

Under one root, such as "ndscan.rid_7.", the datasets `axes` and `channels` describe the scan in
JSON. The values are in `points.axis_0`, `points.axis_1`, … and `points.channel_NAME`.

ndscan is a framework for scans in ARTIQ. An axis is a scanned parameter, and a result channel is a
measured quantity.
"""

import json
import re
from typing import NamedTuple, TypedDict

from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import Archive

_POINTS = re.compile(r"(?P<root>.*)points\.(?:axis_(?P<axis>\d+)|channel_(?P<channel>.+))")


class NdscanRole(NamedTuple):
    """What one dataset of the scan under `root` is: an axis, or else a result channel.

    Its stored numbers divided by `scale` are in `unit`, so "us" with 1e-6 means that seconds are
    stored. `scale` is None if the file gives none. For a channel of error bars, `error_of` names
    the dataset to which they belong. ndscan does not plot a channel that `is_hidden`.
    """

    root: str
    name: str
    is_axis: bool
    unit: str
    scale: float | None
    error_of: str = ""
    is_hidden: bool = False


# These are the parts of ndscan's JSON that we read.
class _UnitJson(TypedDict, total=False):
    unit: str | None
    scale: float | None


class _ParameterJson(TypedDict, total=False):
    fqn: str
    description: str
    spec: _UnitJson


class _AxisJson(TypedDict):
    param: _ParameterJson


class _HintsJson(TypedDict, total=False):
    priority: int
    error_bar_for: str


class _ChannelJson(_UnitJson, total=False):
    path: str
    display_hints: _HintsJson


def find_roles(archive: Archive) -> dict[str, NdscanRole]:
    """Return the role of each dataset that holds points of an ndscan scan, by its name."""
    axes: dict[str, list[_AxisJson]] = {}
    channels: dict[str, dict[str, _ChannelJson]] = {}
    roles = {}
    try:
        for name in archive.names:
            match = _POINTS.fullmatch(name)
            if match is None or match["root"] + "axes" not in archive.names:
                continue
            root = match["root"]
            if root not in axes:
                axes[root] = json.loads(archive.read(root + "axes", most_values=1))
                channels[root] = {}
                if root + "channels" in archive.names:
                    channels[root] = json.loads(archive.read(root + "channels", most_values=1))
            if match["axis"]:
                roles[name] = _axis_role(root, axes[root][int(match["axis"])])
            else:
                roles[name] = _channel_role(root, match["channel"], channels[root])
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{archive.path}: ndscan's description is damaged: {error!r}") from None
    return roles


def _axis_role(root: str, axis: _AxisJson) -> NdscanRole:
    """Describe an axis. Its name is its description, or else the end of its qualified name."""
    parameter = axis["param"]
    name = parameter.get("description") or parameter.get("fqn", "").rpartition(".")[2]
    unit, scale = _unit_and_scale(parameter.get("spec", {}))
    return NdscanRole(root, str(name), is_axis=True, unit=unit, scale=scale)


def _channel_role(root: str, name: str, channels: dict[str, _ChannelJson]) -> NdscanRole:
    """Describe the result channel `name`, given all the `channels` of its scan.

    A channel of error bars names the `path` of the channel that it belongs to. ndscan hides a
    channel of negative priority.
    """
    channel = channels.get(name, {})
    hints = channel.get("display_hints", {})
    error_of = ""
    for other_name, other in channels.items():
        if other.get("path") == hints.get("error_bar_for", ""):
            error_of = f"{root}points.channel_{other_name}"
    unit, scale = _unit_and_scale(channel)
    is_hidden = hints.get("priority", 0) < 0
    return NdscanRole(
        root, name, is_axis=False, unit=unit, scale=scale, error_of=error_of, is_hidden=is_hidden
    )


def _unit_and_scale(described: _UnitJson) -> tuple[str, float | None]:
    scale = described.get("scale")
    return str(described.get("unit") or ""), None if scale is None else float(scale)
