"""The applet that shows the history of each calibration value."""

import time

from matplotlib.figure import Figure

from modcool_artiq.analysis.calibration_history import draw_histories
from modcool_artiq.applets.base import LiveDatasets, run
from modcool_artiq.calibration.store import PREFIXES, Store


def draw(figure: Figure, datasets: LiveDatasets) -> None:
    """Draw a panel for each value that has been stored."""
    draw_histories(figure, Store.reading(datasets), time.time())


if __name__ == "__main__":
    run(draw, *PREFIXES, size=(1100, 760))
