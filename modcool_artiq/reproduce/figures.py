"""Our versions of the paper's Figs. 2, 3 and S1 to S3. Every error bar is a 95 % interval."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.fits.likelihood import binomial_interval
from modcool_artiq.analysis.fits.motion.thermometry import readout_probability
from modcool_artiq.analysis.plots import new_figure, readable_unit, save_figure
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.calibration.theory import bayes
from modcool_artiq.calibration.theory.energy import (
    classical_energy,
    classical_optimum,
    thermal_variance,
)
from modcool_artiq.reproduce.measurements import Measurements


def draw_all(data: Measurements, folder: Path) -> list[Path]:
    """Save the five figures in `folder`, and return their files."""
    source = data.readout.datasets["apparatus"]
    _, middle, hottest = data.series
    figures = {
        "2": (_contraction(middle.start.nbar), "a position contraction, semi-classically"),
        "3": (_cooling(data), f"n̄ after each round ({source})"),
        "S1": (_wide_readout(data.readout), f"readout at n̄ = {hottest.start.nbar:g} ({source})"),
        "S2": (_readouts(middle.cooling), f"readouts from n̄ = {middle.start.nbar:g} ({source})"),
        "S3": (_flops(data), f"blue-sideband flops after cooling ({source})"),
    }
    files = []
    for number, (figure, title) in figures.items():
        figure.suptitle(f"Fig. {number}: {title}")
        files.append(folder / f"fig_{number.lower()}.png")
        save_figure(figure, files[-1])
    return files


def _draw_scan(
    axes: Any, run: Results, index: int = -1, color: str = "C0", label: str = ""
) -> None:
    """Draw one scan of a run, and the experiment's own fit to it."""
    scan = run.scans[index]
    scale, unit = readable_unit(scan.unit, scan.x)
    fraction = scan.bright / scan.shots
    bars = np.abs(np.array(binomial_interval(scan.bright, scan.shots, 0.95)) - fraction)
    axes.errorbar(scan.x / scale, fraction, bars, fmt="o", ms=3, lw=0.8, color=color, label=label)
    if "fit_x" in (fit := run.group(f"scan.{scan.name}")):
        axes.plot(fit["fit_x"] / scale, fit["fit_y"], color=color, lw=1.2)
    axes.set(xlabel=scan.label + (f" ({unit})" if unit else ""), ylabel="P(+Z)")


def _draw_round(axes: Any, run: Results, count: int) -> None:
    nbar = run.datasets["results.nbar_fit"]
    # The first scan may have been repeated on a better range, so count from the last.
    _draw_scan(axes, run, count - len(nbar))
    axes.set_title(f"round {count}: n̄ = {nbar[count]:.3g}", fontsize="medium")


def _contraction(nbar: float) -> Any:
    x, s = np.linspace(-6, 6, 601), math.sqrt(thermal_variance(nbar))
    q = x * s
    alpha, epsilon = classical_optimum(nbar)
    before, after = (
        bayes.thermal_density(q, nbar),
        bayes.contracted_density(q, nbar, alpha, epsilon),
    )
    gentle = bayes.contracted_density(q, nbar, *classical_optimum(nbar, 1 / math.sqrt(2)))
    gaussian = bayes.thermal_density(q, classical_energy(nbar, alpha, epsilon) - 0.5)
    posterior = bayes.posterior_density(q, nbar, epsilon, -1)

    figure = new_figure(10, 4.4)
    linear, logarithmic = figure.subplots(1, 2)
    linear.plot(x, bayes.outcome_probability(q, epsilon, -1), "C3-.", label="P(−X | q)")
    linear.plot(x, posterior / posterior.max(), "C3", label="m₁(q | −X)")
    linear.vlines(alpha / s, 0, 1.05, color="C3", ls=":", label="q = α")
    for axes in (linear, logarithmic):
        axes.plot(x, before / before.max(), "--", color="grey", label="f₀(q), before")
        axes.plot(x, after / after.max(), "C0", label="f₁(q), after")
    logarithmic.plot(x, gentle / gentle.max(), "C2", label="f₁(q) with ε/√2")
    logarithmic.plot(x, gaussian / gaussian.max(), "C0-.", label="Gaussian of f₁'s energy")
    linear.set(xlim=(-4, 4), ylim=(0, 1.25), xlabel="q / s", ylabel="Relative to the peak")
    logarithmic.set(yscale="log", xlim=(-6, 6), ylim=(1e-7, 2), xlabel="q / s")
    linear.legend(fontsize="small", ncols=3, loc="upper center")
    logarithmic.legend(fontsize="small", loc="lower center")
    return figure


