"""The applet that shows each calibration value's age and health."""

import textwrap
import time
from collections.abc import Mapping
from typing import Any

from modcool_artiq.analysis.calibration_history import draw_health
from modcool_artiq.applets.base import run
from modcool_artiq.calibration.store import FAILED, PREFIXES, Store


def draw(figure: Any, datasets: Mapping[str, Any]) -> None:
    """Draw a bar for each value, and below them why any has failed."""
    store, axes = Store.reading(datasets), figure.add_subplot()
    healths = store.health(time.time())
    draw_health(axes, healths)
    axes.set_title(f"Calibration of {store.namespace}", fontsize="medium")
    notes = dict.fromkeys(health.note for health in healths if health.state == FAILED)
    text = "\n".join(textwrap.fill(note, 70) for note in notes)
    axes.set_xlabel(text, color="C3", fontsize="x-small", parse_math=False)


if __name__ == "__main__":
    run(draw, *PREFIXES, period=20, size=(640, 620))
