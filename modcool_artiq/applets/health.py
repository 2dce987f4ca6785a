"""The applet that shows each calibration value's age and health."""

import textwrap
import time

from matplotlib.figure import Figure

from modcool_artiq.analysis.calibration_history import draw_health
from modcool_artiq.applets.base import LiveDatasets, run
from modcool_artiq.calibration.store import PREFIXES, HealthState, Store

# Values age even while no dataset changes, so the applet is redrawn after this many seconds.
_REDRAW_PERIOD = 20
# This many characters of a note fit across the window.
_NOTE_WIDTH = 70


def draw(figure: Figure, datasets: LiveDatasets) -> None:
    """Draw a bar for each value, and below them why any has failed.

    The bar fills as the value ages, and is full when the value has gone stale.
    """
    store = Store.reading(datasets)
    healths = store.health(time.time())
    axes = figure.add_subplot()
    draw_health(axes, healths)
    axes.set_title(f"Calibration of {store.namespace}", fontsize="medium")
    failed = [health for health in healths if health.state is HealthState.FAILED]
    distinct_notes = dict.fromkeys(health.note for health in failed)
    text = "\n".join(textwrap.fill(note, _NOTE_WIDTH) for note in distinct_notes)
    axes.set_xlabel(text, color="C3", fontsize="x-small", parse_math=False)


if __name__ == "__main__":
    run(draw, *PREFIXES, period=_REDRAW_PERIOD, size=(640, 620))
