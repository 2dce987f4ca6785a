"""Plots of a run's results."""

import io
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.results import Results
from modcool_artiq.analysis.scan import ScanData
from modcool_artiq.errors import unknown
from modcool_artiq.text_files import write_whole

_MOST_PANELS = 24
_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_PREFIXES: dict[str, tuple[tuple[float, str], ...]] = {
    "s": ((1e-3, "ms"), (1e-6, "µs")),
    "Hz": ((1e6, "MHz"), (1e3, "kHz")),
}


def readable_unit(unit: str, values: np.ndarray) -> tuple[float, str]:
    """Return the scale and name of the multiple of `unit` that suits `values`."""
    largest = float(np.max(np.abs(values), initial=0))
    choices = _PREFIXES.get(unit, ())
    fallback = (1e-6, "µs") if unit == "s" else (1.0, unit)
    return next((choice for choice in choices if largest >= choice[0]), fallback)


def new_figure(width: float, height: float) -> Any:
    """Return a figure, of a size in inches, that needs no screen and leaves pyplot alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def check_plot_file(file: str | os.PathLike[str]) -> str:
    """Return the image format that a file's suffix asks for."""
    suffix = Path(file).suffix.lower()
    if suffix not in _FORMATS:
        raise unknown("plot suffix", suffix, _FORMATS)
    return suffix[1:]


def save_figure(figure: Any, file: str | os.PathLike[str]) -> None:
    """Write a figure whole or not at all."""
    image = io.BytesIO()
    figure.savefig(image, format=check_plot_file(file))
    write_whole(file, image.getbuffer())


def draw_scan(axes: Any, scan: ScanData, curve: tuple[Any, Any] | None = None) -> None:
    """Draw the bright fractions with 68 % intervals, and a fitted curve (x, y)."""
    scale, unit = readable_unit(scan.unit, scan.x)
    x, fraction, low, high = scan.probabilities()
    axes.errorbar(x / scale, fraction, (fraction - low, high - fraction), fmt="o", markersize=3)
    if curve:
        axes.plot(curve[0] / scale, curve[1], color="C3")
    axes.set(xlabel=scan.label + (f" ({unit})" if unit else ""), ylabel="P(bright)")
    axes.set_title(scan.name.replace("_", " "), fontsize="medium")


def draw_cooling(axes: Any, results: dict[str, Any]) -> None:
    """Draw n̄ against rounds beside the theory, from ModularCooling's results."""
    rounds, nbar = results["round"], results["nbar_fit"]
    bars = np.abs([nbar - results["nbar_fit_low"], results["nbar_fit_high"] - nbar])
    axes.errorbar(rounds, nbar, bars, fmt="o", label="measured: thermal fit, 95 % interval")
    if np.isfinite(results["nbar_thermal"][1:]).any():
        axes.plot(rounds, results["nbar_thermal"], "C1--", label="theory: thermal at every round")
    axes.plot(rounds, results["nbar_ideal"], "C2:", label="theory: true mean of an ideal ion")
    axes.set_yscale("symlog", linthresh=0.1, linscale=0.4)
    axes.set(xlabel="Cooling rounds", ylabel="n̄")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def plot_results(results: Results, file: str | os.PathLike[str]) -> None:
    """Save n̄ against rounds, where a run has it, and its scans with their fits."""
    found, scans = results.group("results"), results.scans[-_MOST_PANELS:]
    if "nbar_fit" in found:
        figure = new_figure(10, 5)
        panels = figure.subplot_mosaic("AB;AC", width_ratios=(3, 2))
        draw_cooling(panels["A"], found)
        places = list(zip((panels["B"], panels["C"]), (results.scans[0], scans[-1]), strict=True))
    else:
        columns = min(max(len(scans), 1), 4 if len(scans) > 4 else 2)
        rows = max(math.ceil(len(scans) / columns), 1)
        figure = new_figure(max(3.6 * columns, 7), max(2.7 * rows, 4.5))
        places = [(figure.add_subplot(rows, columns, i), s) for i, s in enumerate(scans, 1)]
    for axes, scan in places:
        fit = results.group(f"scan.{scan.name}")
        draw_scan(axes, scan, (fit["fit_x"], fit["fit_y"]) if "fit_x" in fit else None)
    figure.suptitle(results.title)
    save_figure(figure, file)
