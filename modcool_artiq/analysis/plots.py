"""The parts of every plot, and the plot of a single fit."""

import io
import itertools
import math
import os
import textwrap
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.digits import (
    bounds_text,
    estimate_text,
    readable_unit,
    unit_of,
    value_text,
)
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.scan import Heating, Pairs, Points, ScanData
from modcool_artiq.errors import unknown
from modcool_artiq.files.text import write_whole

_MOST_BINS, _MOST_BARS = 150, 500
_LEADING = (
    *("heating_rate", "nbar", "p0", "tail", "centre", "width", "rabi_frequency", "pi_time"),
    *("bright_fraction", "bright_error", "dark_error"),
)
_NBAR_TICKS = [0, *(digit * 10.0**power for power in range(-1, 5) for digit in (1, 2, 5))]
_FORMATS = (".png", ".pdf", ".svg", ".jpg")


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A lab's names are in any script.
        figure.savefig(image, format=check_plot_file(file))
    write_whole(file, image.getbuffer())


def values_label(found: Mapping[str, Any], every: bool = False) -> str:
    """Return the main values of a summary that have errors, or `every` one, a line for each."""
    names = [name for name in found if np.ndim(found[name]) == 0 and found.get(f"{name}_err")]
    names = [name for name in names if np.isfinite(found[name] or 0)]
    names.sort(key=lambda name: _LEADING.index(name) if name in _LEADING else len(_LEADING))
    main = [name for name in names if name in _LEADING] or names[:3]
    lines = []
    for name in names if every else main:
        ends = found.get(f"{name}_low"), found.get(f"{name}_high")
        text = estimate_text(found[name], found[f"{name}_err"], ends, unit_of(name))
        lines.append(f"{name} = {text}")
    return "\n".join(lines)


def add_legend(axes: Any, title: str = "") -> None:
    """Put a legend above the data, if anything has a label."""
    if labels := axes.get_legend_handles_labels()[1]:
        lines = sum(len(text.splitlines()) for text in (*labels, title))
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + (high - low) * 0.055 * lines)
        axes.legend(
            fontsize="small", loc="upper right", title=title or None, title_fontsize="small"
        )


def draw_scan(
    axes: Any,
    scan: ScanData | Points,
    curve: tuple[Any, Any] | None = None,
    fitted: str = "",
    **style: Any,
) -> None:
    """Draw the bright fractions with 68 % intervals, and a curve (x, y) with `fitted` values."""
    scan = scan if isinstance(scan, Points) else scan.points()
    # A narrow scan of a high frequency is drawn as its distance from a round value.
    span, origin = float(np.ptp(scan.x)) if scan.x.size else 0.0, 0.0
    if scan.unit == "Hz" and 0 < span < 1e-4 * abs(scan.x[0]):
        origin = round(float(scan.x.mean()), -math.ceil(math.log10(span)))
    scale, unit = readable_unit(scan.unit, scan.x - origin)
    x, fraction, low, high = scan.probabilities()
    bars = scan.full * np.array([fraction - low, high - fraction]) if x.size <= _MOST_BARS else None
    size = 3 if x.size <= _MOST_BARS else 1
    y = scan.zero + scan.full * fraction
    axes.errorbar((x - origin) / scale, y, bars, fmt="o", markersize=size, **style)
    if curve:
        y = scan.zero + scan.full * curve[1]
        axes.plot((curve[0] - origin) / scale, y, color="C3", label=fitted, zorder=3)
        add_legend(axes)
    shift = f" {'−' if origin > 0 else '+'} {abs(origin) / 1e6:.15g} MHz" if origin else ""
    axes.set_xlabel(scan.label + shift + (f" ({unit})" if unit else ""), parse_math=False)
    axes.set_ylabel(scan.signal or "P(bright)", parse_math=False)
    axes.set_title(scan.name.replace("_", " "), fontsize="medium", parse_math=False)


def draw_pairs(axes: Any, pairs: Pairs, label: str) -> None:
    """Draw the red and the blue sideband together."""
    for points, colour, name in zip(pairs, ("C3", "C0"), pairs._fields, strict=True):
        draw_scan(axes, points, color=colour, label=f"{name} sideband")
    axes.set_title("")
    add_legend(axes, label)


