"""Draw the timing diagram of a shot. Names that end in `_mu` are in ARTIQ's machine units.

A trace is a list of (time_mu, value) changes. A beam's value is its amplitude, which is 0 while it
is off. The tones are the red and the blue frequency of the 729 nm light. The `topology` says which
device has which RTIO channel. The dead time is the dark gap between two 729 nm pulses.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from modcool_artiq.analysis.plots import new_figure
from modcool_artiq.emulator.cards.topology import Topology
from modcool_artiq.lab.oscilloscope import ShotSignals, Trace
from modcool_artiq.model.timing import TONES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each beam's label and colour.
_BEAMS = {
    "doppler": ("397 nm cooling", "C4"),
    "pump": ("397 nm σ+", "C4"),
    "repump_866": ("866 nm", "C5"),
    "repump_854": ("854 nm", "C5"),
    "red": ("729 nm red", "C3"),
    "blue": ("729 nm blue", "C0"),
}
# The beams that change within a round of cooling.
_BEAMS_OF_A_ROUND = ("pump", "repump_854", *TONES)
_LINE_COLOUR = "0.35"
_SHADE_COLOUR = "0.93"
# A trace fills this share of its row, which leaves a gap to the next.
_TRACE_HEIGHT = 0.7

# The seconds of Doppler cooling that the upper panel shows.
_SHOWN_OF_DOPPLER = 30e-6
# The seconds that the close-up shows before its first pulse, where the DDS writes for that lie.
_SHOWN_BEFORE_PULSE = 9e-6
# The seconds that it shows after its repump.
_SHOWN_AFTER_REPUMP = 6e-6
_MICROSECONDS_PER_SECOND = 1e6


class _Row(NamedTuple):
    label: str
    colour: str
    trace: Trace


def draw_timing(signals: ShotSignals, topology: Topology, title: str) -> "Figure":
    """Return a figure of the shot from the end of Doppler cooling.

    If the shot has 729 nm pulses, a second panel shows them up to the first repump.
    """
    pulse_starts_mu = [time_mu for time_mu, level in signals.light["red"] if level]
    if pulse_starts_mu:
        figure = new_figure(9, 6.5)
        whole, close_up = figure.subplots(2)
        span = _draw_close_up(close_up, signals, topology, pulse_starts_mu[0])
        _draw_whole_shot(whole, signals, topology)
        whole.axvspan(*span, color=_SHADE_COLOUR, zorder=0)
    else:
        figure = new_figure(9, 3.2)
        whole = figure.subplots()
        _draw_whole_shot(whole, signals, topology)
    whole.set_title(title)
    figure.axes[-1].set_xlabel("time from the start of Doppler cooling (µs)")
    return figure


def _draw_whole_shot(axes: "Axes", signals: ShotSignals, topology: Topology) -> None:
    """Draw every beam and the PMT's gate, from just before Doppler cooling ends."""
    rows = [_beam_row(signals, beam) for beam in _BEAMS]
    pmt = topology.names[topology.inputs["pmt"]]
    rows.append(_Row("PMT gate", _LINE_COLOUR, signals.lines[pmt]))
    doppler_end_mu = next(time_mu for time_mu, level in signals.light["doppler"] if not level)
    start_mu = doppler_end_mu - _SHOWN_OF_DOPPLER / signals.ref_period
    _draw_rows(axes, rows, signals, start_mu, signals.duration_mu)


def _draw_close_up(
    axes: "Axes", signals: ShotSignals, topology: Topology, first_pulse_mu: int
) -> tuple[float, float]:
    """Draw the first pulses with their DDS writes. Return the span that is shown, in µs."""
    rows = [_beam_row(signals, beam) for beam in _BEAMS_OF_A_ROUND]
    rows += [_Row(name, _LINE_COLOUR, signals.lines[name]) for name in _tone_card_lines(topology)]
    repump_end_mu = next(
        time_mu
        for time_mu, level in signals.light["repump_854"]
        if time_mu > first_pulse_mu and not level
    )
    start_mu = first_pulse_mu - _SHOWN_BEFORE_PULSE / signals.ref_period
    end_mu = repump_end_mu + _SHOWN_AFTER_REPUMP / signals.ref_period
    _draw_rows(axes, rows, signals, start_mu, end_mu)

    title = "The shaded part, with its DDS writes"
    if signals.dead_times:
        title += f"; dead time {signals.dead_times[0] * _MICROSECONDS_PER_SECOND:.2f} µs"
    axes.set_title(title)
    return axes.get_xlim()


def _beam_row(signals: ShotSignals, beam: str) -> _Row:
    label, colour = _BEAMS[beam]
    return _Row(label, colour, signals.light[beam])


def _tone_card_lines(topology: Topology) -> list[str]:
    """Return the names of the SPI bus and the IO update line of each card that makes a tone."""
    buses = set()
    for tone in TONES:
        if chip := topology.sources[tone].chip:
            bus, _chip_select = chip
            buses.add(bus)
    names = []
    for bus in sorted(buses):
        card = topology.cards[bus]
        names.append(topology.names[card.bus])
        if card.io_update is not None:
            names.append(topology.names[card.io_update])
    return names


def _draw_rows(
    axes: "Axes", rows: list[_Row], signals: ShotSignals, start_mu: float, end_mu: float
) -> None:
    """Draw traces one below the other, each scaled to its own highest value."""
    microseconds_per_mu = signals.ref_period * _MICROSECONDS_PER_SECOND
    from_the_bottom = rows[::-1]
    for baseline, (_, colour, trace) in enumerate(from_the_bottom):
        # The last value is repeated at the shot's end, so that its step is drawn to there.
        _, last_value = trace[-1]
        times_mu, values = np.array([*trace, (signals.duration_mu, last_value)]).T
        times = times_mu * microseconds_per_mu
        heights = baseline + _TRACE_HEIGHT * values / (values.max() or 1)
        axes.fill_between(times, baseline, heights, step="post", color=colour, alpha=0.3, lw=0)
        axes.step(times, heights, where="post", color=colour, linewidth=0.9)
    labels = [row.label for row in from_the_bottom]
    axes.set_yticks(np.arange(len(rows)) + _TRACE_HEIGHT / 2, labels)
    axes.tick_params(axis="y", length=0)
    axes.set_xlim(start_mu * microseconds_per_mu, end_mu * microseconds_per_mu)
    axes.set_ylim(-0.2, len(rows))
    axes.ticklabel_format(axis="x", useOffset=False)
