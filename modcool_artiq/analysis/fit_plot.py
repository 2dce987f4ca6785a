"""The plot of a single fit, as `modcool fit` saves it."""

import os
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from modcool_artiq.analysis import plots
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.scan import FitData, Heating, Pairs, PhotonHistogram, Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A fitted curve is drawn through this many points for each measured one, within the limits below.
_CURVE_POINTS_PER_POINT = 4
_FEWEST_CURVE_POINTS = 400
_MOST_CURVE_POINTS = 20_000


def plot_fit(
    data: FitData,
    fit: Fit,
    title: str,
    value_units: Mapping[str, str] | None,
    file: str | os.PathLike[str],
) -> None:
    """Save a plot of the data and their fit.

    A fit is `ok` if its values can be used. If it is not, its reason is shown in red.

    `value_units` is None for a built-in fit, whose units follow from the names of its values. A fit
    that a lab has added gives the unit of each value by its name.
    """
    summary = fit.summary()
    if value_units is None:
        # If the fit has Fock populations p0, p1, …, this adds a bar chart of them beside the data.
        figure, axes = plots.scan_figure(summary)
        label = plots.values_label(summary)
    else:
        # A lab's "p1" need not be a population, so the empty summary asks for no bar chart. We
        # cannot tell which of its values matter most, so the legend lists all that have errors.
        figure, axes = plots.scan_figure({})
        label = plots.values_label(summary, every=True, units=value_units)
    if not fit.ok:
        label = ""
    if isinstance(data, Pairs):
        plots.draw_pairs(axes, data, label)
    elif isinstance(data, Heating):
        plots.draw_heating(axes, data, fit)
    elif isinstance(data, PhotonHistogram):
        _draw_fitted_histogram(axes, data, fit, label)
    else:
        plots.draw_scan(axes, data, _curve_across(data, fit), label)
    reason = textwrap.fill(fit.reason, plots.TITLE_LETTERS)
    axes.set_title(reason, fontsize="small", color=plots.RED)
    figure.suptitle(title, parse_math=False)
    plots.save_figure(figure, file)


def _curve_across(points: Points, fit: Fit) -> plots.PlotCurve | None:
    """Return x and the fitted bright probability across the scan, or None if there is no curve."""
    if fit.curve is None:
        return None
    size = max(_CURVE_POINTS_PER_POINT * points.x.size, _FEWEST_CURVE_POINTS)
    x = np.linspace(points.x.min(), points.x.max(), min(size, _MOST_CURVE_POINTS))
    return x, fit.curve(x)


def _draw_fitted_histogram(axes: "Axes", histogram: PhotonHistogram, fit: Fit, label: str) -> None:
    """Draw the histogram with each count's fitted probability, and the threshold of an ok fit."""
    photons = np.arange(histogram.counts.max(initial=0) + 1)
    curve = None if fit.curve is None else (photons, fit.curve(photons))
    threshold = fit.values["threshold"] if fit.ok else None
    plots.draw_histogram(axes, histogram, curve, threshold, label)