def draw_tail(axes: Any, scans: list[ScanData], found: Mapping[str, Any]) -> None:
    """Draw the red sideband pulses that look for a hot tail, and the bounds that they give."""
    scale, unit = readable_unit("s", [scan.x.max() for scan in scans])
    for scan in scans:
        x, fraction, low, high = scan.points().probabilities()
        bars, label = [fraction - low, high - fraction], scan.label.partition(",")[0]
        axes.errorbar(x / scale, fraction, bars, fmt="o", markersize=3, label=label)
    bounds = [
        f"{name}: {bounds_text(found.get(f'{name}_low'), found[f'{name}_high'])}"
        for name in ("p0", "tail")
        if math.isfinite(found.get(f"{name}_high") or math.nan)
    ]
    axes.set(xscale="log", xlabel=f"Pulse length ({unit})", ylabel="P(bright)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_title("; ".join(bounds) or "hot tail", fontsize="small")
    axes.legend(fontsize="small")


def draw_heating(axes: Any, data: Heating, fit: Fit) -> None:
    """Draw n̄ against the waiting time, and the fitted line."""
    scale, unit = readable_unit("s", data.wait)
    axes.errorbar(data.wait / scale, data.nbar, data.errors, fmt="o", markersize=4)
    if fit.curve:
        ends = np.array([0, data.wait.max()])
        label = values_label(fit.summary()).replace("nbar", "nbar at no wait")
        axes.plot(ends / scale, fit.curve(ends), color="C3", label=label)
    axes.set(xlabel=f"wait ({unit})", ylabel="n̄")
    add_legend(axes)


def draw_histogram(
    axes: Any,
    counts: np.ndarray,
    occurrences: np.ndarray,
    curve: tuple[Any, Any] | None,
    threshold: float | None = None,
    fitted: str = "",
) -> None:
    """Draw how often each count occurred, and a curve (counts, chances) with `fitted` values."""
    top = int(counts.max(initial=1))
    width = math.ceil(top / _MOST_BINS)
    edges = np.arange(0, top + width + 1, width) - 0.5
    axes.stairs(np.histogram(counts, edges, weights=occurrences)[0], edges, fill=True, alpha=0.6)
    if curve:
        axes.plot(curve[0], occurrences.sum() * width * curve[1], color="C3", label=fitted)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set(xlabel="Photons in a shot", ylabel="Shots", ylim=(0, None))
    if threshold is not None:
        axes.axvline(threshold - 0.5, color="k", ls=":", label=f"threshold {threshold:g}")
        axes.legend(fontsize="small")


def draw_populations(axes: Any, found: dict[str, Any]) -> None:
    """Draw the Fock populations and the tail of a sideband fit, with 95 % intervals."""
    names = [*itertools.takewhile(found.__contains__, map("p{}".format, itertools.count())), "tail"]
    value, low, high = (
        np.array([found.get(name + end) for name in names], float) for end in ("", "_low", "_high")
    )
    labels = [*map(str, range(len(names) - 1)), f"≥ {len(names) - 1}"]
    axes.bar(labels, np.nan_to_num(value), yerr=np.nan_to_num(np.abs([value - low, high - value])))
    axes.set(xlabel="n", ylabel="Population", ylim=(0, 1))


def draw_cooling(axes: Any, results: dict[str, Any]) -> None:
    """Draw n̄ against rounds beside the theory, from ModularCooling's results."""
    from matplotlib.ticker import FixedLocator

    rounds, nbar = results["round"], results["nbar_fit"]
    bars = np.abs([nbar - results["nbar_fit_low"], results["nbar_fit_high"] - nbar])
    axes.errorbar(rounds, nbar, bars, fmt="o", label="measured: thermal fit, 95 % interval")
    if np.isfinite(results["nbar_thermal"][1:]).any():
        axes.plot(rounds, results["nbar_thermal"], "C1--", label="theory: thermal at every round")
    if np.isfinite(results["nbar_ideal"][1:]).any():
        axes.plot(rounds, results["nbar_ideal"], "C2:", label="theory: true mean of an ideal ion")
    if "nbar_expected" in results:
        label = "theory: true mean of the calibrated ion"
        axes.plot(rounds, results["nbar_expected"], "C3-", linewidth=1, label=label)
    if (least := results.get("mean_low") or 0) > 0:
        label = f"measured: true mean at least {value_text(least, digits=2)}, from the hot tail"
        axes.plot(rounds[-1], least, "k^", label=label)
    if axes.dataLim.y1 > max(8 * axes.dataLim.y0, 0.5):
        axes.set_yscale("symlog", linthresh=0.1, linscale=0.4)
        axes.yaxis.set_major_locator(FixedLocator(_NBAR_TICKS))
    axes.set(xlabel="Cooling rounds", ylabel="n̄")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def scan_figure(found: dict[str, Any]) -> tuple[Any, Any]:
    """Return a figure and its place for one scan, beside the populations if there are any."""
    has_populations = isinstance(found.get("p1"), float) and math.isfinite(found["p1"])
    figure = new_figure(9 if has_populations else 7, 4.5)
    if not has_populations:
        return figure, figure.add_subplot()
    main, side = figure.subplots(1, 2, width_ratios=(3, 1))
    draw_populations(side, found)
    return figure, main


def plot_fit(data: Any, fit: Fit, title: str, file: str | os.PathLike[str]) -> None:
    """Save the fit of Points, Pairs, Heating, or a histogram given as (counts, occurrences)."""
    figure, axes = scan_figure(fit.summary())
    label = values_label(fit.summary()) if fit.ok else ""
    if isinstance(data, Pairs):
        draw_pairs(axes, data, label)
    elif isinstance(data, Heating):
        draw_heating(axes, data, fit)
    elif not isinstance(data, Points):
        x = np.arange(data[0].max(initial=0) + 1)
        curve = (x, fit.curve(x)) if fit.curve else None
        threshold = fit.values["threshold"] if fit.ok else None
        draw_histogram(axes, data[0], data[1], curve, threshold, label)
    elif fit.curve:
        x = np.linspace(data.x.min(), data.x.max(), min(max(400, 4 * data.x.size), 20_000))
        draw_scan(axes, data, (x, fit.curve(x)), label)
    else:
        draw_scan(axes, data)
    axes.set_title(textwrap.fill(fit.reason, 80), fontsize="small", color="C3")
    figure.suptitle(title, parse_math=False)
    save_figure(figure, file)
