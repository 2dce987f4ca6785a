"""The plot of a whole run: its results, and its scans with their fits."""

import math
import os
import textwrap
from typing import Any

import numpy as np

from modcool_artiq.analysis import plots
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.analysis.scan import Heating, Pairs, ScanData

Places = list[tuple[Any, ScanData]]
_MOST_PANELS = 36
_COOLING = ("round", "nbar_fit", "nbar_fit_low", "nbar_fit_high", "nbar_thermal", "nbar_ideal")
_LETTERS_PER_INCH = 13


def _cooling_figure(found: dict[str, Any], scans: list[ScanData]) -> tuple[Any, Places]:
    """Return n̄ against rounds, beside the first and the last scan and those of the hot tail."""
    tails = [scan for scan in scans if scan.name.startswith("tail_") and scan.shots.any()]
    rounds = [scan for scan in scans if not scan.name.startswith("tail_")] or scans
    rows = ["AB", *["AC"] * (len(rounds) > 1), *["AT"] * bool(tails)]
    figure = plots.new_figure(10, 7 if len(rows) > 2 else 5)
    panels = figure.subplot_mosaic(";".join(rows), width_ratios=(3, 2))
    plots.draw_cooling(panels.pop("A"), found)
    if tails:
        plots.draw_tail(panels.pop("T"), tails, found)
    return figure, list(zip(panels.values(), (rounds[0], rounds[-1]), strict=False))


def _pairs_figure(found: dict[str, Any], pairs: Pairs, label: str) -> Any:
    """Return the figure of a run's two sidebands, beside its heating if it has measured that."""
    figure = plots.new_figure(10 if "wait" in found else 7, 4.5)
    if "wait" not in found:
        plots.draw_pairs(figure.add_subplot(), pairs, label)
        return figure
    main, side = figure.subplots(1, 2, width_ratios=(3, 2))
    data = Heating(found["wait"], found["nbar"], found["nbar_err"])
    plots.draw_heating(main, data, fit_heating_rate(*data) if found.get("ok") else Fit(False))
    plots.draw_pairs(side, pairs, "")
    return figure


def _fewer(scans: list[ScanData]) -> list[ScanData]:
    """Return as many scans as there are panels. Those that were taken again are the first to go."""
    latest = {}
    for scan in scans:
        stem, _, number = scan.name.rpartition("_")
        latest[stem if stem in latest and number.isdigit() else scan.name] = scan
    wanted = sorted(scans, key=lambda scan: scan in latest.values())[-_MOST_PANELS:]
    return [scan for scan in scans if scan in wanted]


def _grid_figure(scans: list[ScanData]) -> tuple[Any, Places]:
    columns = 4 if len(scans) > 6 else 3 if len(scans) > 4 else 2
    rows = math.ceil(len(scans) / columns)
    figure = plots.new_figure(3.6 * columns, max(2.7 * rows + 0.4, 3.5))
    return figure, [(figure.add_subplot(rows, columns, i), s) for i, s in enumerate(scans, 1)]


def _add_footer(figure: Any, text: str, colour: str) -> None:
    lines = textwrap.fill(text, int(figure.get_figwidth() * _LETTERS_PER_INCH), max_lines=6)
    figure.supxlabel(lines, fontsize="small", color=colour, parse_math=False)


def plot_results(results: Results, file: str | os.PathLike[str]) -> None:
    """Save n̄ against rounds or the populations, where a run has them, and its scans with fits."""
    found, scans = results.group("results"), results.scans
    title = f"{results.title}: {results.datasets['status']}".removesuffix(": complete")
    label = plots.values_label(found) if found.get("ok") else ""
    places: Places = []
    values = ""
    if scans and all(np.ndim(found.get(key, 0)) == 1 for key in _COOLING):
        figure, places = _cooling_figure(found, scans)
        label = ""
    elif {"red", "blue"} <= {scan.name for scan in scans} and "nbar" in found:
        figure = _pairs_figure(found, Pairs(scans[-2].points(), scans[-1].points()), label)
    elif len(scans) == 1 or (scans and "p1" in found):
        figure, axes = plots.scan_figure(found)
        places = [(axes, scans[-1])]
    else:
        figure, places = _grid_figure(_fewer(scans))
        title += f", {len(places)} of {len(scans)} scans" * (len(places) < len(scans))
        label, values = "", plots.values_label(found, every=True)
    if not scans:
        figure.text(0.5, 0.5, "This run took no scan.", ha="center")
    for axes, scan in places:
        fit = results.group(f"scan.{scan.name}")
        if "histogram_y" in fit:
            chances = fit["histogram_x"], fit["histogram_y"]
            plots.draw_histogram(axes, *scan.histogram(), chances, found.get("threshold"), label)
            axes.set_title(scan.name.replace("_", " "), fontsize="medium")
        else:
            curve = (fit["fit_x"], fit["fit_y"]) if "fit_y" in fit else None
            plots.draw_scan(axes, scan, curve, label)
    if found.get("reason") and not found.get("ok"):
        _add_footer(figure, f"not ok: {found['reason']}", "C3")
    elif values:
        # A line may break between two values, but not within one.
        _add_footer(figure, values.replace(" ", "\N{NO-BREAK SPACE}").replace("\n", ";  "), "k")
    figure.suptitle(textwrap.fill(title, 80, max_lines=3), parse_math=False)
    plots.save_figure(figure, file)
