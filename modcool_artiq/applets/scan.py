"""The applet that shows the current scan with its fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from modcool_artiq.analysis.digits import estimate_text, readable_unit, unit_of
from modcool_artiq.analysis.plots import add_legend
from modcool_artiq.applets.base import LiveDatasets, run
from modcool_artiq.experiments.loop.live import PREFIX

# A run broadcasts its current scan as one dict under this name. "x" is in SI units, "y" has the
# bright fractions, and "low" and "high" end their intervals. A fit adds its curve and its values.
DATASET = f"{PREFIX}.scan"


def draw(figure: Figure, datasets: LiveDatasets) -> None:
    """Draw the bright fractions with 68 % intervals, and the fit with its values."""
    scan = datasets[DATASET]
    x, y, low, high = (np.array(scan[key], float) for key in ("x", "y", "low", "high"))
    scale, unit = readable_unit(scan["unit"], x)
    axes = figure.add_subplot()
    axes.errorbar(x / scale, y, np.abs([y - low, high - y]), fmt="o", markersize=3)
    if "fit_x" in scan:
        fit_x = np.array(scan["fit_x"], float)
        fit_y = np.array(scan["fit_y"], float)
        axes.plot(fit_x / scale, fit_y, color="C3", label=_fit_label(scan))
        add_legend(axes)
    axes.set_xlabel(f"{scan['label']} ({unit})" if unit else scan["label"])
    axes.set_ylabel("P(bright)")
    axes.set_title(f"{scan['title']}\n{scan['scan'].replace('_', ' ')}", fontsize="medium")
    axes.grid(alpha=0.3)


def _fit_label(scan: Mapping[str, Any]) -> str:
    """Return a line for each fitted value that has an error."""
    lines = []
    for name, value in scan.get("values", {}).items():
        error = scan["errors"].get(name)
        if value is not None and error:
            interval = scan.get("intervals", {}).get(name, (None, None))
            lines.append(f"{name} = {estimate_text(value, error, interval, unit_of(name))}")
    return "\n".join(lines) or "no reliable fit"


if __name__ == "__main__":
    run(draw, DATASET)