def _cooling(data: Measurements) -> Any:
    figure = new_figure(10, 6.2)
    panels = figure.subplot_mosaic("aabbcc;dddeee", height_ratios=(3, 2))
    for series, axes in zip(data.series, map(panels.get, "abc"), strict=True):
        found, start = series.cooling.group("results"), series.start.nbar
        rounds, nbar = found["round"], found["nbar_fit"]
        bars = np.abs([nbar - found["nbar_fit_low"], found["nbar_fit_high"] - nbar])
        factor = classical_energy(start, *classical_optimum(start)) / (start + 0.5)
        truth = [state.nbar for state in (series.truth.initial, *series.truth.rounds)]
        axes.errorbar(rounds, nbar, bars, fmt="ko", ms=4, label="measured: thermal fraction")
        axes.plot(rounds, start * factor**rounds, "C0--", label=f"n̄₀ × {factor:.3f} a round")
        axes.plot(rounds, truth[: len(rounds)], "C3", label="true mean, with the tail")
        axes.set(yscale="log", ylim=(0.02, 100), xlabel="Cooling rounds", ylabel="n̄")
        axes.set_title(f"from n̄ = {start:g}", fontsize="medium")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
    panels["c"].legend(fontsize="small", loc="lower left")
    middle = data.series[1]
    for name, count in (("d", 0), ("e", 3)):
        _draw_round(panels[name], middle.cooling, count)
        panels[name].set_title(f"from {middle.start.nbar:g}, {panels[name].get_title()}", size=10)
    panels["d"].sharex(panels["e"])
    panels["d"].sharey(panels["e"])
    return figure


def _wide_readout(run: Results) -> Any:
    figure = new_figure(7.5, 4.6)
    axes, found = figure.subplots(), run.group("results")
    _draw_scan(axes, run, label=f"data and full model: n̄ = {found['nbar']:.1f}")
    beta = np.linspace(0, run.scans[-1].x.max(), 200)
    if math.isfinite(nbar := found["nbar_gaussian"]):
        axes.plot(beta, readout_probability(beta, nbar), "C3--", label=f"Gaussian: n̄ = {nbar:.1f}")
    axes.legend()
    return figure


def _readouts(run: Results) -> Any:
    counts = run.datasets["results.round"].tolist()
    rows = math.ceil(len(counts) / 4)
    figure = new_figure(11, 2.3 * rows + 0.5)
    first = None
    for count in counts:
        axes = figure.add_subplot(rows, 4, count + 1, sharex=first, sharey=first)
        _draw_round(axes, run, count)
        first = first or axes
    return figure


def _flops(data: Measurements) -> Any:
    figure = new_figure(10, 6.2)
    *panels, zoom = figure.subplots(2, 2).flat
    for index, (series, axes) in enumerate(zip(data.series, panels, strict=True)):
        start, found = series.start, series.flop.group("results")
        _draw_scan(axes, series.flop, color=f"C{index}")
        _draw_scan(zoom, series.flop, color=f"C{index}", label=f"from {start.nbar:g}")
        title = f"{start.flop_rounds} rounds from {start.nbar:g}: tail {found['tail']:.3f}"
        axes.set_title(f"{title} ({found['tail_low']:.3f} to {found['tail_high']:.3f})", size=10)
        axes.set_ylim(0, 1.02)
    period = zoom.dataLim.x1 / data.series[-1].flop.datasets["arguments.periods"]
    zoom.set(xlim=(0.25 * period, 0.75 * period), ylim=(0, 0.45))
    zoom.set_title("the first minimum", size=10)
    zoom.legend(fontsize="small")
    return figure
