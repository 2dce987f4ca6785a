"""The applet that shows n̄ after each round, with its intervals, beside the theory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from modcool_artiq.analysis.plots import draw_cooling
from modcool_artiq.applets.base import run
from modcool_artiq.experiments.loop.live import PREFIX

DATASET = f"{PREFIX}.cooling"


def draw(figure: Any, datasets: Mapping[str, Any]) -> None:
    """Draw the rounds measured so far."""
    live, axes = datasets[DATASET], figure.add_subplot()
    draw_cooling(
        axes, {k: np.array(v, float) if isinstance(v, list) else v for k, v in live.items()}
    )
    axes.set_title(live["title"], fontsize="medium")


if __name__ == "__main__":
    run(draw, DATASET)
