"""The plot of a whole run: its results, and its scans with their fits.

A round is one cycle of cooling. The hot tail is a small fraction of very hot ions, for which a
cooling run may end with scans of their own. A result "p1" shows that Fock populations were fitted.
The result "ok" says whether the run's values can be used, and "reason" says why if they cannot.
"""

import math
import os
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from modcool_artiq.analysis import plots
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.old_scans import purpose_of
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.analysis.scan import Heating, Pairs, Purpose, ScanData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A run whose results have all these arrays has measured n̄ against cooling rounds.
_COOLING_RESULTS = (
    *("round", "nbar_fit", "nbar_fit_low", "nbar_fit_high"),
    *("nbar_thermal", "nbar_ideal"),
)
# More panels than this would make a figure slow to draw and too long to read.
_MOST_PANELS = 36
# The sizes in a grid of scans, in inches.
_GRID_PANEL_WIDTH = 3.6
_GRID_PANEL_HEIGHT = 2.7
_GRID_TITLE_HEIGHT = 0.4
_LEAST_GRID_HEIGHT = 3.5
# A footer's small type has about this many letters to the inch.
_LETTERS_PER_INCH = 13


def plot_results(run: Results, file: str | os.PathLike[str]) -> None:
    """Save a run's plot, in the layout that suits what the run has measured."""
    results = run.group("results")
    scans = run.scans
    pairs = _last_sideband_pairs(scans)
    label = plots.values_label(results) if results.get("ok") else ""
    title = run.title
    if run.datasets["status"] != "complete":
        title += f": {run.datasets['status']}"
    footer = ""

    if scans and all(np.ndim(results.get(name, 0)) == 1 for name in _COOLING_RESULTS):
        figure = _cooling_figure(run, scans)
    elif pairs is not None and "nbar" in results:
        figure = _pairs_figure(results, pairs, label)
    elif len(scans) == 1 or (scans and "p1" in results):
        figure, axes = plots.scan_figure(results)
        _draw_stored_scan(axes, run, scans[-1], label)
    else:
        shown = _at_most_a_grid(scans)
        figure = _grid_figure(run, shown)
        if len(shown) < len(scans):
            title += f", {len(shown)} of {len(scans)} scans"
        # A line may break between two values, but not within one.
        values = plots.values_label(results, every=True).replace(" ", "\N{NO-BREAK SPACE}")
        footer = values.replace("\n", ";  ")

    if results.get("reason") and not results.get("ok"):
        _add_footer(figure, f"not ok: {results['reason']}", plots.RED)
    elif footer:
        _add_footer(figure, footer, "black")
    figure.suptitle(textwrap.fill(title, plots.TITLE_LETTERS, max_lines=3), parse_math=False)
    plots.save_figure(figure, file)


def _draw_stored_scan(axes: "Axes", run: Results, scan: ScanData, label: str = "") -> None:
    """Draw a scan with the curve that the run fitted to it, or its histogram if that was fitted."""
    stored = run.group(f"scan.{scan.name}")
    if "histogram_y" in stored:
        probabilities = stored["histogram_x"], stored["histogram_y"]
        threshold = run.datasets.get("results.threshold")
        plots.draw_histogram(axes, scan.histogram(), probabilities, threshold, label)
        axes.set_title(scan.name.replace("_", " "), fontsize="medium")
    else:
        curve = (stored["fit_x"], stored["fit_y"]) if "fit_y" in stored else None
        plots.draw_scan(axes, scan.points(), curve, label)


def _cooling_figure(run: Results, scans: list[ScanData]) -> "Figure":
    """Return n̄ against rounds, beside the first and the last scan and those of the hot tail."""
    results = run.group("results")
    tails = [scan for scan in scans if purpose_of(scan) is Purpose.HOT_TAIL and scan.shots.any()]
    rounds = [scan for scan in scans if purpose_of(scan) is not Purpose.HOT_TAIL] or scans
    side_panels = ["first"]
    if len(rounds) > 1:
        side_panels.append("last")
    if tails:
        side_panels.append("tail")
    figure = plots.new_figure(width=10, height=7 if len(side_panels) > 2 else 5)
    panels = figure.subplot_mosaic([["cooling", name] for name in side_panels], width_ratios=(3, 2))
    plots.draw_cooling(panels["cooling"], results)
    _draw_stored_scan(panels["first"], run, rounds[0])
    if "last" in panels:
        _draw_stored_scan(panels["last"], run, rounds[-1])
    if "tail" in panels:
        plots.draw_tail(panels["tail"], tails, results)
    return figure


def _last_sideband_pairs(scans: list[ScanData]) -> Pairs | None:
    """Return the last red and blue scans that were taken as a pair, if there are any."""
    reds = [s for s in scans if purpose_of(s) in (Purpose.RATIO_RED, Purpose.HEATING_RED)]
    blues = [s for s in scans if purpose_of(s) in (Purpose.RATIO_BLUE, Purpose.HEATING_BLUE)]
    if reds and blues:
        return Pairs(reds[-1].points(), blues[-1].points())
    return None


def _pairs_figure(results: plots.Summary, pairs: Pairs, label: str) -> "Figure":
    """Return the figure of a run's two sidebands, beside its heating if it has measured that."""
    if "wait" not in results:
        figure = plots.new_figure(*plots.PANEL_SIZE)
        plots.draw_pairs(figure.add_subplot(), pairs, label)
        return figure
    figure = plots.new_figure(width=10, height=4.5)
    main, side = figure.subplots(1, 2, width_ratios=(3, 2))
    data = Heating(results["wait"], results["nbar"], results["nbar_err"])
    plots.draw_heating(main, data, fit_heating_rate(*data) if results.get("ok") else Fit(False))
    plots.draw_pairs(side, pairs, "")
    return figure


def _at_most_a_grid(scans: list[ScanData]) -> list[ScanData]:
    """Return the scans to draw, in their own order and no more than `_MOST_PANELS`.

    If there are too many, the first to go are those that were taken again later, and then the
    earliest.
    """
    # A run stores the repeats of the scan "name" as "name_2", "name_3" and so on.
    latest: dict[str, ScanData] = {}
    for scan in scans:
        stem, _, number = scan.name.rpartition("_")
        is_repeat = stem in latest and number.isdigit()
        latest[stem if is_repeat else scan.name] = scan
    superseded = [scan for scan in scans if scan not in latest.values()]
    current = [scan for scan in scans if scan in latest.values()]
    kept = (superseded + current)[-_MOST_PANELS:]
    return [scan for scan in scans if scan in kept]


def _grid_figure(run: Results, scans: list[ScanData]) -> "Figure":
    """Return a figure with a panel for each scan."""
    if len(scans) <= 4:
        columns = 2
    elif len(scans) <= 6:
        columns = 3
    else:
        columns = 4
    rows = math.ceil(len(scans) / columns)
    height = max(_GRID_PANEL_HEIGHT * rows + _GRID_TITLE_HEIGHT, _LEAST_GRID_HEIGHT)
    figure = plots.new_figure(_GRID_PANEL_WIDTH * columns, height)
    for place, scan in enumerate(scans, 1):
        _draw_stored_scan(figure.add_subplot(rows, columns, place), run, scan)
    if not scans:
        figure.text(0.5, 0.5, "This run took no scan.", ha="center")
    return figure


def _add_footer(figure: "Figure", text: str, colour: str) -> None:
    lines = textwrap.fill(text, int(figure.get_figwidth() * _LETTERS_PER_INCH), max_lines=6)
    figure.supxlabel(lines, fontsize="small", color=colour, parse_math=False)
