"""The parts of which plots are made: figures, labels, and a panel for each form of data.

matplotlib is slow to import, so it is imported only when something is drawn.

`points` are the bright fractions of a scan. They may stand for a signal in other units, such as
mean photon counts, and what is drawn is `points.zero` + `points.full` × fraction. So `zero` is the
signal at a fraction of 0, and `full` is the span from there to a fraction of 1. For plain
probabilities they are 0 and 1.

p0, p1, … are the populations of the Fock states, and the tail is the population of high ones.
`readable_unit` picks a unit that suits some values, and gives its size and name, as (1e-6, "µs").
"""

import io
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from modcool_artiq.analysis.digits import (
    bounds_text,
    estimate_text,
    readable_unit,
    unit_of,
    value_text,
)
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.scan import Heating, Pairs, PhotonHistogram, Points, ScanData
from modcool_artiq.errors import unknown
from modcool_artiq.files.hdf5 import StoredValue
from modcool_artiq.files.text import write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The x and the y of a line.
PlotCurve = tuple[np.ndarray, np.ndarray]
# A fit's summary or a run's results. A value `name` may have its standard error in `name_err`, and
# the ends of its 95 % interval in `name_low` and `name_high`.
Summary = Mapping[str, StoredValue]

# These are matplotlib's names for two of its standard colours.
RED = "C3"
BLUE = "C0"
# The width and the height, in inches, of a figure with one panel.
PANEL_SIZE = (7, 4.5)
# A title is broken into lines of this length, which fit across such a figure.
TITLE_LETTERS = 80

_DOTS_PER_INCH = 110
_FORMATS = (".png", ".pdf", ".svg", ".jpg")
# A label lists these values, in this order, and leaves out a fit's lesser ones.
_MAIN_VALUES = (
    *("heating_rate", "nbar", "p0", "tail", "centre", "width", "rabi_frequency", "pi_time"),
    *("bright_fraction", "bright_error", "dark_error"),
)
# If a fit has none of those, the label lists this many of its values.
_MOST_OTHER_VALUES = 3
# One line of a legend takes about this share of a panel's height.
_LEGEND_LINE_HEIGHT = 0.055
# More error bars or more bins than these could not be told apart.
_MOST_ERROR_BARS = 500
_MOST_BINS = 150
# A frequency scan that is narrower than this share of its frequency is drawn as an offset.
_NARROW_SCAN = 1e-4
# n̄ gets a logarithmic axis if it spans more than this factor, and reaches above this value.
_LOG_AXIS_SPAN = 8
_LOG_AXIS_LEAST_TOP = 0.5
# That axis is linear below this n̄, so that it can show 0.
_LINEAR_BELOW_NBAR = 0.1
_NBAR_TICKS = [0, *(digit * 10.0**power for power in range(-1, 5) for digit in (1, 2, 5))]


def new_figure(width: float, height: float) -> "Figure":
    """Return a figure, of a size in inches, that needs no screen and leaves pyplot alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")


def scan_figure(summary: Summary) -> tuple["Figure", "Axes"]:
    """Return a figure, and its empty panel for one scan.

    If the `summary` has Fock populations, a bar chart of them is drawn beside that panel.
    """
    has_populations = isinstance(summary.get("p1"), float) and math.isfinite(summary["p1"])
    if not has_populations:
        figure = new_figure(*PANEL_SIZE)
        return figure, figure.add_subplot()
    figure = new_figure(width=9, height=4.5)
    main, side = figure.subplots(1, 2, width_ratios=(3, 1))
    _draw_populations(side, summary)
    return figure, main


def check_plot_file(file: str | os.PathLike[str]) -> str:
    """Return the image format that a file's suffix asks for, or raise InputError."""
    suffix = Path(file).suffix.lower()
    if suffix not in _FORMATS:
        raise unknown("plot suffix", suffix, _FORMATS)
    return suffix.removeprefix(".")


