"""Our versions of the paper's Figs. 2, 3 and S1 to S3. Every error bar is a 95 % interval.

The paper is that of de Neeve et al. A series is its set of measurements from one starting n̄. A
readout is a thermometry scan, of the bright probability P(+Z) against the displacement β. A flop is
a scan of the length of a blue-sideband pulse. The tail is the population left in high Fock levels,
which the true mean includes and a thermal fit misses.
"""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from modcool_artiq.analysis.digits import readable_unit
from modcool_artiq.analysis.fits.likelihood import binomial_interval
from modcool_artiq.analysis.fits.motion.thermometry import readout_probability
from modcool_artiq.analysis.plots import new_figure, save_figure
from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.calibration.theory import bayes
from modcool_artiq.calibration.theory.energy import (
    classical_energy,
    classical_optimum,
    thermal_variance,
)
from modcool_artiq.reproduce.measurements import EmulatedSeries, Measurements

_CONFIDENCE = 0.95
# The outcome −X of a round's measurement, whose effect Fig. 2 shows.
_OUTCOME_SHOWN = -1
_READOUTS_PER_ROW = 4


def draw_all(data: Measurements, folder: Path) -> list[Path]:
    """Save the five figures in `folder`, and return their files."""
    source = data.apparatus
    middle_nbar = data.middle.paper.nbar
    hottest_nbar = data.series[-1].paper.nbar
    figures = {
        "2": (_contraction(middle_nbar), "a position contraction, semi-classically"),
        "3": (_cooling_curves(data), f"n̄ after each round ({source})"),
        "S1": (_wide_readout(data.wide_readout), f"readout at n̄ = {hottest_nbar:g} ({source})"),
        "S2": (_all_readouts(data.middle.cooling), f"readouts from n̄ = {middle_nbar:g} ({source})"),
        "S3": (_flops(data), f"blue-sideband flops after cooling ({source})"),
    }
    files = []
    for number, (figure, title) in figures.items():
        figure.suptitle(f"Fig. {number}: {title}")
        file = folder / f"fig_{number.lower()}.png"
        save_figure(figure, file)
        files.append(file)
    return files


def _contraction(nbar: float) -> Figure:
    """Return Fig. 2: the distribution of the position q before and after one contraction.

    A contraction measures q by a pulse of size ε, with the outcome ±X, and then moves q by α
    towards 0. The left panel shows the likelihood and the posterior of one outcome. The right one
    shows the wings, beside those that a smaller ε leaves.

    The axis is in units of s, the standard deviation of q in the thermal state.
    """
    s = math.sqrt(thermal_variance(nbar))
    x = np.linspace(-6, 6, 601)
    q = x * s
    alpha, epsilon = classical_optimum(nbar)
    before = bayes.thermal_density(q, nbar)
    after = bayes.contracted_density(q, nbar, alpha, epsilon)
    gentle = bayes.contracted_density(q, nbar, *classical_optimum(nbar, 1 / math.sqrt(2)))
    gaussian = bayes.thermal_density(q, classical_energy(nbar, alpha, epsilon) - 0.5)
    likelihood = bayes.outcome_probability(q, epsilon, _OUTCOME_SHOWN)
    posterior = bayes.posterior_density(q, nbar, epsilon, _OUTCOME_SHOWN)

    figure = new_figure(10, 4.4)
    linear, logarithmic = figure.subplots(1, 2)
    linear.plot(x, likelihood, "C3-.", label="P(−X | q)")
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


def _cooling_curves(data: Measurements) -> Figure:
    """Return Fig. 3: n̄ against the rounds for each start, and below that two of the readouts."""
    figure = new_figure(10, 6.2)
    panels = figure.subplot_mosaic("aabbcc;dddeee", height_ratios=(3, 2))
    for series, name in zip(data.series, "abc", strict=True):
        _draw_cooling_curve(panels[name], series)
    panels["c"].legend(fontsize="small", loc="lower left")
    for axes, rounds in ((panels["d"], 0), (panels["e"], 3)):
        _draw_readout(axes, data.middle.cooling, rounds)
        axes.set_title(f"from {data.middle.paper.nbar:g}, {axes.get_title()}", size=10)
    panels["d"].sharex(panels["e"])
    panels["d"].sharey(panels["e"])
    return figure


