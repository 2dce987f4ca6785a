"""`modcool status` lists the calibration values in force, with their sources and their health.

A value is in force if an experiment would use it now. Its source is, for example, ARTIQ's master,
an offline run, the device database or our defaults. Its health says how far it can be trusted, and
it is stale once its age passes its lifetime. An undeclared value belongs to a lab's own calibration
step, whose --extension was not given.
"""

import argparse
import dataclasses
import time
from pathlib import Path

from modcool_artiq.analysis.calibration_history import draw_histories, duration_text
from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.plots import check_plot_file, new_figure, save_figure
from modcool_artiq.calibration.store import Health, HealthState, HistoryEntry
from modcool_artiq.cli.common import Report, source_line, table
from modcool_artiq.errors import InputError
from modcool_artiq.lab.emulated_database import LabDatabase, find_database, template_database
from modcool_artiq.lab.folder import FILE_NAME
from modcool_artiq.lab.master_file import MASTER_FILE_NAME
from modcool_artiq.lab.values_in_force import (
    ValuesInForce,
    values_in_force,
    values_in_master_file,
)
from modcool_artiq.model.calibration import QUANTITIES
from modcool_artiq.wiring.entry import read_wiring

# A frequency in MHz needs this many digits to show single Hz.
_DIGITS = 7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("--dir", type=Path, default=Path(), help="the lab folder")
    parser.add_argument(
        "--dataset-db",
        type=Path,
        metavar="FILE",
        help=f"read only this master's file; default: {MASTER_FILE_NAME} and {FILE_NAME} in --dir",
    )
    parser.add_argument(
        "--emulated",
        action="store_true",
        help="the emulator's values, in a folder that has a real apparatus",
    )
    parser.add_argument("--history", metavar="NAME", help="list every stored entry of one value")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="plot the history")


def execute(args: argparse.Namespace) -> Report:
    """List every value in force, or the history of one."""
    if args.plot:
        check_plot_file(args.plot)
    database, warnings = _database_or_template(args.dir)
    values = _chosen_values(args, database)
    warnings += values.warnings
    healths = values.store.health(values.now)
    data: dict[str, object] = {
        "file": str(values.file),
        "namespace": values.store.namespace,
        "ok": all(health.state is HealthState.OK for health in healths),
        "values": [dataclasses.asdict(health) for health in healths],
        "in_force": _every_value(values),
        "calibration_source": values.source,
        "calibration_warnings": warnings,
    }

    title = f"{values.store.namespace} in {values.file}"
    lines = [title]
    if args.history:
        entries = values.store.history(args.history)
        data["history"] = [dataclasses.asdict(entry) for entry in entries]
        lines.append(_history_table(args.history, entries))
    else:
        lines += [source_line(values), "", _health_table(values, healths)]
        lines += ["", _table_of_the_rest(values, healths)]
    lines += [f"Warning: {warning}" for warning in warnings]
    if args.plot:
        _plot_histories(values, args.history, title, args.plot)
        data["plot"] = str(args.plot)
        lines.append(f"plot: {args.plot}")
    return Report(data, "\n".join(lines))


def _database_or_template(folder: Path) -> tuple[LabDatabase, list[str]]:
    """Return the folder's device database. If that is unusable, return ours and a warning.

    A mistake in the database should not hide the stored values.
    """
    try:
        database = find_database(folder)
        read_wiring(database.entries)
    except PermissionError:
        return template_database(), []  # Opening the stores will explain this.
    except InputError as error:
        return template_database(), [f"The folder's own defaults are not shown: {error}."]
    return database, []


def _chosen_values(args: argparse.Namespace, database: LabDatabase) -> ValuesInForce:
    """Return the values in force in the lab folder, or those in the file of --dataset-db."""
    if args.dataset_db is None:
        return values_in_force(args.dir, args.emulated, database)
    if args.dataset_db == args.dir / FILE_NAME:  # That is no master's file, but the offline store.
        return values_in_force(args.dir, emulated=True, database=database)
    return values_in_master_file(args.dataset_db, args.emulated, database)


def _every_value(values: ValuesInForce) -> list[dict[str, object]]:
    """Return each value with its unit and source. One that is out of bounds has a `problem`."""
    numbers = values.store.in_force()
    problems = values.store.refused()
    rows: list[dict[str, object]] = [
        {
            "name": name,
            "value": numbers.get(name),
            "unit": QUANTITIES[name].unit,
            "source": source.value,
            "problem": problems.get(name),
        }
        for name, source in values.sources.items()
    ]
    rows += [
        {"name": name, "value": value, "unit": None, "source": source.value, "problem": None}
        for name, value, source in values.undeclared
    ]
    return rows


def _health_table(values: ValuesInForce, healths: list[Health]) -> str:
    """Return the table of the values that experiments measure."""
    defaults = values.store.in_force()
    rows = []
    for health in healths:
        value = defaults[health.name] if health.value is None else health.value
        rows.append(
            {
                "name": health.name,
                "value": value_text(value, health.error, health.unit, _DIGITS),
                "rid": health.rid,
                "age": duration_text(health.age),
                "lifetime": duration_text(health.lifetime),
                "state": f"{health.state}: {health.note}" if health.note else str(health.state),
                "source": values.labels[values.sources[health.name]],
            }
        )
    return table(rows)


def _table_of_the_rest(values: ValuesInForce, healths: list[Health]) -> str:
    """Return the table of the settings, and of all other values that have no health to show."""
    numbers = values.store.in_force()
    problems = values.store.refused()
    already_shown = {health.name for health in healths}
    rows = []
    for name, source in values.sources.items():
        if name in already_shown:
            continue
        label = values.labels[source]
        if name in problems:
            label += f"; refused: {problems[name]}"
        text = value_text(numbers.get(name), None, QUANTITIES[name].unit, _DIGITS)
        rows.append({"name": name, "value": text, "source": label})
    for name, value, source in values.undeclared:
        label = f"{values.labels[source]}; give its --extension to see more"
        rows.append({"name": name, "value": str(value), "source": label})
    return table(rows)


def _history_table(name: str, entries: list[HistoryEntry]) -> str:
    """Return the table of one value's stored entries. `rid` is the run that measured each."""
    if not entries:
        return f"{name} has no history"
    rows = [
        {
            "rid": entry.rid if entry.rid >= 0 else None,  # A negative id is that of no run.
            "time": time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(entry.time)),
            name: value_text(entry.value, entry.error, entry.unit, _DIGITS),
            "note": f"rolled back to {entry.origin}" if entry.restored else "",
        }
        for entry in entries
    ]
    return table(rows)


def _plot_histories(values: ValuesInForce, name: str | None, title: str, file: Path) -> None:
    """Plot the history of the value `name`, or else of all values."""
    # The master's entries may be later than the offline clock, which stands still between runs.
    now = values.now
    for each in QUANTITIES:
        now = max([now, *(entry.time for entry in values.store.history(each))])
    if name:
        figure = new_figure(7, 4.5)
        draw_histories(figure, values.store, now, [name])
    else:
        figure = new_figure(12, 8)
        draw_histories(figure, values.store, now)
    figure.suptitle(title, parse_math=False)
    save_figure(figure, file)