def save_figure(figure: "Figure", file: str | os.PathLike[str]) -> None:
    """Write a figure whole or not at all."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A lab's names are in any script.
        figure.savefig(image, format=check_plot_file(file))
    write_whole(file, image.getbuffer())


def values_label(
    summary: Summary, every: bool = False, units: Mapping[str, str] | None = None
) -> str:
    """Return a line for each main value that has an error bar, or for `every` value with one.

    Without `units`, each value's unit follows from its name.
    """
    # A value is listed if it is one number and no array, has a standard error that is neither
    # missing nor 0, and is not NaN or infinite. So {"nbar": 0.3, "nbar_err": 0.1} lists "nbar", and
    # {"goodness": 0.4} lists nothing. The `or 0` lets None, an unknown value, pass the last test.
    names = [
        name
        for name, value in summary.items()
        if np.ndim(value) == 0 and summary.get(f"{name}_err") and np.isfinite(value or 0)
    ]
    main = [name for name in _MAIN_VALUES if name in names]
    others = [name for name in names if name not in main]
    shown = main + others if every else (main or others[:_MOST_OTHER_VALUES])
    lines = []
    for name in shown:
        unit = unit_of(name) if units is None else units[name]
        ends = summary.get(f"{name}_low"), summary.get(f"{name}_high")
        lines.append(f"{name} = {estimate_text(summary[name], summary[f'{name}_err'], ends, unit)}")
    return "\n".join(lines)


def add_legend(axes: "Axes", title: str = "") -> None:
    """Put a legend above the data, if anything has a label. The y axis grows to make room."""
    _, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    lines = sum(len(text.splitlines()) for text in (*labels, title))
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + (high - low) * _LEGEND_LINE_HEIGHT * lines)
    axes.legend(fontsize="small", loc="upper right", title=title or None, title_fontsize="small")


def draw_scan(
    axes: "Axes", points: Points, curve: PlotCurve | None = None, curve_label: str = ""
) -> None:
    """Draw the bright fractions with their 68 % intervals, and any fitted curve.

    The `curve` has x in SI units, and y as a bright probability.
    """
    _draw_points(axes, points)
    axes.set_title(points.name.replace("_", " "), fontsize="medium", parse_math=False)
    if curve is not None:
        origin, scale, _ = _x_axis(points)
        x, probability = curve
        y = points.zero + points.full * probability
        axes.plot((x - origin) / scale, y, color=RED, label=curve_label, zorder=3)
        add_legend(axes)


def draw_pairs(axes: "Axes", pairs: Pairs, legend_title: str) -> None:
    """Draw the red and the blue sideband together.

    Each is scaled by its own x, and the blue one labels the axes, so both should have the same x.
    """
    _draw_points(axes, pairs.red, RED, "red sideband")
    _draw_points(axes, pairs.blue, BLUE, "blue sideband")
    add_legend(axes, legend_title)


def _draw_points(
    axes: "Axes", points: Points, colour: str | None = None, label: str | None = None
) -> None:
    """Draw the measured points, and label both axes."""
    origin, scale, x_label = _x_axis(points)
    x, fraction, low, high = points.probabilities()
    y = points.zero + points.full * fraction
    if x.size <= _MOST_ERROR_BARS:
        bars = points.full * np.array([fraction - low, high - fraction])
        size = 3
    else:
        bars = None
        size = 1
    shown_x = (x - origin) / scale
    axes.errorbar(shown_x, y, bars, fmt="o", markersize=size, color=colour, label=label)
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(points.signal or "P(bright)", parse_math=False)


def _x_axis(points: Points) -> tuple[float, float, str]:
    """Return the origin, the scale and the label of an axis that shows (x − origin) / scale.

    A narrow scan of a high frequency is drawn as its distance from a round value.
    """
    origin = 0.0
    label = points.label
    span = float(np.ptp(points.x)) if points.x.size else 0.0
    if points.unit == "Hz" and 0 < span < _NARROW_SCAN * abs(points.x[0]):
        origin = round(float(points.x.mean()), -math.ceil(math.log10(span)))
        sign = "−" if origin > 0 else "+"
        label += f" {sign} {abs(origin) / 1e6:.15g} MHz"
    scale, unit = readable_unit(points.unit, points.x - origin)
    if unit:
        label += f" ({unit})"
    return origin, scale, label


def draw_tail(axes: "Axes", scans: list[ScanData], results: Summary) -> None:
    """Draw the red sideband scans that look for a hot tail, a small fraction of very hot ions.

    The title gives the bounds that they set on p0 and on that tail.
    """
    scale, unit = readable_unit("s", [scan.x.max() for scan in scans])
    for scan in scans:
        x, fraction, low, high = scan.probabilities()
        bars = [fraction - low, high - fraction]
        # The legend needs only the first part of a label such as "red sideband 1, time".
        label = scan.label.partition(",")[0]
        axes.errorbar(x / scale, fraction, bars, fmt="o", markersize=3, label=label)
    bounds = []
    for name in ("p0", "tail"):
        upper = results.get(f"{name}_high")
        if upper and math.isfinite(upper):
            bounds.append(f"{name}: {bounds_text(results.get(f'{name}_low'), upper)}")
    axes.set(xscale="log", xlabel=f"Pulse length ({unit})", ylabel="P(bright)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_title("; ".join(bounds) or "hot tail", fontsize="small")
    axes.legend(fontsize="small")


def draw_heating(axes: "Axes", data: Heating, fit: Fit) -> None:
    """Draw n̄ against the waiting time, and the fitted line."""
    scale, unit = readable_unit("s", data.wait)
    axes.errorbar(data.wait / scale, data.nbar, data.errors, fmt="o", markersize=4)
    if fit.curve is not None:
        ends = np.array([0, data.wait.max()])
        label = values_label(fit.summary()).replace("nbar", "nbar at no wait")
        axes.plot(ends / scale, fit.curve(ends), color=RED, label=label)
    axes.set(xlabel=f"wait ({unit})", ylabel="n̄")
    add_legend(axes)


def draw_histogram(
    axes: "Axes",
    histogram: PhotonHistogram,
    curve: PlotCurve | None,
    threshold: float | None = None,
    curve_label: str = "",
) -> None:
    """Draw how often each count occurred, and a `curve` of each count's fitted probability.

    A shot with at least `threshold` photons is bright. Without a threshold there is no legend, so
    `curve_label` is not shown.
    """
    highest = int(histogram.counts.max(initial=1))
    bin_width = math.ceil(highest / _MOST_BINS)
    # The edges lie halfway between whole numbers of photons, and so does the threshold's line.
    edges = np.arange(0, highest + bin_width + 1, bin_width) - 0.5
    heights, _ = np.histogram(histogram.counts, edges, weights=histogram.occurrences)
    axes.stairs(heights, edges, fill=True, alpha=0.6)
    if curve is not None:
        photons, probability = curve
        # The shots expected in a bin are all shots × the counts in a bin × one count's probability.
        expected = histogram.occurrences.sum() * bin_width * probability
        axes.plot(photons, expected, color=RED, label=curve_label)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set(xlabel="Photons in a shot", ylabel="Shots", ylim=(0, None))
    if threshold is not None:
        axes.axvline(threshold - 0.5, color="k", ls=":", label=f"threshold {threshold:g}")
        axes.legend(fontsize="small")


def _draw_populations(axes: "Axes", summary: Summary) -> None:
    """Draw the Fock populations p0, p1, … and the tail of a sideband fit, with 95 % intervals."""
    levels = 0
    while f"p{levels}" in summary:
        levels += 1
    names = [f"p{n}" for n in range(levels)] + ["tail"]
    labels = [str(n) for n in range(levels)] + [f"≥ {levels}"]
    value = np.array([summary.get(name) for name in names], float)
    low = np.array([summary.get(f"{name}_low") for name in names], float)
    high = np.array([summary.get(f"{name}_high") for name in names], float)
    bars = np.abs([value - low, high - value])
    axes.bar(labels, np.nan_to_num(value), yerr=np.nan_to_num(bars))
    axes.set(xlabel="n", ylabel="Population", ylim=(0, 1))


def draw_cooling(axes: "Axes", results: Summary) -> None:
    """Draw n̄ against rounds beside the theory, from ModularCooling's results.

    A round is one cycle of cooling. `results["round"]` has the numbers of rounds after which n̄ was
    measured, and the other arrays have an entry for each of those. The measured n̄ is that of a
    thermal fit, which misses a small fraction of very hot ions. A true mean includes them.

    Up to three curves of theory are drawn:

    - "nbar_thermal" takes the state to be thermal before each round, so it too misses the hot ions.
    - "nbar_ideal" is the true mean of an ion with no noise, no recoil and first-order couplings.
    - "nbar_expected" is the true mean that is forecast from this ion's calibration.

    "mean_low" is one number: the lower bound on the true mean after the last round, from the scans
    that look for very hot ions. Such ions all look alike, so no upper bound is drawn.
    """
    from matplotlib.ticker import FixedLocator

    rounds = results["round"]
    nbar = results["nbar_fit"]
    bars = np.abs([nbar - results["nbar_fit_low"], results["nbar_fit_high"] - nbar])
    axes.errorbar(rounds, nbar, bars, fmt="o", label="measured: thermal fit, 95 % interval")
    # These two theories do not cover every method of cooling, nor any mode but the axial one. Where
    # one does not apply, only its first entry can be a number, and it is left out.
    if np.isfinite(results["nbar_thermal"][1:]).any():
        axes.plot(rounds, results["nbar_thermal"], "C1--", label="theory: thermal at every round")
    if np.isfinite(results["nbar_ideal"][1:]).any():
        axes.plot(rounds, results["nbar_ideal"], "C2:", label="theory: true mean of an ideal ion")
    if "nbar_expected" in results:
        label = "theory: true mean of the calibrated ion"
        axes.plot(rounds, results["nbar_expected"], "C3-", linewidth=1, label=label)
    least_mean = results.get("mean_low") or 0
    if least_mean > 0:
        bound = value_text(least_mean, digits=2)
        label = f"measured: true mean at least {bound}, from the hot tail"
        axes.plot(rounds[-1], least_mean, "k^", label=label)
    lowest, highest = axes.dataLim.intervaly
    if highest > max(_LOG_AXIS_SPAN * lowest, _LOG_AXIS_LEAST_TOP):
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW_NBAR, linscale=0.4)
        axes.yaxis.set_major_locator(FixedLocator(_NBAR_TICKS))
    axes.set(xlabel="Cooling rounds", ylabel="n̄")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
