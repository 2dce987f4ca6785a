"""Stored calibration values in words and pictures: their health now, and their history."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from modcool_artiq.analysis.digits import readable_unit, value_text
from modcool_artiq.calibration.store import FAILED, NOMINAL, OK, STALE, UNCHECKED, Health, Store
from modcool_artiq.model.calibration import QUANTITIES

_COLOURS = {OK: "C2", STALE: "C1", UNCHECKED: "C1", FAILED: "C3", NOMINAL: "C7"}
_TIME_UNITS = ((86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))


def _time_unit(seconds: float) -> tuple[int, str]:
    return next((unit for unit in _TIME_UNITS if seconds >= 2 * unit[0]), _TIME_UNITS[-1])


def duration_text(seconds: float | None) -> str:
    """Return a rough duration, such as "15 min"."""
    if seconds is None:
        return "-"
    scale, unit = _time_unit(seconds)
    return f"{seconds / scale:.0f} {unit}"


def draw_health(axes: Any, healths: Sequence[Health]) -> None:
    """Draw each value's age as a share of its lifetime, coloured by its state."""
    for row, health in enumerate(healths):
        share = 1 if health.age is None else min(health.age / health.lifetime, 1)
        colour = _COLOURS.get(health.state, "C7")
        axes.barh(row, 1, color=colour, alpha=0.15)
        axes.barh(row, share, color=colour, alpha=0.45)
        age = f", {duration_text(health.age)} of {duration_text(health.lifetime)}"
        words = health.state + (age if health.age is not None else "")
        value = value_text(health.value, health.error, health.unit, 7)
        axes.text(0.01, row, value, va="center", fontsize="small")
        axes.text(0.99, row, words, va="center", ha="right", fontsize="small")
    axes.set_yticks(range(len(healths)), [health.name for health in healths], fontsize="small")
    axes.set(xlim=(0, 1), ylim=(len(healths) - 0.5, -0.5), xticks=[])


def draw_histories(figure: Any, store: Store, now: float, names: Sequence[str] = ()) -> None:
    """Draw the named values, or all that have a history, against time. Crosses are roll-backs."""
    histories = {name: found for name in names or QUANTITIES if (found := store.history(name))}
    if not histories:
        figure.text(0.5, 0.5, "No calibration has been stored yet", ha="center")
        return
    columns = math.ceil(math.sqrt(len(histories)))
    step, time_unit = _time_unit(now - min(entries[0].time for entries in histories.values()))
    for index, (name, entries) in enumerate(histories.items(), 1):
        axes = figure.add_subplot(math.ceil(len(histories) / columns), columns, index)
        when, value, error = np.array([(e.time - now, e.value, e.error) for e in entries]).T
        scale, unit = readable_unit(entries[-1].unit, value)
        when, value, restored = when / step, value / scale, [e.restored for e in entries]
        axes.step([*when, 0], [*value, value[-1]], where="post", color="C0", alpha=0.4)
        axes.errorbar(when, value, error / scale, fmt="o", markersize=3)
        axes.plot(when[restored], value[restored], "C3x")
        title = name + (f" ({unit})" if unit else "")
        axes.set_title(f"{title}, {entries[-1].origin}", fontsize="small")
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-9, 9))
        axes.tick_params(labelsize="x-small")
    figure.supxlabel(f"Time from now ({time_unit})", fontsize="small")
