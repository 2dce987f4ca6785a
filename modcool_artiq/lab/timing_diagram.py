"""The timing diagram of a shot."""

from typing import Any

import numpy as np

from modcool_artiq.analysis.plots import new_figure
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.lab.oscilloscope import Timing, Trace

_BEAMS = {
    "doppler": ("397 nm cooling", "C4"),
    "pump": ("397 nm σ+", "C4"),
    "repump_866": ("866 nm", "C5"),
    "repump_854": ("854 nm", "C5"),
    "red": ("729 nm red", "C3"),
    "blue": ("729 nm blue", "C0"),
}
_LINE_COLOUR = "0.35"
_MARGIN = 6e-6
Row = tuple[str, str, Trace]


def _draw(axes: Any, rows: list[Row], timing: Timing, span_mu: tuple[float, float]) -> None:
    microseconds = timing.ref_period * 1e6
    for place, (_, colour, trace) in enumerate(reversed(rows)):
        times, values = np.array([*trace, (timing.duration_mu, trace[-1][1])]).T
        heights = place + 0.7 * values / (values.max() or 1)
        axes.fill_between(
            times * microseconds, place, heights, step="post", color=colour, alpha=0.3, lw=0
        )
        axes.step(times * microseconds, heights, where="post", color=colour, linewidth=0.9)
    axes.set_yticks(np.arange(len(rows)) + 0.35, [row[0] for row in reversed(rows)])
    axes.tick_params(axis="y", length=0)
    axes.set_xlim(span_mu[0] * microseconds, span_mu[1] * microseconds)
    axes.set_ylim(-0.2, len(rows))
    axes.ticklabel_format(axis="x", useOffset=False)


def draw_timing(timing: Timing, topology: Topology, title: str) -> Any:
    """Return a figure of the shot from the end of Doppler cooling, and of its first pulses."""
    light, lines = timing.light, timing.lines
    beams = [(label, colour, light[role]) for role, (label, colour) in _BEAMS.items()]
    gate = "PMT gate", _LINE_COLOUR, lines[topology.names[topology.inputs["pmt"]]]
    margin_mu = _MARGIN / timing.ref_period
    pulses = [time_mu for time_mu, level in light["red"] if level]
    figure = new_figure(9, 6.5 if pulses else 3.2)
    whole, *zoom = figure.subplots(1 + bool(pulses), squeeze=False)[:, 0]
    dark_mu = next(time_mu for time_mu, level in light["doppler"] if not level)
    _draw(whole, [*beams, gate], timing, (dark_mu - 5 * margin_mu, timing.duration_mu))
    whole.set_title(title)
    for axes in zoom:
        chips = (topology.sources[tone].chip for tone in ("red", "blue"))
        cards = [topology.cards[bus] for bus in sorted({chip[0] for chip in chips if chip})]
        names = [topology.names[n] for c in cards for n in (c.bus, c.io_update) if n is not None]
        repumped_mu = next(t for t, level in light["repump_854"] if t > pulses[0] and not level)
        span_mu = pulses[0] - 1.5 * margin_mu, repumped_mu + margin_mu
        rows = [beams[1], *beams[3:], *((name, _LINE_COLOUR, lines[name]) for name in names)]
        _draw(axes, rows, timing, span_mu)
        whole.axvspan(*(t * timing.ref_period * 1e6 for t in span_mu), color="0.93", zorder=0)
        dead = f"; dead time {timing.dead_times[0] * 1e6:.2f} µs" if timing.dead_times else ""
        axes.set_title(f"The shaded part, with its DDS writes{dead}")
    figure.axes[-1].set_xlabel("time from the start of Doppler cooling (µs)")
    return figure
