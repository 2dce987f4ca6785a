"""The applet that shows n̄ after each round, with its intervals, beside the theory."""

import numpy as np
from matplotlib.figure import Figure

from modcool_artiq.analysis.plots import draw_cooling
from modcool_artiq.applets.base import LiveDatasets, run
from modcool_artiq.experiments.loop.live import PREFIX

# A cooling run broadcasts its results so far as one dict under this name, with lists for arrays.
DATASET = f"{PREFIX}.cooling"


def draw(figure: Figure, datasets: LiveDatasets) -> None:
    """Draw the rounds measured so far."""
    results = dict(datasets[DATASET])
    for name, value in results.items():
        if isinstance(value, list):
            results[name] = np.array(value, float)  # A round still to come is None, and gets NaN.
    axes = figure.add_subplot()
    draw_cooling(axes, results)
    axes.set_title(results["title"], fontsize="medium")


if __name__ == "__main__":
    run(draw, DATASET)
