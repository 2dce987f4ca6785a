"""What an ndscan run says of its datasets: the scanned axes, the result channels and their units.

Under one root, such as "ndscan.rid_7.", `axes` and `channels` are JSON, and the values are in
`points.axis_0`, … and `points.channel_NAME`.
"""

import json
import re
from typing import Any, NamedTuple

from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import Archive

_POINTS = re.compile(r"(?P<root>.*)points\.(?:axis_(?P<axis>\d+)|channel_(?P<channel>.+))")


class Role(NamedTuple):
    """One dataset of a scan. Its stored numbers over `scale` are in `unit`."""

    root: str
    name: str
    is_axis: bool
    unit: str
    scale: float | None
    error_of: str = ""
    hidden: bool = False


def _description(archive: Archive, name: str) -> Any:
    return json.loads(archive.read(name, 1)) if name in archive.names else {}


def _role(match: re.Match[str], axes: Any, channels: Any) -> Role:
    root, error_of, hidden = match["root"], "", False
    if match["axis"]:
        parameter = axes[int(match["axis"])]["param"]
        spec = parameter.get("spec", {})
        name = parameter.get("description") or parameter.get("fqn", "").rpartition(".")[2]
    else:
        name, spec = match["channel"], channels.get(match["channel"], {})
        hints = spec.get("display_hints", {})
        hidden = hints.get("priority", 0) < 0
        for other, described in channels.items():
            if described.get("path") == hints.get("error_bar_for", ""):
                error_of = f"{root}points.channel_{other}"
    scale = None if spec.get("scale") is None else float(spec["scale"])
    return Role(
        root, str(name), bool(match["axis"]), str(spec.get("unit") or ""), scale, error_of, hidden
    )


def find_roles(archive: Archive) -> dict[str, Role]:
    """Return the role of each dataset that holds points of an ndscan scan."""
    matches = [match for name in archive.names if (match := _POINTS.fullmatch(name))]
    roots = {match["root"] for match in matches if match["root"] + "axes" in archive.names}
    try:
        told = {
            root: [_description(archive, root + part) for part in ("axes", "channels")]
            for root in roots
        }
        return {m[0]: _role(m, *told[m["root"]]) for m in matches if m["root"] in roots}
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{archive.path}: ndscan's description is damaged: {error!r}") from None
