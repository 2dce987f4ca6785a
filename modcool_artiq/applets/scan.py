"""The applet that shows the current scan with its fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from modcool_artiq.analysis.digits import estimate_text, readable_unit, unit_of
from modcool_artiq.analysis.plots import add_legend
from modcool_artiq.applets.base import run
from modcool_artiq.experiments.loop.live import PREFIX

DATASET = f"{PREFIX}.scan"


def draw(figure: Any, datasets: Mapping[str, Any]) -> None:
    """Draw the bright fractions with 68 % intervals, and the fit with its values."""
    scan, axes = datasets[DATASET], figure.add_subplot()
    x, y, low, high = (np.array(scan[key], float) for key in ("x", "y", "low", "high"))
    scale, unit = readable_unit(scan["unit"], x)
    axes.errorbar(x / scale, y, np.abs([y - low, high - y]), fmt="o", markersize=3)
    if "fit_x" in scan:
        values = []
        for name, value in scan.get("values", {}).items():
            if value is not None and (error := scan["errors"].get(name)):
                ends = scan.get("intervals", {}).get(name, (None, None))
                values.append(f"{name} = {estimate_text(value, error, ends, unit_of(name))}")
        curve = np.array(scan["fit_x"], float) / scale, np.array(scan["fit_y"], float)
        axes.plot(*curve, color="C3", label="\n".join(values) or "no reliable fit")
        add_legend(axes)
    axes.set(xlabel=scan["label"] + (f" ({unit})" if unit else ""), ylabel="P(bright)")
    axes.set_title(f"{scan['title']}\n{scan['scan'].replace('_', ' ')}", fontsize="medium")
    axes.grid(alpha=0.3)


if __name__ == "__main__":
    run(draw, DATASET)