def _draw_cooling_curve(axes: Axes, series: EmulatedSeries) -> None:
    """Draw the measured n̄ after each round, beside the classical theory and the true mean."""
    results = series.cooling.group("results")
    rounds, nbar = results["round"], results["nbar_fit"]
    bars = np.abs([nbar - results["nbar_fit_low"], results["nbar_fit_high"] - nbar])
    start = series.paper.nbar
    # In the classical theory, the best round multiplies the energy n̄ + ½ by this factor.
    factor = classical_energy(start, *classical_optimum(start)) / (start + 0.5)
    truth = [state.nbar for state in (series.truth.initial, *series.truth.rounds)]

    axes.errorbar(rounds, nbar, bars, fmt="ko", ms=4, label="measured: thermal fraction")
    axes.plot(rounds, start * factor**rounds, "C0--", label=f"n̄₀ × {factor:.3f} a round")
    axes.plot(rounds, truth[: len(rounds)], "C3", label="true mean, with the tail")
    axes.set(yscale="log", ylim=(0.02, 100), xlabel="Cooling rounds", ylabel="n̄")
    axes.set_title(f"from n̄ = {start:g}", fontsize="medium")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)


def _wide_readout(run: Results) -> Figure:
    """Return Fig. S1: a hot ion's readout, with the full model's fit and a Gaussian's."""
    results = run.group("results")
    figure = new_figure(7.5, 4.6)
    axes = figure.subplots()
    _draw_scan(axes, run, label=f"data and full model: n̄ = {results['nbar']:.1f}")
    nbar = results["nbar_gaussian"]
    if math.isfinite(nbar):
        beta = np.linspace(0, run.scans[-1].x.max(), 200)
        axes.plot(beta, readout_probability(beta, nbar), "C3--", label=f"Gaussian: n̄ = {nbar:.1f}")
    axes.legend()
    return figure


def _all_readouts(run: Results) -> Figure:
    """Return Fig. S2: the readout after each round of one cooling run, all on the same axes."""
    round_counts = run.datasets["results.round"].tolist()
    rows = math.ceil(len(round_counts) / _READOUTS_PER_ROW)
    figure = new_figure(11, 2.3 * rows + 0.5)
    first = None
    for rounds in round_counts:
        axes = figure.add_subplot(rows, _READOUTS_PER_ROW, rounds + 1, sharex=first, sharey=first)
        _draw_readout(axes, run, rounds)
        if first is None:
            first = axes
    return figure


def _flops(data: Measurements) -> Figure:
    """Return Fig. S3: each series' final flop, and a close-up of all their first minima."""
    figure = new_figure(10, 6.2)
    *panels, close_up = figure.subplots(2, 2).flat
    for index, (series, axes) in enumerate(zip(data.series, panels, strict=True)):
        paper, results = series.paper, series.flop.group("results")
        _draw_scan(axes, series.flop, colour=f"C{index}")
        _draw_scan(close_up, series.flop, colour=f"C{index}", label=f"from {paper.nbar:g}")
        title = f"{paper.flop_rounds} rounds from {paper.nbar:g}: tail {results['tail']:.3f}"
        interval = f"{results['tail_low']:.3f} to {results['tail_high']:.3f}"
        axes.set_title(f"{title} ({interval})", size=10)
        axes.set_ylim(0, 1.02)
    # The flop spans `periods` Rabi periods, and its first minimum lies at half a period.
    longest_time = close_up.dataLim.x1
    period = longest_time / data.series[-1].flop.datasets["arguments.periods"]
    close_up.set(xlim=(0.25 * period, 0.75 * period), ylim=(0, 0.45))
    close_up.set_title("the first minimum", size=10)
    close_up.legend(fontsize="small")
    return figure


def _draw_readout(axes: Axes, run: Results, rounds: int) -> None:
    """Draw the thermometry scan that a cooling run took after `rounds` rounds."""
    nbars = run.datasets["results.nbar_fit"]
    # The first scan may have been repeated on a better range, so count back from the last.
    _draw_scan(axes, run, index=rounds - len(nbars))
    axes.set_title(f"round {rounds}: n̄ = {nbars[rounds]:.3g}", fontsize="medium")


def _draw_scan(
    axes: Axes, run: Results, index: int = -1, colour: str = "C0", label: str = ""
) -> None:
    """Draw one scan of a run, by default its last, and the experiment's own fit to it."""
    scan = run.scans[index]
    scale, unit = readable_unit(scan.unit, scan.x)
    fraction = scan.bright / scan.shots
    interval = np.array(binomial_interval(scan.bright, scan.shots, _CONFIDENCE))
    bars = np.abs(interval - fraction)
    axes.errorbar(scan.x / scale, fraction, bars, fmt="o", ms=3, lw=0.8, color=colour, label=label)
    fit = run.group(f"scan.{scan.name}")
    if "fit_x" in fit:
        axes.plot(fit["fit_x"] / scale, fit["fit_y"], color=colour, lw=1.2)
    axes.set_xlabel(f"{scan.label} ({unit})" if unit else scan.label)
    axes.set_ylabel("P(+Z)")
