"""Show the stored calibration values: how far each can be trusted now, and how it has changed.

A value's age is the time since it was last found good, and it is stale once its age passes its
lifetime. Its history has an entry for each time that it was stored. A roll-back is an entry that
restores an earlier one.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from modcool_artiq.analysis.digits import readable_unit, value_text
from modcool_artiq.calibration.store import Health, HealthState, HistoryEntry, Store
from modcool_artiq.model.calibration import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {
    HealthState.OK: "tab:green",
    HealthState.STALE: "tab:orange",
    HealthState.UNCHECKED: "tab:orange",
    HealthState.FAILED: "tab:red",
    HealthState.NOMINAL: "tab:gray",
}
_SECONDS_IN = {"d": 86_400, "h": 3600, "min": 60, "s": 1}
# A value without an error bar gets this many digits, which shows a trap frequency to 1 Hz.
_DIGITS = 7


def _time_unit(seconds: float) -> str:
    """Return the largest unit of which a duration holds at least two."""
    for unit, length in _SECONDS_IN.items():
        if seconds >= 2 * length:
            return unit
    return "s"


def duration_text(seconds: float | None) -> str:
    """Return a rough duration, such as "15 min"."""
    if seconds is None:
        return "-"
    unit = _time_unit(seconds)
    return f"{seconds / _SECONDS_IN[unit]:.0f} {unit}"


def draw_health(axes: "Axes", healths: Sequence[Health]) -> None:
    """Draw a bar for each value, coloured by its state and filled as its lifetime runs out."""
    for row, health in enumerate(healths):
        state = str(health.state)
        used_share = 1.0
        if health.age is not None:
            state += f", {duration_text(health.age)} of {duration_text(health.lifetime)}"
            used_share = min(health.age / health.lifetime, 1.0)
        colour = _COLOURS.get(health.state, "tab:gray")
        axes.barh(row, 1, color=colour, alpha=0.15)
        axes.barh(row, used_share, color=colour, alpha=0.45)
        value = value_text(health.value, health.error, health.unit, _DIGITS)
        axes.text(0.01, row, value, va="center", fontsize="small")
        axes.text(0.99, row, state, va="center", ha="right", fontsize="small")
    axes.set_yticks(range(len(healths)), [health.name for health in healths], fontsize="small")
    axes.set(xlim=(0, 1), ylim=(len(healths) - 0.5, -0.5), xticks=[])


def draw_histories(figure: "Figure", store: Store, now: float, names: Sequence[str] = ()) -> None:
    """Draw a panel for each of the named values, or for all that have a history.

    `now` is a Unix time, and lies at 0 on the time axis.
    """
    histories = {name: store.history(name) for name in names or QUANTITIES}
    histories = {name: entries for name, entries in histories.items() if entries}
    if not histories:
        figure.text(0.5, 0.5, "No calibration has been stored yet", ha="center")
        return
    columns = math.ceil(math.sqrt(len(histories)))
    rows = math.ceil(len(histories) / columns)
    earliest = min(entries[0].time for entries in histories.values())
    time_unit = _time_unit(now - earliest)
    for place, (name, entries) in enumerate(histories.items(), 1):
        times = np.array([entry.time - now for entry in entries]) / _SECONDS_IN[time_unit]
        _draw_history(figure.add_subplot(rows, columns, place), name, entries, times)
    figure.supxlabel(f"Time from now ({time_unit})", fontsize="small")


def _draw_history(
    axes: "Axes", name: str, entries: Sequence[HistoryEntry], times: np.ndarray
) -> None:
    """Draw one value's entries. A line shows the value in force, and crosses mark roll-backs.

    `times` are those of the entries minus the present time, in the unit of the time axis.
    """
    latest = entries[-1]
    # `scale` is the size in SI of the `unit` that is shown, such as 1e6 for MHz.
    scale, unit = readable_unit(latest.unit, [entry.value for entry in entries])
    values = np.array([entry.value for entry in entries]) / scale
    errors = np.array([entry.error for entry in entries]) / scale
    is_roll_back = [entry.restored for entry in entries]
    axes.step([*times, 0], [*values, values[-1]], where="post", color="tab:blue", alpha=0.4)
    axes.errorbar(times, values, errors, fmt="o", markersize=3)
    axes.plot(times[is_roll_back], values[is_roll_back], "x", color="tab:red")
    title = f"{name} ({unit})" if unit else name
    axes.set_title(f"{title}, {latest.origin}", fontsize="small")
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-9, 9))
    axes.tick_params(labelsize="x-small")
